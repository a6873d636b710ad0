"""Eliminates the slack variables that only stand for one side of a complementarity condition.

AMPL, Pyomo and their users write ``0 <= z ⊥ G(z) >= 0`` as ``w = G(z)`` and ``z ⊥ w``, with either
of the two as the complemented variable. Solved as it stands, that has twice the unknowns, and is
not monotone even if G is. Three presolve steps, each of which keeps the solutions, restore the
condition: ``_substitute``, ``_exchange`` and ``_pass_on_bounds``.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Flags, Vector

from ..._inputs.values import INFINITE
from .reader import NlFile

_MAX_ROUNDS = 6  # a modelling system puts a slack or two of its own around the user's


class _Singletons(NamedTuple):
    """Singleton rows, each of the form ``coefficient * (x[variable] - root)``."""

    rows: np.ndarray
    variables: np.ndarray
    coefficients: Vector
    roots: Vector

    def subset(self, chosen: np.ndarray) -> "_Singletons":
        return _Singletons(*(field[chosen] for field in self))


class System:
    """The rows of a model, as a sparse matrix that multiplies ``(x, trees(x), 1)``.

    Attributes
    ----------
    terms : sparse matrix
        That matrix. The right side of each equation and condition is moved to the left.
    partners : ndarray of int
        The variable that each row complements, or -1.
    is_equation : ndarray of bool
        A flag for each row. An equation that defines an eliminated slack no longer counts.
    definitions : ndarray of int
        For each slack, the row in which it is the only slack, with a coefficient of 1. For any
        other variable it is -1.
    lower, upper : ndarray
        The bounds that a solution must satisfy.
    implied_lower, implied_upper : ndarray
        The bounds that the conditions enforce by themselves. For a complemented variable they are
        the bounds of its condition.
    """

    def __init__(self, file: NlFile) -> None:
        self.n = len(file.lower)
        self.partners = file.partners.copy()
        self.is_equation = file.row_lower == file.row_upper
        self.definitions = np.full(self.n, -1)
        self.is_nonlinear = file.trees.variables_used()
        self.is_fixed = file.lower == file.upper
        self.lower = file.lower.copy()
        self.upper = file.upper.copy()
        self.implied_lower = np.where(self.is_unpaired(), -np.inf, file.lower)
        self.implied_upper = np.where(self.is_unpaired(), np.inf, file.upper)

        is_constant, constants = file.trees.constant_rows()
        sides = np.where(np.isfinite(file.row_lower), file.row_lower, file.row_upper)
        constants -= np.where(~file.is_inequality() & np.isfinite(sides), sides, 0.0)
        trees = sp.diags_array(1.0 - is_constant, shape=(len(constants),) * 2)
        self.terms = sp.hstack([file.linear, trees, sp.csr_array(constants[:, None])], "csr")
        self.terms.eliminate_zeros()

    def is_unpaired(self) -> Flags:
        """Flag the variables that are left for the equations to determine."""
        is_unpaired: Flags = ~self.is_fixed & (self.definitions < 0)
        is_unpaired[self.partners[self.partners >= 0]] = False
        return is_unpaired

    def remove_slacks(self) -> None:
        """Substitute each slack's equation for it, round by round."""
        if not self.is_equation.any():
            return
        for _ in range(_MAX_ROUNDS):
            singletons = self._singletons(self.partners >= 0)
            self._note_implied_bounds(singletons)
            defining, conditions = self._defining_equations()
            is_slack = (defining[singletons.variables] >= 0) & (
                conditions[singletons.variables] == 1
            )
            direct = singletons.variables[is_slack]
            direct = direct[_first_occurrences(defining[direct])]
            defining_partner = np.where(conditions == 0, defining, -1)
            exchanged = self._exchangeable(singletons, defining_partner)
            # Either side of a condition may qualify as the slack, so eliminate the larger group.
            if len(exchanged.rows) > len(direct):
                slacks = self._exchange(exchanged)
            elif len(direct):
                slacks = direct
            else:
                slacks = self._pass_on_bounds(defining_partner)
            if not len(slacks):
                return
            self._substitute(slacks, defining[slacks])

    def tighten_bounds(self, file: NlFile) -> None:
        """Turn each inequality on a single unpaired, nonlinear variable into a bound as well.

        A modeller may use one to choose between the roots of an equation.
        """
        singletons = self._singletons(file.is_inequality())
        singletons = singletons.subset(self.is_nonlinear[singletons.variables])
        sides = np.array([file.row_lower[singletons.rows], file.row_upper[singletons.rows]])
        intervals = np.sort(singletons.roots + sides / singletons.coefficients, axis=0).T
        for j, (lower, upper) in zip(singletons.variables, intervals, strict=True):
            if max(lower, self.lower[j], -INFINITE) < min(upper, self.upper[j], INFINITE):
                self.lower[j] = max(lower, self.lower[j])
                self.upper[j] = min(upper, self.upper[j])

    def _linear(self) -> Any:
        """Return the linear terms in the variables that are not fixed."""
        linear = self.terms[:, : self.n]
        linear.data[self.is_fixed[linear.indices]] = 0.0
        linear.eliminate_zeros()
        return linear

    def _singletons(self, among: Flags) -> _Singletons:
        """Find the rows ``among`` these that are affine in one unpaired variable."""
        linear = self._linear()
        rows = self._affine_rows(linear, among, 1)
        variables = linear.indices[linear.indptr[rows]]
        coefficients = linear.data[linear.indptr[rows]]
        singletons = _Singletons(
            rows, variables, coefficients, -self._constants()[rows] / coefficients
        )
        return singletons.subset(
            self.is_unpaired()[variables] & (np.abs(singletons.roots) < INFINITE)
        )

    def _affine_rows(self, linear: Any, among: Flags, count: int) -> np.ndarray:
        has_trees = np.diff(self.terms[:, self.n : -1].indptr) > 0
        return np.flatnonzero(among & ~has_trees & (np.diff(linear.indptr) == count))

    def _constants(self) -> Vector:
        """Return each row's constant, with the terms of the fixed variables."""
        point = np.zeros(self.terms.shape[1])
        point[: self.n] = np.where(self.is_fixed, self.lower, 0.0)
        point[-1] = 1.0
        return np.asarray(self.terms @ point)

    def _defining_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each variable's only equation, or -1, and the number of conditions it is in.

        An equation is not counted if it only computes an output, which is a variable that no other
        equation or condition has. It still counts if it is some other variable's only equation.
        """
        entries = self._linear().tocoo()
        rows, columns = entries.coords
        conditions = np.bincount(columns[self.partners[rows] >= 0], minlength=self.n)
        equations = np.bincount(columns[self.is_equation[rows]], minlength=self.n)
        in_one_equation = (equations == 1) & ~self.is_nonlinear
        is_output = in_one_equation & self.is_unpaired() & (conditions == 0)
        is_counted = self.is_equation.copy()
        is_counted[rows[is_output[columns]]] = False
        needed = rows[(in_one_equation & ~is_output)[columns]]
        is_counted[needed] = self.is_equation[needed]
        in_equation = is_counted[rows]
        defining = np.full(self.n, -1)
        defining[columns[in_equation]] = rows[in_equation]
        defining[np.bincount(columns[in_equation], minlength=self.n) > 1] = -1
        defining[self.is_nonlinear] = -1
        return defining, conditions

    def _signs(self, rows: np.ndarray) -> Vector:
        """Return 1 for a condition that must not be negative, -1 for the reverse, and else 0."""
        partners = self.partners[rows]
        has_lower = np.isfinite(self.implied_lower[partners])
        return has_lower.astype(float) - np.isfinite(self.implied_upper[partners])

    def _note_implied_bounds(self, singletons: _Singletons) -> None:
        """Record the bound that the sign of each singleton condition puts on its variable."""
        sides = self._signs(singletons.rows) * singletons.coefficients
        below = singletons.subset(sides > 0.0)
        above = singletons.subset(sides < 0.0)
        np.maximum.at(self.implied_lower, below.variables, below.roots)
        np.minimum.at(self.implied_upper, above.variables, above.roots)

    def _sides(self, singletons: _Singletons) -> Vector:
        """Return 1 where the variable stays above its root, -1 where below it, and else 0."""
        j = singletons.variables
        sides = self._signs(singletons.rows) * np.sign(singletons.coefficients)
        own = (self.lower[j] == singletons.roots).astype(float) - (
            self.upper[j] == singletons.roots
        )
        return np.asarray(np.where(sides == 0.0, own, sides))

    def _active_bounds(self, singletons: _Singletons) -> Vector:
        """Return the bound at which each partner must be while its row is not zero."""
        partners = self.partners[singletons.rows]
        is_positive = self._sides(singletons) * singletons.coefficients > 0.0
        return np.where(is_positive, self.implied_lower[partners], self.implied_upper[partners])

    def _exchangeable(self, singletons: _Singletons, defining: np.ndarray) -> _Singletons:
        """Find the conditions between two variables in which the complemented one is the slack."""
        sides = self._sides(singletons)
        j = singletons.variables
        # A tighter bound may be what keeps a nonlinear term defined.
        is_tighter = np.where(
            sides > 0.0, self.lower[j] > singletons.roots, self.upper[j] < singletons.roots
        )
        needs_bound = is_tighter & self.is_nonlinear[j]
        fits = (sides != 0.0) & np.isfinite(self._active_bounds(singletons)) & ~needs_bound
        singletons = singletons.subset(fits & (defining[self.partners[singletons.rows]] >= 0))
        singletons = singletons.subset(_first_occurrences(singletons.variables))
        return singletons.subset(_first_occurrences(defining[self.partners[singletons.rows]]))

    def _exchange(self, singletons: _Singletons) -> np.ndarray:
        """Turn ``w ⊥ z`` into ``z ⊥ w``, and return the slacks ``w``."""
        rows = singletons.rows
        slacks = self.partners[rows]
        sides = self._sides(singletons)
        active_bounds = self._active_bounds(singletons)
        rests_on_lower = sides * singletons.coefficients > 0.0
        self.implied_upper[slacks[rests_on_lower]] = np.inf
        self.implied_lower[slacks[~rests_on_lower]] = -np.inf

        factors = np.sign(singletons.coefficients)
        columns = np.r_[slacks, np.full(len(rows), self.terms.shape[1] - 1)]
        entries = np.r_[factors, -factors * active_bounds], (np.r_[rows, rows], columns)
        self._scale_rows(rows, 0.0)
        self.terms = self.terms + sp.csr_array(entries, self.terms.shape)
        lower = np.where(sides > 0.0, singletons.roots, -np.inf)
        upper = np.where(sides > 0.0, np.inf, singletons.roots)
        self._complement(rows, singletons.variables, lower, upper)
        return np.asarray(slacks)

    def _pass_on_bounds(self, defining: np.ndarray) -> np.ndarray:
        """Turn ``w ⊥ G`` with ``w = a z + b`` into ``z ⊥ ±G``, and return the slacks ``w``."""
        linear = self._linear()
        rows = np.flatnonzero(self.partners >= 0)
        pairs = self._affine_rows(linear, self.is_equation, 2)
        rows = rows[np.isin(defining[self.partners[rows]], pairs)]
        slacks = self.partners[rows]
        first = linear.indptr[defining[slacks]]
        is_first = linear.indices[first] == slacks
        own = linear.data[first + ~is_first]
        other = linear.data[first + is_first]
        j = linear.indices[first + is_first]

        ends = np.array([self.implied_lower[slacks], self.implied_upper[slacks]])
        lower, upper = np.sort(-(own * ends + self._constants()[defining[slacks]]) / other, axis=0)
        # A tighter bound may be what keeps a nonlinear term defined.
        needs_bound = self.is_nonlinear[j] & ((self.lower[j] > lower) | (self.upper[j] < upper))
        is_interval = (lower < np.minimum(upper, INFINITE)) & (upper > -INFINITE)
        chosen = np.flatnonzero(self.is_unpaired()[j] & is_interval & ~needs_bound)
        chosen = chosen[_first_occurrences(j[chosen])]
        self._scale_rows(rows[chosen], -np.sign(own / other)[chosen])
        self._complement(rows[chosen], j[chosen], lower[chosen], upper[chosen])
        return np.asarray(slacks[chosen])

    def _complement(self, rows: np.ndarray, j: np.ndarray, lower: Vector, upper: Vector) -> None:
        """Make each of these rows complement its variable in ``j``, between these bounds."""
        self.partners[rows] = j
        self.implied_lower[j] = lower
        self.implied_upper[j] = upper
        self.lower[j] = np.maximum(self.lower[j], lower)
        self.upper[j] = np.minimum(self.upper[j], upper)

    def _scale_rows(self, rows: np.ndarray, factors: Vector | float) -> None:
        scales = np.ones(len(self.partners))
        scales[rows] = factors
        self.terms.data *= np.repeat(scales, np.diff(self.terms.indptr))

    def _substitute(self, slacks: np.ndarray, equations: np.ndarray) -> None:
        """Eliminate each slack from every row but its equation, which has no other of them."""
        pivots = np.ones(len(self.partners))
        pivots[equations] = self.terms[equations, slacks]
        # Division leaves a pivot of exactly 1, so the slack cancels exactly.
        self.terms.data /= np.repeat(pivots, np.diff(self.terms.indptr))
        is_other = np.ones(len(pivots))
        is_other[equations] = 0.0
        multiples = sp.diags_array(is_other) @ self.terms[:, slacks]
        self.terms = sp.csr_array(self.terms - multiples @ self.terms[equations])
        self.terms.eliminate_zeros()
        self.definitions[slacks] = equations
        self.is_equation[equations] = False


def _first_occurrences(values: np.ndarray) -> np.ndarray:
    """Return the index at which each distinct value first occurs."""
    return np.unique(values, return_index=True)[1]
