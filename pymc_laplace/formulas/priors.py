"""The variables of a formula's model: each with a weak prior, unless the user names another."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable

from pymc_laplace.core.types import Array
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import aligned

WIDE = 2.5  # standard deviations of the predictor, as in rstanarm and Bambi


def _shown(value: Any) -> str:
    values = [f"{own:.3g}" for own in np.ravel(value)]
    if len(set(values)) == 1:
        return values[0]
    return f"[{', '.join(values[:4] + ['...'] * (len(values) > 4))}]"


class Priors:
    """`unit` is the predictor's: the responses' standard deviation, or 1 under a link."""

    def __init__(self, model: pm.Model, given: Mapping[str, Any]) -> None:
        self.model, self.given, self.unit = model, given, 1.0
        self.lines: dict[str, str] = {}
        self.taken = {"chain", "draw"}

    def name(self, *wanted: str) -> str:
        """The first of these that is free, in a form that PyMC and netCDF take."""
        names = [own.replace("/", "÷").replace("::", ":").strip(":") for own in wanted]
        while (name := next((n for n in names if n not in self.taken), None)) is None:
            names.append(f"{names[-1]}_")
        self.taken.add(name)
        return name

    def dimension(self, name: str, labels: Sequence[Any]) -> str:
        self.model.add_coord(name := self.name(name), labels)
        return name

    def default(self, name: str, kind: Any, *args: Any) -> Any:
        """The user's prior of this name, or else this one, as a `.dist()` or as fixed values."""
        if name not in self.given:
            self.lines[name] = f"~ {kind.__name__}({', '.join(map(_shown, args))})"
            return kind.dist(*args)
        own = self.given[name]
        if not isinstance(own, Variable):
            self.lines[name] = f"= {_shown(inputs.numbers(own, f'priors[{name!r}]'))}"
            return own
        if own.name is not None or own.owner is None or not hasattr(own.owner.op, "dist_params"):
            raise TypeError(
                f"priors[{name!r}] must be a number or a distribution without a name, such as "
                "pm.Normal.dist(0, 1)."
            )
        kind, params = getattr(own.owner.op, "name", ""), own.owner.op.dist_params(own.owner)
        values = ", ".join(_shown(p.data) if hasattr(p, "data") else "..." for p in params)
        self.lines[name] = f"~ yours: {kind}({values})"
        return own

    def declare(self, name: str, kind: Any, *args: Any, labels: Any = None, **options: Any) -> Any:
        """A number, or a vector with these labels."""
        prior, shape = self.default(name := self.name(name), kind, *args), np.shape(labels)[:1]
        if not isinstance(prior, Variable):
            prior = aligned(prior, 0, labels and tuple(labels), f"priors[{name!r}]")
            prior = inputs.numbers(prior, f"priors[{name!r}]")
        if tuple(n for n in getattr(prior, "type", prior).shape if n != 1) not in ((), shape):
            raise ValueError(f"priors[{name!r}] must have the shape {shape}, or be a single one.")
        if not isinstance(prior, Variable):
            return pt.constant(np.broadcast_to(prior, shape), dtype="float64")
        dims = None if labels is None else (self.dimension(f"{name}_level", labels),)
        size = shape[: len(shape) - prior.owner.op.ndim_supp]
        return self.model.register_rv(change_dist_size(prior, size), name, dims=dims, **options)

    def sd(self, name: str, spread: Array | float = 1.0, labels: Any = None) -> Any:
        """Of an effect whose values move the predictor by `spread`."""
        return self.declare(name, pm.HalfNormal, WIDE * self.unit / spread, labels=labels)

    def refuse_unused(self) -> None:
        for name in (name for name in self.given if name not in self.lines):
            close = get_close_matches(str(name), self.lines, 1)
            hint = f"Is it {close[0]!r}? " if close else ""
            raise ValueError(f"`priors` names {name!r}. {hint}The model has {list(self.lines)}.")
