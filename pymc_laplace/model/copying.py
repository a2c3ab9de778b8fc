"""A copy of a model, in which each observed GLMM is declared anew.

PyMC's `clone_model` refuses models with initial values, and has no way to add variables.
"""

import copy
from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from typing import Any, Literal

import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_laplace.core.methods.base import Method
from pymc_laplace.declaring.observed import ObservedGLMM, observed_glmms
from pymc_laplace.declaring.record import Record
from pymc_laplace.declaring.variable import glmm_variable, tied_to_earlier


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
    variables = []
    for name, v in model.named_vars.items():
        dims = model.named_vars_to_dims.get(name)
        if v in model.observed_RVs:
            variables.append(Named(v, "observed", dims, model.rvs_to_values[v]))
        elif v in model.free_RVs:
            start = model.rvs_to_initial_values.get(v)
            variables.append(Named(v, "free", dims, start, model.rvs_to_transforms[v]))
        elif v in model.potentials:
            variables.append(Named(v, "potential", dims))
        else:
            variables.append(
                Named(v, "deterministic" if v in model.deterministics else "data", dims)
            )
    return variables


def copy_dims(
    model: pm.Model, new: pm.Model, copy: Callable[[Any], Any], without: Container[str] = ()
) -> None:
    for dim, length in model.dim_lengths.items():
        if dim not in without:
            new.add_coord(dim, model.coords[dim], length=copy(length))


def copy_model(model: pm.Model, declare: Callable[[ObservedGLMM, Any], Any]) -> pm.Model:
    """`declare` gets a GLMM on the copied tensors, and its dims, in the new model.

    Its `places` still are those of the original.
    """
    glmms, copied = {glmm.rv: glmm for glmm in observed_glmms(model)}, GraphCopy()
    with pm.Model(model=None, check_bounds=model.check_bounds) as new:
        copy_dims(model, new, copied)
        for named in inventory(model):
            if glmm := glmms.get(named.variable):
                record = glmm.record.mapped(copied)
                moved = replace(glmm, rv=copied(glmm.rv), y=copied(glmm.y), record=record)
                copied.known[named.variable] = declare(moved, named.dims)
            else:
                named.copied(copied).register(new)
    return new


def model_with_records(model: pm.Model, change: Callable[[ObservedGLMM], Record]) -> pm.Model:
    """A copy in which each GLMM has the record that the function gives."""

    def declare(glmm: ObservedGLMM, dims: Any) -> Any:
        rng, size, *_ = glmm.rv.owner.inputs
        new = pm.modelcontext(None)
        rv = glmm_variable(tied_to_earlier(change(glmm), new), glmm.rv.dtype, size, rng)
        return new.register_rv(rv, glmm.name, observed=glmm.y, dims=dims)

    return copy_model(model, declare)


def model_with_method(model: pm.Model, *methods: Method | None) -> pm.Model:
    """A copy whose submodels use one method, or one each. With None they keep their own."""

    # GLMMs that share an effect must keep one method.
    tied = [other for other in observed_glmms(model) if other.record.seeds]

    def with_method(glmm: ObservedGLMM) -> Record:
        positions = [t for g in (tied if glmm.record.seeds else [glmm]) for t in g.positions]
        asked = filter(None, (methods[t % len(methods)] for t in positions))
        best = max(asked, key=lambda method: method.rank, default=glmm.record.method)
        return replace(glmm.record, method=best)  # its submodels share one

    return model_with_records(model, with_method)
