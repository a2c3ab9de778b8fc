"""What the plots draw is read back from their axes."""

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.colors import LogNorm
from numpy.testing import assert_allclose, assert_array_equal

import pymc_laplace as pml
from tests.prediction import reference as ref
from tests.prediction.reference import COUNTS, DATA, OLD, XY


def band(ax, x, k=0):
    """The ends of a `fill_between` at x."""
    vertices = ax.collections[k].get_paths()[0].vertices
    own = vertices[vertices[:, 0] == x, 1]
    return own.min(), own.max()


def test_scattered_points_are_dots():
    c, given = ref.case("field"), plt.subplots(1, 2)[1]
    prediction = c.fit.predict(c.at, DATA)
    axes = pml.plots.maps(prediction, sites=XY[:OLD], axes=given)
    assert list(axes) == list(given) and len(plt.get_fignums()) == 1
    for ax, name in zip(axes, ["mean", "sd"], strict=True):
        dots, sites = ax.collections
        assert isinstance(dots, PathCollection)
        assert_array_equal(dots.get_array(), prediction[name])
        assert_array_equal(dots.get_offsets(), c.at["field"])
        assert_array_equal(sites.get_offsets(), XY[:OLD])
    table = c.fit.effects()["field"]
    assert_array_equal(pml.plots.maps(table)[0].collections[0].get_offsets(), table[["x0", "x1"]])


def test_a_masked_and_shuffled_grid_fills_its_cells():
    x, y = np.meshgrid(500_000 + 0.1 * np.arange(30), np.linspace(-1, 1, 7))
    image = np.where((np.arange(30) % 11 == 5) | (x - 500_000 + y < 0.05), np.nan, x * y)
    kept = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(image)))
    (ax,) = pml.plots.maps({"v": image.flat[kept]}, np.c_[x.flat[kept], y.flat[kept]], "v", vmin=0)
    (mesh,) = ax.collections
    assert isinstance(mesh, QuadMesh) and mesh.norm.vmin == 0
    assert_array_equal(mesh.get_array().filled(np.nan), image)
    ax.figure.canvas.draw()


def test_polygons_take_the_colours_of_their_values():
    boxes = [shapely.box(i, 0, i + 1, 1) for i in range(5)]
    shapes = geopandas.GeoSeries([*boxes[:3], shapely.MultiPolygon(boxes[3:])], [9, 3, 5, 1])
    (ax,) = pml.plots.maps({"v": [1, 100, np.nan, 10]}, shapes, "v", norm=LogNorm(), cmap="gray")
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    column, row = ax.transData.transform([[i + 0.5, 0.5] for i in range(5)]).astype(int).T
    assert_allclose(pixels[row, column, 0], [0, 255, 255, 128, 128], atol=1)


def test_one_coordinate_gives_a_curve_with_its_band():
    c = ref.case("field")
    prediction, x = c.fit.predict(c.at, DATA, threshold=[1, 2]), np.arange(ref.NEW)[::-1]
    left, right = pml.plots.maps(prediction.sel(threshold=2), x, ["mean", "exceedance"])
    assert_array_equal(left.lines[0].get_ydata(), prediction["mean"][::-1])
    assert band(left, 0) == (prediction["lower"][-1], prediction["upper"][-1])
    assert right.get_ylabel().split()[-2:] == ["exceeds", "2"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": XY}, "`where` has 62 rows"),
        ({"where": np.ones((ref.NEW, 3))}, "3 coordinates"),
        ({"columns": "median"}, "no 'median'"),
        ({"columns": "exceedance"}, "Choose one threshold"),
        ({"axes": "left"}, "Pass matplotlib axes"),
        ({"prediction": {"mean": [1], "sd": [1]}}, "as `where`"),
    ],
)
def test_refused_maps_leave_no_figure(options, message):
    c = ref.case("field")
    with pytest.raises((ValueError, TypeError), match=message):
        pml.plots.maps(**{"prediction": c.fit.predict(c.at, DATA, threshold=[1, 2])} | options)
    assert not plt.get_fignums()


def test_a_profile_meets_its_cut_off_at_the_interval():
    fit = ref.free_field().fit
    ax = pml.plots.profile(fit.profile("sigma", points=6), label="field")
    curve, cut = ax.lines
    assert (ax.get_xlabel(), curve.get_label()) == ("sigma", "field")
    assert cut.get_ydata()[0] == pytest.approx(3.841459)
    ends = fit.confint("profile", names="sigma").to_numpy()
    assert_allclose(np.interp(ends, *curve.get_data()), 3.841459, rtol=0.02)
    with pytest.raises(TypeError, match="must be a profile"):
        pml.plots.profile(fit)


def test_residual_checks():
    fit = ref.free_field().fit
    r, factor = fit.residuals("quantile", random_seed=1), pd.Series(np.arange(OLD) % 2, name="sex")
    left, right = pml.plots.residuals(fit, factor, random_seed=1)
    assert_allclose(left.collections[1].get_offsets()[:, 1], np.sort(r))
    least = np.sort(np.random.default_rng(0).normal(size=(20_000, OLD)))[:, 0]
    assert_allclose(
        band(left, left.lines[0].get_xdata()[0]), np.quantile(least, [0.025, 0.975]), atol=0.03
    )
    means = right.containers[0].lines[0].get_xydata()
    assert_allclose(means, [[0, r[::2].mean()], [1, r[1::2].mean()]])
    assert right.get_xlabel() == "sex"
    against = pml.plots.residuals(fit)[1].collections[0].get_offsets()[:, 0]
    assert_allclose(against, ref.X[:OLD] @ fit.params["beta"])


def test_the_correlation_s_band_follows_the_interval_of_the_range():
    fit = ref.free_field().fit
    ax = pml.plots.correlation(fit, prob=0.9)
    distance, curve = ax.lines[0].get_data()
    assert_allclose(curve, ref.matern32(fit.params["ls"], distance[:, None], [[0]])[:, 0])
    ends = fit.confint(prob=0.9).loc["ls"]
    expected = [ref.matern32(ls, [[distance[40]]], [[0]]).item() for ls in ends]
    assert_allclose(band(ax, distance[40]), expected, atol=0.02)


def test_the_correlation_with_a_nugget_or_by_direction():
    fit = ref.case("vecchia").fit
    starts = [pml.plots.correlation(fit, nugget=n).lines[0].get_ydata()[0] for n in (True, False)]
    assert_allclose(starts, [0.64 / 0.73, 1])
    fit = ref.case("composite").fit
    assert [line.get_label() for line in pml.plots.correlation(fit).lines] == [
        "along x0",
        "along x1",
    ]
    lag = XY[2] - XY[3]
    (line,) = pml.plots.correlation(fit, direction=lag, max_distance=np.linalg.norm(lag)).lines
    assert line.get_ydata()[-1] == pytest.approx(ref.EFFECTS["composite"][1][2, 3])
    with pytest.raises(ValueError, match="no Field"):
        pml.plots.correlation(ref.case("group").fit)


def test_an_unidentified_range_has_no_narrow_band():
    with pm.Model() as model:
        cov = pm.gp.cov.Matern32(2, ls=pm.HalfFlat("ls"))
        effects = {"field": pml.Field(XY[:OLD], cov, pm.HalfFlat("sigma"))}
        pml.GLMM("y", pml.Poisson(), pm.Flat("b"), effects, "laplace", observed=0 * COUNTS + 4)
    with pytest.warns(pml.LaplaceWarning):
        fit = pml.fit(model)
    with pytest.warns(pml.LaplaceWarning, match="do not identify ls"):
        ax = pml.plots.correlation(fit)
    assert band(ax, ax.lines[0].get_xdata()[9]) == (0, 1)
