"""Folders that a release wrote, under JAX 0.10, open and resume under this JAX."""

import dataclasses
import json
import pickle
import shutil
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import jaxtr
from jaxtr._multistart.checkpoints import fingerprint, version1
from jaxtr._multistart.job import Job
from tests.release.jobs import JOBS, METHODS, assorted, job_of

STORED = Path(__file__).parent / "stored"
VERSIONS = pytest.mark.parametrize("version", ["version-1", "version-2"])


def copied(version, name, tmp_path):
    return Path(shutil.copytree(STORED / version / name, tmp_path / name))


def arrays(results):
    return [leaf for leaf in jax.tree.leaves(results) if not isinstance(leaf, str)]


def stored_arrays(results):
    """Without the fields that no stored folder has."""
    later = ("max_steps", "noise", "_barrier", "_algebra", "_backend", "_roles", "_f_scale")
    later += ("_evidence",)
    return arrays(dataclasses.replace(results, **dict.fromkeys(later)))


def expected(version, name):
    return pickle.loads((STORED / version / f"{name}.pickle").read_bytes())


@VERSIONS
@pytest.mark.parametrize("name", JOBS)
def test_it_opens_whole(version, name):
    loaded, results = jaxtr.load(STORED / version / name), expected(version, name)
    for field in dataclasses.fields(jaxtr.Result):
        found, stored = (arrays(getattr(each, field.name)) for each in (loaded, results))
        chex.assert_trees_all_equal(found, stored)


@VERSIONS
@pytest.mark.parametrize("name", JOBS)
def test_it_resumes(version, name, tmp_path):
    folder, results = copied(version, name, tmp_path), expected(version, name)
    (folder / "chunk-000001.npz").unlink()
    resumed, kept = jaxtr.multistart(checkpoint=folder, **JOBS[name]), JOBS[name]["chunk_size"]
    chex.assert_trees_all_equal(stored_arrays(resumed[:kept]), arrays(results[:kept]))
    chex.assert_trees_all_close(arrays(resumed.x), arrays(results.x), atol=1e-7)
    chex.assert_trees_all_equal(arrays(jaxtr.load(folder)), stored_arrays(resumed))
    for file in ("manifest.json", "chunk-000000.npz"):
        assert (folder / file).read_bytes() == (STORED / version / name / file).read_bytes()


@VERSIONS
@pytest.mark.parametrize(
    ("name", "changes", "difference"),
    [
        ("plain", {"starts": JOBS["plain"]["starts"] + 1e-9}, "starts"),
        ("plain", {"args": (0.5 + 1e-9,)}, "args"),
        ("plain", {"fun": lambda x, tilt: assorted(x, tilt + 1e-9)}, "functions"),
        ("fits", {"f_scale": 3.0}, "options"),
        ("constrained", {"eq": lambda p, power: p["a"] + p["b"] - 1.001}, "functions"),
    ],
)
def test_it_refuses_another_job(version, name, changes, difference, tmp_path):
    with pytest.raises(ValueError, match=f"other {difference}"):
        jaxtr.multistart(checkpoint=copied(version, name, tmp_path), **JOBS[name] | changes)


@pytest.mark.parametrize("name", METHODS)
def test_each_method_is_still_recognised(name):
    options = job_of(METHODS[name])
    fun, starts = options.pop("fun"), options.pop("starts")
    options |= {"loss": "linear"} if options.pop("least_squares", False) else {}
    job = Job.of(fun, starts, (), 0, None, options)
    old, new = (
        json.loads((STORED / version / "manifests.json").read_text())[name]
        for version in ("version-1", "version-2")
    )
    assert version1.difference(job, old["fingerprint"]) is None
    assert fingerprint.difference(job, fingerprint.fingerprint(job), new["job"], True) is None


def test_a_release_with_one_more_field_reads_those_that_are_there(tmp_path):
    folder, results = copied("version-2", "fits", tmp_path), expected("version-2", "fits")
    manifest = json.loads((folder / "manifest.json").read_text())
    del manifest["arrays"]["gtol"], manifest["fields"]["gtol"]
    (folder / "manifest.json").write_text(json.dumps(manifest))
    for file in folder.glob("*.npz"):
        np.savez(file, **{name: a for name, a in np.load(file).items() if name != "gtol"})
    for found in (jaxtr.load(folder), jaxtr.multistart(checkpoint=folder, **JOBS["fits"])):
        chex.assert_trees_all_equal(*(arrays((r.x, r.history)) for r in (found, results)))


@VERSIONS
def test_a_release_with_one_more_option_resumes(version, tmp_path, monkeypatch):
    options = jaxtr._api.options.Options
    later = dataclasses.make_dataclass("Later", [("more", int, 0)], bases=(options,), frozen=True)
    monkeypatch.setattr(jaxtr._api.options, "Options", later)
    resumed = jaxtr.multistart(checkpoint=copied(version, "plain", tmp_path), **JOBS["plain"])
    chex.assert_trees_all_equal(resumed.x, expected(version, "plain").x)
