"""Changes to the data that may not change the answer, over random families, methods and solvers."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import comb

import pymc_laplace as pml
from tests import naive
from tests.robustness.survey import PARAMS, ROWS, Survey, assert_same_fit, clean_fit, survey

FAMILIES = {
    "poisson": pml.Poisson,
    "negative_binomial": lambda: pml.NegativeBinomial(4),
    "gamma": lambda: pml.Gamma(4),
    "beta": lambda: pml.Beta(4),
    "normal": lambda: pml.Normal(4),
    **{link: lambda link=link: pml.Bernoulli(link) for link in ("logit", "probit", "cloglog")},
}
AT = {**PARAMS, "a": 0.2}
seeds = st.integers(0, 2**32 - 1)
few = settings(max_examples=5)


@dataclass(frozen=True)
class Case:
    seed: int
    family: str
    method: object
    path: str

    @property
    def rng(self):
        return np.random.default_rng([self.seed, 1])

    @property
    def data(self):
        """25 rows at 18 sites, some of them on a lattice, where distances tie."""
        rng = np.random.default_rng(self.seed)
        lattice = np.column_stack(np.divmod(rng.permutation(25)[:18], 5))
        coords = (2.0 * lattice + self.seed % 2 * rng.random((18, 2)))[np.arange(25) % 18]
        y = naive.simulate(self.family, rng.normal(0, 0.7, 25), 1, 4.0, rng)
        return Survey(coords, rng.integers(0, 4, 25), rng.normal(size=25), np.zeros(25), y)

    def loglik(self, data, family=None, **changes):
        """On the path "vecchia", the approximation is not exact, and its order of sites matters."""
        path, sites = ("sparse", 4) if self.path == "vecchia" else (self.path, 18)
        model = data.model(path, family or FAMILIES[self.family](), self.method, sites=sites)
        return pml.loglik(model, {**AT, **changes})

    def assert_same(self, value):
        assert value == pytest.approx(self.loglik(self.data), abs=1e-6)


def cases(families=tuple(FAMILIES), paths=("dense", "sparse", "vecchia")):
    choices = (families, ["laplace", "laplace2"], paths)
    return st.builds(Case, seeds, *map(st.sampled_from, choices))


@settings(max_examples=10)
@given(cases())
def test_the_order_of_rows(case):
    case.assert_same(case.loglik(case.data.rows(case.rng.permutation(25))))


@settings(max_examples=10)
@given(cases(), st.floats(-5, 5), st.floats(-1e5, 1e5))
def test_translation_and_unit(case, decades, shift):
    unit = 10**decades
    data = case.data.but(coords=unit * (case.data.coords + np.array([shift, -shift / 3])))
    case.assert_same(case.loglik(data, ls=unit * AT["ls"]))


@few
@given(cases(), st.floats(0, 2 * np.pi), st.sampled_from([1, -1]))
def test_rotation_and_reflection(case, angle, sign):
    if case.path == "vecchia":  # no rule for ties in distance is free of a direction
        case = Case(case.seed | 1, case.family, case.method, case.path)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-sign * np.sin(angle), sign * np.cos(angle)]])
    case.assert_same(case.loglik(case.data.but(coords=case.data.coords @ turn)))


@few
@given(cases(), st.lists(st.text("abcXYZ12é_", min_size=1), min_size=4, max_size=4, unique=True))
def test_renamed_labels(case, names):
    case.assert_same(case.loglik(case.data.but(observer=[names[i] for i in case.data.observer])))


@few
@given(cases())
def test_a_weight_repeats_a_row(case):
    weights = case.rng.integers(1, 4, 25)
    repeated = case.loglik(case.data.rows(np.repeat(np.arange(25), weights)))
    assert case.loglik(case.data.but(weights=weights)) == pytest.approx(repeated, abs=1e-8)


@few
@given(cases(families=("logit", "probit", "cloglog")))
def test_binomial_rows_are_their_bernoulli_trials(case):
    n = case.rng.integers(1, 6, 25)
    y = np.random.default_rng(case.seed).binomial(n, 0.5)
    trials = np.concatenate([np.arange(size) < k for size, k in zip(n, y, strict=True)])
    expanded = case.loglik(case.data.rows(np.repeat(np.arange(25), n)).but(y=trials))
    pooled = case.loglik(case.data.but(y=y), pml.Binomial(n, case.family))
    assert pooled == pytest.approx(expanded + np.log(comb(n, y)).sum(), abs=1e-8)


@settings(max_examples=4)
@given(seeds, st.sampled_from(["dense", "sparse"]), st.booleans())
def test_the_whole_fit_under_every_change_at_once(seed, path, reml):
    rng, clean = np.random.default_rng(seed), clean_fit(reml)
    data, (unit, spread) = survey().rows(rng.permutation(ROWS)), 10 ** rng.uniform(-5, 5, 2)
    turn = np.linalg.qr(rng.normal(size=(2, 2)))[0]
    spread, centre = spread * rng.choice([-1, 1]), rng.uniform(-300, 300)
    data = data.but(
        coords=unit * (data.coords @ turn + rng.uniform(-1e4, 1e4, 2)),
        x=spread * (data.x + centre),
        observer=rng.permutation(list("uvwxyz"))[data.observer],
    )
    fit = pml.fit(data.model(path), reml=reml)
    assert fit.loglik == pytest.approx(clean.loglik - reml * np.log(abs(spread)), abs=1e-6)
    factors = np.array([[abs(spread)], [1], [1 / unit], [1]])
    found, expected = (abs(f.summary()[["estimate", "se"]].drop("a")) for f in (fit, clean))
    assert_allclose(factors * found, expected, rtol=2e-3)
    intercept = fit.params["a"] + fit.params["b"] * spread * centre
    assert intercept == pytest.approx(clean.params["a"], abs=1e-3)


@pytest.mark.parametrize("reml", [False, True])
def test_a_weighted_fit_is_the_fit_of_repeated_rows(reml):
    weights = 1 + np.arange(ROWS) % 2
    repeated = survey().rows(np.repeat(np.arange(ROWS), weights))
    fits = (pml.fit(d.model(), reml=reml) for d in (survey().but(weights=weights), repeated))
    assert_same_fit(*fits)


def test_ela_is_invariant_within_its_monte_carlo_error():
    data = survey()
    moved = data.but(coords=1000 * data.coords + 5e5).rows(slice(None, None, -1))
    first, second = pml.fit(data.model(), "ela"), pml.fit(moved.model("sparse"), "ela")
    assert abs(first.loglik - second.loglik) < 3 * np.hypot(first.mc_error, second.mc_error) < 0.1
    assert_allclose(first.params["sigma"], second.params["sigma"], atol=0.1 * first.se["sigma"])


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_a_normal_response(unit):
    def fit(y):
        with pm.Model():
            group = pml.Grouped(survey().observer, pm.HalfFlat("tau"))
            pml.GLMM("y", pml.Normal(pm.HalfFlat("s")), pm.Flat("mu"), {"g": group}, observed=y)
            return pml.fit()

    y = np.log1p(survey().y) + survey().observer / 3
    plain, scaled = fit(y), fit(unit * y)
    assert scaled.loglik == pytest.approx(plain.loglik - ROWS * np.log(unit), abs=1e-6)
    assert_allclose(scaled.summary() / unit, plain.summary(), rtol=1e-3)
