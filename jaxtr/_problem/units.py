"""The units in which a problem is solved. They are powers of two, so nothing is rounded."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr._records.iteration import Multipliers


class Units(NamedTuple):
    """What each of the driver's quantities is multiplied by to give the caller's."""

    x: Any = 1.0
    root: Any = 1.0
    """The residuals' unit. The objective's is its square, which need not fit the dtype."""
    rows: Any = None
    """The units of the equalities and of the inequalities, if there are any to rescale."""

    @property
    def eq(self) -> Any:
        return 1.0 if self.rows is None else self.rows[0]

    @property
    def ineq(self) -> Any:
        return 1.0 if self.rows is None else self.rows[1]

    def value(self, value: Array) -> Array:
        """A value of the objective, in the caller's units."""
        return value * self.root * self.root

    def gradient(self, grad: Array) -> Array:
        """A gradient, in the caller's units."""
        return grad * (self.root * reciprocal(self.x)) * self.root

    def multipliers(self, multipliers: Multipliers) -> Multipliers:
        """Lagrange multipliers, in the caller's units."""
        pairs = zip(multipliers, (self.eq, self.ineq, self.x, self.x), strict=True)
        return Multipliers(*(each * (self.root / unit) * self.root for each, unit in pairs))

    def converted(self, fields: dict[str, Any]) -> dict[str, Any]:
        """Convert the fields of a `Point`, or of its tangent, that scale linearly with the units.

        The other fields, and those that are `None`, are left out.
        """
        rules: dict[str, Any] = {"x": lambda x: x * self.x, "grad": self.gradient}
        rules |= {"value": self.value, "barrier": self.value, "multipliers": self.multipliers}
        return {k: rule(fields[k]) for k, rule in rules.items() if fields.get(k) is not None}


def power_of_two(size: Array) -> Array:
    """The largest power of two up to `size`, clipped so that its reciprocal fits the dtype too."""
    precision = jnp.finfo(size.dtype)
    size = jnp.clip(lax.stop_gradient(size), precision.tiny, 1 / precision.tiny)
    bits = lax.bitcast_convert_type(size, f"int{precision.bits}")
    return lax.bitcast_convert_type(bits & -(2**precision.nmant), size.dtype)


def reciprocal(unit: Any) -> Any:
    """`1 / unit` for a power of two, by negating its exponent, which is quicker than dividing."""
    if isinstance(unit, float):
        return 1 / unit
    precision = jnp.finfo(unit.dtype)
    bits = lax.bitcast_convert_type(unit, f"int{precision.bits}")
    twice_bias = 2 * (precision.maxexp - 1)
    return lax.bitcast_convert_type(twice_bias * 2**precision.nmant - bits, unit.dtype)
