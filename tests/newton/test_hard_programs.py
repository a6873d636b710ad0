"""Programs on which the interior method's steps stay short for long, or break down."""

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


def netlib(folder, name, seed):
    """The program with its variables and rows in a random order."""
    arrays, rng = np.load(folder / f"lp/{name}.npz"), np.random.default_rng(seed)
    parts = tuple(arrays[f"A_{part}"] for part in ("data", "indices", "indptr"))
    A = sp.csr_array(parts, shape=arrays["A_shape"])
    rows, columns = map(rng.permutation, A.shape)
    sides = arrays["l"][rows], arrays["u"][rows]
    bounds = {side: arrays[side][columns] for side in ("lb", "ub")}
    P, q = sp.csr_array((len(columns),) * 2), arrays["q"][columns]
    return vi.solve_qp(P, q, A[rows][:, columns], *sides, **bounds, maxiter=200)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("name", "optimum"),
    [("pilot", -557.48972928), ("bnl2", 1811.2365404), ("gfrd-pnc", 6902235.9995)],
)
def test_programs_that_need_the_stabler_order(data, name, optimum, seed):
    result = netlib(data, name, seed)
    assert result.success and result.fun == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("name", ["woodinfe", "reactor", "bgetam"])
def test_an_infeasible_program_ends_soon(data, name):
    result = netlib(data, name, 0)
    assert result.status == "infeasible" and result.nit < 60
