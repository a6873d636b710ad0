"""An affine problem as one complementarity system in ``w = (x, λ)``, for Newton's methods."""

import numpy as np
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.newton.kkt import drop_rows, tighten, unfold_multipliers
from fastvi_kernels.scalars import Flags, Indices, Table, Vector

from .._driver.stage import Stage
from .._inputs.caching import cached_property
from .._linalg.assembly import assemble, joined, kkt_matrix, slices
from .._linalg.factored import Factored
from .._linalg.matrices import Diagonal, Matrix, Sparse
from .._methods.scaling import Scaling
from .._problem.evaluators import AffineEvaluator, Tally
from .._problem.kinds.family import ConicForm, Family
from .._problem.model import Model
from .._problem.transformation import Point, Transformation
from .cones import ConeLayout

_MANY_SINGLETONS = 20  # rows of one entry; fewer save less than it costs to fold them


class KKT(Transformation[Vector], State):
    """The scaled model as ``Q(w) = K w + p = (M x + q - Aᵀλ, A x)``.

    ``A`` has the model's rows, and then those that state its sets, such as the sum of a simplex.
    ``bounds`` has the lower and the upper bounds of ``(x, A x)``. Curved sets are in ``cones``.
    With ``fold``, rows of one entry become bounds, if they are many.

    An ``M = Bᵀ B`` that is too large to form is *lifted*. K then lacks M, and has the last rows
    ``B x + λ = 0``, whose multipliers add ``Bᵀ B x`` to the reduced costs.

    It includes its scaling, so its outer points are those of the unscaled model.
    """

    n: int
    M: Matrix
    K: Matrix
    p: Vector
    bounds: Table
    lower: Vector
    upper: Vector

    def __init__(self, scaling: Scaling, *, fold: bool = False) -> None:
        model = scaling.model
        assert isinstance(model.F, AffineEvaluator)
        self.scaling = scaling
        self.tally = model.F.tally
        self.n = model.n
        self.M = model.F.M
        if isinstance(self.M, Factored) and self.M.is_small_when_formed:
            self.M = self.M.formed()
        self.is_lifted = isinstance(self.M, Factored)
        self.A = model.A

        rows_of_sets = [family.rows(self.n) for family in model.domain.families]
        has_set_rows = any(rows_of_sets)
        self._folded = _folded_rows(model) if fold and not has_set_rows else None
        self._kept: Indices | slice = slice(None)  # of the model's rows
        if self._folded:
            self._kept = self._folded.kept_numbers
            self.A = self._folded.kept_rows
        self._own_rows = slice(self.n, self.n + self.A.shape[0])  # their places in w
        self._set_rows: dict[int, slice] = {}  # the same, by the number of the family
        if has_set_rows:
            self._append_rows({k: rows for k, rows in enumerate(rows_of_sets) if rows})

        if isinstance(self.M, Factored):
            self.K = self._lifted(self.M.B.compressed())
        else:
            self.K = kkt_matrix(self.M, self.A)
        self.size = self.K.shape[0]
        self.refresh()

    def _lifted(self, B: Sparse) -> Sparse:
        """Append the rows of B to ``A``, and return K."""
        m, count = self.A.shape[0], B.shape[0]
        self.A = joined([(0, 0, self.A.compressed()), (m, 0, B)], (m + count, self.n))
        K = kkt_matrix(Sparse.zeros(self.n, self.n), self.A).compressed()
        identity = Diagonal(1.0, count).compressed()
        return joined([(0, 0, K), (self.n + m, self.n + m, identity)], K.shape)

    @property
    def is_symmetric(self) -> bool:
        """Whether the first block of K is a symmetric M. Scaling preserves the symmetry."""
        F = self.scaling.original.F
        return isinstance(F, AffineEvaluator) and not self.is_lifted and F.M.looks_symmetric

    def _append_rows(self, rows_of_sets: dict[int, Sparse]) -> None:
        blocks: list[Matrix] = [self.A, *rows_of_sets.values()]
        heights = [block.shape[0] for block in blocks]
        self.A = assemble(heights, [self.n], {(i, 0): block for i, block in enumerate(blocks)})
        places = slices([self.n, *heights])[2:]  # after x and the model's rows
        self._set_rows = dict(zip(rows_of_sets, places, strict=True))

    def _families_with_rows(self) -> list[tuple[Family, slice]]:
        """Return each such family as it is now, with the places of its rows in ``w``."""
        families = self.scaling.model.domain.families
        return [(families[k], places) for k, places in self._set_rows.items()]

    def conic_forms(self) -> list[ConicForm]:
        families = self.scaling.model.domain.families
        return [form for family in families if (form := family.conic_form())]

    @cached_property
    def cones(self) -> ConeLayout | None:
        """The balls and the second-order cones. Only the interior method takes these."""
        forms = self.conic_forms()
        return ConeLayout(forms, self.K) if forms else None

    def refresh(self) -> None:
        """Read the vectors from the scaled model."""
        model = self.scaling.model
        assert isinstance(model.F, AffineEvaluator)
        self.p = np.zeros(self.size)
        self.p[: self.n] = model.F.q

        self.bounds = np.zeros((2, self.size))
        self.lower = self.bounds[0]
        self.upper = self.bounds[1]
        lower = self.lower[: self.n]
        upper = self.upper[: self.n]
        lower[:] = model.domain.lower
        upper[:] = model.domain.upper
        for family in model.domain.families:
            family.impose_bounds(lower, upper)
        if self._folded:
            self._folded.tighten(self.bounds, model)

        self.lower[self._own_rows] = model.lb[self._kept]
        self.upper[self._own_rows] = model.ub[self._kept]
        for family, places in self._families_with_rows():
            self.bounds[:, places] = family.row_bounds()

    def units(self) -> tuple[Vector, Vector]:
        """Return the factors that take ``w``, and those that take ``Q``, to the caller's units."""
        of_w, of_Q = np.ones((2, self.size))
        d, e, c = self.scaling.factors()
        e = e[self._kept]
        of_w[: self.n] = d
        of_w[self._own_rows] = e / c
        of_Q[: self.n] = 1.0 / (c * d)
        of_Q[self._own_rows] = 1.0 / e
        return of_w, of_Q

    def inward(self, point: Point) -> Vector:
        x, multipliers = self.scaling.inward(point)
        parts = [x, multipliers[self._kept]]
        if self._set_rows:
            model = self.scaling.model
            reduced_costs = model.F(x) - model.A.T @ multipliers
            for family, _ in self._families_with_rows():
                parts.append(family.row_multipliers(reduced_costs))
        if isinstance(self.M, Factored):
            parts.append(-(self.M.B @ x))
        return np.concatenate(parts)

    def outward(self, w: Vector, *, Q: Vector | None = None) -> Point:
        """A caller that has ``Q(w)`` can pass it, to save a product."""
        x = w[: self.n]
        domain = self.scaling.model.domain
        if not domain.is_box:  # Newton's iterates meet the rows and cones only in the limit
            x = x.copy()
            domain.project(x)
        multipliers = w[self._own_rows]
        if self._folded:
            Q = self.K @ w + self.p if Q is None else Q
            multipliers = self._folded.all_multipliers(multipliers, Q)
        return self.scaling.outward((x, multipliers))


class _FoldedRows:
    """Rows of one entry, which the system holds as bounds on their variables."""

    def __init__(self, A: Sparse, is_folded: Flags) -> None:
        m, n = A.shape
        folded = int(np.count_nonzero(is_folded))
        entries = A.work - folded
        self._A = A.indptr, A.indices, A.data
        self._is_folded = is_folded
        self._setters = np.empty((2, n), np.int32)  # the row that sets each bound
        self.kept_numbers = np.empty(m - folded, np.int32)
        kept = np.empty(m - folded + 1, np.int32), np.empty(entries, np.int32), np.empty(entries)
        drop_rows(kept, self.kept_numbers, self._A, is_folded)
        self.kept_rows = Sparse(*kept, n)

    def tighten(self, bounds: Table, model: Model) -> None:
        """Narrow the bounds of the variables, and note which rows set them."""
        tighten(bounds, self._setters, self._A, self._is_folded, model.lb, model.ub)

    def all_multipliers(self, kept: Vector, Q: Vector) -> Vector:
        """Add those of the folded rows."""
        multipliers = np.zeros(len(self._is_folded))
        unfold_multipliers(multipliers, kept, self.kept_numbers, Q, self._setters, self._A)
        return multipliers


def _folded_rows(model: Model) -> _FoldedRows | None:
    A = model.A
    if not isinstance(A, Sparse):
        return None
    is_singleton = A.indptr[1:] - A.indptr[:-1] == 1
    if not model.domain.is_box:  # the entries of other sets can have no bounds
        columns = A.indices[A.indptr[:-1][is_singleton]]
        is_singleton[is_singleton] = ~model.domain.outside_boxes[columns]
    if np.count_nonzero(is_singleton) < _MANY_SINGLETONS:
        return None
    return _FoldedRows(A, is_singleton)


class NewtonStage(Stage, State):
    kkt: KKT
    w: Vector
    Q: Vector
    step_norm: float
    is_due: bool
    _tally: Tally

    def __init__(self, kkt: KKT, w: Vector) -> None:
        self.kkt = kkt
        self.w = w
        self.Q = np.empty(kkt.size)
        self.is_due = True
        self._tally = kkt.tally
        self.evaluate()

    @jitable
    def evaluate(self) -> None:
        self._tally.evaluations += 1
        self.kkt.K.apply(self.Q, self.w, self.kkt.p)

    def point(self) -> Point:
        return self.kkt.outward(self.w, Q=self.Q)
