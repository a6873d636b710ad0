"""The penalty H on the rows ``A x + B y = b``, and the steps of the multipliers that it weighs."""

import numpy as np
from fastvi_kernels import metrics, norms, predictions, vectors
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.scalars import Entries, Vector

from .._linalg.entries import compact
from .._linalg.matrices import Diagonal, Matrix
from .base import Method, Term
from .tuning import Tuning

Products = tuple[float, float, float, float, float]


class Penalty(State):
    """``H = scale · matrix``. A default one is the identity with a tuned scale."""

    scale: float
    norm: float  # of the matrix
    is_given: bool
    _entries: Entries  # of a diagonal matrix
    _b: Entries
    _multipliers: Vector
    _new_multipliers: Vector
    u: Vector

    def __init__(self, method: Method, given: Matrix | None) -> None:
        self.matrix = given or Diagonal(1.0, len(method.multipliers))
        self.scale = 1.0
        self.norm = given.norm() if given else 1.0
        self.is_given = given is not None
        self._entries = given.entries if isinstance(given, Diagonal) else self.norm
        self._b = compact(method.model.lb)
        self._multipliers = method.multipliers
        self._new_multipliers = method.new_multipliers
        self.u = np.empty(len(method.multipliers))

    @jitable
    def tune(self, tuning: Tuning) -> None:
        if not self.is_given:
            self.scale = tuning.primal_weight / tuning.row_norm

    @jitable
    def diagonal(self) -> Entries:
        return self._entries if self.is_given else self.scale

    @jitable
    def penalise(self, Ax: Term, By: Term) -> None:
        """Set ``u = λ - H (A x + B y - b)``."""
        H = self.diagonal()
        predictions.penalised_multipliers(
            self.u, self._multipliers, H, Ax[0], Ax[1], By[0], By[1], self._b
        )

    @jitable
    def step(self, tau: float, Ax: Term, new_Ax: Term, By: Term, new_By: Term) -> Products:
        """Set ``λ̃ = λ - τ H e``, with ``e = A x̃ + B ỹ - b``.

        With ``p = AΔx`` and ``q = BΔy``, return the H-products ee, ep, eq, pp and qq.
        """
        new, old, H = self._new_multipliers, self._multipliers, self.diagonal()
        products: Products = predictions.coupled_multipliers(
            new, old, H, tau, Ax[0], Ax[1], new_Ax[1], By[0], By[1], new_By[1], self._b
        )
        return products

    @jitable
    def write_metric(self, G: Vector, tau: float) -> None:
        """Write about the diagonal of ``(τH)⁻¹``."""
        metrics.set_inverse(G, 0.0, tau, self.diagonal())


class FullPenalty(Penalty):
    """A given H that is not diagonal."""

    def penalise(self, Ax: Term, By: Term) -> None:
        self.matrix.apply(self.u, self._b - Ax[0] * Ax[1] - By[0] * By[1], self._multipliers)

    def step(self, tau: float, Ax: Term, new_Ax: Term, By: Term, new_By: Term) -> Products:
        H, inner = self.matrix, norms.inner
        e = new_Ax[0] * new_Ax[1] + new_By[0] * new_By[1] - self._b
        p = Ax[0] * (Ax[1] - new_Ax[1])
        q = By[0] * (By[1] - new_By[1])
        He = H @ e
        vectors.weighted_sum(self._new_multipliers, 1.0, self._multipliers, -tau, He)
        with_e = inner(e, 1.0, He), inner(p, 1.0, He), inner(q, 1.0, He)
        return *with_e, inner(p, 1.0, H @ p), inner(q, 1.0, H @ q)
