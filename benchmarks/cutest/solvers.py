"""Who is on the scoreboard, and on which suites."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

import jaxtr
from benchmarks import peers
from benchmarks.cutest.host_solvers import solve_ipopt, solve_scipy
from benchmarks.cutest.jax_solvers import solve_by_default, solve_peer, solve_to_tolerance
from benchmarks.cutest.problems import Problem
from benchmarks.cutest.runs import Outcome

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

# Keywords of `jaxtr.methods.conic_newton`: its dense path, and that with one idea switched off.
ABLATIONS = {
    "dense": {"dense": True},
    "no-horizon": {"dense": True, "horizon": False},
    "no-nonmonotone": {"dense": True, "nonmonotone": False},
    "no-correction": {"dense": True, "correction": False},
    "no-scaling": {"dense": True, "scaling": False},
}


def find(name: str) -> Solver:
    """Return the peer, the defaults, the ablation or the jaxtr method of this name."""
    if name in PEERS | DEFAULTS:
        return (PEERS | DEFAULTS)[name]
    if name in ABLATIONS:
        method = jaxtr.methods.conic_newton(**ABLATIONS[name])
        return Solver(partial(solve_to_tolerance, method), ("small",))
    if hasattr(jaxtr.methods, name):
        return Solver(partial(solve_to_tolerance, name), SUITES)
    known = ", ".join(["peers", "ablation", *DEFAULTS, *PEERS, *ABLATIONS])
    raise ValueError(f"Unknown solver {name!r}. Name a jaxtr method or one of: {known}.")


def expand(names: Iterable[str]) -> dict[str, Solver]:
    """Look up solvers, where `peers` and `ablation` stand for all of those."""
    groups = {"peers": PEERS, "ablation": ABLATIONS}
    return {member: find(member) for name in names for member in groups.get(name, [name])}
