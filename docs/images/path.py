"""Draw path.png: the default method on Rosenbrock's function."""

from pathlib import Path

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import jaxtr
from jaxtr.problems import rosenbrock

jax.config.update("jax_enable_x64", True)
result = jaxtr.minimize(rosenbrock, jnp.array([-1.2, 1.0]), gtol=1e-8, history=True)
figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=[3, 2])
jaxtr.plot.path(result, rosenbrock, ax=left).set_title("Rosenbrock's valley")
jaxtr.plot.convergence(result, ax=right).set_title(f"Solved in {result.nit} trial steps")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
