"""However a batch is scheduled, each member gets the result of its own solve."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr._driver.stage import Stage
from jaxtr.methods._newton import Choice
from jaxtr.parts.curvature import Hessian

# Members that take very different numbers of steps, and two that fail at once or run away.
STARTS = np.array([[-1.2, 1], [1, 1], [np.nan, 0], [2, -2], [0.9, 0.8], [0, 3], [-2, 2]])
WEIGHTS = np.array([100.0, 1, 1, 10, 1, -1, 50])


@dataclass(frozen=True)
class TwoStages(Choice):
    """A schedule whose first stage finishes some of the members."""

    def choose(self, problem):
        newton = jaxtr.methods.conic_newton(horizon=False, correction=False).choose(problem)
        return Stage(jaxtr.methods.conic_lbfgs(memory=3), 25, curvature=Hessian()), *newton


def valley(x, weight):
    return weight * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def solve(x0, weight, method="conic_lbfgs", lanes=None):
    return jaxtr.minimize(valley, x0, (weight,), method, gtol=1e-6, max_steps=200, lanes=lanes)


def assert_solo_results(batch, starts, weights, method="conic_lbfgs"):
    for member, x0, weight in zip(batch, starts, weights, strict=True):
        solo = solve(x0, weight, method)
        assert member.status == solo.status
        # The path of a member that has no minimum magnifies every difference in rounding.
        if weight > 0:
            assert (member.nit, member.nfev, member.nhev) == (solo.nit, solo.nfev, solo.nhev)
            np.testing.assert_allclose(member.x, solo.x, atol=1e-8)


@pytest.mark.parametrize(
    ("method", "lanes"),
    [("conic_lbfgs", None), ("conic_lbfgs", 1), ("conic_lbfgs", 64), (TwoStages(), 4)],
)
def test_any_number_of_lanes_gives_the_solo_results(method, lanes):
    batch = jax.vmap(lambda *member: solve(*member, method, lanes))(STARTS, WEIGHTS)
    assert_solo_results(batch, STARTS, WEIGHTS, method)
    assert batch.success.tolist() == [True, True, False, True, True, False, True]


def test_the_schedule_above_uses_both_stages():
    hessians = [solve(*member, TwoStages()).nhev for member in zip(STARTS, WEIGHTS, strict=True)]
    # The first stage takes one Hessian, to look for a saddle.
    assert hessians[0] > STARTS.shape[1]
    assert STARTS.shape[1] in hessians[3:5]


@pytest.mark.parametrize("size", [0, 1])
def test_the_smallest_batches(size):
    batch = jax.vmap(lambda *member: solve(*member, lanes=4))(STARTS[:size], WEIGHTS[:size])
    assert batch.x.shape == (size, 2)
    assert_solo_results(batch, STARTS[:size], WEIGHTS[:size])


def test_nested_maps_over_starts_and_over_args_alone():
    over_weights = jax.vmap(lambda *member: solve(*member, lanes=4), (None, 0))
    grid = jax.vmap(over_weights, (1, None))(STARTS[:3].T, WEIGHTS[:5])
    for row, x0 in zip(grid, STARTS[:3], strict=True):
        assert_solo_results(row, [x0] * 5, WEIGHTS[:5])


def test_an_empty_axis_inside_another():
    grid = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))
    assert jax.eval_shape(grid, STARTS[:0], WEIGHTS).x.shape == (7, 0, 2)


def test_shared_data_is_not_copied_for_each_member():
    def fit(x0, data):
        return jaxtr.minimize(lambda x: jnp.sum((x - data) ** 2), x0, method="conic_lbfgs").x

    data = np.ones(10**4)
    compiled = jax.jit(jax.vmap(fit, (0, None))).lower(np.zeros(10**4), data).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10**3 * data.nbytes
