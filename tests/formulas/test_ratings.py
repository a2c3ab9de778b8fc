"""Ordered categories keep their own labels."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import pymc_laplace as pml

rng = np.random.default_rng(0)
X = rng.normal(size=150)
RANK = np.digitize(X + rng.logistic(size=150), [-1, 0.3, 1.5])
NEW = pd.DataFrame({"x": [-2.5, 0.0, 3.0]})
SCALES = [[1, 2, 3, 4], [-10, 0, 20, 50], [0.5, 1, 1.5, 3], ["poor", "fair", "good", "best"]]


def declared(labels, family="ordinal"):
    y = np.array(labels)[RANK]
    y = pd.Categorical(y, labels, ordered=True) if isinstance(labels[0], str) else y
    return pml.from_formula("y ~ x", pd.DataFrame({"y": y, "x": X}), family)


@pytest.mark.parametrize("labels", SCALES, ids=str)
def test_results_carry_them(labels):
    fit, ranks = pml.fit(declared(labels)), pml.fit(declared([0, 1, 2, 3]))
    assert fit.loglik == pytest.approx(ranks.loglik)
    assert fit.summary().index[1] == f"cutpoints[{labels[0]}|{labels[1]}]"
    assert fit.predict(NEW, scale="response")["category"].values.tolist() == labels
    assert fit.curve("x").index.get_level_values("category")[:4].tolist() == labels

    below = expit(np.append(fit.params["cutpoints"], np.inf) - fit.params["x"] * NEW.to_numpy())
    found = fit.predict(NEW, scale="observation", threshold=labels[1], prob=0.6, plug_in=True)
    assert_allclose(found["exceedance"], 1 - below[:, 1], atol=1e-6)
    assert found["upper"].values.tolist() == [labels[k] for k in (below < 0.8).sum(axis=1)]
    values = range(4) if isinstance(labels[0], str) else labels
    assert_allclose(found["mean"], np.diff(below, prepend=0) @ values, atol=1e-5)

    for draw in (
        lambda own: own.simulate(3, random_seed=1),
        lambda own: own.predict_draws(NEW, scale="observation", draws=9, random_seed=1),
    ):
        assert (draw(fit) == np.array(labels)[draw(ranks)]).all()
    assert_allclose(*(own.residuals("quantile", random_seed=1) for own in (fit, ranks)))
    scores = (pml.cross_validate(own, 2, random_seed=1).summary() for own in (fit, ranks))
    assert_allclose(*scores)


def test_pymc_sees_the_ratings(uncompiled):
    model = declared(SCALES[1])
    assert set(pm.draw(model["y"], 3, random_seed=0).ravel()) <= set(SCALES[1])
    latent, point = pml.latent_model(model), model.initial_point()
    assert latent.compile_logp()(point) == pytest.approx(model.compile_logp()(point))
    assert set(pm.draw(latent["y"], 3, random_seed=0).ravel()) <= set(SCALES[1])


def test_a_family_of_your_own_takes_them():
    fit = pml.fit(declared(SCALES[0], pml.OrderedLogistic([-1.0, 0.3, 1.5])))
    assert set(fit.simulate(3, random_seed=0).values.ravel()) == {1, 2, 3, 4}
    with pm.Model():
        family = pml.OrderedLogistic([-1.0, 0.3, 1.5], categories=SCALES[3])
        pml.GLMM("y", family, pm.Flat("x") * X, {}, observed=np.array(SCALES[3])[RANK])
        assert pml.fit().loglik == pytest.approx(fit.loglik)
    with pytest.raises(ValueError, match="has the categories"):
        declared([2, 3, 4, 5], pml.OrderedLogistic([-2.0, -1.0, 0.3, 1.5]))


def test_their_predictions_do_not_depend_on_the_origin_of_a_year():
    found = []
    for origin in (0, 2012):
        data = pd.DataFrame({"y": RANK, "year": X + origin, "g": np.arange(150) % 8})
        fit = pml.fit(pml.from_formula("y ~ year + (1 | g)", data, "ordinal", {"g_sd": 0.5}))
        tables = [fit.predict(data[:3], scale=scale)["sd"] for scale in ("response", "observation")]
        found.append(np.concatenate([*map(np.ravel, tables), fit.curve("year")["se"]]))
    assert_allclose(*found, 1e-3)
