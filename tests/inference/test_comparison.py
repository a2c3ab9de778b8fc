"""Likelihood ratio tests and information criteria."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import paper_models
import pymc_laplace as pml
from pymc_laplace.estimating.solution import Solution, solution_of
from tests.inference.cases import Case, flat_case, quietly_fit
from tests.inference.spellings import spelled

POISSON = Case("groups", "poisson")


def fitted(case, **changes):
    return quietly_fit(case.model(**changes))


@pytest.mark.parametrize("structure", ["groups", "field"])
def test_a_coefficient_has_the_chi_square_distribution(structure):
    case = Case(structure)
    test = pml.lrt(fitted(case, b=0.3), case.fit())
    statistic = 2 * (case.highest(case.truth) - case.highest(case.truth, b=0.3))
    assert (test.reference, test.df) == ("chi-square", 1)
    assert test.statistic == pytest.approx(statistic, abs=1e-4)
    assert test.pvalue == pytest.approx(stats.chi2.sf(statistic, 1), rel=1e-3)
    assert "chi-square(1)" in repr(test)


def test_a_variance_at_zero_halves_the_p_value():
    case = Case("groups", sigma=0.25)
    test = pml.lrt(fitted(case, effect=False), case.fit())
    statistic = 2 * (case.highest(case.truth) - case.highest(case.truth, sigma=0))
    assert test.reference == "mixture"
    assert test.pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2, rel=1e-3)
    flat = flat_case("groups")
    test = pml.lrt(fitted(flat, effect=False), flat.fit())
    assert (test.statistic, test.pvalue) == (0, 1)


def test_the_size_of_the_boundary_test_is_that_of_its_exact_law():
    """In a balanced one-way design, the REML statistic is a function of the F ratio."""
    case, m, n = Case("groups", sigma=0.3), 30, 90

    def exact(F):
        gain = (n - 1) * np.log(((m - 1) * F + n - m) / (n - 1)) - (m - 1) * np.log(F)
        return np.where(F > 1, gain, 0.0)

    def pair(y):
        return [quietly_fit(case.model(y, effect, b=0.0), reml=True) for effect in (False, True)]

    # Data whose F is exactly at its 5% point, so the p-value there is the test's size.
    F, rows = stats.f.isf(0.05, m - 1, n - m), case.y.reshape(m, 3)
    means = rows.mean(axis=1, keepdims=True)
    fits = pair((rows - means + means * np.sqrt(F / stats.f_oneway(*rows).statistic)).ravel())
    test = pml.lrt(*fits)
    assert test.statistic == pytest.approx(exact(F), abs=1e-4)
    assert test.pvalue == pytest.approx(0.05, abs=0.003)

    simulated = pml.lrt(*fits, method="bootstrap", replicates=12, random_seed=0)
    draws = (fits[0].simulate(random_seed=rng) for rng in np.random.default_rng(0).spawn(12))
    expected = exact(np.array([stats.f_oneway(*y.values.reshape(m, 3))[0] for y in draws]))
    assert 0 < np.count_nonzero(expected) < 12
    np.testing.assert_allclose(simulated.replicates, expected, atol=1e-4)
    assert simulated.pvalue == (1 + np.sum(expected >= test.statistic)) / 13


@pytest.mark.parametrize("structure", ["field", "BYM2"])
def test_a_whole_field_or_map_is_tested_by_the_bootstrap(structure):
    case = Case(structure, "poisson")
    fits = fitted(case, effect=False), case.fit()
    test = pml.lrt(*fits, replicates=3, random_seed=0)
    assert (test.reference, test.df, test.failed, test.pvalue) == ("bootstrap", 2, 0, 0.25)
    assert "unidentified" in repr(test)
    with pytest.raises(ValueError, match="No chi-square distribution applies"):
        pml.lrt(*fits, method="asymptotic")


def test_a_replicate_has_the_statistic_of_two_new_fits():
    case = Case("field", "poisson")
    null = fitted(case, effect=False)
    test = pml.lrt(null, case.fit(), replicates=3, random_seed=3)
    expected = []
    for rng in np.random.default_rng(3).spawn(3):
        y = null.simulate(random_seed=rng).values[0]
        expected.append(2 * (fitted(case, y=y).loglik - fitted(case, y=y, effect=False).loglik))
    assert max(expected) > 0.01
    np.testing.assert_allclose(test.replicates, expected, atol=1e-4)


def test_fits_that_do_not_compare_are_refused():
    case, full = POISSON, POISSON.fit()
    fewer = np.where(np.arange(90) == 4, np.nan, case.y)
    pairs = {
        "different data": (fitted(case, y=case.y[::-1], b=0.0), full),
        "same missing rows": (fitted(case, y=fewer, b=0.0), full),
        "different methods": (fitted(case, b=0.0), case.fit(method="laplace2")),
        "by REML and the other by ML": (fitted(case, effect=False), case.fit(reml=True)),
        "different coefficients": (pml.fit(case.model(b=0.0), reml=True), case.fit(reml=True)),
        "counts and the other a density": (fitted(Case(), y=case.y, b=0.0), full),
    }
    for message, pair in pairs.items():
        with pytest.raises(ValueError, match=message):
            pml.lrt(*pair)
        with pytest.raises(ValueError, match=message):
            pml.compare_fits(pair)
    pairs = {
        "smaller model first": (full, fitted(case, b=0.0)),
        "not nested": (spelled("x"), spelled("g+h")),
        "priors=False": (fitted(case, b=0.0), case.fit(priors=True)),
        "neither contains": (spelled("nb"), spelled("x, poisson, g")),
    }
    for message, pair in pairs.items():
        with pytest.raises(ValueError, match=message):
            pml.lrt(*pair)
    with pytest.raises(TypeError, match=r"`larger` must be a result of pml\.fit"):
        pml.lrt(full, case.model())


def test_a_larger_fit_that_is_worse_is_reported():
    solution = solution_of(POISSON.fit())
    short = replace(solution.estimate, value=solution.estimate.value - 50)  # as on a lower peak
    with pytest.warns(pml.LaplaceWarning, match="below the smaller's"):
        test = pml.lrt(fitted(POISSON, b=0.4), pml.Fit(Solution(solution.estimator, short)))
    assert test.pvalue == 1


def test_table_of_criteria():
    case = Case("groups", sigma=0.25)
    table = pml.compare_fits({"no slope": fitted(case, b=0.0), "full": case.fit()})
    loglik = np.array([case.highest(case.truth), case.highest(case.truth, b=0.0)])
    assert table.index.tolist() == ["full", "no slope"]
    np.testing.assert_allclose(table["aic"], 2 * np.array([4, 3]) - 2 * loglik, atol=1e-4)
    np.testing.assert_allclose(table["bic"], np.log(90) * np.array([4, 3]) - 2 * loglik, atol=1e-4)
    assert table["weight"].sum() == pytest.approx(1)
    assert np.log(table["weight"].iloc[0] / table["weight"].iloc[1]) == pytest.approx(
        table["delta_aic"].iloc[1] / 2
    )
    with pytest.raises(TypeError, match="list of fits"):
        pml.compare_fits(case.fit())


def test_rhizoctonia_has_the_criteria_of_bonat_and_ribeiro(dataset):
    data = dataset("rhizoctonia")
    with pm.Model() as glm:
        pml.GLMM("y", pml.Binomial(data["total"]), pm.Flat("beta"), {}, observed=data["infected"])
    table = pml.compare_fits([pml.fit(glm), pml.fit(paper_models.rhizoctonia(data))])
    np.testing.assert_allclose(table["aic"], [808.53, 1455.79], atol=0.011)  # their section 3.1
