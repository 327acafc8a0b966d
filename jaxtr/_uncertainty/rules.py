"""How the errors behave under `grad`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import zero_from_primal

from jaxtr._implicit.tangents import guarded, perturbed, pick, substitute
from jaxtr._xla.control import zeros_like
from jaxtr._xla.settings import solver_settings


def with_derivatives(estimate: Callable, exact: Callable | None) -> Callable:
    """`estimate`, whose covariance and deviations take their derivatives from `exact`.

    `exact` computes the same more slowly, but can be differentiated. Without it, or after a failed
    solve, the derivatives are NaN.
    """
    function = jax.custom_jvp(estimate)

    @partial(function.defjvp, symbolic_zeros=True)
    @solver_settings()
    def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        (answer,), output = primals, function(*primals)
        zeros, deltas = zero_from_primal(output, symbolic_zeros=True), perturbed(tangents)

        def change(points: tuple, deltas: dict[int, Array]) -> tuple[Array, Array]:
            if exact is None:
                return zeros_like(output[:2])
            return jax.jvp(lambda p: exact(substitute(answer, p))[:2], points, (deltas,))[1]

        if not deltas:
            return output, zeros
        sound = answer.wanted & (exact is not None)
        covariance, deviations = guarded(sound, change, (pick(answer, deltas),), deltas)
        return output, zeros._replace(covariance=covariance, deviations=deviations)

    return function
