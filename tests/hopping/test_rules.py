"""The moves, the region and the temperature, against what they are meant to reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtr._hopping import moves, walker
from jaxtr._hopping.moves import Moves
from jaxtr._hopping.region import SearchRegion, StartRange
from jaxtr._problem.problem import Problem

pytestmark = pytest.mark.usefixtures("standard_promotion")


def region_of(starts, bounds=None):
    problem = Problem(jnp.sum, jnp.asarray(starts[0]), 1e-16, bounds=bounds)
    return problem, SearchRegion.of(problem, StartRange.of(starts), len(starts))


@pytest.mark.parametrize("walkers", [2, 4, 8, 64])
@pytest.mark.parametrize("draw", ["uniform", "normal"])
def test_chance_does_not_make_like_variables_differ(walkers, draw):
    widths = region_of(getattr(np.random.default_rng(1), draw)(size=(walkers, 100)))[1].widths
    assert np.ptp(np.quantile(widths, [0.05, 0.95])) < 0.01 * np.median(widths)


def test_one_variable_of_another_scale_keeps_it():
    scales = np.r_[1000, np.ones(99)]
    widths = region_of(scales * np.random.default_rng(1).uniform(size=(8, 100)))[1].widths
    assert_allclose(widths, scales, rtol=0.5)


def test_every_move_keeps_to_the_bounds_and_moves_something_that_is_free():
    lower, upper = jnp.array([0, 2, -1, 7, -jnp.inf]), jnp.array([1, 2, 3, 7, 0.5])
    problem, region = region_of(np.array([[0.4, 2, 0, 7, -1]]), (lower, upper))

    def move(kind, chances):
        x = moves.moved(
            Moves.first(lower), problem, region, kind, problem.start, chances[3:], chances[:3]
        )
        return moves.reflected(problem, x)

    kinds = np.arange(3000) % 3
    points = jax.vmap(move)(kinds, np.random.default_rng(2).uniform(size=(3000, 8)))
    changed = np.asarray(points != problem.start)
    assert np.all((lower <= points) & (points <= upper)) and changed.any(axis=1).all()
    assert np.all(changed[kinds == moves.STEP_ALL].sum(axis=1) == 3)
    assert np.all(changed[kinds != moves.STEP_ALL][:, [0, 2, 4]].mean(axis=0) > 0.4)


@pytest.mark.parametrize("basin", [1e-6, 20.0])
def test_a_step_finds_the_width_of_a_basin(basin):
    """A step falls back if it is shorter than a uniform draw of up to `basin`."""

    def hop(own, edge):
        return own.after(0, own.steps[0] < edge, jnp.zeros(1), 10, 1), None

    edges = basin * np.random.default_rng(3).uniform(size=500)
    learnt = jax.lax.scan(hop, Moves.first(jnp.zeros(())), edges)[0]
    assert_allclose(learnt.steps[0], (1 - moves.FALLING_BACK) * basin, rtol=0.2)


def test_the_kind_that_pays_gets_most_hops_and_none_is_dropped():
    own = Moves.first(jnp.zeros(()))._replace(
        pay=jnp.array([0, 3.0, 2]), cost=jnp.array([9, 9, 18])
    )
    shares = np.bincount(jax.vmap(own.choose)(np.linspace(0, 1, 1000))) / 1000
    assert_allclose(shares, 0.05 + 0.85 * np.array([0, 0.75, 0.25]), atol=0.003)


@pytest.mark.parametrize("first", [1e-12, 1e12])
def test_the_temperature_forgets_a_freak_and_accepts_about_a_tenth(first):
    problem, region = region_of(np.zeros((1, 1)))
    rises = np.r_[first, np.random.default_rng(4).gamma(3, size=500)]

    def hop(own, rise):
        return own._adapt_temperature(True, rise), jnp.exp(-rise / own.temperature)

    chances = jax.lax.scan(hop, walker.Walker.first(problem, None, region, None), rises)[1]
    assert 0.03 < np.mean(chances[100:]) < 0.15
