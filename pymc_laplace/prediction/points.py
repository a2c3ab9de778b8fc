"""The points of a prediction: `at` and `data`, checked and put in the core's form."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.designs import Design
from pymc_laplace.core.errors import refuse_rows, warn
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.families.binomial import BinomialFamily
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.types import Array, Arrays, Parameters
from pymc_laplace.declaring.declaration import as_data
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.prediction.expressions import RowExpression
from pymc_laplace.prediction.rows import sources
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import aligned, check_row_order, is_default, row_labels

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
    """Of one part of a GLMM. `effects` has the per-row data of each one that is included.

    `form` is the family that turns the predictor into what is asked for.
    """

    rows: int

    def __init__(
        self,
        graph: ModelGraph,
        term: int,
        z: Array,
        target: Target,
        marginal: Marginal,
        wanted: bool,
    ) -> None:
        """A part that is not `wanted` only labels and counts the points."""
        self.graph, self.term, self.z, self.target = graph, graph.terms[term], z, target
        self.position, self.marginal, self.own = term, marginal, target.at is None
        self._data, self._used = self._containers(target.data or {}), set[Any]()
        self._lengths = {"the model": self.marginal.layout.rows} if self.own else {}
        tensors, data = (
            graph.by_term(graph.tensors)[term],
            as_data(self.term.spec, None, self.term.data),
        )
        family: Any = self.term.family.given(data.family + tensors.family)
        name, eta, self._with_effects = "`eta`", tensors.eta, True
        self._pass_over(family.inputs if wanted and not target.part else [*family.inputs, eta])
        if family.presence:
            name, family = "`logit_psi`", BERNOULLI
        elif target.part == "psi" and wanted:
            name, eta, family, self._with_effects = "`logit_psi`", family.log_odds, BERNOULLI, False
        self.form: Family = family.plain if target.part else family
        self._eta = None if target.effects_only or not wanted else self._expression(eta, name)
        self._inputs = self._family_inputs() if wanted and family is not BERNOULLI else {}
        self._coords: dict[str, Array] = {}
        self._columns = dict(self._effects(data.effects, wanted))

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
        if target.at is not None:
            placed = [] if target.part == "psi" and len(terms) == 1 else wanted
            names = ([n for t in own for n in graph.terms[t].spec.names] for own in (terms, placed))
            _check_names(target.at, *names)
        parts = [cls(graph, t, z, target, marginals[t], t in wanted) for t in terms]
        first = parts[0]
        for other in parts[1:]:
            first._used |= other._used
            first._lengths |= other._lengths
            other._coords = first._coords = first._coords | other._coords
        first._refuse_unused()
        rows, parts = first._count(), [own for own in parts if own.position in wanted]
        for own in parts:
            own._settle(rows)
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

    def _settle(self, rows: int) -> None:
        self.rows, count = rows, len(self.form.data_names)
        self._family_data = {k: self._full(v) for k, v in self._inputs.items() if k < count}
        self._family = {k: v for k, v in self._inputs.items() if k >= count}
        self.effects = {e: tuple(map(self._full, own)) for e, own in self._columns.items()}
        if self._family_data and self.target.scale == "observation":
            self.family(slice(None), [None] * len(self._family)).check(np.full(rows, np.nan))
        for e, own in self.effects.items():
            for k in range(1, len(own)):
                self._check_columns(self._title(e, k), own[k], self.marginal.data.effects[e][k])
        self.effects = self.effects if self._with_effects else {}

    def _pass_over(self, tensors: Sequence[Any]) -> None:
        """New values for these are harmless, even where the prediction does not need them."""
        for v in (v for tensor in tensors for v in sources(tensor) if v in self._data):
            self._used.add(v)
            shape, old = np.shape(self._data[v]), self.graph.data[v].shape
            if (
                self.target.part
                and len(shape) == len(old)
                and old[:1] == (self.marginal.layout.rows,)
            ):
                self._lengths[f"data[{v.name!r}]"] = shape[0]

    def _containers(self, data: Mapping[str, Any]) -> dict[Any, Any]:
        known = {v.name: v for v in self.graph.model.data_vars}
        if unknown := [name for name in data if name not in known]:
            raise ValueError(
                f"`data` names {unknown[0]!r}, but the model's pm.Data are {list(known)}."
            )
        return {known[name]: value for name, value in data.items()}

    def _expression(self, tensor: TensorVariable, name: str, remedy: str = "") -> RowExpression:
        rows = self.marginal.layout.rows
        expression = RowExpression(self.graph, tensor, name, rows, self.z, self.own)
        self._lengths |= expression.replace(self._data, remedy)
        self._used.update(expression.containers)
        return expression

    def _family_inputs(self) -> dict[int, Any]:
        """Those that this scale needs, by their position."""
        family, target, given = self.form, self.target, {}
        names, needed = family.input_names, np.ones(len(family.inputs), bool)
        if target.scale != "observation":
            needed &= np.array(family.mean_inputs, bool) & (target.scale == "response")
        if target.which is not None:
            given["which"] = self.term.family.positions(target.which)
            needed &= family.given([given["which"]]).used_inputs
            self._lengths["`which`"] = len(given["which"])
        if target.trials is not None:
            if "n" not in family.data_names:
                raise ValueError("`trials` applies to the Binomial and Bernoulli families alone.")
            if target.scale != "observation" and "n" not in compress(names, needed):
                raise ValueError("`trials` applies to scale='observation' alone.")
            given["n"] = np.atleast_1d(inputs.column(target.trials, "trials"))
            self._lengths["`trials`"] = len(given["n"])
        remedies = {"n": ", or pass `trials`", "which": ", or pass `which`"}
        return {
            k: given[name]
            if name in given
            else self._expression(tensor, f"The family's `{name}`", remedies.get(name, ""))
            for k, (name, tensor) in enumerate(zip(names, family.inputs, strict=True))
            if needed[k]
        }

    def _title(self, e: int, k: int) -> str:
        return f"The {self.term.effects[e].data_names[k]} of {self.term.spec.names[e]!r}"

    def _effects(
        self, tensors: Sequence[Sequence[Any]], wanted: bool
    ) -> Iterator[tuple[int, list[Any]]]:
        term, at = self.term, self.target.at
        for e, (name, form) in enumerate(zip(term.spec.names, term.effects, strict=True)):
            prior, labels = self.marginal.layout.priors[e], term.declaration.labels[e]
            others: list[Any] = []
            if at is None:
                location = form.located(name, self.marginal.data.effects[e][0], prior, labels)
            elif (value := at.get(name)) is None:
                continue
            else:
                if form.row_data == 2 and _is_pair(value):
                    title = f"the {form.data_names[1]} of {name!r}"
                    others = [inputs.matrix(aligned(value[1], 1, labels.columns[1], title), title)]
                    value, self._lengths[title] = value[0], len(others[0])
                    self._warn_if_transformed(title, tensors[e][1], e, 1)
                value = self._from_data(name, tensors[e][0], e, value)
                try:
                    location = form.locate(name, value, prior, labels)
                except ValueError as error:
                    raise ValueError(f"at[{name!r}]: {error}") from None
                self._lengths[f"at[{name!r}]"] = len(location.values)
            self._coords |= location.coords
            if not wanted:
                self._pass_over(tensors[e][1:])
                continue
            remedy = f", or pass at={{{name!r}: ({', '.join(form.data_names[:2])})}}"
            for k in range(1 + len(others), form.row_data):
                others.append(self._expression(tensors[e][k], self._title(e, k), remedy))
            yield e, [location.values, *others]

    def _transformed(self, tensor: TensorVariable, e: int, k: int) -> list[Any]:
        """The pm.Data behind an effect's k-th data, if those are more than copies of them."""
        behind = [v for v in sources(tensor) if v in self.graph.model.data_vars]
        raw = [c for v in behind for c in _columns(self.graph.data[v])]
        own = [c for c in _columns(self.marginal.data.effects[e][k]) if np.ptp(c)]
        return [] if all(any(np.array_equal(c, r) for r in raw) for c in own) else behind

    def _warn_if_transformed(self, title: str, tensor: TensorVariable, e: int, k: int) -> None:
        if behind := self._transformed(tensor, e, k):
            warn(
                f"The model transforms {behind[0].name!r} before an effect gets it, and {title} is "
                "taken as transformed already. If it is not, give the raw values in `data`."
            )

    def _from_data(self, name: str, tensor: TensorVariable, e: int, value: Any) -> Any:
        """`data` may hold what lies behind an effect's coordinates or labels, if `at` agrees."""
        given = [v for v in sources(tensor) if v in self._data]
        repeated = [v for v in given if np.array_equal(np.ravel(self._data[v]), np.ravel(value))]
        self._used.update(repeated)
        if not (given and self._transformed(tensor, e, 0)):
            self._warn_if_transformed(f"at[{name!r}]", tensor, e, 0)
            return value
        expression = self._expression(tensor, f"The input of {name!r}")
        new = expression(self.z, slice(0, self._count()))
        if repeated or (np.size(value) == new.size and np.allclose(np.ravel(value), new.ravel())):
            return new
        raw = np.column_stack([c for v in given for c in _columns(np.asarray(self._data[v]))])
        if sorted(map(tuple, raw.T)) != sorted(map(tuple, _columns(np.asarray(value)))):
            raise ValueError(
                f"at[{name!r}] and data[{given[0].name!r}] both place the effect, and they "
                "differ. Give the same raw values in both."
            )
        return new

    def _refuse_unused(self) -> None:
        if unused := [v.name for v in self._data if v not in self._used]:
            raise ValueError(
                f"data[{unused[0]!r}] plays no part in this prediction, so leave it out. An "
                "effect's coordinates, labels or indices go in `at`."
            )

    def _count(self) -> int:
        lengths = {name: n for name, n in self._lengths.items() if n != 1}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} has {n:,}" for name, n in lengths.items())
            raise ValueError(
                f"The numbers of rows differ: {listed}. Give each a row for every point, or one "
                "row for all."
            )
        if 0 in lengths.values():
            raise ValueError(f"There are no points to predict: {next(iter(lengths))} is empty.")
        return next(iter(lengths.values()), 1)

    def _full(self, column: Array | RowExpression) -> Array:
        if isinstance(column, RowExpression):
            return column(self.z, slice(0, self.rows))
        return np.broadcast_to(column, (self.rows, *column.shape[1:]))

    @staticmethod
    def _check_columns(title: str, new: Array, old: Array) -> None:
        if new[0].size != old[0].size:
            raise ValueError(f"{title} has {new[0].size} columns, not {old[0].size}.")
        problem = f"{title} has missing or infinite values"
        refuse_rows(~np.isfinite(new), new, problem, "Drop those points.")

    @property
    def coords(self) -> dict[str, tuple[str, Array]]:
        """Each point's coordinates, labels and indices, and any categories, for xarray."""
        found = {name: ("point", self._full(own).copy()) for name, own in self._coords.items()}
        ranks = {"category": ("category", np.arange(self.categories))}
        return found | ranks if self.categories else found

    def parameters(self, z: Array) -> Parameters:
        """Those of the GLMM, at its own rows."""
        return self.graph.parameters(z)[self.position]

    def chunks(self, size: int, within: slice | None = None) -> list[slice]:
        start, stop = (0, self.rows) if within is None else (within.start, within.stop)
        return [slice(i, min(i + size, stop)) for i in range(start, stop, size)]

    def designs(self, chunk: slice) -> dict[int, Design]:
        forms, priors = self.term.effects, self.marginal.layout.priors
        rows = {e: tuple(a[chunk] for a in own) for e, own in self.effects.items()}
        return {e: forms[e].design(priors[e], own) for e, own in rows.items()}

    def effect_parameters(self, params: Parameters) -> tuple[Arrays, ...]:
        """As they apply to the points, which may leave out a nugget."""
        kept = [
            [self.target.nugget or not role.nugget for role in e.roles] for e in self.term.effects
        ]
        return tuple(
            tuple(value if keep else 0 * value for value, keep in zip(*own, strict=True))
            for own in zip(params.effects, kept, strict=True)
        )

    def eta(self, z: Array, chunk: slice) -> Array:
        """Minus infinity stands for no exposure. An own row without covariates gives NaN."""
        if self._eta is None:
            return np.zeros(chunk.stop - chunk.start)
        eta = self._eta(z, chunk)
        bad = ~(eta < np.inf)
        if bad.any() and self._data:
            before = (chunk.start, 0)
            remedy = "Check `data` there: a logarithm needs a value that is not negative."
            refuse_rows(np.pad(bad, before), np.pad(eta, before), "`eta` is not finite", remedy)
        return eta

    def family_parameters(self, z: Array, chunk: slice) -> list[Array]:
        """Those that the scale needs."""
        found = [expression(z, chunk) for expression in self._family.values()]
        for value, expression in zip(found, self._family.values(), strict=True):
            if self._data and np.isnan(value).any():
                raise ValueError(f"{expression.name} is NaN at some points. Check `data`.")
        return found

    def family(self, chunk: slice, params: Iterable[Any]) -> Family:
        """With None for each input that the scale does not need."""
        if self.form is BERNOULLI:
            return BERNOULLI
        given = {k: column[chunk] for k, column in self._family_data.items()}
        given |= zip(self._family, params, strict=True)
        return self.form.given([given.get(k) for k in range(len(self.form.inputs))])

    @cached_property
    def categories(self) -> int:
        """Of the probabilities to report: on the response scale, if all points have one ranking."""
        if self.target.scale != "response":
            return 0
        family = self.family(slice(None), [None] * len(self._family))
        present = [part for rows, part in family.split() if np.ones(self.rows)[rows].size]
        return present[0].categories if len(present) == 1 else 0


def _columns(values: Array) -> Array:
    return np.reshape(values, (len(np.atleast_1d(values)), -1)).T


def _check_row_order(target: Target) -> None:
    given = {"trials": target.trials, "which": target.which}
    for argument, columns in (("at", target.at), ("data", target.data)):
        for name, value in columns.items() if isinstance(columns, Mapping) else ():
            parts = value if _is_pair(value) else [value]
            given |= {f"{argument}[{name!r}]" + "[1]" * k: part for k, part in enumerate(parts)}
    # A new grid seldom has labels, and its 0, 1, 2 and so on say nothing.
    check_row_order({name: own for name, own in row_labels(**given).items() if not is_default(own)})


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


def _is_pair(value: Any) -> bool:
    """Labels with a design, as opposed to a tuple of two labels."""
    return (
        isinstance(value, tuple)
        and len(value) == 2
        and not isinstance(value[1], tuple)
        and np.ndim(value[1]) > 0
    )
