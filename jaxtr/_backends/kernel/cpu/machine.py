"""Turning LLVM's text into code that this process can call."""

import ctypes
import functools
import os
import re
from collections.abc import Sequence
from typing import Any

from llvmlite import binding as llvm

from jaxtr._backends.kernel.printing.codegen import Processor, object_code

# The kernel keeps to the limit that `--xla_cpu_max_isa` sets for XLA.
_LIMITED = {"SSE4_2": ("nehalem", 128), "AVX": ("sandybridge", 256), "AVX2": ("haswell", 256)}


def cores() -> int:
    """How many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _xla_flag(name: str) -> str | None:
    found = re.search(rf"--{name}=(\w+)", os.environ.get("XLA_FLAGS", ""))
    return found[1].upper() if found else None


@functools.cache
def host() -> Processor:
    """The processor that this runs on."""
    triple, name = llvm.get_process_triple(), llvm.get_host_cpu_name()
    features = llvm.get_host_cpu_features()
    bits = 512 if features.get("avx512f") else 256 if features.get("avx") else 128
    level = 0 if _xla_flag("xla_backend_optimization_level") == "0" else 1
    limit = _LIMITED.get(_xla_flag("xla_cpu_max_isa") or "")
    if limit is not None and triple.startswith("x86") and limit[1] <= bits:
        return Processor(triple, limit[0], "", limit[1], level)
    return Processor(triple, name, features.flatten(), bits, level)


@functools.cache
def _linker() -> Any:
    # The older linker scatters a module's sections, and aborts if they end up 2 GiB apart.
    return llvm.create_lljit_compiler(use_jit_link=True)


def _scipy_function(name: str) -> int:
    """The address of a function in `scipy.special.cython_special`, in its form for doubles."""
    from scipy import LowLevelCallable
    from scipy.special import cython_special

    read = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    for key, capsule in cython_special.__pyx_capi__.items():
        signature = LowLevelCallable(capsule).signature
        is_named = re.fullmatch(rf"(__pyx_fuse_\d+)?{name}", key)
        if is_named and signature.startswith("double (double"):
            return read(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature.encode())
    raise ImportError(f"scipy.special.cython_special has no {name}.")


def load(name: str, text: str, exports: Sequence[str]) -> Any:
    """Compile and link a module. The result maps `exports` to addresses, and keeps them valid."""
    builder = (
        llvm.JITLibraryBuilder().add_object_img(object_code(text, host())).add_current_process()
    )
    for function in set(re.findall(r"@scipy\.(\w+)", text)):
        builder.import_symbol(f"scipy.{function}", _scipy_function(function))
    for symbol in exports:
        builder.export_symbol(symbol)
    return builder.link(_linker(), name)
