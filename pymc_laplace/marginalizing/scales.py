"""Effects in a scale or a shape, as in stochastic volatility.

A vector of arbitrary numbers stands in for their predictor. What is left has at most one predictor,
and is read as usual. The parameter that follows the stand-in must be a power of its exponential.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.types import distinct_names
from pymc_laplace.declaring.family import DeclaredFamily
from pymc_laplace.marginalizing.cuts import Cut, linear_vectors
from pymc_laplace.marginalizing.families import simplest
from pymc_laplace.marginalizing.tracing import Tracer
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.tensors.graphs import behind, substituted, unspread


@dataclass(frozen=True, eq=False)
class StandIn:
    """`dist` has the constant `values` in place of the predictor of the `cut`."""

    cut: Cut
    values: TensorVariable
    dist: TensorVariable

    def enters(self, v: object) -> bool:
        return isinstance(v, TensorVariable) and self.values in ancestors([v])

    def parameter(
        self, family: DeclaredFamily, trials: tuple[TrialPoint, ...]
    ) -> tuple[str, Cut] | None:
        """The name of the one that follows it, and the cut that is the logarithm of that."""
        form = family._form
        inputs = zip(distinct_names(form.input_names), family._inputs, strict=True)
        following = [(name, v) for name, v in inputs if self.enters(v)]
        if len(following) != 1 or following[0][0] in form.data_names:
            return None
        (name, v), x = following[0], self.values.data

        def at(values: np.ndarray) -> TensorVariable:
            return substituted([v], {self.values: pt.constant(values, dtype="float64")})[0]

        rest = at(0 * x)
        with np.errstate(all="ignore"):
            moves = [(t, k * x) for t in trials for k in (1, -8)]
            powers = np.array([np.log(t(at(move)) / t(rest)) / move for t, move in moves])
        power = round(float(powers.flat[0]), 9)
        if not power or not np.allclose(powers, power, rtol=1e-7):
            return None
        if all(np.allclose(t(rest), 1, rtol=1e-12, atol=0) for t in trials):
            return name, replace(self.cut, factor=power)
        shift = simplest(pt.log(unspread(simplest(rest, trials))), trials)
        return name, replace(self.cut, factor=power, shift=unspread(shift))


def stand_ins(dist: TensorVariable, rows: int, tracer: Tracer) -> Iterator[StandIn]:
    """For each last vector that is linear in the effects, or the exponential of such a one."""
    nodes = behind(dist.owner.inputs, tracer.trial.values)
    bent = (v for v in nodes if v in tracer.values and tracer.values[v] is None)
    last = {*dist.owner.inputs, *(u for v in bent for u in v.owner.inputs)}
    values = pt.constant(np.random.default_rng(0).uniform(0.2, 1, rows), dtype="float64")
    for cut in linear_vectors(dist.owner.inputs, rows, tracer):
        if cut.node in last:
            yield StandIn(cut, values, cut.on([dist], values)[0])
