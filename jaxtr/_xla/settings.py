"""The state of JAX around a call."""

import contextlib
import gc
import traceback
from collections.abc import Iterator

import jax
from jax.extend.core import get_opaque_trace_state


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()


def is_exported() -> bool:
    """Whether the caller is being traced by `jax.export`, which JAX has no other way to tell."""
    modules = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return jax.export.export.__module__ in modules


def full_precision() -> contextlib.AbstractContextManager:
    """Make full precision the default for matrix products, which on a TPU it is not."""
    return jax.default_matmul_precision("highest")


@contextlib.contextmanager
def solver_settings() -> Iterator[None]:
    """The settings that the solver is written for, whatever the caller's own code is held to.

    JAX runs a derivative or batching rule after the call has returned, so each needs them again.
    """
    with (
        full_precision(),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@contextlib.contextmanager
def gc_paused() -> Iterator[None]:
    """Pause Python's cycle collector, which would search a graph many times over as it grew."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
