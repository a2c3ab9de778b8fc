"""A copy of a model, in which each observed GLMM is declared anew.

PyMC's `clone_model` refuses models with initial values, and has no way to add variables.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from itertools import cycle
from typing import Any

import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_laplace.core.methods.base import Method
from pymc_laplace.declaring.terms import Term, glmm_terms
from pymc_laplace.declaring.variable import with_method


class _Copies:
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
                new = node.clone_with_new_inputs([self(i) for i in node.inputs], strict=False)
                for old, output in zip(node.outputs, new.outputs, strict=True):
                    self.known.setdefault(old, output)
        return self.known[v]


def copy_model(model: pm.Model, declare: Callable[[list[Term], Any], Any]) -> pm.Model:
    """`declare` gets a GLMM's parts on the copied tensors, and its dims, in the new model."""
    terms, copied = glmm_terms(model), _Copies()

    def moved(term: Term) -> Term:
        data, params = ([copied(t) for t in own] for own in (term.data, term.params))
        return replace(term, rv=copied(term.rv), y=copied(term.y), data=data, params=params)

    with pm.Model(model=None, check_bounds=model.check_bounds) as new:
        for dim, length in model.dim_lengths.items():
            new.add_coord(dim, model.coords[dim], length=copied(length))
        for name, v in model.named_vars.items():  # each comes after those that it depends on
            dims = model.named_vars_to_dims.get(name)
            if parts := [moved(term) for term in terms if term.rv is v]:
                copied.known[v] = declare(parts, dims)
            elif v in model.observed_RVs:
                new.register_rv(copied(v), name, observed=copied(model.rvs_to_values[v]), dims=dims)
            elif v in model.free_RVs:
                new.register_rv(
                    copied(v),
                    name,
                    dims=dims,
                    default_transform=model.rvs_to_transforms[v],
                    initval=copied(model.rvs_to_initial_values.get(v)),
                )
            elif v in model.potentials:
                pm.Potential(name, copied(v), dims=dims)
            elif v in model.deterministics:
                copied.known[v] = pm.Deterministic(name, copied(v), dims=dims)
            else:
                new.register_data_var(copied(v), dims=dims)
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
