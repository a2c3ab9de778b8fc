"""Each family beside other effects, against the same covariance written out."""

from itertools import cycle

import numpy as np
import pymc as pm
import pytest
from scipy import sparse

import pymc_laplace as pml
from tests import naive
from tests.families import models
from tests.families.models import GROUP, GROUPS, KINDS, ROWS, X

XY = np.random.default_rng(0).random((GROUPS, 2))
W = (sparse.eye_array(GROUPS, k=1) + sparse.eye_array(GROUPS, k=-1)).toarray()
KERNEL, OTHER = pm.gp.cov.Matern12(2, 0.3), np.arange(ROWS) // 20
Z = np.column_stack([np.ones(ROWS), X / 2])


def by_row(K):
    return K[np.ix_(GROUP, GROUP)]


FIELD, SAME = by_row(np.exp(-naive.distances(XY, 0.3))), by_row(np.eye(GROUPS))
EFFECTS = {
    "field": (lambda s: {"u": pml.Field(XY[GROUP], KERNEL, s)}, FIELD),
    "vecchia": (lambda s: {"u": pml.Field(XY[GROUP], KERNEL, s, approx=pml.Vecchia(14))}, FIELD),
    "bym2": (lambda s: {"u": pml.BYM2(GROUP, W, s, 0.6)}, by_row(naive.bym2(W, 0.6))),
    "slopes": (lambda s: {"u": pml.Grouped(GROUP, s, Z)}, SAME * (Z @ Z.T)),
    "crossed": (
        lambda s: {"u": pml.Grouped(GROUP, s), "w": pml.Grouped(OTHER, s)},
        SAME + (OTHER[:, None] == OTHER),
    ),
}


@pytest.mark.filterwarnings("ignore:The estimate lies on the boundary for sd")
@pytest.mark.parametrize(("kind", "effect"), list(zip(KINDS, cycle(EFFECTS))))
def test_the_likelihood_and_the_fit(kind, effect):
    declare, K = EFFECTS[effect]
    model = models.declare(kind, effects=declare)
    plain = models.declare(kind, effects=lambda s: {"u": pml.Correlated(np.arange(ROWS), K, s)})
    for method in ("laplace", "laplace2"):
        found, expected = (pml.loglik(own, models.truth(kind), method) for own in (model, plain))
        assert found == pytest.approx(expected, abs=1e-7)
    fit = pml.fit(model, "auto")
    assert fit.converged
    assert pml.loglik(model, fit.params, "ep") > pml.loglik(model, models.truth(kind), "ep")
