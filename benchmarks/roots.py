"""Roots, alone and in batches, against Optimistix: `python -m benchmarks.roots`.

An answer is solved if no residual is above 1e-10. jaxtr gets that as `tol`, and is also timed with
no options. Optimistix tests the point before its last, so it gets the loosest power of ten with
which it solves as many as with the tightest.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jax import Array

import jaxtr
from benchmarks import batch, peers, report, timing
from benchmarks.summary import Ratios
from benchmarks.timing import Timing

TOLERANCE = 1e-10
LOOSER = [10.0**-digits for digits in range(2, 10)]
MEMBERS = 16_384
PEERS = {"Optimistix Newton": optimistix.Newton, "Optimistix Chord": optimistix.Chord}
OURS = "jaxtr", "jaxtr, no options"


class System(NamedTuple):
    """`fun(x, *args) = 0`. In a batch, `x0` and `args` have the members first."""

    fun: Callable[..., Array]
    x0: Any
    args: tuple


def _kepler(random: np.random.Generator) -> System:
    """The eccentric anomalies of orbits."""
    mean, eccentricity = random.uniform(0, 2 * np.pi, MEMBERS), random.uniform(0, 0.9, MEMBERS)
    return System(lambda x, mean, e: x - e * jnp.sin(x) - mean, mean, (mean, eccentricity))


def _arm(random: np.random.Generator) -> System:
    """The two angles with which a planar arm reaches a point."""

    def hand(angles: Array) -> Array:
        total = jnp.cumsum(angles)
        return jnp.stack([jnp.cos(total).sum(), jnp.sin(total).sum()])

    angles = random.uniform([-0.5, 0.9], [1.0, 2.1], (MEMBERS, 2))
    start = np.tile([0.25, 1.5], (MEMBERS, 1))
    return System(lambda x, goal: hand(x) - goal, start, (jax.vmap(hand)(angles),))


def _equilibrium(size: int, shape: tuple[int, ...], random: np.random.Generator) -> System:
    """The fixed point of a recurrent layer."""
    weights = 0.9 * random.normal(size=(*shape, size, size)) / np.sqrt(size)
    # A norm below 1 would make it a contraction.
    weights /= np.maximum(np.linalg.norm(weights, 2, axis=(-2, -1), keepdims=True) / 1.5, 1)
    inputs = random.normal(size=(*shape, size))
    return System(lambda x, w, b: jnp.tanh(w @ x + b) - x, 0 * inputs, (weights, inputs))


WORKLOADS: dict[str, Callable[[np.random.Generator], System]] = {
    "equilibrium100": partial(_equilibrium, 100, ()),
    "kepler": _kepler,
    "arm": _arm,
    "equilibrium6": partial(_equilibrium, 6, (MEMBERS,)),
}
SINGLE = "equilibrium100"


def _contest(system: System, forms: dict[str, Callable]) -> dict[str, Timing]:
    """jaxtr runs in the first form."""
    fun, (x0, args) = system.fun, jax.tree.map(jnp.asarray, system[1:])
    own_form, tight = next(iter(forms.values())), peers.tolerance(x0, TOLERANCE)
    largest = jax.jit(own_form(lambda x, args: jnp.max(jnp.abs(fun(x, *args)))))

    def check(x: Array) -> float:
        return float(jnp.mean(largest(x, args) <= tight))

    def ours(tol: float | None, x0: Array, args: tuple) -> Array:
        return jaxtr.root(fun, x0, args, tol=tol).x

    def theirs(kind: type, form: Callable, x0: Array, args: tuple, tolerance: Array) -> Array:
        solver = kind(tolerance, tolerance, linear_solver=lineax.LU())
        find = partial(optimistix.root_find, lambda x, args: fun(x, *args), solver, throw=False)
        return form(lambda x0, args: find(x0, args).value)(x0, args)

    timings = {
        name: timing.measure(partial(jax.jit(own_form(partial(ours, tol))), x0, args), check)
        for name, tol in zip(OURS, (tight, None), strict=True)
    }
    for name, kind in PEERS.items():
        for label, form in forms.items():
            run = partial(jax.jit(partial(theirs, kind, form)), x0, args)
            first_call, answer = timing.clock(partial(run, tight))
            loosest = next(
                (t for t in LOOSER if t > tight and check(run(t)) >= check(answer)), tight
            )
            timed = timing.measure(partial(run, loosest), check)
            timings[name + label] = timed._replace(first_call=first_call)
    return timings


def main() -> None:
    """Print the times and the ratios."""
    options = timing.start(__doc__, WORKLOADS, any_precision=True)
    batched = {f", `{name}`": form for name, form in batch.FORMS.items()}
    timings = {
        name: _contest(
            WORKLOADS[name](np.random.default_rng(options.seed)),
            {"": lambda solve: solve} if name == SINGLE else batched,
        )
        for name in timing.progress(options.only)
    }
    speedups = {
        name: timing.speedup(own["jaxtr"], (own[peer] for peer in own.keys() - OURS))
        for name, own in timings.items()
    }
    ratios = []
    if SINGLE in speedups:
        single = {SINGLE: speedups.pop(SINGLE)}
        ratios.append(Ratios("models", "A dense equilibrium, by `root`", "Optimistix", single))
    if speedups:
        ratios.append(
            Ratios("batches", "`root` under `vmap`", "Optimistix, in its best form", speedups)
        )
    timing.finish(
        options, "roots", *ratios, timing.tables(timings), report.environment("optimistix")
    )


if __name__ == "__main__":
    main()
