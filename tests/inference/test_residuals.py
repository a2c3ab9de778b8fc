"""Residuals and the scaled deviance."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import paper_models
import pymc_laplace as pml
from tests import naive
from tests.inference.cases import FAMILIES, Case, quietly_fit


def plain_mode(case):
    p = case.fit().params
    model = case.plain(p)
    return case.eta(p) + model.design[0] @ model.mode[0], p.get("phi", 1.0)


@pytest.mark.parametrize(
    ("structure", "family"), [("field", "poisson"), *(("groups", family) for family in FAMILIES)]
)
def test_pearson_and_deviance_against_their_definitions(structure, family):
    case = Case(structure, family)
    f, phi = plain_mode(case)
    mu, p, q = np.exp(f), stats.logistic.cdf(f), -np.expm1(-np.exp(f))
    law = {
        "normal": stats.norm(f, phi),
        "poisson": stats.poisson(mu),
        "negative_binomial": stats.nbinom(phi, phi / (phi + mu)),
        "gamma": stats.gamma(phi, scale=mu / phi),
        "beta": stats.beta(phi * p, phi * (1 - p)),
        "logit": stats.binom(6, p),
        "cloglog": stats.binom(6, q),
    }[family]
    np.testing.assert_allclose(case.fit().residuals(), (case.y - law.mean()) / law.std(), atol=1e-7)

    found = case.fit().residuals("deviance")
    for i in [*range(8), case.y.argmin(), case.y.argmax()]:
        best = optimize.minimize_scalar(
            lambda g, i=i: -naive.log_density(family, case.y[i], g, 6, phi),
            bounds=(-25, 5 if family == "cloglog" else 25),
        )
        gain = -best.fun - naive.log_density(family, case.y[i], f[i], 6, phi)
        assert found[i] == pytest.approx(np.sign(best.x - f[i]) * np.sqrt(2 * gain), abs=1e-4)


@pytest.mark.parametrize(
    ("structure", "family"),
    [("field", "poisson"), ("BYM2", "logit"), ("groups", "gamma"), ("vecchia", "normal")],
)
def test_quantile_residuals_are_independent_and_normal_under_the_model(structure, family):
    cases = [Case(structure, family, seed) for seed in range(8)]
    fits = [pml.fit(case.model(**case.truth)) for case in cases]
    r = np.array([fit.residuals("quantile", random_seed=100 + k) for k, fit in enumerate(fits)])
    assert stats.kstest(r.ravel(), "norm").pvalue > 0.005
    assert r.std() == pytest.approx(1, abs=0.07)  # at the mode it is about 0.87
    assert r.reshape(-1, 3).sum(axis=1).var() == pytest.approx(3, rel=0.25)


def test_a_missing_effect_shows():
    case = Case("groups", "poisson")
    fit = pml.fit(case.model(effect=False))
    assert fit.residuals("quantile", random_seed=0).std() > 1.2
    assert fit.scaled_deviance().pvalue < 1e-6 < 0.01 < case.fit().scaled_deviance().pvalue
    assert fit.scaled_deviance().df == pytest.approx(88)


@pytest.mark.parametrize(
    ("structure", "family"), [("field", "poisson"), ("BYM2", "logit"), ("groups", "normal")]
)
def test_degrees_of_freedom_against_the_hat_matrix(structure, family):
    case = Case(structure, family)
    fit, model = case.fit(), case.plain(case.fit().params)
    (Z, q), w = model.design, -model.mode[1][2]
    T = np.column_stack([Z, case.x**0, case.x])
    hat = T @ np.linalg.solve(T.T * w @ T + np.diag([*q, 0, 0]), T.T * w)
    found = fit.scaled_deviance()
    assert found.df == pytest.approx(90 - hat.trace(), abs=1e-6)
    assert found.deviance == pytest.approx(np.sum(fit.residuals("deviance") ** 2))
    assert found.pvalue == pytest.approx(stats.chi2.sf(found.deviance, found.df))


def test_rongelap_has_the_scaled_deviance_of_han_and_lee(dataset):
    """At the estimates of their Table 4, section 6 gives 120.1 on 146.9 degrees of freedom."""
    estimates = {"sigma": np.exp(-3.325 / 2), "phi": np.exp(2.489)}
    model = pm.do(paper_models.rongelap_rates(dataset("rongelap")), estimates)
    found = pml.fit(model).scaled_deviance()
    assert (found.deviance, found.df) == pytest.approx((120.1, 146.9), rel=0.01)


@pytest.mark.parametrize("kind", ["pearson", "deviance", "quantile"])
def test_missing_and_weightless_rows_have_none(kind):
    case, rows = Case("field", "poisson"), np.arange(90)
    fit = quietly_fit(case.model(np.where(rows == 3, np.nan, case.y), weights=1.0 * (rows != 8)))
    assert np.flatnonzero(np.isnan(fit.residuals(kind))).tolist() == [3, 8]


def test_refusals():
    with pytest.raises(ValueError, match="Unknown kind"):
        Case().fit().residuals("raw")
    with pytest.raises(ValueError, match="Only kind='quantile'"):
        Case().fit().residuals(random_seed=0)
    with pytest.raises(ValueError, match="`var_name` must name"):
        Case().fit().scaled_deviance(var_name="z")
