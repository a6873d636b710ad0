"""Evaluators of operators. Each solve has its own, which count the evaluations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.projections import project_box
from fastvi_kernels.scalars import Entries, Vector, at

from .._inputs.caching import cached_property
from .._inputs.labels import Labels, aligned, matched_square
from .._inputs.user_code import call_user
from .._inputs.values import NotFiniteError, flat, is_single, real_array
from .._linalg.assembly import as_matrix, block_diagonal, sized, slices
from .._linalg.entries import concatenated, spread
from .._linalg.maps import PowerIteration
from .._linalg.matrices import Diagonal, Matrix, norm, signs
from .layout import Layout
from .probes import Probe
from .stencils import EPSILON, SINGLE_EPSILON

UserFunction = Callable[[Vector], Any]
_LIPSCHITZ_PRODUCTS = 4  # the products with a matrix that estimate its Lipschitz constant
_LIPSCHITZ_REACH = 0.01  # times the size of x: the distance at which a callable's is estimated
_MOST_ASSUMED_FULL = 100  # variables of a block without a pattern; a larger block's is detected


@dataclass(slots=True)
class Tally(State):
    """The count of evaluations, which all the evaluators of one solve share."""

    evaluations: int = 0


class Evaluator(State, ABC):
    """An operator of a known size, as the methods call it."""

    size: int
    tally: Tally
    noise: Vector | None = None  # how far off the last value may be, if it came from differences
    precision = EPSILON  # the relative rounding error of its values
    has_jacobian = False
    sparsity: Any = None  # the caller's pattern of the Jacobian

    @abstractmethod
    @jitable
    def evaluate(self, out: Vector, x: Vector) -> None:
        """Write ``F(x)`` into ``out``."""

    def __call__(self, x: Vector) -> Vector:
        out = np.empty(self.size)
        self.evaluate(out, x)
        return out

    def jacobian(self, x: Vector) -> Matrix | None:
        """Return the Jacobian, or None if it is unknown or not finite."""
        return None

    def diagonal(self, x: Vector) -> Vector | None:
        """Return the caller's estimate of the Jacobian's diagonal, or None if there is none."""
        return None

    def missing_derivative(self) -> str:
        """Return the advice for a failed solve that had no Jacobian."""
        return "If the model is right, giving the Jacobian of F, as jac, may help."

    def scaled(self, left: Vector, right: Vector, domain: Layout) -> Evaluator:
        """Return the operator ``x -> left * F(right * x)``. F is defined on ``domain``."""
        return ScaledEvaluator(self, left, right, domain)

    def split(self, sizes: Sequence[int]) -> list[Evaluator] | None:
        """Return an operator for each block, or None if F is not known to be separable."""
        return [self] if len(sizes) == 1 else None

    def is_separable(self, sizes: Sequence[int]) -> bool:
        """Return whether ``split`` would succeed."""
        return self.split(sizes) is not None

    def lipschitz_estimate(
        self, x: Vector, domain: Layout, reach: float = _LIPSCHITZ_REACH
    ) -> float:
        """Estimate the Lipschitz constant, from points within a relative ``reach`` of ``x``."""
        length = reach * max(1.0, float(np.abs(x).max(initial=0.0)))
        probe = Probe(self, domain, x, np.full(self.size, length))
        direction = signs(self.size)
        steepest = 0.0
        for y in (probe.point(direction), probe.point(-direction)):
            distance = norm(y - probe.x)
            change = norm(self(y) - probe.Fx) if distance else 0.0
            if 0.0 < change < np.inf:
                steepest = max(steepest, change / distance)
        return steepest


class AffineEvaluator(Evaluator):
    """Evaluates ``M x + q``."""

    M: Matrix
    q: Entries
    has_jacobian = True

    def __init__(self, M: Matrix, q: Entries, tally: Tally) -> None:
        self.M = M
        self.q = q
        self.size = M.shape[0]
        self.tally = tally

    @jitable
    def evaluate(self, out: Vector, x: Vector) -> None:
        self.tally.evaluations += 1
        self.M.apply(out, x, self.q)

    def jacobian(self, x: Vector) -> Matrix | None:
        return self.M

    def scaled(self, left: Vector, right: Vector, domain: Layout) -> Evaluator:
        return AffineEvaluator(self.M.scaled(left, right), left * self.q, self.tally)

    def split(self, sizes: Sequence[int]) -> list[Evaluator] | None:
        if len(sizes) == 1:
            return [AffineEvaluator(self.M.simplified(), self.q, self.tally)]
        blocks = slices(sizes)
        if not self.M.is_block_diagonal(blocks):
            return None
        return [AffineEvaluator(self.M.block(b, b), at(self.q, b), self.tally) for b in blocks]

    def is_separable(self, sizes: Sequence[int]) -> bool:
        return len(sizes) == 1 or self.M.is_block_diagonal(slices(sizes))

    def lipschitz_estimate(
        self, x: Vector, domain: Layout, reach: float = _LIPSCHITZ_REACH
    ) -> float:
        if isinstance(self.M, Diagonal) or not self.size:
            return self.M.norm()
        # This avoids the transpose, which a matrix-free M may lack and a sparse one must store.
        z = signs(self.size)
        z[0] *= 0.9  # moves z off the null space of a small matrix with equal entries
        return PowerIteration(self.M, self.M).largest_gain(z, _LIPSCHITZ_PRODUCTS)


class CallableEvaluator(Evaluator):
    """Calls the caller's functions on copies of ``x``, and checks and copies what they return."""

    def __init__(
        self,
        f: UserFunction,
        jac: UserFunction | None,
        diagonal: UserFunction | None,
        sparsity: Any,
        size: int,
        tally: Tally,
        labels: Labels = (),
    ) -> None:
        self._labels = labels
        self._f = f
        self._jac = jac
        self._diagonal = diagonal
        self.size = size
        self.tally = tally
        self.has_jacobian = jac is not None
        self.sparsity = sparsity
        self._last_jacobian: tuple[bytes, Matrix | None] | None = None

    def evaluate(self, out: Vector, x: Vector) -> None:
        self.tally.evaluations += 1
        value = call_user(self._f, x.copy())
        if not (type(value) is np.ndarray and value.shape == x.shape and value.dtype == x.dtype):
            name = "the value of F"
            value = aligned(value, self._labels, name)
            if is_single(value):
                self.precision = SINGLE_EPSILON
            value = flat(np.atleast_1d(real_array(value, name)), name, self.size)
        out[:] = value

    def jacobian(self, x: Vector) -> Matrix | None:
        if self._jac is None:
            return None
        key = x.tobytes()
        if self._last_jacobian is None or key != self._last_jacobian[0]:
            self._last_jacobian = key, self._checked(call_user(self._jac, x.copy()))
        return self._last_jacobian[1]

    def _checked(self, value: Any) -> Matrix | None:
        """Return what ``jac`` gave as a matrix, or None if it is not finite."""
        name = "the value of jac"
        value = matched_square(value, self._labels, name)[0]
        try:
            matrix = sized(as_matrix(value, name), self.size)
        except NotFiniteError:
            return None
        if matrix.shape != (self.size, self.size):
            raise ValueError(f"jac returned shape {matrix.shape} for {self.size} variables")
        return matrix

    def diagonal(self, x: Vector) -> Vector | None:
        if self._diagonal is None:
            return None
        name = "the value of diagonal"
        value = call_user(self._diagonal, x.copy())
        return flat(aligned(value, self._labels, name), name, self.size)


class NoisyEvaluator(CallableEvaluator):
    """Evaluates a function that returns both its value and a bound on each entry's error."""

    precision = 1e-10

    def evaluate(self, out: Vector, x: Vector) -> None:
        self.tally.evaluations += 1
        out[:], self.noise = call_user(self._f, x.copy())


class ScaledEvaluator(Evaluator):
    """Evaluates ``left * F(right * x)``."""

    def __init__(self, inner: Evaluator, left: Vector, right: Vector, domain: Layout) -> None:
        self._inner = inner
        self._left = left
        self._right = right
        self._domain = domain
        self.size = inner.size
        self.tally = inner.tally
        self.has_jacobian = inner.has_jacobian
        self.sparsity = inner.sparsity
        self._point = np.empty(self.size)

    def _unscaled(self, x: Vector) -> Vector:
        np.multiply(self._right, x, out=self._point)
        # Rounding may have taken the point across a bound, where F need not be defined.
        project_box(self._point, self._domain.lower, self._domain.upper)
        return self._point

    def evaluate(self, out: Vector, x: Vector) -> None:
        self._inner.evaluate(out, self._unscaled(x))
        out *= self._left
        self.precision = self._inner.precision

    def jacobian(self, x: Vector) -> Matrix | None:
        matrix = self._inner.jacobian(self._unscaled(x))
        return None if matrix is None else matrix.scaled(self._left, self._right)

    def diagonal(self, x: Vector) -> Vector | None:
        entries = self._inner.diagonal(self._unscaled(x))
        return None if entries is None else self._left * entries * self._right


class SeparableEvaluator(Evaluator):
    """Evaluates one operator on each block, which counts as one evaluation in all.

    ``domains`` say where each part may be probed. Only ``diagonal`` needs them.
    """

    def __init__(self, parts: Sequence[Evaluator], domains: Sequence[Layout] = ()) -> None:
        self._domains = domains
        self._parts = list(parts)
        self.tally = parts[0].tally
        self._sizes = [part.size for part in parts]
        self._placed = list(zip(slices(self._sizes), parts, strict=True))
        self.size = sum(self._sizes)
        self.has_jacobian = all(part.has_jacobian for part in parts)

    def evaluate(self, out: Vector, x: Vector) -> None:
        before = self.tally.evaluations
        for block, part in self._placed:
            part.evaluate(out[block], x[block])
            if part.precision > self.precision:
                self.precision = part.precision
        self.tally.evaluations = before + 1

    def jacobian(self, x: Vector) -> Matrix | None:
        found = [part.jacobian(x[block]) for block, part in self._placed]
        known = [matrix for matrix in found if matrix is not None]
        return block_diagonal(known) if len(known) == len(found) else None

    def diagonal(self, x: Vector) -> Vector | None:
        """Join the blocks' estimates. If only some have one, the others get a rough one."""
        given = [part.diagonal(x[block]) for block, part in self._placed]
        if not self._domains or all(entries is None for entries in given):
            return None
        out = np.empty(self.size)
        for entries, (block, part), domain in zip(given, self._placed, self._domains, strict=True):
            out[block] = _rough_diagonal(part, x[block], domain) if entries is None else entries
        return out

    @cached_property
    def sparsity(self) -> Any:
        if all(part.sparsity is None for part in self._parts):
            return None
        patterns = [_pattern(part) for part in self._parts]
        if any(pattern is None for pattern in patterns):
            return None
        return sp.block_diag(patterns, format="csr")

    def scaled(self, left: Vector, right: Vector, domain: Layout) -> Evaluator:
        return SeparableEvaluator(
            [f.scaled(left[b], right[b], domain.part(b)) for b, f in self._placed]
        )

    def split(self, sizes: Sequence[int]) -> list[Evaluator] | None:
        return list(self._parts) if list(sizes) == self._sizes else super().split(sizes)


def _rough_diagonal(F: Evaluator, x: Vector, domain: Layout) -> Entries:
    """Stand in for the diagonal by the Jacobian's row sizes, or else a Lipschitz estimate."""
    jacobian = F.jacobian(x)
    return F.lipschitz_estimate(x, domain) if jacobian is None else jacobian.row_sizes()


def _pattern(F: Evaluator) -> Any:
    """Return where F's Jacobian may have entries, or None if that is better detected."""
    if F.sparsity is not None:
        return F.sparsity
    if isinstance(F, AffineEvaluator) and F.M.explicit:
        return F.M.to_sparse() != 0
    return sp.csr_array(np.ones((F.size, F.size), bool)) if F.size <= _MOST_ASSUMED_FULL else None


def stack(parts: Sequence[Evaluator]) -> Evaluator:
    """Return the separable operator with these blocks. Explicit affine blocks form one matrix."""
    affine = [part for part in parts if isinstance(part, AffineEvaluator) and part.M.explicit]
    if len(parts) == 1:
        return parts[0]
    if len(affine) < len(parts):
        return SeparableEvaluator(parts)
    M = block_diagonal([part.M for part in affine])
    q = concatenated([part.q for part in affine], [part.size for part in affine])
    return AffineEvaluator(M, spread(q, M.shape[0]), parts[0].tally)
