"""The families that users declare: a core family, with its trials and dispersion as tensors."""

from __future__ import annotations

from typing import Any

from pymc_laplace.binding.inputs import column_tensor
from pymc_laplace.binding.labels import row_labels
from pymc_laplace.core.families import (
    base,
    beta,
    binomial,
    gamma,
    negative_binomial,
    normal,
    poisson,
)


class Family:
    def __init__(self, core: base.Family, trials: Any = 1, dispersion: Any = 1) -> None:
        self._core = core
        self._trials = column_tensor(trials, "n")
        self._dispersion = column_tensor(dispersion, core.dispersion or "dispersion")
        self._row_labels = row_labels(n=trials, **{core.dispersion or "dispersion": dispersion})

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Poisson(Family):
    """Counts, with the log link.

    Parameters
    ----------
    fractional
        Accept responses that are not whole, such as rates. The likelihood is the same, with
        `gammaln` for the factorial. No dispersion is estimated, and draws are still Poisson.
    """

    def __init__(self, fractional: bool = False) -> None:
        if fractional not in (True, False):
            raise ValueError(
                f"`fractional` must be True or False, not {fractional!r}. The link is the log."
            )
        super().__init__(poisson.Poisson(bool(fractional)))


class NegativeBinomial(Family):
    """Overdispersed counts, with the log link and variance `mu + mu**2 / alpha`.

    Parameters
    ----------
    alpha
        The size, as in `pm.NegativeBinomial`: one value, or one for each row.
    """

    def __init__(self, alpha: Any) -> None:
        super().__init__(negative_binomial.NegativeBinomial(), dispersion=alpha)


class Gamma(Family):
    """Positive responses, with the log link and variance `mu**2 / alpha`.

    Parameters
    ----------
    alpha
        The shape, as in `pm.Gamma`: one value, or one for each row.
    """

    def __init__(self, alpha: Any) -> None:
        super().__init__(gamma.Gamma(), dispersion=alpha)


class Binomial(Family):
    """The number of successes in `n` trials.

    Parameters
    ----------
    n
        The trials: one number, or one for each row. Rows with no trials add nothing.
    link
        `"logit"`, `"probit"` or `"cloglog"`.
    """

    def __init__(self, n: Any, link: str = "logit") -> None:
        super().__init__(binomial.Binomial(link), trials=n)


class Bernoulli(Family):
    """Responses of 0 or 1.

    Parameters
    ----------
    link
        `"logit"`, `"probit"` or `"cloglog"`.
    """

    def __init__(self, link: str = "logit") -> None:
        super().__init__(binomial.Binomial(link))


class Beta(Family):
    """Proportions strictly between 0 and 1, with the logit link.

    Parameters
    ----------
    nu
        The precision, as in `pm.Beta`: the variance is `mu * (1 - mu) / (1 + nu)`.
    """

    def __init__(self, nu: Any) -> None:
        super().__init__(beta.Beta(), dispersion=nu)


class Normal(Family):
    """Normal responses, with the identity link. Every method but `Separable` is exact.

    Parameters
    ----------
    sigma
        The residual standard deviation: one value, or one for each row.
    """

    def __init__(self, sigma: Any) -> None:
        super().__init__(normal.Normal(), dispersion=sigma)
