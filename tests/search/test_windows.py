"""Slopes whose groups each see their own few years reach the highest of their maxima."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import pymc_laplace as pml
from tests import naive

pytestmark = pytest.mark.filterwarnings("ignore:The estimate lies on the boundary")


def windows(seed, counts=False):
    rng = np.random.default_rng([7, seed])
    groups, n = rng.choice([4, 5, 6, 8, 12, 20]), rng.choice([3, 5, 8, 12])
    span, width = rng.choice([10, 30, 60]), rng.choice([2, 4, 8])
    g = np.repeat(range(groups), n)
    year = 1980 + rng.integers(0, span, groups)[g] + rng.integers(0, width + 1, len(g))
    level, slope = rng.choice([0.3, 1, 3]), rng.choice([0, 0.03, 0.1, 0.3, 1])
    t = year - ((np.bincount(g, year) / n)[g] if rng.random() < 0.5 else year.mean())
    f = level * rng.normal(size=groups)[g] + slope * rng.normal(size=groups)[g] * t
    if counts:
        y = rng.poisson(np.exp(2 + f * min(1, 1 / f.std())))
    else:
        y = f + 0.05 * (year - 2000) + rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "year": year, "t": year - year.mean(), "y": y})


def highest(data, correlated):
    """Of the dense normal likelihood, from a grid of starts."""
    y, g = data["y"].to_numpy(), data["g"].to_numpy()
    X = np.column_stack([np.ones(len(y)), data["t"] / data["t"].std()])

    def loss(p):
        ZL = X @ [[p[0], 0], [correlated * p[1], p[2]]]
        V = ZL @ ZL.T * (g[:, None] == g) + np.exp(2 * p[3]) * np.eye(len(y))
        weighted = np.linalg.solve(V, X).T
        return -naive.gaussian_loglik(y - X @ np.linalg.solve(weighted @ X, weighted @ y), V)

    starts = ([a, 0.1, b, 0] for a in (0.1, 10) for b in (0.1, 10))
    return -min(minimize(loss, start, method="L-BFGS-B").fun for start in starts)


@pytest.mark.parametrize(
    ("seed", "term"),
    [
        (285, "(1 + year | g)"),
        (357, "(1 + year | g)"),
        (338, "(1 + year | g)"),
        (2245, "(1 + year | g)"),
        (285, "(1 + t || g)"),
        (161, "(1 + t || g)"),
        (285, "(1 | g) + diag(0 + t | g, name='slope')"),
    ],
)
def test_normal_responses_reach_the_maximum_of_the_dense_likelihood(seed, term):
    data = windows(seed)
    fit = pml.fit(pml.from_formula(f"y ~ year + {term}", data), small_sample=False)
    assert fit.loglik == pytest.approx(highest(data, "year" in term), abs=1e-3)


@pytest.mark.parametrize(
    ("term", "glmmtmb"), [("(1 + t | g)", -46.5500), ("(1 + t || g)", -46.5512)]
)
def test_counts_reach_the_best_of_glmmtmb_from_several_starts(term, glmmtmb):
    model = pml.from_formula(f"y ~ t + {term}", windows(72, counts=True), "poisson")
    fit = pml.fit(model, method="laplace", small_sample=False)
    assert fit.loglik == pytest.approx(glmmtmb, abs=5e-3)


def test_groups_that_share_their_years_get_no_further_run():
    rng = np.random.default_rng(0)
    g, t = np.divmod(np.arange(120), 10)
    y = rng.normal(0, 3, 12)[g] + rng.normal(size=12)[g] * t + rng.normal(size=120)
    fit = pml.fit(pml.from_formula("y ~ t + (1 + t | g)", pd.DataFrame({"g": g, "t": t, "y": y})))
    assert len(fit.optimizer.runs) == 2  # a rough one, and its finish


@pytest.mark.parametrize(("seed", "bar", "lmer"), [(928, "|", -38.311), (905, "||", -308.834)])
def test_steep_slopes_are_not_taken_for_noise(seed, bar, lmer):
    """lmer confirms these maxima when it starts near them."""
    rng = np.random.default_rng(seed)
    groups, n, span = (rng.choice(x) for x in ([6, 10, 20, 40], [2, 3, 4, 6], [20, 50, 120]))
    g, step = np.divmod(np.arange(groups * n), n)
    year = rng.integers(2020 - span, 2020, groups)[g] + step
    level, slope = (rng.normal(0, rng.choice(x), groups)[g] for x in ([0.3, 1, 3], [0.1, 0.4, 1.5]))
    frame = {"g": g, "year": year, "y": rng.normal(level + slope * (step - n / 2), 0.4)}
    fit = pml.fit(pml.from_formula(f"y ~ year + (1 + year {bar} g)", frame), small_sample=False)
    assert fit.loglik == pytest.approx(lmer, abs=1e-3)
