"""States the model of an ``.nl`` file as a ``Problem``."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Flags, Vector
from numpy.typing import ArrayLike

from ..._problem.model import Model, Point, Restatement
from ..._problem.operators import Affine, Function, Operator
from ..._problem.problem import Problem
from ..._problem.sets import Box
from .inequalities import Inequalities, selection, side_inequalities, with_penalties
from .pairing import Pairing, completed_start, pair, pattern, with_inferred_partners
from .reader import NlFile
from .slacks import System
from .trees import Trees


class _RowFunction:
    """The function ``linear @ x + others @ (trees(x), 1)``, with its Jacobian.

    The first entries of ``x`` are the file's variables ``kept``. The trees see 0 for the rest.
    """

    def __init__(self, trees: Trees, kept: np.ndarray, linear: Any, others: Any) -> None:
        self._trees = trees
        self._kept = kept
        self._linear = linear
        self._weights = others[:, :-1]
        self._offset = others[:, -1:].toarray().ravel()

    def _file_variables(self, x: Vector) -> Vector:
        variables = np.zeros(self._trees.n)
        variables[self._kept] = x[: len(self._kept)]
        return variables

    def __call__(self, x: Vector) -> Vector:
        nonlinear = self._weights @ self._trees(self._file_variables(x))
        return np.asarray(self._linear @ x + self._offset + nonlinear)

    def jacobian(self, x: Vector) -> Any:
        nonlinear = self._weights @ self._trees.jacobian(self._file_variables(x))
        if len(self._kept) < self._trees.n:
            nonlinear = nonlinear[:, self._kept]
        nonlinear.resize(self._linear.shape)
        return self._linear + nonlinear

    def operator(self, *, may_be_affine: bool) -> Operator:
        """Return this function as an operator, which is ``Affine`` where that is possible."""
        offset = self(np.zeros(len(self._offset)))
        if may_be_affine and not self._trees.variables_used().any() and np.isfinite(offset).all():
            return Affine(self._linear, offset)
        return Function(self, self.jacobian)


@dataclass(eq=False)
class _WithoutSlacks(Restatement):
    """A solve works on the variables ``kept``, and on two unknowns for each side inequality."""

    entries: _RowFunction  # F on all the file's variables; a slack's entry gives its value
    kept: np.ndarray
    slacks: np.ndarray
    bounds: tuple[Vector, Vector]  # the file's
    start: Vector
    labels: list[str]  # the names of the solve's unknowns, for messages
    blocks: tuple[int, ...]

    def inward(self, point: Point) -> Point:
        x = np.zeros(len(self.labels))
        x[: len(self.kept)] = point[0][self.kept]
        return x, point[1]

    def outward(self, point: Point) -> Point:
        """Fill in the slacks, and clip to the bounds, some of which hold only to the tolerance."""
        return np.clip(self._with_slacks(point[0]), *self.bounds), point[1]

    def _with_slacks(self, unknowns: Vector) -> Vector:
        x = np.zeros(len(self.start))
        x[self.kept] = unknowns[: len(self.kept)]
        if len(self.slacks):
            x[self.slacks] = -self.entries(x)[self.slacks]
        return x

    def _default_start(self, model: Model, multipliers: Vector) -> Point:
        start = self.inward((self.start, multipliers))
        model.domain.project(start[0])
        return start

    def _direction(self, d: Vector) -> Vector:
        return self._with_slacks(d) - self._with_slacks(0.0 * d)

    def _place(self, index: int) -> str:
        return self.labels[index]


class NlProblem(Problem):
    """The model of an ``.nl`` file.

    Its variables are the file's, in the file's order. A solve works on a reduced problem, without
    the slacks.

    Attributes
    ----------
    names : list of str
        The names of the variables, from the ``.col`` file if there is one.
    """

    def __init__(self, file: NlFile) -> None:
        with np.errstate(all="ignore"):  # a model may be undefined at its start
            self._build(with_inferred_partners(file))

    def _build(self, file: NlFile) -> None:
        self.names = file.names
        system = System(file)
        system.remove_slacks()
        system.tighten_bounds(file)
        # A variable without a start begins at zero, as in AMPL.
        start = np.clip(np.nan_to_num(file.start), system.lower, system.upper)
        pairing = pair(file, system, start)

        # The problem as the user sees it, on all the variables of the file.
        n = system.n
        terms = selection(pairing.rows, len(file.partners), pairing.factors) @ system.terms
        terms.sort_indices()
        entries = _RowFunction(file.trees, np.arange(n), terms[:, :n], terms[:, n:])
        box = Box(np.minimum(system.lower, system.upper), system.upper)
        super().__init__(Function(entries, entries.jacobian), box)
        is_slack = system.definitions >= 0
        is_bounded = np.isfinite(file.lower) | np.isfinite(file.upper)
        guards = (pairing.by_equation | is_slack) & is_bounded
        self._guards = guards if guards.any() else None
        self._has_bounded_equations = bool((pairing.by_equation & is_bounded).any())

        # The reduced problem, and the map between the two.
        lower, upper, in_box = _solver_bounds(file, system, pairing, start)
        sides = side_inequalities(file, system, pairing.spare_equations, in_box)
        self._sides = _RowFunction(file.trees, np.arange(n), sides.terms[:, :n], sides.terms[:, n:])
        self._has_side_inequalities = bool(sides.names)
        kept = np.flatnonzero(~is_slack)
        is_guard = pairing.by_equation & (np.isfinite(lower) | np.isfinite(upper))
        self._reduced = _reduced_problem(file.trees, terms, kept, sides, (lower, upper), is_guard)
        labels = [_label(file, pairing, j) for j in kept.tolist()]
        self._restatement = _WithoutSlacks(
            entries=entries,
            kept=kept,
            slacks=np.flatnonzero(is_slack),
            bounds=(file.lower, file.upper),
            start=completed_start(file, start),
            labels=labels + 2 * sides.names,
            blocks=self.blocks,
        )

    def residual(self, x: ArrayLike, multipliers: ArrayLike | None = None) -> float:
        """Return the residual, or the largest violation of a side inequality if that is more."""
        violation = -self._sides(self._by_variable(x, "x")).min(initial=0.0)
        return max(super().residual(x, multipliers), float(violation))

    def _solved_as(self) -> Model:
        return replace(self._reduced._model(), restates=self._restatement)

    def _note_edit(self, name: str) -> None:
        raise AttributeError(f"{name} of a model from an .nl file cannot be changed; edit the file")

    def _updated(self, *_: Any, **__: Any) -> Problem:
        raise TypeError("a model from an .nl file cannot be updated; load it again")


def _solver_bounds(
    file: NlFile, system: System, pairing: Pairing, start: Vector
) -> tuple[Vector, Vector, Flags]:
    """Return the bounds on the iterates, and flag the variables that keep the file's bounds.

    If a variable is paired with an equation, the iterates could stop at its bound although the
    equation fails. So that bound is kept only where a nonlinear term may need it to stay defined.
    """
    has_no_row = pairing.rows < 0
    in_box = has_no_row | (pairing.by_equation & system.is_nonlinear)
    lower = np.where(pairing.by_equation, -np.inf, system.implied_lower)
    upper = np.where(pairing.by_equation, np.inf, system.implied_upper)
    lower[in_box] = system.lower[in_box]
    upper[in_box] = system.upper[in_box]

    if (has_no_row & ~system.is_fixed).any():
        is_unused = has_no_row & (pattern(file, system).sum(axis=0) == 0.0)
        lower[is_unused] = upper[is_unused] = start[is_unused]
    return lower, upper, in_box


def _reduced_problem(
    trees: Trees,
    terms: Any,
    kept: np.ndarray,
    sides: Inequalities,
    bounds: tuple[Vector, Vector],
    is_guard: Flags,
) -> Problem:
    """Return the problem without slacks, and with the unknowns that ``inequalities`` describes."""
    count = len(sides.names)
    linear = with_penalties(terms[kept][:, kept], sides.terms[:, kept])
    checks = sp.csr_array((count, terms.shape[1]))
    others = sp.vstack([terms[kept], sides.terms, checks], "csr")[:, trees.n :]
    lower = np.r_[bounds[0][kept], np.zeros(2 * count)]
    upper = np.r_[bounds[1][kept], np.full(count, np.inf), np.zeros(count)]
    guards = np.r_[is_guard[kept], np.zeros(count, bool), np.ones(count, bool)]
    # The methods for affine problems cannot require an entry of F to be zero at a bound.
    operator = _RowFunction(trees, kept, linear, others).operator(may_be_affine=not guards.any())
    reduced = Problem(operator, Box(lower, upper))
    reduced._guards = guards if guards.any() else None
    return reduced


def _label(file: NlFile, pairing: Pairing, j: int) -> str:
    """Name variable ``j`` and the row that it is paired with."""
    if pairing.rows[j] < 0:
        return file.names[j]
    kind = "the equation " if pairing.by_equation[j] else ""
    return f"{file.names[j]} with {kind}{file.row_names[pairing.rows[j]]}"
