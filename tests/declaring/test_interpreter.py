"""A model's graph means what PyMC's compiled log-probability says, however often it is asked."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace.estimating.problem import Objective, Problem
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.tensors.interpreter import Interpreter

ROWS = 6
Y = np.array([0.3, -1.2, 2.0, 0.7, 1.1, -0.4])
DTYPES = ["bool", "int8", "uint8", "int16", "int32", "int64", "float32", "float64"]
# Each takes any dtype, and has a finite value and slope for whatever the others give.
UNARY = [
    lambda x: pt.log(abs(x + 0) + 2),
    lambda x: pt.reciprocal(abs(x + 0) + 2),
    lambda x: pt.sqrt(x * x % 7 + 1),
    pt.tanh,
    pt.sin,
    lambda x: pt.softplus(x + 0),
    pt.sigmoid,
    pt.erf,
    lambda x: pt.clip(x, 1, 2.5),
    lambda x: pt.clip(x, 2, 1),
    lambda x: pt.cumsum(x + 0),
    lambda x: x[::-1],
    lambda x: x.sum() + pt.zeros_like(x),
    lambda x: x - x.mean(),
    lambda x: x > 1.25,
    lambda x: pt.cast(x, "float32"),
    lambda x: pt.cast(x + 0.125, "int16"),
    lambda x: pt.linalg.norm(pt.stack([x, x + 1]), ord=2, axis=0),
]
TERNARY = [
    pt.add,
    pt.mul,
    lambda x, y, z: x / (abs(y + 0) + 2) - z * 1,
    lambda x, y, z: pt.maximum(x, y) + z,
    lambda x, y, z: pt.switch(x > 0.75, y, z),
    lambda x, y, z: pytensor.ifelse(x.sum() > 2.25, 1.0 * y.astype(float), 2.0 * z.astype(float)),
    lambda x, y, z: pt.logaddexp(pt.sin(x), pt.sin(y)) + pt.second(x, z),
]
leaves = st.tuples(st.sampled_from(["data", "constant", "variable"]), st.sampled_from(DTYPES))
trees = st.recursive(
    leaves,
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner)
        | st.tuples(st.sampled_from(TERNARY), inner, inner, inner)
    ),
    max_leaves=6,
)


def build(tree, b, rng):
    if callable(tree[0]):
        return tree[0](*(build(branch, b, rng) for branch in tree[1:]))
    kind, dtype = tree
    values = (rng.integers(0, 7, ROWS) / 2).astype(dtype)
    if kind == "constant":
        return pt.constant(values, dtype=dtype)
    return pytensor.shared(values, shape=(ROWS,)) * (b if kind == "variable" else np.array(True))


@settings(max_examples=2)  # the first is the simplest
@given(st.lists(trees, min_size=12, max_size=12), st.integers(0, 100))
def test_random_expressions_give_the_compiled_log_probability(forest, seed):
    rng = np.random.default_rng(seed)
    with pm.Model() as model:
        b = pm.Flat("b")
        # Two booleans add up to 2 here, and to True in PyTensor 3's own Python thunk.
        flags = ("data", "bool")
        for k, tree in enumerate([*forest, (pt.add, flags, flags, ("variable", "float64"))]):
            eta = 3 * pt.sin(build(tree, b, rng).astype(float) / 3)
            pml.GLMM(f"y{k}", pml.Normal(1.0), eta, {}, observed=Y)
    compiled = model.compile_logp(model.observed_RVs, sum=False)
    problem = Problem(ModelGraph(model))
    objective = Objective(problem)
    for value in (0.7310, -1.2345, 0.7310):
        expected = compiled({"b": np.array(value)})
        objective.value(np.full(problem.graph.size, value))
        # Single precision rounds differently in each back end.
        assert_allclose([result.value for result in objective.results], expected, rtol=1e-5)
    assert pml.loglik(model, {"b": value}) == pytest.approx(np.sum(expected), rel=1e-5)


@pytest.mark.parametrize("first", DTYPES)
def test_every_operation_on_every_dtype_is_that_of_pytensor(first):
    """Against PyTensor's own Python linker, which is quick enough to try them all."""
    rng = np.random.default_rng(0)
    x, y, z = (build(("constant", dtype), None, rng) for dtype in (first, first, "float64"))
    outputs = [f(x) for f in UNARY] + [f(*own) for f in TERNARY for own in [(x, z, y), (z, x, y)]]
    expected = pytensor.function([], outputs, mode=Mode("py", None))()
    for _ in range(2):
        for found, wanted in zip(Interpreter([], outputs)(), expected, strict=True):
            assert found.dtype == wanted.dtype
            assert_allclose(found, wanted, rtol=1e-6)


def loglik(eta, b=0.4):
    with pm.Model() as model:
        pml.GLMM("y", pml.Normal(1.0), eta(pm.Flat("b")), {}, observed=Y)
    return model, pml.loglik(model, {"b": b})


FLAGS = np.array([True, True, False, True, False, True])
X = np.array([-2000.0, -30, 0, 1, 100, 2000])


@pytest.mark.parametrize(
    ("eta", "expected"),
    [
        (lambda b: pt.add(FLAGS, FLAGS, b), 2 * FLAGS + 0.4),
        (lambda b: pt.mul(np.int8(100), np.int8(3), b) / 100, 1.2),
        (lambda b: b + pt.log(100), 0.4 + np.log(100)),
        (lambda b: b * pt.reciprocal(4), 0.1),
        (lambda b: pt.add(*[b] * 40) / 16, 1.0),
        (lambda b: pt.einsum("ij,j->i", np.ones((ROWS, 2)), pt.stack([b, b])), 0.8),
        (lambda b: pt.log(1 + pt.exp(b * X)) / 800, np.logaddexp(0, 0.4 * X) / 800),
        (lambda b: pt.log(pm.math.invlogit(b * X)) / 800, special.log_expit(0.4 * X) / 800),
        (lambda b: pt.log(1 - pt.sigmoid(b * X)) / 800, special.log_expit(-0.4 * X) / 800),
        (lambda b: pt.exp(b * X) / (1 + pt.exp(b * X)), special.expit(0.4 * X)),
    ],
)
def test_dtypes_and_overflow(eta, expected):
    for _ in range(2):
        model, found = loglik(eta)
        assert found == pytest.approx(stats.norm(expected).logpdf(Y).sum(), abs=1e-5)
    objective, z = Objective(Problem(ModelGraph(model))), np.array([0.4])
    difference = (objective.value(z + 1e-5) - objective.value(z - 1e-5)) / 2e-5
    assert objective(z)[1][0] == pytest.approx(difference, rel=1e-5, abs=1e-6)


def test_a_log_sum_exp_does_not_overflow():
    _, found = loglik(lambda b: pm.math.logsumexp(b * X) / 800)
    assert found == pytest.approx(stats.norm(1).logpdf(Y).sum())


def test_a_branch_that_is_not_taken_is_not_evaluated():
    with pm.Model() as model:
        b, k = pm.Flat("b", shape=2), pm.Data("k", np.int64(5))
        pml.GLMM("y", pml.Normal(1.0), pytensor.ifelse(k < 2, b[k], b.sum()), {}, observed=Y)
    assert pml.loglik(model, {"b": [1, 2]}) == pytest.approx(stats.norm(3).logpdf(Y).sum())
    pm.set_data({"k": np.int64(1)}, model)
    assert pml.loglik(model, {"b": [1, 2]}) == pytest.approx(stats.norm(2).logpdf(Y).sum())
    with pm.Model():
        b = pm.Flat("b")
        pml.GLMM("y", pml.Normal(1.0), pytensor.ifelse(b > -5, 2 * b, b), {}, observed=Y)
        assert pml.fit().params["b"] == pytest.approx(Y.mean() / 2)


def test_a_vector_of_length_one_does_not_broadcast_unless_it_is_declared_to():
    x = pt.dvector()
    with pytest.raises(ValueError, match="broadcast"):
        Interpreter([x], [x * Y])(np.ones(1))


def test_threads_and_pickles_share_nothing():
    x = pt.dvector()
    function = Interpreter([x], [pt.cumsum(pt.exp(x) * pt.log(pt.constant(Y**2)))])
    points = list(np.random.default_rng(0).normal(size=(2000, ROWS)))
    with ThreadPoolExecutor(4) as pool:
        found = np.array(list(pool.map(function, points)))[:, 0]
    assert_allclose(found, np.cumsum(np.exp(points) * np.log(Y**2), axis=1))
    assert_allclose(pickle.loads(cloudpickle.dumps(function))(points[0])[0], found[0])


@pytest.mark.skipif(pm.__version__.startswith("5"), reason="there LKJCorr is a packed triangle")
def test_a_second_fit_of_an_lkj_correlation_is_the_first():
    rng = np.random.default_rng(1)
    group, Z = np.arange(120) % 20, np.column_stack([np.ones(120), rng.normal(size=120)])
    u = rng.normal(size=(20, 2)) @ [[1, 0.6], [0, 0.8]]
    y = (Z * u[group]).sum(axis=1) + rng.normal(0, 0.4, 120)

    def model(chol):
        with pm.Model() as model:
            effects = {"g": pml.Grouped(group, design=Z, chol=chol())}
            pml.GLMM("y", pml.Normal(0.4), 0.0, effects, observed=y)
        return model

    lkj = model(lambda: pm.HalfFlat("sd", shape=2)[:, None] * pm.LKJCorr("c", n=2, eta=1))
    plain = pml.fit(model(lambda: pt.zeros((2, 2))[np.tril_indices(2)].set(pm.Flat("L", shape=3))))
    for _ in range(2):
        fit = pml.fit(lkj)
        assert fit.loglik == pytest.approx(plain.loglik, abs=1e-6)
        assert_allclose(np.linalg.norm(fit.params["c"], axis=1), 1)


def batch():
    return pm.Minibatch(np.arange(50.0), batch_size=ROWS)


@pytest.mark.parametrize(
    "declare",
    [
        lambda b: pm.Normal("z", b, observed=batch(), total_size=50),
        lambda b: pm.Normal("z", b * batch(), observed=Y),
        lambda b: pm.Potential("z", -((b - batch()) ** 2).sum()),
        lambda b: pm.Potential("z", -((b - pm.Normal.dist()) ** 2)),
        lambda b: pml.GLMM("z", pml.Normal(1.0), b * batch(), {}, observed=Y),
        lambda b: pml.GLMM("z", pml.Normal(1.0), b + pm.Normal.dist(), {}, observed=Y),
    ],
)
def test_a_random_node_in_the_likelihood_is_refused(declare):
    with pytest.raises(ValueError, match="Minibatch"), pm.Model():
        b = pm.Normal("b")
        pml.GLMM("y", pml.Normal(1.0), b, {}, observed=Y)
        declare(b)
        pml.fit()


def test_a_sum_of_booleans_that_back_ends_read_differently_gives_a_warning():
    with pytest.warns(pml.LaplaceWarning, match="adds booleans"):
        loglik(lambda b: b * (pt.constant(FLAGS) + pt.constant(X > 0)))
