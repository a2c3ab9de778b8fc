"""The same results from any workers, and Ctrl-C."""

import os
import signal
import threading
import warnings
from contextlib import contextmanager

import joblib
import numpy as np
import pandas as pd
import pytest
from joblib.externals.loky import get_reusable_executor

import pymc_laplace as pml
from pymc_laplace import parallel, progress
from pymc_laplace.core.errors import warn
from pymc_laplace.inference import resampling
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.parallel import Workers
from tests.inference.cases import Case

DENSE, SPARSE = Case("field", "poisson"), Case("groups", "logit")
needs_forks = pytest.mark.skipif(not parallel.FORKS, reason="only Linux forks")


def refits(n_jobs=None):
    """Yields the result of one call after the other."""
    dense, sparse = DENSE.fit(), SPARSE.fit(method="laplace2", reml=True)
    null, options = pml.fit(DENSE.model(effect=False)), {"random_seed": 3, "n_jobs": n_jobs}
    yield pml.bootstrap(sparse, 4, **options).estimates
    yield pml.cross_validate(sparse, 3, **options).pointwise
    yield pml.lrt(null, dense, replicates=2, **options).replicates
    yield dense.confint("profile", names="b", n_jobs=n_jobs)


def from_draws(cores=None):
    """The same for a posterior."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=24), "herd": np.arange(24) % 6})
    frame["y"] = rng.poisson(np.exp(1 + 0.3 * frame["x"] + np.sin(frame["herd"])))
    model = pml.from_formula("y ~ x + (1 | herd)", frame, family="poisson", method="laplace")
    idata = pml.sample(model, 30, 2, random_seed=1, cores=cores)
    yield idata["posterior"]["x"]
    yield pml.recover_effects(idata.copy(), model, random_seed=1, cores=cores)["posterior"]["herd"]
    yield pml.compute_log_likelihood(idata.copy(), model, cores=cores)["log_likelihood"]["y"]
    predictive = pml.sample_conditional_predictive(idata.copy(), model, random_seed=1)
    yield predictive["posterior_predictive"]["y"]
    yield pml.predict(idata, model, frame[:3], cores=cores)["mean"]
    posterior = pml.Posterior(idata, model, cores=cores)
    yield posterior.effects()["herd"]["sd"]
    yield posterior.predict_average(frame[:3])["estimate"]


@pytest.fixture(scope="module")
def refitted():
    return list(refits())


@pytest.fixture(scope="module")
def drawn():
    return list(from_draws(cores=1))


def assert_same(results, expected, rtol=0):
    for result, wanted in zip(results, expected, strict=True):
        np.testing.assert_allclose(result, wanted, rtol=rtol)


@contextmanager
def dask_cluster(folder, processes):
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=processes,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=folder,
    )
    with cluster, Client(cluster) as client, joblib.parallel_config("dask"):
        yield client


def test_threads(refitted, drawn):
    with joblib.parallel_config("threading", n_jobs=3):
        assert_same(refits(), refitted, rtol=1e-9)
        assert_same(from_draws(), drawn)


@needs_forks
def test_forks(drawn, monkeypatch):
    monkeypatch.setattr(parallel, "WORTH_A_FORK", 0)
    assert_same(from_draws(cores=2), drawn)


def test_a_dask_cluster_takes_the_work_of_every_call(refitted, drawn, tmp_path):
    def counted(results):
        before = executed()
        for result in results:
            assert executed() > before
            before = executed()
            yield result

    def executed():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    with dask_cluster(tmp_path, processes=True) as client:
        assert_same(counted(refits()), refitted, rtol=1e-9)
        assert_same(counted(from_draws()), drawn)


def test_a_cluster_is_sent_the_function_once(tmp_path, monkeypatch):
    table, sent = np.arange(100_000), []
    with dask_cluster(tmp_path, processes=False) as client:
        scatter = client.scatter
        monkeypatch.setattr(client, "scatter", lambda x, **kw: sent.append(x) or scatter(x, **kw))
        with Workers.on_cores(lambda i: (table[i], id(table)), None, False) as workers:
            results = [result for _ in range(3) for result in workers.map(range(4), "")]
    values, copies = zip(*results, strict=True)
    assert values == (0, 1, 2, 3) * 3
    assert len(sent) == len(set(copies)) == 1
    assert id(table) not in copies


def test_new_processes_get_the_users_limits(monkeypatch):
    def look(_):
        return os.getpid(), pml.limits.coupled_cells

    monkeypatch.setattr(pml.limits, "coupled_cells", 12_345)
    monkeypatch.setattr(parallel, "FORKS", False)
    monkeypatch.setattr(parallel, "WORTH_A_PROCESS", 0)
    try:
        with Workers(look, 2, False) as workers:
            seen = list(workers.map(range(2), ""))
        with Workers.on_cores(look, 2, False) as workers:
            seen += list(workers.map(range(3), ""))[1:]
    finally:
        get_reusable_executor().shutdown(kill_workers=True)
    processes, sizes = zip(*seen, strict=True)
    assert os.getpid() not in processes
    assert sizes == (12_345,) * 4


def places(cores):
    """The processes and threads in which some tasks run."""
    with Workers.on_cores(lambda _: (os.getpid(), threading.get_ident()), cores, False) as workers:
        return set(workers.map(range(8), ""))


def test_little_work_and_one_core_stay_here(monkeypatch):
    here = {(os.getpid(), threading.get_ident())}
    monkeypatch.setattr(parallel, "WORTH_A_FORK", np.inf)
    assert places(cores=2) == here
    with joblib.parallel_config("threading", n_jobs=2):
        assert places(cores=1) == here
        assert places(cores=None).isdisjoint(here)


@needs_forks
def test_a_fork_keeps_the_users_filters_of_warnings(monkeypatch):
    monkeypatch.setattr(parallel, "WORTH_A_FORK", 0)
    assert len(places(cores=2)) > 1
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(pml.LaplaceWarning, match="from a task"),
        Workers.on_cores(lambda i: i == 5 and warn("from a task"), 2, False) as workers,
    ):
        list(workers.map(range(50), ""))


@needs_forks
def test_ctrl_c_ends_the_forks(monkeypatch):
    monkeypatch.setattr(parallel, "WORTH_A_FORK", 0)
    with pytest.raises(KeyboardInterrupt), Workers.on_cores(lambda _: os.getpid(), 2, False) as w:
        for process in w.map(range(100_000), ""):
            if process != os.getpid():
                raise KeyboardInterrupt
    with pytest.raises(ProcessLookupError):
        os.kill(process, 0)


def test_no_graph_is_built_for_a_replicate(monkeypatch):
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
