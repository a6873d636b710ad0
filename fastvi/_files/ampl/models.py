"""An ``.nl`` file as a ``Problem``."""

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
from .pairing import Pairing, completed_start, pair, pattern, with_lost_partners
from .reader import NlFile
from .slacks import System
from .trees import Trees


class _Entries:
    """F on some unknowns, of which the first are the file's variables ``kept``."""

    def __init__(self, trees: Trees, kept: np.ndarray, linear: Any, others: Any) -> None:
        """The matrix ``linear`` multiplies the unknowns, and ``others`` ``(trees(x), 1)``."""
        self._trees = trees
        self._kept = kept
        self._linear = linear
        self._weights = others[:, :-1]
        self._offset = others[:, -1:].toarray().ravel()

    def _whole(self, x: Vector) -> Vector:
        whole = np.zeros(self._trees.n)
        whole[self._kept] = x[: len(self._kept)]
        return whole

    def __call__(self, x: Vector) -> Vector:
        nonlinear = self._weights @ self._trees(self._whole(x))
        return np.asarray(self._linear @ x + self._offset + nonlinear)

    def jacobian(self, x: Vector) -> Any:
        nonlinear = self._weights @ self._trees.jacobian(self._whole(x))
        if len(self._kept) < self._trees.n:
            nonlinear = nonlinear[:, self._kept]
        nonlinear.resize(self._linear.shape)
        return self._linear + nonlinear

    def operator(self, *, may_be_affine: bool) -> Operator:
        offset = self(np.zeros(len(self._offset)))
        if may_be_affine and not self._trees.read().any() and np.isfinite(offset).all():
            return Affine(self._linear, offset)
        return Function(self, self.jacobian)


@dataclass(eq=False)
class _WithoutSlacks(Restatement):
    """A solve works on the variables ``kept``, and on two unknowns for each side inequality."""

    entries: _Entries  # of all the file's variables; a slack follows from its own
    kept: np.ndarray
    slacks: np.ndarray
    bounds: tuple[Vector, Vector]  # the file's
    start: Vector
    places: list[str]  # of the solve's unknowns
    blocks: tuple[int, ...]

    def inward(self, point: Point) -> Point:
        x = np.zeros(len(self.places))
        x[: len(self.kept)] = point[0][self.kept]
        return x, point[1]

    def outward(self, point: Point) -> Point:
        """Clip to the bounds too, since the solve keeps some of them only to the tolerance."""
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
        return self.places[index]


class NlProblem(Problem):
    """Its variables are the file's, in the file's order. A solve leaves the slacks out.

    Attributes:
        names: Of the variables, from the ``.col`` file if there is one.
    """

    def __init__(self, file: NlFile) -> None:
        with np.errstate(all="ignore"):  # a model may be undefined at its start
            self._build(with_lost_partners(file))

    def _build(self, file: NlFile) -> None:
        self.names = file.names
        system = System(file)
        system.remove_slacks()
        system.tighten_bounds(file)
        # A variable without a start begins at zero, as in AMPL.
        start = np.clip(np.nan_to_num(file.start), system.lower, system.upper)
        pairing = pair(file, system, start)
        n = system.n
        terms = selection(pairing.rows, len(file.partners), pairing.factors) @ system.terms
        terms.sort_indices()
        entries = _Entries(file.trees, np.arange(n), terms[:, :n], terms[:, n:])
        box = Box(np.minimum(system.lower, system.upper), system.upper)
        super().__init__(Function(entries, entries.jacobian), box)
        is_slack = system.definitions >= 0
        is_bounded = np.isfinite(file.lower) | np.isfinite(file.upper)
        guards = (pairing.by_equation | is_slack) & is_bounded
        self._guards = guards if guards.any() else None
        self._has_bounded_equations = bool((pairing.by_equation & is_bounded).any())

        lower, upper, in_box = _solved_box(file, system, pairing, start)
        sides = side_inequalities(file, system, pairing.spare_equations, in_box)
        self._sides = _Entries(file.trees, np.arange(n), sides.terms[:, :n], sides.terms[:, n:])
        kept = np.flatnonzero(~is_slack)
        is_guard = pairing.by_equation & (np.isfinite(lower) | np.isfinite(upper))
        self._core = _core(file.trees, terms, kept, sides, (lower, upper), is_guard)
        places = [_place(file, pairing, j) for j in kept.tolist()]
        self._restatement = _WithoutSlacks(
            entries=entries,
            kept=kept,
            slacks=np.flatnonzero(is_slack),
            bounds=(file.lower, file.upper),
            start=completed_start(file, start),
            places=places + 2 * sides.names,
            blocks=self.blocks,
        )

    def residual(self, x: ArrayLike, multipliers: ArrayLike | None = None) -> float:
        """Return the residual, or the largest violation of a side inequality if that is more."""
        violation = -self._sides(self._by_variable(x, "x")).min(initial=0.0)
        return max(super().residual(x, multipliers), float(violation))

    def _solved_as(self) -> Model:
        return replace(self._core._model(), restates=self._restatement)

    def _note_edit(self, name: str) -> None:
        raise AttributeError(f"{name} of a model from an .nl file cannot be changed; edit the file")

    def _updated(self, *_: Any, **__: Any) -> Problem:
        raise TypeError("a model from an .nl file cannot be updated; load it again")


def _solved_box(
    file: NlFile, system: System, pairing: Pairing, start: Vector
) -> tuple[Vector, Vector, Flags]:
    """Return the bounds that confine the steps, and flag the variables that keep their own.

    A bound on an equation's variable lets the steps rest where the equation fails. So it is kept
    only where it may be what keeps a nonlinear term defined.
    """
    is_idle = pairing.rows < 0
    in_box = is_idle | (pairing.by_equation & system.is_nonlinear)
    lower = np.where(pairing.by_equation, -np.inf, system.implied_lower)
    upper = np.where(pairing.by_equation, np.inf, system.implied_upper)
    lower[in_box] = system.lower[in_box]
    upper[in_box] = system.upper[in_box]

    if (is_idle & ~system.is_fixed).any():
        is_absent = is_idle & (pattern(file, system).sum(axis=0) == 0.0)
        lower[is_absent] = upper[is_absent] = start[is_absent]
    return lower, upper, in_box


def _core(
    trees: Trees,
    terms: Any,
    kept: np.ndarray,
    sides: Inequalities,
    bounds: tuple[Vector, Vector],
    is_guard: Flags,
) -> Problem:
    """Return the problem that a solve works on, as ``inequalities`` describes it."""
    count = len(sides.names)
    linear = with_penalties(terms[kept][:, kept], sides.terms[:, kept])
    checks = sp.csr_array((count, terms.shape[1]))
    others = sp.vstack([terms[kept], sides.terms, checks], "csr")[:, trees.n :]
    lower = np.r_[bounds[0][kept], np.zeros(2 * count)]
    upper = np.r_[bounds[1][kept], np.full(count, np.inf), np.zeros(count)]
    guards = np.r_[is_guard[kept], np.zeros(count, bool), np.ones(count, bool)]
    # The stages for affine problems know nothing of guards.
    operator = _Entries(trees, kept, linear, others).operator(may_be_affine=not guards.any())
    core = Problem(operator, Box(lower, upper))
    core._guards = guards if guards.any() else None
    return core


def _place(file: NlFile, pairing: Pairing, j: int) -> str:
    if pairing.rows[j] < 0:
        return file.names[j]
    kind = "the equation " if pairing.by_equation[j] else ""
    return f"{file.names[j]} with {kind}{file.row_names[pairing.rows[j]]}"
