"""The architecture: imports point down only, and use nothing private of PyMC or PyTensor."""

import ast
import subprocess
import sys
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "pymc_laplace").rglob("*.py"))
FRAMEWORKS = {"pymc", "pytensor"}
# Each may import only those before it.
LAYERS = [
    *("core", "extras", "progress", "parallel", "compat", "tensors", "tables", "declaring"),
    *("parts", "model", "formulas", "legacy", "marginalizing"),
    *("estimating", "diagnostics", "inference", "bayes", "prediction", "plots"),
    *("results", "api", "datasets"),
]
CONTRACTS = {"Family", "EffectSpec", "Prior", "Method", "Penalty", "Hessian", "Adjoint"}
# What the core may know, beyond the standard library and itself
NUMERICAL = {"numpy", "scipy", "numba", "llvmlite", "threadpoolctl"}


@cache
def parsed(path):
    return ast.parse(path.read_text(encoding="utf-8"))


def imports(tree, package=""):
    """Pairs of a local name and the dotted name behind it, from imports at any depth."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.asname or alias.name, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ((a.asname or a.name, f"{module}.{a.name}") for a in node.names)


@cache
def imported(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    return [name for _, name in imports(parsed(path), package)]


def test_no_module_of_ours_is_imported_by_a_computed_name():
    """The tests here see imports within functions, but could not see those."""
    for path in SOURCES:
        for node in ast.walk(parsed(path)):
            if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
                assert "pymc_laplace" not in ast.unparse(node), path


def test_imports_within_functions_are_seen():
    source = "def f():\n    from ..core import types\n    import pymc_laplace.api"
    names = [name for _, name in imports(ast.parse(source), "pymc_laplace.model")]
    assert names == ["pymc_laplace.core.types", "pymc_laplace.api"]


def own_imports():
    """The paths, as tuples of names below the package, of each file and of a file it imports."""
    files = {path.relative_to(ROOT).with_suffix("").parts[1:]: path for path in SOURCES}
    for parts, path in files.items():
        for package, *name in (name.split(".") for name in imported(path)):
            if package == "pymc_laplace":
                yield parts, tuple(name if tuple(name) in files else name[:-1])


@cache
def classes():
    """The name, the file and the bases of each class."""
    return [
        (node.name, path, {ast.unparse(base).partition("[")[0] for base in node.bases})
        for path in SOURCES
        for node in parsed(path).body
        if isinstance(node, ast.ClassDef)
    ]


def private_names(tree):
    """Private names of the frameworks, whether imported or reached as attributes of an import."""
    known = dict(imports(tree, "pymc_laplace.a.b"))
    used = list(known.values())
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            if not node.attr.startswith("_"):
                continue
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
    assert {path.stem for path in (ROOT / "pymc_laplace").glob("[a-z]*")} - {"py"} == set(LAYERS)
    assert not [(a, b) for a, b in own_imports() if LAYERS.index(b[0]) > LAYERS.index(a[0])]


def test_no_two_packages_or_files_import_each_other():
    graph = TopologicalSorter()
    for a, b in own_imports():
        if apart := [k + 1 for k in range(min(len(a), len(b))) if a[k] != b[k]]:
            graph.add(a[: apart[0]], b[: apart[0]])
    assert len(list(graph.static_order())) > 150  # which raises an error that names any cycle


def test_no_code_asks_which_part_it_has():
    """Outside a part's own file. It may ask whether a prior is dense or sparse."""
    kinds = set(CONTRACTS)
    while more := {name for name, _, bases in classes() if bases & kinds} - kinds:
        kinds |= more
    home = {name: path for name, path, _ in classes() if name in kinds - CONTRACTS}
    assert {"NormalFamily", "GroupedForm", "VecchiaField", "ELA", "DenseHessian"} < set(home)
    del home["DensePrior"], home["SparsePrior"]
    asked = []
    for path in SOURCES:
        for node in ast.walk(parsed(path)):
            first = node.left if isinstance(node, ast.Compare) else node
            called = getattr(getattr(first, "func", None), "id", None)
            if called in ("isinstance", "type") or isinstance(node, ast.MatchClass):
                names = {n.id for n in ast.walk(node) if isinstance(n, ast.Name)}
                asked += [(path.name, name) for name in names if home.get(name, path) != path]
    assert not asked


def test_each_class_name_means_one_thing():
    counts = Counter(name for name, _, _ in classes() if not name.startswith("_"))
    assert not [name for name, count in counts.items() if count > 1]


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
    found = {str(path): private_names(parsed(path)) for path in SOURCES}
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
    assert private_names(ast.parse(source)) == expected
