"""Promises about the package as a whole."""

import ast
from pathlib import Path

import osumcs_jax as ox

PACKAGE = Path(ox.__file__).parent
LAYERS = [
    "core",
    "runtime",
    "methods",
    "estimation",
    "formulas",
    "simulation",
    "labelling",
    "tables",
    "plots",
    "cli",
]


def test_importing_and_fitting_change_no_global_state(python):
    code = """
import os, warnings, jax, numpy as np, optax, pandas, sklearn.tree, scipy.special, formulaic
def state():
    return dict(jax.config.values), dict(os.environ), list(warnings.filters), np.geterr()
before = state()
from osumcs_jax import *
assert fit_glm(np.ones((50, 1)), np.arange(50.0), "gaussian").coef.dtype == np.float64
print(state() == before, jax.numpy.ones(1).dtype)
"""
    assert python(code).split() == ["True", "float32"]


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS):
        forbidden = [f"osumcs_jax.{higher}" for higher in LAYERS[rank + 1 :]]
        forbidden += ["sklearn", "pandas"] * (layer == "core")
        paths = list((PACKAGE / layer).glob("*.py"))
        assert paths
        for path in paths:
            nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
            imported = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
            imported += [name.name for node in nodes if isinstance(node, ast.Import) for name in node.names]
            assert not [name for name in imported if name.startswith(tuple(forbidden))], path


def test_the_reference_lists_every_public_name():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (ox, ox.core):
        for name in module.__all__:
            assert getattr(module, name).__doc__ and f"`{name}" in reference, name
