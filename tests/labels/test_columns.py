"""Named columns and labelled values are matched by name, or the mismatch is reported."""

from functools import cache, partial

import geopandas
import numpy as np
import pandas as pd
import polars
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_laplace as pml

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(rng.uniform(0, 4, (60, 4)), columns=["north", "east", "age", "dose"]).assign(
    one=1.0, school=np.arange(60) % 3, room=np.arange(60) % 4
)
FRAME["y"] = np.sin(FRAME["north"]) + FRAME["age"] - FRAME["dose"] / 2 + rng.normal(0, 0.3, 60)
NEW, TERMS = FRAME.head(5).assign(north=lambda f: f["north"] + 0.1), ["one", "age", "dose"]


def declare(frame=FRAME, dims=("row", "term"), ls=lambda: [1.0, 3.0], sd=(0.1, 0.4)):
    with pm.Model(coords={"term": TERMS, "row": frame.index}) as model:
        eta = pm.Data("X", frame[TERMS], dims=dims) @ pm.Flat("beta", dims="term")
        effects = {
            "field": pml.Field(frame[["north", "east"]], pm.gp.cov.Matern32(2, ls())),
            "class": pml.Grouped(frame[["school", "room"]], sd, frame[["one", "age"]]),
        }
        pml.GLMM("y", pml.Normal(0.3), eta, effects, observed=frame["y"], dims="row")
    return model


@cache
def fitted(dims=("row", "term")):
    return pml.fit(declare(dims=dims))


def predict(take, fit=None):
    at = {"field": take(["north", "east"]), "class": (take(["school", "room"]), take(TERMS[:2]))}
    return (fit or fitted()).predict(at, {"X": take(TERMS)}).to_dataarray()


def by_position(names):
    return NEW[names].to_numpy()


FORMS = {
    "reversed": lambda names: NEW[names[::-1]],
    "whole frame": lambda names: NEW.assign(note="text"),
    "polars": lambda names: polars.DataFrame({name: NEW[name].to_numpy() for name in names[::-1]}),
    "xarray": lambda names: xr.DataArray(NEW[names[::-1]]),
    "with geometry": lambda names: geopandas.GeoDataFrame(
        NEW, geometry=geopandas.points_from_xy(NEW["east"], NEW["north"])
    ),
}


@pytest.mark.parametrize("take", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("dims", [("row", "term"), None])
def test_columns_in_any_order(take, dims):
    assert_allclose(predict(take, fitted(dims)), predict(by_position), atol=1e-8)


def test_one_row_and_transposed_dimensions():
    at, expected = {"field": None, "class": None}, NEW[TERMS] @ fitted().params["beta"]
    transposed = xr.DataArray(NEW[TERMS[::-1]], dims=("row", "term")).T
    assert_allclose(fitted().predict(at, {"X": transposed})["mean"], expected)
    assert_allclose(fitted().predict(at, {"X": NEW[TERMS[::-1]].iloc[1]})["mean"], expected[1])


def test_new_data_for_the_own_rows_follow_their_labels():
    shuffled = FRAME[TERMS].sample(frac=1, random_state=0)
    assert_allclose(fitted().predict(data={"X": shuffled})["mean"], fitted().predict()["mean"])


def test_other_names_are_reported():
    at = {"field": None, "class": None}
    with pytest.raises(ValueError, match=r"\['dose'\] is missing"):
        fitted().predict(at, {"X": NEW[["age", "one", "north"]]})
    with pytest.warns(pml.LaplaceWarning, match="matched by position"):
        found = predict(lambda names: NEW[names].rename(columns={"east": "E"}))
    assert_allclose(found, predict(by_position))


def test_labelled_parameters_and_values():
    beta = {"beta": [0.2, 1.0, -0.5]}
    expected = pml.loglik(declare(), beta)
    series = pd.Series(beta["beta"], TERMS)[::-1]
    for value in (series, xr.DataArray(series, dims="term")):
        assert pml.loglik(declare(), {"beta": value}) == pytest.approx(expected)
    assert pml.loglik(declare(sd=pd.Series({"age": 0.4, "one": 0.1})), beta) == pytest.approx(
        expected
    )

    def ls():
        pm.modelcontext(None).add_coord("axis", ["east", "north"])
        return pm.HalfFlat("ls", dims="axis")

    assert pml.loglik(declare(ls=ls), beta | {"ls": [3.0, 1.0]}) == pytest.approx(expected)
    with pytest.raises(ValueError, match="is missing"):
        pml.fit(declare(), start={"beta": series.rename({"age": "Age"})})


def rows(labels, y, **options):
    with pm.Model(coords={"site": list("abcd")}):
        pml.GLMM("y", pml.Poisson(), 0.0, {"g": pml.Grouped(labels, 1.0)}, observed=y, **options)


def test_columns_of_differently_sorted_frames():
    frame = pd.DataFrame({"g": [1, 1, 2, 2], "y": [4, 0, 3, 1]}, list("abcd"))
    ordered = frame.sort_values("y")
    rows(ordered["g"], ordered["y"])
    with pytest.raises(ValueError, match=r"`observed` and `labels` of 'g'.*row 0 is 'b'"):
        rows(frame["g"], ordered["y"])
    with pytest.raises(ValueError, match="the dimension 'site'"):
        rows(ordered["g"], ordered["y"], dims="site")
    frame = frame.reset_index()
    with pytest.warns(pml.LaplaceWarning, match="different orders"):
        rows(frame["g"], frame.sort_values("y")["y"])
    new = NEW.set_index(NEW.index + 10)
    with pytest.raises(ValueError, match="different orders"):
        fitted().predict({"field": new, "class": None}, {"X": new[::-1]})


@pytest.mark.parametrize("form", [list, pd.Categorical, lambda v: pd.DataFrame({"a": v, "b": 1})])
def test_labels_that_differ_by_case(form):
    with pytest.warns(pml.LaplaceWarning, match="Elm.*elm"):
        pml.Grouped(form(["Elm", "elm", "Ash"]), 1.0)


@pytest.mark.parametrize(
    ("values", "argument", "remedy"),
    [
        (["2021-03-01", "2021-03-08"], "coords", "to_datetime"),
        (["1/3/2021", "8 Mar 2021 10:30"], "eta", "to_datetime"),
        (["N", "Y"], "observed", r"map\(\{'N': 0, 'Y': 1\}\)"),
        (["present", "absent"], "observed", r"'present': 1, 'absent': 0"),
        (["low", "mid", "high"], "observed", "categories"),
        (["clay", "sand"], "design", "get_dummies"),
        (["1", "2", "3+"], "observed", "read_csv"),
        (["1,5", "2,25"], "coords", "decimal"),
    ],
)
def test_text_gets_its_own_remedy(values, argument, remedy):
    given = dict.fromkeys(["coords", "design", "eta", "observed"], np.ones(len(values)))
    given[argument] = pd.Series(values)
    with (
        pytest.raises(ValueError, match=f"`{argument}` holds text.*{remedy}") as caught,
        pm.Model(),
    ):
        effects = {
            "f": pml.Field(given["coords"], pm.gp.cov.Matern12(1, 1.0)),
            "g": pml.Grouped(values, 1.0, given["design"]),
        }
        pml.GLMM("y", pml.Bernoulli(), given["eta"], effects, "laplace", observed=given["observed"])
    assert ("read_csv" in str(caught.value)) == (remedy in ("read_csv", "decimal"))


@pytest.mark.parametrize("kernel", [partial(pml.Matern, 2, nu=1.5), partial(pml.Spherical, 2)])
def test_a_labelled_range_finds_its_column(kernel):
    sites = pd.DataFrame(np.random.default_rng(0).random((9, 2)), columns=["east", "north"])

    def logp(ls):
        dist = pml.GLMM.dist(pml.Normal(0.1), 0.0, {"u": pml.Field(sites, kernel(ls))})
        return pm.logp(dist, sites["east"].to_numpy()).eval(mode="FAST_COMPILE")

    ls = pd.Series({"north": 4.0, "east": 1.0})
    assert logp(ls) == logp(ls.to_xarray()) == logp([1.0, 4.0]) != logp([4.0, 1.0])


def test_a_parameter_of_any_kernel_finds_its_column():
    sites = pd.DataFrame(np.random.default_rng(0).random((9, 2)), columns=["east", "north"])

    def loglik(axes, values):
        with pm.Model(coords={"axis": axes}) as model:
            kernel = pm.gp.cov.Periodic(2, period=2.0, ls=pm.HalfFlat("ls", dims="axis"))
            field = {"u": pml.Field(sites, kernel)}
            pml.GLMM("y", pml.Normal(0.1), 0.0, field, observed=sites["east"])
        return pml.loglik(model, {"ls": values})

    assert loglik(["north", "east"], [4, 1]) == pytest.approx(loglik(["east", "north"], [1, 4]))
