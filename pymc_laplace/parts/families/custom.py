"""`Custom`."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.families.base import Density
from pymc_laplace.core.families.numerical import EVERYWHERE, NumericalFamily
from pymc_laplace.core.parameter_links import ParameterLink
from pymc_laplace.core.roles import FINITE, Role
from pymc_laplace.core.types import Array, regroup
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm
from pymc_laplace.declaring.predictor import Predictor
from pymc_laplace.parts.families.smoothness import smoothness
from pymc_laplace.parts.families.traced import TracedDistribution, detach, trials
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import row_labels
from pymc_laplace.tensors.formulas import NotDifferentiableError
from pymc_laplace.tensors.interpreter import Interpreter
from pymc_laplace.tensors.rowwise import NotRowwiseError

SIZES = (0.5, 1.5, 0.01, 40.0)  # of the variables, in the checks at declaration


class _CustomDensity(Density):
    def __init__(self, traced: TracedDistribution, y: Array, values: Sequence[Array]) -> None:
        self.traced, self.given, self.constant = traced, (y, *values), np.zeros(np.shape(y))

    def _full(self, derivatives: list[Array], f: Array) -> list[Array]:
        shape = np.broadcast_shapes(np.shape(f), *map(np.shape, self.given))
        return [d if np.shape(d) == shape else d + np.zeros(shape) for d in derivatives]

    def derivatives(self, f: Array, order: int) -> list[Array]:
        """Far out, a normaliser may underflow. The density then counts as not existing."""
        value, *slopes = self._full(self.traced.derivatives(order)(f, *self.given), f)
        sound = value < (1e-6 if self.traced.whole else np.inf)
        for d in slopes[:2]:
            sound &= np.isfinite(d)
        return [np.where(sound, value, np.nan), *slopes]

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        flat = self._full(self.traced.slopes(order)(f, *self.given), f)
        return list(map(list, regroup(flat, [order + 1] * (len(flat) // (order + 1)))))


@dataclass(frozen=True)
class _Custom(NumericalFamily, FamilyForm):
    traced: TracedDistribution
    continuous: int  # derivatives
    has_cdf: bool
    values: tuple[Any, ...]
    name = "Custom"
    standard = False
    placeholder = 1.0

    @property
    def whole(self) -> bool:  # type: ignore[override]
        return self.traced.whole

    @property
    def smoothness(self) -> int:  # type: ignore[override]
        return self.continuous

    @property
    def data_names(self) -> tuple[str, ...]:
        return tuple(leaf.stand_in.name for leaf in self.traced.owners if not leaf.free)

    @property
    def roles(self) -> tuple[Role, ...]:
        free = self.traced.owners[self.traced.data :]
        return tuple(Role(leaf.stand_in.name, "other", FINITE) for leaf in free)

    @property
    def inputs(self) -> tuple[Any, ...]:
        return self.values

    def given(self, inputs: Sequence[TensorVariable]) -> Self:
        return replace(self, values=(*inputs, *self.values[len(inputs) :]))

    def check(self, y: Array) -> None:
        problem = "`observed` has fractions, but the distribution of Custom is discrete"
        refuse_rows(self.whole & (y % 1 > 0), y, problem, "Choose a continuous one.")

    def density(self, y: Array) -> Density:
        return _CustomDensity(self.traced, y, self.values)

    def _log_cdf(self, y: Array, f: Array) -> Array:
        if not self.has_cdf:
            raise ValueError(
                "This needs the distribution function of the responses, and PyMC has no `logcdf` "
                "for the distribution of Custom, or one that contradicts its density. A "
                "pm.CustomDist can be given one."
            )
        (log_cdf,) = self.traced.log_cdf()(f, np.floor(y) if self.whole else y, *self.values)
        return np.minimum(log_cdf, 0.0)

    def atoms_at(self, y: Array, f: Array) -> Array:
        if self.whole or not self.has_cdf:
            return self.atoms(y)
        jump = self.cdf(y, f) - self.cdf(np.nextafter(y, -np.inf), f)
        return (jump > 1e-12) & np.isclose(
            jump, np.exp(self.density(y).derivatives(f, 0)[0]), 1e-3, 0
        )

    def cdf(self, y: Array, f: Array) -> Array:
        return np.exp(self._log_cdf(y, f))

    def sf(self, y: Array, f: Array) -> Array:
        return -np.expm1(self._log_cdf(y, f))

    def inverse_link(self, f: Array) -> Array:
        mean = self.traced.mean()(f, None, *self.values)
        return mean[0] + np.zeros(np.shape(f)) if mean else super().inverse_link(f)

    def draw(self, f: Array, rng: np.random.Generator) -> Array:
        if values := self.traced.own_parameters()(f, None, *self.values):
            op = self.traced.rv.owner.op
            params = zip(values, op.dist_params(self.traced.rv.owner), strict=True)
            return op.rng_fn(rng, *(np.asarray(x, v.dtype) for x, v in params), f.shape)
        return super().draw(f, rng)

    def dist(self, f: TensorVariable) -> TensorVariable:
        return self.traced.on(f, self.values)

    def logp(self, y: TensorVariable, f: TensorVariable) -> TensorVariable:
        return pm.logp(self.dist(f), pt.cast(y, self.traced.rv.dtype))


class Custom(DeclaredFamily):
    """Any PyMC distribution of one number, censored and truncated ones included.

    PyTensor gives the derivatives. The log-density must have two continuous ones in the
    predictor, and four for the second order.

    Parameters
    ----------
    dist
        `dist(f, *params)` returns a `.dist()`, with the link written in. The predictor `f` is a
        vector, and each row may depend only on its own entry. The function may also use the
        model's variables and data directly.
    *params
        Numbers, columns or expressions, for `dist`. A `Predictor` among them arrives as a vector on
        the parameter's own scale, and takes the name of that argument of `dist`.

    Examples
    --------
    Weibull survival times, of which those without an event are censored:

    >>> import numpy as np, pymc as pm, pymc_laplace as pml
    >>> def survival(f, shape, end):
    ...     return pm.Censored.dist(pm.Weibull.dist(shape, pm.math.exp(f)), None, end)
    >>> family = pml.Custom(survival, 1.5, [np.inf, np.inf, 4.0])
    >>> with pm.Model() as model:
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[0.7, 2.1, 4.0])
    >>> round(pml.loglik(model, {"mu": 1.0}), 2)
    -4.59
    """

    def __init__(self, dist: Callable[..., Any], *params: Any) -> None:
        if not callable(dist) or isinstance(dist, type | TensorVariable):
            raise TypeError(
                "`dist` must be a function of the predictor, such as "
                f"lambda f, sigma: pm.Gumbel.dist(f, sigma), not {dist!r}."
            )
        names = [f"params[{k}]" for k in range(len(params))]
        fixed = [p._eta if isinstance(p, Predictor) else p for p in params]
        self._row_labels = row_labels(**dict(zip(names, fixed, strict=True)))
        self._params, tensors, self._predictors = list(params), [], {}
        for k, (given, name) in enumerate(zip(params, names, strict=True)):
            if isinstance(given, Predictor):
                self._params[k] = given._with(inputs.column_tensor(given._eta, name))
                tensors.append(pt.dvector(_argument(dist, k)))
                self._predictors[tensors[-1].name] = self._params[k]
            else:
                tensors.append(tensor := inputs.tensor(given, name))
                tensor.name = tensor.name or (None if tensor.owner else name)
                self._params[k] = tensor
        self._stand_ins = [v for v in tensors if v.name in self._predictors and not v.owner]
        self._f = pt.dvector("f")
        with pm.Model(model=None) as scratch:
            rv = dist(self._f, *tensors)
        if scratch.named_vars or not isinstance(rv, TensorVariable):
            raise TypeError("`dist` must return a `.dist()`, and declare no variable of a model.")
        if rv.ndim != 1 or self._f not in ancestors([rv]):
            raise ValueError("`dist` must give one number for each entry of the predictor `f`.")
        if unused := [v.name for v in self._stand_ins if v not in ancestors([rv])]:
            raise ValueError(f"`dist` does not use the Predictor {unused[0]!r}.")
        self._dist, self._rv = dist, rv
        self._inputs = [predictor._eta for predictor in self._predictors.values()]

    def _tensors(self) -> list[Any]:
        given = (p for p in self._params if not isinstance(p, Predictor))
        return [*super()._tensors(), *given, self._rv]

    def _mapped(self, change: Callable[[Any], Any]) -> DeclaredFamily:
        params = (
            p._with(change(p._eta)) if isinstance(p, Predictor) else change(p) for p in self._params
        )
        return Custom(self._dist, *params)

    def _for(self, y: Array | None) -> DeclaredFamily:
        if y is None:
            raise ValueError("Custom needs the number of rows. Pass `shape` to the GLMM.")
        traced, given = detach(self._rv, self._f, len(y), self._stand_ins)
        predictors = list(self._predictors.values())
        links = (ParameterLink(predictor._link) for predictor in predictors)
        pairs = zip(links, predictors, strict=True)
        tensors = [*given, *(link.inverse(p._eta, pt.exp, pt.sigmoid) for link, p in pairs)]
        form = _Custom(traced, 5, True, (None,) * len(tensors))
        form.check(y)
        try:
            traced.slopes(4), traced.derivatives(5)
        except (NotRowwiseError, NotImplementedError) as error:
            raise ValueError(
                f"The log-density of Custom cannot be taken row by row, because {error}."
            ) from None
        except NotDifferentiableError as error:
            raise ValueError(
                f"The log-density of Custom is not smooth enough: PyTensor cannot differentiate "
                f"{error}. Put the predictor into another parameter, or use plain pm.sample."
            ) from None
        checked = _usable((form.given([1.0 * v for v in trials(tensors, s)]) for s in SIZES), y)
        form = replace(form, continuous=_smoothness(*checked), has_cdf=_has_cdf(*checked))
        _compare_with_pymc(*checked)
        family = DeclaredFamily(form, *given, *predictors)
        family._row_labels = self._row_labels
        return family


def _argument(dist: Callable[..., Any], k: int) -> str:
    """The name that the function has for one of `params`."""
    arguments = inspect.signature(dist).parameters.values()
    names = [a.name for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    name = names[1 + k] if 1 + k < len(names) else f"params_{k}"
    return f"{name}_" if name == "eta" else name


def _usable(families: Iterator[_Custom], y: Array) -> tuple[_Custom, Array, Array]:
    """The best of these, responses with a density under it or else NaN, and their predictors."""
    seen, attempts = ~np.isnan(y), []
    first = next(families)
    for value in first.data:
        missing = np.isnan(value) & seen
        refuse_rows(missing, value, "An input of Custom is missing", "Write np.inf for no limit.")
    y = y if seen.any() else np.ones(len(y))
    for family in chain([first], families):
        f, best = np.zeros(len(y)), np.full(len(y), -np.inf)
        with np.errstate(all="ignore"):
            for guess in (0 * y, y - 0.3, y + 0.3, np.log(np.abs(y)) - 0.3, *EVERYWHERE[::16]):
                value = family.density(y).derivatives(guess + 0 * y, 0)[0]
                f, best = np.where(value > best, guess, f), np.fmax(best, value)
                if not (lacking := ~np.isfinite(best) & ~np.isnan(y)).any():
                    return family, y, f
        attempts.append((lacking.sum(), family, lacking, f))
    _, family, lacking, f = min(attempts, key=lambda attempt: attempt[0])
    if not family.roles or lacking.sum() < seen.sum():
        refuse_rows(
            lacking & seen,
            y,
            "`observed` has no density under the distribution of Custom, whatever the predictor",
            "Check its support and parameters. A censored response is recorded as its limit.",
        )
    return family, np.where(lacking, np.nan, y), f


def _smoothness(family: _Custom, y: Array, f: Array) -> int:
    rows = np.flatnonzero(~np.isnan(y))
    order = smoothness(family.traced, y[rows], family[rows].values) if len(rows) else 5
    if order < 2:
        what = ["it jumps, as where its support ends", "it has a kink", "its curvature jumps"]
        raise ValueError(
            f"The log-density of Custom is not smooth enough in the predictor: {what[order + 1]}. "
            "Every method needs two continuous derivatives. Choose a smooth distribution, such as "
            "a Student t in place of a Laplace, or declare the effects in plain PyMC."
        )
    return order


def _has_cdf(family: _Custom, y: Array, f: Array) -> bool:
    """PyMC may have none, or a wrong one, as PyMC 5 has for the Wald distribution."""
    if not family.traced.log_cdf()(f, y, *family.values):
        return False
    with np.errstate(all="ignore"):
        h = 1.0 if family.whole else 1e-6 * np.abs(y)
        rise = family.cdf(y, f) - family.cdf(y - h, f)
        p = np.exp(family.density(y).derivatives(f, 0)[0])
        agree = np.isclose(rise, p * h, 0.01, 0) | np.isclose(rise, p, 0.01, 0)
        return bool(np.sum(agree[rise > 1e-12]) >= np.sum(rise > 1e-12) / 2)


def _compare_with_pymc(family: _Custom, y: Array, f: Array) -> None:
    """The formula of one row shows nothing of an expression that mixes the rows."""
    seen = ~np.isnan(y)
    f = np.where(seen, f, 0) + 1e-3 * np.sin(np.arange(len(y)))
    y = np.where(seen, y, 1.0)
    ours = family.density(y).derivatives(f, 0)[0]
    if np.isnan(ours).any():  # PyMC refuses all the rows if one has parameters out of range
        return
    refuse_rows(
        np.isnan(family.density(y).derivatives(f, 2)[0]) & np.isfinite(ours) & seen,
        y,
        "The log-density of Custom has no finite derivatives at these responses",
        "If a limit of a truncation is infinite in some rows, write a far but finite one there.",
    )
    tensors = family.given([pt.constant(v, dtype="float64") for v in family.values])
    (theirs,) = Interpreter([], [tensors.logp(pt.constant(y), pt.constant(f, dtype="float64"))])()
    seen &= np.isfinite(theirs)
    if not np.allclose(ours[seen], theirs[seen], rtol=1e-6, atol=1e-6):
        raise ValueError(
            "The log-density of Custom cannot be taken row by row, because a row depends on the "
            "predictors or inputs of other rows."
        )
