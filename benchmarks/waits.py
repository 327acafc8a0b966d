"""The wait for a first answer, beside Optax's: `python -m benchmarks.waits`.

A wait is tracing, compiling and running, with JAX's caches cleared and none on disk. The peer is
`optax.lbfgs` in a jitted `while_loop`: under `lax.map` on a batch, and on a penalty function where
there are constraints.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import jaxtr
from benchmarks import peers, physics, report, structured, timing, workloads
from benchmarks.batch import FORMS
from benchmarks.structured import Constrained
from benchmarks.summary import Ratios
from benchmarks.workloads import Workload
from jaxtr.problems import HS71

# The steps of a run that would otherwise take longer than compiling it.
SHORT = 50
_optax = peers.PEERS[peers.OPTAX]


class Rivals(NamedTuple):
    """Two calls that have not been made yet."""

    ours: Callable[[], Any]
    optax: Callable[[], Any]


def _plain(workload: Workload, **limit: int) -> Rivals:
    fun, x0, args = workload
    return Rivals(
        partial(jaxtr.minimize, fun, x0, args, **limit),
        partial(jax.jit(partial(_optax, fun, **limit)), x0, args),
    )


def _member(name: str, seed: int) -> Rivals:
    fun, starts, args = workloads.BATCH[name](seed)
    return _plain(Workload(fun, starts[0], tuple(arg[0] for arg in args)))


def _batched(name: str, seed: int) -> Rivals:
    fun, starts, args = workloads.BATCH[name](seed)
    ours = jax.vmap(partial(jaxtr.minimize, fun, gtol=peers.tolerance(starts)))
    optax = FORMS["lax.map"](partial(_optax, fun))
    return Rivals(*(partial(jax.jit(solve), starts, args) for solve in (ours, optax)))


def _constrained(problem: Constrained) -> Rivals:
    def penalised(x: Array) -> Array:
        rows = [each(x) for each in (problem.eq, problem.ineq) if each is not None]
        return problem.fun(x) + sum(jnp.sum(row**2) for row in rows)

    return Rivals(
        partial(jaxtr.minimize, **problem._asdict()),
        partial(jax.jit(partial(_optax, penalised, max_steps=SHORT)), problem.x0),
    )


_SMALL = ("rosenbrock10", "peaks", "cluster13")
KINDS: dict[str, dict[str, Callable[[int], Rivals]]] = {
    "plain": {name: partial(_member, name) for name in _SMALL}
    | {
        "softmax": lambda seed: _plain(workloads.SINGLE["softmax"](seed), max_steps=SHORT),
        "poisson": lambda seed: _plain(physics.poisson().draw(seed), max_steps=SHORT),
    },
    "batched": {name: partial(_batched, name) for name in _SMALL},
    "constrained": {
        "HS71": lambda _: _constrained(
            Constrained(HS71.fun, HS71.x0, HS71.bounds, HS71.eq, HS71.ineq)
        ),
        "swing-up, 10 stages": lambda _: _constrained(structured.swing_up(10)),
    },
}


def _wait(call: Callable[[], Any]) -> float:
    jax.clear_caches()
    return timing.clock(call)[0]


def main() -> None:
    """Print each wait, and the geometric mean of the ratios of each kind."""
    options, rows, ratios = timing.start(__doc__, KINDS, any_precision=True), [], []
    # A process's first program also starts the compiler, which is neither solver's doing.
    _wait(partial(jax.jit(jnp.sin), 1.0))
    for kind in timing.progress(options.only):
        waits = {name: list(map(_wait, draw(options.seed))) for name, draw in KINDS[kind].items()}
        rows += [[kind, name, *waits[name]] for name in waits]
        values = {name: ours / optax for name, (ours, optax) in waits.items()}
        ratios.append(Ratios("waits", f"The first call, {kind}", "Optax's", values))
    table = report.markdown_table(["kind", "workload", "jaxtr, s", "Optax, s"], rows)
    timing.finish(options, "waits", *ratios, table, report.environment("optax"))


if __name__ == "__main__":
    main()
