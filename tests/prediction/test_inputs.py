"""`at` and `data` as users give them: the same answer, a warning or a clear refusal."""

import pickle
from functools import cache

import geopandas
import numpy as np
import pandas as pd
import polars
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_laplace as pml
from tests.prediction.reference import COUNTS, GROUP, NEW, OLD, XY, X

AT = {"field": XY[OLD:], "group": GROUP[:NEW]}
DATA = {"x": X[OLD:, 1], "time": np.arange(1, NEW + 1)}


def declare(xy=XY[:OLD], labels=GROUP[:OLD], x=X[:OLD, 1], y=COUNTS, form=lambda x: x, **options):
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=2)
        eta = beta[0] + beta[1] * form(pm.Data("x", x)) + np.log(pm.Data("time", np.ones(OLD, int)))
        cov = pm.gp.cov.Matern32(2, ls=pm.HalfFlat("ls"))
        field = pml.Field(pm.Data("xy", xy), cov, pm.HalfFlat("sigma"), **options)
        effects = {"field": field, "group": pml.Grouped(labels, 0.2)}
        pml.GLMM("y", pml.Poisson(), eta, effects, "laplace", observed=y)
    return model


@cache
def fitted():
    return pml.fit(declare())


def assert_same(found, expected=None, rtol=1e-10):
    expected = fitted().predict(AT, DATA) if expected is None else expected
    assert_allclose(found.to_dataarray(), expected.to_dataarray(), rtol=rtol, atol=rtol)


def shuffled_index(values):
    return pd.Series(values, np.arange(NEW)[::-1])


@pytest.mark.parametrize(
    ("table", "column"),
    [
        (np.ndarray.tolist, np.ndarray.tolist),
        (lambda a: tuple(map(tuple, a)), lambda a: tuple(a.tolist())),
        (pd.DataFrame, lambda a: shuffled_index(a).convert_dtypes()),
        (polars.DataFrame, polars.Series),
        (xr.DataArray, xr.DataArray),
        (lambda a: geopandas.GeoSeries.from_xy(*a.T), lambda a: a[:, None]),
    ],
)
def test_forms_of_columns(table, column):
    at = {"field": table(AT["field"]), "group": column(AT["group"])}
    assert_same(fitted().predict(at, {name: column(own) for name, own in DATA.items()}))


def test_one_row_serves_every_point():
    full = {"field": XY[OLD:], "group": ["b"] * NEW}, {"x": np.zeros(NEW), "time": [2.5] * NEW}
    expected = fitted().predict(*full)
    assert_same(fitted().predict(AT | {"group": "b"}, {"x": 0, "time": [2.5]}), expected)
    one = fitted().predict({"field": XY[OLD].tolist(), "group": "b"}, {"x": 0, "time": 2.5})
    assert_same(one, expected.isel(point=[0]))
    unit = fitted().predict(full[0], {"x": 0, "time": 1})
    assert_allclose(expected["mean"] - unit["mean"], np.log(2.5))  # though the pm.Data is integer


def test_results_carry_their_places_and_survive_netcdf(tmp_path):
    found = fitted().predict(AT, DATA, threshold=[1.0, 2.0])
    assert_array_equal(found["group_label"], AT["group"])
    assert_array_equal(np.c_[found["field_x0"], found["field_x1"]], AT["field"])
    assert_array_equal(fitted().predict()["group_label"], GROUP[:OLD])
    for k, result in enumerate([found, fitted().predict_draws(AT, DATA, draws=3).to_dataset()]):
        result.to_netcdf(tmp_path / f"{k}.nc", engine="h5netcdf")
        xr.testing.assert_identical(
            xr.load_dataset(tmp_path / f"{k}.nc", engine="h5netcdf"), result
        )


@pytest.mark.parametrize("options", [{}, {"approx": pml.Vecchia(10)}], ids=["exact", "vecchia"])
def test_units_origins_and_labels_do_not_matter(options):
    def metres(xy):
        return 1000 * xy + [500_000, 6_200_000]

    def dates(labels):
        return pd.to_datetime([f"2020-01-{ord(label) - 90}" for label in labels])

    other = pml.fit(declare(metres(XY[:OLD]), dates(GROUP[:OLD]), 2000 + 9 * X[:OLD, 1], **options))
    at = {"field": metres(AT["field"]), "group": dates(AT["group"])}
    expected = pml.fit(declare(**options)).predict(AT, DATA)
    assert_same(other.predict(at, DATA | {"x": 2000 + 9 * DATA["x"]}), expected, rtol=1e-4)
    with pytest.warns(pml.LaplaceWarning, match="mismatch of units") as caught:
        other.predict(at | {"field": at["field"] / 1000}, DATA)
    assert [warning.filename for warning in caught] == [__file__]


def test_an_unseen_label_has_the_population_distribution():
    with pytest.warns(pml.LaplaceWarning, match=r"unseen labels: \['new'\]"):
        found = fitted().predict({"field": None, "group": ["new", "a"]}, effects_only=True)
    assert_allclose(found[["mean", "sd"]].isel(point=0).to_dataarray(), [0, 0.2], atol=1e-12)
    assert found["sd"][1] < 0.2
    assert found["group_label"].values.tolist() == ["new", "a"]


@pytest.mark.filterwarnings("ignore:.*missing:pymc_laplace.LaplaceWarning")
def test_missing_rows_are_predicted_as_new_ones():
    fit = pml.fit(declare(y=np.where(np.arange(OLD) < 5, np.nan, COUNTS)))
    new = fit.predict({"field": XY[:5], "group": GROUP[:5]}, {"x": X[:5, 1], "time": 1})
    assert_same(fit.predict().isel(point=slice(5)), new)


def test_no_exposure_gives_no_counts():
    data = DATA | {"time": np.arange(NEW)}
    for scale in ("response", "observation"):
        table = fitted().predict(AT, data, scale, threshold=0).to_dataarray().values
        assert_array_equal(table[:, 0], 0)
        assert (table[:2, 1:] > 0).all()
    assert_array_equal(fitted().predict_draws(AT, data, "observation", draws=5)[:, 0], 0)


def test_the_model_and_the_fit_are_independent():
    model = declare()
    fit = pml.fit(model)
    fit.predict(AT, DATA)
    assert_array_equal(model["x"].get_value(), X[:OLD, 1])
    pm.set_data({"x": np.zeros(OLD), "xy": XY[:OLD] + 3}, model)
    assert_same(fit.predict(AT, DATA))
    assert_same(pickle.loads(pickle.dumps(fit)).predict(AT, DATA | {"xy": AT["field"]}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"at": XY}, "`at` must be a dict"),
        ({"at": {"field": XY[OLD:]}}, "leaves the effect 'group' unspecified"),
        ({"at": AT | {"x": 1}}, "Covariates and offsets go in `data`"),
        ({"at": AT | {"field": XY[OLD:].T}}, "has 14 columns, but the field has 2"),
        ({"at": AT | {"field": XY[OLD:] * [1, np.nan]}}, r"at\['field'\].*missing.*row 0"),
        ({"at": AT | {"group": ["a", None] * 7}}, r"at\['group'\].*missing.*row 1"),
        ({"at": AT | {"field": XY}}, "numbers of rows differ"),
        ({"at": {"field": [], "group": []}, "data": {"x": 0, "time": 1}}, "no points"),
        ({"data": None}, "leaves unspecified"),
        ({"data": {"x": 0}}, r"\['time'\].*leaves unspecified"),
        ({"at": {"field": XY[:OLD], "group": "a"}, "data": {"time": 1}}, r"\['x'\].*unspecified"),
        ({"data": DATA | {"z": 1}}, "names 'z'"),
        ({"data": DATA | {"xy": XY[:NEW]}}, "plays no part"),
        ({"data": DATA | {"x": [np.nan] * NEW}}, "missing values: row 0"),
        ({"data": DATA | {"x": ["1"] * NEW}}, "holds text"),
        ({"data": DATA | {"x": X[OLD:]}}, r"shape \(14, 2\)"),
        ({"data": DATA | {"time": 3.0 - np.arange(NEW)}}, "not finite: row 4"),
        ({"scale": "log"}, "Unknown scale"),
        ({"method": "kriging"}, "Unknown method"),
        ({"prob": 95}, "between 0 and 1"),
        ({"threshold": np.nan}, "`threshold` has missing"),
        ({"trials": 3, "scale": "observation"}, "Binomial and Bernoulli"),
        ({"var_name": "z"}, "`var_name` must name"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fitted().predict(**{"at": AT, "data": DATA} | changes)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda x: x + X[:OLD, 1] ** 2, "Declare that array as a pm.Data"),
        (lambda x: x.cumsum(), "each row must depend on its own data alone"),
    ],
)
def test_an_eta_that_has_no_value_at_new_rows(form, message):
    fit = pml.fit(declare(form=form))
    with pytest.raises(ValueError, match=message):
        fit.predict({"field": XY[:OLD], "group": "a"}, {"x": X[:OLD, 1], "time": 1})
    assert np.isfinite(fit.predict()["sd"]).all()


def test_factors_trials_and_several_glmms():
    level, n = np.arange(OLD) % 3, 20 + np.arange(OLD)
    with pm.Model() as model:
        beta, group = pm.Flat("beta", shape=3), pml.Grouped(GROUP[:OLD], 0.3)
        pml.GLMM("a", pml.Poisson(), pm.Flat("rate"), {}, observed=COUNTS)
        eta = beta[pm.Data("level", level)]
        pml.GLMM("b", pml.Binomial(n), eta, {"group": group}, "laplace", observed=COUNTS.clip(0, n))
    fit = pml.fit(model)
    alone = fit.predict({}, var_name="a")
    assert_allclose(
        [alone["mean"], alone["sd"] ** -2], [[np.log(COUNTS.mean())], [COUNTS.sum()]], 1e-5
    )

    arguments = {"group": None}, {"level": [2, 0]}
    found = fit.predict(*arguments, var_name="b")
    assert_allclose(found["mean"], fit.params["beta"][[2, 0]])
    assert_allclose(found["sd"], fit.se["beta"][[2, 0]], rtol=1e-6)
    counts = fit.predict(*arguments, "observation", trials=[10, 0], var_name="b")
    rates = fit.predict(*arguments, "response", var_name="b")
    assert_allclose(counts["mean"], rates["mean"] * [10, 0])
    assert counts["upper"][1] == 0
    with pytest.raises(ValueError, match="or pass `trials`"):
        fit.predict(*arguments, "observation", var_name="b")
    for bad, message in [(0.5, "fractions"), (3, "cannot be evaluated"), (-1, "negative")]:
        with pytest.raises(ValueError, match=message):
            fit.predict({"group": None}, {"level": [bad, 0]}, var_name="b")


def test_a_separated_level_is_named():
    level = np.arange(OLD) % 3
    with pm.Model() as model:
        eta = pm.Flat("beta", shape=3)[pm.Data("level", level)]
        effects = {"group": pml.Grouped(np.arange(OLD) // 6, 0.3)}
        pml.GLMM("y", pml.Poisson(), eta, effects, "laplace", observed=COUNTS * (level < 2))
    with pytest.warns(pml.LaplaceWarning):
        fit = pml.fit(model)
    assert (fit.predict({"group": 0}, {"level": [0, 1]})["sd"] < 0.5).all()
    with pytest.warns(pml.LaplaceWarning, match="1 of the points, from row 1"):
        fit.predict({"group": 0}, {"level": [0, 2]})


@pytest.mark.filterwarnings("ignore::pymc_laplace.LaplaceWarning")
@pytest.mark.parametrize("options", [{}, {"approx": pml.Vecchia(10)}], ids=["exact", "vecchia"])
def test_a_field_without_signal_still_predicts(options):
    fit = pml.fit(declare(y=4 + np.arange(OLD) % 2, **options))
    assert fit.params["sigma"] < 1e-3
    known, uncertain = (fit.predict(AT, DATA, plug_in=plug_in)["sd"] for plug_in in (True, False))
    assert ((known < uncertain) & (uncertain < 0.4)).all()
    assert np.isfinite(fit.predict_draws(AT, DATA, draws=3)).all()
