"""Solves a cone program and, if that fails, looks for a certificate that it has no solution."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Vector

from .._driver.result import ADVICE, Result, Status
from .._problem.layout import recession_bounds, support
from .._solver.solver import solve
from .cone_programs import Answer, ConeFormulation, ConeProgram, Cones, whole_matrix
from .cone_units import ConeUnits

# The tolerance and the iteration limit of the solves that look for a certificate.
_CERTIFICATE_TOL = 1e-12
_CERTIFICATE_MAXITER = 20_000
# These three are relative to the data, which are normalised to a size of 1.
_POSITIVE = 1e-6  # a certificate and its margin must be above this
_FEASIBLE = 1e-2 * _POSITIVE  # a program whose least violation is below this counts as feasible
_RADIUS = 1e8  # in spite of its errors, a certificate must rule out all points up to this size


def solve_cone_program(program: ConeProgram, warm: Result | None, **options: Any) -> Answer:
    """Solve a cone program, starting from the earlier result ``warm`` if its sizes fit."""
    if not len(program.q):
        return _without_variables(program, **options)
    units = ConeUnits(program)
    return units.restored(_solve_or_certify(units.program, warm, options))


def _solve_or_certify(program: ConeProgram, warm: Result | None, options: dict[str, Any]) -> Answer:
    formulation = ConeFormulation(program)
    problem = formulation.problem
    if warm and (len(warm.x), len(warm.multipliers)) == (problem.size, problem.rows):
        options.setdefault("x0", warm)
    result = solve(problem, **options)
    answer = formulation.answer(result)
    if result.success and not problem._layout.is_box:
        return answer._replace(is_inaccurate=program.is_inaccurate(answer.x, answer.z))
    # Without cones, the solve has already made an exact search for a certificate.
    if problem._layout.is_box or result.status not in (Status.stalled, Status.diverged):
        return answer
    seconds = options.get("time_limit")
    # The search takes up to two solves, which share the time that is left.
    limit = None if seconds is None else max(seconds - result.time, 0.0) / 2
    return _diagnosed(_normalised(program), answer, limit)


def _without_variables(program: ConeProgram, **options: Any) -> Answer:
    """Solve a program without variables by adding one, fixed at zero, as ``Problem`` needs."""
    zero = np.zeros(1)
    P = sp.csr_array((1, 1))
    A = sp.csr_array((len(program.b), 1))
    padded = ConeProgram(P, zero, A, program.b, zero, zero, program.cones)
    return solve_cone_program(padded, None, **options)._replace(x=np.zeros(0))


def _normalised(program: ConeProgram) -> ConeProgram:
    """Scale the right-hand side and the cost to a size of 1, which changes no certificate."""
    length = largest(np.r_[program.b, np.clip(0.0, program.lower, program.upper)]) or 1.0
    sides = {name: getattr(program, name) / length for name in ("b", "lower", "upper")}
    return replace(program, q=program.q / (largest(program.q) or 1.0), **sides)


def _solve_accurately(program: ConeProgram, limit: float | None) -> Answer:
    formulation = ConeFormulation(program)
    result = solve(
        formulation.problem, tol=_CERTIFICATE_TOL, maxiter=_CERTIFICATE_MAXITER, time_limit=limit
    )
    return formulation.answer(result)


def _diagnosed(program: ConeProgram, failed: Answer, limit: float | None) -> Answer:
    """Add a certificate of infeasibility or unboundedness to a failed answer, if one is found.

    Each candidate comes from a projection problem, which always has a solution.
    """
    nearest = _least_violation(program, limit)
    z = nearest.z
    if _proves_infeasible(program, z):
        return _with_certificate(failed._replace(z=z / largest(z)), Status.infeasible)

    violation = largest(nearest.x[len(program.q) :])
    is_feasible = violation <= _FEASIBLE and nearest.result.residual <= _POSITIVE
    if not is_feasible:
        return failed
    recession = _recession_program(program)
    d = _solve_accurately(recession, limit).x
    if _proves_unbounded(recession, d):
        return _with_certificate(failed._replace(x=d / largest(d)), Status.no_solution)
    return failed


def _least_violation(program: ConeProgram, limit: float | None) -> Answer:
    """Minimise ``‖r‖²`` over ``(x, r)``, with ``b - A x - r`` in the cones."""
    m, n = program.A.shape
    unbounded = np.full(m, np.inf)
    relaxed = ConeProgram(
        sp.diags_array(np.repeat([0.0, 1.0], [n, m])),
        np.zeros(n + m),
        sp.hstack([sp.csr_array(program.A), sp.eye_array(m)]),
        program.b,
        np.r_[program.lower, -unbounded],
        np.r_[program.upper, unbounded],
        program.cones,
    )
    return _solve_accurately(relaxed, limit)


def _proves_infeasible(program: ConeProgram, z: Vector) -> bool:
    """Say whether ``z`` is in the dual cones, with ``z·(b - A x) < 0`` within all the bounds."""
    if not largest(z) > _POSITIVE:
        return False
    direction = -(sp.csr_array(program.A).T @ z)
    terms = support(direction, program.lower, program.upper)
    # An entry of the direction that meets no bound should be zero, so it counts as error.
    error = np.abs(direction[np.isinf(terms)]).sum() + _distance(z, program.cones, dual=True)
    margin = -(terms[np.isfinite(terms)].sum() + program.b @ z)
    return bool(margin > max(_RADIUS * error, _POSITIVE * largest(z)))


def _recession_program(program: ConeProgram) -> ConeProgram:
    """State the projection of ``-q`` onto the recession directions ``d`` that have ``P d = 0``."""
    lower = recession_bounds(program.lower)
    upper = recession_bounds(program.upper)
    rows_of_P = sp.csr_array(program.P)[np.flatnonzero(program.P.diagonal())]
    rows = sp.vstack([rows_of_P, sp.csr_array(program.A)], format="csr")
    cones = program.cones._replace(zero=program.cones.zero + rows_of_P.shape[0])
    identity = sp.eye_array(len(program.q))
    return ConeProgram(identity, program.q, rows, np.zeros(rows.shape[0]), lower, upper, cones)


def _proves_unbounded(recession: ConeProgram, d: Vector) -> bool:
    """Say whether ``d`` is feasible in the recession program, and lowers the objective."""
    rows = recession.A
    # The error is relative to the entries that d meets, so that other large ones cannot hide it.
    terms = largest(abs(rows) @ np.abs(d))
    error = _distance(-(rows @ d), recession.cones) * largest(d) / (terms or 1.0)
    if not largest(d) > _POSITIVE:
        return False
    return bool(-(recession.q @ d) > max(_RADIUS * error, _POSITIVE * largest(d)))


def _distance(s: Vector, cones: Cones, *, dual: bool = False) -> float:
    """Estimate how far ``s`` lies outside the cones, or outside their duals."""
    equal, positive, *parts = (s[part] for part in cones.parts())
    margins = [0.0 if dual else -largest(equal), positive.min(initial=0.0)]
    margins += [part[0] - np.linalg.norm(part[1:]) for part in parts[: len(cones.second_order)]]
    for side, part in zip(cones.psd, parts[len(cones.second_order) :], strict=True):
        margins.append(np.linalg.eigvalsh(whole_matrix(part, side))[0])
    return float(-min(margins))


def _with_certificate(answer: Answer, status: Status) -> Answer:
    certificate = -answer.z if status is Status.infeasible else answer.x
    result = replace(answer.result, status=status, message=ADVICE[status], certificate=certificate)
    return answer._replace(result=result)
