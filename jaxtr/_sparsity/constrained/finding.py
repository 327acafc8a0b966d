"""From the traced Lagrangian and constraints to the structure of their primal-dual matrix."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxtr._sparsity import colouring
from jaxtr._sparsity.colouring import Colouring
from jaxtr._sparsity.constrained.structure import KKTPattern
from jaxtr._sparsity.finding import (
    MAX_WIDTH,
    WIDE_ENTRIES,
    Finding,
    attempt,
    compressed,
    digest_of,
    fitting_fill,
)
from jaxtr._sparsity.libraries import Qdldl, narrowest
from jaxtr._sparsity.patterns import NO_HESSIAN, Patterns
from jaxtr._sparsity.structure import CALLS_COST
from jaxtr._tracing import cuts
from jaxtr._tracing.dependence.context import Context
from jaxtr._tracing.dependence.rows import FULL_ROWS, Budget, NotSparse
from jaxtr._xla.device import NO_HOST
from jaxtr._xla.reductions import LONG

# The cost of an operation in a product of dense matrices, in the units of `costs`.
DENSE_COST = 0.1


class Machine(NamedTuple):
    """What a solve's device offers."""

    runs_loops: bool
    """Whether a long loop of tiny steps is quick. On a GPU, XLA launches kernels at each one."""
    has_host: bool
    """Whether a compiled program can call back to the host."""


def find(
    lagrangian: Any, constraints: Any, known: Sequence[Any], insist: bool, machine: Machine
) -> Finding:
    """Find the `KKTPattern` from the jaxprs of the Lagrangian and the constraints.

    Both take the data, whose values are `known`, and then `x`. The Lagrangian takes multipliers
    between them.
    """
    size = constraints.in_avals[-1].size
    context = Context(Budget(size) if insist else Budget(min(size / 2, MAX_WIDTH), WIDE_ENTRIES))

    def structure() -> KKTPattern:
        jacobian = _jacobian_colourings(Patterns(constraints, known, True, context))
        hessian = compressed(Patterns(lagrangian, [*known, None], False, context))
        draft = KKTPattern(hessian, jacobian, insist)
        fill = fitting_fill(draft.lower[0])
        rows = draft.shape[0]
        # A dense step: the products and the factorisation, and the passes over each entry.
        dense = DENSE_COST * size**2 * (2 * rows + size / 3) + size * 10 * (rows + size)
        on_host = Qdldl.cost(draft.lower[0], fill)
        # For each column of a band: its dense block, and a fixed overhead.
        as_band = (size + rows) * ((narrowest(draft.lower[0])[1] + 1) ** 2 + 100)
        if not insist and on_host > dense:
            raise NotSparse("its factor would fill in so far that a dense one is quicker")
        # For a long chain the host is preferred: its factor is more robust, and calls to it are
        # then cheap in comparison.
        narrow = machine.runs_loops and size + rows < LONG and as_band < on_host + CALLS_COST
        narrow = not draft.border and (narrow or (not machine.has_host and as_band < dense))
        if not (machine.has_host or (narrow and hessian.gathers is None)):
            raise NotSparse(NO_HOST)
        digest = digest_of(jacobian, hessian.digest, insist, narrow)
        return replace(draft, fill=fill, narrow=narrow, digest=digest)

    return attempt(structure, context)


def _jacobian_colourings(patterns: Patterns) -> tuple[Colouring, ...]:
    """Colour a Jacobian whole or, if that is cheaper, its few long rows apart from the rest."""
    if not patterns.forward:
        raise NotSparse(NO_HESSIAN)
    pattern = patterns.jacobians(())[0]
    whole = colouring.cheapest(pattern, np.inf, forward=True)
    choices: list[tuple] = [(whole,)]
    is_long = np.diff(pattern.indptr) >= cuts.MIN_LENGTH
    if 0 < is_long.sum() <= FULL_ROWS:
        long, rest = (sparse.diags_array(own, dtype=bool) @ pattern for own in (is_long, ~is_long))
        apart = colouring.by_rows(long.tocsr(), np.inf)
        choices.append((apart, colouring.cheapest(rest.tocsr(), np.inf, forward=True)))
    if not (able := [parts for parts in choices if all(parts)]):
        raise NotSparse(colouring.TOO_MANY_COLOURS)
    return min(able, key=lambda parts: sum(part.passes for part in parts))
