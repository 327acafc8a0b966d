"""Who is on the scoreboard, and on which suites."""

import importlib.util
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

import jaxtr
from benchmarks.cutest.host_solvers import solve_ipopt, solve_scipy
from benchmarks.cutest.jax_solvers import solve_jaxtr, solve_optax, solve_optimistix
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
    "optax.lbfgs": Solver(solve_optax, UNCONSTRAINED),
    "optimistix.BFGS": Solver(partial(solve_optimistix, "BFGS"), ("small",)),
    "optimistix.LBFGS": Solver(partial(solve_optimistix, "LBFGS"), UNCONSTRAINED),
    "ipopt": Solver(solve_ipopt, ("small", *CONSTRAINED)),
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
    """Return the peer, the ablation or the jaxtr method of this name."""
    if name in PEERS:
        return PEERS[name]
    if name in ABLATIONS:
        return Solver(partial(solve_jaxtr, "conic_newton", ABLATIONS[name]), ("small",))
    if name == "auto" or hasattr(jaxtr.methods, name):
        return Solver(partial(solve_jaxtr, name, {}), SUITES)
    known = ", ".join(["peers", "ablation", *PEERS, *ABLATIONS])
    raise ValueError(f"Unknown solver {name!r}. Name a jaxtr method or one of: {known}.")


def expand(names: Iterable[str]) -> dict[str, Solver]:
    """Look up solvers, where `peers` stands for all installed peers and `ablation` for those."""
    has_ipopt = importlib.util.find_spec("cyipopt") is not None
    groups = {
        "peers": [peer for peer in PEERS if peer != "ipopt" or has_ipopt],
        "ablation": list(ABLATIONS),
    }
    return {member: find(member) for name in names for member in groups.get(name, [name])}
