"""`PointProcess`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.point_process import PointProcessFamily
from pymc_laplace.declaring.coding import Input, Reader
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm, FormulaFamily, Typical
from pymc_laplace.tables import inputs
from pymc_laplace.tensors.probe import probe


class _PointProcess(PointProcessFamily, FamilyForm):
    def dist(self, f: TensorVariable) -> TensorVariable:
        return pm.Poisson.dist(self.area * pt.exp(f))


class PointProcess(DeclaredFamily):
    """The counts of points at the nodes of `point_pattern`. The predictor is the log intensity.

    It is `Poisson` with the offset `log(area)`, except that the response scale is the intensity,
    and that totals take the areas as their weights.

    Parameters
    ----------
    area
        Of each node.

    Examples
    --------
    Nine points on three units of area:

    >>> family = pml.PointProcess([0.5, 1, 1.5])
    >>> with pm.Model() as model:
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[2, 3, 4])
    >>> print(np.exp(pml.fit(model).params["mu"]).round(2))
    3.0
    """

    def __init__(self, area: Any) -> None:
        super().__init__(_PointProcess(), area)


class _PointProcessInFormula(FormulaFamily):
    names, form = ("point_process",), _PointProcess
    columns, kept = ("area",), ("geometry",)

    def typical(self) -> Typical:
        area: Any = self.frame["area"] if self.given is None else probe(self.given._inputs[0])
        return Typical(float(np.log(max(self.y.mean(), 1 / len(self.y)) / np.mean(area))))

    def declare(self) -> PointProcess:
        reader = Reader(["area"], lambda frame: inputs.column(frame["area"], "area"), "area")
        area = reader.read(self.frame)
        return PointProcess(self.priors.data(Input("family", "", "area"), "area", area, reader))
