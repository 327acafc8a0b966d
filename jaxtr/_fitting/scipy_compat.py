"""What SciPy's `curve_fit` takes, in the terms of `least_squares`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxtr._fitting.model import positional_names
from jaxtr._inputs import tables
from jaxtr._inputs.bounds import as_sides
from jaxtr._inputs.leaves import is_traced

# SciPy's options that have no effect: derivatives are JAX's, the data are always checked, and a fit
# runs to the dtype's precision.
IGNORED = (
    *("jac", "Dfun", "col_deriv", "epsfcn", "diff_step", "jac_sparsity", "workers"),
    *("check_finite", "ftol", "xtol", "factor", "diag", "tr_solver", "tr_options", "verbose"),
)
# The first `SHARED` positional parameters are the same as SciPy's, which then has the `FURTHER`.
SHARED, FURTHER = 6, ("check_finite", "bounds", "method", "jac")
# The options that a fit refuses, with the advice to give for each.
REFUSED = {
    "weights": "Give sigma=1 / weights.",
    "scale_covar": "Give absolute_sigma=True to leave the errors unscaled.",
    "args": "Let the model close over them, or put them in xdata.",
    "errors": "It always finds them. See absolute_sigma.",
    "l1": "A penalised estimate has no standard errors. Use least_squares.",
    "has_aux": "Use least_squares.",
    "data": "It takes xdata and ydata whole. To read rows in batches, use least_squares.",
}

F = TypeVar("F", bound=Callable)


def accepts_scipy_calls(curve_fit: F) -> F:
    """Let `curve_fit` take SciPy's `f=`, its further positional arguments, and `full_output`."""

    @functools.wraps(curve_fit)
    def call(*args: Any, full_output: bool = False, **options: Any) -> Any:
        if len(args) > SHARED + len(FURTHER):
            raise TypeError(
                f"curve_fit takes at most {SHARED + len(FURTHER)} positional arguments."
            )
        model = {"model": options.pop("f")} if "f" in options else {}
        further = dict(zip(FURTHER, args[SHARED:], strict=False))
        fit = curve_fit(*args[:SHARED], **model, **further, **options)
        if not full_output:
            return fit
        details = {"nfev": fit.result.nfev, "fvec": fit._for_each(_residuals)}
        return *fit, details, fit.message, np.where(fit.success, 1, 5)[()]

    return cast(F, call)


def _residuals(fit: Any) -> Any:
    data = jax.tree.map(tables.as_data, fit._setup.inputs.merge()[0])
    return fit._setup.model.residuals(fit.x, data)


def translated(options: dict[str, Any]) -> dict[str, Any]:
    """The options with SciPy's renamed or dropped. Raise for any that a fit cannot take."""
    options = {name: value for name, value in options.items() if name not in IGNORED}
    for name in ("maxfev", "max_nfev"):
        if limit := options.pop(name, None):
            options["max_steps"] = limit
    for name, theirs in {"method": (None, "lm", "trf", "dogbox"), "x_scale": ("jac",)}.items():
        if isinstance(options.get(name), str | None) and options.get(name) in theirs:
            options.pop(name, None)
    for name in REFUSED.keys() & options.keys():
        given = options.pop(name)
        if given is not None and (name in ("weights", "scale_covar", "data", "l1") or given):
            raise TypeError(f"curve_fit takes no {name}. {REFUSED[name]}")
    return options


def default_start(function: Callable, bounds: Any) -> np.ndarray:
    """SciPy's default `p0`: 1 for each parameter, or a point inside its bounds if it has any."""
    names = tuple(positional_names(function)[0])
    if not names:
        raise ValueError("The model does not name its parameters, so p0 must be given.")
    lower, upper = (
        np.broadcast_to(np.array(side, float), len(names))
        for side in limits(bounds, names) or (None, None)
    )
    low, high = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        return np.select([low & high, low, high], [(lower + upper) / 2, lower + 1, upper - 1], 1.0)


def limits(bounds: Any, names: tuple[str, ...] | None) -> Any:
    """`(lower, upper)`, or `None` if nothing is bounded. A side may be a dict by name."""
    if bounds is None:
        return None
    lower, upper = (by_place("bounds", side, names) for side in as_sides(bounds))
    if not is_traced((lower, upper)) and all(
        np.all(np.asarray(leaf) == sign * np.inf)
        for sign, side in ((-1, lower), (1, upper))
        for leaf in jax.tree.leaves(side)
    ):
        return None
    # A list of tuples may be meant as a pair for each parameter, of which `minimize` warns.
    is_pairs = type(bounds) is list and all(type(side) is tuple for side in bounds)
    return [lower, upper] if is_pairs else (lower, upper)


def by_place(option: str, given: Any, names: tuple[str, ...] | None) -> Any:
    """An option for a vector of parameters as a list, if it is a dict, a Series or a tuple."""
    if names is None:
        return given
    given = tables.as_prefix(given, by_name=True)
    if not isinstance(given, Mapping):
        return list(given) if type(given) is tuple else given
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"{option}: the model has no parameter {unknown[0]!r}, only {', '.join(names)}."
        )
    return [given.get(name) for name in names]


def held(fixed: Any, names: tuple[str, ...] | None) -> Any:
    """`fixed` for `least_squares`, with any of the model's names turned into a list of booleans."""
    keys = [fixed] if isinstance(fixed, str) else fixed
    if names and isinstance(keys, list | tuple | set) and all(type(key) is str for key in keys):
        fixed = dict.fromkeys(keys, True)
    return by_place("fixed", fixed, names)
