"""Derivatives of solves, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr

LOG2 = np.log(2)
# The derivative does not depend on the method, and this one compiles fastest.
QUICK = "conic_lbfgs"


def exponential(x, a):
    return jnp.exp(x) - a * x, {"square": x**2, "product": a * x, "count": 3, "sign": x > 0}


def outputs(a, objective=exponential, **options):
    result = jaxtr.minimize(objective, 0.0, (a,), has_aux=True, **options)
    return jnp.stack([result.x, result.fun, result.aux["square"], result.aux["product"]])


FIRST = np.array([0.5, -LOG2, LOG2, LOG2 + 1])
SECOND = np.array([-0.25, -0.5, (1 - LOG2) / 2, 0.5])


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_first_derivatives(mode):
    assert_allclose(mode(outputs)(2.0), FIRST, rtol=1e-12)


@pytest.mark.parametrize(("outer", "inner"), [(jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacrev)])
def test_second_derivatives(outer, inner):
    second = jax.jit(outer(inner(lambda a: outputs(a, method=QUICK))))
    assert_allclose(second(2.0), SECOND, rtol=1e-10)


def test_closures_count_and_the_start_does_not():
    def solution(a, x0):
        return jaxtr.minimize(lambda x: jnp.exp(x) - a * x, x0, method=QUICK).x

    assert_allclose(jax.grad(solution, (0, 1))(2.0, 1.0), (0.5, 0), rtol=1e-12)


def test_vmap_inside_and_outside():
    a = jnp.array([1.0, 2.0, 4.0])

    def solution(a):
        return outputs(a, method=QUICK)[0]

    assert_allclose(jax.vmap(jax.grad(solution))(a), 1 / a, rtol=1e-10)
    assert_allclose(jax.grad(lambda a: jax.vmap(solution)(a).sum())(a), 1 / a, rtol=1e-10)


@pytest.mark.usefixtures("standard_promotion")
def test_pytrees_complex_numbers_and_scales():
    def objective(x, a, index):
        return jnp.abs(x["z"] - a**2) ** 2 + jnp.sum((x["w"] - 1e3 * a.real * index) ** 2)

    def loss(a):
        start, scale = {"z": 0j, "w": jnp.zeros(2)}, {"z": 1, "w": 1e3}
        x = jaxtr.minimize(objective, start, (a, jnp.arange(2)), QUICK, x_scale=scale).x
        return x["z"].imag + x["w"].sum()

    expected = jax.grad(lambda a: (a**2).imag + 1e3 * a.real)(1 + 2j)
    assert_allclose(jax.grad(loss)(1 + 2j), expected, rtol=1e-10)


def test_float32_stays_float32():
    def solution(a):
        return jaxtr.minimize(lambda x: jnp.exp(x) - a * x, jnp.float32(0), method=QUICK).x

    slope = jax.grad(solution)(jnp.float32(2))
    assert slope.dtype == jnp.float32
    assert_allclose(slope, 0.5, rtol=1e-5)


def test_least_squares_uses_the_true_hessian():
    t = jnp.arange(4.0)

    @jax.jit
    def rate(y):
        return jaxtr.least_squares(lambda k: jnp.exp(-k * t) - y, 1.0, loss="soft_l1").x

    y = jnp.array([1.0, 0.1, 0.9, -0.3])
    expected = [(rate(y + step) - rate(y - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert_allclose(jax.grad(rate)(y), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_a_solve_inside_a_solve():
    def mismatch(a, target):
        return (outputs(a, method=QUICK)[0] - target) ** 2

    def tuned(target):
        return jaxtr.minimize(mismatch, 1.0, (target,), QUICK, bounds=(0.1, 10)).x

    assert_allclose(jax.value_and_grad(tuned)(1.0), (np.e, np.e), rtol=1e-8)


@pytest.mark.slow
def test_large_problems_are_matrix_free_and_may_be_badly_scaled():
    size = 100_000
    units = jnp.logspace(-6, 6, size)

    def objective(x, a):
        y = units * x
        return jnp.sum(jnp.exp(y) - a * y) + jnp.sum(jnp.diff(y) ** 2)

    def mean(a):
        x = jaxtr.minimize(objective, LOG2 / units, (a,), QUICK, max_steps=0).x
        return jnp.mean(units * x)

    compiled = jax.jit(jax.grad(mean)).lower(2.0).compile()
    assert_allclose(compiled(2.0), 0.5, rtol=1e-9)
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 8 * size


def test_ill_conditioning_is_not_singularity():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    units = np.array([1e-9, 1.0, 1e9])
    root = np.array([1, 1e-3, 1e-6])[:, None] * rotation * units

    def solution(a):
        return jaxtr.minimize(lambda x: jnp.sum((root @ x - a) ** 2), np.zeros(3), max_steps=0).x

    expected = rotation.T * np.array([1, 1e3, 1e6]) / units[:, None]
    assert_allclose(jax.jacrev(solution)(jnp.zeros(3)), expected, rtol=1e-2)


def test_inside_shard_map_with_a_shared_parameter():
    mesh = jax.sharding.Mesh(jax.devices()[:1], "members")
    split = jax.P("members")

    def total(shared):
        def solve(a):
            return outputs(a, lambda x, a: exponential(x, a * shared), method=QUICK)

        batch = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=split, out_specs=split)
        return batch(jnp.ones(2)).sum()

    assert_allclose(jax.jit(jax.grad(total))(2.0), 2 * FIRST.sum(), rtol=1e-10)


def test_no_derivative_is_traced_until_one_is_taken():
    assert "linear_solve" not in str(jax.make_jaxpr(outputs)(2.0))


class TestBounds:
    def test_an_active_bound(self):
        def solve(a, upper):
            result = jaxtr.minimize(lambda x: (x - a) ** 2, 0.5, bounds=(0, upper))
            return jnp.stack([result.x, result.fun, result.multipliers.upper, result.grad])

        jacobian = jax.jit(jax.jacrev(solve, (0, 1)))
        assert_allclose(jacobian(2.0, 1.0), [[0, 2, 2, -2], [1, -2, -2, 2]], atol=1e-12)
        assert_allclose(jacobian(2.0, 3.0), [[1, 0, 0, 0], [0, 0, 0, 0]], atol=1e-12)

    def test_a_fixed_variable_drags_a_free_one(self):
        def solution(b):
            bounds = (jnp.array([b, -jnp.inf]), jnp.array([b, jnp.inf]))
            objective = lambda x: (x[1] - x[0] ** 3) ** 2 + x[0] ** 2  # noqa: E731
            return jaxtr.minimize(objective, jnp.zeros(2), (), QUICK, bounds).x

        def with_slope(b):
            return jax.jvp(solution, (b,), (1.0,))[1]

        assert_allclose(jax.jvp(with_slope, (2.0,), (1.0,)), [[1, 12], [0, 12]], atol=1e-9)


class TestFailures:
    """Of these members the first is sound, the second not finite and the third unbounded."""

    data = jnp.array([1.0, jnp.nan, -1.0])

    def batch(self, shared):
        def objective(x, weight):
            return weight * (x - shared**2) ** 2 + shared, x * weight * shared

        def solve(weight):
            result = jaxtr.minimize(objective, 0.0, (weight,), QUICK, has_aux=True)
            return jnp.stack([result.x, result.fun, result.aux])

        return jax.vmap(solve)(self.data)

    @pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
    def test_failed_members_give_nan_and_harm_no_other(self, mode):
        jacobian = mode(self.batch)(2.0)
        assert_allclose(jacobian[0], [4, 1, 12], rtol=1e-10)
        assert np.isnan(jacobian[1:]).all()

    def test_the_same_at_second_order(self):
        hessian = jax.jit(jax.hessian(self.batch))(2.0)
        assert_allclose(hessian[0], [2, 0, 12], atol=1e-9)
        assert np.isnan(hessian[1:]).all()

    def test_crossed_bounds(self):
        def solution(lower):
            return jaxtr.minimize(jnp.square, 0.0, method=QUICK, bounds=(lower, 1.0)).x

        assert np.isnan(jax.jit(jax.grad(solution))(2.0))


@pytest.mark.parametrize("size", [2, 600], ids=["dense", "matrix-free"])
class TestSingular:
    """Only the sum of the variables is determined, and only while the tilt is zero."""

    def solve(self, inputs, size):
        def objective(x):
            return (jnp.sum(x) - inputs[0]) ** 2 + inputs[1] * x[0] + inputs[0] ** 2

        result = jaxtr.minimize(objective, jnp.full(size, 3 / size), method=QUICK, gtol=1e-9)
        return jnp.stack([result.x.sum(), result.fun, result.x[0]])

    def test_forward(self, size):
        jacobian = jax.jacfwd(self.solve)(jnp.array([3.0, 0.0]), size)
        assert_allclose(jacobian[:2], [[1, np.nan], [6, 3 / size]], rtol=1e-9)

    def test_reverse(self, size):
        jacobian = jax.jacrev(self.solve)(jnp.array([3.0, 0.0]), size)
        assert_allclose(jacobian[:, 0], [1, 6, np.nan], rtol=1e-9)


@pytest.mark.parametrize("power", [1.5, 4])
def test_an_infinite_or_vanishing_hessian_spoils_x_but_not_fun(power):
    def solve(a):
        result = jaxtr.minimize(lambda x: jnp.abs(x - a) ** power + a**2, 1.0, method=QUICK)
        return result.x, result.fun

    assert_allclose(jax.jacfwd(solve)(1.0), (np.nan, 2))
    assert_allclose(jax.jacrev(solve)(1.0), (np.nan, 2))


def host_exp(x):
    return jax.pure_callback(np.exp, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")


@jax.custom_vjp
def reverse_only_exp(x):
    return host_exp(x)


reverse_only_exp.defvjp(lambda x: (host_exp(x),) * 2, lambda value, weight: (value * weight,))


def opaque(exp):
    return lambda x, a: (exp(x) - a * x, {"square": x**2, "product": exp(x) * x})


class TestGradientsOnly:
    @pytest.mark.parametrize(
        ("exp", "mode"), [(reverse_only_exp, jax.jacfwd), (host_exp, jax.jacrev)]
    )
    def test_first_derivatives(self, exp, mode):
        assert_allclose(mode(outputs)(2.0, opaque(exp)), FIRST, rtol=1e-5)

    def test_second_derivatives(self):
        def solve(a):
            result = jaxtr.minimize(lambda x: reverse_only_exp(x) - a * x, 0.0)
            return result.x, result.fun

        assert_allclose(jax.jit(jax.hessian(solve))(2.0), SECOND[:2], rtol=1e-5)

    @pytest.mark.slow
    def test_diffrax(self):
        import diffrax

        def mismatch(rate, target):
            term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
            end = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.25, 1.0, rate, max_steps=4)
            return (end.ys[0] - target) ** 2

        slope = jax.grad(lambda target: jaxtr.minimize(mismatch, 1.0, (target,)).x)(0.5)
        assert_allclose(slope, -(0.5**-0.75), rtol=1e-6)


def test_a_fixed_variable_carries_the_others_with_no_second_derivatives():
    def objective(x):
        return reverse_only_exp(x[1] - x[0]) - 2 * x[1]

    def solve(a):
        bounds = jnp.array([a, -9.0]), jnp.array([a, 9.0])
        return jaxtr.minimize(objective, jnp.zeros(2), bounds=bounds).x

    np.testing.assert_allclose(jax.jit(jax.jacfwd(solve))(0.5), [1, 1], rtol=1e-5)
