"""Kernel launches on an A100, counted with no card: `python -m benchmarks.accelerator`.

It needs the `accelerator` extra. Programs are compiled for the card and never run on it, so these
are counts and not times. The numbers of steps come from runs on the CPU.
"""

import importlib.util
import math
import mmap
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxtr
from benchmarks import hlo, peers, report, timing, workloads
from benchmarks.summary import Ratios
from benchmarks.workloads import Workload
from jaxtr.problems import rosenbrock

# XLA's CUDA plugin carries a description of each card that it knows.
_DESCRIPTION = re.compile(rb'gpu_device_info \{[^\0]*?device_description_str: "([^"]*)"')
Count = Callable[..., hlo.Turn]


def _counter() -> Count:
    """Return `count(function, *inputs)`, which compiles for the card."""
    plugin = importlib.util.find_spec("jax_plugins") and importlib.util.find_spec(
        "jax_plugins.xla_cuda13"
    )
    if not plugin or not plugin.origin:
        raise SystemExit('This needs XLA for CUDA: pip install -e ".[accelerator]"')
    with Path(plugin.origin).with_name("xla_cuda_plugin.so").open("rb") as file:
        library = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    card = next(each[0] for each in _DESCRIPTION.finditer(library) if b"A100" in each[1])
    devices = topologies.get_topology_desc(
        "a100", platform="cuda", topology="1x1x1", target_config=card.decode()
    ).devices
    on_card = NamedSharding(Mesh(devices, ("card",)), PartitionSpec())

    def count(function: Callable, *inputs: Any) -> hlo.Turn:
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), inputs)
        program = jax.jit(function, in_shardings=on_card).lower(*shapes).compile()
        return hlo.first_turn(program.as_text() or "")

    return count


def _ours(fun: Callable, x0: Array, args: tuple) -> peers.Ending:
    result = jaxtr.minimize(fun, x0, args, gtol=peers.GTOL)
    return peers.Ending(result.x, result.success, result.nit, result.nfev, result.njev)


def _launches(count: Count, workload: Workload, solver: Callable) -> tuple[float, str]:
    """Return the launches of a batch, infinite if too little is solved, and how they come about."""
    fun, starts, args = workload

    def solve(x0: Array, args: tuple) -> tuple[Array, Array]:
        ending = solver(fun, x0, args)
        return ending.x, ending.steps

    x, steps = jax.jit(partial(jax.lax.map, lambda member: solve(*member)))((starts, args))
    if peers.share_solved(jax.vmap(jax.grad(fun))(x, *args)) < timing.ENOUGH_SOLVED:
        return math.inf, "solves too few"
    turn, slowest = count(jax.vmap(solve), starts, args), int(jnp.max(steps))
    return turn.launches * slowest, f"{turn.launches * slowest:,} ({turn}; {slowest})"


def _contest(count: Count, names: list[str], seed: int) -> list[str | Ratios]:
    solvers = {"jaxtr": _ours, **peers.COUNTING}
    columns = [
        [_launches(count, workloads.BATCH[name](seed), solver) for solver in solvers.values()]
        for name in timing.progress(names)
    ]
    ratios = {
        name: min(rivals)[0] / ours[0] for name, (ours, *rivals) in zip(names, columns, strict=True)
    }
    rows = [[name, *(column[row][1] for column in columns)] for row, name in enumerate(solvers)]
    return [
        Ratios("batches", "Launches on an A100: counted, not run", "the best peer", ratios),
        report.markdown_table(["launches (kernels, waits; steps)", *names], rows),
    ]


def _solve(method: str, limits: dict, x0: Array, shift: Array) -> Array:
    if method == "gauss_newton":
        return jaxtr.least_squares(lambda x: jnp.exp(x) - shift, x0, method=method, **limits).x
    return jaxtr.minimize(lambda x: rosenbrock(x - shift), x0, method=method, **limits).x


def _every_method(count: Count) -> str:
    sphere, box = {"eq": lambda x: x @ x - 1}, {"bounds": (0, 1)}
    cases = {f"`{name}`": (name, {}) for name in jaxtr.methods.__all__}
    cases["`exact_penalty`"] = "exact_penalty", sphere
    cases["`auto`, with bounds"] = "auto", box
    cases["`auto`, with bounds, `eq` and `ineq`"] = "auto", box | sphere | {"ineq": jnp.diff}
    rows = []
    for label in timing.progress(cases):
        solve = partial(_solve, *cases[label])
        forms = [(solve, (3,)), (jax.vmap(solve), (256, 3)), (jax.jacrev(solve, 1), (3,))]
        turns = [
            [count(form, *[np.zeros(shape, dtype)] * 2) for dtype in (np.float32, np.float64)]
            for form, shape in forms
        ]
        rows.append([label, *(f"{single} / {double}" for single, double in turns)])
    header = ["kernels, waits: float32 / float64", "solo", "batched", "differentiated"]
    return report.markdown_table(header, rows)


def main() -> None:
    """Print the launches of each batch beside the peers', and a turn of every method."""
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    options, count = timing.read_options(__doc__, [*workloads.BATCH, "methods"]), _counter()
    batches = [name for name in options.only if name in workloads.BATCH]
    tables = _contest(count, batches, options.seed) if batches else []
    tables += [_every_method(count)] if "methods" in options.only else []
    timing.finish(options, "accelerator", *tables, report.environment("optax", "optimistix"))


if __name__ == "__main__":
    main()
