"""Stored fits and draws keep the approximation of the field that gave them."""

import json

import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.compat import new_idata
from tests.estimating.saved_fields import APPROXIMATIONS, AT, FOLDER, declare, predicted

pytestmark = pytest.mark.pymc

STORED = json.loads((FOLDER / "results.json").read_text())


@pytest.mark.parametrize("name", APPROXIMATIONS)
def test_a_fit_of_format_1_has_its_own_numbers(name, tmp_path):
    fit = pml.load_fit(FOLDER / f"format1_{name}.nc", declare(name))
    fit.save(tmp_path / "again.nc")
    for loaded in (fit, pml.load_fit(tmp_path / "again.nc", declare(name))):
        assert loaded.loglik == pytest.approx(STORED[name]["loglik"])
        assert_allclose(predicted(loaded.predict(AT)), STORED[name]["predicted"], 1e-4)
    assert "field's error in the estimates is about" in str(fit)


@pytest.mark.parametrize("source", ["sample", "nuts", "to_arviz"])
@pytest.mark.parametrize("name", APPROXIMATIONS)
def test_draws_without_a_record_have_their_own_predictions(name, source):
    stored = STORED[name][source]
    idata = new_idata(**{k: xr.Dataset.from_dict(v) for k, v in stored["groups"].items()})
    prediction = pml.predict(idata, declare(name), AT, progressbar=False)
    assert_allclose(predicted(prediction), stored["predicted"], 1e-4)
