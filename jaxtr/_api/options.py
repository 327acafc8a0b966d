"""Checking the arguments of a call, before anything is traced."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr import methods
from jaxtr._api.fields import Fields
from jaxtr._calls.call import Call
from jaxtr._calls.options import Options
from jaxtr._inputs.arrays import admitted
from jaxtr._inputs.bounds import check_bounds
from jaxtr._inputs.l1 import check_weights
from jaxtr._inputs.leaves import is_traced
from jaxtr._inputs.rows import as_rows
from jaxtr._inputs.starts import as_start, held_integers, numbers_as_arrays
from jaxtr._inputs.warn import warn
from jaxtr._problem.losses import LOSSES
from jaxtr._problem.problem import WarmStart
from jaxtr.methods._newton import Choice
from jaxtr.parts import Method

MethodLike = str | Method | Choice
# Counts are held in int32, so a larger or an infinite one is cut to this.
MAX_COUNT = 2**31 - 1
NOT_FOR_ROOTS = {
    **dict.fromkeys(("gtol", "rtol", "atol"), "Give tol, the largest residual to accept."),
    **dict.fromkeys(("eq", "ineq"), "Return every equation from fun, or use minimize."),
    **dict.fromkeys(
        ("loss", "f_scale", "l1", "errors", "data", "batch_size"), "Use least_squares."
    ),
    "jac": "The derivatives are JAX's.",
}


def find_method(method: MethodLike) -> Method | Choice:
    """The method object for a name."""
    if isinstance(method, Method | Choice):
        return method
    if isinstance(method, str) and method in methods.__all__:
        return getattr(methods, method)()
    raise ValueError(
        f"method {method!r} is unknown. Give one of {', '.join(methods.__all__)}, or what the "
        "function of that name in jaxtr.methods returns."
    )


def for_root(tol: Any = None, **options: Any) -> dict[str, Any]:
    """Translate the options of `root` into those of `check`, and raise on any that do not apply."""
    for name in NOT_FOR_ROOTS.keys() & options.keys():
        raise TypeError(f"root takes no {name}. {NOT_FOR_ROOTS[name]}")
    tol = None if tol is None else _tolerance("tol", tol, zero_allowed=True)
    return options | {"gtol": tol, "loss": "linear", "seeks_root": True}


def check(
    fun: Callable,
    x0: Any,
    args: Any = (),
    *,
    method: MethodLike = "auto",
    bounds: Any = None,
    eq: Callable | None = None,
    ineq: Callable | None = None,
    gtol: Any = None,
    max_steps: Any = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callable | None = None,
    progress: bool = False,
    x_scale: Any = None,
    preconditioner: Callable | None = None,
    lanes: int | None = None,
    sparsity: bool | str = "auto",
    warm_start: Any = None,
    fixed: Any = None,
    errors: bool | str = False,
    loss: str | None = None,
    f_scale: Any = 1.0,
    kernel: bool | str = "auto",
    data: Any = None,
    batch_size: int | None = None,
    l1: Any = None,
    seeks_root: bool = False,
    **unknown: Any,
) -> tuple[Call, Options]:
    """Sort the inputs of a solve into arrays and options, and raise on any misuse."""
    if unknown:
        names = (check.__kwdefaults__ or {}).keys() - {"seeks_root"}
        known = ", ".join(sorted(names - NOT_FOR_ROOTS.keys() | {"tol"} if seeks_root else names))
        raise TypeError(f"{min(unknown)} is not an option of this call. The options are {known}.")
    functions = {"eq": eq, "ineq": ineq, "callback": callback, "preconditioner": preconditioner}
    for name, function in {"fun": fun, **functions}.items():
        if not callable(function) and (function is not None or name == "fun"):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
    if loss is not None and loss not in LOSSES:
        raise ValueError(f"loss {loss!r} is unknown. Give one of {', '.join(LOSSES)}.")
    if not is_traced(x_scale) and not all(
        np.all(np.isfinite(leaf) & (np.asarray(leaf) > 0)) for leaf in jax.tree.leaves(x_scale)
    ):
        raise ValueError("x_scale must be positive and finite: the typical size of each variable.")
    sparsity, errors = (
        _flag_or_word("sparsity", sparsity, "auto"),
        _flag_or_word("errors", errors, "absolute"),
    )
    if (kernel := _flag_or_word("kernel", kernel, "auto")) is True and (
        callback is not None or progress
    ):
        raise ValueError(
            "kernel=True: the kernel cannot call Python, as callback and progress do at each step. "
            "Give kernel='auto', or record the steps with history=True."
        )
    if history and is_traced(max_steps):
        raise ValueError(
            "max_steps must be a Python integer with history=True: it sizes the record."
        )
    if batch_size is not None and (data is None or is_traced(batch_size)):
        raise ValueError("batch_size must be a Python integer, and needs data: the rows to deal.")
    max_steps = check_count("max_steps", max_steps, least=0)
    x0, args = as_start(x0), tuple(args) if type(args) in (tuple, list) else (args,)
    _warn_of_held_integers(x0)
    if l1 is not None and (eq or ineq or errors):
        raise ValueError(
            "l1 cannot be given with errors: a penalised estimate is biased, and its zeros have no "
            "standard error. Fit the variables that are left again, with the others fixed."
            if errors
            else "l1 cannot be given with eq or ineq, only with bounds. Write x as the difference "
            "of two variables that are not negative, and add their sum to the objective."
        )
    call = Call(
        fun=fun,
        x0=x0,
        args=numbers_as_arrays(admitted("args", args), (float, complex)),
        bounds=None if bounds is None else check_bounds(bounds, x0),
        eq=eq,
        ineq=ineq,
        gtol=None if gtol is None else _tolerance("gtol", gtol, zero_allowed=True),
        max_steps=None if max_steps is None else jnp.asarray(max_steps, jnp.int32),
        x_scale=numbers_as_arrays(x_scale, (int, float)),
        preconditioner=preconditioner,
        f_scale=None if loss is None else _tolerance("f_scale", f_scale, zero_allowed=False),
        warm_start=_warm_start(warm_start, constrained=eq is not None or ineq is not None),
        fixed=fixed,
        data=None if data is None else as_rows(data),
        batch_size=check_count("batch_size", batch_size, least=1),
        first_rows=None if data is None or warm_start is None else warm_start._sampled,
        l1=None if l1 is None else check_weights(l1, x0),
    )
    lanes = check_count("lanes", lanes, least=1)
    return call, Options(
        method=find_method(method),
        has_aux=has_aux,
        loss=loss,
        lanes=lanes,
        history=history,
        callback=callback,
        progress=progress,
        max_steps=max_steps if history else None,
        sparsity=sparsity,
        errors=errors,
        kernel=kernel,
        seeks_root=seeks_root,
    )


def _flag_or_word(name: str, value: Any, word: str) -> bool | str:
    """Check an option that is `True`, `False` or one `word`, such as "auto"."""
    if not isinstance(value, bool | np.bool_ | str) or value not in (word, True, False):
        raise ValueError(f"{name} must be {word!r}, True or False, not {value!r}.")
    return word if value == word else bool(value)


def _warm_start(result: Any, constrained: bool) -> WarmStart | None:
    """The multipliers and barrier of an earlier result; `None` unless the call is `constrained`."""
    if result is None:
        return None
    if not isinstance(result, Fields):
        raise TypeError(
            f"warm_start must be the Result of an earlier solve, not {type(result).__name__}. "
            "The point to start from is x0."
        )
    if np.ndim(result.status):
        raise ValueError(
            f"warm_start is a batch of {len(result)} results. Pick one, or map it with jax.vmap."
        )
    barrier = 0.0 if result._barrier is None else result._barrier
    return WarmStart(result.multipliers[:2], barrier) if constrained else None


def _warn_of_held_integers(x0: Any) -> None:
    # An integer JAX array is deliberate, but a Python integer may only lack its decimal point.
    held = {path: v for path, v in held_integers(x0).items() if not isinstance(v, jax.Array)}
    if held:
        places, first = ", ".join(f"x0{path}" for path in held), next(iter(held.values()))
        warn(
            f"{places}: an integer is a setting, which is held and not optimised. To make it a "
            f"variable, write {first}.0 rather than {first}. To hold it, pass it in args."
        )


def _tolerance(name: str, value: Any, zero_allowed: bool) -> Any:
    wanted = f"{name} must be a {'non-negative' if zero_allowed else 'positive'} number"
    if isinstance(value, str | None) or np.ndim(value) != 0:
        raise TypeError(f"{wanted}, not {value!r}.")
    if not is_traced(value) and not (value >= 0 if zero_allowed else value > 0):
        raise ValueError(f"{wanted}, not {value}. Leave it out for the default.")
    return jnp.asarray(value, float)


def check_count(name: str, value: Any, least: int) -> Any:
    """An option that counts something, as an integer of at least `least`."""
    if value is None or is_traced(value):
        return value
    whole = value
    if isinstance(value, float | np.floating) and (value == np.inf or float(value).is_integer()):
        whole = int(min(float(value), MAX_COUNT))
    try:
        whole = operator.index(whole)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}.") from None
    if whole < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return min(whole, MAX_COUNT)
