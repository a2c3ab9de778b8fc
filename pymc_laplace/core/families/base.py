"""The contract of a family."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pymc_laplace.core.errors import Finding, refuse_rows
from pymc_laplace.core.families.inversion import least_count, least_number
from pymc_laplace.core.roles import DISPERSIONS, POSITIVE, Kind, Role, Support
from pymc_laplace.core.types import Array, Arrays

NEAREST = 0.1  # of its mean: the least predictor that counts in a moment under the inverse link


class Density(ABC):
    """log p(y | f) for fixed responses, as `constant` plus a function of the predictor f.

    The rows lie along the last axis of f.
    """

    constant: Array

    @abstractmethod
    def derivatives(self, f: Array, order: int) -> list[Array]:
        """The part that depends on f, and its derivatives up to `order`, which is at most 5."""

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        """Their derivatives in each parameter, up to order 4. Order 0 includes the constant."""
        return []


def ruled_out(value: Array, slope: Array) -> Array:
    """Where the predictor is too low for the response. A density that overflows has a slope."""
    return (value == -np.inf) & (slope == 0)


def parameter(kind: Kind, support: Support = POSITIVE, **options: Any) -> Any:
    """Declares a field of a family as a parameter. The options are those of `Role`."""
    return field(default=None, metadata={"role": Role("", kind, support, **options)})


def datum() -> Any:
    """Declares a field of a family as data, such as the number of trials."""
    return field(default=None, metadata={"datum": True})


@cache
def _declared(kind: type) -> tuple[tuple[str, ...], tuple[Role, ...]]:
    declared = fields(kind)
    roles = (replace(f.metadata["role"], name=f.name) for f in declared if "role" in f.metadata)
    return tuple(f.name for f in declared if "datum" in f.metadata), tuple(roles)


@dataclass(frozen=True)
class Family(ABC):
    """A response distribution with its link, by default the identity.

    Its inputs, the data and the parameters, are None until `given` fills them in. Each then has
    one value, or one for each row.
    """

    name: ClassVar[str]
    log_concave: ClassVar[bool] = True
    gaussian: ClassVar[bool] = False  # whether y is f plus normal noise, so that Laplace is exact
    whole: ClassVar[bool] = False  # whether its draws are whole numbers
    placeholder: ClassVar[Any] = 0.0  # a valid response, which stands in a row of weight zero
    support: ClassVar[tuple[Any, Any]] = (-np.inf, np.inf)
    trials: ClassVar[Any] = 1.0  # the mean of y is `trials * inverse_link(f)`
    has_zeros: ClassVar[bool] = False  # whether a continuous response can be exactly zero
    multiplies: ClassVar[bool] = False  # whether exp(f) scales a mean, the odds or a hazard
    link_name = "identity"  # empty if it is unknown, or differs by row
    links: ClassVar[tuple[str, ...]] = ()  # with the default first, if `link_name` is a field
    plain_link: ClassVar[bool] = True  # whether `inverse_link` needs no input, and `link` undoes it
    canonical: ClassVar[bool] = False  # whether f is the natural parameter of an exponential family
    smoothness: ClassVar[int] = 5  # how many of its derivatives in f are continuous
    known_support: ClassVar[bool] = True  # whether `support` says where its responses lie
    presence: ClassVar[bool] = False  # whether it is the zero part of the hurdle before it
    categories: ClassVar[int] = 0  # of a response whose values are only ranks
    labels: ClassVar[tuple[Any, ...]] = ()  # of those categories
    recoded: ClassVar[tuple[Any, ...]] = ()  # the same, if the responses are their ranks instead

    def __post_init__(self) -> None:
        if self.links:
            self.check_link(self.link_name)

    @classmethod
    def check_link(cls, link: str) -> None:
        if link not in (links := cls.links or (cls.link_name,)):
            raise ValueError(
                f"Unknown link {link!r} for the {cls.name} family. Choose one of {list(links)}."
            )

    @classmethod
    def dispersion_name(cls) -> str:
        names = [role.name for role in _declared(cls)[1]]
        return next(name for name in DISPERSIONS if name in names)

    @abstractmethod
    def density(self, y: Array) -> Density: ...

    @abstractmethod
    def variance(self, f: Array) -> Array: ...

    def distribution(self, f: Array) -> Any:
        """y given f, as `Scipy` or frozen. Without one, write `cdf`, `sf` and `draw`."""
        raise NotImplementedError(f"SciPy has no distribution for the {self.name} family.")

    def check(self, y: Array) -> None:
        """Refuse responses outside the support. NaN is a missing one, and passes."""
        low, high = self.support
        outside = (y < low) | (y > high) if self.whole else (y <= low) | (y >= high)
        problem = f"`observed` lies outside the support of the {self.name} family"
        refuse_rows(outside | (self.whole & (y % 1 > 0)), y, problem, "Choose another family.")

    def violation(self) -> str | None:
        """What is wrong with its parameters, if anything."""
        for role, value in zip(self.roles, self.params, strict=True):
            if not role.support.contains(value).all():
                return f"`{role.name}` must {role.support.wording}"
        return None

    def doubt(self) -> Finding | None:
        """What to tell the user if these are the estimates of its parameters."""
        return None

    def doubt_at(self, f: Array) -> Finding | None:
        """The same at the fitted predictors, for a family that is not normalised."""
        return None

    def start(self, y: Array, variance: float, free: Sequence[bool]) -> Arrays:
        """Parameters that suit these responses, with this much variance on the link scale.

        It has been given the model's initial ones, of which only the `free` can move.
        """
        return tuple(
            role.initial(variance) if role.is_size or role.start is not None else value
            for role, value in zip(self.roles, self.params, strict=True)
        )

    def seen(self, y: Array) -> Array:
        """What its density takes of the responses. NaN leaves a row out."""
        return y

    def labelled(self, y: Array) -> Array:
        """Responses as the user gave them. NaN stays."""
        if not self.recoded:
            return y
        labels = np.array(self.recoded)[np.nan_to_num(y).astype(np.intp)]
        return np.where(np.isnan(y), np.nan, labels.astype(object)) if np.isnan(y).any() else labels

    def origin(self, f: Array) -> Array:
        """From which the predictor counts, in the shape of f: the first cutpoint, or else zero."""

        def first(part: Family, f: Array) -> Array:
            known = part.categories and part.params[0] is not None
            return np.zeros(f.shape) + (part.params[0] if known else 0.0)

        return self.each(first, f)

    def atoms(self, y: Array) -> Array:
        """Which responses have a probability, and not a density."""
        return self.whole | np.isin(y, self.point_masses)

    def atoms_at(self, y: Array, f: Array) -> Array:
        """The same, with any that show only given the parameters and a likely predictor."""
        return self.atoms(y)

    def zero_density(self, rows: int) -> Density:
        """That of counts of zero. It has no constant, and keeps its digits where it is tiny."""
        return self.density(np.zeros(rows))

    def inverse_link(self, f: Array) -> Array:
        return f

    def link(self, mean: Array) -> Array:
        return mean

    def under_default_link(self, f: Array) -> tuple["Family", Array]:
        """A family and a predictor that give the same distribution."""
        return self, f

    def link_unit(self, f: Array) -> Array:
        """A change of the predictor that counts as large. A positive one has a unit of its own."""
        return self.each(lambda part, f: np.where(part.innermost.needs_positive, np.abs(f), 1.0), f)

    def initial(self, y: Array) -> Array:
        """A finite predictor near the one that fits each row best.

        It is NaN if that depends on parameters which have not been given.
        """
        return self.link(y)

    def step(self, y: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Roughly the predictor at which P(Y <= y) falls, and the width of that fall.

        It matters only between `low` and `high`.
        """
        f = self.initial(y)
        slope = (self.mean(f + 1e-3) - self.mean(f - 1e-3)) / 2e-3
        return f, np.sqrt(self.variance(f)) / slope

    def mean(self, f: Array) -> Array:
        return self.trials * self.inverse_link(f)

    def cdf(self, y: Array, f: Array) -> Array:
        return self.distribution(f).cdf(y)

    def sf(self, y: Array, f: Array) -> Array:
        return self.distribution(f).sf(y)

    def quantile(self, p: Array, f: Array) -> Array:
        invert = least_count if self.whole else least_number
        shape = np.broadcast_shapes(np.shape(p), np.shape(f))
        return invert(lambda y: self.cdf(y, f) >= p, shape)

    def draw(self, f: Array, rng: np.random.Generator) -> Array:
        with np.errstate(over="ignore"):
            if self.whole:
                check_drawable(self.inverse_link(f), f)
            y = self.distribution(f).rvs(size=f.shape, random_state=rng)
        # A draw can round onto the edge of its support, where the density is not finite.
        low, high = self.support
        return y if self.whole else np.clip(y, low + np.finfo(float).tiny, np.nextafter(high, low))

    def off_pole(self, f: Array, centre: Array) -> Array:
        """1 / f has no moments for a normal f, so under that link they take f no nearer zero."""
        return np.maximum(f, NEAREST * centre) if self.link_name == "inverse" else f

    def _nodes(self, mean: Array, variance: Array, tilted: bool) -> Iterable[tuple[float, Array]]:
        if self.link_name != "inverse":
            return normal_rule(mean, variance, tilted)
        rule, sd = normal_rule(np.zeros(()), np.ones(()), tilted=False), np.sqrt(variance)
        return ((weight, self.off_pole(mean + sd * z, mean)) for weight, z in rule)

    def expectation(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and variance of inverse_link(f) for a normal f."""
        centre = self.inverse_link(mean)
        first, second = np.zeros(np.shape(centre)), np.zeros(np.shape(centre))
        for weight, f in self._nodes(mean, variance, tilted=False):
            gap = self.inverse_link(f) - centre
            first += weight * gap
            second += weight * gap * gap
        return centre + first, np.maximum(second - first**2, 0)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and variance of y for a normal f."""
        centre, spread = self.expectation(mean, variance)
        noise = sum(w * self.variance(f) for w, f in self._nodes(mean, variance, tilted=True))
        return self.trials * centre, self.trials**2 * spread + noise

    @property
    def title(self) -> str:
        usual = not self.links or self.link_name == self.links[0]
        return self.name if usual else f"{self.name} ({self.link_name} link)"

    @property
    def needs_positive(self) -> bool:
        """Whether it has no distribution unless the predictor is positive."""
        return False

    @property
    def is_normalised(self) -> bool:
        """Whether at these parameters its density integrates to one, whatever the predictor."""
        return True

    @property
    def point_masses(self) -> tuple[float, ...]:
        """The values of a continuous response that have a probability."""
        return (0.0,) if self.has_zeros else ()

    @property
    def continuous_part(self) -> "Family":
        """One whose mean and variance show where the other values lie."""
        return self.plain

    @property
    def vanishes(self) -> bool:
        """Whether a predictor of minus infinity, as without exposure, makes a zero certain."""
        return self.whole or self.has_zeros

    @property
    def plain(self) -> "Family":
        """The family without any extra zeros."""
        return self

    @property
    def innermost(self) -> "Family":
        """The one that it is built on, or itself."""
        return self

    @property
    def log_odds(self) -> Array | None:
        """That a row comes from `plain`, if it may not."""
        return None

    @property
    def mean_inputs(self) -> tuple[bool, ...]:
        """Which inputs `inverse_link` needs."""
        return (not self.plain_link,) * len(self.input_names)

    @property
    def used_inputs(self) -> tuple[bool, ...]:
        """Which inputs its rows need."""
        return (True,) * len(self.input_names)

    @property
    def has_scale(self) -> bool:
        """Whether f is measured against the responses' noise, and has no natural unit."""
        with_unit = self.link_name in ("identity", "inverse") and not self.whole
        return with_unit or any(role.kind == "sd" for role in self.roles)

    @property
    def data_names(self) -> tuple[str, ...]:
        return _declared(type(self))[0]

    @property
    def roles(self) -> tuple[Role, ...]:
        return _declared(type(self))[1]

    @property
    def input_names(self) -> tuple[str, ...]:
        return (*self.data_names, *(role.name for role in self.roles))

    @property
    def inputs(self) -> tuple[Any, ...]:
        return tuple(getattr(self, name) for name in self.input_names)

    @property
    def data(self) -> tuple[Any, ...]:
        return self.inputs[: len(self.data_names)]

    @property
    def params(self) -> tuple[Any, ...]:
        return self.inputs[len(self.data_names) :]

    def at(self, params: Iterable[Any]) -> Self:
        """With these parameters beside its data."""
        return self.given([*self.data, *params])

    def given(self, inputs: Sequence[Any]) -> Self:
        """With these values for its leading inputs."""
        return replace(self, **dict(zip(self.input_names, inputs, strict=False)))

    def __getitem__(self, rows: Array | slice) -> Self:
        return self.given(
            [v if np.shape(v)[-1:] in ((), (1,)) else v[..., rows] for v in self.inputs]
        )

    def submodels(self) -> dict[str, "Family"]:
        """The families whose densities multiply to its own, by the predictor that each takes.

        Each is a GLMM of the same responses, with the effects of that predictor.
        """
        return {"eta": self}

    def joined(self, families: Mapping[str, "Family"], predictors: Mapping[str, Array]) -> "Family":
        """Itself as a function of "eta", from its `submodels` and their predictors."""
        return families["eta"]

    def averaged(
        self,
        families: Mapping[str, "Family"],
        means: Mapping[str, Array],
        variances: Mapping[str, Array],
    ) -> "Family":
        """The same, where its other predictors are normal and independent of "eta"."""
        return families["eta"]

    @property
    def further(self) -> tuple[int, ...]:
        """The positions of its parameters that have effects."""
        return ()

    @property
    def predictors(self) -> int:
        """With effects, if its argument counts as one."""
        return 1 + len(self.further)

    def shifted(self, effects: Sequence[Array] | Array) -> "Family":
        """Itself as a function of one predictor, given the effects in each of its others."""
        return self

    def member(self, k: int) -> tuple[slice, "Family"]:
        """The rows and the family of one of the responses that it joins, or else its own."""
        return slice(None), self

    @property
    def named_parts(self) -> dict[str, "Part"]:
        """What may be predicted beside the response."""
        return {}

    def subject(self, response: str, predictor: str) -> str:
        """In words, what one of its predictors is about."""
        return response

    def split(self) -> Iterator[tuple[Array | slice, "Family"]]:
        """The rows of each family, if they have several, and that family."""
        yield slice(None), self

    def each(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """`function(family, *arrays)`, apart for each family if the rows have several."""
        return function(self, *arrays)


class Part(NamedTuple):
    """The `family` takes the `predictor` as its argument. If it is `of_response`, it has inputs."""

    predictor: str
    family: Family
    of_response: bool = False


@dataclass(frozen=True)
class LogLinkFamily(Family):
    support = (0.0, np.inf)

    link_name, multiplies = "log", True

    def initial(self, y: Array) -> Array:
        return np.log(y + 0.5 * self.whole)

    def inverse_link(self, f: Array) -> Array:
        return np.exp(f)

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def expectation(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return log_normal_moments(mean, variance)


def log_normal_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    first = np.exp(mean + variance / 2)
    return first, first**2 * np.expm1(variance)


def normal_rule(mean: Array, variance: Array, tilted: bool) -> Iterator[tuple[float, Array]]:
    """The trapezoid rule: Gauss-Hermite converges slowly once the link looks like a step.

    If `tilted`, it reaches past the peak that exp(2 f) has at 2 sd standard deviations.
    """
    sd = np.sqrt(variance)
    widest = max(1.0, min(float(np.max(sd, initial=0.0)), 10.0 if tilted else 20.0))
    step = 0.5 / widest
    count = np.ceil((7 + 2 * widest * tilted) / step)
    for z in np.arange(-count, count + 1) * step:
        yield step * np.exp(-z * z / 2) / np.sqrt(2 * np.pi), mean + sd * z


def check_counts(y: Array, fractional_remedy: str | None) -> None:
    refuse_rows(y < 0, y, "`observed` has negative counts", "Mark missing counts with NaN.")
    if fractional_remedy is not None:
        refuse_rows(y % 1 > 0, y, "`observed` has fractional counts", fractional_remedy)


def check_drawable(mean: Array, f: Array) -> None:
    if np.any(mean > 1e18):
        raise ValueError(
            f"A drawn predictor of {np.max(f):.3g} gives counts beyond 64-bit integers. "
            "Narrow the priors, or scale the covariates."
        )


class Scipy:
    """A distribution of scipy.stats with its parameters. Freezing one takes a millisecond."""

    def __init__(self, name: str, *args: Array, **options: Array) -> None:
        import scipy.stats  # which is slow, and which a fit does not need

        self.kind, self.args, self.options = getattr(scipy.stats, name), args, options

    def __getattr__(self, name: str) -> Callable[..., Array]:
        method = getattr(self.kind, name)
        return lambda *y, **options: method(*y, *self.args, **self.options, **options)
