"""The values at which a curve holds the other covariates, and those that cannot be held."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.formulas.frames import is_factor

FEW = 12  # distinct values, among which an order may be chance
PARTNERS = 30  # columns that are tried as the other factor of a product


def is_number(column: pd.Series) -> bool:
    return not is_factor(column) and column.dtype.kind in "iuf"


def held_values(frame: pd.DataFrame, varied: list[str], at: dict[str, Any]) -> dict[str, Any]:
    """For each column of the fitted `frame` but those that are `varied`."""
    held = {name: _held(frame[name], at) for name in frame if name not in varied}
    free = [name for name in held if name not in at]
    numbers = _standardised(frame)
    for covariate in varied:
        if tied := next((n for n in free if _is_tied(frame, numbers, n, covariate)), None):
            raise ValueError(
                f"In the data, {tied!r} is a function of {covariate!r}, so it cannot be held while "
                f"{covariate!r} varies. Compute it within the formula or the model, or pass rows "
                "with both to `predict`. To hold it all the same, give it in `at`."
            )
    return held | _indicators(frame, varied, held, free)


def _held(column: pd.Series, at: dict[str, Any]) -> Any:
    """The lower median is a value of the data."""
    if column.name in at:
        if pd.api.types.is_list_like(at[column.name]):
            raise ValueError(f"at[{column.name!r}] must be one value, unless it is `by`.")
        return at[column.name]
    if str(column.dtype) == "geometry":
        raise ValueError(f"Give {column.name!r} a value in `at`.")
    if is_number(column) or column.dtype.kind in "mM":
        return column.quantile(0.5, interpolation="lower")
    return column.mode().iloc[0]


def _indicators(
    frame: pd.DataFrame, varied: list[str], held: dict[str, Any], free: list[str]
) -> dict[str, Any]:
    """Columns of 0 and 1 may code one factor together, so they take values that a row has."""
    binary = [n for n in frame if frame[n].dtype.kind in "biuf" and set(frame[n]) == {0, 1}]
    rows, free = frame[binary].astype(int), [name for name in free if name in binary]
    for name in (name for name in binary if name in held and name not in free):
        rows = rows[rows[name] == held[name]] if held[name] in (0, 1) else rows
    if not free or rows.empty:
        return {}
    pattern = [held[name] for name in free]
    if not (rows[free] == pattern).all(axis=1).any():
        pattern = list(rows.value_counts(free).index.to_frame().iloc[0])
    for covariate in (name for name in varied if name in binary):
        ones = [name for name, value in zip(free, pattern, strict=True) if value]
        rivals = [name for name in ones if not (rows[name] & rows[covariate]).any()]
        if rivals or _spans([rows[name] for name in free], rows[covariate], least=0):
            raise ValueError(
                f"{covariate!r} seems to code one factor together with {rivals or free}, which "
                "cannot be held while it varies. Give those in `at`, or use `fit.contrast`."
            )
    return {name: frame[name].dtype.type(value) for name, value in zip(free, pattern, strict=True)}


def _standardised(frame: pd.DataFrame) -> pd.DataFrame:
    """The distinct, finite rows of its columns of numbers that vary."""
    numbers = frame[[name for name in frame if is_number(frame[name])]].astype(float)
    numbers = numbers[np.isfinite(numbers).all(axis=1)].drop_duplicates()
    return ((numbers - numbers.mean()) / numbers.std()).dropna(axis=1)


def _is_tied(frame: pd.DataFrame, numbers: pd.DataFrame, name: str, covariate: str) -> bool:
    """Whether it follows the covariate's order, is a cubic in it, or is a product with it."""
    if not is_number(frame[covariate]) or frame[name].nunique() < 2:
        return False
    pairs = frame[[covariate, name]].dropna().drop_duplicates().sort_values(covariate)
    y = pairs[name]
    if len(pairs) > FEW and pairs[covariate].is_unique:
        if is_number(y) and (y.is_monotonic_increasing or y.is_monotonic_decreasing):
            return True
        if (y != y.shift()).sum() == y.nunique() <= len(y) / 2:  # bands
            return True
    if not {name, covariate} <= set(numbers):
        return False
    x, y = numbers[covariate], numbers[name]
    others = [numbers[other] for other in numbers.columns.drop([covariate, name])[:PARTNERS]]
    products = ([x, other, x * other] for other in others if not _spans([other], y))
    return any(_spans(design, y) for design in ([x, x**2, x**3], *products))


def _spans(columns: list[pd.Series], y: pd.Series, least: int | None = None) -> bool:
    """With an intercept, and by default with more distinct rows than that could fit by chance."""
    X = np.column_stack([np.ones(len(y)), *columns])
    exact = np.abs(X @ np.linalg.lstsq(X, y, rcond=None)[0] - y).max() < 1e-4
    return bool(exact) and len(np.unique(X, axis=0)) > (X.shape[1] if least is None else least)
