"""`sample_starts`: quasi-random starts in a box."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr._inputs.bounds import as_sides
from jaxtr._inputs.layout import Layout
from jaxtr._inputs.prefixes import for_each_side
from jaxtr._xla.settings import solver_settings


@solver_settings()
def sample_starts(count: int, bounds: Any, *, seed: int = 0) -> Any:
    """Draw starts that fill a box more evenly than random ones, from a scrambled Sobol sequence.

    With one seed, a longer draw begins with the shorter one. Beyond the 21,201 variables that the
    sequence covers, the draw is uniform.

    Args:
        count: How many starts.
        bounds: `(lower, upper)`, finite. One side is a pytree like a start, and the other is too,
            or is a scalar. A list of numbers counts as one array. Or a `scipy.optimize.Bounds`.
        seed: The seed of the scrambling.

    Returns:
        A pytree whose leaves have a leading axis of length `count`.

    Example:
        >>> import jaxtr
        >>> jaxtr.sample_starts(100, ([-5, 0], [5, 1])).shape
        (100, 2)
    """
    from scipy.stats import qmc  # Importing it would slow `import jaxtr` down.

    if operator.index(count) < 0:
        raise ValueError(f"count must not be negative, but it is {count}.")
    sides = tuple(map(_as_floats, as_sides(bounds)))
    layout = Layout(_template(*sides))
    lower, upper = map(layout.spread, for_each_side(sides, layout.template))
    if not jnp.all(jnp.isfinite(lower) & jnp.isfinite(upper) & (lower <= upper)):
        raise ValueError("bounds must be finite, with lower at most upper, to draw starts in them.")
    if lower.size > qmc.Sobol.MAXDIM:
        unit = np.random.default_rng(seed).random((count, lower.size))
    else:
        sobol = qmc.Sobol(lower.size, seed=seed)
        # SciPy warns unless its first draw is a power of two, though any length is well spread.
        unit = np.concatenate([sobol.random(1), sobol.random(count)])[:count]
    points = jnp.clip(lower + (upper - lower) * jnp.asarray(unit, layout.dtype), lower, upper)
    return jax.vmap(layout.unflatten)(points)


def _as_floats(side: Any) -> Any:
    def is_numbers(node: Any) -> bool:
        return isinstance(node, list | tuple) and all(map(np.isscalar, node))

    return jax.tree.map(lambda leaf: jnp.asarray(leaf) * 1.0, side, is_leaf=is_numbers)


def _template(lower: Any, upper: Any) -> Any:
    """A pytree shaped like one start, from bounds of which one side may be a scalar."""
    structure: Any = jax.tree.structure(lower)
    if structure == jax.tree.structure(upper):
        return jax.tree.map(jnp.add, lower, upper)
    return upper if isinstance(lower, jax.Array) else lower
