"""The benchmarks measure what they say. Nothing here depends on a time."""

import pytest

import pymc_laplace as pml
from benchmarks import cases, engines, speed
from benchmarks.engines import Run


def test_a_fit_in_its_own_process_is_the_same_fit():
    case = cases.spatial(60)
    run = engines.measure("ours", case, warm=False)
    assert run.loglik == pytest.approx(pml.fit(cases.declare(case)).loglik, abs=1e-6)
    assert 50 < run.megabytes < 1000


def test_a_missing_peer_is_reported_as_absent(monkeypatch, capsys):
    monkeypatch.setenv("PATH", "")
    peer = engines.measure("glmmTMB", cases.spatial(20))
    speed.compare("work", Run(1, -10, 100), "glmmTMB", peer)
    assert "glmmTMB is absent" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("peer", "ending"),
    [
        (Run(9, -10, 100), "| 9.0 | 8 |"),
        (Run(7, -10, 100), "| 7.0 | 8, MISSED |"),
        (Run(9, -11, 100, at_rival=-10), "+1.00 better | 9.0 | 8 |"),
        (Run(9, -11, 100, at_rival=-10.5), "+0.50 better |  |  |"),
        (Run(9, -9, 100), "DISAGREE: log-likelihood -1.000 |  |  |"),
    ],
)
def test_times_are_compared_only_where_the_fits_agree(peer, ending, capsys):
    speed.compare("work", Run(1, -10, 100), "peer", peer, target=8)
    assert capsys.readouterr().out.strip().endswith(ending)
