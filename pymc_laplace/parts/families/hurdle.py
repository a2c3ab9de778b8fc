"""`Hurdle`."""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.hurdle import HurdleFamily, PositiveFamily, TruncatedFamily
from pymc_laplace.core.families.poisson_link import PoissonLinkFamily
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm
from pymc_laplace.parts.families.own_draws import own_draws
from pymc_laplace.parts.families.zero_inflated import ZeroInflatedForm, wrappable, zero_part


class _Hurdle(HurdleFamily, ZeroInflatedForm):
    inner: FamilyForm


class _PoissonLink(PoissonLinkFamily, FamilyForm):
    inner: FamilyForm
    standard = False

    def _parts(self, f: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """log(psi), and the predictor of a positive response."""
        log_psi = pt.log1mexp(-pt.exp(self.log_n)) + pt.zeros_like(f)
        return log_psi, f + self.log_n - log_psi

    def dist(self, f: TensorVariable) -> TensorVariable:
        log_psi, positive = self._parts(f)
        return pm.Bernoulli.dist(pt.exp(log_psi)) * self.inner.dist(positive)

    def logp(self, y: TensorVariable, f: TensorVariable) -> TensorVariable:
        log_psi, positive = self._parts(f)
        within = self.inner.logp(pt.where(pt.eq(y, 0), self.inner.placeholder, y), positive)
        return pt.where(pt.eq(y, 0), -pt.exp(self.log_n), log_psi + within)


class _Positive(PositiveFamily, FamilyForm):
    inner: FamilyForm

    def dist(self, f: TensorVariable) -> TensorVariable:
        return self.inner.dist(f)


class _Truncated(TruncatedFamily, FamilyForm):
    inner: FamilyForm

    def dist(self, f: TensorVariable) -> TensorVariable:
        """PyMC's truncation gives up where a positive count is rare."""
        return own_draws(self, f)

    def logp(self, y: TensorVariable, f: TensorVariable) -> TensorVariable:
        return self.inner.logp(y, f) - pt.log1mexp(self.inner.logp(0 * y, f))


class Hurdle(DeclaredFamily):
    """A model of whether a response is positive, times one of its size, as in `pm.HurdleGamma`.

    The GLMM's own `eta` and `effects` belong to the size.

    Parameters
    ----------
    family
        `Gamma`, `LogNormal`, `Beta`, or a family of counts, which is truncated at zero.
    logit_psi
        The log odds of a positive response: one value, or one for each row. It is minus the zero
        part of glmmTMB. It may be a `Predictor`, in place of `effects`.
    effects
        A dict from names to effects, which add to `logit_psi`. They are independent of the
        GLMM's own, and need other names, unless they are `Shared`.
    link
        `"logit"`, or `"poisson"` for Thorson's Poisson link. Then `logit_psi` is the log of the
        number `n` of groups in a sample, and the GLMM's predictor is the log of their weight `w`.
        A response is positive with the probability `1 - exp(-n)`, and has the mean `n * w`. An
        offset for the area swept belongs to `log n`.

    References
    ----------
    Thorson, J. T. (2018). Three problems with the conventional delta-model for biomass sampling
    data, and a computationally efficient alternative. *Canadian Journal of Fisheries and Aquatic
    Sciences* 75, 1369–1382.

    Examples
    --------
    The odds of a catch are three to two, and a catch weighs 4 on average:

    >>> with pm.Model() as model:
    ...     family = pml.Hurdle(pml.Gamma(pm.HalfFlat("alpha")), pm.Flat("logit_psi"))
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[0, 0, 1.5, 3.5, 7.0])
    >>> params = pml.fit(model).params
    >>> np.exp([params["logit_psi"], params["mu"]]).round(2).tolist()
    [1.5, 4.0]
    """

    def __init__(
        self,
        family: DeclaredFamily,
        logit_psi: Any,
        effects: Mapping[str, DeclaredEffect] | None = None,
        link: str = "logit",
    ) -> None:
        inner = wrappable(family, "Hurdle", "For another one, use Custom.")
        if link not in ("logit", "poisson"):
            raise ValueError(f"The `link` of a Hurdle is 'logit' or 'poisson', not {link!r}.")
        if link == "poisson" and (inner.whole or inner.link_name != "log"):
            raise ValueError(
                "The Poisson link is for amounts: Gamma or LogNormal, with the log link."
            )
        positive = (_Truncated if inner.whole else _Positive)(inner)
        form = _PoissonLink(inner.of_log_mean) if link == "poisson" else _Hurdle(positive)
        super().__init__(form, *family._arguments, zero_part(logit_psi, effects))
        self._row_labels = family._row_labels | self._row_labels
