"""A method that does not apply says why and names those that do. Sizes are refused unallocated."""

import numpy as np
import pymc as pm
import pytest

import pymc_laplace as pml
from pymc_laplace.core.methods.catalog import resolve
from tests.core.models import Case, build, peak_memory

GENERAL = ["'auto'", "'laplace'", "'laplace2'", "'ep'", "'ela'"]
GENERAL += ["pml.Laplace2(cubic='diagonal')", "pml.EP(corrected=True)"]


@pytest.mark.parametrize(
    ("effect", "method", "reason", "others"),
    [
        ("crossed", pml.Quadrature(), "one Grouped", []),
        ("field-nugget", pml.Quadrature(), "one Grouped", ["pml.Separable()"]),
        ("bym2", pml.Quadrature(), "one Grouped", ["pml.Separable()"]),
        ("crossed", pml.Separable(), "inverts the covariance", []),
        ("icar", pml.Separable(1), "inverts the covariance", []),
        ("two-slopes", pml.Separable(), "inverts the covariance", ["'quadrature'"]),
        ("none", pml.Separable(), "no effect", ["'quadrature'"]),
    ],
)
def test_the_methods_that_are_named_do_apply(effect, method, reason, others):
    case = Case(effect, "poisson")
    with pytest.raises(ValueError, match=f"does not apply.*{reason}") as refusal:
        case.marginal(method)
    named = str(refusal.value).partition("do apply: ")[2].rstrip(".").split(", ")
    assert sorted(named) == sorted(GENERAL + others)
    for name in named:
        assert np.isfinite(case.marginal(resolve(eval(name))).evaluate(case.params()).value)


def test_quadrature_takes_up_to_three_coefficients():
    effects = [pml.Grouped(np.arange(8) % 2, 1.0, design=np.arange(32.0).reshape(8, 4))]
    with pytest.raises(ValueError, match=r"up to 3 coefficients.*has 4.*'laplace2'"):
        build("poisson", np.ones(8), 0, effects, pml.Quadrature())


@pytest.mark.parametrize(
    ("make", "bad", "message"),
    [
        (resolve, "Laplace", "Unknown method.*'laplace'"),
        (resolve, pml.ELA, "Unknown method.*instance"),
        (pml.Laplace2, "none", "`cubic`"),
        (pml.Separable, 3, "`order`"),
        *((pml.ELA, draws, "`draws`") for draws in (0, 101, 1e3)),
        (lambda seed: pml.ELA(seed=seed), -1, "`seed`"),
        *((pml.Quadrature, nodes, "`nodes`") for nodes in (0, 2.5)),
        (pml.Vecchia, 0, "`neighbors`"),
    ],
)
def test_bad_settings(make, bad, message):
    with pytest.raises(ValueError, match=message):
        make(bad)


def field(sites, approx=None):
    coords = np.random.default_rng(0).random((sites, 2))
    return [pml.Field(coords, pm.gp.cov.Matern32(2, 0.1), approx=approx)]


def groups(rows, *levels):
    rng = np.random.default_rng(0)
    return [pml.Grouped(rng.integers(count, size=rows), 1.0) for count in levels]


@pytest.mark.parametrize(
    ("effects", "method", "message"),
    [
        (field, None, r"20,000 sites.*pml\.Vecchia.*exact_sites"),
        (lambda n: field(n, pml.Vecchia()), pml.Laplace2(), r"'ep' or method=pml.Laplace2\(cubic="),
        (lambda n: groups(n, 2000, 100), pml.Laplace2(), "Use method='ep'.*coupled_cells"),
        (lambda n: field(n, pml.Vecchia()), pml.Separable(), "20,000 sites are too many"),
    ],
)
def test_what_is_too_large_is_refused_before_allocating(effects, method, message):
    def declare():
        with pytest.raises(ValueError, match=message):
            build("poisson", np.ones(20_000), 0, effects(20_000), method)

    assert peak_memory(declare) < 2e7


def test_independent_blocks_count_by_their_squares():
    marginal, params = build("poisson", np.ones(60_000), 0, groups(60_000, 30_000), pml.Laplace2())
    assert marginal.layout.cells > pml.limits.coupled_cells
    diagonal = marginal.with_method(pml.Laplace2("diagonal")).evaluate(params).value
    assert marginal.evaluate(params).value == pytest.approx(diagonal, abs=1e-8)


@pytest.mark.parametrize(
    ("limit", "effects"),
    [
        ("exact_sites", field),
        ("exact_sites", lambda n: [pml.Correlated(np.arange(n), np.eye(n))]),
        ("coupled_cells", field),
    ],
)
def test_the_limits_can_be_moved(limit, effects, monkeypatch):
    monkeypatch.setattr(pml.limits, limit, 30)
    build("poisson", np.ones(30), 0, effects(30), pml.Laplace2())
    with pytest.raises(ValueError, match=rf"pml\.limits\.{limit} \(now 30\)"):
        build("poisson", np.ones(31), 0, effects(31), pml.Laplace2())


@pytest.mark.parametrize(
    ("effect", "warns"),
    [("crossed", True), ("intercepts", False), ("nested", False), ("bym2", False)],
)
def test_the_diagonal_form_cautions_on_crossed_effects(effect, warns):
    layout = Case(effect, "logit").marginal().layout
    assert (pml.Laplace2("diagonal").caution(layout) is not None) == warns
    assert pml.Laplace2().caution(layout) is None
