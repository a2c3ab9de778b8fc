"""`Fit.check` says when the approximation is biased, by how much, and what to use."""

import re

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.core.marginal import Marginal
from tests.robustness.survey import both_paths, cluster_model, clusters, survey


def moves(first, better):
    return (better.summary()["estimate"] - first.summary()["estimate"]) / first.summary()["se"]


@both_paths
def test_binary_pairs_with_a_standard_deviation_of_two(path):
    data = clusters(groups=150, size=2, sd=2, family="logit")
    with pytest.warns(pml.LaplaceWarning, match="first-order .* biased.* sigma"):
        fit = pml.fit(cluster_model(*data, pml.Bernoulli(), path))
    exact, report = pml.fit(cluster_model(*data, pml.Bernoulli()), "quadrature"), fit.check()
    (finding,) = report.findings
    assert (report.ok, finding.kind) == (False, "bias")
    assert re.search(r"first-order .* biased.* sigma would move by about \+0\.\d", finding.cause)
    assert finding.remedy == f"Use method={report.reference}."
    assert report.reference == "'ep'"
    assert moves(fit, exact)["sigma"] > 1
    assert 0.5 < report.shifts["sigma"] / moves(fit, exact)["sigma"] < 1.5
    assert str(finding) in str(report)
    assert exact.check().ok


@pytest.mark.parametrize("reml", [False, True])
def test_the_first_order_is_not_called_biased_on_rongelap(dataset, reml):
    data = dataset("rongelap")
    with pm.Model():
        cov = pm.gp.cov.Matern12(2, pm.HalfFlat("ls"))
        field = pml.Field(data[["x", "y"]], cov, pm.HalfFlat("sigma"), pm.HalfFlat("tau"))
        eta = pm.Flat("mu") + np.log(data["time"].to_numpy())
        pml.GLMM("n", pml.Poisson(), eta, {"field": field}, "laplace", observed=data["count"])
        report = pml.fit(reml=reml).check()
    assert report.ok
    assert report.reference == "'ep'"
    assert report.shifts.abs().max() < 0.01
    assert str(report).startswith("No problems found.\nWith method='ep', the estimates would")


@pytest.mark.parametrize(("path", "reml"), [("dense", True), ("sparse", False)])
def test_the_shifts_are_those_of_a_refit(path, reml):
    model = survey().model(path)
    fit = pml.fit(model, reml=reml)
    assert_allclose(fit.check().shifts, moves(fit, pml.fit(model, "ep", reml)), atol=2e-3)


@pytest.mark.parametrize(
    ("method", "reference"),
    [
        ("laplace2", "'ep'"),
        ("ep", "pml.EP(corrected=True)"),
        (pml.ELA(400), "pml.EP(corrected=True)"),
    ],
)
def test_each_method_is_compared_with_a_better_one(method, reference):
    report = pml.fit(survey().model(), method).check()
    assert (report.ok, report.reference) == (True, reference)


def test_an_exact_method_needs_no_comparison():
    report = pml.fit(cluster_model(*clusters(family="normal"), pml.Normal(1.0))).check()
    assert (report.ok, report.reference, str(report)) == (True, None, "No problems found.")


@both_paths
def test_a_check_takes_fewer_evaluations_than_the_fit(path, monkeypatch):
    calls, evaluate = [], Marginal.evaluate

    def counted(*args, **options):
        calls.append(None)
        return evaluate(*args, **options)

    monkeypatch.setattr(Marginal, "evaluate", counted)
    fit = pml.fit(survey().model(path))
    fitting = len(calls)
    fit.check()
    assert 0 < len(calls) - fitting < fitting / 4


@pytest.mark.parametrize("method", ["laplace", "laplace2"])
def test_a_fit_finds_the_bias_that_a_check_does(method):
    rng, pair = np.random.default_rng(1), np.repeat(np.arange(150), 2)
    y = rng.logistic(size=300) < 1.7 * rng.normal(size=150)[pair]
    with pm.Model() as model:
        effects = {"pair": pml.Grouped(pair, pm.HalfFlat("sd"))}
        pml.GLMM("y", pml.Bernoulli(), pm.Flat("mu"), effects, method, observed=y)
    with pytest.warns(pml.LaplaceWarning, match="is biased here"):
        fit = pml.fit(model)
    exact = pml.fit(model, "quadrature")
    assert abs(fit.params["sd"] - exact.params["sd"]) > 0.25 * fit.se["sd"]
    assert [finding.kind for finding in fit.check().findings] == ["bias"]
