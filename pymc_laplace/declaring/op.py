"""The Op: the marginal log-likelihood and its whole gradient, from one search for the mode."""

import logging
from collections import deque
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_laplace.core.errors import Finding, NotConvergedError, NumericalError, warn
from pymc_laplace.core.marginal import Marginal, Spec
from pymc_laplace.core.types import Array, Frozen, Parameters, freeze, thaw
from pymc_laplace.declaring import backends

_log = logging.getLogger("pymc").getChild("laplace")
SELDOM = 50  # evaluations between two searches for other modes
WINDOW = 500  # evaluations over which a sampler's stay in a doubtful region is judged


@lru_cache(maxsize=16)
def _marginal(spec: Spec, data: Frozen) -> Marginal:
    marginal = Marginal(spec, spec.data(thaw(data))).settled()
    if marginal.automatic:
        _log.info(f"method='auto' takes {marginal.spec.method.name!r} for these data.")
    return marginal


class _Watch:
    """A chain may pass through a doubtful region while it tunes. It may not stay there."""

    def __init__(self) -> None:
        self.recent, self.warned = deque[bool](maxlen=WINDOW), False
        self.calls = 0
        self.last: Finding | None = None

    def sampled(
        self, check: Callable[[Parameters], Finding | None], at: Parameters
    ) -> Finding | None:
        """The latest result of a check that is too costly for every evaluation."""
        if not self.calls % SELDOM and not self.warned:
            self.last = check(at)
        self.calls += 1
        return self.last

    def __call__(self, finding: Finding | None) -> None:
        self.recent.append(finding is not None)
        if finding and not self.warned and self.recent.count(True) > WINDOW / 4:
            self.warned = True
            warn(finding)

    def failed(self, error: NotConvergedError) -> None:
        if not self.warned:
            self.warned = True
            warn(
                f"The log-probability is taken as minus infinity at some parameters, because "
                f"{error}. A posterior leaves those out. Compare with method='laplace2'."
            )


@backends.called_back
class MarginalLikelihood(Op):
    """Takes the data and the parameters. Gives the value, then each parameter's gradient."""

    __props__ = ("spec",)

    def __init__(self, spec: Spec) -> None:
        self.spec, self.count = spec, len(spec.data_names)
        self.watch = _Watch()  # each run builds its own log-probability, and so its own Op

    @property
    def key(self) -> Spec:
        return self.spec

    def __str__(self) -> str:
        return f"MarginalLikelihood{{{self.spec.method.name}}}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        backends.register_loaded()  # an unpickled function is linked without being rewritten

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(i) for i in inputs]
        return Apply(self, tensors, [pt.dscalar(), *(p.type() for p in tensors[self.count :])])

    def run(self, inputs: Sequence[Any]) -> tuple[Array, ...]:
        """Every search for the mode starts from the data, so that a seed repeats its draws."""
        arrays = [np.asarray(i) for i in inputs]
        marginal, values = _marginal(self.spec, freeze(arrays[: self.count])), arrays[self.count :]
        params = self.spec.parameters(values)
        try:
            result = marginal.evaluate(params, gradient=True)
        except NumericalError as error:
            if isinstance(error, NotConvergedError):
                self.watch.failed(error)
            return np.array(-np.inf), *(np.zeros(v.shape) for v in values)
        assert result.gradient is not None
        misfits = marginal.misfits(params)
        doubt = marginal.spec.method.accuracy_warning(result.error_estimate)
        self.watch(doubt or next(misfits, None) or self.watch.sampled(marginal.rivals, params))
        return tuple(np.array(v, float, order="C") for v in (result.value, *result.gradient.flat()))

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
        data = [DisconnectedType()() for _ in range(self.count)]
        if any(not isinstance(bar.type, DisconnectedType) for bar in cotangents[1:]):
            reason = "The GLMM has first derivatives only; pml.fit gives standard errors."
            params = range(self.count, len(inputs))
            return data + [grad_not_implemented(self, i, inputs[i], reason) for i in params]
        return data + [cotangents[0] * gradient for gradient in outputs[1:]]

    L_op = pullback
