"""`compare_with_nuts`, and what ArviZ makes of every result."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import pymc_laplace as pml
from pymc_laplace.bayes.runs import Run
from pymc_laplace.bayes.versus_nuts import Comparison
from pymc_laplace.compat import get_group
from tests.bayes.models import TRUTH, assert_exact_posterior, fixed, herds, posterior, twins

pytestmark = pytest.mark.usefixtures("uncompiled")


@pytest.fixture(scope="module")
def short(uncompiled):
    options = {"draws": 60, "tune": 50, "chains": 2, "cores": 1, "nuts_sampler": "pymc"}
    with pytest.warns(pml.LaplaceWarning, match="not converged") as caught:
        comparison = pml.compare_with_nuts(
            herds(),
            ["laplace2"],
            random_seed=1,
            progressbar=False,
            reference_kwargs={"draws": 40},
            **options,
        )
    assert "The NUTS reference has not converged" in str(caught[0].message)
    return comparison


def test_both_runs_find_the_posterior(short):
    assert list(short.idata) == ["nuts", "laplace2"]
    for idata in short.idata.values():
        assert_exact_posterior(idata)
    assert short.idata["nuts"]["posterior"]["herd"].shape == (2, 40, 8)
    table = short.summary().xs("laplace2", level="method")
    assert (table["gap"].abs() < 3 * table["gap_mcse"]).all()
    assert (table["seconds"] > 0).all()


def test_a_short_reference_is_called_unconverged_everywhere(short):
    assert not short.reference_converged
    assert short.summary()["note"].str.contains("reference not converged").all()
    assert "The NUTS reference has not converged" in repr(short)
    figure = short.plot("mu")
    assert figure.get_suptitle() == "The NUTS reference has not converged"
    plt.close(figure)


def test_the_plot_marks_the_estimates_and_sets_the_effects_side_by_side(short):
    figure, estimate = short.plot(), pml.fit(herds("laplace2")).params
    mu, sigma, means, sds = figure.axes
    for ax in (mu, sigma):
        density, mark = ax.lines
        assert np.trapezoid(*density.get_data()[::-1]) == pytest.approx(1, abs=0.02)
        assert mark.get_xdata()[0] == pytest.approx(estimate[ax.get_title()], abs=1e-4)
    for ax in (means, sds):
        reference, recovered = ax.collections[0].get_offsets().T
        assert len(reference) == 8
        assert np.abs(reference - recovered).max() < 0.3
    plt.close(figure)
    with pytest.raises(ValueError, match="'rho', which is not among"):
        short.plot(["rho"])


def independent(rng, shift=0.0, apart=0.0):
    draws = rng.normal(shift, 2, (4, 1000)) + apart * np.arange(4)[:, None]
    idata = posterior(4, a=draws.ravel(), one=np.ones(4000))
    return Run(None, idata, ["a", "one"], ["a", "one"], seconds=5.0, setup=1.0)


def test_the_summary_of_known_draws():
    rng = np.random.default_rng(0)
    comparison = Comparison(
        {"nuts": independent(rng), "laplace": independent(rng, 1)}, {}, False, None
    )
    table = comparison.summary(0.9)
    assert comparison.reference_converged
    assert "note" not in table
    expected = {"sd": 2, "lower": -2.29, "upper": 4.29, "gap": 0.5, "gap_mcse": np.sqrt(2 / 4000)}
    expected |= {"mean": 1, "r_hat": 1, "ess_bulk": 4000, "ess_per_second": 800, "divergences": 0}
    assert table.loc["a", "laplace"][list(expected)].to_dict() == pytest.approx(expected, rel=0.1)
    assert np.isnan(table.loc[("one", "laplace"), "gap"])
    assert "laplace: the largest gap is +0.5" in repr(comparison)
    assert "R-hat is" in independent(rng, apart=0.5).problems[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": []}, "`methods` is empty"),
        ({"methods": ["laplace3"]}, "Unknown method"),
        ({"methods": "quadrature"}, "does not apply"),
        ({"var_names": ["mu"]}, "sets `var_names` itself"),
        ({"centered": {"v": True}}, "names 'v'"),
    ],
)
def test_bad_arguments_are_refused_before_any_sampling(options, message):
    with pytest.raises(ValueError, match=message):
        pml.compare_with_nuts(twins("crossed", "poisson")[0], **options)


@pytest.mark.parametrize("reml", [False, True])
def test_a_fit_s_draws_give_its_wald_intervals(reml):
    fit = pml.fit(herds(), reml=reml)
    draws = fit.to_arviz(500, random_seed=1)["posterior"]
    assert draws.attrs["estimator"] == ("REML" if reml else "ML")
    assert "not a posterior" in draws.attrs["distribution"]
    for name, (lower, upper) in fit.confint(prob=0.8)[["lower", "upper"]].iterrows():
        assert (draws[name] < lower).mean() == pytest.approx(0.1, abs=0.02)
        assert (draws[name] > upper).mean() == pytest.approx(0.1, abs=0.02)
    with pytest.raises(ValueError, match="`draws` must be"):
        fit.to_arviz(0)


@pytest.mark.filterwarnings("ignore:Dataset.to_array is deprecated")  # of xarray, in ArviZ 1
def test_a_fit_stands_beside_a_posterior_in_a_forest_plot(short):
    both = {"ML": pml.fit(herds()).to_arviz(60, chains=2), "NUTS": short.idata["laplace2"]}
    if az.__version__.startswith("0."):
        az.plot_forest(list(both.values()), model_names=list(both), combined=True)
    else:
        az.plot_forest(both, combined=True)
    assert sum(len(ax.lines) + len(ax.collections) for ax in plt.gcf().axes) >= 8
    plt.close("all")


def assert_survives(idata, path):
    idata.to_netcdf(path, engine="h5netcdf")
    back = az.from_netcdf(path)
    names = list(idata.children if isinstance(idata, xr.DataTree) else idata.groups())
    for name in names:
        xr.testing.assert_equal(get_group(back, name), get_group(idata, name))
    return back


def test_every_result_survives_netcdf(short, tmp_path):
    model, idata = herds(), short.idata["laplace2"].isel(draw=slice(5))
    pml.compute_log_likelihood(pml.sample_conditional_predictive(idata, model), model)
    back = assert_survives(idata, tmp_path / "marginal.nc")
    assert back["posterior_predictive"]["y"].attrs["effects"] == "recovered"
    again = pml.compute_log_likelihood(back, model)["log_likelihood"]["y"]
    np.testing.assert_array_equal(again, idata["log_likelihood"]["y"])

    assert_survives(short.idata["nuts"], tmp_path / "reference.nc")
    mixed = pml.recover_effects(fixed(2, **TRUTH), twins("groups+vecchia", "poisson")[0])
    assert_survives(mixed, tmp_path / "mixed.nc")
    back = assert_survives(pml.fit(model).to_arviz(10), tmp_path / "fit.nc")
    assert back["posterior"].attrs["estimator"] == "ML"


def test_a_posterior_of_other_responses_is_noticed(short):
    with pytest.warns(pml.LaplaceWarning, match="other responses of 'y'"):
        pml.recover_effects(short.idata["laplace2"].isel(draw=slice(2)), herds(y=np.ones(24)))
