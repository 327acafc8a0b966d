"""Settings for every test: float64, strict promotion, and short compile times."""

import gc
import os

# Compiling dominates the suite, and these programs are too small to repay LLVM's optimiser, or
# being split between threads. JAX 0.10 also has older emitters, which are three times as quick.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true",
)

import jax
import pytest

from jaxtr._xla.settings import solver_settings

# JAX's caches grow to millions of objects, which the collector would keep walking.
gc.set_threshold(200_000, 100, 100)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture
def compilations():
    """A list that gains the name of each program that XLA compiles."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def nnx():
    """It imports a private name of JAX's, which JAX 0.12.2 lacks. The older JAX runs its tests."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


@pytest.fixture
def standard_promotion():
    """For a test that mixes dtypes on purpose, or calls a part as the solver would."""
    with solver_settings():
        yield
