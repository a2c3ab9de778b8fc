"""Design matrices by formulaic, which remember their codings and transforms for new rows."""

import ast
import keyword
import re
import warnings
from collections.abc import Collection
from copy import deepcopy
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.effect_readers import STRUCTURES
from pymc_laplace.formulas.frames import is_factor
from pymc_laplace.formulas.functions import FACTORS, ROWWISE, AsInR, call
from pymc_laplace.formulas.hypotheses import Product
from pymc_laplace.formulas.scope import Scope
from pymc_laplace.formulas.syntax import Code, check_operators
from pymc_laplace.formulas.transforms import check_design, is_coded, unwrapped_values
from pymc_laplace.tables.labels import shown

ALONE = 12  # rows that are evaluated by themselves, to see whether a term uses the others
_REACHING = (ast.Attribute, ast.Subscript, ast.MatMult, ast.comprehension, ast.Starred)
# formulaic cannot take a column such as `yield` in a call, so it sees another name.
_KEYWORDS = {word: f"_keyword_{word}_" for word in keyword.kwlist}


def _aliased(text: str) -> str:
    return re.sub(r"`([^`]*)`", lambda match: _KEYWORDS.get(match[1], match[0]), text)


def _restored(text: str) -> str:
    return re.sub(r"_keyword_([A-Za-z]+)_", r"`\1`", text)


@lru_cache(maxsize=64)  # a declaration asks for each several times
def _formula(text: str) -> Any:
    check_operators(text)
    try:
        return Formula(_aliased(text))
    except FormulaicError as error:
        raise ValueError(f"{text!r} cannot be read: {str(error).splitlines()[0]}") from None


def _code(factor: Any) -> Code:
    text = _restored(factor.expr)
    return Code(
        f"`{text}`" if factor.eval_method.value == "lookup" and text == factor.expr else text
    )


def factors(text: str) -> list[list[Code]]:
    """Of each term but the intercept."""
    return [list(map(_code, term.factors)) for term in _formula(text) if term.degree]


def unwrapped(code: Code) -> Code:
    """A factor without its coding."""
    return unwrapped(code.arguments[0]) if code.function in FACTORS else code


class Matrix:
    """Call `fit` once, and then call it on any frame. `columns` are those of the data it needs."""

    def __init__(self, text: str, scope: Scope, conditions: str = "_term") -> None:
        """`conditions` names the function that makes one a factor, or a number."""
        if "." in text.split():
            raise ValueError("A formula must name its columns, and takes no `.`.")
        self.text, self.scope, self.conditions = text, scope, conditions
        self.codes = [code for term in factors(text) for code in term]
        for code in self.codes:
            if code.function in STRUCTURES and code.function not in scope.given:
                usage = STRUCTURES[code.function].usage
                raise ValueError(f"{code.label} cannot be read. Write {usage}.")
        self.columns = scope.needed(self.codes)
        self.names = list(map(_label, _formula(text)))  # of its terms
        self.is_empty = not self.names

    @classmethod
    def of(cls, code: Code, scope: Scope) -> "Matrix":
        """One column of numbers."""
        return cls(f"0 + I({code.text})", scope, "_number")

    def _runnable(self, factor: Any, frame: pd.DataFrame) -> Any:
        """The factor under R's rules. `written` keeps the user's text for it."""
        if factor.eval_method.value == "literal":
            return factor
        code = _code(factor)
        if code.name in self.columns and frame[code.name].dtype.kind not in "bmM":
            self.written[factor.expr] = code
            return factor
        text = _aliased(code.part(call(self.conditions, AsInR().visit(deepcopy(code.tree)))).text)
        self.written[text] = code
        return Factor(text, eval_method="python")

    def _shown(self, text: Any) -> str:
        text = str(text)
        for runnable, code in self.written.items():
            if _is_computed(code):  # a condition's one column
                text = text.replace(f"{runnable}[T.True]", runnable)
            text = text.replace(runnable, code.label) if runnable != code.name else text
        return text.replace("`", "")

    def _evaluate(self, spec: ModelSpec, frame: pd.DataFrame) -> Any:
        data = frame
        if not _KEYWORDS.keys().isdisjoint(self.columns) or not set(frame) <= set(self.columns):
            columns = {_KEYWORDS.get(name, name): frame[name] for name in self.columns}
            data = pd.DataFrame(columns, frame.index, copy=False)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(data, context=self.scope.context)
        except (FormulaicError, TypeError, DataMismatchWarning) as error:
            raise ValueError(f"The formula cannot be evaluated: {self._shown(error)}") from None

    def _value(self, factor: Any, frame: pd.DataFrame, state: dict[str, Any]) -> Any:
        """Of one factor, before it is coded. Its transforms leave their constants in `state`."""
        code = self.written[factor.expr]
        if factor.eval_method.value == "lookup":
            return frame[code.name] if code.name in frame else self.scope.context[str(code.name)]
        data = {_KEYWORDS.get(name, name): frame[name] for name in self.scope.needed([code])}
        names = LayeredMapping(LayeredMapping(data, name="data"), self.scope.context, TRANSFORMS)
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(factor.expr, names, None, state, None)
        except Exception as error:  # the user's own code may raise anything
            raise ValueError(f"{code.label} in the formula cannot be evaluated: {error}") from None

    def _prepare(self, terms: dict[Any, str], frame: pd.DataFrame) -> dict[str, Any]:
        """Refuse a design that is too large, and give the constants of its transforms.

        As in R, those come from all the rows that have their own columns, even the dropped ones.
        """
        state: dict[str, Any] = {}
        self._means: dict[str, Array] = {}
        widths = dict.fromkeys((factor for term in terms for factor in term.factors), 1)
        for factor in (factor for factor in widths if factor.expr in self.written):
            code = self.written[factor.expr]
            if _is_computed(code):
                value = self._value(factor, self.scope.rows_with(code, frame), state)
            else:
                value = self._value(factor, frame, {})
            widths[factor], self._means[factor.expr] = _width(value), _mean(value)
        self._widths = {factor.expr: width for factor, width in widths.items()}
        counts = {
            text: prod(widths[factor] for factor in term.factors) for term, text in terms.items()
        }
        if counts:
            widest = max(counts, key=counts.__getitem__)
            bare = re.sub(r"\b(?:C|factor|as_factor)\((.*?)\)", r"\1", widest)
            remedy = f"If {widest} labels groups, write (1 | {bare}). Otherwise merge levels"
            check_design(len(frame), sum(counts.values()), f"The design with {widest}", remedy)
        return state

    def fit(self, frame: pd.DataFrame, exposure: bool = False) -> Array:
        """With `exposure`, minus infinity is allowed."""
        self._check_inputs(frame)
        self.written: dict[str, Code] = {}
        terms = {
            Term([self._runnable(factor, frame) for factor in term.factors]): _label(term)
            for term in _formula(self.text)
        }
        state = self._prepare(terms, frame)
        formula = SimpleFormula(list(terms))
        spec = ModelSpec(formula, na_action="ignore", output="numpy", transform_state=state)
        matrix = self._evaluate(spec, frame)
        self.spec, self.exposure = matrix.model_spec, exposure
        self.labels = list(map(self._shown, self.spec.column_names))
        self._names = terms
        self.terms = {terms[t]: span for t, span in self.spec.term_indices.items() if span}
        for code, levels in self.levels():
            if len(levels) < 2:
                raise ValueError(
                    f"The factor {code.label!r} has one level, {levels[0]!r}. Leave it out."
                )
        values, self.entangled = self._checked(matrix), None
        # The rows with a column's extremes are the likeliest to change when they stand alone.
        calls = values.size and not all(map(self._is_rowwise, self.codes))
        ends = (*values.argmin(axis=0), *values.argmax(axis=0)) if calls else ()
        for row in sorted(set(ends))[:ALONE]:
            try:
                part = np.asarray(self._evaluate(self.spec, frame.iloc[[row]]), float)
                same = np.isclose(part[0], values[row], rtol=1e-9, atol=1e-12)
            except ValueError:
                same = np.zeros(1, bool)
            if not same.all():
                self.entangled = self.labels[same.argmin()]
        return values

    def _is_rowwise(self, code: Code) -> bool:
        """Whether its form shows that a value comes from its own row, or from fitted constants."""
        if any(isinstance(node, _REACHING) for node in ast.walk(code.tree)):
            return False
        return set(code.names(called=True)) <= ROWWISE - self.scope.given

    def entries(self) -> list[str]:
        """The label of each column within its term: its levels, without their factors' names."""
        entries: list[str] = []
        for _, parts, columns in self.spec.structure:
            patterns = [":".join(map(self._pattern, part.factors)) for part in parts]
            for column in columns:
                matches = (re.fullmatch(pattern, column, re.DOTALL) for pattern in patterns)
                levels = next((match.groups() for match in matches if match), ())
                entries.append(", ".join(filter(None, levels)) or self._shown(column))
        return entries

    def products(self, curves: Collection[str]) -> list[Product]:
        """Its columns in their order. A term has several products if it lacks a term below it.

        The numbers that are centred have centres, and so have the covariates of `curves`.
        """
        products, first = [], 0
        # A basis that sums to one loses a column beside the intercept, and so acts as a factor.
        every = (part for _, parts, _ in self.spec.structure for part in parts)
        reduced = {
            scoped.factor.expr for part in every for scoped in part.factors if scoped.reduced
        }
        for term, parts, _ in self.spec.structure:
            for part in parts:
                codings, numbers, centres = {}, set(), {}
                for scoped in part.factors:
                    name, text = self._shown(scoped.factor.expr), scoped.factor.expr
                    if coded := self.spec.encoder_state.get(text, (None, {}))[1].get("contrasts"):
                        # One factor may be written twice, with other orders of its levels.
                        order = np.argsort(list(map(str, coded.levels)))
                        matrix = np.asarray(coded.get_coding_matrix(scoped.reduced), float)
                        codings[f"C({unwrapped(self.written[text]).label})"] = matrix[order]
                        continue
                    codings[name] = np.eye(self._widths[text])[:, int(scoped.reduced) :]
                    if text not in reduced:
                        numbers.add(name)
                        mean = self._means[text]
                        if self.written[text].label in curves or not mean.any():
                            centres[name] = mean
                width = prod(coding.shape[1] for coding in codings.values())
                columns = list(range(first, first := first + width))
                products.append(
                    Product(self._names[term], columns, codings, frozenset(numbers), centres)
                )
        return products

    def _pattern(self, scoped: Any) -> str:
        """formulaic puts `T.` before a level only where a factor has lost its baseline."""
        text = scoped.factor.expr
        marked = r"(?:T\.)?" * (scoped.reduced or self.scope.legacy)
        silent = r"|\[T\.True\]" * (text in self.written and _is_computed(self.written[text]))
        return rf"{re.escape(text)}(?:{silent}|\[{marked}(.*)\])"

    def _check_inputs(self, frame: pd.DataFrame) -> None:
        for code in self.codes:
            for name in (name for name in code.names() if name not in self.columns):
                value: Any = self.scope.context.get(name)
                if hasattr(value, "__len__") and (
                    code.name or (np.ndim(value) and len(value) >= len(frame))
                ):
                    raise ValueError(
                        f"{name!r} in `context` has a value for each row, which could not follow "
                        "the rows of `data` or of a new frame. Make it a column."
                    )

    def indicated(self) -> tuple[Any, ...] | None:
        """The levels of its one factor, if it has a column for each of them and no other."""
        if len(self.codes) != 1 or len(self.names) != 1 or not (coded := self.levels()):
            return None
        return tuple(pd.Index(coded[0][1]).tolist())

    def levels(self) -> list[tuple[Code, Any]]:
        """Of each factor."""
        states = (
            (self.written[text], state) for text, (_, state) in self.spec.encoder_state.items()
        )
        return [(code, state["categories"]) for code, state in states if "categories" in state]

    def _checked(self, matrix: Any) -> Array:
        values = np.asarray(matrix, float)
        if np.isfinite(values.sum()):
            return values
        bad = ~np.isfinite(values) & ~((values == -np.inf) & self.exposure)
        for label, rows, column in zip(self.labels, bad.T, values.T, strict=True):
            problem = f"{label} is not finite, among the complete rows counted from 0"
            refuse_rows(rows, column, problem, "A logarithm needs a positive value.")
        return values

    def __call__(self, frame: pd.DataFrame) -> Array:
        if self.entangled:
            raise ValueError(
                f"{self.entangled} cannot be evaluated at new rows, since each of its values "
                "depends on other rows. Use center(x) or scale(x), which keep the fitted mean, or "
                "compute it as a column of both frames."
            )
        for code, levels in self.levels():
            name = unwrapped(code).name
            if name in self.columns and len(new := frame[name][~frame[name].isin(levels)]):
                raise ValueError(
                    f"The factor {name!r} has no coefficient for {shown(new.unique().tolist())}. "
                    f"Its fitted levels are {shown(pd.Index(levels).tolist(), 8)}."
                )
        check_design(len(frame), len(self.labels), "The new frame's design", "Predict it in parts")
        return self._checked(self._evaluate(self.spec, frame))


def _label(term: Any) -> str:
    return _restored(str(term)).replace("`", "")


def _is_computed(code: Code) -> bool:
    """Whether it is neither a column nor the coding of a factor."""
    return code.name is None and code.function not in FACTORS


def _width(value: Any) -> int:
    """How many columns a factor gives at most."""
    if is_coded(value) or (isinstance(value, pd.Series) and is_factor(value)):
        return int(unwrapped_values(value).nunique())
    return len(value) if isinstance(value, dict) else prod(np.shape(value)[1:])


def _mean(value: Any) -> Array:
    """Of each column of numbers, and exactly zero for one that is centred."""
    columns = np.transpose(list(value.values())) if isinstance(value, dict) else np.asarray(value)
    if columns.dtype.kind not in "iuf" or not columns.size:
        return np.full(1, np.nan)
    known = np.isfinite(columns := np.atleast_2d(columns.T).T)
    total, size = (np.sum(x, axis=0, dtype=float, where=known) for x in (columns, np.abs(columns)))
    count = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
    return np.where(np.abs(total) < 1e-6 * size, 0.0, total / count)
