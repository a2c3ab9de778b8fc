"""Any prior under any design, against its explicit covariance."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.core.designs import Design
from pymc_laplace.core.effects import EffectSpec, Structure
from pymc_laplace.core.families.poisson import PoissonFamily
from pymc_laplace.core.loadings import Loadings
from pymc_laplace.core.marginal import Marginal, Spec
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.types import Data, Parameters
from tests import naive
from tests.core.models import THETA, Case, declared

ROWS = 25
EFFECTS = ["field-nugget", "vecchia-nugget", "two-slopes", "correlated", "car", "icar", "bym2"]


@dataclass(frozen=True)
class Built(EffectSpec):
    structure: Structure
    data_names = row_names = ()

    def build(self, data, active):
        return self.structure


def marginal(prior, design, y, method, dense):
    spec = Spec(PoissonFamily(), ("u",), (Built(Structure(prior, design)),), method)
    found = Marginal(spec, Data(y, np.ones(()), (), ((),)))
    found.solvers.prefers_dense = dense
    return found


def params(effect, t=0.0):
    return Parameters(np.full(ROWS, 0.3), (), declared(effect)[2](THETA * np.exp(t)))


def check(prior, effect, K, seed, width, dense):
    """Indices may repeat within a row, and some weights are zero."""
    rng = np.random.default_rng(seed)
    weight = rng.normal(0, 0.6, (2 * ROWS, width)) * (rng.random((2 * ROWS, width)) < 0.8)
    both = Design(rng.integers(prior.size, size=(2 * ROWS, width)), prior.size, weight)
    old, new = both.take(np.arange(ROWS)), both.take(ROWS + np.arange(ROWS))
    y, K = rng.poisson(2, ROWS).astype(float), both.matrix @ K @ both.matrix.T
    plain = naive.Model("poisson", y, 0.3, K[:ROWS, :ROWS])
    second = marginal(prior, old, y, pml.Laplace2(), dense)
    result = second.evaluate(params(effect), gradient=True)
    assert result.value == pytest.approx(plain.laplace2(), abs=1e-6)
    moves = (
        naive.difference(lambda t, k=k: params(effect, t).effects[0][k])
        for k in range(len(params(effect).effects[0]))
    )
    slope = sum(
        np.sum(bar * move) for bar, move in zip(result.gradient.effects[0], moves, strict=True)
    )
    assert slope == pytest.approx(
        naive.difference(lambda t: second.evaluate(params(effect, t)).value), abs=1e-5
    )
    if prior.sites is None:  # a field's new rows are places
        gaussian = second.with_method(Laplace()).approximation(params(effect))
        loadings = Loadings.at(gaussian.factor.prior, ROWS, {0: new}, params(effect).effects)
        _, d1, d2, *_ = plain.mode[1]
        explained = K[ROWS:, :ROWS] @ np.linalg.solve(
            K[:ROWS, :ROWS] - np.diag(1 / d2), K[:ROWS, ROWS:]
        )
        assert_allclose(loadings.mean(gaussian.x), K[ROWS:, :ROWS] @ d1, atol=1e-6)
        assert_allclose(
            loadings.variance(gaussian.factor), (K[ROWS:, ROWS:] - explained).diagonal(), atol=1e-6
        )


@pytest.mark.parametrize("effect", EFFECTS)
@settings(max_examples=6)
@given(seed=st.integers(0, 1000), width=st.integers(1, 5), dense=st.booleans())
def test_rows_with_any_number_of_entries(effect, seed, width, dense):
    (prior,) = Case(effect, "poisson").marginal().layout.priors
    check(prior, effect, prior.matrix(params(effect).effects[0]), seed, width, dense)
