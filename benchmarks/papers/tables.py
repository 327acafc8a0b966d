"""One function for each table, with the figures that the papers print."""

from statistics import geometric_mean

from tqdm import tqdm

from benchmarks.papers.large_problems import FAMILIES
from benchmarks.papers.replay import Run, replay
from benchmarks.report import markdown_table
from jaxtr import methods
from jaxtr._api.options import MethodLike
from jaxtr.problems import CONIC, HOCK_SCHITTKOWSKI, MORE_GARBOW_HILLSTROM, Problem

# The steps of Zhao's Table 2, in the order of the problems. `None` is a failure.
ZHAO_STEPS = {
    "conic_filter": (31, 34, 18, None, 38, 5, 63, 5, 20, 43, 1, 69, 22, 27, 16, 96, 67),
    "conic_bfgs": (54, 37, 14, 57, 25, 6, 49, 5, 9, 74, 49, 6, 39, 52, 14, 108, 33),
}
ZHAO_EXACT_ROWS = {
    "helical_valley": (31, 4.585821e-14),
    "box_3d": (38, 5.095572e-9),
    "variably_dimensioned": (5, 6.212270e-12),
    "penalty_1": (5, 9.083498e-6),
    "gulf": (1, 32.835),
}
# The larger of the two counts in each row of Yu and Yu's Table 1.
YU_EVALUATIONS = (13, 61, 73, 21, 10, 197, 27, 223, 658, 20, 15)


def zhao_run(method: MethodLike, problem: Problem, max_steps: int | None = 5000) -> Run:
    """A run with Zhao's stopping test."""
    return replay(method, problem.fun, problem.x0, 1e-4, max_trials=20_000, max_steps=max_steps)


def _solved(run: Run, problem: Problem) -> bool:
    """Whether the test was met at a known value. A plateau would meet it too."""
    known = (problem.minimum, *problem.other_minima)
    return run.passed and any(abs(run.value - f) <= 1e-4 * max(abs(f), 1) for f in known)


def _zhao_column(method: str, max_steps: int | None) -> list[Run]:
    problems = tqdm([*MORE_GARBOW_HILLSTROM.values(), CONIC], method, disable=None)
    runs = ((zhao_run(method, problem, max_steps), problem) for problem in problems)
    return [run._replace(passed=_solved(run, problem)) for run, problem in runs]


def _solved_count(column: list[Run]) -> str:
    return f"{sum(run.passed for run in column[:-1])} of {len(MORE_GARBOW_HILLSTROM)}"


def zhao() -> str:
    """Zhao's two methods, with their defaults."""
    header, columns, summary = ["problem"], [[*MORE_GARBOW_HILLSTROM, "exactly conic"]], []
    for method, published in ZHAO_STEPS.items():
        runs = _zhao_column(method, 5000)
        steps = [run.steps if run.passed else None for run in runs]
        header += [f"`{method}` steps", "paper", "final value"]
        columns += [steps, [*published, None], [run.value for run in runs]]
        pairs = zip(steps[:-1], published, strict=True)
        share = geometric_mean(ours / theirs for ours, theirs in pairs if ours and theirs)
        summary.append(
            f"- `{method}` solves {_solved_count(runs)}, in {share:.2f} of the paper's steps "
            "(geometric mean over the problems that both finish)."
        )
    return "\n".join([*summary, "", markdown_table(header, zip(*columns, strict=True))])


def zhao_exact() -> str:
    """The rows that come out as printed once the safeguards are off."""
    method, rows = methods.conic_filter(max_reach=None, ceiling=False), []
    for name, (steps, value) in ZHAO_EXACT_ROWS.items():
        run = zhao_run(method, MORE_GARBOW_HILLSTROM[name])
        rows.append([name, run.steps, steps, f"{run.value:.6e}", f"{value:.6e}"])
    return markdown_table(["problem", "steps", "paper", "final value", "paper"], rows)


def others() -> str:
    """The other unconstrained methods on Zhao's problems."""
    names = ("quadratic_linesearch", "simple_conic", "memoryless_filter")
    columns: list[list] = [[*MORE_GARBOW_HILLSTROM, "exactly conic", "**solved**"]]
    for name in names:
        runs = _zhao_column(name, None)
        columns.append([*(run.trials if run.passed else None for run in runs), _solved_count(runs)])
    header = ["problem", *(f"`{name}`" for name in names)]
    return markdown_table(header, zip(*columns, strict=True))


def yu() -> str:
    """`exact_penalty` on the problems of Hock and Schittkowski."""
    rows, solved, total = [], 0, 0
    for problem, published in zip(HOCK_SCHITTKOWSKI.values(), YU_EVALUATIONS, strict=True):
        run = replay("exact_penalty", problem.fun, problem.x0, 1e-5, max_trials=500, eq=problem.eq)
        solved, total = solved + _solved(run, problem), total + run.evaluations
        values = (f"{value:.8g}" for value in (run.value, problem.minimum))
        rows.append([problem.name, run.evaluations, published, *values])
    table = markdown_table(["problem", "evaluations", "paper", "final value", "optimum"], rows)
    return (
        f"`exact_penalty` solves {solved} of {len(rows)} in {total} evaluations. "
        f"The paper needs {sum(YU_EVALUATIONS):,}.\n\n{table}"
    )


def saeidian() -> str:
    """`memoryless_filter` on large CUTEst problems."""
    cases = [(name, family, size) for name, family in FAMILIES.items() for size in family.sizes]
    rows, solved = [], 0
    for name, family, size in tqdm(cases, "memoryless_filter", disable=None):
        # The start takes one of the 50,000 evaluations.
        budget = {"max_trials": 49_999, "max_steps": 10_000}
        run = replay("memoryless_filter", family.fun, family.start(size), 1e-6, **budget)
        solved += run.passed
        verdict = "yes" if run.passed else "**no**"
        figures = run.steps, run.evaluations, f"{run.value:.6g}", run.residual
        rows.append([name, size, verdict, *figures])
    header = ["problem", "n", "solved", "steps", "evaluations", "final value", "‖g‖₂"]
    return (
        f"`memoryless_filter` solves {solved} of {len(rows)}, or {solved / len(rows):.0%}. "
        f"The paper reports 89%.\n\n{markdown_table(header, rows)}"
    )
