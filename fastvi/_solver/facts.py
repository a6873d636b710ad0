"""Finds the facts that the plan asks for. Costs are counts of work, so that solves repeat."""

import numpy as np
from fastvi_kernels.norms import inner
from fastvi_kernels.scalars import Vector

from .._driver.situation import Facts
from .._linalg.dense_systems import dense_cost
from .._linalg.factored import Factored
from .._linalg.factorisation import ALWAYS_DENSE
from .._linalg.matrices import Dense, Matrix, norm
from .._linalg.multigrid import is_mesh
from .._linalg.spectral import eigenvalue_work
from .._newton.working_sets import is_tall, may_have_few_free
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model, Point

# In the unit of ``Matrix.work``, which is one entry of a sparse product. They were fitted to times.
_DENSE_SPEED = 4.0  # entries of a dense product in that time
_CALLABLE_ENTRY, _CALLABLE_CALL = 50.0, 5000.0  # a guess at the caller's F
_STEP_ENTRY, _STEP_INTERPRETER = 25.0, 40_000.0  # of a first-order step, beside its products
_GMRES_ENTRY, _GMRES_INTERPRETER = 50.0, 200_000.0  # of a step of GMRES, beside its value of F
_MOMENTUM_SPEED = 2.5  # steps with momentum in the time of one of accelerated adm

_CHEAP_STEPS = 40.0  # first-order steps that a dense factorisation may cost, and count as cheap
_CHEAP_WITH_JACOBIAN, _CHEAP_DIFFERENCED, _CHEAP_TWICE_DIFFERENCED = 500, 100, 20  # unknowns
_SKEW = 1e-13  # the cosine of x and M x, below which M counts as skew


def facts_of(model: Model, start: Point, known: Facts) -> Facts:
    """Complete what is ``known`` of the options and of earlier solves."""
    F, domain = model.F, model.domain
    if known.method == "first_order":  # no rule would read the rest
        return known
    facts = known._replace(
        is_affine=isinstance(F, AffineEvaluator),
        is_explicit=is_explicit(model),
        is_polyhedron=domain.is_polyhedron,
        is_box=domain.is_box,
        has_rows=bool(model.m) or not domain.is_box,
        is_program=model.constant is not None,
        is_dense=isinstance(F, AffineEvaluator) and isinstance(F.M, Dense),
        unknowns=model.n + model.m,
        step_work=_step_work(model),
        product_work=evaluation_work(model) + _GMRES_ENTRY * model.n + _GMRES_INTERPRETER,
        has_multipliers=bool(start[1].any()),
    )
    if not isinstance(F, AffineEvaluator):
        is_cheap = _is_cheap_to_linearise(model, start[0])
        J = None if is_cheap or facts.has_rows else F.jacobian(start[0])
        is_band_or_mesh = J is not None and (bool(J.narrow_width) or is_mesh(J))
        return facts._replace(is_cheap=is_cheap, is_mesh=is_band_or_mesh)
    if facts.unknowns <= ALWAYS_DENSE and domain.is_polyhedron and facts.is_explicit:
        return facts._replace(is_cheap=True)  # a small problem skips the search for structure
    return _with_structure(facts, model, F.M, start[0])


def _with_structure(facts: Facts, model: Model, M: Matrix, x: Vector) -> Facts:
    """Add what the matrix of an affine problem shows. Each look costs a product or two at most."""
    if facts.is_polyhedron and facts.is_explicit:
        facts = facts._replace(has_few_free=is_tall(model) or may_have_few_free(model, M, x))
        is_band = not facts.has_rows and M.narrow_width is not None
        if is_band or dense_cost(facts.unknowns) <= _CHEAP_STEPS * facts.step_work:
            return facts._replace(is_cheap=True)
    is_constant = M.explicit and not M.largest()
    if not (model.m or is_constant) and M.looks_symmetric:
        facts = facts._replace(is_symmetric=True, step_work=facts.step_work / _MOMENTUM_SPEED)
    if not facts.has_rows:
        return facts._replace(is_mesh=is_mesh(M))
    # A skew matrix with rows or simplices makes a linear program.
    is_program = facts.is_program and model.m > 0
    return facts._replace(is_hard=is_program or (facts.is_polyhedron and _is_skew(M)))


def is_explicit(model: Model) -> bool:
    """Whether the matrices that are known can be factorised, and the sets have a barrier."""
    is_matrix_free = isinstance(model.F, AffineEvaluator) and model.F.M.is_matrix_free
    return model.A.explicit and model.domain.has_barrier and not is_matrix_free


def evaluation_work(model: Model) -> float:
    """Estimate the work of one value of F. For a callable this is a guess."""
    if isinstance(model.F, AffineEvaluator):
        return _matrix_work(model.F.M)
    return _CALLABLE_ENTRY * model.n + _CALLABLE_CALL


def _matrix_work(matrix: Matrix) -> float:
    if isinstance(matrix, Factored):
        return 2.0 * _matrix_work(matrix.B)
    return matrix.work / _DENSE_SPEED if isinstance(matrix, Dense) else matrix.work


def _step_work(model: Model) -> float:
    """Estimate one step of accelerated ``adm``, which takes F twice and A three times."""
    products = 2.0 * evaluation_work(model) + 3.0 * _matrix_work(model.A)
    products += eigenvalue_work(model.domain.psd_sides)
    return products + _STEP_ENTRY * (model.n + model.m) + _STEP_INTERPRETER


def _is_cheap_to_linearise(model: Model, x: Vector) -> bool:
    F, size = model.F, model.n + model.m
    if F.has_jacobian and not (F.jacobian(x) or model.A).explicit:
        return True  # its products cost less than values of F, or the caller would not give them
    if not (model.domain.is_polyhedron and model.A.explicit) or F.diagonal(x) is not None:
        return False
    if F.has_jacobian or F.sparsity is not None:
        return size <= _CHEAP_WITH_JACOBIAN
    return size <= (_CHEAP_DIFFERENCED if F.noise is None else _CHEAP_TWICE_DIFFERENCED)


def _is_skew(M: Matrix) -> bool:
    if not M.explicit:
        return False
    probe = np.sqrt(np.arange(1.0, M.shape[0] + 1))
    image = M @ probe
    return bool(abs(inner(probe, 1.0, image)) <= _SKEW * norm(probe) * norm(image))
