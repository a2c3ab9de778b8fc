"""The covariance of a group's coefficients, and its principal axes."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_laplace.core.types import Array
from pymc_laplace.prediction.effect_tables import effect_tables
from pymc_laplace.prediction.sources import ParameterSource
from pymc_laplace.prediction.state import States


@dataclass(frozen=True)
class Ordination:
    """The principal axes of an effect, numbered from 1 by falling variance.

    Attributes
    ----------
    effect
        Its name.
    loadings
        A row for each coefficient, such as a species. The largest of each axis is positive.
    scores
        A row for each group, such as a site: the mean given the data of its standard normal scores.
    shares
        Of the sum of the coefficients' variances, along each axis.
    """

    effect: str
    loadings: pd.DataFrame
    scores: pd.DataFrame
    shares: pd.Series


class _Chosen:
    """An effect with several coefficients in each group."""

    def __init__(self, source: ParameterSource, name: str | None) -> None:
        known = {
            name: (t, e, effect, prior, group)
            for t, submodel in enumerate(source.graph.submodels)
            for e, (name, effect) in enumerate(submodel.effects.items())
            if (group := (prior := source.marginals[t].layout.priors[e]).one_group)
            and group.size > 1
            and not effect.labels.translated
        }
        if not known:
            raise ValueError(
                "The model has no term with several coefficients in each group, such as "
                "(1 + x | group) or rr(0 + species | site)."
            )
        if name not in known and (name is not None or len(known) > 1):
            raise ValueError(f"`effect` must name one of {list(known)}.")
        self.source, self.name = source, name or next(iter(known))
        self.t, self.e, effect, prior, self.group = known[self.name]
        self.groups, self.coefficients = effect.form.axes(prior, effect.labels)

    def covariance(self) -> Array:
        """For a posterior, its mean."""

        def matrix(states: States) -> Array:
            return self.group.matrix(states[self.t].params.effects[self.e])

        total, count = np.zeros(()), 0
        for weight, K in self.source.each(matrix, "Finding the covariance"):
            total, count = total + weight * K, count + weight
        return total / count


def covariance(source: ParameterSource, effect: str | None, correlation: bool) -> pd.DataFrame:
    chosen = _Chosen(source, effect)
    K = chosen.covariance()
    if correlation:
        with np.errstate(invalid="ignore"):
            K = K / np.outer(*[np.sqrt(K.diagonal())] * 2)
    return pd.DataFrame(K, *[_bare(chosen.coefficients)] * 2)


def ordination(source: ParameterSource, effect: str | None) -> Ordination:
    chosen = _Chosen(source, effect)
    K, d = chosen.covariance(), chosen.group.variables
    values, vectors = np.linalg.eigh(K)
    sd, vectors = np.sqrt(values[::-1][:d].clip(0)), vectors[:, ::-1][:, :d]
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(d)])
    means = effect_tables(source)[chosen.name]["mean"].to_numpy().reshape(-1, len(K))
    scores = means @ vectors / np.where(sd > 1e-7 * sd[0], sd, np.inf)
    axes = pd.RangeIndex(1, d + 1, name="axis")
    return Ordination(
        chosen.name,
        pd.DataFrame(vectors * sd, _bare(chosen.coefficients), axes),
        pd.DataFrame(scores, chosen.groups, axes),
        pd.Series(sd**2 / (K.trace() or 1.0), axes),
    )


def _bare(names: pd.Index) -> pd.Index:
    """Names such as `species[A]` become the levels, if all are of one factor."""
    parts = [re.fullmatch(r"(.+?)\[(.*)\]", str(name), re.DOTALL) for name in names]
    matches = list(filter(None, parts))
    if len(matches) < len(names) or len({match[1] for match in matches}) > 1:
        return names
    if any("]:" in match[2] for match in matches):  # of an interaction
        return names
    return pd.Index([match[2] for match in matches], name=matches[0][1])
