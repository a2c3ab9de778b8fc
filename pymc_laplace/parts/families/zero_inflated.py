"""`ZeroInflated`."""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.zero_inflated import ZeroInflatedFamily
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.family import FORMULA_FAMILIES, DeclaredFamily, FamilyForm, check_family
from pymc_laplace.declaring.predictor import Predictor
from pymc_laplace.parts.catalog import load_parts


class ZeroInflatedForm(ZeroInflatedFamily, FamilyForm):
    inner: FamilyForm
    standard = False

    def dist(self, f: TensorVariable) -> TensorVariable:
        within = pm.Bernoulli.dist(logit_p=self.logit_psi + pt.zeros_like(f))
        return within * self.inner.dist(f)

    def logp(self, y: TensorVariable, f: TensorVariable) -> TensorVariable:
        inner, extra = self.inner, -pt.softplus(self.logit_psi)
        within = inner.logp(pt.where(pt.eq(y, 0), inner.placeholder, y), f)
        zero = extra + pt.softplus(self.logit_psi + within) if inner.vanishes else extra
        return pt.where(pt.eq(y, 0), zero, within - pt.softplus(-self.logit_psi))


def wrappable(family: Any, wrapper: str, remedy: str, counts_only: bool = False) -> FamilyForm:
    """Its form, if that takes more zeros."""

    def fits(form: FamilyForm | type[FamilyForm]) -> bool:
        return form.takes_zeros and (form.whole or not counts_only)

    check_family(family)
    form = getattr(family, "_form", None)
    if form is None or not fits(form):
        what = type(family).__name__
    elif form.whole and not form.integer:
        what = "fractional counts"
    else:
        return form
    load_parts()
    names = sorted({entry.form.name for entry in FORMULA_FAMILIES.values() if fits(entry.form)})
    raise ValueError(f"{wrapper} takes {', '.join(names)}, and not {what}. {remedy}")


def zero_part(given: Any, effects: Mapping[str, DeclaredEffect] | None = None) -> Predictor:
    if not isinstance(given, Predictor):
        return Predictor(given, effects)
    if effects is not None or given._link != "identity":
        raise ValueError(
            "A Predictor for `logit_psi` holds all its effects, and is on the link scale already. "
            "Leave out `effects` and `link`."
        )
    return given


class ZeroInflated(DeclaredFamily):
    """Counts with more zeros than `family` gives, as in `pm.ZeroInflatedPoisson`.

    Parameters
    ----------
    family
        `Poisson`, `NegativeBinomial`, `NegativeBinomial1`, `Binomial` or `BetaBinomial`.
    logit_psi
        The log odds that a row comes from `family`, and is no extra zero: one value, or one for
        each row. It is minus the zero part of glmmTMB. For effects in it, pass a `Predictor`.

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
        form = ZeroInflatedForm(wrappable(family, "ZeroInflated", remedy, counts_only=True))
        super().__init__(form, *family._arguments, zero_part(logit_psi))
        self._row_labels = family._row_labels | self._row_labels
