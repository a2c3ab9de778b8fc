"""An effect's coordinates, labels or design may be an expression of the data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml

rng = np.random.default_rng(0)
XY, ID, X = rng.uniform(0, 10, (40, 2)), 1 + np.arange(40) % 8, rng.normal(5, 2, 40)
Y = np.sin(XY[:, 0] / 2) + 0.2 * ID + 0.3 * rng.normal(size=40)


def fit(effect, eta=lambda: pm.Flat("a"), **coords):
    with pm.Model(coords=coords) as model:
        pml.GLMM("y", pml.Normal(0.3), eta(), {"u": effect()} if effect else {}, observed=Y)
    return pml.fit(model)


def standard(data):
    return (data - data.mean(0)) / data.std(0)


def field(coords):
    return pml.Field(coords, pm.gp.cov.Matern32(2, ls=1.0))


@pytest.mark.parametrize(
    ("effect", "raw", "transformed"),
    [
        (lambda: field(standard(pm.Data("raw", XY))), XY, standard(XY)),
        (lambda: pml.Grouped(pm.Data("raw", ID) - 1, 1.0), ID, ID - 1),
    ],
)
def test_raw_values_go_through_the_transform(effect, raw, transformed):
    fitted, data = fit(effect), {"raw": raw[:5]}
    expected = fitted.predict()["mean"][:5]
    for at in (raw, transformed):
        assert_allclose(fitted.predict({"u": at[:5]}, data)["mean"], expected)
    with pytest.warns(pml.LaplaceWarning, match="taken as transformed already"):
        assert_allclose(fitted.predict({"u": transformed[:5]})["mean"], expected)
    with pytest.raises(ValueError, match="both place the effect"):
        fitted.predict({"u": raw[5:10]}, data)


def test_columns_that_are_only_stacked_are_no_transform():
    fitted = fit(lambda: field(pm.math.stack([pm.Data("e", XY[:, 0]), pm.Data("n", XY[:, 1])], 1)))
    assert_allclose(fitted.predict({"u": XY})["mean"], fitted.predict()["mean"])


def test_a_design_beside_its_labels_is_taken_as_transformed():
    fitted = fit(lambda: pml.Grouped(ID, 1.0, design=standard(pm.Data("raw", X))))
    with pytest.warns(pml.LaplaceWarning, match="taken as transformed already"):
        found = fitted.predict({"u": (ID, standard(X))})
    assert_allclose(found["mean"], fitted.predict({"u": ID}, {"raw": X})["mean"])


def test_the_training_frame_shows_coefficients_that_are_labelled_wrongly():
    frame = pd.DataFrame(XY, columns=["x", "z"])
    fitted = fit(None, lambda: pm.Data("X", frame) @ pm.Flat("b", dims="term"), term=["z", "x"])
    with pytest.raises(ValueError, match="Declare both in one order"):
        fitted.predict({}, {"X": frame})
