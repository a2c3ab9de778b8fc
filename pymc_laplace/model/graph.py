"""A model as NumPy functions of one flat vector z, which holds its unconstrained variables."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array, Parameters, regroup
from pymc_laplace.declaring.observed import (
    ObservedGLMM,
    coding_of,
    marginal_of,
    observed_glmms,
    placed,
    submodels_in,
)
from pymc_laplace.model.charts import Box, Chart, Ordered
from pymc_laplace.model.supports import chart, initial_value, log_density
from pymc_laplace.tensors.graphs import substituted
from pymc_laplace.tensors.interpreter import Interpreter, pullback_graph, snapshot
from pymc_laplace.tensors.probe import drawn_sources, value_ancestors
from pymc_laplace.tensors.stability import stabilised
from pymc_laplace.tensors.tape import Tape, Taped


@dataclass(frozen=True)
class Unknown:
    """A free variable. `span` is its place in z, and `shape` that of its unconstrained value.

    Unless it is `confined`, the transform may give values that the prior rules out.
    """

    name: str
    rv: Any
    value: Any
    transform: Any
    span: slice
    shape: tuple[int, ...]
    confined: bool

    @property
    def is_free(self) -> bool:
        """Whether its values fill a linear space, of which z holds orthonormal coordinates."""
        return isinstance(self.transform, ZeroSumTransform | None)


class ModelGraph:
    """It keeps the values that the model's data had when it was made.

    Its variables are those behind the likelihood, or with `every` all the free ones.
    """

    charted_at: tuple[Array, ...] = ()  # each z around which it has taken other charts

    def __init__(
        self,
        model: pm.Model,
        priors: bool = False,
        charts: Mapping[str, Chart] | None = None,
        every: bool = False,
    ) -> None:
        self.model, self.priors, declared = model, priors, observed_glmms(model)
        self.others = [rv for rv in model.observed_RVs if all(rv is not g.rv for g in declared)]
        self.others += model.potentials
        submodels = submodels_in(declared)
        tensors = [v for submodel in submodels for v in submodel.parameters.flat()]
        behind = set(ancestors([*tensors, *self.others]))
        rvs = [rv for rv in model.free_RVs if every or rv in behind]
        self.data = snapshot([*model.basic_RVs, *model.potentials, *model.named_vars.values()])
        self.marginals = tuple(map(marginal_of, submodels))
        self.deterministics = self._of_parameters(rvs)
        self.dims = {name: model.named_vars_to_dims.get(name) for name in model.named_vars}
        self.coords = dict(model.coords)
        # A formula's default priors depend on each other, without making any a random effect.
        self.defaults = coding.defaults if (coding := coding_of(model)) else frozenset()
        self._lay_out(rvs, charts or {})
        self._reached: dict[tuple[Any, ...], Array] = {}

        reported = [*rvs, *self.deterministics]
        self.names = [v.name for v in reported]
        recorded = [v for glmm in declared for v in glmm.record.parameters()]
        graphs = self._in_values([*recorded, *reported])
        valued, self._reported = dict(zip(recorded, graphs, strict=False)), graphs[len(recorded) :]
        # Their parameters are expressions in the value variables.
        self.glmms = placed(
            [replace(g, record=g.record.mapped(lambda v: valued.get(v, v))) for g in declared]
        )
        self.submodels = submodels_in(self.glmms)
        self.expressions = [submodel.parameters for submodel in self.submodels]
        self.tensors = [v for parameters in self.expressions for v in parameters.flat()]
        self.declared = tensors  # the same as `tensors`, in the model's random variables
        self._counts = [len(parameters.flat()) for parameters in self.expressions]
        self.other_logps = self._logps(self.others)
        if stray := drawn_sources([*self.tensors, *self.other_logps]):
            raise ValueError(
                f"The likelihood depends on {stray[0]}, which is random but not in the model. "
                "Declare it with a name, not with `.dist()`. A pm.Minibatch cannot be used."
            )
        self._prior = _total(self._logps(rvs if priors else []))
        self.extra = _total([*self.other_logps, self._prior])
        observed = [model.rvs_to_values[rv] for rv in self.others if rv in model.rvs_to_values]
        self.other_observations = sum(y.size for y in Interpreter([], observed)())
        self.values = [u.value for u in self.unknowns]
        self.examined: dict[tuple[Any, int], Any] = {}  # what `examination.rowwise` has found
        places = {u.value: np.arange(self.size)[u.span].reshape(u.shape) for u in self.unknowns}
        self._tape = Tape(places, [*self.tensors, *self._reported], self.data, self.initial)
        self._forward = self.of_z(self.tensors)

    def _of_parameters(self, rvs: list[Any]) -> list[Any]:
        """The Deterministics that depend on these variables, and on no data."""
        model, rows = self.model, {m.layout.rows for m in self.marginals if m.layout.rows > 20}
        excluded = {*model.basic_RVs, *model.data_vars} - set(rvs)
        reported = []
        for v in model.deterministics:
            behind = set(ancestors([v], blockers=rvs))
            by_row = v.ndim and v.type.shape[0] in rows
            if behind.isdisjoint(excluded) and not behind.isdisjoint(rvs) and not by_row:
                reported.append(v)
        return reported

    def _lay_out(self, rvs: list[Any], charts: Mapping[str, Chart]) -> None:
        """Each variable at its `initval`, or else at its support point, as PyMC would start it."""
        model, known, basic = self.model, dict(self.data), set(self.model.basic_RVs)
        self.unknowns: list[Unknown] = []
        parts, size = [np.zeros(0)], 0

        def start(rv: Any) -> None:
            for parent in (basic & set(ancestors(rv.owner.inputs)) & set(rvs)) - set(known):
                start(parent)
            known[rv] = initial_value(rv, model.rvs_to_initial_values.get(rv), known)

        for rv in rvs:
            start(rv)
            transform, confined = model.rvs_to_transforms[rv], True
            # Bounds that move with other variables are left to PyMC, and `fit` refuses them.
            fixed_bounds = rv.name in self.defaults or basic.isdisjoint(ancestors(rv.owner.inputs))
            if rv.dtype.startswith("float") and fixed_bounds:
                transform, confined = chart(rv, transform, known)
            transform = charts.get(rv.name, transform)
            value = self._unconstrain(rv, transform, known)
            span = slice(size, size := size + value.size)
            shape = rv.type.shape if value.shape == known[rv].shape else value.shape
            variable = pt.TensorType(rv.dtype, shape)(rv.name)  # pt.tensor reads a name as a dtype
            self.unknowns.append(
                Unknown(rv.name, rv, variable, transform, span, value.shape, confined)
            )
            # The support point of a truncated variable may lie on its bound.
            parts.append(np.where(np.isfinite(value), value, 0.0).ravel())
        self.size, self.initial = size, np.concatenate(parts).astype(float)
        self.sides = np.zeros(size, int)  # how many bounds each entry has, as in `Chart`
        for u in self.unknowns:
            if isinstance(u.transform, Chart):
                self.sides[u.span] = u.transform.sides.ravel()

    def around(self, z: Array) -> ModelGraph:
        """Itself, or the same model in other charts if one of these is nearly singular at z."""
        old = {u.name: u.transform for u in self.unknowns if isinstance(u.transform, Chart)}
        natural = self.natural(z)
        new = {name: c.around(natural[name]) for name, c in old.items()}
        if new == old:
            return self
        other = ModelGraph(self.model, self.priors, new)
        other.charted_at = (*self.charted_at, z)
        return other.starting_at(other.to_z(self.natural(self.initial)))

    def starting_at(self, z: Array) -> ModelGraph:
        other = copy.copy(self)
        other.initial = z
        return other

    def reporting(self, values: Any, labels: list[str]) -> ModelGraph:
        """The same graph, whose natural values are only this vector in its value variables."""
        other = copy.copy(self)
        other.names, other._reported = ["values"], [values]
        for cached in ("_natural", "copied"):
            vars(other).pop(cached, None)
        vars(other)["labels"] = labels
        return other

    def glmm(self, var_name: str | None) -> ObservedGLMM:
        """Its name is needed only if the model has several."""
        names = [glmm.name for glmm in self.glmms]
        if var_name not in names and (var_name is not None or len(names) > 1):
            raise ValueError(f"`var_name` must name one of the model's GLMMs, {names}.")
        return self.glmms[names.index(var_name or names[0])]

    def _in_values(self, graphs: Sequence[Any]) -> list[Any]:
        """The expressions in the unconstrained values and the data, not in random variables."""
        return substituted(graphs, self._in_unknowns)

    @cached_property
    def _in_unknowns(self) -> dict[Any, Any]:
        """Each random variable as such an expression. A transform may take other variables."""
        known = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        unknowns = {u.rv: u for u in self.unknowns}

        def add(u: Unknown) -> None:
            inputs = [] if isinstance(u.transform, Chart | None) else u.rv.owner.inputs
            for parent in (unknowns.keys() & set(ancestors(inputs))) - known.keys():
                add(unknowns[parent])
            inputs = substituted(inputs, known) if inputs else []
            known[u.rv] = u.value if u.transform is None else u.transform.backward(u.value, *inputs)

        for u in self.unknowns:
            add(u)
        return known

    def _logps(self, terms: Sequence[Any]) -> list[Any]:
        """Of each entry of each variable or potential, on the natural scale."""
        if not terms:
            return []
        model, natural = self.model, {u.rv: u.rv.type() for u in self.unknowns}
        logps = {}
        if rvs := [v for v in terms if v in model.rvs_to_values]:
            values = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs} | natural
            densities = transformed_conditional_logp(
                rvs, rvs_to_values=values, rvs_to_transforms={}
            )
            back = dict(zip(natural.values(), self._reported, strict=False))
            logps = dict(zip(rvs, graph_replace(densities, back, strict=False), strict=True))
        return [logps[v] if v in logps else self._in_values([v])[0] for v in terms]

    @staticmethod
    def _unconstrain(rv: Any, transform: Any, known: Mapping[Any, Array]) -> Array:
        if transform is None:
            return known[rv]
        if isinstance(transform, Box):
            return transform.unconstrained(known[rv])
        return Interpreter([], [transform.forward(rv, *rv.owner.inputs)], known)()[0]

    def function(self, outputs: Sequence[Any], data: Mapping[Any, Array] | None = None) -> Any:
        """An interpreter of expressions in the value variables. Call it with `*split(z)`."""
        return Interpreter(self.values, outputs, {**self.data, **(data or {})})

    def of_z(self, outputs: Sequence[Any]) -> Callable[[Array], list[Array]]:
        """The same as a function of z. It is quickest for simple ones of its own `tensors`."""
        if taped := self._tape.select(outputs):
            return taped
        return partial(_interpreted, self.function(outputs), self.unknowns)

    def split(self, z: Array) -> list[Array]:
        return _split(self.unknowns, z)

    def reaching(self, outputs: Sequence[Any]) -> Array:
        """Which entries of z belong to variables that these expressions depend on."""
        if (key := tuple(outputs)) not in self._reached:
            behind, mask = value_ancestors(key), np.zeros(self.size, bool)
            for u in self.unknowns:
                mask[u.span] = u.value in behind
            self._reached[key] = mask
        return self._reached[key].copy()

    def by_submodel(self, flat: Sequence[Any]) -> list[Parameters]:
        """The values of `tensors`, as the parameters of each submodel."""
        groups = regroup(flat, self._counts)
        return [s.spec.parameters(group) for s, group in zip(self.submodels, groups, strict=True)]

    def parameters(self, z: Array) -> list[Parameters]:
        try:
            return self.by_submodel(self._forward(z))
        except ParameterValueError as error:
            raise NumericalError(str(error)) from None

    @cached_property
    def _backward(self) -> tuple[list[int], Interpreter]:
        live = [i for i, t in enumerate(self.tensors) if self.reaching([t]).any()]
        bars, gradient = pullback_graph([self.tensors[i] for i in live], self.values)
        return live, Interpreter([*self.values, *bars], gradient, self.data)

    def pullback(self, z: Array, gradients: Sequence[Parameters]) -> Array:
        """The gradient in z, from those in each GLMM's parameters."""
        flat = [g for gradient in gradients for g in gradient.flat()]
        pullback = self._forward.pullback if isinstance(self._forward, Taped) else self._by_graph
        slope = pullback(z, flat)
        if not np.isfinite(slope).all() and not z.all():
            # PyTensor's slope of rho**0, as in an AR(1) matrix, is 0 / 0 at rho = 0 alone.
            slope = pullback(np.where(z == 0, 1e-7, z), flat)
        if not np.isfinite(slope).all():
            raise NumericalError("the gradient of an expression in the model is not finite")
        return slope

    def _by_graph(self, z: Array, adjoints: Sequence[Array]) -> Array:
        live, backward = self._backward
        return _joined(backward(*self.split(z), *(adjoints[i] for i in live)))

    @cached_property
    def _extra(self) -> Interpreter:
        (extra,) = stabilised([self.extra], self.values)
        return self.function([extra, *pt.grad(extra, self.values, disconnected_inputs="ignore")])

    def extra_terms(self, z: Array) -> tuple[float, Array]:
        """Other likelihoods and potentials, with the priors if asked for, and their gradient."""
        if self.extra is None:
            return 0.0, np.zeros(self.size)
        try:
            value, *gradient = self._extra(*self.split(z))
        except ParameterValueError as error:
            raise NumericalError(f"a parameter is outside its range: {error}") from None
        if not np.isfinite(value):
            term = next((repr(name) for name in self.forbidding(z)), "a prior")
            raise NumericalError(f"{term} has a log-probability that is not finite")
        return float(value), _joined(gradient)

    @cached_property
    def _others(self) -> list[Interpreter]:
        return [self.function([logp]) for logp in self.other_logps]

    def forbidding(self, z: Array) -> list[str]:
        """The other likelihoods and potentials that rule z out."""
        names = []
        for term, logp in zip(self.others, self._others, strict=True):
            with suppress(ParameterValueError):
                if np.isfinite(logp(*self.split(z))[0]).all():
                    continue
            names.append(term.name)
        return names

    @cached_property
    def elsewhere(self) -> Array:
        """The entries of z that other likelihoods and potentials depend on."""
        return self.reaching(self.other_logps)

    def only(self, priors: bool) -> ModelGraph:
        """The same graph with the priors as its only extra terms, or with all but them."""
        other = copy.copy(self)
        other.priors, other._prior = priors and self.priors, self._prior if priors else None
        other.extra = self._prior if priors else _total(self.other_logps)
        for cached in ("_extra", "informed"):
            vars(other).pop(cached, None)
        return other

    @cached_property
    def informed(self) -> Array:
        """The entries of z that the extra terms vary with. A flat prior does not."""
        mask = np.zeros(self.size, bool)
        if self.extra is not None:
            for step in np.random.default_rng(0).uniform(0.1, 0.9, self.size) * [[-1], [1]]:
                try:
                    mask |= _joined(self._extra(*self.split(self.initial + step))[1:]) != 0
                except ParameterValueError:
                    mask |= self.reaching([self.extra])
        return mask

    def log_prior(self, z: Array) -> float:
        """The priors' part of the extra terms."""
        return (
            0.0 if self._prior is None else float(self.function([self._prior])(*self.split(z))[0])
        )

    @cached_property
    def _natural(self) -> Callable[[Array], list[Array]]:
        return self.of_z(self._reported)

    def natural(self, z: Array) -> dict[str, Array]:
        """The variables on their own scale, and then the Deterministics of them."""
        values = self._natural(z)
        return {name: np.array(v, float) for name, v in zip(self.names, values, strict=True)}

    def natural_flat(self, z: Array) -> Array:
        return _joined(self._natural(z))

    @cached_property
    def copied(self) -> tuple[Array, Array]:
        """For each of `natural_flat` the entry of z that it is, or -1, and what the rest reach."""
        spans = {u.value: np.arange(self.size)[u.span] for u in self.unknowns}
        pairs = zip(self._reported, self._natural(self.initial), strict=True)
        entries = _joined([spans.get(v, np.full(value.size, -1)) for v, value in pairs])
        return entries.astype(int), self.reaching([v for v in self._reported if v not in spans])

    def tied(self, z: Array) -> Array:
        """Which of `natural_flat` are equal to a neighbour in an ordered vector."""
        natural = self.natural(z)
        marks = {name: np.zeros(value.shape, bool) for name, value in natural.items()}
        for u in (u for u in self.unknowns if isinstance(u.transform, Ordered) and u.name in marks):
            equal = natural[u.name][..., 1:] == natural[u.name][..., :-1]
            marks[u.name][..., 1:] |= equal
            marks[u.name][..., :-1] |= equal
        return _joined(list(marks.values())) > 0

    @cached_property
    def _densities(self) -> dict[str, Callable[[Array], Array]]:
        return {u.name: log_density(u.rv, self.data) for u in self.unknowns if not u.confined}

    def outside(self, z: Array) -> list[str]:
        """The variables whose priors rule their values out, as in a gap of a mixture."""
        if not self._densities:
            return []
        # A density may vanish on its bound, which is a value that a fit can reach.
        z = np.where(self.sides > 0, np.maximum(z, -20), z)
        near = self.natural(np.where(self.sides > 1, np.minimum(z, 20), z))
        return [name for name, f in self._densities.items() if not (f(near[name]) > -np.inf).all()]

    def _labelled(self, name: str, shape: tuple[int, ...]) -> list[str]:
        dims = self.dims.get(name) or [None] * len(shape)
        axes = [self.coords.get(d) or range(n) for d, n in zip(dims, shape, strict=False)]
        return (
            [f"{name}[{', '.join(map(str, entry))}]" for entry in product(*axes)]
            if shape
            else [name]
        )

    @cached_property
    def labels(self) -> list[str]:
        """Of `natural_flat`: `sigma`, `beta[0]`, or `beta[age]` where the model has coords."""
        values = self.natural(self.initial)
        return [label for name, v in values.items() for label in self._labelled(name, v.shape)]

    @property
    def owners(self) -> Array:
        """The name of the variable that each of `natural_flat` belongs to."""
        return np.repeat(self.names, [v.size for v in self.natural(self.initial).values()])

    @property
    def z_labels(self) -> list[str]:
        """The same, but by position for a variable whose unconstrained value has another shape."""
        values, labels = self.natural(self.initial), []
        for u in self.unknowns:
            numbered = [f"{u.name}[{k}]" for k in range(u.span.stop - u.span.start)]
            labels += (
                self._labelled(u.name, u.shape) if u.shape == values[u.name].shape else numbered
            )
        return labels

    def to_z(self, values: Mapping[str, Any], base: Array | None = None) -> Array:
        """From values on the natural scale. Variables that they leave out come from `base`."""
        if unknown := [name for name in values if name not in self.dims]:
            raise ValueError(
                f"The model has no variable {unknown[0]!r}. Its parameters, on their natural "
                f"scale, are {[u.name for u in self.unknowns]}."
            )
        if base is None and (missing := [u.name for u in self.unknowns if u.name not in values]):
            raise ValueError(f"No value was given for {missing}.")
        z = (self.initial if base is None else base).copy()
        natural = self.natural(z)
        known = self.data | {u.rv: natural[u.name] for u in self.unknowns}
        for u in (u for u in self.unknowns if u.name in values):
            value, shape = np.asarray(values[u.name], float), natural[u.name].shape
            if value.shape not in (shape, ()):
                raise ValueError(f"{u.name!r} has shape {shape}, but its value has {value.shape}.")
            known[u.rv] = np.broadcast_to(value, shape)
            z[u.span] = self._unconstrain(u.rv, u.transform, known).ravel()
            inside = np.isfinite(value).all() and not np.isnan(z[u.span]).any()
            if inside and not isinstance(u.transform, Box | None):
                # Shares that do not add up to one, and the like, come back changed.
                error = np.abs(self.natural(z)[u.name] - value)
                inside = (error <= 1e-5 * np.abs(value).max(initial=0) + 1e-12).all()
            if not inside or u.name in self.outside(z):
                raise ValueError(f"The value {value} lies outside the support of {u.name!r}.")
        return z


def _split(unknowns: Sequence[Unknown], z: Array) -> list[Array]:
    return [z[u.span].reshape(u.shape).astype(u.value.dtype) for u in unknowns]


def _interpreted(function: Interpreter, unknowns: Sequence[Unknown], z: Array) -> list[Array]:
    return function(*_split(unknowns, z))


def _total(logps: Sequence[Any]) -> Any:
    terms = [logp.sum() for logp in logps if logp is not None]
    return sum(terms[1:], terms[0]) if terms else None


def _joined(arrays: Sequence[Array]) -> Array:
    return np.concatenate([np.zeros(0), *(np.ravel(a) for a in arrays)])
