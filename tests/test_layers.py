"""The architecture: imports point down only, and use nothing private of PyMC or PyTensor."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "pymc_laplace").rglob("*.py"))
FRAMEWORKS = {"pymc", "pytensor"}
LAYERS = {"core": 0, "binding": 1}  # all else is the users' layer, 2
# What the core may know, beyond the standard library and itself
NUMERICAL = {"numpy", "scipy", "numba", "llvmlite", "threadpoolctl"}


def imports(source, package=""):
    """Pairs of a local name and the dotted name behind it, from imports at any depth."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from ((alias.asname or alias.name, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ((a.asname or a.name, f"{module}.{a.name}") for a in node.names)


def imported(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    return [name for _, name in imports(path.read_text(encoding="utf-8"), package)]


def layer(module):
    return LAYERS.get([*module.split("."), ""][1], 2)


def private_names(source):
    """Private names of the frameworks, whether imported or reached as attributes of an import."""
    known = dict(imports(source, "pymc_laplace.a.b"))
    used = list(known.values())
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            local, _, rest = ast.unparse(node).partition(".")
            if local in known and all(part.isidentifier() for part in rest.split(".")):
                used.append(f"{known[local]}.{rest}")
    return sorted(
        name
        for name in set(used)
        if name.split(".")[0] in FRAMEWORKS
        and any(part.startswith("_") and not part.endswith("__") for part in name.split("."))
    )


def test_imports_point_down():
    upward = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in SOURCES
        for name in imported(path)
        if name.split(".")[0] == "pymc_laplace"
        and layer(name) > layer(".".join(path.relative_to(ROOT).parts))
    ]
    assert len(SOURCES) > 50
    assert not upward


def test_the_core_imports_only_numerical_libraries():
    core = [path for path in SOURCES if path.is_relative_to(ROOT / "pymc_laplace" / "core")]
    found = {name.split(".")[0] for path in core for name in imported(path)}
    assert "numpy" in found
    assert found - sys.stdlib_module_names <= {"pymc_laplace", *NUMERICAL}


def test_the_core_loads_without_the_frameworks():
    script = (
        "import importlib, pkgutil, sys, pymc_laplace.core as core\n"
        "for module in pkgutil.walk_packages(core.__path__, 'pymc_laplace.core.'):\n"
        "    importlib.import_module(module.name)\n"
        "print(*sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "pymc_laplace.core.marginal" in run.stdout.split()
    assert not FRAMEWORKS & set(run.stdout.split())


def test_nothing_private_of_the_frameworks_is_used():
    found = {str(path): private_names(path.read_text(encoding="utf-8")) for path in SOURCES}
    assert not {file: names for file, names in found.items() if names}


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (
            "def f():\n from pymc.logprob.abstract import _logprob",
            ["pymc.logprob.abstract._logprob"],
        ),
        ("import pytensor.tensor as pt\npt.basic._alloc(1)", ["pytensor.tensor.basic._alloc"]),
        ("import pymc as pm, numpy as np\npm.__version__, np._core", []),
    ],
)
def test_private_names_are_recognised(source, expected):
    assert private_names(source) == expected
