"""`OrderedLogistic`."""

from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.families.binomial import LINKS
from pymc_laplace.core.families.ordered_logistic import OrderedLogisticFamily
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.family import (
    DeclaredFamily,
    FamilyForm,
    FamilyPattern,
    FormulaFamily,
    Typical,
)
from pymc_laplace.declaring.priors import WIDE
from pymc_laplace.parts.families.binomial import LOG_ODDS, coding_note, plain_levels
from pymc_laplace.tables import inputs
from pymc_laplace.tables.frames import as_pandas
from pymc_laplace.tables.labels import as_index, row_labels
from pymc_laplace.tensors.interpreter import Interpreter
from pymc_laplace.tensors.probe import trial_values

FAR = 35.0  # from a cutpoint, within which the log odds of every link and their slope are finite


class _OrderedLogistic(OrderedLogisticFamily, FamilyForm):
    @property
    def standard(self) -> bool:  # type: ignore[override]
        return bool((self.values == np.arange(self.categories)).all())

    def _rank(self, f: TensorVariable) -> TensorVariable:
        cutpoints = pt.stack(pt.broadcast_arrays(*self.cutpoints), axis=-1)
        if self.link_name == "logit":
            return pm.OrderedLogistic.dist(f, cutpoints)
        # Any link is the logit of its own log odds, in which both tails keep their digits.
        odds = LOG_ODDS[self.link_name](pt.clip(cutpoints - f[..., None], -FAR, FAR))
        below, above = pt.sigmoid(odds), pt.sigmoid(-odds)
        inner = above[..., :-1] * below[..., 1:] * -pt.expm1(odds[..., :-1] - odds[..., 1:])
        return pm.Categorical.dist(pt.concatenate([below[..., :1], inner, above[..., -1:]], -1))

    def dist(self, f: TensorVariable) -> TensorVariable:
        return self._rank(f) if self.standard else pt.constant(self.values)[self._rank(f)]

    def logp(self, y: TensorVariable, f: TensorVariable) -> TensorVariable:
        return pm.logp(
            self._rank(f), sum(pt.cast(y >= value, "int64") for value in self.values[1:])
        )


def cutpoint_columns(cutpoints: Any) -> list[TensorVariable]:
    """Each as one value, or as one for each row."""
    tensor = inputs.tensor(cutpoints, "cutpoints")
    shape = tensor.type.shape
    if None in shape and (given := trial_values([tensor], np.ones)) is not None:
        shape = Interpreter([], [tensor], given)()[0].shape
    if len(shape) not in (1, 2) or not shape[-1]:
        raise ValueError(
            f"`cutpoints` has the shape {shape}. Give a vector with one entry fewer than there "
            "are categories, or such a row for each observation."
        )
    return [tensor[..., k] for k in range(shape[-1])]


class OrderedLogistic(DeclaredFamily):
    """Ranked categories, as in `pm.OrderedLogistic`.

    The log odds of category `j` or a lower one are `cutpoints[j]` less the predictor. So the
    cutpoints are the intercepts, and `eta` needs none. An ordered pandas column is read by
    the order of its categories.

    Parameters
    ----------
    cutpoints
        An increasing vector, one shorter than the categories, or a row of them for each row.
        To estimate them, give their variable `transform=pm.distributions.transforms.ordered`.
    categories
        Their labels from the lowest to the highest, such as `[1, 2, 3, 4, 5]`, which the responses
        and all results then use. By default they are counted from 0.
    link
        `"logit"`, `"probit"` or `"cloglog"`, which then takes the place of the log odds.

    Examples
    --------
    A quarter of the rows are in the lowest of three categories, and a quarter in the highest:

    >>> ordered = pm.distributions.transforms.ordered
    >>> with pm.Model() as model:
    ...     cuts = pm.Normal("cuts", [-1, 1], 2, transform=ordered)
    ...     y = pml.GLMM("y", pml.OrderedLogistic(cuts), 0, {}, observed=[0, 1, 1, 2])
    >>> pml.fit(model).params["cuts"].round(2).tolist()
    [-1.1, 1.1]
    """

    def __init__(self, cutpoints: Any, categories: Any = None, link: str = "logit") -> None:
        columns = cutpoint_columns(cutpoints)
        count = len(columns)
        names = None if categories is None else tuple(as_index(categories).tolist())
        if names is not None and not len(set(names)) == len(names) == count + 1:
            raise ValueError(
                f"With {count} cutpoints there are {count + 1} distinct categories, but "
                f"they are given as {list(names)}."
            )
        super().__init__(_OrderedLogistic((None,) * count, names, link), *columns)
        self._row_labels = row_labels(cutpoints=cutpoints) if columns[0].ndim else {}

    def _coded(self, observed: Any) -> Any:
        form: Any = self._form
        if form.names and not isinstance(observed, Variable):
            labels = pd.Index(np.ravel(np.asarray(observed, object)), tupleize_cols=False)
            rank = as_index(form.names).astype(object).get_indexer(labels)
            problem, remedy = "`observed` holds unknown categories", f"They are {list(form.names)}."
            refuse_rows((rank < 0) & ~labels.isna(), labels.to_numpy(), problem, remedy)
            return np.where(rank < 0, np.nan, form.values[rank])
        dtype = getattr(observed := as_pandas(observed), "dtype", None)
        if not (isinstance(dtype, pd.CategoricalDtype) and dtype.ordered):
            return observed
        if len(dtype.categories) != self._form.categories:
            raise ValueError(
                f"`observed` has the categories {dtype.categories.tolist()}, which need "
                f"{len(dtype.categories) - 1} cutpoints, and not {len(self._inputs)}."
            )
        codes = pd.Categorical(observed).codes
        return np.where(codes < 0, np.nan, codes)


class _OrderedLogisticInFormula(FormulaFamily):
    """Its `y` holds the rank of each response among the `levels`."""

    names, form = ("ordered_logistic", "ordinal", "cumulative"), _OrderedLogistic

    def read(self) -> Array:
        factor, legacy = self.factor, self.priors.legacy
        if factor is None:
            ranks, levels = pd.factorize(super().read(), sort=True)
        else:
            ranks, levels = factor.cat.codes.to_numpy(int), factor.cat.categories
            if not (factor.cat.ordered or levels.dtype.kind in "iuf"):
                raise ValueError(
                    f"The levels of {factor.name!r} have no order. Make it an ordered "
                    "pandas.Categorical."
                )
        if len(levels) < 2:
            raise ValueError("The response has one level, so there is nothing to order.")
        self.levels = plain_levels(levels)
        if legacy or not all(isinstance(level, Real) for level in self.levels):
            self.note = coding_note(self.levels)
        if legacy:
            self.levels = list(range(len(levels)))
        return ranks

    def typical(self) -> Typical:
        return Typical(centre=None)

    def declare(self) -> OrderedLogistic:
        """The default prior of the cutpoints moves with the mean of `eta`."""
        priors = self.priors
        start = LINKS[self.link_name].forward(np.cumsum(np.bincount(self.y))[:-1] / len(self.y))
        name, labels = priors.name("cutpoints"), [f"{a}|{b}" for a, b in pairwise(self.levels)]
        prior = priors.prior(name, pm.Normal, start, 2 * WIDE, labels=labels)
        if name not in priors.given and not priors.legacy:
            prior = pm.Normal.dist(start + priors.mean_eta(), 2 * WIDE, size=len(start))
            priors.lines[name] += " + the mean of eta"
        order = pm.distributions.transforms.ordered
        cutpoints = priors.register(name, prior, labels, transform=order, initval=start)
        return OrderedLogistic(cutpoints, self.levels, self.link_name)

    def adapt(self, family: Any) -> OrderedLogistic:
        """It takes the levels as its categories, unless it has named its own or has more."""
        categories = list(family._form.labels)
        if self.priors.legacy:
            self.levels = categories
        elif family._form.names is not None or len(categories) > len(self.levels):
            self.levels, self.y = categories, _positions(self.levels, categories)[self.y]
        return OrderedLogistic(pt.stack(family._inputs, axis=-1), self.levels, self.link_name)

    def observed(self) -> Array:
        return np.array(self.levels, object)[self.y]


def _positions(levels: list[Any], categories: list[Any]) -> Array:
    if unknown := [level for level in levels if level not in categories]:
        raise ValueError(
            f"The response has {unknown[0]!r}, and the family has the categories {categories}. "
            "List them in OrderedLogistic's `categories`."
        )
    return np.array([categories.index(level) for level in levels])


_QUANTILES = {
    "logit": pm.math.logit,
    "probit": lambda p: -np.sqrt(2) * pt.erfcinv(2 * p),
    "cloglog": lambda p: pt.log(-pt.log1p(-p)),
}


def _cutpoints(link: str, p: TensorVariable) -> list[TensorVariable]:
    return [_QUANTILES[link](p.cumsum(axis=-1)[..., :-1])]


def _ranks(link: str, cutpoints: TensorVariable) -> OrderedLogistic:
    return OrderedLogistic(pt.atleast_1d(cutpoints), link=link)


for _link in LINKS:
    FamilyPattern(pm.Categorical, partial(_ranks, _link), partial(_cutpoints, _link))
