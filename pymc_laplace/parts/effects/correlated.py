"""`Correlated`."""

from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.priors.given import GivenCovariance
from pymc_laplace.core.roles import FINITE, Role
from pymc_laplace.core.types import Array, Columns
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_form import EffectForm, index_and_labels
from pymc_laplace.declaring.explicit import Colouring, Declarer
from pymc_laplace.tables import inputs
from pymc_laplace.tables.ids import square
from pymc_laplace.tensors.probe import probe


@dataclass(frozen=True)
class _Correlated(EffectForm):
    data_names, source = ("index", "size"), "`cov`"
    roles = (Role("cov", "matrix", FINITE),)

    def build(self, data: Columns, active: Array) -> Structure:
        return self.lookup(GivenCovariance(int(data["size"])), data["index"])

    def explicit(self, prior: Any, params: Columns, declare: Declarer) -> Any:
        return declare.multivariate((params["cov"] + params["cov"].T) / 2)

    def whitened(self, prior: Any, params: Columns) -> Colouring:
        return Colouring.of((params["cov"] + params["cov"].T) / 2, prior.size)


class Correlated(DeclaredEffect):
    """An effect with your own covariance matrix, such as a pedigree's or a phylogeny's.

    Parameters
    ----------
    index
        The row of `cov` for each observation: its name, or its position counted from 0.
    cov
        A positive semi-definite matrix, or an expression for one. Its names are those of a
        DataFrame, or the coordinates of a `pm.Data` with `dims`. PyTensor drops a DataFrame's
        labels from a product such as `sigma**2 * A`, so pass `A` and `sigma` apart.
    sigma
        A standard deviation: the covariance is `sigma**2 * cov`.

    Examples
    --------
    The second animal has no record, but shares half its genes with the first:

    >>> kinship = np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    >>> with pm.Model() as model:
    ...     effects = {"animal": pml.Correlated([0, 2], kinship, sigma=1.0)}
    ...     y = pml.GLMM("y", pml.Normal(1.0), pm.Flat("mu"), effects, observed=[14.0, 10.0])
    >>> pml.fit(model).effects()["animal"]["mean"].round(2).tolist()
    [1.0, 0.5, -1.0]
    """

    def __init__(self, index: Any, cov: Any, sigma: Any = None) -> None:
        cov, ids = square(cov, "cov")
        K = inputs.tensor(cov, "cov")
        if K.ndim != 2:
            raise ValueError(f"`cov` must be a square matrix, but it has {K.ndim} dimensions.")
        value = probe(K)
        if value is not None and value.shape[0] != value.shape[1]:
            raise ValueError(f"`cov` must be square, but its shape is {value.shape}.")
        size = K.shape[0] if value is None else pt.constant(len(value), dtype="int64")
        if value is not None and K.type.shape[0] is None:
            swapped = f"`cov` must keep its {len(value)} rows. For others, declare a new model."
            K = CheckAndRaise(ValueError, swapped)(K, pt.eq(K.shape[0], size))
        if sigma is not None:
            K = inputs.scalar_tensor(sigma, "sigma") ** 2 * K
        rows, labels = index_and_labels(index, ids, "`cov`")
        super().__init__(
            _Correlated(), {"index": rows, "size": size}, {"cov": K}, labels, index=index
        )
