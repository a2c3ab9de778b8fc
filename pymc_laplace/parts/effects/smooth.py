"""`Smooth` and `TensorSmooth`."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_laplace.core.errors import check_count
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_form import Labels, line_and_labels
from pymc_laplace.declaring.effect_readers import FormulaEffect, Term, Trends
from pymc_laplace.parts.effects.smooth_forms import CurveForm, SurfaceForm
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import axis_labels, column_names, in_column_order
from pymc_laplace.tensors.probe import probe


class Smooth(DeclaredEffect):
    """The penalised part of a spline, as in mgcv's `s(x)`, `s(x, y)` and `s(x, bs="cc")`.

    It is a thin plate regression spline (Wood 2003), without its constant and its linear part. So
    `eta` needs an intercept and a coefficient for each column of `x`. With a `period` it is a
    cyclic cubic spline, which lacks only the constant.

    Parameters
    ----------
    x
        A covariate in any unit, or dates. Or two columns in one unit, for a surface that is as
        smooth in every direction. Beyond the data, a curve goes on in a straight line.
    sigma
        The standard deviation about that line or plane, before the data, averaged over `x`.
    k
        The most basis functions, with the constant and the linear part, or with a period the most
        knots. It bounds the wiggliness. The default is 10, or for two columns 30.
    period
        The distance in `x` after which the curve repeats: 12 for months, or 365.25 for dates.

    References
    ----------
    Wood, S. N. (2003). Thin plate regression splines. *Journal of the Royal Statistical
    Society, Series B* 65, 95–114.

    Examples
    --------
    Counts that peak at a middling depth:

    >>> depth, counts = np.arange(9.0), [1, 3, 9, 16, 22, 18, 8, 4, 1]
    >>> with pm.Model() as model:
    ...     eta = pm.Flat("mu") + pm.Flat("slope") * depth
    ...     curve = pml.Smooth(depth, pm.HalfNormal("sigma"), k=5)
    ...     y = pml.GLMM("y", pml.Poisson(), eta, {"curve": curve}, observed=counts)
    >>> float(pml.fit(model).effects()["curve"]["mean"].idxmax())
    4.0
    """

    def __init__(
        self, x: Any, sigma: Any, k: int | None = None, *, period: float | None = None
    ) -> None:
        params, columns = {"sigma": inputs.scalar_tensor(sigma, "sigma")}, _columns(x)
        if columns == 1:
            values, labels = line_and_labels(x, "x")
            form = CurveForm(_size(10 if k is None else k, period), _period(period))
            super().__init__(form, {"x": values}, params, labels, x=x)
            return
        if columns > 2 or period is not None:
            raise ValueError(
                "A smooth takes one covariate, or two without a period. For others, use a tensor "
                "product: pml.TensorSmooth, or te() in a formula."
            )
        check_count("k", k := 30 if k is None else k, 4)
        data, labels = {"x": inputs.matrix_tensor(x, "x")}, Labels(columns=column_names(x))
        super().__init__(SurfaceForm((int(k),), (None, None)), data, params, labels, x=x)


class TensorSmooth(DeclaredEffect):
    """The penalised part of a tensor product of cubic splines, as in mgcv's `te(x, z)`.

    Each covariate has its own unit and its own smoothness. `eta` needs an intercept, a coefficient
    for each covariate that has no period, and one for each product of those.

    Parameters
    ----------
    x
        Two or more columns of covariates.
    sigma
        One for each column: the standard deviation of the part that bends along it alone. At zero
        the surface is straight along that column, or with a period flat.
    k
        The most knots along each column, or one number for all.
    period
        For each column, the distance after which the surface repeats, or None.

    References
    ----------
    Wood, S. N. (2006). Low-rank scale-invariant tensor product smooths for generalized additive
    mixed models. *Biometrics* 62, 1025–1036.

    Examples
    --------
    A season that grows stronger over five years:

    >>> month, year = np.tile(np.arange(12), 5), np.arange(60) // 12
    >>> cases = np.round(20 * np.exp(0.2 * year * np.cos(month * np.pi / 6)))
    >>> with pm.Model() as model:
    ...     season = pml.TensorSmooth(np.column_stack([month, year]), [0.5, 0.1], period=[12, None])
    ...     eta = pm.Flat("mu") + pm.Flat("trend") * year
    ...     y = pml.GLMM("y", pml.Poisson(), eta, {"season": season}, observed=cases)
    >>> peaks = pml.fit(model).predict({"season": [[0, 1], [12, 4]]}, effects_only=True)
    >>> peaks["mean"].values.round(1).tolist()
    [0.2, 0.8]
    """

    def __init__(self, x: Any, sigma: Any, k: Any = 5, *, period: Any = None) -> None:
        if (columns := _columns(x)) < 2:
            raise ValueError(
                "A tensor product needs two or more covariates. For one, use a smooth."
            )
        if period is not None and not np.ndim(period):
            raise ValueError("`period` needs an entry for each covariate, as in [12, None].")
        periods = tuple(map(_period, _each(period, columns, "period")))
        form = SurfaceForm(tuple(map(_size, _each(k, columns, "k"), periods)), periods)
        scales, labels = inputs.tensor(sigma, "sigma"), Labels(columns=column_names(x))
        value = probe(scales)
        if (scales.type.shape if value is None else value.shape) not in ((columns,), (None,)):
            raise ValueError(f"`sigma` needs an entry for each of the {columns} columns of `x`.")
        scales = in_column_order(scales, axis_labels(sigma, 0), labels.columns, "`sigma`")
        params = {name: scales[j] for j, name in enumerate(form.parameter_names)}
        super().__init__(form, {"x": inputs.matrix_tensor(x, "x")}, params, labels, x=x)


def _columns(x: Any) -> int:
    values: Any = probe(x) if isinstance(x, Variable) else x
    shape = np.shape(values)
    return shape[1] if len(shape) > 1 else 1


def _size(k: Any, period: float | None) -> int:
    check_count("k", k, 3 if period is None else 4)
    return int(k)


def _period(period: Any) -> float | None:
    if period is None:
        return None
    if isinstance(period, bool) or not isinstance(period, Real) or not 0 < float(period) < np.inf:
        raise ValueError(f"`period` must be a positive number, for dates of days, not {period!r}.")
    return float(period)


def _each(value: Any, count: int, name: str) -> list[Any]:
    """For each covariate, from one value or from as many."""
    values = list(value) if pd.api.types.is_list_like(value) else [value] * count
    if len(values) != count:
        raise ValueError(f"`{name}` has {len(values)} entries, for {count} covariates.")
    return values


def _cyclic(bs: Any, count: int, plain: str) -> list[bool]:
    """`plain` is mgcv's name for the basis that is not."""
    bases = _each(bs, count, "bs")
    if unknown := [basis for basis in bases if basis not in (plain, "cc")]:
        others = " For mgcv's 're', write (1 | group)." * (unknown[0] == "re")
        raise ValueError(
            f"`bs` must be {plain!r}, or 'cc' for a cycle, not {unknown[0]!r}.{others}"
        )
    return [basis == "cc" for basis in bases]


def _periods(period: Any, cyclic: list[bool]) -> list[Any]:
    """One number serves each cyclic covariate."""
    periods = _each(period, len(cyclic), "period")
    if any(cyclic) and not np.ndim(period):
        periods = [period if is_cyclic else None for is_cyclic in cyclic]
    if [period is not None for period in periods] != cyclic:
        raise ValueError(
            "A cyclic smooth needs both bs='cc' and its `period`, as in s(month, bs='cc', "
            "period=12), or te(month, year, bs=c('cc', 'cr'), period=12)."
        )
    return periods


def _refuse_numeric_by(term: Term) -> None:
    for by in term.numeric_by:
        raise ValueError(
            f"The `by` of a smooth, {by}, holds numbers, by which mgcv would multiply the curve. "
            f"For that, write varying={by}. For a curve at each of its values, write by=C({by})."
        )


def _lines(options: Any, count: int) -> Trends:
    return [(j,) for j, cyclic in enumerate(_cyclic(options["bs"], count, "tp")) if not cyclic]


def _products_of_lines(options: Any, count: int) -> Trends:
    products: Trends = [()]
    for j, cyclic in enumerate(_cyclic(options["bs"], count, "cr")):
        products += [] if cyclic else [(*others, j) for others in products]
    return products[1:]


@FormulaEffect("s", "s(x), s(x, y), or s(month, bs='cc', period=12)", "covariates", trends=_lines)
def _smooth_term(term: Term, *, k: int | None = None, bs: str = "tp", period: Any = None) -> Smooth:
    _refuse_numeric_by(term)
    periods = _periods(period, _cyclic(bs, _columns(term.places), "tp"))
    return Smooth(
        term.places, term.sd(), k, period=next((p for p in periods if p is not None), None)
    )


@FormulaEffect("te", "te(x, z), or te(x, z, k=c(5, 8))", "covariates", trends=_products_of_lines)
def _tensor_term(term: Term, *, k: Any = 5, bs: Any = "cr", period: Any = None) -> TensorSmooth:
    _refuse_numeric_by(term)
    periods = _periods(period, _cyclic(bs, _columns(term.places), "cr"))
    sigma = term.sd(labels=column_names(term.places))
    return TensorSmooth(term.places, sigma, k, period=periods)
