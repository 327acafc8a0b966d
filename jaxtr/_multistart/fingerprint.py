"""Digests of a job that are the same in every process, and differ between jobs."""

import dataclasses
import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxtr._multistart.devices import to_host
from jaxtr._multistart.job import Job
from jaxtr._reading.program import prepare
from jaxtr._reading.staging import is_array

# These label an operation, and may hold the path of a file.
LABELS = frozenset({"name", "debug_info", "metadata"})
BLOCK_ENTRIES = 2**20


def fingerprint(job: Job) -> dict[str, str]:
    """A digest of each thing that the results depend on."""
    call, options = job.call, job.options
    leaves = jax.tree.leaves((call.x0, call.args))
    leaves = [job.members.get(*pair) for pair in enumerate(leaves)]
    starts = len(jax.tree.leaves(call.x0))
    settings = vars(options) | {"lanes": None, "callback": options.callback is not None}
    program, operands, _ = prepare(call, options.has_aux, options.loss)
    jaxprs = {name: function.jaxpr for name, function in program.functions.items()}
    limits = call.bounds, call.gtol, call.max_steps, call.x_scale, call.f_scale
    return {
        "starts": digest(leaves[:starts]),
        "args": digest(leaves[starts:]),
        "options": digest((settings, limits, operands.start.dtype)),
        "functions": digest((jaxprs, operands.captured)),
    }


def digest(value: Any) -> str:
    """The SHA-256 of what a value holds."""
    total = hashlib.sha256()
    for piece in _pieces(value):
        total.update(piece.encode() + b"\0" if isinstance(piece, str) else piece)
    return total.hexdigest()


def _pieces(value: Any) -> Iterator[str | bytes]:
    if isinstance(value, jax.Array):
        yield from _pieces(jax.tree.leaves(to_host(value))[0])
    elif is_array(value):
        yield f"{value.dtype}{value.shape}"
        for start in range(0, value.size, BLOCK_ENTRIES):
            yield np.asarray(value).flat[start : start + BLOCK_ENTRIES].tobytes()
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
    if hasattr(value, "eqns"):
        return [_equations(getattr(value, "jaxpr", value)), getattr(value, "consts", [])]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        held = [getattr(value, field.name) for field in dataclasses.fields(value) if field.repr]
        return [type(value).__qualname__, *held]
    return None


def _equations(jaxpr: Any) -> list:
    numbers: dict[Any, int] = {}

    def identify(atoms: list) -> list:
        return [
            np.asarray(atom.val)
            if isinstance(atom, core.Literal)
            else (numbers.setdefault(atom, len(numbers)), str(getattr(atom.aval, "shape", "")))
            for atom in atoms
        ]

    lines: list = [identify([*jaxpr.constvars, *jaxpr.invars])]
    for equation in jaxpr.eqns:
        params = {key: value for key, value in equation.params.items() if key not in LABELS}
        lines += [equation.primitive.name, params, identify([*equation.invars, *equation.outvars])]
    return [*lines, identify(jaxpr.outvars)]
