"""The mean response, averaged over the distribution of some effects.

With m the rest of the predictor and v the variance of those effects, it is g = E h(m + u) for
u ~ N(0, v). A fit's error is the delta method's, in m, in v and in the family's parameters. A
posterior gives the distribution of g itself.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from pymc_laplace.core.families.base import Family, normal_rule
from pymc_laplace.core.families.zero_inflated import BERNOULLI
from pymc_laplace.core.joint_normal import JointNormal
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.uncertainty.wald import normal_quantile
from pymc_laplace.prediction.estimation_error import finite_or_zero
from pymc_laplace.prediction.points import Key, Points, Values
from pymc_laplace.prediction.predicted import Predicted
from pymc_laplace.prediction.quantities import OF_PROBABILITIES, quantity, span
from pymc_laplace.prediction.rows.arguments import as_frame
from pymc_laplace.prediction.rows.table import fitted_effects
from pymc_laplace.prediction.sources import ParameterSource
from pymc_laplace.prediction.target import Target, effect_names
from pymc_laplace.tables.wide import WideFrame

COLUMNS = ("estimate", "se", "lower", "upper")
STEP = 1e-5  # of an input's standard error, for the slope in it
NODES = 4000  # values of the predictors over all the draws of a posterior, for its quantiles


def is_sample(source: ParameterSource, var_name: str | None) -> dict[str, bool]:
    """Whether each effect is a sample of groups, places or times, and not one fitted function."""
    glmm, samples = source.graph.glmm(var_name), {}
    for name, prior, fitted in fitted_effects(glmm, source.marginals):
        effect = glmm.record.effects[name]
        several = prior.base.shape[0] > 1 or effect.depth > 0
        on_line = prior.base.sites is not None and prior.base.sites.shape[1] == 1
        weights = (fitted[layer.input] for layer in effect.layers_of("weights"))
        basis = effect.labels.translated and not all(np.isin(w, (0, 1)).all() for w in weights)
        samples[name] = several and not (effect.form.is_curve or on_line or basis)
    return samples


def population_average(
    source: ParameterSource, target: Target, over: Any, prob: float
) -> pd.DataFrame:
    samples = is_sample(source, target.var_name)
    at = as_frame(source.graph.glmm(target.var_name).record, target)
    without = effect_names(target.without, list(samples), "without")
    entries = at if isinstance(at, Mapping) else {}
    if over is None:
        over = [name for name in samples if samples[name] and name not in {*entries, *without}]
        if not over:
            raise ValueError(
                f"There is no effect to average over, among {list(samples)}. The default leaves "
                "out curves, and effects that `at` or `without` names. Name some in `over`."
            )
    over = effect_names(over, list(samples), "over")
    if both := [name for name in over if name in without or entries.get(name, True) is None]:
        raise ValueError(f"The effect {both[0]!r} cannot be both left out and averaged over.")
    at = {} if at is None and target.data else at
    return estimates(source, replace(target, at=at, over=over), prob)


def estimates(source: ParameterSource, target: Target, prob: float) -> pd.DataFrame:
    """A row for each point, or for each of its categories. The notes say what each effect is."""
    normal_quantile(prob)
    points = source.points(target)
    values = np.empty((len(COLUMNS), points.rows, points.categories or 1))
    with points.working():
        for predicted in source.predicted(points, "corrected"):
            columns = (_by_draws if source.is_sampled else at_estimate)(predicted, prob)
            values[:, predicted.chunk] = columns.swapaxes(1, 2)
    source.undetermined(points).widen(values)
    index = points.index
    if points.categories:
        index = pd.MultiIndex.from_product([index, points.labels]).set_names("category", level=-1)
    table = WideFrame(values.reshape(len(COLUMNS), -1).T, index, COLUMNS)
    table.attrs = {
        **quantity(points),
        "prob": prob,
        "notes": effect_notes(points),
        **span(values[0]),
    }
    return table


def effect_notes(points: Points) -> list[str]:
    averaged = [use.name for p in points.predictors for uses in p.averaged.values() for use in uses]
    kept = [use.name for p in points.predictors for uses in p.effects.values() for use in uses]
    zero = [
        name for name in points.target.effects(points.glmm.record) if name not in averaged + kept
    ]
    roles = {"averaged over": averaged, "effects as fitted": kept, "effects at zero": zero}
    notes = [f"{role}: {', '.join(names)}" for role, names in roles.items() if names]
    for name, (low, high) in points.table.unequal.items():
        notes.append(f"the sd of {name} runs from {low:.2g} to {high:.2g}; its median was taken")
    return notes


def averaged(predicted: Predicted, values: Values) -> Array:
    """g, by categories, by the rows of the values, by points."""
    points = predicted.points
    if points.target.scale == "link":
        return values[points.main][None]
    normal = points.joint(values, "averaged")
    # The log odds of zeros need no nodes unless they are correlated with another predictor.
    spread = np.count_nonzero(normal.covariance.reshape(*normal.covariance.shape[:2], -1), axis=-1)
    among = [
        j
        for j, key in enumerate(points.keys)
        if j and np.count_nonzero(spread[j]) > (key == points.odds)
    ]
    nodes = normal.nodes(among) if among else [(1.0, normal)]
    return np.sum([weight * _given(predicted, values, node) for weight, node in nodes], axis=0)


def _given(predicted: Predicted, values: Values, normal: JointNormal) -> Array:
    """The same, if only the first predictor and any log odds vary, and independently."""
    points, f, v = predicted.points, normal.mean[0], normal.covariance[0, 0]
    values = {**values, **dict(zip(points.keys, normal.mean, strict=True))}
    odds_v = normal.covariance[-1, -1] * bool(points.odds)

    def mean(family: Family, f: Array, v: Array, odds_v: Array) -> Array:
        plain: Any = family.plain
        if points.categories:
            rule = normal_rule(f, v, tilted=False)
            return np.moveaxis(np.sum([w * plain.probabilities(x) for w, x in rule], 0), -1, 0)
        known = np.where(np.isfinite(f), f, 0.0)
        if not v.any():
            g = plain.inverse_link(known)
        elif plain.plain_link:
            g = plain.expectation(known, v)[0]
        else:
            g = sum(w * plain.inverse_link(node) for w, node in normal_rule(known, v, tilted=True))
        if not np.isfinite(f).all():  # as without exposure
            g = np.where(np.isfinite(f), g, plain.inverse_link(f))
        if family.log_odds is not None:
            g = g * BERNOULLI.expectation(family.log_odds + 0 * known, odds_v)[0]
        return g[None]

    return points.family(predicted.chunk, values).each(mean, f, v, odds_v)


def _by_draws(predicted: Predicted, prob: float) -> Array:
    """The columns, by categories, by points. Each draw's predictors are normal."""
    values, rng = predicted.values, np.random.default_rng(0)
    variances = {key.name: x for key, x in values.items() if key.kind == "variance" and x.any()}
    # Averaging over those as well gives the exact mean.
    wider = {
        Key("averaged", n): values.get(Key("averaged", n), 0) + x for n, x in variances.items()
    }
    estimate = averaged(predicted, {**values, **wider}).mean(axis=1)
    copies = -(-NODES // len(predicted.mean)) if variances else 1
    nodes = {key: np.tile(x, (copies, 1)) for key, x in values.items()}
    keys, count = predicted.points.keys, copies * len(predicted.mean)
    among = [j for j, key in enumerate(keys) if key.name in variances]
    z = [ndtri((rng.permutation(count) + 0.5) / count)[:, None] for _ in among]
    nodes |= zip(keys, predicted.points.joint(nodes, "variance").given(among, z).mean, strict=True)
    g = averaged(predicted, nodes)
    ends = np.quantile(g, [(1 - prob) / 2, (1 + prob) / 2], axis=1, method="hazen")
    return np.array([estimate, g.std(axis=1), *ends])


def at_estimate(predicted: Predicted, prob: float) -> Array:
    """The same for a fit."""
    if (widened := predicted.widened) is None:
        return _by_delta(predicted, prob)
    estimate, se = averaged(predicted, predicted.values)[:, 0], _by_delta(widened, prob)[1]
    lower, upper = _by_delta(widened.stretched(prob), prob)[2:]
    return np.array([estimate, se, np.minimum(lower, estimate), np.maximum(upper, estimate)])


def _by_delta(predicted: Predicted, prob: float) -> Array:
    points, values, z = predicted.points, predicted.values, normal_quantile(prob)
    # The predicted effects add a row of errors to each predictor.
    roots = {
        k: np.pad(root, [(0, len(points.predictors)), (0, 0)])
        for k, root in predicted.roots.items()
    }
    of_effects = points.joint(values, "variance").root()[:, :, 0]
    for j, key in enumerate(points.keys):
        roots[key][len(predicted.root) :] = of_effects[:, j]

    def moved(change: Array) -> Array:
        return averaged(predicted, {**values, points.main: values[points.main] + change})[:, 0]

    estimate = averaged(predicted, values)[:, 0]
    if points.target.scale == "link":
        se = np.linalg.norm(roots[points.main], axis=0)[None]
        return np.array([estimate, se, estimate - z * se, estimate + z * se])
    slopes = slopes_of(predicted, roots)
    se = np.linalg.norm(sum(slope[:, None] * roots[key] for key, slope in slopes.items()), axis=1)
    if points.categories or any(f.log_odds is not None for _, f in predicted.family.split()):
        ends = predicted.family.each(partial(_ends, points), estimate, z * se)
    else:  # one predictor decides, so the interval is symmetric in it
        slope = slopes.pop(points.main)
        others = sum(finite_or_zero(x / slope) * roots[key] for key, x in slopes.items())
        reach = z * np.linalg.norm(roots[points.main] + others, axis=0)
        ends = np.sort([moved(-reach), moved(reach)], axis=0)
    return np.where(np.isnan(estimate), np.nan, [estimate, se, *ends])


def slopes_of(predicted: Predicted, roots: Values) -> dict[Key, Array]:
    """Of g, by categories, by points, in the main predictor and in all else that has an error."""
    values, main, slopes = predicted.values, predicted.points.main, {}
    here = averaged(predicted, values)[:, 0]
    if predicted.points.target.scale == "link":
        return {main: np.ones(here.shape)}
    least = 1e-9 * predicted.family.link_unit(predicted.mean[0])
    for key, root in roots.items():
        if root.any() or key == main:
            step = STEP * np.linalg.norm(root, axis=0) + (least if key == main else 0)
            there = averaged(predicted, {**values, key: values[key] + step})[:, 0]
            slopes[key] = finite_or_zero((there - here) / step)
    return slopes


def _ends(points: Points, family: Family, estimate: Array, reach: Array) -> Array:
    """Symmetric on a scale that keeps them among the values that the mean can take."""
    reach = np.multiply.outer([-1, 1], reach)
    if family.link_name in OF_PROBABILITIES and family.categories == points.categories:
        return expit(logit(estimate) + finite_or_zero(reach / (estimate * (1 - estimate))))
    if family.link_name == "log":
        return estimate * np.exp(finite_or_zero(reach / estimate))
    return estimate + reach
