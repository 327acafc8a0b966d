"""A CPU's cores. The kernel uses them all, and XLA one for each device."""

import functools
import logging
import os

import jax

from jaxtr._backends.kernel.cpu.machine import cores as available
from jaxtr._xla.device import platform_in_use

# A run that takes more seconds than this is worth a word about idle cores.
LONG_RUN = 5.0


def _devices_were_chosen() -> bool:
    flag = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    return flag or jax.config.values["jax_num_cpu_devices"] > 0


def mention_idle(seconds: float) -> None:
    """Say how to use every core, if a run through XLA on one device will take this long."""
    on_cpu = platform_in_use() == "cpu"
    if seconds > LONG_RUN and on_cpu and available() > 1 and not _devices_were_chosen():
        _say_once(available())


@functools.cache
def _say_once(cores: int) -> None:
    # Not a warning, which a program may have made an error, and so lose its results.
    logging.getLogger("jaxtr").warning(
        f"jaxtr.multistart is using one of {cores} cores. To use them all, set "
        f"JAX_NUM_CPU_DEVICES={cores} before Python starts."
    )
