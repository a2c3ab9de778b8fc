"""Independent tasks on joblib's workers, with the same results as in one process.

A back end chosen by `joblib.parallel_config`, such as a Dask cluster, takes all the work. Without
one, refits go to joblib's own processes. Short tasks cannot wait the seconds that a new process
takes to import PyMC, so on Linux their workers are forks, which have the function already.
"""

from __future__ import annotations

import multiprocessing
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict
from time import perf_counter
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar
from uuid import uuid4

import cloudpickle
import numpy as np

from pymc_laplace.core.errors import check_count
from pymc_laplace.core.limits import limits
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.progress import track

if TYPE_CHECKING:  # joblib is imported where it is used, so that a plain fit does not wait for it
    from joblib.parallel import Parallel, ParallelBackendBase

T = TypeVar("T")
R = TypeVar("R")

FORKS = sys.platform == "linux"  # elsewhere the system's own libraries do not survive a fork
WORTH_A_FORK, WORTH_A_PROCESS = 0.05, 15.0  # seconds of work
MOST_CORES = 4  # by default, as in pm.sample

_shared: dict[str, Callable[[Any], Any]] = {}  # where threads and forks find their function
_received: dict[str, Callable[[Any], Any]] = {}  # in any other worker, the last that it was sent
_receiving = threading.Lock()


def generators(random_seed: Seed, count: int) -> list[np.random.Generator]:
    """One stream for each task, so that a result does not depend on which worker takes it."""
    return np.random.default_rng(random_seed).spawn(count)


def as_tasks(values: Array, marginals: Sequence[Marginal]) -> list[Array]:
    """Cut into runs whose size follows the model, since no result may depend on the cores."""
    size = max(min(20_000 // sum(m.layout.cells for m in marginals), 50), 4)
    return np.split(values, np.arange(size, len(values), size))


def count_cores(cores: int | None) -> int:
    """How many processes of this machine an argument `cores` stands for."""
    from joblib import cpu_count  # which knows a container's limit

    if cores is not None:
        check_count("cores", cores, 1)
    if multiprocessing.current_process().daemon:  # it may not have children
        return 1
    return cores or min(cpu_count(), MOST_CORES)


class Workers(ExitStack, Generic[T, R]):
    """A context in which `map` applies one function. Nothing may change what that depends on.

    A worker gets the function once, however often `map` is called. `n_jobs` is joblib's: None is
    one process, unless `joblib.parallel_config` says otherwise.
    """

    def __init__(self, function: Callable[[T], R], n_jobs: int | None, progressbar: bool) -> None:
        super().__init__()
        self.function, self.n_jobs, self.progressbar = function, n_jobs, progressbar
        self._short_tasks = False
        self._key = uuid4().hex
        self._pool: Parallel | None = None
        self._parcel: Any = None  # the pickled function, or a cluster's handle on that

    @classmethod
    def on_cores(cls, function: Callable[[T], R], cores: int | None, progressbar: bool) -> Self:
        """For many short tasks. They take several cores by default, if the work is worth it."""
        from joblib.parallel import get_active_backend

        n_jobs = count_cores(cores)
        if cores is None:
            backend, configured = get_active_backend()
            if configured is not None and not backend.nesting_level:
                n_jobs = configured
            elif _backend_is_chosen() and backend.default_n_jobs != 1:
                n_jobs = backend.default_n_jobs
        workers = cls(function, n_jobs, progressbar)
        workers._short_tasks = True
        return workers

    def __enter__(self) -> Self:
        # More threads round differently. A refit may have them, since it ends at a tolerance.
        self.enter_context(blas_threads(large=not self._short_tasks))
        return self

    def map(self, tasks: Sequence[T], description: str) -> Iterator[R]:
        """The results in the order of the tasks. Take them all before the next call."""
        return track(self._results(tasks), len(tasks), description, self.progressbar)

    def _results(self, tasks: Sequence[T]) -> Iterator[R]:
        from joblib import delayed, effective_n_jobs

        stays_here = self._short_tasks and self.n_jobs == 1
        if self._pool is None and tasks and not stays_here and effective_n_jobs(self.n_jobs) > 1:
            if self._short_tasks and not _backend_is_chosen():
                # The first task tells how long the rest will take.
                started, first, tasks = perf_counter(), self.function(tasks[0]), tasks[1:]
                seconds = (perf_counter() - started) * len(tasks)
                if seconds > (WORTH_A_FORK if FORKS else WORTH_A_PROCESS):
                    self._start(forked=FORKS)
                yield first
            else:
                self._start(forked=False)
        if self._pool is None:
            yield from map(self.function, tasks)
            return
        if self._parcel is None:
            results = self._pool(delayed(_run_shared)(self._key, task) for task in tasks)
        else:
            pickled = map(cloudpickle.dumps, tasks)
            results = self._pool(delayed(_run_sent)(self._key, self._parcel, t) for t in pickled)
        if isinstance(results, Generator):
            self.callback(_cancel, results)
        for result in results:
            yield result if self._parcel is None else pickle.loads(result)

    def _start(self, forked: bool) -> None:
        from joblib.parallel import Parallel, effective_n_jobs, get_active_backend

        backend, n_jobs = get_active_backend()[0], effective_n_jobs(self.n_jobs)
        if forked or getattr(backend, "supports_sharedmem", False):
            _shared[self._key] = self.function
            self.callback(_shared.pop, self._key)
        else:
            # Only cloudpickle takes a PyMC model. Joblib's processes map a large array from a file.
            pickled = cloudpickle.dumps((self.function, asdict(limits)))
            self._parcel = np.frombuffer(pickled, np.uint8)
            if client := getattr(backend, "client", None):  # joblib would send it for each `map`
                self._parcel = client.scatter(self._parcel, broadcast=True, hash=False)
        if forked:
            backend = _backend_of(self._fork(n_jobs))
        return_as = "generator" if backend.supports_return_generator else "list"
        self._pool = self.enter_context(Parallel(n_jobs, backend, return_as=return_as))

    def _fork(self, count: int) -> ProcessPoolExecutor:
        context = multiprocessing.get_context("fork")
        ignored = signal.SIGINT, signal.SIG_IGN  # the parent answers Ctrl-C
        executor = ProcessPoolExecutor(count, context, signal.signal, ignored)
        self.callback(executor.shutdown, cancel_futures=True)
        with warnings.catch_warnings():
            # Another thread may hold a lock at the fork. The workers only compute, and take none.
            warnings.filterwarnings("ignore", ".*fork.*deadlock")
            executor.submit(int).result()
        return executor


def _backend_is_chosen() -> bool:
    """By the user: then joblib heeds no preference. In a task of its own, joblib chooses."""
    from joblib.parallel import get_active_backend

    backend = get_active_backend()[0]
    return backend is get_active_backend(prefer="threads")[0] and not backend.nesting_level


def _backend_of(executor: ProcessPoolExecutor) -> ParallelBackendBase:
    """Joblib's own "multiprocessing" gives no result before the last, so it shows no progress."""
    from joblib.parallel import ParallelBackendBase

    class Forks(ParallelBackendBase):
        supports_retrieve_callback = True

        def effective_n_jobs(self, n_jobs: int) -> int:
            return n_jobs

        def submit(self, func: Callable[[], R], callback: Callable[..., None]) -> Future[R]:
            future = executor.submit(func)
            future.add_done_callback(callback)
            return future

        apply_async = submit  # its name before joblib 1.5

        def retrieve_result_callback(self, future: Future[R]) -> R:
            return future.result()

    return Forks()


def _cancel(results: Generator[Any, None, None]) -> None:
    """What is left after an error or Ctrl-C, which is no cause for joblib's warning."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        results.close()


def _run_shared(key: str, task: object) -> object:
    with blas_threads(large=False):
        return _shared[key](task)


def _run_sent(key: str, parcel: Array, task: bytes) -> bytes:
    """Tasks and results travel pickled, since Dask takes containers apart and loses their types."""
    with _receiving:
        if key not in _received:
            _received.clear()
            _received[key], sizes = pickle.loads(parcel.tobytes())
            for name, size in sizes.items():  # the user may have raised them
                setattr(limits, name, size)
        function = _received[key]
    with blas_threads(large=False):
        return cloudpickle.dumps(function(pickle.loads(task)))
