"""The mesh that SPDE makes, the user's own, and what check() says of either."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.core.meshes.mesh import Mesh
from pymc_laplace.core.supernodal.analysis import SupernodalAnalysis
from pymc_laplace.declaring.op import WINDOW
from pymc_laplace.model.graph import ModelGraph
from tests import naive
from tests.effects.cases import SITES, TRIANGLES, VERTICES

Y = np.random.default_rng(0).poisson(np.exp(1 + np.sin(5 * SITES[:, 0])))


def declare(approx, ls=0.25, coords=SITES, wrap=lambda field: field, cov=None):
    with pm.Model() as model:
        field = pml.Field(coords, cov or pml.Matern(2, ls, nu=1), 0.8, approx=approx)
        pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), {"u": wrap(field)}, "laplace", observed=Y)
    return model


def loglik(*args, **options):
    return pml.loglik(declare(*args, **options), {"mu": 1.0})


@settings(max_examples=25)
@given(
    st.integers(0, 999), st.integers(2, 300), st.sampled_from([0, 0.01, 0.3, 1]), st.floats(0.03, 2)
)
def test_a_mesh_covers_its_sites_with_a_margin_and_no_slivers(seed, count, aspect, cutoff):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(2, 2)))[0]
    sites = 1e6 + 1e3 * (rng.random((count, 2)) * [1, aspect]) @ turn
    width = naive.distances(sites).max()
    own = pml.SPDE(cutoff * width).covering(sites)
    mesh = Mesh(own.vertices, own.triangles)
    lengths = np.sort(np.linalg.norm(mesh.sides, axis=2))
    assert (
        np.min(2 * np.abs(mesh.signed_area) / lengths[:, 1] / lengths[:, 2])
        > np.sin(np.pi / 6) - 1e-6
    )
    triangle, weights = mesh.locate(sites)
    assert_allclose(
        np.einsum("ij,ijk->ik", weights, mesh.vertices[mesh.triangles[triangle]]), sites
    )
    assert weights.min() > -1e-8
    assert_allclose(mesh.longest[triangle], cutoff * width, rtol=1e-6)
    assert mesh.margins(sites, np.ones(2)).min() > 0.95 * width


def test_a_fine_mesh_approaches_the_exact_field():
    exact = 0.64 * naive.matern(naive.distances(SITES, 0.25), 1)
    errors = []
    for cutoff in (0.1, 0.05, 0.025):
        graph = ModelGraph(declare(pml.SPDE(cutoff)))
        (prior,), (params,) = (
            graph.marginals[0].layout.priors,
            graph.parameters(graph.initial)[0].effects,
        )
        errors.append(np.abs(prior.matrix(params) - exact).max())
    assert errors[2] < errors[1] / 1.5 < errors[0] / 3
    assert errors[2] < 0.01
    assert loglik(pml.SPDE(0.025)) == pytest.approx(loglik(None), abs=0.05)


def test_units_order_and_spelling_do_not_matter():
    expected = loglik(pml.SPDE())
    assert loglik(pml.SPDE(), 250, 1e3 * SITES + [5e5, 6e6]) == pytest.approx(expected, abs=1e-6)
    assert loglik(pml.SPDE().covering(SITES[::-1])) == pytest.approx(expected, abs=1e-9)
    kernel = 4 * pml.Matern(2, 0.25, nu=1) * 0.25
    assert loglik(pml.SPDE(), cov=kernel) == pytest.approx(expected, abs=1e-9)
    own = loglik(pml.SPDE(vertices=VERTICES, triangles=TRIANGLES))
    swapped = pml.SPDE(None, pd.DataFrame(VERTICES[:, ::-1], columns=["y", "x"]), TRIANGLES)
    assert loglik(swapped, coords=pd.DataFrame(SITES, columns=["x", "y"])) == pytest.approx(own)
    assert loglik(pml.SPDE(vertices=np.vstack([VERTICES, VERTICES[:1]]))) == pytest.approx(own)


def test_a_point_in_a_hole_or_beyond_the_mesh_is_refused():
    with pytest.raises(ValueError, match=r"Effect 'u': The point \(.*outside the mesh"):
        declare(pml.SPDE(vertices=0.9 * SITES))
    mesh = Mesh(VERTICES, TRIANGLES)
    empty = np.setdiff1d(np.flatnonzero(TRIANGLES.max(axis=1) < 25), mesh.locate(SITES)[0])[0]
    fit = pml.fit(declare(pml.SPDE(None, VERTICES, np.delete(TRIANGLES, empty, axis=0))))
    for point in ([1.7, 0.5], VERTICES[TRIANGLES[empty]].mean(axis=0)):
        with pytest.raises(ValueError, match="outside the mesh"):
            fit.predict({"u": [[0.5, 0.5], point]})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pml.SPDE(0), "positive distance"),
        (lambda: pml.SPDE(1, VERTICES), "not both"),
        (lambda: pml.SPDE(triangles=TRIANGLES), "needs the `vertices`"),
        (lambda: pml.SPDE(None, VERTICES, TRIANGLES + 1), "subtract 1"),
        (lambda: pml.SPDE(None, VERTICES[::-1], TRIANGLES), "overlap"),
        (lambda: pml.SPDE(None, VERTICES, [[0, 1, 1]]), "without area"),
        (lambda: pml.SPDE(None, np.ones((5, 3))), "two columns"),
        (lambda: declare(pml.SPDE(), cov=pm.gp.cov.Matern32(2, 1)), r"Matern\(2, ls, nu=1\)"),
        (lambda: declare(pml.SPDE(), coords=0 * SITES), "two distinct sites"),
        (lambda: declare(pml.SPDE(1e-5)), r"mesh of about [\d,]+ nodes needs.*GB.*larger `cutoff`"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_model_too_large_for_memory_is_refused_before_it_is_ordered(monkeypatch):
    monkeypatch.setattr(pml.limits, "memory", 1.0)
    with pytest.raises(ValueError, match=r"30 copies of [\d,]+ variables needs.*coarser mesh"):
        declare(pml.SPDE(0.025), wrap=lambda field: pml.SpaceTime(field, np.arange(30), 0.5))
    model = declare(pml.SPDE(0.025))
    monkeypatch.setattr(pml.limits, "memory", 0.004)
    with pytest.raises(ValueError, match=r"needs about.*pml.limits.memory"):
        pml.fit(model)


def test_nested_dissection_saves_work_and_changes_nothing():
    model = declare(
        pml.SPDE(0.09), wrap=lambda field: pml.SpaceTime(field, np.arange(30) % 12, 0.5)
    )
    graph = ModelGraph(model)
    (prior,), (params,) = (
        graph.marginals[0].layout.priors,
        graph.parameters(graph.initial)[0].effects,
    )
    coordinates, precision = prior.coordinates, prior.precision(params)
    coordinates[::7] = np.nan
    plain, cut = (
        SupernodalAnalysis(prior.variables, *prior.entries, coordinates=c)
        for c in (None, coordinates)
    )
    assert cut.flops < 0.7 * plain.flops
    assert cut.factor(precision.Q).logdet == pytest.approx(precision.logdet, abs=1e-6)


@pytest.mark.parametrize(
    ("approx", "ls", "expected"),
    [
        (pml.SPDE(), 0.25, []),
        (pml.SPDE(0.3), 0.25, ["too coarse"]),
        (
            pml.SPDE(vertices=np.mgrid[-0.05:1.05:20j, -0.05:1.05:20j].reshape(2, -1).T),
            0.25,
            ["too narrow"],
        ),
        (pml.SPDE(0.05), 10, ["too narrow"]),
        (pml.SPDE(), 10, []),
    ],
)
def test_check_judges_the_mesh_by_the_range(approx, ls, expected):
    fit = pml.fit(declare(approx, ls, wrap=lambda field: pml.Replicated(field, np.arange(30) % 2)))
    causes = [finding.cause for finding in fit.check().findings if "mesh" in finding.cause]
    assert len(causes) == len(expected)
    assert all(words in cause for words, cause in zip(expected, causes, strict=True))


def test_the_plot_shows_the_mesh_and_the_sites():
    own = pml.SPDE(None, VERTICES, TRIANGLES)
    coords = pd.DataFrame(SITES, columns=["$east", "north"])
    model = declare(own, coords=coords, wrap=lambda field: pml.Varying(field, SITES[:, 0]))
    field = pml.Field(coords, pml.Matern(2, 1, nu=1), approx=own)
    for source in (model, pml.fit(model), field):
        ax = pml.plots.mesh(source)
        assert_allclose(ax.collections[0].get_offsets(), SITES)
        drawn = ax.lines[0].get_xydata()
        assert_allclose(
            np.unique(drawn[~np.isnan(drawn[:, 0])], axis=0), np.unique(VERTICES, axis=0)
        )
        assert ax.get_xlabel() == "$east"
    assert not pml.plots.mesh(own).collections
    with pytest.raises(ValueError, match="no Field with approx"):
        pml.plots.mesh(declare(None))


def test_a_sampler_is_told_if_it_stays_at_a_range_that_the_mesh_cannot_show():
    logp = declare(pml.SPDE(0.3)).compile_logp(mode="FAST_COMPILE")
    with pytest.warns(pml.LaplaceWarning, match="mesh is too coarse"):
        for _ in range(WINDOW // 4 + 1):
            logp({"mu": np.array(1.0)})
