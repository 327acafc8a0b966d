"""Special functions. Those that likelihoods use are in arithmetic, and the rest call C."""

import math
from collections.abc import Callable
from functools import cache, partial, wraps

import numpy as np
import scipy

from jaxtr._backends.kernel.ir.nodes import Node
from jaxtr._backends.kernel.translation.elementary import (
    cos,
    exp,
    log,
    polynomial,
    series,
    sin,
    with_sign_of,
)

# The asymptotic series are summed this far to the right of their argument, to so many terms.
SHIFT, TERMS = 8, 9


@cache
def _bernoulli() -> list[tuple[int, float]]:
    """`2k` and `B₂ₖ`, from `k = 1`."""
    return [(n, float(b)) for n, b in enumerate(scipy.special.bernoulli(2 * TERMS)) if n > 1 and b]


def _in_double(function: Callable[..., Node]) -> Callable[..., Node]:
    """Evaluate a function in float64, because its formula loses a digit or two to cancellation."""

    @wraps(function)
    def wider(*args: Node) -> Node:
        return function(*(each.to("f64") for each in args)).to(args[-1].dtype)

    return wider


def _reflected(x: Node) -> tuple[Node, Node, Node]:
    """For the reflection formulas: whether `x ≤ 0`; `1 − x` if so, or else `x`; and `πx` mod π."""
    left = x <= 0
    return left, left.select(1 - x, x), math.pi * (x - x.apply("rint"))


def _rising(x: Node) -> tuple[Node, Node, Node]:
    """Shift `x` into the range of the asymptotic series, by the recurrence `Γ(x + 1) = x Γ(x)`.

    Return the shifted point, the product `x (x + 1) …` of the factors passed, and its derivative.
    """
    product, slope, near = x, x.like(1), x < SHIFT
    for k in range(1, SHIFT):
        product, slope = product * (x + k), slope * (x + k) + product
    return near.select(x + SHIFT, x), near.select(product, 1), near.select(slope, 0)


@_in_double
def lgamma(x: Node) -> Node:
    """`log |Γ(x)|`, by Stirling's series."""
    left, right, angle = _reflected(x)
    z, product, _ = _rising(right)
    tail = polynomial(1 / (z * z), [b / (n * (n - 1)) for n, b in _bernoulli()]) / z
    stirling = (z - 0.5) * (log(z) - 1) + (math.log(2 * math.pi) / 2 - 0.5) + tail
    factor = log(left.select(abs(sin(angle)) / (math.pi * product), product))
    value = left.select(-stirling, stirling) - factor
    return abs(x).equals(np.inf).select(np.inf, (x.equals(1) | x.equals(2)).select(0, value))


@_in_double
def digamma(x: Node) -> Node:
    """The derivative of `lgamma`."""
    left, right, angle = _reflected(x)
    z, product, slope = _rising(right)
    inverse = 1 / z
    tail = polynomial(inverse * inverse, [b / n for n, b in _bernoulli()])
    value = log(z) - inverse * (0.5 + inverse * tail) - slope / product
    mirrored = angle.equals(0).select(np.nan, value - math.pi * cos(angle) / sin(angle))
    return left.select(mirrored, value)


def _hurwitz(s: Node, q: Node, inverse_power: Callable[[Node], Node]) -> Node:
    """`Σ (q + k)⁻ˢ`, by the Euler–Maclaurin formula, given `x ↦ x⁻ˢ`."""
    total = sum((inverse_power(q + k) for k in range(1, 2 * SHIFT)), inverse_power(q))
    z = q + 2 * SHIFT
    inverse = 1 / z
    tail, factor = z / (s - 1) + 0.5, s * inverse
    for n, b in _bernoulli():
        tail = tail + b / math.factorial(n) * factor
        factor = factor * ((s + (n - 1)) * (s + n)) * (inverse * inverse)
    return total + inverse_power(z) * tail


@_in_double
def zeta(s: Node, q: Node) -> Node:
    """Hurwitz's zeta function."""
    value = _hurwitz(s, q, lambda x: x.graph.foreign("pow", x, -s))
    return s.equals(1).select(np.inf, (s < 1).select(np.nan, value))


@_in_double
def polygamma(n: Node, x: Node) -> Node:
    """The `n`th derivative of `digamma`."""
    if n.op == "const" and n.detail in range(1, 9):
        order = int(n.detail)
        total = _hurwitz(n + 1, x, lambda z: math.prod([1 / z] * order, start=1 / z))
        return total * ((-1) ** (order + 1) * math.factorial(order))
    value = exp(lgamma(n + 1)) * zeta(n + 1, x)
    value = n.equals(0).select(digamma(x), (n % 2).equals(0).select(-value, value))
    return ((n < 0) | n.apply("floor").differs(n)).select(np.nan, value)


@cache
def _scaled_erfc(degree: int) -> list[float]:
    """The polynomial in `t = (x − 3) / (x + 3)` that interpolates `(1 + 2x) exp(x²) erfc(x)`."""

    def exact(t: np.ndarray) -> np.ndarray:
        x = 3 * (1 + t) / (1 - t)
        return (1 + 2 * x) * scipy.special.erfcx(x)

    chebyshev = np.polynomial.chebyshev
    nodes = chebyshev.chebpts1(8 * degree)
    return chebyshev.cheb2poly(chebyshev.chebfit(nodes, exact(nodes), degree)).tolist()


def erfc(x: Node) -> Node:
    """`1 − erf(x)`, by the form of Shepherd and Laframboise (1981)."""
    size = abs(x).at_most(30)
    scaled = polynomial((size - 3) / (size + 3), _scaled_erfc(23 if x.dtype == "f64" else 10))
    # The square of the leading digits is exact, and the rest of the exponent is small.
    head = (size * 64).apply("rint") / 64
    tail = scaled / (1 + 2 * size) * exp((head - size) * (head + size)) * exp(-(head * head))
    return (x < 0).select(2 - tail, tail)


def erf(x: Node) -> Node:
    """The error function."""
    terms = series(x * x, lambda n: (-1) ** n / (math.factorial(n) * (2 * n + 1)), 0.5)
    far = with_sign_of(abs(1 - erfc(abs(x))), x)
    return (x * x < 0.5).select(2 / math.sqrt(math.pi) * x * terms, far)


def _scaled_bessel(order: int, x: Node) -> Node:
    """`exp(−|x|) Iₙ(x)` of order 0 or 1: Abramowitz and Stegun (1964), 9.6.10 and 9.7.1."""
    size = abs(x)
    # From here on, the least term of the asymptotic series is below the rounding.
    half = 10 if x.dtype == "f64" else 4

    def ascending(k: int) -> float:
        return half ** (2 * k) / (math.factorial(k) * math.factorial(k + order))

    def asymptotic(k: int) -> float:
        factors = range(1, k + 1)
        return math.prod(((2 * j - 1) ** 2 - 4 * order**2) / (16 * half * j) for j in factors)

    near = series(size * size / (2 * half) ** 2, ascending, 1) * exp(-size)
    far = series(2 * half / size, asymptotic, 1) / (math.sqrt(2 * math.pi) * size.apply("sqrt"))
    value = (size < 2 * half).select(near * size / 2 if order else near, far)
    return with_sign_of(value, x) if order else value


def _foreign(name: str) -> Callable[..., Node]:
    return lambda *args: args[0].graph.foreign(name, *args)


FUNCTIONS: dict[str, Callable[..., Node]] = {
    "bessel_i0e": partial(_scaled_bessel, 0),
    "bessel_i1e": partial(_scaled_bessel, 1),
    "digamma": digamma,
    "erf": erf,
    "erf_inv": _foreign("scipy.erfinv"),
    "erfc": erfc,
    "igamma": _foreign("scipy.gammainc"),
    "igammac": _foreign("scipy.gammaincc"),
    "lgamma": lgamma,
    "polygamma": polygamma,
    "regularized_incomplete_beta": _foreign("scipy.betainc"),
    "zeta": zeta,
}
