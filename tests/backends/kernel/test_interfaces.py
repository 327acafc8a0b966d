"""The kernel's side of XLA's interface, and other processors."""

import ctypes
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr._backends.kernel.cpu import handler, machine, plans
from tests.backends.kernel.both import in_kernel

HEADER = re.sub(r"//.*", "", Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text())
HEADER = re.sub(r"_XLA_FFI_API_STRUCT_FIELD\((\w+)\);", r"void* \1;", HEADER)
STRUCTS = dict(re.findall(r"struct (XLA_FFI_\w+) \{(.*?)\}", HEADER, re.DOTALL))
SHORT = {"int", "int32_t", "XLA_FFI_Handler_Traits", *re.findall(r"enum \{[^}]*\} (\w+);", HEADER)}


def layout(name):
    """The offset of each field of a C struct, and its size."""
    offsets, end = {}, 0
    for kind, field in re.findall(r"([\w*]+)\s+(\w+);", STRUCTS[name]):
        inner, size = layout(kind) if kind in STRUCTS else ({}, 4 if kind in SHORT else 8)
        end += -end % min(size, 8)
        offsets |= {each: end + at for each, at in inner.items() if field == "extension_base"}
        offsets[field], end = end, end + size
    return offsets, end + -end % 8


@pytest.mark.parametrize("name", handler.LAYOUTS)
def test_a_record_is_laid_out_as_in_the_installed_header(name):
    ours, (offsets, size) = handler.LAYOUTS[name], layout(f"XLA_FFI_{name}")
    fields = [field for field, _ in ours._fields_ if field not in ("unread", "unused")]
    assert {field: getattr(ours, field).offset for field in fields}.items() <= offsets.items()
    # XLA checks the size of a record that it is given.
    assert ctypes.sizeof(ours) == size or not name.endswith("_Args")


def test_the_constants_are_those_of_the_header():
    assert f"XLA_FFI_Extension_Metadata = {handler.METADATA_EXTENSION}," in HEADER
    assert f"XLA_FFI_Error_Code_ABORTED = {handler.ABORTED}," in HEADER
    assert f"#define XLA_FFI_API_MAJOR {handler.API_VERSION[0]}\n" in HEADER


def test_every_thread_flushes_denormals():
    def halved(x):
        return jax.lax.fori_loop(0, 300, lambda _, v: v / 2, x) * 2.0**300

    assert not np.any(jax.jit(jax.vmap(in_kernel(halved)))(np.full(200_000, 2.0**-750)))


def test_it_compiles_for_arm(monkeypatch):
    arm, texts = (
        machine.host()._replace(
            triple="aarch64-unknown-linux-gnu", name="neoverse-n1", features="", vector_bits=128
        ),
        [],
    )
    monkeypatch.setattr(machine, "host", lambda: arm)
    monkeypatch.setattr(plans, "register", lambda text, *_, **__: texts.append(text) or 1)
    monkeypatch.setattr(plans, "make_ready", lambda key: None)

    def fit(start, index):
        t = np.linspace(0, 1, 50)
        return jaxtr.least_squares(
            lambda p: jnp.sin(p[0] * t).at[index].add(p[1]) ** 1.7 - t, start
        ).x

    jax.jit(lambda *a: (jax.vmap(fit)(*a), fit(a[0][0], a[1][0]))).lower(
        np.ones((9, 2)), np.arange(9)
    )
    # Each fit has a stage in reserve.
    assert len(texts) == 4
    for text in (*texts[::2], handler.module()):
        code = machine.object_code(text, arm)
        assert code[:4] == b"\x7fELF" and int.from_bytes(code[18:20], "little") == 183
