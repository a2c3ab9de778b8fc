"""What many columns cost, beside few. Run ``python -m benchmarks.widths``.

Fits include the declaration and the standard errors. Times are medians of runs in turn.
"""

import logging
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

import pymc_laplace as pml
from benchmarks.interleaved import in_turns, timing
from benchmarks.report import row, table


def counts(rows, levels):
    rng, level = np.random.default_rng(0), np.arange(rows) % levels
    x, group = rng.normal(size=rows), rng.integers(50, size=rows)
    f = 1.5 + 0.3 * x + rng.normal(0, 0.3, levels)[level] + rng.normal(0, 0.5, 50)[group]
    return pd.DataFrame({"y": rng.poisson(np.exp(f)), "x": x, "f": level.astype(str), "g": group})


def with_errors(model, small_sample=False):
    fit = pml.fit(model, "laplace", small_sample=small_sample)
    fit.se  # noqa: B018
    return fit


def of_factor(frame, small_sample=False):
    return with_errors(pml.from_formula("y ~ x + f + (1 | g)", frame, "poisson"), small_sample)


def process(terms):
    """At 65 sites: an HSGP with so many terms along each axis, or else the exact field."""
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 10, (65, 2))
    y = rng.poisson(np.exp(1 + np.sin(xy[:, 0] / 1.5) * np.cos(xy[:, 1] / 2)))
    with pm.Model() as model:
        cov = pm.HalfNormal("sigma") ** 2 * pm.gp.cov.Matern32(2, pm.LogNormal("ls", 0.5))
        gp = pm.gp.HSGP([terms] * 2, c=1.6, cov_func=cov) if terms else pm.gp.Latent(cov_func=cov)
        pm.Poisson("y", pm.math.exp(pm.Normal("mu") + gp.prior("f", xy)), observed=y)
    return with_errors(pml.marginalize(model))


def compare(work, few, many):
    first, second = (run.seconds for run in in_turns(timing(few), timing(many), rounds=3))
    row(work, f"{first:.2g}", f"{second:.2g}", f"{second / first:.1f}")


def main():
    warnings.simplefilter("ignore", pml.LaplaceWarning)
    logging.disable(logging.INFO)
    table("work", "the first, s", "the second, s", "ratio")
    frames = counts(5000, 50), counts(5000, 500)
    compare("a fit of 50 levels, and of 500", *(partial(of_factor, f) for f in frames))
    compare("the same with the default errors", *(partial(of_factor, f, True) for f in frames))
    fits = list(map(of_factor, frames))
    compare("`summary`", *(fit.summary for fit in fits))
    compare("`predict` at ten rows", *(partial(fit.predict, frames[0][:10]) for fit in fits))
    compare("an exact field, and an HSGP of 1,600 terms", *(partial(process, m) for m in (0, 40)))
    fit = of_factor(frame := counts(20_000, 3))
    validate = partial(pml.cross_validate, fit, 3, random_seed=0, progressbar=False)
    compare("a fit of 20,000 rows, and three-fold validation", partial(of_factor, frame), validate)


if __name__ == "__main__":
    main()
