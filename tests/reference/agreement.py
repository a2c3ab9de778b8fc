"""The tolerances of the reference tests.

Every fit starts from its default. The papers print two or three digits. The longer figures in these
tests come from a separate, plain NumPy implementation, and agree with the paper unless a test says
otherwise.
"""

import numpy as np
import pytest


def agrees(fit, loglik, **estimates):
    """To 0.002 in log-likelihood, and to 1% in each estimate."""
    assert fit.converged
    if loglik is not None:
        assert fit.loglik == pytest.approx(loglik, abs=0.002)
    for name, value in estimates.items():
        np.testing.assert_allclose(fit.params[name], value, rtol=0.01, err_msg=name)


def agrees_by_monte_carlo(fit, loglik, **estimates):
    """Against ELA with 4,000 to 8,000 other draws: to 0.1 in log-likelihood, 0.03 otherwise."""
    assert fit.converged
    assert fit.mc_error < 0.1
    assert fit.loglik == pytest.approx(loglik, abs=0.1)
    for name, value in estimates.items():
        np.testing.assert_allclose(fit.params[name], value, atol=0.03, err_msg=name)
