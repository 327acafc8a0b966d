"""Lending workspaces to the callbacks of any number of solves, on any threads.

A callback can always have the derivatives, so this is only a cache: a ticket finds the workspace
that has assembled them already, and if there is none they are assembled again.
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
"""By kind and structure, and by ticket, with the most recent last."""
_lock = threading.Lock()


@contextlib.contextmanager
def lent(
    kind: Callable[[Any], W],
    structure: Hashable,
    derivatives: Sequence[np.ndarray],
    ticket: bytes,
    old: bytes | None = None,
) -> Iterator[W]:
    """A workspace that holds these derivatives. `old` is the ticket of those that they replace."""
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
    """The solve's own workspace; or, for a solve that begins, the one that was idle longest."""
    tickets = (ticket for own, ticket in _idle if own == family)
    return _idle.pop((family, old if any(old) else next(tickets, old)), None)


def _idle_entries() -> int:
    return sum(workspace.structure.fill.entries for workspace in list(_idle.values())[:-1])
