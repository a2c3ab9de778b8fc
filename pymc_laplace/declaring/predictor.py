"""`Predictor`."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.parameter_links import NAMES, ParameterLink
from pymc_laplace.core.roles import Role
from pymc_laplace.declaring.effect import DeclaredEffect, check_effects


class Predictor:
    """A fixed part and effects for a parameter of a family, such as a dispersion.

    It stands in the place of the parameter. Its effects are integrated out together with those of
    the GLMM, and `predict(part=...)` takes the parameter's name.

    Parameters
    ----------
    eta
        The fixed part, on the link scale: one value, or one for each row.
    effects
        A dict from names to effects, as in `GLMM`. They are independent of all others, unless they
        are `Shared`.
    link
        `"identity"`, `"log"` for a positive parameter, or `"logit"` for one between two bounds.
        With effects, it must keep the parameter within its bounds.

    Examples
    --------
    Each of three instruments has a precision of its own:

    >>> instrument = np.repeat(list("abc"), 30)
    >>> error = np.random.default_rng(0).normal(0, np.repeat([0.5, 1, 4], 30))
    >>> with pm.Model() as model:
    ...     effects = {"instrument": pml.Grouped(instrument, pm.HalfNormal("spread"))}
    ...     sigma = pml.Predictor(pm.Normal("log_sigma"), effects, link="log")
    ...     y = pml.GLMM("y", pml.Normal(sigma), pm.Normal("bias"), {}, observed=error)
    >>> table = pml.fit(model).predict({"instrument": list("abc")}, part="sigma", scale="response")
    >>> table["mean"].values.round(1).tolist()
    [0.4, 1.0, 4.4]
    """

    def __init__(
        self,
        eta: Any,
        effects: Mapping[str, DeclaredEffect] | None = None,
        link: str = "identity",
    ) -> None:
        check_effects(effects := {} if effects is None else effects)
        if link not in NAMES:
            raise ValueError(f"Unknown link {link!r} of a Predictor. Choose one of {list(NAMES)}.")
        if isinstance(eta, Predictor):
            raise TypeError("The `eta` of a Predictor is its fixed part, and no other Predictor.")
        self._eta, self._effects, self._link = eta, dict(effects), link

    def _link_for(self, role: Role) -> ParameterLink:
        low, high = role.support.lower, role.support.upper
        suited = "logit" if np.isfinite(high) else "log" if np.isfinite(low) else self._link
        if self._effects and self._link != suited:
            raise ValueError(
                f"`{role.name}` must {role.support.wording}, which normal effects under the "
                f"{self._link} link do not. Give its Predictor link={suited!r}."
            )
        bounds = (low, high) if self._link == "logit" and np.isfinite(high) else ()
        return ParameterLink(self._link, *bounds)

    def _with(self, eta: TensorVariable) -> "Predictor":
        other = copy.copy(self)
        other._eta = eta
        return other

    def __repr__(self) -> str:
        return f"Predictor(effects={list(self._effects)}, link={self._link!r})"
