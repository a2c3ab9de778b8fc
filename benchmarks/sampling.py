"""The speed and the accuracy of `pml.sample`. Run ``python -m benchmarks.sampling [part ...]``.

Plain PyMC is the better of the two forms of `pml.latent_model`, in one chain of nutpie on one core.
Its rate is the least bulk ESS over the parameters, for each second after tuning. A chain stops at
the time limit. One that has not finished tuning by then gets an upper bound: one effective draw for
each iteration, at the pace of its last ones. Our rate counts the whole call.
"""

import logging
import resource
import warnings
from contextlib import suppress
from dataclasses import dataclass
from statistics import median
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


def cost(options):
    """Of 4,000 draws and what follows, in fits with their standard errors."""
    table(
        "model",
        "a fit, s",
        "`sample`",
        "with `recover_effects`",
        "`predict`",
        "leave-one-out",
        "peak MB",
    )
    pml.fit(posteriors.bym2(2025)).se  # noqa: B018  (compiles the sparse Cholesky)
    for name, declare in (posteriors.LARGE | posteriors.HUGE).items():
        model, later = declare(), [""] * 3
        fit = median(
            timed(lambda model=model: pml.fit(model).se)[1]
            for _ in range(3 if name in posteriors.LARGE else 1)
        )
        idata, seconds = timed(pml.sample, model, random_seed=1, progressbar=False)
        if name in posteriors.LARGE:
            calls = pml.recover_effects, pml.predict, pml.compute_log_likelihood
            times = [timed(call, idata, model, progressbar=False)[1] for call in calls]
            later = [f"{time / fit:.1f}" for time in (seconds + times[0], *times[1:])]
        peak = max(
            resource.getrusage(who).ru_maxrss
            for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
        )
        row(name, f"{fit:.2g}", f"{seconds / fit:.1f}", *later, f"{peak / 1e3:,.0f}")


def _moments(idata, names):
    """For each entry: its mean and standard deviation, and their Monte Carlo errors."""
    draws = idata["posterior"].to_dataset()[names]
    found = draws.mean(["chain", "draw"]), draws.std(["chain", "draw"])
    errors = az.mcse(draws, method="mean"), az.mcse(draws, method="sd")
    return np.array(
        [np.hstack([part[n].to_numpy().ravel() for n in names]) for part in (*found, *errors)]
    )


def _beyond_chance(ours, exact):
    """The largest errors of a mean and of an sd, less what Monte Carlo error would give at most."""
    reach = stats.norm.isf(0.025 / exact.shape[1]) * np.hypot(ours[2:], exact[2:])
    mean, sd = (np.maximum(np.abs(ours[:2] - exact[:2]) - reach, 0) / exact[1]).max(axis=1)
    return f"{mean:.3f}, {sd:.1%}"


def _run(model, algorithm, draws):
    """Its attributes, and the moments of the parameters, the effects and the predictors."""
    options = {"random_seed": 1, "progressbar": False}
    idata = pml.sample(model, draws, algorithm=algorithm, **options)
    # Given the parameters, the predictors' moments have no Monte Carlo error of their own.
    thinned = [idata.isel(chain=[chain], draw=slice(250)) for chain in range(4)]
    predicted = [
        pml.predict(part, model, progressbar=False)[["mean", "sd"]].to_dataarray()
        for part in thinned
    ]
    before = set(idata["posterior"])
    effects = sorted(set(pml.recover_effects(idata, model, **options)["posterior"]) - before)
    error = np.std(predicted, axis=0, ddof=1) / 2
    error = np.sqrt(np.mean((error / np.mean(predicted, axis=0)[1]) ** 2, axis=1))
    moments = np.mean(predicted, axis=0)
    predictions = np.vstack([moments, np.outer(error, moments[1])])
    return idata["posterior"].attrs, [
        _moments(idata, names_of(model)),
        _moments(idata, effects),
        predictions,
    ]


def agreement(options):
    """Of integration with independence Metropolis, whose draws each have their own factor."""
    table(
        "posterior",
        "evaluations",
        "its own error",
        "parameters",
        "effects",
        "predictions",
        "evidence",
    )
    small = {name: declare for name, (declare, _) in MODELS.items()} | posteriors.HARD
    for name, declare in (small | posteriors.LARGE).items():
        model, draws = declare(), int(options.patience * (2500 if name in small else 1000))
        (attrs, ours), (other, exact) = (
            _run(model, a, draws) for a in ("integration", "independence")
        )
        gap = attrs["log_evidence"] - other["log_evidence"]
        row(
            name,
            attrs["evaluations"],
            f"{attrs['integration_error']:.3f}",
            *map(_beyond_chance, ours, exact),
            f"{gap:+.2f}",
        )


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


PARTS = {part.__name__: part for part in (efficiency, cost, agreement, calibration)}


def main():
    warnings.filterwarnings("ignore", "Found chain dimension")  # of a chain stopped in tuning
    warnings.simplefilter("ignore", pml.LaplaceWarning)
    logging.getLogger("pymc").setLevel(logging.WARNING)
    options = arguments(__doc__, PARTS, patience=(1.0, "multiplies the lengths of the exact runs"))
    for part in options.parts:
        PARTS[part](options)


if __name__ == "__main__":
    main()
