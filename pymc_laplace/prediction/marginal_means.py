"""Tables of marginal means, and of their differences."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_laplace.core.types import Array
from pymc_laplace.estimating.small_sample.freedom import t_quantile
from pymc_laplace.inference.multiplicity import ADJUSTMENTS, adjusted
from pymc_laplace.prediction.averages import effect_notes
from pymc_laplace.prediction.joint_means import joint_means
from pymc_laplace.prediction.mean_grid import MeanGrid, mean_grid, names_of
from pymc_laplace.prediction.quantities import quantity, ratio_name, span
from pymc_laplace.prediction.sources import ParameterSource
from pymc_laplace.prediction.target import Target
from pymc_laplace.tables.labels import shown
from pymc_laplace.tables.wide import WideFrame

Names = str | Sequence[str]
MOST = 20_000  # comparisons


def marginal_means(
    source: ParameterSource,
    target: Target,
    factors: Names,
    by: Names | None,
    at: Mapping[str, Any] | None,
    average: Any,
    prob: float,
) -> pd.DataFrame:
    t_quantile(prob)
    if not names_of(factors):
        raise ValueError("`factors` must name at least one factor.")
    grid = mean_grid(source, target, [*names_of(by), *names_of(factors)], at, average)
    with np.errstate(all="ignore"):
        means, (lower, upper) = joint_means(source, grid).each(prob)
    columns = {"estimate": means.estimate, "se": means.se, "df": means.df}
    table = _table(grid, grid.index, columns | {"lower": lower, "upper": upper})
    table.attrs |= quantity(grid.points) | span(means.estimate)
    table.attrs |= {"prob": prob, "covariate": names_of(factors)[0], "factor": True}
    return table


def comparisons(
    source: ParameterSource,
    target: Target,
    factor: Names,
    by: Names | None,
    at: Mapping[str, Any] | None,
    against: Any,
    ratios: bool,
    adjust: str | None,
    average: Any,
    prob: float,
) -> pd.DataFrame:
    t_quantile(prob)
    adjust, outer, inner = adjust or "none", names_of(by), names_of(factor)
    if adjust not in ADJUSTMENTS:
        raise ValueError(f"Unknown adjust={adjust!r}. Choose one of {list(ADJUSTMENTS)}.")
    if not inner:
        raise ValueError("`factor` must name at least one factor.")
    grid = mean_grid(source, target, [*outer, *inner], at, average)
    levels = grid.index.droplevel(outer).unique() if outer else grid.index
    levels = levels if len(inner) > 1 else levels.get_level_values(0)
    pairs, groups = _pairs(levels, against), len(grid.index) // len(levels)
    if len(pairs) * groups > MOST:
        raise ValueError(
            f"That would be {len(pairs) * groups:,} comparisons. Pass `against`, or choose "
            "some levels in `at`."
        )
    name = _ratio_name(grid) if ratios else None
    within = sparse.csr_array(
        (np.tile([1.0, -1.0], len(pairs)), (np.arange(pairs.size) // 2, pairs.ravel())),
        (len(pairs), len(levels)),
    )
    weights = sparse.kron(sparse.eye_array(groups), within, format="csr")
    with np.errstate(all="ignore"):
        sums = joint_means(source, grid).sums(weights, log=ratios and target.scale != "link")
        p, quantiles, notes = adjusted(adjust, pairs, against is None, sums.z, sums.df, prob)
        estimate, se, ends = sums.estimate, sums.se, sums.ends(quantiles)
        if ratios:
            estimate, se, ends = np.exp(estimate), np.exp(estimate) * se, np.exp(ends)
    columns = {"estimate": estimate, "se": se, "df": sums.df, "lower": ends[0], "upper": ends[1]}
    sign = "/" if ratios else "-"
    labels = [f"{_text(levels[a])} {sign} {_text(levels[b])}" for a, b in pairs]
    keys = (
        grid.index[:: len(levels)]
        .to_frame(index=False)[outer]
        .loc[np.arange(groups).repeat(len(pairs))]
    )
    index = pd.MultiIndex.from_frame(keys.assign(contrast=labels * groups))
    table = _table(grid, index, columns | {"p": p})
    table.attrs["notes"] += notes
    words = name or f"difference in the {quantity(grid.points)['quantity']}"
    table.attrs |= {"quantity": words, "centre": float(ratios), "prob": prob, **span(estimate)}
    table.attrs |= {"covariate": "contrast", "factor": True}
    return table


def _pairs(levels: pd.Index, against: Any) -> Array:
    """The positions of the two means in each difference, in the order of emmeans."""
    if len(levels) < 2:
        raise ValueError(f"There is only one level, {levels[0]!r}, so there is nothing to compare.")
    if against is None:
        return np.array(list(combinations(range(len(levels)), 2)))
    control = pd.to_datetime(against, errors="coerce") if levels.dtype.kind == "M" else against
    if control not in levels.tolist():
        raise ValueError(
            f"`against` must be one of the levels {shown(levels.tolist(), 12)}, not {against!r}."
        )
    j = levels.tolist().index(control)
    return np.array([(k, j) for k in range(len(levels)) if k != j])


def _ratio_name(grid: MeanGrid) -> str:
    points = grid.points
    if points.target.scale != "link":
        if points.form.link_name == "identity":
            raise ValueError("A mean that may be negative has no ratio. Leave out `ratios`.")
        return f"ratio of the {quantity(points)['quantity']}"
    if not points.form.multiplies:
        raise ValueError(
            "The link is not known to be a log, a logit or a complementary log-log, so the "
            "exponential of a difference is no ratio. Leave out `ratios`, or pass scale='response'."
        )
    return ratio_name(points.form)


def _text(level: Any) -> str:
    """In brackets, if it could be taken for a difference itself."""
    parts = level if isinstance(level, tuple) else (level,)
    words = (f"{part:.12g}" if isinstance(part, float) else str(part) for part in parts)
    text = " ".join(word.removesuffix(" 00:00:00") for word in words)
    return f"({text})" if "-" in text or "/" in text else text


def _table(grid: MeanGrid, index: pd.MultiIndex, columns: Mapping[str, Array]) -> pd.DataFrame:
    """From columns by categories, by rows."""
    points, keys = grid.points, index.to_frame(index=False)
    if points.categories:
        keys = keys.merge(pd.DataFrame({"category": points.labels}), how="cross")
    index = pd.MultiIndex.from_frame(keys)
    values = {name: x.T.ravel() for name, x in columns.items()}
    table = WideFrame(values, index if index.nlevels > 1 else index.get_level_values(0))
    table.attrs["notes"] = grid.notes + effect_notes(points)
    if points.target.scale == "link" and not points.target.part:
        left_out = {"logit_psi": "extra zeros", "log_n": "numbers"}
        for name in left_out.keys() & points.glmm.record.predictors.keys():
            note = f"without the {left_out[name]}, which scale='response' includes"
            table.attrs["notes"].append(note)
    if (lost := table["estimate"].isna() | np.isinf(table["se"])).any():
        table.attrs["notes"].append(
            f"not estimable from these data: {shown(table.index[lost].tolist(), 6)}"
        )
    return table
