"""PyMC's own samplers, for the posteriors that independence Metropolis does not cope with."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt

from pymc_laplace.bayes.runs import Run, nuts
from pymc_laplace.bayes.sampling.peaks import PosteriorPeak
from pymc_laplace.bayes.sampling.target import LogPosterior
from pymc_laplace.core.errors import warn
from pymc_laplace.core.threads import blas_threads

TARGET_ACCEPT = 0.9  # the posteriors that come here are hard ones


def by_pymc(
    model: pm.Model,
    target: LogPosterior,
    peak: PosteriorPeak | None,
    rng: np.random.Generator,
    suspects: list[str],
    **options: Any,
) -> Any:
    """With a peak, NUTS starts there, whitened by its curvature. `suspects` have flat priors."""
    options |= {"nuts_sampler": "pymc", "random_seed": int(rng.integers(2**31))}
    if peak is None:
        options["target_accept"] = TARGET_ACCEPT
    else:
        noise = rng.uniform(-1, 1, (options["chains"], target.size))
        starts = peak.centre + noise @ peak.basis.T
        starts[target(starts).logp == -np.inf] = peak.centre
        natural = target.natural(starts)
        options["initvals"] = [
            {rv.name: natural[rv.name][c] for rv in target.rvs} for c in range(len(starts))
        ]
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # "experimental"
            covariance = peak.basis @ peak.basis.T
            potential = QuadPotentialFullAdapt(
                target.size, peak.centre, covariance, 10 * target.size, update_window=20
            )
        options["step"] = pm.NUTS(potential=potential, target_accept=TARGET_ACCEPT, model=model)
    with blas_threads(large=False):  # so that one core rounds as two do
        run = Run.sample(nuts, model, target.graph, quiet=not options["progressbar"], **options)
    if run.problems:
        flat = ""
        if suspects:
            flat = f" The prior of {suspects[0]!r} is flat, so the posterior may be improper."
        warn(
            f"The posterior has not converged: {'; '.join(run.problems)}. Raise `draws`, or give "
            f"the variables narrower priors.{flat}"
        )
    return run.idata
