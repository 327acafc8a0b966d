"""Finding the variables that are tiny by nature, such as a variance of 1e-9.

The constrained methods measure a variable by its size, or by 1 if that is more, since a start may
be near zero by chance. It is no chance if the objective bends within the variable's own size.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.vectors import halves, irregular, max_norm
from jaxtr._problem.problem import Problem
from jaxtr._xla.control import cond

# Scales are found for at most this many variables. Among more, some would look tiny by chance, and
# the search would take long to compile.
MAX_SCALED = 100
# A scale above this is left at 1, since the methods cope with so mild a difference.
TINY = 1e-2
# The relative move over which the curvature is measured.
NUDGE = 1e-2
# A move of one scale should change the objective by this share of what the strongest one does.
SHARE = 0.1
# If a constraint is over this many times the size of `x` away, the start says nothing of scales.
FAR = 1e3


def natural_scale(problem: Problem) -> Array:
    """A typical size for each variable, of at most 1."""
    x = problem.start

    def measured() -> Array:
        # Unevenly, since a common factor would not move a function of ratios.
        nudged = problem.move(x, NUDGE * x * (0.75 + irregular(x) / 4))
        grads, rows = jax.lax.map(
            lambda x: (problem.value_and_grad(x)[1], problem.constraints(x)), jnp.stack([x, nudged])
        )
        bends = jnp.abs(x * (grads[1] - grads[0])) / NUDGE
        strongest = jnp.maximum(max_norm(bends), max_norm(grads[0] * jnp.where(x == 0, 1, x)))
        scale = jnp.abs(x) * jnp.maximum(SHARE * strongest / bends, 1)
        eq, ineq = halves(rows[0], problem.equalities)
        violations = jnp.concatenate([jnp.abs(eq), -ineq])
        near = jnp.all(violations <= FAR * jnp.abs(rows[1] - rows[0]) / NUDGE)
        return jnp.where(near & (scale < TINY) & (scale > 0), scale, 1)

    return cond(jnp.any((x != 0) & (jnp.abs(x) < TINY)), measured, lambda: jnp.ones_like(x))
