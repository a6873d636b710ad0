"""Second-order cones in the interior method: their slacks, duals and extra unknowns.

``fastvi_kernels.newton.cones`` describes the slots and Nesterov and Todd's scaling. A cone adds a
diagonal and terms of rank one to the Newton matrix. Each such term would fill the cone's whole
block, so it gets an extra unknown instead, with a row and a column that border ``K``.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.newton import cones
from fastvi_kernels.newton.cones import IndexTable, Slots
from fastvi_kernels.newton.interior import products_after, shift_by_largest
from fastvi_kernels.scalars import Indices, Vector

from .._linalg.assembly import joined
from .._linalg.entries import offsets, row_numbers
from .._linalg.matrices import Matrix, Sparse
from .._problem.kinds.family import ConicForm
from .barrier import Barrier

_NO_UNKNOWN = -1
# A slack starts with a head of at least these multiples of its tail and of the mean slack.
_TAIL_MARGIN = 1.5
_MEAN_MARGIN = 0.5
_LEAST_MARGIN = 1e-2  # keeps it off the apex when all slacks are zero
_DUAL_GROWTH = 1e3  # of the largest dual, in a recentring


class ConeLayout:
    """The slots of all cones, and ``K`` with room for the extra unknowns.

    Attributes:
        members: The variables that lie in a cone.
        centers: The value of each member at which its slot is zero.
        extras: The two extra unknowns of each cone. One with a constant head needs only the first.
        places: For each slot, where its four entries of the border stand in ``K.data``.
    """

    def __init__(self, forms: Sequence[ConicForm], K: Matrix) -> None:
        # Constant heads come first, however the caller has ordered the kinds of set.
        forms = sorted(forms, key=lambda form: bool(form.gain[0]))
        sizes, index, gain, shift = map(np.concatenate, zip(*forms, strict=True))
        heads = offsets(sizes, np.int32)
        self.slots = heads, index, gain, shift
        is_variable = gain > 0
        self.members = index[is_variable]
        self.centers = -shift[is_variable] / gain[is_variable]

        count = len(sizes)
        has_second = is_variable[heads[:-1]]
        size = K.shape[0] + count + int(np.count_nonzero(has_second))
        unknowns = np.arange(K.shape[0], size)
        self.extras = np.full((count, 2), _NO_UNKNOWN, np.int32)
        self.extras[:, 0] = unknowns[:count]
        self.extras[has_second, 1] = unknowns[count:]

        first, second = np.repeat(self.extras, sizes, axis=0).T
        rows = np.column_stack([index, first, index, second])
        columns = np.column_stack([first, index, second, index])
        is_used = is_variable[:, None] & (rows != _NO_UNKNOWN) & (columns != _NO_UNKNOWN)
        # These first values have the symmetry of all later ones.
        values = np.broadcast_to([1.0, -1.0, 1.0, 1.0], rows.shape)[is_used]
        border = sp.coo_array((values, (rows[is_used], columns[is_used])), (size, size))
        self.K = joined([(0, 0, K.compressed()), (0, 0, Sparse.from_scipy(border))], (size, size))
        self.places = _places(self.K, rows, columns)


def _places(K: Sparse, rows: Indices, columns: Indices) -> Indices:
    """Find where these entries stand in ``K.data``."""
    size = K.shape[0]
    keys = row_numbers(K.indptr) * size + K.indices
    return np.searchsorted(keys, rows.astype(np.int64) * size + columns).astype(np.int32)


class Cones(Barrier):
    """Balls and second-order cones."""

    _slots: Slots
    _border: tuple[Vector, IndexTable, IndexTable]  # K.data, the places in it, and the extras
    _heads: Indices
    _s: Vector
    _z: Vector
    _ds: Vector
    _dz: Vector
    _v: Vector
    _etas: Vector
    _scaled: Vector
    _errors: Vector
    _rhs_terms: Vector

    def __init__(self, layout: ConeLayout, w: Vector, dual: float, room: float) -> None:
        """Start each slack near its value at ``w`` but well inside, and each dual on the axis."""
        edges, index, gain, shift = layout.slots
        self._slots = layout.slots
        self._border = layout.K.data, layout.places, layout.extras
        self._heads = heads = edges[:-1]
        self.count = len(heads)

        self._s = gain * w[index] + shift
        axes = self._s[heads]
        self._s[heads] = 0.0
        tails = np.sqrt(np.add.reduceat(self._s**2, heads))
        mean = np.maximum(axes, tails).mean()
        inside = _TAIL_MARGIN * tails + _MEAN_MARGIN * mean + _LEAST_MARGIN
        self._s[heads] = np.maximum(axes, inside) + room
        self._z = np.zeros(len(index))
        self._z[heads] = dual

        self._ds = np.zeros(len(index))
        self._dz = np.zeros(len(index))
        self._v = np.zeros(len(index))  # with the etas, it defines the scaling
        self._etas = np.ones(self.count)
        self._scaled = np.zeros(len(index))  # the point that the scaling takes both s and z to
        self._errors = np.zeros(len(index))  # of the slacks, as they enter the right-hand side
        self._rhs_terms = np.zeros(len(index))  # each slot's share of the right-hand side

    @jitable
    def recentre(self) -> None:
        """Move the slacks and the duals far along their axes."""
        shift_by_largest(self._s, self._heads, 1.0)
        shift_by_largest(self._z, self._heads, _DUAL_GROWTH)

    @jitable
    def scale(self, diagonal: Vector, w: Vector) -> None:
        """Compute the scaling, and write its terms to the diagonal and to the border of ``K``."""
        data, places, extras = self._border
        s, z = self._s, self._z
        cones.scale_cones(self._v, self._etas, diagonal, data, places, extras, s, z, self._slots)
        cones.cone_residuals(self._scaled, self._errors, w, s, self._v, self._etas, self._slots)

    @jitable
    def add_to_rhs(self, rhs: Vector) -> None:
        cones.cone_rhs(rhs, self._rhs_terms, self._errors, self._slots)

    @jitable
    def complete_step(self, w: Vector, dw: Vector) -> float:
        s, z, ds, dz = self._s, self._z, self._ds, self._dz
        v, etas = self._v, self._etas
        return float(cones.cone_step(ds, dz, w, dw, self._rhs_terms, s, z, v, etas, self._slots))

    @jitable
    def aim(self, mu: float, share: float) -> None:
        v, etas = self._v, self._etas
        s, ds, dz, heads = self._s, self._ds, self._dz, self._slots[0]
        cones.cone_targets(self._rhs_terms, mu, share, ds, dz, s, self._scaled, v, etas, heads)

    @jitable
    def products_after(self, length: float, keep: bool) -> float:
        return float(products_after(self._s, self._z, self._ds, self._dz, length, length, keep))
