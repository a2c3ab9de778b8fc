"""Every benchmark, one after the other. Name some to run only those."""

import argparse
import os
import platform
import subprocess
import sys
from importlib.metadata import version

BENCHMARKS = ("speed", "limit", "nuts", "prediction", "cholesky", "accuracy", "sweep")

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"of {', '.join(BENCHMARKS)}")
names = parser.parse_args().names or BENCHMARKS
if unknown := set(names) - set(BENCHMARKS):
    parser.error(f"unknown benchmarks: {', '.join(sorted(unknown))}")
print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}", end=", ")
print(", ".join(f"{name} {version(name)}" for name in ("pymc", "numpy", "scipy")))
failed = []
for name in names:
    print(f"\n## {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
        failed.append(name)
sys.exit(f"These failed: {', '.join(failed)}" if failed else 0)
