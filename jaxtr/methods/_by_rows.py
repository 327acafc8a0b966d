"""When `auto` takes Gauss–Newton by rows."""

from jaxtr._driver.stage import Stage, Stages
from jaxtr._problem.derivatives import count_residuals
from jaxtr._problem.problem import Problem
from jaxtr._tracing.costs import MULTIPLY_ADD
from jaxtr.methods._newton import NARROW
from jaxtr.methods._residuals import MAX_JACOBIAN_ENTRIES
from jaxtr.parts import Method
from jaxtr.parts._by_rows import ByRows
from jaxtr.parts.radius import Classic

# A step does the work of over a hundred quasi-Newton steps, so it may cost this many values.
MAX_PRICE = 500
# With more residuals than this for each variable, quasi-Newton steps on a sample gain more.
MAX_HEIGHT = 4

# The best radius changes slowly, and is just short of one at which the corrections diverge.
BY_ROWS = Method(
    ByRows(),
    radius=Classic(initial=1.0, poor=0.1, shrink=0.6, grow=1.5, largest=1e12),
    patience=10,
    max_steps=500,
    latitude=NARROW,
)


def by_rows(problem: Problem) -> Stages:
    """A stage of Gauss–Newton by rows, if the problem allows one and it would pay; or none."""
    if not (problem.data and problem.data.has_single_rows):
        return ()
    # To factorise would gather the rows on one device.
    if problem.bounds is not None or problem.sharded:
        return ()
    rows, size = count_residuals(problem), problem.size
    price = MULTIPLY_ADD * min(rows, size) * rows * size / 2 / problem.cost
    fits = rows <= MAX_HEIGHT * size and rows * size <= MAX_JACOBIAN_ENTRIES
    return (Stage.of(BY_ROWS),) if fits and price <= MAX_PRICE else ()
