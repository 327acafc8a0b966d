"""What a traced program costs, in array entries: about a third of a nanosecond each on a CPU."""

import math
from collections import Counter
from typing import Any

from jax.extend import core

from jaxtr._tracing import bodies, kinds, survey

# A multiply-add inside a matrix routine costs about this fraction of computing an array entry.
MULTIPLY_ADD = 1 / 8
# The cost of reading an entry of a matrix, which bounds that of a product from below.
READING_COST = 1 / 3
# One comparison in a sort, and one call to Python.
COMPARISON_COST = 10
CALLBACK_COST = 100_000
# A loop whose length depends on the data is taken to make this many iterations.
ITERATIONS = 30
# Multiply-adds for an m × n matrix with m ≥ n, in units of m n² (Golub and Van Loan 2013).
FACTORISATIONS = {
    "cholesky": 1 / 6,
    "lu": 1 / 3,
    "tridiagonal": 2 / 3,
    "householder_product": 1,
    "geqrf": 1,
    "geqp3": 1,
    "hessenberg": 2,
    "qr": 2,
    "eigh": 5,
    "svd": 10,
    "eig": 13,
    "schur": 13,
}
# Jacobi's method for eigenvalues takes about this many times the work of an elimination.
JACOBI = 10
# An elimination in panels takes about this share of the time of one in whole rows.
BLOCKED = 1 / 8
# A library gains little on a matrix product that has a side no longer than this.
THIN = 12


def cost(jaxpr: Any) -> float:
    """The time of one call, as the number of array entries that would take as long."""
    return sum(_own_cost(equation) + _inner_cost(equation) for equation in jaxpr.eqns)


def entries(jaxpr: Any) -> float:
    """The entries computed in one pass of each open-ended loop and both sides of each branch."""
    return sum(repeats * _computed(equation) for equation, repeats in survey.equations(jaxpr))


def held(jaxpr: Any) -> int:
    """The most array entries that are alive at one time in a jaxpr, if nothing is fused."""
    last = {v: k for k, e in enumerate(jaxpr.eqns) for v in e.invars if isinstance(v, core.Var)}
    last |= {v: len(jaxpr.eqns) for v in jaxpr.outvars if isinstance(v, core.Var)}
    freed: Counter[int] = Counter()
    now = most = 0
    for place, equation in enumerate(jaxpr.eqns):
        inner = max(map(held, core.jaxprs_in_params(equation.params)), default=0)
        made = sum(map(survey.size, equation.outvars))
        most = max(most, now + max(inner, made))
        for output in equation.outvars:
            freed[last.get(output, place)] += survey.size(output)
        now += made - freed[place]
    return most


def costliest(jaxpr: Any) -> float:
    """The largest cost of a single operation in a jaxpr."""
    leaves = (e for e, _ in survey.equations(jaxpr) if not any(core.jaxprs_in_params(e.params)))
    return max(map(_own_cost, leaves), default=0)


def largest_routine(jaxpr: Any) -> float:
    """The most multiply-adds in any one operation that XLA hands to a tuned library.

    They are counted for the kernel's algorithms, in which a sort or an FFT takes `n²`.
    """
    return max(
        (_naive_multiply_adds(equation) for equation, _ in survey.equations(jaxpr)), default=0
    )


def _naive_multiply_adds(equation: Any) -> float:
    name, params = equation.primitive.name, equation.params
    shapes: list[Any] = [getattr(variable.aval, "shape", ()) for variable in equation.invars]
    if name in FACTORISATIONS:
        rows, columns = shapes[0][-2:]
        share = BLOCKED if name in ("cholesky", "lu") and rows == columns else 1
        return rows * columns * min(rows, columns) * (JACOBI if name in ("eigh", "svd") else share)
    match name:
        case "triangular_solve":
            return shapes[0][-1] * math.prod(shapes[1][-2:])
        case "dot_general":
            summed, batch = params["dimension_numbers"]
            depth = survey.extent(equation.invars[0], summed[0])
            sides = [
                math.prod(n for axis, n in enumerate(shape) if axis not in (*own, *shared))
                for shape, own, shared in zip(shapes, summed, batch, strict=True)
            ]
            return depth * math.prod(sides) * (min(depth, *sides) > THIN)
        case "sort" | "top_k":
            return COMPARISON_COST * shapes[0][params.get("dimension", params.get("axis", -1))] ** 2
        case "fft":
            return COMPARISON_COST * max(params["fft_lengths"]) ** 2
    return 0


def _inner_cost(equation: Any) -> float:
    """The cost of the jaxprs nested in an equation."""
    params = equation.params
    match equation.primitive.name:
        case "cond":
            # A branch that calls Python is there to report an error.
            usual = map(bodies.bare, params["branches"])
            return max((cost(each) for each in usual if not survey.calls_python(each)), default=0)
        case "custom_linear_solve":
            return cost(bodies.bare(params["jaxprs"].solve))
        case kinds.LOOP:
            members = math.prod(axis.size for axis in params["axes"])
            # Each stage has a start, an iteration and a finish.
            parts = list(map(cost, core.jaxprs_in_params(params)))
            return members * (sum(parts) + (ITERATIONS - 1) * sum(parts[1::3]))
        case "while":
            return ITERATIONS * sum(map(cost, core.jaxprs_in_params(params)))
    return params.get("length", 1) * sum(map(cost, core.jaxprs_in_params(params)))


def _own_cost(equation: Any) -> float:
    """The cost of an equation, without the jaxprs nested in it."""
    name, params, computed = equation.primitive.name, equation.params, _computed(equation)
    shapes: list[Any] = [getattr(variable.aval, "shape", ()) for variable in equation.invars]
    if name in FACTORISATIONS:
        depth = FACTORISATIONS[name] * min(shapes[0][-2:])
        return computed + MULTIPLY_ADD * depth * math.prod(shapes[0])
    match name:
        case "dot_general":
            return max(computed, READING_COST * sum(map(math.prod, shapes)))
        case "triangular_solve":
            reading = READING_COST * math.prod(shapes[0])
            return computed * (1 + MULTIPLY_ADD * shapes[0][-1]) + reading
        case "conv_general_dilated":
            features = shapes[1][params["dimension_numbers"].rhs_spec[0]]
            return computed * (1 + MULTIPLY_ADD * math.prod(shapes[1]) / max(features, 1))
        case "fft":
            return computed * math.log2(2 + math.prod(params["fft_lengths"]))
        case "sort":
            return computed * COMPARISON_COST * math.log2(1 + shapes[0][params["dimension"]])
    return CALLBACK_COST if kinds.is_callback(equation) else computed


def _computed(equation: Any) -> float:
    """The entries of an equation's outputs. A matrix product counts by its multiply-adds."""
    if equation.primitive.name in ("broadcast_in_dim", "reshape", "squeeze", "jit"):
        return 0
    computed = sum(map(survey.size, equation.outvars))
    if equation.primitive.name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        depth = survey.extent(equation.invars[0], contracted)
        return computed * depth * MULTIPLY_ADD
    return computed
