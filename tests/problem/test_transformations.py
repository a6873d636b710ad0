"""Each transformation takes a solution there and back, and the KKT matrix has one meaning."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import fastvi as vi
from fastvi._linalg.assembly import as_matrix, dense_kkt_matrix, kkt_matrix
from fastvi._methods.scaling import Equilibration, Scaling
from fastvi._newton.kkt import KKT
from fastvi._problem.equilibration import equilibrate
from fastvi._problem.working_set import WorkingSet

N = 30


def assert_returns(transformation, result):
    point = result.x.copy(), result.multipliers.copy()
    x, multipliers = transformation.outward(transformation.inward(point))
    np.testing.assert_allclose(x, result.x, atol=1e-6)
    np.testing.assert_allclose(multipliers, result.multipliers, atol=1e-6)
    np.testing.assert_array_equal(np.concatenate(point), np.r_[result.x, result.multipliers])


def equilibrated(model):
    return Equilibration(model, equilibrate(model, np.zeros(N)))


def shrunk(model):
    part = WorkingSet(model)
    part.choose(np.arange(N) > 0, np.zeros(N))
    return part


@pytest.mark.parametrize(
    "transform",
    [
        Scaling,
        equilibrated,
        shrunk,
        lambda model: KKT(equilibrated(model)),
        lambda model: KKT(equilibrated(model), fold=True),
    ],
)
def test_a_solution_comes_back(transform, rng):
    F = vi.Affine(rng.uniform(1, 9, N), np.r_[1.0, -rng.uniform(1, 9, N - 1)])
    rows = sp.vstack([2 * sp.eye_array(N), np.ones((1, N))]), -np.inf, np.r_[np.ones(N), 12.0]
    problem = vi.Problem(F, vi.NonNegative(N), rows)
    assert_returns(transform(problem._model()), vi.solve(problem, tol=1e-10))


def test_a_solution_comes_back_from_the_lagrangian():
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    problem = vi.Problem(vi.Affine(1, [-3, -4]), vi.Reals(2), disc)
    assert_returns(problem._solved_as().restates, vi.solve(problem))


@pytest.mark.parametrize("storage", [np.array, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize(("m", "n"), [(1, 2), (20, 90)])
def test_the_kkt_matrix(m, n, storage, rng):
    M, A = (rng.standard_normal((k, n)) * (rng.random((k, n)) < 2 / n) for k in (n, m))
    expected = np.block([[M, -A.T], [A, np.zeros((m, m))]])
    blocks = as_matrix(storage(M), "M"), as_matrix(storage(A), "A")
    w = rng.standard_normal(n + m)
    np.testing.assert_allclose(kkt_matrix(*blocks) @ w, expected @ w, atol=1e-12)
    np.testing.assert_array_equal(dense_kkt_matrix(*blocks), expected)
