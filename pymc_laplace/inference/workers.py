"""Many short tasks over the cores, with the same results as on one.

A new Python process takes seconds to import PyMC, and threads share Python's lock. So on Linux the
workers are forks, which start at once and have the function already.
"""

from __future__ import annotations

import multiprocessing
import operator
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from time import perf_counter
from typing import Any, Generic, Self, TypeVar

import numpy as np

from pymc_laplace.core.errors import check_count
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.core.types import Array
from pymc_laplace.inference.parallel import parallel_map
from pymc_laplace.progress import track

T = TypeVar("T")
R = TypeVar("R")

FORKS = sys.platform == "linux"  # elsewhere the system's own libraries do not survive a fork
WORTH_A_FORK, WORTH_A_PROCESS = 0.05, 15.0  # seconds of work
MOST = 4  # cores by default, as in pm.sample

_inherited: list[Callable[[Any], Any]] = []  # in a worker, its function


def count_cores(cores: int | None) -> int:
    if cores is not None:
        check_count("cores", cores, 1)
    if multiprocessing.current_process().daemon:  # it may not have children
        return 1
    from joblib import cpu_count  # which knows a container's limit

    return cores or min(cpu_count(), MOST)


def as_tasks(values: Array, marginals: Sequence[Marginal]) -> list[Array]:
    """Cut into runs whose size follows the model, since no result may depend on the cores."""
    size = max(min(20_000 // sum(m.layout.cells for m in marginals), 50), 4)
    return np.split(values, np.arange(size, len(values), size))


class Workers(ExitStack, Generic[T, R]):
    """A context in which `map` applies one function. Nothing may change what that depends on."""

    def __init__(self, function: Callable[[T], R], cores: int | None, progressbar: bool) -> None:
        super().__init__()
        self.function, self.cores, self.progressbar = function, count_cores(cores), progressbar
        self.pool: ProcessPoolExecutor | None = None

    def __enter__(self) -> Self:
        self.enter_context(blas_threads(large=False))  # more threads would round differently
        return self

    def map(self, tasks: Sequence[T], description: str) -> Iterator[R]:
        return track(self._results(tasks), len(tasks), description, self.progressbar)

    def _results(self, tasks: Sequence[T]) -> Iterator[R]:
        if self.pool is None and tasks:  # the first task tells how long the rest will take
            started, first, tasks = perf_counter(), self.function(tasks[0]), tasks[1:]
            work = (perf_counter() - started) * len(tasks)
            if self.cores > 1 and FORKS and work > WORTH_A_FORK:
                self.pool = self._fork()
            yield first
            if self.cores > 1 and not FORKS and work > WORTH_A_PROCESS:
                yield from parallel_map(operator.call, self.function, tasks, self.cores, "", False)
                return
        yield from map(self.function, tasks) if self.pool is None else self.pool.map(_run, tasks)

    def _fork(self) -> ProcessPoolExecutor:
        context = multiprocessing.get_context("fork")
        pool = ProcessPoolExecutor(self.cores, context, _inherit, (self.function,))
        self.callback(pool.shutdown, cancel_futures=True)
        with warnings.catch_warnings():
            # Another thread may hold a lock at the fork. The workers only compute, and take none.
            warnings.filterwarnings("ignore", ".*fork.*deadlock")
            pool.submit(int).result()
        return pool


def _inherit(function: Callable[[Any], Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    _inherited.append(function)


def _run(task: Any) -> Any:
    return _inherited[-1](task)
