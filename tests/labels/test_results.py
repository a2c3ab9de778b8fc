"""Results carry the user's own labels and types, and can still be written to netCDF."""

import datetime

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.compat import get_group, new_idata
from pymc_laplace.tables.axes import storable

QUIET = {"progressbar": False, "cores": 1, "random_seed": 1}
GROUP, LEVELS = np.repeat(np.arange(3), 8), np.array([-9.0, 1.0, 8.0])
Y = np.random.default_rng(0).normal(LEVELS[GROUP], 0.3)
LABELS = {
    "periods": pd.period_range("2020-01", periods=3, freq="M"),
    "dates": pd.Index([datetime.date(2020, 1, day) for day in (1, 2, 3)]),
    "nanoseconds": pd.date_range("2020-01-01", periods=3, unit="ns"),
    "time zone": pd.date_range("2020-01-01", periods=3, tz="Europe/Paris"),
    "durations": pd.to_timedelta([1, 2, 3], "D"),
    "intervals": pd.CategoricalIndex(pd.interval_range(0, 3)),
    "tuples": pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
    "categories": pd.CategoricalIndex([30, 10, 20], [30, 10, 20]),
}
kinds = pytest.mark.parametrize("kind", LABELS)


def assert_labels(index, labels):
    assert list(index) == list(labels)
    assert all(map(isinstance, index.tolist(), map(type, labels.tolist())))


def draws(**values):
    arrays = {name: (("chain", "draw"), np.full((1, 20), x)) for name, x in values.items()}
    return xr.Dataset(arrays, {"chain": [0], "draw": np.arange(20)})


def saved(idata, path):
    idata.to_netcdf(str(path), engine="h5netcdf")
    return az.from_netcdf(str(path))


@kinds
def test_groups_keep_their_labels_in_every_result(kind, tmp_path):
    labels = LABELS[kind]
    with pm.Model() as model:
        effects = {"u": pml.Grouped(labels[GROUP], 10.0)}
        pml.GLMM("y", pml.Normal(0.3), pm.Normal("mu"), effects, observed=Y)
    idata = pml.recover_effects(new_idata(posterior=draws(mu=0.0)), model, **QUIET)
    u = idata["posterior"]["u"]
    assert_labels(u.indexes["u_level"], labels)
    assert u.sel(u_level=labels[2]).mean() == pytest.approx(8, abs=0.3)
    assert len(az.summary(idata, var_names=["u"], kind="stats")) == 3
    back = pml.sample_conditional_predictive(saved(idata, tmp_path / "draws.nc"), model, **QUIET)
    assert_allclose(back["posterior_predictive"]["y"][0].mean("draw"), LEVELS[GROUP], atol=0.6)

    fit = pml.fit(model)
    assert_labels(fit.effects()["u"].index, labels)
    assert_labels(pd.Index(fit.predict()["u_label"].values), labels[GROUP])
    prediction = fit.predict(at={"u": labels[::-1]})
    assert_labels(pd.Index(prediction["u_label"].values), labels[::-1])
    prediction.to_netcdf(tmp_path / "prediction.nc", engine="h5netcdf")
    pml.plots.caterpillar(prediction)
    plt.close("all")


@kinds
def test_a_dimension_of_the_model_keeps_its_labels_and_pymc_keeps_the_effects(kind, tmp_path):
    labels = LABELS[kind]
    with pm.Model(coords={"month": labels}) as model:
        slope = pm.Normal("slope", 0, 0.01, dims="month")
        u = pm.Normal("u", 0, pm.LogNormal("s", 2, 0.1), dims="month")
        pm.Normal("y", (u + slope)[GROUP], 0.3, observed=Y)
    marginal = pml.marginalize(model)
    idata = pml.fit(marginal, priors=True).to_arviz(draws=20, chains=1, random_seed=1)
    assert_labels(idata["posterior"].indexes["month"], labels)
    posterior = get_group(idata, "posterior").drop_attrs()
    as_pymc_has_it = posterior.assign_coords(month=labels.to_numpy())
    as_text = posterior.assign_coords(month=storable(labels)).isel(month=[2, 0, 1])
    for given in (as_text, as_pymc_has_it, posterior):
        idata = pml.recover_effects(new_idata(posterior=given), marginal, **QUIET)
        u = idata["posterior"]["u"].mean(["chain", "draw"])
        assert_allclose([u.sel(month=label) for label in labels], LEVELS, atol=0.3)
    assert_labels(u.indexes["month"], labels)
    saved(idata, tmp_path / "draws.nc")
    if kind != "tuples":  # which PyMC takes for a matrix
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            new = pm.sample_posterior_predictive(
                idata, model, random_seed=1, progressbar=False, return_inferencedata=False
            )
        assert_allclose(new["y"][0].mean(axis=0), LEVELS[GROUP], atol=0.6)


def test_copies_and_rows_keep_their_labels(tmp_path):
    months, days = LABELS["periods"], pd.date_range("2020-01-01", periods=24, tz="UTC")
    with pm.Model(coords={"day": days}) as model:
        effects = {"u": pml.Replicated(pml.AR1(np.arange(24) % 8, 0.9, 5.0), months[GROUP])}
        pml.GLMM("y", pml.Normal(0.3), pm.Normal("mu"), effects, observed=Y, dims="day")
    fit = pml.fit(model)
    assert_labels(fit.simulate(2).indexes["day"], days)
    assert_labels(pd.Index(fit.predict()["u_by"].values), months[GROUP])
    idata = fit.to_arviz(draws=3, chains=1, random_seed=1)
    pml.compute_log_likelihood(pml.sample_conditional_predictive(idata, model, **QUIET), model)
    assert idata["posterior"]["u_copy"].values[9] == "2020-02:1"
    assert_labels(pd.Index(idata["posterior"]["u_copy_by"].values), months[GROUP])
    assert len(az.summary(idata, var_names=["u"], kind="stats")) == 24
    for group in ("observed_data", "posterior_predictive", "log_likelihood"):
        assert_labels(idata[group].indexes["day"], days)
    saved(idata, tmp_path / "draws.nc")


@pytest.mark.filterwarnings("ignore:The (NUTS reference|run of .*) has not converged")
def test_the_reference_of_a_comparison_keeps_the_labels(uncompiled, tmp_path):
    with pm.Model() as model:
        effects = {"u": pml.Grouped(LABELS["periods"][GROUP], 10.0)}
        pml.GLMM("y", pml.Normal(0.3), pm.Normal("mu"), effects, observed=Y)
    short = {"tune": 5, "max_treedepth": 2, "nuts_sampler": "pymc"}
    comparison = pml.compare_with_nuts(
        model, sampler="independence", reference_kwargs=short, draws=20, chains=1, **QUIET
    )
    assert_labels(comparison.idata["nuts"]["posterior"].indexes["u_level"], LABELS["periods"])
    saved(comparison.idata["nuts"], tmp_path / "draws.nc")
    comparison.plot(["u"])


@pytest.mark.parametrize("kind", ["periods", "tuples"])
def test_a_formula_keeps_the_labels_of_its_groups_and_of_new_rows(kind, tmp_path):
    labels = LABELS[kind]
    fit = pml.fit(pml.from_formula("y ~ (1 | g)", pd.DataFrame({"y": Y, "g": list(labels[GROUP])})))
    assert_labels(fit.effects()["g"].index, labels)
    prediction = fit.predict(pd.DataFrame({"g": list(labels)}, labels))
    assert_allclose(prediction["mean"], LEVELS, atol=0.3)
    assert_labels(prediction.indexes["point"], labels)
    assert_labels(prediction["g_label"].values, labels)
    prediction.to_netcdf(tmp_path / "prediction.nc", engine="h5netcdf")
