"""The examples that draw maps."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytest

import demo
import pymc_laplace as pml
import rhizoctonia_map
import sids_bym2


def is_drawn(path):
    return plt.imread(path)[..., :3].std() > 0.1


def test_demo(tmp_path, capsys, monkeypatch):
    """NUTS takes a few short steps, uncompiled, and the comparison must say that it did."""
    sample, short = pm.sample, {"cores": 1, "max_treedepth": 2, "early_max_treedepth": 2}
    monkeypatch.setattr(pm, "sample", lambda **options: sample(**options | short))
    with (
        pytensor.config.change_flags(mode="FAST_COMPILE"),
        pytest.warns(pml.LaplaceWarning, match="has not converged"),
    ):
        fit, comparison = demo.main(["--output", str(tmp_path), "--draws", "20"])
    printed = capsys.readouterr().out
    assert str(fit) in printed and str(comparison) in printed
    assert is_drawn(tmp_path / "sids_nuts.png")
    assert is_drawn(tmp_path / "sids_map.png")
    # The fitted counts add up to about the 667 deaths.
    assert fit.predict(scale="response", plug_in=True)["mean"].sum() == pytest.approx(667, rel=0.01)


def test_sids_bym2(tmp_path):
    table = sids_bym2.main(["--output", str(tmp_path)])
    assert table["mean"].idxmax() == "Anson"  # Cressie's outlier
    assert 1 < table.loc["Anson", "mean"] < table.loc["Anson", "raw"]
    assert table["mean"].std() < table["raw"].std()
    assert is_drawn(tmp_path / "sids_bym2.png")


def test_rhizoctonia(dataset, tmp_path):
    data = dataset("rhizoctonia")
    field, scores = rhizoctonia_map.main(["--output", str(tmp_path), "--folds", "3"])
    assert field.sizes["point"] == 3177  # as in the paper, whose scale is labelled -0.4 to 0.2
    assert -0.5 < field["mean"].min() < -0.4 and 0.2 < field["mean"].max() < 0.35
    p = (data["infected"] / data["total"]).mean()  # the field is weak, so a constant is as good
    assert scores["Brier"].mean() == pytest.approx(2 * p * (1 - p), rel=0.02)
    assert scores["logarithmic"].mean() == pytest.approx(-np.log(p**p * (1 - p) ** (1 - p)), 0.02)
    assert is_drawn(tmp_path / "rhizoctonia_map.png")
