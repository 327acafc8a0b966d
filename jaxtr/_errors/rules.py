"""How the errors behave under `vmap` and `grad`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxtr._implicit.tangents import guarded, perturbed, pick, substitute
from jaxtr._reading.meshes import mesh_of
from jaxtr._reading.settings import solver_settings


def member_by_member(estimate: Callable, exact: Callable | None) -> Callable:
    """`estimate`, whose covariance has the derivatives of `exact`'s, or else NaN."""
    function = jax.custom_jvp(_in_turn(estimate))

    @partial(function.defjvp, symbolic_zeros=True)
    @solver_settings()
    def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        (answer,), output = primals, function(*primals)
        zeros, moves = zero_from_primal(output, symbolic_zeros=True), perturbed(tangents)

        def change(points: tuple, moves: dict[int, Array]) -> Array:
            if exact is None:
                return jnp.zeros_like(output.covariance)
            return jax.jvp(lambda p: exact(substitute(answer, p)).covariance, points, (moves,))[1]

        if not moves:
            return output, zeros
        sound = answer.wanted & (exact is not None)
        return output, zeros._replace(
            covariance=guarded(sound, change, (pick(answer, moves),), moves)
        )

    return function


def _in_turn(estimate: Callable) -> Callable:
    """On a CPU, one member's Jacobian stays in the cache, where a whole batch's would not."""
    function = jax.custom_batching.custom_vmap(estimate)

    @function.def_vmap
    @solver_settings()
    def _(size: int, mapped: list, answer: Any) -> tuple[Any, Any]:
        leaves, flags = jax.tree.leaves(answer), jax.tree.leaves(mapped)
        members = {place: leaf for place, leaf in enumerate(leaves) if flags[place]}

        def one(member: dict[int, Array]) -> Any:
            return estimate(substitute(answer, member))

        if mesh_of(leaves) is not None:
            outputs = jax.vmap(one)(members)
        else:
            outputs = lax.platform_dependent(
                members, cpu=partial(lax.map, one), default=jax.vmap(one)
            )
        return outputs, jax.tree.map(lambda _: True, outputs)

    return function
