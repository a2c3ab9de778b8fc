"""A statistic of the data keeps its fitted value at new rows, as R's `scale` does."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml

rng = np.random.default_rng(0)
OLD, GROUP = np.tile(np.arange(2001.0, 2011), 6), np.repeat(np.arange(6), 10)
NEW = np.array([2030.0, 1995, 2004.5])
Y = 0.3 * (OLD - 2005) + rng.normal(size=60)

# Each is written for x and for the data `fitted`, of which it takes statistics.
FORMS = {
    "min": lambda x, fitted, lib: x - fitted.min(),
    "max": lambda x, fitted, lib: (x - 2000) / fitted.max(),
    "range": lambda x, fitted, lib: (x - fitted.min()) / (fitted.max() - fitted.min()),
    "standardised": lambda x, fitted, lib: (x - fitted.mean()) / fitted.std(),
    "of a function": lambda x, fitted, lib: lib.log(x) - lib.log(fitted).mean(),
    "first row": lambda x, fitted, lib: x - fitted[0],
    "far row": lambda x, fitted, lib: x - fitted[-7] + fitted[55] / 1000,
    "median": lambda x, fitted, lib: x - lib.median(fitted),
    "count": lambda x, fitted, lib: (x - 2000) / fitted.shape[0],
    "norm": lambda x, fitted, lib: (x - 2000) / lib.sqrt((fitted - 2000) @ (fitted - 2000)),
    "weighted": lambda x, fitted, lib: x - (fitted * (1 + GROUP)).sum() / (1 + GROUP).sum(),
    "masked": lambda x, fitted, lib: x - fitted[fitted > 2005].mean(),
    "latest year": lambda x, fitted, lib: 1.0 * (x >= fitted.max()),
    "stacked": lambda x, fitted, lib: lib.stack([lib.ones_like(x), x - fitted.min()], 1) @ [0, 1],
}


def fit(eta, y=Y):
    with pm.Model():
        pml.GLMM("y", pml.Normal(1.0), pm.Flat("a") + eta(pm.Flat("b")), {}, observed=y)
        return pml.fit()


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_statistics_of_a_covariate(form):
    found = fit(lambda b: b * form(x := pm.Data("x", OLD), x, pt))
    a, b = found.params.values()
    for new in (NEW, NEW[:1], OLD + 3):
        assert_allclose(found.predict({}, {"x": new})["mean"], a + b * form(new, OLD, np))
    assert_allclose(found.predict(data={"x": OLD + 3})["mean"], a + b * form(OLD + 3, OLD, np))


def test_statistics_of_columns_and_of_expressions_in_the_parameters():
    X, new = np.column_stack([OLD, rng.normal(size=60)]), np.column_stack([NEW, [1, 2, 3]])

    def eta(b):
        data = pm.Data("X", X)
        linear = (data / data.std(axis=0)) @ pt.stack([b, pm.Flat("c")])
        return linear - linear.mean()

    found = fit(eta)
    a, *beta = found.params.values()
    expected = a + ((new - X.mean(axis=0)) / X.std(axis=0)) @ beta
    assert_allclose(found.predict({}, {"X": new})["mean"], expected)


def test_group_means_and_covariates_of_groups():
    x, level = OLD + GROUP**2, rng.normal(size=6)

    def eta(b):
        g, data, u = pm.Data("g", GROUP), pm.Data("x", x), pm.Data("u", level)
        means = pt.zeros(6)[g].inc(data) / pt.zeros(6)[g].inc(1)
        return b * (data - means[g]) + pm.Flat("c") * (u - u.mean())[g]

    found, g = fit(eta), np.array([5, 0, 5])
    a, b, c = found.params.values()
    expected = a + b * (NEW - x.reshape(6, 10).mean(axis=1)[g]) + c * (level + 1 - level.mean())[g]
    assert_allclose(found.predict({}, {"x": NEW, "g": g, "u": level + 1})["mean"], expected)


@pytest.mark.parametrize("form", [pt.sort, pt.cumsum, lambda x: x[::-1], lambda x: pt.roll(x, 1)])
def test_rows_that_depend_on_each_other_have_no_new_values(form):
    found = fit(lambda b: b * form(pm.Data("x", OLD - 2000)))
    for at in ({}, None):
        with pytest.raises(ValueError, match="its own data alone"):
            found.predict(at, {"x": OLD - 1990})
    assert np.isfinite(found.predict()["mean"]).all()
