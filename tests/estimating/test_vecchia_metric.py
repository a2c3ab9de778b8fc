"""Vecchia's neighbours are the nearest in the kernel's own metric, whatever the columns' units."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.gp import cov
from scipy.stats import multivariate_normal

import pymc_laplace as pml
from pymc_laplace.declaring.op import WINDOW
from tests import naive

rng = np.random.default_rng(0)
COORDS = np.column_stack([rng.uniform(0, 4e4, (250, 2)), rng.uniform(2000, 2020, 250)])
# In years the range is a small share of the extent, so even standardised distance fits badly.
LS = np.array([3e4, 3e4, 1.0])
K = np.exp(-naive.distances(COORDS / LS, 1.0))
Y = np.linalg.cholesky(K) @ rng.normal(size=250) + 0.1 * rng.normal(size=250)
FEW = pml.Vecchia(10)


def declare(kernel, coords=COORDS, approx=FEW):
    with pm.Model() as model:
        field = pml.Field(coords, kernel(), approx=approx)
        pml.GLMM("y", pml.Normal(0.1), 0.0, {"f": field}, observed=Y)
    return model


def free():
    return cov.Matern12(3, pm.HalfFlat("ls", shape=2)[[0, 0, 1]])


@cache
def rescaled():
    return pml.loglik(declare(lambda: cov.Matern12(3, 1.0), COORDS / LS), {})


def test_known_ratios_give_the_neighbours_of_rescaled_coordinates():
    exact = multivariate_normal(cov=K + 0.01 * np.eye(250)).logpdf(Y)
    assert rescaled() == pytest.approx(exact, abs=1)
    assert pml.loglik(declare(lambda: cov.Matern12(3, LS)), {}) == pytest.approx(rescaled())
    model = declare(lambda: cov.Matern12(3, pm.HalfFlat("s") * pm.Data("ratios", np.ones(3))))
    pm.set_data({"ratios": LS}, model)
    assert pml.loglik(model, {"s": 1.0}) == pytest.approx(rescaled())
    logp = model.compile_logp(jacobian=False, mode="FAST_COMPILE")
    assert logp({"s_log__": np.array(0.0)}) == pytest.approx(rescaled())
    given = declare(free, approx=pml.Vecchia(10, ls=LS))
    assert pml.loglik(given, {"ls": LS[1:]}) == pytest.approx(rescaled())


def product():
    space = cov.Matern12(3, pm.HalfFlat("space"), active_dims=[0, 1])
    return space * cov.Matern12(3, pm.HalfFlat("time"), active_dims=[2])


@pytest.mark.parametrize("kernel", [free, product])
def test_a_fit_follows_its_ranges_in_any_unit(kernel):
    model, exact = declare(kernel), pml.fit(declare(kernel, approx=None))
    fit, other = pml.fit(model), pml.fit(declare(kernel, COORDS * [1e-3, 1e-3, 365]))
    assert fit.loglik == pytest.approx(exact.loglik, abs=2.5)
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-5)
    assert pml.loglik(model, fit.params) == pytest.approx(fit.loglik, abs=1e-6)
    new = {"f": COORDS[:40] + np.array([500, 0, 0.1])}
    assert_allclose(fit.predict(new)["mean"], exact.predict(new)["mean"], atol=0.15)
    spread = fit.predict_draws(new, draws=500, random_seed=0).std("draw")
    assert_allclose(spread, fit.predict(new)["sd"], rtol=0.15)


def test_a_column_that_the_kernel_ignores_does_not_choose_neighbours():
    alone = declare(lambda: cov.Matern12(1, pm.HalfFlat("ls")), COORDS[:, 2], pml.Vecchia(3))
    beside = declare(
        lambda: cov.Matern12(3, pm.HalfFlat("ls"), active_dims=[2]), approx=pml.Vecchia(3)
    )
    assert pml.loglik(beside, {"ls": 1.0}) == pytest.approx(
        pml.loglik(alone, {"ls": 1.0}), abs=1e-3
    )


def test_check_measures_the_error_by_more_neighbours():
    two, four = (declare(free, approx=pml.Vecchia(k, ls=LS)) for k in (2, 4))
    fit = pml.fit(two)
    report = fit.check()
    assert report.refinement.loglik == pytest.approx(pml.loglik(four, fit.params) - fit.loglik)
    moves = (pml.fit(four).params["ls"] - fit.params["ls"]) / fit.se["ls"]
    assert_allclose(report.refinement.shifts, moves, atol=0.25)
    assert [finding.kind for finding in report.findings] == ["approximation"]
    assert "neighbors=4" in str(report)
    enough = pml.fit(declare(free, approx=pml.Vecchia(30))).check()
    assert enough.ok
    assert "neighbors=60" in str(enough)
    assert pml.fit(declare(free, approx=None)).check().refinement is None


def test_a_subclass_has_the_metric_of_its_parent():
    class Own(cov.Matern12):
        pass

    own, parent = (pml.loglik(declare(lambda k=k: k(3, LS)), {}) for k in (Own, cov.Matern12))
    assert own == pytest.approx(parent, abs=0.01)


def test_a_sampler_is_told_if_its_neighbours_suit_other_ranges():
    logp = declare(free, approx=pml.Vecchia(2)).compile_logp(mode="FAST_COMPILE")
    with pytest.warns(pml.LaplaceWarning, match=r"Vecchia\(ls="):
        for _ in range(WINDOW // 4 + 1):
            logp({"ls_log__": np.log(LS[1:])})


@pytest.mark.parametrize("ls", [[1.0, 2.0], [1.0, 0.0, 1.0]])
def test_a_bad_metric_is_refused(ls):
    with pytest.raises(ValueError, match="`ls`"):
        declare(free, approx=pml.Vecchia(ls=ls))
