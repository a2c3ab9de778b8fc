"""The data sets. Downloads come from a server of the test's own, on the loopback address."""

import hashlib
import shutil
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import libpysal
import numpy as np
import pandas as pd
import pooch
import pytest
import rdata
from libpysal.weights import Queen

import pymc_laplace as pml
from pymc_laplace import datasets
from tests.conftest import data_folder


def test_sids(dataset):
    data = dataset("sids")
    assert len(data) == 100
    assert data[["SID74", "BIR74"]].sum().tolist() == [667, 329_962]
    metres = data.to_crs("EPSG:32119").centroid
    np.testing.assert_allclose(data[["x", "y"]], np.column_stack([metres.x, metres.y]) / 1000)
    np.testing.assert_allclose(data["x"], data.centroid.x)  # polygons and points share a unit
    on_globe, on_plane = pml.lonlat_to_km(data["lon"], data["lat"]), data[["x", "y"]].to_numpy()
    distances = [np.linalg.norm(points - points[0], axis=1) for points in (on_globe, on_plane)]
    np.testing.assert_allclose(*distances, rtol=1e-3)


def test_sids_adjacency(dataset):
    queen = Queen.from_dataframe(dataset("sids"), use_index=False).sparse
    np.testing.assert_array_equal(datasets.adjacency("sids").toarray(), queen.toarray())


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("sids", 100),
        ("homicides", 234),
        ("gambia", 2035),
        ("owls", 599),
        ("rongelap", 157),
        ("rhizoctonia", 100),
        ("salamander", 360),
        ("pump", 10),
        ("pcod", 2143),
        ("qcs_grid", 7314),
    ],
)
def test_columns_are_complete_and_documented(dataset, name, rows):
    data = dataset(name)
    assert data.index.equals(pd.RangeIndex(rows))
    assert data.isna().to_numpy().sum() == (name == "rhizoctonia")  # one yield
    section = datasets.load.__doc__.split(f'**"{name}"**')[1].split("**")[0]
    assert all(f"`{column}`" in section for column in data)


def test_homicides_give_the_published_rates(dataset):
    data, stored = dataset("homicides"), pd.read_csv(libpysal.examples.get_path("stl_hom.csv"))
    rates = stored[["HR7984", "HR8488", "HR8893"]].to_numpy().T.ravel()
    np.testing.assert_allclose(1e5 * data["homicides"] / data["person_years"], rates, atol=1e-5)


def test_owls_are_checked_in_either_format(csv_dataset, dataset, tmp_path, monkeypatch):
    stored, expected = csv_dataset("owls"), dataset("owls")
    stored = stored.astype(dict.fromkeys(["Nest", "FoodTreatment", "SexParent"], "category"))
    monkeypatch.setenv("PYMC_LAPLACE_DATA", str(tmp_path))
    rdata.write_rda(tmp_path / "Owls.rda", {"Owls": stored})
    pd.testing.assert_frame_equal(datasets.load("owls"), expected)
    rdata.write_rda(tmp_path / "Owls.rda", {"Owls": stored.assign(BroodSize=1)})
    with pytest.raises(ValueError, match="checksum"):
        datasets.load("owls")


@pytest.mark.parametrize(
    ("name", "total"),
    [
        ("gambia", ("malaria", 727)),
        ("owls", ("calls", 4025)),
        ("rongelap", ("count", 472_801)),
        ("rhizoctonia", ("infected", 2388)),
        ("salamander", ("mate", 189)),
        ("pump", ("failures", 75)),
        ("pcod", ("present", 990)),
        ("qcs_grid", ("X", 3_400_392)),
    ],
)
def test_each_original_file_is_read(name, total, tmp_path, monkeypatch):
    """Alone in a folder, so that no export stands in for it. The totals are R's."""
    file = "Owls.rda" if name == "owls" else f"{name}.rda"
    original = data_folder(file) / file
    if name == "owls" and not original.is_file():
        pytest.skip("the folder has only R's export of the owls")
    shutil.copy(original, tmp_path)
    monkeypatch.setenv("PYMC_LAPLACE_DATA", str(tmp_path))
    assert datasets.load(name)[total[0]].sum() == total[1]


def test_the_table_is_found_among_other_objects(tmp_path):
    table = pd.DataFrame({"S": [3.0, 0.0]})
    rdata.write_rda(tmp_path / "pump.rda", {"first": table * 2, "pump": table, "last": "text"})
    assert datasets._read_rda(tmp_path / "pump.rda")["S"].tolist() == [3, 0]
    rdata.write_rda(tmp_path / "pump.rda", {"first": table})
    with pytest.raises(ValueError, match="no R object named 'pump'"):
        datasets._read_rda(tmp_path / "pump.rda")


def test_reused_salamanders_keep_their_population(dataset):
    data = dataset("salamander")
    for sex in ("female", "male"):
        animals = data.groupby(f"{sex}_animal")
        assert (animals[f"{sex}_type"].nunique() == 1).all()
        assert animals["season"].nunique().value_counts().to_dict() == {1: 20, 2: 20}


def test_unknown_names():
    with pytest.raises(ValueError, match=r"no data set 'pumps'.*'pump'"):
        datasets.load("pumps")
    with pytest.raises(ValueError, match="Only 'sids'"):
        datasets.adjacency("pump")


def test_a_named_folder_is_only_read(tmp_path, monkeypatch):
    shutil.copy(data_folder("pump.rda") / "pump.rda", tmp_path)
    monkeypatch.setenv("PYMC_LAPLACE_DATA", str(tmp_path))
    before = tmp_path.stat().st_mtime_ns
    assert datasets.load("pump")["failures"].sum() == 75
    assert tmp_path.stat().st_mtime_ns == before


def test_a_named_folder_must_hold_the_right_file(tmp_path, monkeypatch):
    monkeypatch.setenv("PYMC_LAPLACE_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"PYMC_LAPLACE_DATA.*has no pump\.rda"):
        datasets.load("pump")
    (tmp_path / "pump.rda").write_bytes(b"something else")
    with pytest.raises(ValueError, match="checksum"):
        datasets.load("pump")


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The path of a made-up pump.rda, which stands for the real one and is served locally."""
    source = datasets._SOURCES["pump"]
    file = tmp_path / source.repository / source.commit / "data" / "pump.rda"
    file.parent.mkdir(parents=True)
    table = pd.DataFrame({"System": [1, 2], "S": [3, 0], "t": [1.5, 2.5], "Gr": [1, 0]})
    rdata.write_rda(file, {"pump": table})
    checksum = hashlib.sha256(file.read_bytes()).hexdigest()
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    thread = threading.Thread(target=server.serve_forever, args=(0.01,))
    thread.start()
    monkeypatch.setitem(datasets._SOURCES, "pump", replace(source, sha256=checksum))
    monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.delenv("PYMC_LAPLACE_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield file
    server.shutdown()
    server.server_close()
    thread.join()


def test_a_download_happens_once(served):
    first = datasets.load("pump")
    assert first.to_dict("list") == {
        "pump": [1, 2],
        "failures": [3, 0],
        "time": [1.5, 2.5],
        "intermittent": [0, 1],
    }
    served.unlink()
    pd.testing.assert_frame_equal(datasets.load("pump"), first)


def test_a_corrupt_download_is_refused_and_not_kept(served, tmp_path):
    served.write_bytes(b"something else")
    with pytest.raises(ValueError, match="does not match the known hash"):
        datasets.load("pump")
    assert not list((tmp_path / "cache").iterdir())


def test_a_failed_download_says_how_to_work_offline(served):
    served.unlink()
    with pytest.raises(OSError, match=r"Could not download.*pump\.rda.*PYMC_LAPLACE_DATA"):
        datasets.load("pump")
