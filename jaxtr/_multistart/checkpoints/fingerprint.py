"""What a manifest records of its job, in a way that a later JAX or jaxtr can still recognise."""

import dataclasses
import importlib.metadata
from collections.abc import Iterable
from typing import Any

import jax

from jaxtr import methods
from jaxtr._calls.digests import digest, identity
from jaxtr._inputs.leaves import PLAIN
from jaxtr._multistart.checkpoints import sketches
from jaxtr._multistart.job import Job, with_member
from jaxtr._tracing import bodies, survey
from jaxtr._xla.device import platform_in_use

# The inputs that other entries cover, and the options that do not change the results.
_NOT_LIMITS = ("functions", "x0", "args", "batches", "interleaving", "structure")
_NOT_SETTINGS = ("method", "lanes", "kernel", "callback", "progress", "max_steps")


def versions() -> dict[str, str]:
    """The libraries, and any accelerator, on whose rounding and tracing a fingerprint depends."""

    def version(name: str) -> str:
        try:
            return importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            return "unknown"

    found = {name: version(name) for name in ("jaxtr", "jax", "jaxlib", "numpy", "scipy")}
    return found if (platform := platform_in_use()) == "cpu" else found | {"platform": platform}


def rounds_alike(written_by: dict[str, str]) -> bool:
    """Whether inputs computed under the `written_by` versions would have the same bits now.

    On an accelerator they need not, even under the same versions.
    """
    return written_by == versions() and "platform" not in written_by


def fingerprint(job: Job) -> dict[str, Any]:
    """Everything that the results depend on. An option at its default is left out."""
    reading = job.reading
    inputs, options = with_member(reading.inputs, job.members), reading.options
    # Whatever else `args` holds can matter only through what the functions compute.
    numbers = [leaf for leaf in jax.tree.leaves(reading.call.args) if type(leaf) in PLAIN]
    limits = {k: v for k, v in inputs._asdict().items() if k not in _NOT_LIMITS and v is not None}
    limits |= job.further_inputs
    settings = {k: repr(v) for k, v in _non_default(options).items() if k not in _NOT_SETTINGS}
    if options.callback is not None:
        settings["callback"] = "given"
    return {
        "members": job.size,
        "starts": sketches.sketch(inputs.x0),
        "args": sketches.sketch([*inputs.args, *numbers]),
        "limits": {name: sketches.sketch([value]) for name, value in limits.items()},
        "settings": settings | {"dtype": job.dtype.name},
        "method": _nearest(options.method, methods.__all__),
        "functions": {"names": sorted(inputs.functions)} | identity(reading)._asdict(),
    }


def difference(job: Job, ours: dict, theirs: dict, exactly: bool) -> str | None:
    """The inputs in which two fingerprints certainly differ, in words, or `None`.

    With `exactly`, any bit counts, except in the starts. Otherwise rounding is allowed for.
    """
    if ours["members"] != theirs["members"]:
        return f"starts: {theirs['members']} of them, and not {ours['members']}"
    # A start that has moved by a rounding leaves the stored answer as good as it was.
    for name, strictly in (("starts", False), ("args", exactly)):
        if not sketches.agree(ours[name], theirs[name], strictly):
            return name
    options = [name for name, _ in ours["settings"].items() ^ theirs["settings"].items()]
    options += ours["limits"].keys() ^ theirs["limits"].keys()
    options += [
        name
        for name in ours["limits"].keys() & theirs["limits"].keys()
        if not sketches.agree(ours["limits"][name], theirs["limits"][name], exactly)
    ]
    named = theirs["method"]["name"]
    method = job.reading.options.method
    if named not in methods.__all__ or _nearest(method, [named]) != theirs["method"]:
        options.append("method")
    if options:
        return f"options: {', '.join(sorted(set(options)))}"
    new, old = ours["functions"], theirs["functions"]
    other_values = exactly and new["form"] == old["form"] and new["values"] != old["values"]
    return "functions" if other_values or new["names"] != old["names"] else None


def is_proof(job: Job, ours: dict, theirs: dict) -> bool:
    """Whether two fingerprints prove the functions to be the same.

    They cannot if there is a callback or a custom derivative, which a trace does not show.
    """
    drafts = job.reading.drafts.values()
    opaque = any(
        draft.form.rules or survey.calls_python(bodies.bare(draft.closed)) for draft in drafts
    )
    return not opaque and ours["functions"] == theirs["functions"]


def _non_default(record: Any) -> dict[str, Any]:
    """The fields of a dataclass that are not at their defaults."""
    pairs = ((field, getattr(record, field.name)) for field in dataclasses.fields(record))
    return {f.name: value for f, value in pairs if f.repr and digest(value) != digest(f.default)}


def _nearest(method: Any, names: Iterable[str]) -> dict[str, Any]:
    """A method as its changes from the nearest of the named ones.

    A release may then tune any setting that the caller left alone, and still resume the job.
    """
    own = _settings(method)

    def changes(name: str) -> dict[str, Any]:
        differing = own.items() ^ _settings(getattr(methods, name)()).items()
        return {path: own.get(path) for path, _ in sorted(differing)}

    name = min(names, key=lambda name: len(changes(name)))
    return {"name": name, "changes": changes(name)}


def _settings(value: Any, path: str = "method") -> dict[str, str]:
    """A method's parts, and their settings that are not at the default, by dotted path."""
    if not dataclasses.is_dataclass(value) or isinstance(value, type):
        return {path: repr(value) if type(value) in PLAIN else digest(value)}
    inner = (_settings(part, f"{path}.{name}") for name, part in _non_default(value).items())
    return {path: type(value).__name__} | {k: v for each in inner for k, v in each.items()}
