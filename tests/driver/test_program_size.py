"""Compile time goes with the size of a program, which unlike a time is exact."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxtr
from benchmarks.hlo import fusions
from jaxtr._backends.kernel.cpu import launch
from jaxtr.problems import HS71, rosenbrock

# For another XLA or processor. A change that needs more has made the first call slower.
SLACK = 1.15
solve = partial(jaxtr.minimize, rosenbrock)
design = partial(jaxtr.minimize, HS71.fun, bounds=HS71.bounds, eq=HS71.eq, ineq=HS71.ineq)
PATHS = {
    "quasi-Newton": (partial(solve, method="conic_lbfgs"), (10,), 231),
    "Newton": (solve, (10,), 249),
    "two stages": (partial(solve, gtol=1e-6), (10,), 292),
    "batch": (lambda x, **k: jax.vmap(partial(solve, gtol=1e-6, **k))(x), (512, 10), 343),
    "least squares": (partial(jaxtr.least_squares, lambda x: x**3 - x[::-1]), (10,), 410),
    "constrained": (design, (4,), 637),
}


@pytest.mark.slow
@pytest.mark.parametrize("path", PATHS)
def test_a_main_path_stays_small_in_xla(path):
    function, shape, recorded = PATHS[path]
    program = jax.jit(partial(function, kernel=False)).lower(np.ones(shape)).compile()
    assert recorded / 2 < fusions(program.as_text()) <= SLACK * recorded


@pytest.mark.parametrize(("path", "lines"), [("Newton", 4100), ("constrained", 15500)])
def test_a_kernel_stays_small_and_leaves_xla_little(path, lines, monkeypatch):
    (function, shape, _), texts, printed = PATHS[path], [], launch.printed
    monkeypatch.setattr(launch, "printed", lambda *a: texts.append(printed(*a)) or texts[-1])
    jax.clear_caches()
    assert fusions(jax.jit(function).lower(np.ones(shape)).compile().as_text()) <= 8
    assert lines / 2 < "".join(texts).count("\n") <= SLACK * lines
