"""The matrix on the host, against dense derivatives and dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from jaxtr._problem.losses import reweighted, robust
from jaxtr._sparsity import colouring, fill, libraries
from jaxtr._sparsity.finding import find
from jaxtr._sparsity.workspace import Workspace

SIZE = 96
RANDOM = np.random.default_rng(0)
X, VECTOR = RANDOM.uniform(0.5, 1.5, (2, SIZE))
# Eight of these nodes all meet each other, as the poses at a junction do.
EDGES = np.concatenate([np.transpose(np.triu_indices(8, 1)), RANDOM.integers(0, 48, (60, 2))])
SIMPLE = np.transpose(np.triu_indices(20, 1))


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, weights: (3 * x**2 * weights,))


def chain(x):
    return jnp.append(x[1:] - x[:-1] ** 2, x[0])


def edges(points, ends=EDGES):
    return jnp.sin(points[ends[:, 0]] * points[ends[:, 1]][:, ::-1]).ravel()


def graph(x):
    points = x.reshape(-1, 2)
    return jnp.append(edges(points / jnp.sum(points, axis=1, keepdims=True)), x)


def gathered_twice(x):
    points = x[np.arange(SIZE)[::-1]].reshape(-1, 2) ** 2
    return jnp.append(edges(points - jnp.mean(points)), x)


# With each, the rank of what is not sparse in `JᵀJ` and in the Hessian, and the most colours.
RESIDUALS = {
    "chain": (chain, 0, 0, 3),
    "hub": (lambda x: chain(x * x[7]), 0, 0, 4),
    "graph": (graph, 0, 0, 6),
    "picked": (lambda x: jnp.append(edges(x.reshape(-1, 2), SIMPLE), x), 0, 0, 4),
    "scaled": (lambda x: jnp.append(edges(x.reshape(-1, 2) ** 2, SIMPLE), x), 0, 0, 4),
    "sum": (lambda x: jnp.append(chain(x), jnp.sum(x**2)), 1, 1, 4),
    "mean": (lambda x: chain(x - jnp.mean(x**2) / 9), 1, 1, 4),
    "sum_of_a_sum": (lambda x: jnp.append(x, jnp.sin(x / jnp.linalg.norm(x)) @ X), 1, 2, 4),
    "gathered_twice": (gathered_twice, 1, 1, 8),
    "segment": (
        lambda x: jnp.append(x, jax.ops.segment_sum(x**2, np.zeros(SIZE, int), 1)),
        1,
        None,
        2,
    ),
    "custom_vjp": (lambda x: graph(cube(x)), 0, None, 6),
}
CASES = [
    (name, squares)
    for name, (_, *ranks, _) in RESIDUALS.items()
    for squares, rank in zip((True, False), ranks, strict=True)
    if rank is not None
]


def assembled(function, squares, x=X):
    structure, obstacle, _ = find(jax.make_jaxpr(function)(x), [], squares, insist=True)
    assert obstacle == ""
    workspace = Workspace(structure)
    workspace.assemble(
        jax.device_get(jax.jit(structure.derivatives, static_argnums=0)(function, x))
    )
    return workspace


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize(("name", "squares"), CASES)
def test_products_and_solves_are_those_of_the_dense_matrix(name, squares):
    residuals, *ranks, colours = RESIDUALS[name]

    def value(x):
        return jnp.sum(jnp.cosh(residuals(x) / 9))

    workspace = assembled(residuals if squares else value, squares)
    assert workspace.structure.rank == ranks[not squares]
    assert workspace.structure.terms.count <= colours
    dense = np.asarray(jax.jit(jax.jacrev(residuals) if squares else jax.hessian(value))(X))
    dense = dense.T @ dense if squares else dense
    np.testing.assert_allclose(workspace.diagonal, np.diag(dense), rtol=1e-9)

    weights = X * (free := np.arange(SIZE) % 7 > 0)
    dense = weights[:, None] * dense * weights
    np.testing.assert_allclose(workspace.product(weights, VECTOR), dense @ VECTOR, rtol=1e-8)
    least, *_, largest = np.linalg.eigvalsh(dense := dense[free][:, free])
    assert workspace.norm(weights) >= max(largest, -least)
    shift = max(-1.01 * least, 1e-3 * largest)
    with np.errstate(all="ignore"):
        solution = workspace.solve(weights, shift, VECTOR)
        assert least > 0 or workspace.solve(weights, -0.99 * least, VECTOR) is None
    expected = np.linalg.solve(dense + shift * np.eye(len(dense)), VECTOR[free])
    np.testing.assert_allclose(solution[free], expected, rtol=1e-6)
    assert not solution[~free].any()


@pytest.mark.parametrize("own", [0.0, -0.01])
@pytest.mark.parametrize("coupling", [1.0, 1e-6, -1.0])
def test_a_term_of_low_rank_decides_whether_the_whole_is_definite(own, coupling):
    # The sparse part is singular along the vector of ones, or curves down along it.
    def value(x):
        return jnp.sum(jnp.diff(x) ** 2) + own * (x @ x) / SIZE + coupling * jnp.sum(x) ** 2

    dense = np.asarray(jax.hessian(value)(X))
    solution = assembled(value, False).solve(np.ones(SIZE), 0.0, VECTOR)
    if np.linalg.eigvalsh(dense)[0] > 0:
        np.testing.assert_allclose(solution, np.linalg.solve(dense, VECTOR), rtol=1e-7)
    else:
        assert solution is None


def test_a_singular_matrix_gives_the_shortest_solution():
    workspace = assembled(jnp.diff, True)
    jacobian = np.diff(np.eye(SIZE), axis=0)
    slope = jacobian.T @ VECTOR[1:]
    solution = workspace.solve(np.ones(SIZE), 0.0, slope + 1e-15)
    expected = np.linalg.lstsq(jacobian, VECTOR[1:])[0]
    np.testing.assert_allclose(np.diff(solution), np.diff(expected), rtol=1e-6)
    assert abs(np.average(solution, weights=workspace.diagonal)) < 1e-6


def random_symmetric(seed, size=60):
    half = sparse.random_array((size, size), density=0.01 * (1 + seed), rng=seed)
    return (half + half.T + size * sparse.eye_array(size)).tocsr()


@pytest.mark.parametrize("seed", range(6))
def test_the_predicted_fill_is_that_of_the_factor(seed):
    matrix = random_symmetric(seed)
    lower = sparse.tril(matrix, format="csr").astype(bool)
    order = fill.ordering(lower)
    counts = np.count_nonzero(np.linalg.cholesky(matrix.toarray()[order][:, order]), axis=0)
    assert fill.predict(lower) == (counts.sum(), np.sum(counts**2))


def test_the_ordering_puts_a_hub_last():
    arrow = sparse.lil_array(np.eye(50, dtype=bool))
    arrow[:, 0] = True
    assert fill.predict(arrow.tocsr()).entries == 99


@pytest.mark.parametrize("library", [libraries.Qdldl, libraries.BandCholesky, libraries.Cholmod])
def test_a_library_solves_and_reports_a_failure(library):
    if library is libraries.Cholmod:
        pytest.importorskip("cvxopt")
    lower = sparse.tril(matrix := random_symmetric(3), format="csr")
    lower.sort_indices()
    own = library(lower.astype(bool))
    for entries in (0 * lower.data, lower.data, 0 * lower.data, -lower.data, np.nan * lower.data):
        pivots = own.factorise(entries)
        assert (pivots is not None and np.all(pivots > 0)) == (entries is lower.data)
    scales = 10.0 ** (np.arange(60) % 5)
    pivots = own.factorise(lower.data * scales[lower.tocoo().row] * scales[lower.indices])
    np.testing.assert_allclose(pivots / scales**2, matrix.diagonal(), rtol=0.01)
    np.testing.assert_allclose(matrix @ (scales * own.solve(scales * X[:60])), X[:60])


def test_qdldl_is_constructed_once_and_never_on_a_zero_pivot(monkeypatch):
    """Its constructor leaks the whole factor when it raises."""
    import qdldl

    lower, made, solver = sparse.tril(random_symmetric(3), format="csr"), [], qdldl.Solver
    lower.sort_indices()
    monkeypatch.setattr(qdldl, "Solver", lambda m, **k: made.append(m.diagonal()) or solver(m, **k))
    own = libraries.Qdldl(lower.astype(bool))
    assert own.factorise(0 * lower.data) is None and own.factorise(0 * lower.data) is None
    assert len(made) == 1 and made[0].all()


@pytest.mark.parametrize("seed", range(4))
def test_colours_recover_every_entry(seed):
    matrix = random_symmetric(seed).tolil()
    matrix[:, 5] = matrix[5] = np.arange(60) + 1.0
    matrix = matrix.tocsr()
    pattern = matrix.astype(bool)
    for colour in (colouring.by_columns, colouring.by_rows, colouring.symmetric):
        colours = colour(pattern, np.inf)
        products = np.array([matrix @ (colours.colours == own) for own in range(colours.count)])
        np.testing.assert_allclose(colours.formula(0).entries([products]), matrix.data)
    assert colours.count < 25
    apart, (rows, columns) = colouring.apart(sparse.tril(pattern, format="csr")), pattern.nonzero()
    assert np.all((apart[rows] != apart[columns]) | (rows == columns))


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_robust_weights_run_from_the_secant_to_the_curvature(loss):
    residuals, scale = jnp.array([-9.0, -0.3, 0.01, 1.2, 4.0]), jnp.array(2.0)
    slope = jax.grad(lambda r: jnp.sum(robust(r, loss, scale) ** 2) / 2)
    curvature = jnp.diag(jax.jacfwd(slope)(residuals))
    for caution, expected in ((1.0, slope(residuals) / residuals), (0.0, curvature.clip(0))):
        weights = (reweighted(residuals, loss, scale, caution) / residuals) ** 2
        np.testing.assert_allclose(weights, expected, atol=1e-12)


def test_a_coarse_copy_shows_a_tangle_but_not_a_chain_to_be_too_large(monkeypatch):
    tangle = sparse.tril(random_symmetric(1, 400), format="csr").astype(bool)
    whole = fill.predict(tangle).entries
    monkeypatch.setattr(fill, "COARSE_SIZE", 100)
    monkeypatch.setattr(fill, "MAX_FACTOR_BYTES", 1000 * fill.ENTRY_BYTES)
    assert 1000 < fill.predict(tangle).entries < whole
    chain = sparse.csr_array(np.eye(400, dtype=bool) | np.eye(400, k=-1, dtype=bool))
    assert fill.predict(chain).entries == 799
