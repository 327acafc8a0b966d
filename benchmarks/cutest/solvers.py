"""Who is on the scoreboard, and on which suites."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

import jaxtr
from benchmarks import peers
from benchmarks.cutest.host_solvers import solve_ipopt, solve_scipy
from benchmarks.cutest.jax_solvers import solve_by_default, solve_peer, solve_to_tolerance
from benchmarks.cutest.problems import Problem
from benchmarks.cutest.runs import Outcome
from jaxtr.parts import Conic, Method
from jaxtr.parts.horizon import Horizon
from jaxtr.parts.reference import Reference
from jaxtr.parts.rescue import GradientFilter

UNCONSTRAINED = ("small", "large")
CONSTRAINED = ("bounded", "equality", "general")
SUITES = UNCONSTRAINED + CONSTRAINED


class Solver(NamedTuple):
    solve: Callable[[Problem, np.ndarray], tuple[np.ndarray, Outcome]]
    suites: tuple[str, ...]


PEERS = {
    "scipy.trust-exact": Solver(partial(solve_scipy, "trust-exact"), ("small",)),
    "scipy.trust-ncg": Solver(partial(solve_scipy, "trust-ncg"), UNCONSTRAINED),
    "scipy.BFGS": Solver(partial(solve_scipy, "BFGS"), ("small",)),
    "scipy.L-BFGS-B": Solver(partial(solve_scipy, "L-BFGS-B"), (*UNCONSTRAINED, "bounded")),
    "scipy.SLSQP": Solver(partial(solve_scipy, "SLSQP"), CONSTRAINED),
    "scipy.trust-constr": Solver(partial(solve_scipy, "trust-constr"), CONSTRAINED),
    "optax.lbfgs": Solver(partial(solve_peer, peers.OPTAX), UNCONSTRAINED),
    "optimistix.BFGS": Solver(partial(solve_peer, peers.DENSE_PEER), ("small",)),
    "optimistix.LBFGS": Solver(partial(solve_peer, "Optimistix L-BFGS"), UNCONSTRAINED),
    "ipopt": Solver(solve_ipopt, ("small", *CONSTRAINED)),
}

# It is scored to other tolerances, so its costs are compared with no other solver's.
SINGLE = "float32"
# `minimize` as most people call it, with no options.
DEFAULTS = {
    "defaults": Solver(partial(solve_by_default, np.float64), SUITES),
    SINGLE: Solver(partial(solve_by_default, np.float32), SUITES),
}

# Most solves are so short that a first run's cold caches would hide what an idea costs.
WARM_RUNS = 20


class Ablation(NamedTuple):
    """A method, and the name of the one from which it differs by one idea."""

    method: Method
    base: str


def _dense(**ideas: bool) -> Method:
    method = jaxtr.methods.conic_newton(dense=True, **ideas)
    assert isinstance(method, Method)
    return method


_LBFGS = jaxtr.methods.conic_lbfgs()
assert isinstance(_LBFGS.model, Conic)
ABLATIONS = {
    "dense": Ablation(_dense(), "dense"),
    **{
        f"no-{idea}": Ablation(_dense(**{idea: False}), "dense")
        for idea in ("horizon", "nonmonotone", "correction", "scaling")
    },
    "with-filter": Ablation(replace(_dense(), rescue=GradientFilter()), "dense"),
    "lbfgs": Ablation(_LBFGS, "lbfgs"),
    "lbfgs-no-horizon": Ablation(
        replace(_LBFGS, model=replace(_LBFGS.model, horizon=Horizon())), "lbfgs"
    ),
    "lbfgs-no-nonmonotone": Ablation(replace(_LBFGS, reference=Reference()), "lbfgs"),
    "lbfgs-with-filter": Ablation(replace(_LBFGS, rescue=GradientFilter()), "lbfgs"),
}


def find(name: str) -> Solver:
    """Return the peer, the defaults, the ablation or the jaxtr method of this name."""
    if name in PEERS | DEFAULTS:
        return (PEERS | DEFAULTS)[name]
    if name in ABLATIONS:
        solve = partial(solve_to_tolerance, ABLATIONS[name].method, runs=WARM_RUNS)
        return Solver(solve, ("small",))
    if hasattr(jaxtr.methods, name):
        return Solver(partial(solve_to_tolerance, name), SUITES)
    known = ", ".join(["peers", "ablation", *DEFAULTS, *PEERS, *ABLATIONS])
    raise ValueError(f"Unknown solver {name!r}. Name a jaxtr method or one of: {known}.")


def expand(names: Iterable[str]) -> dict[str, Solver]:
    """Look up solvers, where `peers` and `ablation` stand for all of those."""
    groups = {"peers": PEERS, "ablation": ABLATIONS}
    return {member: find(member) for name in names for member in groups.get(name, [name])}
