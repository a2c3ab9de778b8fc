"""Residuals, and the scaled deviance of Han and Lee (section 6)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
from scipy import special

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.families.modes import row_modes
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.simulate import draw_given_data
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.estimating.solution import Solution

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


def row_residuals(solution: Solution, term: int, kind: str, random_seed: Seed) -> Array:
    if kind not in KINDS:
        raise ValueError(f"Unknown kind of residual {kind!r}. Choose one of {list(KINDS)}.")
    if kind != "quantile" and random_seed is not None:
        raise ValueError("Only kind='quantile' is random and takes `random_seed`.")
    marginal, likelihood = solution.problem.marginals[term], solution.likelihood(term)
    family, y, weights = likelihood.family, likelihood.response.y, likelihood.weights
    with marginal.working():
        if kind == "quantile":
            # Under the model, the data and one joint draw of the effects given the data are a draw
            # from their joint distribution. So these residuals are independent and normal.
            rng = np.random.default_rng(random_seed)
            f = likelihood.eta + draw_given_data(marginal, solution.gaussian(term), rng, 1)[0]
            values = family.each(partial(_quantile, rng), y, np.where(likelihood.active, f, 0.0))
        else:
            f = likelihood.predictor(marginal.at_cells(solution.params[term]).g)
            values = np.sqrt(weights) * family.each(
                _pearson if kind == "pearson" else _deviance, y, f
            )
    return np.where(likelihood.active, values, np.nan)


def _pearson(family: Family, y: Array, f: Array) -> Array:
    gap = y - family.mean(f)
    return np.where(gap == 0, 0.0, gap / np.sqrt(family.variance(f)))


def _deviance(family: Family, y: Array, f: Array) -> Array:
    """The signed root of twice what each row gains at its own best predictor."""
    density, best = family.density(y), family.link(y / np.where(family.trials, family.trials, 1))
    certain = np.isinf(best)  # no counts, or only successes: the probability rises to one
    inner = np.where(certain, 0.0, best)
    _, d1, d2 = density.derivatives(inner, 2)
    # A density need not be highest where its mean is y, as a beta's is not.
    if (off := np.flatnonzero(~certain & (d1**2 > 1e-14 * np.abs(d2)))).size:
        inner[off] = row_modes(family[off], y[off], inner[off], np.inf, tolerance=1e-7)
    highest = np.where(certain, -density.constant, density.derivatives(inner, 0)[0])
    gain = np.maximum(highest - density.derivatives(f, 0)[0], 0)
    return np.sign(np.where(certain, best, inner) - f) * np.sqrt(2 * gain)


def _quantile(rng: np.random.Generator, family: Family, y: Array, f: Array) -> Array:
    """Dunn and Smyth's residual. Each tail is computed on its own side, to keep its digits."""
    # A fractional count is rounded at random, which keeps its mean.
    y = np.floor(y + rng.random(len(y))) if family.whole and np.any(y % 1) else y
    before, u = y - family.whole, rng.random(len(y))
    below = u * family.cdf(y, f) + (1 - u) * family.cdf(before, f)
    above = u * family.sf(y, f) + (1 - u) * family.sf(before, f)
    tail = special.ndtri(np.maximum(np.minimum(below, above), np.finfo(float).tiny))
    return np.where(below < above, tail, -tail)


def scaled_deviance(solution: Solution, term: int) -> ScaledDeviance:
    """The degrees of freedom are n - tr(W C), with the coefficients flat among the effects."""
    problem = solution.problem
    marginal, params = problem.marginals[term], solution.params[term]
    with marginal.working():
        likelihood = (gaussian := marginal.at_cells(params)).likelihood
        f = likelihood.predictor(gaussian.g)
        own = likelihood.family.each(_deviance, likelihood.response.y, f)
        deviance = float(np.sum((likelihood.weights * own**2)[likelihood.active]))
        w = gaussian.row_curvature
        X = problem.predictor.jacobian(solution.z, problem.predictor.mean)
        X = X[problem.predictor.rows(term)]
        joined = marginal.with_method(Laplace()).with_coefficients(_independent(X, np.abs(w)))
        W = joined.layout.pool(w)
        used = W @ joined.solvers.prior(params.effects).factor(W).variance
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
