"""Columns and labels give the same answer in whatever form they arrive."""

import datetime

import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse

import pymc_laplace as pml
from tests import naive
from tests.robustness.survey import (
    NEW,
    NEW_DATA,
    PARAMS,
    ROWS,
    assert_same_fit,
    assert_same_prediction,
    both_paths,
    clean_fit,
    survey,
)

COLUMNS = {
    "list": lambda v: v.tolist(),
    "tuple": lambda v: tuple(v.tolist()),
    "pandas": pd.Series,
    "polars": pl.Series,
    "xarray": xr.DataArray,
    "float32": lambda v: v.astype("float32"),
    "uint8": lambda v: v.astype("uint8"),
    "objects": lambda v: v.astype(object),
    "big-endian": lambda v: v.astype(">f8"),
    "nullable": lambda v: pd.Series(v, dtype="Int64"),
    "categorical": lambda v: pd.Series(v, dtype="category"),
    "column vector": lambda v: v[:, None],
    "frame of one column": pd.DataFrame,
    "unmasked": np.ma.masked_invalid,
    "pm.Data": lambda v: pm.Data(f"data{len(pm.modelcontext(None).named_vars)}", v),
}
COORDS = {
    "list": lambda v: v.tolist(),
    "pandas": pd.DataFrame,
    "nullable": lambda v: pd.DataFrame(v, dtype="Float64"),
    "polars": lambda v: pl.DataFrame(v, orient="row"),
    "xarray": xr.DataArray,
    "float32": lambda v: v.astype("float32"),
    "fortran": np.asfortranarray,
    "GeoSeries": lambda v: geopandas.GeoSeries.from_xy(*v.T, crs=32633),
    "GeoDataFrame": lambda v: geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(*v.T)),
    "list of points": lambda v: list(geopandas.points_from_xy(*v.T)),
}
NAMES = ["Åsa", "bo", "Cy", "di di", "e", "10"]
DAYS = pd.date_range("2021-03-01", periods=6, freq="7D")
LABELS = {
    "strings": (NAMES, np.array),
    "list": (NAMES, list),
    "pandas strings": (NAMES, lambda v: pd.Series(v, dtype="string")),
    "polars": (NAMES, pl.Series),
    "polars categorical": (NAMES, lambda v: pl.Series(v, dtype=pl.Categorical)),
    "xarray": (NAMES, xr.DataArray),
    "unused levels": (NAMES, lambda v: pd.Categorical(v, ["none", *NAMES[::-1], "other"])),
    "integers with gaps": ([40, -3, 7, 10**12, 0, 2019], np.array),
    "floats": ([0.5, 1.5, -2.0, 3.0, 9.0, 4.25], np.array),
    "timestamps": (list(DAYS), pd.Series),
    "datetime64": (list(DAYS), lambda v: np.array(v, "datetime64[D]")),
    "dates": ([datetime.date(2021, month, 1) for month in range(1, 7)], list),
    "two columns": ([(s, c) for s in "ab" for c in (1, 2, 3)], pd.DataFrame),
}


@pytest.mark.parametrize("form", COLUMNS.values(), ids=COLUMNS)
def test_columns(form):
    data, rng = survey(), np.random.default_rng(0)
    n, weights, eta = data.y + rng.integers(1, 9, ROWS), rng.integers(1, 4, ROWS), data.y % 2
    with pm.Model() as model:
        effects = {"group": pml.Correlated(form(data.observer), np.eye(6))}
        family = pml.Binomial(form(n))
        pml.GLMM(
            "y", family, form(eta), effects, "laplace", weights=form(weights), observed=form(data.y)
        )
    K = 1.0 * (data.observer[:, None] == data.observer)
    expected = naive.Model("logit", data.y, eta, K, n, weights=weights).laplace()
    assert pml.loglik(model, {}) == pytest.approx(expected, abs=1e-8)


@both_paths
@pytest.mark.parametrize("form", COORDS.values(), ids=COORDS)
def test_coordinates(path, form):
    found = pml.loglik(survey().but(coords=form(survey().coords)).model(path), clean_fit().params)
    assert found == pytest.approx(clean_fit().loglik, abs=1e-7)


@both_paths
@pytest.mark.parametrize("form", [np.array, list, pd.Series])
def test_coordinates_in_one_dimension(path, form):
    line = survey().coords[:, 0]
    found = pml.loglik(survey().but(coords=form(line)).model(path, dimensions=1), PARAMS)
    expected = survey().but(coords=line[:, None]).naive(PARAMS).laplace()
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("form", [np.array, list, lambda v: pd.Series(v, dtype="boolean")])
def test_booleans(form):
    y = survey().y > 5
    found = pml.loglik(survey().but(y=form(y)).model(family=pml.Bernoulli()), PARAMS)
    assert found == pytest.approx(survey().but(y=1.0 * y).naive(PARAMS, "logit").laplace())


@pytest.mark.parametrize(
    "form",
    [
        lambda v: v,
        np.array,
        lambda v: np.array(v, float),
        lambda v: pd.Series(v, dtype="Int64"),
        pl.Series,
        lambda v: np.ma.masked_equal([-999 if y is None else y for y in v], -999),
    ],
    ids=["None", "objects", "NaN", "NA", "null", "masked"],
)
def test_missing_responses(form):
    y = form([None, None, *survey().y[2:].tolist()])
    expected = survey().rows(slice(2, None)).naive(PARAMS).laplace()
    assert pml.loglik(survey().but(y=y).model(), PARAMS) == pytest.approx(expected, abs=1e-8)


@both_paths
def test_a_shuffled_and_filtered_frame(path):
    data = survey()
    frame = pd.DataFrame(data.coords, columns=["east", "north"]).assign(
        observer=data.observer, x=data.x.astype("float32"), offset=data.offset, y=1.0 * data.y
    )
    frame = pd.concat([frame, frame.head(9).assign(y=-1)], ignore_index=True)
    frame = frame.sample(frac=1, random_state=0).query("y >= 0")
    columns = {name: frame[name] for name in ("observer", "x", "offset", "y")}
    fit = pml.fit(data.but(coords=frame[["east", "north"]], **columns).model(path))
    assert_same_fit(fit, clean_fit())
    assert_same_prediction(fit.predict(), clean_fit().predict().isel(point=frame.index.to_numpy()))


@pytest.mark.parametrize("kind", LABELS)
def test_labels_are_carried_to_the_results(kind):
    levels, form = LABELS[kind]
    path = ["dense", "sparse"][list(LABELS).index(kind) % 3 == 1]
    fit = pml.fit(survey().but(observer=form([levels[i] for i in survey().observer])).model(path))
    assert fit.loglik == pytest.approx(clean_fit().loglik, abs=1e-6)
    table = fit.effects()["observer"]
    assert len(table) == 6
    assert_allclose(table.loc[levels], clean_fit().effects()["observer"], atol=1e-4)
    at = {**NEW, "observer": form([levels[i] for i in NEW["observer"]])}
    assert_same_prediction(fit.predict(at, NEW_DATA), clean_fit().predict(NEW, NEW_DATA))


@both_paths
def test_an_unseen_label_gets_the_population_distribution(path):
    fit = pml.fit(survey().model(path))
    at, data = {"field": None, "observer": [77]}, {"x": [0], "offset": [0]}
    with pytest.warns(pml.LaplaceWarning, match="77.*population distribution"):
        found = fit.predict(at, data, plug_in=True)
    assert_allclose([found["mean"][0], found["sd"][0]], [fit.params["a"], fit.params["tau"]])


def test_adjacency_matrices():
    from libpysal import graph, weights

    lattice = weights.lat2W(3, 4)
    W, index, y = lattice.full()[0], np.arange(12), survey().y[:12]
    expected = naive.Model("poisson", y, 2.0, 0.49 * naive.car(W, 0.9)).laplace()
    forms = [W, W > 0, W.tolist(), pd.DataFrame(W), sparse.csr_matrix(W), sparse.coo_array(W)]
    for form in [*forms, lattice, graph.Graph.from_W(lattice)]:
        with pm.Model() as model:
            pml.GLMM(
                "y",
                pml.Poisson(),
                2.0,
                {"area": pml.CAR(index, form, 0.7, 0.9)},
                "laplace",
                observed=y,
            )
        assert pml.loglik(model, {}) == pytest.approx(expected, abs=1e-9)
