"""Second chances for a step that the ratio test rejects."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxtr.parts._problem import Problem
from jaxtr.parts._records import Point, Step, Trial

__all__ = ["Rescue"]


@dataclass(frozen=True)
class Rescue:
    """No rescue: a rejected step shrinks the region. Other rescues extend this one.

    A rescue has no loop of its own. To try another point, it keeps a step in its state and
    returns it from `pending`; the driver evaluates that in its next turn.
    """

    def init(self, problem: Problem, point: Point) -> Any:
        """The state at the first point."""
        return ()

    def review(self, state: Any, trial: Trial) -> tuple[Array, Any]:
        """Return the last word on whether a trial is accepted, and the new state.

        A point that is not finite is refused whatever is returned.
        """
        return trial.accepted, state

    def pending(self, state: Any) -> tuple[Array, Step] | None:
        """Return whether to try a step of its own next, and that step; `None` if it never does."""
        return None
