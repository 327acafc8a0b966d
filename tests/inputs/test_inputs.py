"""What may be passed to `minimize`: pytrees, models, opaque objectives and hints."""

import chex
import diffrax
import equinox as eqx
import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr

INPUTS = np.random.default_rng(0).normal(size=(20, 3))
WEIGHTS = np.array([1.0, -2.0, 0.5])
TARGETS = (INPUTS @ WEIGHTS + 0.25)[:, None]


def distance_from_one(x):
    return sum(jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    "x0",
    [3.0, [2, 5], np.zeros((2, 1)), {"a": np.float32(2), "b": np.zeros(1)}],
    ids=["float", "integers", "numpy", "mixed dtypes"],
)
@pytest.mark.usefixtures("standard_promotion")
def test_x_has_the_structure_of_x0(x0):
    result = jaxtr.minimize(distance_from_one, x0)
    assert result.success
    expected = jax.tree.map(lambda leaf: np.ones_like(leaf * 1.0), x0)
    chex.assert_trees_all_close(result.x, expected, atol=1e-6)
    chex.assert_trees_all_equal_shapes_and_dtypes(result.x, expected)


def test_complex_variables_and_aux():
    def distance(z):
        return abs(z - (1 + 2j)) ** 2, {"double": 2 * z}

    result = jaxtr.minimize(distance, 0j, has_aux=True)
    assert result.success
    np.testing.assert_allclose([result.x, result.aux["double"]], [1 + 2j, 2 + 4j])
    start = jaxtr.minimize(distance, 0j, has_aux=True, max_steps=0)
    np.testing.assert_allclose(start.grad, jax.grad(distance, has_aux=True)(0j)[0])


def test_an_integer_argument_may_be_a_size():
    result = jaxtr.minimize(
        lambda x, n: jnp.sum((x - jnp.arange(n, dtype=float)) ** 2), 0.0, args=(4,)
    )
    np.testing.assert_allclose(result.x, 1.5)


def test_data_is_not_baked_in_and_tiny_problems_call_no_lapack():
    data = np.random.default_rng(0).normal(size=(5000, 10))

    def solve(x, data):
        return jaxtr.minimize(lambda x, data: jnp.sum(jnp.cosh(data @ x)), x, (data,)).x

    program = jax.jit(solve).lower(np.ones(10), data).as_text()
    assert len(program) < data.nbytes
    assert "lapack" not in program


@pytest.mark.usefixtures("standard_promotion")
def test_flax_nnx(nnx):
    graph, state = nnx.split(nnx.Linear(3, 1, rngs=nnx.Rngs(0)))
    result = jaxtr.minimize(lambda s: jnp.mean((nnx.merge(graph, s)(INPUTS) - TARGETS) ** 2), state)
    assert result.success
    np.testing.assert_allclose(nnx.merge(graph, result.x).kernel[:, 0], WEIGHTS, atol=1e-5)


@pytest.mark.usefixtures("standard_promotion")
def test_flax_linen():
    model = flax.linen.Dense(1)
    variables = model.init(jax.random.key(0), INPUTS)
    result = jaxtr.least_squares(
        lambda v, x, y: model.apply(v, x) - y, variables, (INPUTS, TARGETS)
    )
    assert result.success
    np.testing.assert_allclose(result.x["params"]["kernel"][:, 0], WEIGHTS, atol=1e-5)


class Regressor(eqx.Module):
    layer: eqx.nn.Linear
    order: jax.Array
    activation: object
    gain: float
    label: str


def test_equinox_keeps_what_is_not_a_float_array():
    layer = eqx.nn.Linear(3, 1, key=jax.random.key(0))
    model = Regressor(layer, jnp.array([2, 1, 0]), jnp.negative, 2.0, "fit")

    def loss(model):
        outputs = model.gain * model.activation(
            jax.vmap(model.layer)(jnp.asarray(INPUTS)[:, model.order])
        )
        return jnp.mean((outputs - TARGETS) ** 2)

    fitted = jaxtr.minimize(loss, model, method="conic_lbfgs").x
    np.testing.assert_allclose(fitted.layer.weight[0], -WEIGHTS[::-1] / 2)
    np.testing.assert_array_equal(fitted.order, model.order)
    assert (fitted.activation, fitted.gain, fitted.label) == (jnp.negative, 2.0, "fit")


def on_host(function, x):
    return jax.pure_callback(function, jax.ShapeDtypeStruct((), x.dtype), x)


@jax.custom_vjp
def host_exp(x):
    return on_host(np.exp, x)


host_exp.defvjp(lambda x: (host_exp(x), x), lambda x, bar: (bar * on_host(np.exp, x),))


def integrated_exp(x):
    term = diffrax.ODETerm(lambda t, y, rate: rate * y)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.05, 1.0, args=x).ys[0]


def looped_exp(x):
    def add_term(carry):
        k, term, total = carry
        return k + 1, term * x / k, total + term

    return jax.lax.while_loop(lambda carry: carry[0] < 30, add_term, (1.0, 1.0, 0.0))[2]


@pytest.mark.parametrize(
    "exp", [host_exp, lambda x: on_host(np.exp, x), looped_exp, integrated_exp]
)
@pytest.mark.slow
def test_auto_finds_a_way_without_second_derivatives(exp):
    result = jaxtr.minimize(lambda x: exp(x) - 2 * x, 0.0)
    assert result.success
    np.testing.assert_allclose(result.x, np.log(2), rtol=1e-7)


@pytest.mark.parametrize("method", ["conic_lbfgs", jaxtr.methods.conic_newton(dense=False)])
@pytest.mark.parametrize("hint", ["x_scale", "preconditioner"])
def test_hints_undo_bad_scaling(method, hint):
    sizes = 2.0 ** np.arange(-20, 20)
    hints = {"x_scale": sizes, "preconditioner": lambda vector, x: vector * sizes**2}
    result = jaxtr.minimize(
        lambda x: jnp.sum(jnp.cosh(x / sizes - 1)), 2 * sizes, method=method, **{hint: hints[hint]}
    )
    assert result.success
    assert result.nit + result.nhev < 100
    np.testing.assert_allclose(result.x, sizes, rtol=1e-8)
