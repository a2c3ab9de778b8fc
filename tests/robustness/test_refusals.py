"""Bad input is refused when the model is declared, with the argument, the rows and the remedy."""

import re
import tracemalloc

import geopandas
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_laplace as pml
from tests.robustness.survey import PARAMS, both_paths, clean_fit, survey


def says(*parts):
    return ".*".join(map(re.escape, parts))


def spoiled(values, value, row=5, dtype=float):
    values = np.array(values, dtype)
    values[row] = value
    return values


def declare(family=None, eta=0.0, effect=None, y=(1, 0, 1, 1), method="laplace", **options):
    effects = {} if effect is None else {"u": effect}
    return pml.GLMM("y", family or pml.Poisson(), eta, effects, method, observed=y, **options)


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        (pml.Poisson(), [1, -2, 3], ["`observed`", "negative", "row 1 (-2", "NaN"]),
        (pml.Poisson(), [1, 2, 1.5], ["`observed`", "fractional", "row 2 (1.5)", "offset"]),
        (pml.Poisson(fractional=True), [0.5, -0.5], ["negative", "row 1 (-0.5)"]),
        (pml.Poisson(), [1, np.inf], ["`observed` is infinite", "row 1"]),
        (pml.Poisson(), -np.ones(9), ["row 0", "row 1", "row 2", "and 6 more"]),
        (pml.NegativeBinomial(2), [0.5, 2], ["fractional", "row 0 (0.5)", "Gamma"]),
        (pml.Binomial([5, 3, 2]), [5, 4, 0], ["`observed`", "trials", "row 1 (4"]),
        (pml.Binomial(10), [0.0, 0.3, 1.0], ["row 1 (0.3)", "not their proportion"]),
        (pml.Binomial([4, 2.5]), [1, 1], ["`n`", "row 1 (2.5)"]),
        (pml.Binomial([4, np.nan]), [1, 1], ["`n`", "row 1 (nan)"]),
        (pml.Binomial([4, 4, 4]), [1, 1], ["`n` has 3 rows", "has 2"]),
        (pml.Bernoulli(), [1, 2, 1], ["`observed`", "row 1 (2"]),
        (pml.Beta(5), [0.2, 0.0], ["strictly between 0 and 1", "row 1 (0.0)", "Binomial"]),
        (pml.Beta(5), [1.0, 0.5], ["strictly between 0 and 1", "row 0 (1.0)"]),
        (pml.Gamma(2), [1.0, 0.0], ["must be positive", "row 1 (0.0)", "zeros separately"]),
        (pml.Gamma(-2), [1.0, 3.0], ["`alpha` must be positive"]),
        (pml.Normal([1, 2, 3]), [1.0, 3.0], ["`sigma` has 3 rows"]),
        (pml.Poisson(), ["1", "2"], ["`observed` holds text", "row 0 ('1')", "to_numeric"]),
        (pml.Poisson(), ["1", "n/a", "2"], ["`observed` holds text", "row 1 ('n/a')", "na_values"]),
        (pml.Poisson(), [[1, 2], [3, 4]], ["`observed` must be one column"]),
        (pml.Poisson(), [], ["`observed` must be a vector"]),
    ],
)
def test_responses(family, y, message):
    with pm.Model() as model, pytest.raises(ValueError, match=says(*message)):
        declare(family, y=y)
    assert not model.named_vars


@both_paths
@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        ("coords", lambda v: spoiled(v, np.nan), ["'field'", "`coords`", "row 5"]),
        ("coords", lambda v: spoiled(v, np.inf), ["'field'", "`coords`", "row 5"]),
        ("coords", lambda v: v.astype(str), ["`coords` holds text", "row 0"]),
        ("coords", lambda v: v[1:], ["'field'", "`coords` has 63 rows", "64"]),
        ("coords", lambda v: v.T, ["`coords` has 64 columns", "column_stack"]),
        ("coords", lambda v: v[:, 0], ["`coords` has 1 columns", "input_dim is 2"]),
        ("coords", lambda v: geopandas.GeoSeries.from_xy(*v.T).buffer(1), ["`.centroid`"]),
        ("observer", lambda v: spoiled(v, np.nan), ["`labels` has missing", "row 5"]),
        ("observer", lambda v: spoiled(v, np.inf), ["`labels` has missing", "row 5"]),
        ("observer", lambda v: spoiled(v, None, dtype=object), ["`labels` has missing", "row 5"]),
        ("observer", lambda v: spoiled(v, " ", dtype=str), ["`labels`", "blank", "row 5"]),
        ("observer", lambda v: pd.to_datetime(spoiled(v, np.nan)), ["`labels`", "row 5"]),
        ("observer", lambda v: np.ma.masked_where(np.arange(64) == 5, v), ["`labels`", "row 5"]),
        ("observer", lambda v: v[:60], ["'observer'", "`labels` has 60 rows", "64"]),
        ("x", lambda v: spoiled(v, np.inf), ["`eta`", "row 5", "covariates"]),
        ("x", lambda v: v[1:], ["`eta`", "lengths"]),
        ("offset", lambda v: spoiled(v, -np.inf), ["`eta`", "row 5 (-inf)", "exposure"]),
        ("y", lambda v: v[1:], ["has 64 rows", "63"]),
        ("weights", lambda v: spoiled(np.ones(64), -1), ["`weights`", "row 5 (-1.0)"]),
        ("weights", lambda v: np.ones(8), ["`weights` has 8 rows", "64"]),
    ],
)
def test_columns(path, column, change, message):
    data = survey().but(**{column: change(getattr(survey(), column))})
    with pytest.raises(ValueError, match=says(*message)):
        data.model(path)


def test_a_missing_covariate():
    X = spoiled(np.ones((4, 2)), [1, np.nan], row=2)
    with pm.Model(), pytest.raises(ValueError, match=says("`eta`", "row 2 (nan)", "covariates")):
        declare(eta=X @ pm.Normal("beta", shape=2))


CHAIN = np.eye(4, k=1) + np.eye(4, k=-1)
INDEX, XY = np.arange(4), np.arange(8.0).reshape(4, 2)
KERNEL = pm.gp.cov.Matern32(2, ls=1.0)


@pytest.mark.parametrize(
    ("effect", "message"),
    [
        (lambda: pml.ICAR(INDEX, np.eye(4, k=1), 1), ["`W` is not symmetric", "row 0", "W.T"]),
        (lambda: pml.ICAR(INDEX, CHAIN / CHAIN.sum(1)[:, None], 1), ["row-standardised"]),
        (lambda: pml.ICAR(INDEX, CHAIN[:3, :3], 1), ["`index`", "`W`", "row 3"]),
        (lambda: pml.ICAR(INDEX - 1, CHAIN, 1), ["`index`", "row 0 (-1)"]),
        (lambda: pml.ICAR(INDEX / 2, CHAIN, 1), ["`index` must hold whole", "row 1 (0.5)"]),
        (lambda: pml.ICAR(INDEX, CHAIN[:3], 1), ["`W` must be square"]),
        (lambda: pml.ICAR(INDEX, CHAIN + np.eye(4), 1), ["own neighbours", "diagonal"]),
        (lambda: pml.ICAR(INDEX, -CHAIN, 1), ["`W` has negative"]),
        (lambda: pml.CAR(INDEX, CHAIN, 1, 1), ["`alpha`", "pml.ICAR"]),
        (lambda: pml.BYM2(INDEX, CHAIN, 1, 1.5), ["`rho` is 1.5", "between 0 and 1"]),
        (lambda: pml.Correlated(INDEX, CHAIN), ["`cov` is not positive semi-definite"]),
        (lambda: pml.Correlated(INDEX, pm.HalfFlat("s") * CHAIN), ["positive semi-definite"]),
        (lambda: pml.Correlated(INDEX, np.tri(4)), ["`cov` is not symmetric"]),
        (lambda: pml.Correlated(INDEX, np.eye(3)), ["`index`", "`cov`", "row 3"]),
        (lambda: pml.Correlated(INDEX, np.ones((4, 3))), ["`cov` must be square"]),
        (lambda: pml.Grouped(INDEX), ["either `sigma`"]),
        (lambda: pml.Grouped(INDEX, -1), ["`sigma` is -1", "not negative"]),
        (lambda: pml.Grouped(INDEX, [1, 2]), ["`sigma` must be a single number"]),
        (lambda: pml.Grouped(INDEX, chol=np.eye(2)), ["`chol` needs a `design`"]),
        (lambda: pml.Grouped(INDEX, design=XY, chol=np.eye(3)), ["`chol`", "2 columns"]),
        (lambda: pml.Grouped(INDEX, 1, spoiled(XY, np.nan, 1)), ["`design`", "row 1"]),
        (lambda: pml.Grouped(INDEX, 1, pm.Normal("d", shape=4)), ["`design` depends on", "'d'"]),
        (lambda: pml.Grouped(pm.Data("g", 1.0 * INDEX), 1), ["integer dtype", "factorize"]),
        (lambda: pml.Field(XY, pm.gp.cov.Matern32(2, ls=0.0)), ["`ls` is 0", "positive"]),
        (lambda: pml.Field(XY, pm.gp.cov.Matern32(2, ls=[1, 2, 3])), ["`ls` must be one number"]),
        (lambda: pml.Field(XY, pm.gp.cov.Linear(2, 0), approx=pml.Vecchia()), ["Linear"]),
        (lambda: pml.Field(XY, KERNEL, approx=pml.Vecchia(0)), ["`neighbors`"]),
        (lambda: pml.Field(XY, pml.Matern(2, 1.0, nu=0)), ["`nu` must be a positive"]),
        (lambda: pml.Field(XY, pml.Spherical(4, 1.0)), ["up to 3 dimensions"]),
        (lambda: pml.Field(pd.date_range("2020", periods=4), KERNEL), ["dates", "Timedelta"]),
    ],
)
def test_effects(effect, message):
    with pm.Model(), pytest.raises(ValueError, match=says(*message)):
        declare(effect=effect())


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: declare(method="laplace3"), ValueError, ["'laplace3'", "'laplace2'"]),
        (lambda: declare(method=pml.ELA), ValueError, ["Unknown method", "an instance"]),
        (lambda: declare(pml.Bernoulli("log")), ValueError, ["'log'", "cloglog"]),
        (lambda: declare(pml.Poisson("log")), ValueError, ["The link is the log"]),
        (lambda: declare(offset=1.0), TypeError, ["offset"]),
        (lambda: declare("poisson"), TypeError, ["pml.Poisson()"]),
        (lambda: declare(pml.Poisson), TypeError, ["an instance"]),
        (lambda: declare(effect=KERNEL), TypeError, ["`effects` must be a dict"]),
        (lambda: pml.Field(XY, np.eye(4)), TypeError, ["pml.Correlated"]),
        (lambda: pml.Field(XY, KERNEL, approx="vecchia"), TypeError, ["pml.Vecchia"]),
        (lambda: pml.GLMM(pml.Poisson(), 0, {}, {}), TypeError, ["its name"]),
        (lambda: declare(shape=5), ValueError, ["5 rows", "4"]),
        (
            lambda: declare(effect=pml.Field(XY, KERNEL), method="quadrature"),
            ValueError,
            ["does not apply", "do apply: 'auto', 'laplace'"],
        ),
    ],
)
def test_unknown_choices(call, error, message):
    with pm.Model(), pytest.raises(error, match=says(*message)):
        call()


@pytest.mark.parametrize(
    "take", [lambda: pm.Normal("u"), lambda: pm.modelcontext(None).add_coord("u", [1, 2])]
)
def test_an_effect_may_not_take_a_name(take):
    with pm.Model(), pytest.raises(ValueError, match="effect name 'u' is taken"):
        take()
        declare(effect=pml.Grouped(INDEX, 1))


def test_fit_refuses_a_random_effect_among_the_variables():
    with pm.Model() as model:
        declare(eta=pm.Normal("z", 0, pm.HalfNormal("s"), shape=2)[[0, 0, 1, 1]])
    with pytest.raises(ValueError, match=says("'z' depends on 's'", "random effect", "`effects`")):
        pml.fit(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pql"}, ["Unknown method 'pql'"]),
        ({"algorithm": "newton"}, ["Unknown algorithm 'newton'", "aemg"]),
        ({"start": {"range": 1}}, ["no variable 'range'", "'ls'"]),
        ({"start": {"ls": -1}}, ["outside the support of 'ls'"]),
        ({"start": {"ls": [1, 2]}}, ["'ls' has shape ()"]),
        ({"reml": ["sigma"]}, ["sigma"]),
        ({"random_seed": 1}, ["pml.ELA(seed="]),
    ],
)
def test_arguments_of_fit(options, message):
    with pytest.raises(ValueError, match=says(*message)):
        pml.fit(survey().model(), **options)


def test_models_that_fit_cannot_take():
    with pm.Model() as plain:
        pm.Poisson("y", pm.HalfNormal("mu"), observed=[1, 2])
    with pm.Model() as discrete:
        declare(eta=pm.Bernoulli("k", 0.5))
    with pm.Model() as empty:
        declare(eta=pm.Normal("mu"), y=[np.nan, np.nan])
    for model, message in [(plain, "no pml.GLMM"), (discrete, "discrete"), (empty, "nothing to")]:
        with pytest.raises(ValueError, match=message):
            pml.fit(model)
    with pytest.raises(ValueError, match=says("No value", "'tau'")):
        pml.loglik(survey().model(), {k: v for k, v in PARAMS.items() if k != "tau"})
    with pytest.raises(ValueError, match=says("such as 0.95")):
        clean_fit().summary(prob=95)


@pytest.mark.parametrize("what", ["field", "second order"])
def test_a_model_too_large_is_refused_before_it_is_allocated(what):
    rng, rows = np.random.default_rng(0), 40_000
    with pm.Model():
        if what == "field":
            effects = {"u": pml.Field(rng.random((rows, 2)), KERNEL)}
            message = says("40,000 sites", "GB", "pml.Vecchia()", "pml.limits.exact_sites")
        else:
            effects = {name: pml.Grouped(rng.integers(0, 500, rows), 1) for name in "uv"}
            message = says("method='ep'", "pml.limits.coupled_cells")
        tracemalloc.start()
        try:
            with pytest.raises(ValueError, match=message):
                pml.GLMM("y", pml.Poisson(), 0, effects, "laplace2", observed=np.ones(rows))
            assert tracemalloc.get_traced_memory()[1] < 50e6
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize("limit", ["exact_sites", "coupled_cells"])
def test_the_limits_can_be_changed(limit, monkeypatch):
    monkeypatch.setattr(pml.limits, limit, 30)
    with pytest.raises(ValueError, match=says(limit, "(now 30)")):
        survey().model(method="laplace2")
    monkeypatch.setattr(pml.limits, limit, 64)
    found = pml.loglik(survey().model(method="laplace2"), PARAMS)
    assert found == pytest.approx(survey().naive(PARAMS).laplace2(), abs=1e-8)
