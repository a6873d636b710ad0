"""Side inequalities: constraints that a solution must satisfy, but that complement no variable.

Each ``g(x) >= 0`` adds two unknowns to the solve. The first, ``v >= 0``, complements ``g(x) + v``,
so it equals the violation. ``v`` times the gradient of the linear part of g is subtracted from F.
That is a penalty, which leads a monotone model with many solutions to one that satisfies g.

The second unknown is fixed at zero, and its entry of F is ``v``. It is marked as a *guard*, which
is a variable whose entry must be zero even at a bound. So no point counts as solved while there is
a violation.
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
    """The constraints ``terms @ (x, trees(x), 1) >= 0``, with a name for each."""

    terms: Any
    names: list[str]


def side_inequalities(
    file: NlFile, system: System, spare_equations: np.ndarray, in_box: Flags
) -> Inequalities:
    """Collect the file's inequalities, and the bounds that nothing else enforces.

    The solve itself enforces the bounds of the variables ``in_box``. Each of the
    ``spare_equations``, which have no variable to pair with, becomes two inequalities.
    """
    is_inequality = file.is_inequality()
    row_lower = np.where(is_inequality, file.row_lower, -np.inf)
    row_upper = np.where(is_inequality, file.row_upper, np.inf)
    row_lower[spare_equations] = row_upper[spare_equations] = 0.0
    parts = []
    names = []
    for sign, bounds in ((1.0, row_lower), (-1.0, row_upper)):
        rows = np.flatnonzero(np.isfinite(bounds))
        parts.append(sign * _minus_constants(system.terms[rows], bounds[rows]))
        kinds = np.where(is_inequality[rows], "inequality", "equation")
        names += [f"the {kind} {file.row_names[i]}" for kind, i in zip(kinds, rows, strict=True)]
    for sign, side, bounds, implied in (
        (1.0, "lower", system.lower, system.implied_lower),
        (-1.0, "upper", system.upper, system.implied_upper),
    ):
        variables = np.flatnonzero((sign * bounds > sign * implied) & ~in_box)
        parts.append(sign * _minus_constants(_variable_terms(system, variables), bounds[variables]))
        names += [f"the {side} bound of {file.names[j]}" for j in variables]
    return Inequalities(sp.vstack(parts, "csr"), names)


def _variable_terms(system: System, variables: np.ndarray) -> Any:
    """Return a row of terms for each variable. A slack is replaced by its definition."""
    identity_rows = selection(variables, system.terms.shape[1])
    return (
        identity_rows
        - selection(system.definitions[variables], len(system.partners)) @ system.terms
    )


def _minus_constants(terms: Any, constants: Vector) -> Any:
    width = terms.shape[1]
    return terms - selection(np.full(len(constants), width - 1), width, constants)


def selection(indices: np.ndarray, width: int, factors: Vector | None = None) -> Any:
    """Return the matrix that picks these entries of a vector, and 0 for an index of -1."""
    rows = np.flatnonzero(indices >= 0)
    data = np.ones(len(rows)) if factors is None else factors[rows]
    return sp.csr_array((data, (rows, indices[rows])), (len(indices), width))


def with_penalties(linear: Any, sides: Any) -> Any:
    """Extend the linear part of F to the two unknowns of each inequality in ``sides``."""
    if not sides.shape[0]:
        return linear
    one = sp.eye_array(sides.shape[0])
    # The last column multiplies zeros. With it the matrix is monotone if ``linear`` is.
    return sp.block_array([[linear, -sides.T, None], [sides, one, -one], [None, one, None]]).tocsr()
