"""The code in the README, the manual and the docstrings runs.

A page's ```python blocks run in order, in one namespace. A ```py block is a fragment, and need
only be valid Python. The pages that show their output are run by test_gallery.py.
"""

import ast
import doctest
import re
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_laplace as pml
from gallery import FENCE, WITH_OUTPUT, cells

pytestmark = pytest.mark.pymc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return [cell.code for cell in cells(page.read_text(encoding="utf-8"), language)]


def label(path):
    return path.relative_to(ROOT).as_posix()


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYMC_LAPLACE_DATA", str(tmp_path))  # so that no page can download
    monkeypatch.setattr(plt, "show", lambda *args, **kwargs: None)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p not in WITH_OUTPUT], ids=label
)
def test_page_runs(page):
    namespace = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        exec(compile(code, str(page), "exec"), namespace)


def test_fragments_are_valid_python():
    for page in PAGES:
        for code in blocks(page, "py"):
            ast.parse(code, str(page))


def test_links_and_named_scripts_exist():
    missing = []
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        prose = re.sub(r"`[^`]*`", "", FENCE.sub("", text))
        links = re.findall(r"\]\((?!\w+:)([^)#\s]+)[^)]*\)", prose)
        scripts = re.findall(r"\b(?:examples|benchmarks)/\w+\.py", text)
        paths = [page.parent / link for link in links] + [ROOT / script for script in scripts]
        missing += [f"{label(page)}: {path}" for path in paths if not path.exists()]
    assert not missing


@pytest.mark.parametrize(
    "path",
    [p for p in sorted((ROOT / "pymc_laplace").rglob("*.py")) if b">>>" in p.read_bytes()],
    ids=label,
)
def test_docstring_examples(path):
    module = import_module(label(path)[:-3].replace("/", ".").removesuffix(".__init__"))
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    result = doctest.testmod(module, globs={"np": np, "pm": pm, "pml": pml}, optionflags=flags)
    assert result.attempted
    assert not result.failed


def test_blocks_are_found_with_their_lines(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```text\nno\n```\n\n- item\n  ```python\n  x = 1\n  ```\n```py\ny\n```\n")
    assert blocks(page, "python") == ["\n" * 6 + "x = 1\n"]
    assert blocks(page, "py") == ["\n" * 9 + "y\n"]
