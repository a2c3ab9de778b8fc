"""Spare each evaluation the page faults of new matrices, which can take half of its time."""

import numpy as np


def keep_freed_memory() -> None:
    """glibc keeps up to twice the largest block that was ever freed, if that was under 32 MB."""
    np.empty(31 * 2**20, np.uint8)
