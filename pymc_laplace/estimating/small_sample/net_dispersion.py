"""The dispersions of the working model, where they have effects.

If such a predictor's fixed part rises by d, its effects fall by C W d, and make up for most of it.
Only the rest changes the rows' precisions.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.parameter_links import ParameterLink
from pymc_laplace.core.types import Array, Parameters


class NetDispersion:
    """`links` are those of the family's parameters that follow the working model, by position."""

    def __init__(
        self,
        marginal: Marginal,
        mode: Gaussian[Any],
        fitted: Parameters,
        links: dict[int, ParameterLink],
    ) -> None:
        self.layout, self.fitted, self.links = marginal.layout, fitted, links
        self.sheets = {k: 1 + marginal.spec.family.further.index(k) for k in links}
        if links:
            with marginal.working():
                self.W = np.maximum(self.layout.uncoupled(mode.row_curvature), 0)
                self.hessian = mode.factor.prior.factor(self.layout.pool(self.W))

    def _rest(self, k: int, values: Array, transpose: bool) -> Array:
        """(I - C W) times them, or its transpose, in the predictor of parameter k."""
        layout, entries = self.layout, np.zeros(len(self.W))
        own = slice(self.sheets[k] * layout.rows, (self.sheets[k] + 1) * layout.rows)
        entries[own] = values if transpose else self.W[own] * values
        taken = layout.spread(self.hessian.times(layout.pool(entries)[None])[0])[own]
        return values - (self.W[own] * taken if transpose else taken)

    def __call__(self, params: Parameters) -> Parameters:
        family = list(params.family)
        for k, link in self.links.items():
            before = link(self.fitted.family[k])
            change = np.nan_to_num(link(family[k]) - before)
            family[k] = link.inverse(before + self._rest(k, change, transpose=False))
        return replace(params, family=tuple(family))

    def pulled(self, gradient: Parameters, params: Parameters) -> Parameters:
        """From a gradient at what it gives for these parameters, to one in them."""
        family, net = list(gradient.family), self(params).family
        for k, link in self.links.items():
            value = params.family[k]
            bar = self._rest(k, family[k] * link.slope(net[k]), transpose=True) / link.slope(value)
            family[k] = bar if bar.shape == value.shape else np.full(value.shape, bar.sum())
        return replace(gradient, family=tuple(family))
