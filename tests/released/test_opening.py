"""What earlier releases stored opens with its own numbers and predictions."""

import json
from pathlib import Path

import arviz as az
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.compat import new_idata
from tests.released.cases import CASES, SAMPLED, of_draws, of_fit

FOLDER = Path(__file__).with_name("8338acc")
NUMBERS = json.loads((FOLDER / "numbers.json").read_text())


def declared(name):
    if name != "redundant":
        return CASES[name].declare()
    with pytest.warns(pml.LaplaceWarning, match="dropped"):
        return CASES[name].declare()


@pytest.mark.parametrize("name", CASES)
def test_a_fit(name):
    found, expected = (
        of_fit(pml.load_fit(FOLDER / f"{name}.nc", declared(name)), CASES[name]),
        NUMBERS[name],
    )
    assert found["loglik"] == pytest.approx(expected["loglik"], abs=1e-8)
    pd.testing.assert_series_equal(pd.Series(found["estimates"]), pd.Series(expected["estimates"]))
    assert_allclose(found["means"], expected["means"], 1e-4)


@pytest.mark.parametrize("name", SAMPLED)
def test_draws(name):
    idata = az.from_netcdf(FOLDER / f"{name}_draws.nc")
    assert_allclose(of_draws(idata, declared(name), CASES[name]), NUMBERS[name]["draws"], 1e-6)


@pytest.mark.parametrize("name", ["slopes", "ratings", "smooth_by", "series"])
def test_draws_without_their_other_groups(name):
    idata = new_idata(posterior=xr.load_dataset(FOLDER / f"{name}_draws.nc", group="posterior"))
    assert_allclose(of_draws(idata, declared(name), CASES[name]), NUMBERS[name]["draws"], 1e-6)


def test_an_opened_fit_can_be_saved_again(tmp_path):
    pml.load_fit(FOLDER / "ratings.nc", declared("ratings")).save(tmp_path / "again.nc")
    again = pml.load_fit(tmp_path / "again.nc", declared("ratings"))
    assert_allclose(of_fit(again, CASES["ratings"])["means"], NUMBERS["ratings"]["means"], 1e-4)


def test_what_the_user_added_to_a_formula_is_kept():
    with declared("priors") as model:
        pm.Deterministic("doubled", 2 * model["x"])
    params = pml.load_fit(FOLDER / "priors.nc", model).params
    assert params["doubled"] == 2 * params["x"]


def test_a_changed_file_of_format_1_is_refused(tmp_path):
    stored = xr.load_dataset(FOLDER / "slopes.nc")
    stored.assign(loglik=4 * stored["loglik"]).to_netcdf(tmp_path / "changed.nc")
    with pytest.raises(ValueError, match="was changed"):
        pml.load_fit(tmp_path / "changed.nc", declared("slopes"))
