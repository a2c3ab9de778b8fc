"""The record says what was declared, and stays true under whatever changes the model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.core.types import distinct_names
from pymc_laplace.declaring.observed import observed_glmms
from pymc_laplace.model import examination
from pymc_laplace.model.examination import FixedParts
from pymc_laplace.model.graph import ModelGraph

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"x": rng.normal(size=40), "w": rng.normal(size=40), "year": np.arange(40) % 5}
)
FRAME = FRAME.assign(f=rng.choice(list("abc"), 40), g=rng.choice(list("pqrs"), 40))
FRAME = FRAME.assign(hours=rng.uniform(1, 3, 40), y=rng.poisson(2, 40) * rng.integers(2, size=40))
FORMULA = "y ~ x + w + f + offset(log(hours)) + (1 | g)"


def record(model):
    (glmm,) = observed_glmms(model)
    return glmm.record


@pytest.mark.parametrize("family", ["hurdle_poisson", "zero_inflated_poisson"])
def test_both_models_with_zeros_have_two_named_predictors(family):
    model = pml.from_formula(FORMULA, FRAME, family, zero="~ w")
    for predictors in (record(model).predictors, record(model.copy()).predictors):
        assert {name: p.effects for name, p in predictors.items()} == {
            "eta": ("g",),
            "logit_psi": (),
        }
        terms = [(term.name, term.columns) for term in predictors["eta"].linear.terms]
        assert terms == [("Intercept", (0,)), ("x", (1,)), ("w", (2,)), ("f", (3, 4))]


def test_wrappers_name_their_inputs_and_parameters_apart():
    with pm.Model() as model:
        series = pml.AR1(FRAME["year"], 0.1, pm.HalfNormal("sigma"))
        loaded = pml.Varying(pml.Varying(series, FRAME["x"]), pm.Normal("loading"))
        effect = pml.SpaceTime(loaded, FRAME["year"] // 2, 0.7)
        pml.GLMM("y", pml.Poisson(), 0.0, {"u": effect}, observed=FRAME["y"])
    effect = record(model).effects["u"]
    values = {name: effect.parameters[name] for name in ("rho", "rho_2")}
    assert {name: value.eval() for name, value in values.items()} == {"rho": 0.1, "rho_2": 0.7}
    assert effect.row_inputs == ["time_2", "x", "x_2", "time_3"]
    assert_allclose(effect.inputs["x"].eval(), FRAME["x"])


@given(st.lists(st.sampled_from(["ls", "ls_2", "x", "x_3"]), max_size=8))
def test_distinct_names_keep_those_that_came_before(names):
    distinct = distinct_names(names)
    assert len(set(distinct)) == len(names)
    assert distinct_names(names[:-1]) == distinct[: len(names[:-1])]
    assert distinct_names(distinct) == distinct


@pytest.mark.filterwarnings("ignore:The estimate lies on the boundary")
def test_a_formula_is_read_and_never_tried_out(monkeypatch):
    for name in ("_classify", "_exact_column"):
        monkeypatch.delattr(FixedParts, name)
    monkeypatch.delattr(examination, "_examine_rows")
    fit = pml.fit(pml.from_formula(FORMULA, FRAME, "hurdle_poisson", None, "laplace", zero="~ w"))
    from_frame, own_rows = (fit.predict(at, scale="response") for at in (FRAME, None))
    assert_allclose(from_frame["mean"], own_rows["mean"])


@pytest.mark.parametrize(
    "change",
    [lambda m: {}, lambda m: {"x": 0.3}, lambda m: {"x": 2 * m["w"]}],
    ids=["none", "fixed", "tied"],
)
def test_the_columns_are_the_slopes_of_eta_after_an_intervention(change):
    model = pml.from_formula(FORMULA, FRAME, "hurdle_poisson", {"w": pm.Normal.dist()}, zero="~ w")
    values = change(model)
    fixed = FixedParts(graph := ModelGraph(pm.do(model, values) if values else model))
    steps = np.eye(graph.size)[fixed.linear]
    slopes = [fixed.eta(graph.initial + step) - fixed.eta(graph.initial) for step in steps]
    assert len(slopes) >= 4
    assert_allclose(fixed.jacobian(graph.initial, fixed.linear).T, slopes, atol=1e-12)


def test_a_hand_written_eta_is_examined_once(monkeypatch):
    with pm.Model() as model:
        x = pm.Data("x", FRAME["x"])
        pml.GLMM("y", pml.Poisson(), pm.Flat("b") * (x - x.mean()), {}, observed=FRAME["y"])
    fit = pml.fit(model)
    fit.predict({}, {"x": [1.0]})
    monkeypatch.delattr(examination, "_examine_rows")
    expected = fit.params["b"] * (np.array([0.0, 2.0]) - FRAME["x"].mean())
    assert_allclose(fit.predict({}, {"x": [0.0, 2.0]})["mean"], expected)
