"""The Op: the marginal log-likelihood and its whole gradient, from one search for the mode."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_laplace.binding import backends
from pymc_laplace.binding.declaration import as_data, as_parameters, data_count
from pymc_laplace.core.errors import NumericalError, warn
from pymc_laplace.core.marginal import Marginal, Spec
from pymc_laplace.core.types import Array

WINDOW = 500  # evaluations over which a sampler's stay in a doubtful region is judged


class Evaluator:
    """Every search for the mode starts from the data, so a seed gives the same draws every time."""

    def __init__(self, spec: Spec) -> None:
        self.spec, self.count = spec, 1 + data_count(spec)
        self._prepared: list[tuple[list[Array], Marginal]] = []
        self._complaints: deque[bool] = deque(maxlen=WINDOW)
        self._warned = False

    def _marginal(self, data: Sequence[Array]) -> Marginal:
        """Prepared again whenever the data differ, as after `pm.set_data`."""
        for known, marginal in self._prepared:
            if all(_same(a, b) for a, b in zip(known, data, strict=True)):
                return marginal
        copies = [np.array(a) for a in data]
        marginal = Marginal(self.spec, as_data(self.spec, copies[0], copies[1:]))
        self._prepared = [(copies, marginal), *self._prepared[:3]]
        return marginal

    def begin(self) -> None:
        """A new run is judged afresh, and gets its own warning."""
        self._complaints.clear()
        self._warned = False

    def __call__(self, inputs: Sequence[Array]) -> list[Array]:
        marginal, values = self._marginal(inputs[: self.count]), inputs[self.count :]
        params = as_parameters(self.spec, values)
        try:
            result = marginal.evaluate(params, gradient=True)
        except NumericalError:
            return [np.array(-np.inf), *(np.zeros(v.shape) for v in values)]
        assert result.gradient is not None
        pairs = zip(marginal.layout.structures, params.effects, strict=True)
        misfits = filter(None, (structure.misfit(own) for structure, own in pairs))
        self._watch(self.spec.method.complaint(result.doubt) or next(misfits, None))
        return [np.array(v, float, order="C") for v in (result.value, *result.gradient.flat())]

    def _watch(self, complaint: str | None) -> None:
        """A chain may pass through a doubtful region while it tunes. It may not stay there."""
        self._complaints.append(complaint is not None)
        if complaint and not self._warned and self._complaints.count(True) > WINDOW / 4:
            self._warned = True
            warn(complaint)


def _same(a: Array, b: Array) -> bool:
    return a.shape == b.shape and a.tobytes() == b.tobytes()


@lru_cache(maxsize=8)
def evaluator(spec: Spec) -> Evaluator:
    return Evaluator(spec)


class MarginalLikelihood(Op):
    """Takes y, the data and the parameters. Gives the value, then each parameter's gradient."""

    __props__ = ("spec",)

    def __init__(self, spec: Spec) -> None:
        self.spec, self.count = spec, 1 + data_count(spec)

    def __str__(self) -> str:
        return f"MarginalLikelihood{{{self.spec.method.name}}}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        backends.register_loaded()  # an unpickled function is linked without being rewritten

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(i) for i in inputs]
        return Apply(self, tensors, [pt.dscalar(), *(p.type() for p in tensors[self.count :])])

    def run(self, inputs: Sequence[Any]) -> tuple[Array, ...]:
        return tuple(evaluator(self.spec)([np.asarray(i) for i in inputs]))

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: list[list[Any]]) -> None:
        for cell, value in zip(output_storage, self.run(inputs), strict=True):
            cell[0] = value

    def infer_shape(self, *args: Any) -> list[Any]:
        return [(), *args[-1][self.count :]]  # PyTensor 2 and 3 differ in the other arguments

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i >= self.count] * len(node.outputs) for i in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Variable]:
        evaluator(self.spec).begin()  # every sampler and optimiser first asks for the gradient
        data = [DisconnectedType()() for _ in range(self.count)]
        if any(not isinstance(bar.type, DisconnectedType) for bar in cotangents[1:]):
            reason = "The GLMM has first derivatives only; pml.fit gives standard errors."
            params = range(self.count, len(inputs))
            return data + [grad_not_implemented(self, i, inputs[i], reason) for i in params]
        return data + [cotangents[0] * gradient for gradient in outputs[1:]]

    L_op = pullback
