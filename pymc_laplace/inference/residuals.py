"""Residuals, and the scaled deviance of Han and Lee (section 6)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
from scipy import special

from pymc_laplace.core.columns import column_norms
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.families.modes import row_modes
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.simulate import draw_given_data
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.declaring.observed import ObservedGLMM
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

    References
    ----------
    Han, J. and Lee, Y. Enhanced Laplace approximation.

    Examples
    --------
    >>> herd, cases = list("aabbccdd"), [0, 1, 7, 5, 2, 3, 12, 9]
    >>> with pm.Model() as model:
    ...     effects = {"herd": pml.Grouped(herd, pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), effects, observed=cases)
    >>> test = pml.fit(model).scaled_deviance()
    >>> round(test.deviance, 1), round(test.df, 1), round(test.pvalue, 2)
    (3.4, 4.5, 0.57)
    """

    deviance: float
    df: float
    pvalue: float


def row_residuals(solution: Solution, var_name: str | None, kind: str, random_seed: Seed) -> Array:
    glmm = solution.graph.glmm(var_name)
    if kind not in KINDS:
        raise ValueError(f"Unknown kind of residual {kind!r}. Choose one of {list(KINDS)}.")
    if kind != "quantile" and random_seed is not None:
        raise ValueError("Only kind='quantile' is random and takes `random_seed`.")
    rng = np.random.default_rng(random_seed) if kind == "quantile" else None
    weights = solution.weights(glmm)
    family, y, f = _given_effects(solution, glmm, weights > 0, rng)
    with solution.problem.marginals[glmm.places["eta"].t].working():
        if rng:
            # Under the model, the data and one joint draw of the effects given the data are a draw
            # from their joint distribution. So these residuals are independent and normal.
            values = family.each(partial(_quantile, rng), y, f)
        else:
            values = family.each(_pearson if kind == "pearson" else _deviance, y, f)
            values = np.sqrt(weights) * values
    return np.where(weights > 0, values, np.nan)


def _given_effects(
    solution: Solution, glmm: ObservedGLMM, counted: Array, rng: np.random.Generator | None
) -> tuple[Family, Array, Array]:
    """The family, the responses and the predictor, at a draw of the effects or else their mode."""
    families, predictors, marginals = {}, {}, solution.problem.marginals
    for name, place in glmm.places.items():
        marginal, params = marginals[place.t], solution.params[place.t]
        with marginal.working():
            if rng:
                g = draw_given_data(marginal, solution.gaussian(place.t), rng, 1)[:, 0]
            else:
                g = marginal.layout.by_predictor(
                    marginal.layout.spread(marginal.at_cells(params).g)
                )
        families[name], f = place.given(marginal, params, g)
        predictors[name] = np.where(counted, f, 0.0)
    placeholders, *_ = glmm.by_member(marginals, [m.response.y for m in marginals])
    y = np.where(counted, glmm.responses(marginals), placeholders)
    return glmm.whole(families, predictors), y, predictors["eta"]


def _pearson(family: Family, y: Array, f: Array) -> Array:
    gap, variance = y - family.mean(f), family.variance(f)
    if np.isinf(family.variance(np.ones_like(f))).any():
        raise ValueError(
            f"The fitted {family.name} family has no finite variance, so it has no Pearson "
            "residuals. Use kind='quantile'."
        )
    return np.where(gap == 0, 0.0, gap / np.sqrt(variance))


def _deviance(family: Family, y: Array, f: Array) -> Array:
    """The signed root of twice what each row gains at its own best predictor."""
    family, f = family.under_default_link(f)
    if not family.plain_link:
        return _deviance_by_search(family, y, f)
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


def _deviance_by_search(family: Family, y: Array, f: Array) -> Array:
    """At its best, a row also has the psi that suits it: 0 for a zero, and otherwise 1."""
    plain, extra = family.plain, (y == 0) & (family.log_odds is not None)
    plain_y = np.where(extra, plain.placeholder, y)
    within = plain.density(plain_y)
    # So vague a prior only stops a search that would run to infinity, once it gains nothing.
    unit = 1 / np.abs(within.derivatives(f, 2)[2]).mean()
    best = row_modes(plain, plain_y, f, 1e9 * unit, tolerance=1e-7)
    highest = np.where(extra, 0.0, within.constant + within.derivatives(best, 0)[0])
    density = family.density(y)
    gain = np.maximum(highest - density.constant - density.derivatives(f, 0)[0], 0)
    sign = np.sign(best - f if family.log_odds is None else y - family.mean(f))
    return sign * np.sqrt(2 * gain)


def _quantile(rng: np.random.Generator, family: Family, y: Array, f: Array) -> Array:
    """Dunn and Smyth's residual. Each tail is computed on its own side, to keep its digits."""
    # A fractional count is rounded at random, which keeps its mean.
    y = np.floor(y + rng.random(len(y))) if family.whole and np.any(y % 1) else y
    before, u = y - 1 if family.whole else np.nextafter(y, -np.inf), rng.random(len(y))
    below = u * family.cdf(y, f) + (1 - u) * family.cdf(before, f)
    above = u * family.sf(y, f) + (1 - u) * family.sf(before, f)
    tail = special.ndtri(np.maximum(np.minimum(below, above), np.finfo(float).tiny))
    return np.where(below < above, tail, -tail)


def scaled_deviance(solution: Solution, var_name: str | None) -> ScaledDeviance:
    """The degrees of freedom are n - tr(W C), with the coefficients flat among the effects."""
    glmm = solution.graph.glmm(var_name)
    counted = solution.weights(glmm) > 0
    deviance = float(np.sum(row_residuals(solution, var_name, "deviance", None)[counted] ** 2))
    leverages = {t: _leverages(solution, t) for t in glmm.positions}
    df = float(counted.sum() - np.sum(glmm.by_member(solution.problem.marginals, leverages)))
    # Cutpoints and the log odds of zeros are coefficients in all but their place.
    locations = [
        tensor
        for family in (place.member.family for place in glmm.places.values())
        for role, tensor in zip(family.roles, family.params, strict=True)
        if role.kind in ("logit", "cutpoint")
    ]
    df -= int(solution.graph.reaching(locations).sum())
    return ScaledDeviance(deviance, df, float(special.chdtrc(df, deviance)))


def _leverages(solution: Solution, submodel: int) -> Array:
    problem = solution.problem
    marginal, params = problem.marginals[submodel], solution.params[submodel]
    with marginal.working():
        w = marginal.at_cells(params).row_curvature
        own = marginal.layout.uncoupled(w)[: marginal.layout.rows]
        X = problem.predictor.jacobian(solution.z, problem.predictor.mean)
        X = _orthonormal(X[problem.predictor.rows(submodel)], np.abs(own))
        if not (X.shape[1] or marginal.spec.effects):
            return np.zeros(len(X))
        both = marginal.with_method(Laplace()).with_coefficients(X)
        variance = both.solvers.prior(params.effects).factor(both.layout.pool(w)).variance
        return (w * both.layout.spread(variance)).reshape(-1, len(X)).sum(axis=0)


def _orthonormal(X: Array, w: Array) -> Array:
    """Combinations of the columns that are orthonormal under the weights."""
    if not X.shape[1]:
        return X
    weighted = X * np.sqrt(w)[:, None]
    norms = column_norms(weighted)
    _, s, Vt = scipy.linalg.svd(weighted / norms, full_matrices=False)
    # einsum gives equal rows equal results, so that they stay one cell.
    return np.einsum("ij,jk->ik", X / norms, Vt[s > 1e-8].T / s[s > 1e-8])
