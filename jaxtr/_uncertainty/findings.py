"""The fields of a result that say how well each variable is determined."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxtr._backends.batching import through_backend
from jaxtr._calls.call import Inputs
from jaxtr._calls.options import Options
from jaxtr._calls.posing import prepare
from jaxtr._calls.program import Operands, Program
from jaxtr._driver.state import Outcome
from jaxtr._implicit.conditions import Conditions
from jaxtr._implicit.rules import is_sound
from jaxtr._inputs.layout import Layout
from jaxtr._problem.losses import LOSSES
from jaxtr._records.roles import Role
from jaxtr._uncertainty.estimate import Answer, Estimator


def findings(
    program: Program,
    operands: Operands,
    layout: Layout,
    inputs: Inputs,
    options: Options,
    outcome: Outcome,
) -> dict[str, Any]:
    """The fields of a `Result` for its errors, if asked for, and for each variable's `Role`.

    Even without `errors`, a fit records its loss and roles, so that `covariance` can use them
    later.
    """
    loss, x = options.loss, outcome.point.x
    robust = loss is not None and LOSSES[loss] is not None
    found: dict[str, Any] = {"_loss": loss, "_f_scale": inputs.f_scale if robust else None}
    lower, upper = operands.box or (-jnp.inf, jnp.inf)
    held, undetermined = (x <= lower) | (x >= upper), outcome.inert
    if options.errors:
        run = partial(through_backend, options)
        free = Conditions(program, operands, outcome.point, {}).free
        held = ~free[: x.size] | (lower == upper)
        if robust:
            program, plain, _ = prepare(inputs, "linear")
            operands = plain.in_units(operands.found)
        point, wanted = outcome.point._replace(extra=None), is_sound(outcome.status)
        free = jnp.concatenate([~held, free[x.size :]]) if free.size > x.size else ~held
        answer = Answer(operands, point, free, inputs.f_scale, wanted & ~outcome.running)
        absolute = options.errors == "absolute"
        estimate = Estimator(program, loss, absolute, run)(answer)
        covariance, deviations, root, undetermined, dof = estimate
        stderr = layout.unflatten(deviations, others=False)
        found |= {"stderr": stderr, "covariance": covariance, "_dof": dof, "_absolute": absolute}
        found["_root"] = root
    elif inputs.fixed is None and (loss is None or (undetermined is None and not operands.bounds)):
        return found
    roles = _roles(lower == upper, held, False if undetermined is None else undetermined)
    if layout.interleaving is not None:
        roles = Layout(layout.template).flatten(layout.unflatten(roles.astype(x.dtype)))
    return found | {"_roles": lax.stop_gradient(roles).astype(jnp.int8)}


def _roles(fixed: Any, held: Array, undetermined: Any) -> Array:
    free = jnp.where(undetermined, Role.UNDETERMINED.value, Role.FREE.value)
    return jnp.where(fixed, Role.FIXED.value, jnp.where(held, Role.ON_BOUND.value, free))
