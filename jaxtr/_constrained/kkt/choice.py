"""Which KKT solver suits a problem."""

from jaxtr._constrained.kkt.dense import Condensed
from jaxtr._constrained.kkt.interface import KKTSolver
from jaxtr._constrained.kkt.null_space import NullSpace
from jaxtr._constrained.kkt.sparse import Banded, SparseKKT
from jaxtr._problem.problem import Problem

# Up to this many variables and constraints, Gram–Schmidt in a loop is as quick as a library.
MAX_NULL_SPACE = 100
# Up to this many constraints for each variable, a change of low rank is cheaper than a dense one.
FEW_CONSTRAINTS = 0.25


def kkt_solver(problem: Problem) -> KKTSolver:
    """A sparse solver if a structure was found, and otherwise a dense one chosen by size."""
    if problem.structure is not None:
        return (Banded if problem.structure.narrow else SparseKKT)(problem.structure)
    if problem.size + problem.rows <= MAX_NULL_SPACE:
        return NullSpace()
    return Condensed(in_span=problem.rows <= FEW_CONSTRAINTS * problem.size)
