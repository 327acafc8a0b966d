"""What a CPU's kernel calls in C, written in the IR, since a GPU's thread has no C library.

Each is a function of doubles. They are rare or costly, so each is printed once and then called.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from jaxtr._backends.kernel.ir.nodes import INDEX, Node
from jaxtr._backends.kernel.translation import elementary, special
from jaxtr._backends.kernel.translation.elementary import exp, log, with_sign_of

# A double is `mantissa × 2^(exponent − BIAS)`, where the mantissa is an integer of 53 bits.
MANTISSA, BIAS = 52, 1075
# 1/2π is held in so many words of 64 bits, the first of which lies before the binary point.
WORDS = 19


@cache
def _inverse_of_two_pi() -> np.ndarray:
    """The binary digits of 1/2π in `WORDS` words, by Machin's formula in integers."""
    one = 2 ** (64 * WORDS + 64)

    def arccot(n: int) -> int:
        return sum((-1) ** (k // 2) * (one // (k * n**k)) for k in range(1, one.bit_length(), 2))

    bits = (one << 64 * (WORDS - 1)) // (32 * arccot(5) - 8 * arccot(239))
    return np.frombuffer(bits.to_bytes(8 * WORDS), ">u8").astype(np.uint64)


def _unpacked(x: Node) -> tuple[Node, Node]:
    """The integer mantissa and the biased exponent of `|x|`."""
    bits = abs(x).view("u64")
    return (bits & (2**MANTISSA - 1)) | 2**MANTISSA, bits >> MANTISSA


def _high_product(a: Node, b: Node) -> Node:
    """The upper 64 bits of a product, to within two units."""
    low = 2**32 - 1
    return (a >> 32) * (b >> 32) + (((a >> 32) * (b & low)) >> 32) + (((a & low) * (b >> 32)) >> 32)


def _large_angle_sine(quarter_turns: int, x: Node) -> Node:
    """`sin(x + quarter_turns π/2)` for a large `x`, by the reduction of Payne and Hanek (1983).

    Only 128 bits of 1/2π bear on the angle's fraction of a turn.
    """
    mantissa, exponent = _unpacked(x)
    # A smaller angle is never asked for, but must not read outside the table.
    first = exponent.at_least(BIAS - 64) - (BIAS - 64)
    table, place, shift = x.graph.table(_inverse_of_two_pi(), "u64"), (first >> 6), first & 63
    words = [x.graph.load(table, (place + k).to(INDEX)) for k in range(3)]
    high, low = ((words[k] << shift) | (words[k + 1] >> 1 >> (63 - shift)) for k in range(2))
    turn = mantissa * high + _high_product(mantissa, low)
    turn = (x < 0).select(0 - turn, turn)
    quadrant = (turn + 2**61) >> 62
    rest = (turn - (quadrant << 62)).view("i64").to("f64") * (math.pi / 2**63)
    return (abs(x) < np.inf).select(elementary.reduced_sine(rest, quadrant + quarter_turns), np.nan)


def _power(x: Node, y: Node) -> Node:
    """`xʸ`. With `|x| = 2ᵏ m`, the product `y k` is large, so its fraction is taken exactly."""
    k, rest = elementary.split_logarithm(abs(x))
    head = (y.view("u64") >> 11 << 11).view("f64")
    doublings = (head * k + y * rest / math.log(2)).apply("rint")
    remainder = ((head * k - doublings) + (y - head) * k) * math.log(2) + y * rest
    # In two steps, since the whole power of two may lie just beyond the range.
    half = (doublings / 2).apply("floor")
    size = exp(half, binary=True) * exp(remainder) * exp(doublings - half, binary=True)
    size = (abs(rough := y * log(abs(x))) < 800).select(size, exp(rough))
    return elementary.signed_power(x, y, size)


def _cube_root(x: Node) -> Node:
    root = exp(log(size := abs(x)) / 3)
    refined = root - (root - size / (root * root)) / 3
    return with_sign_of(((root > 0) & (root < np.inf)).select(refined, abs(root)), x)


def _remainder(x: Node, y: Node) -> Node:
    """C's `fmod`, which is exact: long division of the mantissas, ten bits at a time."""
    (dividend, high), (divisor, low) = _unpacked(x), _unpacked(y)
    valid = (abs(x) < np.inf) & (abs(y) >= float(np.finfo(float).tiny))
    divides = valid & (abs(x) >= abs(y))

    def step(carry: list[Node]) -> list[Node]:
        _, rest, left = carry
        bits = left.at_most(10)
        return [left > bits, (rest << bits) % divisor, left - bits]

    _, rest, _ = x.graph.loop([divides, dividend, high - low], step)
    size = rest.to("f64") * 2.0**-MANTISSA * (low << MANTISSA).view("f64")
    return valid.select(divides.select(with_sign_of(size, x), x), np.nan)


def _inverse_erf(x: Node) -> Node:
    """`erfinv(x)`, by Halley's method from the approximation of Winitzki (2008), within 0.2%."""
    size = abs(x)
    depth, slope = -elementary.log1p(-size * size), 0.147
    middle = 2 / (math.pi * slope) - depth / 2
    near = depth / slope / ((middle * middle + depth / slope).apply("sqrt") + middle)

    def step(carry: list[Node]) -> list[Node]:
        _, z, count = carry
        excess = (size < 0.5).select(special.erf(z) - size, (1 - size) - special.erfc(z))
        newton = excess * exp(z * z) * (math.sqrt(math.pi) / 2)
        return [count < 3, z - newton / (1 + z * newton), count + 1]

    _, z, _ = x.graph.loop([x.graph.true, near.apply("sqrt"), x.graph.const(1, INDEX)], step)
    return with_sign_of(size.equals(1).select(np.inf, abs(z)), x)


ROUTINES: dict[str, Callable[..., Node]] = {
    "cbrt": _cube_root,
    "cos": partial(_large_angle_sine, 1),
    "fmod": _remainder,
    "pow": _power,
    "scipy.erfinv": _inverse_erf,
    "sin": partial(_large_angle_sine, 0),
}
