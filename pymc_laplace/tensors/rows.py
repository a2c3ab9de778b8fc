"""Which parts of an expression follow the rows of its data, and which are statistics of them.

A node that takes rows and gives a result whose shape does not depend on their number, such as a
mean, a minimum or a table of group totals, is a statistic. At new rows it keeps its fitted value.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort, walk
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_laplace.compat import LOOKUPS
from pymc_laplace.core.types import Array
from pymc_laplace.tensors.interpreter import MISMATCHES, Interpreter
from pymc_laplace.tensors.probe import value_parents


def sources(tensor: Variable, tables: bool = True) -> list[Variable]:
    """The variables whose values a tensor depends on; without `tables`, not those it indexes."""

    def parents(v: Variable) -> list[Variable]:
        if not tables and v.owner and isinstance(v.owner.op, LOOKUPS):
            return v.owner.inputs[1:]
        return value_parents(v)

    return list(walk([tensor], parents))


def is_index(v: Variable, tensor: Variable) -> bool:
    """Whether the tensor looks values up by it."""
    nodes = (s.owner for s in sources(tensor) if s.owner)
    return any(isinstance(n.op, LOOKUPS) and v in n.inputs[1:] for n in nodes)


class AtNewRows:
    """A copy of `tensor` on `stand_ins` for its data. Its statistics stay on the data themselves.

    `trials` gives two values of each stand-in. They differ in length for those that have rows.
    `fitted` has a value for every other input of the tensor.
    """

    def __init__(
        self,
        tensor: Variable,
        trials: Mapping[Variable, tuple[Array, Array]],
        fitted: Mapping[Variable, Array],
    ) -> None:
        self.stand_ins = {v: v.type(name=v.name) for v in trials}
        self._copies, self._trials, self._fitted = dict(self.stand_ins), dict(trials), dict(fitted)
        self._tables = {
            source
            for v in sources(tensor)
            if v.owner and isinstance(v.owner.op, LOOKUPS)
            for source in sources(v.owner.inputs[0])
            if source in trials
        }
        self._counts: set[Variable] = set()  # the number of rows, and whole numbers made from it
        for node in toposort([tensor]):
            self._visit(node)
        self.tensor = self._copies.get(tensor, tensor)

    def _has_rows(self, v: Variable) -> bool:
        return v in self._copies and len({np.shape(value) for value in self._trials[v]}) > 1

    def _fitted_value(self, v: Variable) -> Any:
        if v not in self._fitted:
            (self._fitted[v],) = Interpreter([], [v], self._fitted, rewrite=False).values()
        return self._fitted[v]

    def _try(self, node: Apply, live: list[Variable]) -> list[tuple[Any, Any]] | None:
        """Each output's two trial values."""
        try:
            given = {v: self._fitted_value(v) for v in node.inputs if v not in live}
            function = Interpreter(live, node.outputs, given, rewrite=False)
            results = [function.values(*(self._trials[v][k] for v in live)) for k in (0, 1)]
        except MISMATCHES:
            return None
        return list(zip(*results, strict=True))

    def _visit(self, node: Apply) -> None:
        live = [v for v in dict.fromkeys(node.inputs) if v in self._copies]
        rows = any(map(self._has_rows, live))
        if rows and isinstance(node.op, Elemwise):  # a count as a value, as in x / x.size
            live = [v for v in live if v not in self._counts]
        if not live or (results := self._try(node, live)) is None:
            return
        keeps_rows = any(np.shape(a) != np.shape(b) for a, b in results)
        if not keeps_rows and self._is_statistic(node, live, rows):
            return
        inputs = [self._copies[v] if v in live else v for v in node.inputs]
        copy = Apply(node.op, inputs, [v.type() for v in node.outputs])
        self._copies.update(zip(node.outputs, copy.outputs, strict=True))
        self._trials.update(zip(node.outputs, results, strict=True))
        if not keeps_rows and (rows or not self._counts.isdisjoint(live)):
            self._counts.update(node.outputs)

    def _is_statistic(self, node: Apply, live: list[Variable], rows: bool) -> bool:
        """For a node whose result has no rows."""
        if rows:
            return not isinstance(node.op, Shape | Shape_i)
        if not self._counts.isdisjoint(live):
            return "float" in getattr(node.outputs[0], "dtype", "")
        # Such as the mean of a covariate that has one value for each group
        over_table = isinstance(node.op, CAReduce) and 0 in (node.op.axis or [0])
        return over_table and not self._tables.isdisjoint(sources(node.inputs[0]))
