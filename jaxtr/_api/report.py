"""The printed summary and the message of a result, or of a batch of them."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtr._api import variables
from jaxtr._api.fields import Fields
from jaxtr._api.messages import explain, has_eq_or_ineq, is_constrained, value_errors
from jaxtr._inputs.leaves import is_array, is_random_key, is_traced
from jaxtr._inputs.starts import held_integers
from jaxtr._records.algebra import Algebra
from jaxtr._records.backend import Backend
from jaxtr._records.status import Status
from jaxtr._termination.constants import MARGIN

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
        return explain(result) + variables.caveat(result)
    lines = [f"{_tally(statuses)}."]
    for status in np.unique(statuses[statuses != Status.CONVERGED]):
        index = tuple(np.argwhere(statuses == status)[0].tolist())
        place = ", ".join(map(str, index))
        lines.append(f"{Status(status).name}, as in member {place}: {explain(result[index])}")
    return "\n".join(lines)


def summary(result: Fields, name: str | None = None, **extra: str) -> str:
    """A result's `repr`: a few lines, however large the problem or the batch.

    Any `extra` rows replace those for the value, the optimality and the work.
    """
    name = name or type(result).__name__
    if not is_readable(result):
        return f"{name}(status={result.status!r}, fun={result.fun!r}, ...)"
    if np.ndim(result.status) == 0:
        title, rows = Status(int(result.status)).name, _single_rows(result)
    else:
        title, rows = f"a batch of shape {np.shape(result.status)}", _batch_rows(result)
    rows = _variable_rows(result) | (extra or rows) | _walk_row(result)
    rows |= _tally_row("ran on", result._backend, BACKENDS)
    rows["message"] = message(result)
    lines = (f"  {key:<12}{text}".replace("\n", "\n" + " " * 14) for key, text in rows.items())
    return "\n".join([f"{name}: {title}", *lines])


def is_readable(result: Fields) -> bool:
    """Whether a result's values can be printed: they are concrete, and on this host."""

    def concrete(leaf: Any) -> bool:
        if isinstance(leaf, jax.Array):
            return leaf.is_fully_addressable or leaf.is_fully_replicated
        return is_array(leaf)

    if is_traced(result):
        return False
    # `jax.tree.map` and derivatives make results whose `status` is not a valid `Status`.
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


def _measure_rows(result: Fields, show: Callable[[Any, int], str]) -> dict[str, str]:
    """The rows for the value, the optimality and the violation, each by `show(array, digits)`."""
    if result._seeks_root:
        return {"violation": show(result.violation, 3)}
    rows = {"fun": show(result.fun, 9), "optimality": show(result.optimality, 3)}
    if is_constrained(result):
        rows["violation"] = show(result.violation, 3)
    return rows


def _single_rows(result: Fields) -> dict[str, str]:
    rows = _measure_rows(result, lambda value, digits: f"{value:.{digits}g}")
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
    rows = _measure_rows(result, spread) | {"steps": spread(result.nit, 9)}
    return rows | _tally_row("curvature", result._algebra, ALGEBRAS)


def at_lowest(result: Fields) -> np.ndarray:
    """Which members of a batch reached its lowest value, to within their values' errors."""
    fun = np.asarray(result.fun)
    counts = np.isfinite(fun) & (np.asarray(result.status) != Status.INFEASIBLE)
    lowest = np.min(fun, where=counts, initial=np.inf)
    # With a `gtol`, or under constraints, the value's error has not been measured.
    eps = np.finfo(fun.dtype).eps
    share = eps ** (2 / 3) if has_eq_or_ineq(result) else MARGIN * eps
    error = result.gtol if result.gtol is not None else MARGIN * value_errors(result)
    return counts & np.isclose(fun, lowest, rtol=share, atol=error)


def _walk_row(result: Fields) -> dict[str, str]:
    if (walk := result.walk) is None or not np.size(result.fun):
        return {}
    hops, accepted, failed = (np.sum(np.asarray(count), dtype=np.int64) for count in walk[:3])
    found = "this is the lowest value that it found"
    if np.ndim(result.fun):
        found = f"{at_lowest(result).sum():,} of {result.fun.size:,} reached the lowest value found"
    counts = f"{hops:,} hops ({accepted:,} accepted, {failed:,} failed)"
    return {"search": f"{counts}\n{found}; a lower minimum may exist"}


def _tally_row(key: str, codes: Any, names: dict) -> dict[str, str]:
    """A row that names the `codes`; where a batch's members differ, with a count of each."""
    codes = np.asarray(0 if codes is None else codes)
    counts = {words: int(np.sum(codes == code)) for code, words in names.items()}
    used = [words + f" ({n:,})" * (n < codes.size) for words, n in counts.items() if n]
    return {key: ", ".join(used)} if used else {}


def _held_row(result: Fields) -> dict[str, str]:
    held = [f"x{path}" for path in held_integers(result.x)]
    shown = ", ".join(held[:SHOWN_ENTRIES] + ["..."] * (len(held) > SHOWN_ENTRIES))
    return {"held": f"{shown} (an integer is not optimised)"} if held else {}


class _Text(str):
    """Prints without quotes inside a container."""

    __repr__ = str.__str__


def _on_one_line(tree: Any) -> str | None:
    """A small pytree as one line of text, or `None` if it would not fit."""

    def show(leaf: Any) -> Any:
        if not is_array(leaf) or is_random_key(leaf.dtype):
            return leaf
        return _Text(np.array2string(np.asarray(leaf), precision=6, separator=", "))

    sizes = [leaf.size for leaf in jax.tree.leaves(tree) if is_array(leaf)]
    if len(sizes) > SHOWN_ENTRIES or max(sizes) > SHOWN_ENTRIES:
        return None
    text = " ".join(repr(jax.tree.map(show, tree)).split())
    return text if len(text) <= 120 and "\x1b" not in text else None


def _outline(tree: Any) -> str:
    """The type and size of a pytree that is too large to print."""
    if is_array(tree):
        return f"{tree.dtype}{list(tree.shape)}"
    sizes = [leaf.size for leaf in jax.tree.leaves(tree) if is_array(leaf)]
    return f"{type(tree).__name__} with {sum(sizes):,} entries in {len(sizes)} arrays"
