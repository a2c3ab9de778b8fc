"""R's functions, and R's rules for conditions, where those of NumPy and pandas differ."""

import ast
import operator
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import C, stateful_transform

from pymc_laplace.core.types import Array
from pymc_laplace.tables.labels import shown

FACTORS = ("C", "factor", "as_factor", "as_character", "relevel")
CONSTANTS = {"TRUE": True, "FALSE": False, "pi": np.pi}
_OPERAND = {ast.BitAnd: "_truth", ast.BitOr: "_truth", ast.Invert: "_truth", ast.Pow: "_real"}
_SIGNS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}


def _is_boolean(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", None) == "b"


def _number(value: Any) -> Any:
    """NumPy would take the sum of two booleans as `or`, and minus as `not`."""
    return value * 1 if _is_boolean(value) else value


def _real(value: Any) -> Any:
    """In a power, a column of whole numbers would overflow, or refuse a negative exponent."""
    return value * 1.0 if np.ndim(value) else value


def _truth(value: Any) -> Any:
    """Of other numbers than 0 and 1, R would take the truth and Python the bits."""
    if not np.isin(value, (0, 1)).all():
        found = shown(pd.unique(np.ravel(np.asarray(value))).tolist())
        raise ValueError(f"It needs a condition, not values such as {found}. Write x != 0 or such.")
    return value.astype(bool) if np.ndim(value) else np.bool_(value)


def _check_alike(a: Any, b: Any) -> None:
    """R finds 1 equal to "1", and pandas does not."""
    kinds = {pd.api.types.infer_dtype(np.ravel(np.asarray(own))) for own in (a, b)}
    if "string" in kinds and kinds & {"integer", "floating", "boolean"}:
        raise ValueError(
            "It compares text with numbers or booleans. Put a value in quotes if, and only if, "
            "the column holds text."
        )


def _compare(sign: str, a: Any, b: Any) -> Any:
    _check_alike(a, b)
    return getattr(operator, sign)(a, b)


def _term(value: Any) -> Any:
    """As in R, a term that is a condition or text is a factor."""
    if isinstance(value, FactorValues) or np.ndim(value) != 1:
        return value
    if _is_boolean(value):
        return C(value, levels=[False, True])
    return C(value) if isinstance(value, np.ndarray) and value.dtype.kind in "OU" else value


def call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), list(arguments), [])


class AsInR(ast.NodeTransformer):
    """Puts the operands of each operator through the functions above."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        name = _OPERAND.get(type(node.op), "_number")
        left, right = (call(name, self.visit(own)) for own in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        name = _OPERAND.get(type(node.op), "_number")
        return ast.UnaryOp(node.op, call(name, self.visit(node.operand)))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) > 1:
            raise ValueError(
                f"{ast.unparse(node)} in the formula chains comparisons. Join them with `&`, as in "
                "I(0 < x & x < 1)."
            )
        if (sign := _SIGNS.get(type(node.ops[0]))) is None:
            return self.generic_visit(node)
        sides = map(self.visit, (node.left, *node.comparators))
        return call("_compare", ast.Constant(sign), *sides)


def combine(*values: Any) -> list[Any]:
    return list(values)


def is_in(x: Any, values: Any) -> Array:
    _check_alike(x, values)
    return np.isin(x, values)


def ifelse(test: Any, yes: Any, no: Any) -> Array:
    return np.where(_truth(test), yes, no)


def pmin(*values: Any) -> Any:
    return reduce(np.minimum, values)


def pmax(*values: Any) -> Any:
    return reduce(np.maximum, values)


def log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def as_numeric(x: Any) -> Array:
    wrapped = isinstance(x, FactorValues) and x.__formulaic_metadata__.kind.value == "categorical"
    if wrapped or isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise ValueError(
            "It takes a factor or text as numbers, which may mean its labels or their ranks. Make "
            "a column of those that you mean, with pandas.to_numeric or `.cat.codes + 1`."
        )
    return np.asarray(x, float)


def as_integer(x: Any) -> Array:
    return np.trunc(as_numeric(x))


@stateful_transform
def relevel(x: Any, ref: Any, _state: Any = None) -> Any:
    x = pd.Series(x.__wrapped__ if isinstance(x, FactorValues) else x)
    if "levels" not in _state:
        levels = x.astype("category").cat.categories.tolist()
        names = [f"{own:.15g}" if isinstance(own, float) else str(own) for own in levels]
        if ref not in names:  # R takes a number for a position, even among levels that are numbers
            raise ValueError(f"`ref` must be one of {shown(names, 8)}, in quotes, not {ref!r}.")
        _state["levels"] = [levels.pop(names.index(ref)), *levels]
    return C(x, levels=_state["levels"])


@stateful_transform
def ns(x: Any, df: int | None = None, knots: Any = None, _state: Any = None) -> Any:
    """The basis of R's `splines::ns`, which goes on in a straight line beyond the fitted range."""
    from scipy.interpolate import BSpline

    x = as_numeric(x)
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


OPERANDS = {own.__name__: own for own in (_number, _real, _truth, _compare, _term)}
FUNCTIONS = {
    **{name: getattr(np, name) for name in ("sqrt", "sin", "cos", "log1p", "abs", "floor")},
    **{"ceiling": np.ceil, "round": np.round, "pmin": pmin, "pmax": pmax},
    **dict.fromkeys(FACTORS, C),
    **{"c": combine, "is_in": is_in, "ifelse": ifelse, "log": log, "relevel": relevel, "ns": ns},
    **{"as_numeric": as_numeric, "as_integer": as_integer},
}
