"""The Python side of a watched run: the caller's callback, the progress line and Ctrl-C."""

import contextlib
import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxtr._backends import interrupt
from jaxtr._inputs.leaves import Split
from jaxtr._watching.history import History, StepOutcome
from jaxtr._watching.packet import Packet


@dataclass(frozen=True, eq=False)
class StepReport:
    """What a callback is told after a trial step, in Python numbers and NumPy arrays.

    Attributes:
        nit: Trial steps so far, this one included.
        x: The current point, with the structure of `x0`. It need not be the best one seen.
        fun: The objective at `x`.
        optimality: As in `Result`, at `x`.
        violation: The largest violation of `eq` and `ineq` at `x`.
        reference: What the trial value was compared with, as in `History`.
        radius: The radius that the step had to keep to.
        ratio: The actual decrease over the predicted one.
        outcome: What became of the step.
        rows: With `data`, the number of rows in the sample that gave `fun` and `optimality`.
    """

    nit: int
    x: Any
    fun: float
    optimality: float
    violation: float
    reference: float
    radius: float
    ratio: float
    outcome: StepOutcome
    rows: int | None = None


class StepMessage(NamedTuple):
    """What the compiled loop sends after each iteration."""

    nit: Array
    is_step: Array
    """False for an iteration that only checks for negative curvature."""
    running: Array
    row: History
    violation: Array | None
    x: list[Array] | None
    rows: Array | None

    def report(self, tree: Split) -> StepReport:
        row = self.row
        return StepReport(
            nit=int(self.nit),
            x=self.x and tree.filled(jax.device_get(self.x)),
            fun=float(row.value),
            optimality=float(row.optimality),
            violation=0.0 if self.violation is None else float(self.violation),
            reference=float(row.reference),
            radius=float(row.radius),
            ratio=float(row.ratio),
            outcome=StepOutcome(int(row.outcome)),
            rows=None if self.rows is None else int(self.rows),
        )


class Host:
    """The receiver of a run's steps, which calls the callback and keeps the progress line."""

    def __init__(self, callback: Callable | None, progress: bool, whole_run: bool = False) -> None:
        self.callback, self.progress = callback, progress
        self.whole_run = whole_run
        """Whether its owner closes the progress line. If not, it is wiped when a stage ends."""
        self._bar: Any = None
        self._defers_errors = False
        self._error: BaseException | None = None

    def __call__(self, message: StepMessage, tree: Split) -> np.bool_:
        """Handle one iteration, and return whether to stop. `tree` is the pytree of `x0`."""
        try:
            # A Ctrl-C that is seen at the first step may have been pressed before the run.
            if interrupt.was_pressed() and int(message.nit) > 1 and not interrupt.in_main_thread():
                raise KeyboardInterrupt
            stop = self._error is not None or (
                bool(message.is_step) and self._notify(message.report(tree))
            )
        except StopIteration:
            stop = True
        except BaseException as error:
            if not self._defers_errors:
                self.close_bar()
                raise
            stop, self._error = True, error
        if not self.whole_run and (stop or not message.running):
            self.close_bar()
        return np.bool_(stop)

    @contextlib.contextmanager
    def deferring_errors(self) -> Iterator[None]:
        """A context in which an exception or a Ctrl-C stops the run, and is raised at the exit.

        Raised inside the loop, either would come out as an error of the XLA runtime.
        """
        self._defers_errors = True
        try:
            with interrupt.diverted(lambda: setattr(self, "_error", KeyboardInterrupt())):
                yield
        finally:
            self._defers_errors, error, self._error = False, self._error, None
        if error is not None:
            raise error

    def _notify(self, step: StepReport) -> bool:
        if self.progress:
            self._show(step)
        answer: Any = self.callback and self.callback(step)
        # Whatever else a one-line callback happens to return is no request to stop.
        is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return is_flag and bool(answer)

    def _show(self, step: StepReport) -> None:
        figures = f"fun {step.fun:.9g}, optimality {step.optimality:.2e}"
        figures += f", violation {step.violation:.2e}" if step.violation else ""
        figures += f", on {step.rows:,} rows" if step.rows else ""
        bar = self._bar
        if bar is None:
            # In a notebook without widgets, importing it warns before it falls back to text.
            with warnings.catch_warnings(action="ignore"):
                from tqdm.auto import tqdm

            layout = "step {n} [{elapsed}{postfix}]"
            self._bar = tqdm(initial=step.nit, postfix=figures, bar_format=layout, leave=False)
        else:
            bar.set_postfix_str(figures, refresh=False)
            bar.update(step.nit - bar.n)

    def close_bar(self) -> None:
        """End the progress line."""
        bar, self._bar = self._bar, None
        if bar is not None:
            bar.leave = self.whole_run
            bar.close()


@dataclass(unsafe_hash=True)
class Port:
    """The callable that is compiled into a loop. Its `listener` can change without compiling."""

    sends_x: bool
    name: Hashable
    """Ports with equal names compare equal, and so share one compiled program."""
    listener: Callable[[StepMessage], np.bool_] | None = field(default=None, compare=False)

    def __call__(self, message: Packet) -> np.bool_:
        assert self.listener is not None
        return self.listener(message.unpacked())
