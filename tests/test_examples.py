"""The studies run, with two replicates each."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import paper_tables
import replication
import study_evangelou
import study_h_likelihood
import study_han_lee
import study_hosseini


@pytest.fixture
def quick(tmp_path):
    return ["--replicates", "2", "--output", str(tmp_path)]


def shifts(summary, method):
    return summary["shift"].xs(method, level="method").abs()


@pytest.mark.analysis
def test_h_likelihood(quick, tmp_path):
    for summary in study_h_likelihood.main(quick).values():
        assert shifts(summary, "LA2")["variance"] < shifts(summary, "LA1")["variance"] < 0.1

    # As a script, and in two processes, it gives the same estimates.
    other = tmp_path / "parallel"
    script = [sys.executable, study_h_likelihood.__file__, *quick, "--parts", "20x2"]
    subprocess.run([*script, "--n-jobs", "2", "--output", other], cwd=tmp_path, check=True)
    one, two = (pd.read_csv(folder / "h_likelihood_20x2.csv") for folder in (tmp_path, other))
    np.testing.assert_allclose(one["estimate"], two["estimate"], rtol=1e-6)


@pytest.mark.analysis
def test_evangelou(quick):
    tables = study_evangelou.main(quick)
    assert shifts(tables["binomial"], "LA2b")["sill"] < shifts(tables["binomial"], "LA1")["sill"]
    assert np.isfinite(tables["binary"]["mean"]).all()
    coverage = tables["coverage"].xs("mean", axis=1, level=1)
    assert (coverage.sub(coverage.index, axis=0).abs() < 0.05).all(axis=None)
    assert (coverage["LA1"][0.01] > coverage["default"][0.01]).all()


@pytest.mark.filterwarnings("ignore:ELA's weights:pymc_laplace.LaplaceWarning")
@pytest.mark.analysis
def test_han_lee(dataset, quick):
    dataset("salamander")
    tables = study_han_lee.main(quick)
    female = tables["summer"]["mean"]["sigma_female"]
    assert female["ML, first order"] < female["REML, first order"] < female["REML, ELA 1000"]
    assert np.isfinite(tables["shared"]["mean"]).all()
    assert (tables["test"]["statistic"] < 0.5).all()
    assert (tables["test"]["p"] > 0.2).all()


@pytest.mark.analysis
def test_hosseini(quick):
    summary = study_hosseini.main(quick)["estimates"]
    se = summary["se"].xs("MCEMG", level="method")
    assert (shifts(summary, "laplace2") < 0.2 * se).all()
    assert (shifts(summary, "AEMG") < 0.5 * se).all()


def test_paper_tables(dataset):
    dataset("pump")
    tables = paper_tables.main(["--parts", "pump", "rongelap"])
    assert tables["pump"].loc["LA1", "beta[0]"] == "-2.047 (0.507)"  # as printed in the paper
    assert tables["rongelap"].shape == (12, 6)


def test_monte_carlo_errors_match_the_spread_over_repeated_studies():
    rng, summaries = np.random.default_rng(0), []
    for _ in range(100):
        exact = rng.normal(1.3, 2, 200)
        estimates = {"exact": exact, "rough": exact + rng.normal(0.1, 0.05, 200)}
        results = pd.DataFrame(estimates).reset_index(names="replicate")
        results = results.melt("replicate", var_name="method", value_name="estimate")
        summary = replication.summarise(results.assign(parameter="a", se=2.0), {"a": 1}, "exact")
        summaries.append(summary.loc["a", "rough"])
    found = pd.DataFrame(summaries)
    moments = {"bias": 0.4, "sd": 2, "rmse": np.hypot(0.4, 2), "shift": 0.1}
    for name, value in {**moments, "median": 1.4, "spread": 2, "median_shift": 0.1}.items():
        assert found[name].mean() == pytest.approx(value, abs=0.3 * found[name].std())
        assert found[f"{name}+-"].mean() == pytest.approx(found[name].std(), rel=0.2)
