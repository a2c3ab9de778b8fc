"""What the simulation studies share: options, the loop over replicates, and the summary."""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from rich.console import Console
from rich.progress import track
from scipy.spatial.distance import cdist
from scipy.stats import iqr

import pymc_laplace as pml


def options(description, argv, replicates, parts=()):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--replicates", type=int, default=replicates, help=f"data sets (default: {replicates})")
    add("--n-jobs", type=int, default=1, help="processes; the estimates do not depend on it")
    add("--seed", type=int, default=0)
    if parts:
        add("--parts", nargs="+", choices=parts, default=parts, help="which to run (default: all)")
    add("--output", type=Path, default=Path("output"), help="folder for each replicate's results")
    args = parser.parse_args(argv)
    if args.replicates < 2:
        parser.error("--replicates must be at least 2, for a standard deviation")
    return args


def replicate(name, simulate, args):
    """Stack the tables `simulate(rng)`, one for each replicate, and save them as `name`.csv."""
    streams = np.random.default_rng(args.seed).spawn(args.replicates)
    tables = Parallel(args.n_jobs, return_as="generator")(map(delayed(simulate), streams))
    console = Console(stderr=True)
    tables = track(tables, name, args.replicates, console=console, disable=not console.is_terminal)
    args.output.mkdir(parents=True, exist_ok=True)
    results = []
    for i, table in enumerate(tables):  # saved one by one, so an interrupted run keeps its work
        results.append(table.assign(replicate=i))
        path, mode = args.output / f"{name}.csv", "a" if i else "w"
        results[-1].to_csv(path, mode=mode, header=not i, index=False)
    return pd.concat(results)


def exponential(a, b, sill, phi):
    """The exponential covariance between two sets of sites."""
    return sill * np.exp(-cdist(a, b) / phi)


def fit_each(model, methods, parameters):
    """A row for each method and parameter. `methods` maps labels to arguments of `pml.fit`."""
    tables = []
    for label, arguments in methods.items():
        # Small data sets often have an estimate on a boundary. The summary counts the warnings.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pml.LaplaceWarning)
            started = time.process_time()
            fit = pml.fit(model, small_sample=False, **arguments)
            seconds = time.process_time() - started
            table = fit.summary().loc[list(parameters), ["estimate", "se"]]
        table = table.reset_index(names="parameter").assign(method=label, seconds=seconds)
        said = " | ".join(str(warning.message) for warning in caught)
        tables.append(table.assign(converged=fit.converged, warned=bool(said), warnings=said))
    return pd.concat(tables)


def summarise(results, truth, reference):
    """Each method's errors over all the replicates. A column "+-" is a Monte Carlo error.

    `shift` is the difference from the method `reference` on the same data, which tells methods
    apart far sooner than their biases do. `se` is the standard error that the fits report.
    """
    exact = results[results["method"] == reference].set_index(["parameter", "replicate"])

    def row(group):
        parameter, estimate = group.name[0], group.set_index("replicate")["estimate"]
        shift = estimate - exact["estimate"][parameter]
        error, se = estimate - truth[parameter], group["se"]
        return pd.Series(moments(estimate, error, shift, se) | quantiles(estimate, shift, se))

    groups = results.groupby(["parameter", "method"], sort=False)
    return groups[["replicate", "estimate", "se"]].apply(row).loc[list(truth)]


def moments(estimate, error, shift, se):
    """What the papers print. One infinite standard error makes `se` infinite."""
    rmse = np.sqrt((error**2).mean())
    return {
        "mean": estimate.mean(),
        "bias": error.mean(),
        "bias+-": error.sem(),
        "rmse": rmse,
        "rmse+-": (error**2).sem() / (2 * rmse),
        "sd": estimate.std(),
        "sd+-": ((estimate - estimate.mean()) ** 2).sem() / (2 * estimate.std() or 1),
        "se": se.mean(),
        "shift": shift.mean(),
        "shift+-": shift.sem(),
    }


def quantiles(estimate, shift, se):
    """The same by medians, since a few small binary data sets have estimates without bound.

    `spread` is the interquartile range, scaled to be the standard deviation of a normal.
    """
    resamples = np.random.default_rng(0).integers(len(estimate), size=(400, len(estimate)))
    found = {}
    for name, statistic, values in [
        ("median", np.median, estimate),
        ("spread", partial(iqr, scale="normal"), estimate),
        ("median_shift", np.median, shift),
    ]:
        found[name] = statistic(values)
        found[f"{name}+-"] = statistic(values.to_numpy()[resamples], axis=1).std()
    return found | {"median_se": se.median()}


def report(title, results, truth, reference):
    """Print the summary and how the fits went, and return the summary."""
    summary = summarise(results, truth, reference)
    fits = results.groupby("method", sort=False)[["warned", "converged", "seconds"]].mean()
    show(f"{title}: {results['replicate'].nunique()} replicates", summary.loc[:, :"shift+-"], 4)
    show("By medians", summary.loc[:, "median":], 4)
    show("Shares of the fits, and CPU seconds for one", fits)
    return summary


def show(title, table, digits=3):
    print(f"\n{title}\n{table.to_string(float_format=f'{{:.{digits}f}}'.format)}", flush=True)
