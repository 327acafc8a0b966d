"""Matrix products on a CPU, which keeps every digit whether or not it is asked to.

Asked for full precision, JAX 0.12.2 takes ten times as long to multiply a matrix by a vector.
A solve is traced for any platform, so the request is dropped only when it is lowered.
"""

from typing import Any

from jax import lax

from jaxtr._backends.loop import Loop
from jaxtr._tracing import bodies

HIGHEST = (lax.Precision.HIGHEST,) * 2


def with_default_precision(loop: Loop) -> Loop:
    """The loop with every matrix product at the default precision instead of the highest."""
    done: dict[int, Any] = {}

    def rewritten(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(rewritten, value))
        # A body that is used in several places must stay one object, which is lowered once.
        if hasattr(value, "eqns") and id(value) not in done:
            done[id(value)] = bodies.with_equations(value, list(map(changed, value.eqns)))
        return done.get(id(value), value)

    def changed(equation: Any) -> Any:
        params = {name: rewritten(value) for name, value in equation.params.items()}
        if equation.primitive.name == "dot_general" and params["precision"] == HIGHEST:
            params["precision"] = None
        return equation.replace(params=params)

    return Loop(*map(rewritten, loop))
