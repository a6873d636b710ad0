"""The interior method on PSD cones, against planted solutions and closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from fastvi_kernels.compiler import states

import fastvi as vi

from ..support import assert_solved, monotone


def symmetric(rng, side):
    half = rng.standard_normal((side, side))
    return half + half.T


def unit_diagonal(side):
    return sp.eye_array(side**2, format="csr")[:: side + 1]


def planted_program(rng, sides, rows, units=1.0):
    """Return a program in standard form and its optimum. ``units`` scale each matrix."""
    X, Z, A = [], [], []
    for side in sides:
        point = symmetric(rng, side).ravel()
        sizes = np.geomspace(1 / units, units, side)
        sizes = np.outer(sizes, sizes).ravel()
        image = vi.PSDCone(side).project(point)
        X.append(image * sizes)
        Z.append((image - point) / sizes)
        matrices = [np.eye(side), *(symmetric(rng, side) for _ in range(rows - 1))]
        A.append(np.reshape(matrices, (rows, -1)) / sizes)
    X, Z, A = map(np.hstack, (X, Z, A))
    cost = Z + rng.standard_normal(rows) @ A
    domain = vi.Product(*map(vi.PSDCone, sides))
    return vi.Problem(vi.Affine(0, cost), domain, (A, A @ X, A @ X), constant=0), cost @ X


@pytest.mark.parametrize("units", [1, 100])
@pytest.mark.parametrize(("sides", "rows"), [([12], 20), ([30], 8), ([1, 2, 3] * 10, 25)])
def test_standard_form(sides, rows, units, rng):
    problem, optimum = planted_program(rng, sides, rows, units)
    result = vi.solve(problem, maxiter=30)
    assert result.success and result.method == "interior"
    assert result.fun == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("method", ["adm", "pdpcm"])
def test_first_order_steps_even_out_a_matrix_too(method, rng):
    problem, optimum = planted_program(rng, [20], 8, units=100)
    result = vi.solve(problem, method, maxiter=2000)
    assert result.success and result.fun == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("side", [1, 5, 60])
def test_an_inequality_gives_the_largest_eigenvalue(side, rng):
    C, identity = symmetric(rng, side), np.eye(side).reshape(-1, 1)
    upper = np.flatnonzero(np.triu(np.ones((side, side))))
    rows = sp.hstack([identity, -sp.eye_array(side**2)], format="csr")[upper]
    cost = np.r_[1.0, np.zeros(side**2)]
    domain = vi.Product(vi.Reals(1), vi.PSDCone(side))
    problem = vi.Problem(vi.Affine(0, cost), domain, (rows, C.ravel()[upper], C.ravel()[upper]))
    result = vi.solve(problem, "interior")
    assert result.success and result.x[0] == pytest.approx(np.linalg.eigvalsh(C)[-1], abs=1e-5)


def mixed_problem(rng, has_linear_cone):
    """A nonsymmetric M on sets of every kind, with an equation and an active inequality."""
    others = vi.Box(-1, np.ones(3)), vi.SecondOrderCone(4), vi.Ball(3, 1), vi.Simplex(3)
    domain = vi.Product(vi.PSDCone(3), *others, vi.PSDCone(4))
    point = rng.standard_normal(domain.size)
    x, M = domain.project(point), monotone(rng, domain.size)
    if has_linear_cone:
        M[-16:] = M[:, -16:] = 0
    A = rng.standard_normal((12, domain.size))
    q = x - point - M @ x + A.T @ np.ones(12)
    upper = np.where(np.arange(12) < 2, np.inf, A @ x)
    return vi.Problem(vi.Affine(M, q), domain, (A, A @ x, upper)), x


@pytest.mark.parametrize("has_linear_cone", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_nonsymmetric_operator_beside_other_sets(seed, has_linear_cone):
    problem, x = mixed_problem(np.random.default_rng(seed), has_linear_cone)
    assert_solved(vi.solve(problem, "interior", tol=1e-8), x, atol=1e-5)


def test_compiled_and_interpreted_steps_are_the_same(rng, monkeypatch):
    problem, _ = mixed_problem(rng, has_linear_cone=True)
    monkeypatch.setattr(states, "PATIENCE", 0.0)
    compiled = vi.solve(problem, "interior")
    monkeypatch.setattr(states, "call_on_mirror", lambda *_: NotImplemented)
    assert np.array_equal(vi.solve(problem, "interior").x, compiled.x)


@pytest.mark.parametrize("M", [1.0, vi.Gram(np.eye(25))])
def test_a_projection_without_rows(M, rng):
    C = rng.standard_normal((5, 5))
    values, basis = np.linalg.eigh(C + C.T)
    result = vi.solve(vi.Problem(vi.Affine(M, -C.ravel()), vi.PSDCone(5)), "interior")
    assert_solved(result, (basis * values.clip(0) / 2 @ basis.T).ravel(), atol=1e-5)


def test_an_l1_term_beside_a_psd_cone():
    """The least of ``|t| / 2 + trace(X)``, with ``X₀₁ + t = 1``, leaves X at zero."""
    domain = vi.Product(vi.L1(1, 0.5), vi.PSDCone(2))
    problem = vi.Problem(vi.Affine(0, [0, 1, 0, 0, 1]), domain, ([1, 0, 1, 0, 0], 1, 1))
    assert_solved(vi.solve(problem, "interior"), [1, 0, 0, 0, 0], atol=1e-5)


def test_no_unknown_may_be_left_after_elimination():
    cone = vi.PSDCone(2)
    free = vi.Problem(vi.Affine(0, [2, 1, 1, 2]), cone)
    assert_solved(vi.solve(free, "interior", x0=[1, 0, 0, 1]), np.zeros(4), atol=1e-5)
    fixed = vi.Problem(vi.Affine(0, 1), cone, (np.eye(4)[[0, 1, 3]], [2, 1, 2], [2, 1, 2]))
    assert_solved(vi.solve(fixed, "interior"), [2, 1, 1, 2], atol=1e-5)


def test_newton_linearises_on_a_psd_cone(rng):
    cone, point = vi.PSDCone(3), symmetric(rng, 3).ravel()
    x = cone.project(point)
    problem = vi.Problem(lambda y: y + y**3 - x**3 - point, cone)
    assert_solved(vi.solve(problem, "newton"), x, atol=1e-5)


def test_an_update_may_change_which_rows_are_equations():
    cost, ones = np.array([[-1.0, 0], [0, 1]]).ravel(), np.ones(2)
    problem = vi.Problem(vi.Affine(0, cost), vi.PSDCone(2), (unit_diagonal(2), ones, ones))
    solver = vi.Solver(problem, "interior")
    assert solver.solve().x[[0, 3]] == pytest.approx([1, 1], abs=1e-5)
    solver.update(lb=[0.5, 0.5], ub=[3, 3])
    assert solver.solve().x[[0, 3]] == pytest.approx([3, 0.5], abs=1e-5)


def test_a_large_curved_cone_keeps_its_first_order_steps(rng):
    side = 150
    F = vi.Affine(1, -symmetric(rng, side).ravel() / side)
    problem = vi.Problem(F, vi.PSDCone(side), (unit_diagonal(side), 1, 1), constant=0)
    result = vi.solve(problem)
    assert result.success and "interior" not in result.method
    assert "limits" in vi.solve(problem, "interior").message


@pytest.mark.parametrize("corner", [3, 1.001])
def test_infeasibility_is_proved(corner):
    A, b = np.eye(9)[[0, 4, 8, 1]], np.array([1, 1, 1, corner])
    result = vi.solve(vi.Problem(vi.Affine(0, 1), vi.PSDCone(3), (A, b, b), constant=0))
    assert result.status == "infeasible"
    Y = (result.certificate @ A).reshape(3, 3)
    assert np.linalg.eigvalsh(Y + Y.T)[-1] < 1e-10 and result.certificate @ b > 1e-4


def test_an_unbounded_direction_is_proved():
    cost, A = np.array([1.0, -2, 0, -2, 1, 0, 0, 0, 1]), np.eye(9)[[8]]
    result = vi.solve(vi.Problem(vi.Affine(0, cost), vi.PSDCone(3), (A, 1, 1), constant=0))
    assert result.status == "no_solution"
    d = result.certificate
    assert np.linalg.eigvalsh(d.reshape(3, 3))[0] > -1e-10 and abs(d[8]) < 1e-8 and cost @ d < -1e-4


@pytest.mark.parametrize("small", [1e-3, 1e-6, 1e-9, 1e-12])
def test_a_distant_feasible_point_is_not_ruled_out(small):
    A, b = np.eye(4)[[0, 1]], [small, 1]
    problem = vi.Problem(vi.Affine(0, [0, 0, 0, 1]), vi.PSDCone(2), (A, b, b), constant=0)
    assert vi.solve(problem, "interior").status not in ("infeasible", "no_solution")
