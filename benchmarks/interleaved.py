"""Times that are taken in turns, so that a slow spell of the machine hits every engine alike."""

import json
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from time import perf_counter


@dataclass(frozen=True)
class Timing:
    seconds: float
    loglik: float


def timing(call):
    """From a function that fits and gives the log-likelihood."""

    def run():
        start = perf_counter()
        loglik = call()
        return Timing(perf_counter() - start, loglik)

    return run


def in_turns(*engines, rounds=5):
    """The median of each after a first run, or None for one that is absent."""
    runs = [[engine() for engine in engines] for _ in range(rounds + 1)][1:]
    return [
        own[0] and Timing(median(run.seconds for run in own), own[0].loglik)
        for own in zip(*runs, strict=True)
    ]


@contextmanager
def r_session():
    """Gives `engine(package, call, frame)`. In the text of that R call, the frame is `data`."""
    if not shutil.which("Rscript"):
        yield lambda *job: lambda: None
        return
    command, pipe = ["Rscript", Path(__file__).with_name("session.R")], subprocess.PIPE
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process,
    ):

        def engine(package, call, frame):
            file, factors = f"{folder}/data.csv", list(frame.select_dtypes("category"))
            frame.to_csv(file, index=False, na_rep="NA")
            job = json.dumps({"package": package, "call": call, "file": file, "factors": factors})

            def run():
                print(job, file=process.stdin, flush=True)
                if not (line := process.stdout.readline()):
                    raise RuntimeError(f"R failed in {call}")
                return (answer := json.loads(line)) and Timing(**answer)

            return run

        yield engine
