"""Minimise ``x·Px/2 + q·x`` with ``b - A x`` in a product of cones, and bounds on ``x``.

The rows come as zeros, nonnegatives, second-order cones and then PSD cones. Each of the last is its
upper triangle by columns, with √2 on the entries off the diagonal. The duals ``z`` lie in the dual
cones, with ``P x + q + Aᵀz`` the force on the bounds.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Vector

from .._driver.result import Result, Status
from .._linalg.assembly import slices
from .._problem.layout import Layout
from .._problem.operators import Affine
from .._problem.problem import Problem
from .._problem.residual import duality_gap
from .._problem.sets import Box, ConvexSet, Product, PSDCone, SecondOrderCone

_ROUGH_GAP = 1e-3  # of the objective


class Cones(NamedTuple):
    zero: int
    nonnegative: int
    second_order: list[int]
    psd: list[int]

    def parts(self) -> list[slice]:
        triangles = (side * (side + 1) // 2 for side in self.psd)
        return slices([self.zero, self.nonnegative, *self.second_order, *triangles])


@dataclass(frozen=True)
class ConeProgram:
    P: Any
    q: Vector
    A: Any
    b: Vector
    lower: Vector
    upper: Vector
    cones: Cones

    def is_rough(self, x: Vector, z: Vector) -> bool:
        """Far out on a cone, a small residual can go with a large duality gap."""
        Px = self.P @ x
        reduced_costs = Px + self.q + self.A.T @ z
        gap = duality_gap(Layout(len(x), self.lower, self.upper), x, reduced_costs)
        gap += abs(z @ (self.b - self.A @ x))  # the cones' share
        return bool(gap > _ROUGH_GAP * max(abs(x @ (Px / 2 + self.q)), 1.0))


class Answer(NamedTuple):
    """``z`` is the certificate of an infeasible program, and ``x`` that of an unbounded one."""

    result: Result
    x: Vector
    z: Vector
    is_rough: bool = False


def triangle(side: int) -> Any:
    """From a matrix's entries to its scaled triangle. The rows are orthonormal."""
    j, i = np.tril_indices(side)
    rows, weights = np.tile(np.arange(len(i)), 2), np.tile(np.where(i == j, 0.5, 0.5**0.5), 2)
    return sp.csr_array((weights, (rows, np.r_[i * side + j, j * side + i])), (len(i), side**2))


def _with_symmetry(program: ConeProgram, z: Vector) -> Vector:
    """A Hermitian constraint comes as ``[[R, -I], [I, R]]``. One of its duals has that form."""
    cones = program.cones
    for side, part in zip(cones.psd, cones.parts()[2 + len(cones.second_order) :], strict=True):
        if side % 2 == 0:
            R, J = triangle(side), sp.kron([[0, -1], [1, 0]], sp.eye_array(side // 2))
            turn = R @ sp.kron(J, J, format="csr") @ R.T
            data = sp.hstack([sp.csr_array(program.A)[part], program.b[part, None]], format="csr")
            if largest((turn @ data - data).data) <= 1e-12 * largest(data.data):
                z[part] = (z[part] + turn @ z[part]) / 2
    return z


class Statement:
    """The program as a ``Problem`` in ``v``: the variables that are kept, then the cones' slacks.

    A free variable that is an entry of a PSD matrix is replaced by that entry, so ``x = T v + t``.
    """

    def __init__(self, program: ConeProgram) -> None:
        cones, A, b, n = program.cones, sp.csr_array(program.A), program.b, len(program.q)
        A.eliminate_zeros()
        self._program = program
        self._linear = linear = cones.zero + cones.nonnegative
        maps = [sp.eye_array(sum(cones.second_order)), *map(triangle, cones.psd)]
        self._R = sp.block_diag(maps, format="csr")
        slacks = sp.vstack([sp.csr_array((linear, self._R.shape[1])), self._R], format="csr")

        single = np.flatnonzero(np.diff(A.indptr) == 1)
        single = single[single >= linear + sum(cones.second_order)]
        is_free = np.isinf(program.lower) & np.isinf(program.upper)
        single = single[is_free[A.indices[A.indptr[single]]]]
        replaced, firsts = np.unique(A.indices[A.indptr[single]], return_index=True)
        defining, kept = single[firsts], np.delete(np.arange(n), replaced)
        solved = sp.csr_array((1 / A.data[A.indptr[defining]], (replaced, defining)), (n, len(b)))
        self._T = sp.hstack(
            [sp.eye_array(n, format="csc")[:, kept], -solved @ slacks], format="csr"
        )
        self._t, self._kept = solved @ b, len(kept)

        remaining = np.delete(np.arange(len(b)), defining)
        if len(defining):
            rows = A @ self._T + sp.hstack([sp.csr_array((len(b), len(kept))), slacks])
            self._rows = sp.csr_array(rows)[remaining]
        else:  # the same, far sooner
            self._rows = sp.hstack([A, slacks], format="csr")
        upper = (b - A @ self._t)[remaining]
        lower = np.where((cones.zero <= remaining) & (remaining < linear), -np.inf, upper)
        sets: list[ConvexSet] = [Box(program.lower[kept], program.upper[kept])] if len(kept) else []
        shapes = {size: SecondOrderCone(size) for size in set(cones.second_order)}
        sets += [*map(shapes.__getitem__, cones.second_order), *map(PSDCone, cones.psd)]
        M, Pt = self._T.T @ program.P @ self._T, program.P @ self._t
        self._F = Affine(M if M.nnz else 0.0, self._T.T @ (program.q + Pt))
        constant = self._t @ (program.q + Pt / 2)
        self.problem = Problem(
            self._F, Product(*sets), (self._rows, lower, upper), constant=constant
        )

    def answer(self, result: Result) -> Answer:
        """A cone's dual is the force on its slack."""
        proves = result.status is Status.infeasible and result.certificate is not None
        y = result.certificate if proves else result.multipliers
        assert y is not None
        forces = (0.0 if proves else self._F(result.x)) - self._rows.T @ y
        z = np.r_[0.0 - y[: self._linear], self._R @ forces[self._kept :]]
        return Answer(result, self._T @ result.x + self._t, _with_symmetry(self._program, z))
