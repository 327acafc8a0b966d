"""Checks on the parameters of parts."""

import numbers
from typing import Any


def check_ranges(part: Any, **intervals: str) -> None:
    """Refuse a parameter outside its interval, written like `"(0, 1]"`. `None` always passes."""
    for name, interval in intervals.items():
        value = getattr(part, name)
        if value is None:
            continue
        wanted = f"{name} of {type(part).__name__} must be a number in {interval}, not {value!r}."
        if not isinstance(value, numbers.Real):
            raise TypeError(wanted)
        low, high = map(float, interval[1:-1].split(","))
        above = float(value) >= low if interval[0] == "[" else float(value) > low
        below = float(value) <= high if interval[-1] == "]" else float(value) < high
        if not (above and below):
            raise ValueError(wanted)


def check_counts(part: Any, *names: str) -> None:
    """Refuse a parameter that is not a positive integer."""
    for name in names:
        value = getattr(part, name)
        if not isinstance(value, numbers.Integral) or value < 1:
            raise ValueError(
                f"{name} of {type(part).__name__} must be a positive integer, not {value!r}."
            )


def check_order(part: Any, lower: str, upper: str) -> None:
    """Refuse a parameter that exceeds another."""
    if getattr(part, lower) > getattr(part, upper):
        raise ValueError(
            f"{lower} of {type(part).__name__} must not exceed {upper}, but "
            f"{getattr(part, lower)} > {getattr(part, upper)}."
        )
