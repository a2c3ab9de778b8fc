"""R's functions, and R's rules for conditions, where those of NumPy and pandas differ."""

import ast
import datetime
import operator
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS, C

from pymc_laplace.core.types import Array
from pymc_laplace.formulas import transforms
from pymc_laplace.tables.dates import DATES, DAY, days, is_dates
from pymc_laplace.tables.labels import shown

FACTORS = ("C", "factor", "as_factor", "as_character", "relevel")
CONSTANTS = {"TRUE": True, "FALSE": False, "pi": np.pi}
_OPERAND = {ast.BitAnd: "_truth", ast.BitOr: "_truth", ast.Invert: "_truth", ast.Pow: "_real"}
_SUMS = {ast.Add: "add", ast.Sub: "sub"}
_SIGNS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}


def _is_boolean(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", None) == "b"


def _is_time(value: Any) -> bool:
    """Whether it is a date or a duration, or a column of those."""
    timed = getattr(getattr(value, "dtype", None), "kind", None) in ("m", "M")
    return timed or isinstance(value, datetime.date | datetime.timedelta)


def _days(value: Any) -> Any:
    """A date or a duration counts in days."""
    if not _is_time(value) or isinstance(value, FactorValues):
        return value
    if is_dates(value):
        return days(value).reshape(np.shape(value))
    return np.asarray(pd.to_timedelta(value) / DAY)


def _number(value: Any) -> Any:
    """NumPy would take the sum of two booleans as `or`, and minus as `not`."""
    return value * 1 if _is_boolean(value) else _days(value)


def _sum(sign: str, a: Any, b: Any) -> Any:
    """A sum or a difference of two dates or durations is one of those again."""
    if not (_is_time(a) and _is_time(b)):
        a, b = _number(a), _number(b)
    return getattr(operator, sign)(a, b)


def _real(value: Any) -> Any:
    """In a power, a column of whole numbers would overflow, or refuse a negative exponent."""
    return _days(value) * 1.0 if np.ndim(value) else value


def _truth(value: Any) -> Any:
    """Of other numbers than 0 and 1, R would take the truth and Python the bits."""
    if not np.isin(value, (0, 1)).all():
        examples = shown(pd.unique(np.ravel(np.asarray(value))).tolist())
        raise ValueError(
            f"It needs a condition, not values such as {examples}. Write x != 0 or such."
        )
    return value.astype(bool) if np.ndim(value) else np.bool_(value)


def _comparable(a: Any, b: Any) -> tuple[Any, Any]:
    """Dates as days. R finds 1 equal to "1", and pandas does not, so that is refused."""
    kinds = {pd.api.types.infer_dtype(np.ravel(np.asarray(side))) for side in (a, b)}
    if _is_time(a) or _is_time(b) or kinds & set(DATES):
        return _days(_parsed(a)), _days(_parsed(b))
    if kinds == {"period", "string"}:
        return _as_periods(a, b), _as_periods(b, a)
    if "string" in kinds and kinds & {"integer", "floating", "boolean"}:
        raise ValueError(
            "It compares text with numbers or booleans. Put a value in quotes if, and only if, "
            "the column holds text."
        )
    return a, b


def _parsed(value: Any) -> Any:
    """What is compared with dates. Text must be in ISO's order, which has one reading."""
    kind = pd.api.types.infer_dtype(flat := np.ravel(np.asarray(value)))
    if _is_time(value) or kind not in ("string", *DATES):
        return value
    dates = pd.to_datetime(flat, format="ISO8601", errors="coerce")
    if dates.hasnans:
        raise ValueError("Write a date as '2021-06-30', with the year first.")
    return dates if np.ndim(value) else dates[0]


def _as_periods(value: Any, other: Any) -> Array:
    """Periods as their numbers. Text stands for the one of `other`'s length that holds it."""
    flat = np.ravel(np.asarray(value))
    if pd.api.types.infer_dtype(flat) == "string":
        flat = _parsed(flat).to_period(pd.PeriodIndex(np.ravel(np.asarray(other))).freqstr)
    return pd.PeriodIndex(flat).asi8.reshape(np.shape(value))


def _compare(sign: str, a: Any, b: Any) -> Any:
    a, b = _comparable(a, b)
    return getattr(operator, sign)(a, b)


def _term(value: Any) -> Any:
    """As in R, a term that is a condition or text is a factor."""
    if isinstance(value, FactorValues) or np.ndim(value) != 1:
        return value
    if _is_time(value):
        return _days(value)
    if _is_boolean(value):
        return C(value, levels=[False, True])
    return C(value) if isinstance(value, np.ndarray) and value.dtype.kind in "OU" else value


def call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), list(arguments), [])


class AsInR(ast.NodeTransformer):
    """Puts the operands of each operator through the functions above."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if sign := _SUMS.get(type(node.op)):
            return call("_sum", ast.Constant(sign), self.visit(node.left), self.visit(node.right))
        name = _OPERAND.get(type(node.op), "_number")
        left, right = (call(name, self.visit(side)) for side in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        name = _OPERAND.get(type(node.op), "_number")
        return ast.UnaryOp(node.op, call(name, self.visit(node.operand)))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if ast.unparse(node.func) in _OF_NUMBERS:
            node.args = [call("_days", argument) for argument in node.args]
        return node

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
    return np.isin(*_comparable(x, values))


def ifelse(test: Any, yes: Any, no: Any) -> Array:
    return np.where(_truth(test), yes, no)


def pmin(*values: Any) -> Any:
    return reduce(np.minimum, values)


def pmax(*values: Any) -> Any:
    return reduce(np.maximum, values)


def log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def as_integer(x: Any) -> Array:
    return np.trunc(transforms.as_numeric(x))


OPERANDS = {f.__name__: f for f in (_number, _real, _truth, _compare, _term, _days, _sum)}
_NUMERICAL = {
    **{name: getattr(np, name) for name in ("sqrt", "sin", "cos", "log1p", "abs", "floor")},
    **{"ceiling": np.ceil, "round": np.round, "pmin": pmin, "pmax": pmax, "log": log},
    **{name: getattr(transforms, name) for name in ("poly", "bs", "ns", "as_numeric")},
    **{"as_integer": as_integer, "exp10": partial(np.power, 10.0)},
}
_OF_NUMBERS = {*_NUMERICAL, "scale", "center", "log10", "log2", "exp"}
FUNCTIONS = {
    **_NUMERICAL,
    **{name: getattr(transforms, name) for name in ("C", "factor", "as_character", "relevel")},
    **{"as_factor": transforms.factor, "contr": transforms.contr},
    **{"c": combine, "is_in": is_in, "ifelse": ifelse},
}
ROWWISE = {
    *("I", "log", "log1p", "log2", "log10", "exp", "sqrt", "sin", "cos", "abs", "pmin", "pmax"),
    *("scale", "center", "poly", "ifelse", *FACTORS),
}
# What these names meant in the release that wrote format 1
LEGACY = {
    **dict.fromkeys(("C", "factor", "as_factor", "as_character"), C),
    **{name: TRANSFORMS[name] for name in ("bs", "contr", "exp10")},
    "_days": TRANSFORMS["I"],
    "is_in": np.isin,
}
