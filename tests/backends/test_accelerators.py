"""What stays with XLA on an accelerator: lowered for CUDA, or else run on the CPU as if on one."""

import math
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxtr
from benchmarks import absent_card
from jaxtr._backends.xla.lanewise import map_lanes
from jaxtr._linalg import bases
from jaxtr._linalg.factor import triangularise_few
from jaxtr._sparsity import pool
from jaxtr._sparsity.workspace import Workspace
from jaxtr._xla.control import optimisation_barrier
from tests.sparsity.test_solves import DATA, fit, smoothed, spline


@pytest.fixture
def beside_gpu(monkeypatch):
    """JAX's default back end is a GPU."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.fixture
def without_host(beside_gpu, monkeypatch):
    """As under `JAX_PLATFORMS=cuda`."""

    def refuse(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", refuse)


def shapes_in(text):
    return [list(map(int, each.split("x"))) for each in re.findall(r"tensor<([\dx]+)x\w+>", text)]


def lowered_fits(parameters, points, members):
    def solve(starts, t):
        def residuals(p):
            return jnp.tanh(jnp.sin(t[:, None] * np.arange(parameters, dtype="f4")[None]) @ p) - t

        return jaxtr.multistart(residuals, starts, least_squares=True, errors=True).stderr

    return absent_card.lowered(solve, np.ones((members, parameters), "f4"), np.ones(points, "f4"))


@pytest.mark.slow
def test_many_starts_on_many_shared_points_fit_in_memory():
    assert max(map(math.prod, shapes_in(lowered_fits(5, 50_000, 100_000)))) < 2**28


@pytest.mark.slow
@pytest.mark.parametrize(("parameters", "lanes"), [(5, 50_000), (40, 4000)])
def test_a_batch_of_fits_fills_the_card(parameters, lanes):
    text = lowered_fits(parameters, 81, 100_000)
    assert max(shape[1] for shape in shapes_in(text) if shape[:-1] == [parameters]) > lanes
    assert "gesvd" not in text


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("from_root", [True, False])
def test_a_wide_basis_without_a_decomposition(as_accelerator, standard_promotion, dtype, from_root):
    columns = np.random.default_rng(0).normal(size=(40, 200)) / 200**0.5
    columns[30] = (columns[3] - columns[7]) / 2
    matrix, rounding = columns @ columns.T, bases.MARGIN * np.finfo(dtype).eps
    floor = np.full(40, rounding ** (1 + from_root), dtype)
    build, given = (bases.of_root, columns) if from_root else (bases.of_matrix, matrix)
    basis = jax.jit(build)(given.astype(dtype), floor)
    assert np.flatnonzero(basis.undetermined).tolist() == [3, 7, 30]
    known, exact = np.ix_(*[~basis.undetermined] * 2), np.linalg.pinv(matrix, rcond=1e-10)
    np.testing.assert_allclose(
        (basis.vectors.T @ basis.vectors)[known], exact[known], 0, 9 * rounding
    )


def test_the_lanes_keep_every_barrier_but_those_for_speed(standard_promotion):
    def barriers(function):
        traced = jax.make_jaxpr(lambda x: map_lanes(function, np.ones(4, bool), x))
        return str(traced(np.ones((3, 9, 4)))).count("optimization_barrier")

    assert (
        barriers(optimisation_barrier)
        == barriers(jax.grad(lambda x: jnp.sum(optimisation_barrier(x) ** 2)))
        == 0
    )
    assert barriers(lax.optimization_barrier) == 1
    assert barriers(lambda x: triangularise_few(x[:2], x[2])) == 2


@pytest.mark.slow
def test_a_rank_deficient_batch_of_fits(as_accelerator):
    t, slopes = np.linspace(0, 1, 30, dtype="f4"), np.linspace(1, 2, 50, dtype="f4")

    def solve(slope):
        return jaxtr.least_squares(lambda p: (p[0] + 3 * p[1] - slope) * t + p[2], np.ones(3, "f4"))

    results = jax.jit(jax.vmap(solve))(slopes)
    assert np.all(results.success)
    np.testing.assert_allclose(results.x[:, 0] + 3 * results.x[:, 1], slopes, 1e-5)


def steered(stages, **options):
    def motion(x):
        return x[1:, 0] - x[:-1, 0] - 0.1 * jnp.tanh(x[:-1, 1]), x[0, :1]

    return jaxtr.minimize(
        lambda x: jnp.mean((x - 1) ** 2), np.zeros((stages, 2)), eq=motion, **options
    )


@pytest.mark.slow
def test_the_form_of_a_control_problem_follows_the_device(beside_gpu):
    on_gpu = steered(600)
    with jax.default_device(jax.devices("cpu")[0]):
        on_cpu = steered(600)
    assert "sparse factorisation\n" in str(on_gpu) and "as a band" in str(on_cpu)
    assert on_gpu.success
    np.testing.assert_allclose(on_gpu.fun, on_cpu.fun)


def test_with_no_host_a_solve_stays_on_the_device(without_host):
    def smooth(data, **options):
        return jaxtr.least_squares(spline, jnp.zeros_like(data), (data,), **options).x

    assert "callback" not in absent_card.lowered(smooth, np.ones(5000))
    assert "callback" not in absent_card.lowered(lambda: steered(3000).x)
    for options in ({"sparsity": True}, {"callback": print}, {"progress": True}):
        with pytest.raises(ValueError, match="JAX_PLATFORMS"):
            smooth(DATA, **options)


@pytest.mark.slow
@pytest.mark.parametrize("forgets", [False, True])
def test_a_batch_of_sparse_solves_sends_each_matrix_once(as_accelerator, monkeypatch, forgets):
    made, sent, build, lent = [], [], Workspace.__init__, pool.lent
    monkeypatch.setattr(Workspace, "__init__", lambda *a: made.append(1) or build(*a))
    monkeypatch.setattr(pool, "lent", lambda *a: sent.append(len(a[2]) > 0) or lent(*a))
    monkeypatch.setattr(pool, "_idle", {})
    monkeypatch.setattr(pool, "MAX_IDLE", 0 if forgets else pool.MAX_IDLE)
    heights = np.linspace(1, 2, 3 if forgets else 100)
    results = jax.jit(jax.vmap(fit))(np.outer(heights, DATA))
    np.testing.assert_allclose(results.x, np.outer(heights, smoothed(DATA)), atol=1e-7)
    if not forgets:
        assert len(made) == 1 and sum(sent) <= np.sum(results.naccept + 1) < len(sent)


def test_optax_compares_values_of_one_precision(beside_gpu):
    random = np.random.default_rng(0)
    matrix, target = random.normal(size=(50, 4)).astype("f4"), random.normal(size=50).astype("f4")

    def loss(x):
        return jnp.mean((matrix @ x - target) ** 2)

    optimizer, x = jaxtr.as_optax(), jnp.zeros(4, "f4")
    state = optimizer.init(x)
    for _ in range(15):
        value, grad = (lax.reduce_precision(each, 8, 10) for each in jax.value_and_grad(loss)(x))
        step, state = optimizer.update(grad, state, x, value=value - 1e-3, grad=grad, value_fn=loss)
        x += step
    np.testing.assert_allclose(x, np.linalg.lstsq(matrix, target)[0], atol=1e-5)


@pytest.mark.slow
def test_all_but_a_sparse_factorisation_works_without_qdldl():
    program = """
import sys; sys.modules["qdldl"] = None
import jax.numpy as jnp, jaxtr, pytest
chain = lambda x: (x - 1, jnp.diff(x))
assert jaxtr.least_squares(chain, jnp.zeros(5000)).success
with pytest.raises(ValueError, match="missing.*qdldl"):
    jaxtr.least_squares(chain, jnp.zeros(5000), sparsity=True)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
