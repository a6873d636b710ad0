"""Reads the caller's ``method``, and checks that it fits the problem."""

from .._driver.situation import Facts, StageName
from .._linalg.matrices import Diagonal
from .._methods import METHODS, Settings
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model
from .._problem.operators import Affine
from .._problem.problem import Problem
from .workspace import Workspace

SECOND_ORDER: tuple[StageName, ...] = "active_set", "interior", "pivoting", "newton"
NAMES = "auto", *METHODS, *SECOND_ORDER
_DEFAULTS = {name: settings() for name, settings in METHODS.items()}
_AUTO, _FIRST_ORDER = Facts(), Facts("first_order")


def workspace_for(method: str | Settings, problem: Problem) -> Workspace:
    if not isinstance(method, str | Settings):
        raise TypeError(f"method must be a name or a settings object such as ADM(), not {method!r}")
    if method == "auto":
        return Workspace(_base_method(problem), _AUTO)
    if isinstance(method, str) and method not in NAMES:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(NAMES)}")
    model = problem._solved_as()
    if lacking := _lacks(method, model):
        name = method if isinstance(method, str) else method.name
        fitting = [other for other in NAMES if other == "auto" or not _lacks(other, model)]
        raise ValueError(f"{name} needs {lacking}; this problem fits {', '.join(fitting)}")
    for stage in SECOND_ORDER:
        if method == stage:
            return Workspace(_DEFAULTS["adm"], Facts(stage))
    return Workspace(_DEFAULTS[method] if isinstance(method, str) else method, _FIRST_ORDER)


def _lacks(method: str | Settings, model: Model) -> str | None:
    """Say what the method needs and the problem does not have."""
    if isinstance(method, Settings):
        return method._lacks(model)
    if method in METHODS:
        return _DEFAULTS[method]._lacks(model)
    F, domain = model.F, model.domain
    if method != "newton" and not isinstance(F, AffineEvaluator):
        return "an Affine operator and linear rows"
    if method in ("active_set", "pivoting") and not domain.is_polyhedron:
        return "a domain of boxes, simplices and L1 terms"
    if not domain.has_barrier:
        return "a domain of boxes, simplices, L1 terms, balls and cones"
    is_matrix_free = method != "newton" and isinstance(F, AffineEvaluator) and F.M.is_matrix_free
    if is_matrix_free or not model.A.explicit:
        return "matrices that it can factorise, not a LinearOperator"
    return None


def _base_method(problem: Problem) -> Settings:
    """Return the first-order method that ``auto`` runs on this problem.

    Where a matrix decomposition is most of a step, ``pdpcm`` needs the fewest of them.
    """
    operator, domain = problem.operator, problem._layout
    if not (domain.spectral_sides and isinstance(operator, Affine)) or problem._nonlinear:
        return _DEFAULTS["adm"]
    if domain.psd_sides:
        return _DEFAULTS["pdpcm" if isinstance(operator._M, float) else "adm"]
    is_diagonal = isinstance(operator._M, Diagonal | float)
    return _DEFAULTS["pdpcm" if is_diagonal and problem.rows else "adm"]
