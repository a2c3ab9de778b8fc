"""Settings and fixtures for all the tests."""

import gc
import os
import sys
import zlib
from functools import cache
from pathlib import Path

import pandas as pd
import pytensor
import pytest
from hypothesis import HealthCheck, settings

import pymc_laplace as pml

os.environ["MPLBACKEND"] = "Agg"  # through the environment, so that subprocesses have it too
pytensor.config.traceback__limit = 0  # or each variable of a graph records where it was made
pytest.register_assert_rewrite("tests.reference.agreement")

settings.register_profile(
    "repeatable",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")

TESTS = Path(__file__).parent
PYMC_FOLDERS = {"bayes", "declaring", "marginalizing", "released"}  # marked `pymc` as a whole


def pytest_addoption(parser):
    parser.addoption(
        "--share",
        choices=["1/2", "2/2"],
        help="run the tests marked `pymc`, and this half of the other files",
    )
    parser.addoption("--analyses", action="store_true", help="also run the tests marked `analysis`")


def share_of(item):
    """By a checksum of its file's name, so that a new file moves no other. Analyses go singly."""
    name = item.path.relative_to(TESTS).as_posix()
    name = item.name if item.get_closest_marker("analysis") else name
    return f"{zlib.crc32(name.encode()) % 2 + 1}/2"


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.path.parent.name in PYMC_FOLDERS:
            item.add_marker("pymc")
    share, analyses = config.getoption("--share"), config.getoption("--analyses")
    kept, left = [], []
    for item in items:
        wanted = analyses or not item.get_closest_marker("analysis")
        shared = not share or item.get_closest_marker("pymc") or share_of(item) == share
        (kept if wanted and shared else left).append(item)
    config.hook.pytest_deselected(items=left)
    items[:] = kept


def pytest_collection_finish():
    """Spare the garbage collector from searching all the imported modules, again and again."""
    gc.freeze()
    gc.set_threshold(10_000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def data_folder(file):
    """Tests never download. Once the folder is named, a missing file is a failure, not a skip."""
    folder = os.environ.get("PYMC_LAPLACE_DATA")
    if not folder:
        pytest.skip(f"needs {file}: set PYMC_LAPLACE_DATA to a folder that holds it")
    return Path(folder).expanduser()


@pytest.fixture(scope="session")
def dataset():
    """`dataset("rongelap")` is a fresh copy of `pml.datasets.load("rongelap")`."""
    load = cache(pml.datasets.load)

    def get(name):
        if name not in ("sids", "homicides"):
            data_folder(f"{name}.rda")
        return load(name).copy()

    return get


@pytest.fixture(scope="session")
def csv_dataset():
    """`csv_dataset("gambia")` reads csv/gambia.csv of the data folder; options go to pandas.

    The files are exports of `gambia` in the R package geoR (Thomson and others 1999), and of
    `scotlip` and its `Nmatrix` in spaMM (Clayton and Kaldor 1987) as "scotlip" and, with
    `header=None`, "scotlip_adjacency".
    """

    def get(name, **options):
        file = f"csv/{name}.csv"
        return pd.read_csv(data_folder(file) / file, **options)

    return get


@pytest.fixture(scope="module")
def uncompiled():
    """PyTensor runs its graphs in Python, where a compiler would take most of a test's time."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
