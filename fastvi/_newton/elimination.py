"""Chooses the unknowns that the interior method can eliminate, where there are PSD cones.

A cone of side n has n (n + 1) / 2 unknowns, and its scaling couples them all. Either of two forms
can do with far fewer. In both, each cone's slack is an affine function of the unknowns that remain.

- As an *inequality*, the slack is the matrix X. An entry that occurs in one equation, and nowhere
  else, is defined by it. That entry goes, and so does the equation's multiplier.
- In *standard form*, the slack is the reduced cost ``q - Aᵀλ``, and X is its dual. All of X goes,
  which needs M to have no entry for it.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Flags, Vector
from numpy.typing import NDArray

from .._linalg.entries import row_numbers
from .._problem.kinds.psd_cone import PSDCones
from .kkt import KKT

Numbers = NDArray[np.signedinteger[Any]]

_CUBE_SPEED = 48.0  # the cube of a dense block's side, over the work of its factorisation
_BLOCK_ENTRY = 30.0  # the work for each entry of a block, in assembly and in solves


class Triplets(NamedTuple):
    rows: Numbers
    columns: Numbers
    values: Vector

    def where(self, chosen: Flags) -> "Triplets":
        return Triplets(self.rows[chosen], self.columns[chosen], self.values[chosen])


class Triangles:
    """The system in the upper triangles of the matrices, with √2 on entries off the diagonal.

    Unknowns keep their numbers, so those of the lower triangles are unused. The arrays by *place*
    follow the members of the cones.

    Attributes:
        down, across: The row and the column of each place, within its matrix.
        mirrors: The place of its transpose.
        weights: For each unknown, the entry of the matrix over that of the scaled triangle.
        place: For each unknown, its place, or -1 outside the cones.
    """

    def __init__(self, kkt: KKT, cones: PSDCones) -> None:
        self.kkt = kkt
        self.members = members = cones.members
        self.owners = cones.owners
        self.sides = cones.parameters.astype(np.int32)
        places = np.arange(len(members))
        sides = self.sides[self.owners]
        self.down, self.across = cones.matrix_indices()
        self.mirrors = places + (self.across - self.down) * (sides - 1)
        self.is_upper = self.down <= self.across
        self.place = np.full(kkt.size, -1)
        self.place[members] = places
        self.weights = np.ones(kkt.size)
        self.weights[members[self.down != self.across]] = 0.5**0.5

        upper = np.arange(kkt.size)
        upper[members] = members[np.minimum(places, self.mirrors)]
        self.p = np.bincount(upper, self.weights * kkt.p, kkt.size)
        K = kkt.K.compressed()
        rows = row_numbers(K.indptr)
        values = K.data * self.weights[rows] * self.weights[K.indices]
        folded = sp.csr_array((values, (upper[rows], upper[K.indices])), K.shape)
        folded.eliminate_zeros()
        rows = row_numbers(folded.indptr, np.int32)
        self.K = Triplets(rows, folded.indices, folded.data)

        self.is_in_M = np.zeros(kkt.size, bool)
        of_M = self.K.where((rows < kkt.n) & (folded.indices < kkt.n))
        self.is_in_M[of_M.rows] = self.is_in_M[of_M.columns] = True


class Elimination:
    """The slacks as ``G w + h``, on the places of the upper triangles.

    Attributes:
        definitions: The entries of K that define their column by their row.
        is_dual: For each place, whether its cone is in standard form.
        is_kept: For each unknown, whether it remains.
        terms: Each pair of a cone and an unknown that its slack depends on, as a sorted key.
        term_of: The term of each entry of G.
        cost: The work of the dense blocks in one step, as far as their sizes tell.
    """

    def __init__(self, system: Triangles, definitions: Triplets, is_dual: Flags) -> None:
        kkt, members, K = system.kkt, system.members, system.K
        self.definitions = definitions
        self.is_dual = is_dual
        self.is_kept = is_kept = np.ones(kkt.size, bool)
        is_kept[members[is_dual | ~system.is_upper]] = False
        is_kept[definitions.rows] = is_kept[definitions.columns] = False

        # An entry that goes takes its slack from one row of K: its definition, or its own.
        duals = members[is_dual & system.is_upper]
        target = np.full(kkt.size, -1)
        target[duals] = system.place[duals]
        target[definitions.rows] = system.place[definitions.columns]
        gain = np.ones(kkt.size)
        gain[definitions.rows] = -1.0 / definitions.values
        taken = K.where((target[K.rows] >= 0) & is_kept[K.columns])
        own = np.flatnonzero(is_kept[members])
        self.G = Triplets(
            np.concatenate([target[taken.rows], own]),
            np.concatenate([taken.columns, members[own]]),
            np.concatenate([gain[taken.rows] * taken.values, np.ones(len(own))]),
        )
        self.h = np.zeros(len(members))
        self.h[target[duals]] = system.p[duals]
        self.h[target[definitions.rows]] = kkt.lower[definitions.rows] / definitions.values

        keys = system.owners[self.G.rows].astype(np.int64) * kkt.size + self.G.columns
        self.terms, self.term_of = np.unique(keys, return_inverse=True)
        self.widths = np.bincount(self.terms // kkt.size, minlength=len(system.sides))
        widths = self.widths.astype(float)
        self.cost = float(widths.max() ** 3 / _CUBE_SPEED + _BLOCK_ENTRY * widths @ widths)


def _definitions(system: Triangles) -> Triplets:
    """Find for each equation the last entry of a cone that occurs nowhere else, as slacks do."""
    kkt, K = system.kkt, system.K
    is_equation = (np.arange(kkt.size) >= kkt.n) & (kkt.lower == kkt.upper)
    is_equation[K.rows[K.columns >= kkt.n]] = False  # a lifted row holds its own multiplier
    is_alone = (np.bincount(K.columns, minlength=kkt.size) == 1) & (system.place >= 0)
    found = K.where(is_equation[K.rows] & (is_alone & ~system.is_in_M)[K.columns])
    return found.where(np.diff(found.rows, append=kkt.size) > 0)


def cheapest_elimination(system: Triangles) -> Elimination:
    """Return the cheaper of the inequality form and the standard form.

    They cannot be mixed, since the standard form needs the multipliers that the other drops.
    """
    no_definitions = system.K.where(np.zeros(len(system.K.rows), bool))
    no_duals = np.zeros(len(system.members), bool)
    is_linear = np.bincount(system.owners, system.is_in_M[system.members]) == 0
    forms = (
        Elimination(system, _definitions(system), no_duals),
        Elimination(system, no_definitions, is_linear[system.owners]),
    )
    usable = [form for form in forms if form.is_kept.any()]  # a system needs an unknown
    if not usable:
        return Elimination(system, no_definitions, no_duals)
    return min(usable, key=lambda form: form.cost)
