"""Folders of version 1, whose arrays are known only by their order.

Their digest of the functions depends on the versions of JAX and jaxtr, and is not used.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr._calls.digests import digest
from jaxtr._inputs.leaves import is_variable, split
from jaxtr._multistart.devices import HostKey, to_host
from jaxtr._multistart.job import Job, with_member
from jaxtr._records.iteration import Multipliers
from jaxtr._records.status import Status
from jaxtr._watching.history import History
from jaxtr.parts import Method

# The fields of a `Method` that this version's digest does not have.
_LATER_FIELDS = ("conclusive", "max_products", "digits", "pace", "latitude")
_COUNTS = ("status", "nit", "naccept", "nfev", "njev", "nhev")
_SIDES = ("eq", "ineq", "lower", "upper")
_COLUMNS = ("value", "reference", "optimality", "radius", "ratio", "outcome")
_POINTS = ("origin", "trial", "semi_axes")
_ORDER = (
    *("x", "fun", "grad", "aux", "optimality", "violation"),
    *(f"multipliers.{side}" for side in _SIDES),
    *_COUNTS,
    *(f"history.{column}" for column in _COLUMNS + _POINTS),
    "gtol",
)


def keys(names: Iterable[str]) -> dict[str, str]:
    """For each array that this version stores, its key in a chunk."""
    names = list(names)
    stored = [name for field in _ORDER for name in names if f"{name}.".startswith(f"{field}.")]
    return {name: f"arr_{place}" for place, name in enumerate(stored)}


def difference(job: Job, theirs: dict[str, str]) -> str | None:
    """Which of the starts, the args and the options differ from those that were digested."""
    call, options = job.reading.call, job.reading.options
    if call.fixed is not None or options.errors:
        return "options"
    inputs = with_member(job.reading.inputs, job.members)
    settings = {name: getattr(options, name) for name in ("has_aux", "loss", "history")}
    settings["method"] = _as_digested(options.method)
    settings |= {"lanes": None, "progress": False, "max_steps": options.max_steps}
    settings["callback"] = options.callback is not None
    limits = to_host((call.bounds, call.gtol, call.max_steps, call.x_scale, call.f_scale))
    ours = {
        "starts": _leaves(call.x0, inputs.x0),
        "args": _leaves(call.args, inputs.args),
        "options": (settings, limits, job.dtype),
    }
    return next((name for name in ours if digest(ours[name]) != theirs.get(name)), None)


def _as_digested(part: Any) -> Any:
    """A method as version 1 digested it: without the later fields that are at their defaults."""
    if not dataclasses.is_dataclass(part) or isinstance(part, type):
        return part
    later = _LATER_FIELDS if isinstance(part, Method) else ()
    pairs = ((field, getattr(part, field.name)) for field in dataclasses.fields(part) if field.repr)
    held = (value for field, value in pairs if field.name not in later or value != field.default)
    return [type(part).__qualname__, *map(_as_digested, held)]


def _leaves(tree: Any, arrays: list) -> list:
    def as_digested(array: Any) -> Any:
        if isinstance(array, HostKey):
            return "_Key", array.data, array.implementation
        return jax.tree.leaves(to_host(array))[0]

    digested = map(as_digested, arrays)
    return [next(digested) if other is None else other.value for other in split(tree).rest]


def parse(chunk: dict[str, np.ndarray]) -> dict[str, Any]:
    """The fields of a result, told apart by their shapes and signs. A pytree becomes a list."""
    arrays: list = [chunk[f"arr_{place}"] for place in range(len(chunk))]
    arrays = [array.view(jnp.bfloat16) if array.dtype == "V2" else array for array in arrays]
    gtol = arrays.pop() if arrays[-1].ndim == 1 and is_variable(arrays[-1]) else None
    end = max(place for place, array in enumerate(arrays) if array.ndim == 1) + 1
    counts = dict(zip(_COUNTS, arrays[end - len(_COUNTS) : end], strict=True))
    candidates = list(_candidates(arrays[: end - len(_COUNTS)]))
    converged = counts["status"] == Status.CONVERGED.value

    def is_feasible(candidate: dict[str, Any]) -> bool:
        violation = candidate["violation"]
        limit = np.maximum(np.finfo(violation.dtype).eps ** 0.25, 0 if gtol is None else gtol)
        return not np.any(converged & (violation > limit))

    fields = next(filter(is_feasible, candidates), candidates[0])
    history = History(*arrays[end:]) if arrays[end:] else None
    return fields | counts | {"history": history, "gtol": gtol}


def _candidates(arrays: list[np.ndarray]) -> Iterator[dict[str, Any]]:
    """Each way to assign the arrays before the counts to fields, longest `x` and `aux` first."""
    for count in range(len(arrays) - 1, 0, -1):
        x, fun, rest = arrays[:count], arrays[count], arrays[count + 1 :]
        kinds = [(leaf.shape, leaf.dtype) for leaf in x if is_variable(leaf)]
        n = len(kinds)
        if not (n and len(rest) >= 3 * n + 4 and _is_real_scalar(fun)):
            continue
        grad, middle, bounds = rest[:n], rest[n : -2 * n], rest[-2 * n :]
        if [(leaf.shape, leaf.dtype) for leaf in grad + bounds] != 3 * kinds or _negative(bounds):
            continue
        for place in reversed(range(len(middle) - 3)):
            aux, (optimality, violation, *rows) = middle[:place], middle[place:]
            measures = [optimality, violation]
            if not all(map(_is_real_scalar, measures)) or _negative(measures):
                continue
            first = next((i for i in range(1, len(rows)) if not _negative(rows[i:])), 1)
            first = len(rows) - 1 if rows[-1].size == 0 else 1 if rows[0].size == 0 else first
            yield {
                "x": _tree(x),
                "fun": fun,
                "grad": _like(x, grad),
                "aux": _tree(aux) if aux else None,
                "optimality": optimality,
                "violation": violation,
                "multipliers": Multipliers(
                    _tree(rows[:first]),
                    _tree(rows[first:]),
                    _like(x, bounds[:n]),
                    _like(x, bounds[n:]),
                ),
            }


def _is_real_scalar(array: np.ndarray) -> bool:
    return array.ndim == 1 and array.dtype in (np.float32, np.float64)


def _negative(arrays: list[np.ndarray]) -> bool:
    return any(np.any(np.real(array) < 0) for array in arrays)


def _tree(arrays: list) -> Any:
    return arrays[0] if len(arrays) == 1 else arrays


def _like(x: list[np.ndarray], arrays: list[np.ndarray]) -> Any:
    given = iter(arrays)
    return _tree([next(given) if is_variable(leaf) else None for leaf in x])
