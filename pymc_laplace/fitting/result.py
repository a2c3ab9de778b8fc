"""`Fit`, the result of `pml.fit`."""

from __future__ import annotations

import pickle
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from pymc_laplace.bayes.methods import ArviZMethods
from pymc_laplace.core.methods.ela import ELA
from pymc_laplace.core.types import Array
from pymc_laplace.fitting import checks
from pymc_laplace.fitting.effects import effect_tables
from pymc_laplace.fitting.solution import Solution
from pymc_laplace.fitting.uncertainty import normal_quantile
from pymc_laplace.inference.implied import parameter_count
from pymc_laplace.inference.methods import InferenceMethods
from pymc_laplace.prediction.methods import PredictionMethods


class Fit(PredictionMethods, InferenceMethods, ArviZMethods):
    """A maximum likelihood or REML fit. It keeps the data that it was made with.

    Attributes
    ----------
    params
        The estimates by name, on the natural scale, with the Deterministics of them.
    loglik
        The log-likelihood at the estimate, without priors. Under REML, the restricted one.
    converged
        Whether the search met its test of convergence.
    nobs
        The number of observations, without those that are missing or have no weight.
    """

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        graph, estimate = solution.graph, solution.estimate
        self.params: dict[str, Array] = graph.natural(estimate.z)
        self.loglik = float(estimate.value - graph.log_prior(estimate.z))
        self.converged = estimate.failure is None
        self.nobs = sum(int(m.likelihood(p).active.sum()) for m, p in self._terms())
        self.nobs += graph.other_observations

    def __reduce__(self) -> tuple[Any, ...]:
        """A PyMC model needs cloudpickle, so plain pickle and joblib are handed its bytes."""
        return _restore, (cloudpickle.dumps(self._solution),)

    def _terms(self) -> Any:
        solution = self._solution
        return zip(solution.problem.marginals, solution.graph.parameters(solution.z), strict=True)

    @cached_property
    def _rank(self) -> int:
        return parameter_count(self._solution)

    @property
    def aic(self) -> float:
        """Akaike's criterion. Every identifiable parameter counts, under REML too."""
        return 2 * self._rank - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `nobs` observations."""
        return float(self._rank * np.log(self.nobs) - 2 * self.loglik)

    @cached_property
    def se(self) -> dict[str, Array]:
        """Standard errors, shaped as `params`, and computed when first asked for.

        A parameter that is not identified has an infinite one.
        """
        edges = np.cumsum([value.size for value in self.params.values()])
        parts = np.split(self._solution.uncertainty.se, edges)
        return {
            name: p.reshape(v.shape)
            for (name, v), p in zip(self.params.items(), parts, strict=False)
        }

    @cached_property
    def _monte_carlo(self) -> tuple[float, float] | None:
        solution = self._solution
        marginals = solution.estimator.problem.marginals
        if not any(isinstance(m.spec.method, ELA) for m in marginals):
            return None
        function = solution.estimator.function(solution.estimator.problem, solution.z)
        function.value(solution.z)
        found = []
        for marginal, result in zip(marginals, function.results, strict=True):
            if isinstance(method := marginal.spec.method, ELA):
                with marginal.working():
                    found.append(method.diagnose(result.mode))
        return float(np.linalg.norm([error for error, _ in found])), max(k for _, k in found)

    @property
    def mc_error(self) -> float | None:
        """The Monte Carlo standard error of `loglik` under ELA, and otherwise None."""
        return None if self._monte_carlo is None else self._monte_carlo[0]

    @property
    def pareto_k(self) -> float | None:
        """The Pareto shape of ELA's weights. Above 0.7, `mc_error` is likely too small."""
        return None if self._monte_carlo is None else self._monte_carlo[1]

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and Wald intervals, with a row for each parameter."""
        solution = self._solution
        columns = {
            "estimate": solution.graph.natural_flat(solution.z),
            "se": solution.uncertainty.se,
        }
        columns["lower"], columns["upper"] = solution.uncertainty.wald(normal_quantile(prob)).T
        return pd.DataFrame(columns, solution.graph.labels)

    def effects(self) -> dict[str, pd.DataFrame]:
        """Each effect given the data, at the estimated parameters.

        Each table has a row for every level, site or area. Its columns are the `mean`, corrected
        for skewness, the `sd` and the `mode`. A field's sites come in order of first appearance,
        with their coordinates.
        """
        return effect_tables(self._solution)

    def check(self) -> checks.Report:
        """Check convergence, the Hessian, boundaries, separation, identifiability and accuracy.

        The report has `ok`, `findings`, and the `shifts` of the estimates, in standard errors,
        under the more accurate method `reference`. For a Vecchia field, its `refinement` has the
        same under twice the neighbours.
        """
        return checks.check(self._solution)

    def __repr__(self) -> str:
        solution, lines = self._solution, []
        kind = "REML" if solution.settings.reml else "ML"
        kind = kind.replace("ML", "ML with priors") if solution.graph.priors else kind
        if solution.settings.algorithm != "quasi-newton":
            kind += f" ({solution.settings.algorithm})"
        for term, marginal in zip(solution.graph.terms, solution.problem.marginals, strict=True):
            spec, missing = marginal.spec, int(np.isnan(marginal.data.y).sum())
            rows = f"{marginal.layout.rows - missing:,} observations"
            rows += f" ({missing:,} missing, left out)" if missing else ""
            family = type(spec.family).__name__
            if family == "Binomial" and np.all(marginal.data.trials == 1):
                family = "Bernoulli"
            lines.append(f"{term.name}: {family} GLMM, {rows}")
            lines.append(
                f"{kind}, method {spec.method.name}; effects: {', '.join(spec.names) or 'none'}"
            )
        name = "restricted log-likelihood" if solution.settings.reml else "log-likelihood"
        lines.append(f"{name} {self.loglik:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}")
        if self.mc_error is not None:
            lines.append(f"Monte Carlo error {self.mc_error:.2g}, Pareto k {self.pareto_k:.2f}")
        if not self.converged:
            lines.append(f"NOT CONVERGED: {solution.estimate.failure}")
        table, uncertainty = self.summary().apply(_printed, axis=1), solution.uncertainty
        marks = [uncertainty.confounded, uncertainty.on_boundary, uncertainty.flat]
        if np.any(marks):
            table[""] = np.select(marks, ["not identified", "boundary", "not identified"], "")
        return "\n".join([*lines, "", table.to_string() if len(table) else "No parameters."])


def _printed(row: pd.Series) -> pd.Series:
    """Four digits, or as many as it takes to tell the ends of the interval apart."""
    ratio = abs(row["estimate"]) / row["se"] if row["se"] > 0 else 0
    digits = min(int(np.log10(ratio)) + 2, 15) if ratio > 1000 else 4
    return pd.Series({k: f"{v:.{4 if k == 'se' else digits}g}" for k, v in row.items()})


def _restore(solution: bytes) -> Fit:
    return Fit(pickle.loads(solution))
