"""Physics-informed networks, against Optax's L-BFGS: `python -m benchmarks.training`.

Optax takes 5,000 steps. jaxtr runs with default options, and is cut off by `max_steps` within the
same time. Each figure is the geometric mean over three draws.
"""

import statistics
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
from jax import Array

import jaxtr
from benchmarks import peers, report, timing
from benchmarks.physics import EQUATIONS, Equation
from benchmarks.summary import Ratios
from jaxtr.parts import horizon, reference

DRAWS, OPTAX_STEPS = 3, 5000
ABLATION_DRAWS, ABLATION_STEPS = 8, 3000


def _within(seconds: float, solve: Callable[[int], jaxtr.Result]) -> jaxtr.Result:
    """The result of a run that was timed at no more than `seconds`, and seldom at much less."""
    steps, best = 2000, solve(0)
    for _ in range(5):
        took, result = timing.clock(partial(solve, steps))
        if took <= seconds:
            best = result
            if took > 0.85 * seconds or result.status != jaxtr.Status.MAX_STEPS:
                break
        steps = int(steps * 0.95 * seconds / took)
    return best


def _contest(equation: Equation, seed: int) -> dict[str, float]:
    draws = [equation.draw(seed + offset) for offset in range(DRAWS)]
    optax = jax.jit(partial(peers.PEERS[peers.OPTAX], equation.loss, gtol=0.0))
    ours = {
        "`minimize`": jax.jit(partial(jaxtr.minimize, equation.loss)),
        "`least_squares`": jax.jit(partial(jaxtr.least_squares, equation.residuals)),
    }

    def figures(x0: Array, args: tuple) -> dict[str, float]:
        jax.block_until_ready(optax(x0, args, max_steps=0))
        seconds, x = timing.clock(partial(optax, x0, args, max_steps=OPTAX_STEPS))
        found = {"time, s": seconds, "Optax: error": equation.error(x)}
        for name, solve in ours.items():
            result = _within(seconds, lambda steps, f=solve: f(x0, args, max_steps=steps))
            found |= {f"{name}: steps": int(result.nit), f"{name}: error": equation.error(result.x)}
        return found

    runs = [figures(draw.x0, draw.args) for draw in draws]
    return {row: statistics.geometric_mean(run[row] for run in runs) for row in runs[0]}


def _ablations(seed: int) -> str:
    chosen, equation = jaxtr.methods.self_scaled(dense=True), EQUATIONS["poisson16"]
    variants = {
        "`self_scaled`": chosen,
        "with no horizon": replace(chosen, model=replace(chosen.model, horizon=horizon.Horizon())),
        "with Mo's reference": replace(chosen, reference=reference.Mo(), max_rise=1.0),
        "with `broyden=False`": jaxtr.methods.self_scaled(broyden=False),
        "`conic_lbfgs(memory=80)`": jaxtr.methods.conic_lbfgs(memory=80),
    }
    draws, rows = [equation.draw(seed + offset) for offset in range(ABLATION_DRAWS)], []
    for name, method in variants.items():
        solve = partial(jaxtr.minimize, equation.loss, method=method, max_steps=ABLATION_STEPS)
        results = [solve(draw.x0, draw.args) for draw in draws]
        losses, errors = zip(*((r.fun, equation.error(r.x)) for r in results), strict=True)
        rows.append([name, *map(statistics.geometric_mean, (losses, errors))])
    title = f"poisson16, {ABLATION_STEPS:,} steps, {ABLATION_DRAWS} draws"
    return report.markdown_table([title, "loss", "error"], rows)


def main() -> None:
    """Print the errors reached in equal time, then what each part of the method is worth."""
    options = timing.start(__doc__, EQUATIONS, MALLOC_ARENA_MAX="1")
    results = [_contest(EQUATIONS[name], options.seed) for name in timing.progress(options.only)]
    rows = [[row, *(each[row] for each in results)] for row in results[0]]
    tables = [report.markdown_table(["in equal time", *options.only], rows)]
    if "poisson16" in options.only:
        tables.append(_ablations(options.seed))
    ratios = [
        Ratios(
            "models",
            f"Physics-informed networks by {solver}",
            "Optax's error in equal time",
            {
                name: each["Optax: error"] / each[f"{solver}: error"]
                for name, each in zip(options.only, results, strict=True)
            },
        )
        for solver in ("`minimize`", "`least_squares`")
    ]
    timing.finish(options, "training", *ratios, *tables, report.environment("optax"))


if __name__ == "__main__":
    main()
