"""The `data` of a prediction: which of them are used, and how many points all inputs show."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.prediction.expressions import RowExpression
from pymc_laplace.prediction.rows import sources


class NewData:
    """With `own`, the points are the model's `rows`. The parts of a hurdle share one of these.

    A `partial` prediction may need no input at all, so those that it passes over count too.
    """

    def __init__(
        self,
        graph: ModelGraph,
        z: Array,
        data: Mapping[str, Any],
        rows: int,
        own: bool,
        partial: bool,
    ) -> None:
        self.graph, self.z, self.rows, self.own, self.partial = graph, z, rows, own, partial
        known = {v.name: v for v in graph.model.data_vars}
        if unknown := [name for name in data if name not in known]:
            raise ValueError(
                f"`data` names {unknown[0]!r}, but the model's pm.Data are {list(known)}."
            )
        self.values, self.used = {known[name]: value for name, value in data.items()}, set[Any]()
        self.lengths = {"the model": rows} if own else {}

    def expression(self, tensor: Any, name: str, remedy: str = "") -> RowExpression:
        expression = RowExpression(self.graph, tensor, name, self.rows, self.z, self.own)
        self.lengths |= expression.replace(self.values, remedy)
        self.used.update(expression.containers)
        return expression

    def pass_over(self, tensors: Sequence[Any]) -> None:
        """New values for these are harmless, even where the prediction does not need them."""
        for v in (v for tensor in tensors for v in sources(tensor) if v in self.values):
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
