"""`Hurdle`."""

from collections.abc import Mapping
from typing import Any

import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.hurdle import HurdleFamily, PositiveFamily, TruncatedFamily
from pymc_laplace.declaring.effect import DeclaredEffect, check_effects
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm
from pymc_laplace.parts.families.own_draws import own_draws
from pymc_laplace.parts.families.zero_inflated import ZeroInflatedForm, wrappable
from pymc_laplace.tables.labels import row_labels


class _Hurdle(HurdleFamily, ZeroInflatedForm):
    inner: FamilyForm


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
        part of glmmTMB.
    effects
        A dict from names to effects, which add to `logit_psi`. They are independent of the
        GLMM's own, and need other names.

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
    ) -> None:
        inner = wrappable(family, "Hurdle", "For another one, use Custom.")
        form = _Hurdle((_Truncated if inner.whole else _Positive)(inner))
        super().__init__(form, *family._inputs, logit_psi)
        check_effects(effects := {} if effects is None else effects)
        self._predictors = {"logit_psi": dict(effects)}
        self._row_labels = family._row_labels | row_labels(logit_psi=logit_psi)
