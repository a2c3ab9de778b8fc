"""An expression of a formula, as one column of numbers or as the labels of groups."""

from typing import Any

import pandas as pd

from pymc_laplace.core.types import Array
from pymc_laplace.formulas.frames import is_factor, raw
from pymc_laplace.formulas.matrices import Matrix, unwrapped
from pymc_laplace.formulas.scope import Scope
from pymc_laplace.formulas.syntax import Code
from pymc_laplace.tables import inputs


class Numbers:
    """A column of them, from an expression."""

    def __init__(self, code: Code, scope: Scope, exposure: bool = False) -> None:
        self.code, self.matrix, self.exposure = code, Matrix.of(code, scope), exposure
        self.columns = self.matrix.columns

    def fit(self, frame: pd.DataFrame) -> Array:
        if self.code.name in frame and is_factor(frame[self.code.name]):
            inputs.numbers(raw(frame[self.code.name]), self.code.label)  # names any text
            raise ValueError(f"{self.code.label} is a factor, where the formula needs numbers.")
        if (values := self.matrix.fit(frame, self.exposure)).shape[1] != 1:
            raise ValueError(f"{self.code.label} must be one column of numbers.")
        return values[:, 0]

    def __call__(self, frame: pd.DataFrame) -> Array:
        return self.matrix(frame)[:, 0]


class Times(Numbers):
    """The same, but a column of dates stays one, so that results are labelled by its dates."""

    def fit(self, frame: pd.DataFrame) -> Any:
        return self._labelled(super().fit(frame), frame)

    def __call__(self, frame: pd.DataFrame) -> Any:
        return self._labelled(super().__call__(frame), frame)

    def _labelled(self, values: Array, frame: pd.DataFrame) -> pd.Series:
        if self.code.name in frame and frame[self.code.name].dtype.kind == "M":
            return frame[self.code.name]
        return pd.Series(values, frame.index, name=self.code.label)


class Groups:
    """The labels of one column, or of several together."""

    def __init__(self, codes: list[Code], scope: Scope) -> None:
        self.written, codes = codes, list(map(unwrapped, codes))
        self.columns, self.label = scope.needed(codes), ":".join(own.label for own in codes)
        if [own.name for own in codes] != self.columns:
            raise ValueError(f"A group must be a column, or several, and {self.label} is not.")

    def __call__(self, frame: pd.DataFrame) -> Any:
        found = pd.DataFrame({name: raw(frame[name]) for name in self.columns})
        return found if len(self.columns) > 1 else found[self.columns[0]]

    fit = __call__
