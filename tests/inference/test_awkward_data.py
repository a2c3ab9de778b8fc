"""Every kind of inference, on rows that add nothing, on several GLMMs, and after new data."""

import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_laplace as pml
from tests.inference.cases import Case, quietly_fit

CASE = Case("groups", "logit")


@pytest.mark.parametrize("empty", ["exposure", "trials"])
def test_rows_without_exposure_or_trials_add_nothing(empty):
    kept = np.arange(90) % 10 > 0

    def fitted(rows):
        with pm.Model() as model, np.errstate(divide="ignore"):
            size, eta = 6 * kept[rows], pm.Flat("a")
            family = pml.Binomial(size) if empty == "trials" else pml.Poisson()
            eta = eta if empty == "trials" else eta + np.log(size)
            effects = {"u": pml.Grouped(CASE.unit[rows], pm.HalfFlat("sigma"))}
            pml.GLMM("y", family, eta, effects, "laplace", observed=(CASE.y * kept)[rows])
        return pml.fit(model)

    padded, clean, folds = fitted(slice(None)), fitted(kept), np.arange(90) % 2
    assert not padded.simulate(5, random_seed=0)[:, ~kept].any()
    assert np.isfinite(pml.bootstrap(padded, 3, 0).estimates).all(axis=None)
    np.testing.assert_allclose(padded.residuals()[kept], clean.residuals(), atol=1e-4)
    assert padded.scaled_deviance().df == pytest.approx(clean.scaled_deviance().df, abs=1e-3)
    found, expected = pml.cross_validate(padded, folds), pml.cross_validate(clean, folds[kept])
    np.testing.assert_allclose(found.scores, expected.scores, atol=1e-4)


def test_two_glmms_without_a_shared_parameter_act_as_two_fits():
    other = Case("field", "poisson")
    with other.model() as model:
        eta = pm.Flat("c") + pm.Flat("d") * CASE.x
        effects = {"v": pml.Grouped(CASE.unit, pm.HalfFlat("s"))}
        pml.GLMM("second", pml.Binomial(6), eta, effects, "laplace", observed=CASE.y)
    both, alone = pml.fit(model), CASE.fit()
    np.testing.assert_allclose(both.residuals(var_name="second"), alone.residuals(), atol=1e-4)
    assert both.scaled_deviance(var_name="second").df == pytest.approx(
        alone.scaled_deviance().df, abs=1e-3
    )
    found = pml.cross_validate(both, 2, var_name="second", random_seed=0)
    expected = pml.cross_validate(alone, 2, random_seed=0)
    np.testing.assert_allclose(found.scores, expected.scores, atol=1e-4)
    assert (pml.bootstrap(both, 2, 0).estimates.std() > 0).all()
    with pytest.raises(ValueError, match="`var_name` must name"):
        both.simulate()


def test_a_method_that_fails_only_away_from_the_estimate_is_reported():
    rng, pair = np.random.default_rng(3), np.repeat(np.arange(40), 2)
    y = rng.random(80) < 1 / (1 + np.exp(-rng.normal(0, 2, 40)[pair]))
    with pm.Model() as model:
        effects = {"u": pml.Grouped(pair, pm.HalfFlat("sigma"))}
        pml.GLMM("y", pml.Bernoulli(), pm.Flat("a"), effects, "laplace", observed=y)
    fit = pml.fit(model, "laplace2")
    with pytest.warns(pml.LaplaceWarning, match="profile of sigma is in doubt at its end"):
        fit.confint("profile", names="sigma")
    with pytest.warns(pml.LaplaceWarning, match="of 8 replicates are kept.*second-order"):
        pml.bootstrap(fit, 8, 0)


def test_a_fit_keeps_its_data_after_set_data():
    with pm.Model():
        eta = pm.Flat("a") + pm.Flat("b") * pm.Data("x", CASE.x)
        effects = {"u": pml.Grouped(CASE.unit, pm.HalfFlat("sigma"))}
        pml.GLMM("y", pml.Binomial(6), eta, effects, "laplace", observed=pm.Data("seen", CASE.y))
        fit = pml.fit()
        pm.set_data({"x": -CASE.x, "seen": CASE.y[::-1]})
    found, expected = (pml.bootstrap(f, 2, 0).estimates for f in (fit, CASE.fit()))
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("reml", [False, True])
def test_replicates_with_only_zeros_do_not_stop_a_bootstrap(reml):
    case = Case("groups", "poisson")
    fit = quietly_fit(case.model(1.0 * (np.arange(90) == 40), b=0.0), reml=reml)
    draws = [fit.simulate(random_seed=rng) for rng in np.random.default_rng(0).spawn(8)]
    assert not all(y.any() for y in draws)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pml.LaplaceWarning)
        result = pml.bootstrap(fit, 8, 0)
    assert caught
    assert len(result.estimates) + result.failed == 8
    assert np.isfinite(result.estimates).all(axis=None)
