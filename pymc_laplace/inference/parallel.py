"""Independent refits, spread over workers by joblib."""

import pickle
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import lru_cache
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from pymc_laplace.core.limits import limits
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.progress import track

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")


def generators(random_seed: Seed, count: int) -> list[np.random.Generator]:
    """One stream for each task, so that a result does not depend on which worker takes it."""
    return np.random.default_rng(random_seed).spawn(count)


def parallel_map(
    function: Callable[[S, T], R],
    shared: S,
    items: Sequence[T],
    n_jobs: int | None = None,
    description: str = "",
    progressbar: bool = True,
) -> list[R]:
    """`function(shared, item)` for each item, in order.

    `n_jobs` is joblib's: None is one process, unless `joblib.parallel_config` says otherwise.
    """
    # Here, so that a plain fit does not wait for it
    from joblib.parallel import Parallel, delayed, effective_n_jobs, get_active_backend

    backend = get_active_backend()[0]
    # A cluster takes the work even if it has a single worker.
    if backend.default_n_jobs == 1 and effective_n_jobs(n_jobs) == 1:
        with blas_threads(large=True):
            here = (function(shared, item) for item in items)
            return list(track(here, len(items), description, progressbar))
    # Only cloudpickle takes a PyMC model, and it need do so only once.
    # As an array, joblib sends it to each worker once too, and not with every task.
    parcel = np.frombuffer(cloudpickle.dumps((function, shared, asdict(limits))), np.uint8)
    streams = backend.supports_return_generator
    pool = Parallel(n_jobs, return_as="generator" if streams else "list")
    results = pool(delayed(_work)(parcel, item) for item in items)
    try:
        return list(track(results, len(items), description, progressbar))
    finally:
        if streams:  # after Ctrl-C this cancels the rest, which is no cause for joblib's warning
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                results.close()


@lru_cache(maxsize=1)  # a worker gets the same parcel with each task
def _opened(parcel: bytes) -> Any:
    return pickle.loads(parcel)


def _work(parcel: Array, item: Any) -> Any:
    function, shared, sizes = _opened(parcel.tobytes())
    for name, size in sizes.items():  # the user may have raised them
        setattr(limits, name, size)
    with blas_threads(large=False):
        return function(shared, item)
