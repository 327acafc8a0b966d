"""Load single CUTEst problems from sif2jax, in the conventions of `jaxtr.minimize`."""

import ast
import functools
import importlib
import importlib.util
import sys
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

Function = Callable[[jax.Array], jax.Array]

FAMILIES = (
    "_unconstrained_minimisation",
    "_bounded_minimisation",
    "_constrained_minimisation",
    "_quadratic_problems",
)
SYSTEMS = ("_nonlinear_equations",)
SMALL_SIZE = 200
PERTURBATION = 0.2


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `fun(x)` within `bounds`, with `eq(x) == 0` and `ineq(x) >= 0`.

    `x` and the constraints' values are vectors. Whatever the problem lacks is None.
    """

    name: str
    fun: Function
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    eq: Function | None = None
    ineq: Function | None = None

    @property
    def constrained(self) -> bool:
        """Whether there are constraints other than bounds."""
        return self.eq is not None or self.ineq is not None

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, infinite where there are none."""
        infinity = np.full(self.x0.size, np.inf)
        return self.bounds or (-infinity, infinity)

    @property
    def suite(self) -> str:
        if self.constrained:
            return "equality" if self.ineq is None and self.bounds is None else "general"
        if self.bounds is not None:
            return "bounded"
        return "small" if self.x0.size <= SMALL_SIZE else "large"

    def start(self, seed: int | None = None) -> np.ndarray:
        """Return `x0`, or with a seed `x0` moved by about a fifth of each coordinate."""
        if seed is None:
            return self.x0.copy()
        generator = np.random.default_rng([seed, zlib.crc32(self.name.encode())])
        return self.x0 * (1 + PERTURBATION * generator.standard_normal(self.x0.size))


def load(name: str, families: tuple[str, ...] = FAMILIES) -> Problem:
    """Return the problem of this name. Turns on 64-bit mode, which its data need."""
    if name not in modules(families):
        raise ValueError(f"sif2jax has no such problem named {name!r}.")
    jax.config.update("jax_enable_x64", True)
    _bypass_package_imports()
    source = getattr(importlib.import_module(modules(families)[name]), name)()
    x0, args = np.asarray(source.y0, dtype=float), source.args

    def constraint(index: int) -> Function | None:
        # sif2jax returns (equalities, inequalities >= 0), each a pytree, empty or None.
        def values(x: jax.Array) -> jax.Array:
            return ravel_pytree(source.constraint(x)[index])[0]

        present = hasattr(source, "constraint") and jax.eval_shape(values, x0).size > 0
        return values if present else None

    bounds = getattr(source, "bounds", None)
    if bounds is not None:
        lower, upper = (np.full(x0.shape, np.asarray(side), dtype=float) for side in bounds)
        bounds = (lower, upper) if np.isfinite([lower, upper]).any() else None
    return Problem(
        name, lambda x: source.objective(x, args), x0, bounds, constraint(0), constraint(1)
    )


@functools.cache
def modules(families: tuple[str, ...] = FAMILIES) -> dict[str, str]:
    """Map each problem that sif2jax exports to its module, without importing any."""
    found: dict[str, str] = {}
    for family in families:
        listing = _package_folder() / "cutest" / family / "__init__.py"
        for node in ast.parse(listing.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom):
                module = f"sif2jax.cutest.{family}.{node.module}"
                found |= {alias.name: module for alias in node.names}
    return found


@functools.cache
def _package_folder() -> Path:
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError('The CUTEst problems need sif2jax: pip install ".[benchmarks]"')
    return Path(spec.origin).parent


def _bypass_package_imports() -> None:
    """Register sif2jax's packages as empty, since importing them builds every problem."""
    if "sif2jax" in sys.modules:
        return
    folder = _package_folder()
    for parts in [(), ("cutest",), *(("cutest", family) for family in (*FAMILIES, *SYSTEMS))]:
        package = ModuleType(".".join(("sif2jax", *parts)))
        package.__path__ = [str(folder.joinpath(*parts))]
        sys.modules[package.__name__] = package
    # A few problems take their base class from the top of the package.
    bases = vars(importlib.import_module("sif2jax._problem"))
    vars(sys.modules["sif2jax"]).update(
        {name: base for name, base in bases.items() if name.startswith("Abstract")}
    )
