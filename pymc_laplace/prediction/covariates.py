"""A model's inputs as the columns of a table, and rows of that table as a prediction's points."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from pytensor.graph.basic import Variable

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.coding import Coding, Input
from pymc_laplace.declaring.effect import Effect
from pymc_laplace.declaring.record import Record
from pymc_laplace.model.examination import containers, indices
from pymc_laplace.prediction.holding import is_number
from pymc_laplace.prediction.rows.arguments import Given
from pymc_laplace.prediction.rows.entries import anywhere, as_declared
from pymc_laplace.prediction.sources import ParameterSource
from pymc_laplace.prediction.target import Target


class Covariates(ABC):
    """`frame` has the fitted rows, and `behind` those of its columns that give each input.

    `placing` has the columns that place a row in each effect, if any can.
    """

    record: Record
    frame: pd.DataFrame
    behind: Mapping[Input, Sequence[Any]]
    placing: dict[str, list[Any]]
    numbers: Mapping[Any, pd.Series] = {}  # the covariates that label groups too, as numbers
    advice = ""  # for a name that it does not know

    def needed(self, target: Target, kept: Collection[str]) -> list[Any]:
        """The columns of a prediction with the effects `kept`, averaged over `target.over`."""
        record = self.record
        predictors, effects = target.predictors(record), target.effects(record)
        family = target.family_inputs(record)

        def counts(key: Input) -> bool:
            if key.kind != "effect":
                return key.owner in predictors if key.kind == "predictor" else key.name in family
            multiplies = key.name not in record.effects[key.owner].placing_inputs
            return key.owner in effects and (
                key.owner in kept or (key.owner in target.over and multiplies)
            )

        return list(
            dict.fromkeys(c for key in filter(counts, self.behind) for c in self.behind[key])
        )

    @abstractmethod
    def at(self, grid: pd.DataFrame, target: Target, kept: Collection[str]) -> Target:
        """That prediction, at rows with those columns."""


def covariates_of(source: ParameterSource, var_name: str | None) -> Covariates:
    record = source.graph.glmm(var_name).record
    return (
        _FormulaColumns(record, record.coding) if record.coding else _Containers(source, var_name)
    )


class _FormulaColumns(Covariates):
    def __init__(self, record: Record, coding: Coding) -> None:
        self.record, self.frame = (
            record,
            coding.frame.astype(dict.fromkeys(coding.factors, "category")),
        )
        both = (coding.frame[name] for name in coding.factors & coding.uncoded)
        self.numbers = {column.name: column for column in both if is_number(column)}
        self.behind = {key: reader.columns for key, reader in coding.readers.items()}
        self.placing = {
            name: coding.columns([Input("effect", name, key) for key in effect.placing_inputs])
            for name, effect in record.effects.items()
            if coding.inputs("effect", name)
        }

    def at(self, grid: pd.DataFrame, target: Target, kept: Collection[str]) -> Target:
        return replace(target, at=grid)


class _Containers(Covariates):
    """Each pm.Data with a row for each observation. A matrix gives a column for each of its own.

    Labels, times or values that an effect got as a plain array are a column with its name.
    """

    advice = (
        " In a model without a formula, each must be a pm.Data with a row for each observation."
    )
    behind: dict[Input, list[Any]]

    def __init__(self, source: ParameterSource, var_name: str | None) -> None:
        points = source.points(Target(var_name=var_name, scale="link"))
        self.graph, self.record, self.rows = source.graph, points.glmm.record, points.rows
        self.frame, self.behind, self.placing = pd.DataFrame(index=range(self.rows)), {}, {}
        self.names: dict[Variable, list[Any]] = {}  # the columns of each container
        self.plain: dict[Input, str | Array] = {}  # for a plain array: its column, or its one value
        for name, predictor in self.record.predictors.items():
            self.behind[Input("predictor", name, "fixed")] = self._columns([predictor.fixed])
        for key in Target().family_inputs(self.record):
            self.behind[Input("family", "", key)] = self._columns([self.record.inputs[key]])
        for effect in self.record.effects.values():
            self._columns([*effect.inputs.values(), *effect.parameters.values()])
        coords = {key: variable.values for key, variable in points.coords.items()}
        for name, effect in self.record.effects.items():
            self._place(name, effect, coords)

    def _columns(self, tensors: list[Variable]) -> list[Any]:
        """Those behind the tensors, which join the frame."""
        graph, columns, factors = self.graph, [], indices(self.graph, tensors)
        for v in containers(graph, tensors):
            values = graph.data[v]
            if values.shape[:1] != (self.rows,) or values.ndim > 2:
                continue
            if v not in self.names:
                self.names[v] = [v.name] if values.ndim == 1 else self._labels(v)
                added = pd.DataFrame(values.reshape(self.rows, -1), columns=self.names[v])
                self.frame = pd.concat([self.frame, added], axis=1)
            if values.ndim == 1 and v in factors:
                self.frame[v.name] = self.frame[v.name].astype("category")
            columns += self.names[v]
        return columns

    def _labels(self, v: Variable) -> list[Any]:
        """Of a matrix's columns: the model's own if they are free, or else such as `X[0]`."""
        dim = (self.graph.dims.get(v.name) or [None])[-1]
        labels = list(self.graph.coords.get(dim) or range(self.graph.data[v].shape[1]))
        taken = {*self.frame, *self.graph.model.named_vars}
        plain = all(isinstance(label, str) and label not in taken for label in labels)
        return labels if plain else [f"{v.name}[{label}]" for label in labels]

    def _place(self, name: str, effect: Effect, coords: Mapping[str, Array]) -> None:
        is_basis = bool(effect.layers_of("weights"))  # which only its pm.Data can move
        places = [] if is_basis else effect.placing_inputs
        others = [tensor for key, tensor in effect.inputs.items() if key not in places]
        multiplying = self._columns([*others, *effect.parameters.values()])
        self.behind[Input("effect", name, "multiplying")] = multiplying
        if is_basis:
            self.placing |= {name: multiplying} if multiplying else {}
            return
        kinds, placing = {layer.input: layer.kind for layer in effect.layers}, []
        for key in places:
            entry = Input("effect", name, key)
            self.behind[entry] = self._columns([effect.inputs[key]])
            if not self.behind[entry]:
                endings = [kinds[key]] if key in kinds else ["label", "index", key, "x0"]
                known = [label for ending in endings if (label := f"{name}_{ending}") in coords]
                if not known or (known[0].endswith("_x0") and f"{name}_x1" in coords):
                    return
                values, title = coords[known[0]], name if key == effect.row_inputs[0] else known[0]
                if len(pd.unique(values)) == 1:
                    self.plain[entry] = values[:1]
                else:
                    self.plain[entry] = column = self._column(title, values)
                    self.behind[entry] = [column]
            placing += self.behind[entry]
        self.placing[name] = placing

    def _column(self, name: str, values: Array) -> str:
        """The one that holds these values, which is new unless another has them already."""
        for column in self.frame:
            if self.frame[column].tolist() == values.tolist():
                return column
        column = f"{name}_place" if name in self.frame else name
        self.frame[column] = values
        return column

    def at(self, grid: pd.DataFrame, target: Target, kept: Collection[str]) -> Target:
        data = {
            v.name: grid[names].to_numpy(float).reshape(-1, *self.graph.data[v].shape[1:])
            for v, names in self.names.items()
            if set(names) <= set(grid)
        }
        effects, wanted = {}, target.effects(self.record)
        for name, effect in self.record.effects.items():
            if name in wanted and name in (*kept, *target.over):
                effects[name] = as_declared(effect) if name in kept else anywhere(effect)
        for key, values in self.plain.items():
            if key.owner in kept and key.owner in effects:
                effects[key.owner][key.name] = (
                    grid[values].to_numpy() if isinstance(values, str) else values
                )
        return replace(target, at=Given(effects, data))
