"""`compare_with_nuts`."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_laplace.bayes.draws import PosteriorDraws
from pymc_laplace.bayes.latent import Centering, choose_centering, latent_model
from pymc_laplace.bayes.recovery import draw_effects, restore_labels
from pymc_laplace.bayes.runs import Run, nuts
from pymc_laplace.bayes.sampling.sample import sample
from pymc_laplace.compat import new_idata
from pymc_laplace.core.errors import warn
from pymc_laplace.core.methods import catalog
from pymc_laplace.core.methods.base import Method
from pymc_laplace.estimating.solve import tentative
from pymc_laplace.estimating.uncertainty.wald import normal_quantile
from pymc_laplace.model.copying import model_with_method
from pymc_laplace.model.graph import ModelGraph

NUTS = "nuts"
SAMPLERS: dict[str, Callable[..., Any]] = {NUTS: nuts} | {
    name: partial(sample, algorithm=name) for name in ("auto", "integration", "independence")
}
SHARED = {"draws", "chains", "cores", "random_seed", "progressbar"}  # the arguments of both
EFFECT_DRAWS = 1000  # enough for a mean within 0.03 standard deviations


class Comparison:
    """The result of `compare_with_nuts`. Printing it gives the table and a verdict.

    Attributes
    ----------
    idata
        The draws for `"nuts"`, the reference, and for each method.
    centered
        For each effect, whether the reference sampled it in the centred form.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     mu, herd = pm.Normal("mu"), pml.Grouped(list("aabb"), sigma=0.5)
    ...     y = pml.GLMM("y", pml.Poisson(), mu, {"herd": herd}, observed=[0, 1, 4, 3])
    >>> options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    >>> comparison = pml.compare_with_nuts(model, **options)
    >>> list(comparison.idata), comparison.reference_converged
    (['nuts', 'auto'], True)
    """

    def __init__(
        self, runs: dict[str, Run], centered: dict[str, bool], progressbar: bool, model: pm.Model
    ) -> None:
        self._model = model
        self._runs, self._progressbar, self.centered = runs, progressbar, centered
        self._methods = {key: run for key, run in runs.items() if key != NUTS}
        self.idata = {key: run.idata for key, run in runs.items()}

    @property
    def reference_converged(self) -> bool:
        """Whether the reference has R-hat up to 1.01, an ESS of 100 a chain and no divergence."""
        return not self._runs[NUTS].problems

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The posteriors side by side, with each run's diagnostics and time.

        Parameters
        ----------
        prob
            The probability of the central interval from `lower` to `upper`.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter and method. `gap` is the posterior mean less the reference's,
            in the reference's standard deviations, and `gap_mcse` is its Monte Carlo error.
            `seconds` covers tuning and drawing, and `compile_seconds` the rest. An integrated
            posterior has no `r_hat`, and its `integration_error` instead. If a run has not
            converged, a last column, `note`, says so.

        Examples
        --------
        >>> with pm.Model() as model:
        ...     mu, herd = pm.Normal("mu"), pml.Grouped(list("aabb"), sigma=0.5)
        ...     y = pml.GLMM("y", pml.Poisson(), mu, {"herd": herd}, observed=[0, 1, 4, 3])
        >>> options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
        >>> comparison = pml.compare_with_nuts(model, **options)
        >>> comparison.summary().index.tolist()
        [('mu', 'nuts'), ('mu', 'auto')]
        """
        normal_quantile(prob)  # which refuses a bad `prob`
        reference, tables = self._runs[NUTS].table, {}
        sd = reference["sd"].where(reference["mcse"].notna())
        for key, run in self._runs.items():
            summary = run.table
            ends = np.quantile(run.values, [(1 - prob) / 2, (1 + prob) / 2], axis=(0, 1))
            error = np.hypot(summary["mcse"], reference["mcse"]) / sd
            tables[key] = summary[["mean", "sd"]].assign(
                lower=ends[0],
                upper=ends[1],
                gap=np.nan if key == NUTS else (summary["mean"] - reference["mean"]) / sd,
                gap_mcse=np.nan if key == NUTS else error,
                **summary[["r_hat", "ess_bulk", "ess_tail"]],
                divergences=run.divergences,
                integration_error=run.integration_error,
                seconds=run.seconds,
                compile_seconds=run.setup,
                ess_per_second=summary["ess_bulk"] / run.seconds,
                note=self._note(key),
            )
        table = pd.concat(tables, names=["method", "parameter"]).swaplevel()
        table = table.iloc[np.arange(len(table)).reshape(len(tables), -1).T.ravel()]
        if table["integration_error"].isna().all():
            table = table.drop(columns="integration_error")
        return table if (table["note"] != "").any() else table.drop(columns="note")

    def _note(self, key: str) -> str:
        doubts = ["not converged"] if key != NUTS and self._runs[key].problems else []
        return "; ".join(doubts + ([] if self.reference_converged else ["reference not converged"]))

    def _warnings(self) -> list[str]:
        notes = []
        if problems := self._runs[NUTS].problems:
            notes.append(
                f"The NUTS reference has not converged: {'; '.join(problems)}. The gaps to it "
                "cannot be trusted. Raise `draws` or `target_accept`, for the reference alone in "
                "`reference_kwargs`, or sample the effects in their other form, centred or not."
            )
        return notes + [
            f"The run of {key!r} has not converged: {'; '.join(run.problems)}. "
            "Raise `draws` or `target_accept`."
            for key, run in self._methods.items()
            if run.problems
        ]

    @cached_property
    def _estimates(self) -> dict[str, pd.Series]:
        """The ML estimates by method, unless the model is one that only MCMC can fit."""
        fits = {key: tentative(run.model) for key, run in self._methods.items()}
        return {
            k: pd.Series(s.graph.natural_flat(s.z), s.graph.labels) for k, s in fits.items() if s
        }

    @cached_property
    def _effects(self) -> dict[str, xr.Dataset]:
        """Draws of the effects by method, from a thinned posterior."""
        effects = {NUTS: self._runs[NUTS].posterior[list(self.centered)]}
        for key, run in self._methods.items():
            step = -(-run.values[..., 0].size // EFFECT_DRAWS)
            thinned = new_idata(posterior=run.posterior.isel(draw=slice(None, None, step)))
            effects[key] = draw_effects(PosteriorDraws(thinned, self._model), 0, self._progressbar)
        return effects

    def plot(self, var_names: Sequence[str] | None = None) -> Any:
        """Overlay the posteriors, mark the ML estimates, and plot the effects against NUTS's.

        Parameters
        ----------
        var_names
            The variables and effects to show, or all of them.

        Returns
        -------
        matplotlib.figure.Figure
            With a panel for each parameter and each effect.

        Examples
        --------
        >>> with pm.Model() as model:
        ...     mu, herd = pm.Normal("mu"), pml.Grouped(list("aabb"), sigma=0.5)
        ...     y = pml.GLMM("y", pml.Poisson(), mu, {"herd": herd}, observed=[0, 1, 4, 3])
        >>> options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
        >>> comparison = pml.compare_with_nuts(model, **options)
        >>> len(comparison.plot(["mu", "herd"]).axes)
        3
        """
        from pymc_laplace.bayes.figure import comparison_figure

        reference = self._runs[NUTS]
        names = [*reference.names, *self.centered]
        chosen = [var_names] if isinstance(var_names, str) else list(var_names or names)
        if unknown := [name for name in chosen if name not in names]:
            raise ValueError(f"`var_names` has {unknown[0]!r}, which is not among {names}.")
        table = reference.table
        labels = [k for k in table.index[table["mcse"].notna()] if k.split("[")[0] in chosen]
        effects = [name for name in self.centered if name in chosen]
        draws = {
            key: pd.DataFrame(np.vstack(list(run.values)), columns=run.labels)[labels]
            for key, run in self._runs.items()
        }
        recovered = {key: draws[effects] for key, draws in self._effects.items()} if effects else {}
        title = "" if self.reference_converged else "The NUTS reference has not converged"
        return comparison_figure(draws, self._estimates, recovered, title)

    def __repr__(self) -> str:
        table = self.summary()
        shown = table.drop(
            columns=["ess_tail", "compile_seconds", "integration_error", "note"], errors="ignore"
        )
        digits = {"gap": 2, "gap_mcse": 2, "r_hat": 3, "ess_bulk": 0, "seconds": 1}
        fixed = {column: f"{{:.{count}f}}".format for column, count in digits.items()}
        lines = [shown.to_string(formatters=fixed, float_format="{:.3g}".format, na_rep=""), ""]
        for key in self._methods:
            rows = table.xs(key, level="method").dropna(subset="gap")
            if len(rows):
                worst = rows.iloc[rows["gap"].abs().argmax()]
                lines.append(
                    f"{key}: the largest gap is {worst['gap']:+.2f} ± {worst['gap_mcse']:.2f} "
                    f"posterior standard deviations, for {worst.name}."
                )
        lines += [f"{key}: {run.description}." for key, run in self._runs.items()]
        return "\n".join(lines + self._warnings())


def compare_with_nuts(
    model: pm.Model,
    methods: Sequence[str | Method] | str | Method | None = None,
    *,
    centered: Centering = None,
    reference_kwargs: Mapping[str, Any] | None = None,
    sampler: str | None = None,
    **sample_kwargs: Any,
) -> Comparison:
    """Sample the marginal model, and beside it the model with every effect explicit.

    It warns if a run, the reference above all, has not converged. The model is not changed.

    Parameters
    ----------
    model
        A model with an observed `GLMM`. If it comes from `marginalize`, its original is the
        reference.
    methods
        The methods to compare, such as `["laplace", "laplace2"]`. The default is the model's.
    centered
        The form of the reference, as in `latent_model`.
    reference_kwargs
        Arguments of `pm.sample` for the reference alone, such as more `draws`.
    sampler
        For the marginal model: `"nuts"` is `pm.sample`. `"auto"`, `"integration"` and
        `"independence"` are the quicker `pml.sample`, with that algorithm. That takes `draws`,
        `chains`, `cores`, `random_seed` and `progressbar`, so other arguments then belong in
        `reference_kwargs`. The default is `"auto"`, or `"nuts"` if there are other arguments.
    **sample_kwargs
        Arguments of `pm.sample` for every run, such as `draws`, `random_seed`, `nuts_sampler`
        and `progressbar`.

    Returns
    -------
    Comparison
        With `summary()`, `plot()` and `idata`.

    Examples
    --------
    The two posterior means differ by a small part of a standard deviation:

    >>> with pm.Model() as model:
    ...     mu, herd = pm.Normal("mu"), pml.Grouped(list("aabb"), sigma=0.5)
    ...     y = pml.GLMM("y", pml.Poisson(), mu, {"herd": herd}, observed=[0, 1, 4, 3])
    >>> options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    >>> comparison = pml.compare_with_nuts(model, **options)
    >>> print(abs(comparison.summary().loc[("mu", "auto"), "gap"]) < 0.2)
    True
    """
    own_kwargs = sample_kwargs | dict(reference_kwargs or {})
    if fixed := sorted({"var_names", "return_inferencedata", "step", "model"} & set(own_kwargs)):
        raise ValueError(f"compare_with_nuts sets `{fixed[0]}` itself. Leave it out.")
    sampler = sampler or ("auto" if set(sample_kwargs) <= SHARED else NUTS)
    if sampler not in SAMPLERS:
        raise ValueError(f"Unknown sampler {sampler!r}. Choose one of {list(SAMPLERS)}.")
    if sampler != NUTS and (others := sorted(set(sample_kwargs) - SHARED)):
        raise ValueError(f"pml.sample takes no `{others[0]}`. Put it in `reference_kwargs`.")
    graph = ModelGraph(model)
    if not graph.size:
        raise ValueError("The model's likelihood has no free variable to sample.")
    models = {key: model_with_method(model, m) for key, m in _keyed(graph, methods).items()}
    chosen = choose_centering(model, centered)
    reference = latent_model(model, centered=chosen)
    # The cheap runs come first, so that a mistaken argument shows early.
    runs = {k: Run.sample(SAMPLERS[sampler], m, graph, **sample_kwargs) for k, m in models.items()}
    runs = {NUTS: Run.sample(nuts, reference, graph, **own_kwargs)} | runs
    restore_labels(runs[NUTS].idata, graph)
    shown = bool(sample_kwargs.get("progressbar", True)) and not sample_kwargs.get("quiet")
    comparison = Comparison(runs, chosen, shown, model)
    for message in comparison._warnings():
        warn(message)
    return comparison


def _keyed(graph: ModelGraph, methods: Any) -> dict[str, Method | None]:
    """The methods by name, or by how they are written where two share one."""
    if methods is None:
        return {"+".join(dict.fromkeys(s.spec.method.name for s in graph.submodels)): None}
    listed = [methods] if isinstance(methods, str | Method) else methods
    distinct = list(dict.fromkeys(catalog.resolve(method) for method in listed))
    if not distinct:
        raise ValueError("`methods` is empty. Name at least one, such as 'laplace2'.")
    for method in distinct:
        for marginal in graph.marginals:
            marginal.with_method(method)
    names = [method.name for method in distinct]
    return {m.name if names.count(m.name) == 1 else repr(m): m for m in distinct}
