"""The jobs whose checkpoints are in `stored/`. Run as a script, it writes them to a folder.

Both versions were written under JAX 0.10.2, the first by commit 87b11e9. Never write them again.
"""

import json
import pickle
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxtr

MATRIX = np.array([[2.0, 0.5], [0.5, 1.0]])
STARTS = np.arange(12.0).reshape(6, 2) / 4 - 1
TIMES = np.arange(8) / 4
CURVES = np.arange(1, 5)[:, None] / (1 + TIMES)


def assorted(x, tilt):
    """Its operations are among those that JAX traces differently from version to version."""
    total = jax.lax.scan(lambda total, entry: (total + jax.nn.softplus(entry), None), 0.0, x)[0]
    kinked = jnp.where(x[0] > 5, x[0] - 5, 0) ** 2
    return x @ jnp.linalg.solve(MATRIX, x) + tilt * total + kinked


def misfit(model, times, curve):
    fitted = model["height"] * jnp.exp(-model["rate"] * times[model["order"]])
    return fitted - curve, {"curve": fitted, "last": fitted[-1]}


JOBS = {
    "plain": {"fun": assorted, "starts": STARTS, "args": (0.5,), "chunk_size": 4},
    "fits": {
        "fun": misfit,
        "starts": {"height": 1.0, "name": "decay", "order": np.arange(8), "rate": 1.0},
        "args": (TIMES, CURVES),
        "in_axes": (None, 0),
        "start_axis": None,
        "least_squares": True,
        "loss": "soft_l1",
        "f_scale": 2.0,
        "bounds": (0, 3.5),
        "x_scale": 2,
        "gtol": 1e-9,
        "max_steps": 30,
        "has_aux": True,
        "history": True,
        "method": "gauss_newton",
        "chunk_size": 2,
    },
    "constrained": {
        "fun": lambda p, power: (p["a"] - 2) ** 2 + p["b"] ** power + p["c"] ** 2,
        "starts": {"a": STARTS[:4, 0], "b": STARTS[:4, 1], "c": STARTS[2:, 0]},
        "args": (2,),
        "eq": lambda p, power: p["a"] + p["b"] - 1,
        "ineq": lambda p, power: {"cap": 1.25 - p["a"], "floor": p["c"] + 3},
        "chunk_size": 2,
    },
}
STORED_NAMES = """auto conic_bfgs conic_filter conic_lbfgs conic_newton exact_penalty gauss_newton
    memoryless_filter quadratic_linesearch simple_conic"""
METHODS = {name: name for name in STORED_NAMES.split()} | {
    "tuned": jaxtr.methods.conic_lbfgs(memory=3)
}


def line(x, slope, offset):
    """The model of a stored `Fit`."""
    return slope * x + offset


def job_of(method):
    """A job that any method can take."""
    job = {"fun": lambda x: jnp.sum(x**2), "starts": STARTS[:1], "method": method}
    if method == "exact_penalty":
        job["eq"] = lambda x: x[0] - 1
    return job | ({"least_squares": True} if method == "gauss_newton" else {})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    target, manifests = Path(sys.argv[1]), {}
    for name, job in JOBS.items():
        results = jaxtr.multistart(checkpoint=target / name, **job)
        (target / f"{name}.pickle").write_bytes(pickle.dumps(jax.device_get(results)))
    for name, method in METHODS.items():
        with tempfile.TemporaryDirectory() as folder:
            jaxtr.multistart(checkpoint=folder, **job_of(method))
            manifests[name] = json.loads(Path(folder, "manifest.json").read_text())
    (target / "manifests.json").write_text(json.dumps(manifests, indent=1) + "\n")
