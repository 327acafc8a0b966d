"""The problems' definitions, against published values and SciPy's solvers."""

import itertools
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.optimize

from jaxtr.problems import (
    CONIC,
    HOCK_SCHITTKOWSKI,
    HS71,
    MORE_GARBOW_HILLSTROM,
    lennard_jones,
    rosenbrock,
)

CONSTRAINED = [*HOCK_SCHITTKOWSKI.values(), HS71]
EVERY = [*MORE_GARBOW_HILLSTROM.values(), CONIC, *CONSTRAINED]


def for_each(problems):
    return pytest.mark.parametrize("problem", problems, ids=lambda problem: problem.name)


@for_each(MORE_GARBOW_HILLSTROM.values())
def test_scipy_reaches_the_minimum_of_the_squares(problem):
    fit = scipy.optimize.least_squares(
        jax.jit(problem.residuals),
        problem.x0,
        jax.jit(jax.jacfwd(problem.residuals)),
        **dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15),
        max_nfev=2000,
    )
    assert 2 * fit.cost == pytest.approx(problem.minimum, rel=1e-5, abs=1e-18)


@for_each(CONSTRAINED)
def test_scipy_reaches_the_constrained_minimum(problem):
    kinds = {"eq": problem.eq, "ineq": problem.ineq}
    result = scipy.optimize.minimize(
        jax.jit(problem.fun),
        problem.x0,
        method="SLSQP",
        jac="3-point",
        bounds=scipy.optimize.Bounds(*problem.bounds) if problem.bounds else None,
        constraints=[{"type": kind, "fun": jax.jit(fun)} for kind, fun in kinds.items() if fun],
        tol=1e-12,
    )
    known = (problem.minimum, *problem.other_minima)
    assert result.fun in [pytest.approx(value, rel=1e-8, abs=1e-8) for value in known]


@for_each([problem for problem in EVERY if problem.minimizer is not None])
def test_minimizer_is_feasible_and_attains_the_minimum(problem):
    assert jax.jit(problem.fun)(problem.minimizer) == pytest.approx(problem.minimum, abs=1e-14)
    if problem.eq:
        np.testing.assert_allclose(problem.eq(problem.minimizer), 0, atol=1e-14)


# A minimum of zero says little about the terms' weights; the value at the start does.
@pytest.mark.parametrize(
    ("name", "value"),
    {
        "helical_valley": 2500,
        "biggs_exp6": 0.779070,
        "powell_badly_scaled": 1.135262,
        "box_3d": 1031.154,
        "gulf": 12.11071,
        "rosenbrock": 24.2,
        "powell_singular": 215,
        "beale": 14.203125,
        "wood": 19192,
        "scaled_cube": 749.0384,
        "hs28": 13,
        "hs47": 20.73808,
        "hs48": 84,
        "hs49": 266.000064,
        "hs50": 7516,
        "hs51": 8.5,
    }.items(),
)
def test_value_at_the_start(name, value):
    problem = (MORE_GARBOW_HILLSTROM | HOCK_SCHITTKOWSKI)[name]
    assert jax.jit(problem.fun)(problem.x0) == pytest.approx(value, rel=1e-6)


@for_each(EVERY)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_functions_keep_the_dtype(problem, dtype):
    for function in filter(None, [problem.fun, problem.residuals, problem.eq, problem.ineq]):
        assert jax.eval_shape(function, problem.x0.astype(dtype)).dtype == dtype


def test_conic_is_a_quadratic_after_collinear_scaling():
    horizon = np.array([0.2, -0.1, 0.1, 0.05])
    line = CONIC.minimizer + np.linspace(0, 1, 6)[:, None] * np.array([1.0, -2.0, 0.5, 3.0])
    values = jax.jit(jax.vmap(CONIC.fun))(line / (1 + line @ horizon)[:, None])
    assert np.all(np.diff(values, 2) > 0.1)
    np.testing.assert_allclose(np.diff(values, 3), 0, atol=1e-12)


def test_rosenbrock_is_scipys():
    x = np.random.default_rng(0).normal(size=7)
    assert rosenbrock(x) == pytest.approx(scipy.optimize.rosen(x))


def test_icosahedron_relaxes_to_the_least_energy_of_13_atoms():
    golden = (1 + np.sqrt(5)) / 2
    corners = itertools.product([0], [-1, 1], [-golden, golden])
    shell = [np.roll(corner, shift) for corner in corners for shift in range(3)]
    start = 0.57 * np.ravel([np.zeros(3), *shell])
    result = scipy.optimize.minimize(jax.jit(jax.value_and_grad(lennard_jones)), start, jac=True)
    assert result.fun == pytest.approx(-44.326801, abs=1e-6)


def test_starts_cannot_be_overwritten():
    with pytest.raises(ValueError, match="read-only"):
        HS71.x0[0] = 0


def test_importing_starts_no_backend():
    # JAX refuses this setting once an array has been made.
    code = "import jax, jaxtr.problems; jax.config.update('jax_num_cpu_devices', 2)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
