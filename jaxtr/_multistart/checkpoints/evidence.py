"""Whether functions whose trace has changed, as after an upgrade, are still the same functions.

They are evaluated at some starts, and at the stored answers. How far rounding can move a value is
measured, from how it changes over a few very short steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr._api.result import Result
from jaxtr._api.solve import launch
from jaxtr._calls.call import Inputs
from jaxtr._calls.options import Options
from jaxtr._calls.posing import prepare
from jaxtr._inputs.leaves import is_variable
from jaxtr._multistart.checkpoints.sketches import projections
from jaxtr._multistart.devices import to_devices, to_host
from jaxtr._multistart.job import Job, Members, with_member
from jaxtr._problem.problem import Problem

# Only so many starts and answers are evaluated, so that a manifest stays small and a large job is
# quick to resume.
PROBED_STARTS = 8
CHECKED_ANSWERS = 256
# Values count as equal within this many times the rounding that was measured.
MARGIN = 64


class _Measured(NamedTuple):
    """A quantity at each member's point, and how far rounding may move its entries there."""

    value: np.ndarray
    tolerance: np.ndarray


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced indices below `count`."""
    return np.arange(min(count, most)) * count // max(min(count, most), 1)


def probes(job: Job) -> dict[str, list]:
    """What the functions give at a few starts, as two random projections for each quantity."""
    return {name: each.value.tolist() for name, each in _probed(job).items()}


def probes_agree(job: Job, stored: dict[str, list]) -> bool:
    """Whether the job's functions give the `stored` probes, to within rounding."""
    now = _probed(job)
    return now.keys() == stored.keys() and all(_close(now[k], np.array(stored[k])) for k in now)


def answers_hold(job: Job, places: np.ndarray, stored: Result) -> bool:
    """Whether the stored results of some members are what the functions give at their points."""
    now = _measure(job, places, stored)
    constraints = [now[name] for name in ("eq", "ineq") if name in now]
    aux = {f"aux.{i}": leaf for i, leaf in enumerate(stored.aux or ()) if is_variable(leaf)}
    grad = [leaf for leaf in stored.grad if leaf is not None]
    pairs = [(now["fun"], stored.fun), *((now[name], leaf) for name, leaf in aux.items())]
    pairs += zip((now[f"grad.{i}"] for i in range(len(grad))), grad, strict=True)
    if constraints:
        tolerance = np.max([each.tolerance for each in constraints], axis=0)
        pairs.append((_Measured(now["violation"].value, tolerance), stored.violation))
    # A solve that met no finite value has stored nothing to compare.
    if not all(_close(*pair, np.isfinite(stored.fun)) for pair in pairs):
        return False
    if not constraints:
        return True
    # A changed constraint may still be met, but the multipliers would no longer fit it.
    limit = 2 * stored.optimality + now["optimality"].tolerance + now["constraint_grad"].tolerance
    return not np.any(np.asarray(stored.success) & (_largest(now["optimality"].value) > limit))


def _close(now: _Measured, then: Any, members: Any = True) -> bool:
    with np.errstate(all="ignore"):
        gap = _largest(_finite(now.value) - _finite(then))
    return not np.any(members & (gap > now.tolerance))


def _finite(array: Any) -> np.ndarray:
    array = np.asarray(array)
    return np.where(np.isfinite(array), array, 0).astype(np.result_type(array.dtype, float))


def _largest(rows: np.ndarray) -> np.ndarray:
    return np.max(np.abs(rows), axis=tuple(range(1, rows.ndim)), initial=0)


def _probed(job: Job) -> dict[str, _Measured]:
    def projected(rows: np.ndarray) -> np.ndarray:
        return np.nan_to_num([projections(row) / max(row.size, 1) ** 0.5 for row in rows[:, None]])

    now = _measure(job, evenly_spaced(job.size, PROBED_STARTS), None)
    return {name: _Measured(projected(each.value), each.tolerance) for name, each in now.items()}


def _measure(job: Job, places: np.ndarray, stored: Result | None) -> dict[str, _Measured]:
    """Evaluate the functions of some members, at their `stored` answers or else at their starts."""
    members = jax.tree.map(lambda leaf: leaf[places], job.members)
    points = None if stored is None else (stored.x, stored.multipliers)
    inputs = job.reading.inputs, *to_devices((members, points), None)
    values, noise = to_host(launch(_at_each_member, job.reading, *inputs))
    # One member may show no rounding by chance, so each is allowed what is usual among them.
    return {
        name: _Measured(values[name], MARGIN * np.maximum(noise[name], np.median(noise[name])))
        for name in values
    }


def _at_each_member(options: Options, inputs: Inputs, members: Members, points: Any) -> Any:
    return jax.lax.map(
        lambda each: _at_member(options, with_member(inputs, each[0]), each[1]), (members, points)
    )


def _at_member(options: Options, inputs: Inputs, point: Any) -> tuple[dict, dict]:
    """One member's quantities by name, and the rounding error of each.

    `point` is `(x, multipliers)`, or `None` for the start.
    """
    program, operands, layout = prepare(inputs, options.loss)
    problem, units = program.problem(operands), operands.units.x

    def quantities(x: Array) -> dict[str, Array]:
        value, grad = jax.value_and_grad(problem.value)(x)
        like_x = jax.tree.leaves(layout.unflatten(grad / units, others=False))
        aux = program.aux(operands, x)
        found = {"fun": value} | {f"grad.{i}": jnp.conj(leaf) for i, leaf in enumerate(like_x)}
        found |= {f"aux.{i}": leaf for i, leaf in enumerate(aux) if is_variable(leaf)}
        functions = {"eq": problem.eq, "ineq": problem.ineq}
        rows = {name: jax.vjp(each, x) for name, each in functions.items() if each is not None}
        found |= {name: values for name, (values, _) in rows.items()}
        if point is None or not rows:
            return found
        multipliers = point[1]
        weights = {name: _ravel(getattr(multipliers, name), x) for name in rows}
        constraint_grad = sum(back(weights[name])[0] for name, (_, back) in rows.items()) / units
        constraint_grad += layout.flatten(multipliers.lower) - layout.flatten(multipliers.upper)
        eq, ineq = (found.get(name, x[:0]) for name in functions)
        return found | {
            "violation": jnp.max(jnp.concatenate([jnp.abs(eq), -ineq]), initial=0),
            "constraint_grad": constraint_grad,
            "optimality": jnp.concatenate(
                [grad / units - constraint_grad, weights.get("ineq", 0) * ineq]
            ),
        }

    x = problem.start if point is None else layout.flatten(point[0]) / units
    found = jax.lax.map(quantities, _stencil(problem, x))
    noise = {name: _noise(values, problem.eps) for name, values in found.items()}
    return {name: values[2] for name, values in found.items()}, noise


def _ravel(arrays: list[Array], like: Array) -> Array:
    return jnp.concatenate([like[:0], *map(jnp.ravel, arrays)])


def _stencil(problem: Problem, x: Array) -> Array:
    """`x`, between two steps down and two steps up, all within the bounds."""
    size = jnp.abs(x) + jnp.abs(problem.start)
    # Equal steps would not move a function of differences. The pattern repeats, to stay a small
    # constant, and with a prime period, so as not to match the rows of a grid.
    uneven = np.random.RandomState(0).uniform(0.5, 1, min(x.size, 1021))
    step = problem.eps**0.5 * jnp.where(size > 0, size, 1) * jnp.resize(uneven, x.shape)
    lower, upper = problem.bounds or (-jnp.inf, jnp.inf)
    down, up = jnp.minimum(step, (x - lower) / 2), jnp.minimum(step, (upper - x) / 2)
    points = jnp.stack([x - 2 * down, x - down, x, x + up, x + 2 * up])
    return jnp.clip(points, lower, upper).astype(x.dtype)


def _noise(values: Array, eps: float) -> Array:
    """The rounding error of a quantity, from its values on the stencil.

    It adds the rounding of the value itself, the effect of rounding `x`, and the noise of the
    computation, which second differences show.
    """
    own = max(eps, float(jnp.finfo(values.dtype).eps)) * jnp.abs(values[2])
    first = eps**0.5 * jnp.abs(jnp.diff(values, axis=0))
    second = jnp.abs(jnp.diff(values, 2, axis=0))[::2]
    largest = [jnp.max(part, initial=0, where=jnp.isfinite(part)) for part in (own, first, second)]
    return jnp.sum(jnp.array(largest), dtype=float)
