"""LAPACK's factorisations in plain JAX, for the kernel to translate (Golub and Van Loan 2013).

A factor is unique only up to signs, or to the order of equal values. Cholesky, LU and QR make
LAPACK's choices; eigenvectors and singular vectors may have other signs.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr._backends.kernel.translation.values import Application, Rule, Unsupported, Value
from jaxtr._linalg.matrices import IN_RANGE, picked

# Jacobi's method converges quadratically, so this limit is met only by a matrix that holds NaN.
MAX_SWEEPS = 40
# Beyond this order, Cholesky and LU work on a panel of columns at a time, so that most of their
# work is in products of matrices.
UNBLOCKED = 40
# Each panel has code of its own, so there are at most `MAX_PANELS`, and only the last is
# narrower than `NARROWEST`.
MAX_PANELS, NARROWEST = 7, 16
# Rows of a multiple of this many bits fill whole vectors on any CPU, which can halve the time.
ALIGNED_BITS = 512
# Beyond the same order, a substitution with one target takes this many rows at a time.
SUBSTITUTED_ROWS = 8


def _get(array: Array, index: Array, axis: int = 0) -> Array:
    """The slice at `index` along an axis. No code is spent on negative indices."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _set(array: Array, index: Array, row: Array) -> Array:
    """The array with `row` in place of the row at `index`."""
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _in_panels(matrix: Array) -> tuple[Array, list[tuple[int, int]]]:
    """Pad a square matrix with the identity to whole vectors; also give each panel's columns."""
    order = len(matrix)
    if order <= UNBLOCKED:
        return matrix, [(0, order)]
    aligned = ALIGNED_BITS // jnp.finfo(matrix.dtype).bits
    padded = order + -order % aligned
    width = max(NARROWEST, aligned * math.ceil(padded / (aligned * MAX_PANELS)))
    border = jnp.diag(jnp.arange(padded) >= order)
    panels = [(start, min(start + width, padded)) for start in range(0, padded, width)]
    return jnp.where(border, 1, jnp.pad(matrix, (0, padded - order))), panels


def cholesky(matrix: Array) -> Array:
    """The Cholesky factor, or NaN if there is none. Only the matrix's lower triangle is read."""
    order, (matrix, panels) = len(matrix), _in_panels(matrix)
    # Row `k` of `columns` is column `k` of the factor. The method is left-looking.
    columns = jnp.zeros_like(matrix)
    for start, stop in panels:
        panel = matrix[start:, start:stop].T
        if start:
            panel -= columns[:start, start:stop].T.conj() @ columns[:start, start:]
        columns = lax.dynamic_update_slice(columns, _cholesky_panel(panel), (start, start))
    lower, index = columns[:order, :order].T, jnp.arange(order)
    positive = jnp.all((lower.real > 0) | (index[:, None] != index))
    return jnp.where(positive, lower, jnp.nan)


def _cholesky_panel(panel: Array) -> Array:
    """The leading columns of `L` from those of the matrix, each held as a row."""
    index = jnp.arange(panel.shape[1])

    def add_column(k: Array, columns: Array) -> Array:
        column = _get(panel, k) - _get(columns, k, 1).conj() @ columns
        pivot = _get(column, k).real
        return _set(columns, k, jnp.where(index >= k, column * lax.rsqrt(pivot), 0))

    return lax.fori_loop(0, len(panel), add_column, jnp.zeros_like(panel))


def triangular_solve(
    matrix: Array,
    targets: Array,
    *,
    lower: bool,
    unit_diagonal: bool,
    left_side: bool = True,
    transpose_a: bool = False,
    conjugate_a: bool = False,
) -> Array:
    """Solve with a triangular matrix by substitution, a block of rows at a time."""
    matrix, order = matrix.conj() if conjugate_a else matrix, len(matrix)
    transposed, targets = transpose_a == left_side, targets if left_side else targets.T
    matrix, forwards = matrix.T if transposed else matrix, lower != transposed
    # With one target, each row waits for the last. The sums of a block's rows do not.
    height = SUBSTITUTED_ROWS if order > UNBLOCKED and targets.shape[1] == 1 else 1
    index = jnp.arange(order)

    def add_rows(count: Array, found: Array) -> Array:
        # The last block may overlap the one before, whose rows it then finds again.
        done = jnp.minimum(count * height, order - height)
        start = done if forwards else order - height - done
        block = partial(
            lax.dynamic_slice_in_dim,
            start_index=start,
            slice_size=height,
            allow_negative_indices=False,
        )
        rows, known = block(matrix), index < start if forwards else index >= start + height
        rest = block(targets) - jnp.where(known[None], rows, 0) @ found
        corner = block(rows, axis=1)
        solved: dict[int, Array] = {}
        for k in range(height)[:: 1 if forwards else -1]:
            row = rest[k] - sum(corner[k, j] * earlier for j, earlier in solved.items())
            solved[k] = row if unit_diagonal else row / corner[k, k]
        new = jnp.stack([solved[k] for k in range(height)])
        return lax.dynamic_update_slice_in_dim(found, new, start, 0, allow_negative_indices=False)

    found = lax.fori_loop(0, math.ceil(order / height), add_rows, jnp.zeros_like(targets))
    return found if left_side else found.T


def lu(matrix: Array) -> tuple[Array, Array, Array]:
    """Elimination with partial pivoting: `L` and `U` in one matrix, the pivots, the permutation."""
    order = len(matrix)
    if matrix.shape != (order, order) or order <= UNBLOCKED:
        return _lu_panel(matrix)
    rest, panels = _in_panels(matrix)
    # `rest` is the Schur complement that is left, and `rows` are its rows' indices in `matrix`. The
    # factors' rows are stored at those indices, and permuted once at the end.
    factors, rows = jnp.zeros_like(rest), jnp.arange(len(rest), dtype=jnp.int32)
    pivots: list[Array] = []
    used: list[Array] = []
    for start, stop in panels:
        width = stop - start
        left, swaps, permutation = _lu_panel(rest[:, :width])
        rows = picked(rows, permutation)
        factors = factors.at[rows, start:stop].set(left, **IN_RANGE)
        pivots, used = [*pivots, start + swaps], [*used, rows[:width]]
        if width < len(rest):
            right = picked(rest[:, width:], permutation)
            upper = triangular_solve(left[:width], right[:width], lower=True, unit_diagonal=True)
            factors = factors.at[used[-1], stop:].set(upper, **IN_RANGE)
            rest, rows = right[width:] - left[width:] @ upper, rows[width:]
    swaps, permutation = (jnp.concatenate(each)[:order] for each in (pivots, used))
    return picked(factors[:, :order], permutation), swaps, permutation


def _lu_panel(matrix: Array) -> tuple[Array, Array, Array]:
    """`lu` by Doolittle's method, in which the rows stay where they are until the end."""
    rows, columns = (jnp.arange(n, dtype=jnp.int32) for n in matrix.shape)
    rank = min(matrix.shape)

    def eliminate(carry: tuple, k: Array) -> tuple[tuple, Array]:
        lower, upper, permutation, unused = carry
        column = _get(matrix, k, 1) - _get(upper, k, 1) @ lower
        sizes = (jnp.abs(column.real) + jnp.abs(column.imag))[permutation]
        # NaN counts as zero, so that a row of padding, which holds nothing else, is never chosen.
        best = jnp.argmax(jnp.where(rows >= k, jnp.fmax(sizes, 0), -1)).astype(jnp.int32)
        pivot_row = _get(permutation, best)
        permutation = _set(_set(permutation, best, _get(permutation, k)), k, pivot_row)
        unused &= rows != pivot_row
        pivot = _get(column, pivot_row)
        row = _get(matrix, pivot_row) - _get(lower, pivot_row, 1) @ upper
        lower = _set(lower, k, jnp.where(unused & (pivot != 0), column / pivot, 0))
        return (lower, _set(upper, k, jnp.where(columns >= k, row, 0)), permutation, unused), best

    blank = (jnp.zeros((rank, n), matrix.dtype) for n in matrix.shape)
    start = *blank, rows, rows >= 0
    (lower, upper, permutation, _), pivots = lax.scan(eliminate, start, rows[:rank])
    below = jnp.pad(lower.T[permutation], ((0, 0), (0, len(columns) - rank)))
    return below + jnp.pad(upper, ((0, len(rows) - rank), (0, 0))), pivots, permutation


def qr(matrix: Array, *, full_matrices: bool, pivoting: bool, **_: Any) -> tuple[Array, Array]:
    """`Q` and `R`, by Householder reflections."""
    if pivoting:
        raise Unsupported("qr with pivoting")
    height, rank = len(matrix), min(matrix.shape)
    index, kept = jnp.arange(height), height if full_matrices else rank

    def reflected(rows: Array, normal: Array) -> Array:
        return rows - (rows @ normal)[:, None] * normal

    def clear(columns: Array, k: Array) -> tuple[Array, Array]:
        column = _get(columns, k)
        below, top = jnp.where(index > k, column, 0), _get(column, k)
        # Scaled, so that no square overflows.
        unit = jnp.maximum(jnp.max(jnp.abs(below)), jnp.abs(top))
        length = jnp.sqrt(jnp.sum((below / unit) ** 2) + (top / unit) ** 2)
        head = top / unit + jnp.where(top < 0, -length, length)
        normal = jnp.where(index == k, head, below / unit) * lax.rsqrt(jnp.abs(head) * length)
        normal = jnp.where(jnp.all(below == 0), 0, normal)
        return reflected(columns, normal), normal

    columns, normals = lax.scan(clear, matrix.T, index[:rank])
    start = jnp.eye(kept, height, dtype=matrix.dtype)
    basis = lax.fori_loop(0, rank, lambda k, q: reflected(q, _get(normals, rank - 1 - k)), start)
    return basis.T, jnp.triu(columns.T[:kept])


def _orthogonalised(rows: Array, gram: Callable[[Array, Array], Array]) -> Array:
    """Rotate pairs of rows until all are orthogonal under the product `gram` (Jacobi's method)."""
    order, eps = len(rows), jnp.finfo(rows.dtype).eps

    def rotate(q: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, moved, p = carry
        u, v = _get(rows, p), _get(rows, q)
        a, b, c = gram(u, u), gram(u, v), gram(v, v)
        wanted = jnp.abs(b) > eps * jnp.sqrt(jnp.abs(a)) * jnp.sqrt(jnp.abs(c))
        ratio = (c - a) / (2 * b)
        tangent = jnp.where(ratio < 0, -1, 1) / (jnp.abs(ratio) + jnp.sqrt(1 + ratio**2))
        tangent = jnp.where(wanted, tangent, 0)
        cosine = lax.rsqrt(1 + tangent**2)
        rows = _set(_set(rows, p, cosine * (u - tangent * v)), q, cosine * (v + tangent * u))
        return rows, moved | (jnp.abs(tangent) > eps), p

    def sweep(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        def from_row(p: Array, inner: tuple[Array, Array]) -> tuple[Array, Array]:
            return lax.fori_loop(p + 1, order, rotate, (*inner, p))[:2]

        rows, moved = lax.fori_loop(0, order - 1, from_row, (carry[0], jnp.array(False)))
        return rows, moved, carry[2] + 1

    start = rows, jnp.array(True), 0
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < MAX_SWEEPS), sweep, start)[0]


def _unit(matrix: Array) -> Array:
    """The largest magnitude, to divide by so that no square overflows. NaN if it is not finite."""
    largest = jnp.max(jnp.abs(matrix))
    return jnp.where(largest == 0, 1, jnp.where(largest < jnp.inf, largest, jnp.nan))


def eigh(matrix: Array, *, lower: bool, subset_by_index: Any, **_: Any) -> tuple[Array, Array]:
    """The eigenvectors, and the eigenvalues in rising order."""
    order, unit = len(matrix), _unit(triangle := jnp.tril(matrix if lower else matrix.T))
    whole = (triangle + jnp.tril(triangle, -1).T) / unit
    # Each row holds a vector's image under the matrix, and then the vector.
    rows = jnp.concatenate([whole, jnp.eye(order, dtype=matrix.dtype)], axis=1)
    rows = _orthogonalised(rows, lambda u, v: u[:order] @ v[order:])
    values = unit * jnp.sum(rows[:, :order] * rows[:, order:], axis=1)
    chosen = jnp.argsort(values)[slice(*subset_by_index or (None,))]
    # Adding `0 * unit` makes the vectors NaN if the matrix is not finite.
    return rows[chosen, order:].T + 0 * unit, values[chosen]


def svd(matrix: Array, *, full_matrices: bool, compute_uv: bool, **options: Any) -> list[Array]:
    """The singular values in falling order, and then `U` and `Vᵀ` if they are wanted."""
    height, width = matrix.shape
    if options.get("subset_by_index") not in (None, (0, min(height, width))):
        raise Unsupported("svd of a subset")
    if height < width:
        values, *vectors = svd(matrix.T, full_matrices=full_matrices, compute_uv=compute_uv)
        return [values, *(each.T for each in reversed(vectors))]
    unit = _unit(matrix)
    rows = jnp.concatenate([matrix.T / unit, jnp.eye(width, dtype=matrix.dtype)], axis=1)
    rows = _orthogonalised(rows, lambda u, v: u[:height] @ v[:height])
    values = unit * jnp.sqrt(jnp.sum(rows[:, :height] ** 2, axis=1))
    chosen = jnp.argsort(-values)
    if not compute_uv:
        return [values[chosen]]
    # QR normalises the left vectors, and makes up those of the singular values that are zero.
    left, upper = qr(rows[chosen, :height].T, full_matrices=full_matrices, pivoting=False)
    signs = jnp.where(jnp.diagonal(upper) < 0, -1, 1)[:, None]
    return [values[chosen], left, signs * rows[chosen, height:] + 0 * unit]


def _rule(function: Callable, real_only: bool, call: Application, *operands: Value) -> list[Value]:
    """Translate a primitive by tracing `function` in its place, mapped over any leading axes."""
    kind = call.inputs[0]
    if real_only and kind.dtype.kind == "c":
        raise Unsupported(f"{function.__name__} of complex numbers")
    if not all(each.size for each in call.inputs):
        raise Unsupported(f"{function.__name__} of an empty matrix")
    mapped: Callable = partial(function, **call.params)
    for _ in kind.shape[:-2]:
        mapped = jax.vmap(mapped)
    return call.expand(mapped, *operands)


RULES: dict[str, Rule] = {
    function.__name__: partial(_rule, function, function in (qr, eigh, svd))
    for function in (cholesky, triangular_solve, lu, qr, eigh, svd)
}
