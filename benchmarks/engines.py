"""One timed fit in a process of its own, so that its peak memory is its own too.

The time leaves out the import of PyMC, GPBoost or the R package. Ours includes the declaration
and the standard errors, and a first call also the import of our modules and of the parts of SciPy
that they need.
"""

import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from time import perf_counter

import numpy as np

from benchmarks.cases import declare

ABSENT = 3  # the exit status of a peer that is not installed
# A process starts with the peak memory of its parent, so a small one stands between.
LAUNCHER = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
print("", resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, sep="\\n")
sys.exit(status)
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    loglik: float
    megabytes: float
    estimates: list[float] = field(default_factory=list)  # coefficients, scales, range
    se: list[float] = field(default_factory=list)
    at_rival: float | None = None  # its own log-likelihood at another engine's estimates


def timed(call, *args, **options):
    start = perf_counter()
    return call(*args, **options), perf_counter() - start


def _typical(call, warm):
    """The first call's time, or if `warm`, the median of up to five that take under a second."""
    result, seconds = timed(call)
    if warm and seconds < 8:
        seconds = median(timed(call)[1] for _ in range(5 if seconds < 1 else 1))
    return result, seconds


def ours(case, method=None, warm=True, refits=0):
    import pymc  # noqa: F401

    import pymc_laplace as pml

    def with_errors():
        fit = pml.fit(declare(case), method, case.family == "normal", small_sample=False)
        return fit, fit.se

    (fit, se), seconds = _typical(with_errors, warm)
    if not fit.converged:
        raise RuntimeError("our fit did not converge, so its time means nothing")
    if refits:
        seconds = timed(lambda: pml.bootstrap(fit, refits, 0, progressbar=False))[1] / refits
    estimates, se = (np.hstack(list(values.values())).tolist() for values in (fit.params, se))
    return {"seconds": seconds, "loglik": fit.loglik, "estimates": estimates, "se": se}


def gpboost(case, rival, warm=True):
    import gpboost as gpb

    settings = {"likelihood": "poisson" if case.family == "poisson" else "bernoulli_logit"}
    if case.groups:
        settings["group_data"] = np.column_stack(case.groups)
    if case.coords is not None:
        settings |= {"gp_coords": case.coords, "cov_function": "matern", "cov_fct_shape": case.nu}
    if case.neighbors:
        settings |= {"gp_approx": "vecchia", "num_neighbors": case.neighbors}

    def fit():
        return gpb.GPModel(**settings).fit(y=case.y.astype(float), X=case.X, offset=case.offset)

    model, seconds = _typical(fit, warm)
    dispersion = np.array(model.get_cov_pars()).ravel()
    variances = len(case.groups) + (case.coords is not None)
    dispersion[:variances] **= 0.5
    estimates = np.hstack([np.ravel(model.get_coef()), dispersion]).tolist()
    loglik = -model.get_current_neg_log_likelihood()
    beta, dispersion = np.split(np.array(rival), [case.X.shape[1]])
    dispersion[:variances] **= 2
    eta = case.X @ beta + (0 if case.offset is None else case.offset)
    at_rival = -model.neg_log_likelihood(dispersion, case.y.astype(float), fixed_effects=eta)
    return {"seconds": seconds, "loglik": loglik, "estimates": estimates, "at_rival": at_rival}


def _r_command(package, case, folder):
    columns = {"y": case.y, **{f"x{j}": x for j, x in enumerate(case.X.T)}}
    columns |= {f"group{j}": labels for j, labels in enumerate(case.groups)}
    if case.offset is not None:
        columns["shift"] = case.offset
    if case.coords is not None:
        # glmmTMB starts at a range of 1, so it gets a map that is 10 wide.
        columns["east"], columns["north"] = case.coords.T * 10 / np.ptp(case.coords, axis=0).max()
    table, header = np.column_stack(list(columns.values())), ",".join(columns)
    np.savetxt(folder / "data.csv", table, "%.15g", ",", header=header, comments="")
    script = Path(__file__).with_name("peers.R")
    return ["Rscript", str(script), package, case.family, str(folder / "data.csv")]


def measure(engine, case, empty_caches=False, **options):
    """A `Run` of "ours", "GPBoost", "glmmTMB" or "lme4", or None if that is not installed."""
    in_r = engine in ("glmmTMB", "lme4")
    if (in_r and not shutil.which("Rscript")) or (engine == "GPBoost" and not find_spec("gpboost")):
        return None
    with tempfile.TemporaryDirectory() as name:
        folder, env = Path(name), dict(os.environ)
        if in_r:
            command = _r_command(engine, case, folder)
        else:
            (folder / "job").write_bytes(pickle.dumps((engine, case, options)))
            command = [sys.executable, "-m", "benchmarks.engines", str(folder / "job")]
        if empty_caches:
            env["NUMBA_CACHE_DIR"] = str(folder / "numba")
            env["PYTENSOR_FLAGS"] = f"base_compiledir={folder / 'pytensor'}"
        launched = [sys.executable, "-c", LAUNCHER, *command]
        process = subprocess.run(launched, stdout=subprocess.PIPE, text=True, env=env, check=False)
    if process.returncode == ABSENT:
        return None
    if process.returncode:
        raise RuntimeError(f"{engine} failed with status {process.returncode}")
    *_, result, peak = filter(None, process.stdout.splitlines())
    return Run(
        **json.loads(result), megabytes=int(peak) / 2 ** (20 if sys.platform == "darwin" else 10)
    )


if __name__ == "__main__":
    engine, case, options = pickle.loads(Path(sys.argv[1]).read_bytes())
    print(json.dumps({"ours": ours, "GPBoost": gpboost}[engine](case, **options)))
