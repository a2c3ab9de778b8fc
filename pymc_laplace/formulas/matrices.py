"""Design matrices by formulaic, which remember their codings and transforms for new rows."""

import ast
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS

from pymc_laplace.core.errors import refuse_rows, warn
from pymc_laplace.core.types import Array
from pymc_laplace.formulas.frames import is_factor, missing_column
from pymc_laplace.formulas.syntax import Code
from pymc_laplace.tables.labels import shown

_NUMPY = {name: getattr(np, name) for name in ("sqrt", "sin", "cos", "log1p", "abs", "pi")}
ALONE = 12  # rows that are evaluated by themselves, to see whether a term uses the others
_FACTORS = ("C", "factor")


class Scope:
    """The names that a formula may use: the data's columns, and then functions and objects."""

    def __init__(self, columns: Iterable[Any], context: Mapping[str, Any]) -> None:
        self.columns, self.context = list(columns), {**_NUMPY, "factor": TRANSFORMS["C"], **context}

    def needed(self, codes: Iterable[Code]) -> list[str]:
        """The columns behind these expressions."""
        found = []
        for values, functions in (code.names() for code in codes):
            for name in values:
                if name in self.columns:
                    found.append(name)
                    if name == "Intercept" or name in functions:
                        raise ValueError(f"The formula cannot use a column {name!r}. Rename it.")
                elif name not in {
                    *self.context,
                    "np",
                    "contr",
                    "Treatment",
                    "Sum",
                    "Helmert",
                    "Poly",
                }:
                    raise missing_column(name, self.columns, "`data`")
            if unknown := [n for n in functions if n not in self.context and n not in TRANSFORMS]:
                raise ValueError(
                    f"The formula calls {unknown[0]!r}, which is not known. Use NumPy's, as in "
                    "np.tanh(x), or pass your own function in `context`."
                )
        return list(dict.fromkeys(found))

    def value(self, code: Code) -> Any:
        """Of an option, which uses no column."""
        if unknown := [n for own in code.names() for n in own if n not in {*self.context, "np"}]:
            raise ValueError(f"The formula uses {unknown[0]!r}. Pass it in `context`.")
        return eval(
            compile(ast.Expression(code.tree), "<formula>", "eval"), {"np": np, **self.context}
        )


def _formula(text: str) -> Any:
    try:
        return Formula(text)
    except FormulaicError as error:
        raise ValueError(f"{text!r} cannot be read: {str(error).splitlines()[0]}") from None


def _code(factor: Any) -> Code:
    return Code(f"`{factor.expr}`" if factor.eval_method.value == "lookup" else factor.expr)


def factors(text: str) -> list[list[Code]]:
    """Of each term but the intercept."""
    return [list(map(_code, term.factors)) for term in _formula(text) if term.degree]


def unwrapped(code: Code) -> Code:
    """A factor without its coding."""
    return code.arguments[0][0] if code.function in _FACTORS else code


def _is_sum(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)


def _is_boolean(code: Code, node: Any, columns: list[str]) -> bool:
    if isinstance(node, ast.BinOp):
        return all(_is_boolean(code, own, columns) for own in (node.left, node.right))
    if isinstance(node, ast.UnaryOp):
        return _is_boolean(code, node.operand, columns)
    return isinstance(node, ast.Compare) or code.part(node).name in columns


class Matrix:
    """Call `fit` once, and then call it on any frame. `columns` are those of the data it needs."""

    def __init__(self, text: str, scope: Scope) -> None:
        if "." in text.split():
            raise ValueError("A formula must name its columns, and takes no `.`.")
        self.text, self.context = text, scope.context
        self.codes = [code for term in factors(text) for code in term]
        self.columns = scope.needed(self.codes)

    @classmethod
    def of(cls, code: Code, scope: Scope) -> "Matrix":
        """One column of numbers."""
        return cls(f"0 + I({code.text})", scope)

    def _evaluate(self, source: Any, frame: pd.DataFrame, **options: Any) -> Any:
        # As in R, a boolean that stands alone is a factor.
        alone = [code.name for code in self.codes if code.name in self.columns]
        binary = pd.CategoricalDtype([False, True])
        frame = frame.astype({name: binary for name in alone if frame[name].dtype == bool})
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                return source.get_model_matrix(frame[self.columns], context=self.context, **options)
        except (FormulaicError, TypeError, DataMismatchWarning) as error:
            dates = [name for name in self.columns if frame[name].dtype.kind in "mM"]
            hint = f" Convert the dates in {dates[0]!r} to numbers." if dates else ""
            raise ValueError(f"{self.text!r} cannot be evaluated: {error}{hint}") from None

    def fit(self, frame: pd.DataFrame, exposure: bool = False) -> Array:
        """With `exposure`, minus infinity is allowed."""
        self._check_inputs(frame)
        found = self._evaluate(_formula(self.text), frame, na_action="ignore")
        self.spec, self.exposure = found.model_spec, exposure
        self.labels = [str(name).replace("`", "") for name in found.columns]
        self.terms = {
            str(t).replace("`", ""): own for t, own in self.spec.term_indices.items() if own
        }
        self._check_factors(frame)
        values, self.entangled = self._checked(found), None
        # The rows with a column's extremes are the likeliest to change when they stand alone.
        ends = (*values.argmin(axis=0), *values.argmax(axis=0)) if values.size else ()
        calls = any(code.name is None for code in self.codes)
        for row in sorted(set(ends))[: ALONE * calls]:
            try:
                part = np.asarray(
                    self._evaluate(self.spec, frame.iloc[[row]], na_action="ignore"), float
                )
                same = np.isclose(part[0], values[row], rtol=1e-9, atol=1e-12)
            except ValueError:
                same = np.zeros(1, bool)
            if not same.all():
                self.entangled = self.labels[same.argmin()]
        return values

    def _check_inputs(self, frame: pd.DataFrame) -> None:
        booleans = [name for name in self.columns if frame[name].dtype == bool]
        for code in self.codes:
            for name in (name for name in code.names()[0] if name not in self.columns):
                value: Any = self.context.get(name)
                if hasattr(value, "__len__") and (
                    code.name or (np.ndim(value) and len(value) >= len(frame))
                ):
                    raise ValueError(
                        f"{name!r} in `context` has a value for each row, which could not follow "
                        "the rows of `data` or of a new frame. Make it a column."
                    )
            if any(_is_boolean(code, own, booleans) for own in ast.walk(code.tree) if _is_sum(own)):
                raise ValueError(
                    f"{code.label} adds booleans, which Python takes as `or`. To count them, "
                    "multiply each by 1."
                )

    def _levels(self) -> dict[str, Any]:
        states = self.spec.encoder_state.items()
        return {name: state["categories"] for name, (_, state) in states if "categories" in state}

    def _check_factors(self, frame: pd.DataFrame) -> None:
        for name, levels in self._levels().items():
            if len(levels) < 2:
                raise ValueError(f"The factor {name!r} has one level, {levels[0]!r}. Leave it out.")
            text = pd.Series([own for own in levels if isinstance(own, str)], dtype=object)
            numeric = text.str.fullmatch(r"\s*[-+]?[\d.,' ]*\d[.,]\d+\s*|\s*\d{3,}\s*").sum()
            if (
                name in self.columns
                and is_factor(frame[name])
                and numeric > max(len(levels) / 2, 5)
            ):
                warn(
                    f"The column {name!r} holds text such as {levels[0]!r}, so it is a factor with "
                    f"{len(levels)} levels. Convert it to numbers, or write C({name}) to mean that."
                )

    def _checked(self, found: Any) -> Array:
        values = np.asarray(found, float)
        bad = ~np.isfinite(values) & ~((values == -np.inf) & self.exposure)
        for label, own, column in zip(self.labels, bad.T, values.T, strict=True):
            problem = f"{label} is not finite, among the complete rows counted from 0"
            refuse_rows(own, column, problem, "A logarithm needs a positive value.")
        return values

    def __call__(self, frame: pd.DataFrame) -> Array:
        if self.entangled:
            raise ValueError(
                f"{self.entangled} cannot be evaluated at new rows, since each of its values "
                "depends on other rows. Use center(x) or scale(x), which keep the fitted mean, or "
                "compute it as a column of both frames."
            )
        for factor in (own for term in self.spec.terms for own in term.factors):
            if (levels := self._levels().get(factor.expr)) is not None:
                own = unwrapped(_code(factor))
                if own.name in self.columns and len(
                    new := frame[own.name][~frame[own.name].isin(levels)]
                ):
                    raise ValueError(
                        f"The factor {own.name!r} has no coefficient for "
                        f"{shown(new.unique().tolist())}. Its fitted levels are "
                        f"{shown(pd.Index(levels).tolist(), 8)}."
                    )
        return self._checked(self._evaluate(self.spec, frame, na_action="ignore"))
