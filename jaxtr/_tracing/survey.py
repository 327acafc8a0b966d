"""Questions about what a jaxpr contains."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

from jaxtr._tracing import bodies, kinds


def equations(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[Any, int]]:
    """Every equation, nested ones included, with how many times it runs."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner, repeats * equation.params.get("length", 1))


def holds(jaxpr: Any, test: Callable[[Any], bool]) -> bool:
    """Whether any equation, nested ones included, passes a test such as those of `kinds`."""
    return any(test(equation) for equation, _ in equations(jaxpr))


def names(jaxpr: Any) -> set[str]:
    """The names of the primitives that a jaxpr uses."""
    return {equation.primitive.name for equation, _ in equations(jaxpr)}


def is_smooth(jaxpr: Any) -> bool:
    """Whether a jaxpr is known, without tracing them, to have derivatives of every order."""
    return all(kinds.is_smooth(equation) for equation, _ in equations(jaxpr))


def may_be_noisy(jaxpr: Any) -> bool:
    """Whether a jaxpr's values may have more noise than the rounding of plain arithmetic."""
    used = names(jaxpr)
    # A softmax hides its maximum from the derivative, but that cancels.
    hides_a_term = "stop_gradient" in used and "reduce_max" not in used
    has_own_rule = any(
        kinds.primal(equation) is not None and not kinds.is_standard(equation)
        for equation, _ in equations(jaxpr)
    )
    return hides_a_term or has_own_rule or holds(jaxpr, kinds.may_add_noise)


def has_rectified_layer(jaxpr: Any) -> bool:
    """Whether a ReLU feeds a matrix product or a convolution, as in a network.

    A hinge loss or a penalty does not count, and is smooth once squared.
    """
    kinked: set = set()
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(core.jaxprs_in_params(equation.params))
        fed = sum(isinstance(atom, core.Var) and atom in kinked for atom in equation.invars)
        is_layer = not kinds.LAYERS.isdisjoint({name}.union(*map(names, inner)))
        if (fed == 1 and is_layer) or any(map(has_rectified_layer, inner)):
            return True
        rectifies = kinds.is_rectifier(equation) or any(holds(b, kinds.is_rectifier) for b in inner)
        if rectifies or (fed and name not in kinds.POWERS):
            kinked.update(equation.outvars)
    return False


def has_fragile_derivative(jaxpr: Any) -> bool:
    """Whether the derivative in its last input may meet `0 × ∞` where the value is finite."""
    moving = {jaxpr.invars[-1]}
    unbounded: set = set()
    softened: set = set()
    for equation in jaxpr.eqns:
        nested = (equations(body) for body in core.jaxprs_in_params(equation.params))
        steps = [equation, *(inner for body in nested for inner, _ in body)]
        operands = [atom for atom in equation.invars if isinstance(atom, core.Var)]
        moves, exposed = not moving.isdisjoint(operands), not unbounded.isdisjoint(operands)
        if equation.primitive.name == "div":
            saturates = equation.invars[1] in operands and equation.invars[1] in unbounded
        else:
            saturates = exposed and any(s.primitive.name in kinds.SATURATING for s in steps)
        steep = any(map(kinds.has_infinite_slope, steps)) and softened.isdisjoint(operands[:1])
        if moves and (saturates or steep):
            return True
        if moves:
            moving.update(equation.outvars)
        if kinds.adds_positive_number(equation):
            softened.update(equation.outvars)
        # An infinite sum is taken to make the function's value infinite, so it is followed no
        # further.
        reduces = equation.primitive.name in kinds.REDUCTIONS
        if (exposed and not reduces) or any(map(kinds.may_be_infinite, steps)):
            unbounded.update(equation.outvars)
    return False


def mixes_rows(jaxpr: Any, rows: int) -> bool:
    """Whether a row's result, in a batch of `rows`, may depend on its position or on others."""

    def mixes(equation: Any) -> bool:
        if not any(
            rows in getattr(v.aval, "shape", ()) for v in equation.invars + equation.outvars
        ):
            return False
        is_reduced = any(size(output) % rows for output in equation.outvars)
        is_call = any(core.jaxprs_in_params(equation.params))
        by_place = (
            equation.primitive.name in kinds.BY_PLACE or equation.params.get("length") == rows
        )
        return by_place or (is_reduced and not is_call)

    return rows > 1 and holds(jaxpr, mixes)


def takes_modulus(jaxpr: Any) -> bool:
    """Whether a jaxpr takes the absolute value of a complex number."""
    return any(
        equation.primitive.name == "abs" and equation.invars[0].aval.dtype.kind == "c"
        for equation, _ in equations(jaxpr)
    )


def count(jaxpr: Any) -> int:
    """The number of equations in a jaxpr, nested ones included."""
    return sum(1 for _ in equations(jaxpr))


def calls_python(jaxpr: Any) -> bool:
    """Whether a jaxpr has an effect, or calls back to the host."""
    return bool(jaxpr.effects) or holds(jaxpr, kinds.is_callback)


def mapped_axes(jaxpr: Any) -> set:
    """The axes of a surrounding `vmap` over which a jaxpr runs a collective, such as `pmean`."""
    named = (effect for effect in jaxpr.effects if type(effect).__name__ == "NamedAxisEffect")
    return {effect.name for effect in named} - set(jax.sharding.get_abstract_mesh().manual_axes)


def reaching(closed: Any, inputs: Sequence[frozenset[int]] | None = None) -> list[frozenset[int]]:
    """For each output, the places of the inputs that it may be computed from."""
    jaxpr = bodies.bare(closed)
    inputs = inputs or [frozenset({place}) for place in range(len(jaxpr.invars))]
    origins = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> frozenset[int]:
        return origins.get(atom, frozenset()) if isinstance(atom, core.Var) else frozenset()

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if (body := kinds.called(equation)) is None:
            origins.update(dict.fromkeys(equation.outvars, frozenset().union(*operands)))
        else:
            origins.update(zip(equation.outvars, reaching(body, operands), strict=True))
    return list(map(read, jaxpr.outvars))


def largest_array(jaxpr: Any) -> int:
    """The number of entries in a jaxpr's largest intermediate array."""
    sizes = (size(output) for equation, _ in equations(jaxpr) for output in equation.outvars)
    return max(sizes, default=0)


def size(variable: Any) -> int:
    """The number of entries in a variable of a jaxpr."""
    return math.prod(getattr(variable.aval, "shape", ()))


def extent(variable: Any, axes: Sequence[int]) -> int:
    """The product of the lengths of some axes of a variable of a jaxpr."""
    return math.prod(variable.aval.shape[axis] for axis in axes)
