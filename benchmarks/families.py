"""Fits with zeros, heavy tails and ranks beside glmmTMB's. Run ``python -m benchmarks.families``.

Both times include the declaration and the standard errors, and are medians of runs in turn.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import pymc_laplace as pml
from benchmarks.field_data import STUDIES, declare
from benchmarks.interleaved import in_turns, r_session, timing
from benchmarks.report import arguments, row, table


def ours(study):
    fit = pml.fit(declare(study), small_sample=False)
    fit.se  # noqa: B018
    # The peer fits the logarithms.
    return fit.loglik + (np.log(study.y).sum() if study.family == "lognormal" else 0)


def in_r(study):
    """The package, the call and the frame."""
    columns = {"y": study.y, "shift": study.offset, "trials": study.trials}
    for prefix, design in (("x", study.X), ("z", study.zero)):
        columns |= {f"{prefix}{j}": x for j, x in enumerate(() if design is None else design.T)}
    frame = pd.DataFrame({name: x for name, x in columns.items() if x is not None})
    frame["group"] = pd.Categorical(study.group)
    terms = [*frame.filter(regex=r"^x\d"), "(1 | group)"] + ["offset(shift)"] * ("shift" in frame)
    if study.family == "ordinal":
        return "ordinal", f"clmm(factor(y) ~ {' + '.join(terms)}, data = data)", frame
    zero = " + ".join(["0", *frame.filter(regex=r"^z\d")] + ["(1 | group)"] * study.zero_effect)
    response = {"betabinomial": "cbind(y, trials - y)", "lognormal": "log(y)"}.get(
        study.family, "y"
    )
    family = {"lognormal": "gaussian", "ziGamma": "ziGamma('log')"}.get(study.family, study.family)
    formula = f"{response} ~ 0 + {' + '.join(terms)}"
    return "glmmTMB", f"glmmTMB({formula}, data, {family}, ziformula = ~ {zero})", frame


def main():
    names = arguments(__doc__, STUDIES).parts
    warnings.simplefilter("ignore", pml.LaplaceWarning)
    table("family", "rows", "ours, ms", "peer, ms", "log-likelihood less its", "times faster")
    with r_session() as r:
        for name in names:
            study = STUDIES[name]()
            own, peer = in_turns(timing(partial(ours, study)), r(*in_r(study)))
            figures = ["absent", "", ""]
            if peer:
                gap, ratio = own.loglik - peer.loglik, peer.seconds / own.seconds
                figures = [f"{1e3 * peer.seconds:.0f}", f"{gap:+z.4f}", f"{ratio:.1f}"]
            row(name, len(study.y), f"{1e3 * own.seconds:.0f}", *figures)


if __name__ == "__main__":
    main()
