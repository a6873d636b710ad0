"""A large sparse affine F in single precision, whose products move far less memory."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from fastvi_kernels import norms, vectors
from fastvi_kernels.linalg import sparse
from fastvi_kernels.scalars import Vector

from .._linalg.matrices import Sparse
from .._problem.evaluators import AffineEvaluator, Evaluator
from .._problem.model import Model

_LARGE = 500_000  # entries; a smaller matrix stays in the cache
_REFRESH = 32  # values between exact ones
_TINY = 1e-15  # below this size, a step could underflow


class Rounded(AffineEvaluator):
    """``F(x) = F(anchor) + M (x - anchor)``, with only the last term rounded.

    The anchor follows the iterates, so the error shrinks with their steps, and limits no accuracy.
    """

    M: Sparse

    def __init__(self, F: AffineEvaluator) -> None:
        super().__init__(F.M, F.q, F.tally)
        self._rounded = self.M.indptr, self.M.indices, self.M.data.astype(np.float32)
        self._anchor, self._at_anchor = np.empty((2, F.size))
        self._step, self._left = np.empty(F.size, np.float32), 0

    def evaluate(self, out: Vector, x: Vector) -> None:
        if self._left:
            self._left, self.tally.evaluations = self._left - 1, self.tally.evaluations + 1
            vectors.difference(self._step, x, self._anchor)
            sparse.product(out, *self._rounded, self._step, self._at_anchor)
            return
        super().evaluate(out, x)
        self._anchor[:], self._at_anchor[:] = x, out
        self._left = _REFRESH if _TINY < norms.largest(x) < 1 / _TINY else 0

    def split(self, sizes: Sequence[int]) -> list[Evaluator] | None:
        return [self] if len(sizes) == 1 else super().split(sizes)


def rounded(model: Model) -> Model:
    """For an equilibrated model. It stays as it is unless its matrix is large and sparse."""
    F = model.F
    if isinstance(F, AffineEvaluator) and isinstance(F.M, Sparse):
        return replace(model, F=Rounded(F)) if F.M.work >= max(_LARGE, 3 * F.size) else model
    return model
