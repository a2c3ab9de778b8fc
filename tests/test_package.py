"""What the package declares: its names, its dependencies and its extras."""

import re
import sys
import tomllib

import pytest

import pymc_laplace as pml
from pymc_laplace.extras import require
from tests.test_layers import ROOT, SOURCES, imported

pytestmark = pytest.mark.pymc

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def packages(requirements):
    """Their names, with those of any of our own extras among them."""
    found = set()
    for requirement in requirements:
        name, extra = re.match(r"([\w-]+)(?:\[(\w+)\])?", requirement).groups()
        own = name == PROJECT["name"]
        found |= (
            packages(PROJECT["optional-dependencies"][extra]) if own else {name.replace("-", "_")}
        )
    return found


@pytest.mark.parametrize("name", pml.__all__)
def test_public_names_exist_and_are_documented(name):
    assert getattr(pml, name).__doc__


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(pml, "glmm")


def test_dependencies_are_the_packages_that_are_imported():
    found = {name.split(".")[0] for path in SOURCES for name in imported(path)}
    found -= {"pymc_laplace", *sys.stdlib_module_names}
    # PyTensor loads the JAX back end only if JAX is in use; matplotlib appears in annotations.
    # xarray writes netCDF through the two others.
    assert found - {"jax", "matplotlib"} | {"h5netcdf", "h5py"} == packages(PROJECT["dependencies"])
    assert all(">=" in requirement for requirement in PROJECT["dependencies"])


def test_each_optional_import_names_an_extra_that_has_it():
    source = "".join(path.read_text(encoding="utf-8") for path in SOURCES)
    calls = set(re.findall(r'\brequire\(\s*"(\w+)[\w.]*",\s*"(\w+)"', source))
    assert ("rdata", "examples") in calls
    for package, extra in calls:
        assert package in packages(PROJECT["optional-dependencies"][extra])


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match=r'needs rdata.*pip install "pymc-laplace\[examples\]"'):
        pml.datasets.load("pump")
    with pytest.raises(ImportError, match=r'needs absent,.*pip install "pymc-laplace\[plots\]"'):
        require("absent.pyplot", "plots")


def test_a_broken_package_is_not_called_missing(tmp_path, monkeypatch):
    (tmp_path / "half_installed.py").write_text("import its_own_dependency")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ModuleNotFoundError, match="its_own_dependency"):
        require("half_installed", "plots")
