"""Every example runs: the Python blocks of the pages, and the doctests of the package."""

import doctest
import importlib
import pkgutil
import re
import textwrap
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxtr

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
NNX = "from flax import nnx"
SLOW_PAGES = {"constraints", "fitting", "recipes", "training"}
PAGES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SLOW_PAGES))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text(encoding="utf-8"))
]
DOCTESTS = [
    example
    for module in pkgutil.walk_packages(jaxtr.__path__, "jaxtr.")
    for example in doctest.DocTestFinder().find(importlib.import_module(module.name))
    if example.examples
]


@pytest.fixture(autouse=True)
def as_a_new_user(tmp_path, monkeypatch):
    """An empty folder, no display, and JAX's default settings, which an example may change."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
    jax.config.update("jax_enable_x64", before)


@pytest.mark.parametrize("page", PAGES)
def test_page(page):
    run(page, lambda source: NNX not in source)


def test_the_example_in_nnx(nnx):
    """It has a test of its own, since only some versions of JAX can import that."""
    with pytest.warns(UserWarning, match="training mode"):
        run(ROOT / "docs/training.md", lambda source: NNX in source or "import jaxtr" in source)


def run(page, is_wanted):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in (each for each in BLOCK.finditer(text) if is_wanted(each[2])):
        # The padding makes a traceback point at the right line of the page.
        source = "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        exec(compile(source, str(page), "exec"), namespace)


@pytest.mark.parametrize("example", DOCTESTS, ids=lambda example: example.name.split(".")[-1])
def test_docstring(example):
    example.globs = {}
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0
