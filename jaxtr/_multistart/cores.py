"""A notice that cores are idle. The kernel uses them all, but XLA only one for each device."""

import functools
import logging
import os

import jax

from jaxtr._backends.kernel.cpu.machine import cores as available
from jaxtr._xla.device import platform_in_use

# Only a run that takes more seconds than this gets the notice.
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
    # This is logged, since a program that turns warnings into errors would lose its results.
    logging.getLogger("jaxtr").warning(
        f"jaxtr.multistart is using one of {cores} cores. To use them all, set "
        f"JAX_NUM_CPU_DEVICES={cores} before Python starts."
    )
