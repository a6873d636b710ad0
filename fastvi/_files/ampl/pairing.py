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

_MAX_LISTED = 6  # names in a message


@dataclass
class Pairing:
    """Variable ``j`` is paired with ``factors[j]`` times row ``rows[j]`` of a ``System``."""

    rows: np.ndarray  # -1 for a variable that needs none
    factors: Vector
    by_equation: Flags  # the variables that are matched with an equation
    spare_equations: np.ndarray  # those without a variable in them, which are only checked


def with_inferred_partners(file: NlFile) -> NlFile:
    """Pair rows and variables by position, if the header counts conditions but no row is marked.

    AMPL's library writes such files when it copies a model. A condition's row then keeps only
    the sign that it must have, which is checked against the bounds of its variable.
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
        point = _point_for_matching(file, system, start)
        linear = system.terms[:, : system.n]
        tree_weights = system.terms[:, system.n : -1]
        J = linear + tree_weights @ file.trees.jacobian(point)
        match_equations(J, point, variables, equations, rows, factors)
    rows = np.maximum(rows, system.definitions)
    return Pairing(rows, factors, np.isin(np.arange(system.n), variables), spare)


def _point_for_matching(file: NlFile, system: System, start: Vector) -> Vector:
    """Return a point near the start, but off zeros and bounds, where derivatives may vanish."""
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
        names = [file.names[j] for j in variables[_overdetermined_rows(sp.csr_array(entries.T))]]
        advice = "fix a variable, or give it an equation or a condition"
        return ValueError(f"{message}Too few equations determine {_listed(names)}; {advice}")
    names = [file.row_names[i] for i in equations[_overdetermined_rows(entries)]]
    advice = "drop one, and a fixed variable's condition should be deactivated"
    return ValueError(f"{message}Too few variables are left for {_listed(names)}; {advice}")


def _overdetermined_rows(entries: Any) -> np.ndarray:
    """Return the rows that some maximum matching leaves without a column.

    They are those that an alternating path reaches from an unmatched row, nearest first. This is
    the overdetermined part of the Dulmage-Mendelsohn decomposition.
    """
    count = entries.shape[0]
    matched_rows = maximum_bipartite_matching(entries, "row")
    unmatched = np.setdiff1d(np.arange(count), matched_rows)
    rows, columns = entries.nonzero()
    is_matched = matched_rows[columns] >= 0
    # The search starts from an extra node, numbered ``count``, that leads to the unmatched rows.
    tails = np.r_[rows[is_matched], np.full(len(unmatched), count)]
    heads = np.r_[matched_rows[columns[is_matched]], unmatched]
    graph = sp.csr_matrix((np.ones(len(tails)), (tails, heads)), (count + 1, count + 1))
    return np.asarray(breadth_first_order(graph, count, return_predecessors=False)[1:])


def _listed(names: list[str]) -> str:
    listed = ", ".join(names[:_MAX_LISTED])
    others = len(names) - _MAX_LISTED
    return f"{listed} and {others} more" if others > 0 else listed


def completed_start(file: NlFile, start: Vector) -> Vector:
    """Give a start to each variable that has none and appears in just one equation.

    The value makes that equation hold. Pyomo adds such a variable for a complemented expression.
    """
    columns = file.linear.tocsc()
    in_one_row = (np.diff(columns.indptr) == 1) & ~file.trees.variables_used()
    candidates = np.flatnonzero(np.isnan(file.start) & in_one_row)
    rows = columns.indices[columns.indptr[candidates]]
    factors = columns.data[columns.indptr[candidates]]
    is_only_candidate = np.bincount(rows, minlength=len(file.partners))[rows] == 1
    is_equation = (file.row_lower == file.row_upper)[rows]
    residuals = (file.linear @ start + file.trees(start) - file.row_lower)[rows]
    fits = is_only_candidate & is_equation & (factors != 0.0) & np.isfinite(residuals)
    completed = start.copy()
    completed[candidates[fits]] -= residuals[fits] / factors[fits]
    return completed
