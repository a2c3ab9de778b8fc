"""The same results from any workers, and Ctrl-C."""

import signal

import joblib
import numpy as np
import pytest
from joblib.externals.loky import get_reusable_executor

import pymc_laplace as pml
from pymc_laplace import progress
from pymc_laplace.inference import parallel, resampling
from pymc_laplace.model.graph import ModelGraph
from tests.inference.cases import Case

DENSE, SPARSE = Case("field", "poisson"), Case("groups", "logit")


def everything(n_jobs=None):
    dense, sparse = DENSE.fit(), SPARSE.fit(method="laplace2", reml=True)
    null, options = pml.fit(DENSE.model(effect=False)), {"random_seed": 3, "n_jobs": n_jobs}
    results = [
        pml.bootstrap(dense, 2, **options).estimates,
        pml.bootstrap(sparse, 4, **options).estimates,
        pml.cross_validate(sparse, 3, **options).pointwise,
        pml.lrt(null, dense, replicates=2, **options).replicates,
        dense.confint("profile", names="b", n_jobs=n_jobs),
    ]
    return np.concatenate([np.ravel(result) for result in results])


@pytest.fixture(scope="module")
def expected():
    return everything()


def test_threads(expected):
    with joblib.parallel_config("threading", n_jobs=3):
        np.testing.assert_allclose(everything(), expected, rtol=1e-9)


def test_processes_which_also_get_the_users_limits(expected, monkeypatch):
    try:
        np.testing.assert_allclose(everything(n_jobs=2), expected, rtol=1e-9)
        monkeypatch.setattr(pml.limits, "coupled_cells", 12_345)
        seen = parallel.parallel_map(lambda *_: pml.limits.coupled_cells, None, [0, 1], n_jobs=2)
        assert seen == [12_345, 12_345]
    finally:
        get_reusable_executor().shutdown(kill_workers=True)


def test_a_dask_cluster_takes_the_work(expected, tmp_path):
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    )
    with cluster, Client(cluster) as client, joblib.parallel_config("dask"):
        np.testing.assert_allclose(everything(), expected, rtol=1e-9)
        (executed,) = client.run(lambda dask_worker: dask_worker.state.executed_count).values()
    assert executed >= 5  # at least one batch for each call


def test_no_graph_is_built_for_a_replicate(expected, monkeypatch):
    fit, built = SPARSE.fit(method="laplace2", reml=True), []
    for name in ("__init__", "function"):
        monkeypatch.setattr(ModelGraph, name, lambda *args, **kwargs: built.append(args))
    pml.bootstrap(fit, 3, 0)
    pml.cross_validate(fit, 3, random_seed=0)
    fit.profile("sigma", points=2)
    assert not built


@pytest.mark.parametrize("config", [{}, {"backend": "threading", "n_jobs": 2}], ids=["one", "two"])
def test_ctrl_c_stops_a_bootstrap_and_leaves_the_fit_usable(config, monkeypatch):
    fit, refit, calls = SPARSE.fit(), resampling.refit, []
    before = pml.bootstrap(fit, 3, 0).estimates

    def interrupted(*args):
        calls.append(call := object())
        if calls[2:3] == [call]:
            signal.raise_signal(signal.SIGINT)
        return refit(*args)

    monkeypatch.setattr(progress, "QUIET", 0)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a runner may ignore it
    try:
        with monkeypatch.context() as patch, joblib.parallel_config(**config):
            patch.setattr(resampling, "refit", interrupted)
            with pytest.raises(KeyboardInterrupt):
                pml.bootstrap(fit, 1000, 0)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(calls) < 50
    assert pml.bootstrap(fit, 3, 0).estimates.equals(before)


def test_only_a_long_run_shows_a_bar(monkeypatch, capsys):
    assert list(progress.track(range(3), 3, "Counting", True)) == [0, 1, 2]
    monkeypatch.setattr(progress, "QUIET", -1)
    assert list(progress.track(range(3), 3, "Counting", False)) == [0, 1, 2]
    assert capsys.readouterr() == ("", "")
    assert list(progress.track(range(3), 3, "Counting", True)) == [0, 1, 2]
    assert "Counting" in capsys.readouterr().err
