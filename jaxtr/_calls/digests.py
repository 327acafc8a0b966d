"""Digests that are the same in every process, of plain values and of what a call computes."""

import dataclasses
import hashlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxtr._calls.call import Reading
from jaxtr._inputs.leaves import is_array

# An array is read in blocks, so that a large or a broadcast one is never copied whole.
BLOCK_ENTRIES = 2**20


class Identity(NamedTuple):
    """Digests of the forms of a call's functions, and of the values that they hold.

    They differ between versions of JAX.
    """

    form: str
    values: str


def identity(reading: Reading) -> Identity:
    """The digests of the functions of a call, and of their custom rules."""
    forms = {name: [draft.form, *draft.rules] for name, draft in reading.drafts.items()}
    return Identity(
        digest({name: [form.key for form in each] for name, each in forms.items()}),
        digest({name: [form.contents() for form in each] for name, each in forms.items()}),
    )


def digest(value: Any) -> str:
    """The SHA-256 of what a value holds. Checkpoints store these, so it must never change."""
    total = hashlib.sha256()
    for piece in _pieces(value):
        total.update(piece.encode() + b"\0" if isinstance(piece, str) else piece)
    return total.hexdigest()


def _pieces(value: Any) -> Iterator[str | bytes]:
    if is_array(value):
        entries = np.asarray(value)
        yield f"{entries.dtype}{entries.shape}"
        for start in range(0, entries.size, BLOCK_ENTRIES):
            yield entries.flat[start : start + BLOCK_ENTRIES].tobytes()
    elif (parts := _parts(value)) is not None:
        yield "("
        for part in parts:
            yield from _pieces(part)
        yield ")"
    else:
        # An address is all that differs between two runs of one script.
        yield re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _parts(value: Any) -> list | tuple | None:
    """What a container holds, in an order that does not depend on hashing."""
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, dict):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, set | frozenset):
        return sorted(map(digest, value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        held = [getattr(value, field.name) for field in dataclasses.fields(value) if field.repr]
        return [type(value).__qualname__, *held]
    return None
