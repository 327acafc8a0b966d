"""From a traced function to the structure of its curvature, or to the reason that it has none."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxtr._sparsity import colouring, fill, formulas, libraries
from jaxtr._sparsity.choosing import choose
from jaxtr._sparsity.colouring import Colouring
from jaxtr._sparsity.fill import ENTRY_BYTES, MAX_FACTOR_BYTES, Fill
from jaxtr._sparsity.formulas import Formula
from jaxtr._sparsity.patterns import NO_HESSIAN, Patterns
from jaxtr._sparsity.structure import Compressed, Structure
from jaxtr._tracing.dependence.context import Context
from jaxtr._tracing.dependence.known import Consulted
from jaxtr._tracing.dependence.rows import FULL_ROWS, Budget, NotSparse, Pattern

# Unless `sparsity=True`, a term may depend on an eighth of the variables, and on `MAX_WIDTH` at
# most. An array of wide terms, such as a layer of a network, is followed for `WIDE_ENTRIES`
# entries, which take about a tenth of a second.
MAX_WIDTH, WIDE_ENTRIES = 256, 2**23
# A sparse Hessian may never be used, so the search for its pattern is limited: to about a third of
# a second, plus some work for each variable.
HESSIAN_WORK, WORK_PER_VARIABLE = 2**25, 200


class Finding(NamedTuple):
    """A structure, or `None` and the `obstacle` to one; and the data that this was found from."""

    structure: Any
    obstacle: str
    consulted: Consulted


def find(closed: Any, known: Sequence[Any], squares: bool, insist: bool) -> Finding:
    """Find the `Structure` of a jaxpr's curvature.

    `insist` is `sparsity=True`, which loosens the limits. The other arguments are those of
    `Patterns`.
    """
    context = Context(_budget(closed.in_avals[-1].size, squares, insist))
    return attempt(lambda: _structure(Patterns(closed, known, squares, context), insist), context)


def attempt(search: Callable[[], Any], context: Context) -> Finding:
    """Run a search for a structure. Any exception that it raises becomes the obstacle."""
    try:
        structure = search()
    except NotSparse as reason:
        obstacle = "; ".join([str(reason), *list(dict.fromkeys(context.caveats))[:2]])
    except ImportError as error:
        obstacle = f"a package that it needs is missing ({error})"
    except Exception as error:  # A program that surprises the search can be solved all the same.
        obstacle = f"its program could not be followed ({error!r})"
    else:
        return Finding(structure, "", context.consulted)
    return Finding(None, obstacle, context.consulted)


def _budget(size: int, squares: bool, insist: bool) -> Budget:
    if insist:
        return Budget(max(size / 2, FULL_ROWS))
    work = np.inf if squares else HESSIAN_WORK + WORK_PER_VARIABLE * size
    return Budget(min(size / 8, MAX_WIDTH), WIDE_ENTRIES, work)


def refusal(obstacle: str) -> ValueError:
    """The error for `sparsity=True` on a problem that cannot be solved as sparse."""
    return ValueError(
        f"sparsity=True, but the problem cannot be solved as sparse: {obstacle}. With "
        "sparsity='auto' it is solved in another way."
    )


def _structure(patterns: Patterns, insist: bool) -> Structure:
    own = compressed(patterns)
    factor = fitting_fill(own.leading)
    # A term of low rank can make a Hessian definite whose sparse part is not.
    library, cost = libraries.cheapest(own.leading, factor, definite=own.squares or not own.rank)
    fields: Any = vars(own) | {"digest": digest_of((), own.digest, library, insist)}
    return Structure(**fields, fill=factor, library=library, factor_cost=cost, required=insist)


def compressed(patterns: Patterns) -> Compressed:
    """Lift and colour a function, and work out the formulas that assemble its curvature."""
    squares, size = patterns.squares, patterns.size
    if not (squares or patterns.forward):
        raise NotSparse(NO_HESSIAN)
    (lifting, terms), gathers = choose(patterns), None
    if lifting.gathers.shape[0]:
        gathers = colouring.cheapest(lifting.gathers, np.inf, patterns.forward)
        if gathers is None:
            raise NotSparse("its gathers would need too many colours to fit in memory")
    whole = _chained(terms.formula(0), None if gathers is None else gathers.formula(1), patterns)
    budget = patterns.context.budget
    jacobian = whole if squares and whole.pattern.shape[0] == size else None
    lower = formulas.lower_gram(whole, budget) if squares else whole.rearranged(sparse.tril)
    lower = lower.with_diagonal()
    leading = lower.pattern[:size, :size]
    if leading.nnz > size * max(size / 4, FULL_ROWS):
        raise NotSparse("it is dense: each variable meets most of the others")
    chosen, full = lifting.chosen, lifting.full_residuals
    facts = squares, size, patterns.sites, chosen, full.tolist()
    digest = digest_of(filter(None, (terms, gathers)), *facts)
    return Compressed(
        squares,
        size,
        patterns.sites,
        chosen,
        full,
        terms,
        gathers,
        lower,
        jacobian,
        leading,
        digest,
    )


def fitting_fill(lower: Pattern) -> Fill:
    """The fill for this lower triangle. Raises `NotSparse` if the factor would not fit."""
    factor = fill.predict(lower)
    if (needed := factor.entries * ENTRY_BYTES) > MAX_FACTOR_BYTES:
        raise NotSparse(
            f"its factor would fill in to {factor.entries:,} entries or more, which take "
            f"{needed / 2**30:,.3g} GiB of memory, and the limit is "
            f"{MAX_FACTOR_BYTES / 2**30:.3g} GiB"
        )
    return factor


def digest_of(colourings: Iterable[Colouring], *facts: Any) -> bytes:
    """A hash of some colourings, and of the other `facts` that decide a structure."""
    digest = hashlib.sha256(repr(facts).encode())
    for colours in colourings:
        digest.update(repr(colours.shape).encode())
        for array in (colours.pattern.indptr, colours.pattern.indices, colours.places):
            digest.update(array.tobytes())
    return digest.digest()


def _chained(terms: Formula, gathers: Formula | None, patterns: Patterns) -> Formula:
    """The Jacobian or the Hessian, by the chain rule through the gathers."""
    outer, budget = terms.pattern.shape[1], patterns.context.budget
    if gathers is not None:
        outer -= gathers.pattern.shape[0]
        chain = gathers.below_identity(outer)
        while np.any(terms.pattern.indices >= outer):
            terms = formulas.product(terms, chain, budget)
            if not patterns.squares:
                terms = formulas.product(terms.rearranged(lambda m: m.T), chain, budget)
    return terms.rearranged(lambda m: m[:, :outer] if patterns.squares else m[:outer, :outer])
