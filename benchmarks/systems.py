"""CUTEst's square systems, against SciPy's `hybr` and `lm`: `python -m benchmarks.systems`.

A root is found if no residual is above 1e-8, whatever the solver claims. Bounds are left out, since
SciPy takes none, and it gets the Jacobian. Each system is solved from its own start and, if it is
small, from ten others.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import scipy.optimize

import jaxtr
from benchmarks import report, timing
from benchmarks.cutest import problems

TOLERANCE = 1e-8
# All that sif2jax has with as many equations as unknowns.
SMALL = """ARGTRIG BOOTH CHANDHEQ CHEBYQADNE CLUSTER COOLHANS DENSCHNCNE DENSCHNDNE DENSCHNENE
DENSCHNFNE FREURONE GOTTFR HATFLDANE HATFLDBNE HATFLDCNE HATFLDF HATFLDFLNE HATFLDG HEART6 HEART8
HELIXNE HIMMELBA HS1NE HS2NE HYPCIR INTEQNE LUKSAN21 MANCINONE OSCIPANE PFIT1 PFIT2 PFIT3 PFIT4
POWELLBS POWELLSE POWELLSQ POWERSUMNE QINGNE RECIPE SINVALNE TRIGON1NE""".split()  # noqa: SIM905
MEDIUM = ["EXTROSNBNE", "KSS", "MSQRTA", "MSQRTB", "TENFOLDTR"]
LARGE = ["CYCLIC3", "EIGENB", "EIGENC", "NONDIANE", "NONSCOMPNE", "OSCIGRNE", "YATP1CNE", "YATP1NE"]
# The other starts: moved at random, and multiples of its own (Moré, Garbow and Hillstrom 1981).
MOVED, MULTIPLES = 8, (10, 100)
# SciPy's limit on evaluations, for a small system and a medium one. It takes no large one.
EVALUATIONS = {True: 5000, False: 100}

Solver = Callable[[np.ndarray], tuple[np.ndarray, bool]]


def _solvers(name: str, fun: problems.Function) -> dict[str, Solver]:
    compiled, jacobian = jax.jit(fun), jax.jit(jax.jacfwd(fun))

    def ours(x0: np.ndarray, **options: float) -> tuple[np.ndarray, bool]:
        result = jaxtr.root(compiled, x0, **options)
        return np.asarray(result.x), bool(result.success)

    def scipys(method: str, limit: str, x0: np.ndarray) -> tuple[np.ndarray, bool]:
        options = {limit: EVALUATIONS[name in SMALL]}
        result = scipy.optimize.root(compiled, x0, (), method, jacobian, 1e-13, options=options)
        return result.x, result.success

    own: dict[str, Solver] = {"jaxtr": ours}
    peers = {"hybr": partial(scipys, "hybr", "maxfev"), "lm": partial(scipys, "lm", "maxiter")}
    return own if name in LARGE else own | peers


def main() -> None:
    """Print the counts, and the systems that each solver misses from their own starts."""
    options = timing.start(__doc__, [*SMALL, *MEDIUM, *LARGE])
    counts: Counter[tuple[str, str]] = Counter()
    missed: dict[str, list[str]] = {"jaxtr": [], "hybr": [], "lm": []}
    for name in timing.progress(options.only):
        problem = problems.load(name, problems.SYSTEMS)
        assert problem.eq is not None
        starts = [("large" if name in LARGE else "own", problem.x0)]
        if name in SMALL:
            moved = (problem.start(MOVED * options.seed + draw) for draw in range(MOVED))
            starts += [("other", x0) for x0 in (*moved, *(k * problem.x0 for k in MULTIPLES))]
        counts.update(("runs", kind) for kind, _ in starts)
        residuals = jax.jit(problem.eq)
        for solver, solve in _solvers(name, problem.eq).items():
            for kind, x0 in starts:
                x, claimed = solve(x0)
                found = bool(np.abs(residuals(x)).max() <= TOLERANCE)
                counts[solver, kind] += found
                counts[solver, "false"] += claimed and not found
                counts[solver, "unclaimed"] += found and not claimed
                missed[solver] += [name] * (kind != "other" and not found)
        jax.clear_caches()
    titles = {"own": "own starts", "other": "other starts", "large": "large systems"}
    header = [f"{title}, of {counts['runs', kind]}" for kind, title in titles.items()]
    header += ["false successes", "found, but reported as failed", "missed from its own start"]
    rows = [
        [
            solver,
            *(counts.get((solver, k)) for k in (*titles, "false", "unclaimed")),
            ", ".join(own),
        ]
        for solver, own in missed.items()
    ]
    table = report.markdown_table(["roots found by", *header], rows)
    timing.finish(options, "systems", table, report.environment("scipy"))


if __name__ == "__main__":
    main()
