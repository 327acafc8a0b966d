"""Which sites of a function to lift, judged by the patterns that result."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from jaxtr._sparsity import colouring
from jaxtr._sparsity.colouring import Colouring
from jaxtr._sparsity.patterns import Patterns
from jaxtr._sparsity.structure import PRODUCT_COST, TERM_COST
from jaxtr._tracing import cuts
from jaxtr._tracing.dependence.rows import FULL_ROWS, NotSparse, Pattern


@dataclass(frozen=True, eq=False)
class Lifting:
    """The patterns for one choice of sites. Their columns are those of `z`."""

    chosen: tuple[int, ...]
    terms: Pattern
    """The pattern of the Jacobian or the Hessian, without the rows of `full_residuals`."""
    gathers: Pattern
    full_residuals: np.ndarray

    @property
    def outer(self) -> int:
        """How many variables and sums there are."""
        return self.gathers.shape[1] - self.gathers.shape[0]


def choose(patterns: Patterns) -> tuple[Lifting, Colouring]:
    """The lifting that is cheapest to differentiate, and the colours of its terms."""
    sums, gathers = (
        tuple(place for place, site in enumerate(patterns.sites) if site.is_sum == is_sum)
        for is_sum in (True, False)
    )
    lifting = _without_unused_sums(patterns, _lifted(patterns, sums + gathers))
    if lifting.outer - patterns.size > FULL_ROWS:
        lifting = _lifted(patterns, gathers)
    if patterns.squares:
        lifting = _without_full_residuals(lifting)

    def colour(pattern: Pattern, passes: float) -> Colouring | None:
        if patterns.squares:
            return colouring.cheapest(pattern, passes, patterns.forward)
        return colouring.symmetric(pattern, passes)

    colours = colour(lifting.terms, np.inf)
    if lifting.gathers.shape[0]:
        unlifted = _without_lifted_gathers(patterns, lifting)
        # With lifted gathers the host has the chain rule to apply, on one side or on both.
        chain = 2 * TERM_COST * lifting.terms.nnz / (PRODUCT_COST * max(patterns.cost, 1))
        if plain := colour(unlifted.terms, colours.passes + 1 + chain if colours else np.inf):
            return unlifted, plain
    if colours is None:
        raise NotSparse(colouring.TOO_MANY_COLOURS)
    return lifting, colours


def _lifted(patterns: Patterns, chosen: tuple[int, ...]) -> Lifting:
    # The Jacobian is traced first: that is quicker, and is enough to show that a model is dense.
    output, gathers = patterns.jacobians(chosen)
    terms = output if patterns.squares else patterns.hessian(chosen)
    return Lifting(chosen, terms, gathers, np.zeros(0, int))


def _without_unused_sums(patterns: Patterns, lifting: Lifting) -> Lifting:
    """Stop lifting the sums that couple nothing, such as the one that adds up an objective."""
    used = np.zeros(lifting.terms.shape[1], bool)
    used[lifting.terms.indices] = used[lifting.gathers.indices] = True
    kept, start, needed = np.ones_like(used), patterns.size, []
    for place in lifting.chosen:
        own = slice(start, start := start + patterns.sites[place].size)
        if used[own].any() or not patterns.sites[place].is_sum:
            needed.append(place)
        else:
            kept[own] = False
    terms = (lifting.terms if patterns.squares else lifting.terms[kept])[:, kept]
    return replace(lifting, chosen=tuple(needed), terms=terms, gathers=lifting.gathers[:, kept])


def _without_full_residuals(lifting: Lifting) -> Lifting:
    """Set aside the few residuals whose blocks in `JᵀJ` would each be larger than all of `J`."""
    is_full = np.diff(lifting.terms.indptr) > max(cuts.MIN_LENGTH, lifting.terms.nnz**0.5)
    if not 0 < is_full.sum() <= FULL_ROWS:
        return lifting
    others = sparse.diags_array(~is_full, dtype=bool, format="csr") @ lifting.terms
    return replace(lifting, terms=others, full_residuals=np.flatnonzero(is_full))


def _without_lifted_gathers(patterns: Patterns, lifting: Lifting) -> Lifting:
    """Stop lifting the gathers. The chain rule on patterns alone gives the new pattern."""
    terms, outer = lifting.terms, lifting.outer
    product = patterns.context.budget.product
    ones = sparse.eye_array(outer, terms.shape[1], dtype=bool, format="csr")
    chain = sparse.vstack([ones, lifting.gathers], format="csr")
    while np.any(terms.indices >= outer):
        terms = product(terms, chain)
        terms = terms if patterns.squares else product(terms.T.tocsr(), chain)
    terms = terms[:, :outer] if patterns.squares else terms[:outer, :outer]
    sums = tuple(place for place in lifting.chosen if patterns.sites[place].is_sum)
    return replace(lifting, chosen=sums, terms=terms, gathers=lifting.gathers[:0, :outer])
