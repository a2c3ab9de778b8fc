"""Maps and Vecchia's fields against covariances that are written out in full."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.core.designs import Design
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.priors.vecchia import RIDGE
from pymc_laplace.core.types import Parameters
from tests import naive
from tests.core.models import W, build, evaluate, flat, peak_memory

gp = pm.gp.cov
MAPS = {
    "car": (lambda i, W: pml.CAR(i, W, 0.7, 0.9), lambda W: naive.car(W, 0.9)),
    "negative-car": (lambda i, W: pml.CAR(i, W, 0.7, -0.6), lambda W: naive.car(W, -0.6)),
    "icar": (lambda i, W: pml.ICAR(i, W, 0.7), naive.icar),
    "bym2": (lambda i, W: pml.BYM2(i, W, 0.7, 0.6), lambda W: naive.bym2(W, 0.6)),
    "bym2-spatial": (lambda i, W: pml.BYM2(i, W, 0.7, 1.0), lambda W: naive.bym2(W, 1.0)),
    "bym2-noise": (lambda i, W: pml.BYM2(i, W, 0.7, 0.0), lambda W: np.eye(len(W))),
}


def covariance(effect, rows):
    marginal, params = build("poisson", np.ones(rows), 0, [effect])
    return marginal.layout.priors[0].matrix(params.effects[0])


@pytest.mark.parametrize("kind", MAPS)
@settings(max_examples=12)
@given(areas=st.integers(2, 12), share=st.floats(0.05, 0.6), seed=st.integers(0, 1000))
def test_random_maps(kind, areas, share, seed):
    """Sparse ones have islands and several components, and some areas or components no data."""
    rng, (declare, plain) = np.random.default_rng(seed), MAPS[kind]
    W = np.triu(rng.random((areas, areas)) < share, 1) * rng.uniform(0.5, 2, (areas, areas))
    W[0, 1] = 1
    W, index, y = W + W.T, rng.integers(areas, size=8), rng.poisson(2, 8)
    K = 0.49 * plain(W)
    assert_allclose(covariance(declare(index, W), 8), K, atol=1e-10)
    expected = naive.Model("poisson", y, 0.5, K[np.ix_(index, index)]).laplace2()
    found = evaluate("poisson", y, 0.5, [declare(index, W)], pml.Laplace2())
    assert found.value == pytest.approx(expected, abs=1e-8)


def test_components_sum_to_zero_and_islands_are_independent():
    components, islands = [[*range(8), 14], [*range(8, 13), 15]], [13, 16]
    icar = covariance(pml.ICAR([0], W, 2.0), 1)
    scaled = covariance(pml.BYM2([0], W, 2.0, 1.0), 1)
    for members in components:
        assert_allclose(icar[members].sum(axis=0), 0, atol=1e-12)
        assert np.exp(np.log(scaled.diagonal()[members]).mean()) == pytest.approx(4)
    for K in (icar, scaled, covariance(pml.CAR([0], W, 2.0, 0.9), 1)):
        assert_allclose(K[islands], 4 * np.eye(len(W))[islands], atol=1e-12)


@pytest.mark.parametrize(("effect", "value"), [(pml.CAR, 1.0), (pml.CAR, -1.5), (pml.BYM2, 1.01)])
def test_a_map_has_no_likelihood_outside_its_support(effect, value):
    marginal, params = build("poisson", [1.0], 0, [effect([0], W, 1.0, 0.5)])
    outside = Parameters(params.eta, params.family, ((np.array(1.0), np.array(value)),))
    with pytest.raises(NumericalError, match="needs"):
        marginal.evaluate(outside)


def survey(sites, gap=None):
    """Counts on a smooth surface. With `gap`, a fifth of the sites lie that near to another."""
    rng, twins = np.random.default_rng(0), sites // 5
    xy = rng.random((sites, 2))
    if gap is not None:
        xy[:twins] = xy[-twins:] + gap * rng.normal(size=(twins, 2))
    return xy, rng.poisson(np.exp(1 + np.sin(4 * xy[:, 0]) + xy[:, 1]))


@pytest.mark.parametrize("nugget", [None, 0.3])
@pytest.mark.parametrize("neighbors", [1, 4])
def test_vecchia_with_few_neighbors(neighbors, nugget):
    xy, y = survey(30)

    def field(t=0.0):
        tau = nugget and nugget - t
        return [pml.Field(xy, gp.Matern32(2, 0.4 + t), 0.8 + t, tau, pml.Vecchia(neighbors))]

    structure = build("poisson", y, 1.0, field())[0].layout.priors[0]
    points, place = structure.points, structure.index[:, 0]
    K = naive.matern(naive.distances(points, 0.4), 1.5) + RIDGE * np.eye(30)
    K = 0.64 * naive.vecchia(K, points, neighbors)[np.ix_(place, place)]
    plain = naive.Model("poisson", y, 1.0, K + (nugget or 0) ** 2 * np.eye(30))
    result = evaluate("poisson", y, 1.0, field(), pml.Laplace2())
    assert result.value == pytest.approx(plain.laplace2(), abs=1e-8)
    sigma, tau, ls = result.gradient.effects[0]
    slope = naive.difference(lambda t: evaluate("poisson", y, 1, field(t), pml.Laplace2()).value)
    assert sigma - tau + ls == pytest.approx(slope, abs=1e-6)


@pytest.mark.parametrize(
    ("ls", "gap"),
    [
        (0.1, None),
        (1, None),
        (3, None),
        (1e3, None),
        (1e6, None),
        *((0.3, 10.0**-k) for k in (3, 5, 7, 9)),
    ],
)
@pytest.mark.parametrize("kernel", [gp.ExpQuad, gp.Matern52, gp.Matern32, gp.Matern12])
def test_all_neighbors_at_long_ranges_and_close_sites(kernel, ls, gap):
    """Where the precision is nearly singular, rounding and the ridge move the value a little."""
    xy, y = survey(40, gap)
    exact, vecchia = (
        evaluate("poisson", y, 2.0, [pml.Field(xy, kernel(2, ls), 0.8, approx=approx)])
        for approx in (None, pml.Vecchia(39))
    )
    tolerance = 1e-8 if ls == 0.1 else 1e-5
    assert vecchia.value == pytest.approx(exact.value, abs=tolerance)
    for j, unit in [(0, 0.8), (2, ls)]:
        gap = vecchia.gradient.effects[0][j] - exact.gradient.effects[0][j]
        assert abs(unit * gap) < 3 * tolerance


@pytest.mark.parametrize(("kernel", "gap"), [(gp.ExpQuad, None), (gp.Matern32, 1e-7)])
def test_a_nearly_singular_vecchia_fit_has_the_exact_standard_errors(kernel, gap):
    (xy, y), fits = survey(200, gap), []
    for approx in (None, pml.Vecchia(20)):
        with pm.Model() as model:
            field = pml.Field(xy, kernel(2, pm.HalfFlat("ls")), pm.HalfFlat("sigma"), approx=approx)
            pml.GLMM("y", pml.Poisson(), pm.Flat("beta"), {"field": field}, "laplace", observed=y)
        fits.append(pml.fit(model))
    names = ("beta", "sigma", "ls")
    exact, vecchia = ((flat(fit.params, names), flat(fit.se, names)) for fit in fits)
    assert (np.abs(vecchia[0] - exact[0]) < 0.2 * exact[1]).all()
    assert_allclose(vecchia[1], exact[1], rtol=0.15)


def test_sites_without_data_leave_a_vecchia_likelihood_as_it_is():
    (xy, y), seen = survey(60), np.arange(60) % 3 > 0

    def value(coords, y):
        field = pml.Field(coords, gp.Matern32(2, 0.4), approx=pml.Vecchia(3))
        return evaluate("poisson", y, 1.0, [field]).value

    assert value(xy, np.where(seen, y, np.nan)) == pytest.approx(value(xy[seen], y[seen]), abs=1e-8)


@pytest.mark.parametrize("method", [None, pml.Laplace2("diagonal"), pml.ELA(4)], ids=str)
def test_vecchia_never_forms_a_matrix_of_all_sites(method):
    def work(sites):
        xy, y = survey(sites)
        field = pml.Field(xy, gp.Matern32(2, 0.1), 0.8, 0.2, pml.Vecchia(5))
        marginal, params = build("poisson", y, 1.0, [field], method)
        marginal.evaluate(params, gradient=True)
        marginal.layout.priors[0].extend(params.effects[0], Design.at(xy + 1e-3))

    work(800)  # loads the compiled kernels
    assert peak_memory(lambda: work(6000)) < 8 * 6000**2 / 10
