"""All that the distribution of a prediction needs, before it is put on a scale."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod

import numpy as np

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.small_sample.freedom import t_quantile
from pymc_laplace.prediction.points import Key, Points, Values


@dataclass(frozen=True, eq=False)
class Predicted:
    """At some of the points. The `values` have a row for each value of the parameters.

    The error of a fit's estimates adds independent standard normals times the rows of `roots`.
    If the fit allows for its estimated variances, only the mean comes from here. All else comes
    from the `widened` one, whose predictors are Student's with its `df`.
    """

    points: Points
    chunk: slice
    values: Values
    roots: Values
    widened: Predicted | None = None
    df: Values = field(default_factory=dict)

    @classmethod
    def of_estimate(cls, points: Points, chunk: slice, values: Values, roots: Values) -> Predicted:
        return cls(points, chunk, {key: x[None] for key, x in values.items()}, roots)

    @property
    def mean(self) -> Array:
        """Of the main predictor."""
        return self.values[self.points.main]

    def variance_of(self, predictor: str) -> Array:
        """Given the parameters."""
        return self.values.get(Key("variance", predictor), np.zeros(self.mean.shape))

    @property
    def variance(self) -> Array:
        return self.variance_of(self.points.main.name)

    def root_of(self, key: Key) -> Array:
        return self.roots.get(key, self.mean[:0])

    @property
    def root(self) -> Array:
        return self.root_of(self.points.main)

    @cached_property
    def family(self) -> Family:
        return self.points.family(self.chunk, self.values)

    @cached_property
    def moved(self) -> Family:
        """The same with the roots in place of its parameters, and zeros for `points.others`."""
        roots = {key: self.root_of(key) * (key not in self.points.others) for key in self.values}
        return self.points.family(self.chunk, roots, linked=False)

    def within(self, chunk: slice) -> Predicted:
        """At some of its points."""
        local = slice(chunk.start - self.chunk.start, chunk.stop - self.chunk.start)
        values = {key: x[:, local] for key, x in self.values.items()}
        roots = {key: x[:, local] for key, x in self.roots.items()}
        df = {key: x[local] for key, x in self.df.items()}
        return Predicted(
            self.points, chunk, values, roots, self.widened and self.widened.within(chunk), df
        )

    def stretched(self, prob: float) -> Predicted:
        """With normal predictors whose central intervals of this level are Student's."""
        factors = {key: t_quantile(prob, df) / t_quantile(prob) for key, df in self.df.items()}
        main, values = factors[self.points.main], dict(self.values)
        for key, factor in factors.items():
            values[Key("variance", key.name)] = self.variance_of(key.name) * factor**2
        for both in self.points.pairs:
            if (key := Key("variance", both.name)) in values:
                values[key] = values[key] * prod(factors[Key("predictor", n)] for n in both.names)
        values |= {key: values[key] * main for key in self.points.noise}
        roots = {key: root * factors.get(key, main) for key, root in self.roots.items()}
        return Predicted(self.points, self.chunk, values, roots)

    def from_origin(self) -> Predicted:
        """With the error that all cutpoints share taken over by the predictor.

        Beside a covariate such as a year both are huge, and only their difference is not.
        """
        shared, roots = self.moved.origin(self.root), dict(self.roots)
        for key, root in self.roots.items():
            cutpoint = key.kind == "parameter" and self.points.role(key).kind == "cutpoint"
            if cutpoint or key == self.points.main:
                roots[key] = root - shared
        return replace(self, roots=roots)

    def folded_root(self, apart: Container[str]) -> Array:
        """`root`, with what would move the mean response as the errors in the family's do.

        Parameters of the kinds `apart` are left out.
        """
        family, f, root = self.family, np.nan_to_num(self.mean), self.root
        needed = family.mean_inputs[len(family.data_names) :]
        triples = zip(family.roles, self.moved.params, needed, strict=True)
        moving = [
            k
            for k, (role, error, counts) in enumerate(triples)
            if counts and role.kind not in apart and error is not None and error.any()
        ]
        if not moving:
            return root
        here = family.inverse_link(f)
        h = 1e-3 * np.sqrt(self.variance + (root**2).sum(axis=0)) + 1e-9
        slope = (family.inverse_link(f + h) - here) / h
        for k in moving:
            error = np.linalg.norm(self.moved.params[k], axis=0)
            h = 1e-3 * np.minimum(error, np.abs(family.params[k]) + 1e-3) + 1e-300
            other = family.at(p + h if j == k else p for j, p in enumerate(family.params))
            ratio = (other.inverse_link(f) - here) / (h * slope)
            root = root + np.where(np.isfinite(ratio), ratio, 0.0) * self.moved.params[k]
        return root
