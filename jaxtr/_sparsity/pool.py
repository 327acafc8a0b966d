"""A cache of workspaces for the host callbacks of any number of solves, on any threads.

A *ticket* is a random key that names one matrix, and finds the workspace that has assembled it. A
callback can always get the derivatives, so after a miss the matrix is assembled again.
"""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxtr._sparsity.host import Forgotten

W = TypeVar("W")

# Beside the latest, idle workspaces are kept up to this number, and so many entries of factors.
MAX_IDLE, MAX_IDLE_ENTRIES = 64, 2**24

_idle: dict[tuple[Hashable, bytes], Any] = {}
"""The workspaces not in use, by `(kind, structure)` and ticket, with the most recent last."""
_lock = threading.Lock()


@contextlib.contextmanager
def lent(
    kind: Callable[[Any], W],
    structure: Hashable,
    derivatives: Sequence[np.ndarray],
    ticket: bytes,
    old: bytes | None = None,
) -> Iterator[W]:
    """Lend, to one thread, the workspace of `ticket`, assembling `derivatives` if there is none.

    `old` is the ticket of the matrix that this one replaces, whose workspace is reused. It is all
    zeros at the start of a solve. A miss without `derivatives` raises `Forgotten`.
    """
    family = kind, structure
    with _lock:
        workspace: Any = _idle.pop((family, ticket), None)
        spare = None if workspace or old is None else _spare(family, old)
    if arriving := workspace is None:
        if not derivatives:
            raise Forgotten
        workspace = spare or kind(structure)
        workspace.assemble(derivatives, begins=not any(old or b""))
    yield workspace
    with _lock:
        _idle[family, ticket] = workspace
        while arriving and (len(_idle) > MAX_IDLE or _idle_entries() > MAX_IDLE_ENTRIES):
            del _idle[next(iter(_idle))]


def _spare(family: Hashable, old: bytes) -> Any:
    """Take the workspace of ticket `old`; or, at the start of a solve, the one idle longest."""
    tickets = (ticket for own, ticket in _idle if own == family)
    return _idle.pop((family, old if any(old) else next(tickets, old)), None)


def _idle_entries() -> int:
    """The entries in the factors of all idle workspaces but the latest."""
    return sum(workspace.structure.fill.entries for workspace in list(_idle.values())[:-1])
