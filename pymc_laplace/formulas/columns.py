"""An expression of a formula, as numbers, as coordinates or as the labels of groups."""

import numpy as np
import pandas as pd

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.coding import Reader
from pymc_laplace.formulas.frames import is_factor, raw
from pymc_laplace.formulas.matrices import Matrix, unwrapped
from pymc_laplace.formulas.scope import Scope
from pymc_laplace.formulas.syntax import Code
from pymc_laplace.tables import inputs


class Numbers:
    """A column of them, from an expression. The first frame that it reads sets any constants."""

    def __init__(self, code: Code, scope: Scope, exposure: bool = False) -> None:
        self.code, self.matrix, self.exposure = code, Matrix.of(code, scope), exposure
        self.columns, self.fitted = self.matrix.columns, False

    @property
    def reader(self) -> Reader:
        return Reader(self.columns, self, self.code.label)

    def __call__(self, frame: pd.DataFrame) -> Array:
        name = self.code.name
        if not self.columns and np.ndim(number := self.matrix.scope.value(self.code)) == 0:
            return np.full(len(frame), number, float)  # as the trials in cbind(y, 6 - y) are
        plain = name in self.columns and frame[name].dtype in (np.float64, np.int64)
        if plain and np.isfinite(values := frame[name].to_numpy(float, copy=True)).all():
            return values
        if self.fitted:
            return self.matrix(frame)[:, 0]
        if self.code.name in frame and is_factor(frame[self.code.name]):
            inputs.numbers(raw(frame[self.code.name]), self.code.label)  # names any text
            raise ValueError(f"{self.code.label} is a factor, where the formula needs numbers.")
        if (values := self.matrix.fit(frame, self.exposure)).shape[1] != 1:
            raise ValueError(f"{self.code.label} must be one column of numbers.")
        self.fitted = True
        return values[:, 0]


class Times(Numbers):
    """The same, but a column of dates stays one, so that results are labelled by its dates."""

    def __call__(self, frame: pd.DataFrame) -> pd.Series:
        values = super().__call__(frame)
        if self.code.name in frame and frame[self.code.name].dtype.kind == "M":
            return frame[self.code.name]
        return pd.Series(values, frame.index, name=self.code.label)


class Groups:
    """The labels of one column, or of several together."""

    def __init__(self, codes: list[Code], scope: Scope) -> None:
        self.written, codes = codes, list(map(unwrapped, codes))
        self.columns, self.label = scope.needed(codes), ":".join(code.label for code in codes)
        if [code.name for code in codes] != self.columns:
            raise ValueError(f"A group must be a column, or several, and {self.label} is not.")

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame | pd.Series:
        labels = {name: raw(frame[name]) for name in self.columns}
        return pd.DataFrame(labels) if len(labels) > 1 else labels[self.columns[0]]

    def numeric(self, frame: pd.DataFrame) -> tuple[str, ...]:
        """Its columns of numbers that were written without a coding."""
        bare = (code.name for code in self.written if code.name)
        return tuple(name for name in bare if pd.api.types.is_numeric_dtype(frame[name]))


class CoordinateColumns:
    """Columns of numbers, with the names that a figure's axes take, or one column of shapes."""

    def __init__(self, codes: list[Code], scope: Scope) -> None:
        self.axes = [Numbers(code, scope) for code in codes]
        self.columns = [name for axis in self.axes for name in axis.columns]

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame | pd.Series | Array:
        shapes = frame.get(self.axes[0].code.name) if len(self.axes) == 1 else None
        if shapes is not None and str(shapes.dtype) == "geometry":
            return shapes
        rows = np.column_stack([axis(frame) for axis in self.axes])
        names = [axis.code.label for axis in self.axes]
        return pd.DataFrame(rows, frame.index, names) if len(set(names)) == len(names) else rows
