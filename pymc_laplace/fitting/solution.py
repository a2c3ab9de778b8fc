"""What stands behind a `Fit`, for the modules that build on one."""

from __future__ import annotations

from functools import cached_property

from pymc_laplace.core.types import Array
from pymc_laplace.fitting.estimation import Estimate, Estimator
from pymc_laplace.fitting.problem import Problem
from pymc_laplace.fitting.uncertainty import Uncertainty


class Solution:
    def __init__(self, estimator: Estimator, estimate: Estimate) -> None:
        self.estimator, self.estimate = estimator, estimate
        self.problem: Problem = estimator.starts.problem
        self.graph, self.settings, self.z = self.problem.graph, estimator.settings, estimate.z

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return Uncertainty(self.estimator, self.estimate)

    def refit(self, problem: Problem, start: Array | None = None, wide: bool = False) -> Estimate:
        """The same kind of fit to a variation of the problem, from this estimate."""
        return Estimator(problem, self.settings, self.z if start is None else start).run(wide=wide)

    def term(self, var_name: str | None = None) -> int:
        """The position of a GLMM in the model. Its name is needed only if there are several."""
        names = [term.name for term in self.graph.terms]
        if var_name in names:
            return names.index(var_name)  # type: ignore[arg-type]
        if var_name is None and len(names) == 1:
            return 0
        raise ValueError(f"`var_name` must name one of the model's GLMMs, {names}.")
