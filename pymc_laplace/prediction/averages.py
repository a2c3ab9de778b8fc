"""The mean response at the estimates, averaged over the distribution of some effects.

With m the rest of the predictor and v the variance of those effects, it is g = E h(m + u) for
u ~ N(0, v). Its error is the delta method's, in m, in v and in the family's parameters.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from pymc_laplace.core.families.base import Family, normal_rule
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.estimating.uncertainty.wald import normal_quantile
from pymc_laplace.prediction.estimation_error import finite_or_zero
from pymc_laplace.prediction.from_fit import FittedPart, parts_at_estimate, summarise
from pymc_laplace.prediction.points import BERNOULLI, Target, as_frame, effect_names
from pymc_laplace.prediction.predicted import Predicted
from pymc_laplace.prediction.quantities import OF_PROBABILITIES, quantity, span
from pymc_laplace.prediction.undetermined import Undetermined
from pymc_laplace.tables.wide import WideFrame

COLUMNS = ("estimate", "se", "lower", "upper")
STEP = 1e-5  # of an input's standard error, for the slope in it


def is_sample(solution: Solution, term: int) -> dict[str, bool]:
    """Whether each effect is a sample of groups, places or times, and not one fitted function."""
    found = {}
    for t in solution.graph.parts(term):
        own, marginal = solution.graph.terms[t], solution.problem.marginals[t]
        for e, (form, prior) in enumerate(zip(own.effects, marginal.layout.priors, strict=True)):
            several = prior.base.shape[0] > 1 or not {"by", "time"}.isdisjoint(form.layers)
            on_line = prior.base.sites is not None and prior.base.sites.shape[1] == 1
            layers = zip(form.layers, form.split(marginal.data.effects[e])[1:], strict=True)
            weighted = (data[1] for layer, data in layers if layer == "weights")
            basis = own.declaration.labels[e].translated and not all(map(_is_binary, weighted))
            found[own.spec.names[e]] = several and not (form.base.is_curve or on_line or basis)
    return found


def _is_binary(values: Array) -> bool:
    return bool(np.isin(values, (0, 1)).all())


def average_at_estimate(
    solution: Solution, term: int, target: Target, over: Any, prob: float
) -> pd.DataFrame:
    samples = is_sample(solution, term)
    at = as_frame(solution.graph.terms[term].declaration.coding, target, list(samples))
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
    return estimates(solution, term, replace(target, at=at, over=over), prob)


def estimates(solution: Solution, term: int, target: Target, prob: float) -> pd.DataFrame:
    """A row for each point, or for each of its categories. The notes say what each effect is."""
    z = normal_quantile(prob)
    parts = parts_at_estimate(solution, term, target, False, False)
    points, table = parts[0].points, _Estimates(parts, z)
    summarise(parts, table.add, "corrected", False)
    Undetermined(solution, [part.points for part in parts], False).widen(table.values)
    index = points.index
    if points.categories:
        index = pd.MultiIndex.from_product([index, points.labels])
        index = index.set_names("category", level=-1)
    found = WideFrame(table.values.reshape(len(COLUMNS), -1).T, index, COLUMNS)
    found.attrs = {**quantity(points), "prob": prob, "notes": _roles(parts)}
    found.attrs |= span(table.values[0])
    return found


def _roles(parts: Sequence[FittedPart]) -> list[str]:
    every = [own.points for own in parts]
    averaged = [own.name for points in every for own in points.averaged.values()]
    kept = [own.name for points in every for own in points.effects.values()]
    zero = [name for points in every for name in points.names if name not in {*averaged, *kept}]
    roles = {"averaged over": averaged, "effects as fitted": kept, "effects at zero": zero}
    notes = [f"{role}: {', '.join(names)}" for role, names in roles.items() if names]
    for own in (own for points in every for own in points.averaged.values()):
        if own.unequal:
            low, high = own.unequal
            notes.append(
                f"the sd of {own.name} runs from {low:.2g} to {high:.2g}; its median was taken"
            )
    return notes


class _Estimates:
    """It is filled in chunk by chunk. `z` is the normal quantile of the intervals."""

    def __init__(self, parts: Sequence[FittedPart], z: float) -> None:
        self.parts, self.z, self.points = parts, z, parts[0].points
        self.values = np.empty((len(COLUMNS), self.points.rows, self.points.categories or 1))

    def add(self, chunk: slice, predicted: Predicted) -> None:
        if self.points.target.scale == "link":
            se = np.sqrt(predicted.variance + (predicted.root**2).sum(axis=0))
            found = predicted.mean + np.multiply.outer([0, 0, -self.z, self.z], se)
            found[1] = se
        else:
            with np.errstate(all="ignore"):
                found = self._response(chunk, predicted)
        self.values[:, chunk] = found.swapaxes(1, 2)

    def _inputs(self, chunk: slice, own: Predicted) -> tuple[list[Any], list[Any]]:
        """Those of `_mean`, and the rows whose products give the covariance of their errors.

        The last two rows are the errors of the predicted effects, in each part of a hurdle.
        """
        zero, still = np.zeros_like(own.mean), np.zeros_like(own.root)
        variances, moves = [zero, zero], [still, still]
        for k, part in enumerate(self.parts):
            variances[k], moves[k] = part.averaged_variance(chunk)
        values = [own.mean, zero, *variances, *own.family.params]
        roots: list[Any] = [
            None if root is None else np.vstack([root + still, zero, zero])
            for root in (own.root, still, *moves, *own.moved.params)
        ]
        roots[0][-2], roots[1][-1] = np.sqrt(own.variance), np.sqrt(own.odds_variance + zero)
        return values, roots

    def _response(self, chunk: slice, own: Predicted) -> Array:
        """The columns, by categories, by points."""
        values, roots = self._inputs(chunk, own)

        def mean(k: int, change: Array | float) -> Array:
            moved = [value + change if j == k else value for j, value in enumerate(values)]
            return own.family.at(moved[4:]).each(self._mean, *moved[:4])

        estimate, slopes = mean(0, 0.0), {}
        for k, root in enumerate(roots):
            if root is not None and (root.any() or not k):
                step = STEP * np.linalg.norm(root, axis=0) + 1e-9 * (k == 0)
                slopes[k] = finite_or_zero((mean(k, step) - estimate) / step)
        se = np.linalg.norm(sum(slope[:, None] * roots[k] for k, slope in slopes.items()), axis=1)
        reach = self.z * se
        if self.points.categories or any(p.log_odds is not None for _, p in own.family.split()):
            ends = own.family.each(self._ends, estimate, reach)
        else:  # one predictor decides, so the interval is symmetric in it
            root = sum(
                finite_or_zero(slope / slopes[0]) * roots[k] for k, slope in slopes.items() if k
            )
            reach = self.z * np.linalg.norm(roots[0] + root, axis=0)
            ends = np.sort([mean(0, -reach), mean(0, reach)], axis=0)
        return np.where(np.isnan(estimate), np.nan, [estimate, se, *ends])

    def _mean(self, family: Family, f: Array, odds: Array, v: Array, odds_v: Array) -> Array:
        """`odds` adds to `logit_psi`, and `odds_v` is the variance of its averaged effects."""
        plain: Any = family.plain
        known = np.where(np.isfinite(f), f, 0.0)
        if self.points.categories:
            rule = normal_rule(f, v, tilted=False)
            return np.sum([weight * plain.probabilities(node)[0].T for weight, node in rule], 0)
        if not v.any():
            mean = plain.inverse_link(known)
        elif plain.plain_link:
            mean = plain.expectation(known, v)[0]
        else:
            rule = normal_rule(known, v, tilted=True)
            mean = sum(weight * plain.inverse_link(node) for weight, node in rule)
        if not np.isfinite(f).all():  # as without exposure
            mean = np.where(np.isfinite(f), mean, plain.inverse_link(f))
        if family.log_odds is None:
            return mean
        return mean * BERNOULLI.expectation(family.log_odds + odds, odds_v)[0]

    def _ends(self, family: Family, estimate: Array, reach: Array) -> Array:
        """Symmetric on a scale that keeps them among the values that the mean can take."""
        reach = np.multiply.outer([-1, 1], reach)
        if family.link_name in OF_PROBABILITIES and family.categories == self.points.categories:
            return expit(logit(estimate) + finite_or_zero(reach / (estimate * (1 - estimate))))
        if family.link_name == "log":
            return estimate * np.exp(finite_or_zero(reach / estimate))
        return estimate + reach
