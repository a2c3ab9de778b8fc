"""Fits with zeros, heavy tails and ranks beside glmmTMB's. Run ``python -m benchmarks.families``.

Both times include the declaration and the standard errors, and are medians after a first fit.
"""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path
from statistics import median

import pandas as pd

import pymc_laplace as pml
from benchmarks.engines import ABSENT, timed
from benchmarks.field_data import STUDIES, declare
from benchmarks.report import arguments, row, table


def ours(study):
    def fit():
        found = pml.fit(declare(study), small_sample=False)
        return found.loglik, found.se

    loglik = fit()[0]
    return {"seconds": median(timed(fit)[1] for _ in range(5)), "loglik": loglik}


def peer(study):
    """glmmTMB, or for ranks the package ordinal. None if that is not installed."""
    if not shutil.which("Rscript"):
        return None
    columns = {"y": study.y, "group": study.group, "shift": study.offset, "trials": study.trials}
    for prefix, design in (("x", study.X), ("z", study.zero)):
        columns |= {f"{prefix}{j}": x for j, x in enumerate(() if design is None else design.T)}
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder) / "data.csv", Path(__file__).with_suffix(".R")
        pd.DataFrame({k: v for k, v in columns.items() if v is not None}).to_csv(data, index=False)
        command = ["Rscript", script, study.family, data, str(study.zero_effect)]
        process = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if process.returncode == ABSENT:
        return None
    process.check_returncode()
    return json.loads(process.stdout.splitlines()[-1])


def main():
    names = arguments(__doc__, STUDIES).parts
    table(
        "family",
        "rows",
        "ours, s",
        "peer, s",
        "its first call, s",
        "log-likelihood, ours less theirs",
        "times faster",
    )
    for name in names:
        study = STUDIES[name]()
        own, other = ours(study), peer(study)
        figures = ["absent", "", "", ""]
        if other:
            gap, ratio = own["loglik"] - other["loglik"], other["seconds"] / own["seconds"]
            figures = [
                *(f"{other[k]:.2f}" for k in ("seconds", "first")),
                f"{gap:+z.4f}",
                f"{ratio:.1f}",
            ]
        row(name, len(study.y), f"{own['seconds']:.2f}", *figures)


if __name__ == "__main__":
    main()
