"""NumPy's BLAS is told from SciPy's by where it lies, and not by the words of its path."""

import numpy as np
import pytest

from pymc_laplace.core import threads


@pytest.mark.parametrize(
    ("library", "expected"),
    [
        ("numpy.libs/libopenblas.so", True),
        ("numpy/.dylibs/libopenblas.dylib", True),
        ("scipy.libs/libopenblas.so", False),
        ("../../libopenblas.so", False),
    ],
)
def test_in_an_environment_named_after_numpy(tmp_path, monkeypatch, library, expected):
    packages = tmp_path / "numpy-env" / "site-packages"
    monkeypatch.setattr(np, "__file__", str(packages / "numpy" / "__init__.py"))
    assert threads._is_numpys(str(packages / library)) == expected
