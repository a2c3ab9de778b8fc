"""`fit`, `load_fit` and `loglik`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_laplace.core.errors import NumericalError, warn
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.diagnostics.checks import cheap_findings
from pymc_laplace.estimating.estimate import ALGORITHMS
from pymc_laplace.estimating.problem import Objective
from pymc_laplace.estimating.solve import by_label, prepare, solve
from pymc_laplace.inference.storage import load
from pymc_laplace.results.fit import Fit


def loglik(model: pm.Model, params: Mapping[str, Any], method: str | Method | None = None) -> float:
    """The marginal log-likelihood at the given parameters, with every constant.

    Other observed variables and potentials count, and priors do not. With no estimates to judge
    by, `method="auto"` and a default mesh or Vecchia field are what they are under `pm.sample`.

    Parameters
    ----------
    model
        A model with an observed `GLMM`.
    params
        A value for each free variable, on its natural scale, such as `fit.params`.
    method
        Overrides the model's method.

    Returns
    -------
    float
        Minus infinity, with a warning that says why, where it cannot be evaluated.

    Examples
    --------
    >>> herd, cases = list("aabbccdd"), [0, 1, 7, 5, 2, 3, 12, 9]
    >>> with pm.Model() as model:
    ...     effects = {"herd": pml.Grouped(herd, pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), effects, observed=cases)
    >>> [round(pml.loglik(model, {"mu": 1.0, "sigma": s}), 2) for s in (0.5, 1.0, 2.0)]
    [-20.52, -18.99, -19.97]
    """
    problem = prepare(model, method, priors=False)
    problem = problem.with_fields([marginal.settled() for marginal in problem.marginals])
    z = problem.graph.to_z(by_label(problem.graph, params))
    try:
        objective = Objective(problem.adapted(z))
        value = objective.value(z)
    except NumericalError as error:
        warn(f"The log-likelihood is taken as minus infinity, because {error}.")
        return -np.inf
    rivals = map(Marginal.rivals, objective.marginals, problem.graph.parameters(z))
    for finding in [*problem.accuracy_warnings(objective.error_estimates), *filter(None, rivals)]:
        warn(finding)
    return float(value)


def fit(
    model: pm.Model | None = None,
    method: str | Method | None = None,
    reml: bool | Sequence[str] = False,
    start: Mapping[str, Any] | None = None,
    priors: bool = False,
    algorithm: str = "quasi-newton",
    *,
    small_sample: bool = True,
    random_seed: int | None = None,
) -> Fit:
    """Maximise the marginal likelihood of a model. The model is not changed.

    A default mesh or Vecchia field is refined until the estimates are within a quarter of a
    standard error of the exact field's. Any other gets a warning if they are not.

    Parameters
    ----------
    model
        A model with an observed `GLMM`. Other observed variables and potentials count as
        likelihood. Each variable keeps the support of its prior. Inside `with model:` it may
        be left out.
    method
        Overrides the model's method. `"auto"` takes the cheapest whose estimates are within a
        tenth of a standard error of a more accurate one's, and `Fit.method` names it.
    reml
        Integrate the coefficients out under a flat prior, and then estimate them by ML at the
        dispersion found. `True` takes every variable without bounds that enters `eta` linearly
        and no scale, and warns of any other in `eta`; a list names them.
    start
        Values on the natural scale, for any of the variables. They are tried beside the starts
        that come from the data.
    priors
        Maximise the posterior density on the natural scale, without Jacobians.
    algorithm
        `"quasi-newton"`; `"h-likelihood"`, with coefficients from the first order and the
        dispersion from `method`; or Hosseini's EM gradient algorithms `"aemg"` and `"mcemg"`.
    small_sample
        Standard errors, intervals and tests allow for the estimated variances, by the restricted
        likelihood and Satterthwaite's degrees of freedom. `False` gives the asymptotic ones of
        glmmTMB and sdmTMB. The estimates and the log-likelihood are the same.
    random_seed
        The seed of `"mcemg"`, 0 by default. ELA has its own, in `ELA(seed=...)`.

    Returns
    -------
    Fit
        The estimates, with methods for intervals, tests, checks and predictions. Print it for a
        table.

    References
    ----------
    Bonat, W. H. and Ribeiro Jr, P. J. (2016). Practical likelihood analysis for spatial
    generalized linear mixed models.

    Ha, I. D. (2009). Maximum likelihood estimation using Laplace approximation in Poisson
    GLMMs.

    Han, J. and Lee, Y. Enhanced Laplace approximation.

    Hosseini, F. (2016). A new algorithm for estimating the parameters of the spatial
    generalized linear mixed models.

    Examples
    --------
    >>> herd, cases = list("aabbccdd"), [0, 1, 7, 5, 2, 3, 12, 9]
    >>> with pm.Model() as model:
    ...     effects = {"herd": pml.Grouped(herd, pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), effects, observed=cases)
    >>> fit = pml.fit(model)
    >>> fit.summary().round(2)
           estimate    se  lower  upper
    sigma      0.92  0.61   0.40   4.67
    mu         1.23  0.63  -0.99   3.46

    With so few herds, REML gives a larger standard deviation:

    >>> print(pml.fit(model, reml=True).params["sigma"].round(2))
    1.15
    """
    if algorithm not in ALGORITHMS:
        raise ValueError(f"Unknown algorithm {algorithm!r}. Choose one of {list(ALGORITHMS)}.")
    if random_seed is not None and algorithm != "mcemg":
        raise ValueError("Only algorithm='mcemg' takes `random_seed`. For ELA, use pml.ELA(seed=).")
    if not isinstance(small_sample, bool | np.bool_):
        raise TypeError(f"`small_sample` must be True or False, not {small_sample!r}.")
    try:
        solution = solve(
            pm.modelcontext(model),
            method,
            reml,
            start,
            priors,
            algorithm,
            random_seed,
            bool(small_sample),
        )
        with blas_threads(large=True):
            findings = cheap_findings(solution)
        solution.problem.highest.close()
    except NumericalError as error:
        raise ValueError(
            f"The likelihood cannot be evaluated at the start, because {error}. Check that each "
            "variable's prior has the right support, or pass other values in `start`."
        ) from None
    for finding in findings:
        warn(finding)
    return Fit(solution)


def load_fit(path: str | os.PathLike[str], model: pm.Model) -> Fit:
    """Read a fit that `Fit.save` wrote, without a new search. Nothing in the file is run.

    Parameters
    ----------
    path
        The netCDF file.
    model
        The model that was fitted, declared again on the same data, under either version of PyMC.
        Another model, or other data, are refused.

    Returns
    -------
    Fit
        With the same estimates, method and record of its search. It does all that a new one does.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), {}, observed=[2, 4, 9])
    >>> pml.fit(model).save("counts.nc")
    >>> round(pml.load_fit("counts.nc", model).loglik, 2)
    -7.53
    """
    return Fit(load(path, model))
