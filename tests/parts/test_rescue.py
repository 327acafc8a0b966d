"""Every branch of every rescue, forced by trials made by hand."""

import numpy as np
import pytest

from jaxtr.parts.rescue import Backtracking, BarzilaiBorwein, GradientFilter
from tests.parts.builders import point, problem_at, trial

pytestmark = pytest.mark.usefixtures("standard_promotion")

START = point([0, 0], 10, [-1, 0])


class Run:
    """A rescue at `START`, which is shown one trial after another."""

    def __init__(self, rescue):
        self.rescue, self.state = rescue, rescue.init(problem_at(START), START)

    @property
    def pending(self):
        active, step = self.rescue.pending(self.state) or (False, None)
        return step.vector.tolist() if active else None

    def review(self, value, grad=(1, 1), accepted=False, step=(4, 0), **keywords):
        """Try the pending step if there is one, or else `step`."""
        new, rescued = point(self.pending or step, value, grad), self.pending is not None
        tried = trial(START, new, accepted=accepted, rescued=rescued, **keywords)
        verdict, self.state = self.rescue.review(self.state, tried)
        return bool(verdict)


def stored(state):
    return sorted(state.entries[np.isfinite(state.norms)].tolist())


def test_filter_wants_one_entry_clearly_below_each_stored_gradient():
    run = Run(GradientFilter(margin=0.1))
    assert run.review(9, [3, -4])
    assert not run.review(9, [2.6, 3.6])
    assert run.review(9, [-2.4, 50])
    assert not run.review(9, [2.4, 48])
    assert stored(run.state) == [[2.4, 50], [3, 4]]


def test_filter_drops_what_a_new_gradient_dominates():
    run = Run(GradientFilter())
    assert all(run.review(9, grad) for grad in ([5, 5], [1, 9], [4, 4]))
    assert stored(run.state) == [[1, 9], [4, 4]]


def test_full_filter_forgets_its_largest_gradient():
    run = Run(GradientFilter(capacity=2))
    assert all(run.review(9, grad) for grad in ([1, 9], [4, 4], [7, 1]))
    assert stored(run.state) == [[4, 4], [7, 1]]


def test_filter_stores_nothing_of_an_accepted_or_broken_point():
    run = Run(GradientFilter())
    assert run.review(9, accepted=True)
    assert not run.review(9, [np.nan, 0])
    assert not run.review(-np.inf)
    assert stored(run.state) == []


@pytest.mark.parametrize("ceiling", [True, False])
def test_filter_ceiling(ceiling):
    assert Run(GradientFilter(ceiling=ceiling)).review(11) != ceiling


def test_backtracking_halves_until_armijo_holds():
    run = Run(Backtracking(sufficient=0.5))
    assert not run.review(np.nan)
    assert run.pending == [2, 0]
    assert not run.review(9.1, accepted=True)
    assert run.pending == [1, 0]
    assert run.review(9.5)
    assert run.pending is None


def test_backtracking_measures_from_the_reference():
    run = Run(Backtracking(sufficient=0.5))
    run.review(20)
    assert run.review(11, allowance=2.0)


def test_backtracking_leaves_accepted_and_uphill_steps_alone():
    run = Run(Backtracking())
    assert run.review(9, accepted=True)
    assert run.pending is None
    assert not run.review(11, step=(-1, 0))
    assert run.pending is None


def test_backtracking_gives_up_and_starts_afresh():
    run = Run(Backtracking(max_steps=2))
    steps = [run.review(11) or run.pending for _ in range(4)]
    assert steps == [[2, 0], [1, 0], None, [2, 0]]


@pytest.fixture
def excursion():
    """A run whose filter holds (0.5, 0.5), and which wants a fall of one for each unit moved."""
    run = Run(BarzilaiBorwein(points=3, sufficient=1.0))
    assert run.review(9.9, [0.5, 0.5], accepted=True)
    return run


def test_a_step_that_fails_the_ratio_test_starts_no_excursion(excursion):
    assert not excursion.review(0, [0, 0])
    assert excursion.pending is None


def test_first_point_passes_by_its_value(excursion):
    assert excursion.review(6, accepted=True)
    assert stored(excursion.state.filter) == [[0.5, 0.5]]


def test_later_points_take_barzilai_borwein_steps(excursion):
    assert not excursion.review(9, [1, 2], accepted=True)
    assert excursion.pending == [3, -2]  # s = (4, 0) and y = (2, 2) give α = 1
    assert not excursion.review(9, [1, 1])
    assert excursion.pending == [1, -4]  # s = (−1, −2) and y = (0, −1) give α = 2


@pytest.mark.parametrize(
    ("value", "grad", "taken"),
    [(9, [0.1, 1], True), (11, [0.1, 1], False), (6, [1, 1], True), (6.2, [1, 1], False)],
    ids=["filter", "above the start", "value", "measured by the farthest point"],
)
def test_second_point(excursion, value, grad, taken):
    excursion.review(9, [1, 2], accepted=True)
    assert excursion.review(value, grad) == taken
    assert (excursion.pending is None) == taken


def test_backtracks_when_the_points_run_out(excursion):
    assert not excursion.review(9, [1, 2], accepted=True)
    assert not excursion.review(9, [1, 1])
    assert not excursion.review(9, [1, 0.6])
    assert excursion.pending == [4, 0]
    assert not excursion.review(10, [0, 0])
    assert excursion.pending == [2, 0]
    assert excursion.review(9.9)
    assert excursion.pending is None


@pytest.mark.parametrize("grad", [[1, 3], [np.nan, 1]], ids=["concave", "not finite"])
def test_backtracks_when_there_is_no_step_length(excursion, grad):
    excursion.review(9, [1, 2], accepted=True)
    assert not excursion.review(9, grad)
    assert excursion.pending == [4, 0]


@pytest.mark.parametrize(
    ("rescue", "name", "value"),
    [(GradientFilter, "capacity", 0), (Backtracking, "shrink", 1), (BarzilaiBorwein, "points", 0)],
)
def test_refuses_a_bad_parameter(rescue, name, value):
    with pytest.raises(ValueError, match=name):
        rescue(**{name: value})
