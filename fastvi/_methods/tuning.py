"""The sizes of a problem from which the methods' default parameters follow."""

import math
from dataclasses import dataclass

import numpy as np
from fastvi_kernels.compiler.states import State
from fastvi_kernels.scalars import Vector

from .._linalg.matrices import norm
from .._problem.model import Model

FIRST_PATIENCE = 5
_POWER_ROUNDS = 8


@dataclass(slots=True)
class Tuning(State):
    """A ``Solver`` keeps it between solves."""

    lipschitz: float  # of F
    row_norm: float  # ‖A‖, or 1 if that is 0
    primal_weight: float  # the distance that the multipliers travel, over the distance that x does
    step: float = 0.0  # where backtracking has left it, if it has
    patience: int = FIRST_PATIENCE  # iterations before a steady step may grow

    @staticmethod
    def of(model: Model, x: Vector) -> "Tuning":
        lipschitz = model.F.lipschitz_estimate(x, model.domain)
        row_norm = model.A.norm(_POWER_ROUNDS) or 1.0
        stiffness = lipschitz or _stiffness_of_constant(model, x, row_norm)
        return Tuning(lipschitz, row_norm, stiffness / row_norm)


def _stiffness_of_constant(model: Model, x: Vector, row_norm: float) -> float:
    """Divide the size of a constant F by a guess at the distance to the solution."""
    Ax = model.A @ x
    violation = norm(Ax - np.minimum(np.maximum(Ax, model.lb), model.ub)) / row_norm
    distance = max(norm(x), violation) or math.sqrt(model.n)
    F_size = norm(model.F(x))
    if model.domain.has_terms:
        F_size += norm(
            model.domain.subgradient_sizes(np.full(model.n, distance / math.sqrt(model.n)))
        )
    return F_size / distance or 1.0
