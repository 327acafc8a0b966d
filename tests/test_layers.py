"""Imports run one way."""

import ast
import graphlib
from pathlib import Path

import jaxtr

LAYERS = [
    {"_xla", "problems"},
    {"_linalg", "_inputs"},
    {"_subproblems", "_tracing"},
    {"_records"},
    {"_problem"},
    {"_sparsity", "_termination"},
    {"parts"},
    {"_constrained", "_roots"},
    {"_driver"},
    {"methods"},
    {"_calls"},
    {"_backends"},
    {"_watching"},
    {"_implicit"},
    {"_uncertainty"},
    {"_api"},
    {"_adapters", "_multistart"},
    {"_fitting", "_hopping"},
    {"plot"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def test_no_layer_imports_one_above_it():
    root = Path(jaxtr.__file__).parent
    upward = []
    for path in root.glob("*/**/*.py"):
        layer = path.relative_to(root).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxtr"):
                for alias in node.names:
                    imported = f"{node.module}.{alias.name}".split(".")[1]
                    if HEIGHT[imported] > HEIGHT[layer]:
                        upward.append((path.name, imported))
    assert upward == []


def test_no_modules_import_each_other():
    root, imports = Path(jaxtr.__file__).parent, {}
    for path in root.glob("*/**/*.py"):
        name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        imports[name] = {
            module
            for node in nodes
            if isinstance(node, ast.ImportFrom)
            for module in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        }
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("jaxtr._api.report") < order.index("jaxtr._api.result")


def test_only_tracing_and_the_back_ends_look_inside_a_jaxpr():
    root = Path(jaxtr.__file__).parent
    folders = {
        path.parent.name if "kernel" in path.parts else path.relative_to(root).parts[0]
        for path in root.glob("**/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in ("primitive", "eqns")
    }
    assert folders == {"_tracing", "translation", "_backends"}


def test_one_function_opens_a_closed_jaxpr():
    """JAX is to drop these attributes."""
    for path in Path(jaxtr.__file__).parent.glob("**/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            assert not (isinstance(node, ast.Attribute) and node.attr in ("jaxpr", "consts")), path
