"""`OrderedBeta`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.ordered_beta import OrderedBetaFamily, typical_cutpoints
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm, FormulaFamily
from pymc_laplace.declaring.priors import WIDE
from pymc_laplace.parts.families.ordered_logistic import cutpoint_columns
from pymc_laplace.tables.labels import row_labels


class _OrderedBeta(OrderedBetaFamily, FamilyForm):
    standard = False

    def _between(self, f: TensorVariable) -> TensorVariable:
        return pm.Beta.dist(self.nu * pt.sigmoid(f), self.nu * pt.sigmoid(-f))

    def dist(self, f: TensorVariable) -> TensorVariable:
        latent = pm.Logistic.dist(f, 1.0)
        above = pt.where(latent > self.upper, 1.0, self._between(f))
        return pt.where(latent > self.lower, above, 0.0)

    def logp(self, y: TensorVariable, f: TensorVariable) -> TensorVariable:
        lower, upper, inside = self.lower, self.upper, (y > 0) & (y < 1)
        between = pt.log1mexp(lower - upper) - pt.softplus(lower - f) - pt.softplus(f - upper)
        between += pm.logp(self._between(f), pt.where(inside, y, 0.5))
        return pt.where(inside, between, -pt.softplus(pt.where(y > 0, upper - f, f - lower)))


class OrderedBeta(DeclaredFamily):
    """Proportions that may be exactly 0 or 1, with the logit link, as in glmmTMB's `ordbeta`.

    One predictor explains the zeros, the ones, and the mean of the beta responses between them.
    The mean response includes the zeros and the ones.

    Parameters
    ----------
    nu
        The precision of the responses between 0 and 1, as in `Beta`.
    cutpoints
        Two increasing values, or a row of them for each row. The log odds of a zero are the first
        less the predictor, and those of a one are the predictor less the second. To estimate
        them, give their variable `transform=pm.distributions.transforms.ordered`.

    Examples
    --------
    Moss covers none of two plots and the whole of one, so the first cutpoint is the nearer:

    >>> cover = [0, 0, 0.2, 0.35, 0.5, 0.65, 0.8, 1]
    >>> with pm.Model() as model:
    ...     cuts = pm.Normal("cuts", [-1, 1], 2, transform=pm.distributions.transforms.ordered)
    ...     family = pml.OrderedBeta(pm.HalfFlat("nu"), cuts)
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=cover)
    >>> pml.fit(model).params["cuts"].round(2).tolist()
    [-1.1, 1.95]
    """

    def __init__(self, nu: Any, cutpoints: Any) -> None:
        columns = cutpoint_columns(cutpoints)
        if len(columns) != 2:
            raise ValueError(f"OrderedBeta takes two `cutpoints`, and not {len(columns)}.")
        super().__init__(_OrderedBeta(), nu, *columns)
        self._row_labels |= row_labels(cutpoints=cutpoints) if columns[0].ndim else {}


class _OrderedBetaInFormula(FormulaFamily):
    names, form = ("ordered_beta", "ordbeta"), _OrderedBeta
    options = ("dispersion",)

    def declare(self) -> OrderedBeta:
        if np.isin(self.y, (0, 1)).all():
            raise ValueError(
                f"{self.response.label} has no values between 0 and 1. Use the family 'bernoulli'."
            )
        priors, start = self.priors, typical_cutpoints(self.y)
        nu, name, labels = self.dispersion("nu", 10), priors.name("cutpoints"), ["lower", "upper"]
        prior = priors.prior(name, pm.Normal, start, 2 * WIDE, labels=labels)
        order = pm.distributions.transforms.ordered
        return OrderedBeta(nu, priors.register(name, prior, labels, transform=order, initval=start))
