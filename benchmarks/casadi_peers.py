"""The cart-pole's problems in CasADi's own expressions, for its Ipopt and Fatrop."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi
import numpy as np

from benchmarks.structured import LIMITS, UPRIGHT, Tracking, advance

SYMBOLIC = SimpleNamespace(sin=casadi.sin, cos=casadi.cos, stack=casadi.vcat)
FLOATS = SimpleNamespace(sin=np.sin, cos=np.cos, stack=np.array)
# Ipopt's first barrier and its push from the bounds must be small, or a warm start is lost.
WARM = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}
SETTINGS: dict[str, dict[str, Any]] = {
    "Ipopt": {},
    "Ipopt, adaptive": {"mu_strategy": "adaptive"},
    "Ipopt, warm": WARM | {"mu_init": 1e-4},
    "Ipopt, warmer": WARM | {"mu_init": 1e-7},
    "Fatrop": {},
}


class Answer(NamedTuple):
    """One solve, or one for each tick."""

    value: Any
    steps: Any
    success: Any


def _solver(name: str, stages: int, step: float, cost: Callable, goal: Any, tol: float) -> Any:
    """Its parameter is the first state. Constraints are in the order of stages, for Fatrop."""
    x, state = casadi.SX.sym("x", 5, stages + 1), casadi.SX.sym("state", 4)
    rows = [x[:4, k + 1] - advance(x[:, k], step, SYMBOLIC) for k in range(stages)]
    rows.insert(1, x[:4, 0] - state)
    constraints = casadi.vcat(rows if goal is None else [*rows, x[:4, -1] - goal])
    plugin = name.split(",")[0].lower()
    options = {"print_time": False, plugin: {"tol": tol, "print_level": 0, **SETTINGS[name]}}
    if plugin == "fatrop":
        options |= {"structure_detection": "auto", "equality": [True] * constraints.numel()}
    else:
        options["ipopt"] |= {"sb": "yes", "min_refinement_steps": 0}
    problem = {"x": casadi.vec(x), "p": state, "f": cost(x), "g": constraints}
    solver, limits = casadi.nlpsol("solver", plugin, problem, options), np.tile(LIMITS, stages + 1)

    def solve(**start: Any) -> tuple[dict, Answer]:
        found = solver(lbx=-limits, ubx=limits, lbg=0, ubg=0, **start)
        stats = solver.stats()
        return found, Answer(float(found["f"]), stats["iter_count"], stats["success"])

    return solve


def swing_up(name: str, x0: np.ndarray, tol: float) -> Callable[[], Answer]:
    """Build a solver, and return its call."""
    stages = len(x0) - 1
    step = 2 / stages
    solve = _solver(name, stages, step, lambda x: step * casadi.sumsqr(x[4, :]), UPRIGHT, tol)
    return lambda: solve(x0=x0.ravel(), p=np.zeros(4))[1]


def control_loop(name: str, task: Tracking, noises: np.ndarray, tol: float) -> Callable[[], Answer]:
    """Solve the first state's problem, and return a call that runs the ticks after it."""
    goals = np.tile(np.append(UPRIGHT, 0), (task.stages + 1, 1)).T

    def cost(x: Any) -> Any:
        return casadi.sum2(casadi.DM(task.weights).T @ (x - goals) ** 2)

    solve = _solver(name, task.stages, task.step, cost, None, tol)
    first, _ = solve(x0=np.ravel(task.problem().x0), p=task.start)

    def loop() -> Answer:
        found, answers = first, []
        for noise in noises:
            plan = found["x"].full().reshape(-1, 5)
            found, answer = solve(
                x0=np.vstack([plan[1:], plan[-1:]]).ravel(),
                p=advance(plan[0], task.step, FLOATS) + noise,
                lam_x0=found["lam_x"],
                lam_g0=found["lam_g"],
            )
            answers.append(answer)
        return Answer(*map(np.array, zip(*answers, strict=True)))

    return loop
