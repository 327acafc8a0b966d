"""Networks on many rows, against tuned Adam in equal time: `python -m benchmarks.rows`."""

import time
from dataclasses import replace
from typing import NamedTuple

import jax

import jaxtr
from benchmarks import adam, report, timing
from benchmarks.models import TASKS, Layers, Task
from benchmarks.summary import Ratios

BUDGETS = (5, 20)
VALIDATION_ROWS, VALIDATION_STEPS = 8192, 20


class Run(NamedTuple):
    """For each budget, the excess test loss of the last point and of the best validated one."""

    last: list[float]
    validated: list[float]
    first_call: float


def _run(task: Task, seed: int) -> Run:
    """One run with default options. The validation is on its clock."""
    start, data = task.start(seed), task.data(seed)
    held_out = replace(task, rows=VALIDATION_ROWS).data(seed + 1)
    validate = jax.jit(lambda layers: task.loss(layers, held_out))
    best: tuple[float, Layers] = (float(validate(start)), start)
    points: list[tuple[Layers, Layers]] = []

    def watch(step: jaxtr.StepReport) -> bool:
        nonlocal best
        is_due = time.perf_counter() - began >= BUDGETS[len(points)]
        if is_due or step.nit % VALIDATION_STEPS == 0:
            best = min(best, (float(validate(step.x)), step.x), key=lambda pair: pair[0])
        if is_due:
            points.append((step.x, best[1]))
        return len(points) == len(BUDGETS)

    first_call, _ = timing.clock(
        lambda: jaxtr.minimize(task.loss, start, data=data, callback=lambda _: True)
    )
    began = time.perf_counter()
    result = jaxtr.minimize(task.loss, start, data=data, callback=watch)
    points += [(result.x, best[1])] * (len(BUDGETS) - len(points))
    last, validated = ([task.excess(x) for x in each] for each in zip(*points, strict=True))
    return Run(last, validated, first_call)


def _rows(name: str, seed: int) -> list[list]:
    task, settings, rows = TASKS[name], adam.Settings(), []
    run = _run(task, seed)
    for seconds, last, validated in zip(BUDGETS, run.last, run.validated, strict=True):
        theirs, settings = adam.tuned(task, seed, seconds, settings)
        sizes = f"{task.size:,}", f"{task.rows:,}"
        figures = theirs, last, theirs / last, theirs / validated
        rows.append([name, *sizes, seconds, str(settings), *figures, run.first_call])
    return rows


def main() -> None:
    """Print the excess test losses, and their ratios."""
    options = timing.start(__doc__, TASKS, MALLOC_ARENA_MAX="1")
    jax.config.update("jax_enable_x64", False)
    rows = [row for name in timing.progress(options.only) for row in _rows(name, options.seed)]
    header = ["task", "weights", "rows", "s", "Adam's settings", "Adam", "jaxtr", "ratio"]
    header += ["ratio, validated", "first call, s"]
    ratios = [
        Ratios(
            "training",
            f"Seven networks on many rows, after {seconds} s",
            "tuned Adam's excess test loss",
            {
                row[0]: row[header.index("ratio")]
                for row in rows
                if row[header.index("s")] == seconds
            },
        )
        for seconds in BUDGETS
    ]
    table = report.markdown_table(header, rows)
    timing.finish(options, "rows", *ratios, table, report.environment("optax"))


if __name__ == "__main__":
    main()
