"""Programs on which the interior method's steps stay short for long."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import lsq_linear

import fastvi as vi


@pytest.mark.parametrize(("N", "growth"), [(30, 1.2), (40, 1.1), (60, 1.05), (100, 1.05)])
@pytest.mark.parametrize("position", [3, 10])
def test_control_of_an_unstable_plant(N, growth, position):
    F, B = np.array([[growth, 0.1], [0, growth]]), np.array([[0.005], [0.1]])
    E, G = sp.eye(2 * N) - sp.kron(sp.eye(N, k=-1), F), sp.kron(sp.eye(N), B)
    b = np.r_[F @ [position, 0], np.zeros(2 * N - 2)]
    # Eliminating the states leaves bounded least squares.
    H, free = np.linalg.solve(E.toarray(), G.toarray()), np.linalg.solve(E.toarray(), b)
    best = lsq_linear(np.r_[H, 0.1**0.5 * np.eye(N)], np.r_[-free, np.zeros(N)], (-1, 1), "bvls")

    P = sp.diags(np.r_[np.ones(2 * N), np.full(N, 0.1)])
    top = np.r_[np.full(2 * N, np.inf), np.ones(N)]
    result = vi.solve_qp(P, np.zeros(3 * N), sp.hstack([E, -G]), b, b, lb=-top, ub=top, maxiter=200)
    assert result.success and result.fun == pytest.approx(best.cost, rel=1e-5)
