"""The short cuts for small matrices, against NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymc_laplace.core import linalg
from pymc_laplace.core.indexing import RowMatrix


@pytest.mark.parametrize("size", [1, 64, 65, 201, 499, 500])
def test_the_inverse_at_every_change_of_route(size):
    A = np.exp(-np.abs(np.subtract.outer(*[np.arange(size)] * 2)) / 9)
    inverse = linalg.cholesky_inverse(linalg.cholesky(A.copy(order="F")))
    assert_allclose(linalg.mirror(inverse), np.linalg.inv(A), atol=1e-10)
    with pytest.raises(np.linalg.LinAlgError):
        linalg.cholesky(-A)


@settings(max_examples=30)
@given(
    rows=st.sampled_from([1, 7, 4000]),
    width=st.integers(0, 3),
    tail=st.sampled_from([(), (1,), (3,)]),
)
def test_rows_multiply_as_their_matrix_does(rows, width, tail):
    rng, dense = np.random.default_rng(rows), np.zeros((rows, 5))
    index, value = rng.integers(5, size=(rows, width)), rng.normal(size=(rows, width))
    np.add.at(dense, (np.arange(rows)[:, None], index), value)
    matrix, u, r = (
        RowMatrix(index, value, 5),
        rng.normal(size=(5, *tail)),
        rng.normal(size=(rows, *tail)),
    )
    assert_allclose(matrix.times(u), dense @ u, atol=1e-10)
    assert_allclose(matrix.transposed_times(r), dense.T @ r, atol=1e-10)
