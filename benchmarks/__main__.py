"""The benchmarks of speed, one after the other. Name some to run only those, or "long" for the
studies of accuracy, which take hours.
"""

import os
import platform
import subprocess
import sys
from importlib.metadata import version

from benchmarks.report import arguments

QUICK = (
    "corpus",
    "families",
    "formulas",
    "widths",
    "speed exact classic reml large imports",
    "surveys cod",
    "marginalize",
    "limit",
    "sampling efficiency cost",
    "cholesky",
)
LONG = (
    "speed binary scaling",
    "surveys totals large",
    "interactions",
    "prediction",
    "sampling agreement calibration",
    "accuracy",
    "allowance",
    "coverage",
    "cox",
    "sweep",
)
NAMES = list(dict.fromkeys(job.split()[0] for job in QUICK + LONG))

names = arguments(__doc__, ["quick", "long", *NAMES], default=["quick"]).parts
jobs = [job for name in names for job in {"quick": QUICK, "long": LONG}.get(name, [name])]
print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}", end=", ")
print(", ".join(f"{name} {version(name)}" for name in ("pymc", "numpy", "scipy")))
failed = []
for job in jobs:
    print(f"\n## {job}", flush=True)
    command = [sys.executable, "-m", *f"benchmarks.{job}".split()]
    if subprocess.run(command, check=False).returncode:
        failed.append(job)
sys.exit(f"These failed: {', '.join(failed)}" if failed else 0)
