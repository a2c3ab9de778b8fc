"""What follows an integrated posterior, against the same draws with a factor for each."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace.bayes.draws import PosteriorDraws
from pymc_laplace.core.exact_draws import Flow
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.prediction import state

rng = np.random.default_rng(4)
ROWS = pd.DataFrame({"g": np.arange(60) % 10, "year": 2000.0 + np.arange(60) // 4})
ROWS[["east", "north"]], ROWS["u"] = rng.random((60, 2)), rng.normal(size=60)
F = 0.3 * ROWS["u"] + rng.normal(0, 0.7, 10)[ROWS["g"]] + np.sin(4 * ROWS["east"])
ROWS["count"], ROWS["rank"] = (
    rng.poisson(np.exp(F)),
    np.digitize(2 * F + rng.logistic(size=60), [0, 2]),
)
CASES = {
    "field": ("count ~ u + field(east, north, nu=0.5)", "poisson", "laplace"),
    "ranks": ("rank ~ year + (1 | g)", "ordinal", "laplace"),
    "binary": ("I(1 * (rank > 0)) ~ u + (1 | g)", "bernoulli", "ep"),
}
QUIET = {"progressbar": False, "cores": 1}
NEW = ROWS[:6].assign(east=lambda rows: 1 - rows["east"])


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """The model, its integrated draws, and the same as if from another sampler."""
    formula, family, method = CASES[request.param]
    model = pml.from_formula(formula, ROWS, family, method=method)
    shared = pml.sample(model, 100, random_seed=0, algorithm="integration", **QUIET)
    apart = shared.copy()
    apart["posterior"].attrs = shared["posterior"].attrs | {"sampler": "another"}
    return model, shared, apart


def assert_close(ours, exact):
    assert np.abs((ours["mean"] - exact["mean"]) / exact["sd"]).max() < 0.05
    assert_allclose(ours["sd"], exact["sd"], 0.05)


def test_few_factors_serve_all_the_draws(case):
    model, *posteriors = case
    shared, apart = (sum(map(len, PosteriorDraws(p, model).tasks())) for p in posteriors)
    assert shared < 100 and apart > 390


@pytest.fixture
def normal_effects(monkeypatch):
    """Drawn ones would add their Monte Carlo error."""
    monkeypatch.setattr(state, "MISSED", np.inf)


def test_predictions_and_effects(case, normal_effects):
    ours, exact = (pml.Posterior(idata, case[0], **QUIET) for idata in case[1:])
    assert_close(ours.predict(NEW, scale="response"), exact.predict(NEW, scale="response"))
    assert_close(*(next(iter(posterior.effects().values())) for posterior in (ours, exact)))


def test_joint_draws_have_the_moments_of_the_predictions_and_keep_their_order(case, normal_effects):
    model, shared, _ = case
    posterior = pml.Posterior(shared, model, **QUIET)
    draws = posterior.predict_draws(NEW, draws=20_000, random_seed=0)
    assert_close({"mean": draws.mean("draw"), "sd": draws.std("draw")}, posterior.predict(NEW))
    name = "year" if "year" in shared["posterior"] else "u"
    ends = NEW[:1].loc[[0, 0]].assign(**{name: [0, 1]})
    fixed = posterior.predict_draws(ends, without=list(posterior.effects()), draws=400)
    assert_allclose(fixed[:, 1] - fixed[:, 0], shared["posterior"][name].to_numpy().ravel(), 1e-6)


def test_leave_one_out(case):
    model, *posteriors = case
    ours, exact = (
        next(iter(pml.compute_log_likelihood(p.copy(), model, **QUIET)["log_likelihood"].values()))
        for p in posteriors
    )
    assert_allclose(*(special.logsumexp(-x, axis=(0, 1)) for x in (ours, exact)), atol=0.03)
    assert (
        np.sqrt(np.mean((ours - exact).to_numpy() ** 2)) < 0.2 * exact.std(["chain", "draw"]).mean()
    )


def test_a_stored_posterior_gives_the_same_effects_on_any_cores(case, tmp_path):
    model, shared, _ = case
    shared.to_netcdf(str(tmp_path / "draws.nc"))
    first = pml.recover_effects(shared.copy(), model, random_seed=0, **QUIET)["posterior"]
    again = pml.recover_effects(
        az.from_netcdf(str(tmp_path / "draws.nc")), model, random_seed=0, cores=2
    )
    name = "field" if "field" in first else "g"
    assert_allclose(again["posterior"][name], first[name], atol=1e-9)


@pytest.mark.parametrize(("counts", "is_mild"), [([3, 6, 12], True), ([0, 0, 1], False)])
def test_many_draws_from_one_factor_have_the_exact_skewness(counts, is_mild):
    with pm.Model() as model:
        effects = {"g": pml.Grouped([0, 1, 2], 1.2)}
        pml.GLMM("y", pml.Poisson(), pm.Flat("a"), effects, "laplace", observed=counts)
    graph = ModelGraph(model)
    flow = Flow.at(graph.marginals[0], graph.parameters(np.ones(1))[0], None, many=True)
    assert (flow.skewness is not None) == is_mild
    (draws,), u = flow.draw(np.random.default_rng(0), 40_000).effects, np.linspace(-8, 5, 2001)
    for x, count in zip(draws.T, counts, strict=True):
        density = special.softmax(count * u - np.exp(1 + u) - u**2 / 2 / 1.2**2)
        mean, sd = density @ u, np.sqrt(density @ u**2 - (density @ u) ** 2)
        assert_allclose([x.mean(), x.std()], [mean, sd], atol=0.025 * sd)
        assert stats.skew(x) == pytest.approx(density @ ((u - mean) / sd) ** 3, abs=0.07)


def test_a_scale_near_zero_leaves_its_standardised_effects_standard():
    """Each draw's effects must be those of its own scale, however small that is."""
    with pm.Model() as original:
        u = pm.HalfNormal("sigma", 0.1) * pm.Normal("z", shape=10)
        pm.Normal("y", pm.Normal("a") + u[ROWS["g"].to_numpy()], 5, observed=ROWS["u"])
    model = pml.marginalize(original)
    idata = pml.recover_effects(
        pml.sample(model, 500, random_seed=0, **QUIET), model, random_seed=0, **QUIET
    )
    assert idata["posterior"].attrs["sampler"] == "integration"
    assert float(idata["posterior"]["z"].std()) == pytest.approx(1, abs=0.04)


def test_the_effects_make_up_for_each_draw_s_intercept():
    counts = np.random.default_rng(0).poisson(np.exp(9 + np.linspace(-1, 1, 6)))
    with pm.Model() as model:
        effects = {"g": pml.Grouped(np.arange(6), pm.HalfNormal("sigma"))}
        pml.GLMM("y", pml.Poisson(), pm.Normal("a", 9, 3), effects, "laplace", observed=counts)
    idata = pml.recover_effects(
        pml.sample(model, random_seed=0, **QUIET), model, random_seed=0, **QUIET
    )
    scores = (idata["posterior"]["g"] + idata["posterior"]["a"] - np.log(counts)) * np.sqrt(counts)
    assert_allclose([scores.mean(), scores.std()], [0, 1], atol=0.03)
