"""Evaluating jaxprs and equations, and rebuilding control flow around other bodies."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax

from jaxtr._xla.settings import gc_paused

Body = Callable[..., list[Array]]


def opened(closed: Any) -> tuple[Any, list]:
    """A jaxpr and its constants, whether or not it comes closed."""
    return getattr(closed, "jaxpr", closed), list(getattr(closed, "consts", ()))


def bare(closed: Any) -> Any:
    """A jaxpr without its constants, whether or not it comes closed."""
    return opened(closed)[0]


def without_constants(closed: Any) -> Any:
    """A jaxpr that takes its constants as its first inputs, and so keeps none of them alive."""
    jaxpr = bare(closed)
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def with_equations(closed: Any, equations: list) -> Any:
    """The same jaxpr, closed or not, with other equations on the same variables."""
    jaxpr = bare(closed).replace(eqns=equations)
    return jaxpr if bare(closed) is closed else closed.replace(jaxpr=jaxpr)


@gc_paused()
def traced_as_call(function: Callable, *inputs: Any) -> tuple[Any, Any]:
    """The jaxpr of a function as one call, which is quick to evaluate; and its output's shapes."""
    return jax.make_jaxpr(jax.jit(function), return_shape=True)(*inputs)


def call(closed: Any, *inputs: Any) -> list[Array]:
    """Evaluate a jaxpr."""
    return jax.core.eval_jaxpr(*opened(closed), *inputs)


def bind(equation: Any, *inputs: Any, **changes: Any) -> Sequence[Array]:
    """Evaluate an equation, with any changes to its parameters."""
    primitive = equation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params | changes))
    return outputs if primitive.multiple_results else [outputs]


def replay(equation: Any, *inputs: Any) -> list[Array]:
    """Evaluate an equation under the settings that it was traced with."""
    with equation.ctx.manager:
        return list(bind(equation, *inputs))


def parts(equation: Any) -> tuple[Sequence[int], Sequence[Any], dict]:
    """An equation's parameters: integers and jaxprs that `rebuild` can replace, and the rest."""
    params = equation.params

    def without(*names: str) -> dict:
        return {name: value for name, value in params.items() if name not in names}

    match equation.primitive.name:
        case "jit" | "remat2":
            return (), [params["jaxpr"]], without("jaxpr", "name")
        case "scan" if scan_counts(params) is not None:
            return (), [params["jaxpr"]], without("jaxpr")
        case "while":
            inner = [params["cond_jaxpr"], params["body_jaxpr"]]
            return (), inner, without("cond_jaxpr", "body_jaxpr")
        case "cond" if params.get("branches_platforms") is None:
            return (), params["branches"], without("branches")
        case "slice" if set(params["strides"] or ()) <= {1} and _is_plain(params["start_indices"]):
            # So that `data[i]` and `data[i : i + 64]` keep their form as `i` moves.
            return params["start_indices"], (), {"shape": equation.outvars[0].aval.shape}
    return (), (), params


def rebuild(equation: Any, numbers: list, bodies: list[Body], inputs: list) -> Sequence[Array]:
    """Evaluate an equation with `numbers` and `bodies` in place of those that `parts` returned."""
    params = equation.params
    match equation.primitive.name:
        case "remat2":
            options = {"prevent_cse": bool(params["prevent_cse"]), "policy": params["policy"]}
            return jax.checkpoint(bodies[0], **options)(*inputs)
        case "scan":
            return _scan(params, bodies[0], inputs)
        case "while":
            return _while(params, bodies[0], bodies[1], inputs)
        case "cond":
            return lax.switch(inputs[0], bodies, *inputs[1:])
        case "slice":
            shape = equation.outvars[0].aval.shape
            return [lax.dynamic_slice(inputs[0], numbers, shape, allow_negative_indices=False)]
    return bodies[0](*inputs)


def _is_plain(indices: Sequence) -> bool:
    """Whether each index fits an `int32`, and none is a symbolic dimension of `jax.export`."""
    return all(isinstance(index, int) and index < 2**31 for index in indices)


def scan_counts(params: dict) -> tuple[int, int] | None:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    if hasattr(params.get("ft_in"), "unpack"):
        consts, carry, _ = params["ft_in"].unpack()
        return len(consts), len(carry)
    return None


def _scan(params: dict, body: Body, inputs: list) -> list[Array]:
    counts = scan_counts(params)
    assert counts is not None
    first, carried = counts

    def step(carry: list, entries: list) -> tuple[list, list]:
        outputs = body(*inputs[:first], *carry, *entries)
        return outputs[:carried], outputs[carried:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    second = first + carried
    carry, stacked = lax.scan(step, inputs[first:second], inputs[second:], **options)
    return carry + stacked


def _while(params: dict, unfinished: Body, body: Body, inputs: list) -> list[Array]:
    first = params["cond_nconsts"]
    second = first + params["body_nconsts"]
    return lax.while_loop(
        lambda carry: unfinished(*inputs[:first], *carry)[0],
        lambda carry: body(*inputs[first:second], *carry),
        inputs[second:],
    )
