"""What takes a process of its own: other instruction sets, the cache on disk, and Ctrl-C."""

import os
import platform
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

SOLVE = """
import jax, numpy as np, jaxtr
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
solve = jax.jit(jax.vmap(lambda x: jaxtr.minimize(jaxtr.problems.rosenbrock, x, kernel=True).x))
x = np.asarray(solve(np.random.default_rng(0).uniform(-2, 2, (2000, 2))))
print(np.abs(x - 1).max() < 1e-3, any(hits))
"""
ENDLESS = """
import signal, jax, jax.numpy as jnp, numpy as np, jaxtr
signal.signal(signal.SIGINT, signal.default_int_handler)
def slow(x, iterations):
    noise = jax.lax.fori_loop(0, iterations, lambda _, v: jnp.sin(v), jax.lax.stop_gradient(x[0]))
    return jaxtr.problems.rosenbrock(x) + 1e-30 * noise
def one(x, iterations):
    return jaxtr.minimize(slow, x, (iterations,), "conic_lbfgs", kernel=True).x
solve, starts = jax.jit(jax.vmap(one, (0, None))), np.zeros((50_000, 2))
np.asarray(solve(starts, 0))
try:
    print("running", flush=True)
    np.asarray(solve(starts, 10**6))
except KeyboardInterrupt:
    print("interrupted", np.allclose(solve(starts, 0), 1, atol=0.01))
"""


@pytest.mark.slow
def test_a_program_from_the_cache_on_disk_finds_its_kernel(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    printed = [
        subprocess.check_output([sys.executable, "-c", SOLVE], env=os.environ | settings, text=True)
        for _ in range(2)
    ]
    assert [each.split() for each in printed] == [["True", "False"], ["True", "True"]]


@pytest.mark.slow
def test_python_may_exit_while_a_batch_is_running():
    unawaited = SOLVE.partition("x = np")[0].replace("kernel=True", "gtol=1e-6")
    unawaited += (
        "starts = jax.numpy.sin(np.ones((900_000, 3)) * np.arange(3)).at[-1].set(1)\nsolve(starts)"
    )
    assert subprocess.run([sys.executable, "-c", unawaited], timeout=120).returncode == 0


def test_ctrl_c_ends_a_long_batch_and_leaves_the_next_alone():
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            process.stdout.readline()
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            output, _ = process.communicate(timeout=60)
        finally:
            process.kill()
    assert output.split() == ["interrupted", "True"]


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="these are x86's")
@pytest.mark.parametrize("instructions", ["SSE4_2", "AVX2"])
def test_with_narrower_vectors(instructions):
    here = Path(__file__).parent
    chosen = "test_functions or edges or random_program or (family and 21) or does_not_depend"
    command = [sys.executable, "-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", here]
    command += ["--ignore", here / "gpu", "-k", chosen]
    flags = f"--xla_cpu_max_isa={instructions} --xla_cpu_parallel_codegen_split_count=1"
    run = subprocess.run(
        command,
        env=os.environ | {"XLA_FLAGS": flags, "JAXTR_RANDOM_PROGRAMS": "4"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout[-3000:]
