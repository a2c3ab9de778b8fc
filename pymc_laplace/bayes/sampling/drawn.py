"""What each of our own samplers gives, and its form in ArviZ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from time import perf_counter
from typing import Any

import numpy as np

from pymc_laplace.bayes.groups import data_groups, draws_group
from pymc_laplace.bayes.origin import STAMP
from pymc_laplace.bayes.sampling.target import LogPosterior
from pymc_laplace.compat import new_idata
from pymc_laplace.core.errors import Finding
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.records import ATTRIBUTE, record_of


class Unsuited(Exception):
    """A sampler does not cope. The message follows "because"."""


@dataclass(frozen=True)
class Drawn:
    """`points` has a row for each draw, chain after chain.

    `first_order` is NaN where it is not known, and the `stamped` draws must then get it. `doubts`
    are the methods' own, at a sample of the draws. `log_mass` is that of the log-density as it is.
    """

    points: Array
    first_order: Array
    stamped: Array
    stats: Mapping[str, Array]
    doubts: Sequence[Finding | None]
    log_mass: float
    log_mass_se: float
    attrs: Mapping[str, Any]


def method_names(marginals: Sequence[Marginal]) -> str:
    return "+".join(marginal.spec.method.name for marginal in marginals)


def _stamps(target: LogPosterior, drawn: Drawn) -> Array:
    """A method that does not pass by the first order gets its value at a few of the draws."""
    stamps = drawn.first_order.copy()
    if np.isnan(stamps[drawn.stamped]).any():
        plain = target.with_marginals(target.problem.with_method(Laplace()).marginals)
        values = plain(drawn.points[drawn.stamped]).first_order
        stamps[drawn.stamped] = np.where(values > -np.inf, values, np.nan)
    return stamps


def as_idata(
    target: LogPosterior, drawn: Drawn, chains: int, attrs: Mapping[str, Any], started: float
) -> Any:
    graph, diverging = target.graph, np.zeros(len(drawn.points), bool)  # ArviZ's plots look for it
    stats = {**drawn.stats, "diverging": diverging, STAMP: _stamps(target, drawn)}
    groups = {"posterior": target.natural(drawn.points), "sample_stats": stats}
    attrs = {
        **drawn.attrs,
        **attrs,
        "method": method_names(target.marginals),
        ATTRIBUTE: record_of(target.marginals),
        "inference_library": "pymc_laplace",
        "created_at": datetime.now(UTC).isoformat(),
        "sampling_time": perf_counter() - started,
    }
    labelled = {k: draws_group(graph, v, chains).assign_attrs(attrs) for k, v in groups.items()}
    return new_idata(**labelled, **data_groups(graph))
