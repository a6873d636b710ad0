"""Solves a cone program and, if that fails, looks for a proof that it has no solution."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Vector

from .._driver.result import ADVICE, Result, Status
from .._problem.layout import support
from .._solver.solver import solve
from .cone_programs import Answer, ConeProgram, Cones, Statement, whole_matrix
from .cone_units import ConeUnits

_ACCURACY = 1e-12  # of the solves that look for a certificate
_POSITIVE = 1e-6  # of the data
_REACH = 1e8  # times the data: a certificate's errors must rule out all points up to this size


def solve_cone_program(program: ConeProgram, warm: Result | None, **options: Any) -> Answer:
    """``warm`` is the start if it fits."""
    if not len(program.q):
        return _without_variables(program, **options)
    units = ConeUnits(program)
    return units.restored(_solved_or_refuted(units.program, warm, options))


def _solved_or_refuted(
    program: ConeProgram, warm: Result | None, options: dict[str, Any]
) -> Answer:
    statement = Statement(program)
    problem = statement.problem
    if warm and (len(warm.x), len(warm.multipliers)) == (problem.size, problem.rows):
        options.setdefault("x0", warm)
    answer = statement.answer(result := solve(problem, **options))
    if result.success and not problem._layout.is_box:
        return answer._replace(is_rough=program.is_rough(answer.x, answer.z))
    if problem._layout.is_box or result.status not in (Status.stalled, Status.diverged):
        return answer
    seconds = options.get("time_limit")
    limit = None if seconds is None else max(seconds - result.time, 0.0) / 2
    return _diagnosed(_normalised(program), answer, limit)


def _without_variables(program: ConeProgram, **options: Any) -> Answer:
    """A ``Problem`` needs a variable, so this one gets one that is fixed at zero."""
    zero = np.zeros(1)
    P, A = sp.csr_array((1, 1)), sp.csr_array((len(program.b), 1))
    padded = ConeProgram(P, zero, A, program.b, zero, zero, program.cones)
    return solve_cone_program(padded, None, **options)._replace(x=np.zeros(0))


def _normalised(program: ConeProgram) -> ConeProgram:
    """With the same certificates, and a right-hand side and a cost of size 1."""
    length = largest(np.r_[program.b, np.clip(0.0, program.lower, program.upper)]) or 1.0
    sides = {name: getattr(program, name) / length for name in ("b", "lower", "upper")}
    return replace(program, q=program.q / (largest(program.q) or 1.0), **sides)


def _solved(program: ConeProgram, limit: float | None) -> Answer:
    statement = Statement(program)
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
    if largest(z) > _POSITIVE:
        terms = support(pull := -(A.T @ z), program.lower, program.upper)
        error = np.abs(pull[np.isinf(terms)]).sum() + _distance(z, cones, dual=True)
        margin = -(terms[np.isfinite(terms)].sum() + program.b @ z)
        if margin > max(_REACH * error, _POSITIVE * largest(z)):
            return _proved(failed._replace(z=z / largest(z)), Status.infeasible)
    if not largest(nearest.x[n:]) <= 1e-2 * _POSITIVE or not nearest.result.residual <= _POSITIVE:
        return failed
    # The steepest direction d that stays feasible and meets no curvature.
    lower, upper = (
        np.where(np.isfinite(side), 0.0, side) for side in (program.lower, program.upper)
    )
    flat = sp.csr_array(program.P)[np.flatnonzero(program.P.diagonal())]
    rows = sp.vstack([flat, A], format="csr")
    cones = cones._replace(zero=cones.zero + flat.shape[0])
    zeros = np.zeros(rows.shape[0])
    d = _solved(ConeProgram(sp.eye_array(n), program.q, rows, zeros, lower, upper, cones), limit).x
    terms = largest(abs(rows) @ np.abs(d))  # large entries that d does not meet excuse nothing
    error = _distance(-(rows @ d), cones) * largest(d) / (terms or 1.0)
    if largest(d) > _POSITIVE and -(program.q @ d) > max(_REACH * error, _POSITIVE * largest(d)):
        return _proved(failed._replace(x=d / largest(d)), Status.no_solution)
    return failed


def _distance(s: Vector, cones: Cones, *, dual: bool = False) -> float:
    """About how far ``s`` lies outside the cones, or outside their duals."""
    equal, positive, *parts = (s[part] for part in cones.parts())
    margins = [0.0 if dual else -largest(equal), positive.min(initial=0.0)]
    margins += [part[0] - np.linalg.norm(part[1:]) for part in parts[: len(cones.second_order)]]
    for side, part in zip(cones.psd, parts[len(cones.second_order) :], strict=True):
        margins.append(np.linalg.eigvalsh(whole_matrix(part, side))[0])
    return float(-min(margins))


def _proved(answer: Answer, status: Status) -> Answer:
    proof = -answer.z if status is Status.infeasible else answer.x
    result = replace(answer.result, status=status, message=ADVICE[status], certificate=proof)
    return answer._replace(result=result)
