"""The ids of a map or a matrix decide which row is which, whatever order they come in."""

import geopandas
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from libpysal import graph, weights
from numpy.testing import assert_allclose

import pymc_laplace as pml
from tests import naive

EAST, NORTH = np.divmod(np.arange(12), 3)
NAMES = [f"{'abcd'[e]}{n}" for e, n in zip(EAST, NORTH, strict=True)]
W = 1.0 * (np.maximum(*(np.abs(np.subtract.outer(x, x)) for x in (EAST, NORTH))) == 1)
K = 0.49 * naive.bym2(W, 0.8)
Y = np.array([1, 2, 2, 4, 3, 7, 9, 6, 12, 15, 11, 24])
MAP = geopandas.GeoDataFrame(
    {"name": NAMES, "y": Y}, geometry=shapely.box(EAST, NORTH, EAST + 1, NORTH + 1)
)
EXPECTED = naive.Model("poisson", Y, 2.0, K).laplace()
SHUFFLE = np.random.default_rng(0).permutation(12)


def declare(effect, y=Y, coords=None):
    with pm.Model(coords=coords) as model:
        pml.GLMM("y", pml.Poisson(), 2.0, {"area": effect()}, "laplace", observed=y)
    return model


def loglik(index, W, y=Y):
    return pml.loglik(declare(lambda: pml.BYM2(index, W, 0.7, 0.8), y), {})


def labelled(matrix, ids, rows, columns):
    return pd.DataFrame(matrix, ids, ids).iloc[rows, columns]


GRAPHS = {
    "polygons": lambda frame: frame.geometry,
    "frame of polygons": lambda frame: frame,
    "Graph": lambda frame: graph.Graph.build_contiguity(frame, rook=False),
    "W": lambda frame: weights.Queen.from_dataframe(frame, use_index=True),
}


@pytest.mark.parametrize("form", GRAPHS.values(), ids=GRAPHS)
@pytest.mark.parametrize("ids", [NAMES, 37001 + 2 * np.arange(12), np.arange(12)], ids=str)
def test_a_graph_of_a_sorted_frame(form, ids):
    frame = MAP.set_index(pd.Index(ids))
    shuffled = frame.iloc[SHUFFLE]
    for data, areas in [(shuffled, shuffled), (shuffled, frame), (frame, shuffled)]:
        assert loglik(pd.Index(list(data.index)), form(areas), data["y"]) == pytest.approx(
            EXPECTED, abs=1e-9
        )


@settings(max_examples=15)
@given(*[st.permutations(range(12))] * 3)
def test_labelled_matrices_in_any_order(data, rows, columns):
    names, y = np.array(NAMES)[data], Y[data]
    assert loglik(names, labelled(W, NAMES, rows, columns), y) == pytest.approx(EXPECTED, abs=1e-9)
    cov = labelled(K, NAMES, rows, columns)
    for effect in [
        lambda: pml.Correlated(names, cov / 4, sigma=2),
        lambda: pml.Correlated(pd.Categorical(names), xr.DataArray(cov)),
        lambda: pml.Correlated(names, 4 * pm.Data("A", cov / 4, dims=("down", "across"))),
    ]:
        model = declare(effect, y, {"down": cov.index, "across": cov.columns})
        assert pml.loglik(model, {}) == pytest.approx(EXPECTED, abs=1e-9)


def test_positions_stay_positions():
    for ids in (NAMES, 100 + SHUFFLE):
        assert loglik(np.arange(12), pd.DataFrame(W, ids, ids)) == pytest.approx(EXPECTED)
    as_read_from_a_file = pd.DataFrame(W, columns=[str(k) for k in range(12)])
    assert loglik(np.arange(12), as_read_from_a_file) == pytest.approx(EXPECTED)
    assert loglik(np.arange(12), list(MAP.geometry)) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    ("index", "reading"),
    [
        (lambda: np.arange(12), "positions"),
        (lambda: pm.Data("index", np.arange(12)), "positions"),
        (lambda: SHUFFLE, "ids"),
    ],
)
def test_whole_numbers_with_two_readings_are_announced(index, reading):
    areas = MAP.geometry.iloc[SHUFFLE]
    with pytest.warns(pml.LaplaceWarning, match="read as ids"):
        assert loglik(MAP.index, areas) == pytest.approx(EXPECTED)
    with pytest.warns(pml.LaplaceWarning, match=f"either ids.*read as {reading}"):
        model = declare(lambda: pml.BYM2(index(), areas, 0.7, 0.8), Y[SHUFFLE])
    assert pml.loglik(model, {}) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    ("index", "areas", "message"),
    [
        (["A0", *NAMES[1:]], MAP.set_index("name"), r"row 0 \('A0'\).*It has 'a0'"),
        (NAMES, W, "holds names.*has none"),
        (NAMES, MAP.set_index(pd.Index(["a0"] * 12)), "twice"),
        (np.arange(1, 13), MAP.set_index(MAP.index + 2), r"does not have: row 0 \(1\)"),
        (100 + np.arange(12), MAP.set_index((MAP.index + 100).astype(str)), "type of its own"),
        (NAMES, pd.DataFrame(W, NAMES, ["zz", *NAMES[:0:-1]]), "different labels.*'a0'.*'zz'"),
        (np.arange(12), MAP.centroid, "more than polygons"),
    ],
)
def test_mismatches_are_named(index, areas, message):
    with pytest.raises(ValueError, match=message):
        loglik(index, areas)


def test_polygons_with_gaps_are_announced():
    with pytest.warns(pml.LaplaceWarning, match="12 of the 12 polygons"):
        loglik(np.arange(12), MAP.buffer(-0.01))


@pytest.mark.parametrize("ids", [NAMES, list(range(12))], ids=["names", "numbers"])
def test_results_carry_the_ids(ids):
    frame = MAP.set_index(pd.Index(ids))
    plain = pml.fit(declare(lambda: pml.BYM2(np.arange(12), W, 0.7, 0.8)))
    model = declare(lambda: pml.BYM2(pd.Index(ids), frame.iloc[SHUFFLE], 0.7, 0.8))
    fit, expected = pml.fit(model), plain.effects()["area"]
    assert_allclose(fit.effects()["area"].loc[ids], expected, atol=1e-8)
    found = fit.predict({"area": [ids[7], ids[2]]}, effects_only=True)
    assert_allclose(found["mean"], expected["mean"][[7, 2]], atol=1e-8)
    assert found["area_label"].values.tolist() == [ids[7], ids[2]]
    if ids is NAMES:
        (ax,) = pml.plots.maps(fit.effects()["area"], frame.centroid, "mean")
        image = ax.collections[0].get_array()
        assert_allclose(image[NORTH, EAST], expected["mean"], atol=1e-8)
        with pytest.raises(ValueError, match="does not have"):
            fit.predict({"area": ["zz"]})
