"""A posterior is used with the model that it came from, and matched to it by labels."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_laplace as pml
from pymc_laplace.compat import get_group, new_idata
from tests.bayes.models import COUNTS, HERD, SHORT

X = np.column_stack([np.ones(24), np.sin(np.arange(24))])
QUIET = {"draws": 4, "progressbar": False}


def declare(
    link="logit",
    X=X,
    terms=("one", "x"),
    herd=HERD,
    extra=False,
    name="y",
    method="laplace",
    **options,
):
    with pm.Model(coords={"term": terms}) as model:
        eta = pm.Data("X", X) @ pm.Normal("beta", dims="term") + (
            pm.Normal("c") * X[:, 1] ** 2 if extra else 0
        )
        effects = {"herd": pml.Grouped(herd, pm.HalfNormal("sigma"))}
        pml.GLMM(name, pml.Binomial(12, link), eta, effects, method, observed=COUNTS, **options)
    return model


@pytest.fixture(scope="module", params=["pymc", "nutpie", "fit"])
def idata(request):
    if request.param == "fit":
        return pml.fit(declare(extra=True)).to_arviz(5, random_seed=0)
    options = SHORT | {"draws": 5, "tune": 5, "chains": 1, "nuts_sampler": request.param}
    return pm.sample(model=declare(extra=True), random_seed=0, **options)


def test_its_own_model_takes_it_by_any_method(idata):
    expected = pml.predict(idata, declare(extra=True), **QUIET)["mean"]
    assert_allclose(
        pml.predict(idata, declare(extra=True, method="laplace2"), **QUIET)["mean"], expected
    )
    pml.predict(idata.isel(draw=slice(2, None)), declare(extra=True), **QUIET)


@pytest.mark.parametrize(
    "changes",
    [{"link": "probit"}, {"herd": np.arange(24) % 8}, {"extra": False}, {"name": "z"}],
    ids=lambda changes: next(iter(changes)),
)
def test_another_model_refuses_it(idata, changes):
    with pytest.raises(ValueError, match="belongs to another model"):
        pml.recover_effects(idata, declare(**{"extra": True} | changes))


def test_other_data_and_other_labels(idata):
    model = declare(extra=True)
    pm.set_data({"X": 2 * X}, model)
    with pytest.warns(pml.LaplaceWarning, match="other values of 'X'"):
        pml.predict(idata, model, **QUIET)
    with pytest.raises(ValueError, match=r"labels \['x'\].*\['z'\]"):
        pml.predict(idata, declare(terms=("one", "z"), extra=True), **QUIET)


def test_draws_alone_are_matched_by_their_labels(idata):
    model, draws = declare(extra=True), get_group(idata, "posterior").drop_attrs()
    flipped = new_idata(posterior=draws.isel(term=[1, 0]))
    assert_allclose(*(pml.predict(own, model, **QUIET)["mean"] for own in (flipped, idata)))
    recovered = get_group(pml.recover_effects(flipped, model), "posterior")
    both = [new_idata(posterior=recovered.isel(herd_level=slice(None, None, k))) for k in (1, -1)]
    for own in both:
        pml.sample_conditional_predictive(own, model, random_seed=0)
    assert_array_equal(*(own["posterior_predictive"]["y"] for own in both))
    with pytest.warns(pml.LaplaceWarning, match="draws of 'c'"):
        observed = get_group(idata, "observed_data")
        pml.predict(new_idata(posterior=draws, observed_data=observed), declare(), **QUIET)


def test_the_draws_of_a_fit_serve_predictive_plots():
    model = declare()
    idata = pml.fit(model).to_arviz(5, random_seed=0)
    assert_array_equal(idata["observed_data"]["y"], COUNTS)
    assert_array_equal(idata["constant_data"]["X"], X)
    pml.sample_conditional_predictive(idata, model, random_seed=0)
    assert idata["posterior_predictive"]["y"].dims[2:] == idata["observed_data"]["y"].dims
    plot = az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_rootogram
    assert plot(idata) is not None


def test_the_stamp_of_a_fit_is_held_to_the_fine_tolerance():
    with pm.Model() as model:
        effects = {"u": pml.Grouped([0, 0, 1, 1, 2, 2], 0.5)}
        pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), effects, "laplace", observed=[1, 2, 5, 3, 0, 2])
    idata = pml.fit(model).to_arviz(draws=2, chains=1, random_seed=1)
    pml.compute_log_likelihood(idata, model)
    idata["posterior"].attrs["first_order_loglik"] += 0.005
    with pytest.raises(ValueError, match="belongs to another model"):
        pml.compute_log_likelihood(idata, model)
