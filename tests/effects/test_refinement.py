"""An approximate field gives the exact field's answers, or says how far it is from them."""

import re
import warnings
from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.core import approximations
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.meshes.lattice import mesh_around, nodes_around
from pymc_laplace.core.priors import field as exact_fields
from pymc_laplace.core.repeated import dense
from pymc_laplace.parts.effects.field import by_size
from tests import naive

rng = np.random.default_rng(0)
ROWS = 180
EVEN = rng.uniform(0, 100, (ROWS, 2))
CLUSTERS = (rng.uniform(0, 100, (6, 1, 2)) + rng.normal(size=(6, ROWS // 6, 2))).reshape(-1, 2)
YEAR, X = np.arange(ROWS) % 2, rng.uniform(0.5, 1.5, ROWS)
WRAPPERS = {
    "plain": (lambda field: field, 1.0),
    "replicated": (lambda field: pml.Replicated(field, YEAR), YEAR[:, None] == YEAR),
    "evolving": (lambda field: pml.SpaceTime(field, YEAR, 0.7), 0.7 ** (YEAR[:, None] != YEAR)),
    "varying": (lambda field: pml.Varying(field, X), np.outer(X, X)),
}
SITES = {"clusters": (CLUSTERS, 1.0), "even": (EVEN, 5.0), "two ranges": (EVEN, [5.0, 30.0])}
BEYOND = np.array([[105, 50], [112, 50], [125, 50], [160, 50], [-900, 0], [50, 50], [30, 70]])


@cache
def counts(sites, wrapper):
    coords, ls = SITES[sites]
    K = naive.matern(naive.distances(coords / ls), 1) * WRAPPERS[wrapper][1] + 1e-9 * np.eye(ROWS)
    rng = np.random.default_rng(1)
    return rng.poisson(np.exp(2 + 0.8 * np.linalg.cholesky(K) @ rng.normal(size=ROWS)))


def declare(approx, sites="clusters", wrapper="plain", slope=False, every=1):
    coords, ls, y = SITES[sites][0][::every], SITES[sites][1], counts(sites, wrapper)[::every]
    with pm.Model() as model:
        kernel = pml.Matern(2, pm.LogNormal("ls", 1, 2, shape=np.shape(ls)), nu=1)
        field = pml.Field(coords, kernel, pm.HalfNormal("sd", 2), approx=approx)
        eta = pm.Normal("mu", 0, 3) + (pm.Normal("slope") * X if slope else 0)
        effects = {"u": WRAPPERS[wrapper][0](field)}
        pml.GLMM("y", pml.Poisson(), eta, effects, "laplace", observed=y)
    return model


@cache
def exact_fit(sites="clusters", wrapper="plain"):
    return pml.fit(declare(None, sites, wrapper))


def gap(fit, exact):
    """In the exact fit's standard errors."""
    table = exact.summary()
    return ((fit.summary()["estimate"] - table["estimate"]) / table["se"]).abs().max()


def printed_error(fit):
    return float(re.search(r"error in the estimates is about (\S+)", str(fit))[1])


def allow_only(kind, monkeypatch):
    """As for data that are too large for the closer kinds of approximation."""
    monkeypatch.setattr(approximations, "_exact_work", lambda prior: np.inf)
    if kind == "mesh":
        monkeypatch.setattr(approximations, "MOST_NEIGHBORS", 0)


@pytest.mark.parametrize("approx", [pml.SPDE(), pml.Vecchia()])
def test_with_few_sites_every_caller_gets_the_exact_field(approx):
    model, exact = declare(approx), exact_fit()
    fit = pml.fit(model)
    assert gap(fit, exact) < 1e-3
    assert "u: the exact field" in str(fit)
    assert pml.loglik(model, exact.params) == pytest.approx(exact.loglik)
    for convert in (lambda model: model, lambda model: pml.latent_model(model, centered=False)):
        ours, theirs = convert(model), convert(declare(None))
        point = {name: value + 0.1 for name, value in theirs.initial_point().items()}
        logps = [m.compile_logp(mode="FAST_COMPILE")(point) for m in (ours, theirs)]
        assert logps[0] == pytest.approx(logps[1])


def test_the_plot_says_that_a_mesh_was_replaced():
    title = pml.plots.mesh(pml.fit(declare(pml.SPDE()))).get_title()
    assert title.endswith("vertices, replaced by the exact field")


@pytest.mark.parametrize(
    ("kind", "sites", "wrapper"),
    [
        ("mesh", "clusters", "plain"),
        ("mesh", "two ranges", "varying"),
        ("Vecchia", "two ranges", "plain"),
        ("Vecchia", "clusters", "replicated"),
        ("Vecchia", "even", "evolving"),
    ],
)
def test_a_default_mesh_is_refined(kind, sites, wrapper, monkeypatch, tmp_path):
    exact = exact_fit(sites, wrapper)
    allow_only(kind, monkeypatch)
    fit = pml.fit(declare(pml.SPDE(), sites, wrapper))
    assert re.search(f"u: (a )?{kind}", str(fit))
    assert gap(fit, exact) < 0.25
    assert printed_error(fit) == pytest.approx(gap(fit, exact), abs=0.15)
    fit.save(tmp_path / "fit.nc")
    again = pml.load_fit(tmp_path / "fit.nc", declare(pml.SPDE(), sites, wrapper))
    assert_allclose(again.effects()["u"], fit.effects()["u"], atol=1e-5)


def test_a_default_vecchia_field_takes_more_neighbours(monkeypatch):
    y = np.sin(EVEN[:, 0] / 12) * np.cos(EVEN[:, 1] / 15) + 0.05 * (X - 1)

    def fit(approx):
        with pm.Model() as model:
            kernel = pml.Matern(2, pm.HalfFlat("ls"), nu=4.5)
            field = pml.Field(EVEN, kernel, pm.HalfFlat("sd"), approx=approx)
            pml.GLMM("y", pml.Normal(0.015), 0.0, {"u": field}, observed=y)
        return pml.fit(model)

    exact = fit(None)
    with pytest.warns(pml.LaplaceWarning, match="too few neighbours"):
        assert gap(fit(pml.Vecchia(20)), exact) > 0.25
    allow_only("Vecchia", monkeypatch)
    assert gap(fit(pml.Vecchia()), exact) < 0.25


@pytest.mark.parametrize(
    ("approx", "sites", "cause"),
    [(pml.SPDE(6), "even", "mesh is too coarse"), (pml.Vecchia(1), "two ranges", "few neighbours")],
)
def test_the_users_choice_is_kept_and_its_error_is_measured(approx, sites, cause):
    pattern = rf"{cause}.* by about (\S+) standard errors"
    with pytest.warns(pml.LaplaceWarning, match=pattern) as caught:
        fit = pml.fit(declare(approx, sites))
    stated, actual = (
        float(re.search(pattern, str(caught[0].message))[1]),
        gap(fit, exact_fit(sites)),
    )
    assert actual > 0.25
    assert stated == pytest.approx(actual, rel=0.3)
    assert printed_error(fit) == pytest.approx(stated, rel=0.1)
    with warnings.catch_warnings(action="error"), pytest.raises(pml.LaplaceWarning, match=pattern):
        pml.sample(declare(approx, sites))  # which warns before it draws


def test_the_limit_stops_a_refinement_with_a_warning(monkeypatch):
    monkeypatch.setattr(pml.limits, "refined_size", 100)
    with pytest.warns(pml.LaplaceWarning, match=r"standard errors. Raise pml.limits.refined_size"):
        fit = pml.fit(declare(pml.SPDE(), "even"))
    assert printed_error(fit) == pytest.approx(gap(fit, exact_fit("even")), rel=0.3)


def test_draws_keep_their_refinement(monkeypatch, tmp_path):
    options = {"random_seed": 1, "cores": 1, "progressbar": False}
    exact = pml.sample(declare(None, every=5), 200, 1, **options)
    allow_only("Vecchia", monkeypatch)
    model = declare(pml.SPDE(), every=5)
    idata = pml.sample(model, 200, 1, **options)
    for name in ("ls", "sd"):
        ours, theirs = (np.log(draws.posterior[name]) for draws in (idata, exact))
        assert abs(ours.mean() - theirs.mean()) < 0.25 * theirs.std()
    idata.to_netcdf(tmp_path / "draws.nc", engine="h5netcdf")
    few = az.from_netcdf(tmp_path / "draws.nc").isel(draw=slice(3))
    monkeypatch.undo()
    ours, theirs = (
        pml.predict(few, m, {"u": CLUSTERS[:5] + 0.3}, progressbar=False)["mean"]
        for m in (model, declare(pml.Vecchia(approximations.NEIGHBORS), every=5))
    )
    assert_allclose(ours, theirs, 1e-6)


def test_a_change_to_nuts_warns_of_the_refinement_that_it_loses(monkeypatch):
    allow_only("Vecchia", monkeypatch)
    monkeypatch.setattr(Marginal, "settled", lambda self: self)  # as with very many sites
    coarse = pytest.raises(pml.LaplaceWarning, match=r"too coarse.*standard errors")
    with warnings.catch_warnings(action="error"), coarse:
        pml.sample(declare(pml.SPDE(), every=5), cores=1, algorithm="nuts")


def test_a_test_compares_fits_by_one_approximation(monkeypatch):
    expected = pml.lrt(exact_fit(), pml.fit(declare(None, slope=True))).statistic
    larger = pml.fit(declare(pml.SPDE(), slope=True))
    with monkeypatch.context() as patch:
        allow_only("Vecchia", patch)
        smaller = pml.fit(declare(pml.SPDE()))
    assert pml.lrt(smaller, larger).statistic == pytest.approx(expected, abs=1e-4)


def at_known_parameters(approx, coords, wrapper, nugget=0.2):
    y = np.sin(coords[:, 0] / 15) + np.cos(coords[:, 1] / 25)
    with pm.Model() as model:
        field = pml.Field(coords, pml.Matern(2, 15.0, nu=1), 1.0, nugget, approx)
        pml.GLMM("y", pml.Normal(0.3), 0.0, {"u": WRAPPERS[wrapper][0](field)}, observed=y)
    return pml.fit(model)


@pytest.mark.parametrize(
    ("approx", "coords", "wrapper"),
    [
        (pml.SPDE(2), CLUSTERS, "evolving"),
        (pml.SPDE(2), EVEN, "plain"),
        (pml.Vecchia(20), CLUSTERS, "plain"),
        (pml.Vecchia(20), CLUSTERS, "evolving"),
        (pml.Vecchia(20), EVEN, "plain"),
    ],
)
def test_predictions_far_from_the_sites(approx, coords, wrapper):
    at = {"u": BEYOND if wrapper == "plain" else (BEYOND, 1)}
    fit, exact = (at_known_parameters(a, coords, wrapper) for a in (approx, None))
    ours, theirs = fit.predict(at), exact.predict(at)
    assert_allclose(ours["sd"], theirs["sd"], 0.06)
    assert_allclose(ours["mean"], theirs["mean"], atol=0.1)
    ours, theirs = (np.cov(f.predict_draws(at, draws=3000, random_seed=1).T) for f in (fit, exact))
    assert_allclose(ours, theirs, atol=0.12)  # with a Monte Carlo error of 0.04


@pytest.mark.parametrize("wrapper", ["plain", "replicated", "evolving"])
def test_many_joint_draws_of_a_field_that_has_become_exact(wrapper, monkeypatch):
    fit, exact = (at_known_parameters(a, EVEN, wrapper) for a in (pml.SPDE(), None))
    places = np.tile(np.vstack([BEYOND, EVEN[:2], EVEN[:2] + 3]), (2, 1))
    at = {
        "u": places if wrapper == "plain" else (places, np.arange(len(places)) * 2 // len(places))
    }
    theirs = exact.predict_draws(at, draws=8000, random_seed=1)
    for module in (exact_fields, dense):
        monkeypatch.setattr(module, "MANY_PLACES", 0)
    monkeypatch.setattr(pml.limits, "exact_sites", 5)
    ours = fit.predict_draws(at, draws=8000, random_seed=2)
    assert_allclose(ours.std("draw"), theirs.std("draw"), 0.05)
    assert_allclose(np.corrcoef(ours.T), np.corrcoef(theirs.T), atol=0.06)


def test_many_joint_draws_stay_bounded_under_a_smooth_kernel(monkeypatch):
    with pm.Model() as model:
        field = pml.Field(EVEN, pm.gp.cov.ExpQuad(2, 25.0), approx=pml.Vecchia())
        effects = {"u": pml.SpaceTime(field, YEAR, 0.7)}
        pml.GLMM("y", pml.Normal(0.3), 0.0, effects, observed=np.sin(EVEN[:, 0] / 15))
    fit, at = pml.fit(model), {"u": (BEYOND, 1)}
    monkeypatch.setattr(dense, "MANY_PLACES", 0)
    draws = fit.predict_draws(at, draws=2000, random_seed=1)
    assert_allclose(draws.std("draw"), fit.predict(at)["sd"], 0.25)


@pytest.mark.parametrize("sides", [[0.3, 0.3], [0.5, 4.0], [200.0, 200.0]])
def test_a_refined_mesh_is_fine_at_the_sites_alone(sides):
    mesh = mesh_around(CLUSTERS, sides := np.array(sides))
    assert_allclose(mesh.longest[mesh.locate(CLUSTERS)[0]], sides.min())
    lengths = np.sort(np.linalg.norm(mesh.sides / sides, axis=2))
    sines = 2 * np.abs(mesh.signed_area) / sides.prod() / lengths[:, 1] / lengths[:, 2]
    assert sines.min() > 0.5 - 1e-6
    assert len(mesh.vertices) == pytest.approx(nodes_around(CLUSTERS, sides, 1e6), rel=0.05, abs=20)
    assert len(mesh.vertices) < 10_000  # over their hull, the finest would have 60,000
    assert mesh.margins(CLUSTERS, np.ones(2)).min() > 500


@pytest.mark.parametrize(
    ("shape", "nu", "copies", "expected"),
    [
        ((1500, 2), 1, 1, None),
        ((1500, 3), 2.5, 12, None),
        ((5000, 1), 0.5, 1, pml.Vecchia),
        ((5000, 2), 1, 1, pml.Vecchia),
        ((5000, 2), 1, 10, pml.SPDE),
        ((5000, 3), 1, 10, None),
        ((60_000, 2), 1, 1, pml.SPDE),
        ((60_000, 3), 1, 1, pml.Vecchia),
    ],
)
def test_the_approximation_for_a_size(shape, nu, copies, expected):
    chosen = by_size(np.random.default_rng(0).random(shape), nu, copies)
    assert (chosen and type(chosen)) is expected


@pytest.mark.parametrize("nu", [1, 1.5])
def test_a_few_stations_over_many_years_take_vecchia(nu):
    assert by_size(np.tile(EVEN, (30, 1)), nu, 30) == pml.Vecchia()


def quadrats_in_plots(approx):
    """Patches of a few metres, in plots that lie kilometres apart on a weak trend."""
    rng = np.random.default_rng(0)
    coords = (rng.uniform(0, 5e4, (20, 1, 2)) + rng.normal(0, 60, (20, 30, 2))).reshape(-1, 2)
    distances = naive.distances(coords)
    K = 0.64 * naive.matern(distances / 15, 1) + 0.09 * naive.matern(distances / 2e4, 1)
    y = np.linalg.cholesky(K + 0.36 * np.eye(len(K))) @ rng.normal(size=len(K))
    with pm.Model() as model:
        kernel = pml.Matern(2, pm.HalfFlat("ls"), nu=1)
        effects = {"u": pml.Field(coords, kernel, pm.HalfFlat("sd"), approx=approx)}
        pml.GLMM("y", pml.Normal(pm.HalfFlat("noise")), pm.Flat("mu"), effects, observed=y)
    return model


@cache
def exact_quadrats():
    return pml.fit(quadrats_in_plots(None))


@pytest.mark.parametrize("kind", ["exact", "vecchia"])
def test_a_default_mesh_does_not_miss_a_range_within_clusters(kind, monkeypatch):
    exact = exact_quadrats()
    if kind == "vecchia":
        allow_only(kind, monkeypatch)
        monkeypatch.setattr(approximations, "QUICK", 0)
    assert exact.params["ls"] < 30
    assert gap(pml.fit(quadrats_in_plots(pml.SPDE())), exact) < 0.25


def test_a_chosen_mesh_that_misses_a_range_within_clusters_warns():
    with pytest.warns(pml.LaplaceWarning, match="exact field would move"):
        pml.fit(quadrats_in_plots(pml.SPDE(cutoff=1000)))


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_the_search_finds_the_higher_of_the_peaks_within_and_between_clusters(seed):
    rng = np.random.default_rng(seed)
    coords = (rng.uniform(0, 5e3, (40, 1, 2)) + rng.uniform(0, 20, (40, 10, 2))).reshape(-1, 2)
    K = naive.matern(naive.distances(coords) / 2, 1) + 0.16 * np.eye(400)
    y = np.linalg.cholesky(K) @ rng.normal(size=400) + 0.9 * np.sin(coords[:, 0] / 1200)
    model = pml.from_formula("v ~ field(x, y)", {"v": y, "x": coords[:, 0], "y": coords[:, 1]})
    peaks = [pml.fit(model, start={"field_ls": ls}).loglik for ls in (2.0, 2000.0)]
    assert pml.fit(model).loglik == pytest.approx(max(peaks), abs=1e-3)
