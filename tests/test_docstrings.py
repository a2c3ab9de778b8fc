"""Every public name is in the reference, with a full NumPy docstring. test_docs.py runs them."""

import inspect
import re
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name

import pymc as pm
import pytest

import pymc_laplace as pml

REFERENCE = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
ENTRIES = dict(re.findall(r"^::: (\S+)\n( +options:\n +members: false)?", REFERENCE, re.MULTILINE))
FOR_PYMC = {
    "logp",
    "support_point",
    "full_from_distance",
    "square_dist",
}  # methods that only PyMC calls


def public():
    """The reference's entries, and the methods and properties that it shows under them."""
    for path, hides_members in ENTRIES.items():
        yield (name := path.removeprefix("pymc_laplace.")), (entry := resolve_name(path))
        for key in dir(entry) if inspect.isclass(entry) and not hides_members else ():
            member = getattr(entry, key)
            if key[0] != "_" and key not in FOR_PYMC and is_our_function(member):
                yield f"{name}.{key}", member


def is_our_function(member):
    function = getattr(member, "fget", getattr(member, "func", member))  # of a property
    module = getattr(function, "__module__", None) or ""
    return inspect.isroutine(function) and module.startswith("pymc_laplace")


def sections(entry):
    """By heading. The summary has none."""
    parts = re.split(r"^(\w+)\n-{3,}\n", inspect.cleandoc(entry.__doc__ or ""), flags=re.MULTILINE)
    return dict(zip(["", *parts[1::2]], parts[::2], strict=True))


PUBLIC = dict(public())


def test_reference_is_complete():
    names = [getattr(own, name) for own in (pml, pml.plots, pml.datasets) for name in own.__all__]
    wanted = [own if callable(own) else type(own) for own in names if not inspect.ismodule(own)]
    assert [own.__name__ for own in wanted if own not in PUBLIC.values()] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_is_complete(name):
    entry, found = PUBLIC[name], sections(PUBLIC[name])
    assert found[""].strip(), "no summary"
    if isinstance(entry, property | cached_property):
        return
    assert ">>>" in found.get("Examples", ""), "no example"
    if "Attributes" in found or entry is pml.LaplaceWarning:  # users do not construct these
        return
    # A distribution with PyMC's own constructor passes its arguments on to `dist`.
    plain = inspect.isclass(entry) and entry.__new__ is pm.Distribution.__new__
    signature = inspect.signature(entry.dist if plain else entry)
    lines = re.findall(r"^\S.*", found.get("Parameters", ""), re.MULTILINE)
    listed = {own.strip(" *") for line in lines for own in line.split(" : ")[0].split(",")}
    assert listed == set(signature.parameters) - {"self"}
    if not inspect.isclass(entry) and signature.return_annotation not in (None, "None"):
        assert "Returns" in found, "no Returns"
