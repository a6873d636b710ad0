"""Gives each variable of a model one entry of F, as a mixed complementarity problem has."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Flags, Vector
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from ..._inputs.user_code import warn
from .matching import match_equations
from .reader import NlFile
from .slacks import System

_MOST_LISTED = 6  # names in a message


@dataclass
class Pairing:
    """Variable ``j`` is paired with ``factors[j]`` times row ``rows[j]`` of a ``System``."""

    rows: np.ndarray  # -1 for a variable that needs none
    factors: Vector
    by_equation: Flags  # the variables that are matched with an equation
    spare_equations: np.ndarray  # those without a variable in them, which are only checked


def with_lost_partners(file: NlFile) -> NlFile:
    """Pair rows and variables by position, in a file that counts its conditions but marks none.

    AMPL's library copies a model so: a condition's row keeps only the sign that it must have.
    """
    is_condition = file.row_lower < file.row_upper
    if not file.header.conditions or (file.partners >= 0).any() or not is_condition.any():
        return file
    cause = (
        f"{file.path}, line 3: it declares complementarity conditions, "
        "but does not say which variable each complements"
    )
    fits = len(is_condition) == len(file.lower) and is_condition.sum() <= file.header.conditions
    if fits:
        row_sides = np.isfinite([file.row_lower, file.row_upper])
        opposite_sides = np.isinf([file.upper, file.lower])
        fits = (row_sides == opposite_sides)[:, is_condition].all()
    if not fits:
        raise ValueError(f"{cause}; write it again from the modelling system")
    warn(f"{cause}. Each row is paired with the variable of the same number; check that it should.")
    return replace(file, partners=np.where(is_condition, np.arange(len(is_condition)), -1))


def pair(file: NlFile, system: System, start: Vector) -> Pairing:
    """Match the equations with the variables that no condition complements."""
    rows = np.full(system.n, -1)
    conditions = np.flatnonzero(system.partners >= 0)
    rows[system.partners[conditions]] = conditions
    factors = np.ones(system.n)
    variables = np.flatnonzero(system.is_unpaired())
    equations = np.flatnonzero(system.is_equation)
    spare = equations[:0]
    if len(variables) != len(equations):
        variables, equations, spare = _made_square(file, system, variables, equations)

    if len(variables):
        point = _telling_point(file, system, start)
        J = system.terms[:, : system.n] + system.terms[:, system.n : -1] @ file.trees.jacobian(
            point
        )
        match_equations(J, point, variables, equations, rows, factors)
    rows = np.maximum(rows, system.definitions)
    return Pairing(rows, factors, np.isin(np.arange(system.n), variables), spare)


def _telling_point(file: NlFile, system: System, start: Vector) -> Vector:
    """Return a point near the start at which derivatives have their signs. A zero may hide them."""
    margin = np.minimum(1.0, (system.upper - system.lower) / 2)
    inside = np.where(start == 0.0, 1.0, start).clip(system.lower + margin, system.upper - margin)
    is_on_bound = (start == system.lower) | (start == system.upper)
    if np.isfinite(file.trees(start)).all():
        return np.where(is_on_bound & system.is_unpaired(), inside, start)
    return np.where(is_on_bound | (start == 0.0), inside, start)


def pattern(file: NlFile, system: System) -> Any:
    """Return a matrix that is positive where a row depends on a variable that is not fixed."""
    terms = abs(system.terms)
    entries = terms[:, : system.n] + terms[:, system.n : -1] @ file.trees.pattern()
    return sp.csr_array(entries @ sp.diags_array(1.0 - system.is_fixed))


def _made_square(
    file: NlFile, system: System, variables: np.ndarray, equations: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Leave out the variables in no equation or condition, and the equations with no variable.

    Returns the variables and the equations that remain, and the equations that were left out.
    """
    entries = pattern(file, system)
    is_used = entries[system.is_equation | (system.partners >= 0)].sum(axis=0) > 0.0
    variables = variables[is_used[variables]]
    is_empty = entries[equations].sum(axis=1) == 0.0
    spare = equations[is_empty]
    equations = equations[~is_empty]
    if len(variables) != len(equations):
        raise _not_square(file, entries[equations][:, variables], variables, equations)
    return variables, equations, spare


def _not_square(
    file: NlFile, entries: Any, variables: np.ndarray, equations: np.ndarray
) -> ValueError:
    message = (
        f"{file.path}, line 2: the model is not square: it has {len(equations)} equations for "
        f"{len(variables)} variables that are neither fixed nor complemented. "
    )
    if len(variables) > len(equations):
        names = [file.names[j] for j in variables[_in_surplus(sp.csr_array(entries.T))]]
        advice = "fix a variable, or give it an equation or a condition"
        return ValueError(f"{message}Too few equations determine {_listed(names)}; {advice}")
    names = [file.row_names[i] for i in equations[_in_surplus(entries)]]
    advice = "drop one, and a fixed variable's condition should be deactivated"
    return ValueError(f"{message}Too few variables are left for {_listed(names)}; {advice}")


def _in_surplus(entries: Any) -> np.ndarray:
    """Return the rows that some largest matching leaves without a column.

    They are those that an alternating path reaches from an unmatched row, nearest first.
    """
    count = entries.shape[0]
    owners = maximum_bipartite_matching(entries, "row")
    unmatched = np.setdiff1d(np.arange(count), owners)
    rows, columns = entries.nonzero()
    is_owned = owners[columns] >= 0
    tails = np.r_[rows[is_owned], np.full(len(unmatched), count)]
    heads = np.r_[owners[columns[is_owned]], unmatched]
    graph = sp.csr_matrix((np.ones(len(tails)), (tails, heads)), (count + 1, count + 1))
    return np.asarray(breadth_first_order(graph, count, return_predecessors=False)[1:])


def _listed(names: list[str]) -> str:
    listed = ", ".join(names[:_MOST_LISTED])
    others = len(names) - _MOST_LISTED
    return f"{listed} and {others} more" if others > 0 else listed


def completed_start(file: NlFile, start: Vector) -> Vector:
    """Start a variable that has no value, and stands in one equation, where that equation holds.

    Pyomo gives a complemented expression such a variable.
    """
    columns = file.linear.tocsc()
    is_lone = (np.diff(columns.indptr) == 1) & ~file.trees.read()
    lone = np.flatnonzero(np.isnan(file.start) & is_lone)
    rows = columns.indices[columns.indptr[lone]]
    factors = columns.data[columns.indptr[lone]]
    is_alone = np.bincount(rows, minlength=len(file.partners))[rows] == 1
    is_equation = (file.row_lower == file.row_upper)[rows]
    misses = (file.linear @ start + file.trees(start) - file.row_lower)[rows]
    fits = is_alone & is_equation & (factors != 0.0) & np.isfinite(misses)
    completed = start.copy()
    completed[lone[fits]] -= misses[fits] / factors[fits]
    return completed
