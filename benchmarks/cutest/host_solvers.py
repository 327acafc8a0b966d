"""Peers that call compiled derivatives from the host: SciPy and Ipopt."""

import math
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks import ipopt
from benchmarks.cutest.derivatives import derivatives_of
from benchmarks.cutest.problems import Problem
from benchmarks.cutest.runs import Outcome
from benchmarks.peers import GTOL

MAX_EVALUATIONS, MAX_SECONDS = 20_000, 20.0
CONSTRAINED_MAX_STEPS, CONSTRAINED_MAX_SECONDS = 3_000, 5.0

# Tests on the decrease or the step are switched off or tight, so that none ends a run early.
SCIPY_OPTIONS: dict[str, dict[str, float]] = {
    "trust-exact": {"gtol": GTOL},
    "trust-ncg": {"gtol": GTOL},
    "BFGS": {"gtol": GTOL},
    "L-BFGS-B": {"gtol": GTOL, "ftol": 0.0, "maxfun": MAX_EVALUATIONS},
    "SLSQP": {"ftol": 1e-14},
    "trust-constr": {"gtol": 1e-10, "xtol": 1e-14, "barrier_tol": 1e-10},
}
IPOPT_OPTIONS = {
    "tol": 1e-10,
    "bound_relax_factor": 0.0,
    "max_iter": CONSTRAINED_MAX_STEPS,
    "max_cpu_time": CONSTRAINED_MAX_SECONDS,
}


class OutOfBudgetError(Exception):
    """Raised from inside an evaluation, the one place that every solver keeps passing."""


class Meter:
    """Hands a solver the derivatives, and counts and limits what it spends."""

    def __init__(
        self, problem: Problem, max_values: float = math.inf, max_seconds: float = math.inf
    ) -> None:
        self.derivatives = derivatives_of(problem)
        self.max_values, self.max_seconds = max_values, max_seconds
        self.calls: Counter[str] = Counter()
        self.steps = 0
        self.compile_seconds = 0.0
        self.start_clock()

    def start_clock(self) -> None:
        self.started = time.process_time()

    @property
    def seconds(self) -> float:
        return time.process_time() - self.started

    def function(self, name: str) -> Callable[..., np.ndarray]:
        compiled = getattr(self.derivatives, name)
        self.compile_seconds += compiled.compile_seconds

        def metered(*arguments: np.ndarray) -> np.ndarray:
            if self.calls["value"] >= self.max_values or self.seconds > self.max_seconds:
                raise OutOfBudgetError
            self.calls[name] += 1
            return compiled(*(np.asarray(argument, dtype=float) for argument in arguments))

        return metered

    def outcome(self, status: str, success: bool) -> Outcome:
        size = self.derivatives.problem.x0.size
        return Outcome(
            status,
            success,
            self.steps,
            self.calls["value"],
            self.calls["gradient"],
            self.calls["hessian_product"] + size * self.calls["hessian"],
            self.seconds,
            self.compile_seconds,
        )


def solve_scipy(method: str, problem: Problem, start: np.ndarray) -> tuple[np.ndarray, Outcome]:
    if method in ("SLSQP", "trust-constr"):
        meter = Meter(problem, max_seconds=CONSTRAINED_MAX_SECONDS)
        max_steps = CONSTRAINED_MAX_STEPS
    else:
        meter, max_steps = Meter(problem, MAX_EVALUATIONS, MAX_SECONDS), MAX_EVALUATIONS
    arguments = _scipy_arguments(method, problem, meter)
    latest = start

    def record(x: np.ndarray, *_: Any) -> None:
        nonlocal latest
        latest = x.copy()
        meter.steps += 1

    options = {"maxiter": max_steps, **SCIPY_OPTIONS[method]}
    meter.start_clock()
    try:
        result = optimize.minimize(
            x0=start, method=method, callback=record, options=options, **arguments
        )
    except (OutOfBudgetError, ValueError) as error:
        # SciPy raises on a non-finite derivative. Its last iterate still counts as an answer.
        return latest, meter.outcome(repr(error), False)
    return result.x, meter.outcome(str(result.message), bool(result.success))


def _scipy_arguments(method: str, problem: Problem, meter: Meter) -> dict[str, Any]:
    gradient = meter.function("gradient")
    arguments: dict[str, Any] = {"fun": meter.function("value"), "jac": gradient}
    count = meter.derivatives.equalities + meter.derivatives.inequalities
    curvature = {}
    if method in ("trust-exact", "trust-ncg"):
        arguments["jac"] = lambda x: _zero_if_stationary(gradient(x))
    if method == "trust-ncg":
        arguments["hessp"] = meter.function("hessian_product")
    if method in ("trust-exact", "trust-constr"):
        hessian = meter.function("hessian")
        arguments["hess"] = lambda x: hessian(x, np.append(1.0, np.zeros(count)))
        curvature["hess"] = lambda x, weights: hessian(x, np.append(0.0, weights))
    if problem.bounds is not None:
        arguments["bounds"] = optimize.Bounds(*problem.bounds)
    if problem.constrained:
        arguments["constraints"] = optimize.NonlinearConstraint(
            meter.function("constraints"),
            *_constraint_range(meter),
            jac=meter.function("jacobian"),
            **curvature,
        )
    return arguments


def _zero_if_stationary(gradient: np.ndarray) -> np.ndarray:
    """Make a method that tests the 2-norm stop on the largest entry, as all the others do."""
    return np.zeros_like(gradient) if np.abs(gradient).max() <= GTOL else gradient


def _constraint_range(meter: Meter) -> tuple[np.ndarray, np.ndarray]:
    counts = meter.derivatives.equalities, meter.derivatives.inequalities
    return np.zeros(sum(counts)), np.repeat([0.0, np.inf], counts)


def solve_ipopt(problem: Problem, start: np.ndarray) -> tuple[np.ndarray, Outcome]:
    meter = Meter(problem)
    hessian, jacobian = meter.function("hessian"), meter.function("jacobian")
    counts = meter.derivatives.equalities, meter.derivatives.inequalities
    triangle = np.tril_indices(start.size)
    functions = ipopt.Functions(
        meter.function("value"),
        meter.function("gradient"),
        meter.function("constraints"),
        lambda x: jacobian(x).ravel(),
        lambda x, weights, share: hessian(x, np.append(share, weights))[triangle],
    )
    places = np.indices((sum(counts), start.size)).reshape(2, -1), triangle
    solve = ipopt.build(functions, start, problem.box, counts, places, IPOPT_OPTIONS)
    meter.start_clock()
    answer = solve()
    meter.steps = answer.steps
    return answer.x, meter.outcome("CONVERGED" if answer.success else "FAILED", answer.success)
