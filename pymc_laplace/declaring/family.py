"""The contract of a family: its form in PyMC, what users call, and how the front ends find it."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable
from scipy.special import logit

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.types import Array, Value, distinct_names
from pymc_laplace.declaring.coding import Reader
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.predictor import Predictor
from pymc_laplace.declaring.priors import Priors
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import row_labels


@dataclass(frozen=True)
class FamilyForm(Family):
    """A family that PyMC can write out. These methods find tensors as its inputs."""

    standard: ClassVar[bool] = True  # whether `dist` takes all its responses, and gives their logp
    takes_zeros: ClassVar[bool] = False  # whether Hurdle takes it, and if it counts, ZeroInflated

    @property
    def integer(self) -> bool:
        """Whether every response that it takes is whole."""
        return self.whole

    @property
    def of_log_mean(self) -> "FamilyForm":
        """Under the log link, the same family with the log of its mean as the predictor."""
        return self

    @abstractmethod
    def dist(self, f: TensorVariable) -> TensorVariable:
        """y given f, as a PyMC `.dist()`."""

    def logp(self, y: TensorVariable, f: TensorVariable) -> TensorVariable:
        return pm.logp(self.dist(f), y)

    def weighted_logp(
        self, y: TensorVariable, f: TensorVariable, weights: TensorVariable
    ) -> TensorVariable:
        """Zero for a row that is missing, has no weight, or has neither exposure nor a count."""
        counts = (
            ~pt.isnan(y) & (weights > 0) & ~(pt.isneginf(f) & pt.eq(y, 0) & np.array(self.vanishes))
        )
        y, f = pt.where(counts, y, self.placeholder), pt.where(counts, f, 0.0)
        return pt.where(counts, weights * self.logp(y, f), 0.0)

    def positions(self, which: Any) -> Array:
        """The data `which`, from the keys of its families."""
        raise ValueError("`which` applies to the ByRow family alone.")

    def support_point(self, f: TensorVariable) -> TensorVariable:
        return pt.full_like(f, self.placeholder)


class DeclaredFamily:
    _predictors: Mapping[str, Predictor] = MappingProxyType({})  # by the inputs they stand for

    def __init__(self, form: FamilyForm, *values: Any) -> None:
        """`values` are those of the form's data, and then of its parameters or their predictors."""
        keys = distinct_names(form.input_names)
        given = dict(zip(keys, values, strict=True))
        self._predictors = {key: v for key, v in given.items() if isinstance(v, Predictor)}
        if data := [key for key in keys[: len(form.data_names)] if key in self._predictors]:
            raise TypeError(f"`{data[0]}` must be data, and a Predictor stands for a parameter.")
        roles = dict(zip(keys[len(form.data_names) :], form.roles, strict=True))
        self._links = {key: p._link_for(roles[key]) for key, p in self._predictors.items()}
        given |= {key: predictor._eta for key, predictor in self._predictors.items()}
        pairs = list(zip(form.input_names, given.values(), strict=True))
        self._form, self._row_labels = form, row_labels(**dict(pairs))
        self._inputs = [inputs.column_tensor(value, name) for name, value in pairs]

    @property
    def _arguments(self) -> list[Any]:
        """Its inputs, as another family that is built on it takes them."""
        pairs = zip(distinct_names(self._form.input_names), self._inputs, strict=True)
        return [self._predictors[k]._with(v) if k in self._predictors else v for k, v in pairs]

    @property
    def _effects(self) -> list[tuple[str, DeclaredEffect]]:
        """With their names."""
        return [pair for p in self._predictors.values() for pair in p._effects.items()]

    @property
    def _filled(self) -> FamilyForm:
        return self._form.given(self._inputs)

    def _tensors(self) -> list[TensorVariable]:
        """Behind which are all its data and variables."""
        effects = (effect._effect for _, effect in self._effects)
        return [*self._inputs, *(v for effect in effects for v in effect.parameters.values())]

    def _mapped(self, change: Callable[[TensorVariable], TensorVariable]) -> "DeclaredFamily":
        """A copy on other rows, whose inputs have been through this function."""
        other = copy.copy(self)
        other._inputs, other._row_labels = list(map(change, self._inputs)), {}
        return other

    def _modelled(self, name: str, predictor: Predictor) -> "DeclaredFamily":
        """With a predictor in the place of this parameter."""
        keys = distinct_names(self._form.input_names)
        values = dict(zip(keys, self._arguments, strict=True)) | {name: predictor}
        return DeclaredFamily(self._form, *values.values())

    def _coded(self, observed: Any) -> Any:
        """The responses as numbers, if it has its own way to read them."""
        return observed

    def _for(self, y: Array | None) -> "DeclaredFamily":
        """Itself, unless its form depends on the rows. `y` is NaN where it is not known."""
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def check_family(family: Any) -> None:
    if not isinstance(family, DeclaredFamily):
        raise TypeError(f"`family` must be an instance such as pml.Poisson(), not {family!r}.")


class Typical(NamedTuple):
    """A typical value of the predictor, and its unit. Beside cutpoints it has no `centre`."""

    centre: float | None
    unit: float = 1.0


@dataclass
class FormulaFamily:
    """It reads the left side of a formula, and declares the family with its default priors.

    A subclass that sets `names` is known to every formula; any after the first are aliases. It also
    reads the responses for a family of its `form` that the user has `given`.
    """

    names: ClassVar[tuple[str, ...]] = ()
    form: ClassVar[type[FamilyForm]] = FamilyForm  # type: ignore[type-abstract]
    options: ClassVar[tuple[str, ...]] = ()  # that it takes: "trials", "dispersion" or "se"
    columns: ClassVar[tuple[str, ...]] = ()  # of the frame, that it reads by name
    kept: ClassVar[tuple[str, ...]] = ()  # for predictions, if the frame has them

    priors: Priors
    frame: pd.DataFrame
    response: Reader
    factor: pd.Series | None  # the response's column, if it holds labels
    trials: Reader | None
    weights: Reader | None
    link: str | None
    has_zero_formula: bool
    given: DeclaredFamily | None
    se: Reader | None
    modelled: Callable[[float], Predictor] | None  # declares a dispersion near a typical value
    note: str | None = None  # on how it has read the responses

    def __init_subclass__(cls) -> None:
        if "names" in vars(cls):
            FORMULA_FAMILIES[cls.names[0]] = cls

    def __post_init__(self) -> None:
        self.y = self.read()

    @property
    def link_name(self) -> str:
        """That of the user's own family, or the one that was asked for, or the default."""
        if self.given is not None and self.names:
            return self.given._form.link_name
        return self.link or self.form.link_name

    def read(self) -> Array:
        return self.response.read(self.frame)

    def typical(self) -> Typical:
        """To which the default priors are scaled."""
        y, link = self.y, self.form.link_name
        if link == "log":
            return Typical(float(np.log((y[y > 0].sum() or 1) / len(y))))
        if link == "logit":
            return typical_log_odds(y.sum(), len(y))
        if link == "identity" and self.names:
            return Typical(float(y.mean()), float(y.std()) or 1.0)
        return Typical(0.0, max(float(np.sqrt(np.mean(y**2))), 1.0))

    def declare(self) -> DeclaredFamily:
        """The family, with a variable for each of its parameters."""
        raise NotImplementedError

    def dispersion(self, name: str, typical: float) -> Value:
        return self.modelled(typical) if self.modelled else self.priors.positive(name, typical)

    def sigma(self, unit: float) -> Value:
        """A dispersion that is a standard deviation in this unit."""
        if self.modelled:
            return self.modelled(unit)
        return self.priors.sd("sigma", self.priors.unit / unit)

    def adapt(self, family: DeclaredFamily) -> DeclaredFamily:
        """The user's own family, as these responses need it."""
        return family

    def observed(self) -> Array:
        """The responses as that family takes them."""
        return self.y


def typical_log_odds(successes: float, trials: float) -> Typical:
    share = (successes + 0.5) / (trials + 1)
    return Typical(float(logit(share)) if 0 < share < 1 else 0.0)


@dataclass(frozen=True)
class FamilyPattern:
    """`marginalize` tries each one that has been made on any variable of this PyMC `distribution`.

    `arguments` takes the parameters of PyMC's Op at a predictor of zero, and gives those of
    `family`. The pattern holds if that family's `dist` then has the same parameters at all
    predictors. A special case of that distribution, as pm.Bernoulli is, lacks the leading ones.
    """

    distribution: type
    family: Callable[..., DeclaredFamily]
    arguments: Callable[..., Sequence[TensorVariable]]
    # The inverse link of f from the Op's parameters, for a response whose effects all lie elsewhere
    mean: Callable[..., TensorVariable] | None = None

    def __post_init__(self) -> None:
        FAMILY_PATTERNS.append(self)


FORMULA_FAMILIES: dict[str, type[FormulaFamily]] = {}  # by the first of their names
FAMILY_PATTERNS: list[FamilyPattern] = []
