"""`latent_model` has the density that it should, in every form, by independent routes."""

import ast
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytest
from pytensor.compile.mode import Mode

import pymc_laplace as pml
from pymc_laplace.bayes.latent import choose_centering
from pymc_laplace.parts import effects
from tests import naive
from tests.bayes.models import FAMILIES, MU, PHI, TRUTH, herds, twins
from tests.core.models import ROWS, XY

pytestmark = pytest.mark.usefixtures("uncompiled")
BOTH_FORMS = [
    "field-nugget",
    "vecchia-matern32",
    "vecchia-nugget",
    "two-slopes",
    "nested",
    "car",
    "icar",
    "bym2",
    "icar+correlated+groups",
]
KERNELS = ["bessel", "spherical", "anisotropic", "sum", "product", "traced", "singular"]
ONE_FORM = [*(f"field-{name}" for name in KERNELS), "vecchia-traced", "singular-slopes"]


def log_integral(latent, point):
    """log of the integral over the effects, which is Gaussian under the normal family."""
    hidden = [rv for rv in latent.free_RVs if rv.name not in ("mu", "t")]
    values = [latent.rvs_to_values[rv] for rv in hidden]
    logp = latent.logp([*hidden, *latent.observed_RVs])
    outputs = [logp, *pytensor.grad(logp, values)]
    function = pytensor.function(
        latent.value_vars, outputs, Mode("py", None), on_unused_input="ignore"
    )
    shapes = [tuple(rv.shape.eval()) for rv in hidden]
    ends = np.cumsum([np.prod(shape) for shape in shapes])

    def at(x):
        parts = zip(values, np.split(x, ends[:-1]), shapes, strict=True)
        value, *slopes = function(**point, **{v.name: p.reshape(shape) for v, p, shape in parts})
        return value, np.concatenate([slope.ravel() for slope in slopes])

    value, slope = at(np.zeros(ends[-1]))
    H = np.array([slope - at(unit)[1] for unit in np.eye(ends[-1])])
    return value + slope @ np.linalg.solve(H, slope) / 2 - np.linalg.slogdet(H / (2 * np.pi))[1] / 2


AT_TRUTH = {"mu": MU, "t_interval__": np.zeros(6)}


@pytest.mark.parametrize(
    ("effect", "centered"),
    [(name, False) for name in BOTH_FORMS + ONE_FORM] + [(name, True) for name in BOTH_FORMS],
)
def test_integrating_the_effects_out_gives_the_closed_form(effect, centered):
    model, twin = twins(effect, "normal")
    exact = naive.gaussian_loglik(twin.y - twin.eta, twin.K + PHI**2 * np.eye(ROWS))
    found = log_integral(pml.latent_model(model, centered=centered), AT_TRUTH)
    assert found == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("whitened", [0, 1000])
def test_few_neighbours_give_the_approximation_and_not_the_exact_field(whitened, monkeypatch):
    monkeypatch.setattr("pymc_laplace.parts.effects.field_form.WHITENED_POINTS", whitened)
    y, values = twins("none", "normal")[1].y, []
    for approx in (None, pml.Vecchia(2)):
        with pm.Model() as model:
            field = pml.Field(XY, pm.gp.cov.Matern32(2, 1.5), 2.0, approx=approx)
            pml.GLMM("y", pml.Normal(PHI), pm.Normal("mu"), {"u": field}, observed=y)
        values.append(pml.loglik(model, {"mu": MU}))
    found = log_integral(pml.latent_model(model, centered=False), {"mu": MU})
    assert found == pytest.approx(values[1], abs=1e-8)
    assert abs(found - values[0]) > 0.01


@pytest.mark.parametrize("weights", [None, np.arange(ROWS) % 3 / 2], ids=["plain", "weighted"])
@pytest.mark.parametrize("family", FAMILIES)
def test_responses_have_their_family_s_density(family, weights):
    model, twin = twins("none", family, n=3, phi=4.0, weights=weights)
    latent = pml.latent_model(model)
    found = latent.compile_logp(latent["y"])(AT_TRUTH)
    assert found == pytest.approx(twin.rows(0.0).sum(), abs=1e-9)


@pytest.mark.parametrize("centered", [False, True])
def test_missing_rows_and_zero_exposure_add_nothing(centered):
    y, exposure = np.array([2.5, np.nan, 0, 4, 1, 0]), np.array([1, 2, 0, 3, 1, 0.5])
    found, group = [], np.array([0, 0, 1, 1, 2, 2])
    for rows in (slice(None), [0, 3, 4, 5]):
        with pm.Model() as model, np.errstate(divide="ignore"):
            eta, effects = (
                pm.Normal("mu") + np.log(exposure[rows]),
                {"u": pml.Grouped(group[rows], 0.8)},
            )
            pml.GLMM("y", pml.Poisson(fractional=True), eta, effects, "laplace", observed=y[rows])
        latent, u = pml.latent_model(model, centered=centered), np.array([0.3, -0.2, 0.5])
        at_zero = latent["u"].eval(
            {latent["mu"]: 0.2, latent["u_raw"]: np.zeros(3)}, on_unused_input="ignore"
        )
        point = {"mu": 0.2, "u_raw": (u - at_zero) / (1.0 if centered else 0.8)}
        found.append(latent.compile_logp()(point))
        assert np.isfinite(latent.compile_dlogp()(point)).all()
    assert found[0] == pytest.approx(found[1], abs=1e-12)


def test_the_rest_of_the_model_is_copied_and_the_original_is_left_alone():
    with pm.Model(coords={"term": ["a", "b"]}) as model:
        x = pm.Data("x", np.linspace(-1, 1, 6))
        beta = pm.Normal("beta", 0, pm.HalfNormal("tau", initval=0.4), dims="term")
        pm.Potential("penalty", -(pm.Deterministic("total", beta.sum()) ** 2))
        pm.Normal("survey", beta[0], 1, observed=[0.3, 0.1])
        effects = {"u": pml.Grouped(pm.Data("group", [0, 0, 1, 1, 2, 2]), 0.5)}
        pml.GLMM(
            "y",
            pml.Poisson(),
            beta[0] + beta[1] * x,
            effects,
            "laplace",
            observed=[0, 1, 3, 2, 5, 4],
        )
    names, latent = list(model.named_vars), pml.latent_model(model)
    assert list(model.named_vars) == names
    assert set(latent.named_vars) == {*names, "u", "u_raw"}
    assert latent.initial_point()["tau_log__"] == pytest.approx(np.log(0.4))
    point, shared = {"tau_log__": 0.2, "beta": [0.5, -0.3]}, ["tau", "beta", "penalty", "survey"]
    full = point | {"u_raw": np.zeros(3)}
    expected = model.compile_logp([model[name] for name in shared])(point)
    assert latent.compile_logp([latent[name] for name in shared])(full) == pytest.approx(expected)

    pm.set_data({"x": np.zeros(6)}, model=latent)
    assert model["x"].get_value().any()
    pm.set_data({"group": [0, 1, 2, 0, 1, 2]}, model=latent)
    with pytest.raises(ValueError, match="'group' fixes the effects"):
        latent.compile_logp()(full)


@pytest.mark.parametrize("effect", ["bym2", "vecchia-nugget", "car"])
def test_prior_draws_have_the_effect_s_covariance(effect):
    model, twin = twins(effect, "normal")
    with pm.do(pml.latent_model(model, centered=True), TRUTH) as latent:
        y = pm.draw(latent["y"], 300, random_seed=1)
    white = np.linalg.solve(np.linalg.cholesky(twin.K + PHI**2 * np.eye(ROWS)), (y - twin.eta).T)
    assert (white**2).mean() == pytest.approx(1, abs=0.05)
    assert np.abs(np.cov(white) - np.eye(ROWS)).max() < 0.3


@pytest.mark.parametrize("effect", ["field-matern12", "intercepts", "bym2"])
def test_strong_data_are_centred_and_weak_data_are_not(effect):
    assert choose_centering(twins(effect, "logit", n=500)[0], None) == {"u0": True}
    assert choose_centering(twins(effect, "normal", phi=5.0)[0], None) == {"u0": False}


def test_the_user_can_choose_by_name():
    model = twins("crossed", "normal", phi=5.0)[0]
    assert choose_centering(model, {"u1": True}) == {"u0": False, "u1": True}
    with pytest.raises(ValueError, match="names 'v', but the effects are"):
        pml.latent_model(model, centered={"v": True})
    with pytest.raises(TypeError, match="`centered` must be"):
        pml.latent_model(model, centered="yes")


def test_a_car_too_large_for_a_dense_matrix_is_refused(monkeypatch):
    monkeypatch.setattr(pml.limits, "exact_sites", 10)
    with pytest.raises(ValueError, match="dense matrix of 17 areas"):
        pml.latent_model(twins("car", "poisson")[0], centered=True)


def test_effects_carry_their_labels():
    latent = pml.latent_model(herds(), centered=False)
    assert tuple(latent.named_vars_to_dims["herd"]) == ("herd_level",)
    assert sorted(latent.coords["herd_level"]) == list("abcdefgh")
    assert tuple(latent.named_vars_to_dims["y"]) == ("cow",)


def test_it_shares_no_numerical_code_with_the_op():
    numerical = ("solvers", "methods", "mode", "factors", "supernodal", "linalg", "likelihood")
    imported = {
        node.module
        for path in Path(effects.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pymc_laplace")
    }
    assert not [name for name in imported if set(name.split(".")) & set(numerical)]
    latent = pml.latent_model(twins("two-fields+bym2", "poisson")[0], centered=False)
    assert "MarginalLikelihood" not in pytensor.dprint(latent.logp(), file="str")
