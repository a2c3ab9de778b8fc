"""`Fit`, the result of `pml.fit`."""

import os
import pickle
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import xarray as xr

from pymc_laplace.bayes.estimate_draws import estimate_draws
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.diagnostics.checks import Report, check, monte_carlo, truncation
from pymc_laplace.diagnostics.optimizer import OptimizerSummary, optimizer_summary
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.inference.anova import anova
from pymc_laplace.inference.implied.blocks import parameter_count
from pymc_laplace.inference.intervals import confint
from pymc_laplace.inference.named_slopes import wald_intervals
from pymc_laplace.inference.printing import as_html, as_text
from pymc_laplace.inference.profiles.curves import profile
from pymc_laplace.inference.residuals import ScaledDeviance, row_residuals, scaled_deviance
from pymc_laplace.inference.simulation import simulate
from pymc_laplace.inference.smoothness import effective_df
from pymc_laplace.inference.storage import save
from pymc_laplace.inference.wald_tests import WaldTests
from pymc_laplace.prediction.explained import explained
from pymc_laplace.prediction.ordination import Ordination, covariance, ordination
from pymc_laplace.prediction.sources import FitSource, ParameterSource
from pymc_laplace.results.spatial import SpatialPredictions


class Fit(SpatialPredictions):
    """A maximum likelihood or REML fit. It keeps the data that it was made with.

    Attributes
    ----------
    params
        The estimates by name, on the natural scale, with the Deterministics of them.
    loglik
        The log-likelihood at the estimate, without priors. Under REML, the restricted one.
    converged
        Whether the search met its test of convergence.
    method
        The name of the method, such as the one that `"auto"` chose.
    nobs
        The number of observations, without those that are missing or have no weight.

    Examples
    --------
    >>> import pandas as pd
    >>> herds = pd.DataFrame({"herd": list("aabbccdd"), "cases": [0, 1, 7, 5, 2, 3, 12, 9]})
    >>> fit = pml.fit(pml.from_formula("cases ~ (1 | herd)", herds, "poisson"))
    >>> print(fit.params["herd_sd"].round(2), round(fit.loglik, 2), fit.converged)
    0.92 -18.92 True
    """

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        graph, estimate = solution.graph, solution.estimate
        self.params: dict[str, Array] = graph.natural(estimate.z)
        self.loglik = solution.loglik
        self.converged = estimate.failure is None
        submodels = zip(graph.submodels, solution.problem.marginals, strict=True)
        names = (m.spec.method.name for s, m in submodels if s.effects or s.predictor == "eta")
        self.method = "+".join(dict.fromkeys(names))
        self.nobs = sum(int(np.count_nonzero(solution.weights(glmm))) for glmm in graph.glmms)
        self.nobs += graph.other_observations

    def __reduce__(self) -> tuple[Any, ...]:
        """A PyMC model needs cloudpickle, so plain pickle and joblib are handed its bytes."""
        return _restore, (cloudpickle.dumps(self._solution),)

    def _source(self, plug_in: bool = False, progressbar: bool = True) -> ParameterSource:
        return FitSource(self._solution, plug_in, progressbar)

    @cached_property
    def _rank(self) -> int:
        return parameter_count(self._solution)

    @property
    def aic(self) -> float:
        """Akaike's criterion. Every identifiable parameter counts, under REML too."""
        return 2 * self._rank - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `nobs` observations."""
        return float(self._rank * np.log(self.nobs) - 2 * self.loglik)

    @cached_property
    def se(self) -> dict[str, Array]:
        """Standard errors, shaped as `params`, and computed when first asked for.

        It is infinite for a parameter that is not identified, or is part of a singular covariance.
        """
        edges = np.cumsum([value.size for value in self.params.values()])
        parts = np.split(self._solution.reported.reported_se, edges)
        return {
            name: p.reshape(v.shape)
            for (name, v), p in zip(self.params.items(), parts, strict=False)
        }

    @cached_property
    def optimizer(self) -> OptimizerSummary:
        """The search's starts, runs and evaluations, its final gradient, and why it stopped."""
        return optimizer_summary(self._solution)

    @cached_property
    def _monte_carlo(self) -> tuple[float, float] | None:
        return monte_carlo(self._solution)

    @property
    def mc_error(self) -> float | None:
        """The Monte Carlo standard error of `loglik` under ELA, and otherwise None."""
        return None if self._monte_carlo is None else self._monte_carlo[0]

    @property
    def pareto_k(self) -> float | None:
        """The Pareto shape of ELA's weights. Above 0.7, `mc_error` is likely too small."""
        return None if self._monte_carlo is None else self._monte_carlo[1]

    @cached_property
    def ep_error(self) -> float | None:
        """Under `"ep"`, an estimate of the exact log-likelihood less `loglik`. Otherwise None."""
        return truncation(self._solution)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and Wald intervals, with a row for each parameter.

        Parameters
        ----------
        prob
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            With the columns `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> import pandas as pd
        >>> herds = pd.DataFrame({"herd": list("aabbccdd"), "cases": [0, 1, 7, 5, 2, 3, 12, 9]})
        >>> fit = pml.fit(pml.from_formula("cases ~ (1 | herd)", herds, "poisson"))
        >>> fit.summary().loc["herd_sd"].round(2).to_dict()
        {'estimate': 0.92, 'se': 0.61, 'lower': 0.4, 'upper': 4.67}
        """
        solution = self._solution
        columns = {
            "estimate": solution.graph.natural_flat(solution.z),
            "se": solution.reported.reported_se,
        }
        columns["lower"], columns["upper"] = wald_intervals(solution, prob).T
        return pd.DataFrame(columns, solution.graph.labels)

    def tests(
        self, *, joint: bool = False, ratios: bool = False, prob: float = 0.95
    ) -> pd.DataFrame:
        """Wald tests of the coefficients.

        `z` is the estimate over its standard error, and follows Student's t with `df` degrees of
        freedom. A coefficient that is not identified, or lies on a bound, has none.

        Parameters
        ----------
        joint
            Test each vector of coefficients as a whole, such as those of a factor. The hypothesis
            is that it makes no difference between the rows. Beside an interaction that is at the
            other factor's baseline, so prefer `anova` for a formula's terms.
        ratios
            Add the exponential of each coefficient: a rate ratio under a log link, an odds ratio
            under a logit, and a hazard ratio under a complementary log-log.
        prob
            The coverage of the ratios' intervals.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `se`, `z`, the two-sided `p` and `df` of each coefficient, and with `ratios`
            its `ratio`, `lower` and `upper`. With `joint`, it has `chi2`, `df` and `p` for each
            vector. That `p` is from the F distribution of `chi2 / df`, as in `anova`.

        Examples
        --------
        >>> import pandas as pd
        >>> herds = pd.DataFrame({"cases": [2, 4, 9, 15], "feed": ["hay", "hay", "oats", "oats"]})
        >>> fit = pml.fit(pml.from_formula("cases ~ feed", herds, "poisson"))
        >>> fit.tests(ratios=True).round(3).loc["feed[oats]", ["ratio", "p"]].tolist()
        [4.0, 0.002]
        """
        if joint and ratios:
            raise ValueError("A joint test has no ratio. Pass `joint` or `ratios`, not both.")
        if prob != 0.95 and not ratios:
            raise ValueError("`prob` sets the intervals of `ratios`. For others, use `summary`.")
        tests = WaldTests(self._solution)
        return tests.joint() if joint else tests.each(ratios, prob)

    def contrast(self, weights: Any, *, ratios: bool = False, prob: float = 0.95) -> pd.DataFrame:
        """Weighted sums of coefficients, such as the difference between two levels of a factor.

        Parameters
        ----------
        weights
            A dict from rows of `tests` to numbers. For several contrasts, a dict of such dicts by
            name, or a DataFrame with a row for each and a column for each coefficient.
        ratios
            Add the exponential of each, as in `tests`. The interval is then that of the ratio.
        prob
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `se`, `z`, `p`, `lower`, `upper` and `df` for each contrast. The p-values
            are not adjusted for their number.

        Examples
        --------
        >>> import pandas as pd
        >>> herds = pd.DataFrame({"cases": [3, 8, 16], "feed": ["hay", "oats", "rye"]})
        >>> fit = pml.fit(pml.from_formula("cases ~ feed", herds, "poisson"))
        >>> fit.contrast({"feed[rye]": 1, "feed[oats]": -1}, ratios=True)["ratio"].round(3).item()
        2.0
        """
        return WaldTests(self._solution).contrasts(weights, ratios, prob)

    def anova(self) -> pd.DataFrame:
        """An F test for each term, of Type III and with Satterthwaite's df, as in R's lmerTest.

        A term is tested with equal weights on the levels of the factors that it interacts with, so
        no baseline changes it. Numbers that it interacts with are at zero. Without a formula, each
        variable of coefficients is a term.

        Returns
        -------
        pandas.DataFrame
            `F`, `df`, `den_df` and `p` for each term. They are NaN for one that cannot be
            estimated, such as a main effect beside an empty cell. Printing it names those.

        Examples
        --------
        >>> plots = {"hay": [4, 6, 7, 9, 8, 12], "seed": list("aabbcc")}
        >>> pml.fit(pml.from_formula("hay ~ seed", plots, "normal")).anova().round(2)
                 F  df  den_df     p
        seed  3.17   2     3.0  0.18
        """
        return anova(WaldTests(self._solution))

    def edf(self) -> pd.DataFrame:
        """The effective degrees of freedom of each smooth and random walk, as mgcv counts them.

        They include the straight part that the effect leaves to the fixed terms, and no constant.
        So a straight line has 1. An effect with copies has the total of them all.

        Returns
        -------
        pandas.DataFrame
            A row for each effect, with its `edf` and the `most` that it could have. If a smooth
            comes close to that, raise its `k`.

        Examples
        --------
        >>> hauls = {"depth": range(9), "count": [1, 3, 9, 16, 22, 18, 8, 4, 1]}
        >>> pml.fit(pml.from_formula("count ~ s(depth, k=7)", hauls, "poisson")).edf().round(1)
                 edf  most
        s_depth  3.4     6
        """
        return effective_df(self._solution)

    def r2(self, *, var_name: str | None = None) -> pd.Series:
        """Nakagawa's shares of explained variance, on the link scale.

        Smooths and other curves count as fixed terms, and an effect for each row as noise. For a
        model with extra zeros, the shares are those of the part without them.

        Parameters
        ----------
        var_name
            Which GLMM, if the model has several.

        Returns
        -------
        pandas.Series
            The `marginal` share of the fixed terms, and the `conditional` share of those and the
            effects. `icc` is the effects' share of what the fixed terms leave.

        References
        ----------
        Nakagawa, S., Johnson, P. C. D. and Schielzeth, H. (2017). The coefficient of determination
        R2 and intra-class correlation coefficient from generalized linear mixed-effects models
        revisited and expanded. *Journal of the Royal Society Interface* 14, 20170213.

        Examples
        --------
        >>> import pandas as pd
        >>> herds = pd.DataFrame({"herd": list("aabbccdd"), "cases": [0, 1, 7, 5, 2, 3, 12, 9]})
        >>> fit = pml.fit(pml.from_formula("cases ~ (1 | herd)", herds, "poisson"))
        >>> fit.r2().round(2).to_dict()
        {'marginal': 0.0, 'conditional': 0.83, 'icc': 0.83}
        """
        return explained(FitSource(self._solution, plug_in=True), var_name)

    def covariance(self, effect: str | None = None, *, correlation: bool = False) -> pd.DataFrame:
        """The fitted covariance of the coefficients within a group, as `VarCorr` gives in R.

        Parameters
        ----------
        effect
            The name of a term such as `(1 + x | g)` or `cs(0 + f | g)`, if there are several.
        correlation
            Give the correlations instead. They are NaN beside a variance of zero.

        Returns
        -------
        pandas.DataFrame
            With a row and a column for each coefficient.

        Examples
        --------
        >>> visits = {"y": [1, 2, 0, 9, 7, 4, 3, 8, 15, 0, 1, 4], "week": [1, 2, 3] * 4}
        >>> visits["patient"] = list("aaabbbcccddd")
        >>> model = pml.from_formula("y ~ ar1(0 + factor(week) | patient)", visits, "poisson")
        >>> pml.fit(model).covariance(correlation=True).iloc[0].round(2).tolist()
        [1.0, 0.79, 0.62]
        """
        return covariance(FitSource(self._solution, plug_in=True), effect, correlation)

    def ordination(self, effect: str | None = None) -> Ordination:
        """The loadings of a term such as `rr(0 + species | site)`, and the scores of its groups.

        They are rotated to the principal axes of the covariance, so they do not depend on the
        anchors. A group's effects are its scores times the loadings.

        Parameters
        ----------
        effect
            The term's name, if there are several with more than one coefficient.

        Returns
        -------
        Ordination
            The frames `loadings` and `scores`, with a column for each axis, and the `shares` of
            the variance along those.

        Examples
        --------
        >>> counts = {"n": [9, 7, 0, 1, 2, 8, 14, 11, 1, 0, 1, 12], "species": list("xyz") * 4}
        >>> counts["site"] = list("aaabbbcccddd")
        >>> model = pml.from_formula("n ~ species + rr(0 + species | site, d=1)", counts, "poisson")
        >>> pml.fit(model).ordination().loadings[1].round(1).to_dict()
        {'x': 1.4, 'y': 0.9, 'z': -1.2}
        """
        return ordination(FitSource(self._solution, plug_in=True), effect)

    def check(self) -> Report:
        """Check convergence, the Hessian, boundaries, separation, identifiability and accuracy.

        It also says when a mesh or Vecchia's neighbours are too crude for the data.
        The report has `ok`, `findings`, and the `shifts` of the estimates, in standard errors,
        under the more accurate method `reference`. For an approximate field, its `refinement` has
        the same under twice the neighbours or half the edge.

        Returns
        -------
        Report
            Print it to read each finding with its remedy.

        Examples
        --------
        >>> import pandas as pd
        >>> herds = pd.DataFrame({"herd": list("aabbccdd"), "cases": [0, 1, 7, 5, 2, 3, 12, 9]})
        >>> fit = pml.fit(pml.from_formula("cases ~ (1 | herd)", herds, "poisson"))
        >>> fit.check().ok
        True
        """
        return check(self._solution)

    def confint(
        self,
        method: str = "wald",
        prob: float = 0.95,
        *,
        names: str | Sequence[str] | None = None,
        replicates: int | None = None,
        random_seed: Seed = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Confidence intervals, as the columns `lower` and `upper`.

        Parameters
        ----------
        method
            `"wald"` works on each variable's unconstrained scale, so it respects the support.
            `"profile"` ends where the deviance of `profile` meets the chi-square cut-off, or at
            the edge of the support if it never does. `"bootstrap"` gives the bias-corrected
            percentile intervals of `pml.bootstrap`. Each allows for the estimated variances,
            unless the fit has `small_sample=False`.
        prob
            The coverage.
        names
            The variables, or rows of `summary`, to give intervals for. The default is all.
        replicates, random_seed
            For the bootstrap, which takes 1,000 replicates by default.
        n_jobs
            The number of joblib workers, for profiles and the bootstrap.
        progressbar
            Whether a long run shows its progress.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter that was asked for.

        Examples
        --------
        >>> import pandas as pd
        >>> herds = pd.DataFrame({"herd": list("aabbccdd"), "cases": [0, 1, 7, 5, 2, 3, 12, 9]})
        >>> fit = pml.fit(pml.from_formula("cases ~ (1 | herd)", herds, "poisson"))
        >>> fit.confint("profile", names="herd_sd").round(1)
                 lower  upper
        herd_sd    0.4    3.9
        """
        return confint(
            self._solution, method, prob, names, replicates, random_seed, n_jobs, progressbar
        )

    def profile(
        self,
        name: str,
        *,
        prob: float = 0.99,
        points: int = 10,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """The highest log-likelihood at each value of one parameter.

        Under REML it is the restricted likelihood, and with `priors=True` it includes the priors.
        If a higher maximum shows up, a warning gives it, and the curve is measured from there.

        Parameters
        ----------
        name
            A row of `summary`, such as `"sigma"`, `"beta[1]"` or a Deterministic.
        prob
            The curve covers the interval of this level.
        points
            About how many points lie on each side of the estimate.
        n_jobs
            The number of joblib workers. The two sides can run at once.
        progressbar
            Whether a long run shows its progress.

        Returns
        -------
        pandas.DataFrame
            Sorted by `value`, with `loglik`, the `deviance` from the maximum, and its
            `signed_root`, which is a straight line where Wald's interval is right.

        Examples
        --------
        >>> import pandas as pd
        >>> herds = pd.DataFrame({"herd": list("aabbccdd"), "cases": [0, 1, 7, 5, 2, 3, 12, 9]})
        >>> fit = pml.fit(pml.from_formula("cases ~ (1 | herd)", herds, "poisson"))
        >>> profile = fit.profile("herd_sd")
        >>> print(profile.loc[profile["deviance"].idxmin(), "value"].round(2))
        0.92
        """
        return profile(self._solution, name, prob, points, n_jobs, progressbar)

    def simulate(
        self,
        draws: int = 1,
        *,
        conditional: bool = False,
        var_name: str | None = None,
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """New responses at the estimated parameters, as draws by rows.

        Parameters
        ----------
        draws
            How many data sets to draw. Rows with a missing response are drawn too.
        conditional
            Draw the effects given the data, for the same groups and the same field. The default
            draws new effects.
        var_name
            Which GLMM, if the model has several.
        random_seed
            A seed or a generator.

        Returns
        -------
        xarray.DataArray
            A data set for each draw, with a response for each row.

        Examples
        --------
        >>> import pandas as pd
        >>> herds = pd.DataFrame({"herd": list("aabbccdd"), "cases": [0, 1, 7, 5, 2, 3, 12, 9]})
        >>> fit = pml.fit(pml.from_formula("cases ~ (1 | herd)", herds, "poisson"))
        >>> fit.simulate(100, random_seed=1).shape
        (100, 8)
        """
        return simulate(self._solution, var_name, draws, conditional, random_seed)

    def residuals(
        self, kind: str = "pearson", *, var_name: str | None = None, random_seed: Seed = None
    ) -> Array:
        """A residual for each row, or NaN where it is missing or has no weight.

        Parameters
        ----------
        kind
            `"pearson"` and `"deviance"` are taken at the mode of the effects. `"quantile"` gives
            randomised quantile residuals at one draw of the effects given the data. Only these
            are independent and standard normal when the model is right.
        var_name
            Which GLMM, if the model has several.
        random_seed
            For the quantile residuals.

        Returns
        -------
        numpy.ndarray
            In the order of the rows.

        References
        ----------
        Dunn, P. K. and Smyth, G. K. (1996). Randomized quantile residuals. *Journal of
        Computational and Graphical Statistics* 5, 236–244.

        Examples
        --------
        >>> import pandas as pd
        >>> herds = pd.DataFrame({"herd": list("aabbccdd"), "cases": [0, 1, 7, 5, 2, 3, 12, 9]})
        >>> fit = pml.fit(pml.from_formula("cases ~ (1 | herd)", herds, "poisson"))
        >>> fit.residuals("pearson").round(1).tolist()
        [-1.1, -0.1, 0.5, -0.3, -0.4, 0.2, 0.7, -0.3]
        """
        return row_residuals(self._solution, var_name, kind, random_seed)

    def scaled_deviance(self, *, var_name: str | None = None) -> ScaledDeviance:
        """The test of fit of Han and Lee: the `deviance`, its effective `df`, and a `pvalue`.

        A deviance far above its degrees of freedom shows variation that the model lacks.

        Parameters
        ----------
        var_name
            Which GLMM, if the model has several.

        Returns
        -------
        ScaledDeviance
            With the `deviance`, `df` and `pvalue`.

        References
        ----------
        Han, J. and Lee, Y. Enhanced Laplace approximation.

        Examples
        --------
        >>> import pandas as pd
        >>> herds = pd.DataFrame({"herd": list("aabbccdd"), "cases": [0, 1, 7, 5, 2, 3, 12, 9]})
        >>> fit = pml.fit(pml.from_formula("cases ~ (1 | herd)", herds, "poisson"))
        >>> round(fit.scaled_deviance().pvalue, 2)
        0.57
        """
        return scaled_deviance(self._solution, var_name)

    def to_arviz(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        random_seed: Seed = None,
    ) -> Any:
        """Draws of the estimates' error, to stand beside a posterior in ArviZ.

        Their quantiles are the ends of the intervals in `summary`. ArviZ's plots need
        them in the group `posterior`, whose attribute `distribution` says what they are. A
        parameter that is not identified, or is part of a singular covariance, has no such
        distribution, and is left out with a warning.

        Parameters
        ----------
        draws, chains
            The shape. All the draws are independent.
        random_seed
            Makes the draws repeatable.

        Returns
        -------
        InferenceData or DataTree
            Whichever `pm.sample` returns, with `observed_data` and `constant_data` too.

        Examples
        --------
        >>> import pandas as pd
        >>> herds = pd.DataFrame({"herd": list("aabbccdd"), "cases": [0, 1, 7, 5, 2, 3, 12, 9]})
        >>> fit = pml.fit(pml.from_formula("cases ~ (1 | herd)", herds, "poisson"))
        >>> fit.to_arviz(100, random_seed=1).posterior["herd_sd"].shape
        (4, 100)
        """
        return estimate_draws(self._solution, draws, chains, random_seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a netCDF file, which `pml.load_fit` reads.

        The file holds the estimates and the record of the search, but neither the model nor its
        data. If the write fails, an older file at `path` stays as it was.

        Parameters
        ----------
        path
            The file to write.

        Examples
        --------
        >>> with pm.Model() as model:
        ...     y = pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), {}, observed=[2, 4, 9])
        >>> pml.fit(model).save("counts.nc")
        >>> print(pml.load_fit("counts.nc", model).params["mu"].round(2))
        1.61
        """
        save(self._solution, path)

    def __repr__(self) -> str:
        return as_text(self._solution, self._figures())

    def _repr_html_(self) -> str:
        return as_html(self._solution, self._figures())

    def _figures(self) -> list[str]:
        name = "restricted log-likelihood" if self._solution.settings.reml else "log-likelihood"
        figures = [f"{name} {self.loglik:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"]
        if self.mc_error is not None:
            figures.append(f"Monte Carlo error {self.mc_error:.2g}, Pareto k {self.pareto_k:.2f}")
        if self.ep_error is not None:
            figures.append(f"EP's error: the exact value is about {self.ep_error:+z.3f} from that")
        return figures


def _restore(solution: bytes) -> Fit:
    return Fit(pickle.loads(solution))
