"""Design matrices by formulaic, which remember their codings and transforms for new rows."""

import ast
import warnings
from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.types import Array
from pymc_laplace.formulas.frames import missing_column
from pymc_laplace.formulas.functions import CONSTANTS, FACTORS, FUNCTIONS, OPERANDS, AsInR, call
from pymc_laplace.formulas.syntax import Code, check_operators
from pymc_laplace.tables.labels import shown

ALONE = 12  # rows that are evaluated by themselves, to see whether a term uses the others
_NAMESPACES = ("np", "contr", "Treatment", "Sum", "Helmert", "Poly")


class Scope:
    """The names that a formula may use: the data's columns, and then functions and objects."""

    def __init__(self, columns: Iterable[Any], context: Mapping[str, Any]) -> None:
        self.columns, self.values = list(columns), {*CONSTANTS, *_NAMESPACES, *context}
        self.context = {**FUNCTIONS, **CONSTANTS, **context, **OPERANDS}

    def needed(self, codes: Iterable[Code]) -> list[str]:
        """The columns behind these expressions."""
        found = []
        for values, functions in (code.names() for code in codes):
            for name in values:
                if name in self.columns:
                    found.append(name)
                    if name == "Intercept" or name in functions:
                        raise ValueError(f"The formula cannot use a column {name!r}. Rename it.")
                elif name in ("T", "F") and name not in self.values:
                    problem = missing_column(name, self.columns, "`data`")
                    raise ValueError(f"{problem} For R's constants, write TRUE and FALSE.")
                elif name not in self.values:
                    raise missing_column(name, self.columns, "`data`")
            if unknown := [n for n in functions if n not in self.context and n not in TRANSFORMS]:
                raise ValueError(
                    f"The formula calls {unknown[0]!r}, which is not known. Use NumPy's, as in "
                    "np.tanh(x), pass your own function in `context`, or compute it as a column."
                )
        return list(dict.fromkeys(found))

    def value(self, code: Code) -> Any:
        """Of an option, which uses no column."""
        if unknown := [n for own in code.names() for n in own if n not in {*self.context, "np"}]:
            raise ValueError(f"The formula uses {unknown[0]!r}. Pass it in `context`.")
        tree = AsInR().visit(deepcopy(code.tree))
        return eval(ast.unparse(tree), {"np": np, **self.context})


def _formula(text: str) -> Any:
    check_operators(text)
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
    return unwrapped(code.arguments[0][0]) if code.function in FACTORS else code


class Matrix:
    """Call `fit` once, and then call it on any frame. `columns` are those of the data it needs."""

    def __init__(self, text: str, scope: Scope, conditions: str = "_term") -> None:
        """`conditions` names the function that makes one a factor, or a number."""
        if "." in text.split():
            raise ValueError("A formula must name its columns, and takes no `.`.")
        self.text, self.context, self.conditions = text, scope.context, conditions
        self.codes = [code for term in factors(text) for code in term]
        self.columns = scope.needed(self.codes)
        self.is_empty = not len(_formula(text))

    @classmethod
    def of(cls, code: Code, scope: Scope) -> "Matrix":
        """One column of numbers."""
        return cls(f"0 + I({code.text})", scope, "_number")

    def _runnable(self, factor: Any, frame: pd.DataFrame) -> Any:
        """The factor under R's rules. `written` keeps the user's text for it."""
        if factor.eval_method.value == "literal":
            return factor
        code = _code(factor)
        if code.name in self.columns and frame[code.name].dtype != bool:
            self.written[factor.expr] = code
            return factor
        text = code.part(call(self.conditions, AsInR().visit(deepcopy(code.tree)))).text
        self.written[text] = code
        return Factor(text, eval_method="python")

    def _shown(self, text: Any) -> str:
        text = str(text)
        for own, code in self.written.items():
            if code.name is None and code.function not in FACTORS:  # a condition's one column
                text = text.replace(f"{own}[T.True]", own)
            text = text.replace(own, code.label) if own != code.name else text
        return text.replace("`", "")

    def _evaluate(self, source: Any, frame: pd.DataFrame, **options: Any) -> Any:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                return source.get_model_matrix(frame[self.columns], context=self.context, **options)
        except (FormulaicError, TypeError, DataMismatchWarning) as error:
            dates = [name for name in self.columns if frame[name].dtype.kind in "mM"]
            hint = f" Convert the dates in {dates[0]!r} to numbers." if dates else ""
            raise ValueError(
                f"The formula cannot be evaluated: {self._shown(error)}{hint}"
            ) from None

    def fit(self, frame: pd.DataFrame, exposure: bool = False) -> Array:
        """With `exposure`, minus infinity is allowed."""
        self._check_inputs(frame)
        self.written: dict[str, Code] = {}
        terms = {
            Term([self._runnable(own, frame) for own in term.factors]): str(term).replace("`", "")
            for term in _formula(self.text)
        }
        found = self._evaluate(SimpleFormula(list(terms)), frame, na_action="ignore")
        self.spec, self.exposure = found.model_spec, exposure
        self.labels = list(map(self._shown, found.columns))
        self.terms = {terms[t]: own for t, own in self.spec.term_indices.items() if own}
        for code, levels in self._levels():
            if len(levels) < 2:
                raise ValueError(
                    f"The factor {code.label!r} has one level, {levels[0]!r}. Leave it out."
                )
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

    def _levels(self) -> list[tuple[Code, Any]]:
        states = ((self.written[text], own) for text, (_, own) in self.spec.encoder_state.items())
        return [(code, state["categories"]) for code, state in states if "categories" in state]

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
        for code, levels in self._levels():
            name = unwrapped(code).name
            if name in self.columns and len(new := frame[name][~frame[name].isin(levels)]):
                raise ValueError(
                    f"The factor {name!r} has no coefficient for {shown(new.unique().tolist())}. "
                    f"Its fitted levels are {shown(pd.Index(levels).tolist(), 8)}."
                )
        return self._checked(self._evaluate(self.spec, frame, na_action="ignore"))
