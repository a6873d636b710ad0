"""An ``.nl`` file as a ``Problem``."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector

from ..._inputs.values import INFINITE
from ..._problem.model import Model, Point, Restatement
from ..._problem.operators import Affine, Function, Operator
from ..._problem.problem import Problem
from ..._problem.sets import Box
from ..text import read_lines
from .pairing import Pairing, completed_start, pair
from .reader import NlFile


class _Entries:
    """F on the variables ``kept``, with any others at zero."""

    def __init__(self, file: NlFile, pairing: Pairing, kept: np.ndarray) -> None:
        self._trees, self._kept, rows = file.trees, kept, pairing.rows[kept]
        has_row, self._n = np.flatnonzero(rows >= 0), len(pairing.rows)
        places = has_row, rows[has_row]
        self._choice = sp.csr_array(
            (pairing.factors[kept][has_row], places), (len(kept), len(file.kinds))
        )
        # A helper's partner takes its equation without the helper, which only its own entry keeps.
        is_helper = np.isin(np.arange(self._n), pairing.helpers).astype(float)
        others = self._choice @ file.linear @ sp.diags_array(1.0 - is_helper)
        self._linear = others[:, kept] + sp.diags_array(is_helper[kept])
        self._offset = -(self._choice @ file.sides)

    def whole(self, x: Vector) -> Vector:
        whole = np.zeros(self._n)
        whole[self._kept] = x
        return whole

    def __call__(self, x: Vector) -> Vector:
        return np.asarray(
            self._linear @ x + self._offset + self._choice @ self._trees(self.whole(x))
        )

    def jacobian(self, x: Vector) -> Any:
        return self._linear + (self._choice @ self._trees.jacobian(self.whole(x)))[:, self._kept]

    def operator(self, *, may_be_affine: bool) -> Operator:
        offset = self(np.zeros(len(self._kept)))
        if may_be_affine and not self._trees.read().any() and np.isfinite(offset).all():
            return Affine(self._linear, offset)
        return Function(self, self.jacobian)


@dataclass(eq=False)
class _WithoutHelpers(Restatement):
    """A solve works on the variables ``kept``. Each helper follows from its own entry of F."""

    entries: _Entries  # of all the variables
    kept: np.ndarray
    helpers: np.ndarray
    given: Vector  # the file's start, with NaN where it has none
    names: list[str]
    row_names: list[str]  # of each variable's row
    blocks: tuple[int, ...]

    def inward(self, point: Point) -> Point:
        return point[0][self.kept], point[1]

    def outward(self, point: Point) -> Point:
        x = np.zeros(len(self.given))
        x[self.kept] = point[0]
        if len(self.helpers):
            x[self.helpers] = -self.entries(x)[self.helpers]
        return x, point[1]

    def _default_start(self, model: Model, multipliers: Vector) -> Point:
        """A variable without a start begins at zero, as in AMPL, unless F has no value there."""
        given = self.given[self.kept]
        for rest in (0.0, model.default_start(), 1.0):
            model.domain.project(x := np.where(np.isnan(given), rest, given))
            if np.isfinite(model.F(x)).all():
                break
        return x, multipliers

    def _direction(self, d: Vector) -> Vector:
        return self.outward((d, d))[0] - self.outward((0.0 * d, d))[0]

    def _place(self, index: int) -> str:
        j = self.kept[index]
        return " with ".join(filter(None, (self.names[j], self.row_names[j])))


class NlProblem(Problem):
    """Its variables are the file's, in the file's order. A solve leaves the helpers out.

    Attributes:
        names: Of the variables, from the ``.col`` file if there is one.
    """

    def __init__(self, file: NlFile) -> None:
        n, m = len(file.lower), len(file.kinds)
        self.names = _names(file.path, ".col", n, "variable")
        row_names = _names(file.path, ".row", m, "row")
        if (file.lower > INFINITE).any() or (file.upper < -INFINITE).any():
            raise ValueError(f"{file.path}: a variable's bounds leave it no value")
        box = Box(file.lower, file.upper)
        lower, upper = box._layout().bounding_box()
        file.lower, file.upper = lower, upper
        start = np.clip(np.nan_to_num(file.start), lower, upper)
        pairing = pair(file, (self.names, row_names), start)
        self._helpers, self._kept = pairing.helpers, np.delete(np.arange(n), pairing.helpers)
        self._all, core = _Entries(file, pairing, np.arange(n)), _Entries(file, pairing, self._kept)
        # A certificate for the MCP would say nothing true of equations on bounded variables.
        operator = core.operator(may_be_affine=not pairing.guards.any())
        self._core = Problem(operator, Box(lower[self._kept], upper[self._kept]))
        super().__init__(Function(self._all, self._all.jacobian), box)
        self._guards = pairing.guards if pairing.guards.any() else None
        self._core._guards = None if self._guards is None else pairing.guards[self._kept]
        self._given = completed_start(file, start)
        self._row_names = [row_names[i] if i >= 0 else "" for i in pairing.rows]

    def _solved_as(self) -> Model:
        restatement = _WithoutHelpers(
            entries=self._all,
            kept=self._kept,
            helpers=self._helpers,
            given=self._given,
            names=self.names,
            row_names=self._row_names,
            blocks=self.blocks,
        )
        return replace(self._core._model(), restates=restatement)

    def _note_edit(self, name: str) -> None:
        raise AttributeError(f"{name} of a model from an .nl file cannot be changed; edit the file")

    def _updated(self, *_: Any, **__: Any) -> Problem:
        raise TypeError("a model from an .nl file cannot be updated; load it again")


def _names(path: Path, suffix: str, count: int, kind: str) -> list[str]:
    """A ``.row`` file ends with the objectives' names."""
    beside = path.with_suffix(suffix)
    names = [line for line in read_lines(beside) if line] if beside.is_file() else []
    return names[:count] if len(names) >= count else [f"{kind} {k}" for k in range(count)]
