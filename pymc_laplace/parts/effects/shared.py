"""`Shared`."""

from dataclasses import replace
from typing import Any
from uuid import uuid4

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.declaring.effect import DeclaredEffect, Sharing
from pymc_laplace.declaring.effect_form import Labels
from pymc_laplace.parts.effects.wrappers import Wrapper, checked_effect
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import as_index, label_values, row_labels, shown
from pymc_laplace.tables.weights import row_names


class Shared(DeclaredEffect):
    """One set of values, wherever this object is used: in two predictors, or in two GLMMs.

    Each use may be wrapped in `Varying` for a loading, and placed at other rows by `Averaged`, by
    `at` or by an index. Results list its values once, under the name of its first use.

    Parameters
    ----------
    effect
        Any effect. Unless a use is placed, its rows are those of the response.

    Examples
    --------
    A team scores by the same strength at home and away:

    >>> home, away = list("aabbcc"), list("bcacab")
    >>> with pm.Model() as model:
    ...     attack = pml.Shared(pml.Grouped(["a", "b", "c"], pm.HalfNormal("sigma")))
    ...     mu, goals = pm.Normal("mu"), pml.Poisson()
    ...     h = pml.GLMM("h", goals, mu, {"attack": attack.at(home)}, observed=[6, 8, 2, 3, 1, 0])
    ...     a = pml.GLMM("a", goals, mu, {"attack": attack.at(away)}, observed=[2, 1, 7, 0, 9, 3])
    >>> pml.fit(model).effects()["attack"]["mean"].round(1).to_dict()
    {'a': 1.1, 'b': 0.0, 'c': -1.2}
    """

    def __init__(self, effect: DeclaredEffect) -> None:
        inner = checked_effect(effect, "Shared")._effect
        if inner.shared:
            raise ValueError("This effect is shared already. Use the same object again.")
        self._effect = replace(inner, shared=Sharing(uuid4().hex, len(inner.layers)))
        self._row_labels, self._places = effect._row_labels, effect._places
        self._seed = pm.DiscreteUniform.dist(0, 2**31 - 2)

    def __getitem__(self, rows: Any) -> DeclaredEffect:
        """At these of its rows, by their positions."""
        picked = inputs.index_tensor(rows, "rows")[:, None]
        count = self._effect.by_row.shape[0]
        data = {"weights": pt.ones(picked.shape, "float64"), "picked": picked, "columns": count}
        names = row_names(self._places, self._effect.labels.ids)
        unique = next((own for own in names if as_index(own).is_unique), None)
        return Wrapper(self, "weights", data, Labels(columns=unique), weights=rows)

    def at(self, labels: Any) -> DeclaredEffect:
        """The same values at other rows, which are given by their labels.

        Parameters
        ----------
        labels
            For each observation, one of the groups, areas, times or coordinates that the effect was
            declared with. For an effect with a design or copies, index it by position instead.

        Returns
        -------
        effect
            For the `effects` of a `GLMM` or of a `Predictor`.

        Examples
        --------
        >>> site = pml.Shared(pml.Grouped(["north", "south"], 1.0))
        >>> effects = {"site": site.at(["south", "south", "north"])}
        >>> pm.draw(pml.GLMM.dist(pml.Poisson(), 1.0, effects), mode="FAST_COMPILE").shape
        (3,)
        """
        effect = self._effect
        names = [] if len(effect.row_inputs) > 1 else row_names(self._places, effect.labels.ids)
        if not names or effect.layers:
            raise ValueError(
                "One label does not tell the rows of this effect apart. Index it by the positions "
                "of its rows, as in shared[[0, 0, 1]]."
            )
        # Rows that hold positions in a map are named by its ids, as everywhere else.
        own = as_index(names[1] if effect.labels.ids is not None and len(names) > 1 else names[0])
        wanted, first = as_index(label_values(labels)), np.flatnonzero(~own.duplicated())
        found = own[first].get_indexer(wanted)
        remedy = f"Declare it with all the labels. It has {shown(own[first].tolist())}."
        refuse_rows(found < 0, np.asarray(wanted), "The shared effect lacks these labels", remedy)
        placed = self[first[found]]
        placed._row_labels = row_labels(labels=labels)
        return placed
