"""Proves that a problem is infeasible or has no solution.

The drift of the iterates, or a linear program, proposes a proof. Nothing is reported until it has
been verified on the data.
"""

import time
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector

from .._driver.result import Status, Verdict
from .._driver.stage import Ending, Outcome
from .._linalg.matrices import Diagonal
from .._methods.scaling import Scaling
from .._newton.kkt import KKT
from .._newton.sign_split import SignSplit
from .._problem.evaluators import AffineEvaluator, Tally
from .._problem.kinds.norms import L1Norms
from .._problem.layout import support
from .._problem.model import Model, Point
from . import cone_certificates

MOST_NONZEROS = 200_000  # beyond this a linear program could outlast the solve
_SIMPLEX_WORK = 2e9  # pivots times nonzeros: about four seconds
_MOST_PIVOTS = 20  # for each row and variable; the simplex method needs a few, unless it cycles
_DRIFTING = 1e-3  # of the largest drift: entries below it have come to rest
_ROUNDING = 1e-12  # of the terms of a sum: what counts as zero
_MARGIN = 1e-9  # of the terms of a sum: what counts as positive
_NOISE = 1e-15  # of the bound furthest from zero: what a bound meant as zero may be


class _CutShort(Exception):
    """The linear program was too large, or did not finish. Its text says which."""


class _Inequalities(NamedTuple):
    """``z`` within ``box`` and ``B z`` within ``rows``. Each has a lower and an upper row."""

    B: Any
    box: Vector
    rows: Vector

    def refuted_by(self, y: Vector) -> bool:
        """Farkas: whether ``y·Bz`` over the box stays below ``y·s`` for all ``s`` in the rows."""
        return self.is_below(support(_combined_rows(self.B, y), *self.box), y)

    def is_below(self, reach: Vector, y: Vector) -> bool:
        """By a margin that the rounding of the largest right-hand side could not explain."""
        terms, (lower, upper) = np.r_[reach, support(-y, *self.rows)], np.c_[self.box, self.rows]
        noise = _NOISE * np.abs(np.clip(0.0, lower, upper)).max() * np.abs(y).max(initial=0.0)
        return bool(terms.sum() < -_MARGIN * np.abs(terms).sum() - noise)

    def violation_dual(self, deadline: float) -> tuple[Vector | None, bool]:
        """The duals of the least total violation, and whether that is zero."""
        from scipy.optimize import linprog

        B, (m, n) = self.B, self.B.shape
        if not m:
            return None, True
        if B.nnz > MOST_NONZEROS:
            raise _CutShort(f"its linear program is past {MOST_NONZEROS:,} nonzeros")
        if not np.isfinite(B.data).all() or np.isnan(self.box).any() or np.isnan(self.rows).any():
            raise _CutShort("the data overflowed")
        identity, positive = sp.eye_array(m), np.repeat([[0.0], [np.inf]], 2 * m, axis=1)
        answer = linprog(
            np.concatenate([np.zeros(n + m), np.ones(2 * m)]),
            A_eq=sp.hstack([B, -identity, identity, -identity]),
            b_eq=np.zeros(m),
            bounds=np.hstack([self.box, self.rows, positive]).T,
            method="highs-ds",
            options={
                "maxiter": min(int(_SIMPLEX_WORK / (B.nnz + 4 * m)), _MOST_PIVOTS * (m + n)),
                "time_limit": max(deadline - time.perf_counter(), 1e-3),
                "primal_feasibility_tolerance": 1e-10,
                "dual_feasibility_tolerance": 1e-10,
            },
        )
        if answer.status != 0:
            cause = "reached its limit on pivots or time" if answer.status == 1 else "failed"
            raise _CutShort(f"its linear program {cause}")
        z = np.clip(answer.x[:n], *self.box)
        violation = np.abs(B @ z - np.clip(B @ z, *self.rows))
        met = (violation <= _MARGIN * (1.0 + abs(B) @ np.abs(z))).all()
        return answer.eqlin.marginals, bool(met)

    def refutation(self, drift: Vector | None, deadline: float) -> tuple[Vector | None, bool]:
        """A verified proof that there is no such ``z``; and whether one was found instead.

        With a drift, only the rows that it marks are searched, which is far quicker.
        """
        chosen = np.arange(self.B.shape[0]) if drift is None else np.flatnonzero(drift)
        subset = _Inequalities(self.B[chosen], self.box, self.rows[:, chosen])
        duals, met = subset.violation_dual(deadline)
        if duals is None:
            return None, met
        y = np.zeros(self.B.shape[0])
        y[chosen] = _tidied(duals, subset.rows, _ROUNDING)
        return (y, False) if self.refuted_by(y) else (None, met)


def _combined_rows(B: Any, y: Vector) -> Vector:
    """Return ``Bᵀ y``, with zero for each entry that is within the rounding of its terms."""
    combination: Vector = B.T @ y
    combination[np.abs(combination) <= _ROUNDING * (abs(B).T @ np.abs(y))] = 0.0
    return combination


def _tidied(y: Vector, rows: Vector, least: float) -> Vector:
    """Without entries that are tiny, or that lean on an infinite bound."""
    y = np.where(np.isfinite(support(-y, *rows)) & np.isfinite(y), y, 0.0)
    return np.where(np.abs(y) > least * np.abs(y).max(initial=0.0), y, 0.0)


def _normalised(proof: Vector) -> Vector:
    """Its largest entry is 1, and entries that differ only by the rounding of units are equal."""
    mantissas, exponents = np.frexp(proof / np.abs(proof).max())
    return np.ldexp(np.round(np.ldexp(mantissas, 48)), exponents - 48)


def _infeasibility(
    model: Model, drift: Point | None, deadline: float
) -> tuple[Vector | None, bool]:
    """Row weights that prove it; and, for a polyhedron, whether a feasible point was found."""
    n, m = model.n, model.m
    zero = AffineEvaluator(Diagonal(0.0, n), 0.0, Tally())
    lifted = KKT(Scaling(Model(zero, model.domain, model.A, model.lb, model.ub, model.blocks)))
    box, rows = np.array(model.domain.bounding_box()), lifted.bounds[:, n:]
    system, marked = _Inequalities(lifted.A.to_sparse(), box, rows), None
    if drift is not None:
        y = _tidied(drift[1], rows[:, :m], _DRIFTING)
        reach = model.domain.support(_combined_rows(model.A.to_sparse(), y))
        if system._replace(rows=rows[:, :m]).is_below(reach, y):
            return y, False
        marked = np.concatenate([y, np.ones(lifted.size - n - m)])
    found, feasible = system.refutation(marked, deadline)
    return None if found is None else found[:m], feasible and drift is None


def _escape(scaling: Scaling, drift: Point | None, deadline: float) -> Vector | None:
    """Look for a direction that proves that there is no solution.

    Any solution is feasible, and has reduced costs and multipliers of the right signs. Those
    conditions are linear, and for a monotone M they also imply that a solution exists. Return the
    part of their Farkas certificate that belongs to ``x``.
    """
    kkt = KKT(scaling)
    signs = np.where(np.isfinite(kkt.bounds[::-1]), [[-np.inf], [np.inf]], 0.0)
    is_variable = np.arange(kkt.size) < kkt.n
    unknowns = np.where(is_variable, kkt.bounds, signs)
    images = np.where(is_variable, signs, kkt.bounds)
    marked = None
    if drift is not None:
        moving = _tidied(drift[0], images[:, : kkt.n], _DRIFTING)
        marked = np.concatenate([moving, abs(kkt.A.to_sparse()) @ np.abs(moving)])
    system = _Inequalities(kkt.K.to_sparse(), unknowns, images - kkt.p)
    found = system.refutation(marked, deadline)[0]
    return found[: kkt.n] if found is not None and found[: kkt.n].any() else None


def _on_curved_sets(scaling: Scaling, deadline: float) -> tuple[Verdict | None, bool]:
    """Return a proof, and whether a feasible point was found."""
    model, F = scaling.model, scaling.model.F
    y, is_feasible = None, True  # a domain without rows is never empty
    if model.m:
        y, is_feasible = cone_certificates.infeasibility(model, deadline)
    if y is not None:
        y = scaling.outward((np.zeros(model.n), y), clip=False)[1]
        return Verdict(Status.infeasible, certificate=_normalised(y)), False
    if is_feasible and isinstance(F, AffineEvaluator) and F.M.explicit:
        d = cone_certificates.escape(model, F, deadline)
        if d is not None:
            d = scaling.outward((d, np.zeros(model.m)), clip=False)[0]
            return Verdict(Status.no_solution, certificate=_normalised(d)), True
    return None, is_feasible


def _certificate(scaling: Scaling, drift: Point | None, deadline: float) -> Verdict | None:
    """``drift`` is the recent movement of the iterates, scaled. None searches everything."""
    if isinstance(scaling.model.F, AffineEvaluator) and scaling.model.domain.family(L1Norms):
        scaling = SignSplit(scaling)
        drift = drift and (scaling.split(drift[0]), drift[1])
    model, F = scaling.model, scaling.model.F
    if not model.A.explicit:
        return None
    origin = np.zeros(model.n), np.zeros(model.m)
    if drift is None and model.domain.has_barrier and not model.domain.is_polyhedron:
        verdict, is_feasible = _on_curved_sets(scaling, deadline)
        if verdict or is_feasible:
            return verdict
    y, feasible = None, True
    if model.m:
        y, feasible = _infeasibility(model, drift, deadline)
    if (
        y is None
        and model.domain.is_polyhedron
        and isinstance(F, AffineEvaluator)
        and not F.M.is_matrix_free
    ):
        d = _escape(scaling, drift, deadline) if feasible or drift else None
        if d is not None and not feasible:
            y, feasible = _infeasibility(model, None, deadline)
        if d is not None and feasible:
            terms = np.zeros(model.n)
            F.M.add_terms(terms, np.abs(d))
            bends = d @ (F.M @ d) < -_MARGIN * (np.abs(d) @ terms)
            d = scaling.outward((d, origin[1]), clip=False)[0]
            detail = "F is not monotone along the certificate." if bends else ""
            return Verdict(Status.no_solution, detail, _normalised(d))
    if y is None:
        return None
    y = scaling.outward((origin[0], y), clip=False)[1]
    return Verdict(Status.infeasible, certificate=_normalised(y))


def search(scaling: Scaling, drift: Point | None, deadline: float) -> Outcome:
    """Look for a proof along the drift of the iterates, or without one everywhere."""
    try:
        proof = _certificate(scaling, drift, deadline)
    except _CutShort as cause:
        if drift is not None:
            return Outcome(Ending.no_proof)
        ending = Ending.interrupted if time.perf_counter() >= deadline else Ending.no_proof
        note = f"The search for a proof that there is no solution was cut short: {cause}."
        return Outcome(ending, Verdict(Status.stalled, note))
    return Outcome(Ending.proof, proof) if proof else Outcome(Ending.no_proof)
