"""Minimise ``x·Px/2 + q·x`` with ``b - A x`` in a product of cones, and bounds on ``x``.

The rows come as zeros, nonnegatives, second-order cones and then PSD cones. Each of the last is its
upper triangle by columns, with √2 on the entries off the diagonal. The duals ``z`` lie in the dual
cones, with ``P x + q + Aᵀz`` the force on the bounds.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector
from fastvi_kernels.vectors import largest

from .._driver.result import ADVICE, Result, Status
from .._problem.layout import support
from .._problem.operators import Affine
from .._problem.problem import Problem
from .._problem.sets import Box, ConvexSet, Product, PSDCone, SecondOrderCone
from .._solver.solver import solve

_ACCURACY = 1e-9  # of the solves that look for a certificate
_ZERO, _POSITIVE = 1e-7, 1e-5  # of the terms of a certificate's sums


class Cones(NamedTuple):
    zero: int
    nonnegative: int
    second_order: list[int]
    psd: list[int]


@dataclass(frozen=True)
class ConeProgram:
    P: Any
    q: Vector
    A: Any
    b: Vector
    lower: Vector
    upper: Vector
    cones: Cones


class Answer(NamedTuple):
    """``z`` is the certificate of an infeasible program, and ``x`` that of an unbounded one."""

    result: Result
    x: Vector
    z: Vector


def _triangle(side: int) -> Any:
    """From a matrix's entries to its scaled triangle. The rows are orthonormal."""
    j, i = np.tril_indices(side)
    rows, weights = np.tile(np.arange(len(i)), 2), np.tile(np.where(i == j, 0.5, 0.5**0.5), 2)
    return sp.csr_array((weights, (rows, np.r_[i * side + j, j * side + i])), (len(i), side**2))


class _Statement:
    """The program as a ``Problem`` in ``v``: the variables that are kept, then the cones' slacks.

    A free variable that is an entry of a PSD matrix is replaced by that entry, so ``x = T v + t``.
    """

    def __init__(self, program: ConeProgram) -> None:
        cones, A, b, n = program.cones, sp.csr_array(program.A), program.b, len(program.q)
        A.eliminate_zeros()
        self._linear = linear = cones.zero + cones.nonnegative
        maps = [sp.eye_array(sum(cones.second_order)), *map(_triangle, cones.psd)]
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

        rows = sp.hstack([A, slacks], format="csr")
        if len(defining):
            rows = A @ self._T + sp.hstack([sp.csr_array((len(b), len(kept))), slacks])
        remaining = np.delete(np.arange(len(b)), defining)
        upper = (b - A @ self._t)[remaining]
        lower = np.where((cones.zero <= remaining) & (remaining < linear), -np.inf, upper)
        sets: list[ConvexSet] = [Box(program.lower[kept], program.upper[kept])] if len(kept) else []
        shapes = {size: SecondOrderCone(size) for size in set(cones.second_order)}
        sets += [*map(shapes.__getitem__, cones.second_order), *map(PSDCone, cones.psd)]
        M, Pt = self._T.T @ program.P @ self._T, program.P @ self._t
        self._F = Affine(M if M.nnz else 0.0, self._T.T @ (program.q + Pt))
        self._rows = sp.csr_array(rows)[remaining] if len(defining) else rows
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
        return Answer(result, self._T @ result.x + self._t, z)


def solve_cone_program(program: ConeProgram, warm: Result | None, **options: Any) -> Answer:
    """``warm`` is the start if it fits."""
    statement = _Statement(program)
    problem = statement.problem
    if warm and (len(warm.x), len(warm.multipliers)) == (problem.size, problem.rows):
        options.setdefault("x0", warm)
    answer = statement.answer(result := solve(problem, **options))
    if problem._layout.is_box or result.status not in (Status.stalled, Status.diverged):
        return answer
    seconds = options.get("time_limit")
    limit = None if seconds is None else max(seconds - result.time, 0.0) / 2
    return _diagnosed(_normalised(program), answer, limit)


def _normalised(program: ConeProgram) -> ConeProgram:
    """With the same certificates, and a right-hand side and a cost of size 1."""
    length = largest(np.r_[program.b, np.clip(0.0, program.lower, program.upper)]) or 1.0
    sides = {name: getattr(program, name) / length for name in ("b", "lower", "upper")}
    return replace(program, q=program.q / (largest(program.q) or 1.0), **sides)


def _solved(program: ConeProgram, limit: float | None) -> Answer:
    statement = _Statement(program)
    return statement.answer(
        solve(statement.problem, tol=_ACCURACY, maxiter=20_000, time_limit=limit)
    )


def _diagnosed(program: ConeProgram, failed: Answer, limit: float | None) -> Answer:
    """Each certificate is the solution of a projection, which always has one."""
    A, (m, n), cones = sp.csr_array(program.A), program.A.shape, program.cones
    unbounded = np.full(m, np.inf)
    # The least violation r, with b - A x - r in the cones.
    nearest = _solved(
        ConeProgram(
            sp.diags_array(np.repeat([0.0, 1.0], [n, m])),
            np.zeros(n + m),
            sp.hstack([A, sp.eye_array(m)]),
            program.b,
            np.r_[program.lower, -unbounded],
            np.r_[program.upper, unbounded],
            cones,
        ),
        limit,
    )
    z = nearest.z
    if largest(z) > _POSITIVE and _is_in_cones(z, cones, dual=True):
        pull = -(A.T @ z)
        pull[np.abs(pull) <= _ZERO * largest(z) * (abs(A).T @ np.ones(m))] = 0.0
        terms = np.r_[support(pull, program.lower, program.upper), program.b * z]
        if terms.sum() < -_POSITIVE * np.abs(terms).sum():
            return _proved(failed._replace(z=z / largest(z)), Status.infeasible)
    if not nearest.result.success or largest(nearest.x[n:]) > _ZERO:
        return failed
    # The steepest direction d that stays feasible and meets no curvature.
    lower, upper = (
        np.where(np.isfinite(side), 0.0, side) for side in (program.lower, program.upper)
    )
    flat = sp.csr_array(program.P)[np.flatnonzero(program.P.diagonal())]
    rows, cones = (
        sp.vstack([flat, A], format="csr"),
        cones._replace(zero=cones.zero + flat.shape[0]),
    )
    zeros = np.zeros(rows.shape[0])
    d = _solved(ConeProgram(sp.eye_array(n), program.q, rows, zeros, lower, upper, cones), limit).x
    noise = _ZERO * largest(d) * largest(rows.data)
    if program.q @ d < -_POSITIVE * largest(d) < -(_POSITIVE**2) and _is_in_cones(
        -(rows @ d), cones, noise
    ):
        return _proved(failed._replace(x=d / largest(d)), Status.no_solution)
    return failed


def _is_in_cones(
    s: Vector, cones: Cones, noise: float | None = None, *, dual: bool = False
) -> bool:
    zero, nonnegative, second_order, psd = cones
    sizes = zero, nonnegative, *second_order, *(side * (side + 1) // 2 for side in psd)
    equal, positive, *parts = np.split(s, np.cumsum(sizes)[:-1])
    margins = [0.0 if dual else -largest(equal), positive.min(initial=0.0)]
    margins += [part[0] - np.linalg.norm(part[1:]) for part in parts[: len(second_order)]]
    for side, part in zip(psd, parts[len(second_order) :], strict=True):
        margins.append(np.linalg.eigvalsh((_triangle(side).T @ part).reshape(side, side))[0])
    return bool(min(margins) >= -(_ZERO * largest(s) if noise is None else noise))


def _proved(answer: Answer, status: Status) -> Answer:
    proof = -answer.z if status is Status.infeasible else answer.x
    result = replace(answer.result, status=status, message=ADVICE[status], certificate=proof)
    return answer._replace(result=result)
