"""The structure of a sparse curvature: its pattern, its colours, and the cost of its factor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse import csgraph

from jaxtr._sparsity import colouring
from jaxtr._sparsity.colouring import Colouring
from jaxtr._sparsity.fill import Fill
from jaxtr._sparsity.formulas import Formula
from jaxtr._sparsity.libraries import Library
from jaxtr._sparsity.lifting import Lifted
from jaxtr._sparsity.low_rank import LowRank
from jaxtr._tracing import cuts
from jaxtr._tracing.dependence.rows import Pattern

# In the units of `costs`: a term of a sparse product, and the calls to the host that a step makes.
TERM_COST, CALLS_COST = 10, 2 * 10**6
# A step seldom needs more factorisations than this. A row of low rank adds a tenth to each.
FACTORISATIONS_PER_STEP = 2
# A product with a Hessian or with `JᵀJ` costs this many evaluations; one with a Jacobian, half.
PRODUCT_COST = 4
# The operations on vectors in an iteration of conjugate gradients.
VECTOR_COST = 10


class Derivatives(NamedTuple):
    """The compressed derivatives at a point, which the device computes and the host assembles."""

    terms: Array
    """The products with the lifted function's Jacobian or Hessian."""
    gathers: Array
    """The products with the Jacobian of its gathers."""
    full_rows: Array
    """The gradients of its sums, and then of its residuals that depend on too many variables."""


@dataclass(frozen=True, eq=False)
class Compressed:
    """How to get `JᵀJ` if `squares`, or else a Hessian, as a sparse matrix plus one of low rank."""

    squares: bool
    size: int
    sites: tuple[cuts.CutSite, ...]
    chosen: tuple[int, ...]
    """The indices of the sites that are lifted."""
    full_residuals: np.ndarray
    """The indices of the residuals with so many variables that they go in the low-rank part."""
    terms: Colouring
    gathers: Colouring | None
    lower: Formula
    """The lower triangle, among the variables and then the sums."""
    jacobian: Formula | None
    """A square system's Jacobian in the variables and then the sums, without its full rows."""
    leading: Pattern
    """The pattern of the leading block of `lower`, that of the variables, with a full diagonal."""
    digest: bytes = field(repr=False)
    """A hash of the patterns that decide the other fields. Equal ones share a compiled program."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Compressed) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @property
    def rank(self) -> int:
        """The number of dense rows: one for each lifted sum and each full residual."""
        return self.lower.pattern.shape[0] - self.size + len(self.full_residuals)

    def derivatives(self, function: Callable[[Array], Array], x: Array) -> Derivatives:
        """The compressed derivatives at `x` of `function`, the residuals or the objective."""
        lifted = Lifted(jax.make_jaxpr(function)(x), (), x, self.sites, self.chosen)

        def full(x: Array) -> Array:
            output, sums, _ = lifted(lifted.point.at[: x.size].set(x), held=False)
            return jnp.concatenate([sums, output[self.full_residuals]]) if self.squares else sums

        terms = (lambda z: lifted(z).output) if self.squares else lifted.gradient()
        gathers, full_rows = x[:0], jnp.zeros((0, x.size), x.dtype)
        if self.gathers is not None:
            gathers = _products(lambda z: lifted(z).gathers, lifted.point, self.gathers)
        if self.rank:
            pull_back = jax.vjp(full, x)[1]
            (full_rows,) = lax.map(pull_back, jnp.eye(self.rank, dtype=x.dtype) + 0 * x[0])
        return Derivatives(_products(terms, lifted.point, self.terms), gathers, full_rows)

    def assembled(self, derivatives: Sequence[np.ndarray]) -> tuple[np.ndarray, LowRank | None]:
        """On the host: the entries of `leading`, and the part of low rank."""
        entries, pattern = self.lower.entries(derivatives), self.lower.pattern
        if not self.rank:
            return entries, None
        whole = sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
        return entries[: self.leading.nnz], LowRank.of(derivatives[2], whole[self.size :].toarray())


@dataclass(frozen=True, eq=False)
class Structure(Compressed):
    """The curvature of a problem with no `eq` or `ineq`, and what its factor will cost."""

    fill: Fill
    library: type[Library]
    factor_cost: float
    required: bool
    """Whether the caller passed `sparsity=True`, so that it is used whatever it costs."""

    @cached_property
    def colours(self) -> np.ndarray | None:
        """The colours with which products give the diagonal; `None` if there is a low-rank part."""
        return None if self.rank else colouring.apart(self.leading)

    @property
    def anchored(self) -> bool:
        """Whether at least half as many residuals as there are variables depend on just one."""
        return bool(np.sum(np.diff(self.terms.pattern.indptr) == 1) >= self.size / 2)

    @cached_property
    def depth(self) -> int:
        """The most edges on a shortest path from the first variable, in the matrix's graph."""
        links = csgraph.dijkstra(self.leading, directed=False, indices=0, unweighted=True)
        return int(links[np.isfinite(links)].max())

    def price(self, cost: float) -> float:
        """A sparse step's cost in iterations of conjugate gradients, if a value costs `cost`."""
        passes = (self.terms.passes + self.rank) / (2 if self.squares else 1)
        assembly = TERM_COST * (self.lower.work + self.leading.nnz)
        host = (
            assembly
            + FACTORISATIONS_PER_STEP * self.factor_cost * (1 + self.rank / 10)
            + CALLS_COST
        )
        return passes + host / (PRODUCT_COST * cost + VECTOR_COST * self.size)


def _products(function: Callable[[Array], Array], z: Array, colours: Colouring) -> Array:
    if colours.by_rows:
        values, pull_back = jax.vjp(function, z)
        return colours.products(lambda weights: pull_back(weights)[0], values)
    return colours.products(jax.linearize(function, z)[1], z)
