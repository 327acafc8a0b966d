"""What the caller's functions must return, and what to say when they do not."""

import contextlib
import traceback
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._calls.options import Options
from jaxtr._inputs.arrays import FOR_DATES, is_dates
from jaxtr._inputs.leaves import is_array
from jaxtr._inputs.tables import is_table


class NotTraceableError(TypeError):
    """A function needs concrete values where JAX gives it tracers."""


@contextlib.contextmanager
def explaining_failures(name: str, **data: Any) -> Iterator[None]:
    """Add advice to the error of a function that JAX cannot trace.

    `data` holds the function's arguments by name, which are searched for dates if it fails.
    """
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        frames = traceback.walk_tb(error.__traceback__)
        if any(frame.f_globals.get("__name__", "").startswith("pandas.") for frame, _ in frames):
            raise NotTraceableError(
                f"{name} gives a traced value to pandas, which cannot hold it. Pass the Series or "
                "DataFrame in args, where it works in arithmetic, or call to_numpy() on it."
            ) from error
        raise NotTraceableError(
            f"{name} could not be traced by JAX. Write it with jax.numpy rather than NumPy or "
            "math, and with jnp.where or lax.cond rather than a Python `if` on its inputs. For a "
            "NumPy objective, use scipy.optimize.minimize(..., method=jaxtr.as_scipy())."
        ) from error
    except TypeError as error:
        # A function may turn dates into numbers itself, so they are blamed only once it has failed.
        for argument, tree in data.items():
            for path, leaf in jax.tree.leaves_with_path(tree):
                if is_dates(leaf) and not is_table(leaf):
                    place = argument + jax.tree_util.keystr(path)
                    raise TypeError(
                        f"{name} failed, and {place} holds dates or durations, which JAX does not "
                        f"take. {FOR_DATES} The failure was: {error}"
                    ) from error
        raise


def as_arrays(tree: Any) -> Any:
    """Residuals or constraints, with an array for every leaf."""
    return jax.tree.map(jnp.asarray, tree)


def objective_arrays(output: Any, options: Options, batch: Any = None) -> tuple[list[Array], Any]:
    """Check what the objective returned, and split it into a list of arrays and the aux.

    `batch` holds the rows that it was given, if the call has `data`.
    """
    aux = None
    if options.has_aux:
        if not isinstance(output, tuple | list) or len(output) != 2:
            name = options.function_name
            raise TypeError(f"With has_aux=True, {name} must return a pair (output, aux).")
        output, aux = output
    if options.loss is None:
        return [_as_scalar(output)], aux
    residuals = jax.tree.leaves(as_arrays(output))
    if batch is not None:
        _check_rows(residuals, len(jax.tree.leaves(batch)[0]))
    return residuals, aux


def _check_rows(residuals: list[Array], rows: int) -> None:
    # With one row, `squeeze` takes the first axis too.
    misfits = [each.shape for each in residuals if each.shape[:1] != (rows,)]
    if misfits and rows > 1:
        raise ValueError(
            f"With data, each array of residuals must have the batch's {rows:,} rows first, but "
            f"one has shape {misfits[0]}. To add a penalty, give minimize the mean square "
            "plus that."
        )


def _as_scalar(output: Any) -> Array:
    if not (is_array(output) or isinstance(output, float | int)):
        raise TypeError(
            f"fun must return a scalar, but it returned {type(output).__name__}. "
            "If it returns (value, aux), pass has_aux=True."
        )
    if jnp.ndim(output) != 0:
        raise TypeError(
            f"fun must return a scalar, but it returned an array of shape {output.shape}. "
            "Sum it, or pass residuals to least_squares."
        )
    if jnp.result_type(output).kind in "biuc":
        raise TypeError(
            f"fun must return a real floating-point scalar, not {jnp.result_type(output)}. "
            "Take jnp.abs or jnp.real of a complex value."
        )
    return jnp.asarray(output)
