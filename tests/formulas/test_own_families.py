"""A family that is given as an object, and not by name."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import pymc_laplace as pml

r = np.arange(24)
DATA = pd.DataFrame({"y": r * r % 7, "x": r % 5, "g": r % 3})
y = DATA["y"].to_numpy()


class Noise(pml.Normal):
    pass


@pytest.mark.parametrize(
    ("family", "centre"),
    [
        (Noise(1.0), y.mean()),
        (pml.Hurdle(pml.LogNormal(1.0), 0.0), np.log(y[y > 0]).mean()),
        (pml.ZeroInflated(pml.Binomial(9), 0.0), logit((y.sum() + 0.5) / (9 * 24 + 1))),
    ],
)
def test_the_prior_of_the_intercept_is_on_the_scale_of_the_link(family, centre):
    assert f"Normal({centre:.3g}, " in repr(pml.from_formula("y ~ x", DATA, family))


def test_a_frame_cannot_place_the_effects_of_a_hurdle():
    family = pml.Hurdle(pml.Gamma(2.0), 0.0, {"u": pml.Grouped(DATA["g"], 0.5)})
    fit = pml.fit(pml.from_formula("y ~ x", DATA, family, method="laplace"))
    with pytest.raises(ValueError, match="'u' belongs to your own family"):
        fit.predict(DATA[:3], scale="response")
    found = fit.predict(DATA[:3], scale="response", without="u", plug_in=True)
    assert_allclose(found["mean"], np.exp(fit.params["Intercept"] + fit.params["x"] * r[:3]) / 2)
