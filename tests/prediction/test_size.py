"""Large predictions: their memory, their progress bar, and Ctrl-C."""

import signal
import tracemalloc

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace import progress
from pymc_laplace.prediction.summary import Summary
from tests.prediction import reference as ref


def grid(points):
    return {"field": np.random.default_rng(0).uniform(0, 10, (points, 2))}, {"X": [[1.0, 0.0]]}


def peak_megabytes(call, *arguments, **options):
    tracemalloc.start()
    try:
        call(*arguments, **options)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_each_further_point_costs_little_more_than_its_row_of_the_result():
    predict = ref.case("field").fit.predict
    small, large = (peak_megabytes(predict, *grid(n), progressbar=False) for n in (10**4, 10**5))
    assert (large - small) * 1e6 / 90_000 < 150  # bytes; a row of covariances alone is 368


def test_vecchia_forms_no_matrix_of_all_sites_or_all_points():
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 10, (6000, 2))
    with pm.Model() as model:
        field = pml.Field(xy, pm.gp.cov.Matern12(2, ls=1.0), approx=pml.Vecchia(4))
        pml.GLMM(
            "y", pml.Poisson(), 0.5, {"field": field}, "laplace", observed=rng.poisson(2, 6000)
        )
    fit, at = pml.fit(model), grid(6000)[0]
    fit.predict(grid(5)[0]), fit.predict_draws(grid(5)[0], draws=5)  # they load Numba's kernels
    assert peak_megabytes(fit.predict, at, progressbar=False) < 60  # one such matrix is 288
    assert peak_megabytes(fit.predict_draws, at, draws=5, progressbar=False) < 60
    assert peak_megabytes(fit.effects) < 60


def test_many_groups_follow_the_closed_form():
    rng, groups = np.random.default_rng(0), np.arange(150_000) // 3
    y = rng.normal(size=50_000)[groups] + rng.normal(size=len(groups))
    with pm.Model() as model:
        pml.GLMM("y", pml.Normal(1.0), 0.0, {"g": pml.Grouped(groups, 1.0)}, observed=y)
    fit, shrunk = pml.fit(model), np.bincount(groups, y) / 4
    for found in (fit.predict({"g": np.arange(50_000)}), fit.effects()["g"]):
        assert_allclose(found["mean"], shrunk, atol=1e-10)
        assert_allclose(found["sd"], 0.5)
    assert fit.predict_draws({"g": np.arange(50_000)}, draws=2).var("draw", ddof=1).mean() == (
        pytest.approx(0.25, rel=0.03)
    )


def test_joint_draws_of_too_many_exact_sites_are_refused():
    with pytest.raises(ValueError, match=r"20,000 sites.*Vecchia"):
        ref.case("field").fit.predict_draws(*grid(20_000))


def test_the_progress_bar_can_be_turned_off(monkeypatch, capsys):
    fit = ref.case("field").fit
    monkeypatch.setattr(progress, "QUIET", 0.0)
    fit.predict(*grid(10_000), progressbar=False)
    assert capsys.readouterr() == ("", "")
    fit.predict(*grid(10_000))
    assert "Predicting" in capsys.readouterr().err


def test_ctrl_c_stops_at_once_and_leaves_the_fit_usable(monkeypatch):
    c, add, chunks = ref.free_field(), Summary.add, []
    before, errors = c.fit.predict(c.at, ref.DATA), np.geterr()

    def interrupted(self, predicted):
        chunks.append(predicted.chunk)
        if len(chunks) == 3:
            signal.raise_signal(signal.SIGINT)
        add(self, predicted)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(progress, "QUIET", 0.0)
            patch.setattr(Summary, "add", interrupted)
            c.fit.predict(*grid(200_000))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(chunks) == 3 and chunks[-1].stop < 20_000
    assert np.geterr() == errors
    xr.testing.assert_identical(c.fit.predict(c.at, ref.DATA), before)
