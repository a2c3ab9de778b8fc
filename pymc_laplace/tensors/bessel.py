"""The scaled Bessel function `kve`, with the gradient in its order that PyTensor's lacks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.scalar.math import Kve
from pytensor.tensor.elemwise import Elemwise

from pymc_laplace.compat import float_op

STEP = np.float64(1e-5)  # of a central difference, whose error is then about 1e-10


class SmoothKve(Kve):
    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        (order, x), (value,), (bar,) = inputs, outputs, cotangents
        in_order = (self(order + STEP, x) - self(order - STEP, x)) / (2 * STEP)
        return [bar * in_order, bar * ((1 - order / x) * value - self(order - 1, x))]

    L_op = pullback


kve = Elemwise(float_op(SmoothKve))
