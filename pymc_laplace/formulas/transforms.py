"""R's codings of factors and bases of splines. They keep their fitted constants for new rows."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from formulaic import transforms
from formulaic.materializers.types import FactorValues
from formulaic.transforms import stateful_transform
from formulaic.transforms.contrasts import ContrastsRegistry, TreatmentContrasts

from pymc_laplace.core.limits import require_memory
from pymc_laplace.core.types import Array
from pymc_laplace.tables.labels import shown

DESIGN_BYTES, SQUARE_BYTES = 64, 80  # that a fit needs for each entry of X, and of X'X


def check_design(rows: int, columns: float, what: str, remedy: str) -> None:
    needed = DESIGN_BYTES * rows * columns + SQUARE_BYTES * columns**2
    require_memory(needed, f"{what}, with {columns:,.0f} columns on {rows:,} rows,", remedy)


def is_coded(x: Any) -> bool:
    return isinstance(x, FactorValues) and x.__formulaic_metadata__.kind.value == "categorical"


def as_numeric(x: Any) -> Array:
    if is_coded(x) or isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise ValueError(
            "It takes a factor or text as numbers, which may mean its labels or their ranks. Make "
            "a column of those that you mean, with pandas.to_numeric or `.cat.codes + 1`."
        )
    return np.asarray(x, float)


def unwrapped_values(x: Any) -> pd.Series:
    return pd.Series(x.__wrapped__ if isinstance(x, FactorValues) else x)


def _levels(x: Any) -> list[Any]:
    """Those that an inner coding has chosen, or else the column's own."""
    inner = getattr(x, "_self_levels", None)
    return list(inner or unwrapped_values(x).astype("category").cat.categories)


def _as_text(level: Any) -> str:
    return f"{level:.15g}" if isinstance(level, float) else str(level)


@dataclass(frozen=True)
class _Counted:
    """R's way to write contrasts: by the number of levels, and the position of any baseline."""

    kind: Any
    count: int
    base: int | None = None

    def on(self, levels: list[Any]) -> Any:
        if self.count != len(levels) or not 1 <= (self.base or 1) <= self.count:
            raise ValueError(
                f"As in R, the number in contr.*({self.count}) counts the levels, of which there "
                f"are {len(levels)}, and a `base` beside it is a position from 1. To choose the "
                "baseline by its label, use relevel."
            )
        return self.kind() if self.base is None else self.kind(levels[self.base - 1])


def _countable(kind: Any) -> Any:
    return lambda n=None, **options: kind(**options) if n is None else _Counted(kind, n)


class contr(ContrastsRegistry):
    """formulaic's contrasts, which also take R's arguments."""

    helmert = _countable(ContrastsRegistry.helmert)
    sum = _countable(ContrastsRegistry.sum)
    SAS = _countable(ContrastsRegistry.SAS)

    @staticmethod
    def treatment(n: Any = None, base: Any = None) -> Any:  # type: ignore[override]
        if isinstance(n, Integral) and not isinstance(n, bool):
            return _Counted(TreatmentContrasts, int(n), base or 1)
        label = n if base is None else base
        return TreatmentContrasts() if label is None else TreatmentContrasts(label)

    @staticmethod
    def poly(n: Any = None, scores: Any = None) -> Any:  # type: ignore[override]
        kind = ContrastsRegistry.poly
        return _Counted(lambda: kind(scores), n) if isinstance(n, int) else kind(n or scores)


@stateful_transform
def C(
    x: Any, contrasts: Any = None, *, levels: Any = None, _state: Any = None, **options: Any
) -> Any:
    if "levels" not in _state:
        _state["levels"] = _levels(x) if levels is None else list(levels)
    if callable(contrasts):  # as contr.sum without parentheses
        contrasts = contrasts()
    if isinstance(contrasts, _Counted):
        contrasts = contrasts.on(_state["levels"])
    coded = transforms.C(unwrapped_values(x), contrasts, levels=_state["levels"], **options)
    coded._self_levels = _state["levels"]  # wrapt keeps an attribute of this name on the wrapper
    return coded


@stateful_transform
def factor(x: Any, *given: Any, _state: Any = None, **options: Any) -> Any:
    """Its second argument is the levels, where that of `C` is the contrasts."""
    if given and np.ndim(given[0]) == 1:
        return C(x, *given[1:], levels=given[0], _state=_state, **options)
    return C(x, *given, _state=_state, **options)


@stateful_transform
def as_character(x: Any, _state: Any = None) -> Any:
    return C(x, levels=sorted(_levels(x), key=_as_text), _state=_state)


@stateful_transform
def relevel(x: Any, ref: Any, _state: Any = None) -> Any:
    levels = _state.get("levels") or _levels(x)
    names = list(map(_as_text, levels))
    if ref not in names:  # R takes a number for a position, even among levels that are numbers
        raise ValueError(f"`ref` must be one of {shown(names, 8)}, in quotes, not {ref!r}.")
    first = names.index(ref)
    return C(x, levels=[levels[first], *levels[:first], *levels[first + 1 :]], _state=_state)


@stateful_transform
def poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    if not isinstance(degree, Integral):
        raise ValueError("It takes one covariate, and a whole number as its degree.")
    check_design(len(x), degree, "The polynomial", "Lower its degree")
    return transforms.poly(x, degree, raw, _state=_state)


@stateful_transform
def bs(
    x: Any, df: int | None = None, knots: Any = None, *more: Any, _state: Any = None, **options: Any
) -> Any:
    """R's `splines::bs`, whose outer polynomials go on beyond the fitted range."""
    check_design(len(x), df or 0, "The spline", "Lower its `df`")
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    knots = None if knots is None else np.sort(np.ravel(knots)).tolist()
    options = {"extrapolation": "extend"} | options
    return transforms.basis_spline(as_numeric(x), df, knots, *more, _state=_state, **options)


@stateful_transform
def ns(x: Any, df: int | None = None, knots: Any = None, _state: Any = None) -> Any:
    """The basis of R's `splines::ns`, which goes on in a straight line beyond the fitted range."""
    from scipy.interpolate import BSpline

    x = as_numeric(x)
    check_design(len(x), df or 0, "The spline", "Lower its `df`")
    if "knots" not in _state:
        if df is not None and (knots is not None or df < 1):
            raise ValueError("It takes either `knots`, or a `df` of at least 1.")
        shares = np.linspace(0, 1, (df or 1) + 1)[1:-1]
        inner = np.quantile(x, shares) if knots is None else np.sort(np.ravel(knots))
        if not np.all((x.min() < inner) & (inner < x.max())):
            raise ValueError("Its knots must lie inside the data. Lower `df`, or give `knots`.")
        _state["knots"] = np.r_[[x.min()] * 4, inner, [x.max()] * 4]
    ends = _state["knots"][[0, -1]]
    spline = BSpline(_state["knots"], np.eye(len(_state["knots"]) - 4)[:, 1:], 3)
    inside = x.clip(*ends)
    basis = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    straight = np.linalg.qr(spline(ends, 2).T, mode="complete")[0][:, 2:]  # at both ends
    return dict(enumerate((basis @ straight).T, 1))
