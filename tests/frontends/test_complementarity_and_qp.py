"""LCPs, MCPs and QPs, each against the tool that it stands in for."""

import numpy as np
import osqp
import pytest
import scipy.sparse as sp
from quantecon.optimize import lcp_lemke
from scipy.optimize import linprog

import fastvi as vi

from ..support import assert_solved, definite, monotone


@pytest.mark.parametrize("n", [1, 8, 200])
def test_lcp_agrees_with_quantecon(n, rng):
    M, q = monotone(rng, n), rng.standard_normal(n)
    assert_solved(vi.solve_lcp(M, q), lcp_lemke(M, q).z)


def test_mcp_signs_at_each_kind_of_bound():
    lb, ub = [3, 0, -np.inf, 1], [1e20, 1, np.inf, 1]
    for jac in (None, lambda x: np.diag(3 * x**2)):
        assert_solved(vi.solve_mcp(lambda x: x**3 - 8, lb, ub, jac=jac), [3, 1, 2, 1])
    assert_solved(vi.solve_mcp(lambda x: x - [1, -1], 0, None, x0=[5, 5]), [1, 0])


@pytest.mark.parametrize("form", [np.asarray, np.triu, lambda P: sp.triu(P, format="csc")])
def test_qp_agrees_with_osqp(form, rng):
    P, q, A = definite(rng, 12), 3 * rng.standard_normal(12), rng.standard_normal((8, 12))
    l, u = np.r_[0.5, np.full(7, -0.3)], np.r_[0.5, np.inf, np.full(6, 0.3)]
    peer = osqp.OSQP()
    peer.setup(sp.csc_matrix(P), q, sp.csc_matrix(A), l, u, eps_abs=1e-9, eps_rel=0, verbose=False)
    expected, result = peer.solve(raise_error=True), vi.solve_qp(form(P), q, A, l, u)
    assert_solved(result, expected.x)
    np.testing.assert_allclose(result.multipliers, -expected.y, atol=1e-5)
    assert result.fun == pytest.approx(expected.info.obj_val)


def test_lp_has_the_marginals_of_scipy(rng):
    c, A, b = -rng.random(6), rng.random((4, 6)), np.ones(4)
    expected, result = linprog(c, A, b), vi.solve_qp(None, c, A, u=b, lb=0)
    assert_solved(result, expected.x)
    np.testing.assert_allclose(result.multipliers, expected.ineqlin.marginals, atol=1e-5)


@pytest.mark.parametrize(
    ("P", "message"),
    [
        ([[2, 0], [1, 2]], "Affine"),
        (sp.csr_array([[2, 1], [-1, 2]]), "Affine"),
        ([[1, 2], [2, 1]], "semidefinite"),
        ([1e5, -1], "semidefinite"),
    ],
)
def test_qp_refuses_other_matrices(P, message):
    with pytest.raises(ValueError, match=message):
        vi.solve_qp(P, [1, 1])
