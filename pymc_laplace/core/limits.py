"""Sizes beyond which a model is refused, before anything is allocated."""

import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

FACTOR_BYTES = 40  # for each entry of a sparse factor: a fit holds about five such arrays
SMALL_BLOCK = 12  # beyond this size, NumPy's calls on many matrices lose to the supernodal factor
_CONTAINER = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def _installed_memory() -> float:
    """In GB: the machine's, or its container's. Windows tells neither."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _CONTAINER:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(file).read_text()))
    return min(sizes, default=16e9) / 1e9


@dataclass(slots=True)
class Limits:
    """Size limits. Assign to an attribute of `pml.limits` to raise one.

    Attributes
    ----------
    exact_sites
        The most sites in an exact `Field`, or rows in the matrix of a `Correlated` effect.
        An evaluation holds about six matrices of sites by sites: 5 GB at the default.
    coupled_cells
        The most distinct rows of the effects' design that the full second order may couple.
        Its cost grows with their square. Independent blocks count by the sum of their squares.
    refined_size
        The size at which a default mesh or Vecchia field stops refining itself, in the vertices
        of a mesh. Other approximations count by the time that they take: the default is also
        25,000 sites with 40 neighbours, or an exact field at 3,400 points.
    memory
        The most gigabytes that a mesh or a sparse factorisation may need. The default is the
        memory of the machine, or 16 on Windows.

    Examples
    --------
    Allow a larger exact field, and then put the limit back:

    >>> before = pml.limits.exact_sites
    >>> before
    10000
    >>> pml.limits.exact_sites = 20_000
    >>> pml.limits.exact_sites = before
    """

    exact_sites: int = 10_000
    coupled_cells: int = 15_000
    refined_size: int = 300_000
    memory: float = field(default_factory=_installed_memory)


limits = Limits()


def require_memory(needed: float, what: str, remedy: str) -> None:
    """`needed` is in bytes."""
    if needed > 1e9 * limits.memory:
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.3g} GB of memory. {remedy}, or raise "
            f"pml.limits.memory (now {limits.memory:.3g} GB)."
        )
