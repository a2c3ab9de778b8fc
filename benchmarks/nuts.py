"""Effective draws per second beside plain PyMC. Run ``python -m benchmarks.nuts [part ...]``.

Every model gets the same priors, and one chain of nutpie on one core. The rate is the least bulk
ESS over the parameters, divided by the time of the draws after tuning. A chain stops at the time
limit. One that has not finished tuning by then gets an upper bound: one effective draw for each
iteration, at the pace of its last ones.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from time import perf_counter

import arviz as az
import numpy as np
import nutpie
import pymc as pm
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import pymc_laplace as pml
from benchmarks import cases
from benchmarks.report import arguments, row, table

TUNE, DRAWS = 150, 500
PARAMETERS = ["beta", "sigma", "ls"]
METHODS = ("laplace", "laplace2")
ON_ZERO = "centred on zero"


def small_counts():
    """300 sites with a mean count near 1.4."""
    rng = np.random.default_rng(300)
    coords, X = rng.random((300, 2)), np.ones((300, 1))
    field = np.linalg.cholesky(0.64 * np.exp(-cdist(coords, coords) / 0.1)) @ rng.normal(size=300)
    return cases.Case("poisson", rng.poisson(np.exp(field)), X, np.zeros(300), coords, 0.5)


# name: (the data, the prior median of the range, the least ratio to plain PyMC, seconds a chain)
DATA = {"rongelap": (cases.rongelap, 100, 3, 20), "small-counts": (small_counts, 0.1, 10, 60)}


def declare(case, median, form):
    """`form` is a method, a form of `pml.latent_model`, or the textbook's centred model."""
    with pm.Model() as model:
        eta = pm.Normal("beta", 0, 5) + case.offset
        sigma, ls = pm.HalfNormal("sigma", 1), pm.LogNormal("ls", np.log(median), 1)
        if form == ON_ZERO:
            K = sigma**2 * pm.math.exp(-cdist(case.coords, case.coords) / ls)
            field = pm.MvNormal("field", np.zeros(len(case.y)), K)
            pm.Poisson("y", pm.math.exp(eta + field), observed=case.y)
            return model
        effects = {"field": pml.Field(case.coords, pm.gp.cov.Matern12(2, ls), sigma)}
        method = form if form in METHODS else "laplace"
        pml.GLMM("y", pml.Poisson(), eta, effects, method, observed=case.y)
    return model if form in METHODS else pml.latent_model(model, centered=form == "centred")


@dataclass
class Chain:
    compile_seconds: float
    gradient_seconds: float
    steps: float  # gradients for each draw
    draws: int
    ess: float | None  # None if there are too few draws to tell

    @property
    def rate(self):
        share = 1 if self.ess is None else self.ess / self.draws
        return share / (self.steps * self.gradient_seconds)


def run(model, limit, clock=perf_counter):
    started = clock()
    compiled = nutpie.compile_pymc_model(model, var_names=PARAMETERS)
    options = {"chains": 1, "seed": 1, "progress_bar": False}
    nutpie.sample(compiled, tune=2, draws=1, maxdepth=1, **options)  # the rest is compiled lazily
    ready = clock()
    sampler = nutpie.sample(compiled, tune=TUNE, draws=DRAWS, blocking=False, **options)
    trace = None
    while trace is None and clock() - ready < limit:
        with suppress(TimeoutError):
            trace = sampler.wait(timeout=0.1)
    trace = sampler.abort() if trace is None else trace
    seconds = clock() - ready
    tuning, steps = (
        trace[group]["n_steps"].to_numpy()[0] for group in ("warmup_sample_stats", "sample_stats")
    )
    every, ess = np.r_[tuning, steps], None
    if enough := len(steps) >= 50:
        found = az.ess(trace, var_names=PARAMETERS)
        ess = min(float(found[name]) for name in PARAMETERS)
    pace = steps if enough else every[-10:]
    return Chain(ready - started, seconds / every.sum(), pace.mean(), len(steps), ess)


def efficiency(name, patience):
    load, median, target, limit = DATA[name]
    case, rates = load(), {}
    table(name, "compile, s", "gradient, ms", "gradients a draw", "draws", "least ESS", "ESS/s")
    for form in (*METHODS, "centred", "non-centred", ON_ZERO):
        with threadpool_limits(1):
            chain = run(declare(case, median, form), limit * patience)
        rates[form], known = chain.rate, chain.ess is not None
        row(
            form,
            f"{chain.compile_seconds:.1f}",
            f"{1e3 * chain.gradient_seconds:.2f}",
            f"{chain.steps:.0f}",
            str(chain.draws),
            f"{chain.ess:.0f}" if known else "",
            ("" if known else "under ") + f"{chain.rate:.3g}",
        )
    table("times ahead of the best of", *METHODS, "target")
    for centred in ("centred", ON_ZERO):
        ratios = [rates[m] / max(rates[centred], rates["non-centred"]) for m in METHODS]
        cells = (f"{ratio:.1f}" + (", MISSED" if ratio < target else "") for ratio in ratios)
        row(f"{centred} and non-centred", *cells, str(target))


def scaling():
    """PyMC's own NUTS runs chains as processes, and nutpie as threads."""
    model = declare(cases.rongelap(), 100, "laplace")
    options = {"draws": 200, "tune": 100, "chains": 2, "random_seed": 1, "progressbar": False}
    table("two chains on Rongelap", "one core, s", "two cores, s", "speed-up")
    for sampler in ("pymc", "nutpie"):
        runs = (
            pm.sample(
                model=model,
                cores=n,
                nuts_sampler=sampler,
                compute_convergence_checks=False,
                **options,
            )
            for n in (1, 2)
        )
        one, two = (idata["posterior"].attrs["sampling_time"] for idata in runs)
        row(sampler, f"{one:.1f}", f"{two:.1f}", f"{one / two:.1f}")


def main():
    warnings.filterwarnings("ignore", "Found chain dimension")  # of a chain stopped in tuning
    options = arguments(__doc__, [*DATA, "scaling"], patience=(1.0, "multiplies the time limits"))
    for part in options.parts:
        scaling() if part == "scaling" else efficiency(part, options.patience)


if __name__ == "__main__":
    main()
