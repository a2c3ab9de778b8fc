"""A saved fit is the same fit, for the same model alone."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_laplace as pml
from pymc_laplace.estimating.search import multistart

pytestmark = pytest.mark.pymc

FILES = Path(__file__).with_name("saved")
ROW = np.arange(60)
GROUP, X = ROW % 10, np.sin(ROW**2.0)
Y = np.floor(np.exp(1 + 0.5 * X + np.cos(2.0 * GROUP) + 0.4 * np.cos(ROW**3.0)))
XY = np.column_stack([np.cos(ROW**2.0), 100 * np.sin(3.0 * ROW)])


def groups(y=Y, x=X, group=GROUP, family=pml.Poisson, width=1.0, name="sigma"):
    """The files in `saved` are its fit, in the format and under the PyMC that they name."""
    with pm.Model(coords={"term": ["one", "x"]}) as model:
        beta = pm.Normal("beta", 0, width, dims="term")
        effects = {"u": pml.Grouped(group, pm.HalfNormal(name))}
        pml.GLMM("y", family(), beta[0] + beta[1] * x, effects, "auto", observed=y)
    return model


def field():
    with pm.Model() as model:
        cov = pm.gp.cov.Matern32(2, pm.HalfFlat("ls", shape=2))
        effects = {"u": pml.Field(XY, cov, pm.HalfFlat("sigma"), approx=pml.Vecchia(4))}
        y = np.sin(9 * XY[:, 0]) + XY[:, 1] / 200 + 0.1 * X
        pml.GLMM("y", pml.Normal(0.1), pm.Flat("mu"), effects, observed=y)
    return model


def shares():
    """Two of them are zero, so the search takes another chart."""
    with pm.Model() as model:
        eta = np.column_stack([X, -X, X**2]) @ pm.Dirichlet("share", np.ones(3))
        pml.GLMM("y", pml.Normal(1), eta, {}, observed=2 * X - X**2)
    return model


@pytest.fixture
def no_search(monkeypatch):
    return lambda: monkeypatch.delattr(multistart, "bfgs")


@pytest.mark.filterwarnings("ignore::pymc_laplace.LaplaceWarning")
@pytest.mark.parametrize(
    ("declare", "options"),
    [
        (groups, {}),
        (groups, {"reml": True, "method": pml.ELA(200, seed=3)}),
        (groups, {"priors": True, "method": pml.Quadrature(5)}),
        (groups, {"algorithm": "aemg", "method": "laplace"}),
        (lambda: groups(group=ROW // 30), {}),
        (field, {}),
        (shares, {}),
    ],
)
def test_it_comes_back_whole(declare, options, tmp_path, no_search, monkeypatch):
    fit = pml.fit(declare(), **options)
    fit.save(tmp_path / "fit.nc")
    no_search()
    again = pml.load_fit(str(tmp_path / "fit.nc"), declare())
    monkeypatch.undo()  # the restricted likelihood is maximised again for the errors
    assert (repr(again), repr(again.optimizer)) == (repr(fit), repr(fit.optimizer))
    assert again.loglik == pytest.approx(fit.loglik, abs=1e-12)
    pd.testing.assert_frame_equal(again.summary(), fit.summary())
    xr.testing.assert_allclose(again.predict(), fit.predict())


@pytest.mark.parametrize("file", sorted(FILES.glob("*.nc")), ids=lambda file: file.name)
def test_files_of_earlier_releases_and_of_either_pymc_open(file, no_search):
    expected = pml.fit(groups(), small_sample=False)
    no_search()
    found = pml.load_fit(file, groups())
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), rtol=1e-3)
    assert found.method == expected.method


def test_the_file_is_plain_netcdf():
    script = f"import xarray, sys; print(xarray.load_dataset({str(next(FILES.glob('*.nc')))!r})"
    script += ".parameter.values.tolist(), 'pymc' in sys.modules)"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.strip() == "['beta[one]', 'beta[x]', 'sigma'] False"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y + (ROW == 7)}, "the responses differ"),
        ({"y": np.where(ROW == 7, np.nan, Y)}, "the responses differ"),
        ({"y": Y[::-1], "x": X[::-1], "group": GROUP[::-1]}, "the responses differ"),
        ({"x": X + 1e-5 * (ROW == 7)}, "covariates or offsets"),
        ({"group": np.where(ROW == 7, 0, GROUP)}, "another likelihood"),
        ({"y": Y[1:], "x": X[1:], "group": GROUP[1:]}, "rows it has 60, where the model has 59"),
        ({"family": lambda: pml.NegativeBinomial(9)}, "'Poisson', where the model has 'Negative"),
        ({"name": "tau"}, "'sigma', where the model has 'tau'"),
        ({"width": 2.0}, "other priors"),
    ],
)
def test_another_model_is_refused(change, message, saved):
    with pytest.raises(ValueError, match=message):
        pml.load_fit(saved, groups(**change))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    pml.fit(groups(), priors=True).save(path := tmp_path_factory.mktemp("fits") / "fit.nc")
    return path


def test_other_files_are_refused(saved, tmp_path):
    stored, path = xr.load_dataset(saved), tmp_path / "other.nc"
    for write, message in [
        (lambda: path.write_bytes(saved.read_bytes()[:900]), "is damaged"),
        (lambda: stored.drop_attrs().to_netcdf(path), "holds no fit"),
        (lambda: stored.assign_attrs(format_version=3).to_netcdf(path), "Upgrade"),
        (lambda: stored.assign_attrs(format_version=1, checksum="").to_netcdf(path), "is damaged"),
        (lambda: stored.drop_vars("boundary").to_netcdf(path), "is damaged"),
        (lambda: stored.assign_attrs(record="{}").to_netcdf(path), "is damaged"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            pml.load_fit(path, groups())
    with pytest.raises(FileNotFoundError):
        pml.load_fit(tmp_path / "absent.nc", groups())


def test_a_change_of_any_stored_value_is_refused(saved, tmp_path):
    stored, path = xr.load_dataset(saved), tmp_path / "changed.nc"
    stored.to_netcdf(path)
    assert pml.load_fit(path, groups()).loglik == stored["loglik"]
    for name in (name for name, values in stored.items() if values.size):
        stored.assign({name: stored[name].fillna(0) + 1}).to_netcdf(path)
        with pytest.raises(ValueError, match="was changed"):
            pml.load_fit(path, groups())


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_raises_and_leaves_the_old_file(tmp_path):
    import resource

    fit, path = pml.fit(groups()), tmp_path / "fit.nc"
    path.write_text("old")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match="too large"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, before[1]))
            fit.save(path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    fit.save(path)
    assert pml.load_fit(path, groups()).loglik == fit.loglik
