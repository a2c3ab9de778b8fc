"""Combinations of coefficients that change no fitted row, in `eta` or in another predictor."""

from functools import cached_property

import numpy as np

from pymc_laplace.core.columns import column_norms, row_space
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.starts.glm import GLM


class Aliasing:
    """A direction is a column in z. Coefficients that a prior or another term holds have none."""

    def __init__(self, glm: GLM) -> None:
        self.glm, self.graph, self.locations = glm, glm.graph, glm.families.locations
        self.odds = [
            (t, k)
            for t, k in self.locations.slots
            if self.graph.submodels[t].family.roles[k].kind == "logit"
            or k in self.graph.submodels[t].links
        ]
        tensors = self.graph.expressions
        behind = self.graph.reaching([tensors[t].family[k] for t, k in self.odds])
        self.in_odds = behind & self.locations.moved  # the entries of z that set only those

    @cached_property
    def _odds_design(self) -> tuple[Array, Array]:
        """The slopes of the log odds in each entry of z, and the observation of each row."""
        glm, locations = self.glm, self.locations
        blocks, observations = [np.zeros((0, self.graph.size))], [np.zeros(0, int)]
        if self.in_odds.any():
            edges = np.cumsum([value.size for value in locations.values(glm.z)])
            slopes = np.split(locations.jacobian(glm.z, self.in_odds), edges[:-1])
            for slot in self.odds:
                observations.append(np.arange(len(glm.weights))[glm.predictor.rows(slot[0])])
                blocks.append(np.zeros((len(observations[-1]), self.graph.size)))
                blocks[-1][:, self.in_odds] = slopes[locations.slots.index(slot)]
        return np.vstack(blocks), np.concatenate(observations)

    @cached_property
    def fitted_odds_design(self) -> Array:
        X, observations = self._odds_design
        return X[self.glm.weights[observations] > 0]

    @cached_property
    def norms(self) -> Array:
        """Of each coefficient's column in the fitted rows. Any other entry of z has 1."""
        glm, mean = self.glm, self.glm.predictor.mean
        norms = column_norms(self.fitted_odds_design)
        norms[mean] = column_norms(glm.predictor.jacobian(glm.z, mean)[glm.weights > 0])
        return norms

    @cached_property
    def _odds_directions(self) -> Array:
        which = self.in_odds & ~self.graph.informed
        null = row_space(self.fitted_odds_design[:, which] / self.norms[which])[1]
        return np.eye(self.graph.size)[:, which] / self.norms[which] @ null

    @property
    def directions(self) -> Array:
        return np.hstack([self.glm.unheld.collinear, self.glm.intercepts, self._odds_directions])

    def undetermined_rows(self) -> Array:
        """The observations, left out of the fit, that change along some direction."""
        glm, mean = self.glm, self.glm.predictor.mean
        X = glm.predictor.jacobian(glm.z, mean)
        undetermined = _moved(X, glm.unheld.collinear[mean])
        for direction in glm.intercepts.T:  # the cutpoints rise by as much as the fitted rows
            rise = X @ direction[mean]
            for t, marginal in enumerate(glm.marginals):
                for part, _ in marginal.response.family.split():
                    rows = np.arange(len(rise))[glm.predictor.rows(t)][part]
                    if len(fitted := rows[glm.weights[rows] > 0]):
                        undetermined[rows] |= np.abs(rise[rows] - rise[fitted[0]]) > 1e-6
        X, observations = self._odds_design
        undetermined[observations[_moved(X, self._odds_directions)]] = True
        return undetermined


def redundant_columns(null: Array) -> list[int]:
    """The later of any collinear columns, from the null space of a design with unit columns."""
    null, redundant = np.linalg.qr(null)[0], list[int]()
    for j in reversed(range(len(null))):
        if np.linalg.matrix_rank(null[[*redundant, j]], 1e-6) > len(redundant):
            redundant.append(j)
    return redundant


def _moved(X: Array, directions: Array) -> Array:
    rounding = 1e-6 * np.abs(X).max(axis=0, initial=0) @ np.abs(directions)
    return (np.abs(X @ directions) > rounding).any(axis=1)
