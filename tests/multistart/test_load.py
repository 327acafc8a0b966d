"""`load` opens a folder without its objective."""

import json
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxtr


class Peak(NamedTuple):
    centre: jax.Array
    phase: jax.Array


def misfit(x, key):
    value = jnp.cos(x["peak"].centre) + jnp.abs(x["peak"].phase - 1j) ** 2
    return value, {"key": key, "coarse": value.astype(jnp.bfloat16), "unit": "nm"}


def solve(folder):
    starts = {"peak": Peak(np.arange(1.0, 13, 2), np.zeros(6, complex)), "name": "line"}
    keys = jax.random.split(jax.random.key(0), 6)
    return jaxtr.multistart(misfit, starts, keys, 0, checkpoint=folder, chunk_size=2, has_aux=True)


def test_it_gives_what_multistart_gave(tmp_path):
    results, loaded = solve(tmp_path), jaxtr.load(tmp_path)
    pairs = zip(*map(jax.tree.leaves_with_path, (results, loaded)), strict=True)
    for (path, leaf), (loaded_path, loaded_leaf) in pairs:
        assert path == loaded_path and jnp.all(leaf == loaded_leaf)
        assert getattr(leaf, "dtype", None) == getattr(loaded_leaf, "dtype", None)
    assert loaded.distinct().counts.tolist() == results.distinct().counts.tolist()
    assert loaded.best().fun == results.best().fun
    assert_array_equal(solve(tmp_path).fun, results.fun)


def test_unfinished_and_damaged_chunks_are_left_out(tmp_path):
    results = solve(tmp_path)
    first, second, third = sorted(tmp_path.glob("*.npz"))
    second.write_bytes(b"")
    loaded = jaxtr.load(tmp_path)
    assert loaded.indices.tolist() == [0, 1, 4, 5]
    assert_array_equal(loaded.x["peak"].centre, results.x["peak"].centre[loaded.indices])
    first.unlink()
    third.unlink()
    assert len(jaxtr.load(tmp_path)) == 0


def test_doubles_stay_doubles_outside_64_bit_mode(tmp_path):
    results = solve(tmp_path)
    with jax.enable_x64(False):
        best = jaxtr.load(tmp_path).best()
    assert best.fun.dtype == np.float64 and best.fun in np.asarray(results.fun)


def test_the_manifest_names_its_writers_and_the_chunks_their_fields(tmp_path):
    results = solve(tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert (manifest["version"], manifest["written_by"]["jax"]) == (2, jax.__version__)
    with np.load(tmp_path / "chunk-000001.npz") as chunk:
        chex.assert_trees_all_equal(
            (chunk["fun"], chunk["nit"]), (results.fun[2:4], results.nit[2:4])
        )


def test_a_folder_that_is_no_checkpoint(tmp_path):
    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        jaxtr.load(tmp_path)
