"""Fits beside the peers, in the same run. Run ``python -m benchmarks.speed [part ...]``."""

import compileall
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path
from statistics import median

import numpy as np

import pymc_laplace as pml
from benchmarks import cases
from benchmarks.engines import measure
from benchmarks.report import arguments, row, table


def agreement(ours, peer, estimates):
    """Whether both solved the same problem, and in words.

    A peer may stop short of the maximum. Its own log-likelihood at our estimates then shows that.
    With `estimates`, the two approximate the likelihood differently, so only those must agree.
    """
    if estimates:
        gap = np.abs((np.array(ours.estimates) - peer.estimates) / ours.se).max()
        agree, words = gap < 1, f"estimates within {gap:.2f} SE"
    else:
        gap = ours.loglik - peer.loglik
        agree, words = abs(gap) < 0.002, f"log-likelihood {gap:+.3f}"
    if not agree and peer.at_rival is not None:
        same = estimates or abs(ours.loglik - peer.at_rival) < 0.002
        agree = same and peer.at_rival > peer.loglik
        words += f"; by its own likelihood ours are {peer.at_rival - peer.loglik:+.2f} better"
    return agree, words


def compare(work, ours, name, peer, estimates=False):
    """One row, with the ratio of the times if the two fits agree."""
    mine = f"{ours.seconds:.3g} s, {ours.megabytes:,.0f} MB"
    if peer is None:
        return row(work, mine, f"{name} is absent", "", "")
    agree, words = agreement(ours, peer, estimates)
    theirs = f"{name} {peer.seconds:.3g} s, {peer.megabytes:,.0f} MB"
    if not agree:
        return row(work, mine, theirs, f"DISAGREE: {words}", "")
    row(work, mine, theirs, words, f"{peer.seconds / ours.seconds:.1f}")


def header():
    table("work", "ours", "peer", "agreement", "times faster")


@cache
def spatial_fit(engine, sites, neighbors=None, **options):
    if engine == "GPBoost":
        options |= {"rival": spatial_fit("ours", sites, neighbors).estimates, "warm": not neighbors}
    return measure(engine, cases.spatial(sites, neighbors=neighbors), **options)


def exact_fit(engine, sites, **options):
    return spatial_fit(engine, sites, None, **options)


def vecchia_fit(engine, sites):
    return spatial_fit(engine, sites, 20)


def in_turns(case, *engines, rounds=3):
    """A `Run` for each pair of an engine and its options, with the median of its times.

    Ours comes first, since GPBoost is given its estimates.
    """
    turns = []
    for _ in range(rounds):
        runs = []
        for engine, options in engines:
            rival = {"rival": runs[0].estimates} if engine == "GPBoost" else {}
            runs.append(measure(engine, case, **options, **rival))
        turns.append(runs)
    return [
        runs[0] and replace(runs[0], seconds=median(run.seconds for run in runs))
        for runs in zip(*turns, strict=True)
    ]


OURS, SECOND, FIRST_CALL = ("ours", {}), ("ours", {"method": "laplace2"}), ("ours", {"warm": False})
REFIT, GPBOOST, GLMMTMB = ("ours", {"refits": 100}), ("GPBoost", {}), ("glmmTMB", {})


def exact(output):
    header()
    ours, peer = in_turns(cases.spatial(125), OURS, GPBOOST)
    compare("Matérn 3/2, 125 sites", ours, "GPBoost", peer)
    for sites, rounds in ((1000, 3), (2000, 1)):
        work, engines = f"Matérn 3/2, {sites:,} sites", (OURS, SECOND, ("GPBoost", {"warm": False}))
        ours, second, peer = in_turns(cases.spatial(sites), *engines, rounds=rounds)
        compare(work, ours, "GPBoost", peer)
        compare(f"{work}, `laplace2`", second, "GPBoost", peer, estimates=True)
    ours, peer = in_turns(cases.spatial(300, nu=0.5), OURS, GLMMTMB)
    compare("exponential, 300 sites", ours, "glmmTMB", peer)


def classic(output):
    header()
    uncached = "ours", {"warm": False, "empty_caches": True}
    engines = OURS, FIRST_CALL, uncached, REFIT, GLMMTMB, GPBOOST
    later, first, cold, refit, glmmtmb, gpboost = in_turns(cases.rongelap(), *engines)
    compare("Rongelap, first call", first, "glmmTMB", glmmtmb)
    compare("Rongelap, empty caches", cold, "glmmTMB", glmmtmb)
    compare("Rongelap, bootstrap refit", refit, "GPBoost", gpboost)
    compare("Rongelap, a later fit", later, "GPBoost", gpboost)
    engines = OURS, FIRST_CALL, REFIT, GLMMTMB, ("lme4", {}), GPBOOST
    later, first, refit, glmmtmb, lme4, gpboost = in_turns(cases.verbagg(), *engines)
    compare("VerbAgg", later, "glmmTMB", glmmtmb)
    compare("VerbAgg", later, "lme4", lme4)
    compare("VerbAgg, first call", first, "glmmTMB", glmmtmb)
    compare("VerbAgg, bootstrap refit", refit, "GPBoost", gpboost, estimates=True)


def reml(output):
    header()
    later, first, peer = in_turns(cases.insteval(), OURS, FIRST_CALL, ("lme4", {}))
    compare("InstEval by REML, with SEs", later, "lme4", peer)
    compare("the same, first call", first, "lme4", peer)


def large(output):
    vecchia_fit("ours", 1000)  # compiles the sparse Cholesky, once for each installation
    works = {
        "Vecchia, 20,000 sites": [vecchia_fit("ours", n) for n in (2000, 20_000)],
        "crossed, 1,000,000 rows": [measure("ours", cases.crossed(n)) for n in (10**5, 10**6)],
        "BYM2, 50,000 areas": [measure("ours", cases.lattice(n)) for n in (5000, 50_000)],
    }
    rival = works["crossed, 1,000,000 rows"][1].estimates
    peers = [
        vecchia_fit("GPBoost", 20_000),
        measure("GPBoost", cases.crossed(10**6), rival=rival, warm=False),
    ]
    header()
    for (work, (_, whole)), peer in zip(works.items(), peers, strict=False):
        compare(work, whole, "GPBoost", peer, estimates=True)
    table("work", "a tenth", "the whole", "growth in time", "in memory")
    for work, (tenth, whole) in works.items():
        costs = (f"{run.seconds:.3g} s, {run.megabytes:,.0f} MB" for run in (tenth, whole))
        growth = whole.seconds / tenth.seconds, whole.megabytes / tenth.megabytes
        row(work, *costs, *(f"{g:.1f}" for g in growth))


def binary(output):
    """Expectation propagation against our first order, each with standard errors."""
    works = {
        "guImmun": cases.guimmun(),
        "1,000 binary sites": cases.presence(1000),
        "20,000 binary sites, Vecchia": cases.presence(20_000, 20),
    }
    vecchia_fit("ours", 1000)  # compiles the sparse Cholesky
    table("work", "first order", "`ep`", "ratio", "`auto`")
    runs = {}
    for work, case in works.items():
        own = [measure("ours", case, method=method) for method in ("laplace", "ep", "auto")]
        first, ep, auto = runs[work] = own
        costs = [f"{run.seconds:.3g} s, {run.megabytes:,.0f} MB" for run in (first, ep, auto)]
        row(work, *costs[:2], f"{ep.seconds / first.seconds:.1f}", costs[2])
    first, ep, _ = runs[work := "1,000 binary sites"]
    peer = measure("GPBoost", works[work], rival=first.estimates)
    header()
    compare(f"{work}, with SEs", first, "GPBoost", peer)
    compare(f"{work}, `ep` with SEs", ep, "GPBoost", peer, estimates=True)


def imports(output):
    code = (
        "from time import perf_counter as t; a = t(); import pymc; b = t();"
        "import pymc_laplace as pml; c = t();"
        "pml.GLMM, pml.Field, pml.Poisson, pml.fit; print(b - a, c - b, t() - b)"
    )
    runs = [subprocess.check_output([sys.executable, "-c", code]).split() for _ in range(5)]
    pymc, package, used = np.median(np.array(runs, float), axis=0)
    table("import", "seconds", "share of PyMC's")
    row("`pymc`", f"{pymc:.3f}", "")
    row("`pymc_laplace`", f"{package:.3f}", f"{package / pymc:.1%}")
    row("with all that a fit loads", f"{used:.3f}", f"{used / pymc:.1%}")


def scaling(output):
    """Time against size."""
    from matplotlib.figure import Figure

    curves = {
        "pymc-laplace, exact": ([125, 250, 500, 1000, 2000, 4000], exact_fit, "ours", "C0o-"),
        "GPBoost, exact": ([125, 250, 500, 1000, 2000], exact_fit, "GPBoost", "C1o-"),
        "pymc-laplace, Vecchia": ([1000, 2000, 6000, 20_000], vecchia_fit, "ours", "C0s--"),
        "GPBoost, Vecchia": ([1000, 2000, 20_000], vecchia_fit, "GPBoost", "C1s--"),
    }
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    ax = figure.subplots()
    for label, (sizes, fit, engine, style) in curves.items():
        runs = [fit(engine, n) for n in sizes]
        if all(runs):
            ax.loglog(sizes, [run.seconds for run in runs], style, label=label)
    ax.set(xlabel="sites", ylabel="seconds for a fit", title="Poisson counts, Matérn 3/2")
    ax.grid(alpha=0.3)
    ax.legend()
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "time_against_size.png", dpi=110)
    print("\nSaved", output / "time_against_size.png")


PARTS = {part.__name__: part for part in (exact, classic, reml, large, binary, imports, scaling)}


def main():
    args = arguments(__doc__, PARTS, output=(Path("output"), "the folder for the plot"))
    # pip leaves bytecode, which a checkout may lack.
    compileall.compile_dir(Path(pml.__file__).parent, quiet=1)
    for name in args.parts:
        PARTS[name](args.output)


if __name__ == "__main__":
    main()
