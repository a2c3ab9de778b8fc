"""What the families with a choice of link for their mean share, in PyMC and in a formula."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.mean_links import MeanLinkFamily
from pymc_laplace.declaring.family import FamilyForm, FormulaFamily, Typical


class MeanLinkForm(MeanLinkFamily, FamilyForm):
    @property
    def standard(self) -> bool:  # type: ignore[override]
        return not self.needs_positive

    def logp(self, y: TensorVariable, f: TensorVariable) -> TensorVariable:
        if not self.needs_positive:
            return super().logp(y, f)
        return pt.where(f > 0, pm.logp(self.dist(pt.where(f > 0, f, 1.0)), y), -np.inf)


class MeanLinkInFormula(FormulaFamily):
    def typical(self) -> Typical:
        y, link = self.y, self.link_name
        if link == self.form.link_name:
            return super().typical()
        amounts = y[y > 0] if np.any(y > 0) else np.ones(1)
        mean = float(amounts.mean())
        if link == "log":
            return Typical(float(np.log(mean)))
        if link == "identity":
            return Typical(mean, float(amounts.std()) or mean)
        # In the unit of 1 / y, and wide enough for the smaller responses
        return Typical(1 / mean, 1 / float(np.quantile(amounts, 0.25)))
