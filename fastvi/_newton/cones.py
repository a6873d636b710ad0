"""Balls and second-order cones in the interior method: their slacks, duals and extra unknowns."""

import numpy as np
import scipy.sparse as sp
from fastvi_kernels import cones
from fastvi_kernels.newton import products_after
from fastvi_kernels.scalars import Vector, at

from .._linalg.assembly import joined
from .._linalg.matrices import Matrix, Sparse
from .._problem.layout import Family, Layout, membership


def curved_families(domain: Layout) -> tuple[Family, Family]:
    """The balls and the cones that have an interior. ``KKT`` turns the others into bounds."""
    none = Family(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
    balls, cones = (domain.families.get(kind, none) for kind in ("ball", "cone"))
    return balls.chosen(balls.parameters > 0), cones.chosen(cones.parameters > 0)


class ConeLayout:
    """The slots of ``fastvi_kernels.cones``, and ``K`` with room for the extra unknowns."""

    def __init__(self, domain: Layout, K: Matrix) -> None:
        (balls, cones), size = curved_families(domain), K.shape[0]
        firsts, ends, parameters = (np.r_[a, b] for a, b in zip(balls, cones, strict=True))
        is_ball = np.arange(len(firsts)) < len(balls.firsts)
        owners, index = membership(Family(firsts - is_ball, ends, parameters))
        heads = np.searchsorted(owners, np.arange(len(firsts) + 1)).astype(np.int32)
        index[heads[:-1]], gain = firsts, np.ones(len(index))
        shift = np.zeros(len(index)) - at(domain.center, index)
        gain[heads[:-1]], shift[heads[:-1]] = parameters * ~is_ball, parameters * is_ball
        self.slots, self.members = (heads, index, gain, shift), index[gain > 0]

        self.extras = np.full((len(firsts), 2), -1, np.int32)
        self.extras[:, 0] = size + np.arange(len(firsts))
        self.extras[~is_ball, 1] = size + len(firsts) + np.arange(len(cones.firsts))
        total, (a, b) = size + len(firsts) + len(cones.firsts), self.extras[owners].T
        rows, columns = np.column_stack([index, a, index, b]), np.column_stack([a, index, b, index])
        used = (gain > 0)[:, None] & (rows >= 0) & (columns >= 0)
        # These first values have the symmetry of all later ones.
        values = np.broadcast_to([1.0, -1.0, 1.0, 1.0], rows.shape)[used]
        border = Sparse.from_scipy(
            sp.coo_array((values, (rows[used], columns[used])), (total, total))
        )
        self.K = joined([(0, 0, K.compressed()), (0, 0, border)], (total, total))
        keys = np.repeat(np.arange(total), np.diff(self.K.indptr)) * total + self.K.indices
        self.places = np.searchsorted(keys, rows.astype(np.int64) * total + columns).astype(
            np.int32
        )


class Cones:
    """The state of one run."""

    def __init__(self, layout: ConeLayout, w: Vector, dual: float) -> None:
        self._layout, (heads, index, gain, shift) = layout, layout.slots
        self.count, self._heads = len(heads) - 1, heads[:-1]
        self._s, self._etas = gain * w[index] + shift, np.ones(self.count)
        self._z, self._v, self._ds, self._dz, self._pulls, self.wanted = np.zeros((6, len(index)))
        axis, self._s[self._heads] = self._s[self._heads], 0.0
        tails = np.sqrt(np.add.reduceat(self._s**2, self._heads))
        self._s[self._heads] = np.maximum(
            axis, 1.5 * tails + 0.5 * np.maximum(axis, tails).mean() + 1e-2
        )
        self._z[self._heads] = dual

    def widen(self) -> None:
        self._s[self._heads] += self._s.max()
        self._z[self._heads] += 1e3 * self._z.max()

    def scale(self, diagonal: Vector) -> None:
        layout, v, etas, s, z = self._layout, self._v, self._etas, self._s, self._z
        cones.scale_cones(
            v, etas, diagonal, layout.K.data, layout.places, layout.extras, s, z, layout.slots
        )

    def add_forces(self, rhs: Vector, w: Vector) -> None:
        cones.cone_forces(
            rhs, self._pulls, self.wanted, w, self._s, self._v, self._etas, self._layout.slots
        )

    def complete_step(self, w: Vector, dw: Vector) -> float:
        ds, dz, s, z, slots = self._ds, self._dz, self._s, self._z, self._layout.slots
        return float(cones.cone_step(ds, dz, w, dw, self._pulls, s, z, self._v, self._etas, slots))

    def aim(self, mu: float, share: float) -> None:
        cones.cone_targets(
            self.wanted, mu, share, self._ds, self._dz, self._v, self._etas, self._layout.slots[0]
        )

    def products_after(self, length: float, keep: bool) -> float:
        return float(products_after(self._s, self._z, self._ds, self._dz, length, keep))
