"""A result in words."""

from typing import Any

import jax
import numpy as np

from jaxtr._api import variables
from jaxtr._api.fields import Fields
from jaxtr._driver.stopping import PRODUCTS_PER_STEP
from jaxtr._inputs.leaves import is_array, is_traced
from jaxtr._inputs.starts import held_integers
from jaxtr._records.algebra import Algebra
from jaxtr._records.backend import Backend
from jaxtr._records.status import Status

# Longer arrays and lists are outlined or cut, so that a summary stays a few lines long.
SHOWN_ENTRIES = 8
ALGEBRAS = {
    Algebra.QUASI_NEWTON: "quasi-Newton",
    Algebra.MATRIX_FREE: "matrix-free",
    Algebra.DENSE: "dense factorisation",
    Algebra.SPARSE: "sparse factorisation",
    Algebra.BANDED: "sparse factorisation, as a band",
}
BACKENDS = {Backend.KERNEL: "one kernel", Backend.XLA: "XLA"}
UNAVAILABLE = "The values are not available here: they are traced, abstract or on another host."


def message(result: Fields) -> str:
    """What happened and what to try; for a batch, the tally and one example of each failure."""
    if not is_readable(result):
        return UNAVAILABLE
    statuses = np.asarray(result.status)
    if statuses.ndim == 0:
        return _explain(result) + variables.caveat(result)
    lines = [f"{_tally(statuses)}."]
    for status in np.unique(statuses[statuses != Status.CONVERGED]):
        index = tuple(np.argwhere(statuses == status)[0].tolist())
        place = ", ".join(map(str, index))
        lines.append(f"{Status(status).name}, as in member {place}: {_explain(result[index])}")
    return "\n".join(lines)


def summary(result: Fields, name: str | None = None, **extra: str) -> str:
    """A few lines, however large the problem or the batch. `extra` takes the place of the work."""
    name = name or type(result).__name__
    if not is_readable(result):
        return f"{name}(status={result.status!r}, fun={result.fun!r}, ...)"
    if np.ndim(result.status) == 0:
        title, rows = Status(int(result.status)).name, _single_rows(result)
    else:
        title, rows = f"a batch of shape {np.shape(result.status)}", _batch_rows(result)
    rows = (
        _variable_rows(result) | (extra or rows) | _tally_row("ran on", result._backend, BACKENDS)
    )
    rows["message"] = message(result)
    lines = (f"  {key:<12}{text}".replace("\n", "\n" + " " * 14) for key, text in rows.items())
    return "\n".join([f"{name}: {title}", *lines])


def is_readable(result: Fields) -> bool:
    """Whether its values are here to be printed."""

    def concrete(leaf: Any) -> bool:
        if isinstance(leaf, jax.Array):
            return leaf.is_fully_addressable or leaf.is_fully_replicated
        return is_array(leaf)

    if is_traced(result):
        return False
    # `jax.tree.map` and derivatives make results whose status is no status at all.
    return (
        concrete(result.status)
        and concrete(result.fun)
        and result.status.dtype.kind == "i"
        and bool(np.isin(result.status, list(Status)).all())
    )


def _tally(statuses: np.ndarray) -> str:
    failures, counts = np.unique(statuses[statuses != Status.CONVERGED], return_counts=True)
    converged = f"{statuses.size - counts.sum():,} of {statuses.size:,} converged"
    others = (f"{n:,} {Status(status).name}" for status, n in zip(failures, counts, strict=True))
    return ", ".join([converged, *others])


def _variable_rows(result: Fields) -> dict[str, str]:
    small, has_errors = variables.is_small(result), result.stderr is not None
    if np.ndim(result.status):
        lines = variables.batch_table(result) if small and has_errors else []
        return ({"x": "\n".join(lines)} if lines else {}) | _held_row(result)
    text = _on_one_line(result.x)
    if small and (text is None or has_errors or np.any(result._roles)):
        text = "\n".join(variables.table(result))
    rows = {"x": text or _outline(result.x)} | _held_row(result)
    strong = variables.correlations(result) if has_errors else []
    return rows | ({"correlated": "\n".join(strong)} if strong else {})


def _single_rows(result: Fields) -> dict[str, str]:
    rows = {"fun": f"{result.fun:.9g}", "optimality": f"{result.optimality:.3g}"}
    if _is_constrained(result):
        rows["violation"] = f"{result.violation:.3g}"
    rows["work"] = (
        f"{result.nit} steps ({result.naccept} accepted), {result.nfev} values, "
        f"{result.njev} gradients, {result.nhev} Hessian products"
    )
    return rows | _tally_row("curvature", result._algebra, ALGEBRAS)


def spread(array: Any, digits: int) -> str:
    """The range and the median of a batch's finite values."""
    finite = np.asarray(array)[np.isfinite(array)]
    if finite.size == 0:
        return "none finite"
    least, median, most = (f"{v:.{digits}g}" for v in np.quantile(finite, [0, 0.5, 1]))
    return f"{least} to {most}, median {median}"


def _batch_rows(result: Fields) -> dict[str, str]:
    rows = {"fun": spread(result.fun, 9), "optimality": spread(result.optimality, 3)}
    if _is_constrained(result):
        rows["violation"] = spread(result.violation, 3)
    return (
        rows | {"steps": spread(result.nit, 9)} | _tally_row("curvature", result._algebra, ALGEBRAS)
    )


def _tally_row(key: str, codes: Any, names: dict) -> dict[str, str]:
    """What the method that ended the run used; in a batch, for how many of the members."""
    codes = np.asarray(0 if codes is None else codes)
    counts = {words: int(np.sum(codes == code)) for code, words in names.items()}
    used = [words + f" ({n:,})" * (n < codes.size) for words, n in counts.items() if n]
    return {key: ", ".join(used)} if used else {}


def _held_row(result: Fields) -> dict[str, str]:
    held = [f"x{path}" for path in held_integers(result.x)]
    shown = ", ".join(held[:SHOWN_ENTRIES] + ["..."] * (len(held) > SHOWN_ENTRIES))
    return {"held": f"{shown} (an integer is not optimised)"} if held else {}


def has_eq_or_ineq(result: Fields) -> bool:
    """Whether it was solved under more than bounds."""
    return any(map(np.size, jax.tree.leaves((result.multipliers.eq, result.multipliers.ineq))))


def _is_constrained(result: Fields) -> bool:
    return has_eq_or_ineq(result) or bool(np.any(np.asarray(result.violation)))


class _Text(str):
    """Prints without quotes inside a container."""

    __repr__ = str.__str__


def _on_one_line(tree: Any) -> str | None:
    def show(leaf: Any) -> Any:
        if not is_array(leaf) or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        return _Text(np.array2string(np.asarray(leaf), precision=6, separator=", "))

    sizes = [leaf.size for leaf in jax.tree.leaves(tree) if is_array(leaf)]
    if len(sizes) > SHOWN_ENTRIES or max(sizes) > SHOWN_ENTRIES:
        return None
    text = " ".join(repr(jax.tree.map(show, tree)).split())
    return text if len(text) <= 120 and "\x1b" not in text else None


def _outline(tree: Any) -> str:
    if is_array(tree):
        return f"{tree.dtype}{list(tree.shape)}"
    sizes = [leaf.size for leaf in jax.tree.leaves(tree) if is_array(leaf)]
    return f"{type(tree).__name__} with {sum(sizes):,} entries in {len(sizes)} arrays"


def _explain(result: Fields) -> str:
    steps = f"{result.nit} step{'' if result.nit == 1 else 's'}"
    measures = f"optimality {result.optimality:.3g}"
    if _is_constrained(result):
        measures += f", violation {result.violation:.3g}"
    precision = f"the rounding error of {result.fun.dtype}"
    if noisy := result.noise is not None and result.noise > 0:
        precision = f"the objective's noise (about {result.noise:.1g} in its value)"
    threshold = precision if result.gtol is None else f"gtol = {result.gtol:.3g}"
    relation = "not shown to be within" if result.gtol is None else "not within"
    short = f"{measures}, {relation} {threshold}"
    match Status(int(result.status)):
        case Status.CONVERGED:
            return f"Converged in {steps}: {measures}, within {threshold}."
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
        case Status.MAX_STEPS:
            return (
                f"Reached max_steps after {steps}, with {short}. Raise max_steps, go on from "
                "result.x, give a looser gtol, or give x_scale if the variables differ in size."
            )
        case Status.STALLED if noisy:
            return (
                f"Stalled after {steps} with {short}. Changes of {result.noise:.1g} in the value "
                "are noise, and no step does better. This point may well be good enough: for a "
                "better one, tighten the tolerances inside the objective or use more samples."
            )
        case Status.STALLED if has_eq_or_ineq(result):
            return (
                f"Stalled after {steps} with {short}. x is the best point seen. If it is still "
                "x0, give this result as warm_start to search nearer to it. Otherwise look for a "
                "kink or for constraints that are degenerate here, or give a looser gtol."
            )
        case Status.STALLED:
            wider = "" if result.fun.dtype == np.float64 else " or use float64"
            return (
                f"Stalled after {steps} with {short}. This is how a loss with kinks ends, such as "
                "a ReLU network's, and then x is usable: it is the best point seen. If the "
                "objective is smooth, check its gradient with jax.test_util.check_grads, or give "
                f"a gtol above {max(result.optimality, result.violation):.3g}{wider}."
            )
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
            return _blame(result)


def _blame(result: Fields) -> str:
    """Name the first thing that is not finite, since the later ones follow from it."""
    if fault := _non_finite_entry(result.x):
        return f"x0 holds {fault}. Give a finite start."
    if not np.isfinite(result.fun):
        return (
            f"The objective's value is {result.fun} at x0. Start inside its domain, keep to it "
            "with bounds, and check args for NaN."
        )
    if fault := _non_finite_entry(result.grad):
        return (
            f"The gradient at x0 holds {fault}. Start elsewhere, or look for sqrt, norm or a "
            "power at 0, and for a NaN in the unused branch of a jnp.where."
        )
    if not np.isfinite(result.violation):
        return f"A constraint is {result.violation} at x0. Start inside the domain of eq and ineq."
    return "The Jacobian of a constraint is not finite at x0. Start where eq and ineq are smooth."


def _non_finite_entry(tree: Any) -> str | None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if is_array(leaf) and jax.dtypes.issubdtype(leaf.dtype, np.inexact):
            values = np.asarray(leaf)
            for index in np.argwhere(~np.isfinite(values))[:1].tolist():
                place = jax.tree_util.keystr(path) + (str(index) if index else "")
                return f"{values[tuple(index)]}" + (f" at {place}" if place else "")
    return None
