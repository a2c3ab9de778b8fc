"""The effects given the data, as tables."""

import numpy as np
import pandas as pd

from pymc_laplace.core.loadings import Loadings
from pymc_laplace.core.types import Array
from pymc_laplace.marginalizing.model import translation_of
from pymc_laplace.prediction.parts import about_effect
from pymc_laplace.prediction.quantities import of_effects, span
from pymc_laplace.prediction.sources import ParameterSource
from pymc_laplace.prediction.state import State, States


def effect_tables(source: ParameterSource) -> dict[str, pd.DataFrame]:
    graph, translation = source.graph, translation_of(source.graph.model)

    def moments(states: States) -> dict[str, Array]:
        """By name: the mean, the variance and the mode."""
        effects = {}
        for t, state in states.items():
            for e, name in enumerate(graph.submodels[t].effects):
                factor = translation.report_factor(name, graph, state.z) if translation else 1.0
                mean, variance, mode = _moments(state, e)
                effects[name] = np.array([mean * factor, variance * factor**2, mode * factor])
        return effects

    # Welford's running means, and the sums of squares of each effect's conditional mean
    means, squares, count = dict[str, Array](), dict[str, Array](), 0
    for weight, effects in source.each(moments, "Finding the effects"):
        count += weight
        for name, values in effects.items():
            gap = values - means.get(name, 0.0)
            means[name] = means.get(name, 0.0) + weight * gap / count
            squares[name] = squares.get(name, 0.0) + weight * gap[0] * (values[0] - means[name][0])

    tables = {}
    for submodel, marginal in zip(graph.submodels, source.marginals, strict=True):
        for (name, effect), prior in zip(
            submodel.effects.items(), marginal.layout.priors, strict=True
        ):
            mean, variance, mode = means[name]
            columns = {"mean": mean, "sd": np.sqrt(variance + squares[name] / count), "mode": mode}
            if prior.sites is not None:
                sites = effect.labels.coordinates(prior.sites)
                columns |= {f"x{k}": coordinate for k, coordinate in enumerate(sites.T)}
            tables[name] = table = pd.DataFrame(columns, effect.index(prior))
            table.attrs = of_effects(*about_effect(submodel, name), response=False) | span(mean)
            if prior.sites is not None and effect.labels.columns:
                table.attrs["coordinates"] = list(map(str, effect.labels.columns))
    return tables


def _moments(state: State, e: int) -> tuple[Array, Array, Array]:
    gaussian, mode = state.gaussian, state.at_mode.gaussian
    with state.marginal.working():
        loadings = Loadings.reported(state.prior, e)
        moves = loadings.mean(state.responses)
        means = (
            loadings.mean(x) + moves.mean(axis=1) for x in (gaussian.x + gaussian.shift, mode.x)
        )
        return next(means), loadings.variance(state.hessian) + moves.var(axis=1), next(means)
