"""Warnings that point at the caller's own line."""

import sys
import traceback
import warnings


def warn(message: str) -> None:
    """Warn from the nearest frame outside the package."""
    names = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    outside = (level for level, name in enumerate(names, 1) if not name.startswith("jaxtr."))
    warnings.warn(message, stacklevel=next(outside, 2))
