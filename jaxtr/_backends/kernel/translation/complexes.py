"""Complex arithmetic, on the real and imaginary parts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxtr._backends.kernel.ir.nodes import Node
from jaxtr._backends.kernel.translation import elementary as real


@dataclass(frozen=True, slots=True)
class Complex:
    """A complex scalar, as two nodes. The other operand of `+`, `-` or `*` may be real."""

    re: Node
    im: Node

    def like(self, value: Any) -> "Complex":
        """A real value as a complex one."""
        return (
            value if isinstance(value, Complex) else Complex(self.re.like(value), self.re.like(0))
        )

    def __neg__(self) -> "Complex":
        return Complex(-self.re, -self.im)

    def __add__(self, other: Any) -> "Complex":
        other = self.like(other)
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: Any) -> "Complex":
        return self + -self.like(other)

    def __rsub__(self, other: Any) -> "Complex":
        return -self + other

    def __mul__(self, other: Any) -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.re * other, self.im * other)
        a, b, c, d = self.re, self.im, other.re, other.im
        return Complex(a * c - b * d, a * d + b * c)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: "Complex") -> "Complex":
        """Smith's (1962) method, which squares nothing. The limits at 0 and ∞ are those of C."""
        wide = abs(other.re) >= abs(other.im)
        large, small = wide.select(other.re, other.im), wide.select(other.im, other.re)
        a, b = wide.select(self.re, self.im), wide.select(self.im, self.re)
        ratio = (large.equals(0) | abs(large).equals(np.inf)).select(0, small / large)
        size = large + ratio.equals(0).select(0, small * ratio)
        turned = (b - a * ratio) / size
        return Complex((a + b * ratio) / size, wide.select(turned, -turned))

    def __rtruediv__(self, other: Any) -> "Complex":
        return self.like(other) / self

    def __abs__(self) -> Node:
        small, large = abs(self.re).at_most(abs(self.im)), abs(self.re).at_least(abs(self.im))
        ratio = small.equals(large).select(1, small / large)
        return large * (1 + ratio * ratio).apply("sqrt")

    def equals(self, other: Any) -> Node:
        """Whether both parts are equal."""
        other = self.like(other)
        return self.re.equals(other.re) & self.im.equals(other.im)


def select(condition: Node, if_true: Any, if_false: Any) -> Any:
    """Choose between two scalars, which may be complex."""
    if not isinstance(if_false, Complex):
        return condition.select(if_true, if_false)
    if_true = if_false.like(if_true)
    return Complex(
        condition.select(if_true.re, if_false.re), condition.select(if_true.im, if_false.im)
    )


def _exp(z: Complex) -> Complex:
    size = real.exp(z.re)
    return Complex(size * real.cos(z.im), z.im.equals(0).select(0, size * real.sin(z.im)))


def _expm1(z: Complex) -> Complex:
    half = real.sin(0.5 * z.im)
    return Complex(real.expm1(z.re) * real.cos(z.im) - 2 * half * half, _exp(z).im)


def _log(z: Complex) -> Complex:
    return Complex(real.log(abs(z)), real.atan2(z.im, z.re))


def _log1p(z: Complex) -> Complex:
    near, far = 0.5 * real.log1p(z.re * (2 + z.re) + z.im * z.im), _log(z + 1)
    return Complex((abs(z) < 0.5).select(near, far.re), far.im)


def _sqrt(z: Complex) -> Complex:
    large = (0.5 * abs(z.re) + 0.5 * abs(z)).apply("sqrt")
    small, right = large.equals(0).select(0, 0.5 * abs(z.im) / large), z.re >= 0
    return Complex(right.select(large, small), real.with_sign_of(right.select(small, large), z.im))


def _pow(z: Complex, w: Complex) -> Complex:
    return select(w.equals(0), 1, select(z.equals(0) & (w.re > 0), 0, _exp(w * _log(z))))


def _sinh(z: Complex) -> Complex:
    return Complex(real.sinh(z.re) * real.cos(z.im), real.cosh(z.re) * real.sin(z.im))


def _cosh(z: Complex) -> Complex:
    return Complex(real.cosh(z.re) * real.cos(z.im), real.sinh(z.re) * real.sin(z.im))


def _tanh(z: Complex) -> Complex:
    level, sine, cosine = real.tanh(z.re), real.sin(z.im), real.cos(z.im)
    return Complex(level * cosine, sine) / Complex(cosine, level * sine)


def _rotated(hyperbolic: Callable[[Complex], Complex]) -> Callable[[Complex], Complex]:
    """`z ↦ −i f(iz)`."""

    def circular(z: Complex) -> Complex:
        w = hyperbolic(Complex(-z.im, z.re))
        return Complex(w.im, -w.re)

    return circular


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": abs,
    "conj": lambda z: Complex(z.re, -z.im),
    "cos": lambda z: _cosh(Complex(-z.im, z.re)),
    "cosh": _cosh,
    "div": lambda z, w: z / w,
    "eq": Complex.equals,
    "exp": _exp,
    "expm1": _expm1,
    "imag": lambda z: z.im,
    "log": _log,
    "log1p": _log1p,
    "logistic": lambda z: 1 / (1 + _exp(-z)),
    "ne": lambda z, w: ~z.equals(w),
    "pow": lambda z, w: _pow(z, w if isinstance(w, Complex) else z.like(w.to(z.re.dtype))),
    "real": lambda z: z.re,
    "rsqrt": lambda z: 1 / _sqrt(z),
    "sign": lambda z: select(z.equals(0), 0, z * (1 / abs(z))),
    "sin": _rotated(_sinh),
    "sinh": _sinh,
    "sqrt": _sqrt,
    "tan": _rotated(_tanh),
    "tanh": _tanh,
}
