"""Which variables are random effects, as opposed to coefficients and other parameters."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.graph.traversal import toposort
from pytensor.tensor.einsum import Einsum
from pytensor.tensor.math import Dot
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.marginalizing.gaussians import is_structured, unsupported_reason
from pymc_laplace.marginalizing.refusals import refusal
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.model.copying import Named
from pymc_laplace.tensors.graphs import behind, op_of, value_parents

# What a non-centred effect multiplies by its scale
_STANDARD = (
    *(pm.Normal, pm.MvNormal, pm.ZeroSumNormal, pm.MatrixNormal, pm.KroneckerNormal),
    *(pm.StudentT, pm.MvStudentT, pm.Cauchy, pm.Laplace, pm.Logistic, pm.SkewNormal),
)
_LINKS = (ps.Exp, ps.Sigmoid, ps.Erf, ps.Erfc, ps.Softplus)  # of a scale, or of a fixed predictor


class Roles:
    """An effect is an array whose prior has free parameters, before or after it is scaled."""

    def __init__(self, variables: Sequence[Named], trial: TrialPoint) -> None:
        self.named, self.trial = {named.name: named for named in variables}, trial
        self.free = [named.variable for named in variables if named.kind == "free"]
        terms = [named.variable for named in variables if named.kind in ("observed", "potential")]
        self.stops = {named.variable for named in variables if named.kind in ("free", "observed")}
        reached = set(behind(terms))
        self.arrays = [rv for rv in self.free if rv in reached and self._size(rv) > 1]
        self.parents: dict[Any, frozenset[Any]] = {rv: frozenset([rv]) for rv in self.free}
        self.clients: dict[Any, list[Any]] = {}
        for v in (v for node in toposort(terms) for v in node.outputs if v in reached):
            for parent in value_parents(v):
                self.clients.setdefault(parent, []).append(v)
            if v not in self.stops:
                self.parents[v] = self._free_behind(value_parents(v))

    def _size(self, v: TensorVariable) -> int:
        return int(np.prod(self.trial.shape(v)))

    def _free_behind(self, tensors: Iterable[TensorVariable]) -> frozenset[Any]:
        return frozenset().union(*(self.parents.get(v, ()) for v in tensors))

    def is_hierarchical(self, rv: TensorVariable) -> bool:
        return bool(self._free_behind(rv.owner.inputs))

    def _multipliers(self, rv: TensorVariable) -> frozenset[Any]:
        """The free variables that multiply it, before any other is added to it."""
        multipliers, todo, seen = frozenset[Any](), [rv], set()
        while todo:
            for v in (v for v in self.clients.get(todo.pop(), ()) if v not in seen):
                seen.add(v)
                op, others = op_of(v), self.parents.get(v, frozenset()) - {rv}
                if v in self.stops or hasattr(op, "dist_params") or isinstance(op, _LINKS):
                    continue
                if isinstance(op, ps.Mul | ps.TrueDiv | Dot | Einsum) or "Solve" in str(op):
                    multipliers |= others
                if not others and hasattr(v.type, "shape") and self._size(v) > 1:
                    todo.append(v)
        return multipliers

    def effects(self) -> list[TensorVariable]:
        sure = {rv for rv in self.arrays if self.is_hierarchical(rv) or is_structured(rv)}
        standard = (rv for rv in self.arrays if isinstance(rv.owner.op, _STANDARD))
        scaled = {rv: by for rv in standard if rv not in sure and (by := self._multipliers(rv))}
        # In a product of two arrays one is the effect, and the other its loadings.
        sure |= {rv for rv, by in scaled.items() if by.isdisjoint({*scaled, *sure})}
        for rv, by in scaled.items():
            if rv not in sure and by.isdisjoint(sure):
                other = next(v for v in self.free if v in by and v in scaled)
                raise ValueError(
                    f"{rv.name!r} and {other.name!r} multiply each other, so only one of them can "
                    "be integrated out. Name it in `variables`."
                )
        return [rv for rv in self.free if rv in sure]

    def chosen(self, variables: Any) -> list[TensorVariable]:
        """In the model's order. Each is a Gaussian variable of a kind that can be read."""
        effects = self.effects() if variables is None else self._listed(variables)
        if not effects:
            fixed = [rv.name for rv in self.arrays if not unsupported_reason(self.named[rv.name])]
            hint = f" {fixed} have priors without free parameters, as coefficients do. To "
            raise ValueError(
                "The model has no random effects to integrate out."
                + (hint + "integrate some of them, name those in `variables`.") * bool(fixed)
            )
        for rv in effects:
            if reason := unsupported_reason(self.named[rv.name]):
                raise refusal([rv], reason)
        return effects

    def _listed(self, variables: Any) -> list[TensorVariable]:
        given = (
            [variables] if isinstance(variables, str) or hasattr(variables, "owner") else variables
        )
        wanted = set()
        for name in (getattr(entry, "name", entry) for entry in given):
            if (entry := self.named.get(name)) is None or entry.kind not in (
                "free",
                "deterministic",
            ):
                raise ValueError(
                    f"`variables` names {name!r}, which is no free variable or Deterministic of "
                    f"the model. Its free variables are {[rv.name for rv in self.free]}."
                )
            roots = [v for v in behind([entry.variable], self.stops) if v in self.free]
            if entry.kind == "deterministic":  # such as a GP, or sigma * z
                roots = [rv for rv in roots if rv in self.arrays and self._may_be_effect(rv)]
                if len(roots) > 1:
                    roots = [rv for rv in self.effects() if rv in roots]
            if not roots:
                raise ValueError(f"{name!r} has no random effect behind it. Name a free variable.")
            wanted.update(roots)
        if not wanted:
            raise ValueError("`variables` is empty. Name a variable, or pass None to find them.")
        return [rv for rv in self.free if rv in wanted]

    def _may_be_effect(self, rv: TensorVariable) -> bool:
        return isinstance(rv.owner.op, _STANDARD) or is_structured(rv) or self.is_hierarchical(rv)
