"""The arithmetic of the IR: what each operation means, and the identities that spare one.

Every identity holds for NaN and the infinities too. Like XLA's, they ignore the sign of a zero.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtr._backends.kernel.ir.nodes import BOOL, DTYPES, Node


class _StructuralZero(float):
    __slots__ = ()


STRUCTURAL_ZERO = _StructuralZero()
"""A tangent that is zero by construction. Unlike 0, it makes any product with it vanish."""

COMPARISONS = frozenset({"eq", "ne", "lt", "le"})
COMMUTATIVE = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne"})

# An integer is never divided by zero, or shifted by its width or more: translation sees to that.
# `shr` keeps the sign of a signed dtype. `max` and `min` give NaN if either operand is NaN.
MEANINGS: dict[str, Callable] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "rint": np.rint,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "shl": np.left_shift,
    "shr": np.right_shift,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
}


def rounded(value: Any, dtype: str) -> Any:
    """A Python number, rounded or wrapped around to a value that the dtype can hold."""
    if dtype[0] == "f":
        if dtype == "f64":
            return float(value)
        with np.errstate(all="ignore"):
            return float(np.float32(value))
    if dtype == BOOL:
        return bool(value)
    span = 1 << int(dtype[1:])
    return int(value) % span if dtype[0] == "u" else (int(value) + span // 2) % span - span // 2


def identity(combine: str, dtype: str) -> Any:
    """The identity element of the operation `combine`, such as 0 for "add"."""
    if combine not in ("max", "min"):
        return {"mul": 1, "and": -1}.get(combine, 0)
    if dtype == BOOL:
        return combine == "min"
    if dtype[0] == "f":
        return -np.inf if combine == "max" else np.inf
    return getattr(np.iinfo(DTYPES[dtype]), "min" if combine == "max" else "max")


def for_dtype(combine: str, dtype: str) -> str:
    """The operation that does `combine` on a dtype: for booleans, "and" or "or"."""
    logical = {"add": "or", "max": "or", "mul": "and", "min": "and"}
    return logical.get(combine, combine) if dtype == BOOL else combine


def folded_cast(op: str, constant: Node, dtype: str) -> Node:
    """A constant, converted to another dtype or read as one."""
    if constant.detail is STRUCTURAL_ZERO and dtype[0] == "f":
        return constant.graph.const(STRUCTURAL_ZERO, dtype)
    with np.errstate(all="ignore"):
        value = DTYPES[constant.dtype].type(constant.detail)
        value = value.astype(DTYPES[dtype]) if op == "convert" else value.view(DTYPES[dtype])
    return constant.graph.const(value.item(), dtype)


def simplified(op: str, args: tuple[Node, ...]) -> Node | None:
    """A cheaper node that is equal to the operation, or `None` if there is none."""
    a, b = args[0], args[-1]
    if op == "select":
        return _select(*args)
    if a.op != "const" and b.op != "const":
        if a is b and op in ("and", "or", "max", "min"):
            return a
        return a.args[0] if op == a.op == "neg" else None
    if a.detail is STRUCTURAL_ZERO and op in ("mul", "div", "neg"):
        return a
    if b.detail is STRUCTURAL_ZERO and op == "mul":
        return b
    if op in ("add", "sub") and a.op == b.op and a.detail == b.detail == 0:
        return a if a.detail is STRUCTURAL_ZERO else b if op == "add" else a
    if a.op == b.op:
        with np.errstate(all="ignore"):
            value = MEANINGS[op](*(DTYPES[each.dtype].type(each.detail) for each in args))
        return a.graph.const(value.item(), BOOL if op in COMPARISONS else a.dtype)
    if b.op == "const":
        return _with_constant(op, a, b)
    if op in COMMUTATIVE or op in ("max", "min"):
        return _with_constant(op, b, a)
    return -b if op == "sub" and a.is_float and a.detail == 0 else None


def _with_constant(op: str, a: Node, constant: Node) -> Node | None:
    """Simplify `op(a, constant)`, where `a` is not a constant."""
    value = constant.detail
    if value == 0 and op in ("add", "sub", "or", "xor", "shl", "shr"):
        return a
    if value == 1 and op in ("mul", "div"):
        return a
    if op == "mul" and value == -1:
        return -a
    if op in ("mul", "and") and value == 0 and not a.is_float:
        return constant
    if a.dtype == BOOL and op in ("and", "or"):
        return a if op == "and" else constant
    if op == a.op == "xor" and a.args[1] is constant:
        return a.args[0]
    if op in ("max", "min") and (value != value or value == identity(op, a.dtype)):
        return a if value == value else constant
    if op == "div" and a.is_float and 2**-100 < abs(value) < 2**100:
        return a * (1 / constant)  # As XLA does.
    if op == "ne" and value == 0 and a.op == "convert" and a.args[0].dtype == BOOL:
        return a.args[0]
    return None


def _select(condition: Node, if_true: Node, if_false: Node) -> Node | None:
    if condition.op == "const":
        return if_true if condition.detail else if_false
    if if_true is if_false:
        return if_true
    if condition.op == "xor" and condition.args[1].op == "const":
        return condition.args[0].select(if_false, if_true)
    if if_true.dtype == BOOL and "const" in (if_true.op, if_false.op):
        return (condition & if_true) | (~condition & if_false)
    if if_true.op == if_false.op == "const" and if_true.detail == if_false.detail == 0:
        return if_true.like(0) if str(if_true.detail) == str(if_false.detail) else None
    return None
