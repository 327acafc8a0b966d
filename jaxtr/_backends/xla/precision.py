"""Matrix products on a CPU, which keeps every digit whether or not it is asked to.

Asked for full precision, JAX 0.12.2 takes ten times as long to multiply a matrix by a vector.
A solve is traced for any platform, so the request is dropped only when it is lowered.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax

from jaxtr._backends.loop import Loop
from jaxtr._tracing import bodies

T = TypeVar("T")
HIGHEST = (lax.Precision.HIGHEST,) * 2


def with_default_precision(loop: Loop) -> Loop:
    """The loop with every matrix product at the default precision instead of the highest."""
    return Loop(*_rewritten(tuple(loop), {}))


def at_default_precision_on_a_cpu(function: Callable[[], T]) -> T:
    """Call a function that is not a `Loop`, and so has no lowering of jaxtr's own."""
    closed, shapes = bodies.traced_as_call(function)
    outputs = lax.platform_dependent(
        cpu=partial(bodies.call, _rewritten(closed, {})), default=partial(bodies.call, closed)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _rewritten(value: Any, done: dict[int, Any]) -> Any:
    """A jaxpr, or a tuple of them, without the requests. Any other value is unchanged."""

    def changed(equation: Any) -> Any:
        params = {name: _rewritten(each, done) for name, each in equation.params.items()}
        if equation.primitive.name == "dot_general" and params["precision"] == HIGHEST:
            params["precision"] = None
        return equation.replace(params=params)

    if type(value) is tuple:
        return tuple(_rewritten(each, done) for each in value)
    # A body that is used in several places must stay one object, which is lowered once.
    if hasattr(value, "eqns") and id(value) not in done:
        done[id(value)] = bodies.with_equations(value, list(map(changed, value.eqns)))
    return done.get(id(value), value)
