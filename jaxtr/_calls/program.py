"""A call, taken apart into a static program and the arrays that it runs on."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr._calls.batches import Batches, typed_like
from jaxtr._inputs.meshes import mesh_of
from jaxtr._problem import differentiability
from jaxtr._problem.problem import (
    Function,
    Problem,
    RowData,
    WarmStart,
    half_squares,
    with_l1,
)
from jaxtr._problem.samples import whole_output
from jaxtr._problem.units import Units, reciprocal
from jaxtr._sparsity.structure import Structure
from jaxtr._tracing.closures import Traced


class Operands(NamedTuple):
    """Every array that a solve depends on, in the caller's units."""

    start: Array
    bounds: tuple[Array, Array] | None
    x_scale: Array | None
    """The caller's typical sizes, rounded to powers of two."""
    gtol: Array | None
    max_steps: Array | None
    captured: dict[str, list[Array]]
    """For each of the program's functions, the `args` and closed-over values that it uses. The
    weights of an L1 term are here too, under "l1", so that they can be differentiated."""
    warm_start: WarmStart | None = None
    found: Units | None = None
    """The units of the problem, once they have been found."""
    first_rows: Array | None = None
    """The number of rows that an earlier solve's sample of the `data` had reached."""

    @property
    def units(self) -> Units:
        """The units that were found, or else those of the caller's `x_scale`."""
        return self.found or (Units() if self.x_scale is None else Units(self.x_scale))

    @property
    def box(self) -> tuple[Array, Array] | None:
        """The bounds, in `units`. A bound that excludes zero is kept from underflowing to it."""
        if self.bounds is None or (self.found is None and self.x_scale is None):
            return self.bounds
        lower, upper = self.bounds
        per_unit, tiny = reciprocal(self.units.x), jnp.finfo(self.start.dtype).tiny
        return (
            jnp.maximum(lower * per_unit, jnp.where(lower > 0, tiny, -jnp.inf)),
            jnp.minimum(upper * per_unit, jnp.where(upper < 0, -tiny, jnp.inf)),
        )

    @property
    def floor(self) -> Array | float:
        """`Problem.floor`: the size, in `units`, of a variable near zero.

        It undoes the large unit of a far start, which would otherwise loosen the tolerances.
        """
        if self.found is None or self.x_scale is not None:
            return 1.0
        return jnp.clip(1 / self.found.x, jnp.finfo(self.start.dtype).eps, 1)

    def in_units(self, units: Units | None) -> "Operands":
        """The operands with `units` as those that were found; unchanged for `None`."""
        return self if units is None else self._replace(found=units)


@dataclass(frozen=True, eq=False)
class Program:
    """The caller's functions, free of any array. With operands, it makes a `Problem`.

    The fields that share a name with one of `Problem`'s are documented there.
    """

    functions: dict[str, Traced]
    """"fun" returns the value or the residuals, and the aux; "eq" and "ineq" return pytrees."""
    least_squares: bool
    eps: float
    cost: float
    structure: Structure | None
    needs_fallback: bool
    batches: Batches
    seeks_root: bool
    mode: differentiability.Mode = "reverse"
    """How the objective's first derivative is taken."""
    order: int = 3
    constraint_modes: dict[str, differentiability.Mode] = field(default_factory=dict)

    def evaluate(self, name: str, operands: Operands, x: Array, *others: Array) -> Any:
        """Call one of the functions at a point in the driver's variables."""
        return self.functions[name](operands.captured[name], x * operands.units.x, *others)

    def output(self, operands: Operands, places: Array | None, x: Array) -> tuple[Array, list]:
        """The value or the residuals, and the aux. With `data`, those of the rows at `places`."""
        name, places = self.batches.name(places), typed_like(places, x)
        return self.functions[name](operands.captured[name], places, x * operands.units.x)

    def aux(self, operands: Operands, x: Array) -> list[Array]:
        """The objective's aux at `x`; with `data`, merged over all the batches."""
        return self.batches.merged(lambda places: self.output(operands, places, x)[1])

    def problem(self, operands: Operands) -> Problem:
        """Bind the operands. This is the one place where the caller's units are removed."""
        units, bounds, dtype = operands.units, operands.box, operands.start.dtype
        captured, floor, per_root = operands.captured, operands.floor, reciprocal(units.root)
        weight = per_root if self.least_squares else per_root * per_root

        def derivable(function: Function, mode: differentiability.Mode) -> Function:
            return differentiability.with_gradient(function, mode, self.eps, bounds, floor)

        def constraint(name: str, unit: Array | float) -> Function | None:
            if name not in self.functions:
                return None
            mode = self.constraint_modes.get(name, "reverse")
            return derivable(lambda x: ravel(self.evaluate(name, operands, x), dtype) / unit, mode)

        def precondition(vector: Array, x: Array) -> Array:
            apply = partial(self.functions["preconditioner"], captured["preconditioner"])
            if self.seeks_root:
                return apply(vector * units.root, x * units.x) / units.x
            return units.gradient(apply(vector / units.x, x * units.x))

        def weighted(x: Array, caution: Array) -> Array:
            return self.evaluate("reweighted", operands, x, caution) * weight

        def of_rows(places: Array | None, x: Array) -> Array:
            return derivable(lambda x: self.output(operands, places, x)[0] * weight, self.mode)(x)

        output, data, cost = partial(of_rows, None), None, self.cost
        if (batching := self.batches.batching) is not None:
            data = RowData(batching, of_rows, self.batches.has_single_rows, operands.first_rows)
            output = partial(whole_output, data, squares=self.least_squares)
            cost *= batching.rows / batching.size
        start, warm = operands.start * reciprocal(units.x), operands.warm_start
        if bounds is not None:
            start = jnp.clip(start, *bounds)
        if warm is not None:
            rows = 1 if units.rows is None else jnp.concatenate(units.rows)
            warm = WarmStart(
                warm.multipliers * (rows * per_root) * per_root, warm.barrier * per_root * per_root
            )
        smooth = (lambda x: half_squares(output(x))) if self.least_squares else output
        l1 = unbounded = None
        if "l1" in captured:
            l1 = captured["l1"][0] * (per_root * units.x) * per_root
            unbounded = jnp.full_like(l1, -jnp.inf), jnp.full_like(l1, jnp.inf)
        return Problem(
            value=with_l1(smooth, l1),
            start=start,
            eps=self.eps,
            gtol=operands.gtol,
            residuals=output if self.least_squares else None,
            bounds=bounds or unbounded,
            eq=constraint("eq", units.eq),
            ineq=constraint("ineq", units.ineq),
            precondition=precondition if "preconditioner" in self.functions else None,
            units=units,
            has_x_scale=operands.x_scale is not None,
            floor=floor,
            rebind=lambda units: self.problem(operands.in_units(units)),
            order=self.order,
            cost=cost,
            operations=self.functions["fun"].operations,
            sharded=mesh_of(jax.tree.leaves(operands)) is not None,
            structure=self.structure,
            reweighted=weighted if "reweighted" in self.functions else None,
            warm_start=warm,
            needs_fallback=self.needs_fallback and self.mode == "reverse",
            takes_modulus=self.functions["fun"].takes_modulus,
            may_be_noisy=self.functions["fun"].may_be_noisy,
            has_relu=self.functions["fun"].has_relu,
            values_per_gradient={"reverse": 1, "forward": 2}.get(self.mode, 2 * start.size + 1),
            data=data,
            l1=l1,
            seeks_root=self.seeks_root,
        )


def ravel(tree: Any, dtype: Any) -> Array:
    """A pytree of real or complex arrays as one real vector."""
    pieces = [jnp.zeros(0, dtype)]
    for leaf in map(jnp.ravel, jax.tree.leaves(tree)):
        pieces += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return jnp.concatenate([piece.astype(dtype) for piece in pieces[1:] or pieces])
