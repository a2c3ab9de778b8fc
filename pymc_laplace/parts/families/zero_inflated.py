"""`ZeroInflated`."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pymc_laplace.core.families.zero_inflated import ZeroInflatedFamily
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm, check_family
from pymc_laplace.tables.labels import row_labels

COUNTS = ("Poisson", "NegativeBinomial", "NegativeBinomial1", "Binomial", "BetaBinomial")


class ZeroInflatedForm(ZeroInflatedFamily, FamilyForm):
    inner: FamilyForm
    standard = False

    def dist(self, f: Any) -> Any:
        within = pm.Bernoulli.dist(logit_p=self.logit_psi + pt.zeros_like(f))
        return within * self.inner.dist(f)

    def logp(self, y: Any, f: Any) -> Any:
        inner, extra = self.inner, -pt.softplus(self.logit_psi)
        own = inner.logp(pt.where(pt.eq(y, 0), inner.placeholder, y), f)
        zero = extra + pt.softplus(self.logit_psi + own) if inner.vanishes else extra
        return pt.where(pt.eq(y, 0), zero, own - pt.softplus(-self.logit_psi))


def wrappable(family: Any, wrapper: str, names: tuple[str, ...], remedy: str) -> FamilyForm:
    check_family(family)
    form = getattr(family, "_form", None)
    if form is None or form.name not in names or form.whole != form.integer:
        what = "fractional counts" if form and form.name in names else type(family).__name__
        raise ValueError(f"{wrapper} takes {', '.join(names)}, and not {what}. {remedy}")
    return form


class ZeroInflated(DeclaredFamily):
    """Counts with more zeros than `family` gives, as in `pm.ZeroInflatedPoisson`.

    Parameters
    ----------
    family
        `Poisson`, `NegativeBinomial`, `NegativeBinomial1`, `Binomial` or `BetaBinomial`.
    logit_psi
        The log odds that a row comes from `family`, and is no extra zero: one value, or one for
        each row. It is minus the zero part of glmmTMB. For effects in it, use `Hurdle`.

    Examples
    --------
    Counts near 5 are seldom zero, so nearly all of these zeros are extra ones:

    >>> with pm.Model() as model:
    ...     family = pml.ZeroInflated(pml.Poisson(), pm.Flat("logit_psi"))
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[0, 0, 0, 4, 5, 6])
    >>> print(np.exp(pml.fit(model).params["mu"]).round(2))
    4.97
    """

    def __init__(self, family: DeclaredFamily, logit_psi: Any) -> None:
        remedy = "For amounts with zeros, use Hurdle or Tweedie."
        form = ZeroInflatedForm(wrappable(family, "ZeroInflated", COUNTS, remedy))
        super().__init__(form, *family._inputs, logit_psi)
        self._predictors = {"logit_psi": {}}
        self._row_labels = family._row_labels | row_labels(logit_psi=logit_psi)
