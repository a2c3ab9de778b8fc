"""The solvers of one layout, and which of them is the faster."""

from functools import cached_property
from typing import Any

from pymc_laplace.core.cells import CellLayout
from pymc_laplace.core.limits import limits
from pymc_laplace.core.priors.base import DensePrior
from pymc_laplace.core.solvers.base import Penalty
from pymc_laplace.core.solvers.dense import DenseJointPrior
from pymc_laplace.core.solvers.sparse import SparseSolver
from pymc_laplace.core.types import Arrays

SMALL = 250  # up to this many cells and values, calls cost a sparse factor more than it saves


class Solvers:
    """Each is prepared when it is first used."""

    def __init__(self, layout: CellLayout) -> None:
        self.layout = layout
        self.dense_size = sum(p.size for p in layout.priors if isinstance(p, DensePrior))

    @cached_property
    def sparse(self) -> SparseSolver:
        return SparseSolver(self.layout)

    @cached_property
    def prefers_dense(self) -> bool:
        """The dense solver costs cells^3, and the sparse one must take a root of each dense K."""
        m, d = self.layout.cells, self.dense_size
        priors = self.layout.priors
        if self.layout.predictors > 1:  # a signed weight near zero has no good inverse
            return False
        if any(p.quick_covariance for p in priors) and max(m, *(p.size for p in priors)) <= SMALL:
            return True
        variables = sum(prior.variables for prior in priors)
        fits = max([m, *(p.size for p in priors)]) <= limits.exact_sites
        # A basis with more terms than there are cells would fill the sparse factor.
        if fits and any(A.index.shape[1] > m for A in self.layout.designs):
            return True
        return d > 0 and fits and m**3 <= 6 * d * d * variables

    @property
    def has_cheap_squares(self) -> bool:
        """Whether a product with the squared entries of C costs less than a whole evaluation."""
        return self.prefers_dense or self.sparse.budget < 6

    @property
    def entries(self) -> int:
        """How many numbers the matrix of a first-order evaluation holds."""
        return self.layout.cells**2 // 2 if self.prefers_dense else self.sparse.pattern.length

    def prior(self, params: tuple[Arrays, ...]) -> Penalty[Any]:
        """The joint prior of the effects, in the form of the faster solver."""
        if self.prefers_dense:
            return DenseJointPrior(self.layout, params)
        return self.sparse.prior(params)
