"""Calls that BLAS gets in pieces."""

import numba
import numpy as np
import pytest
from fastvi_kernels.linalg import blas
from scipy.linalg import solve_triangular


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
