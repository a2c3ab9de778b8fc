"""`method="auto"`, a fit by expectation propagation, and the first order's own warning."""

import logging
import pickle
import warnings

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_laplace as pml
from benchmarks import accuracy, kinds
from pymc_laplace.core.marginal import Marginal
from tests import naive
from tests.core.models import Clusters, flat
from tests.robustness.survey import both_paths, cluster_model, clusters


def drawn(kind, seed=0):
    return kinds.KINDS[kind](np.random.default_rng(seed))


def test_annealing_agrees_with_quadrature():
    sample = kinds.clusters(np.random.default_rng(0), 40, 3, 2.0, 0.0, trials=1)
    fit = pml.fit(sample.model(), "ep")
    z = fit._solution.z + 0.4
    loglik, error, gradient, errors = accuracy.annealed(sample, fit._solution.graph, z, 60, 100)
    value, slope = accuracy.objective(fit, pml.Quadrature(60))(z)
    assert loglik == pytest.approx(value, abs=4 * error) and error < 0.05
    assert (np.abs(gradient - slope) < 4 * np.linalg.norm(errors, axis=0)).all()
    assert_allclose(gradient, slope, rtol=0.02)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("large-count field", "laplace"),
        ("small-count field", "laplace2"),
        ("binary pairs", "ep"),
        ("crossed binary", "ep"),
        ("binary field", "ep"),
    ],
)
def test_auto_takes_a_cheap_method_that_is_near_exact(kind, method):
    sample = drawn(kind)
    fit = pml.fit(sample.model(), "auto")
    assert fit.method == method
    assert f"method {method};" in repr(fit) and "chosen by method='auto'" in repr(fit)
    error = accuracy.flat(fit.params) - accuracy.truth(sample, fit, stages=20).estimates
    assert np.abs(error / accuracy.flat(fit.se)).max() < 0.15
    assert fit.loglik == pytest.approx(pml.fit(sample.model(), method).loglik, abs=1e-4)
    assert fit.check().ok
    assert pickle.loads(pickle.dumps(fit)).method == method


@both_paths
def test_auto_under_reml(path):
    data = clusters(40, 3, 2, family="logit")
    fit = pml.fit(cluster_model(*data, pml.Bernoulli(), path, method="auto"), reml=True)
    exact = pml.fit(cluster_model(*data, pml.Bernoulli()), "quadrature", reml=True)
    assert fit.method != "laplace"
    assert np.abs((flat(fit.params) - flat(exact.params)) / flat(exact.se)).max() < 0.15


@pytest.mark.parametrize(
    ("groups", "size", "sigma"), [(300, 2, 2), (1500, 3, 1.5), (60, 3, 1.5), (30, 20, 1)]
)
def test_the_first_order_warns_when_it_is_biased(groups, size, sigma):
    model = Clusters("logit", groups, size, sigma).model()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = pml.fit(model)
    exact = pml.fit(model, "quadrature")
    bias = np.abs((flat(exact.params) - flat(fit.params)) / flat(fit.se)).max()
    warned = [str(w.message).endswith("Use method='auto'.") for w in caught]
    assert warned == [True] * int(bias > 0.25)


def test_a_test_compares_fits_by_one_method():
    group, x, y = clusters(150, 2, 2, family="logit")
    with pm.Model() as plain:
        eta = np.column_stack([np.ones(300), x]) @ pm.Flat("beta", shape=2)
        pml.GLMM("y", pml.Bernoulli(), eta, {}, observed=y)
    mixed = cluster_model(group, x, y, pml.Bernoulli())
    smaller, larger = pml.fit(plain), pml.fit(mixed, "auto")
    assert smaller.method != larger.method
    theta = flat(larger.params)
    exact = naive.grouped_loglik("logit", y, theta[0] + theta[1] * x, group, theta[2])
    statistic = pml.lrt(smaller, larger).statistic
    assert statistic == pytest.approx(2 * (exact - smaller.loglik), abs=0.01)


def test_a_scale_that_the_data_do_not_bound_is_named():
    group = np.arange(90) // 3
    with pm.Model(), pytest.warns(pml.LaplaceWarning) as caught:
        effects = {"g": pml.Grouped(group, pm.HalfFlat("sigma"))}
        pml.GLMM("y", pml.Bernoulli(), pm.Flat("mu"), effects, "laplace", observed=group % 2)
        pml.fit(method="ep")
    assert "do not bound the scale" in str(caught[0].message)


@both_paths
def test_effects_and_predictions_come_from_the_gaussian_of_ep(path):
    rng, xy = np.random.default_rng(0), np.random.default_rng(1).random((63, 2))
    y = rng.logistic(size=60) < 1 + 4 * np.sin(6 * xy[:60, 0])
    with pm.Model():
        approx = pml.Vecchia(62) if path == "sparse" else None
        field = pml.Field(xy[:60], pml.Matern(2, 0.3, 0.5), 3.0, approx=approx)
        pml.GLMM("y", pml.Bernoulli(), pm.Flat("mu"), {"u": field}, "ep", observed=y)
        fit = pml.fit()
    K, mu = 9 * np.exp(-naive.distances(xy, 0.3)), fit.params["mu"]
    _, left, mean, C = naive.Model("logit", 1.0 * y, np.full(60, mu), K[:60, :60]).ep(np.arange(60))
    assert fit.ep_error == pytest.approx(left, abs=1e-5)
    assert f"{left:+.3f}" in repr(fit)
    assert_allclose(fit.effects()["u"][["mean", "sd"]].T, [mean, C.diagonal() ** 0.5], atol=1e-4)
    B = np.linalg.solve(K[:60, :60], K[:60, 60:]).T
    variance = (K[60:, 60:] - B @ K[:60, 60:] + B @ C @ B.T).diagonal()
    found = fit.predict({"u": xy[60:]}, plug_in=True)
    assert_allclose([found["mean"], found["sd"]], [mu + B @ mean, variance**0.5], atol=1e-4)


def test_the_standard_errors_of_ela_draw_nothing(monkeypatch):
    fit = pml.fit(Clusters("logit", 400, 4, 1.0).model(), pml.ELA(200))
    for name in ("information", "identifiability", "uncertainty"):  # the fit's checks computed them
        vars(fit._solution).pop(name, None)
    evaluate, used = Marginal.evaluate, set()

    def noted(self, *args, **options):
        used.add(self.spec.method.name)
        return evaluate(self, *args, **options)

    monkeypatch.setattr(Marginal, "evaluate", noted)
    assert np.isfinite(flat(fit.se)).all()
    assert used - {"laplace"} == {"ep"}


def test_a_method_given_to_the_fit_predicts_as_the_models_own():
    data, new = clusters(40, 3, 2.5, family="logit"), {"group": np.arange(5)}
    found, expected = (
        pml.fit(cluster_model(*data, pml.Bernoulli(), method=own), "ep").predict(
            new, {"X": np.ones((5, 2))}
        )
        for own in ("laplace", "ep")
    )
    assert_allclose(found["sd"], expected["sd"], rtol=1e-6)


@pytest.mark.parametrize("method", ["ep", "quadrature"])
def test_the_effects_of_groups_are_exact(method):
    group, _, y = clusters(30, 6, 5, family="logit")
    with pm.Model():
        pml.GLMM(
            "y",
            pml.Bernoulli(),
            pm.Flat("mu"),
            {"g": pml.Grouped(group, 6.0)},
            "laplace",
            observed=y,
        )
        fit = pml.fit(method=method)
    g = np.linspace(-50, 50, 20_001)[:, None]
    rows = naive.log_density("logit", y, fit.params["mu"] + g)
    w = special.softmax(rows.reshape(-1, 30, 6).sum(axis=2) - g**2 / 72, axis=0)
    mean, table = (w * g).sum(axis=0), fit.effects()["g"]
    assert_allclose(table[["mean", "sd"]].T, [mean, (w * (g - mean) ** 2).sum(0) ** 0.5], atol=1e-5)
    assert_allclose(table["mode"], g[w.argmax(axis=0), 0], atol=0.005)
    at_mode = fit.predict({"g": np.arange(30)}, method="mode", plug_in=True)
    assert_allclose(at_mode["mean"], fit.params["mu"] + table["mode"], atol=1e-6)


def test_a_check_blames_the_algorithm():
    fit = pml.fit(Clusters("logit", 100, 2, 2.0).model(), "ep", algorithm="aemg")
    (finding,) = fit.check().findings
    assert "algorithm 'aemg' is biased" in finding.cause


def test_an_automatic_glmm_does_not_hide_the_bias_of_another():
    (group, _, y), (herd, _, counts) = clusters(300, 2, 2, family="logit"), clusters()
    with pm.Model():
        herds, pairs = pml.Grouped(herd, pm.HalfFlat("tau")), pml.Grouped(group, pm.HalfFlat("s"))
        pml.GLMM("n", pml.Poisson(), pm.Flat("a"), {"herd": herds}, "auto", observed=counts)
        pml.GLMM("y", pml.Bernoulli(), pm.Flat("b"), {"pair": pairs}, "laplace", observed=y)
        with pytest.warns(pml.LaplaceWarning, match="first-order .* would move s "):
            pml.fit()


class TestSampling:
    group, _, y = clusters(200, 2, 2.5, family="logit")

    def model(self, method):
        with pm.Model() as model:
            effects = {"g": pml.Grouped(self.group, pm.Gamma("sigma", 2, 0.7))}
            pml.GLMM("y", pml.Bernoulli(), 0.5, effects, method, observed=self.y)
        return model

    def exact(self, sigma):
        return naive.grouped_loglik("logit", self.y, np.full(len(self.y), 0.5), self.group, sigma)

    def exact_mean(self):
        grid = np.arange(0.1, 9, 0.1)
        logs = [self.exact(sigma) for sigma in grid]
        return special.softmax(logs + stats.gamma.logpdf(grid, 2, scale=1 / 0.7)) @ grid

    def test_the_posterior_is_the_exact_one(self):
        idata = pml.sample(self.model("auto"), 300, random_seed=0, progressbar=False, cores=1)
        sigma = idata["posterior"]["sigma"].to_numpy()
        assert idata["posterior"].attrs["method"] == "ep"
        assert sigma.mean() == pytest.approx(self.exact_mean(), abs=0.15 * sigma.std())

    def test_the_first_order_warns(self):
        with pytest.warns(pml.LaplaceWarning, match="first-order approximation is biased"):
            pml.sample(self.model("laplace"), 100, random_seed=0, progressbar=False, cores=1)

    @pytest.mark.usefixtures("uncompiled")
    def test_the_op_decides_once_and_says_so(self, caplog):
        model = self.model("auto")
        with caplog.at_level(logging.INFO, "pymc"):
            logp = model.compile_logp(model["y"])
            found = [logp({"sigma_log__": np.log(s)}) for s in (0.1, 2.0)]
        assert caplog.messages == ["method='auto' takes 'ep' for these data."]
        assert_allclose(found, [self.exact(0.1), self.exact(2.0)], atol=1e-6)


def test_a_glmm_is_accurate_by_default():
    rng, pair = np.random.default_rng(3), np.repeat(np.arange(60), 2)
    y = rng.logistic(size=120) < 1.5 * rng.normal(size=60)[pair]
    with pm.Model() as model:
        effects = {"pair": pml.Grouped(pair, pm.HalfNormal("sd", 3))}
        pml.GLMM("y", pml.Bernoulli(), pm.Normal("mu"), effects, observed=y)
    exact = pml.fit(model, "quadrature")
    assert pml.fit(model).params["sd"] == pytest.approx(exact.params["sd"], rel=0.01)
    assert pml.loglik(model, exact.params) == pytest.approx(exact.loglik, abs=1e-3)
    effects = {"pair": pml.Grouped(pair, exact.params["sd"])}
    counts = pml.GLMM.dist(pml.Bernoulli(), exact.params["mu"], effects)
    logp = pm.logp(counts, y.astype(int)).eval(mode="FAST_COMPILE")
    assert logp == pytest.approx(exact.loglik, abs=1e-3)
