"""Which form suits a problem."""

from jaxtr._constrained.forms.dense import Condensed
from jaxtr._constrained.forms.interface import Form
from jaxtr._constrained.forms.orthogonal import Orthogonal
from jaxtr._constrained.forms.sparse import Banded, Sparse
from jaxtr._records.problem import Problem

# Up to this many variables and constraints, Gram–Schmidt in a loop is as quick as a library.
MAX_ORTHOGONAL = 100


def form_of(problem: Problem) -> Form:
    """Sparse if a structure was found, and otherwise by size."""
    if problem.structure is not None:
        return (Banded if problem.structure.narrow else Sparse)(problem.structure)
    return Orthogonal() if problem.size + problem.rows <= MAX_ORTHOGONAL else Condensed()
