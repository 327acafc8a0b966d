"""`errors=` and `fixed=`, against linear algebra done by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxtr
from jaxtr._linalg import bases

T = np.linspace(0, 1, 12)
DESIGN = np.vander(T, 3, increasing=True)
Y = DESIGN @ [1.0, -2.0, 3.0] + 0.1 * np.random.default_rng(0).normal(size=12)


def regression(design, y):
    """The coefficients and their covariance."""
    values, (squares,), *_ = np.linalg.lstsq(design, y)
    return values, squares / (len(y) - len(values)) * np.linalg.inv(design.T @ design)


def polynomial(p, y):
    return DESIGN @ p - y


def test_errors_go_by_name_and_absolute_ones_drop_the_scatter():
    def residuals(p):
        return p["slope"] * T + p["offset"] - Y

    start = {"slope": 0.0, "offset": 0.0}
    fit = jaxtr.least_squares(residuals, start, errors=True)
    expected = regression(DESIGN[:, :2], Y)[1]
    assert_allclose(fit.covariance, expected)
    assert_allclose([fit.stderr["offset"], fit.stderr["slope"]], np.diag(expected) ** 0.5)
    assert_allclose(jaxtr.covariance(residuals, fit), expected)
    absolute = jaxtr.least_squares(residuals, start, errors="absolute")
    assert_allclose(absolute.covariance, np.linalg.inv(DESIGN[:, :2].T @ DESIGN[:, :2]))
    assert jaxtr.least_squares(residuals, start).stderr is None


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"fixed": [-1]}, "fixed"),
        ({"fixed": np.array([False, False, True])}, "fixed"),
        ({"bounds": (np.array([-9, -9, 2.0]), np.array([9, 9, 2.0]))}, "fixed"),
        ({"bounds": (np.full(3, -9.0), np.array([9, 9, 2.0]))}, "on a bound"),
    ],
)
def test_a_held_variable_leaves_the_errors_of_the_smaller_model(options, note):
    start = np.array([0, 0, 2.0])
    values, expected = regression(DESIGN[:, :2], Y - 2 * T**2)
    fit = jaxtr.least_squares(polynomial, start, (Y,), errors=True, **options)
    assert_allclose(fit.x, [*values, 2])
    assert_allclose(fit.covariance, np.pad(expected, (0, 1)))
    assert f"2  {note}" in str(fit)
    plain = jaxtr.least_squares(polynomial, start, (Y,), **options)
    assert_allclose(jaxtr.covariance(polynomial, plain, (Y,)), fit.covariance)


@pytest.mark.parametrize("extra", [0, 9])
@pytest.mark.parametrize("likelihood", [False, True])
def test_an_undetermined_variable_spoils_no_other(likelihood, extra):
    def residuals(p):
        line = p["a"] * p["b"] * T + p["offset"] - Y
        return jnp.concatenate([line, p["extra"] - 1])

    start = {"a": 1.0, "b": 2.0, "extra": np.zeros(extra), "offset": 0.0, "unused": 1.0}
    if likelihood:
        fit = jaxtr.minimize(
            lambda p: jnp.sum(residuals(p) ** 2) / 2, start, errors=True, gtol=1e-7
        )
    else:
        fit = jaxtr.least_squares(residuals, start, errors="absolute")
    assert fit.success and [fit.stderr[name] for name in ("a", "b", "unused")] == [np.inf] * 3
    assert_allclose(fit.stderr["offset"] ** 2, np.linalg.inv(DESIGN[:, :2].T @ DESIGN[:, :2])[0, 0])
    assert_allclose(fit.stderr["extra"], 1)
    assert "a, b, unused are not determined" in fit.message and not np.isnan(fit.covariance).any()


def test_a_likelihood_under_a_curved_constraint_uses_the_lagrangian():
    # On the unit circle, −κ cos(θ − θ₀) has the curvature κ along the tangent.
    pull = np.array([3.0, 4.0])
    fit = jaxtr.minimize(
        lambda x: -pull @ x,
        np.ones(2),
        eq=lambda x: x @ x - 1,
        ineq=lambda x: x[0] + 5,
        errors=True,
    )
    assert_allclose(fit.covariance, np.outer([0.8, -0.6], [0.8, -0.6]) / 5, rtol=1e-7)


def test_a_fit_under_an_active_inequality_that_is_given_twice():
    def limit(p, _):
        return jnp.stack([1 - p.sum(), 2 - 2 * p.sum()])

    fit = jaxtr.least_squares(
        polynomial, np.zeros(3), (Y,), ineq=limit, errors=True, x_scale=np.array([1, 8, 64.0])
    )
    free = scipy.linalg.null_space(np.ones((1, 3)))
    expected = regression(DESIGN @ free, Y - DESIGN @ np.full(3, 1 / 3))[1]
    assert_allclose(fit.covariance, free @ expected @ free.T, rtol=1e-6)
    with pytest.raises(ValueError, match="errors=True"):
        jaxtr.covariance(polynomial, fit, (Y,))


def test_a_robust_loss_gives_the_sandwich():
    y = Y + 50 * (np.arange(12) == 5)
    options = {"loss": "cauchy", "f_scale": 0.3}
    fit = jaxtr.least_squares(polynomial, np.array([1.0, -2, 3]), (y,), errors=True, **options)
    r = np.asarray(polynomial(fit.x, y))
    z = (r / 0.3) ** 2
    pulls, weights = r / (1 + z), (1 - z) / (1 + z) ** 2
    bread = np.linalg.inv(DESIGN.T * weights @ DESIGN)
    leverage = np.maximum(weights * np.einsum("ij,jk,ik->i", DESIGN, bread, DESIGN), 0)
    meat = DESIGN.T * (pulls / (1 - leverage)) ** 2 @ DESIGN
    assert_allclose(fit.covariance, bread @ meat @ bread, rtol=1e-8)
    assert np.all(fit.stderr < 2 * np.diag(regression(DESIGN, Y)[1]) ** 0.5)
    plain = jaxtr.least_squares(polynomial, fit.x, (y,), **options)
    assert_allclose(jaxtr.covariance(polynomial, plain, (y,)), fit.covariance, rtol=1e-6)


def normal(p, sample):
    return jnp.sum(((sample - p["mean"]) / p["width"]) ** 2 / 2 + jnp.log(p["width"]))


@pytest.mark.slow
def test_errors_under_jit_vmap_and_two_derivatives():
    def error(factor, fixed):
        start, options = (
            {"mean": 1.0, "width": 1.0},
            {"errors": True, "bounds": ({"width": 1e-3}, None)},
        )
        return jaxtr.minimize(
            normal, start, (factor**2 * Y,), fixed={"mean": fixed}, **options
        ).stderr

    found = jax.jit(jax.vmap(error, (None, 0)))(1.0, np.array([False, True]))
    assert_allclose(found["mean"], [Y.std() / 12**0.5, 0])
    assert_allclose(found["width"], np.array([Y.std(), np.mean((Y - 1) ** 2) ** 0.5]) / 24**0.5)
    second = jax.jit(jax.jacfwd(jax.grad(lambda factor: error(factor, False)["mean"])))(1.5)
    assert_allclose(second, 2 * Y.std() / 12**0.5)


def test_the_derivative_in_the_data_and_in_a_fixed_value():
    def error(y, held):
        start = jnp.zeros(3).at[2].set(held)
        return jaxtr.least_squares(polynomial, start, (y,), fixed=[2], errors=True).stderr.sum()

    def by_hand(inputs):
        return np.sum(np.diag(regression(DESIGN[:, :2], inputs[:-1] - inputs[-1] * T**2)[1]) ** 0.5)

    expected = scipy.optimize.approx_fprime(np.append(Y, 2.0), by_hand)
    assert_allclose(np.append(*jax.jit(jax.grad(error, (0, 1)))(Y, 2.0)), expected, atol=1e-6)


def test_an_objective_with_only_a_gradient():
    @jax.custom_vjp
    def square(x):
        return x**2

    square.defvjp(lambda x: (x**2, x), lambda x, g: (2 * x * g,))
    fit = jaxtr.minimize(lambda x: square(x[0] - 1) + 8 * square(x[1]), np.ones(2), errors=True)
    assert_allclose(fit.stderr, [0.5**0.5, 0.25], rtol=1e-6)


def test_a_failed_solve_and_one_under_way_have_no_errors():
    assert np.isnan(
        jaxtr.least_squares(polynomial, np.zeros(3), (Y * np.nan,), errors=True).stderr
    ).all()
    solver = jaxtr.Solver(lambda x: jnp.sum(jnp.cosh(x - 1)), errors=True, fixed=[0])
    state = solver.init(np.zeros(2))
    assert np.isnan(solver.result(state).stderr).all()
    while not state.done:
        state = solver.step(state)
    assert_allclose(solver.result(state).stderr, [0, 1])


def test_a_checkpoint_keeps_errors_and_each_member_its_own_fixed_value(tmp_path):
    starts = np.array([[0, 0, 2.0], [0, 0, 3.0]])
    options = {"least_squares": True, "errors": True, "checkpoint": tmp_path}
    results = jaxtr.multistart(polynomial, starts, (Y,), fixed=[2], **options)
    assert results.x[:, 2].tolist() == [2, 3] and "fixed in 2" in str(results)
    assert_allclose(jaxtr.load(tmp_path).covariance, results.covariance)
    assert_allclose(results.best().covariance[:2, :2], regression(DESIGN[:, :2], Y - 3 * T**2)[1])
    with pytest.raises(ValueError, match="options: fixed"):
        jaxtr.multistart(polynomial, starts, (Y,), fixed=[1], **options)


@pytest.mark.parametrize(
    ("start", "options", "words"),
    [
        ({"a": 1.0}, {"fixed": ["b"]}, "no key 'b'"),
        (np.ones(2), {"fixed": [2]}, "no entry 2"),
        ({"a": 1.0}, {"fixed": {"a": 3.0}}, "the one in x0"),
        (1.0, {"errors": "yes"}, "errors must be"),
        (np.ones(30_000), {"errors": True, "sparsity": False}, "GiB"),
    ],
)
def test_misuse(start, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxtr.minimize(lambda x: jnp.sum(jax.tree.leaves(x)[0] ** 2), start, **options)


@pytest.mark.usefixtures("standard_promotion")
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**31), st.sampled_from([4, 10]), st.integers(0, 3))
def test_a_basis_gives_the_pseudo_inverse_where_that_is_determined(seed, order, tied):
    rng = np.random.default_rng(seed)
    columns, group = rng.normal(size=(order, 15)) / 4, rng.permutation(order)[:tied]
    if tied:
        columns[group[0]] = rng.uniform(0.3, 1, tied - 1) @ columns[group[1:]]
    gram, free = columns @ columns.T, ~np.isin(np.arange(order), group)
    for basis in (
        jax.jit(bases.of_root)(columns, np.full(order, 1e-29)),
        jax.jit(bases.of_matrix)(gram, np.full(order, 1e-14)),
    ):
        assert basis.undetermined.tolist() == (~free).tolist()
        inverse = np.asarray(basis.vectors.T @ basis.vectors)
        assert_allclose(inverse[free][:, free], np.linalg.pinv(gram)[free][:, free], atol=1e-8)


def test_a_parameter_that_only_outliers_hold_leaves_the_others_their_errors():
    t, group = np.linspace(0, 1, 42), np.repeat([0.0, 1.0], [40, 2])
    y = 2 * t + 1 + 0.1 * np.random.default_rng(0).normal(size=42) + np.r_[np.zeros(40), 3, -3]
    fit = jaxtr.least_squares(
        lambda p: p[0] * t + p[1] + p[2] * group - y,
        np.zeros(3),
        loss="huber",
        f_scale=0.3,
        errors=True,
    )
    plain = np.sqrt(np.diag(np.polyfit(t[:40], y[:40], 1, cov=True)[1]))
    assert np.all((plain < fit.stderr[:2]) & (fit.stderr[:2] < 2 * plain))
    assert fit.stderr[2] == np.inf
