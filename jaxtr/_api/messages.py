"""How a solve ended, in words."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtr._api.fields import Fields
from jaxtr._driver.stage import PRODUCTS_PER_STEP
from jaxtr._inputs.leaves import is_variable
from jaxtr._records.backend import Backend
from jaxtr._records.findings import Obstacle, Reason
from jaxtr._records.status import Status
from jaxtr._termination.constants import MARGIN


class _Evidence(NamedTuple):
    """The reason for stopping, and the certificate. A result of an earlier release has neither."""

    reason: float = np.nan
    remaining: float = np.nan
    error: float = np.nan
    obstacle: float = np.nan

    @classmethod
    def of(cls, result: Fields) -> "_Evidence":
        return cls() if result._evidence is None else cls(*np.asarray(result._evidence).tolist())


def has_eq_or_ineq(result: Fields) -> bool:
    """Whether a result was solved under `eq` or `ineq`, and not only under bounds."""
    return any(map(np.size, jax.tree.leaves((result.multipliers.eq, result.multipliers.ineq))))


def is_constrained(result: Fields) -> bool:
    """Whether a result's violation is worth showing: it has constraints, or a violation."""
    return has_eq_or_ineq(result) or bool(np.any(np.asarray(result.violation)))


def value_errors(result: Fields) -> np.ndarray:
    """The rounding or noise that was found in each member's value, or zero."""
    return np.nan_to_num(np.asarray(result._evidence)[..., 2], posinf=0)


def explain(result: Fields) -> str:
    """How a single solve ended, and what to try."""
    steps = f"{result.nit} step{'' if result.nit == 1 else 's'}"
    if result._seeks_root and (words := _explain_root(result, steps)):
        return words
    measures = f"optimality {result.optimality:.3g}"
    if is_constrained(result):
        measures += f", violation {result.violation:.3g}"
    precision = f"the rounding error of {result.fun.dtype}"
    if noisy := result.noise is not None and result.noise > 0:
        precision = f"the objective's noise (about {result.noise:.1g} in its value)"
    threshold = precision if result.gtol is None else f"gtol = {result.gtol:.3g}"
    relation = "not shown to be within" if result.gtol is None else "not within"
    short = f"{measures}, {relation} {threshold}"
    evidence = _Evidence.of(result)
    # Across a kink a quadratic model, and so the decrease that it predicts, means nothing.
    if (
        result.gtol is None
        and np.isfinite(evidence.remaining)
        and evidence.obstacle != Obstacle.KINK
    ):
        decrease = f"{measures}, and a decrease of {evidence.remaining:.2g} left"
        limit = f"the {MARGIN * evidence.error:.2g} that {precision} explains"
        short = f"{decrease}, against {limit}"
    match Status(int(result.status)):
        case Status.CONVERGED if result.gtol is None:
            return (
                f"Converged in {steps}, at {measures}: what is left to gain is within {precision}."
            )
        case Status.CONVERGED:
            return f"Converged in {steps}: {measures}, within {threshold}."
        case Status.RUNNING if result.walk is not None:
            return "The search has not ended, so x is not polished. The same call resumes it."
        case Status.RUNNING:
            return f"Still running after {steps}: {measures}. Go on calling step."
        case Status.STOPPED if result._backend == Backend.UNKNOWN and np.isnan(result.fun):
            return "Ctrl-C stopped the kernel before this solve had ended."
        case Status.STOPPED:
            return f"The callback stopped the run after {steps}, at {measures}."
        case Status.MAX_STEPS if result.max_steps is not None and result.nit < result.max_steps:
            return (
                f"Reached the limit on Hessian products, with {result.nhev} in {steps}, and "
                f"{short}. It is {PRODUCTS_PER_STEP} for each step of max_steps: raise that, give "
                "a looser gtol, x_scale or a preconditioner, or try method='self_scaled'."
            )
        case Status.MAX_STEPS if result._sampled is not None:
            return (
                f"Reached max_steps after {steps}, with {short}. The sample had "
                f"{result._sampled:,} rows. Raise max_steps, or go on from result.x with "
                "warm_start=result."
            )
        case Status.MAX_STEPS:
            return (
                f"Reached max_steps after {steps}, with {short}. Raise max_steps, go on from "
                "result.x, give a looser gtol, or give x_scale if the variables differ in size."
            )
        case Status.STALLED:
            advice = _stall_advice(result, evidence, bool(noisy))
            return f"Stalled after {steps} with {short}. {advice}"
        case Status.UNBOUNDED:
            return (
                f"The objective seems unbounded below: it fell to {result.fun:.3g} in {steps}, "
                "and it or x ran out of range. Check its sign, or add bounds or a regulariser."
            )
        case Status.INFEASIBLE:
            return (
                f"No feasible point was found in {steps}: violation {result.violation:.3g} is "
                f"above {threshold}. Check that the constraints and bounds agree (ineq ≥ 0, "
                "lower ≤ upper), or start from another point."
            )
        case Status.NON_FINITE:
            return _explain_non_finite(result)


def _explain_root(result: Fields, steps: str) -> str | None:
    """`explain` for `root`, or `None` for an ending that the general message covers."""
    dtype, evidence = result.fun.dtype, _Evidence.of(result)
    largest = f"the largest residual is {result.violation:.3g}"
    limit = f"the rounding of {dtype}" if result.gtol is None else f"tol = {result.gtol:.3g}"
    short = f"{largest}, not within {limit}"
    match Status(int(result.status)):
        case Status.CONVERGED:
            return f"Found a root in {steps}: {largest}, within {limit}."
        case Status.MAX_STEPS:
            return (
                f"Reached the limit on steps or on products after {steps}: {short}. Raise "
                "max_steps, go on from result.x, or give a looser tol."
            )
        case Status.INFEASIBLE if result.nit or evidence.obstacle == Obstacle.INFEASIBLE:
            return (
                f"Found no root in {steps}: {short}, and x is a minimum of the residuals within "
                "any bounds. There may be no root. To look elsewhere, try other starts, as with "
                "multistart(..., root=True)."
            )
        case Status.STALLED:
            return f"Stalled after {steps}: {short}. {_root_stall_advice(result, evidence)}"
        case Status.NON_FINITE if not _non_finite_entry(result.x) and not np.isfinite(result.fun):
            return (
                "fun is not finite at x0. Start inside its domain, keep to it with bounds, and "
                "check args for NaN and for masked entries."
            )
    return None


def _root_stall_advice(result: Fields, evidence: _Evidence) -> str:
    """What was seen where the search for a root stalled, and what to try."""
    wider = "" if result.fun.dtype == np.float64 else ", or use float64"
    match evidence.obstacle:
        case Obstacle.NONE:
            return f"That is zero to the rounding of {result.fun.dtype}: give a looser tol{wider}."
        case Obstacle.KINK:
            return "fun has a kink or a jump here, and may have no root."
        case Obstacle.WRONG_GRADIENT | Obstacle.NOT_FINITE:
            return _stall_advice(result, evidence, noisy=False)
    return (
        "fun may only tend to a limit as x grows. If not, try another start, scale the equations "
        f"to like sizes, give a tol if x is good enough{wider}."
    )


def _stall_advice(result: Fields, evidence: _Evidence, noisy: bool) -> str:
    """What was seen where a run stalled, and what to try."""
    dtype = result.fun.dtype
    wider = "" if dtype == np.float64 else " or use float64"
    match evidence.obstacle:
        case Obstacle.ILL_CONDITIONED:
            return (
                f"The problem is ill-conditioned here: it still slopes along a valley whose "
                f"curvature {dtype} cannot resolve. Centre or rescale the data, pose a fit with "
                f"least_squares, try another start{wider}."
            )
        case Obstacle.NEGATIVE_CURVATURE:
            return (
                "The objective curves down here, so this is no minimum, but it is too "
                f"ill-conditioned for a step to gain anything. Try another start{wider}."
            )
        case Obstacle.KINK:
            return (
                "The objective has kinks, as from abs, max or a ReLU, where its gradient jumps. "
                "Then x is usable: it is the best point seen. For a penalty on abs(x), give l1= "
                "instead, which finds exact zeros."
            )
        case Obstacle.WRONG_GRADIENT:
            return (
                "The values do not change as the gradient says. Check any custom derivative with "
                "jax.test_util.check_grads, and tighten any tolerance inside the objective. The "
                f"derivative in a huge variable may underflow: change its units{wider}."
            )
        case Obstacle.NOT_FINITE:
            return "The objective is not finite just downhill of x. Keep to its domain with bounds."
        case Obstacle.ABOVE_START:
            return (
                "The run found nothing lower than x0, which is feasible. Give this result as "
                "warm_start to search nearer to it."
            )
    if noisy:
        return (
            f"Changes of {result.noise:.1g} in the value are noise, and no step does better. For a "
            "better point, tighten the tolerances inside the objective or use more samples."
        )
    seen = "The last steps lowered neither the value nor the gradient."
    if evidence.reason == Reason.SMALL_STEP:
        seen = f"The steps became too short to change x in {dtype}."
    remedy = f"give a gtol above {max(result.optimality, result.violation):.3g}{wider}"
    if has_eq_or_ineq(result):
        return f"{seen} x is the best point seen. Look for degenerate constraints, or {remedy}."
    return f"{seen} x is the best point seen. If it is good enough, {remedy}."


def _explain_non_finite(result: Fields) -> str:
    """Name the first thing that is not finite, since the later ones follow from it."""
    if fault := _non_finite_entry(result.x):
        return f"x0 holds {fault}. Give a finite start."
    if not np.isfinite(result.fun):
        return (
            f"The objective's value is {result.fun} at x0. Start inside its domain, keep to it "
            "with bounds, and check args and data for NaN and for masked entries. Any l1 must not "
            "be negative or NaN."
        )
    if fault := _non_finite_entry(result.grad):
        return (
            f"The gradient at x0 holds {fault}, and is not finite beside it either. Look for an "
            "overflow, for sqrt, norm or a power at 0, and for a NaN in the unused branch of a "
            "jnp.where."
        )
    if not np.isfinite(result.violation):
        return f"A constraint is {result.violation} at x0. Start inside the domain of eq and ineq."
    return "The Jacobian of a constraint is not finite at x0. Start where eq and ineq are smooth."


def _non_finite_entry(tree: Any) -> str | None:
    """The first entry of a pytree that is not finite, as in "nan at [2]", or `None`."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if is_variable(leaf):
            values = np.asarray(leaf)
            for index in np.argwhere(~np.isfinite(values))[:1].tolist():
                place = jax.tree_util.keystr(path) + (str(index) if index else "")
                return f"{values[tuple(index)]}" + (f" at {place}" if place else "")
    return None
