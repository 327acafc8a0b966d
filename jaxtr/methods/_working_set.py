"""When `auto` solves an L1 problem on a working set first."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxtr._driver.stage import Stage, Stages
from jaxtr._driver.working_set import WorkingSet, restricted_to
from jaxtr._problem.problem import Problem
from jaxtr._tracing import bodies, costs
from jaxtr.methods._newton import NARROW, conic_lbfgs
from jaxtr.parts import Method
from jaxtr.parts.radius import Interpolated

# A set holds at most one in `THINNING` of the variables, and must bring a value's cost below the
# share `SAVING`.
THINNING, SAVING = 4, 0.5
# Below this cost, a step's own work outweighs the objective.
LEAST_COST = 3e4
# The steps of one solve on a set, and the sets to try.
INNER_STEPS, SETS = 600, 100


def on_working_set(problem: Problem) -> Stages:
    """A working-set stage, if an L1 problem's cost is mostly a product with a matrix; or none."""
    plain = problem.data is None and not (problem.sharded or problem.may_be_noisy)
    if problem.l1 is None or not plain or problem.order < 2 or problem.cost < LEAST_COST:
        return ()
    # A linear model has no more nonzero variables than rows.
    rows = int(problem.cost / costs.READING_COST / problem.size)
    size = max(min(problem.size // THINNING, rows), 1)
    small = restricted_to(problem, jnp.arange(size))
    if costs.cost(bodies.bare(jax.make_jaxpr(small.value)(small.start))) > SAVING * problem.cost:
        return ()
    inner = replace(conic_lbfgs(), radius=Interpolated(poor=0.0), patience=5)
    model = WorkingSet(Stage(inner, INNER_STEPS), size)
    return (Stage(Method(model, patience=5, latitude=NARROW), SETS),)
