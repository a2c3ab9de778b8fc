"""The predictions that a fit and a posterior both make."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from pymc_laplace.core.types import Seed
from pymc_laplace.prediction.averages import population_average
from pymc_laplace.prediction.effect_curves import effect_curve
from pymc_laplace.prediction.effect_tables import effect_tables
from pymc_laplace.prediction.marginal_means import comparisons, marginal_means
from pymc_laplace.prediction.pointwise import predict, predict_draws
from pymc_laplace.prediction.sources import ParameterSource
from pymc_laplace.prediction.target import Target
from pymc_laplace.prediction.totals import totals


class Predictions(ABC):
    @abstractmethod
    def _source(self, plug_in: bool = False, progressbar: bool = True) -> ParameterSource: ...

    def effects(self) -> dict[str, pd.DataFrame]:
        """Each effect given the data.

        Each table has a row for every level, site or area. Its columns are the `mean`, corrected
        for skewness, the `sd` and the `mode`. A field's sites come in order of first appearance,
        with their coordinates. Under `Replicated` and `SpaceTime` the index starts with the copy.
        `Varying` and `Averaged` report the effect that they multiply or average.

        A fit takes its estimates as known. A posterior gives the mean and the sd over all its
        parameters, and the mean of the modes.

        Returns
        -------
        dict of pandas.DataFrame
            A table for each effect, by its name.

        Examples
        --------
        >>> import pandas as pd
        >>> herds = pd.DataFrame({"herd": list("aabbccdd"), "cases": [0, 1, 7, 5, 2, 3, 12, 9]})
        >>> fit = pml.fit(pml.from_formula("cases ~ (1 | herd)", herds, "poisson"))
        >>> fit.effects()["herd"]["mean"].round(1).to_dict()
        {'a': -1.2, 'b': 0.5, 'c': -0.3, 'd': 1.0}
        """
        return effect_tables(self._source())

    def predict(
        self,
        at: Any = None,
        data: Mapping[str, Any] | None = None,
        scale: str = "link",
        prob: float = 0.95,
        nugget: bool = True,
        plug_in: bool = False,
        *,
        method: str = "corrected",
        threshold: float | Sequence[float] | None = None,
        trials: Any = None,
        effects_only: bool = False,
        part: str | None = None,
        which: Any = None,
        without: str | Sequence[str] = (),
        var_name: str | None = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Predict at new sites, labels, covariates and offsets.

        Parameters
        ----------
        at
            For every effect, by name: new coordinates, labels or indices, or `None` to leave it
            out. A `Grouped` effect with a design also takes the pair `(labels, design)`. A wrapped
            effect takes its inner effect's entry and its own column, as in `(coords, year)`, or
            one frame with all those columns. Without `at`, the points are the model's own rows,
            those with missing responses included. A model from a formula takes a frame of new rows,
            and then no `data`. Any model takes a grid of xarray's with a layer for each covariate,
            and the result is then on that grid.
        data
            New values for the model's `pm.Data`: every covariate and offset, with a row for each
            point. Here and in `at`, a single row serves every point.
        scale
            `"link"` for the predictor; `"response"` for the mean response, such as a rate or a
            probability; `"observation"` for a new response, with the family's own noise. The
            response of `OrderedLogistic` is the probability of each `category`.
        prob
            The probability of the central interval.
        nugget
            Include a field's nugget. `False` gives the smooth surface.
        plug_in
            Treat a fit's estimates as known. Otherwise their uncertainty widens the prediction.
        method
            `"corrected"` adds the correction for skewness to the mean. `"mode"` is kriging from
            the mode, Hosseini's approximate MMSE predictor. `"evangelou"` is the corrected
            density of Evangelou, Zhu and Smith. Both papers have `plug_in=True`.
        threshold
            One or several levels on `scale`, for the probability of exceeding each.
        trials
            The trials of new binomial observations, in place of the family's `n`.
        effects_only
            Leave out `eta`, to map the effects themselves.
        part
            For `Hurdle` and `ZeroInflated`: `"psi"` for the chance that a row is no extra zero,
            or `"family"` for the response if it is none. Under the Poisson link, also `"numbers"`
            or `"weight"`. For a parameter that is a `Predictor`, its name, such as `"sigma"`, or
            `"dispersion"`. The default is the whole response, and on the link scale `eta`.
        which
            For `ByRow`: the key of each point's family, or one key for all.
        without
            The names of effects to leave out, with their variance.
        var_name
            Which GLMM, if the model has several.
        progressbar
            Show progress, if the call takes over a second.

        Returns
        -------
        xarray.Dataset
            `mean`, `sd`, `lower` and `upper` along the dimension `point`, and `exceedance` if
            there is a `threshold`. On every scale the mean is the expectation. The points carry
            their `at` as coordinates, such as `field_x0`, `school_label` or `county_index`.

        References
        ----------
        Evangelou, E., Zhu, Z. and Smith, R. L. (2011). Estimation and prediction for spatial
        generalized linear mixed models using high order Laplace approximation. *Journal of
        Statistical Planning and Inference* 141, 3564–3577.

        Hosseini, F. (2016). A new algorithm for estimating the parameters of the spatial
        generalized linear mixed models.

        Examples
        --------
        The mean count in two of the herds:

        >>> import pandas as pd
        >>> herds = pd.DataFrame({"herd": list("aabbccdd"), "cases": [0, 1, 7, 5, 2, 3, 12, 9]})
        >>> fit = pml.fit(pml.from_formula("cases ~ (1 | herd)", herds, "poisson"))
        >>> found = fit.predict(pd.DataFrame({"herd": ["a", "d"]}), scale="response")
        >>> found["mean"].values.round(1).tolist()
        [1.3, 9.9]
        """
        target = Target(
            var_name=var_name,
            at=at,
            data=data,
            scale=scale,
            nugget=nugget,
            trials=trials,
            part=part,
            which=which,
            without=without,
            effects_only=effects_only,
        )
        return predict(self._source(plug_in, progressbar), target, prob, threshold, method)

    def predict_draws(
        self,
        at: Any = None,
        data: Mapping[str, Any] | None = None,
        scale: str = "link",
        *,
        draws: int = 1000,
        nugget: bool = True,
        plug_in: bool = False,
        trials: Any = None,
        effects_only: bool = False,
        part: str | None = None,
        which: Any = None,
        without: str | Sequence[str] = (),
        var_name: str | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
    ) -> xr.DataArray:
        """Joint draws at the points, for totals, contrasts and the area above a level.

        Each point has the default distribution of `predict`. An exact field forms the covariance
        between all its new sites, up to `pml.limits.exact_sites`.

        Parameters
        ----------
        at, data, scale
            The points and the scale, as in `predict`.
        draws
            How many.
        nugget, plug_in, trials, effects_only, part, which, without, var_name, progressbar
            As in `predict`.
        random_seed
            A seed or a generator.

        Returns
        -------
        xarray.DataArray
            With the dimensions `draw` and `point`.

        Examples
        --------
        The probability that herd d has a higher mean than herd b:

        >>> import pandas as pd
        >>> herds = pd.DataFrame({"herd": list("aabbccdd"), "cases": [0, 1, 7, 5, 2, 3, 12, 9]})
        >>> fit = pml.fit(pml.from_formula("cases ~ (1 | herd)", herds, "poisson"))
        >>> draws = fit.predict_draws(pd.DataFrame({"herd": ["b", "d"]}), random_seed=1)
        >>> round(float((draws.isel(point=1) > draws.isel(point=0)).mean()), 1)
        0.9
        """
        target = Target(
            var_name=var_name,
            at=at,
            data=data,
            scale=scale,
            nugget=nugget,
            trials=trials,
            part=part,
            which=which,
            without=without,
            effects_only=effects_only,
        )
        return predict_draws(self._source(plug_in, progressbar), target, draws, random_seed)

    def predict_total(
        self,
        at: Any = None,
        data: Mapping[str, Any] | None = None,
        *,
        weights: Any = None,
        by: Any = None,
        normalize: bool = False,
        threshold: float | Sequence[float] | None = None,
        prob: float = 0.95,
        method: str = "corrected",
        draws: int = 2000,
        nugget: bool = True,
        plug_in: bool = False,
        trials: Any = None,
        part: str | None = None,
        which: Any = None,
        without: str | Sequence[str] = (),
        var_name: str | None = None,
        random_seed: Seed = 0,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Add up the mean response over the points, as for an index of abundance by year.

        Parameters
        ----------
        at, data
            The points, as in `predict`.
        weights
            What each point counts for, such as the area of its cell or its population: the name of
            a column, a value for each point, or one value for all. On a grid, `"area"` is that of
            its cells. The default is 1, and for a point process the area.
        by
            The name of a column, a list of such names, or a label for each point. There is a total
            for each label. Polygons, as in a GeoDataFrame, get one each, and the result is then a
            GeoDataFrame too. `[polygons, "year"]` gives one for each pair.
        normalize
            Divide each total by the sum of its weights. That gives a weighted mean, such as the
            prevalence in a district.
        threshold
            A level, for the probability that each total exceeds it, in the column `exceedance`.
            Several levels give columns such as `exceedance_0.2`.
        method
            `"corrected"` adds up the means of `predict`, and takes the interval from joint draws.
            `"epsilon"` is the bias correction of sdmTMB and VAST (Thorson and Kristensen 2016). It
            expands the mean to first order in the variance, and has the delta method's interval.
            It takes a fit.
        draws, random_seed
            Of the draws behind the intervals. The mean needs none.
        prob, nugget, plug_in, trials, part, which, without, var_name, progressbar
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            A row for each total, with its `mean`, `sd`, `lower`, `upper` and `median`. `log_sd` is
            the standard deviation of its logarithm. `at_mode` is its value at the mode of the
            effects, which falls short of the mean under a log link.

        References
        ----------
        Thorson, J. T. and Kristensen, K. (2016). Implementing a generic method for bias
        correction in statistical models using random effects, with spatial and population
        dynamics examples. *Fisheries Research* 175, 66–74.

        Examples
        --------
        >>> import pandas as pd
        >>> herds = pd.DataFrame({"herd": list("aabbccdd"), "cases": [0, 1, 7, 5, 2, 3, 12, 9]})
        >>> fit = pml.fit(pml.from_formula("cases ~ (1 | herd)", herds, "poisson"))
        >>> fit.predict_total(by=["east"] * 4 + ["west"] * 4)["mean"].round().to_dict()
        {'east': 14.0, 'west': 25.0}
        """
        target = Target(
            var_name=var_name,
            at=at,
            data=data,
            nugget=nugget,
            trials=trials,
            part=part,
            which=which,
            without=without,
            by=by,
            weights=weights,
            normalize=normalize,
        )
        source = self._source(plug_in, progressbar)
        return totals(source, target, method, prob, threshold, draws, random_seed)

    def predict_average(
        self,
        at: Any = None,
        data: Mapping[str, Any] | None = None,
        *,
        over: str | Sequence[str] | None = None,
        prob: float = 0.95,
        nugget: bool = True,
        trials: Any = None,
        part: str | None = None,
        which: Any = None,
        without: str | Sequence[str] = (),
        var_name: str | None = None,
    ) -> pd.DataFrame:
        """The mean response in the population, averaged over the distribution of the effects.

        Unless the link is the identity, it differs from the response of a group whose effect is
        zero. The interval includes the error of the variances. From a posterior, `estimate` and
        `se` are the mean and the standard deviation of its draws.

        Parameters
        ----------
        at, data
            As in `predict`, but an effect that is averaged over needs no labels or coordinates.
            Without either, the points are the model's own rows.
        over
            The names of the effects to average over. The others are predicted from the data. The
            default leaves out curves, such as `Smooth`, and effects that a dict `at` places.
        prob
            The coverage of the intervals.
        nugget, trials, part, which, without, var_name
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `se`, `lower` and `upper` for each point, and for each `category` of an
            ordered response. Printing it says what became of each effect.

        Examples
        --------
        >>> import pandas as pd
        >>> herds = pd.DataFrame({"cases": [0, 1, 7, 9, 2, 3], "herd": list("aabbcc")})
        >>> fit = pml.fit(pml.from_formula("cases ~ 1 + (1 | herd)", herds, "poisson"))
        >>> mean = np.exp(fit.params["Intercept"] + fit.params["herd_sd"] ** 2 / 2)
        >>> bool(np.allclose(fit.predict_average()["estimate"], mean))
        True
        """
        target = Target(
            var_name=var_name,
            at=at,
            data=data,
            nugget=nugget,
            trials=trials,
            part=part,
            which=which,
            without=without,
        )
        return population_average(self._source(), target, over, prob)

    def curve(
        self,
        covariate: str,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        average: bool | str | Sequence[str] = False,
        scale: str = "response",
        points: int = 50,
        prob: float = 0.95,
        part: str | None = None,
        which: Any = None,
        var_name: str | None = None,
    ) -> pd.DataFrame:
        """The mean response along one covariate, with a pointwise interval.

        Other numbers, offsets included, are held at their median, and factors at their most common
        level. Smooths and random walks count as fitted. Any other effect is zero, unless
        `covariate`, `by` and `at` give its group or place. `pml.plots.curve` draws the result.

        Parameters
        ----------
        covariate
            A column of the formula, or a `pm.Data` or one of its labelled columns. For a factor,
            the result has a row for each level.
        by
            Another, with a curve for each of its levels, or for its quartiles.
        at
            By name, the values at which to hold others. For `covariate` and `by`, lists of values.
        average
            Average over the distribution of the effects that would be zero, as `predict_average`
            does, or over those named.
        scale
            `"response"` or `"link"`.
        points
            The most values of a continuous `covariate`. They span its range in the data.
        prob
            The coverage of the intervals.
        part, which, var_name
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `se`, `lower` and `upper`. Its index holds `by`, `covariate` and the
            `category` of an ordered response. Printing it says what was held, and where.

        Examples
        --------
        >>> import pandas as pd
        >>> nets = pd.DataFrame({"fish": [2, 4, 8, 16], "depth": [1, 2, 3, 4]})
        >>> fit = pml.fit(pml.from_formula("fish ~ depth", nets, "poisson"))
        >>> fit.curve("depth")["estimate"].round(2).to_dict()
        {1: 2.0, 2: 4.0, 3: 8.0, 4: 16.0}
        """
        target = Target(var_name=var_name, scale=scale, part=part, which=which)
        return effect_curve(self._source(), target, covariate, by, at, average, points, prob)

    def means(
        self,
        factors: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        scale: str = "response",
        average: bool | str | Sequence[str] = False,
        *,
        prob: float = 0.95,
        part: str | None = None,
        which: Any = None,
        var_name: str | None = None,
    ) -> pd.DataFrame:
        """Marginal means: the mean at each level of some factors, as R's emmeans gives it.

        The predictor is averaged over the levels of all other factors with equal weights, while
        numbers are held at their mean. The result is then put on the `scale`. Effects count as in
        `curve`. `pml.plots.means` draws the table.

        Parameters
        ----------
        factors
            A column of the formula, or a `pm.Data`, or a list of them.
        by
            Others, which come first in the index.
        at
            By name, the value at which to hold a covariate, or a list of its levels to use.
        scale
            `"response"` or `"link"`.
        average
            Average over the distribution of the effects that would be zero, as `predict_average`
            does, or over those named.
        prob
            The coverage of the intervals.
        part, which, var_name
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `se`, `df`, `lower` and `upper` for each level. A mean that needs an empty
            cell is NaN. From a posterior, the first two are the mean and the standard deviation of
            the draws, and `df` is infinite. Printing it says what was averaged and held.

        Examples
        --------
        >>> plots = {"hay": [4, 6, 7, 9, 8], "seed": list("aabbb"), "soil": list("xyxyy")}
        >>> fit = pml.fit(pml.from_formula("hay ~ seed + soil", plots, "normal"))
        >>> fit.means("seed")["estimate"].round(2).to_dict()
        {'a': 5.0, 'b': 7.71}
        """
        target = Target(var_name=var_name, scale=scale, part=part, which=which)
        return marginal_means(self._source(), target, factors, by, at, average, prob)

    def compare(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        against: Any = None,
        scale: str = "link",
        ratios: bool = False,
        adjust: str | None = "tukey",
        *,
        average: bool | str | Sequence[str] = False,
        prob: float = 0.95,
        part: str | None = None,
        which: Any = None,
        var_name: str | None = None,
    ) -> pd.DataFrame:
        """Differences between the marginal means of a factor's levels.

        Parameters
        ----------
        factor, by, at
            As in `means`. The levels are compared within each level of `by`.
        against
            A level, such as the control, to take from each of the others. The default is all
            pairs, in the order of emmeans: `a - b`, `a - c`, `b - c`.
        scale
            `"link"`, or `"response"` for differences of rates or probabilities.
        ratios
            Give ratios in place of differences. On the link scale those are rate ratios, odds
            ratios or hazard ratios. On the response scale they are ratios of the means.
        adjust
            How the p-values and the intervals allow for the number of comparisons within each
            level of `by`: `"tukey"`, `"sidak"`, `"bonferroni"`, `"holm"` or `"none"`. Tukey's
            method is for all pairs, so beside `against` Šidák's takes its place.
        average, prob, part, which, var_name
            As in `means`.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `se`, `df`, `lower`, `upper` and `p` for each `contrast`. From a posterior,
            `p` is twice the probability of the other sign, before it is adjusted.

        Examples
        --------
        >>> import pandas as pd
        >>> herds = pd.DataFrame({"cases": [4, 8, 16], "feed": ["hay", "oats", "rye"]})
        >>> fit = pml.fit(pml.from_formula("cases ~ feed", herds, "poisson"))
        >>> fit.compare("feed", against="hay", ratios=True)["estimate"].round(2).to_dict()
        {'oats / hay': 2.0, 'rye / hay': 4.0}
        """
        target = Target(var_name=var_name, scale=scale, part=part, which=which)
        return comparisons(
            self._source(), target, factor, by, at, against, ratios, adjust, average, prob
        )
