"""The `data` of a prediction: which of them are used, and how many points all inputs show."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.coding import Linear
from pymc_laplace.model.examination import containers, rowwise
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.prediction.rows.expressions import RowExpression


class NewData:
    """If they are `fitted`, the points are the model's own `rows`.

    A `partial` prediction may need no input at all, so those that it passes over count too.
    """

    def __init__(
        self,
        graph: ModelGraph,
        z: Array,
        data: Mapping[str, Any],
        rows: int,
        fitted: bool,
        partial: bool,
    ) -> None:
        self.graph, self.z, self.rows, self.fitted, self.partial = graph, z, rows, fitted, partial
        known = {v.name: v for v in graph.model.data_vars}
        if unknown := [name for name in data if name not in known]:
            raise ValueError(
                f"`data` names {unknown[0]!r}, but the model's pm.Data are {list(known)}."
            )
        self.values = {known[name]: value for name, value in data.items()}
        self.used: set[Variable] = set()
        self.lengths = {"the model": rows} if fitted else {}

    def behind(self, *tensors: Variable) -> list[Variable]:
        """The containers of these expressions that have new values."""
        return [v for v in containers(self.graph, tensors) if v in self.values]

    def expression(
        self, tensor: Variable, name: str, remedy: str = "", linear: Linear | None = None
    ) -> RowExpression:
        examined = rowwise(self.graph, tensor, self.rows, self.z, linear)
        expression = RowExpression(examined, name, self.values, self.fitted, remedy)
        self.lengths |= expression.lengths
        self.used.update(examined.containers)
        return expression

    def pass_over(self, tensors: Sequence[Variable]) -> None:
        """New values for these are harmless, even where the prediction does not need them."""
        for v in self.behind(*tensors):
            self.used.add(v)
            shape, old = np.shape(self.values[v]), self.graph.data[v].shape
            if self.partial and len(shape) == len(old) and old[:1] == (self.rows,):
                self.lengths[f"data[{v.name!r}]"] = shape[0]

    def refuse_unused(self) -> None:
        if unused := [v.name for v in self.values if v not in self.used]:
            raise ValueError(
                f"data[{unused[0]!r}] plays no part in this prediction, so leave it out. An "
                "effect's coordinates, labels or indices go in `at`."
            )

    def count(self) -> int:
        lengths = {name: n for name, n in self.lengths.items() if n != 1}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} has {n:,}" for name, n in lengths.items())
            raise ValueError(
                f"The numbers of rows differ: {listed}. Give each a row for every point, or one "
                "row for all."
            )
        if 0 in lengths.values():
            raise ValueError(f"There are no points to predict: {next(iter(lengths))} is empty.")
        return next(iter(lengths.values()), 1)
