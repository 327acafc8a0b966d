"""Finding a function's long sums and large gathers, and evaluating it with their results replaced.

Those are the *sites* at which `_sparsity/lifting.py` can add variables.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxtr._tracing import bodies, kinds, survey

# The least number of terms in a sum, or of entries in a gather, that makes it a site. A smaller one
# couples too few variables to matter.
MIN_LENGTH = 64
# A sum with more results than this is not of low rank.
MAX_SUM_RESULTS = 16


class CutSite(NamedTuple):
    """An array inside a function that could be made a variable of its own."""

    is_sum: bool
    size: int


def intercepted(
    closed: Any, inputs: Sequence[Array], replace: Callable[[CutSite, Array], Array]
) -> Array:
    """Evaluate a jaxpr whose last input is `x`, passing each site's value through `replace`."""

    def run(closed: Any, inputs: Sequence[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
        """Each value comes with whether it depends on `x`."""
        jaxpr, consts = bodies.opened(closed)
        given = [*((constant, False) for constant in consts), *inputs]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atom: Any) -> tuple[Any, bool]:
            return (atom.val, False) if isinstance(atom, core.Literal) else values[atom]

        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            if equation.primitive.name == "jit":
                outputs = run(equation.params["jaxpr"], operands)
            else:
                varies = [flag for _, flag in operands]
                arrays = bodies.replay(equation, *(array for array, _ in operands))
                if (site := _site(equation, varies)) is not None:
                    arrays = [replace(site, arrays[0])]
                outputs = [(array, any(varies)) for array in arrays]
            values.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    return jnp.asarray(
        run(closed, [*((data, False) for data in inputs[:-1]), (inputs[-1], True)])[0][0]
    )


def sites(closed: Any) -> tuple[CutSite, ...]:
    """The sites of a jaxpr, in the order of evaluation. They depend on its form alone."""
    found = []

    def note(site: CutSite, array: Array) -> Array:
        found.append(site)
        return array

    jax.make_jaxpr(lambda *inputs: intercepted(closed, inputs, note))(*closed.in_avals)
    return tuple(found)


def _site(equation: Any, varies: list[bool]) -> CutSite | None:
    name = equation.primitive.name
    is_sum = name in kinds.REDUCTIONS or name == "dot_general"
    if not (any(varies) if is_sum else name == "gather" and varies[0]):
        return None
    size = survey.size(output := equation.outvars[0])
    if not size or not jnp.issubdtype(output.aval.dtype, jnp.floating):
        return None
    if not is_sum:
        return CutSite(False, size) if size >= MIN_LENGTH else None
    axes = equation.params.get("axes") or equation.params.get("dimension_numbers", [[()]])[0][0]
    terms = survey.extent(equation.invars[0], axes)
    return CutSite(True, size) if size <= MAX_SUM_RESULTS and terms >= MIN_LENGTH else None
