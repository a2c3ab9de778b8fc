"""The predictions of a fit or a posterior that concern a map."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pymc_laplace.core.types import Seed
from pymc_laplace.prediction import spread
from pymc_laplace.prediction.target import Target
from pymc_laplace.results.predictions import Predictions
from pymc_laplace.tables.shaped import beside_shapes


class SpatialPredictions(Predictions):
    def predict_shapes(self, shapes: Any, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The same as `predict`, as a GeoDataFrame that is ready to be written to a file.

        For a field's mean over each polygon, pass them as `by` to `predict_total` instead.

        Parameters
        ----------
        shapes
            A GeoDataFrame with a row for each point, and the columns that the formula needs. For
            a model without a formula, those are named after its effects and its `pm.Data`.
        *arguments, **options
            Those of `predict` that follow `at`.

        Returns
        -------
        geopandas.GeoDataFrame
            With the index, the shapes and the coordinate system of `shapes`. Several thresholds
            or categories give columns such as `exceedance_2` and `mean_high`.

        Examples
        --------
        >>> counties = pml.datasets.load("sids")
        >>> formula = "SID74 ~ offset(log(BIR74)) + (1 | NAME)"
        >>> fit = pml.fit(pml.from_formula(formula, counties, "poisson"))
        >>> list(fit.predict_shapes(counties, scale="response"))
        ['mean', 'sd', 'lower', 'upper', 'geometry']
        """
        if not (isinstance(shapes, pd.DataFrame) and hasattr(shapes, "geom_type")):
            raise TypeError(f"`shapes` must be a GeoDataFrame, not {type(shapes).__name__}.")
        named = [name for name in shapes.index.names if name is not None and name not in shapes]
        at = shapes.assign(**{str(name): shapes.index.get_level_values(name) for name in named})
        return beside_shapes(self.predict(at, *arguments, **options), shapes)

    def centre_of_gravity(
        self,
        at: Any = None,
        data: Mapping[str, Any] | None = None,
        *,
        weights: Any = None,
        by: Any = None,
        prob: float = 0.95,
        draws: int = 1000,
        nugget: bool = True,
        plug_in: bool = False,
        part: str | None = None,
        without: str | Sequence[str] = (),
        var_name: str | None = None,
        random_seed: Seed = 0,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """The mean position of a density, as of a stock of fish in each year.

        It is the average of the field's coordinates, weighted by the mean response. On the globe
        it is taken in space, so the date line does not matter.

        Parameters
        ----------
        at, data
            The points, as in `predict`.
        weights, by
            The area of each point's cell and its label, as in `predict_total`.
        draws, random_seed
            Of the joint draws of the density, from which all the columns come.
        prob, nugget, plug_in, part, without, var_name, progressbar
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            A row for each label and coordinate, with `mean`, `sd`, `lower`, `upper` and `median`.

        Examples
        --------
        The centre of North Carolina's births, in kilometres:

        >>> counties = pml.datasets.load("sids")
        >>> fit = pml.fit(pml.from_formula("BIR74 ~ field(x, y)", counties, "poisson"))
        >>> fit.centre_of_gravity().loc["total", "mean"].round(-1).to_dict()
        {'x': 560.0, 'y': 200.0}
        """
        target = Target(
            var_name=var_name,
            at=at,
            data=data,
            nugget=nugget,
            part=part,
            without=without,
            by=by,
            weights=weights,
        )
        source = self._source(plug_in, progressbar)
        return spread.centre_of_gravity(source, target, prob, draws, random_seed)

    def area_occupied(
        self,
        at: Any = None,
        data: Mapping[str, Any] | None = None,
        *,
        weights: Any = None,
        by: Any = None,
        prob: float = 0.95,
        draws: int = 1000,
        nugget: bool = True,
        plug_in: bool = False,
        part: str | None = None,
        without: str | Sequence[str] = (),
        var_name: str | None = None,
        random_seed: Seed = 0,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """The effective area occupied: the total, over the density that a typical individual meets.

        For densities `d` in cells of area `a`, it is `sum(a * d)**2 / sum(a * d**2)`. An even
        density gives the whole area.

        Parameters
        ----------
        at, data, weights, by, prob, draws, nugget, plug_in, part, without, var_name, random_seed, progressbar
            As in `centre_of_gravity`. Without `weights`, the area is a number of points.

        Returns
        -------
        pandas.DataFrame
            A row for each label, with `mean`, `sd`, `lower`, `upper` and `median`.

        Examples
        --------
        Births are as concentrated as if they were spread evenly over 43 of the 100 counties:

        >>> counties = pml.datasets.load("sids")
        >>> fit = pml.fit(pml.from_formula("BIR74 ~ (1 | NAME)", counties, "poisson"))
        >>> fit.area_occupied()["mean"].round().item()
        43.0
        """  # noqa: E501
        target = Target(
            var_name=var_name,
            at=at,
            data=data,
            nugget=nugget,
            part=part,
            without=without,
            by=by,
            weights=weights,
        )
        source = self._source(plug_in, progressbar)
        return spread.area_occupied(source, target, prob, draws, random_seed)
