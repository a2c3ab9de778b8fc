"""All that the distribution of a prediction needs, before it is put on a scale."""

from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.families.zero_inflated import ZeroInflatedFamily
from pymc_laplace.core.types import Array


@dataclass(frozen=True)
class Predicted:
    """`mean` and `variance` are the predictor's, with a row for each value of the parameters.

    The error of the estimates adds independent standard normals times the rows of `root`, and
    times those of the parameters of `moved` to the family's own. `odds_variance` is that of the
    effects in a hurdle's zero part.
    """

    family: Family
    mean: Array
    variance: Array
    root: Array
    moved: Family
    odds_variance: Array | float = 0.0

    @classmethod
    def exactly(cls, family: Family, mean: Array, variance: Array) -> "Predicted":
        """At parameters without error."""
        root = np.zeros((0, mean.shape[1]))
        return cls(family, mean, variance, root, family.at([root] * len(family.roles)))

    def from_origin(self) -> "Predicted":
        """With the error that all cutpoints share taken over by the predictor.

        Beside a covariate such as a year both are huge, and only their difference is not.
        """
        shared, roles = self.moved.origin(self.root), self.family.roles
        moved = self.moved.at(
            root - shared if role.kind == "cutpoint" and root is not None else root
            for role, root in zip(roles, self.moved.params, strict=True)
        )
        return replace(self, root=self.root - shared, moved=moved)

    def behind(self, presence: "Predicted") -> "Predicted":
        """A whole hurdle, from this positive part."""
        family = ZeroInflatedFamily(self.family, presence.mean)
        moved = ZeroInflatedFamily(self.moved, presence.root)
        return replace(self, family=family, moved=moved, odds_variance=presence.variance)

    def __getitem__(self, points: slice) -> "Predicted":
        odds = np.broadcast_to(self.odds_variance, self.mean.shape)
        mean, variance, root, odds = (
            a[:, points] for a in (self.mean, self.variance, self.root, odds)
        )
        return Predicted(self.family[points], mean, variance, root, self.moved[points], odds)

    def folded_root(self, apart: Container[str]) -> Array:
        """`root`, with what would move the mean response as the errors in the family's do.

        Parameters of the kinds `apart` are left out.
        """
        family, f, root = self.family, np.nan_to_num(self.mean), self.root
        needed = family.mean_inputs[len(family.data_names) :]
        triples = zip(family.roles, self.moved.params, needed, strict=True)
        moving = [
            k
            for k, (role, own, counts) in enumerate(triples)
            if counts and role.kind not in apart and own is not None and own.any()
        ]
        if not moving:
            return root
        here, h = (
            family.inverse_link(f),
            1e-3 * np.sqrt(self.variance + (root**2).sum(axis=0)) + 1e-9,
        )
        slope = (family.inverse_link(f + h) - here) / h
        for k in moving:
            h = (
                1e-3
                * np.minimum(
                    np.linalg.norm(self.moved.params[k], axis=0), np.abs(family.params[k]) + 1e-3
                )
                + 1e-300
            )
            other = family.at(p + h if j == k else p for j, p in enumerate(family.params))
            ratio = (other.inverse_link(f) - here) / (h * slope)
            root = root + np.where(np.isfinite(ratio), ratio, 0.0) * self.moved.params[k]
        return root
