"""A search as a job, and its three programs: to begin the walks, to go on, and to polish."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxtr._api.plan import Plan
from jaxtr._api.result import Result
from jaxtr._api.solve import launch, planned, solve, staged
from jaxtr._calls.call import Inputs
from jaxtr._calls.options import Options
from jaxtr._driver.state import Outcome
from jaxtr._hopping.loop import walk_until
from jaxtr._hopping.region import SearchRegion, StartRange
from jaxtr._hopping.walker import Walker, as_key
from jaxtr._inputs.layout import Layout
from jaxtr._inputs.leaves import split
from jaxtr._inputs.meshes import batched_like
from jaxtr._linalg.vectors import halves
from jaxtr._multistart.devices import to_host, uncommitted, with_keys
from jaxtr._multistart.job import Job, Members, for_each_member, with_member
from jaxtr._records.status import Status
from jaxtr._tracing.functions import Function
from jaxtr._xla.control import while_loop

# The key in a job's `members` that holds the walkers, or their indices before they have begun.
WALKERS = -1
# Walkers that share a target check whether any has reached it after `SYNC_UNIT × k²` evaluations
# each, for every whole `k`. That balances the work done past the target against the wait for the
# last hop of each round.
SYNC_UNIT = 32
# A walk ends here at the latest, so that its counts fit an int32.
MAX_EVALUATIONS = 2**30


class SearchSettings(NamedTuple):
    """What `basin_hopping` takes that `multistart` does not."""

    hops: Array
    key: Array
    """The data of a Threefry key."""
    target: Array | None
    propose: Function | None
    """The caller's move, as a function of the arrays of `x` and a key's data."""


@dataclass(frozen=True, eq=False)
class Search(Job):
    """A job whose members are solved from the best points that their walkers have found."""

    settings: SearchSettings

    @property
    def further_inputs(self) -> dict[str, Any]:
        """The search's settings. `propose` is represented by its move from the first start."""
        given = {
            name: value for name, value in self.settings._asdict().items() if value is not None
        }
        if (propose := self.settings.propose) is not None:
            first = with_keys(jax.tree.map(lambda leaf: leaf[0], self.members))
            given["propose"] = propose(
                with_member(self.reading.inputs, first).x0, self.settings.key
            )
        return given

    @property
    def shares_target(self) -> bool:
        """Whether all walkers stop when one reaches the target: not if each has its own `args`."""
        return self.settings.target is not None and max(self.members) < len(self.reading.inputs.x0)

    def uncommitted(self) -> "Search":
        return replace(super().uncommitted(), settings=uncommitted(self.settings))

    @property
    def walkers(self) -> Any:
        """The state of every walker, as one batched `Walker`."""
        return self.members[WALKERS]

    def with_walkers(self, walkers: Any) -> "Search":
        """This search, with its walkers in another state."""
        return replace(self, members=self.members | {WALKERS: walkers})

    def begin(self, members: Members, mesh: Mesh | None) -> Walker:
        """A walker at each start. It needs all the `members`, with their indices in `WALKERS`."""
        return self._launch(_begin, members, mesh, self.size)

    def advance(self, members: Members, mesh: Mesh | None, until: Any = MAX_EVALUATIONS) -> Walker:
        """Advance every walker to at least `until` evaluations, or to the end of its walk.

        Where the walkers pause never changes where they end.
        """
        return self._launch(_advance, members, mesh, self.shares_target, jnp.int32(until))

    def snapshot(self) -> dict[str, Any]:
        """The fields of a result that are known before the polish, at each walker's best point."""
        return self._launch(_snapshot, self.members)

    def solve(self, members: Members, mesh: Mesh | None, fetch: Callable = to_host) -> Result:
        """Polish: solve from each walker's best point, and add the counts of its walk."""
        return staged(_polish, self.reading, self.reading.inputs, members, mesh, fetch=fetch)

    def _launch(self, program: Callable, *others: Any) -> Any:
        """Run a program of the walk, with no derivative, and no callback or history."""
        options = replace(self.reading.options, callback=None, history=False, max_steps=None)
        reading = replace(self.reading, options=options)
        return launch(_without_derivative, reading, program, reading.inputs, self.settings, *others)


def is_unfinished(walkers: Any, shares_target: bool, until: Any = MAX_EVALUATIONS) -> Any:
    """Whether any walker has further to go before `until`. The arrays may be NumPy's or JAX's."""
    ended = shares_target & walkers.arrived.any()
    return (walkers.going & (walkers.work[:, 0] < until)).any() & ~ended


def _without_derivative(options: Options, program: Callable, *inputs: Any) -> Any:
    return program(options, *jax.tree.map(jax.lax.stop_gradient, split(inputs)).merge())


def _begin(
    options: Options,
    inputs: Inputs,
    settings: SearchSettings,
    members: Members,
    mesh: Mesh | None,
    size: int,
) -> Walker:
    def flat(inputs: Inputs, _: Array) -> Array:
        return Layout(inputs.x0).flatten(inputs.x0)

    def first(plan: Plan, key: Array, start_range: StartRange, number: Array) -> Walker:
        operands = plan.in_found_units()
        region = SearchRegion.of(plan.program.problem(operands), start_range, size)
        if (units := operands.found) is not None and operands.x_scale is None:
            region, factors = region.balanced()
            operands = operands.in_units(units._replace(x=units.x * factors))
        key = jax.random.key_data(jax.random.fold_in(as_key(key), number))
        return Walker.first(plan.program.problem(operands), operands.found, region, key)

    start_range = StartRange.of(_each(flat, inputs, members, mesh))
    return _each(_planned(options, first), inputs, members, mesh, settings.key, start_range)


def _advance(
    options: Options,
    inputs: Inputs,
    settings: SearchSettings,
    members: Members,
    mesh: Mesh | None,
    shares_target: bool,
    until: Array,
) -> Walker:
    def one(plan: Plan, settings: SearchSettings, end: Array, walker: Walker) -> Walker:
        return walk_until(plan, walker, end, settings.hops, settings.target, settings.propose)

    def walked(walkers: Walker, end: Array) -> Walker:
        own = members | {WALKERS: walkers}
        return _each(_planned(options, one), inputs, own, mesh, settings, end)

    def next_round(walkers: Walker) -> Walker:
        least = jnp.min(walkers.work[:, 0], where=walkers.going, initial=MAX_EVALUATIONS)
        done = least // SYNC_UNIT
        k = jnp.sqrt(done.astype(jnp.float32)).astype(jnp.int32) + 1
        # A square root that was rounded down must not make a round of no length.
        return walked(walkers, SYNC_UNIT * jnp.maximum(k * k, done + 1))

    if not shares_target:
        return walked(members[WALKERS], until)
    unfinished = partial(is_unfinished, shares_target=True, until=until)
    return while_loop(unfinished, next_round, members[WALKERS])


def _snapshot(
    options: Options, inputs: Inputs, _: SearchSettings, members: Members
) -> dict[str, Any]:
    def one(plan: Plan, walker: Walker) -> dict[str, Any]:
        units = plan.operands.in_units(walker.units).units
        fun = units.value(walker.best.value)
        return _counts(walker) | {
            "x": plan.layout.unflatten(walker.best.x * units.x),
            "fun": fun,
            "violation": jnp.where(fun < jnp.inf, 0, fun),
            "status": jnp.int32(Status.RUNNING),
            "walk": walker.walk,
        }

    return _each(_planned(options, one), inputs, members, None)


def _polish(
    options: Options,
    inputs: Inputs,
    members: Members,
    mesh: Mesh | None,
    stage: int | None,
    handed: Outcome | None,
) -> tuple[Result, Outcome | None]:
    def from_best(plan: Plan, walker: Walker) -> tuple[list, Any]:
        operands, warm = plan.operands.in_units(walker.units), walker.best.warm_start
        x0 = plan.layout.unflatten(jax.lax.stop_gradient(walker.best.x * operands.units.x))
        equalities = plan.program.problem(operands).equalities
        return x0, warm and warm._replace(multipliers=halves(warm.multipliers, equalities))

    def one(inputs: Inputs, member: Members, handed: Outcome | None) -> Any:
        inputs, walker = with_member(inputs, member), member[WALKERS]
        x0, warm = planned(options, from_best, inputs, (walker,))
        result, handed = solve(options, inputs._replace(x0=x0, warm_start=warm), stage, handed)
        counts = {name: getattr(result, name) + count for name, count in _counts(walker).items()}
        return replace(result, **counts, walk=walker.walk), handed

    return for_each_member(one, mesh, inputs, members, handed)


def _counts(walker: Walker) -> dict[str, Array]:
    names = "nit", "naccept", "nfev", "njev", "nhev"
    return dict(zip(names, (*walker.steps, *walker.work), strict=True))


def _planned(options: Options, action: Callable) -> Callable:
    return lambda inputs, *extras: planned(options, action, inputs, extras)


def _each(
    function: Callable, inputs: Inputs, members: Members, mesh: Mesh | None, *shared: Any
) -> Any:
    """`function(inputs, *shared, walker)` for each member."""

    def one(common: tuple, member: Members) -> Any:
        return function(with_member(common[0], member), *common[1:], member[WALKERS])

    like = jax.tree.leaves(members[max(members)])[0]
    members = members | {WALKERS: batched_like(members[WALKERS], like)}
    return batched_like(for_each_member(one, mesh, (inputs, *shared), members), like)
