"""One effect at the new rows: its inputs as users give them, checked and in the core's form."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_laplace.core.errors import refuse_rows, warn
from pymc_laplace.core.layers import whole_times
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.core.types import Array, Columns
from pymc_laplace.declaring.effect import Effect, Layer
from pymc_laplace.declaring.effect_form import Location
from pymc_laplace.model.examination import containers
from pymc_laplace.prediction.rows.entries import ANYWHERE, DECLARED, refusals_of, usage
from pymc_laplace.prediction.rows.new_data import NewData
from pymc_laplace.tables import inputs
from pymc_laplace.tables.axes import label_array
from pymc_laplace.tables.coordinates import STEPS, warn_if_far
from pymc_laplace.tables.groups import new_groups
from pymc_laplace.tables.labels import Names, aligned

Column = Callable[[Array, Array], Array]  # at z, for the points at these positions
SURVEYED = 201  # places of the data, among which a typical one is sought


def repeated(values: Array) -> Column:
    """A single row serves every point."""
    return lambda z, rows: values[rows % len(values)]


class Placement:
    """It fills `columns` by input, and `coords`, which label the points under a column's name.

    `fitted` has the model's own inputs. An effect that is not `wanted` only labels and counts them.
    The uses of a shared one number their `unseen` groups together.
    """

    def __init__(
        self,
        new: NewData,
        name: str,
        effect: Effect,
        prior: Prior,
        fitted: Columns,
        wanted: bool,
        unseen: dict[Any, int] | None,
    ) -> None:
        self.new, self.name, self.effect = new, name, effect
        self.prior, self.fitted, self.wanted, self.unseen = prior, fitted, wanted, unseen
        self.columns: dict[str, Column] = {}
        self.coords: dict[str, tuple[Array, str | None]] = {}
        self.unequal: tuple[float, float] | None = None  # the sds among which a typical one stands
        self._inner: int | None = None  # within an average, its rows, which are not the points
        self._walked = np.ones(2)  # the least and the greatest factor of any walk on those
        self._follows = True  # whether `data` has these rows

    def place(self, given: Columns) -> None:
        if all(given.get(key) is DECLARED for key in self.effect.row_inputs):
            self._refuse_new_prior()
        elif self.effect.labels.by_data:
            raise self._refusal(
                "only the model's pm.Data can place this effect. Give them in `data`."
            )
        for layer in reversed(self.effect.layers):
            if layer.kind == "weights":
                self._weights(layer, given)
            elif layer.multiplies:
                self.columns[layer.input] = self._covariate(layer, given.get(layer.input))
            else:
                self.columns[layer.input] = self._copies(layer, given.get(layer.input))
        form = self.effect.form
        if not form.placed:
            self.columns[form.placing] = self._column(np.zeros(1), f"the level of {self.name!r}")
            return
        for key in form.row_names:
            read = self._places if key == form.placing else self._design
            self.columns[key] = read(key, given.get(key))

    def check(self, rows: int) -> None:
        """Once the number of points is known."""
        _, *designs = self.effect.form.row_names
        values = {key: column(self.new.z, np.arange(rows)) for key, column in self.columns.items()}
        for key in designs:
            title, new, old = f"The {key} of {self.name!r}", values[key], self.fitted[key]
            if new[0].size != old[0].size:
                raise ValueError(f"{title} has {new[0].size} columns, not {old[0].size}.")
            problem = f"{title} has missing or infinite values"
            refuse_rows(~np.isfinite(new), new, problem, "Drop those points.")
        if self.effect.layers:
            with refusals_of(self.name):
                self.effect.new_design(self.prior, values)

    def _refusal(self, problem: str) -> ValueError:
        return ValueError(f"at[{self.name!r}]: {problem}")

    def _unspecified(self, what: str) -> ValueError:
        return self._refusal(f"{what} is unspecified. Pass {usage(self.effect, self.fitted)}.")

    @property
    def _remedy(self) -> str:
        return f", or pass at={{{self.name!r}: {usage(self.effect, self.fitted)}}}"

    def _refuse_new_prior(self) -> None:
        """As for the points behind a covariance matrix, which would move while its values stay."""
        if moved := self.new.behind(*self.effect.prior_parameters.values()):
            raise ValueError(
                f"data[{moved[0].name!r}] sets the covariance of {self.name!r}, which has no "
                "values for other data. Place the effect in `at`, or leave it out with `without`."
            )

    def _column(self, values: Array, title: str) -> Column:
        if self._inner is None:
            self.new.lengths[title] = len(values)
            return repeated(values)
        if len(values) not in (1, self._inner):
            raise self._refusal(
                f"`weights` has {self._inner} columns, but {title} has {len(values)} rows."
            )
        whole = np.broadcast_to(values, (self._inner, *values.shape[1:]))
        return lambda z, rows: whole

    def _label(self, coords: dict[str, Array], columns: Names | None) -> None:
        if self._inner is not None:
            return
        titles = columns if columns and len(columns) == len(coords) else [None] * len(coords)
        for (name, values), title in zip(coords.items(), titles, strict=True):
            while name in self.coords:
                name += "_inner"
            self.coords[name] = values, title if isinstance(title, str) else None

    def _copies(self, layer: Layer, value: Any) -> Column:
        """The time of each row, or the code of its group."""
        key, labels, title = layer.input, layer.labels, f"the {layer.kind} of {self.name!r}"
        fitted = self.fitted[key]
        if value is None:
            raise self._unspecified(f"`{layer.kind}`")
        if value is ANYWHERE:
            self.new.used.update(self.new.behind(self.effect.inputs[key]))
            return self._column(self._typical_copy(layer), title)
        value = self._declared(key) if value is DECLARED else self._from_data(key, title, value)
        with refusals_of(self.name):
            if layer.kind == "time":
                values = fitted if value is fitted else labels.along(value, "time")
                warn_if_far(title, values, fitted, STEPS)
                values = whole_times(values)
                shown = labels.on_line(values).to_numpy()
            else:
                keys = np.unique(fitted)
                levels = tuple(keys.tolist()) if labels.levels is None else labels.levels
                if value is fitted:
                    values, shown = fitted, label_array(levels)[np.searchsorted(keys, fitted)]
                else:
                    values, shown = new_groups(self.name, value, levels, keys, labels.columns, "by")
        values = values if layer.kind == "time" else self._renumbered(key, values, shown)
        self._label({f"{self.name}_{layer.kind}": shown}, labels.columns)
        return self._column(values, title)

    def _covariate(self, layer: Layer, value: Any) -> Column:
        """For a loading, its whole value."""
        key, title, graph = layer.input, f"the x of {self.name!r}", self.new.graph
        loading = self.effect.parameters[layer.parameter] if layer.parameter else None
        if value is not None and value is not DECLARED:
            values = np.atleast_1d(inputs.column(value, "x"))
            switches = np.isin(values, (0, 1)).all()
            if loading is None:
                if not switches:
                    warn_if_far(title, values, self.fitted[key])
                self._warn_if_transformed(key, title)
            elif not switches:
                warn(
                    f"In the model {title} depends on parameters, and the values in `at` stand for "
                    "the whole of it, as if it were known. To use its estimate and its error, "
                    "pass None there, and give the pm.Data behind it in `data`."
                )
            return self._column(values, title)
        if self._follows and loading is None:
            return self._expression(self.effect.inputs[key], "x", self._remedy)
        if self._follows:
            return self._expression(loading, "x", "")
        if value is None:
            raise self._unspecified("`x`")
        if loading is None:
            return self._column(np.atleast_1d(self.fitted[key]), title)
        function = graph.function([loading])
        return lambda z, rows: repeated(np.atleast_1d(function(*graph.split(z))[0]))(z, rows)

    def _expression(self, tensor: Any, what: str, remedy: str) -> Column:
        if self.wanted:
            return self.new.expression(tensor, f"The {what} of {self.name!r}", remedy)
        self.new.pass_over([tensor])
        return repeated(np.zeros(1))

    def _weights(self, layer: Layer, given: Columns) -> None:
        """Without weights, the points are those of the inner effect itself."""
        *by_row, columns = layer.inputs
        if layer.input in given:
            declared = given[layer.input] is DECLARED
            values = {key: self._declared(key) if declared else given[key] for key in by_row}
            for key, value in values.items():
                self.columns[key] = self._column(value, f"the weights of {self.name!r}")
            count = self.fitted[columns] if declared else given[columns]
            self.columns[columns], self._inner = lambda z, rows: count, int(count)
        self._follows = False

    def _places(self, key: str, value: Any) -> Column:
        form, labels, prior = self.effect.form, self.effect.labels, self.prior.base
        title = f"at[{self.name!r}]"
        if value is ANYWHERE and not self.new.behind(self.effect.inputs[key]):
            location = Location(self._typical_place(), {})
        elif value is DECLARED or value is ANYWHERE:
            location = form.located(self.name, self._declared(key), prior, labels)
        else:
            value = self._from_data(key, title, value)
            with refusals_of(self.name):
                location = form.locate(self.name, value, prior, labels)
            if labels.translated and self._follows:
                self._refuse_other_place(key, location.values)
        self._label(location.coords, labels.columns)
        values = location.values
        if form.grouping and location.coords:
            values = self._renumbered(key, values, *location.coords.values())
        return self._column(values, title)

    def _renumbered(self, key: str, codes: Array, labels: Array) -> Array:
        if self.unseen is None:
            return codes
        codes, first = codes.copy(), self.fitted[key].max() + 1
        for row in np.flatnonzero(codes >= first):
            codes[row] = first + self.unseen.setdefault((key, labels[row]), len(self.unseen))
        return codes

    def _design(self, key: str, value: Any) -> Column:
        title, fitted = f"the {key} of {self.name!r}", self.fitted[key]
        if value is not None and value is not DECLARED:
            design = aligned(value, 1, self.effect.labels.design_columns, title)
            values = inputs.matrix(design, title)
            self._warn_if_transformed(key, title)
            return self._column(values, title)
        if self._follows:
            return self._expression(self.effect.inputs[key], key, self._remedy)
        if value is DECLARED:
            return self._column(fitted, title)
        if np.ptp(fitted, axis=0).any():
            raise self._unspecified(title)
        return self._column(fitted[:1], title)

    def _typical_copy(self, layer: Layer) -> Array:
        """All have one distribution, except in a walk. There it is that of the median variance."""
        if not (layer.dynamics and layer.dynamics.walk):
            return self.fitted[layer.input][:1]
        times = np.unique(whole_times(self.fitted[layer.input]))[:, None]
        sd = np.sqrt(layer.dynamics.series(times).covariance(0.0, times, times))
        self._walked = self._walked * [sd.min(), sd.max()]
        return times[np.argsort(sd)[len(sd) // 2]]

    def _typical_place(self) -> Array:
        """That of the data with the median variance. They differ on a map, for example."""
        form, prior, graph = self.effect.form, self.prior.base, self.new.graph
        places = np.unique(self.fitted[form.placing], axis=0)
        places = places[np.unique(np.linspace(0, len(places) - 1, SURVEYED).astype(int))]
        ones = {key: np.ones((len(places), *self.fitted[key].shape[1:])) for key in form.row_names}
        design = form.design(prior, {**ones, form.placing: places})
        params = graph.function(list(self.effect.form_parameters.values()))(
            *graph.split(self.new.z)
        )
        sd = np.sqrt(prior.variances(tuple(params), design))
        low, high = self._walked * [sd.min(), sd.max()]
        self.unequal = (low, high) if high > 1.05 * low else None
        return places[[np.argsort(sd)[len(places) // 2]]]

    def _transformed(self, key: str) -> list[Any]:
        """The pm.Data behind an input, if it is more than a copy of them."""
        graph = self.new.graph
        if not (behind := containers(graph, [self.effect.inputs[key]])):
            return []
        raw = [column for v in behind for column in _columns(graph.data[v])]
        varying = [column for column in _columns(self.fitted[key]) if np.ptp(column)]
        return [] if all(any(np.array_equal(c, r) for r in raw) for c in varying) else behind

    def _warn_if_transformed(self, key: str, title: str) -> None:
        if behind := self._transformed(key):
            warn(
                f"The model transforms {behind[0].name!r} before an effect gets it, and {title} is "
                "taken as transformed already. If it is not, give the raw values in `data`."
            )

    def _refuse_other_place(self, key: str, values: Array) -> None:
        """The index in `data` may place the effect's mean, which is in `eta`, somewhere else."""
        if given := self.new.behind(self.effect.inputs[key]):
            declared = self._declared(key)
            if len({1, len(declared), len(values)}) > 2:
                return  # which the count of the points refuses
            unseen = values >= self.prior.base.shape[0] if values.ndim == 1 else False
            if not (np.isclose(declared, values) | unseen).all():
                raise self._refusal(
                    f"data[{given[0].name!r}] places the effect elsewhere. Give the same rows in "
                    "both, or leave this entry out."
                )

    def _declared(self, key: str) -> Array:
        """An input as the model declares it, on whatever `data` has replaced."""
        new, tensor = self.new, self.effect.inputs[key]
        if (new.fitted or not self._follows) and not new.behind(tensor):
            return self.fitted[key]
        if not self._follows:
            raise self._refusal("`data` cannot move the rows within an average. Place them here.")
        expression = new.expression(tensor, f"The input of {self.name!r}", self._remedy)
        return expression(new.z, np.arange(new.count())).astype(self.fitted[key].dtype)

    def _from_data(self, key: str, title: str, value: Any) -> Any:
        """`data` may hold what lies behind an effect's coordinates or labels, if `at` agrees."""
        data, tensor = self.new.values, self.effect.inputs[key]
        given = self.new.behind(tensor)
        equal = [v for v in given if np.array_equal(np.ravel(data[v]), np.ravel(value))]
        if not (given and self._follows and self._transformed(key)):
            self.new.used.update(equal)
            self._warn_if_transformed(key, title)
            return value
        expression = self.new.expression(tensor, f"The input of {self.name!r}")
        new = expression(self.new.z, np.arange(self.new.count()))
        if equal or (np.size(value) == new.size and np.allclose(np.ravel(value), new.ravel())):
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
