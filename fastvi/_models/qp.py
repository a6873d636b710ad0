"""Convex quadratic programs."""

import numpy as np
import scipy.sparse as sp

from .._matrices import Dense, Diagonal, Matrix, Sparse

_ASYMMETRY = 1e-10  # of the largest entry: what rounding can explain


def symmetric_matrix(P: Matrix) -> Matrix:
    """``P`` if it is symmetric, or the symmetric matrix whose upper triangle it is."""
    if P.shape[0] != P.shape[1]:
        raise ValueError(f"P must be square, but has shape {P.shape}")
    if isinstance(P, Diagonal):
        return P
    if not P.explicit:
        u, v = np.random.default_rng(0).standard_normal((2, P.shape[0]))
        Pu = P @ u
        if abs(v @ Pu - u @ (P @ v)) <= 1e-8 * np.linalg.norm(Pu) * np.linalg.norm(v):
            return P
    elif isinstance(P, Dense):
        if np.abs(P.array - P.array.T).max() <= _ASYMMETRY * P.largest():
            return P
        if not np.tril(P.array, -1).any():
            return Dense(P.array + np.triu(P.array, 1).T)
    else:
        entries = P.to_sparse()
        if np.abs((entries - entries.T).data).max(initial=0.0) <= _ASYMMETRY * P.largest():
            return P
        if not sp.tril(entries, -1).nnz:
            return Sparse.from_scipy(entries + sp.triu(entries, 1).T)
    raise ValueError(
        "P must be symmetric or upper triangular; for a nonsymmetric operator, "
        "solve a Problem with Affine(M, q)"
    )
