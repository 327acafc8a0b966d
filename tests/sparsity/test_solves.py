"""Sparse solves, against closed forms and SciPy, and under JAX's transformations."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.spatial.transform import Rotation

import jaxtr
from benchmarks import graphs
from jaxtr._sparsity import libraries, pool
from jaxtr._sparsity.finding import find
from jaxtr._sparsity.workspace import Workspace

SIZE = 600
GRID = np.linspace(0, 1, SIZE)
DATA = np.sin(9 * GRID) + 0.3 * np.random.default_rng(0).normal(size=SIZE)
SECOND = np.diff(np.eye(SIZE), 2, axis=0)
GRAPH = graphs.city_walk(80)


def spline(x, data, stiffness=100.0):
    return x - data, stiffness * jnp.diff(x, 2)


def smoothed(data, stiffness=100.0):
    return np.linalg.solve(np.eye(SIZE) + stiffness**2 * SECOND.T @ SECOND, data)


def fit(data, *args, **options):
    return jaxtr.least_squares(
        spline, jnp.zeros_like(data), (data, *args), sparsity=True, **options
    )


def is_sparse(result):
    return "curvature   sparse factorisation\n" in str(result)


def by_scipy(**options):
    args = GRAPH.args

    def flat(x):
        terms = graphs.residuals(x.reshape(-1, 3), *args)
        return jnp.concatenate([term.ravel() for term in terms])

    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
    jacobian = jax.jit(jax.jacfwd(flat))
    return scipy.optimize.least_squares(
        jax.jit(flat), GRAPH.poses.ravel(), jacobian, **tight, **options
    )


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"loss": "soft_l1", "f_scale": 0.5}, marks=pytest.mark.slow)],
    ids=str,
)
def test_a_pose_graph_is_found_to_be_sparse(options):
    result = jaxtr.least_squares(graphs.residuals, GRAPH.poses, GRAPH.args, **options)
    assert result.success
    assert is_sparse(result)
    assert options or result.nit <= 15
    np.testing.assert_allclose(result.x.ravel(), by_scipy(**options).x, atol=1e-5)


@pytest.mark.slow
@pytest.mark.slow
def test_a_pose_graph_that_must_turn_as_a_whole_does_not_crawl():
    graph = graphs.torus(600, ring=20)
    best = jaxtr.least_squares(graphs.residuals, graph.poses, graph.args)
    turn, poses = Rotation.from_rotvec([0.3, 0.2, 0.1]), np.array(best.x)
    turned = np.hstack([turn.apply(poses[:, :3]), (turn * Rotation(poses[:, 3:])).as_quat()])
    result = jaxtr.least_squares(graphs.residuals, turned, graph.args)
    assert best.success and result.success and result.nit < 40
    np.testing.assert_allclose(result.x, best.x, atol=1e-4)


def test_a_pose_graph_with_nothing_to_hold_it_ends_promptly():
    def adrift(poses, *args):
        return graphs.residuals(poses, *args)[0]

    result = jaxtr.least_squares(adrift, GRAPH.poses, GRAPH.args)
    assert result.success
    assert result.nit <= 15
    np.testing.assert_allclose(result.fun, by_scipy().cost, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gauss_newton", "conic_newton"])
def test_bounds_and_a_scale(method):
    result = fit(DATA, 10.0, bounds=(-0.5, 0.7), method=method, x_scale=1 + 9 * GRID)
    matrix, target = np.vstack([np.eye(SIZE), 10 * SECOND]), np.append(DATA, np.zeros(SIZE - 2))
    expected = scipy.optimize.lsq_linear(matrix, target, (-0.5, 0.7), tol=1e-14)
    assert result.success
    assert is_sparse(result)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)


def test_auto_factorises_only_once_conjugate_gradients_have_cost_more():
    def energy(x, stiffness):
        return sum(jnp.sum(term**2) for term in spline(x, DATA, stiffness))

    easy, stiff = (jaxtr.minimize(energy, np.zeros(SIZE), (k,)) for k in (0.1, 1000.0))
    assert "matrix-free" in str(easy)
    assert is_sparse(stiff)
    assert stiff.nhev < 5000
    for result, stiffness in ((easy, 0.1), (stiff, 1000.0)):
        assert result.success
        np.testing.assert_allclose(result.x, smoothed(DATA, stiffness), atol=1e-7)


def test_the_diagonal_undoes_the_units_of_the_variables():
    units = np.logspace(0, 5, SIZE)

    def energy(x):
        return jnp.sum((units * x - 1) ** 2) + jnp.sum(jnp.diff(units * x) ** 2) / 9

    result = jaxtr.minimize(
        energy, np.zeros(SIZE), method=jaxtr.methods.conic_newton(horizon=False)
    )
    assert result.success
    assert "matrix-free" in str(result)
    np.testing.assert_allclose(units * result.x, 1, rtol=1e-7)


@pytest.mark.slow
def test_a_saddle_is_left_for_the_least_eigenvector():
    # The sum of squares couples every variable, and at the answer the sparse part is singular.
    def energy(x):
        return jnp.sum(jnp.diff(x) ** 2) + jnp.sum(GRID * x**2) + (x @ x - 1) ** 2

    first = np.diff(np.eye(SIZE), axis=0)
    values, vectors = np.linalg.eigh(first.T @ first + np.diag(GRID))
    result = jaxtr.minimize(energy, np.zeros(SIZE), sparsity=True)
    assert result.success
    expected = np.abs(vectors[:, 0]) * np.sqrt(1 - values[0] / 2)
    np.testing.assert_allclose(np.abs(result.x), expected, atol=1e-8)


@pytest.mark.usefixtures("standard_promotion")
def test_float32_survives_a_condition_number_that_it_could_not_square():
    with jax.enable_x64(False):
        result = fit(jnp.asarray(DATA, jnp.float32), 3000.0)
    assert result.success
    assert result.x.dtype == jnp.float32
    np.testing.assert_allclose(result.x, smoothed(DATA, 3000.0), atol=1e-4)


@pytest.mark.slow
def test_vmap_scan_and_multistart():
    batch = np.stack([DATA, DATA[::-1], GRID])

    def both(batch):
        scanned = jax.lax.scan(lambda _, data: (None, fit(data).x), None, batch)[1]
        return scanned, jax.vmap(lambda data: fit(data, lanes=2).x)(batch)

    many = jaxtr.multistart(spline, 0 * batch, (batch,), 0, least_squares=True, sparsity=True)
    assert is_sparse(many)
    for answers in (*jax.jit(both)(batch), many.x):
        np.testing.assert_allclose(answers, smoothed(batch.T).T, atol=1e-7)


def test_a_solver_steps_to_the_same_answer():
    solver = jaxtr.Solver(lambda x: sum(jnp.sum(r**2) for r in spline(x, DATA)), sparsity=True)
    state = solver.init(np.zeros(SIZE))
    while not state.done:
        pool._idle.clear()  # As if the state had been stored, and opened in another process.
        state = solver.step(state)
    np.testing.assert_allclose(solver.result(state).x, smoothed(DATA), atol=1e-7)


@pytest.mark.slow
def test_threads_do_not_share_a_factor():
    stiffnesses = np.linspace(10, 200, 24)
    with ThreadPoolExecutor(4) as threads:
        fit(DATA, stiffnesses[0])
        answers = list(threads.map(lambda k: np.asarray(fit(DATA, k).x), stiffnesses))
    np.testing.assert_allclose(answers, [smoothed(DATA, k) for k in stiffnesses], atol=1e-7)


def test_derivatives_of_a_solution():
    def score(stiffness):
        return fit(DATA, stiffness).x @ GRID**3

    def exact(stiffness):
        matrix = jnp.eye(SIZE) + stiffness**2 * (SECOND.T @ SECOND)
        return jnp.linalg.solve(matrix, DATA) @ GRID**3

    def slopes(function):
        return jax.jit(lambda k: jax.jvp(jax.grad(function), (k,), (1.0,)))(900.0)

    np.testing.assert_allclose(slopes(score), slopes(exact), rtol=1e-5)


@pytest.mark.parametrize("failure", [None, MemoryError])
def test_a_factorisation_that_fails_is_a_status(monkeypatch, failure):
    def factorise(*_):
        if failure is not None:
            raise failure

    for library in (libraries.Qdldl, libraries.BandCholesky):
        monkeypatch.setattr(library, "factorise", factorise)
    result = fit(DATA)
    assert result.status == jaxtr.Status.STALLED
    np.testing.assert_array_equal(result.x, 0)


def test_data_that_are_not_finite_are_a_status():
    assert fit(np.where(GRID < 0.5, DATA, np.nan)).status == jaxtr.Status.NON_FINITE


def test_a_long_run_on_lopsided_variables_is_handed_over():
    units = np.exp(np.linspace(0, 12, SIZE))

    def energy(x):
        y = units * x
        return jnp.sum((y - 1) ** 2) + jnp.sum((y[1:] - y[:-1] ** 2) ** 2)

    result = jaxtr.minimize(energy, 3 / units, max_steps=200)
    assert result.success
    np.testing.assert_allclose(units * result.x, 1, rtol=1e-7)


def test_the_form_that_copies_to_the_host(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, default, **_: default(*a))
    np.testing.assert_allclose(fit(DATA[:9], 0.0).x, DATA[:9])


def test_a_graph_survives_its_file(tmp_path):
    graphs.write(GRAPH, tmp_path / "walk.g2o")
    np.testing.assert_equal(tuple(graphs.read(tmp_path / "walk.g2o")), tuple(GRAPH))


def test_a_state_keeps_its_sparsity_where_the_indices_are_traced():
    def energy(x, partners):
        return jnp.sum((x - DATA) ** 2) + jnp.sum((x[partners] - x) ** 2)

    solver, partners = jaxtr.Solver(energy, gtol=1e-9), np.arange(SIZE)[::-1]
    state, step = solver.init(np.zeros(SIZE), partners), jax.jit(solver.step)
    while not state.done:
        state = step(state, partners)
    np.testing.assert_allclose(solver.result(state).x, 0.6 * DATA + 0.4 * DATA[::-1], atol=1e-8)


@pytest.mark.usefixtures("standard_promotion")
def test_float32_does_not_end_where_conjugate_gradients_lose_a_soft_mode():
    def residuals(x, target):
        return 0.01 * (x - target), 1e3 * jnp.diff(x)

    with jax.enable_x64(False):
        result = jaxtr.least_squares(residuals, jnp.full(SIZE, 90.0), (100 + jnp.asarray(GRID),))
    assert result.success
    np.testing.assert_allclose(result.x, 100.5, atol=0.01)


def test_a_workspace_is_lent_only_to_its_own_structure():
    def structure(size):
        return find(jax.make_jaxpr(jnp.diff)(GRID[:size]), [], True, True).structure

    for own in map(structure, (5, 9)):
        with pool.lent(Workspace, own, [np.ones(own.terms.shape)], bytes(16)) as workspace:
            assert workspace.diagonal.size == own.size


def test_one_huge_variable_does_not_freeze_the_matrix():
    def residuals(x):
        u, v = x[1::2], x[2::2]
        return jnp.concatenate([x[:1] - 1.7e9, 10 * (v - u**2), 1 - u])

    start = np.r_[1.7e9, np.tile([-1.2, 1.0], 20)]
    result = jaxtr.least_squares(residuals, start, sparsity=True, max_steps=100)
    assert result.success
    np.testing.assert_allclose(result.x[1:], 1)
