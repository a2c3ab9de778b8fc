"""`sample`."""

import logging
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
import pymc as pm

from pymc_laplace.bayes.sampling.drawn import Drawn, Unsuited, as_idata, method_names
from pymc_laplace.bayes.sampling.evidence import evidence
from pymc_laplace.bayes.sampling.fallback import by_pymc
from pymc_laplace.bayes.sampling.independence import Independence
from pymc_laplace.bayes.sampling.integration.integrate import SMALL, integrate
from pymc_laplace.bayes.sampling.survey import Survey
from pymc_laplace.core.errors import check_count, warn
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.types import Seed
from pymc_laplace.estimating.solve import prepare
from pymc_laplace.model.copying import model_with_method
from pymc_laplace.model.supports import has_point_mass
from pymc_laplace.parallel import Workers, count_cores

ALGORITHMS = ("auto", "integration", "independence", "nuts")
# The most entries that integration and independence Metropolis take
MOST_INTEGRATED, MOST_PROPOSED = 1000, 120
SLIGHT = 7.0  # a peak with a log-mass this far below the highest one's is left out of an integral
DOUBTFUL = 0.1  # the share of draws at which a method may doubt itself without a warning

_log = logging.getLogger("pymc").getChild("laplace")


def sample(
    model: pm.Model | None = None,
    draws: int = 1000,
    chains: int = 4,
    method: str | Method | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    *,
    cores: int | None = None,
    algorithm: str = "auto",
) -> Any:
    """Sample the posterior of a model's parameters, with no compilation and nothing to tune.

    An improper posterior is refused. A default mesh or Vecchia field is refined at the posterior's
    peak. The model is not changed.

    Parameters
    ----------
    model
        A model with an observed `GLMM`. Inside `with model:` it may be left out.
    draws
        Of each chain.
    chains
        How many. After integration all the draws are independent, and this only shapes them.
    method
        Overrides the model's method. `"auto"` chooses one at the posterior's peak, before the run.
    random_seed
        Makes the draws repeatable, whatever the number of cores.
    progressbar
        Whether a long run shows its progress.
    cores
        How many processes to use. The default is the machine's cores, up to four. Inside
        `joblib.parallel_config`, its workers take the work unless this is 1.
    algorithm
        `"integration"` interpolates the likelihood between tens or hundreds of evaluations, and
        measures the error of that. `"independence"` is independence Metropolis, and `"nuts"` is
        PyMC's NUTS. Those two are exact. `"auto"` tries the three in turn, and says why it goes on.

    Returns
    -------
    InferenceData or DataTree
        As from `pm.sample`. The attributes of `posterior` and of `sample_stats` include
        `sampler`, `method`, `approximations`, `log_evidence`, `log_evidence_se` and `pareto_k`.
        After integration R-hat checks nothing, and `integration_error` takes its place.

    References
    ----------
    Rue, H., Martino, S. and Chopin, N. (2009). Approximate Bayesian inference for latent Gaussian
    models by using integrated nested Laplace approximations. *Journal of the Royal Statistical
    Society, Series B* 71, 319–392.

    Tierney, L. (1994). Markov chains for exploring posterior distributions. *Annals of
    Statistics* 22, 1701–1728.

    Examples
    --------
    >>> herd, cases = list("aabbccdd"), [0, 1, 7, 5, 2, 3, 12, 9]
    >>> with pm.Model() as model:
    ...     effects = {"herd": pml.Grouped(herd, pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), effects, observed=cases)
    >>> idata = pml.sample(model, draws=200, chains=2, random_seed=1, cores=1)
    >>> sigma = idata.posterior["sigma"]
    >>> sigma.shape, round(float(sigma.mean()))
    ((2, 200), 1)
    """
    started, model, processes = perf_counter(), pm.modelcontext(model), count_cores(cores)
    check_count("draws", draws, 1)
    check_count("chains", chains, 1)
    if algorithm not in ALGORITHMS:
        raise ValueError(f"Unknown algorithm {algorithm!r}. Choose one of {list(ALGORITHMS)}.")
    rng, problem = np.random.default_rng(random_seed), prepare(model, method, False, every=True)
    if not problem.graph.size:
        raise ValueError("The model has no free variable to sample.")
    for rv in filter(has_point_mass, model.free_RVs):
        raise ValueError(
            f"The prior of {rv.name!r} has a point mass, which no sampler of densities can visit. "
            "Use pm.Truncated, or multiply a continuous variable by a pm.Bernoulli one."
        )
    survey = Survey(problem, MOST_PROPOSED if algorithm == "independence" else MOST_INTEGRATED, rng)
    run, attrs = _Run(survey, draws, chains, cores, progressbar, rng), dict[str, Any]()
    drawn = None
    if algorithm == "auto":
        drawn, attrs = run.automatic()
    elif algorithm != "nuts":
        drawn = run.only(algorithm)
    if drawn is not None:
        _warn_of_doubts(survey, drawn)
        attrs |= evidence(survey, drawn, rng)
        return as_idata(survey.target, drawn, chains, attrs, started)

    survey.warn_of_settled_fields()
    # Without a peak to judge by, "auto" stays the method that needs none.
    marginals = survey.target.marginals if survey.peaks else problem.marginals
    if method is not None or any(marginal.automatic for marginal in problem.marginals):
        model = model_with_method(model, *(marginal.spec.method for marginal in marginals))
    options = {"draws": draws, "chains": chains, "cores": processes, "progressbar": progressbar}
    idata = by_pymc(
        model, survey.target, next(iter(survey.peaks), None), rng, survey.flat, **options
    )
    attrs |= dict.fromkeys(("log_evidence", "log_evidence_se", "pareto_k"), np.nan)
    for group in ("posterior", "sample_stats"):
        idata[group].attrs.update(attrs, sampler="NUTS", method=method_names(marginals))
    return idata


@dataclass(frozen=True)
class _Run:
    survey: Survey
    draws: int
    chains: int
    cores: int | None
    progressbar: bool
    rng: np.random.Generator

    def integration(self) -> Drawn:
        target, (peak, *others) = self.survey.target, self.survey.require(MOST_INTEGRATED)
        if any(other.log_mass > peak.log_mass - SLIGHT for other in others):
            raise Unsuited("the posterior has several peaks")
        count = self.draws * self.chains
        return integrate(
            target, peak, self.survey.arms, count, self.rng, self.cores, self.progressbar
        )

    def independence(self) -> Drawn:
        target, peaks = self.survey.target, self.survey.require(MOST_PROPOSED)
        with Workers.on_cores(target, self.cores, self.progressbar) as workers:
            sampler = Independence(target, peaks, self.survey.arms, workers, self.rng)
            chains = sampler.run(self.draws, self.chains)
        chains.warn_of_failures()
        return chains.drawn()

    def only(self, algorithm: str) -> Drawn:
        try:
            drawn = self.integration() if algorithm == "integration" else self.independence()
        except Unsuited as reason:
            raise ValueError(
                f"algorithm={algorithm!r} does not suit this posterior, because {reason}. Leave "
                "out `algorithm`, and one that does is chosen."
            ) from None
        if not (error := drawn.attrs.get("integration_error", 0)) < SMALL:
            warn(
                f"The integrated posterior may be off by {error:.2g} standard deviations. Leave "
                "out `algorithm`, and an exact sampler takes over."
            )
        return drawn

    def automatic(self) -> tuple[Drawn | None, dict[str, Any]]:
        """None leaves it to NUTS. The attributes say why it went on."""
        try:
            drawn = self.integration()
            if not (error := drawn.attrs["integration_error"]) < SMALL:
                raise Unsuited(f"integration may be off by {error:.2g} standard deviations")
        except Unsuited as unsuited:
            reason = str(unsuited)
        else:
            _log.info(
                f"The posterior was integrated, to within about {error:.1g} standard deviations. "
                "Its draws are independent, so R-hat checks nothing."
            )
            return drawn, {}
        try:
            self.survey.require(MOST_PROPOSED)
            _log.info(f"pml.sample goes on to independence Metropolis, because {reason}.")
            return self.independence(), {"sampler_reason": reason}
        except Unsuited as unsuited:
            reason = ", and ".join(dict.fromkeys([reason, str(unsuited)]))
        warn(
            f"pml.sample changes to PyMC's NUTS, because {reason}. That compiles, and gives no "
            "evidence."
        )
        return None, {"sampler_reason": reason}


def _warn_of_doubts(survey: Survey, drawn: Drawn) -> None:
    target, peak = survey.target, survey.peaks[0]
    if len(doubts := list(filter(None, drawn.doubts))) > DOUBTFUL * len(drawn.doubts):
        warn(doubts[0])
    for marginal, params in zip(target.marginals, target.parameters(peak.centre), strict=True):
        if rivals := marginal.rivals(params):
            warn(rivals)
