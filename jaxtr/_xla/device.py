"""What is known, while tracing, of the device that a call will run on."""

from collections.abc import Iterable
from typing import Any

import jax

NO_HOST = "it calls Python, for which JAX needs its CPU back end: add ',cpu' to JAX_PLATFORMS"


def platform_in_use(arrays: Iterable[Any] = ()) -> str:
    """The platform of the first array that is committed to a device, or of the default device."""
    for array in arrays:
        if not isinstance(array, jax.core.Tracer) and getattr(array, "committed", False):
            return next(iter(array.devices())).platform
    default = jax.default_device.value or jax.default_backend()
    return default if isinstance(default, str) else default.platform


def has_host() -> bool:
    """Whether a program can call Python, for which JAX needs its CPU back end."""
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False
