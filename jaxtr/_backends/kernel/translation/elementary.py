"""The elementary functions, in arithmetic that vectorises. LLVM would call libm for each lane.

Each reduces its argument to a short interval, as in Cody and Waite (1980), and sums a Taylor series
there, to as many terms as the dtype can tell.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache

import numpy as np

from jaxtr._backends.kernel.ir.nodes import DTYPES, Node

_LN2 = Fraction("0.693147180559945309417232121458176568075500134360255")
_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687553")
# Up to this size, three pieces of π/2 reduce an angle. A larger one is left to libm.
MAX_ANGLE = 1e6


def _info(x: Node) -> np.finfo:
    return np.finfo(DTYPES[x.dtype])


@cache
def _pieces(value: Fraction, bits: int, count: int) -> list[float]:
    """Split a constant into `count` floats whose sum it is.

    All but the last have only `bits` significant bits, so that their small multiples are exact.
    """
    if count == 1:
        return [float(value)]
    unit = Fraction(2) ** (math.frexp(value)[1] - bits)
    head = value // unit * unit
    return [float(head), *_pieces(value - head, bits, count - 1)]


def polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """`Σ cₖ xᵏ`. The even and odd terms of a long one are two chains, which run side by side."""
    if len(coefficients) > 8:
        square = x * x
        return polynomial(square, coefficients[::2]) + x * polynomial(square, coefficients[1::2])
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def series(x: Node, coefficient: Callable[[int], float], reach: float) -> Node:
    """`Σ cₖ xᵏ` for `|x| ≤ reach`, up to the first term that is below the rounding of 1."""
    count = next(k for k in range(1, 99) if abs(coefficient(k)) * reach**k < _info(x).eps / 4)
    return polynomial(x, [coefficient(k) for k in range(count)])


def nearest(x: Node) -> tuple[Node, Node]:
    """The nearest integer to a small number, as a float and in the low bits of an integer."""
    shifted = x + (shift := 1.5 * 2 ** _info(x).nmant)
    return shifted - shift, shifted.view(f"i{x.bits}")


def with_sign_of(size: Node, x: Node) -> Node:
    """`copysign`, for a `size` whose own sign bit is clear."""
    bits = f"u{x.bits}"
    return (size.view(bits) | (x.view(bits) & (1 << (x.bits - 1)))).view(x.dtype)


def is_negative(x: Node) -> Node:
    """Whether the sign bit is set."""
    return x.view(f"i{x.bits}") < 0


def _exponential(x: Node, binary: bool = False) -> tuple[Node, Node]:
    """`h` and `q` such that `eˣ`, or `2ˣ`, is `2h (1 + q)`. `2h` alone could overflow too soon."""
    info, unit = _info(x), 1.0 if binary else float(_LN2)
    x = x.at_least(info.minexp * unit).at_most((info.maxexp + 0.25) * unit)
    k, bits = nearest(x * (1 / unit))
    high, low = _pieces(_LN2, info.nmant - 11, 2)
    rest = (x - k) * float(_LN2) if binary else x - k * high - k * low
    count = next(n for n in range(2, 99) if 0.35**n / math.factorial(n + 1) < info.eps / 4)
    tail = polynomial(rest, [1 / math.factorial(n) for n in range(2, count + 1)])
    return ((bits + (info.maxexp - 2)) << info.nmant).view(x.dtype), rest + rest * rest * tail


def exp(x: Node, binary: bool = False) -> Node:
    """`eˣ`, or `2ˣ`."""
    half, growth = _exponential(x, binary)
    return half * (growth * 2 + 2)


def expm1(x: Node) -> Node:
    """`eˣ − 1`."""
    half, growth = _exponential(x)
    return (abs(x) < 0.34).select(growth, 2 * (half * growth + (half - 0.5)))


def split_logarithm(x: Node) -> tuple[Node, Node]:
    """`k` and `log m`, where `x = 2ᵏ m` and `m` is within a factor of √2 of 1."""
    info, bits = _info(x), f"u{x.bits}"
    one, least = (x.like(value).view(bits) for value in (1, math.sqrt(0.5)))
    shifted = x.view(bits) + (one - least)
    f = ((shifted & (2**info.nmant - 1)) + least).view(x.dtype) - 1
    # The exponent becomes a float by lying in the low bits of one.
    power = x.like(2**info.nmant)
    k = ((shifted >> info.nmant) | power.view(bits)).view(x.dtype) - (power + (info.maxexp - 1))
    # log(1 + f) = 2 atanh(s), rearranged so that its largest term is exact.
    s = f / (2 + f)
    tail = s * s * series(s * s, lambda n: 2 / (2 * n + 3), 0.03)
    half_square = 0.5 * f * f
    return k, f - (half_square - s * (half_square + tail))


def _in_domain_of_log(x: Node, value: Node) -> Node:
    """`value` where `x` is positive and finite, and elsewhere the logarithm's −∞, ∞ or NaN."""
    # A GPU does not flush the denormals of float64, so they are taken for zero here.
    positive, zero = x >= (tiny := float(_info(x).tiny)), x > -tiny
    edge = positive.select(x, zero.select(x.like(-np.inf), np.nan))
    return (positive & (x < np.inf)).select(value, edge)


def log(x: Node) -> Node:
    """The natural logarithm."""
    (k, rest), (high, low) = split_logarithm(x), _pieces(_LN2, _info(x).nmant - 11, 2)
    return _in_domain_of_log(x, k * high + (k * low + rest))


def log2(x: Node) -> Node:
    """The binary logarithm, which is exact for a power of two."""
    k, rest = split_logarithm(x)
    return _in_domain_of_log(x, k + rest * float(1 / _LN2))


def log1p(x: Node) -> Node:
    """`log(1 + x)`, corrected to first order for the rounding of `1 + x`."""
    total = 1 + x
    return log(total) + ((total > 0) & (total < np.inf)).select((x - (total - 1)) / total, 0)


def _sine(x: Node, quarter_turns: int) -> Node:
    """`sin(x + quarter_turns π/2)`."""
    rest = x.to("f64")
    k, bits = nearest(rest * float(1 / _HALF_PI))
    for piece in _pieces(_HALF_PI, 33, 3):
        rest = rest - k * piece
    near = reduced_sine(rest.to(x.dtype), bits.to(f"i{x.bits}") + quarter_turns)
    far = abs(x) > MAX_ANGLE
    return far.select(x.graph.foreign("cos" if quarter_turns else "sin", x, guard=far), near)


def reduced_sine(rest: Node, quadrant: Node) -> Node:
    """`sin(rest + quadrant π/2)`, for `|rest| ≤ π/4`."""
    square = rest * rest
    odd = rest - rest * square * series(
        square, lambda n: (-1) ** n / math.factorial(2 * n + 3), 0.62
    )
    even = 1 - square * series(square, lambda n: (-1) ** n / math.factorial(2 * n + 2), 0.62)
    value = (quadrant & 1).equals(0).select(odd, even)
    return (quadrant & 2).equals(0).select(value, -value)


def sin(x: Node) -> Node:
    """The sine."""
    return _sine(x, 0)


def cos(x: Node) -> Node:
    """The cosine."""
    return _sine(x, 1)


def sinpi(x: Node) -> Node:
    """`sin(πx)`, which is exactly zero at a whole number."""
    whole = x.apply("rint")
    return _is_odd(whole).select(-(value := sin(math.pi * (x - whole))), value)


def cospi(x: Node) -> Node:
    """`cos(πx)`."""
    whole = x.apply("rint")
    return _is_odd(whole).select(-(value := sin(math.pi * (0.5 - abs(x - whole)))), value)


def _is_odd(whole: Node) -> Node:
    return (0.5 * whole).apply("floor").differs(0.5 * whole)


def atan2(y: Node, x: Node) -> Node:
    """The angle of the point `(x, y)`."""
    small, large = abs(x).at_most(abs(y)), abs(x).at_least(abs(y))
    ratio = large.equals(0).select(0, small.equals(large).select(1, small / large))
    turned = ratio > math.tan(math.pi / 8)
    t = turned.select((ratio - 1) / (ratio + 1), ratio)
    angle = t - t * (t * t) * series(t * t, lambda n: (-1) ** n / (2 * n + 3), 0.172)
    angle = turned.select(math.pi / 4 + angle, angle)
    angle = (abs(y) > abs(x)).select(math.pi / 2 - angle, angle)
    return with_sign_of(is_negative(x).select(math.pi - angle, angle), y)


def tanh(x: Node) -> Node:
    """The hyperbolic tangent."""
    growth = expm1(2 * abs(x).at_most(20))
    return with_sign_of(growth / (growth + 2), x)


def cosh(x: Node) -> Node:
    """The hyperbolic cosine, from `exp(x/2)`, since `exp(x)` overflows sooner."""
    root = exp(0.5 * abs(x))
    return 0.5 * root * root + 0.5 / (root * root)


def sinh(x: Node) -> Node:
    """The hyperbolic sine."""
    growth = expm1(abs(x))
    return with_sign_of((abs(x) < 20).select(0.5 * (growth + growth / (growth + 1)), cosh(x)), x)


def asinh(x: Node) -> Node:
    """The inverse of `sinh`."""
    size, far = abs(x), abs(x) > 1e9
    near = size + size * size / (1 + (1 + size * size).apply("sqrt"))
    return with_sign_of(log1p(far.select(size - 1, near)) + far.select(x.like(float(_LN2)), 0), x)


def acosh(x: Node) -> Node:
    """The inverse of `cosh`."""
    excess, far = x - 1, x > 1e9
    near = excess + excess.apply("sqrt") * (x + 1).apply("sqrt")
    return log1p(far.select(excess, near)) + far.select(x.like(float(_LN2)), 0)


def atanh(x: Node) -> Node:
    """The inverse of `tanh`."""
    return with_sign_of(abs(0.5 * log1p(2 * abs(x) / (1 - abs(x)))), x)


def power(x: Node, y: Node) -> Node:
    """`xʸ`. The logarithm needs more digits than the result has, so float64 is left to libm."""
    if x.dtype == "f64":
        return x.graph.foreign("pow", x, y)
    return signed_power(x, y, exp(y.to("f64") * log(abs(x).to("f64"))).to(x.dtype))


def signed_power(x: Node, y: Node, size: Node) -> Node:
    """`xʸ`, given `exp(y log |x|)`."""
    size = (y.equals(0) | x.equals(1) | (x.equals(-1) & abs(y).equals(np.inf))).select(1, size)
    whole = y.apply("floor").equals(y)
    odd = whole & _is_odd(y)
    undefined = (x < 0) & (x > -np.inf) & ~whole
    return undefined.select(np.nan, (odd & is_negative(x)).select(-size, size))
