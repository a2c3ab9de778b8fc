"""One effect at the points of a prediction, from its entry of `at`.

An entry mirrors the declaration: `Varying(SpaceTime(Field(coords), time), x)` takes
`((coords, time), x)`. So the layers are peeled off from the outside in.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_laplace.core.designs import Design
from pymc_laplace.core.errors import refuse_rows, warn
from pymc_laplace.core.layers import DATA, Layer, padded, whole_times
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.declaration import as_data
from pymc_laplace.declaring.effects.base import ANYWHERE, Labels, Location
from pymc_laplace.prediction.new_data import NewData
from pymc_laplace.prediction.rows import sources
from pymc_laplace.tables import inputs
from pymc_laplace.tables.axes import label_array
from pymc_laplace.tables.coordinates import STEPS, warn_if_far
from pymc_laplace.tables.frames import as_pandas
from pymc_laplace.tables.groups import new_groups
from pymc_laplace.tables.labels import aligned
from pymc_laplace.tables.weights import row_names, weight_matrix

Column = Callable[[Array, slice], Array]  # at z, for some of the points
FITTED = object()  # stands for the model's own rows
SURVEYED = 201  # places of the data, among which a typical one is sought


class Placement:
    """`coords` label the points, each with its column's name.

    Unless it is `wanted`, it only labels and counts them.
    """

    def __init__(
        self, new: NewData, t: int, e: int, marginal: Marginal, value: Any, wanted: bool
    ) -> None:
        graph, term = new.graph, new.graph.terms[t]
        self.new, self.t, self.e, self.wanted = new, t, e, wanted
        self.name, self.form, self.prior = (
            term.spec.names[e],
            term.effects[e],
            marginal.layout.priors[e],
        )
        self.labels: Any = term.declaration.labels[e]
        self.data = self.form.split(marginal.data.effects[e])
        self.tensors = self.form.split(as_data(term.spec, None, term.data).effects[e])
        self.params = graph.by_term(graph.tensors)[t].effects[e]
        self.coords: dict[str, tuple[Array, Any]] = {}
        self.layers: list[tuple[Layer, list[Column]]] = []
        self.inner: int | None = None  # within an average, its rows, which are not the points
        self.follows = True  # whether `data` has these rows
        self.unequal: tuple[float, float] | None = None  # the sds among which a typical one stands
        self.taken: list[Any] = []  # of a frame's columns
        value = as_pandas(value) if self.form.layers else value
        if value is ANYWHERE and (self.labels.by_data or "weights" in self.form.layers):
            value = FITTED
        if value is FITTED:
            self._refuse_new_prior()
        elif self.labels.by_data:
            raise self._refusal(
                "only the model's pm.Data can place this effect. Give them in `data`."
            )
        for k in reversed(range(len(self.form.layers))):
            value = self._peel(k, value)
        self.rows = self._base(value)

    def _refusal(self, problem: object) -> ValueError:
        return ValueError(f"at[{self.name!r}]: {problem}")

    def _refuse_new_prior(self) -> None:
        """As for the points behind a covariance matrix, which would move while its values stay."""
        own = self.params[: len(self.params) - self.form.layers.count("loading")]
        if moved := [v.name for tensor in own for v in sources(tensor) if v in self.new.values]:
            raise ValueError(
                f"data[{moved[0]!r}] sets the covariance of {self.name!r}, which has no values for "
                f"other data. Place the effect in `at`, or leave it out with `without`."
            )

    @contextmanager
    def _refusals(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise self._refusal(error) from None

    @property
    def varies(self) -> bool:
        """Whether its design depends on the parameters."""
        return "loading" in self.form.layers

    def design(self, z: Array, chunk: slice) -> Design:
        rows = tuple(column(z, chunk) for column in self.rows)
        layers = [(layer, [column(z, chunk) for column in own]) for layer, own in self.layers]
        return self.form.new_design(self.prior, rows, layers[::-1])

    def _column(self, values: Array, title: str) -> Column:
        if self.inner is None:
            self.new.lengths[title] = len(values)
            return lambda z, chunk: values[np.arange(chunk.start, chunk.stop) % len(values)]
        if len(values) not in (1, self.inner):
            raise self._refusal(
                f"`weights` has {self.inner} columns, but {title} has {len(values)} rows."
            )
        whole = np.broadcast_to(values, (self.inner, *values.shape[1:]))
        return lambda z, chunk: whole

    def _label(self, coords: dict[str, Array], columns: Any) -> None:
        titles = columns if columns and len(columns) == len(coords) else [None] * len(coords)
        for (name, values), title in zip(coords.items(), titles, strict=True):
            while name in self.coords:
                name += "_inner"
            if self.inner is None:
                self.coords[name] = values, title if isinstance(title, str) else None

    def _peel(self, k: int, value: Any) -> Any:
        """Take the part of the k-th layer, and give the rest."""
        layer, labels = self.form.layers[k], self.labels.layers[k]
        if layer == "weights":
            return self._weights(k, value)
        names = list(labels.columns[0] or ())  # an x has none: its name outlives any transform
        if value is FITTED:
            own = FITTED
        elif value is ANYWHERE:
            own = None if layer in ("x", "loading") else ANYWHERE
        elif isinstance(value, tuple) and len(value) > 1 and (k or self.form.base.placed):
            value, own = _rest(value), value[-1]
        elif names and set(names) <= set(getattr(value, "columns", ())):
            own, self.taken = value[names if len(names) > 1 else names[0]], self.taken + names
        else:
            own = None if k or self.form.base.placed else value
        if layer in ("x", "loading"):
            self.layers.append(("x", [self._covariate(k, own)]))
            return value
        if own is None:
            raise self._refusal(f"`{layer}` is unspecified. Pass {self._usage()}.")
        (fitted,), (tensor,), title = self.data[k + 1], self.tensors[k + 1], self._title(layer)
        if own is ANYWHERE:  # all copies have one distribution
            self.new.used.update(v for v in sources(tensor) if v in self.new.values)
            self.layers.append((layer, [self._column(fitted[:1], title)]))
            return value
        if own is not FITTED:
            own = self._from_data(title, tensor, fitted, own)
        elif (declared := self._declared(tensor, fitted)) is not fitted:
            own = declared
        with self._refusals():
            values, shown = self._copies(layer, labels, fitted, own)
        self._label({f"{self.name}_{layer}": shown}, names)
        self.layers.append((layer, [self._column(values, title)]))
        return value

    def _copies(self, layer: Layer, labels: Labels, fitted: Array, own: Any) -> tuple[Array, Array]:
        """The time or the group's code of each row, and its label."""
        if layer == "time":
            time = fitted if own is FITTED else labels.along(own, "time")
            warn_if_far(self._title("time"), time, fitted, STEPS)
            return (time := whole_times(time)), labels.on_line(time).to_numpy()
        keys = np.unique(fitted)
        levels = tuple(keys.tolist()) if labels.levels is None else labels.levels
        if own is FITTED:
            return fitted, label_array(levels)[np.searchsorted(keys, fitted)]
        return new_groups(self.name, own, levels, keys, labels.columns[0], "by")

    def _covariate(self, k: int, own: Any) -> Column:
        (fitted,), (tensor,), title = self.data[k + 1], self.tensors[k + 1], self._title("x")
        estimated, layers = self.form.layers[k] == "loading", self.form.layers
        position = -layers[k:].count("loading")
        tensor = self.params[position] if estimated else tensor
        if own is not None and own is not FITTED:
            values = np.atleast_1d(inputs.column(own, "x"))
            if not estimated:
                if not np.isin(values, (0, 1)).all():
                    warn_if_far(title, values, fitted)
                self._warn_if_transformed(title, tensor, fitted)
            elif not np.isin(values, (0, 1)).all():
                warn(
                    f"In the model {title} depends on parameters, and the values in `at` stand for "
                    "the whole of it, as if it were known. To use its estimate and its error, "
                    "pass None there, and give the pm.Data behind it in `data`."
                )
            return self._column(values, title)
        if self.follows:
            return self._expression(tensor, title, estimated)
        if own is None:
            raise self._refusal(f"`x` is unspecified. Pass {self._usage()}.")
        if estimated:
            return lambda z, _: self.new.graph.parameters(z)[self.t].effects[self.e][position]
        return self._column(np.atleast_1d(fitted), title)

    def _expression(self, tensor: Any, title: str, estimated: bool = False) -> Column:
        if not self.wanted:
            self.new.pass_over([tensor])
            return lambda z, chunk: np.zeros(0)
        remedy = "" if estimated else f", or pass at={{{self.name!r}: {self._usage()}}}"
        return self.new.expression(tensor, title[0].upper() + title[1:], remedy)

    def _weights(self, k: int, value: Any) -> Any:
        """Without weights, the points are those of the inner effect itself."""
        data = self.data[k + 1]
        names = list(filter(None, self.labels.layers[k].columns[:1]))
        if value is FITTED:
            data = (*map(self._declared, self.tensors[k + 1][:2], data[:2]), data[2])
        self.follows = False
        if value is not FITTED:
            if _is_matrix(value) and np.shape(value)[1] == data[2] > 3:
                value = None, value
            if not (isinstance(value, tuple) and len(value) > 1):
                return value
            if not (_is_matrix(value[-1]) or value[0] is None):
                return value
            value, weights = _rest(value), value[-1]
            if value is not None:
                names = row_names(_first(value), self.labels.ids)
            with self._refusals():
                weights = weights if hasattr(weights, "axes") or np.ndim(weights) > 1 else [weights]
                data = padded(weight_matrix(weights, names)[0])
        columns = [self._column(own, self._title("weights")) for own in data[:2]]
        self.layers.append(("weights", [*columns, lambda z, chunk: data[2]]))
        self.inner = int(data[2])
        return FITTED if value is None else value

    def _base(self, value: Any) -> list[Column]:
        form, prior, name = self.form.base, self.prior.base, self.name
        data, tensors, title, others = self.data[0], self.tensors[0], f"at[{self.name!r}]", []
        if not form.placed:
            return [self._column(np.zeros(1), f"the level of {name!r}")]
        if self.taken:
            value = self._left(value)
        if form.row_data == 2 and is_pair(value):
            second = self._title(form.data_names[1])
            own = inputs.matrix(aligned(value[1], 1, self.labels.columns[1], second), second)
            self._warn_if_transformed(second, tensors[1], data[1])
            value, others = value[0], [self._column(own, second)]
        if value is ANYWHERE and set(self.new.values).isdisjoint(sources(tensors[0])):
            location = Location(self._typical_place(), {})
        elif value is FITTED or value is ANYWHERE:
            location = form.located(name, self._declared(tensors[0], data[0]), prior, self.labels)
        else:
            value = self._from_data(title, tensors[0], data[0], value)
            with self._refusals():
                location = form.locate(name, value, prior, self.labels)
            if self.labels.translated and self.follows:
                self._refuse_other_place(tensors[0], data[0], location.values)
        self._label(location.coords, self.labels.columns[0])
        for k in range(1 + len(others), form.row_data):
            second = self._title(form.data_names[k])
            if self.follows:
                others.append(self._expression(tensors[k], second))
            elif value is FITTED or not np.ptp(data[k], axis=0).any():
                others.append(self._column(data[k][: None if value is FITTED else 1], second))
            else:
                raise self._refusal(f"{second} is unspecified. Pass {self._usage()}.")
        return [self._column(location.values, title), *others]

    def _typical_place(self) -> Array:
        """That of the data with the median variance. They differ on a map, for example."""
        form, prior, (places, *others) = self.form.base, self.prior.base, self.data[0]
        places = np.unique(places, axis=0)
        places = places[np.unique(np.linspace(0, len(places) - 1, SURVEYED).astype(int))]
        ones = (np.ones((len(places), *own.shape[1:])) for own in others[: form.row_data - 1])
        design = form.design(prior, (places, *ones))
        params = self.new.graph.parameters(self.new.z)[self.t].effects[self.e][: len(form.roles)]
        sd = np.sqrt(prior.variances(params, design))
        self.unequal = (sd.min(), sd.max()) if sd.max() > 1.05 * sd.min() else None
        return places[[np.argsort(sd)[len(places) // 2]]]

    def _left(self, value: Any) -> Any:
        """Of a frame from which the layers took their columns, the base effect's part."""
        if not (columns := list(getattr(value, "columns", ()))):
            return value
        if self.form.base.data_names[0] == "x":
            raise self._refusal(f"A frame cannot give `x`. Pass {self._usage()}.")
        if self.labels.column in columns:
            return value[self.labels.column]
        if set(self.labels.columns[0] or [None]) <= set(columns):
            return value[list(self.labels.columns[0])]
        left = [own for own in columns if own not in self.taken]
        return value[left if len(left) > 1 else left[0]] if left else value

    def check(self, rows: int) -> None:
        """Once the number of points is known."""
        for k, column in enumerate(self.rows[1:], 1):
            title = self._title(self.form.base.data_names[k]).replace("the", "The", 1)
            new, old = column(self.new.z, slice(0, rows)), self.data[0][k]
            if new[0].size != old[0].size:
                raise ValueError(f"{title} has {new[0].size} columns, not {old[0].size}.")
            problem = f"{title} has missing or infinite values"
            refuse_rows(~np.isfinite(new), new, problem, "Drop those points.")
        if self.form.layers:
            with self._refusals():
                self.design(self.new.z, slice(0, rows))

    def _title(self, argument: str) -> str:
        return f"the {argument} of {self.name!r}"

    def _usage(self) -> str:
        base = self.form.base
        names = base.data_names[: base.row_data]
        if len(names) > 1 and self.form.layers and not np.ptp(self.data[0][1]):
            names = names[:1]
        usage = names[0] if len(names) == 1 else f"({', '.join(names)})"
        for layer in self.form.layers[not base.placed :]:
            usage = f"({usage}, {DATA[layer][0]})"
        return usage

    def _transformed(self, tensor: Any, fitted: Array) -> list[Any]:
        """The pm.Data behind one of the effect's data, if those are more than copies of them."""
        graph = self.new.graph
        behind = [v for v in sources(tensor) if v in graph.model.data_vars]
        raw = [c for v in behind for c in _columns(graph.data[v])]
        own = [c for c in _columns(fitted) if np.ptp(c)]
        return [] if all(any(np.array_equal(c, r) for r in raw) for c in own) else behind

    def _warn_if_transformed(self, title: str, tensor: Any, fitted: Array) -> None:
        if behind := self._transformed(tensor, fitted):
            warn(
                f"The model transforms {behind[0].name!r} before an effect gets it, and {title} is "
                "taken as transformed already. If it is not, give the raw values in `data`."
            )

    def _refuse_other_place(self, tensor: Any, fitted: Array, values: Array) -> None:
        """The index in `data` may place the effect's mean, which is in `eta`, somewhere else."""
        if given := [v.name for v in sources(tensor) if v in self.new.values]:
            declared = self._declared(tensor, fitted)
            if len({1, len(declared), len(values)}) > 2:
                return  # which the count of the points refuses
            unseen = values >= self.prior.base.shape[0] if values.ndim == 1 else False
            if not (np.isclose(declared, values) | unseen).all():
                raise self._refusal(
                    f"data[{given[0]!r}] places the effect elsewhere. Give the same rows in both, "
                    "or leave this entry out."
                )

    def _declared(self, tensor: Any, fitted: Array) -> Array:
        """One of the effect's data as the model declares it, on whatever `data` has replaced."""
        new = self.new
        if (new.own or not self.follows) and set(new.values).isdisjoint(sources(tensor)):
            return fitted
        if not self.follows:
            raise self._refusal("`data` cannot move the rows within an average. Place them here.")
        remedy = f", or pass at={{{self.name!r}: {self._usage()}}}"
        expression = new.expression(tensor, f"The input of {self.name!r}", remedy)
        return expression(new.z, slice(0, new.count())).astype(fitted.dtype)

    def _from_data(self, title: str, tensor: Any, fitted: Array, value: Any) -> Any:
        """`data` may hold what lies behind an effect's coordinates or labels, if `at` agrees."""
        data = self.new.values
        given = [v for v in sources(tensor) if v in data]
        repeated = [v for v in given if np.array_equal(np.ravel(data[v]), np.ravel(value))]
        if not (given and self.follows and self._transformed(tensor, fitted)):
            self.new.used.update(repeated)
            self._warn_if_transformed(title, tensor, fitted)
            return value
        expression = self.new.expression(tensor, f"The input of {self.name!r}")
        new = expression(self.new.z, slice(0, self.new.count()))
        if repeated or (np.size(value) == new.size and np.allclose(np.ravel(value), new.ravel())):
            return new
        raw = np.column_stack([c for v in given for c in _columns(np.asarray(data[v]))])
        if sorted(map(tuple, raw.T)) != sorted(map(tuple, _columns(np.asarray(value)))):
            raise ValueError(
                f"at[{self.name!r}] and data[{given[0].name!r}] both place the effect, and they "
                "differ. Give the same raw values in both."
            )
        return new


def _columns(values: Array) -> Array:
    return np.reshape(values, (len(np.atleast_1d(values)), -1)).T


def _rest(value: tuple[Any, ...]) -> Any:
    return value[0] if len(value) == 2 else value[:-1]


def _first(value: Any) -> Any:
    nested = isinstance(value, tuple) and pd.api.types.is_list_like(value[0])
    return _first(value[0]) if nested else value


def _is_matrix(value: Any) -> bool:
    return sparse.issparse(value) or (not isinstance(value, tuple) and np.ndim(value) == 2)


def is_pair(value: Any) -> bool:
    """Labels with a design, as opposed to a tuple of two labels."""
    return (
        isinstance(value, tuple)
        and len(value) == 2
        and not isinstance(value[1], tuple)
        and np.ndim(value[1]) > 0
    )
