"""Solves on the worst violators, checks the rest, and grows the set.

This suits a dense problem with few variables off their bounds, and one with few of its many rows
active. The whole matrices are only multiplied by, never copied or factorised.
"""

from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Flags, Vector, at

from .._driver.situation import Facts
from .._driver.stage import Budget, Ending, Outcome, Stage, Steps
from .._linalg.assembly import assemble
from .._linalg.factored import Factored
from .._linalg.matrices import Dense, Matrix
from .._problem.evaluators import AffineEvaluator
from .._problem.kinds.norms import L1Norms
from .._problem.model import Model, Point, Units
from .._problem.residual import Residual
from .._problem.working_set import WorkingSet
from .inner import Subproblem

_FEWEST_ADDED = 100  # variables in a round; a factorisation of fewer costs next to nothing
_ROWS_PER_VARIABLE = 4  # added in a round
_LARGEST_SHARE = 0.6  # of the unknowns; beyond that the whole problem is as cheap
_MOST_FREE_AT_START = 0.3  # of the variables; the first round may double them
_MOST_ROUNDS = 30
_ROUNDS_THAT_DROP = 15  # after these the set only grows, so that it cannot cycle
_MOST_FAILURES = 2  # of subproblems, which may lack a solution though the whole has one
_ACCURACY = 1e-3  # of the error at the start of a round
_ALL_STAY = 0.9  # of the variables that were added: if more become free, the rest will too
_MANY = 0.25  # of the variables: with more free, first-order steps are quicker on such a problem
_ROUNDING = 1e-13  # of the first error
_FLAT = 1e-12  # of the largest diagonal entry: a curvature that gives no unit
# A problem is tall with this many rows for each variable and equation, and this many in all.
_TALL = 20
_MANY_ROWS = 1000
_FEW_SIMPLICES = 20
_LARGE = 400  # variables


def is_tall(model: Model) -> bool:
    """Whether a problem on a box has so many inequalities that few can be active."""
    if model.m < _MANY_ROWS or model.m < _TALL * model.n or not model.domain.is_box:
        return False
    equations = int(np.count_nonzero(model.lb == model.ub))
    return model.m >= _TALL * (model.n + equations)


def may_have_few_free(model: Model, M: Matrix, x: Vector) -> bool:
    """Whether it is large and dense, has few rows, and starts with most variables on a bound.

    The centre of a simplex tells nothing. A game there, unlike a program, has many free.
    """
    is_dense = isinstance(M.B if isinstance(M, Factored) else M, Dense)
    if not is_dense or model.n < _LARGE or model.m > _MANY * model.n:
        return False
    if not M.diagonal().any():  # a game or a linear program, with about half of them free
        return False
    if simplices := model.domain.simplices:
        if len(simplices.firsts) > _FEW_SIMPLICES or not M.looks_symmetric:
            return False
        x = _off_centre(model, x)
    box = model.domain.without_sums
    is_free = (box.lower < x) & (x < box.upper) & ~(box.outside_boxes & (x == 0.0))
    return bool(np.count_nonzero(is_free) <= _MOST_FREE_AT_START * model.n)


def _off_centre(model: Model, x: Vector) -> Vector:
    """Return the start, but with zeros in place of the default one in simplices."""
    return x * ~model.domain.outside_boxes if np.array_equal(x, model.default_start()) else x


def _on_box(model: Model, start: Point) -> tuple[Model, Point]:
    """State the sums of any simplices as the last rows."""
    simplices = model.domain.simplices
    if not simplices:
        return model, start
    sums = simplices.rows(model.n)
    assert sums
    A = assemble([model.m, sums.shape[0]], [model.n], {(0, 0): model.A, (1, 0): sums})
    lb, ub = np.hstack([(model.lb, model.ub), simplices.row_bounds()])
    x, multipliers = _off_centre(model, start[0]), start[1]
    prices = simplices.row_multipliers(model.F(x) - model.A.T @ multipliers)
    box = model.domain.without_sums
    return replace(model, domain=box, A=A, lb=lb, ub=ub), (x, np.r_[multipliers, prices])


def _jacobi_units(model: Model) -> Units:
    assert isinstance(model.F, AffineEvaluator)
    diagonal = np.abs(model.F.M.diagonal())
    largest = diagonal.max() or 1.0
    F_units = np.sqrt(np.where(diagonal > _FLAT * largest, diagonal, largest))
    rows = np.zeros(model.m)
    model.A.add_terms(rows, 1.0 / F_units)
    rows[rows == 0.0] = 1.0
    return Units(1.0 / F_units, F_units, rows, 1.0 / rows)


class WorkingSetStage(Stage):
    """A step is one round. It measures in units in which M has a diagonal of ones."""

    name = "working_sets"
    is_due = True
    has_factorised = True

    def __init__(self, model: Model, start: Point) -> None:
        self._given = model
        self._model, self._point = _on_box(model, start)
        self._units = _jacobi_units(self._model)
        self._residual = Residual(self._model)
        self._part = WorkingSet(self._model)

    def point(self) -> Point:
        x, multipliers = self._point
        return self._given.domain.moved(x, 0.0), multipliers[: self._given.m].copy()

    def run(self, budget: Budget) -> Steps:
        model = self._model
        variables = np.zeros(model.n, bool)
        drops_rows = is_tall(model)
        rows = np.full(model.m, not drops_rows)
        added = variables
        failures = 0
        least_error = 0.0
        for count in range(_MOST_ROUNDS):
            # Check the rest.
            error = self._residual(*self._point, self._units)
            least_error = least_error or _ROUNDING * error
            if error <= least_error:
                return Outcome(Ending.at_rounding)
            firmness = self._firmness()
            is_free = firmness == -np.inf
            if _will_be_many(is_free, added, firmness):
                break

            # Grow.
            kept = is_free | variables if count >= _ROUNDS_THAT_DROP else is_free
            variables = _with_violators(kept, firmness, _FEWEST_ADDED)
            added = variables & ~kept
            if drops_rows:
                rows = _with_violators(rows, self._slacks(), _ROWS_PER_VARIABLE * model.n)

            # Solve, and if that fails try again with a sample of the rest.
            tol = max(_ACCURACY * error, least_error)
            while not (found := (yield from self._solved(variables, rows, tol))):
                failures += 1
                if failures > _MOST_FAILURES or self._is_too_large(variables, rows):
                    return Outcome(Ending.stalled)
                variables, rows = _with_sample(variables), _with_sample(rows)
            self._point = found
            yield 1
        return Outcome(Ending.stalled)

    def _firmness(self) -> Vector:
        """Return how firmly each variable rests on a bound or a kink; minus infinity if free."""
        x = self._point[0]
        costs = self._residual.reduced_cost
        domain = self._model.domain
        stepped = x - costs * self._units.x**2  # the interior method ends just off the bounds
        is_low = np.minimum(x, stepped) <= domain.lower
        is_high = (np.maximum(x, stepped) >= domain.upper) & (x > domain.lower)
        is_fixed = np.broadcast_to(domain.lower == domain.upper, x.shape)
        firmness = np.select([is_fixed, is_high, is_low], [np.inf, -costs, costs], -np.inf)
        if norms := domain.family(L1Norms):
            places = norms.firsts
            margins = norms.parameters - np.abs(costs[places])
            firmness[places] = np.where(x[places] == 0.0, margins, -np.inf)
        return firmness / self._units.reduced_cost

    def _slacks(self) -> Vector:
        """Return each row's distance from its bounds, or minus infinity if it is active."""
        model, Ax = self._model, self._residual.Ax
        slacks = np.minimum(Ax - model.lb, model.ub - Ax) / self._units.rows
        slacks[(model.lb == model.ub) | (self._point[1] != 0.0)] = -np.inf
        return slacks

    def _is_too_large(self, variables: Flags, rows: Flags) -> bool:
        count = np.count_nonzero(variables) + np.count_nonzero(rows)
        return bool(count > _LARGEST_SHARE * (len(variables) + len(rows)))

    def _solved(
        self, variables: Flags, rows: Flags, tol: float
    ) -> Generator[bool, Any, Point | None]:
        """Return the whole point that solves this part, or None if that fails."""
        if self._is_too_large(variables, rows):
            return None
        part, units = self._part, self._units
        part.choose(variables, self._point[0], rows)
        model = part.model
        own_units = Units(*map(at, units, (variables, variables, rows, rows)))
        facts = Facts(
            is_affine=True,
            has_rows=bool(model.m),
            is_program=model.constant is not None,
            is_cheap=True,
            unknowns=model.n + model.m,
            is_subproblem=True,
        )
        problem = Subproblem(model, part.inward(self._point), own_units, facts)
        problem.tol = tol
        if problem.error > tol:
            yield from problem.solve()
        return part.outward(problem.best) if problem.error <= tol else None


def _with_violators(kept: Flags, firmness: Vector, fewest: int) -> Flags:
    """Add the least firm of the others: twice those that violate, but at most as many as kept."""
    kept = kept | (firmness == -np.inf)
    others = np.flatnonzero(~kept)
    violators = int(np.count_nonzero(firmness[others] < 0.0))
    count = max(min(2 * violators, len(kept) - len(others)), fewest)
    if count < len(others):
        others = others[np.argpartition(firmness[others], count)[:count]]
    kept[others] = True
    return kept


def _with_sample(kept: Flags) -> Flags:
    """Add as many again, evenly spaced."""
    more = kept.copy()
    more[:: max(len(kept) // max(int(kept.sum()), 1), 1)] = True
    return more


def _will_be_many(is_free: Flags, added: Flags, firmness: Vector) -> bool:
    """Predict whether many variables will be free, as happens where they hardly interact."""
    if not added.any() or is_free[added].mean() < _ALL_STAY:
        return False
    return bool(np.count_nonzero(firmness < 0.0) > _MANY * len(firmness))
