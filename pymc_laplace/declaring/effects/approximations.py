"""The approximation that suits a field of some size."""

from pymc_laplace.core.limits import limits
from pymc_laplace.core.priors.field import find_sites
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.effects.field import Vecchia
from pymc_laplace.declaring.effects.spde import SPDE

QUICK = 2000  # points, at which a fit of an exact field takes some seconds
MANY_SITES = 30_000  # beyond which a mesh usually needs fewer vertices than there are sites


def by_size(sites: Array, nu: float, copies: int) -> Vecchia | SPDE | None:
    """For a Matérn field at the coordinates of all rows, with this many times by groups.

    None stands for the exact field.
    """
    distinct = len(find_sites(sites)[1])
    points = min(len(sites), distinct * copies)
    if points <= min(QUICK, limits.exact_sites):
        return None
    if nu == 1 and sites.shape[1] == 2 and (copies > 1 or distinct > MANY_SITES):
        return SPDE()  # which gives way to the others if it would need too many vertices
    if copies == 1:
        return Vecchia()
    # Each copy of a Vecchia field holds the sites of all the copies.
    return None if points <= limits.exact_sites else Vecchia()
