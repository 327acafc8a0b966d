"""Two real processes, with two devices each, on JAX's distributed runtime."""

import socket
import subprocess
import sys
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import jaxtr

SLOPES = np.arange(1.0, 12)
WORKER = """
import runpy, sys
import jax

file, address, rank, folder = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
jax.distributed.initialize(
    address, 2, int(rank), coordinator_bind_address=address, cluster_detection_method="deactivate"
)
runpy.run_path(file)["work"](folder)
"""


def tilted(x, slope):
    return jax.numpy.exp(x) - slope * x


def solve(slopes=SLOPES, **options):
    return jaxtr.multistart(tilted, np.zeros(11), (slopes,), 0, chunk_size=6, **options)


def hop(**options):
    def rugged(x):
        return (x - 0.3) ** 2 - 9 * jax.numpy.cos(5 * (x - 0.3))

    return jaxtr.basin_hopping(rugged, 10 * SLOPES, target=-9, **options).walk


def work(folder):
    """What each process does."""
    mesh = jax.make_mesh((4,), ("batch",))
    run = Path(folder) / "run"
    local, shared = solve(), solve(mesh=mesh, checkpoint=run)
    if jax.process_index() == 0:
        (run / "chunk-000001.npz").unlink()
    resumed = solve(mesh=mesh, checkpoint=run)
    with pytest.raises(ValueError, match="Every process"):
        solve(SLOPES + jax.process_index(), mesh=mesh)
    with pytest.raises(OSError, match="checkpoint"):
        solve(mesh=mesh, checkpoint=run / "manifest.json")
    walks = [hop(), hop(mesh=mesh, checkpoint=Path(folder) / "walk")]
    chex.assert_trees_all_equal(*walks, hop(mesh=mesh, checkpoint=Path(folder) / "walk"))
    answers = [(results.x, results.nit) for results in (local, shared, resumed)]
    np.save(Path(folder) / f"{jax.process_index()}.npy", answers)


@pytest.mark.slow
def test_two_processes_get_the_results_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, __file__, address, rank, tmp_path])
        for rank in "01"
    ]
    try:
        assert [worker.wait(timeout=300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    # The checkpoint also serves one process with one device.
    alone, reloaded = solve(), solve(checkpoint=tmp_path / "run")
    np.testing.assert_allclose(alone.x, np.log(SLOPES), atol=1e-8)
    answers = [answer for file in ("0.npy", "1.npy") for answer in np.load(tmp_path / file)]
    for x, nit in [*answers, (reloaded.x, reloaded.nit)]:
        np.testing.assert_allclose(x, alone.x, atol=1e-12)
        np.testing.assert_array_equal(nit, alone.nit)
