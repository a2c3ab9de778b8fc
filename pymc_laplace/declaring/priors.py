"""The variables of a formula's model: each with a weak prior, unless the user names another."""

from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.types import Array, Value
from pymc_laplace.declaring.coding import Input, Reader
from pymc_laplace.declaring.prior_text import as_numbers, described
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import aligned

WIDE = 2.5  # standard deviations of the predictor, as in rstanarm and Bambi


def _shape(labels: Sequence[Any] | None) -> tuple[int, ...]:
    return () if labels is None else (len(labels),)


def variable_name(wanted: str) -> str:
    """In a form that PyMC and netCDF take."""
    return wanted.replace("/", "÷").replace("::", ":").strip(":")


class Priors:
    """Declares the variables, dimensions and data of a formula, and keeps what is said of them.

    A `legacy` one declares them as the release that wrote format 1 did.
    """

    def __init__(self, model: pm.Model, given: Mapping[str, Any], legacy: bool) -> None:
        self.model, self.given, self.legacy = model, given, legacy
        self.rows = ""  # the name of their dimension
        self.unit = 1.0  # of the predictor: the responses' standard deviation, or 1 under a link
        self.mean_eta: Callable[[], Value]  # over the rows, once it is declared
        self.responses: Array  # as numbers, once they are read
        self.lines: dict[str, str] = {}  # that describe each prior
        self.remarks: set[str] = set()  # on several of the priors
        self.notes: list[str] = []  # on the model
        self.taken = {"chain", "draw"}
        self.chosen = set(given)  # the variables whose priors are the user's
        self.readers: dict[Input, Reader] = {}
        self.containers: dict[Input, str] = {}
        # The `ls` and the stretch that fields share, and the width of the first one's sites
        self.ranges: dict[str, tuple[Value, Value, float]] = {}

    def name(self, *wanted: str) -> str:
        """The first of these that is free."""
        names = list(map(variable_name, wanted))
        while (name := next((n for n in names if n not in self.taken), None)) is None:
            names.append(f"{names[-1]}_")
        self.taken.add(name)
        return name

    def dimension(self, name: str, labels: Sequence[Any]) -> str:
        self.model.add_coord(name := self.name(name), labels)
        return name

    def data(
        self, key: Input, name: str, values: Array, reader: Reader, *dims: str
    ) -> TensorVariable:
        """A pm.Data with these `dims` after the rows, which the `reader` fills from a new frame."""
        self.readers[key], self.containers[key] = reader, self.name(name)
        return pm.Data(self.containers[key], values, dims=(self.rows, *dims), borrow=True)

    def describe(self, name: str, distribution: Any, *args: Any) -> None:
        self.lines[name] = f"~ {distribution.__name__}({', '.join(map(as_numbers, args))})"

    def users(self, name: str, labels: Sequence[Any] | None = None) -> Value:
        """The user's prior of this name: fixed values, or a `.dist()` with the labels' shape."""
        prior, what, shape = self.given[name], f"priors[{name!r}]", _shape(labels)
        if not isinstance(prior, Variable):
            prior = inputs.numbers(aligned(prior, 0, tuple(labels) if labels else None, what), what)
            self.lines[name] = f"= {as_numbers(prior, 6)}"
        elif prior.name is None and prior.owner and hasattr(prior.owner.op, "dist_params"):
            self.lines[name] = f"~ yours: {described(prior)}"
        else:
            raise TypeError(
                f"{what} must be a number or a distribution without a name, such as "
                "pm.Normal.dist(0, 1)."
            )
        if tuple(n for n in getattr(prior, "type", prior).shape if n != 1) not in ((), shape):
            raise ValueError(f"{what} must have the shape {shape}, or be a single one.")
        if isinstance(prior, Variable):
            return change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])
        return pt.constant(np.broadcast_to(prior, shape), dtype="float64")

    def prior(
        self, name: str, distribution: Any, *args: Any, labels: Sequence[Any] | None = None
    ) -> Value:
        """The user's, or else this one."""
        if name in self.given:
            return self.users(name, labels)
        self.describe(name, distribution, *args)
        return distribution.dist(*args, size=_shape(labels))

    def register(
        self, name: str, prior: Any, labels: Sequence[Any] | None = None, **options: Any
    ) -> Value:
        """As a variable of the model, unless it is fixed."""
        if isinstance(prior, Constant):
            return prior
        dims = None if labels is None else (self.dimension(f"{name}_level", labels),)
        return self.model.register_rv(prior, name, dims=dims, **options)

    def declare(
        self, name: str, distribution: Any, *args: Any, labels: Sequence[Any] | None = None
    ) -> Value:
        """A number, or a vector with these labels."""
        name = self.name(name)
        return self.register(name, self.prior(name, distribution, *args, labels=labels), labels)

    def sd(
        self, name: str, spread: Array | float = 1.0, labels: Sequence[Any] | None = None
    ) -> Value:
        """Of an effect whose values move the predictor by `spread`."""
        return self.declare(name, pm.HalfNormal, WIDE * self.unit / spread, labels=labels)

    def positive(self, name: str, typical: float) -> Value:
        """A shape or a dispersion, within some orders of magnitude of the `typical` one."""
        return self.declare(name, pm.LogNormal, np.log(typical), 2)

    def refuse_unused(self) -> None:
        for name in (name for name in self.given if name not in self.lines):
            close = get_close_matches(str(name), self.lines, 1)
            hint = f"Is it {close[0]!r}? " if close else ""
            raise ValueError(f"`priors` names {name!r}. {hint}The model has {list(self.lines)}.")
