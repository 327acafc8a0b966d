"""Whatever a function reads, a change to it is never missed."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxtr

lam = 0.0
LAMS = (0.0, 1.0, 3.0)
# The minimisers of (x − 1)² + lam x², which are 1 / (1 + lam).
ANSWERS = [1, 0.5, 0.25]


def ridge(x):
    return (x - 1) ** 2 + lam * x**2


def residuals(x):
    return jnp.array([x - 1, lam**0.5 * x])


def for_each_lam(solve):
    global lam
    found = []
    for value in LAMS:
        lam = value
        found.append(solve())
    return found


def stepped(solver):
    state = solver.init(0.0)
    while not state.done:
        state = solver.step(state)
    return solver.result(state)


SOLVER = jaxtr.Solver(ridge)
ENTRIES = {
    "minimize": lambda: jaxtr.minimize(ridge, 0.0),
    "least_squares": lambda: jaxtr.least_squares(residuals, 0.0),
    "multistart": lambda: jaxtr.multistart(ridge, np.zeros(2)).best(),
    "Solver": lambda: stepped(SOLVER),
    "eq": lambda: jaxtr.minimize(jnp.cosh, 0.0, eq=lambda x: (1 + lam) * x - 1),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_global(entry):
    results = for_each_lam(ENTRIES[entry])
    assert all(result.success for result in results)
    assert_allclose([result.x for result in results], ANSWERS)


def test_the_derivative_in_a_global():
    def solution(value):
        global lam
        lam = value
        return jaxtr.minimize(ridge, 0.0).x

    assert_allclose([jax.grad(solution)(value) for value in LAMS], -np.square(ANSWERS))


def test_covariance():
    found = for_each_lam(lambda: jaxtr.covariance(residuals, 1 / (1 + lam))[0, 0])
    assert_allclose(found, [value / (1 + value) ** 2 for value in LAMS])


def test_a_checkpoint_stores_the_new_answers(tmp_path):
    for_each_lam(lambda: jaxtr.multistart(ridge, np.zeros(2), checkpoint=tmp_path / str(lam)))
    assert_allclose([jaxtr.load(tmp_path / str(value)).x[0] for value in LAMS], ANSWERS)
    with pytest.raises(ValueError, match="other functions"):
        jaxtr.multistart(ridge, np.zeros(2), checkpoint=tmp_path / "1.0")


def test_a_solver_follows_a_change_between_two_steps():
    global lam
    lam, found = 0.0, []
    state = SOLVER.init(0.0)
    for lam in LAMS:  # noqa: B007
        state = SOLVER.step(state)
        while not state.done:
            state = SOLVER.step(state)
        found.append(SOLVER.result(state).x)
    assert_allclose(found, ANSWERS)


def test_as_optax_trains_on_each_batch():
    def loss(x):
        return jnp.mean((x - batch) ** 2)

    optimizer, x = jaxtr.as_optax("conic_lbfgs"), jnp.array(0.0)
    state = optimizer.init(x)
    for batch in np.arange(9.0).reshape(3, 3):
        for _ in range(10):
            value, grad = jax.value_and_grad(loss)(x)
            step, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            x = optax.apply_updates(x, step)
        assert_allclose(x, batch.mean())


class Model:
    def loss(self, x):
        return jnp.sum((x - self.y) ** 2)


def test_attributes_and_arrays_that_are_rebound_or_written_to():
    model, settings, buffer = Model(), SimpleNamespace(), np.zeros(3)
    for mean in (1.0, 2.0, 3.0):
        model.y = settings.y = data = buffer[:] = mean + np.arange(-1.0, 2)
        results = [
            jaxtr.minimize(model.loss, 0.0),
            jaxtr.minimize(lambda x, s: Model.loss(s, x), 0.0, (settings,)),
            jaxtr.minimize(lambda x: jnp.sum((x - data) ** 2), 0.0),  # noqa: B023
            jaxtr.minimize(lambda x: jnp.sum((x - buffer) ** 2), 0.0),
        ]
        assert_allclose([result.x for result in results], mean)


def test_a_flag_that_changes_the_form_and_a_setting_in_aux():
    settings = SimpleNamespace()

    def fun(x):
        return (x - 1) ** 2 + (x**2 if settings.name == "ridge" else 0), settings.name

    for settings.name, expected in [("plain", 1), ("ridge", 0.5), ("other", 1)]:
        result = jaxtr.minimize(fun, 0.0, has_aux=True)
        assert_allclose(result.x, expected)
        assert result.aux == settings.name


def with_rule_for_jvp():
    function = jax.custom_jvp(lambda x: x**2)
    function.defjvp(lambda x, dx: (function(*x), (2 * x[0] + lam) * dx[0]))
    return function


def with_rule_for_vjp():
    function = jax.custom_vjp(lambda x: x**2)
    function.defvjp(lambda x: (function(x), x), lambda x, bar: ((2 * x + lam) * bar,))
    return function


@pytest.mark.parametrize("make", [with_rule_for_jvp, with_rule_for_vjp])
def test_what_only_a_custom_rule_reads(make):
    function = make()
    found = for_each_lam(lambda: jaxtr.covariance(lambda x: jnp.array([function(x), 0]), 1.0))
    assert_allclose(np.ravel(found), [1 / (2 + value) ** 2 for value in LAMS])


def test_what_a_callback_closes_over():
    def variance(gain):
        def scaled(x):
            return jax.pure_callback(lambda x: gain * np.asarray(x), x, x)

        return jaxtr.covariance(lambda x: jnp.array([scaled(x), 1]), 0.0)

    assert_allclose(np.ravel([variance(1.0), variance(2.0)]), [1, 0.25])
