"""Calls that BLAS gets in pieces."""

import numba
import numpy as np
import pytest
from fastvi_kernels.linalg import blas
from scipy.linalg import solve_triangular

from ..support import run_python


@numba.njit
def divide(B, T):
    blas.divide_by_triangle(B.ravel(), T.ravel(), *B.shape)


@numba.njit
def subtract(C, D, A, B):
    (m, k), n = A.shape, len(B)
    blas.subtract_product(C.ravel(), C.shape[1], 1.0, A.ravel(), B.ravel(), m, n, k)
    blas.subtract_outer_products(D.ravel(), A.ravel(), A.ravel(), k, m)


@pytest.mark.parametrize(("m", "k"), [(9, 5), (301, 7), (50, 50), (61, 128), (300, 128)])
def test_pieces_make_up_the_whole(m, k, rng):
    A, T = rng.standard_normal((m, k)), rng.standard_normal((k, k)) / k
    divide(divided := A.copy(), T)
    assert np.allclose(divided.T, solve_triangular(T, A.T, lower=True, unit_diagonal=True))
    subtract(C := np.ones((m, k + 1)), D := np.ones((k, k)), A, T)
    assert np.allclose(C, np.c_[1 - A @ T.T, np.ones(m)])
    assert np.allclose(D, 1 - A.T @ A)


MESHES = """
import time, numpy as np, scipy.sparse as sp
from fastvi._linalg.assembly import as_matrix
from fastvi._linalg.factorisation import plan
def others():
    time.sleep(0.3)  # a thread that was woken spins for a while
    return time.process_time() - time.thread_time()
systems = []
for side in 8, 10, 13:
    line = sp.diags_array([-1.2, 2.2, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    systems.append(plan(as_matrix(sp.kronsum(sp.kronsum(line, line), line), "K"), np.inf))
before = others()
for system in systems:
    system.factor(np.zeros(len(system.free)), ~system.free)
print(others() - before)
"""


def test_middling_factorisations_wake_no_threads():
    assert float(run_python(MESHES)) < 0.01  # seconds
