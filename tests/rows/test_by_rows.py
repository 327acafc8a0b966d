"""Gauss–Newton by rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from jaxtr._api.options import check
from jaxtr._api.plan import Plan
from jaxtr._calls.reading import read
from jaxtr._linalg.gram import gram
from jaxtr._problem.samples import single_rows
from jaxtr._xla.settings import solver_settings
from jaxtr.parts._by_rows import ByRows

SIZE = 240


def plan(residuals, x0, **options):
    reading = read(*check(residuals, x0, loss="linear", **options))
    with solver_settings():
        return Plan.of(reading.inputs, reading.options)


def bent(x, batch):
    return jnp.sinh(batch[0] @ x) - batch[1]


def saturated(x, batch):
    return jnp.tanh(batch[0] @ x) - batch[1]


def bent_data(rows, size=SIZE):
    random = np.random.default_rng(0)
    return random.normal(size=(rows, size)) / size**0.5, random.normal(size=rows)


@pytest.mark.parametrize("rows", [3, 257, 601])
def test_gram(rows):
    matrix = np.random.default_rng(0).normal(size=(rows, 7))
    assert_allclose(jax.jit(gram)(matrix), matrix @ matrix.T, atol=1e-12)


def test_the_jacobian_of_several_residuals_in_each_row(standard_promotion):
    def residuals(x, batch):
        return {"a": bent(x, batch), "b": batch[0][:, :2] * x[:2] ** 2}

    data, x = bent_data(7, 5), np.linspace(-1, 1, 5)
    made = plan(residuals, x, data=data, batch_size=3)
    values, jacobian = single_rows(made.program.problem(made.operands)).jacobian(x)
    flat = lambda x: jnp.column_stack(list(residuals(x, data).values())).ravel()  # noqa: E731
    assert_allclose(values, flat(x))
    assert_allclose(jacobian, jax.jacfwd(flat)(x))


@pytest.mark.parametrize("rows", [20, 300], ids=["wide", "tall"])
def test_a_step_solves_the_damped_equations_with_the_true_residuals(standard_promotion, rows):
    data, model, radius = bent_data(rows), ByRows(), jnp.array(4.0)
    data = data[0], np.tanh(data[0] @ np.random.default_rng(1).normal(size=SIZE))
    made = plan(saturated, np.zeros(SIZE), data=data)
    problem = made.program.problem(made.operands)

    @jax.jit
    def first_step():
        point = model.evaluate(problem, problem.start)[0]
        return model.step(model.init(problem, point), problem, point, lambda _: radius, False)[0]

    step, (jacobian, residuals) = first_step(), (data[0], -data[1])
    damping = residuals @ residuals / (4 * radius**2)
    plain = np.linalg.solve(jacobian.T @ jacobian + damping * np.eye(SIZE), -residuals @ jacobian)
    predicted = (residuals @ residuals - np.sum((residuals + jacobian @ plain) ** 2)) / 2
    assert np.linalg.norm(plain) <= radius
    assert_allclose(step.predicted_decrease, predicted)
    ours, uncorrected = (
        np.linalg.norm(saturated(s, data) @ jacobian + damping * s) for s in (step.vector, plain)
    )
    assert ours < uncorrected / 2


@pytest.mark.parametrize(
    ("residuals", "rows", "options", "taken"),
    [
        (bent, 100, {}, True),
        (bent, 900, {"batch_size": 128}, True),
        (bent, 5000, {}, False),
        (bent, 100, {"bounds": (-1, 1)}, False),
        (lambda x, b: bent(x, b) / len(b[1]) ** 0.5, 100, {}, False),
        (lambda x, b: bent(x, b) - bent(x, b).mean(), 100, {}, False),
        (lambda x, b: bent(x, b) / jnp.max(b[1]), 100, {}, False),
        (
            lambda x, b: bent(x, b) * jax.random.normal(jax.random.key(0), b[1].shape),
            100,
            {},
            False,
        ),
        (lambda x, b: jnp.cumsum(bent(x, b)), 100, {}, False),
        (lambda x, b: jnp.stack([bent(x, b), b[0][:, 0] * x[0]], axis=1), 100, {}, True),
        (lambda x, b: bent(x, b).squeeze()[:, None], 100, {}, False),
    ],
)
def test_when_it_is_taken(residuals, rows, options, taken):
    stages = plan(residuals, np.zeros(SIZE), data=bent_data(rows), **options).stages
    assert isinstance(stages[0].method.model, ByRows) == taken


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_wide_residuals_vanish(dtype):
    data = [each.astype(dtype) for each in bent_data(100)]
    result = jaxtr.least_squares(bent, np.zeros(SIZE, dtype), data=data)
    assert result.success and result.nit < 15
    assert_allclose(data[0] @ result.x, np.arcsinh(data[1]), atol=50 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_a_tall_linear_fit():
    inputs, targets = data = bent_data(700)
    result = jaxtr.least_squares(lambda x, b: b[0] @ x - b[1], np.zeros(SIZE), data=data)
    assert result.success
    assert_allclose(result.x, np.linalg.lstsq(inputs, targets)[0], atol=1e-7)


@pytest.mark.slow
def test_a_physics_informed_network_gains_digits_in_few_steps():
    random = np.random.default_rng(0)
    shapes = [(20,), (20,), (20, 20), (20,)]
    start = [random.normal(size=shape) / 20 ** (len(shape) / 2 - 0.5) for shape in shapes]

    def u(net, x):
        return x * (1 - x) * (jnp.tanh(jnp.tanh(net[0] * x + net[1]) @ net[2]) @ net[3])

    def defects(net, points):
        bend = jax.vmap(jax.grad(jax.grad(lambda x: u(net, x))))
        return bend(points) + 4 * np.pi**2 * jnp.sin(2 * np.pi * points)

    result = jaxtr.least_squares(defects, start, data=np.linspace(0, 1, 64), max_steps=60)
    assert_allclose(u(result.x, 0.3), np.sin(0.6 * np.pi), atol=1e-7)
