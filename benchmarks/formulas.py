"""Several predictors and covariance structures, beside glmmTMB.

Run ``python -m benchmarks.formulas``. Both times include the declaration and the standard errors,
and are medians of runs in turn.
"""

import logging
import warnings
from functools import partial

import pymc_laplace as pml
from benchmarks import predictor_models, structure_models
from benchmarks.interleaved import in_turns, r_session, timing
from benchmarks.report import arguments, row, table

IN_R = {"zero": "ziformula", "dispersion": "dispformula"}
LARGE = 10_000  # rows, beyond which one run is enough


def ours(frame, formula, family, options):
    model = pml.from_formula(formula, frame, family, method="laplace", **options)
    fit = pml.fit(model, small_sample=False)
    fit.se  # noqa: B018
    return fit.loglik


def in_r(formula, family, options):
    family = family.replace("normal", "gaussian") + f"({options.get('link', '')!r})".replace(
        "''", ""
    )
    further = (f", {IN_R[key]} = {value}" for key, value in options.items() if key in IN_R)
    return f"glmmTMB({formula}, data, {family}{''.join(further)})"


def jobs(part):
    """A name, the arguments of `ours`, and R's formula."""
    if part == "predictors":
        return [(name, own, own[1]) for name, *own in predictor_models.cases()]
    return [(name, [*own, {}], theirs) for name, *own, theirs in structure_models.cases()]


def main():
    parts = arguments(__doc__, ["predictors", "structures"]).parts
    warnings.simplefilter("ignore", pml.LaplaceWarning)
    logging.disable(logging.INFO)  # the notes on a formula would break up the table
    table("model", "rows", "ours, ms", "glmmTMB, ms", "log-likelihood less its", "times faster")
    with r_session() as r:
        for name, given, theirs in (job for part in parts for job in jobs(part)):
            frame, _, family, options = given
            engines = (
                timing(partial(ours, *given)),
                r("glmmTMB", in_r(theirs, family, options), frame),
            )
            own, peer = in_turns(*engines) if len(frame) < LARGE else (run() for run in engines)
            figures = ["absent", "", ""]
            if peer:
                gap, ratio = own.loglik - peer.loglik, peer.seconds / own.seconds
                figures = [f"{1e3 * peer.seconds:.0f}", f"{gap:+z.4f}", f"{ratio:.1f}"]
            row(name, len(frame), f"{1e3 * own.seconds:.0f}", *figures)


if __name__ == "__main__":
    main()
