"""Adam in a jitted `scan`, with the settings that do best in a given time."""

import math
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import optax
from jax import Array, lax

from benchmarks import timing
from benchmarks.models import Layers, Rows, Task

SCHEDULES = {
    "cosine": lambda rate, steps: optax.warmup_cosine_decay_schedule(0, rate, steps // 50, steps),
    "exponential": lambda rate, steps: optax.exponential_decay(rate, steps, 1e-3),
}


class Settings(NamedTuple):
    """What is tuned."""

    rate: float = 0.004
    batch: int = 256
    schedule: str = "cosine"

    def neighbours(self, name: str) -> list["Settings"]:
        """Those with the next values of one setting."""
        values: dict[str, Any] = {
            "rate": [round(self.rate * factor, 9) for factor in (2.5, 0.4)],
            "batch": [self.batch * 4, max(self.batch // 4, 1)],
            "schedule": SCHEDULES,
        }
        return [self._replace(**{name: value}) for value in values[name]]

    def __str__(self) -> str:
        return f"{self.rate:.2g}, {self.batch}, {self.schedule}"


@partial(jax.jit, static_argnums=(0, 1, 2))
def train(task: Task, settings: Settings, steps: int, start: Layers, data: Rows) -> Layers:
    """The rows are in random order, so a batch is a slice, which is the cheapest way."""
    optimiser = optax.adam(SCHEDULES[settings.schedule](settings.rate, steps))

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        layers, state, first = carry

        def rows(array: Array) -> Array:
            return lax.dynamic_slice_in_dim(array, first, settings.batch)

        gradient = jax.grad(task.loss)(layers, jax.tree.map(rows, data))
        updates, state = optimiser.update(gradient, state)
        first = (first + settings.batch) % (task.rows - settings.batch + 1)
        return (optax.apply_updates(layers, updates), state, first), None

    return lax.scan(step, (start, optimiser.init(start), 0), length=steps)[0][0]


@cache
def _steps_per_second(task: Task, batch: int) -> float:
    steps = max(int(2e9 / task.size / batch), 50)
    run = partial(train, task, Settings(batch=batch), steps, task.start(0), task.data(0))
    return steps / min(timing.clock(run)[0] for _ in range(3))


def tuned(task: Task, seed: int, seconds: float, best: Settings) -> tuple[float, Settings]:
    """The least excess test loss of a search from `best`, one setting after another."""
    start, data = task.start(seed), task.data(seed)

    @cache
    def excess(settings: Settings) -> float:
        steps = int(seconds * _steps_per_second(task, settings.batch))
        found = task.excess(train(task, settings, steps, start, data))
        return math.inf if math.isnan(found) else found

    for name in Settings._fields:
        while better := next((s for s in best.neighbours(name) if excess(s) < excess(best)), None):
            best = better
    return excess(best), best
