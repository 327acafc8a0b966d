"""Time and memory at ten times the rows: `python -m benchmarks.more_rows`."""

import resource
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtr
from benchmarks import models, report, timing
from benchmarks.summary import Ratios

ROWS, FEATURES, CHUNK = (200_000, 2_000_000), 20, 1000
NETWORK, NETWORK_STEPS = models.regression(16), 600


def _drawn(seed: int, rows: int, columns: int, target: Callable) -> tuple[Array, Array]:
    """Made in chunks, so that making it takes no more memory than it holds."""

    def chunk(key: Array) -> tuple[Array, Array]:
        first, second = jax.random.split(key)
        inputs = jax.random.uniform(first, (CHUNK, columns), minval=-1)
        return inputs, target(inputs, jax.random.logistic(second, (CHUNK,)))

    def draw(key: Array) -> tuple[Array, Array]:
        chunks = jax.lax.map(chunk, jax.random.split(key, rows // CHUNK))
        return jax.tree.map(lambda array: jax.lax.collapse(array, 0, 2), chunks)

    return jax.jit(draw)(jax.random.key(seed))


def _logistic(seed: int, rows: int) -> partial:
    def loss(weights: Array, batch: tuple) -> Array:
        logits = batch[0] @ weights
        return jnp.mean(jnp.logaddexp(0, logits) - batch[1] * logits)

    data = _drawn(seed, rows, FEATURES, lambda x, noise: 1.0 * (x.sum(axis=1) + noise > 0))
    return partial(jaxtr.minimize, loss, np.zeros(FEATURES), data=data)


def _decay(seed: int, rows: int) -> partial:
    def residuals(p: Array, batch: tuple) -> Array:
        return p[0] * jnp.exp(-p[1] * batch[0][:, 0]) + p[2] - batch[1]

    data = _drawn(seed, rows, 1, lambda t, noise: 2 * jnp.exp(-1.5 * t[:, 0]) + 1 + noise / 10)
    return partial(jaxtr.least_squares, residuals, np.ones(3), data=data)


def _network(seed: int, rows: int) -> partial:
    def target(inputs: Array, noise: Array) -> Array:
        return (jnp.sin(3 * inputs[:, 0]) * inputs[:, 1:].sum(axis=1) + 0.03 * noise)[:, None]

    data, start = _drawn(seed, rows, 4, target), NETWORK.start(seed)
    return partial(jaxtr.minimize, NETWORK.loss, start, data=data, max_steps=NETWORK_STEPS)


SOLVES = {"logistic regression": _logistic, "a decay": _decay, "a network": _network}


def _cost(name: str, seed: int, rows: int) -> tuple[float, float, float]:
    """The warm seconds, the megabytes of the data, and the most that the process held beside it."""
    solve = SOLVES[name](seed, rows)
    assert solve().success or "max_steps" in solve.keywords
    seconds = min(timing.clock(solve)[0] for _ in range(2))
    own = sum(array.nbytes for array in solve.keywords["data"]) / 2**20
    return seconds, own, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10 - own


def main() -> None:
    """Print the costs at each size, each from a process of its own."""
    options, rows, growth = timing.start(__doc__, SOLVES, MALLOC_ARENA_MAX="1"), [], {}
    for name in timing.progress(options.only):
        few, many = (timing.in_new_process(1, _cost, name, options.seed, n) for n in ROWS)
        rows += [[name, f"{n:,}", *cost] for n, cost in zip(ROWS, (few, many), strict=True)]
        growth[name] = many[0] / few[0]
    table = report.markdown_table(["solve", "rows", "s", "data, MiB", "all else, MiB"], rows)
    ratios = Ratios("growth", "A solve with `data`", "", growth)
    timing.finish(options, "more_rows", ratios, table, report.environment())


if __name__ == "__main__":
    main()
