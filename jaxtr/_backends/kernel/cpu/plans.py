"""The kernels and the plans that this process knows, and the handler that runs them.

A call names its plan by a digest of the code and of the plan, never by an address. So a program
that comes from JAX's cache on disk finds the plan that this process made while lowering it.
"""

import atexit
import ctypes
import functools
import hashlib
import threading
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxtr._backends import interrupt
from jaxtr._backends.kernel.cpu import handler, machine
from jaxtr._backends.kernel.cpu.handler import REGISTRY
from jaxtr._backends.kernel.cpu.queue import LaunchPlan

TARGET = "jaxtr_kernel"


@dataclass
class _KernelModule:
    """A kernel's module: as text until it is first needed, and then as a library."""

    text: str
    names: list[str]
    library: Any = None


# A program that is running may need these at any time, so they last as long as the process.
_codes: dict[str, _KernelModule] = {}
_plans: dict[int, tuple[LaunchPlan, str, list[np.ndarray]]] = {}
_never_pressed = ctypes.c_int64()
_lock = threading.RLock()


@functools.cache
def _runtime() -> None:
    """Compile the handler and register it."""
    library = machine.load("runtime", handler.module(), ["handle"])
    callback, last = ctypes.CFUNCTYPE(None, ctypes.c_int64)(make_ready), LaunchPlan()
    REGISTRY.compile = ctypes.cast(callback, ctypes.c_void_p).value
    REGISTRY.newest = ctypes.addressof(last)
    function = ctypes.CFUNCTYPE(None)(library["handle"])
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(function), platform="cpu")
    # A program that nobody waited for may still be running while Python frees its modules.
    needed = library, callback, last, _codes, _plans, _never_pressed, REGISTRY, interrupt.PRESSES
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(needed))
    atexit.register(_stop_compiling)


def _stop_compiling() -> None:
    """Stop the handler from calling Python, which XLA's threads may not do once it is exiting."""
    with _lock:
        REGISTRY.compile = 0


def register(text: str, names: list[str], transfers: dict[str, np.ndarray], **numbers: int) -> int:
    """Make a `LaunchPlan` unless an equal one exists, and return its key.

    `text` is the kernel's module, and `names` are its functions. `transfers` and `numbers` are the
    plan's fields, by name.
    """
    digest = hashlib.sha256(text.encode()).hexdigest()
    # Ctrl-C is meant for the main thread, so it leaves alone what another thread has compiled.
    interruptible = interrupt.in_main_thread()
    described = repr(
        (digest, numbers, interruptible, [each.tolist() for each in transfers.values()])
    )
    key = int(hashlib.sha256(described.encode()).hexdigest()[:15], 16)
    interrupt.listen()
    with _lock:
        _runtime()
        _codes.setdefault(digest, _KernelModule(text, names))
        if key not in _plans:
            fields = numbers | {name: each.ctypes.data for name, each in transfers.items()}
            fields["presses"] = ctypes.addressof(
                interrupt.PRESSES if interruptible else _never_pressed
            )
            plan = LaunchPlan(key, REGISTRY.newest, **fields)
            _plans[key] = plan, digest, list(transfers.values())
            REGISTRY.newest = ctypes.addressof(plan)
    return key


def make_ready(key: int) -> None:
    """Compile a plan's kernel, if need be. The handler calls this on finding it uncompiled."""
    with _lock:
        plan, digest, _ = _plans[key]
        code = _codes[digest]
        if code.library is None:
            code.library, code.text = machine.load(digest, code.text, code.names), ""
        # Other threads take `start` for the sign that the plan is ready.
        for name in reversed(code.names):
            setattr(plan, name, code.library[name])
