"""Sizes beyond which a model is refused, before anything is allocated."""

from dataclasses import dataclass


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
    """

    exact_sites: int = 10_000
    coupled_cells: int = 15_000


limits = Limits()
