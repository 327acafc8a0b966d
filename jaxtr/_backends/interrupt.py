"""Detecting Ctrl-C while a compiled loop runs.

Python acts on a signal only in the main thread, which may be waiting inside XLA while the loop runs
on other threads, or running the loop itself. But the signal also writes a byte to Python's wake-up
descriptor. A background thread reads those bytes, and counts them where a kernel can see it.
"""

import contextlib
import ctypes
import selectors
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from typing import Any

PRESSES = ctypes.c_int64()
"""How often Ctrl-C has been pressed while it meant `KeyboardInterrupt`."""

_sockets: list[socket.socket] = []
_pending = threading.Event()
_lock = threading.Lock()


def in_main_thread() -> bool:
    """Whether Python would act on a signal in this thread."""
    return threading.current_thread() is threading.main_thread()


def _has_default_handler() -> bool:
    return signal.getsignal(signal.SIGINT) is signal.default_int_handler


def listen() -> None:
    """Take over the signal wake-up descriptor, unless the application has its own use for signals.

    The descriptor is never given back, because a program that is being traced may run at any later
    time.
    """
    if not (in_main_thread() and _has_default_handler()):
        return
    if not _sockets:
        _sockets.extend(socket.socketpair())
        for end in _sockets:
            end.setblocking(False)
        threading.Thread(target=_watch, name="jaxtr-interrupt", daemon=True).start()
    ours = _sockets[1].fileno()
    previous = signal.set_wakeup_fd(ours, warn_on_full_buffer=False)
    if previous not in (-1, ours):
        signal.set_wakeup_fd(previous)


def _watch() -> None:
    with selectors.DefaultSelector() as selector:
        selector.register(_sockets[0], selectors.EVENT_READ)
        while True:
            selector.select()
            _read_signals()


def _read_signals() -> None:
    with _lock, contextlib.suppress(BlockingIOError):
        if _sockets and signal.SIGINT in _sockets[0].recv(2**16):
            PRESSES.value += _has_default_handler()
            _pending.set()


def was_pressed() -> bool:
    """Whether there has been a Ctrl-C since the last call to this function."""
    _read_signals()
    pressed = _pending.is_set()
    _pending.clear()
    return pressed


@contextlib.contextmanager
def diverted(action: Callable[[], None]) -> Iterator[None]:
    """Have the first Ctrl-C call `action` rather than raise. A second one raises as usual."""
    if not (in_main_thread() and _has_default_handler()):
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
