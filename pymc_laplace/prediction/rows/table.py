"""The table of new rows. Behind it, nothing knows in which form the user gave them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.core.types import Array, Columns, distinct_names
from pymc_laplace.declaring.coding import Input
from pymc_laplace.declaring.observed import ObservedGLMM
from pymc_laplace.declaring.record import Record
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.prediction.rows.arguments import given_inputs
from pymc_laplace.prediction.rows.new_data import NewData
from pymc_laplace.prediction.rows.placement import Column, Placement, repeated
from pymc_laplace.prediction.target import Target
from pymc_laplace.tables import inputs
from pymc_laplace.tables.rasters import Raster

ARGUMENTS = {"n": "trials", "which": "which"}  # that give inputs of the family


@dataclass(frozen=True, eq=False)
class NewRows:
    """A column for each input that a prediction needs, as a function of z and of some rows.

    `coords` label the rows, each with the name of the column that it came from. For an effect at a
    typical place, `unequal` has the least and the greatest sd of all places, if those differ.
    """

    count: int
    columns: Mapping[Input, Column]
    coords: Mapping[str, tuple[Array, str | None]]
    index: pd.Index | None
    unequal: Mapping[str, tuple[float, float]]
    raster: Raster | None  # if the rows are the cells of one

    def of(self, kind: str, owner: str = "") -> dict[str, Column]:
        """The columns of one predictor or effect, or of the family."""
        return {k.name: c for k, c in self.columns.items() if (k.kind, k.owner) == (kind, owner)}


def new_rows(
    graph: ModelGraph, glmm: ObservedGLMM, marginals: Sequence[Marginal], z: Array, target: Target
) -> NewRows:
    record, rows = glmm.record, len(glmm.responses(marginals))
    wanted = target.effects(record)
    priors, fitted = {}, {}
    for name, prior, values in fitted_effects(glmm, marginals):
        priors[name], fitted[name] = prior, values
    given = given_inputs(graph, record, target, fitted, rows)
    new = NewData(graph, z, given.data, rows, given.fitted, bool(target.part))
    if given.frame is not None:
        new.lengths["the frame"] = len(given.frame)

    checked = bool(given.data) and given.frame is None  # a frame has checks of its own
    columns = _fixed_parts(new, record, target, checked) | _family(new, record, target, checked)
    placements, unseen = [], defaultdict[Any, dict[Any, int]](dict)
    for name, values in given.effects.items():
        effect = record.effects[name]
        groups = unseen[effect.shared.token] if effect.shared else None
        placements.append(
            Placement(new, name, effect, priors[name], fitted[name], name in wanted, groups)
        )
        placements[-1].place(values)
    new.refuse_unused()

    count = new.count()
    coords: dict[str, tuple[Array, str | None]] = {}
    unequal: dict[str, tuple[float, float]] = {}
    for placed in placements:
        coords |= placed.coords
        if placed.wanted:
            placed.check(count)
            columns |= {Input("effect", placed.name, k): c for k, c in placed.columns.items()}
            unequal |= {placed.name: placed.unequal} if placed.unequal else {}
    index = (
        given.frame.index if isinstance(given.frame, pd.DataFrame) and not given.raster else None
    )
    return NewRows(count, columns, coords, index, unequal, given.raster)


def fitted_effects(
    glmm: ObservedGLMM, marginals: Sequence[Marginal]
) -> Iterator[tuple[str, Prior, Columns]]:
    """Each effect's name, its prior, and its inputs at the model's own rows."""
    for place in glmm.places.values():
        marginal, effects = marginals[place.t], list(place.submodel.effects.values())
        for e, usage, keys in place.submodel.uses(place.k):
            data = dict(zip(effects[e].inputs, marginal.data.effects[e], strict=True))
            values = {own: data[key] for own, key in zip(usage.effect.inputs, keys, strict=True)}
            yield usage.name, marginal.layout.priors[e], values


def _fixed_parts(
    new: NewData, record: Record, target: Target, checked: bool
) -> dict[Input, Column]:
    new.pass_over(
        [p.fixed for name, p in record.predictors.items() if target.part or name != "eta"]
    )
    columns: dict[Input, Column] = {}
    for name in [] if target.effects_only else target.predictors(record):
        predictor = record.predictors[name]
        column = new.expression(predictor.fixed, f"`{name}`", linear=predictor.linear)
        columns[Input("predictor", name, "fixed")] = _finite(column, name) if checked else column
    return columns


def _finite(column: Column, name: str) -> Column:
    """Minus infinity stands for no exposure."""

    def checked(z: Array, rows: Array) -> Array:
        if not ((values := column(z, rows)) < np.inf).all():
            remedy = "Check `data` there: a logarithm needs a value that is not negative."
            every = np.zeros(rows.max() + 1)
            every[rows] = values
            refuse_rows(~(every < np.inf), every, f"`{name}` is not finite", remedy)
        return values

    return checked


def _family(new: NewData, record: Record, target: Target, checked: bool) -> dict[Input, Column]:
    needed, given = target.family_inputs(record), dict[str, Array]()
    of_response = target.part_of(record).of_response
    if target.which is not None and of_response:
        given["which"] = record.form.positions(target.which)
    if target.trials is not None and of_response:
        if "n" not in record.form.data_names:
            raise ValueError("`trials` applies to the Binomial and Bernoulli families alone.")
        if target.scale != "observation" and "n" not in needed.values():
            raise ValueError("`trials` applies to scale='observation' alone.")
        given["n"] = np.atleast_1d(inputs.column(target.trials, "trials"))
    new.lengths |= {f"`{ARGUMENTS[name]}`": len(values) for name, values in given.items()}
    # An input that an argument replaces would be ignored, so it must not be in `data`.
    names = dict(zip(distinct_names(record.form.input_names), record.form.input_names, strict=True))
    new.pass_over([tensor for key, tensor in record.inputs.items() if names[key] not in given])

    columns: dict[Input, Column] = {}
    for key, name in needed.items():
        if name in given:
            column = repeated(given[name])
        else:
            title = f"The family's `{name}`"
            remedy = f", or pass `{ARGUMENTS[name]}`" if name in ARGUMENTS else ""
            column = new.expression(record.inputs[key], title, remedy)
            column = (
                _known(column, title) if checked and name not in record.form.data_names else column
            )
        columns[Input("family", "", key)] = column
    return columns


def _known(column: Column, title: str) -> Column:
    def checked(z: Array, rows: Array) -> Array:
        if np.isnan(values := column(z, rows)).any():
            raise ValueError(f"{title} is NaN at some points. Check `data`.")
        return values

    return checked
