"""The speed and the accuracy of `pml.sample`. Run ``python -m benchmarks.sampling [part ...]``.

Plain PyMC is the better of the two forms of `pml.latent_model`, in one chain of nutpie on one core.
Its rate is the least bulk ESS over the parameters, for each second after tuning. A chain stops at
the time limit. One that has not finished tuning by then gets an upper bound: one effective draw for
each iteration, at the pace of its last ones. Our rate counts the whole call.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from time import perf_counter

import arviz as az
import numpy as np
import nutpie
import pymc as pm
from joblib import Parallel, delayed
from scipy import stats
from threadpoolctl import threadpool_limits

import pymc_laplace as pml
from benchmarks import posteriors
from benchmarks.engines import timed
from benchmarks.report import arguments, row, table

TUNE, DRAWS, SEEDS = 200, 4000, 3
# name: (the model, seconds for a chain of plain PyMC)
MODELS = {
    "Rongelap": (posteriors.rongelap, 20),
    "SIDS, a field": (posteriors.sids_field, 20),
    "300 sites, small counts": (posteriors.small_counts, 50),
    "SIDS, BYM2": (posteriors.sids_bym2, 20),
    "salamanders": (posteriors.salamanders, 20),
}


def names_of(model):
    return [rv.name for rv in model.free_RVs]


def least_ess(idata, names):
    found = az.ess(idata, var_names=names)
    return min(float(found[name].min()) for name in names)


@dataclass
class Chain:
    form: str
    compile_seconds: float
    tuning_seconds: float
    rate: float


def plain(model, form, limit):
    started, names = perf_counter(), names_of(model)
    latent = pml.latent_model(model, centered=form == "centred")
    compiled = nutpie.compile_pymc_model(latent, var_names=names)
    options = {"chains": 1, "seed": 1, "progress_bar": False}
    nutpie.sample(compiled, tune=2, draws=1, maxdepth=1, **options)  # the rest is compiled lazily
    ready = perf_counter()
    sampler, trace = (
        nutpie.sample(compiled, tune=TUNE, draws=DRAWS, blocking=False, **options),
        None,
    )
    while trace is None and perf_counter() - ready < limit:
        with suppress(TimeoutError):
            trace = sampler.wait(timeout=0.02)
    trace = sampler.abort() if trace is None else trace
    seconds = perf_counter() - ready
    tuning, steps = (
        trace[group]["n_steps"].to_numpy()[0] for group in ("warmup_sample_stats", "sample_stats")
    )
    gradient = seconds / (every := np.r_[tuning, steps]).sum()
    each = least_ess(trace, names) / steps.sum() if len(steps) >= 50 else 1 / every[-10:].mean()
    return Chain(form, ready - started, gradient * tuning.sum(), each / gradient)


def ours(model, cores):
    """The median seconds of a default call, and its median least ESS."""
    runs = [
        timed(pml.sample, model, random_seed=seed, progressbar=False, cores=cores)
        for seed in range(SEEDS)
    ]
    return np.median([(seconds, least_ess(own, names_of(model))) for own, seconds in runs], axis=0)


def efficiency(options):
    columns = "plain PyMC, ESS/s", "ours on one core", "on two", "times ahead"
    table("data", *columns, "to an ESS of 1,000: plain, s", "ours, s")
    for name, (declare, limit) in MODELS.items():
        model = declare()
        with threadpool_limits(1):
            chains = [plain(model, f, limit * options.patience) for f in ("centred", "non-centred")]
        best, calls = max(chains, key=lambda chain: chain.rate), [ours(model, n) for n in (1, 2)]
        rates = [ess / seconds for seconds, ess in calls]
        # Two chains of plain PyMC are taken to be twice as fast as one.
        wait = best.compile_seconds + best.tuning_seconds + 1000 / (2 * best.rate)
        row(
            name,
            f"{best.rate:.3g}, {best.form}",
            *(f"{rate:,.0f}" for rate in rates),
            " and ".join(f"{rate / best.rate:.3g}" for rate in rates),
            f"{wait:.3g}",
            f"{calls[1][0] * max(1, 1000 / calls[1][1]):.2g}",
        )


def pace(options):
    calls = pml.recover_effects, pml.compute_log_likelihood, pml.predict
    table("data", "sampling, s", *(f"`{call.__name__}`, times that" for call in calls))
    for name, (declare, _) in MODELS.items():
        idata, seconds = timed(pml.sample, model := declare(), random_seed=1, progressbar=False)
        ratios = (timed(call, idata, model, progressbar=False)[1] / seconds for call in calls)
        row(name, f"{seconds:.1f}", *(f"{r:.1f}" for r in ratios))


def _moments(idata, names):
    """For the mean and the standard deviation of each parameter, the value and its error."""
    draws = idata["posterior"].to_dataset()[names]
    found = draws.mean(["chain", "draw"]), draws.std(["chain", "draw"])
    errors = az.mcse(draws, method="mean"), az.mcse(draws, method="sd")
    return (
        np.hstack([part[n].to_numpy().ravel() for part in own for n in names])
        for own in (found, errors)
    )


def agreement(options):
    """With a long run of NUTS on the same marginal model. Each z is a gap over its error."""
    table("posterior", "our seconds", "least ESS", "Pareto k", "moments", "their z: rms", "largest")
    for name, declare in posteriors.HARD.items():
        names = names_of(model := declare())
        own, seconds = timed(pml.sample, model, random_seed=1, progressbar=False)
        long = {"draws": int(4000 * options.patience), "tune": 500, "chains": 2, "cores": 2}
        reference = pm.sample(
            model=model, nuts_sampler="pymc", target_accept=0.9, random_seed=1, quiet=True, **long
        )
        (a, a_error), (b, b_error) = _moments(own, names), _moments(reference, names)
        z, k = (a - b) / np.hypot(a_error, b_error), own["posterior"].attrs["pareto_k"]
        sizes = f"{np.sqrt(np.mean(z**2)):.2f}", f"{np.abs(z).max():.1f}"
        row(name, f"{seconds:.1f}", f"{least_ess(own, names):,.0f}", f"{k:.2f}", len(z), *sizes)


def _ranks(seed):
    """Of values from the priors, among 99 draws given counts that are simulated from them."""
    rng = np.random.default_rng(seed)
    xy, truth = (
        rng.random((30, 2)),
        [rng.normal(2, 0.5), abs(rng.normal(0, 0.7)), rng.lognormal(-1.2, 0.7)],
    )
    K = truth[1] ** 2 * np.exp(-np.linalg.norm(xy[:, None] - xy, axis=2) / truth[2])
    y = rng.poisson(np.exp(rng.multivariate_normal(np.full(30, truth[0]), K)))
    with pm.Model() as model:
        beta, sigma = pm.Normal("beta", 2, 0.5), pm.HalfNormal("sigma", 0.7)
        field = pml.Field(xy, pm.gp.cov.Matern12(2, pm.LogNormal("ls", -1.2, 0.7)), sigma)
        pml.GLMM("y", pml.Poisson(), beta, {"u": field}, "laplace", observed=y)
    drawn = pml.sample(model, 495, 1, random_seed=rng, progressbar=False, cores=1)["posterior"]
    return [int((drawn[n][0, ::5] < v).sum()) for n, v in zip(names_of(model), truth, strict=True)]


def calibration(options):
    ranks = np.array(Parallel(-1)(delayed(_ranks)(seed) for seed in range(200)))
    table("parameter", "200 ranks, by tenths", "p of a chi-squared test of uniformity")
    for name, own in zip(("beta", "sigma", "ls"), ranks.T, strict=True):
        counts = np.bincount(own // 10, minlength=10)
        row(name, " ".join(map(str, counts)), f"{stats.chisquare(counts).pvalue:.2f}")


PARTS = {part.__name__: part for part in (efficiency, pace, agreement, calibration)}


def main():
    warnings.filterwarnings("ignore", "Found chain dimension")  # of a chain stopped in tuning
    options = arguments(__doc__, PARTS, patience=(1.0, "multiplies the lengths of NUTS's runs"))
    for part in options.parts:
        PARTS[part](options)


if __name__ == "__main__":
    main()
