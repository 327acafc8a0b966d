"""`as_scipy`, through SciPy's own entry points and with 64-bit mode off."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

import jaxtr

START = [-1.2, 1.0]


@pytest.fixture(autouse=True)
def single_precision():
    jax.config.update("jax_enable_x64", False)
    yield
    assert not jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)


def solve(fun=rosen, x0=START, **options):
    return optimize.minimize(fun, x0, method=jaxtr.as_scipy(), **options)


def recorded(function, points):
    def record(x, *args):
        assert type(x) is np.ndarray and x.dtype == np.float64
        points.append(x.copy())
        return function(x, *args)

    return record


def test_differences_with_true_counts():
    points = []
    result = solve(recorded(rosen, points))
    assert isinstance(result, optimize.OptimizeResult)
    assert result.success is True and result.status == 0
    assert result.nfev == len(points)
    assert result.fun == rosen(result.x)
    assert_allclose(result.x, 1, atol=1e-6)


def test_a_given_jac_and_args():
    values, gradients = [], []
    result = solve(
        recorded(lambda x, shift: rosen(x - shift), values),
        jac=recorded(lambda x, shift: rosen_der(x - shift), gradients),
        args=(0.1,),
    )
    assert_allclose(result.x, 1.1, atol=1e-12)
    assert (result.nfev, result.njev) == (len(values), len(gradients))
    assert result.nfev <= result.nit + 2


def test_jac_true():
    assert_allclose(solve(lambda x: (rosen(x), rosen_der(x)), jac=True).x, 1, atol=1e-12)


def test_a_jax_objective_is_differentiated_in_double_precision():
    result = solve(jax.jit(lambda x: jnp.sum(jnp.exp(x) - 2 * x)))
    assert_allclose(result.x, np.log(2), rtol=1e-14)


@pytest.mark.parametrize("curvature", [{"hess": rosen_hess}, {"hessp": rosen_hess_prod}])
def test_second_derivatives_are_used(curvature):
    result = solve(jac=rosen_der, **curvature)
    assert result.success and result.nhev > 0
    assert_allclose(result.x, 1, atol=1e-12)


def test_a_named_method_gets_the_derivatives_it_needs():
    method = pickle.loads(pickle.dumps(jaxtr.as_scipy("conic_newton")))
    result = optimize.minimize(rosen, START, method=method)
    assert result.success and result.nit < 40
    assert_allclose(result.x, 1, atol=1e-6)


def test_tol_and_maxiter():
    loose, tight = (solve(jac=rosen_der, tol=t, options={"maxiter": 500}) for t in (1e-1, 1e-10))
    assert loose.nit < tight.nit
    assert np.abs(rosen_der(tight.x)).max() <= 1e-10
    short = solve(jac=rosen_der, tol=1e-10, options={"maxiter": 3})
    assert (short.success, short.status, short.nit) == (False, 1, 3)


def test_both_forms_of_callback():
    points, values = [], []
    result = solve(callback=points.append)
    assert len(points) == result.nit
    assert_allclose(points[-1], result.x, atol=1e-9)

    def stop(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 4:
            raise StopIteration

    stopped = solve(callback=stop)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 4)
    assert stopped.fun == values[-1] == rosen(stopped.x)


@pytest.mark.parametrize("callback", [None, lambda x: None])
def test_an_exception_surfaces_as_itself(callback):
    points = []

    def fragile(x):
        if len(points) == 20:
            raise ZeroDivisionError("mine")
        return rosen(x)

    with pytest.raises(ZeroDivisionError, match="mine"):
        solve(recorded(fragile, points), callback=callback)
    assert len(points) == 20


def test_basinhopping_compiles_nothing_more(caplog):
    def wavy(x):
        return np.sum(x**2 / 10 - np.cos(3 * x))

    solve()
    with jax.log_compiles():
        options = {"method": jaxtr.as_scipy()}
        result = optimize.basinhopping(
            wavy, [4, 2], 30, stepsize=2, minimizer_kwargs=options, seed=0
        )
    assert "Compiling" not in caplog.text
    assert result.minimization_failures == 0
    assert_allclose(result.fun, -2)


@pytest.mark.parametrize(
    "bounds", [[(None, 0.5), (0, None)], optimize.Bounds([-np.inf, 0], [0.5, np.inf])]
)
def test_bounds_hold_for_the_differences_too(bounds):
    points = []
    result = solve(recorded(rosen, points), [2.0, -1.0], bounds=bounds)
    assert result.success and result.x[0] == 0.5
    assert_allclose(result.x[1], 0.25)
    assert all(x <= 0.5 and y >= 0 for x, y in points)


@pytest.mark.parametrize(
    "constraints",
    [
        [
            {"type": "eq", "fun": lambda x, total: np.sum(x) - total, "args": (1,)},
            {"type": "ineq", "fun": lambda x: np.exp(x[0]) - np.exp(0.75)},
        ],
        optimize.LinearConstraint(
            scipy.sparse.csr_array([[1, 1], [0, 1]]), [1, -np.inf], [1, 0.25]
        ),
        optimize.NonlinearConstraint(
            lambda x: [x[0] + x[1], x[0] ** 3],
            [1, 0.75**3],
            [1, np.inf],
            jac=lambda x: [[1, 1], [3 * x[0] ** 2, 0]],
        ),
    ],
    ids=["dicts", "linear", "nonlinear"],
)
def test_constraints(constraints):
    result = solve(lambda x: np.dot(x, x), [2.0, 2.0], constraints=constraints)
    assert result.success and result.maxcv < 1e-9
    assert_allclose(result.x, [0.75, 0.25], atol=1e-8)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"bounds": [(0, 1)] * 3}, "bounds"),
        ({"bounds": [(1, 0)] * 2}, "bounds"),
        ({"constraints": {"type": "less", "fun": sum}}, "constraints"),
        ({"fun": lambda x: x}, "fun"),
        ({"jac": lambda x: np.ones(3)}, "jac"),
    ],
)
def test_misuse_names_the_argument(options, name):
    with pytest.raises(ValueError, match=name):
        solve(**options)


def test_an_unknown_option_warns():
    with pytest.warns(optimize.OptimizeWarning, match="ftol"):
        solve(options={"ftol": 1e-3})


def test_a_function_that_leaves_jax_for_some_variables():
    result = solve(lambda x: (x[0].item() - 3) ** 2 + jnp.square(x[1] - 2), [1.0, 1.0])
    assert result.success
    assert_allclose(result.x, [3, 2], atol=1e-6)


@pytest.mark.parametrize("widen", [lambda value: value, float])
def test_differences_suit_the_precision_of_the_values(widen):
    result = solve(lambda x: widen(np.float32(np.sum((x - 3) ** 2) + 1e4)), [1.0, 1.0])
    # Within 0.03 of the answer, the rounded values are all the same.
    assert_allclose(result.x, 3, atol=0.05)


@pytest.mark.parametrize("maxiter", [np.inf, 100.0])
def test_a_limit_that_is_a_float(maxiter):
    assert solve(jac=rosen_der, options={"maxiter": maxiter}).success


@pytest.mark.slow
def test_a_transposed_jacobian_is_refused():
    rows = np.arange(6.0).reshape(2, 3)
    constraint = {"type": "eq", "fun": lambda x: rows @ x, "jac": lambda x: rows.T}
    with pytest.raises(ValueError, match=r"shape \(3, 2\) for 3 variables"):
        solve(x0=np.ones(3), constraints=constraint)


def test_stop_iteration_from_the_objective_is_raised_as_it_is():
    budget = iter(range(10))
    with pytest.raises(StopIteration):
        solve(lambda x: rosen(x) + 0 * next(budget), jac=rosen_der)
