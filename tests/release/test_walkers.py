"""A search that was cut short, in version 1 of its format and under JAX 0.10, opens and resumes."""

import shutil
from pathlib import Path

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxtr
from tests.hopping.landscapes import CENTRE, STARTS, rastrigin

STORED = Path(__file__).parent / "stored" / "walkers-1"
SEARCH = {"hops": 400, "bounds": (-5, 5), "ineq": lambda x: 30 - x @ x, "starts": STARTS[:3]}


def test_it_opens_whole():
    results = jaxtr.load(STORED)
    assert len(results) == 3 and np.all(results.status == jaxtr.Status.RUNNING)
    assert_allclose(results.fun, jax.vmap(rastrigin)(results.x), atol=1e-12)


def test_it_goes_on_from_where_it_was(tmp_path):
    before = jaxtr.load(STORED).walk
    folder = shutil.copytree(STORED, tmp_path / "search")
    results = jaxtr.basin_hopping(rastrigin, checkpoint=folder, **SEARCH)
    assert np.all(results.walk.hops == 400) and before.hops.max() < 400
    assert_allclose(results.best().x, CENTRE, atol=1e-6)
    early = (before.nfev > 0) & (before.nfev < 256)
    assert early.any() and np.all(results.walk.fun[early] == before.fun[early])
