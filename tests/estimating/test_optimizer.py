"""`fit.optimizer` tells what the search did."""

import pickle

import numpy as np
import pytest

import pymc_laplace as pml
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.problem import Objective
from pymc_laplace.estimating.search import multistart
from tests import naive
from tests.core.models import Clusters

MODEL = Clusters("poisson", 20, 5, 0.8)


def test_it_lists_every_run_and_counts_every_gradient(monkeypatch):
    calls, call = [], Objective.__call__
    monkeypatch.setattr(Objective, "__call__", lambda *args: calls.append(1) or call(*args))
    searched, search = [], multistart.bfgs

    def counted(*args, **options):
        before, top = len(calls), search(*args, **options)
        searched.append(len(calls) - before)
        return top

    monkeypatch.setattr(multistart, "bfgs", counted)
    fit = pml.fit(MODEL.model(), "laplace2", start={"sigma": 3.0})
    summary = fit.optimizer
    assert summary.evaluations == sum(searched) > 0
    assert summary.runs["origin"].tolist()[:2] == ["the data", "`start`"]
    assert summary.starts["sigma"][1] == pytest.approx(3.0)
    assert summary.runs["loglik"].iloc[-1] == fit.loglik
    assert summary.message.startswith("converged") and summary.gradient.abs().max() < 1e-3
    assert str(pickle.loads(pickle.dumps(fit)).optimizer) == str(summary)


def test_it_says_why_a_search_stopped_short_and_how_steep_it_was(monkeypatch):
    monkeypatch.setattr(tuning, "MAX_ITERATIONS", 0)
    with pytest.warns(pml.LaplaceWarning, match="did not converge"):
        fit = pml.fit(model := MODEL.model())
    assert "limit of 0 iterations" in fit.optimizer.message

    def along(t):
        return pml.loglik(model, fit.params | {"sigma": fit.params["sigma"] * np.exp(t)})

    assert fit.optimizer.gradient.index.tolist() == ["beta[0]", "beta[1]", "sigma"]
    assert fit.optimizer.gradient["sigma"] == pytest.approx(naive.difference(along), abs=1e-5)
