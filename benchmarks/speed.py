"""Fits beside the peers, in the same run. Run ``python -m benchmarks.speed [part ...]``."""

import compileall
import subprocess
import sys
from functools import cache
from pathlib import Path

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


def exact(output):
    header()
    compare("Matérn 3/2, 125 sites", exact_fit("ours", 125), "GPBoost", exact_fit("GPBoost", 125))
    for sites in (1000, 2000):
        work, peer = f"Matérn 3/2, {sites:,} sites", exact_fit("GPBoost", sites)
        compare(work, exact_fit("ours", sites), "GPBoost", peer)
        second = exact_fit("ours", sites, method="laplace2")
        compare(f"{work}, `laplace2`", second, "GPBoost", peer, estimates=True)
    case = cases.spatial(300, nu=0.5)
    compare("exponential, 300 sites", measure("ours", case), "glmmTMB", measure("glmmTMB", case))


def classic(output):
    header()
    case = cases.rongelap()
    peer = measure("glmmTMB", case)
    compare("Rongelap, first call", measure("ours", case, warm=False), "glmmTMB", peer)
    cold = measure("ours", case, empty_caches=True, warm=False)
    compare("Rongelap, empty caches", cold, "glmmTMB", peer)
    refit = measure("ours", case, refits=100)
    peer = measure("GPBoost", case, rival=refit.estimates)
    compare("Rongelap, bootstrap refit", refit, "GPBoost", peer)
    compare("Rongelap, a later fit", measure("ours", case), "GPBoost", peer)
    case = cases.verbagg()
    first, peer = measure("ours", case, warm=False, imported=True), measure("glmmTMB", case)
    compare("VerbAgg", first, "glmmTMB", peer)
    compare("VerbAgg", first, "lme4", measure("lme4", case))
    compare("VerbAgg, with our imports", measure("ours", case, warm=False), "glmmTMB", peer)
    refit, peer = measure("ours", case, refits=100), measure("GPBoost", case, rival=first.estimates)
    compare("VerbAgg, bootstrap refit", refit, "GPBoost", peer, estimates=True)


def reml(output):
    header()
    case = cases.insteval()
    peer = measure("lme4", case)
    for work, warm in (("InstEval by REML, with SEs", True), ("the same, first call", False)):
        compare(work, measure("ours", case, warm=warm), "lme4", peer)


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
