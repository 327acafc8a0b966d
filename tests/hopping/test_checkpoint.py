"""A search that is cut short loses no more than its last second."""

import os
import signal
import subprocess
import sys
from functools import partial

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import Status
from jaxtr._hopping.search import Search
from jaxtr._multistart.checkpoints.folder import Folder
from tests.hopping.landscapes import STARTS, rastrigin

search = partial(jaxtr.basin_hopping, fun=rastrigin, starts=STARTS, hops=400)


def end_after_a_save(setattr, end):
    write = Folder.write_walkers
    setattr(Folder, "write_walkers", lambda *inputs: (write(*inputs), end()))


def doomed(folder):
    end_after_a_save(setattr, lambda: os.kill(os.getpid(), signal.SIGKILL))
    search(checkpoint=folder)


def interrupted(folder, **options):
    def interrupt():
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        end_after_a_save(patch.setattr, interrupt)
        search(checkpoint=folder, **options)


@pytest.mark.slow
def test_a_killed_search_resumes_in_another_process(tmp_path, pytestconfig):
    script = (
        f"import tests.conftest, tests.hopping.test_checkpoint as t; t.doomed({str(tmp_path)!r})"
    )
    run = subprocess.run([sys.executable, "-c", script], check=False, cwd=pytestconfig.rootpath)
    assert run.returncode == -signal.SIGKILL and jaxtr.load(tmp_path).walk.hops.max() < 400
    chex.assert_trees_all_equal(search(checkpoint=tmp_path), search())


@pytest.mark.parametrize("target", [None, 0.0])
def test_it_resumes_to_the_same_result(tmp_path, target, monkeypatch):
    interrupted(tmp_path, target=target)
    expected, begun, advance = search(target=target), [], Search.advance

    def watched(search, *inputs, until):
        begun.append(search.walkers.walk.hops)
        return advance(search, *inputs, until)

    saved = jaxtr.load(tmp_path).walk.hops
    monkeypatch.setattr(Search, "advance", watched)
    chex.assert_trees_all_equal(search(checkpoint=tmp_path, target=target), expected)
    assert saved.min() > 0 and np.all(begun[0] == saved)
    begun.clear()
    for again in (search(checkpoint=tmp_path, target=target), jaxtr.load(tmp_path)):
        chex.assert_trees_all_equal(again, expected)
    assert not begun


def test_load_gives_the_best_points_of_a_search_that_has_not_ended(tmp_path):
    interrupted(tmp_path)
    results = jaxtr.load(tmp_path)
    assert len(results) == 6 and np.all(results.status == Status.RUNNING)
    assert_allclose(results.fun, jax.vmap(rastrigin)(results.x), atol=1e-12)
    assert results.best().fun == results.fun.min()
    assert "The same call resumes it" in str(results)


def test_damaged_walkers_walk_again(tmp_path):
    interrupted(tmp_path)
    file = tmp_path / "walkers.npz"
    file.write_bytes(file.read_bytes()[:-300])
    assert len(jaxtr.load(tmp_path)) == 0
    chex.assert_trees_all_equal(search(checkpoint=tmp_path), search())


def test_walkers_of_a_later_version_are_left_alone(tmp_path):
    interrupted(tmp_path)
    np.savez(file := tmp_path / "walkers.npz", **dict(np.load(file)) | {"version": 2})
    with pytest.raises(ValueError, match="version 2"):
        search(checkpoint=tmp_path)


def jolt(key, x, size=1.0):
    return x + size * jax.random.normal(key, x.shape)


@pytest.mark.parametrize(
    ("changes", "difference"),
    [
        ({"hops": 401}, "options: hops"),
        ({"key": jax.random.key(1)}, "options: key"),
        ({"target": 0}, "options: target"),
        ({"propose": None}, "options: propose"),
        ({"propose": partial(jolt, size=2.0)}, "options: propose"),
        ({"starts": STARTS[::-1]}, "starts"),
        ({"fun": lambda x: rastrigin(x) + 1}, "functions"),
    ],
)
def test_the_folder_of_another_search_is_refused(tmp_path, changes, difference):
    interrupted(tmp_path, propose=jolt)
    with pytest.raises(ValueError, match=f"other {difference}"):
        search(checkpoint=tmp_path, **{"propose": jolt} | changes)


def test_multistart_does_not_take_the_folder_for_its_own(tmp_path):
    search(checkpoint=tmp_path)
    with pytest.raises(ValueError, match="other options: hops, key"):
        jaxtr.multistart(rastrigin, STARTS, checkpoint=tmp_path)
