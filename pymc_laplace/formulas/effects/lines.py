"""Effects along one covariate: `ar1`, `rw` and `s`."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.formulas.columns import Times
from pymc_laplace.formulas.effects.base import CallTerm, Setting
from pymc_laplace.formulas.effects.steps import declare_rho, gaps
from pymc_laplace.formulas.priors import Priors
from pymc_laplace.formulas.scope import Scope
from pymc_laplace.formulas.syntax import Code
from pymc_laplace.parts.effects.smooth import Smooth
from pymc_laplace.parts.effects.temporal import AR1, RandomWalk


class SeriesTerm(CallTerm):
    usage, defaults = "ar1(time), or ar1(time, by=subject)", {}

    def read(self, scope: Scope, time: Code) -> list[Any]:  # type: ignore[override]
        return [Times(time, scope)]

    def effect(self, setting: Setting) -> DeclaredEffect:
        sigma, by = setting.sd(), setting.layers.get("by")
        rho, step = declare_rho(setting.name, setting.rows, by, setting.priors, self.legacy)
        return AR1(setting.rows, rho, sigma, step=step)


class WalkTerm(CallTerm):
    usage, defaults = "rw(time), or rw(time, order=2)", {"order": 1}

    def read(self, scope: Scope, time: Code) -> list[Any]:  # type: ignore[override]
        if self.options["order"] == 2:
            self.with_slope(time)
        return [Times(time, scope)]

    def effect(self, setting: Setting) -> DeclaredEffect:
        """It takes the steps of its times, and its `sd` is that of one unit."""
        order, between = self.options["order"], gaps(setting.rows)
        step = 1 if self.legacy else int(np.gcd.reduce(between))
        sd = setting.sd(max(between.sum() / 6, step) ** (order - 0.5))
        sigma = sd if step == 1 else sd * step ** (order - 0.5)
        return RandomWalk(setting.rows, sigma, order, step=step)


class SmoothTerm(CallTerm):
    usage, defaults = "s(x), with one covariate", {"k": 10}

    def read(self, scope: Scope, x: Code) -> list[Any]:  # type: ignore[override]
        self.with_slope(x)
        return [Times(x, scope)]

    def declare(self, name: str, frame: pd.DataFrame, priors: Priors) -> DeclaredEffect:
        for by in self.layers["by"].written if "by" in self.layers else ():
            if by.name and pd.api.types.is_numeric_dtype(frame[by.name]):
                raise ValueError(
                    f"The `by` of a smooth, {by.label}, holds numbers, by which mgcv would "
                    f"multiply the curve. For that, write varying={by.label}. For a curve at each "
                    f"of its values, write by=C({by.label})."
                )
        return super().declare(name, frame, priors)

    def effect(self, setting: Setting) -> DeclaredEffect:
        return Smooth(setting.rows, setting.sd(), self.options["k"])
