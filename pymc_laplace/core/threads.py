"""How many BLAS threads an evaluation gets.

NumPy's and SciPy's wheels each carry a thread pool, and an idle pool spins against a busy one.
All large products here go through SciPy, so NumPy's pool is held at one thread.
"""

import multiprocessing
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: dict[str, int] = {}
_original: dict[str, int] = {}
if hasattr(os, "register_at_fork"):  # so that no fork inherits the lock while it is held
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@cache
def _pools() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@cache
def _is_numpys(library: str) -> bool:
    """A wheel keeps its libraries inside the package, or beside it in `numpy.libs`."""
    package = Path(np.__file__).resolve().parent
    folders = package, package.with_name("numpy.libs")
    return any(Path(library).resolve().is_relative_to(folder) for folder in folders)


def _set(pool: Any, threads: int) -> None:
    """From version 3.8, threadpoolctl obeys only the thread that last spoke, until told not to."""
    release = getattr(pool, "clear_controlling_thread", lambda force: None)
    release(force=True)
    pool.set_num_threads(threads)
    release(force=True)


def _in_worker() -> bool:
    """Whether this is one of several chains or replicates, which share the cores already."""
    return (
        threading.current_thread() is not threading.main_thread()
        or multiprocessing.parent_process() is not None
    )


@contextmanager
def blas_threads(*, large: bool) -> Iterator[None]:
    """One thread, unless the matrices are large and nothing runs beside this call."""
    held = _pools()
    if large and not _in_worker():
        held = [pool for pool in held if _is_numpys(pool.filepath)]
    with _lock:
        for pool in held:
            _holders[pool.filepath] = _holders.get(pool.filepath, 0) + 1
            if _holders[pool.filepath] == 1:
                _original[pool.filepath] = pool.get_num_threads()
                if _original[pool.filepath] != 1:
                    _set(pool, 1)
    try:
        yield
    finally:
        with _lock:
            for pool in held:
                _holders[pool.filepath] -= 1
                if _holders[pool.filepath] == 0 and _original[pool.filepath] != 1:
                    _set(pool, _original[pool.filepath])
