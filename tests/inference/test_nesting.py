"""Which pairs of models are nested, and how. The answers come from the models' definitions."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_laplace as pml
from tests.inference import spellings
from tests.inference.cases import quietly_fit
from tests.inference.spellings import sd, spelled

INTERIOR = [
    ("split", "lkj", 1),
    ("diagonal", "mixed lkj", 1),
    ("split", "square root", 1),
    ("g+h", "x, relabelled", 1),
    ("tied", "g+h", 1),
    ("g", "x, identity", 1),
    ("s=0.5", "g twice", 1),
    ("s=0.01", "g", 1),
    ("x", "mixed", 1),
    ("aliased", "x+w", 1),
    ("x", "positive", 1),
    ("known curve", "curve", 1),
    ("1", "zero-sum", 2),
    ("e=0.5", "normal", 1),
    ("e by two", "e by six", 4),
    ("normal", "e by year", 1),
    ("rows", "e by two", 1),
    ("ls=0.2", "exponential", 1),
    ("ls=0.2", "both scales", 1),
    ("any matern", "anisotropic", 1),
    ("amplitude", "anisotropic", 1),
    ("vecchia", "vecchia anisotropic", 1),
    ("nugget", "x, field+g", 1),
    ("field+g", "x, white noise", 1),
    ("rho=0.3", "bym2", 1),
    ("bym", "x, bym2", 1),
    ("alpha=0", "car", 1),
    ("alpha=3", "nb", 1),
    ("fractional", "x, poisson", 1),
    ("bernoulli", "x, binomial", 1),
    ("x, ridge", "x+w, ridge", 1),
    ("centred survey", "survey", 1),
    ("summed survey", "x, summed survey", 1),
]
BOUNDARY = [
    ("none", "signed s", 1),
    ("none", "g twice", 1),
    ("g", "relabelled", 1),
    ("identity", "lkj", 2),
    ("slope", "lkj", 2),
    ("slope", "correlation", 2),
    ("g", "square root", 2),
    ("g", "lkj of a year", 2),
    ("lkj", "lkj of three", 3),
    ("amplitude", "white noise", 1),
    ("exponential", "field+g", 1),
    ("icar", "bym2", 1),
    ("identity", "bym2", 1),
    ("alpha=0", "positive car", 1),
    ("fractional", "nb", 1),
    ("poisson", "x, poisson, g", 2),
    ("field", "nugget", 1),
    ("none", "ls=0.2", 1),
]
IRREGULAR = [
    ("none", "lkj", "boundaries"),
    ("none", "split", "several boundaries"),
    ("none", "car", "'u' unidentified"),
    ("field", "sum", "'u' unidentified"),
    ("g", "field", "'u' unidentified"),
    ("poisson", "alpha by two", "several boundaries"),
    ("1", "curve", "coefficient"),
    ("w", "positive", "coefficient"),
    ("none", "g+h", "several boundaries"),
    ("poisson", "nb, g", "several boundaries"),
    ("g", "nugget", "'u' unidentified"),
]
APART = [
    ("e by two", "e by three", "dispersion `sigma`"),
    ("e=0.5", "x, e=0.6", "dispersion `sigma`"),
    ("normal", "x, e>2", "dispersion `sigma`"),
    ("nb", "x+w, alpha=3", "dispersion `alpha`"),
    ("poisson", "alpha<50", "families"),
    ("bernoulli", "x, probit", "links"),
    ("w", "curve", "`eta`"),
    ("x", "negative", "`eta`"),
    ("g", "x+w", "effect 'g'"),
    ("g", "x, h", "effect 'g'"),
    ("g", "x, g but one row", "effect 'g'"),
    ("g", "x+w, s=0.5", "effect 'g'"),
    ("none", "x, s=0.5", "cannot vanish"),
    ("g+h", "x+w, tied", "ties"),
    ("split", "lkj of w", "effect 'h'"),
    ("matrix", "x, identity", "effect 'g'"),
    ("ls=0.2", "x, ls=0.3", "effect 'u'"),
    ("ls=0.2", "ls>5", "effect 'u'"),
    ("matern32", "nugget", "effect 'u'"),
    ("other sites", "anisotropic", "effect 'u'"),
    ("other map", "bym2", "effect 'u'"),
    ("rho=0.3", "rho>0.5", "effect 'u'"),
    ("icar", "car", "effect 'u'"),
    ("x, ridge", "x+w, stiff ridge", "potentials|other terms"),
    ("centred survey", "other survey", "other observed"),
    ("split", "diagonal", "nothing to test"),
]


@pytest.mark.parametrize(("smaller", "larger", "df"), INTERIOR + BOUNDARY)
def test_a_regular_null_has_its_law(smaller, larger, df):
    fits, interior = (spelled(smaller), spelled(larger)), (smaller, larger, df) in INTERIOR
    test = pml.lrt(*fits, method="asymptotic")
    assert (test.reference, test.df) == ("chi-square" if interior else "mixture", df)
    if (statistic := 2 * (fits[1].loglik - fits[0].loglik)) > 1e-3:
        fewer = stats.chi2.sf(statistic, df - 1) if df > 1 else 0
        tail = stats.chi2.sf(statistic, df)
        assert test.pvalue == pytest.approx(tail if interior else (tail + fewer) / 2)


@pytest.mark.parametrize(("smaller", "larger", "reason"), IRREGULAR)
def test_an_irregular_null_has_no_chi_square_law(smaller, larger, reason):
    with pytest.raises(ValueError, match=f"No chi-square distribution applies.*{reason}"):
        pml.lrt(spelled(smaller), spelled(larger), method="asymptotic")


@pytest.mark.parametrize(("smaller", "larger", "part"), APART)
def test_a_refusal_names_the_part_that_is_not_contained(smaller, larger, part):
    with pytest.raises(ValueError, match=part) as caught:
        pml.lrt(spelled(smaller), spelled(larger), method="bootstrap")
    assert "cannot be decided" not in str(caught.value)


@pytest.mark.parametrize(
    ("words", "count"),
    [
        ("aliased", 3),
        ("aliased, ridge", 3),
        ("aliased, survey", 5),
        ("summed survey", 4),
        ("dummies", 4),
        ("two zero-sums", 4),
        ("simplex", 4),
        ("product", 3),
        ("lkj of three", 8),
        ("square root", 5),
        ("both scales", 4),
        ("g twice", 3),
        ("rows", 2),
        ("poisson, rows", 2),
        ("sum", 6),
        ("lkj of a year", 5),
        ("e by year", 3),
    ],
)
def test_the_criteria_count_the_identifiable_parameters(words, count):
    fit = spelled(words)
    assert fit.aic == pytest.approx(2 * count - 2 * fit.loglik)
    assert fit.bic == pytest.approx(np.log(fit.nobs) * count - 2 * fit.loglik)
    assert pml.compare_fits([fit])["parameters"].item() == count


def test_a_null_that_only_a_limit_reaches_is_not_taken_for_an_inner_one():
    """c tanh(d w) becomes a line as d goes to zero, and can bend away from it only one way."""
    test = pml.lrt(spelled("x, e by w"), spelled("x, e by curve"), replicates=1, random_seed=0)
    assert test.reference != "chi-square"


def test_rounding_is_no_parameter():
    """Beside the square of a year, the cutpoints are so large that their differences are noisy."""
    data = pd.DataFrame({"rank": np.digitize(spellings.NORMAL, [0.3, 1, 1.7])})
    data["year"] = 2000 + spellings.h
    fits = [
        pml.fit(pml.from_formula(f"rank ~ {terms}", data, "ordered_logistic"))
        for terms in ("1", "year + I(year^2)")
    ]
    test = pml.lrt(*fits, method="asymptotic")
    assert (test.reference, test.df) == ("chi-square", 2)
    with pm.Model() as model:
        family = pml.NegativeBinomial(sd("c") * sd("d"))
        pml.GLMM("y", family, pm.Flat("a"), {}, observed=10**7 * (1 + spellings.COUNTS))
    fit = quietly_fit(model)
    assert fit.aic == pytest.approx(4 - 2 * fit.loglik, abs=1e-3)


def test_an_exact_field_against_an_approximate_one_is_reported():
    with pytest.warns(pml.LaplaceWarning, match="same `approx`"):
        assert pml.lrt(spelled("ls=0.2"), spelled("vecchia")).df == 1


def test_priors_identify_nothing():
    with pm.Model() as model:
        eta = np.column_stack([spellings.Z, 2 * spellings.x]) @ pm.Normal("b", shape=3)
        pml.GLMM("y", pml.Poisson(), eta, {}, observed=spellings.COUNTS)
    fit = quietly_fit(model, priors=True)
    assert fit.aic == pytest.approx(4 - 2 * fit.loglik)


def test_a_parameter_that_the_estimate_hides_still_counts():
    """Each site has the same responses, and one more level has only zeros."""
    y = np.tile([2, 3, 2, 0], 30)
    with pm.Model() as model:
        eta = pm.Flat("a") + pm.Flat("separated") * (y == 0)
        family = pml.NegativeBinomial(sd("alpha"))
        pml.GLMM("y", family, eta, {"u": spellings.field()}, "laplace", observed=y)
    fit = quietly_fit(model)
    assert fit.params["sigma"] < 1e-3
    assert fit.aic == pytest.approx(10 - 2 * fit.loglik)


def test_two_glmms_may_come_in_any_order():
    def both(names, effect):
        with pm.Model() as model:
            for name in names:
                y = spellings.COUNTS[: {"long": 120, "short": 60}[name]]
                own = (
                    {"g": pml.Grouped(spellings.h[:60], sd("s"))} if effect and len(y) < 99 else {}
                )
                pml.GLMM(name, pml.Poisson(), pm.Flat(f"a_{name}"), own, "laplace", observed=y)
        return quietly_fit(model, reml=True)

    smaller = both(["long", "short"], False)
    tests = [
        pml.lrt(smaller, both(names, True), method="bootstrap", replicates=3, random_seed=1)
        for names in (["long", "short"], ["short", "long"])
    ]
    assert tests[0].df == tests[1].df == 1
    assert tests[0].replicates.max() > 0
    np.testing.assert_allclose(tests[0].replicates, tests[1].replicates, atol=1e-4)


def test_a_large_field_is_compared_without_its_matrix():
    rng = np.random.default_rng(0)
    site = np.append(np.arange(320), np.arange(80))
    xy = rng.random((320, 2))[site]
    y = np.sin(6 * xy[:, 0]) + 0.3 * rng.normal(size=320)[site] + 0.3 * rng.normal(size=400)

    def fitted(labels=None, nugget=False, ls=0.3):
        with pm.Model() as model:
            tau = sd("tau") if nugget else None
            ls = sd("ls") if ls is None else ls
            effects = {"u": spellings.field(ls=ls, coords=xy, nugget=tau, approx=pml.Vecchia(4))}
            if labels is not None:
                effects["site"] = pml.Grouped(labels, sd("s"))
            pml.GLMM("y", pml.Normal(0.3), 0.0, effects, observed=y)
        return quietly_fit(model)

    larger = fitted(nugget=True, ls=None)
    tests = [pml.lrt(smaller, larger) for smaller in (fitted(site), fitted())]
    assert [(test.reference, test.df) for test in tests] == [("chi-square", 1), ("mixture", 2)]
    with pytest.raises(ValueError, match="effect 'site'"):
        pml.lrt(fitted(np.append(site[:-1], 0)), larger)
