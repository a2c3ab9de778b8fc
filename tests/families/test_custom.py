"""`Custom` against PyMC's own densities, the built-in families, and SciPy."""

import pickle
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace.declaring.observed import submodels_of
from pymc_laplace.tensors.probe import probe
from tests import naive
from tests.families import models

pytestmark = [
    pytest.mark.pymc,
    pytest.mark.usefixtures("uncompiled"),
    pytest.mark.filterwarnings("ignore:Scan return signature"),  # from PyMC 5's own pm.Truncated
]
ROWS = 30
F, LIMIT = np.linspace(-1, 1.5, ROWS), np.linspace(4, 1, ROWS)
QUIET = {"progressbar": False}
DISTS = {
    "weibull": lambda f, a: pm.Censored.dist(pm.Weibull.dist(a, pt.exp(f)), None, LIMIT),
    "tobit": lambda f, a: pm.Censored.dist(pm.Normal.dist(f, a), 0, LIMIT),
    "truncated normal": lambda f, a: pm.TruncatedNormal.dist(f, a, lower=0),
    "truncated logistic": lambda f, a: pm.Truncated.dist(pm.Logistic.dist(f, a), -1, LIMIT),
    "censored lognormal": lambda f, a: pm.Censored.dist(pm.LogNormal.dist(f, a), 0.5, None),
    "censored gamma": lambda f, a: pm.Censored.dist(pm.Gamma.dist(1.7, a / pt.exp(f)), None, 2),
    "truncated poisson": lambda f, a: pm.Truncated.dist(pm.Poisson.dist(a * pt.exp(f)), 1),
    "censored poisson": lambda f, a: pm.Censored.dist(pm.Poisson.dist(a * pt.exp(f)), None, 3),
    "negative binomial": lambda f, a: pm.NegativeBinomial.dist(mu=pt.exp(f), alpha=a),
    "binomial": lambda f, a: pm.Binomial.dist(np.arange(ROWS) + 1, logit_p=a * f),
    "zero-inflated": lambda f, a: pm.ZeroInflatedPoisson.dist(a / 2, pt.exp(f)),
    "ordered probit": lambda f, a: pm.OrderedProbit.dist(f, pt.stack([-a, 0.2, a])),
    "mixture": lambda f, a: pm.Mixture.dist(
        [0.8, 0.2], [pm.Normal.dist(f, a), pm.Normal.dist(f, 3)]
    ),
    "wald": lambda f, a: pm.Wald.dist(pt.exp(f), lam=a),
    "skew normal": lambda f, a: pm.SkewNormal.dist(alpha=a, mu=f, sigma=1),
    "von mises": lambda f, a: pm.VonMises.dist(2 * pt.arctan(f), a),
    "scale": lambda f, a: pm.Normal.dist(a, pt.exp(f)),
    "transformed": lambda f, a: pt.exp(pm.Gumbel.dist(f, a)),
}


def core(dist, y, *values):
    with pm.Model() as model:
        free = [pm.HalfFlat(f"a{k}") for k in range(len(values))]
        pml.GLMM("y", pml.Custom(dist, *free), 0, {}, observed=y)
    (term,) = submodels_of(model)
    return lambda *x: term.family.given([probe(v, *x) for v in term.family.inputs])


@pytest.mark.parametrize("name", DISTS)
def test_the_density_is_pymcs_and_has_its_derivatives(name):
    a = pt.dscalar()
    rv = DISTS[name](pt.constant(F), a)
    y = pm.draw(DISTS[name](pt.constant(F), pt.constant(1.3)), random_seed=0)
    family = core(DISTS[name], y := 1.0 * y, 1.3)
    density = family(1.3).density(y)
    assert_allclose(density.derivatives(F, 0)[0], pm.logp(rv, y).eval({a: 1.3}), rtol=1e-7)
    expected = naive.difference(lambda t: np.array(density.derivatives(F + t, 4)))
    assert_allclose(density.derivatives(F, 5)[1:], expected, rtol=1e-4, atol=2e-4)
    expected = naive.difference(lambda t: np.array(family(1.3 + t).density(y).derivatives(F, 4)))
    rates = (
        np.subtract(*x) / 2e-4
        for x in zip(family(1.3001).params, family(1.2999).params, strict=True)
    )
    found = sum(rate * np.array(own) for rate, own in zip(rates, density.slopes(F, 4), strict=True))
    assert_allclose(found, expected, rtol=1e-4, atol=2e-4)


@pytest.mark.parametrize(
    ("name", "frozen"),
    [
        ("truncated normal", stats.truncnorm(-F / 1.3, np.inf, F, 1.3)),
        ("negative binomial", stats.nbinom(1.3, 1.3 / (1.3 + np.exp(F)))),
        ("scale", stats.norm(1.3, np.exp(F))),
    ],
)
def test_moments_and_draws(name, frozen):
    family = core(DISTS[name], np.ones(ROWS), 1.3)(1.3)
    assert_allclose([family.mean(F), family.variance(F)], frozen.stats(), rtol=1e-3)
    y = family.draw(F + np.zeros((300, 1)), rng := np.random.default_rng(0))
    u = rng.uniform(frozen.cdf(y - family.whole), frozen.cdf(y))
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3


def counts(family, unit=1.0, y=None):
    with pm.Model() as model:
        eta = pm.Flat("a") + pm.Flat("b") * models.X
        effects = {"u": pml.Grouped(models.GROUP, pm.HalfFlat("sd"))}
        y = models.responses("nb1") if y is None else y
        pml.GLMM("y", family(), eta, effects, "laplace", observed=unit * y)
    return model


def poisson():
    return pml.Custom(lambda f: pm.Poisson.dist(pt.exp(f)))


@cache
def fitted(family, method="laplace"):
    return pml.fit(counts(family), method)


@pytest.mark.parametrize("method", ["laplace", "laplace2", "ep", "quadrature", "ela"])
def test_a_poisson_is_the_poisson(method):
    ours, built_in = (fitted(own, method) for own in (poisson, pml.Poisson))
    assert ours.loglik == pytest.approx(built_in.loglik, abs=1e-7)
    assert_allclose(ours.summary(), built_in.summary(), rtol=1e-4)
    assert ours.aic == pytest.approx(built_in.aic)


@pytest.mark.parametrize(
    "result",
    [
        lambda fit: fit.predict(scale="response", **QUIET).to_dataarray(),
        lambda fit: fit.predict(scale="observation", threshold=2, **QUIET).to_dataarray(),
        lambda fit: [fit.residuals(kind) for kind in ("pearson", "deviance")],
        lambda fit: pml.cross_validate(fit, 2, random_seed=0, **QUIET).pointwise,
        lambda fit: pickle.loads(pickle.dumps(fit)).summary(),
    ],
)
def test_so_is_all_that_follows(result):
    found, expected = (result(fitted(own)) for own in (poisson, pml.Poisson))
    assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("unit", [1e-5, 1e6])
def test_default_starts_in_any_unit(unit):
    families = (
        lambda: pml.Custom(pm.Normal.dist, pm.HalfFlat("sigma")),
        lambda: pml.Normal(pm.HalfFlat("sigma")),
    )
    ours, built_in = (
        pml.fit(counts(own, unit, 30 + models.responses("t")), small_sample=False)
        for own in families
    )
    assert ours.loglik == pytest.approx(built_in.loglik, abs=1e-6)
    assert_allclose(
        ours.summary()[["estimate", "se"]], built_in.summary()[["estimate", "se"]], rtol=1e-3
    )


def test_the_function_may_use_the_models_variables_and_data():
    y, logliks = models.responses("censored"), []
    for direct in (False, True):
        with pm.Model() as model:
            shape, limit = pm.HalfNormal("shape"), pm.Data("limit", models.LIMIT)
            family = pml.Custom(models.survival, shape, limit)
            if direct:
                family = pml.Custom(lambda f, given=(shape, limit): models.survival(f, *given))
            pml.GLMM(
                "y",
                family,
                pm.Flat("mu"),
                {"u": pml.Grouped(models.GROUP, 0.5)},
                "laplace",
                observed=y,
            )
            logliks.append(pml.fit().loglik)
            pm.set_data({"limit": np.full(len(y), np.inf)})
            logliks.append(pml.fit().loglik)
        found = pml.fit(model).predict(
            {"u": None}, {"limit": [np.inf, 1e-3]}, "response", plug_in=True
        )
        fit = pml.fit(model).params
        assert_allclose(
            found["mean"],
            [np.exp(fit["mu"]) * special.gamma(1 + 1 / fit["shape"]), 1e-3],
            rtol=1e-3,
        )
    assert_allclose(logliks[:2], logliks[2:])
    assert abs(logliks[0] - logliks[1]) > 1


def test_a_censored_gamma_with_a_free_shape():
    y = np.minimum(np.linspace(0.2, 3, 6), 2)
    family = core(lambda f, a: pm.Censored.dist(pm.Gamma.dist(a, pt.exp(-f)), None, 2), y, 1.3)
    expected = naive.difference(lambda t: family(1.3 + t).density(y).derivatives(F[:6], 2)[2])
    assert_allclose(family(1.3).density(y).slopes(F[:6], 2)[0][2], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("dist", "message"),
    [
        (lambda f: pm.Laplace.dist(f, 1), "not smooth enough.*a kink"),
        (lambda f: pm.AsymmetricLaplace.dist(kappa=2, mu=f, b=1), "not smooth enough.*a kink"),
        (lambda f: pm.Uniform.dist(f - 0.5, f + 0.5), "not smooth enough.*it jumps"),
        (lambda f: pm.Pareto.dist(2, pt.exp(f)), "not smooth enough.*it jumps"),
        (lambda f: pm.Normal.dist(pt.maximum(f, 0)), "not smooth enough.*a kink"),
        (lambda f: pm.Normal.dist(f + f * abs(f)), "not smooth enough.*curvature jumps"),
        (lambda f: pm.Censored.dist(pm.Gamma.dist(pt.exp(f), 1), None, 4), "not smooth enough"),
        (lambda f: pm.Normal.dist(f - f.mean()), "row by row"),
        (lambda f: pm.Normal.dist(f[::-1]), "row by row"),
        (lambda f: pm.Normal.dist(pt.cumsum(f)), "row by row"),
        (lambda f: pm.Poisson.dist(pt.exp(f)), "has fractions.*row 1"),
        (lambda f: pm.Censored.dist(pm.Normal.dist(f), None, 3), "no density.*row 0"),
        (lambda f: pm.Normal.dist(f, np.ones(7)), "shape|broadcast|row"),
        (lambda f: pm.Normal.dist(0, 1), "for each entry of the predictor"),
    ],
)
def test_refusals(dist, message):
    with pytest.raises(ValueError, match=message):
        core(dist, LIMIT)


def test_a_rough_density_is_refused_only_by_the_methods_that_need_more():
    model = counts(
        lambda: pml.Custom(lambda f: pm.Normal.dist(f + abs(f) ** 3 / 50)), y=models.responses("t")
    )
    point = {"a": 0.5, "b": 0.3, "sd": 0.5}
    assert pml.loglik(model, point) == pytest.approx(
        pml.loglik(model, point, "quadrature"), abs=0.05
    )
    with pytest.raises(ValueError, match=r"needs 4 continuous derivatives.*has 2.*'ep'"):
        pml.fit(model, "laplace2")


def test_what_needs_a_distribution_function_says_so():
    fit = pml.fit(
        counts(lambda: pml.Custom(DISTS["von mises"], 2.0), y=np.sin(models.responses("t")))
    )
    assert fit.simulate().shape == (1, models.ROWS)
    with pytest.raises(ValueError, match="PyMC has no `logcdf`"):
        fit.residuals("quantile")


def test_a_truncated_count_is_the_positive_part_of_a_hurdle():
    def truncated(f, alpha):
        return pm.Truncated.dist(pm.NegativeBinomial.dist(pt.exp(f), alpha), lower=1)

    y = models.responses("nb1") + 1
    for ours, inner in [
        (lambda: pml.Custom(DISTS["truncated poisson"], 1.0), pml.Poisson),
        (
            lambda: pml.Custom(truncated, pm.HalfFlat("alpha")),
            lambda: pml.NegativeBinomial(pm.HalfFlat("alpha")),
        ),
    ]:
        found, expected = (
            pml.fit(counts(own, y=y))
            for own in (ours, lambda inner=inner: pml.Hurdle(inner(), 40.0))
        )
        assert found.aic == pytest.approx(expected.aic, abs=1e-5)


def test_heavy_tails():
    y = models.responses("t")
    found, expected = (
        pml.fit(counts(family, y=y)).residuals()
        for family in (
            lambda: pml.Custom(lambda f: pm.StudentT.dist(5, mu=f)),
            lambda: pml.StudentT(5, 1),
        )
    )
    assert_allclose(found, expected, atol=1e-3)
    with pytest.warns(pml.LaplaceWarning, match="variance is understated, or does not exist"):
        core(lambda f: pm.Cauchy.dist(f, 1), LIMIT)().variance(F)


def test_censored_values_do_not_compare_with_a_density():
    y, limit = 1e7 * models.responses("censored"), 1e7 * models.LIMIT
    censored, exponential, whole = (
        pml.fit(counts(lambda own=own: pml.Custom(models.survival, *own()), y=y))
        for own in (lambda: (pm.HalfFlat("k"), limit), lambda: (1, limit), lambda: (1, np.inf))
    )
    assert pml.lrt(exponential, censored).df == 1
    with pytest.raises(ValueError, match="censored values"):
        pml.compare_fits([censored, whole])


def test_a_distribution_function_that_contradicts_the_density_is_not_used():
    def dist(f):
        def logp(y, f):
            return pm.logp(pm.Normal.dist(f), y)

        return pm.CustomDist.dist(f, logp=logp, logcdf=lambda y, f: -pt.softplus(f - y))

    with pytest.raises(ValueError, match="contradicts its density"):
        core(dist, LIMIT)().cdf(LIMIT, F)


def test_a_density_that_overflows_at_eta_still_has_its_mode():
    """So steep a Weibull is nearly a point, which leaves the normal density of log y."""
    y = np.exp(np.linspace(-2, 2, 9))
    with pm.Model() as model:
        family = pml.Custom(models.survival, 3000.0, np.inf)
        pml.GLMM(
            "y", family, pm.Flat("mu"), {"u": pml.Grouped(np.arange(9), 1.0)}, "laplace", observed=y
        )
    stirling = np.log(np.sqrt(2 * np.pi) / np.e)  # Laplace's error for each row
    expected = (stats.lognorm(1).logpdf(y) + stirling).sum()
    assert pml.loglik(model, {"mu": 0}) == pytest.approx(expected, abs=1e-3)
