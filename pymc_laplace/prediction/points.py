"""The points of a prediction: a GLMM's predictors and its family at a table of new rows."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, combinations_with_replacement
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_laplace.core.designs import Design, summed
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.joint_normal import JointNormal
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.roles import Role
from pymc_laplace.core.types import Array, distinct_names
from pymc_laplace.declaring.effect import Effect
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.prediction.rows.placement import Column
from pymc_laplace.prediction.rows.table import new_rows
from pymc_laplace.prediction.target import Target, effect_names
from pymc_laplace.tables.axes import coordinate, label_array


class Key(NamedTuple):
    """Names a quantity at the points. "averaged" is the variance of the averaged effects.

    Under the name of a `pair` of predictors, either kind of variance is their covariance.
    """

    kind: Literal["predictor", "variance", "averaged", "parameter"]
    name: str


Values = Mapping[Key, Array]  # the points lie along the last axis


def pair(*names: str) -> str:
    return ", ".join(names)


def covariance(of_sum: Array, *variances: Array) -> Array:
    return (of_sum - sum(variances)) / 2


@dataclass(frozen=True, eq=False)
class PlacedEffect:
    name: str
    effect: Effect
    columns: Mapping[str, Column]


class PlacedPredictor:
    """One predictor, or the effects of the sum of two, under the name that `pair` gives.

    Its effects are those of the submodel at `position`, by their place in that, each with its uses.
    The `effects` are predicted. Of the `averaged` ones, only the distribution counts.
    """

    def __init__(self, points: "Points", marginals: Sequence[Marginal], *names: str) -> None:
        glmm, table, place = points.glmm, points.table, points.glmm.place_of(names[0])
        self.graph, self.names, self.nugget = points.graph, names, points.target.nugget
        self.name, self.position, self.marginal = pair(*names), place.t, marginals[place.t]
        self.is_integrated = place.submodel.position(place.k, names[0]) is not None
        self._rows = points.selection
        self._fixed = table.of("predictor", self.name).get("fixed")
        self.effects: dict[int, list[PlacedEffect]] = {}
        self.averaged: dict[int, list[PlacedEffect]] = {}
        for e, usage, _ in place.submodel.uses(place.k):
            if usage.predictor in names and (columns := table.of("effect", usage.name)):
                group = self.averaged if usage.name in points.target.over else self.effects
                effect = glmm.record.effects[usage.name]
                group.setdefault(e, []).append(PlacedEffect(usage.name, effect, columns))

    def fixed(self, z: Array, chunk: slice) -> Array:
        """Minus infinity stands for no exposure. An own row without covariates gives NaN."""
        rows = self._rows[chunk]
        return np.zeros(len(rows)) if self._fixed is None else self._fixed(z, rows)

    def _design(self, e: int, uses: list[PlacedEffect], z: Array, chunk: slice) -> Design:
        designs = []
        for placed in uses:
            rows = {key: column(z, self._rows[chunk]) for key, column in placed.columns.items()}
            designs.append(placed.effect.new_design(self.marginal.layout.priors[e], rows))
        return replace(summed(designs), nugget=self.nugget)

    def design(self, e: int, z: Array, chunk: slice) -> Design:
        return self._design(e, self.effects[e], z, chunk)

    def designs(self, z: Array, chunk: slice) -> dict[int, Design]:
        return {e: self.design(e, z, chunk) for e in self.effects}

    def averaged_variance(self, z: Array, chunk: slice) -> Array:
        """What the averaged effects add to its variance. They are independent."""
        total, layout = np.zeros(chunk.stop - chunk.start), self.marginal.layout
        effects = self.graph.parameters(z)[self.position].effects
        for e, uses in self.averaged.items():
            params = layout.designs[e].of_prior(effects[e])
            total += layout.priors[e].variances(params, self._design(e, uses, z, chunk))
        return total


class Points:
    """`form` is the family that turns the `predictors` into what is asked for. Its argument is
    the predictor `main`, and the others are among its inputs.
    """

    def __init__(
        self, graph: ModelGraph, marginals: Sequence[Marginal], z: Array, target: Target
    ) -> None:
        self.graph, self.z, self.glmm = graph, z, graph.glmm(target.var_name)
        record = self.glmm.record
        without = effect_names(target.without, list(record.effects), "without")
        target = replace(target, without=record.named(without), over=record.named(target.over))
        self.target, self._of_response = target, target.part_of(record).of_response
        self.table = new_rows(graph, self.glmm, marginals, z, target)
        self.rows, self.form = self.table.count, target.family(record)
        self.selection, self._marginals = np.arange(self.rows), marginals  # rows of the table
        self.keys = [Key("predictor", name) for name in target.predictors(record)]
        self.main, *others = self.keys
        # The log odds of zeros multiply the rest. Any other predictor is integrated over by nodes.
        is_inflated = self.form.plain is not self.form
        self.odds = others.pop() if is_inflated and others else None
        self.others = others
        self._place()
        self._inputs = distinct_names(self.form.input_names)
        self._parameters = self.table.of("family")
        data = [key for key in self._inputs[: len(self.form.data_names)] if key in self._parameters]
        self._data = {key: self._parameters.pop(key)(z, self.selection) for key in data}
        if self._data and target.scale == "observation":
            self.family(self.everything, {}).check(np.full(self.rows, np.nan))
        apart = self.form.plain_link and self.form.link_name != "inverse"
        if target.effects_only and target.scale != "link" and not apart:
            raise ValueError(
                f"The mean of the {record.form.name} family is no function of the effects alone. "
                "Use scale='link' with `effects_only`."
            )

    def _place(self) -> None:
        """`pairs` has the sums of predictors whose effects are correlated given the data."""
        self.predictors = [PlacedPredictor(self, self._marginals, key.name) for key in self.keys]
        mixed = (p for p in self.predictors if p.effects or p.averaged)
        self.pairs = [
            PlacedPredictor(self, self._marginals, p.name, q.name)
            for p, q in combinations(mixed, 2)
            if p.position == q.position
        ]

    def take(self, rows: Array) -> "Points":
        """Some of them. The `index` and the `coords` still are those of all."""
        other = copy.copy(self)
        other.selection, other.rows = self.selection[rows], len(rows)
        other._place()
        other._data = {key: column[rows] for key, column in self._data.items()}
        return other

    @property
    def of_mean(self) -> list[Key]:
        """The predictors, and those of the family's parameters on which its mean depends."""
        needed = dict(zip(self._inputs, self.form.mean_inputs, strict=True))
        return self.keys + [Key("parameter", key) for key in self._parameters if needed[key]]

    @property
    def noise(self) -> list[Key]:
        """The standard deviation of normal observations, which adds to that of their predictor."""
        adds = self.form.gaussian and self.target.scale == "observation"
        return [Key("parameter", key) for key in self._parameters if adds]

    @property
    def everything(self) -> slice:
        return slice(0, self.rows)

    @property
    def positions(self) -> list[int]:
        """Of the submodels whose effects it needs."""
        return list(dict.fromkeys(predictor.position for predictor in self.predictors))

    def working(self) -> AbstractContextManager[None]:
        return self.predictors[0].marginal.working()

    def chunks(self, size: int, within: slice | None = None) -> list[slice]:
        start, stop = (0, self.rows) if within is None else (within.start, within.stop)
        return [slice(i, min(i + size, stop)) for i in range(start, stop, size)]

    def parameters(self, z: Array, chunk: slice) -> dict[Key, Array]:
        """Those of the family that the scale needs, and the variances of averaged effects."""
        rows = self.selection[chunk]
        values = {Key("parameter", k): column(z, rows) for k, column in self._parameters.items()}
        for predictor in (p for p in self.predictors if p.averaged):
            values[Key("averaged", predictor.name)] = predictor.averaged_variance(z, chunk)
        for both in self.pairs:
            if all(Key("averaged", name) in values for name in both.names):
                variances = (values[Key("averaged", name)] for name in both.names)
                total = both.averaged_variance(z, chunk)
                values[Key("averaged", both.name)] = covariance(total, *variances)
        return values

    def fixed(self, z: Array, chunk: slice) -> dict[Key, Array]:
        """The same, with the predictors as they are without effects."""
        predictors = {Key("predictor", p.name): p.fixed(z, chunk) for p in self.predictors}
        return predictors | self.parameters(z, chunk)

    def family(self, chunk: slice, values: Values, linked: bool = True) -> Family:
        """With None for each input that the scale does not need.

        Unless they are `linked`, the predictors stand for its parameters as they are.
        """
        if not self._of_response:
            return self.form
        inputs = {key: column[chunk] for key, column in self._data.items()}
        for key, value in values.items():
            if key.kind in ("parameter", "predictor") and key != self.main:
                inputs[key.name] = value
            if key in self.others and linked:
                inputs[key.name] = self.glmm.record.predictors[key.name].link.inverse(value)
        return self.form.given([inputs.get(key) for key in self._inputs])

    def joint(self, values: Values, kind: Literal["variance", "averaged"]) -> JointNormal:
        """Of the predictors, in the order of their `keys`, with this kind of covariances."""
        mean = np.array(np.broadcast_arrays(*(values[key] for key in self.keys)))
        matrix = np.zeros((len(mean), *mean.shape))
        for (i, a), (j, b) in combinations_with_replacement(enumerate(self.keys), 2):
            name = a.name if i == j else pair(a.name, b.name)
            matrix[i, j] = matrix[j, i] = values.get(Key(kind, name), 0.0)
        return JointNormal(mean, matrix)

    def from_origin(self, chunk: slice, values: Values) -> dict[Key, Array]:
        """The predictors among them, of which the main one counts from any cutpoints."""
        origin = self.family(chunk, values).origin(values[self.main])
        return {key: values[key] - origin * (key == self.main) for key in self.keys}

    def located(self, z: Array, chunk: slice) -> dict[Key, Array]:
        """The same without effects."""
        return self.from_origin(chunk, self.fixed(z, chunk))

    def response(self, values: Values) -> Array:
        """The mean at all the points."""
        return self.family(self.everything, values).inverse_link(values[self.main])

    def role(self, key: Key) -> Role:
        """Of one of the family's parameters."""
        return self.form.roles[self._inputs.index(key.name) - len(self.form.data_names)]

    @property
    def index(self) -> pd.Index:
        """That of the frame of new rows, if there is one."""
        if self.table.raster:
            return self.table.raster.index
        return pd.RangeIndex(self.rows) if self.table.index is None else self.table.index

    @property
    def coords(self) -> dict[str, xr.Variable]:
        """Each point's coordinates, labels and indices, and any categories, for xarray."""
        coords = {}
        for name, (values, title) in self.table.coords.items():
            whole = np.broadcast_to(values, (self.rows, *values.shape[1:])).copy()
            coords[name] = coordinate("point", whole, {"long_name": title} if title else {})
        if self.table.index is not None:
            coords["point"] = coordinate("point", label_array(self.table.index))
        if self.categories:
            coords["category"] = coordinate("category", label_array(self.labels))
        return coords

    @property
    def categories(self) -> int:
        return len(self.labels)

    @cached_property
    def labels(self) -> tuple[Any, ...]:
        """Of the probabilities to report: on the response scale, if all points have one ranking."""
        if self.target.scale != "response":
            return ()
        families = self.family(self.everything, {}).split()
        present = [family for rows, family in families if np.ones(self.rows)[rows].size]
        return present[0].labels if len(present) == 1 else ()
