"""Side inequalities: what a solution must satisfy, though it complements no variable.

Each ``g(x) >= 0`` brings two unknowns to the solve. The first, ``v >= 0``, complements
``g(x) + v``, and so is the violation. F loses ``v`` times the linear part of g: a penalty, which
leads a monotone model with many solutions to one that satisfies g. The second is fixed at zero, and
is a guard with the entry ``v``, so no point counts as solved while there is a violation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Flags, Vector

from .reader import NlFile
from .slacks import System


@dataclass
class Inequalities:
    """The rows of ``terms``, which multiply ``(x, trees(x), 1)``, must not be negative."""

    terms: Any
    names: list[str]


def side_inequalities(
    file: NlFile, system: System, spare_equations: np.ndarray, in_box: Flags
) -> Inequalities:
    """Collect the file's inequalities, and the bounds that nothing else keeps.

    The variables ``in_box`` keep their bounds in the solve.
    """
    is_inequality = file.is_inequality()
    row_lower = np.where(is_inequality, file.row_lower, -np.inf)
    row_upper = np.where(is_inequality, file.row_upper, np.inf)
    row_lower[spare_equations] = row_upper[spare_equations] = 0.0
    parts = []
    names = []
    for sign, bounds in ((1.0, row_lower), (-1.0, row_upper)):
        rows = np.flatnonzero(np.isfinite(bounds))
        parts.append(sign * _less(system.terms[rows], bounds[rows]))
        kinds = np.where(is_inequality[rows], "inequality", "equation")
        names += [f"the {kind} {file.row_names[i]}" for kind, i in zip(kinds, rows, strict=True)]
    for sign, side, bounds, implied in (
        (1.0, "lower", system.lower, system.implied_lower),
        (-1.0, "upper", system.upper, system.implied_upper),
    ):
        variables = np.flatnonzero((sign * bounds > sign * implied) & ~in_box)
        parts.append(sign * _less(_values(system, variables), bounds[variables]))
        names += [f"the {side} bound of {file.names[j]}" for j in variables]
    return Inequalities(sp.vstack(parts, "csr"), names)


def _values(system: System, variables: np.ndarray) -> Any:
    """Return the terms that give these variables without the use of a slack."""
    own = selection(variables, system.terms.shape[1])
    return own - selection(system.definitions[variables], len(system.partners)) @ system.terms


def _less(terms: Any, constants: Vector) -> Any:
    width = terms.shape[1]
    return terms - selection(np.full(len(constants), width - 1), width, constants)


def selection(indices: np.ndarray, width: int, factors: Vector | None = None) -> Any:
    """Return the matrix that picks these entries of a vector, and 0 for an index of -1."""
    rows = np.flatnonzero(indices >= 0)
    data = np.ones(len(rows)) if factors is None else factors[rows]
    return sp.csr_array((data, (rows, indices[rows])), (len(indices), width))


def with_penalties(linear: Any, sides: Any) -> Any:
    """Extend the linear part of F, given that of the inequalities, to their unknowns."""
    if not sides.shape[0]:
        return linear
    one = sp.eye_array(sides.shape[0])
    # The last column multiplies zeros. With it the matrix is monotone if ``linear`` is.
    return sp.block_array([[linear, -sides.T, None], [sides, one, -one], [None, one, None]]).tocsr()
