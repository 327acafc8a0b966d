"""`as_optax`: a method as an Optax optimiser."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtr._api.options import MethodLike, check, find_method
from jaxtr._api.plan import Plan
from jaxtr._api.solve import run, run_step
from jaxtr._calls.call import Reading
from jaxtr._calls.reading import read
from jaxtr._driver.schedule import Schedule
from jaxtr._driver.stage import Stage
from jaxtr._driver.state import Outcome, State
from jaxtr._inputs.leaves import is_variable, strongly_typed
from jaxtr._linalg.vectors import dot
from jaxtr._problem.rounding import too_close_to_tell
from jaxtr._records.status import Status
from jaxtr._termination.certificate import Certificate
from jaxtr._termination.verdict import verdict
from jaxtr._tracing import bodies, kinds, survey
from jaxtr._xla.control import select, while_loop, zeros_like
from jaxtr._xla.device import platform_in_use
from jaxtr.methods._auto import settle
from jaxtr.parts import Method

if TYPE_CHECKING:
    import optax

# An update ends after this many trials, even if none is accepted.
MAX_TRIALS = 100
# `init` must size the state without seeing the objective, so its cost per variable is assumed.
ASSUMED_COST = 30


class TrustRegionState(NamedTuple):
    """The state of `as_optax`."""

    value: Array
    """The objective at the updated parameters; infinite before the first update."""
    grad: Any
    status: Array
    """`RUNNING` for as long as updates make progress."""
    runs: list[list[Array]]
    """The driver's state for each candidate method. It is kept as bare leaves, so that
    `optax.tree.get` finds no second `value` or `grad` in it."""
    count: ArrayLike = 0  # type: ignore[assignment]
    """How many updates there have been."""


def as_optax(
    method: MethodLike = "auto",
    *,
    bounds: tuple[Any, Any] | None = None,
    gtol: ArrayLike | None = None,
    x_scale: Any = None,
) -> "optax.GradientTransformationExtraArgs":
    """A method as an Optax optimiser, used as `optax.lbfgs` is.

    Each `update(grad, state, params, value=value, grad=grad, value_fn=value_fn, **extra)` tries
    steps until one is accepted, and passes `value_fn` the keywords in `extra` that it takes. The
    step follows the keyword `grad`, so nothing should be chained before it. Once no progress is
    possible the updates are zero, until the objective or the parameters change.

    Args:
        method: A name from `jaxtr.methods`, or a method object, as for `minimize`.
        bounds: `(lower, upper)`, as for `minimize`. The updated parameters stay within them.
        gtol: Stop updating once the gradient is this small.
        x_scale: The typical size of each variable, as for `minimize`.

    Example:
        >>> import jax, jaxtr, optax
        >>> f, optimizer, x = lambda x: (x - 0.5) ** 2, jaxtr.as_optax(), 0.0
        >>> state = optimizer.init(x)
        >>> for _ in range(5):
        ...     value, grad = jax.value_and_grad(f)(x)
        ...     step, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=f)
        ...     x = optax.apply_updates(x, step)
        >>> round(float(x), 4)
        0.5
    """
    import optax  # It is slow to import, and most users never need it.

    options = {"method": find_method(method), "bounds": bounds, "gtol": gtol, "x_scale": x_scale}

    def init(params: Any) -> TrustRegionState:
        reading = read(*check(_placeholder, params, **options))
        return _with_pytree(run(_init, reading), reading)

    def update(
        updates: Any,
        state: TrustRegionState,
        params: Any = None,
        *,
        value: ArrayLike,
        grad: Any,
        value_fn: Callable[..., Any],
        **extra: Any,
    ) -> tuple[Any, TrustRegionState]:
        if params is None:
            raise ValueError("params is missing. Call update(grad, state, params, value=...).")

        @functools.wraps(value_fn, updated=())
        def objective(params: Any, keywords: dict[str, Any]) -> Any:
            return value_fn(params, **keywords)

        reading = read(*check(objective, params, (_keywords_for(value_fn, extra),), **options))
        tree = reading.trees["x"]
        gradients = [leaf if is_variable(leaf) else None for leaf in tree.arrays_of(grad)]
        given = None if _may_use_low_precision(reading) else (jnp.asarray(value), gradients)
        step, state = run_step(_update, reading, state._replace(grad=None), given)
        return tree.filled(step, others=False), _with_pytree(state, reading)

    return optax.GradientTransformationExtraArgs(init, update)


def _placeholder(params: Any) -> Array:
    return jnp.zeros(())


def _may_use_low_precision(reading: Reading) -> bool:
    """Whether the caller's matrix products may keep fewer digits than the solver's, as in TF32.

    The caller's value and gradient are then computed again.
    """
    on_cpu = platform_in_use(reading.inputs.x0) == "cpu"
    precision = jax.default_matmul_precision.value or ("highest" if on_cpu else "default")
    jaxpr = bodies.bare(reading.drafts["fun"].closed)
    return precision not in ("highest", "float32") and survey.holds(jaxpr, kinds.is_single_product)


def _with_pytree(state: TrustRegionState, reading: Reading) -> TrustRegionState:
    return state._replace(grad=reading.trees["x"].filled(state.grad, others=False))


def _keywords_for(function: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """The keywords in `extra` that a function takes. An Optax chain passes on those of others."""
    if not extra:
        return extra
    taken = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
        return extra
    return {name: value for name, value in extra.items() if name in taken}


def _choose(plan: Plan, order: int) -> Method:
    """The method for an objective that can be differentiated `order` times."""
    problem = plan.program.problem(plan.operands)
    assumed = replace(problem, order=order, cost=ASSUMED_COST * problem.size)
    return settle(plan.options.method, assumed)[0].method


def _candidates(plan: Plan) -> dict[Any, Method]:
    """Each method that an update may choose, keyed by its model.

    `init` does not see the objective, so it makes a state for each order of differentiability.
    """
    methods = []
    for order in (3, 2, 1):
        with contextlib.suppress(ValueError):
            methods.append(_choose(plan, order))
    return {method.model: method for method in methods}


def _schedule(plan: Plan, method: Method) -> Schedule:
    # The objective may change at the next update, so its noise is not worth measuring.
    problem = replace(plan.program.problem(plan.operands), may_be_noisy=False)
    return Schedule((Stage.of(method),), problem, jnp.int32(MAX_TRIALS))


def _leaves(state: State) -> list[Array]:
    return strongly_typed(jax.tree.leaves(state))


def _init(plan: Plan) -> TrustRegionState:
    def shapes(method: Method) -> list[Array]:
        schedule = _schedule(plan, method)
        return jax.eval_shape(lambda: _leaves(schedule.start(0, schedule.first())))

    start = plan.operands.start
    return TrustRegionState(
        jnp.array(jnp.inf, start.dtype),
        plan.layout.unflatten(jnp.zeros_like(start), others=False),
        jnp.int32(Status.RUNNING),
        zeros_like([shapes(method) for method in _candidates(plan).values()]),
        jnp.int32(0),
    )


def _update(
    plan: Plan, carried: TrustRegionState, given: tuple[Array, Any] | None
) -> tuple[Any, TrustRegionState]:
    method = _choose(plan, plan.program.order)
    schedule, place = _schedule(plan, method), list(_candidates(plan)).index(method.model)
    fresh = schedule.start(0, schedule.first() if given is None else _first(plan, schedule, *given))
    old = jax.tree.unflatten(jax.tree.structure(fresh), carried.runs[place])
    state = while_loop(
        lambda state: state.outcome.iterating & (state.outcome.naccept == 0),
        lambda state: schedule.iterate(0, state),
        _resume(schedule, old, fresh, begun=jnp.isfinite(carried.value)),
    )
    result = plan.result(state.outcome._replace(status=_status(schedule, state.outcome)))
    runs = [*carried.runs[:place], _leaves(state), *carried.runs[place + 1 :]]
    count = jnp.int32(carried.count) + 1
    return _step_to(result.x, plan), TrustRegionState(
        result.fun, result.grad, result.status, runs, count
    )


def _status(schedule: Schedule, outcome: Outcome) -> Array:
    """The status after an update.

    An update computes no certificate, so without a `gtol` only a gradient of zero is convergence.
    """
    point, gtol = outcome.point, schedule.problem.gtol
    blank = Certificate.blank(point.value)
    status = verdict(point, 0 * point.value if gtol is None else gtol, blank, outcome.reason)
    return jnp.where(outcome.running & ~outcome.iterating, status, outcome.status)


def _step_to(target: list[Array], plan: Plan) -> list[Array | None]:
    """The updates. Added to the parameters in their own dtypes, they stay within the bounds."""
    layout, bounds = plan.layout, plan.operands.bounds
    step = layout.unflatten(layout.flatten(target) - layout.flatten(layout.template), others=False)
    if bounds is None:
        return step
    sides = map(layout.unflatten, bounds)
    leaves = zip(step, layout.template, *sides, strict=True)
    return [None if change is None else _rounded_inwards(change, *rest) for change, *rest in leaves]


def _rounded_inwards(step: Array, start: Array, lower: Array, upper: Array) -> Array:
    if jnp.iscomplexobj(step):
        halves = (map(half, (step, start, lower, upper)) for half in (jnp.real, jnp.imag))
        return jax.lax.complex(*(_rounded_inwards(*each) for each in halves))
    # Without the barrier, XLA may keep more digits than a half-precision step has.
    step = jax.lax.optimization_barrier(step)
    landing = start + step
    inwards = jnp.where(landing < lower, jnp.inf, -jnp.inf).astype(step.dtype)
    nudged = jnp.nextafter(jax.lax.stop_gradient(step), inwards)
    return jnp.where((landing < lower) | (landing > upper), nudged, step)


def _first(plan: Plan, schedule: Schedule, value: ArrayLike, grad: Any) -> Outcome:
    """The outcome at the parameters, from the caller's value and gradient if they can be used."""
    problem = schedule.problem
    # Bounds may move the start, and a complex gradient may or may not come conjugated.
    if problem.bounds is not None or any(map(jnp.iscomplexobj, jax.tree.leaves(grad))):
        return schedule.first()
    slope = plan.layout.flatten(grad) * problem.units.x
    level = jnp.asarray(value, slope.dtype)
    tangent_plane = replace(problem, value=lambda x: level + dot(slope, x - problem.start))
    return replace(schedule, problem=tangent_plane).first()


def _resume(schedule: Schedule, old: State, fresh: State, begun: Array) -> State:
    """The state to iterate from: what still holds of the `old` one, and the rest from `fresh`.

    If the value has changed, as on another minibatch, only the model and the radius are kept.
    """
    before, now = old.outcome.point, fresh.outcome.point
    same = too_close_to_tell(schedule.problem, now.value, jnp.abs(now.value - before.value))
    learned = fresh._replace(model=old.model, radius=old.radius)
    continued = select(same, old._replace(outcome=fresh.outcome), learned)
    state = select(begun & old.outcome.iterating, continued, fresh)
    # A run that has ended begins again only if something has changed.
    idle = begun & ~old.outcome.iterating & same & jnp.all(now.grad == before.grad)
    reason = jnp.where(idle, old.outcome.reason, state.outcome.reason)
    return state._replace(outcome=state.outcome._replace(reason=reason))
