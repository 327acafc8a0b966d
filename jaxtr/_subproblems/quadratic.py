"""The quadratic `gᵀw + ½ wᵀBw`, in the forms in which `B` can be known."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxtr._linalg.factor import (
    Factor,
    OpaqueFactor,
    factorise,
    from_root,
    on_diagonal,
    triangularise,
)
from jaxtr._linalg.matrices import Full
from jaxtr._linalg.vectors import dot, matvec, max_norm, vecmat

Map = Callable[[Array], Array]


class FactorKey(NamedTuple):
    """The arguments by which a `SparseMatrix` finds a factor that it has already computed."""

    weights: Array
    shift: Array


class Solution(NamedTuple):
    """A subproblem's answer `w`, with the two numbers that give the quadratic along it."""

    vector: Array
    slope: Array
    """`gᵀw`."""
    curvature: Array
    """`wᵀBw`."""
    on_boundary: Array
    """Whether the radius, rather than the model, limited the step."""
    products: Array | int = 0
    """Products with `B` that were spent."""
    factor: Factor | FactorKey | None = None
    """The factorisation of `B + λI` that gave `w`, where there is one."""

    @property
    def decrease(self) -> Array:
        """The quadratic's decrease at `w`."""
        return -self.slope - self.curvature / 2


@dataclass(frozen=True)
class Operator:
    """A quadratic whose `B` is known by its action. What a curvature cannot give is `None`."""

    grad: Array
    product: Map | None = None
    """`v ↦ Bv`."""
    solve: Map | None = None
    """`v ↦ B⁻¹v`."""
    norm: Array | None = None
    """`‖B‖`."""
    precondition: Map | None = None
    """A cheap, positive definite stand-in for `solve`."""
    solve_free: Callable[[Array, Array], Array] | None = None
    """`(v, free) ↦` the solve among the `free` variables alone."""

    def scaled(self, scale: Array) -> "Operator":
        """The same quadratic in the variables `scale * w`."""
        product, precondition = self.product, self.precondition
        return Operator(
            self.grad / scale,
            product and (lambda v: product(v / scale) / scale),
            precondition=precondition and (lambda v: precondition(v * scale) * scale),
        )

    def restricted(self, free: Array, fixed: Array) -> "Operator":
        """The quadratic in the `free` entries, with the others held at `fixed`."""
        product, precondition = self.product, self.precondition
        assert product is not None
        return Operator(
            free * (self.grad + product(fixed)),
            lambda v: free * product(free * v),
            precondition=precondition and (lambda v: free * precondition(v)),
        )


@dataclass(frozen=True)
class Dense:
    """A quadratic with `B` as a symmetric matrix. It can do all that an `Operator` can."""

    grad: Array
    matrix: Array
    precondition = solve_free = None
    semidefinite = costly = False

    @property
    def diagonal(self) -> Array:
        """The diagonal of `B`."""
        return Full(self.matrix).diagonal

    @property
    def norm(self) -> Array:
        """An upper bound on `‖B‖`: the largest absolute row sum."""
        return jnp.max(jnp.sum(jnp.abs(self.matrix), axis=1))

    def product(self, vector: Array) -> Array:
        return matvec(self.matrix, vector)

    def solve(self, vector: Array) -> Array:
        return factorise(self.matrix).solve(vector)

    def shifted(self, shift: Array) -> tuple[Factor, Array]:
        """Factorise `B + shift I`, and solve it for `−g`."""
        factor = factorise(self.matrix + jnp.where(on_diagonal(len(self.grad)), shift, 0))
        return factor, -factor.solve(self.grad)

    def scaled(self, scale: Array) -> "Dense":
        inverse = 1 / scale
        return Dense(self.grad * inverse, self.matrix * inverse * inverse[:, None])

    def restricted(self, free: Array, fixed: Array) -> "Dense":
        # A held variable keeps a positive diagonal entry, so that the matrix can be factorised.
        held = jnp.diag(~free * jnp.where(self.norm > 0, max_norm(self.matrix), 1))
        matrix = jnp.where(free & free[:, None], self.matrix, held)
        return Dense(free * (self.grad + self.product(fixed)), matrix)


@dataclass(frozen=True)
class SquareRoot:
    """The quadratic `½ ‖R w + c‖²`, with the methods of `Dense`. `B = RᵀR` is never formed."""

    root: Array
    target: Array
    precondition = solve_free = None
    semidefinite, costly = True, False

    @property
    def grad(self) -> Array:
        return vecmat(self.target, self.root)

    @property
    def diagonal(self) -> Array:
        return jnp.sum(self.root**2, axis=0)

    @property
    def norm(self) -> Array:
        return jnp.sum(self.root**2)

    def product(self, vector: Array) -> Array:
        return vecmat(matvec(self.root, vector), self.root)

    def solve(self, vector: Array) -> Array:
        return self.shifted(jnp.zeros_like(self.norm))[0].solve(vector)

    def shifted(self, shift: Array) -> tuple[Factor, Array]:
        damping = jnp.where(on_diagonal(self.root.shape[1]), jnp.sqrt(shift), 0)
        columns = jnp.concatenate([self.root.T, damping], axis=1)
        return from_root(*triangularise(columns, -jnp.pad(self.target, (0, len(damping)))))

    def scaled(self, scale: Array) -> "SquareRoot":
        return SquareRoot(self.root / scale, self.target)

    def restricted(self, free: Array, fixed: Array) -> "SquareRoot":
        held = jnp.diag(~free * jnp.where(self.norm > 0, max_norm(self.root), 1))
        target = jnp.pad(self.target + matvec(self.root, fixed), (0, len(free)))
        return SquareRoot(jnp.concatenate([self.root * free, held]), target)


class SparseMatrix(Protocol):
    """A symmetric `B` that is held on the host. Its methods act on `W B W`, for diagonal `W`."""

    @property
    def semidefinite(self) -> bool: ...

    @property
    def diagonal(self) -> Array:
        """The diagonal of `B` itself, with no weights."""

    def norm(self, weights: Array) -> Array: ...

    def product(self, weights: Array, vector: Array) -> Array: ...

    def solve(self, weights: Array, shift: Array, vector: Array) -> tuple[Array, Array]:
        """Solve with `W B W + shift I`, and say if that is positive definite where `W ≠ 0`."""


@dataclass(frozen=True)
class Sparse:
    """A quadratic with the methods of `Dense`, whose matrix is `W B W`."""

    grad: Array
    matrix: SparseMatrix
    weights: Array
    precondition = solve_free = None
    costly = True

    @property
    def semidefinite(self) -> bool:
        return self.matrix.semidefinite

    @property
    def diagonal(self) -> Array:
        return self.matrix.diagonal * self.weights**2

    @property
    def norm(self) -> Array:
        return self.matrix.norm(self.weights)

    def product(self, vector: Array) -> Array:
        return self.matrix.product(self.weights, vector)

    def solve(self, vector: Array) -> Array:
        return self.matrix.solve(self.weights, jnp.zeros((), vector.dtype), vector)[0]

    def shifted(self, shift: Array) -> tuple[Factor, Array]:
        solve = partial(self.matrix.solve, self.weights, shift)
        step, positive = solve(-self.grad)
        return OpaqueFactor(positive, lambda vector: solve(vector)[0]), step

    def scaled(self, scale: Array) -> "Sparse":
        inverse = 1 / scale
        return Sparse(self.grad * inverse, self.matrix, self.weights * inverse)

    def restricted(self, free: Array, fixed: Array) -> "Sparse":
        return Sparse(free * (self.grad + self.product(fixed)), self.matrix, free * self.weights)


@dataclass(frozen=True)
class Confined:
    """A quadratic on a subspace, which contains `grad` and the result of every solve."""

    grad: Array
    product: Map
    shifted: Callable[[Array], tuple[Factor, Array]]
    """The factor of `B + shift I`, and the step that it gives."""
    norm: Array
    diagonal: Array
    """The least eigenvalue is no more than any negative entry of this."""
    costly: bool
    semidefinite = False


Factorisable = Dense | SquareRoot | Sparse
Shiftable = Factorisable | Confined
Quadratic = Operator | Factorisable


def along(quadratic: Quadratic, vector: Array, on_boundary: Array) -> Solution:
    """Describe `vector` as a solution, at the cost of one product."""
    assert quadratic.product is not None
    curvature = dot(vector, quadratic.product(vector))
    return Solution(vector, dot(quadratic.grad, vector), curvature, on_boundary, products=1)
