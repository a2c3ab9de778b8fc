"""Rows that add nothing, and awkward units, under each method and algorithm."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml
from tests.robustness.survey import clusters, intercepts

GROUP, X, Y = clusters(groups=12, size=4, mean=1.5)
OPTIONS = {
    "laplace2": {"method": "laplace2"},
    "diagonal": {"method": pml.Laplace2("diagonal")},
    "separable": {"method": pml.Separable(2)},
    "ep": {"method": "ep"},
    "corrected": {"method": pml.EP(corrected=True)},
    "auto": {"method": "auto"},
    "ela": {"method": pml.ELA(400)},
    "quadrature": {"method": "quadrature"},
    "h-likelihood": {"method": "laplace2", "algorithm": "h-likelihood"},
    "aemg": {"algorithm": "aemg"},
}
CASES = [
    *(("sparse", name, False) for name in OPTIONS),
    *(("dense", name, False) for name in OPTIONS if name != "quadrature"),
    *(("sparse", name, True) for name in ("laplace2", "ep", "quadrature", "h-likelihood")),
    *(("dense", name, True) for name in ("laplace2", "separable", "ep", "auto")),
]


def fit(path, group, x, y, offset=0.0, weights=None, unit=1, **options):
    with pm.Model():
        eta = pm.Flat("a") + pm.Flat("b") * x + offset
        pm.Deterministic("slope", unit * pm.modelcontext(None)["b"])
        effects = {"group": intercepts(group, path, pm.HalfFlat("sigma"))}
        pml.GLMM("y", pml.Poisson(), eta, effects, "laplace", weights=weights, observed=y)
        return pml.fit(**options)


@cache
def clean_fit(name, reml):
    return fit("sparse", GROUP, X, Y, **OPTIONS[name], reml=reml)


@pytest.mark.parametrize(("path", "name", "reml"), CASES)
def test_the_fit_is_that_of_the_clean_rows(path, name, reml):
    options = {**OPTIONS[name], "reml": reml}
    clean = clean_fit(name, reml)
    # A missing count, a zero exposure and a zero weight, in an old group and in one of their own
    messy = fit(
        path,
        np.r_[GROUP, 3, 3, 3, 12, 12, 12],
        2005 + 10 * np.r_[X, np.ones(6)],
        np.r_[Y, [np.nan, 0, 99] * 2],
        offset=np.r_[0 * X, [0, -np.inf, 0] * 2],
        weights=np.r_[np.ones(48), [1, 1, 0] * 2],
        unit=10,
        **options,
    )
    error = 3 * np.hypot(clean.mc_error, messy.mc_error) if name == "ela" else 1e-5
    assert messy.loglik + reml * np.log(10) == pytest.approx(clean.loglik, abs=error)
    found, expected = (f.summary().loc[["slope", "sigma"]] for f in (messy, clean))
    assert_allclose(found, expected, rtol=0.02 if name == "ela" else 1e-3)
    assert (messy.converged, messy.nobs) == (True, 48)
