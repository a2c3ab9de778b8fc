"""The points of a prediction: `at` and `data`, checked and put in the core's form."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_laplace.core.designs import Design
from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.families.binomial import BinomialFamily
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.types import Array, Parameters
from pymc_laplace.declaring.declaration import as_data
from pymc_laplace.declaring.effects.base import ANYWHERE
from pymc_laplace.formulas.model import Coding
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.prediction.expressions import RowExpression
from pymc_laplace.prediction.new_data import NewData
from pymc_laplace.prediction.placement import FITTED, Placement
from pymc_laplace.tables import frames, inputs
from pymc_laplace.tables.axes import coordinate, label_array
from pymc_laplace.tables.labels import check_row_order, is_default, row_labels

BERNOULLI = BinomialFamily("logit", np.ones(()))
SCALES = ("link", "response", "observation")


@dataclass(frozen=True)
class Target:
    """What is predicted: the arguments that every kind of prediction shares."""

    at: Mapping[str, Any] | None
    data: Mapping[str, Any] | None
    scale: str
    nugget: bool
    trials: Any
    effects_only: bool
    part: str | None = None
    which: Any = None
    without: str | Sequence[str] = ()
    by: Any = None  # these two make totals
    weights: Any = 1
    over: Sequence[str] = ()  # the effects that are averaged over their distribution
    frame: Any = None  # that `at` and `data` were read from

    def __post_init__(self) -> None:
        if self.scale not in SCALES:
            raise ValueError(f"Unknown scale {self.scale!r}. Choose one of {list(SCALES)}.")
        if self.part not in (None, "psi", "family"):
            raise ValueError(f"Unknown part {self.part!r}. Choose 'psi', 'family' or None.")
        if self.effects_only and self.scale == "observation":
            raise ValueError("An observation needs `eta`. Leave out `effects_only`.")
        if not isinstance(self.data, Mapping | None):
            raise TypeError("`data` must be a dict from the names of pm.Data to new values.")


class Points:
    """Of one part of a GLMM. `effects` places those that are predicted, and `averaged` those
    of which only the distribution counts.

    `form` is the family that turns the predictor into what is asked for.
    """

    rows: int

    def __init__(
        self, new: NewData, term: int, target: Target, marginal: Marginal, wanted: bool
    ) -> None:
        """A part that is not `wanted` only labels and counts the points."""
        self.graph, self.term, self.z, self.target = new.graph, new.graph.terms[term], new.z, target
        self.position, self.marginal, self.own, self._new = term, marginal, new.own, new
        tensors = self.graph.by_term(self.graph.tensors)[term]
        data = as_data(self.term.spec, None, self.term.data)
        family: Any = self.term.family.given(data.family + tensors.family)
        name, eta, self._with_effects = "`eta`", tensors.eta, True
        # An input that an argument replaces would be ignored, so it must not be in `data`.
        replaced = {"n": target.trials, "which": target.which}
        pairs = zip(family.input_names, family.inputs, strict=True)
        spare = [v for own, v in pairs if family.presence or replaced.get(own) is None]
        new.pass_over(spare if wanted and not target.part else [*spare, eta])
        if family.presence:
            name, family = "`logit_psi`", BERNOULLI
        elif target.part == "psi" and wanted:
            name, eta, family, self._with_effects = "`logit_psi`", family.log_odds, BERNOULLI, False
        self.form: Family = family.plain if target.part else family
        self._eta = None if target.effects_only or not wanted else new.expression(eta, name)
        self._inputs = self._family_inputs() if wanted and family is not BERNOULLI else {}
        at = dict.fromkeys(self.term.spec.names, FITTED) if target.at is None else target.at
        self.effects = {
            e: Placement(new, term, e, marginal, at[name], wanted)
            for e, name in enumerate(self.term.spec.names)
            if at.get(name) is not None and name not in target.without
        }

    @classmethod
    def of(
        cls, graph: ModelGraph, term: int, z: Array, target: Target, marginals: Sequence[Marginal]
    ) -> list["Points"]:
        """Of each part that the target needs. `marginals` may have other methods than the model."""
        terms, family = graph.parts(term), graph.terms[term].family
        if target.part and len(terms) == 1 and family.plain is family:
            raise ValueError("`part` applies to the Hurdle and ZeroInflated families alone.")
        wanted = terms if target.scale != "link" and not target.part else terms[:1]
        wanted = terms[-1:] if target.part == "psi" else wanted
        _check_row_order(target)
        target = _resolved(graph, terms, wanted, target)
        if target.at is not None:
            placed = [] if target.part == "psi" and len(terms) == 1 else wanted
            names = ([n for t in own for n in graph.terms[t].spec.names] for own in (terms, placed))
            _check_names(target.at, *names)
        rows = marginals[term].layout.rows
        new = NewData(graph, z, target.data or {}, rows, target.at is None, bool(target.part))
        if target.frame is not None:
            new.lengths["the frame"] = len(target.frame)
        parts = [cls(new, t, target, marginals[t], t in wanted) for t in terms]
        placements = (own for part in parts for own in part.effects.values())
        coords = {name: pair for own in placements for name, pair in own.coords.items()}
        new.refuse_unused()
        rows, parts = new.count(), [own for own in parts if own.position in wanted]
        for own in parts:
            own._settle(rows, coords)
        if (
            target.effects_only
            and target.scale != "link"
            and not (len(parts) == 1 and parts[0].form.plain_link)
        ):
            raise ValueError(
                f"The mean of the {family.name} family is no function of the effects alone. Use "
                "scale='link' with `effects_only`."
            )
        return parts

    def _settle(self, rows: int, coords: dict[str, tuple[Array, Any]]) -> None:
        self.rows, self._coords, count = rows, coords, len(self.form.data_names)
        self._family_data = {k: self._full(v) for k, v in self._inputs.items() if k < count}
        self._family = {k: v for k, v in self._inputs.items() if k >= count}
        if self._family_data and self.target.scale == "observation":
            self.family(slice(None), [None] * len(self._family)).check(np.full(rows, np.nan))
        for own in self.effects.values():
            own.check(rows)
        placed, over = self.effects if self._with_effects else {}, self.target.over
        self.names = self.term.spec.names if self._with_effects else ()  # also those left out
        self.averaged = {e: own for e, own in placed.items() if own.name in over}
        self.effects = {e: own for e, own in placed.items() if own.name not in over}

    def _family_inputs(self) -> dict[int, Any]:
        """Those that this scale needs, by their position."""
        family, target, given = self.form, self.target, {}
        names, needed = family.input_names, np.ones(len(family.inputs), bool)
        if target.scale != "observation":
            needed &= np.array(family.mean_inputs, bool) & (target.scale == "response")
        if target.which is not None:
            given["which"] = self.term.family.positions(target.which)
            needed &= family.given([given["which"]]).used_inputs
            self._new.lengths["`which`"] = len(given["which"])
        if target.trials is not None:
            if "n" not in family.data_names:
                raise ValueError("`trials` applies to the Binomial and Bernoulli families alone.")
            if target.scale != "observation" and "n" not in compress(names, needed):
                raise ValueError("`trials` applies to scale='observation' alone.")
            given["n"] = np.atleast_1d(inputs.column(target.trials, "trials"))
            self._new.lengths["`trials`"] = len(given["n"])
        remedies = {"n": ", or pass `trials`", "which": ", or pass `which`"}
        return {
            k: given[name]
            if name in given
            else self._new.expression(tensor, f"The family's `{name}`", remedies.get(name, ""))
            for k, (name, tensor) in enumerate(zip(names, family.inputs, strict=True))
            if needed[k]
        }

    def _full(self, column: Array | RowExpression) -> Array:
        if isinstance(column, RowExpression):
            return column(self.z, slice(0, self.rows))
        return np.broadcast_to(column, (self.rows, *column.shape[1:]))

    @property
    def index(self) -> pd.Index:
        """That of the frame of new rows, if there is one."""
        index = getattr(self.target.frame, "index", None)
        return index if isinstance(index, pd.Index) else pd.RangeIndex(self.rows)

    @property
    def coords(self) -> dict[str, xr.Variable]:
        """Each point's coordinates, labels and indices, and any categories, for xarray."""
        found = {
            name: coordinate(
                "point", self._full(own).copy(), {"long_name": str(title)} if title else {}
            )
            for name, (own, title) in self._coords.items()
        }
        if isinstance(getattr(self.target.frame, "index", None), pd.Index):
            found["point"] = coordinate("point", label_array(self.index))
        ranks = {"category": coordinate("category", label_array(self.labels))}
        return found | ranks if self.categories else found

    def parameters(self, z: Array) -> Parameters:
        """Those of the GLMM, at its own rows."""
        return self.graph.parameters(z)[self.position]

    def chunks(self, size: int, within: slice | None = None) -> list[slice]:
        start, stop = (0, self.rows) if within is None else (within.start, within.stop)
        return [slice(i, min(i + size, stop)) for i in range(start, stop, size)]

    def designs(self, z: Array, chunk: slice) -> dict[int, Design]:
        designs = {e: own.design(z, chunk) for e, own in self.effects.items()}
        return {e: replace(own, nugget=self.target.nugget) for e, own in designs.items()}

    def averaged_variance(self, z: Array, chunk: slice) -> Array:
        """What the averaged effects add to the predictor's variance. They are independent."""
        total, layout = np.zeros(chunk.stop - chunk.start), self.marginal.layout
        effects = self.parameters(z).effects if self.averaged else ()
        for e, own in self.averaged.items():
            design = replace(own.design(z, chunk), nugget=self.target.nugget)
            total += layout.priors[e].variances(layout.designs[e].of_prior(effects[e]), design)
        return total

    def eta(self, z: Array, chunk: slice) -> Array:
        """Minus infinity stands for no exposure. An own row without covariates gives NaN."""
        if self._eta is None:
            return np.zeros(chunk.stop - chunk.start)
        eta = self._eta(z, chunk)
        bad = ~(eta < np.inf)
        if bad.any() and self._new.values and self.target.frame is None:  # which has its own checks
            before = (chunk.start, 0)
            remedy = "Check `data` there: a logarithm needs a value that is not negative."
            refuse_rows(np.pad(bad, before), np.pad(eta, before), "`eta` is not finite", remedy)
        return eta

    def family_parameters(self, z: Array, chunk: slice) -> list[Array]:
        """Those that the scale needs."""
        found = [expression(z, chunk) for expression in self._family.values()]
        for value, expression in zip(found, self._family.values(), strict=True):
            if self._new.values and self.target.frame is None and np.isnan(value).any():
                raise ValueError(f"{expression.name} is NaN at some points. Check `data`.")
        return found

    def family(self, chunk: slice, params: Iterable[Any]) -> Family:
        """With None for each input that the scale does not need."""
        if self.form is BERNOULLI:
            return BERNOULLI
        given = {k: column[chunk] for k, column in self._family_data.items()}
        given |= zip(self._family, params, strict=True)
        return self.form.given([given.get(k) for k in range(len(self.form.inputs))])

    @property
    def categories(self) -> int:
        return len(self.labels)

    @cached_property
    def labels(self) -> tuple[Any, ...]:
        """Of the probabilities to report: on the response scale, if all points have one ranking."""
        if self.target.scale != "response":
            return ()
        family = self.family(slice(None), [None] * len(self._family))
        present = [part for rows, part in family.split() if np.ones(self.rows)[rows].size]
        return present[0].labels if len(present) == 1 else ()


def _resolved(graph: ModelGraph, terms: list[int], wanted: list[int], target: Target) -> Target:
    """With `without` as a list, and with a frame in `at` turned into entries and data."""
    names = [name for t in terms for name in graph.terms[t].spec.names]
    without = effect_names(target.without, names, "without")
    target, coding = replace(target, without=without), graph.terms[terms[0]].declaration.coding
    at = as_frame(coding, target, names)
    if isinstance(at, Mapping):
        at = dict.fromkeys(target.over, ANYWHERE) | dict(at)
    if any(own.translated for t in terms for own in graph.terms[t].declaration.labels):
        at = _following(graph, graph.marginals[terms[0]].layout.rows, names, at, target.data)
    if isinstance(at, Mapping):
        return replace(target, at={**at, **dict.fromkeys(without)})
    if coding is None or (frame := frames.as_frame(at)) is None:
        return target
    # The zero part of a zero inflation belongs to the one term, and has no effects.
    placed = [] if target.part == "psi" and len(terms) == 1 else wanted
    without = [*without, *(n for t in terms if t not in placed for n in graph.terms[t].spec.names)]
    parts = coding.parts_for(target.scale, target.part)
    data = {} if target.effects_only else coding.data(frame, parts)
    if target.trials is None and (target.scale == "observation" or len(parts) > 1):
        data |= coding.counts(frame)
    if twice := [name for name in target.data or () if name in data]:
        raise ValueError(f"The frame gives {twice[0]!r} already, so leave out `data`.")
    data.update(target.data or {})
    return replace(target, at=coding.at(frame, without, target.over), data=data, frame=frame)


def effect_names(given: Any, names: list[str], argument: str) -> list[str]:
    """One name or several, as a list."""
    found = list(given) if pd.api.types.is_list_like(given) else [given]
    if unknown := [name for name in found if name not in names]:
        raise ValueError(f"`{argument}` names {unknown[0]!r}, but the effects are {names}.")
    return found


def as_frame(coding: Coding | None, target: Target, names: list[str]) -> Any:
    """A dict of a formula's columns is a frame, and any other `at` stays as it is."""
    at = target.at
    if not coding or not isinstance(at, Mapping):
        return at
    columns = set(at) & set(coding.frame)  # a group's effect has the name of its column
    plain = not target.data and not any(v is None or isinstance(v, tuple) for v in at.values())
    if columns - {*names} or (at and plain and columns == set(at)):
        lone = not any(map(pd.api.types.is_list_like, at.values()))  # one row, or else columns
        return pd.DataFrame([at] if lone else at)
    return at


def _following(graph: ModelGraph, rows: int, names: list[str], at: Any, data: Any) -> Any:
    """In a model from `marginalize`, new rows in `data` place each effect that `at` leaves out."""
    fitted = {v.name: x.shape for v, x in graph.data.items() if x.shape[:1] == (rows,)}
    given = {name: np.shape(x) for name, x in (data or {}).items() if name in fitted}
    resized = any(len(own) == len(fitted[name]) and own[0] != rows for name, own in given.items())
    if isinstance(at, Mapping) or (at is None and resized):
        return dict.fromkeys(names, FITTED) | dict(at or {})
    return at


def _check_row_order(target: Target) -> None:
    given = {"trials": target.trials, "which": target.which}
    given |= {"by": target.by, "weights": target.weights}
    given |= {"at": target.at}
    for argument, columns in (("at", target.at), ("data", target.data)):
        for name, value in columns.items() if isinstance(columns, Mapping) else ():
            given |= _leaves(value, f"{argument}[{name!r}]")
    # A new grid seldom has labels, and its 0, 1, 2 and so on say nothing.
    indexes = row_labels(**given)
    check_row_order({name: own for name, own in indexes.items() if not is_default(own)})
    # They do beside the totals' columns, and between the parts of one entry.
    for (a, first), (b, second) in combinations(indexes.items(), 2):
        together = a in ("`by`", "`weights`") or a.partition("]")[0] == b.partition("]")[0]
        if together and is_default(first) != is_default(second):
            check_row_order({a: first, b: second})


def _check_names(at: Any, names: list[str], needed: list[str]) -> None:
    if not isinstance(at, Mapping):
        raise TypeError(
            f"`at` must be a dict from the effects' names, {list(names)}, to their new "
            f"coordinates, labels or indices, not {type(at).__name__}."
        )
    if unknown := [name for name in at if name not in names]:
        raise ValueError(
            f"`at` names {unknown[0]!r}, but the effects are {list(names)}. "
            "Covariates and offsets go in `data`."
        )
    if missing := [name for name in needed if name not in at]:
        raise ValueError(
            f"`at` leaves the effect {missing[0]!r} unspecified. Give its new coordinates, "
            "labels or indices, or None to leave it out."
        )


def _leaves(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if not isinstance(value, tuple):
        yield name, value
    for k, part in enumerate(value if isinstance(value, tuple) else ()):
        yield from _leaves(part, f"{name}[{k}]")
