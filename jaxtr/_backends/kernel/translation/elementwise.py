"""Primitives that act on each entry by itself. Edge cases, such as overflow, follow XLA."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from jaxtr._backends.kernel.ir.nodes import BOOL, DTYPES, Node
from jaxtr._backends.kernel.translation import complexes, elementary, special
from jaxtr._backends.kernel.translation.complexes import Complex
from jaxtr._backends.kernel.translation.tensors import Tensor
from jaxtr._backends.kernel.translation.values import (
    Application,
    Rule,
    TensorPair,
    Unsupported,
    Value,
    dtypes_of,
    joined,
)


def mapped(function: Callable, call: Application, *operands: Value) -> list[Tensor]:
    """A function of scalars at each position of the output. A complex one gives two tensors."""
    graph, shape = call.graph, call.shape
    columns = [
        map(Complex, *(part.broadcast(shape).cells for part in each))
        if isinstance(each, TensorPair)
        else each.broadcast(shape).cells
        for each in operands
    ]
    cells = list(map(function, *columns))
    if not cells:
        return [Tensor(graph, shape, dtype, []) for dtype in dtypes_of(call.outputs[0].dtype)]
    halves = (
        [[z.re for z in cells], [z.im for z in cells]] if isinstance(cells[0], Complex) else [cells]
    )
    return [Tensor(graph, shape, each[0].dtype, each) for each in halves]


def _divide(a: Node, b: Node) -> Node:
    return a / b if a.is_float else b.equals(0).select(-1, a / _safe_divisor(a, b))


def _remainder(a: Node, b: Node) -> Node:
    return a % b if a.is_float else b.equals(0).select(a, a % _safe_divisor(a, b))


def _safe_divisor(a: Node, b: Node) -> Node:
    """The integer `b`, or 1 where dividing `a` by it would trap."""
    overflows = (
        a.equals(np.iinfo(DTYPES[a.dtype]).min) & b.equals(-1) if a.dtype[0] == "i" else False
    )
    return (b.equals(0) | overflows).select(1, b)


def _shift(op: Callable, kind: str, a: Node, by: Node) -> Node:
    """Shift `a` as a signed ("i") or unsigned ("u") integer. Any count is allowed, as in XLA."""
    count, dtype = by.to(f"u{a.bits}"), f"{kind}{a.bits}"
    shifted = op(a.to(dtype), count.at_most(a.bits - 1).to(dtype)).to(a.dtype)
    return shifted if kind == "i" else (count < a.bits).select(shifted, 0)


def _convert(call: Application, x: Any) -> Any:
    """Convert a scalar's dtype. A float saturates to an integer's range, and NaN becomes 0."""
    dtype, *other = dtypes_of(call.outputs[0].dtype)
    if other:
        z = x if isinstance(x, Complex) else Complex(x, x.like(0))
        return Complex(z.re.to(dtype), z.im.to(dtype))
    if isinstance(x, Complex):
        x = ~x.equals(0) if dtype == BOOL else x.re
    if not x.is_float or dtype[0] not in "iu":
        return x.to(dtype)
    limits = np.iinfo(DTYPES[dtype])
    inside = x.equals(x).select(x.at_least(limits.min), 0)
    beyond = x >= limits.max + 1
    return beyond.select(limits.max, beyond.select(0, inside).to(dtype))


def _bitcast(call: Application, x: Node) -> Node:
    if x.bits != int(call.dtype[1:]):
        raise Unsupported("bitcast_convert_type to another width")
    return x.view(call.dtype)


def _reduce_precision(call: Application, x: Node) -> Node:
    """The identity, which is how `jax.checkpoint` marks what it saves. Rounding is refused."""
    info = np.finfo(DTYPES[x.dtype])
    if call.params["exponent_bits"] < info.nexp or call.params["mantissa_bits"] < info.nmant:
        raise Unsupported("reduce_precision to fewer bits")
    return x


def _integer_power(x: Any, exponent: int) -> Any:
    if exponent <= 0:
        return 1 / _integer_power(x, -exponent) if exponent else x.like(1)
    if exponent == 1:
        return x
    root = _integer_power(x, exponent // 2)
    return root * root * x if exponent % 2 else root * root


def _power(x: Node, y: Node) -> Node:
    if y.op == "const" and y.detail in range(-4, 5):
        return _integer_power(x, int(y.detail))
    if y.op == "const" and 2 * y.detail in range(-5, 6):
        size = _integer_power(abs(x), int(abs(y.detail))) * x.apply("sqrt")
        size = x.equals(-np.inf).select(np.inf, abs(size))
        return size if y.detail > 0 else 1 / size
    return elementary.power(x, y.to(x.dtype))


def _select(which: Node, *cases: Any) -> Any:
    chosen = cases[0]
    for place, case in enumerate(cases[1:], 1):
        chosen = complexes.select(which if which.dtype == BOOL else which >= place, case, chosen)
    return chosen


def _sign(x: Node) -> Node:
    return (x > 0).select(1, (x < 0).select(-1, x))


def _round(call: Application, x: Node) -> Node:
    if call.params["rounding_method"].name == "TO_NEAREST_EVEN":
        return x.apply("rint")
    whole = abs(x).apply("floor")
    return elementary.with_sign_of((abs(x) - whole >= 0.5).select(whole + 1, whole), x)


def _next_after(x: Node, target: Node) -> Node:
    bits = x.view(f"i{x.bits}")
    moved = ((x < target) ^ (x < 0)).select(bits + 1, bits - 1).view(x.dtype)
    moved = x.equals(0).select(elementary.with_sign_of(bits.like(1).view(x.dtype), target), moved)
    return ((x < target) | (x > target)).select(moved, x.equals(target).select(target, np.nan))


def _in_total_order(compare: Callable) -> Callable[[Node, Node], Node]:
    """Compare floats by their bits, so that −0 < 0, and NaN lies beyond the infinities."""

    def rank(x: Node) -> Node:
        if not x.is_float:
            return x
        bits = x.view(f"i{x.bits}")
        return (bits < 0).select(bits ^ (2 ** (x.bits - 1) - 1), bits)

    return lambda a, b: compare(rank(a), rank(b))


def _population_count(x: Node) -> Node:
    return sum(((x >> bit) & 1 for bit in range(1, x.bits)), x & 1)


def _leading_zeros(x: Node) -> Node:
    bits = x.to(f"u{x.bits}")
    for step in range(int(math.log2(x.bits))):
        bits |= bits >> 2**step
    return _population_count(~bits).to(x.dtype)


def _sqrt_one_minus_square(x: Node) -> Node:
    return ((1 + x) * (1 - x)).apply("sqrt")


def _multiply(call: Application, a: Any, b: Any) -> Any:
    return a * b if call.params.get("out_dtype") is None else _convert(call, a) * _convert(call, b)


# These functions take real or complex scalars.
_ALGEBRAIC: dict[str, Callable] = {
    "add": operator.add,
    "add_any": operator.add,
    "complex": Complex,
    "fmuladd": lambda a, b, c: a * b + c,
    "neg": operator.neg,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": lambda x, *terms: reduce(lambda total, c: total * x + c, reversed(terms)),
    "select_n": _select,
    "square": lambda x: x * x,
    "sub": operator.sub,
}
# These functions need the equation's parameters, so their first argument is the `Application`.
_PARAMETRIC: dict[str, Callable] = {
    "bitcast_convert_type": _bitcast,
    "convert_element_type": _convert,
    "integer_pow": lambda call, x: _integer_power(x, call.params["y"]),
    "mul": _multiply,
    "reduce_precision": _reduce_precision,
    "round": _round,
}
_REAL: dict[str, Callable] = special.FUNCTIONS | {
    "abs": abs,
    "acos": lambda x: elementary.atan2(_sqrt_one_minus_square(x), x),
    "and": operator.and_,
    "asin": lambda x: elementary.atan2(x, _sqrt_one_minus_square(x)),
    "atan": lambda x: elementary.atan2(x, x.like(1)),
    "atan2pi": lambda y, x: elementary.atan2(y, x) / math.pi,
    "atanpi": lambda x: elementary.atan2(x, x.like(1)) / math.pi,
    "cbrt": lambda x: x.graph.foreign("cbrt", x),
    "ceil": lambda x: -(-x).apply("floor"),
    "clamp": lambda lower, x, upper: x.at_least(lower).at_most(upper),
    "clz": _leading_zeros,
    "conj": lambda x: Complex(x, x.like(0)),
    "cospi": elementary.cospi,
    "div": _divide,
    "eq": Node.equals,
    "eq_to": _in_total_order(Node.equals),
    "exp2": partial(elementary.exp, binary=True),
    "floor": lambda x: x.apply("floor"),
    "ge": operator.ge,
    "gt": operator.gt,
    "is_finite": lambda x: abs(x) < np.inf,
    "le": operator.le,
    "le_to": _in_total_order(operator.le),
    "logistic": lambda x: 1 / (1 + elementary.exp(-x)),
    "lt": operator.lt,
    "lt_to": _in_total_order(operator.lt),
    "max": Node.at_least,
    "min": Node.at_most,
    "ne": Node.differs,
    "nextafter": _next_after,
    "not": operator.invert,
    "or": operator.or_,
    "population_count": _population_count,
    "pow": _power,
    "rem": _remainder,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "shift_left": partial(_shift, operator.lshift, "u"),
    "shift_right_arithmetic": partial(_shift, operator.rshift, "i"),
    "shift_right_logical": partial(_shift, operator.rshift, "u"),
    "sign": _sign,
    "sinpi": elementary.sinpi,
    "sqrt": lambda x: x.apply("sqrt"),
    "tan": lambda x: elementary.sin(x) / elementary.cos(x),
    "tanpi": lambda x: elementary.sinpi(x) / elementary.cospi(x),
    "xor": operator.xor,
}
_REAL |= {
    name: getattr(elementary, name)
    for name in "acosh asinh atan2 atanh cos cosh exp expm1 log log1p log2 sin sinh tanh".split()  # noqa: SIM905
}


def _rule(name: str, call: Application, *operands: Value) -> Value:
    if name in _PARAMETRIC:
        function: Callable | None = partial(_PARAMETRIC[name], call)
    else:
        is_complex = isinstance(operands[0], TensorPair)
        function = _ALGEBRAIC.get(name) or (complexes.FUNCTIONS if is_complex else _REAL).get(name)
    if function is None:
        raise Unsupported(f"{name} of complex numbers")
    return joined(mapped(function, call, *operands))


RULES: dict[str, Rule] = {
    name: partial(_rule, name) for name in (*_ALGEBRAIC, *_PARAMETRIC, *_REAL, *complexes.FUNCTIONS)
}
