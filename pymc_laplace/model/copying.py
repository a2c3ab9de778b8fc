"""A copy of a model, in which each observed GLMM is declared anew.

PyMC's `clone_model` refuses models with initial values, and has no way to add variables.
"""

import copy
from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any, Literal

import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_laplace.core.methods.base import Method
from pymc_laplace.declaring.terms import Term, glmm_terms
from pymc_laplace.declaring.variable import with_method


class GraphCopy:
    """The copy of each variable of a graph. Data and generators are copied too."""

    def __init__(self) -> None:
        self.known: dict[Variable, Variable] = {}

    def __call__(self, v: Any) -> Any:
        if not isinstance(v, Variable):
            return v
        if v not in self.known and v.owner is None:
            self.known[v] = copy.deepcopy(v) if isinstance(v, SharedVariable) else v
        elif v not in self.known:
            for node in toposort([v], list(self.known)):
                for old, output in zip(node.outputs, self.outputs(node), strict=True):
                    output.name = old.name or output.name
                    self.known.setdefault(old, output)
        return self.known[v]

    def outputs(self, node: Apply) -> list[Variable]:
        return node.clone_with_new_inputs([self(i) for i in node.inputs], strict=False).outputs


@dataclass(frozen=True, eq=False)
class Named:
    """A variable as a model holds it. `value` is its observed or its initial one."""

    variable: Any
    kind: Literal["free", "observed", "potential", "deterministic", "data"]
    dims: Any = None
    value: Any = None
    transform: Any = None

    @property
    def name(self) -> str:
        return self.variable.name

    def copied(self, copy: Callable[[Any], Any]) -> "Named":
        return replace(self, variable=copy(self.variable), value=copy(self.value))

    def register(self, model: pm.Model) -> None:
        v, dims = self.variable, self.dims
        if self.kind == "observed":
            model.register_rv(v, v.name, observed=self.value, dims=dims)
        elif self.kind == "free":
            options = {"default_transform": self.transform, "initval": self.value}
            model.register_rv(v, v.name, dims=dims, **options)
        elif self.kind == "data":
            model.register_data_var(v, dims=dims)
        else:
            (model.potentials if self.kind == "potential" else model.deterministics).append(v)
            model.add_named_variable(v, dims)


def inventory(model: pm.Model) -> list[Named]:
    """Each variable comes after those that it depends on."""
    found = []
    for name, v in model.named_vars.items():
        dims = model.named_vars_to_dims.get(name)
        if v in model.observed_RVs:
            found.append(Named(v, "observed", dims, model.rvs_to_values[v]))
        elif v in model.free_RVs:
            start = model.rvs_to_initial_values.get(v)
            found.append(Named(v, "free", dims, start, model.rvs_to_transforms[v]))
        elif v in model.potentials:
            found.append(Named(v, "potential", dims))
        else:
            found.append(Named(v, "deterministic" if v in model.deterministics else "data", dims))
    return found


def copy_dims(
    model: pm.Model, new: pm.Model, copy: Callable[[Any], Any], without: Container[str] = ()
) -> None:
    for dim, length in model.dim_lengths.items():
        if dim not in without:
            new.add_coord(dim, model.coords[dim], length=copy(length))


def copy_model(model: pm.Model, declare: Callable[[list[Term], Any], Any]) -> pm.Model:
    """`declare` gets a GLMM's parts on the copied tensors, and its dims, in the new model."""
    terms, copied = glmm_terms(model), GraphCopy()

    def moved(term: Term) -> Term:
        data, params = ([copied(t) for t in own] for own in (term.data, term.params))
        return replace(term, rv=copied(term.rv), y=copied(term.y), data=data, params=params)

    with pm.Model(model=None, check_bounds=model.check_bounds) as new:
        copy_dims(model, new, copied)
        for own in inventory(model):
            if parts := [moved(term) for term in terms if term.rv is own.variable]:
                copied.known[own.variable] = declare(parts, own.dims)
            else:
                own.copied(copied).register(new)
    return new


def model_with_method(model: pm.Model, *methods: Method | None) -> pm.Model:
    """A copy whose GLMMs use one method, or one each. With None they keep their own."""
    chosen: dict[str, Method | None] = {}
    for term, method in zip(glmm_terms(model), cycle(methods), strict=False):
        known = chosen.setdefault(term.name, method)
        if method and (known is None or method.rank > known.rank):  # a hurdle's parts share one
            chosen[term.name] = method

    def declare(parts: list[Term], dims: Any) -> Any:
        term = parts[0]
        rv = term.rv if (method := chosen[term.name]) is None else with_method(term.rv, method)
        return pm.modelcontext(None).register_rv(rv, term.name, observed=term.y, dims=dims)

    return copy_model(model, declare)
