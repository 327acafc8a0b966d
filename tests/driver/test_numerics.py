"""Inputs that break other solvers. Rows that share a formula share one compiled program."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr import Status
from jaxtr._driver.stage import Stage
from jaxtr.methods._newton import Choice
from jaxtr.parts.radius import Interpolated
from jaxtr.problems import rosenbrock

START = np.array([-1.2, 1.0])
PATHS = {
    "auto": "auto",
    "matrix-free": jaxtr.methods.conic_newton(dense=False),
    "limited-memory": "conic_lbfgs",
}
every_path = pytest.mark.parametrize("method", PATHS.values(), ids=PATHS)


def affine_rosenbrock(x, factor, offset):
    return factor * rosenbrock(x) + offset


def one_of(*functions):
    return lambda x, case: jax.lax.switch(case, functions, x)


@jax.custom_jvp
def square_with_wrong_sign(x):
    return x**2


square_with_wrong_sign.defjvp(lambda x, dx: (x[0] ** 2, -2 * x[0] * dx[0]))

# function, start, status, minimiser
SCALAR_CASES = {
    "leaves the domain": (lambda x: x - jnp.log(x), 10.0, Status.CONVERGED, 1.0),
    "no finite Hessian": (lambda x: abs(x) ** 1.5 + (x - 1) ** 2, 0.0, Status.CONVERGED, 0.48025),
    "stationary start": (lambda x: x**2, 0.0, Status.CONVERGED, 0.0),
    "singular Hessian": (lambda x: x**4, 1.0, Status.CONVERGED, 0.0),
    "minimum at 0, lost in rounding": (lambda x: (x + 1) ** 2 - 2 * x, 3.0, Status.CONVERGED, 0.0),
    "NaN value": (lambda x: jnp.log(x), -1.0, Status.NON_FINITE, -1.0),
    "infinite gradient": (lambda x: jnp.sqrt(x), 0.0, Status.NON_FINITE, 0.0),
    "concave": (lambda x: -(x**2), 1.0, Status.UNBOUNDED, None),
    "linear": (lambda x: x, 0.0, Status.UNBOUNDED, None),
    "overflowing": (lambda x: -jnp.exp(x), 0.0, Status.UNBOUNDED, None),
    "kink": (lambda x: abs(x - 1 / 3) + 0.1 * x, 2.0, Status.STALLED, 1 / 3),
    "kink at 0": (lambda x: abs(x) + 0.1 * x, 2.0, Status.STALLED, 0.0),
    "wrong gradient": (square_with_wrong_sign, 2.0, Status.STALLED, 2.0),
    "wall of NaN": (lambda x: jnp.where(x > 1, x, jnp.nan), 2.0, Status.STALLED, 1.0),
}
scalar_objective = one_of(*(case[0] for case in SCALAR_CASES.values()))


@every_path
def test_scalar_cases(method):
    for index, (name, (fun, start, status, minimiser)) in enumerate(SCALAR_CASES.items()):
        result = jaxtr.minimize(scalar_objective, start, (index,), method)
        assert result.status == status, name
        assert result.nit < 500, name
        if minimiser is not None:
            np.testing.assert_allclose(result.x, minimiser, atol=1e-6, err_msg=name)
            np.testing.assert_allclose(result.fun, fun(result.x), err_msg=name)
        if name == "stationary start":
            assert result.nit == 0
            assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result))


@every_path
def test_the_answer_does_not_depend_on_the_scale_or_offset_of_the_objective(method):
    for args in [(1.0, 0.0), (1e-12, 0.0), (1e12, 0.0), (1.0, -1000.0), (1.0, 1e10), (1e-80, 0.0)]:
        result = jaxtr.minimize(affine_rosenbrock, START, args, method)
        assert result.success, args
        np.testing.assert_allclose(result.x, 1, rtol=1e-7)
        assert jaxtr.minimize(affine_rosenbrock, result.x * (1 + 1e-15), args, method).success


@pytest.mark.parametrize("x64", [True, False])
def test_float32_succeeds_and_stays_float32(x64):
    with jax.enable_x64(x64):
        for factor in [1.0, 1e-12, 1e12]:
            result = jaxtr.minimize(affine_rosenbrock, START.astype(np.float32), (factor, 0.0))
            assert result.success
            np.testing.assert_allclose(result.x, 1, atol=1e-3)
        assert {leaf.dtype.name for leaf in jax.tree.leaves(result)} == {"float32", "int32"}


planar_objective = one_of(
    lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4,
    lambda x: (x[0] / 1e6 - 1) ** 2 + (1e6 * x[1] - 1) ** 2,
    lambda x: (x[0] + x[1] - 1) ** 2,
)


def test_saddles_bad_scaling_and_a_singular_hessian():
    for start in ([0.0, 0.0], [1.0, 0.0]):
        result = jaxtr.minimize(planar_objective, np.array(start), (0,))
        assert result.success
        np.testing.assert_allclose(result.fun, -0.25)
    scaled = jaxtr.minimize(planar_objective, np.zeros(2), (1,))
    assert scaled.success
    np.testing.assert_allclose(scaled.x, [1e6, 1e-6], rtol=1e-9)
    singular = jaxtr.minimize(planar_objective, np.array([3.0, 0.0]), (2,))
    assert singular.success
    np.testing.assert_allclose(singular.x.sum(), 1)


@pytest.mark.parametrize("size", [5, 300])
def test_a_saddle_is_left_in_any_dimension(size):
    def saddle(x):
        return jnp.sum(x[1:] ** 2) - x[0] ** 2 + x[0] ** 4

    for start in (np.zeros(size), np.arange(size) / size):
        result = jaxtr.minimize(saddle, start, gtol=1e-8)
        assert result.success
        np.testing.assert_allclose(result.fun, -0.25)


def test_slopes_decide_once_values_cannot():
    result = jaxtr.minimize(jnp.cos, 3.0, gtol=1e-14)
    assert result.success
    np.testing.assert_allclose(result.x, np.pi, rtol=1e-14)


def test_each_tolerance_is_honoured():
    loose, tight = (jaxtr.minimize(rosenbrock, START, gtol=gtol) for gtol in (1e-2, 1e-10))
    for result, gtol in ((loose, 1e-2), (tight, 1e-10)):
        assert result.success
        assert abs(jax.grad(rosenbrock)(result.x)).max() <= gtol
    assert loose.nit < tight.nit


@every_path
def test_the_step_limit_returns_the_best_point(method):
    lowest = rosenbrock(START)
    for limit in range(10):
        result = jaxtr.minimize(rosenbrock, START, method=method, max_steps=limit)
        assert (result.status, result.nit) == (Status.MAX_STEPS, limit)
        np.testing.assert_allclose(result.fun, rosenbrock(result.x), rtol=1e-12)
        assert result.fun <= lowest * (1 + 1e-12)
        lowest = result.fun


def test_a_variable_that_is_not_used_stays_where_it_is():
    result = jaxtr.minimize(
        lambda x: (x[0] ** 2 - 9) ** 2 + x[0] * x[1] + x[1] ** 2, np.ones(3) / 4
    )
    assert result.success
    assert result.x[2] == 0.25


def test_bad_scaling_is_found_without_a_matrix():
    sizes = np.logspace(-4, 4, 300)
    result = jaxtr.minimize(lambda x: jnp.sum((x / sizes - 1) ** 2), np.zeros(300))
    assert result.success
    np.testing.assert_allclose(result.x, sizes, rtol=1e-8)


def test_an_offset_that_hides_every_change_is_no_success():
    method = replace(jaxtr.methods.conic_lbfgs(), radius=Interpolated(initial=1e-12))
    result = jaxtr.minimize(affine_rosenbrock, START.astype(np.float32), (1.0, 1e10), method)
    assert result.status == Status.STALLED


def test_a_run_that_was_led_astray_starts_over():
    def cliff(x):
        """A smooth minimum at 0, and far from it a kink that a bold first step falls into."""
        return jnp.where(x < -5, abs(x + 10 / 3 + 6) + 0.1 * x + 2, jnp.sqrt(1 + x**2))

    @dataclass(frozen=True)
    class BoldThenCareful(Choice):
        def choose(self, problem):
            newton = jaxtr.methods.conic_newton(dense=True)
            bold = replace(newton, radius=Interpolated(2.5), max_steps=1)
            return Stage.of(bold), Stage.of(replace(newton, starts_over=True))

    result = jaxtr.minimize(cliff, 6.0, method=BoldThenCareful(), gtol=1e-8, history=True)
    assert np.nanmin(result.history.x) < -8
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-8)
