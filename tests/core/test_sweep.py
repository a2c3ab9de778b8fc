"""Every method, effect, family and solver, under ML and REML, against plain mathematics.

Each effect meets a family under ML and another under REML, and each family meets two effects. EP
takes every other pair. Set PYMC_LAPLACE_SWEEP=1 for the whole product, which takes some minutes.
"""

import os
from contextlib import contextmanager, nullcontext
from itertools import cycle, product

import numpy as np
import pytest

import pymc_laplace as pml
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.priors import base
from pymc_laplace.core.solvers import pattern
from pymc_laplace.core.supernodal.analysis import SupernodalAnalysis
from tests import naive
from tests.core.models import EFFECTS, FAMILIES, Case, X, same

CURVED = [name for name in FAMILIES if name != "normal"]
if os.environ.get("PYMC_LAPLACE_SWEEP"):
    CASES = FEWER = list(product(EFFECTS, FAMILIES, [False, True]))
else:
    CASES = [(e, f, r) for (e, r), f in zip(product(EFFECTS, [False, True]), cycle(CURVED))]
    CASES += [("field-nugget", f, k % 2 == 0) for k, f in enumerate(FAMILIES)]
    CASES += [("two-slopes", f, k % 2 == 1) for k, f in enumerate(FAMILIES)]
    FEWER = [case for k, case in enumerate(CASES) if k % 4 in (0, 3)]  # ML and REML in turn
    FEWER += [("field-nugget", f, False) for f in FAMILIES if f not in {c[1] for c in FEWER}]
cases = pytest.mark.parametrize(("effect", "family", "reml"), list(dict.fromkeys(CASES)))


@contextmanager
def always_supernodal():
    """Small models would never reach that factorisation by themselves."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pattern, "analyse", SupernodalAnalysis)
        patch.setattr(base, "analyse", SupernodalAnalysis)
        yield


FACTORISATIONS = [nullcontext, always_supernodal]


def check(case, marginal, expected=None):
    """The value against what is expected, and the gradient against differences of values."""
    result, name = marginal.evaluate(case.params(), gradient=True), marginal.spec.method.name
    if expected is not None:
        assert result.value == pytest.approx(expected, abs=1e-8), name
    assert case.slope(result) == pytest.approx(case.difference(marginal), abs=1e-6), name
    return result


def applies(case, method):
    """For the methods that leave the coefficients to `Cubature` under REML."""
    return not case.reml and method.unsupported_reason(case.marginal().layout) is None


@cases
def test_the_expansions_on_every_solver(effect, family, reml):
    case = Case(effect, family, reml)
    for method, expected in [
        (Laplace(), case.naive.laplace()),
        (pml.Laplace2(), case.naive.laplace2()),
        (pml.Laplace2("diagonal"), case.naive.laplace2(same(case.cell))),
    ]:
        dense = check(case, case.marginal(method, dense=True), expected)
        for factorisation in FACTORISATIONS:
            with factorisation():
                sparse = case.marginal(method, dense=False).evaluate(case.params(), gradient=True)
            assert sparse.value == pytest.approx(dense.value, abs=1e-8), method.name
            assert case.slope(sparse) == pytest.approx(case.slope(dense), abs=1e-8), method.name
            if effect != "correlated-singular":  # its entries cannot each move on their own
                for a, b in zip(sparse.gradient.flat(), dense.gradient.flat(), strict=True):
                    np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-8, err_msg=method.name)


@pytest.mark.parametrize(("effect", "family", "reml"), list(dict.fromkeys(FEWER)))
def test_expectation_propagation_on_every_solver(effect, family, reml):
    case = Case(effect, family, reml)
    nothing_random = effect == "none" and not reml
    value, left, *_ = (case.naive.laplace(), 0) if nothing_random else case.naive.ep(case.cell)
    for method, expected in [(pml.EP(), value), (pml.EP(corrected=True), value + left)]:
        dense = check(case, case.marginal(method, dense=True), expected)
        for factorisation in FACTORISATIONS:
            with factorisation():
                sparse = case.marginal(method, dense=False).evaluate(case.params(), gradient=True)
            assert sparse.value == pytest.approx(dense.value, abs=1e-8), method.name
            assert case.slope(sparse) == pytest.approx(case.slope(dense), abs=1e-6), method.name
    check(case, case.marginal(pml.ELA(20, proposal="ep")))


@cases
def test_the_other_methods(effect, family, reml):
    case = Case(effect, family, reml)
    for factorisation in FACTORISATIONS:
        with factorisation():
            hessian = check(case, marginal := case.marginal(pml.ELA(20))).gaussian.factor
            if applies(case, pml.Quadrature()):
                check(case, case.marginal(pml.Quadrature(4)))
        # ELA draws from the Gaussian approximation.
        root = hessian.prior.predictor(hessian.factor.root(np.eye(hessian.factor.dimension)))
        root = root[marginal.layout.cell]
        np.testing.assert_allclose(root @ root.T, case.naive.C, atol=1e-8)
    if applies(case, pml.Separable()) and "singular" not in effect:
        for order in (1, 2):
            check(case, case.marginal(pml.Separable(order)), case.naive.separable(order, case.cell))


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("effect", EFFECTS)
def test_the_normal_family_is_exact(effect, reml):
    case = Case(effect, "normal", reml, weighted=False)
    plain = case.naive
    V = plain.K + np.diag(plain.phi**2)
    exact = naive.gaussian_loglik(plain.y - plain.eta, V, X if reml else None)
    methods = [
        Laplace(),
        pml.Laplace2(),
        pml.Laplace2("diagonal"),
        pml.EP(),
        pml.EP(corrected=True),
    ]
    marginals = [case.marginal(m, dense) for m in methods for dense in (True, False)]
    marginals.append(case.marginal(pml.ELA(20)))
    if applies(case, pml.Quadrature()):
        marginals.append(case.marginal(pml.Quadrature()))
    for marginal in marginals:
        assert marginal.evaluate(case.params()).value == pytest.approx(exact, abs=1e-8)
