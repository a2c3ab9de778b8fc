"""`Vecchia`, and the form of a field under that approximation."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.errors import check_count
from pymc_laplace.core.kernels.metric import Metric
from pymc_laplace.core.kernels.tree import Kernel
from pymc_laplace.core.priors.field import find_sites
from pymc_laplace.core.priors.vecchia import VecchiaField
from pymc_laplace.core.types import Array, Columns, distinct_names, regroup
from pymc_laplace.parts.effects.field_form import FieldForm
from pymc_laplace.tables import inputs
from pymc_laplace.tensors.probe import trial_values

FIRST_NEIGHBORS = 20  # from which a default Vecchia field is refined


@dataclass(frozen=True)
class _VecchiaField(FieldForm):
    """Its data are the coordinates, and then the kernel's parameters at `trials` trial values.

    The trials show which ratios between the columns' ranges are the same for all parameters.
    """

    neighbors: int | None
    trials: int
    ls: tuple[float, ...] | None  # the user's own metric

    @property
    def data_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("coords", *self.trial_names)

    @property
    def trial_names(self) -> tuple[str, ...]:
        return distinct_names(role.name for role in self.kernel.roles * self.trials)

    def build(self, data: Columns, active: Array) -> Structure:
        site, sites = find_sites(data["coords"])
        seen = np.bincount(site, active) > 0
        extents = np.ptp(sites[seen] if seen.any() else sites, axis=0)
        if self.ls is None:
            values = (data[name] for name in self.trial_names)
            trials = regroup(values, [len(self.kernel.roles)] * self.trials)
            metric = Metric.declared(self.kernel, trials, extents)
        else:
            metric = Metric.fixed(np.array(self.ls), extents)
        count = self.neighbors or FIRST_NEIGHBORS
        prior = VecchiaField(self.kernel, sites, seen, self.has_nugget, count, metric)
        prior.automatic = self.neighbors is None
        return self.lookup(prior, site)


@dataclass(frozen=True)
class Vecchia:
    """Vecchia's approximation of a `Field`, for many sites.

    The sites are put in max-min order, and each depends on its nearest earlier ones alone.
    Distances are the kernel's own, so the columns may have any units.

    Parameters
    ----------
    neighbors
        How many. With one less than the number of sites, the field is exact. By default `fit`
        and `sample` start with 20, and take more, or the exact field, until their estimates are
        within a quarter of a standard error of the exact field's.
    ls
        A range for each column of the coordinates, by which to choose the neighbours. `fit` and
        `sample` need none. `pm.sample`, which keeps one set of neighbours, otherwise takes ranges
        that are free to be the same share of their columns' extents.

    References
    ----------
    Vecchia, A. V. (1988). Estimation and model identification for continuous spatial
    processes. *Journal of the Royal Statistical Society, Series B* 50, 297–312.

    Guinness, J. (2018). Permutation and grouping methods for sharpening Gaussian process
    approximations. *Technometrics* 60, 415–429.

    Examples
    --------
    Ten neighbours come close to the exact likelihood of a hundred sites:

    >>> rng = np.random.default_rng(1)
    >>> xy, counts = rng.uniform(size=(100, 2)), rng.poisson(3, 100)
    >>> for approx in (None, pml.Vecchia(neighbors=10)):
    ...     field = pml.Field(xy, pm.gp.cov.Matern12(2, ls=0.2), 0.5, approx=approx)
    ...     with pm.Model() as model:
    ...         y = pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), {"f": field}, observed=counts)
    ...     print(round(pml.loglik(model, {"mu": 1.0}), 1))
    -199.1
    -199.1
    """

    neighbors: int | None = None
    ls: Any = None

    def __post_init__(self) -> None:
        if self.neighbors is not None:
            check_count("neighbors", self.neighbors, 1)
        if self.ls is not None:
            ls = np.atleast_1d(inputs.column(self.ls, "ls"))
            if not np.all((ls > 0) & (ls < np.inf)):
                raise ValueError(f"`ls` must hold positive numbers, not {ls}.")
            object.__setattr__(self, "ls", tuple(ls.tolist()))


def by_neighbors(
    approx: Vecchia, kernel: Kernel, params: list[TensorVariable], has_nugget: bool, columns: int
) -> tuple[_VecchiaField, Columns]:
    """The form, and its data beside the coordinates. `params` are the kernel's."""
    _check_vecchia(approx, kernel, columns)
    trials = _at_trial_values(params) if approx.ls is None else []
    neighbors = approx.neighbors and int(approx.neighbors)
    form = _VecchiaField(kernel, has_nugget, neighbors, len(trials), approx.ls)
    return form, dict(zip(form.trial_names, chain.from_iterable(trials), strict=True))


def _check_vecchia(approx: Vecchia, kernel: Kernel, columns: int) -> None:
    if others := [leaf.name for leaf in kernel.leaves() if not leaf.stationary]:  # type: ignore[attr-defined]
        raise ValueError(
            f"Vecchia takes stationary kernels, their sums and products, and {others[0]} is not "
            "one. Leave out `approx`, or move that part into `eta`."
        )
    if approx.ls is not None and len(approx.ls) != columns:
        raise ValueError(
            f"Vecchia's `ls` has {len(approx.ls)} entries, and `coords` {columns} columns."
        )


def _at_trial_values(params: list[TensorVariable]) -> list[list[TensorVariable]]:
    """The parameters as data, at two values of the random variables if their shapes are known."""
    rng, trials = np.random.default_rng(0), []
    for _ in range(2):
        if (given := trial_values(params, lambda shape: rng.uniform(0.2, 0.8, shape))) is None:
            return []
        constants = {
            rv: rv.type.filter_variable(pt.constant(x, dtype=rv.dtype)) for rv, x in given.items()
        }
        trials.append(graph_replace(params, constants) if constants else params)
    return trials
