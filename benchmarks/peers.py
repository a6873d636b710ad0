"""Other solvers behind one call: ``solver(data, accuracy)`` gives a solution and multipliers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import clarabel
import numpy as np
import osqp
import piqp
import scipy.sparse as sp
import scs
from fastvi_kernels.scalars import Vector

# A solver's own tolerance is not our residual, so each gets the loosest one that meets it.
ACCURACIES = (1e-6, 1e-7, 1e-8, 1e-10, 1e-12)
Answer = tuple[Vector, Vector]


class QP(NamedTuple):
    """Minimise ``x·Px/2 + q·x`` with ``l <= A x <= u``."""

    P: Any
    q: Vector
    A: Any
    l: Vector
    u: Vector


Prepared = Callable[[float], Answer]  # reformulating is done, and is not timed; set-up is


def _upper(P: Any) -> Any:
    return sp.csc_matrix(sp.triu(P))


def _conic(qp: QP) -> tuple[Any, Vector, int, Any]:
    """``A x + s = b`` with the equalities first, and the map from its duals to multipliers."""
    equal = qp.l == qp.u
    identity = sp.eye_array(len(equal), format="csr")
    above, below = ~equal & np.isfinite(qp.u), ~equal & np.isfinite(qp.l)
    pick = sp.vstack([identity[equal], identity[above], -identity[below]])
    b = np.concatenate([qp.u[equal], qp.u[above], -qp.l[below]])
    return sp.csc_matrix(pick @ qp.A), b, int(equal.sum()), sp.csr_array(-pick.T)


def with_osqp(qp: QP) -> Prepared:
    P, A = _upper(qp.P), sp.csc_matrix(qp.A)

    def solve(accuracy: float) -> Answer:
        solver = osqp.OSQP(algebra="builtin")
        settings = {"eps_abs": accuracy, "eps_rel": 0, "max_iter": 10**8, "polishing": True}
        solver.setup(P, qp.q, A, qp.l, qp.u, verbose=False, **settings)
        answer = solver.solve(raise_error=False)
        return answer.x, -answer.y

    return solve


def scs_solve(data: dict[str, Any], cones: dict[str, Any], accuracy: float) -> Any:
    return scs.solve(data, cones, eps_abs=accuracy, eps_rel=0, max_iters=10**8, verbose=False)


def with_scs(qp: QP) -> Prepared:
    A, b, equalities, back = _conic(qp)
    data = {"P": _upper(qp.P), "A": A, "b": b, "c": qp.q}

    def solve(accuracy: float) -> Answer:
        answer = scs_solve(data, {"z": equalities, "l": len(b) - equalities}, accuracy)
        return answer["x"], back @ answer["y"]

    return solve


def clarabel_solve(P: Any, q: Vector, A: Any, b: Vector, cones: list[Any], accuracy: float) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-2 * accuracy
    return clarabel.DefaultSolver(P, q, A, b, cones, settings).solve()


def with_clarabel(qp: QP) -> Prepared:
    (A, b, equalities, back), P = _conic(qp), _upper(qp.P)
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(b) - equalities)]

    def solve(accuracy: float) -> Answer:
        answer = clarabel_solve(P, qp.q, A, b, cones, accuracy)
        return np.array(answer.x), back @ np.array(answer.z)

    return solve


def with_piqp(qp: QP) -> Prepared:
    """The last rows must be the identity: it takes them as bounds."""
    n, rows = len(qp.q), sp.csr_array(qp.A)[: -len(qp.q)]
    l, u, dense = qp.l[:-n], qp.u[:-n], qp.P.nnz > 0.3 * n * n
    equal, other = l == u, (l < u) & (np.isfinite(l) | np.isfinite(u))
    form = (lambda matrix: matrix.toarray(order="F")) if dense else sp.csc_matrix
    data = form(qp.P), qp.q, form(rows[equal]), l[equal], form(rows[other]), l[other], u[other]

    def solve(accuracy: float) -> Answer:
        solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = accuracy
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0
        solver.setup(*data, qp.l[-n:], qp.u[-n:])
        solver.solve()
        found, multipliers = solver.result, np.zeros(len(l))
        multipliers[equal], multipliers[other] = -found.y, found.z_l - found.z_u
        return found.x.copy(), np.concatenate([multipliers, found.z_bl - found.z_bu])

    return solve


QP_SOLVERS = {"OSQP": with_osqp, "SCS": with_scs, "Clarabel": with_clarabel, "PIQP": with_piqp}
