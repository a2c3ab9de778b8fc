"""Cross-validation, against real refits, kriging, and scores summed by brute force."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.inference import refits
from pymc_laplace.inference.scores import Forecast, scores
from tests import naive
from tests.inference.cases import FAMILIES, Case, quietly_fit


def kriged(case, p, out):
    V, residual = case.V(p), case.y - case.eta(p)
    gain = np.linalg.solve(V[np.ix_(~out, ~out)], V[np.ix_(~out, out)]).T
    variance = V.diagonal()[out] - np.sum(gain * V[np.ix_(out, ~out)], axis=1)
    return stats.norm(case.eta(p)[out] + gain @ residual[~out], np.sqrt(variance))


@pytest.mark.parametrize(
    ("structure", "by"), [("groups", "u"), ("field", None), ("vecchia", "u"), ("BYM2", None)]
)
def test_normal_folds_against_new_fits_and_kriging(structure, by):
    case = Case(structure)  # in one fold of BYM2, the highest peak is not the nearest
    result = pml.cross_validate(case.fit(), 3, by=by, random_seed=0)
    for _, part in result.pointwise.groupby("fold"):
        out = np.isin(np.arange(90), part.index)
        law = kriged(case, quietly_fit(case.model(np.where(out, np.nan, case.y))).params, out)
        density, squares = law.pdf(case.y[out]), 1 / (2 * np.sqrt(np.pi) * law.std())
        expected = {
            "mean": law.mean(),
            "sd": law.std(),
            "logarithmic": -np.log(density),
            "brier": squares - 2 * density,
            "spherical": -density / np.sqrt(squares),
        }
        assert len(part) == 30
        for name, values in expected.items():
            np.testing.assert_allclose(part[name], values, atol=1e-3, err_msg=name)
    assert result.scores["brier"] == pytest.approx(result.pointwise["brier"].mean())
    assert result.summary()["se"]["brier"] == pytest.approx(result.pointwise["brier"].sem())
    assert "90 observations, 3 folds, 0 failed" in repr(result)


@pytest.mark.parametrize("structure", ["groups", "field"])
def test_leave_one_out_at_fixed_parameters_has_a_closed_form(structure):
    case = Case(structure)
    p = case.fit().params
    P = np.linalg.inv(case.V(p))
    table = pml.cross_validate(case.fit(), "loo", refit=False).pointwise
    np.testing.assert_allclose(table["sd"], P.diagonal() ** -0.5, atol=1e-8)
    errors = P @ (case.y - case.eta(p)) / P.diagonal()
    np.testing.assert_allclose(table["observed"] - table["mean"], errors, atol=1e-8)


def test_counts_against_a_fit_to_the_other_rows_and_its_prediction():
    case = Case("field", "poisson")
    out, sites = case.sites[case.unit, 0] < 0.3, case.sites[case.unit]
    with pm.Model() as model:
        eta = pm.Flat("a") + pm.Flat("b") * pm.Data("x", case.x[~out])
        field = pml.Field(sites[~out], pml.Matern(2, pm.HalfFlat("ls"), 0.5), pm.HalfFlat("sigma"))
        pml.GLMM("y", pml.Poisson(), eta, {"u": field}, "laplace", observed=case.y[~out])
    expected = pml.fit(model).predict({"u": sites[out]}, {"x": case.x[out]}, plug_in=True)
    found = pml.cross_validate(case.fit(), np.where(out, "west", "east")).pointwise[out]
    np.testing.assert_allclose(found["link_mean"], expected["mean"], atol=1e-4)
    np.testing.assert_allclose(found["link_sd"], expected["sd"], atol=1e-4)


def test_leave_one_out_is_close_to_the_ratio_of_exact_likelihoods():
    case = Case("groups", "poisson")
    p, z = case.fit().params, np.linspace(-8, 8, 801)[:, None]
    rows = naive.log_density("poisson", case.y, case.eta(p) + p["sigma"] * z)
    whole = rows.reshape(len(z), -1, 3).sum(axis=2)[:, case.unit] - z**2 / 2
    exact = special.logsumexp(whole - rows, axis=0) - special.logsumexp(whole, axis=0)
    found = pml.cross_validate(case.fit(), "loo", refit=False)
    assert found.scores["logarithmic"] == pytest.approx(exact.mean(), abs=0.005)
    assert np.abs(found.pointwise["logarithmic"] - exact).mean() < 0.02


@settings(max_examples=25)
@given(
    family=st.sampled_from([*FAMILIES]),
    mean=st.floats(-3, 2),
    sd=st.sampled_from([0.02, 0.3, 1.0]),
    n=st.sampled_from([1, 6, 49, 50, 400]),
    phi=st.sampled_from([2.0, 30.0]),
    seed=st.integers(0, 100),
)
def test_scores_against_brute_force(family, mean, sd, n, phi, seed):
    rng, z = np.random.default_rng(seed), np.linspace(-7, 7, 561)[:, None]
    n = n if family in ("logit", "cloglog") else 1
    y = naive.simulate(family, rng.normal(mean, sd, 1), n, phi, rng)

    def p(values):
        with np.errstate(all="ignore"):
            density = np.exp(naive.log_density(family, values, mean + sd * z, n, phi))
        return stats.norm.pdf(z[:, 0]) @ np.nan_to_num(density) * 0.025

    core = Case("groups", family).fit()._solution.problem.marginals[0].spec.family
    if core.whole:
        seen, squares = p(y), np.sum(p(np.arange(n + 1.0 if "log" in family else 1500)) ** 2)
    else:
        u = np.linspace(-30, 30, 1201) * (6 if family == "normal" else 1)
        values = {"normal": u, "gamma": np.exp(u), "beta": special.expit(u)}[family]
        stretch = {"normal": np.ones_like, "gamma": np.abs, "beta": lambda v: v * (1 - v)}[family]
        seen, squares = p(y) * stretch(y), np.trapezoid((p(values) * stretch(values)) ** 2, u)
    expected = [-np.log(p(y)), core.whole - 2 * seen + squares, -seen / np.sqrt(squares)]
    mean, variance, n, phi = (np.full(1, float(v)) for v in (mean, sd**2, n, phi))
    given = core.given([n] * len(core.data_names) + [phi] * len(core.roles))
    np.testing.assert_allclose(
        scores(Forecast(given, mean, variance), y)[:, 0], np.ravel(expected), atol=1e-3
    )


@pytest.mark.parametrize("structure", ["field", "vecchia"])
def test_spatial_blocks_are_squares_held_out_whole(structure):
    case = Case(structure)
    table = pml.cross_validate(case.fit(), "loo", block_size=0.5, refit=False).pointwise
    east, north = ((case.sites - case.sites.min(axis=0)) // 0.5)[case.unit].T
    assert table["fold"].nunique() == 4
    assert (table.groupby(2 * east + north)["fold"].nunique() == 1).all()
    rows = pml.cross_validate(case.fit(), 4, refit=False, random_seed=0)
    assert table["logarithmic"].mean() > rows.scores["logarithmic"] + 0.1


def test_missing_rows_are_in_no_fold_and_weights_count():
    case, rows = Case("groups", "poisson"), np.arange(90)
    fit = pml.fit(case.model(np.where(rows == 3, np.nan, case.y), weights=rows % 3))
    result = pml.cross_validate(fit, 2, random_seed=0)
    table = result.pointwise
    assert table.index.tolist() == rows[rows % 3 > 0].tolist()
    assert result.scores["brier"] == pytest.approx(np.average(table["brier"], 0, table.index % 3))


def test_rows_whose_coefficient_is_held_out_with_them_are_reported():
    case = Case()
    with pm.Model() as model:
        eta = pm.Flat("a") + pm.Flat("c") * (case.unit == 4)
        effects = {"u": pml.Grouped(case.unit, pm.HalfFlat("sigma"))}
        pml.GLMM("y", pml.Normal(pm.HalfFlat("phi")), eta, effects, observed=case.y)
    with pytest.warns(pml.LaplaceWarning, match="3 rows, the first of them row 12"):
        result = pml.cross_validate(pml.fit(model), 3, by="u", random_seed=0)
    assert result.pointwise["logarithmic"].count() == 87
    assert np.isfinite(result.scores).all()


def test_a_failed_fold_is_counted(monkeypatch):
    refit = refits.refit

    def fragile(solution, responses):
        if np.isnan(responses[0][0]):
            raise NumericalError("it overflowed")
        return refit(solution, responses)

    monkeypatch.setattr(refits, "refit", fragile)
    with pytest.warns(pml.LaplaceWarning, match="1 of 3 folds failed"):
        result = pml.cross_validate(Case().fit(), np.arange(90) % 3)
    assert result.failures.to_dict() == {0: "it overflowed"}
    assert result.pointwise["brier"].count() == 60


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 31, "by": "u"}, "there are 30"),
        ({"folds": "blocks"}, "must be a number, 'loo'"),
        ({"folds": [0, 1]}, "there are 90 rows"),
        ({"folds": [None, *range(89)]}, "no label in row 0"),
        ({"folds": range(90), "by": "u"}, "but not both"),
        ({"folds": "loo", "random_seed": 0}, "`random_seed` applies only"),
        ({"by": "v"}, "must name one of the effects"),
        ({"block_size": 0.5}, "coordinates of one Field"),
        ({"block_size": -1}, "positive distance"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        pml.cross_validate(Case().fit(), **options)
