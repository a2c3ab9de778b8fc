"""The approximation that suits a field of some size."""

from pymc_laplace.core.limits import limits
from pymc_laplace.core.priors.field import find_sites
from pymc_laplace.core.types import Array
from pymc_laplace.parts.effects.field import Vecchia
from pymc_laplace.parts.effects.spde import SPDE

QUICK = 2000  # points, at which a fit of an exact field takes some seconds
FEW_SITES = 500  # up to which copies of a Vecchia field cost less than those of any mesh
WASTE = 5  # variables for each point, beyond which such copies cost more than the exact field
MANY_SITES = 30_000  # beyond which a mesh usually needs fewer vertices than there are sites


def by_size(sites: Array, nu: float, copies: int) -> Vecchia | SPDE | None:
    """For a Matérn field at the coordinates of all rows, with this many times by groups.

    None stands for the exact field.
    """
    distinct = len(find_sites(sites)[1])
    points = min(len(sites), distinct * copies)
    if points <= min(QUICK, limits.exact_sites):
        return None
    # A mesh gives way to the others by itself, if it turns out to need too many vertices.
    if nu == 1 and sites.shape[1] == 2 and distinct > (FEW_SITES if copies > 1 else MANY_SITES):
        return SPDE()
    # Each copy of a Vecchia field holds the sites of all the copies, whether it has data or not.
    wasteful = distinct * copies > WASTE * points
    return None if wasteful and points <= limits.exact_sites else Vecchia()
