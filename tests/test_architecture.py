"""Imports run one way, modules keep to their own names, and the package starts quickly."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import claimcast as cc

PACKAGE = Path(cc.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in sorted(PACKAGE.glob("*/**/*.py"))
}
BASE = {"core", "stats", "containers", "inputs", "report", "evaluation", "bayes"}
MAY_IMPORT = {
    "core": set(),
    "stats": {"core"},
    "containers": {"core"},
    "inputs": {"core", "containers"},
    "report": {"core", "containers"},
    "evaluation": {"core", "stats", "containers", "report"},
    "bayes": {"core", "stats", "containers", "report"},
    "health": BASE,
    "reserving": BASE,
    "excess": BASE,
    "projection": {*BASE, "health.classical.rusam"},
    "cli": {*BASE, "health", "reserving", "excess", "projection", "claimcast"},
}
# The modules and subpackages of `reserving`. Each imports only from its layer and from earlier layers.
RESERVING_LAYERS = [
    {"measures", "future", "projection", "model", "part_year"},
    {"screening"},
    {"patterns"},
    {"risk"},
    {"group_projections", "checks", "tables"},
    {"report"},
    {"result", "direct", "bayesian", "risk_report"},
    {"models"},
    {"catalogue", "comparison"},
    {"backtest"},
    {"review"},
]


def iter_imports(tree):
    """Our modules that a file imports anywhere, also in a function or for type checkers alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom | ast.Import):
            assert not getattr(node, "level", 0), "Imports are absolute."
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                top, _, name = (prefix + alias.name).partition(".")
                if top == "claimcast":
                    yield name if name in TREES else name.rpartition(".")[0] or "claimcast"


def test_imports_follow_the_layers():
    assert {module.partition(".")[0] for module in TREES} == set(MAY_IMPORT)
    violations = []
    for module, tree in TREES.items():
        package = module.partition(".")[0]
        allowed = tuple(f"{name}." for name in {package, *MAY_IMPORT[package]})
        violations += [
            f"{module} imports {other}" for other in iter_imports(tree) if not f"{other}.".startswith(allowed)
        ]
    assert not violations, "\n".join(violations)


def test_reserving_imports_follow_layer_order():
    ranks = {part: rank for rank, layer in enumerate(RESERVING_LAYERS) for part in layer}
    parts = {module: module.split(".")[1] for module in TREES if module.startswith("reserving.")}
    assert set(parts.values()) == set(ranks)
    violations = [
        f"{module} imports {other}"
        for module, part in parts.items()
        for other in iter_imports(TREES[module])
        if other in parts and ranks[parts[other]] > ranks[part]
    ]
    assert not violations, "\n".join(violations)


def test_there_is_no_import_cycle():
    modules = np.array(list(TREES))
    _, parts = connected_components(
        np.array([np.isin(modules, list(iter_imports(tree))) for tree in TREES.values()]), connection="strong"
    )
    cycles = [", ".join(modules[parts == part]) for part, size in Counter(parts).items() if size > 1]
    assert not cycles, "\n".join(cycles)


def test_public_class_names_are_unique():
    modules_by_name = {}
    for module, tree in TREES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and node.name in {*cc.__all__, "Cells", "Prior", "Sampled"}:
                modules_by_name.setdefault(node.name, []).append(module)
    duplicates = [
        f"{name}: {', '.join(modules)}" for name, modules in modules_by_name.items() if len(modules) > 1
    ]
    assert not duplicates, "\n".join(duplicates)


@pytest.mark.parametrize(
    "start",
    ["import claimcast", "from claimcast.cli.main import main; main(['--help'], standalone_mode=False)"],
)
def test_starting_imports_nothing_heavy(start):
    heavy = {"numpy", "pandas", "scipy", "matplotlib", "arviz", "stanli", "cmdstanpy", "xarray"}
    code = f"{start}; import sys; print(sorted({heavy!r} & set(sys.modules)))"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed.splitlines()[-1] == "[]"
