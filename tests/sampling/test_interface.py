"""What `pml.sample` returns, refuses and warns of."""

import subprocess
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_laplace as pml
from pymc_laplace.bayes.sampling import independence
from pymc_laplace.bayes.sampling.integration import integrate
from pymc_laplace.compat import get_group

pytestmark = pytest.mark.pymc

RNG = np.random.default_rng(0)
GROUP, XY, X = np.arange(30) % 6, RNG.random((30, 2)), RNG.normal(size=30)
Y = RNG.poisson(np.exp(1 + 0.3 * X + np.sin(GROUP)))


def sample(model, draws=50, **options):
    return pml.sample(
        model, draws, **{"random_seed": 1, "progressbar": False, "cores": 1} | options
    )


def labelled(family=pml.Poisson):
    with pm.Model(coords={"term": ["one", "x"], "row": 100 + np.arange(30)}) as model:
        beta, x = pm.Normal("beta", 0, 2, dims="term"), pm.Data("x", X, dims="row")
        eta = pm.Deterministic("eta", beta[0] + beta[1] * x, dims="row")
        pm.Deterministic("ratio", pm.math.exp(beta))
        pm.Deterministic("rises", beta[1] > 0)
        effects = {"u": pml.Grouped(GROUP, pm.HalfNormal("sigma"))}
        pml.GLMM("y", family(), eta, effects, "laplace", observed=Y, dims="row")
    return model


@pytest.fixture(scope="module")
def drawn():
    return (model := labelled()), sample(model)


def test_the_result_has_the_form_of_pymcs(drawn, uncompiled):
    model, idata = drawn
    options = {"tune": 0, "chains": 4, "cores": 1, "compute_convergence_checks": False}
    theirs = pm.sample(50, step=pm.Metropolis(model=model), model=model, quiet=True, **options)
    assert type(idata) is type(theirs)
    for group in ("observed_data", "constant_data"):
        xr.testing.assert_equal(get_group(idata, group), get_group(theirs, group))
    ours, theirs = (get_group(own, "posterior") for own in (idata, theirs))
    xr.testing.assert_equal(ours.isnull(), theirs.isnull())
    assert ours.dtypes == theirs.dtypes
    np.testing.assert_allclose(ours["eta"], ours["beta"].to_numpy() @ [np.ones(30), X])
    np.testing.assert_array_equal(ours["rises"], ours["beta"].sel(term="x") > 0)
    assert len(az.summary(idata, var_names=["beta", "sigma"])) == 3


def test_every_call_takes_it_and_knows_its_model(drawn):
    model, idata = drawn[0], drawn[1].isel(draw=slice(40, None))
    pml.sample_conditional_predictive(idata, model)
    pml.compute_log_likelihood(idata, model)
    assert idata["log_likelihood"]["y"].shape == idata["posterior_predictive"]["y"].shape
    assert np.corrcoef(pml.predict(idata, model, scale="response")["mean"], Y)[0, 1] > 0.7
    with pytest.raises(ValueError, match="belongs to another model"):
        pml.predict(idata, labelled(lambda: pml.NegativeBinomial(3.0)))


def test_it_is_stored_whole(drawn, tmp_path):
    drawn[1].to_netcdf(str(tmp_path / "draws.nc"))
    back = az.from_netcdf(str(tmp_path / "draws.nc"))
    for group in ("posterior", "sample_stats"):
        xr.testing.assert_identical(get_group(back, group), get_group(drawn[1], group))


def test_another_seed_gives_other_draws(drawn):
    model, idata = drawn
    other = sample(model, random_seed=2)
    assert not get_group(other, "posterior").equals(get_group(idata, "posterior"))


def test_it_compiles_nothing(tmp_path):
    code = f"""
import os, pathlib
os.environ["PYTENSOR_FLAGS"] = "base_compiledir={tmp_path.as_posix()}"
import pymc as pm, pymc_laplace as pml
with pm.Model():
    sigma = pm.Gamma("sigma", 2, 2) * pm.Beta("share", 2, 2)
    effects = {{"u": pml.Grouped([0, 0, 1, 1], sigma)}}
    pml.GLMM("y", pml.Poisson(), pm.StudentT("mu", nu=3), effects, observed=[1, 2, 5, 3])
    print(pml.sample(draws=10)["posterior"].attrs["sampler"])
print([p for p in pathlib.Path({str(tmp_path)!r}).rglob("*") if p.suffix in (".so", ".nbi")])
"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.splitlines() == ["integration", "[]"]


def field(beta, sigma, ls, columns=None):
    with pm.Model() as model:
        design = np.ones((30, 1)) if columns is None else np.column_stack([np.ones(30), *columns])
        effects = {"u": pml.Field(XY, pml.Matern(2, ls(), 0.5), sigma())}
        pml.GLMM("y", pml.Poisson(), design @ beta(design.shape[1]), effects, "laplace", observed=Y)
    return model


PROPER = {
    "beta": lambda count: pm.Normal("beta", 0, 100, shape=count),
    "sigma": lambda: pm.HalfCauchy("sigma", 1),
    "ls": lambda: pm.LogNormal("ls", -1, 1),
}
FLAT = {"beta": lambda count: pm.Flat("beta", shape=count)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ls": lambda: pm.HalfFlat("ls")}, "'ls' is flat.*as it grows"),
        ({"ls": lambda: pm.math.exp(pm.Flat("log_ls"))}, "'log_ls' is flat"),
        (
            {"sigma": lambda: pm.math.exp(pm.Flat("log_sigma"))},
            "'log_sigma' is flat.*as it shrinks",
        ),
        (FLAT | {"columns": [X, 2 * X]}, r"do not determine beta\[1\], beta\[2\]"),
        (FLAT | {"columns": [Y == 0]}, r"beta"),
    ],
)
def test_an_improper_posterior_is_refused(changes, message):
    with pytest.raises(ValueError, match=f"posterior is improper.*{message}"):
        sample(field(**PROPER | changes))


def test_flat_priors_with_a_proper_posterior_are_taken():
    attrs = sample(field(**PROPER | FLAT | {"sigma": lambda: pm.HalfFlat("sigma")}))[
        "posterior"
    ].attrs
    assert attrs["sampler"] == "integration"
    assert np.isnan(attrs["log_evidence"])


def by_nuts(model, reason, **options):
    with pytest.warns(pml.LaplaceWarning) as caught:
        idata = sample(model, 20, chains=1, **options)
    assert reason in str(caught[0].message)
    assert "has not converged" in str(caught[-1].message)
    assert idata["posterior"].attrs["sampler"] == "NUTS"
    return idata["posterior"]


@pytest.fixture
def briefly(uncompiled, monkeypatch):
    original = pm.sample
    monkeypatch.setattr(pm, "sample", lambda **options: original(tune=30, **options))


def test_a_discrete_variable_goes_to_pymc(briefly):
    with pm.Model() as model:
        eta = pm.Normal("mu", 1, 1) + 0.3 * X * pm.Bernoulli("used", 0.5)
        pml.GLMM("y", pml.Poisson(), eta, {"u": pml.Grouped(GROUP, 0.7)}, "laplace", observed=Y)
    assert set(np.unique(by_nuts(model, "'used' is discrete", method="laplace2")["used"])) <= {0, 1}


def test_many_parameters_go_to_nuts(briefly):
    with pm.Model() as model:
        pm.Normal("many", shape=150)
        pml.GLMM(
            "y",
            pml.Poisson(),
            pm.Normal("mu"),
            {"u": pml.Grouped(GROUP, 0.7)},
            "laplace",
            observed=Y,
        )
    assert by_nuts(model, "151 parameters")["many"].shape == (1, 20, 150)


def test_a_proposal_that_does_not_fit_goes_to_whitened_nuts(drawn, briefly, monkeypatch):
    monkeypatch.setattr(independence, "HOPELESS", 1.0)
    monkeypatch.setattr(integrate, "REPEATED", 0.0)
    beta = by_nuts(drawn[0], "no proposal fits")["beta"].mean(["chain", "draw"])
    ours = drawn[1]["posterior"]["beta"]
    assert (abs(beta - ours.mean(["chain", "draw"])) < 1.5 * ours.std(["chain", "draw"])).all()


def test_nuts_may_be_asked_for(drawn, briefly):
    with pytest.warns(pml.LaplaceWarning, match="has not converged") as caught:
        attrs = sample(drawn[0], 20, chains=1, algorithm="nuts")["posterior"].attrs
    assert attrs["sampler"] == "NUTS" and len(caught) == 1


def test_values_at_which_the_likelihood_fails_are_warned_of():
    with pm.Model() as model:
        effects = {"u": pml.Field(XY, pml.Matern(2, pm.Normal("ls", 0.3, 0.2), 0.5), 0.1)}
        pml.GLMM("y", pml.Normal(5.0), 0.0, effects, observed=Y)
    with pytest.warns(pml.LaplaceWarning, match=r"could not be evaluated.*not positive"):
        sample(model)


def test_a_method_that_doubts_itself_says_so():
    with pm.Model() as model:
        effects = {"u": pml.Grouped(np.arange(30), pm.Gamma("sigma", 100, 10))}
        pml.GLMM("y", pml.Bernoulli(), 0.0, effects, "laplace2", observed=Y > 2)
    with pytest.warns(pml.LaplaceWarning, match="second"):
        sample(model)


@pytest.mark.parametrize(
    "options", [{"draws": 0}, {"chains": 1.5}, {"cores": 0}, {"method": "x"}, {"algorithm": "x"}]
)
def test_bad_arguments_are_named(drawn, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        pml.sample(drawn[0], **options)


def test_the_comparison_can_use_it(drawn, uncompiled):
    options = {"sampler": "independence", "draws": 20, "chains": 1, "progressbar": False}
    options["random_seed"] = 0
    with pytest.raises(ValueError, match=r"`tune`.*reference_kwargs"):
        pml.compare_with_nuts(drawn[0], tune=5, **options)
    reference = {"tune": 5, "nuts_sampler": "pymc", "max_treedepth": 3}
    with pytest.warns(pml.LaplaceWarning, match="has not converged"):
        comparison = pml.compare_with_nuts(drawn[0], reference_kwargs=reference, **options)
    assert comparison.idata["laplace"]["posterior"].attrs["sampler"] == "independence Metropolis"
    assert np.isfinite(comparison.summary().loc[("sigma", "laplace"), "mean"])


def test_by_default_the_comparison_integrates_and_shows_no_r_hat(drawn, uncompiled):
    reference = {"tune": 5, "nuts_sampler": "pymc", "max_treedepth": 3, "cores": 1}
    with pytest.warns(pml.LaplaceWarning, match="reference has not converged"):
        comparison = pml.compare_with_nuts(
            drawn[0], reference_kwargs=reference, draws=20, chains=2, progressbar=False
        )
    ours, theirs = (comparison.summary().loc[("sigma", key)] for key in ("laplace", "nuts"))
    assert np.isnan(ours["r_hat"]) and ours["integration_error"] < 0.05 and theirs["r_hat"] > 0.9
    assert "laplace: integration took" in repr(comparison) and "NUTS took" in repr(comparison)


@pytest.mark.parametrize("groups", [2, 4])
def test_a_flat_scale_beside_a_flat_intercept_needs_enough_groups(groups):
    with pm.Model() as model:
        effects = {"u": pml.Grouped(GROUP % groups, pm.HalfFlat("sigma"))}
        pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), effects, "laplace", observed=Y)
    if groups == 2:
        with pytest.raises(ValueError, match=r"improper.*'sigma' is flat"):
            sample(model)
    else:
        assert sample(model)["posterior"].attrs["sampler"] != "NUTS"


@pytest.mark.filterwarnings("ignore:No safe default transform")
@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Censored("b", pm.Normal.dist(), lower=0, upper=None, initval=1),
        lambda: pm.HurdleGamma("b", 0.5, 2, 1),
    ],
)
def test_a_point_mass_is_refused(prior):
    with pm.Model() as model:
        pml.GLMM(
            "y", pml.Poisson(), prior() * X, {"u": pml.Grouped(GROUP, 1.0)}, "laplace", observed=Y
        )
    with pytest.raises(ValueError, match="'b' has a point mass"):
        sample(model)


def test_many_peaks_are_warned_of(briefly):
    with pm.Model() as model:
        eta = 2 * pm.math.sin(pm.Normal("b", 0, 5))
        pml.GLMM("y", pml.Poisson(), eta, {"u": pml.Grouped(GROUP, 0.7)}, "laplace", observed=Y)
    with pytest.warns(pml.LaplaceWarning) as caught:
        sample(model, 20, chains=1)
    assert "may have more" in str(caught[0].message)
