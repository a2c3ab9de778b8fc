"""Residuals, and the scaled deviance of Han and Lee (section 6)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy import special

from pymc_laplace.core.likelihood import Likelihood
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.mode import find_mode
from pymc_laplace.core.simulate import draw_predictors
from pymc_laplace.core.types import Array
from pymc_laplace.fitting.solution import Solution
from pymc_laplace.inference.parallel import Seed

KINDS = ("pearson", "deviance", "quantile")


@dataclass(frozen=True)
class ScaledDeviance:
    """The result of `Fit.scaled_deviance`.

    Attributes
    ----------
    deviance
        The sum of the squared deviance residuals.
    df
        The number of observations, less the effective number of coefficients and effects.
    pvalue
        The upper tail of the chi-square distribution. It means little for binary responses or
        small counts.
    """

    deviance: float
    df: float
    pvalue: float


def residuals(solution: Solution, term: int, kind: str, random_seed: Seed) -> Array:
    if kind not in KINDS:
        raise ValueError(f"Unknown kind of residual {kind!r}. Choose one of {list(KINDS)}.")
    if kind != "quantile" and random_seed is not None:
        raise ValueError("Only kind='quantile' is random and takes `random_seed`.")
    marginal, params = solution.problem.marginals[term], solution.graph.parameters(solution.z)[term]
    with marginal.working():
        if kind == "quantile":
            # Under the model, the data and one joint draw of the effects given the data are a draw
            # from their joint distribution. So these residuals are independent and normal.
            rng, likelihood = np.random.default_rng(random_seed), marginal.likelihood(params)
            f = draw_predictors(marginal, params, rng, 1, conditional=True)[0]
            values = _quantile(likelihood, np.where(likelihood.active, f, 0.0), rng)
        else:
            likelihood, f = _at_mode(solution, term)
            values = (_pearson if kind == "pearson" else _deviance)(likelihood, f)
    return np.where(likelihood.active, values, np.nan)


def _at_mode(solution: Solution, term: int) -> tuple[Likelihood, Array]:
    marginal, params = solution.problem.marginals[term], solution.graph.parameters(solution.z)[term]
    likelihood = marginal.likelihood(params)
    mode = find_mode(likelihood, marginal.solvers.of(Laplace()).prior(params.effects))
    return likelihood, likelihood.predictor(mode.g)


def _pearson(likelihood: Likelihood, f: Array) -> Array:
    family, response = likelihood.family, likelihood.response
    gap = response.y - response.trials * family.inverse_link(f)
    variance = family.variance(f, response.trials, likelihood.dispersion)
    return np.where(gap == 0, 0.0, gap * np.sqrt(likelihood.weights / variance))


def _deviance(likelihood: Likelihood, f: Array) -> Array:
    """The signed root of twice what each row gains at its own best predictor."""
    family, response, density = likelihood.family, likelihood.response, likelihood.density
    best = family.link(np.where(likelihood.active, response.y / response.trials, 0.5))
    certain = np.isinf(best)  # no counts, or only successes: the probability rises to one
    inner = np.where(certain, 0.0, best)
    if not family.log_concave:  # a beta density is not highest where its mean is y
        inner = _bisect_slope(likelihood, inner)
    highest = np.where(certain, -density.constant, density.derivatives(inner, 0)[0])
    gain = np.maximum(highest - density.derivatives(f, 0)[0], 0)
    return np.sign(np.where(certain, best, inner) - f) * np.sqrt(2 * likelihood.weights * gain)


def _bisect_slope(likelihood: Likelihood, f: Array) -> Array:
    """Each row's maximum, which lies between the link of its response and zero."""
    low, high = np.minimum(f, 0), np.maximum(f, 0)
    for _ in range(50):
        f = (low + high) / 2
        rising = likelihood.density.derivatives(f, 1)[1] > 0
        low, high = np.where(rising, f, low), np.where(rising, high, f)
    return f


def _quantile(likelihood: Likelihood, f: Array, rng: np.random.Generator) -> Array:
    """Dunn and Smyth's residual. Each tail is computed on its own side, to keep its digits."""
    family, y = likelihood.family, likelihood.response.y
    law = family.distribution(f, likelihood.response.trials, likelihood.dispersion)
    # A fractional count is rounded at random, which keeps its mean.
    y = np.floor(y + rng.random(len(y))) if family.whole and np.any(y % 1) else y
    before, u = y - family.whole, rng.random(len(y))
    below = u * law.cdf(y) + (1 - u) * law.cdf(before)
    above = u * law.sf(y) + (1 - u) * law.sf(before)
    tail = special.ndtri(np.maximum(np.minimum(below, above), np.finfo(float).tiny))
    return np.where(below < above, tail, -tail)


def scaled_deviance(solution: Solution, term: int) -> ScaledDeviance:
    """The degrees of freedom are n - tr(W C), with the coefficients flat among the effects."""
    problem = solution.problem
    marginal, params = problem.marginals[term], solution.graph.parameters(solution.z)[term]
    with marginal.working():
        likelihood, f = _at_mode(solution, term)
        deviance = float(np.sum(_deviance(likelihood, f)[likelihood.active] ** 2))
        w = -likelihood.at_predictor(f, 2)[2]
        X = problem.predictor.jacobian(solution.z, problem.predictor.mean)
        X = X[problem.predictor.rows(term)]
        joined = marginal.with_method(Laplace()).with_coefficients(_independent(X, np.abs(w)))
        W = joined.layout.pool(w)
        used = W @ joined.solvers.of(Laplace()).prior(params.effects).factor(W).variance
    df = float(likelihood.active.sum() - used)
    return ScaledDeviance(deviance, df, float(special.chdtrc(df, deviance)))


def _independent(X: Array, w: Array) -> Array:
    """Combinations of the columns that are orthonormal under the weights."""
    if not X.shape[1]:
        return X
    weighted = X * np.sqrt(w)[:, None]
    norms = np.linalg.norm(weighted, axis=0)
    norms[norms == 0] = 1
    _, s, Vt = scipy.linalg.svd(weighted / norms, full_matrices=False)
    # einsum gives equal rows equal results, so that they stay one cell.
    return np.einsum("ij,jk->ik", X / norms, Vt[s > 1e-8].T / s[s > 1e-8])
