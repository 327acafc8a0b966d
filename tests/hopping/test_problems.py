"""Each kind of problem that `multistart` takes, and each transformation."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Status
from jaxtr._records.backend import Backend
from jaxtr.problems import lennard_jones
from tests.hopping.landscapes import CENTRE, STARTS, rastrigin


def test_the_cluster_of_19_atoms():
    """Its least energy is in the table of Wales and Doye (1997)."""
    starts = np.random.default_rng(0).uniform(-1.4, 1.4, (4, 19, 3))
    best = jaxtr.basin_hopping(lennard_jones, starts, hops=2000, target=-72.659782).best()
    assert_allclose(best.fun, -72.659782, atol=1e-6)


def test_twenty_variables_whose_units_differ():
    random = np.random.default_rng(0)
    units, centre = 10 ** random.uniform(-2, 2, 20), random.uniform(-2, 2, 20)
    starts = units * random.uniform(-5, 5, (8, 20))
    results = jaxtr.basin_hopping(lambda x: rastrigin(x / units, centre), starts, hops=3000)
    assert_allclose(results.best().x / units, centre, atol=1e-8)


def test_a_pytree_with_bounds_a_fixed_entry_and_aux():
    def fun(p):
        x = jnp.concatenate([p["a"], jnp.stack([p["z"].real, p["z"].imag])])
        return rastrigin(x), {"x": x, "label": p["label"]}

    starts = {"a": STARTS[:, :2], "z": STARTS[:, 2] + 1j * STARTS[:, 3], "label": jnp.arange(6)}
    bounds = {"a": -5, "z": -5, "label": None}, {"a": 5, "z": 2.2, "label": None}
    fixed = {"a": np.array([True, False]), "z": False, "label": False}
    results = jaxtr.basin_hopping(fun, starts, hops=300, bounds=bounds, fixed=fixed, has_aux=True)
    assert_allclose(results.x["a"][:, 0], STARTS[:, 0], rtol=0)
    assert_allclose(results.aux["x"][:, 1:], np.tile([-2.1, 0.4, 2.2], (6, 1)), atol=1e-8)
    assert_allclose(results.aux["label"], np.arange(6))


def test_residuals_of_three_frequencies():
    times = np.sort(np.random.default_rng(0).uniform(0, 10, 60))
    truth = np.array([[2.3, 7.1, 11.9], [1.0, 0.7, 1.3]])

    def signal(p):
        return jnp.sin(times[:, None] * p[:1]) @ p[1]

    bounds = np.zeros((2, 3)), np.array([[15.0] * 3, [2.0] * 3])
    results = jaxtr.basin_hopping(
        lambda p: signal(p) - signal(truth),
        jaxtr.sample_starts(4, bounds),
        hops=1000,
        target=0,
        bounds=bounds,
        least_squares=True,
    )
    best = results.best().x
    assert_allclose(best[:, np.argsort(best[0])], truth, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_constraints(dtype):
    """On the lattice, the two constraints are met most cheaply at (1, 1, 2, 0)."""

    def plain(x):
        return rastrigin(x, 0)

    limits = {"eq": lambda x: x[0] + x[1] - 2, "ineq": lambda x: x[2] - 1.6}
    with jax.enable_x64(dtype == "float64"):
        results = jaxtr.basin_hopping(plain, STARTS.astype(dtype), hops=200, **limits)
    assert results.success.all() and results.violation.max() < 1e-5
    assert_allclose(results.best().x, [1, 1, 2, 0], atol=0.02)
    # The polish stays in the basin that the walk found.
    found = np.min(results.walk.fun, axis=1, where=results.walk.nfev > 0, initial=np.inf)
    assert_allclose(results.fun, found, atol=0.05)


@pytest.mark.slow
def test_constraints_that_cannot_be_met():
    results = jaxtr.basin_hopping(rastrigin, STARTS, hops=3, eq=lambda x: x @ x + 1, target=1e9)
    assert np.all(results.status == Status.INFEASIBLE) and np.all(results.walk.failed == 3)
    assert "0 of 6 reached" in str(results)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"kernel": False}, {"kernel": False, "lanes": 4}, {"method": "conic_newton"}, {"lanes": 1}],
    ids=str,
)
def test_another_route_or_method(options):
    results = jaxtr.basin_hopping(rastrigin, STARTS, hops=1000, target=0, **options)
    assert_allclose(results.best().x, CENTRE, atol=1e-8)
    assert np.all((results._backend == Backend.XLA) == ("kernel" in options))


@pytest.mark.slow
def test_the_polish_is_what_is_watched():
    heard = []
    options = {"history": True, "max_steps": 3, "callback": heard.append}
    results = jaxtr.basin_hopping(rastrigin, STARTS[:1], hops=300, **options)
    values = results[0].history.trimmed().value
    assert 0 < len(values) == len(heard) <= 3 and results.nit[0] > 300
    assert_allclose(values[-1], results.fun[0], atol=1e-12)


def test_no_starts():
    assert len(jaxtr.basin_hopping(rastrigin, STARTS[:0], target=0)) == 0


@pytest.mark.parametrize("target", [None, 0.0])
def test_under_jit_it_makes_the_same_walk(target):
    def search(starts, key, hops, target):
        return jaxtr.basin_hopping(rastrigin, starts, key=key, hops=hops, target=target)

    inputs = STARTS, jax.random.key(3), 200, target
    chex.assert_trees_all_equal(jax.jit(search)(*inputs).walk, search(*inputs).walk)


@pytest.mark.slow
def test_the_derivative_is_that_of_the_minimum_that_was_found():
    def lowest(centre):
        return jaxtr.basin_hopping(rastrigin, STARTS, (centre,), hops=2000, target=0).best().x

    centres = np.stack([CENTRE, -CENTRE])
    slopes = jax.vmap(jax.jacobian(lambda centre: (lowest(centre),) * 2, has_aux=True))(centres)
    assert_allclose(slopes[0], np.tile(np.eye(4), (2, 1, 1)), atol=1e-8)
    assert_allclose(slopes[1], centres, atol=1e-8)


SEVERAL_DEVICES = """
import chex, jax
jax.config.update("jax_num_cpu_devices", 4)
import jaxtr
from tests.hopping.landscapes import STARTS, rastrigin

def walk(starts, **options):
    return jaxtr.basin_hopping(rastrigin, starts, hops=300, target=0, **options).walk

one, four, three = (jax.make_mesh((count,), ("batch",)) for count in (1, 4, 3))
sharded = jax.device_put(STARTS, jax.NamedSharding(three, jax.P("batch")))
traced = jax.jit(lambda: walk(STARTS, mesh=four))(), jax.jit(walk)(sharded)
for other in (walk(STARTS, chunk_size=5), walk(sharded), *traced):
    chex.assert_trees_all_equal(*jax.device_get((other, walk(STARTS, mesh=one))))
"""


@pytest.mark.slow
def test_several_devices_make_the_walks_of_one(pytestconfig):
    subprocess.run([sys.executable, "-c", SEVERAL_DEVICES], check=True, cwd=pytestconfig.rootpath)
