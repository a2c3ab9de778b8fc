"""A model's inputs as the columns of a table, and rows of that table as a prediction's points."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import pandas as pd

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.declaration import as_data
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.formulas.model import Coding
from pymc_laplace.prediction.placement import FITTED
from pymc_laplace.prediction.points import Points, Target
from pymc_laplace.prediction.rows import is_index, sources


class Covariates(ABC):
    """`frame` has the fitted rows. `placing` has the columns that place a row in each effect.

    An effect that no columns can place is missing from it.
    """

    frame: pd.DataFrame
    placing: dict[str, list[Any]]
    advice = ""  # for a name that it does not know

    @abstractmethod
    def needed(self, target: Target, kept: Collection[str]) -> list[Any]:
        """The columns of a prediction with the effects `kept`, averaged over `target.over`."""

    @abstractmethod
    def at(self, grid: pd.DataFrame, target: Target, kept: Collection[str]) -> Target:
        """That prediction, at rows with those columns."""


def covariates_of(solution: Solution, term: int) -> Covariates:
    coding = solution.graph.terms[term].declaration.coding
    return _Containers(solution, term) if coding is None else _FormulaColumns(coding)


class _FormulaColumns(Covariates):
    def __init__(self, coding: Coding) -> None:
        factors = (name for part in coding.parts for name in part.factors)
        self.coding, self.frame = coding, coding.frame.astype(dict.fromkeys(factors, "category"))
        self.placing = {name: own.placing for name, own in coding.effects.items()}

    def needed(self, target: Target, kept: Collection[str]) -> list[Any]:
        parts = self.coding.parts_for(target.scale, target.part)
        found = [name for own in parts for name in own.fixed_columns]
        for name, own in (pair for part in parts for pair in part.effects.items()):
            found += own.columns if name in kept else own.covariates * (name in target.over)
        if len(parts) > 1:  # a truncated mean depends on them
            found += [name for own in self.coding.trials.values() for name in own.columns]
        return list(dict.fromkeys(found))

    def at(self, grid: pd.DataFrame, target: Target, kept: Collection[str]) -> Target:
        return replace(target, at=grid)


class _Containers(Covariates):
    """Each pm.Data with a row for each observation. A matrix gives a column for each of its own.

    Labels, times or values that an effect got as a plain array are a column with its name.
    """

    advice = (
        " In a model without a formula, each must be a pm.Data with a row for each observation."
    )

    def __init__(self, solution: Solution, term: int) -> None:
        graph, marginals = solution.graph, solution.problem.marginals
        self.graph, self.rows = graph, marginals[term].layout.rows
        self.frame, self.placing = pd.DataFrame(index=range(self.rows)), {}
        self.names: dict[Any, list[Any]] = {}  # the columns of each container
        self.entries: dict[str, list[Any]] = {}  # from the inside out: a column's name, or FITTED
        self.multiplying: dict[str, list[Any]] = {}
        self.terms, tensors = graph.parts(term), graph.by_term(graph.tensors)
        own = Target(None, None, "link", True, None, False)
        coords = Points.of(graph, term, solution.z, own, marginals)[0].coords
        self.fixed, effects = {}, list[Any]()
        for t in self.terms:
            data = as_data(graph.terms[t].spec, None, graph.terms[t].data)
            family = graph.terms[t].family.given(data.family + tensors[t].family)
            means = [
                v for v, counts in zip(family.inputs, family.mean_inputs, strict=True) if counts
            ]
            self.fixed[t] = self._columns([tensors[t].eta]), self._columns(means)
            each = (
                graph.terms[t].spec.names,
                graph.terms[t].effects,
                data.effects,
                tensors[t].effects,
            )
            effects += zip(*each, strict=True)
        for _, _, data, params in effects:
            self._columns([*data, *params])
        for name, form, data, params in effects:
            self._place(name, form, data, params, coords)

    def _columns(self, tensors: list[Any]) -> list[Any]:
        """Those behind the tensors, which join the frame."""
        graph, found = self.graph, []
        for v in (v for tensor in tensors for v in sources(tensor) if v in graph.model.data_vars):
            values = graph.data[v]
            if values.shape[:1] != (self.rows,) or values.ndim > 2:
                continue
            if v not in self.names:
                self.names[v] = [v.name] if values.ndim == 1 else self._labels(v)
                added = pd.DataFrame(values.reshape(self.rows, -1), columns=self.names[v])
                self.frame = pd.concat([self.frame, added], axis=1)
            if values.ndim == 1 and any(is_index(v, tensor) for tensor in tensors):
                self.frame[v.name] = self.frame[v.name].astype("category")
            found += self.names[v]
        return found

    def _labels(self, v: Any) -> list[Any]:
        """Of a matrix's columns: the model's own if they are free, or else such as `X[0]`."""
        dim = (self.graph.dims.get(v.name) or [None])[-1]
        labels = list(self.graph.coords.get(dim) or range(self.graph.data[v].shape[1]))
        taken = {*self.frame, *self.graph.model.named_vars}
        plain = all(isinstance(own, str) and own not in taken for own in labels)
        return labels if plain else [f"{v.name}[{own}]" for own in labels]

    def _place(self, name: str, form: Any, data: Any, params: Any, coords: Any) -> None:
        if "weights" in form.layers:  # such as a basis, which only its pm.Data can move
            self.multiplying[name] = self._columns([*data, *params])
            if self.multiplying[name]:
                self.placing[name], self.entries[name] = self.multiplying[name], [FITTED]
            return
        (first, *others), *layers = form.split(data)
        steps = [("", first)] * form.base.placed
        steps += [(layer, own[0]) for layer, own in zip(form.layers, layers, strict=True)]
        factors = [v for layer, v in steps if layer in ("x", "loading")]
        self.multiplying[name] = self._columns([*others, *factors, *params])
        placing, entries = list[Any](), list[Any]()
        for layer, tensor in steps:
            behind = [] if layer in ("x", "loading") else self._columns([tensor])
            if behind or layer in ("x", "loading"):
                placing, entries = placing + behind, [*entries, FITTED]
                continue
            endings = [layer] if layer else ["label", "index", form.base.data_names[0]]
            endings += ["x0"] * (not layer and f"{name}_x1" not in coords)
            known = [key for own in endings if (key := f"{name}_{own}") in coords]
            if not known:
                return
            if len(pd.unique(values := coords[known[0]].values)) == 1:
                entries.append(values[:1])
                continue
            entries.append(self._column(known[0] if layer and entries else name, values))
            placing.append(entries[-1])
        self.placing[name], self.entries[name] = placing, entries

    def _column(self, name: str, values: Array) -> str:
        """The one that holds these values, which is new unless another has them already."""
        same = (own for own in self.frame if self.frame[own].tolist() == values.tolist())
        if (found := next(same, None)) is None:
            found = name + "_place" * (name in self.frame)
            self.frame[found] = values
        return found

    def needed(self, target: Target, kept: Collection[str]) -> list[Any]:
        found: list[Any] = []
        for k, t in enumerate(self.terms):
            (eta, family), psi = self.fixed[t], target.part == "psi"
            whole = target.scale == "response" and not target.part
            if psi and len(self.terms) == 1:
                return list(dict.fromkeys(family))
            if whole or k == psi:
                found += eta + family * (target.scale == "response")
                for name in self.graph.terms[t].spec.names:
                    found += self.placing[name] if name in kept else []
                    found += self.multiplying[name] * (name in kept or name in target.over)
        return list(dict.fromkeys(found))

    def at(self, grid: pd.DataFrame, target: Target, kept: Collection[str]) -> Target:
        data = {
            v.name: grid[names].to_numpy(float).reshape(-1, *self.graph.data[v].shape[1:])
            for v, names in self.names.items()
            if set(names) <= set(grid)
        }
        at = {}
        for name in (name for name in kept if set(self.placing[name]) <= set(grid)):
            pieces = [
                grid[own].to_numpy() if isinstance(own, str) else own for own in self.entries[name]
            ]
            at[name] = pieces[0]
            for piece in pieces[1:]:
                at[name] = at[name], piece
            if all(piece is FITTED for piece in pieces):
                at[name] = FITTED
        return replace(target, at=at, data=data)
