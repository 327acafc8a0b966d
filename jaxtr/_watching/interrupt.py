"""Hearing Ctrl-C while a compiled loop runs.

Python acts on a signal only in the main thread, which may be waiting inside XLA while the loop's
callbacks run on other threads. Those can still read the byte that the signal leaves in Python's
wake-up descriptor.
"""

import contextlib
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from typing import Any

_ends: list[socket.socket] = []


def in_main_thread() -> bool:
    """Whether Python would act on a signal in this thread."""
    return threading.current_thread() is threading.main_thread()


def _is_ours_to_handle() -> bool:
    return in_main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def listen() -> None:
    """Take the wake-up descriptor, unless the application has its own use for signals.

    It is never given back, because a program that is being traced may run at any later time.
    """
    if not _is_ours_to_handle():
        return
    if not _ends:
        _ends.extend(socket.socketpair())
        for end in _ends:
            end.setblocking(False)
    ours = _ends[1].fileno()
    previous = signal.set_wakeup_fd(ours, warn_on_full_buffer=False)
    if previous not in (-1, ours):
        signal.set_wakeup_fd(previous)


def was_pressed() -> bool:
    """Whether there has been a Ctrl-C since this was last asked."""
    try:
        return bool(_ends) and signal.SIGINT in _ends[0].recv(2**16)
    except BlockingIOError:
        return False


@contextlib.contextmanager
def diverted(action: Callable[[], None]) -> Iterator[None]:
    """Have the first Ctrl-C call `action` rather than raise. A second one raises as usual."""
    if not _is_ours_to_handle():
        yield
        return

    def handler(*_: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        action()

    was_pressed()
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
