"""Calling a benchmark's function in a new process, with the last release or with this checkout."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

RELEASE = "a479bd3"
ROOT = Path(__file__).parent.parent
_SCRIPT = """import importlib, json, sys, jax
jax.config.update("jax_enable_x64", True)
module, name, arguments = json.loads(sys.argv[1])
print(json.dumps(getattr(importlib.import_module(module), name)(*arguments)))"""


def in_checkout(module: str, function: Callable, *arguments: Any, package: Any = ROOT) -> Any:
    """`function(*arguments)`, in float64. The arguments and the answer go through JSON."""
    path = {"PYTHONPATH": os.pathsep.join(map(str, (package, ROOT)))}
    command = [
        sys.executable,
        "-P",
        "-c",
        _SCRIPT,
        json.dumps([module, function.__name__, arguments]),
    ]
    return json.loads(subprocess.check_output(command, env=os.environ | path))


def in_release(module: str, function: Callable, *arguments: Any) -> Any:
    """The same with the release's package, which is taken from git."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "jaxtr"], cwd=ROOT)
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive)) as files,
    ):
        files.extractall(folder, filter="data")
        return in_checkout(module, function, *arguments, package=folder)
