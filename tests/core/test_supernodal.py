"""The sparse Cholesky factorisation, against dense NumPy and finite differences."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

from pymc_laplace.core.factors.base import analyse
from pymc_laplace.core.factors.blocks import BlockAnalysis
from pymc_laplace.core.supernodal.analysis import SupernodalAnalysis


def lattice(side):
    path = np.eye(side, k=1)
    return np.kron(path, np.eye(side)) + np.kron(np.eye(side), path)


def bordered(mask, last):
    return np.pad(mask, (0, last), constant_values=1)


def blocks(count):
    return linalg.block_diag(*[np.ones((1 + i % 3,) * 2) for i in range(count)])


def crossed(levels, others, share, slopes=1):
    mask = np.eye(levels + others)
    mask[:levels, levels:] = np.random.default_rng(0).random((levels, others)) < share
    return np.kron(mask, np.ones((slopes, slopes)))


CASES = {
    "scalar": (np.eye(1), {}),
    "diagonal": (np.eye(7), {}),
    "dense": (np.ones((130, 130)), {}),
    "all last": (np.ones((5, 5)), {"last": 5}),
    "lattice": (lattice(18), {}),
    "band": (lattice(14), {"reorder": False}),
    "pendants": (np.block([[lattice(9), np.eye(81)], [np.zeros((81, 162))]]), {}),
    "crossed": (crossed(200, 40, 0.15), {}),
    "slopes": (crossed(80, 15, 0.2, slopes=2), {}),
    "hubs": (bordered(np.eye(200), 24), {}),
    "blocks": (blocks(30), {"reorder": False}),
    "blocks and border": (bordered(blocks(30), 4), {"reorder": False, "last": 4}),
    "wide border": (bordered(np.eye(150), 60), {"last": 60}),
}


class Problem:
    """A random positive definite matrix on a mask, with its entries shuffled."""

    def __init__(self, mask, options, seed=0, analyser=None):
        self.rng, self.size = np.random.default_rng(seed), len(mask)
        entries = np.argwhere(np.tril(mask + mask.T + np.eye(self.size)))
        self.rows, self.cols = (entries if analyser else self.rng.permutation(entries)).T
        matrix = self.dense(self.rng.normal(size=len(entries)))
        self.matrix = matrix + (1 - np.linalg.eigvalsh(matrix)[0]) * np.eye(self.size)
        self.values = self.entries(self.matrix)
        self.analysis = (analyser or SupernodalAnalysis)(self.size, self.rows, self.cols, **options)
        self.factor = self.analysis.factor(self.values)

    def dense(self, values):
        matrix = np.zeros((self.size, self.size))
        matrix[self.rows, self.cols] = matrix[self.cols, self.rows] = values
        return matrix

    def entries(self, matrix):
        return matrix[self.rows, self.cols]


@pytest.fixture(scope="module", params=CASES)
def problem(request):
    return Problem(*CASES[request.param])


def check_against_dense(problem):
    factor, size, rng = problem.factor, problem.size, problem.rng
    inverse = np.linalg.inv(problem.matrix)
    assert_allclose(factor.logdet, np.linalg.slogdet(problem.matrix)[1], atol=1e-10)
    for shape in [(size,), (size, 0), (size, 1), (size, 2), (size, 37)]:
        b = rng.normal(size=shape[::-1]).T
        assert_allclose(factor.solve(b), inverse @ b, atol=1e-12)
    assert_allclose(factor.inverse(), problem.entries(inverse), atol=1e-12)
    s = rng.normal(size=problem.values.size)
    expected = problem.entries(inverse @ problem.dense(s) @ inverse)
    assert_allclose(factor.sandwich(s), expected, atol=1e-12)
    root = factor.root(np.eye(size))
    assert_allclose(root @ root.T, inverse, atol=1e-12)
    left, right = rng.normal(size=(2, size, 11))
    expected = problem.entries(left @ right.T + right @ left.T) / 2
    assert_allclose(problem.analysis.outer(left, right), expected, atol=1e-12)


def check_root_adjoint(problem):
    z, x_bar = problem.rng.normal(size=(2, problem.size, 12))
    x, adjoint = problem.factor.root(z), problem.factor.root_adjoint()
    for chunk in [slice(0, 1), slice(1, 12)]:
        adjoint.add(x[:, chunk], x_bar[:, chunk])
        result = adjoint.result()
    direction, step = problem.rng.normal(size=problem.values.size), 1e-6
    up, down = (problem.analysis.factor(problem.values + h * direction) for h in (step, -step))
    expected = np.sum(x_bar * (up.root(z) - down.root(z))) / (2 * step)
    slope = np.sum(problem.dense(result) * problem.dense(direction))
    assert_allclose(slope, expected, rtol=1e-6, atol=1e-7)


def test_matches_dense_algebra(problem):
    check_against_dense(problem)


def test_root_adjoint_matches_finite_differences(problem):
    check_root_adjoint(problem)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    size=st.integers(1, 70),
    share=st.sampled_from([0, 0.01, 0.03, 0.1, 0.3, 1]),
    last=st.integers(0, 12),
    reorder=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_random_patterns(size, share, last, reorder, seed):
    mask = np.random.default_rng(seed).random((size, size)) < share
    problem = Problem(mask, {"last": min(last, size), "reorder": reorder}, seed)
    check_against_dense(problem)
    check_root_adjoint(problem)


@pytest.mark.parametrize(("count", "k"), [(1, 2), (9, 2), (4, 5)])
def test_equal_blocks_have_a_factor_of_their_own(count, k):
    problem = Problem(np.kron(np.eye(count), np.ones((k, k))), {}, analyser=analyse)
    assert isinstance(problem.analysis, BlockAnalysis)
    check_against_dense(problem)
    check_root_adjoint(problem)
    with pytest.raises(np.linalg.LinAlgError):
        problem.analysis.factor(-problem.values)
    assert not isinstance(Problem(blocks(6), {}, analyser=analyse).analysis, BlockAnalysis)


@pytest.mark.parametrize("case", ["band", "blocks", "blocks and border", "all last"])
def test_natural_order_gives_the_dense_root(case):
    problem = Problem(*CASES[case])
    expected = np.linalg.inv(np.linalg.cholesky(problem.matrix)).T
    assert_allclose(problem.factor.root(np.eye(problem.size)), expected, atol=1e-12)


def test_last_variables_are_eliminated_last():
    problem = Problem(bordered(lattice(6), 3), {"last": 3})
    assert_array_equal(np.tril(problem.factor.root(np.eye(39)), -1)[-3:], 0)


def test_independent_blocks_use_their_own_draws():
    mask = linalg.block_diag(lattice(5), lattice(4))
    root = Problem(mask, {}).factor.root(np.eye(41))
    assert not root[:25, 25:].any()
    assert not root[25:, :25].any()


@pytest.mark.parametrize("mask", [lattice(30), crossed(400, 30, 0.1)[::-1, ::-1]])
def test_reordering_reduces_fill(mask):
    rows, cols = np.nonzero(np.tril(mask + mask.T + np.eye(len(mask))))
    natural, ordered = (
        SupernodalAnalysis(len(mask), rows, cols, reorder=flag) for flag in (False, True)
    )
    assert ordered.nonzeros < 0.6 * natural.nonzeros
    assert ordered.flops < 0.6 * natural.flops


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, -1e6])
def test_refuses_what_is_not_positive_definite(problem, bad):
    diagonal = np.flatnonzero(problem.rows == problem.cols)
    for entry in [diagonal[0], *problem.rng.integers(problem.values.size, size=8)]:
        values = problem.values.copy()
        values[entry] = bad
        with pytest.raises(np.linalg.LinAlgError):
            problem.analysis.factor(values)


def test_refuses_a_singular_matrix():
    with pytest.raises(np.linalg.LinAlgError):
        SupernodalAnalysis(2, [0, 1, 1], [0, 0, 1]).factor(np.ones(3))


@pytest.mark.parametrize(
    ("rows", "cols", "last", "message"),
    [
        ([0, 1], [0], 0, "one length"),
        ([0, 1], [0, 1], 3, "last"),
        ([0, 1, 0], [0, 1, 1], 0, "col <= row"),
        ([0, 1, 2], [0, 1, 1], 0, "row < size"),
        ([0, 0], [0, 0], 0, "repeats"),
        ([0, 1], [0, 0], 0, "diagonal"),
    ],
)
def test_refuses_bad_patterns(rows, cols, last, message):
    with pytest.raises(ValueError, match=message):
        SupernodalAnalysis(2, rows, cols, last=last)


def test_refuses_bad_shapes():
    problem = Problem(*CASES["diagonal"])
    factor = problem.factor
    for call in [problem.analysis.factor, factor.solve, factor.sandwich, factor.root]:
        with pytest.raises(ValueError, match="Expected 7"):
            call(np.ones(6))
    for call in [problem.analysis.outer, factor.root_adjoint().add]:
        with pytest.raises(ValueError, match="differ"):
            call(np.ones((7, 2)), np.ones((7, 3)))


def test_empty_matrix():
    factor = SupernodalAnalysis(0, [], []).factor([])
    assert factor.logdet == 0
    assert factor.inverse().size == factor.solve(np.empty(0)).size == 0


def test_pickles_and_repeats_itself():
    problem = Problem(*CASES["lattice"])
    z = problem.rng.normal(size=(problem.size, 2))
    copied = pickle.loads(pickle.dumps(problem.analysis))
    for analysis in [copied, SupernodalAnalysis(problem.size, problem.rows, problem.cols)]:
        assert_array_equal(analysis.factor(problem.values).root(z), problem.factor.root(z))


def test_threads_share_an_analysis():
    problem = Problem(*CASES["lattice"])

    def scaled_inverse(scale):
        return scale * problem.analysis.factor(scale * problem.values).inverse()

    with ThreadPoolExecutor(4) as pool:
        for inverse in pool.map(scaled_inverse, range(1, 33)):
            assert_allclose(inverse, problem.factor.inverse(), atol=1e-12)
