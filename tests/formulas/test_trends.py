"""The slopes that the copies of a smooth leave to `eta`."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_laplace as pml

rng = np.random.default_rng(0)
x, g, noise = rng.uniform(0, 1, 90), np.arange(90) % 3, rng.normal(0, 0.3, 90)


def test_slopes_that_differ_between_copies_are_found():
    y = 2 * (g - 1) * (x - 0.5) + noise
    with pm.Model():
        effects = {"u": pml.Replicated(pml.Smooth(x, 1e-4), g)}
        pml.GLMM("y", pml.Normal(0.3), pm.Flat("a") + pm.Flat("b") * x, effects, observed=y)
        with pytest.warns(pml.LaplaceWarning, match="slopes differ.* 2 degrees") as caught:
            pml.fit()
    # With curves this flat, it is the fall in the sum of squares of a linear model.
    levels = np.eye(3)[g]
    common, own = (
        np.linalg.lstsq(np.column_stack([levels, slopes]), y)[1][0]
        for slopes in (x, levels * x[:, None])
    )
    found = re.search(r"chi-squared of (\S+)", str(caught[0].message))[1]
    assert float(found) == pytest.approx((common - own) / 0.3**2, rel=0.01)


def test_a_formula_gives_each_copy_its_slope():
    data = pd.DataFrame({"x": x, "g": g, "y": 2 * (g - 1) * x + g + noise})
    fit = pml.fit(
        pml.from_formula("y ~ s(x, by=C(g))", data, priors={"s_x_g_sd": 0.1, "sigma": 0.3})
    )
    assert fit.check().ok
