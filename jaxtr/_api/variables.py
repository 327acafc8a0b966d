"""A result's variables in words: their names, values, errors and correlations."""

import math
from typing import Any

import jax
import numpy as np

from jaxtr._api.fields import Fields
from jaxtr._inputs.leaves import is_variable
from jaxtr._inputs.tables import Labelled
from jaxtr._records.roles import Role
from jaxtr._records.status import Status

# A table of variables, and a list of names or of correlations, should fit on a screen.
MAX_LINES, MAX_LISTED = 50, 8
# Weaker correlations are not listed.
STRONG = 0.7
NOTES = {Role.FIXED: "fixed", Role.ON_BOUND: "on a bound", Role.UNDETERMINED: "not determined"}


def names(result: Fields) -> list[str]:
    """A name for each entry of a result's flat vector, such as `x[2]` or `peak.width`."""
    if result._names is not None:
        return list(result._names)
    found, batch = [], np.ndim(result.status)
    for path, node in jax.tree.leaves_with_path(result.x, lambda node: type(node) is Labelled):
        labels = node.names if type(node) is Labelled else None
        if not is_variable(leaf := node if labels is None else node.values):
            continue
        stem = "".join(map(_path_entry, path)).removeprefix(".")
        stem = stem if stem[:1] not in ("", "[") else f"x{stem}"
        for half in (".real", ".imag") if leaf.dtype.kind == "c" else ("",):
            for index in np.ndindex(leaf.shape[batch:]):
                place = [*index[:-1], repr(labels[index[-1]])] if labels else index
                found.append(stem + (f"[{', '.join(map(str, place))}]" if place else "") + half)
    return found


def _path_entry(entry: Any) -> str:
    key = getattr(entry, "key", None)
    return f".{key}" if isinstance(key, str) else str(entry)


def flat(tree: Any, batch: int = 0) -> np.ndarray:
    """The floating-point entries of a pytree, along the last axis."""
    pieces: list[np.ndarray] = []
    for leaf in map(np.asarray, filter(is_variable, jax.tree.leaves(tree))):
        leaf = leaf.reshape(*leaf.shape[:batch], math.prod(leaf.shape[batch:]))
        pieces += [leaf.real, leaf.imag] if leaf.dtype.kind == "c" else [leaf]
    return np.concatenate([piece.astype(float) for piece in pieces], axis=-1)


def is_small(result: Fields) -> bool:
    """Whether a result has few enough variables to print a line for each."""
    leaves, batch = filter(is_variable, jax.tree.leaves(result.x)), np.ndim(result.status)
    return sum(math.prod(leaf.shape[batch:]) for leaf in leaves) <= MAX_LINES


def table(result: Fields) -> list[str]:
    """A line for each variable of a single result."""
    values = flat(result.x)
    errors = [None] * len(values) if result.stderr is None else flat(result.stderr)
    roles = [Role.FREE] * len(values) if result._roles is None else np.asarray(result._roles)
    return _aligned(
        [name, *(_with_error(value, error) if role == Role.FREE else (f"{value:.7g}", NOTES[role]))]
        for name, value, error, role in zip(names(result), values, errors, roles, strict=True)
    )


def batch_table(result: Fields) -> list[str]:
    """A line for each variable, over the members that converged."""
    batch, chosen = np.ndim(result.status), np.asarray(result.status) == Status.CONVERGED
    if not chosen.any():
        return ["no member converged"]
    values, errors = (flat(tree, batch)[chosen].T for tree in (result.x, result.stderr))
    roles = np.asarray(result._roles)[chosen].T

    def line(name: str, value: np.ndarray, error: np.ndarray, role: np.ndarray) -> list[str]:
        counts = {note: np.sum(role == kind) for kind, note in NOTES.items()}
        notes = [f"{note} in {count:,}" for note, count in counts.items() if count]
        span = f"{value.min():.4g} to {value.max():.4g}"
        return [name, span, ", ".join([f"median error {np.median(error):.2g}", *notes])]

    return _aligned(map(line, names(result), values, errors, roles))


def _with_error(value: float, error: float | None) -> tuple[str, str]:
    """The error to two digits, and the value to the same place."""
    if error is None or not (0 < error < np.inf and np.isfinite(value)):
        return f"{value:.7g}", "" if error is None else f"± {error:g}"
    last, first = (math.floor(math.log10(size)) for size in (error / 10, max(abs(value), error)))
    # Fixed notation, unless it would need a long run of zeros.
    if -8 <= last <= 2:
        return f"{value:.{max(-last, 0)}f}", f"± {error:.{max(-last, 0)}f}"
    return f"{value:.{min(first - last, 16)}e}", f"± {error:.1e}"


def _aligned(rows: Any) -> list[str]:
    rows = list(rows)
    left, middle = (max(len(row[column]) for row in rows) for column in (0, 1))
    return [f"{name:<{left}}  {value:>{middle}}  {rest}".rstrip() for name, value, rest in rows]


def correlations(result: Fields) -> list[str]:
    """A line for each of the strongest correlations between two variables."""
    covariance, labels = np.asarray(result.covariance, float), names(result)
    errors = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        matrix = np.nan_to_num(
            np.triu(covariance / errors / errors[:, None], 1), posinf=0, neginf=0
        )
    pairs = sorted(map(tuple, np.argwhere(np.abs(matrix) >= STRONG)), key=lambda p: -abs(matrix[p]))
    lines = [f"{matrix[i, j]:+.3f}  {labels[i]} and {labels[j]}" for i, j in pairs[:MAX_LISTED]]
    return lines + [f"and {len(pairs) - MAX_LISTED} more"] * (len(pairs) > MAX_LISTED)


def caveat(result: Fields) -> str:
    """A sentence on the variables of a single result that are not determined, if there are any."""
    if result._roles is None:
        return ""
    places = np.flatnonzero(np.asarray(result._roles) == Role.UNDETERMINED)
    if not places.size:
        return ""
    labels = names(result)
    listed = [labels[place] for place in places[:MAX_LISTED]] + ["..."] * (places.size > MAX_LISTED)
    subject = "is not determined: it" if places.size == 1 else "are not determined: they"
    single = result.fun.dtype == np.float32
    return (
        f" But {', '.join(listed)} {subject} can change here with no effect on the fit"
        + (" that float32 resolves. Centre the data, use float64, try" if single else ". Try")
        + " another start, or use fixed=."
    )
