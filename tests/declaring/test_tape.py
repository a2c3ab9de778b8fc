"""The tape against PyTensor's own values and gradients."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymc.distributions.distribution import support_point

import pymc_laplace as pml
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.model.supports import initial_value
from pymc_laplace.tensors.tape import Tape, Taped

rng = np.random.default_rng(0)
A, THIN = rng.normal(size=(4, 4)), np.eye(400)[rng.integers(400, size=500)]
# Each takes two vectors of four entries, and gives one.
STEPS = [
    lambda a, b: a + b + 1,
    lambda a, b: -a - 2 * b,
    lambda a, b: a * b * a[0],
    lambda a, b: a / (1 + b**2),
    lambda a, b: pt.exp(a / 9) * pt.sigmoid(b).sum(),
    lambda a, b: pt.sqrt(pt.sqr(a) + 1) + pt.log(pt.sqr(b) + 1),
    lambda a, b: A @ a + pt.dot(b, A),
    lambda a, b: (a.reshape((2, 2)) @ b.reshape((2, 2)).T).ravel(),
    lambda a, b: (a[:, None] * b).sum(axis=0),
    lambda a, b: pt.cumsum(a)[::-1] + pt.cumsum(b.reshape((2, 2)), axis=1).ravel(),
    lambda a, b: pt.concatenate([a[:1], np.ones(1, "int8"), b[2:]]),
    lambda a, b: pt.stack([a[3], b[0], 2.0, a[3]]),
    lambda a, b: a[np.array([3, 3, 0, 1])] + pt.broadcast_to(b[1], a.shape),
    lambda a, b: pt.set_subtensor(a[np.array([0, 2])], b[:2]),
    lambda a, b: pt.set_subtensor(pt.zeros(4)[1:3], b[0]),
    lambda a, b: (THIN @ pt.concatenate([a, b])[np.arange(400) % 8])[:4],
]


def taped(inputs, outputs, z):
    places = dict(zip(inputs, np.arange(8).reshape(2, 4), strict=True))
    return Tape(places, outputs, {}, z).select(outputs)


@settings(max_examples=40)
@given(steps=st.lists(st.sampled_from(STEPS), min_size=1, max_size=3), seed=st.integers(0, 99))
def test_random_expressions(steps, seed):
    inputs = a, b = pt.vector("a", shape=(4,)), pt.vector("b")
    for step in steps:
        a, b = step(a, b), a
    example, z, bars = np.random.default_rng(seed).normal(size=(3, 8))
    cost = (pt.concatenate([a, b]) * bars).sum()
    gradient = pt.grad(cost, inputs, disconnected_inputs="ignore")
    mode = pytensor.compile.mode.Mode(linker="py", optimizer=None)
    expected = pytensor.function(inputs, [a, b, *gradient], mode=mode, on_unused_input="ignore")
    if (tape := taped(inputs, [a, b], example)) is None:  # a quotient that needs rewriting
        assert STEPS[4] in steps[:-1]
        return
    ours = *tape(z), tape.pullback(z, bars.reshape(2, 4))
    assert_allclose(np.hstack(ours), np.hstack(expected(*z.reshape(2, 4))), 1e-10, 1e-12)


def test_other_nodes_are_left_to_the_interpreter():
    inputs = a, b = pt.vector("a"), pt.vector("b")
    for output in (pt.tanh(a) + b, a**b, a[pt.argmax(b)], pt.log(1 + pt.exp(a)), a[:1] + b):
        assert taped(inputs, [output], np.ones(8)) is None


@pytest.mark.parametrize("terms", ["x * f + (1 | g)", "offset(x) + (1 + x | g)", "field(x, t)"])
def test_formulas_need_no_gradient_of_pytensors(terms):
    frame = pd.DataFrame(rng.random((24, 3)), columns=["y", "x", "t"])
    frame = frame.assign(f=list("abc") * 8, g=np.arange(24) // 4)
    assert isinstance(ModelGraph(pml.from_formula(f"y ~ {terms}", frame))._forward, Taped)


def test_the_starts_of_common_priors_are_pymcs(uncompiled):
    scales = pm.HalfNormal.dist(shape=3)
    for rv in (
        *(pm.Flat.dist(shape=2), pm.HalfFlat.dist(), pm.Normal.dist([1, 2], 3, shape=(3, 2))),
        *(pm.HalfNormal.dist(2), pm.LogNormal.dist(1, 0.5), pm.MvNormal.dist([1, 2], np.eye(2))),
        pm.LKJCholeskyCov.dist(n=3, eta=2, sd_dist=scales, compute_corr=False),
    ):
        assert_allclose(initial_value(rv, None, {}), support_point(rv).eval(), 1e-6)
