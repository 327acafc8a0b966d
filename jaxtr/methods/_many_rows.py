"""What `auto` runs on a model that has `data`."""

from jaxtr._driver.stage import Stage, Stages
from jaxtr._problem.derivatives import count_residuals
from jaxtr._problem.problem import Problem
from jaxtr._tracing.costs import MULTIPLY_ADD
from jaxtr.methods._newton import NARROW
from jaxtr.methods._residuals import MAX_JACOBIAN_ENTRIES
from jaxtr.parts import Method
from jaxtr.parts._by_rows import ByRows, Gram, is_wide
from jaxtr.parts.radius import Classic
from jaxtr.parts.subproblem import Subproblem

MAX_PRICE = 300
BY_ROWS = Method(
    ByRows(Gram(), Subproblem()),
    radius=Classic(initial=1.0, poor=0.1, good=0.6, shrink=0.5, largest=1e12),
    patience=10,
    max_steps=500,
    latitude=NARROW,
)


def by_rows(problem: Problem) -> Stages:
    """Gauss–Newton by rows, if it can be had and would pay."""
    if not (problem.data and problem.data.has_single_rows) or problem.bounds is not None:
        return ()
    rows, size = count_residuals(problem), problem.size
    order = min(rows, size)
    price = MULTIPLY_ADD * order * rows * size / 2 / (3 * problem.cost)
    if price > MAX_PRICE or order * size > MAX_JACOBIAN_ENTRIES:
        return ()
    return (Stage.of(BY_ROWS)._replace(takes_samples=not is_wide(problem)),)
