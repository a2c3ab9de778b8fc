"""The pages that show their output still give it. `make gallery` writes it anew."""

import re

import numpy as np
import pytest

import gallery
from tests.conftest import data_folder

NUMBER = re.compile(r"[-+]?\d+(?:\.(\d+))?(?:e[-+]\d+)?")


def assert_same_output(printed, shown):
    """Numbers may differ by 2%, by their last digit, or by 0.01 near zero."""
    assert NUMBER.sub(" # ", printed).split() == NUMBER.sub(" # ", shown).split()
    for new, old in zip(NUMBER.finditer(printed), NUMBER.finditer(shown), strict=True):
        digit = 1.01 * 10.0 ** -len(old[1]) if old[1] else 0
        np.testing.assert_allclose(float(new[0]), float(old[0]), 0.02, max(digit, 0.01))


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # of pandas, in ArviZ 0.23
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.analysis] * (page in gallery.GALLERY))
        for page in gallery.WITH_OUTPUT
    ],
)
def test_the_page_gives_its_output_and_its_figures(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    if set(re.findall(r'datasets.load\("(\w+)"', text)) - {"sids", "homicides"}:
        data_folder("its data")
    monkeypatch.chdir(tmp_path)
    for cell, printed, figures in gallery.run(page):
        if cell.output and not cell.varies:
            assert_same_output(printed, text[cell.output])
        if page in gallery.GALLERY:
            assert bool(printed) == bool(cell.output and text[cell.output])
            assert len(figures) == len(cell.images)
        for figure in figures:
            figure.canvas.draw()


def test_a_page_is_rewritten_with_its_output(tmp_path):
    page, code = (
        tmp_path / "page.md",
        "import matplotlib.pyplot as plt\nplt.plot([1, 2])\nprint(6 * 7)",
    )
    page.write_text(f"```python\n{code}\n```\n\n```text\nstale\n```\n\n![A line](line.png)\n")
    gallery.refresh(page)
    assert "```text\n42\n```" in page.read_text()
    assert (tmp_path / "line.png").stat().st_size
    with pytest.raises(AssertionError):
        assert_same_output("sigma 0.46", "sigma 0.42")
