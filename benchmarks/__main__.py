"""Every benchmark, one after the other. Name some to run only those."""

import os
import platform
import subprocess
import sys
from importlib.metadata import version

from benchmarks.report import arguments

BENCHMARKS = (
    "speed",
    "families",
    "surveys",
    "marginalize",
    "limit",
    "sampling",
    "prediction",
    "cholesky",
    "accuracy",
    "allowance",
    "coverage",
    "sweep",
)

names = arguments(__doc__, BENCHMARKS).parts
print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}", end=", ")
print(", ".join(f"{name} {version(name)}" for name in ("pymc", "numpy", "scipy")))
failed = []
for name in names:
    print(f"\n## {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
        failed.append(name)
sys.exit(f"These failed: {', '.join(failed)}" if failed else 0)
