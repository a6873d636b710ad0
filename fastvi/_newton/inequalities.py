"""The system that remains when PSD cones are stated as matrix inequalities ``G w + h ⪰ 0``."""

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.newton.semidefinite import Terms
from fastvi_kernels.scalars import Vector

from .._linalg.entries import offsets
from .._linalg.matrices import Sparse
from .._linalg.spectral import eigenvalue_work
from .._problem.kinds.psd_cone import PSDCones
from .._problem.transformation import Point
from .cones import ConeLayout
from .elimination import Elimination, Triangles, Triplets, cheapest_elimination
from .kkt import KKT

_MOST_BLOCK_SIDE = 6000  # its entries, with their indices and their analysis, take about 2 GB
_EIGENVALUE_STEPS = 6.0  # eigendecompositions in the time of the rest of a step's work on a cone
_PRODUCT_SPEED = 8.0  # multiplications by BLAS in a unit of work
_GENERIC = 0.5772156649  # stands for an entry of a Schur complement, and cancels no entry of K


class InequalityKKT(KKT):
    """Its ``Q(w)`` is ``K w + p - Gᵀ z``, for the duals ``z`` of the inequalities.

    Slacks and duals hold each matrix whole. K has a place for each entry of ``Gᵀ H G``. It is built
    for one set of vectors, since they decide which rows are equations.

    Attributes:
        minus_GT: ``-Gᵀ``.
        diagonals: The places of the matrices' diagonal entries.
        bordered_K: K with the extra unknowns of second-order cones.
        newton_K: A matrix of that pattern, to hold the Schur complements too.
    """

    def __init__(self, system: Triangles, form: Elimination) -> None:
        whole = system.kkt
        self._system = system
        self._form = form
        self.scaling = whole.scaling
        self.tally = whole.tally
        self.M = whole.M
        self.is_lifted = whole.is_lifted
        self.n = int(np.count_nonzero(form.is_kept[: whole.n]))
        self.size = int(np.count_nonzero(form.is_kept))
        self.bounds = np.ascontiguousarray(whole.bounds[:, form.is_kept])
        self.lower = self.bounds[0]
        self.upper = self.bounds[1]
        self._numbers = np.cumsum(form.is_kept, dtype=np.int32) - 1  # of the unknowns, here

        self.shapes = offsets(system.sides**2, np.int32)[:-1], system.sides
        self.is_standard_form = bool(form.is_dual.any())
        self.diagonals = np.flatnonzero(system.down == system.across)
        self._state_slacks()
        self.terms = self._sorted_terms()
        self.K = self._with_blocks()
        self._border()

    def _state_slacks(self) -> None:
        system, form = self._system, self._form
        weights = system.weights[system.members]
        places, unknowns, values = form.G
        values = values * weights[places]
        is_off = system.mirrors[places] != places
        rows = np.concatenate([places, system.mirrors[places[is_off]]])
        columns = self._numbers[np.concatenate([unknowns, unknowns[is_off]])]
        values = np.concatenate([values, values[is_off]])
        self.G = _compressed(Triplets(rows, columns, values), (len(weights), self.size))
        transpose = self.G.T
        self.minus_GT = Sparse(transpose.indptr, transpose.indices, -transpose.data, len(weights))
        self.h = weights * np.where(system.is_upper, form.h, form.h[system.mirrors])

        # The cost of a defined entry passes to the unknowns that define it.
        costs = np.zeros(len(weights))
        costs[system.place[form.definitions.columns]] = system.p[form.definitions.columns]
        passed = np.bincount(unknowns, form.G.values * costs[places], len(system.p))
        self.p = np.asarray(system.p + passed, float)[form.is_kept]

    def _sorted_terms(self) -> Terms:
        system, form = self._system, self._form
        cones, unknowns = np.divmod(form.terms, system.kkt.size)
        lengths = np.bincount(form.term_of)
        by_length = np.lexsort((lengths, cones))
        new_numbers = np.argsort(by_length)
        starts = offsets(form.widths, np.int32)
        order = np.argsort(new_numbers[form.term_of], kind="stable")
        places = form.G.rows[order]
        down, across = system.down[places], system.across[places]
        return (
            starts,
            self._numbers[unknowns[by_length]],
            offsets(lengths[by_length], np.int32),
            down.astype(np.int32),
            across.astype(np.int32),
            form.G.values[order] * np.where(down == across, 0.5, 0.5**0.5),
            (new_numbers - starts[cones]).astype(np.int32),
        )

    def _with_blocks(self) -> Sparse:
        K, is_kept = self._system.K, self._form.is_kept
        K = K.where(is_kept[K.rows] & is_kept[K.columns])
        starts, unknowns = self.terms[:2]
        shape = len(starts) - 1, self.size
        incidence = sp.csr_array((np.ones(len(unknowns), bool), unknowns, starts), shape)
        blocks = (incidence.T @ incidence).tocoo()
        entries = Triplets(
            np.concatenate([self._numbers[K.rows], blocks.row]),
            np.concatenate([self._numbers[K.columns], blocks.col]),
            np.concatenate([K.values, np.zeros(blocks.nnz)]),
        )
        return _compressed(entries, (self.size, self.size))

    def _border(self) -> None:
        forms = [
            form._replace(columns=self._numbers[form.columns])
            for form in self._system.kkt.conic_forms()
        ]
        self.cones = ConeLayout(forms, self.K) if forms else None
        self.bordered_K = K = self.cones.K if self.cones else self.K.compressed()

        # The analysis reads these first values, so they have the symmetry of all later ones.
        kinds = np.searchsorted([self.n, self.size], np.arange(K.shape[0]), side="right")
        is_in_block = np.repeat(kinds, np.diff(K.indptr)) == kinds[K.indices]
        self.newton_K = Sparse(K.indptr, K.indices, K.data + _GENERIC * is_in_block, K.shape[1])

    def units(self) -> tuple[Vector, Vector]:
        of_w, of_Q = self._system.kkt.units()
        return of_w[self._form.is_kept], of_Q[self._form.is_kept]

    def whole_point(self, w: Vector, s: Vector, z: Vector) -> Point:
        """Return the model's point, which needs the slacks and the duals beside ``w``."""
        system, form = self._system, self._form
        whole = np.zeros(system.kkt.size)
        whole[form.is_kept] = w
        whole[system.members] = np.where(form.is_dual, z, s)
        rows, entries, coefficients = form.definitions
        duals = z[system.place[entries]] / system.weights[entries]
        whole[rows] = (system.p[entries] - duals) / coefficients
        return system.kkt.outward(whole)


def _compressed(entries: Triplets, shape: tuple[int, int]) -> Sparse:
    """Add up repeated entries, and keep those that are zero."""
    rows = sp.csr_array((entries.values, (entries.rows, entries.columns)), shape)
    return Sparse(rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data, shape[1])


def _step_work(system: Triangles, form: Elimination) -> float:
    """Estimate a step's work on the cones, with each row of a block formed in its cheaper way."""
    cones = form.terms // system.kkt.size
    sides = system.sides[cones].astype(float)
    entries = np.bincount(form.term_of)
    others = np.bincount(cones, entries)[cones] / 2
    by_product = np.minimum(2 * entries, sides) * sides**2 / _PRODUCT_SPEED + sides**2 + others
    assembly = np.minimum(entries * others, by_product).sum()
    return form.cost + assembly + _EIGENVALUE_STEPS * eigenvalue_work(system.sides.tolist())


def inequality_kkt(kkt: KKT, cones: PSDCones, budget: float) -> InequalityKKT | None:
    """Return the reduced system, or None, before forming it, if a step would exceed the budget."""
    system = Triangles(kkt, cones)
    form = cheapest_elimination(system)
    entries = min(float(form.widths @ form.widths), float(np.count_nonzero(form.is_kept)) ** 2)
    if entries > _MOST_BLOCK_SIDE**2 or _step_work(system, form) > budget:
        return None
    return InequalityKKT(system, form)
