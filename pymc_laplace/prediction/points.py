"""The points of a prediction: `at` and `data`, checked and put in the core's form."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.binding import inputs
from pymc_laplace.binding.graph import ModelGraph
from pymc_laplace.binding.labels import aligned, check_row_order, is_default, row_labels
from pymc_laplace.core.errors import refuse_rows, warn
from pymc_laplace.core.structures.grouped import Groups
from pymc_laplace.core.types import Array, Arrays, Parameters, regroup
from pymc_laplace.prediction.expressions import RowExpression
from pymc_laplace.prediction.locations import Location
from pymc_laplace.prediction.rows import sources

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

    def __post_init__(self) -> None:
        if self.scale not in SCALES:
            raise ValueError(f"Unknown scale {self.scale!r}. Choose one of {list(SCALES)}.")
        if self.trials is not None and self.scale != "observation":
            raise ValueError("`trials` applies to scale='observation' alone.")
        if self.effects_only and self.scale == "observation":
            raise ValueError("An observation needs `eta`. Leave out `effects_only`.")
        if not isinstance(self.data, Mapping | None):
            raise TypeError("`data` must be a dict from the names of pm.Data to new values.")


class Points:
    """`effects` holds the per-row data of each effect that is included, by its position."""

    def __init__(self, graph: ModelGraph, term: int, z: Array, target: Target) -> None:
        self.graph, self.term, self.z, self.target = graph, graph.terms[term], z, target
        self._position = term
        self.marginal, self.own = graph.marginals[term], target.at is None
        self.family, self.nugget = self.term.spec.family, target.nugget
        self._data, self._used = self._containers(target.data or {}), set[Any]()
        _check_row_order(target)
        self._lengths = {"the model": self.marginal.layout.rows} if self.own else {}
        tensors = graph.by_term(graph.tensors)[term]
        self._eta = None if target.effects_only else self._expression(tensors.eta, "`eta`")
        self._dispersion, trials = None, np.ones(1)
        if target.scale == "observation":
            name = f"The family's `{self.family.dispersion}`"
            self._dispersion, trials = self._expression(tensors.dispersion, name), self._trials()
        self._coords: dict[str, Array] = {}
        effects = dict(self._effects())
        self._refuse_unused()
        self.rows = self._count()
        self.trials = self._full(trials)
        self.effects = {e: tuple(map(self._full, own)) for e, own in effects.items()}
        if target.scale == "observation":
            self.family.check(np.full(self.rows, np.nan), self.trials)
        for e, own in self.effects.items():
            if isinstance(groups := self.marginal.layout.structures[e], Groups):
                self._check_design(self.term.spec.names[e], own[1], groups.k)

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

    def _trials(self) -> Any:
        if self.target.trials is None:
            return self._expression(self.term.data[1], "The family's `n`", ", or pass `trials`")
        if not hasattr(self.family, "link_name"):
            raise ValueError("`trials` applies to the Binomial and Bernoulli families alone.")
        trials = np.atleast_1d(inputs.column(self.target.trials, "trials"))
        self._lengths["`trials`"] = len(trials)
        return trials

    def _effects(self) -> Iterator[tuple[int, tuple[Any, ...]]]:
        spec, at, structures = self.term.spec, self.target.at, self.marginal.layout.structures
        if at is not None:
            _check_names(at, spec.names)
        tensors = regroup(self.term.data[2:], (len(e.data_names) for e in spec.effects))
        for e, (name, structure) in enumerate(zip(spec.names, structures, strict=True)):
            if at is not None and at[name] is None:
                continue
            labels = self.term.declaration.labels[e]
            design: Array | RowExpression | None = None
            if at is None:
                location = Location.of(name, self.marginal.data.effects[e][0], structure, labels)
            else:
                value = at[name]
                if isinstance(structure, Groups) and _is_pair(value):
                    title = f"the design of {name!r}"
                    design = inputs.matrix(aligned(value[1], 1, labels.columns[1], title), title)
                    value, self._lengths[title] = value[0], len(design)
                    self._warn_if_transformed(title, tensors[e][1], e, 1)
                value = self._from_data(name, tensors[e][0], e, value)
                location = Location.new(name, value, structure, labels)
                self._lengths[f"at[{name!r}]"] = len(location.values)
            first = location.values
            self._coords |= location.coords
            if isinstance(structure, Groups) and design is None:
                remedy = f", or pass at={{{name!r}: (labels, design)}}"
                design = self._expression(tensors[e][1], f"The design of {name!r}", remedy)
            yield e, (first,) if design is None else (first, design)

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
        # The trials and the dispersion are harmless to give on any scale.
        harmless = {*sources(self.term.data[1]), *sources(self.term.params[1])}
        if self.target.trials is not None:
            harmless = set()
        if unused := [v.name for v in self._data if v not in self._used | harmless]:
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
    def _check_design(name: str, design: Array, k: int) -> None:
        if design.shape[1] != k:
            raise ValueError(f"The design of {name!r} has {design.shape[1]} columns, not {k}.")
        problem = f"The design of {name!r} has missing or infinite values"
        refuse_rows(~np.isfinite(design), design, problem, "Drop those points.")

    @property
    def coords(self) -> dict[str, tuple[str, Array]]:
        """Each point's coordinates, labels and indices, for xarray."""
        return {name: ("point", self._full(own).copy()) for name, own in self._coords.items()}

    def parameters(self, z: Array) -> Parameters:
        """Those of the GLMM, at its own rows."""
        return self.graph.parameters(z)[self._position]

    def chunks(self, size: int, within: slice | None = None) -> list[slice]:
        start, stop = (0, self.rows) if within is None else (within.start, within.stop)
        return [slice(i, min(i + size, stop)) for i in range(start, stop, size)]

    def located(self, chunk: slice) -> list[tuple[int, Arrays]]:
        return [(e, tuple(a[chunk] for a in own)) for e, own in self.effects.items()]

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

    def dispersion(self, z: Array, chunk: slice) -> Array:
        if self._dispersion is None:
            return np.ones(chunk.stop - chunk.start)
        return self._dispersion(z, chunk)


def _columns(values: Array) -> Array:
    return np.reshape(values, (len(np.atleast_1d(values)), -1)).T


def _check_row_order(target: Target) -> None:
    given = {"trials": target.trials}
    for argument, columns in (("at", target.at), ("data", target.data)):
        for name, value in columns.items() if isinstance(columns, Mapping) else ():
            parts = value if _is_pair(value) else [value]
            given |= {f"{argument}[{name!r}]" + "[1]" * k: part for k, part in enumerate(parts)}
    # A new grid seldom has labels, and its 0, 1, 2 and so on say nothing.
    check_row_order({name: own for name, own in row_labels(**given).items() if not is_default(own)})


def _check_names(at: Any, names: tuple[str, ...]) -> None:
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
    if missing := [name for name in names if name not in at]:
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
