from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_laplace.core.designs import Design
from pymc_laplace.core.effects import Structure
from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.linalg import mirror
from pymc_laplace.core.priors.base import Covariance, DensePrior
from pymc_laplace.core.roles import NOT_NEGATIVE, SHARE, Role
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_form import EffectForm, Labels, Location
from pymc_laplace.declaring.effect_readers import FormulaEffect
from pymc_laplace.tables import inputs


class Autoregression(DensePrior):
    def __init__(self, knots):
        self.shape, self.lag = (knots,), np.abs(np.subtract.outer(*[np.arange(knots)] * 2))

    def covariance(self, params):
        (sigma, rho), lag = params, self.lag

        def pullback(K_bar):
            K_bar, slope = mirror(K_bar), lag * rho ** np.maximum(lag - 1, 0)
            return 2 * sigma * np.sum(K_bar * rho**lag), sigma**2 * np.sum(K_bar * slope)

        return Covariance(np.asfortranarray(sigma**2 * rho**lag), pullback)


@dataclass(frozen=True)
class TrendForm(EffectForm):
    knots: int
    data_names, dimension = ("time",), "knot"
    roles = Role("sigma", "sd", NOT_NEGATIVE), Role("rho", "fraction", SHARE)

    def build(self, data, active):
        prior = Autoregression(self.knots)
        return Structure(prior, self.design(prior, data))

    def design(self, prior, rows):
        time = rows["time"]
        inside = (time >= 0) & (time <= self.knots - 1)
        refuse_rows(~inside, time, "`time` lies outside the knots", "Use more knots.")
        left = np.minimum(time.astype(int), self.knots - 2)[:, None]
        index = left + np.arange(2)
        return Design(index, self.knots, 1 - np.abs(time[:, None] - index))

    def explicit(self, prior, params, declare):
        return declare.multivariate(params["sigma"] ** 2 * params["rho"] ** prior.lag)

    def locate(self, name, value, prior, labels):
        return self.located(name, np.atleast_1d(inputs.column(value, "time")), prior, labels)

    def located(self, name, values, prior, labels):
        return Location(values, {f"{name}_time": values})


class Trend(DeclaredEffect):
    """Straight lines between autoregressive values at the times 0, 1, and so on."""

    def __init__(self, time, knots, sigma, rho):
        data = {"time": inputs.column_tensor(time, "time")}
        params = {
            "sigma": inputs.scalar_tensor(sigma, "sigma"),
            "rho": inputs.scalar_tensor(rho, "rho"),
        }
        super().__init__(TrendForm(knots), data, params, Labels(), time=time)


@FormulaEffect("trend", "trend(time), or trend(time, knots=5)")
def trend_term(term, *, knots=10):
    return Trend(term.places, knots, term.sd(), term.parameter("rho", pm.Uniform, 0, 1))
