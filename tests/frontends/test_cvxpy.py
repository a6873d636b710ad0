"""The CVXPY solver, against Clarabel."""

import contextlib

import cvxpy as cp
import numpy as np
import pytest

from fastvi.cvxpy import FastVI


@pytest.mark.parametrize("kind", ["qp", "lp", "maximise", "free"])
def test_cvxpy_agrees_with_clarabel(kind, rng):
    x, Y = cp.Variable(5), cp.Variable((2, 3), nonneg=kind != "free")
    B, T = rng.standard_normal((8, 5)), rng.standard_normal((2, 3))
    constraints = [
        cp.sum(x) == 1,
        x >= -0.2,
        np.array([9, 1.5, 9]) * np.ones((2, 1)) >= Y,
        cp.sum(Y, axis=0) == [1, 2, 3],
    ]
    squares = cp.sum_squares(B @ x - 1) + cp.sum_squares(Y - T) + 7
    objective = {
        "lp": cp.Minimize(B[0] @ x + cp.sum(cp.multiply(T, Y)) + 7),
        "maximise": cp.Maximize(-squares),
    }.get(kind, cp.Minimize(squares))
    constraints = [] if kind == "free" else constraints
    problem, answers = cp.Problem(objective, constraints), []
    for solver in (cp.CLARABEL, FastVI()):
        problem.solve(solver=solver)
        assert problem.status == cp.OPTIMAL
        duals = (constraint.dual_value for constraint in constraints)
        answers.append([problem.solution.opt_val, x.value, Y.value, *duals])
    for expected, ours in zip(*answers, strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-4)


def test_cvxpy_statuses_and_warm_start():
    x, target, solver = cp.Variable(2), cp.Parameter(2, value=[1.0, 2.0]), FastVI()
    assert cp.Problem(cp.Minimize(x[0]), [x >= 1, x <= 0]).solve(solver=solver) == np.inf
    assert cp.Problem(cp.Minimize(x[0]), [x <= 0]).solve(solver=solver) == -np.inf
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x <= 1.5])
    counts = []
    for warm_start in (True, True, False):
        problem.solve(solver=solver, warm_start=warm_start, tol=1e-8)
        counts.append(problem.solver_stats.num_iters)
    assert counts[0] == counts[2] > counts[1] == 0
    target.value = [3.0, 0.0]
    assert problem.solve(solver=solver) == pytest.approx(2.25)


def test_a_new_solver_object_warm_starts_too():
    x = cp.Variable(2)
    problem, counts = cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [cp.sum(x) <= 1]), []
    for solver in (FastVI(), FastVI(), FastVI(method="adm")):
        problem.solve(solver=solver, warm_start=True)
        counts.append(problem.solver_stats.num_iters)
    assert counts[0] > counts[1] == 0 and problem.solver_stats.extra_stats.method == "adm"


def test_crossed_bounds_are_infeasible():
    x = cp.Variable(2, bounds=[cp.Parameter(2, value=[3, 0]), 1])
    assert cp.Problem(cp.Minimize(cp.sum(x))).solve(solver=FastVI()) == np.inf


def cone_problem(kind, rng):
    x, X, B = cp.Variable(4), cp.Variable((4, 4), symmetric=True), rng.standard_normal((6, 4))
    C, Y = B[:4] + B[:4].T, cp.Variable((3, 3))
    return {
        "norm": (cp.norm(B @ x - 1) + cp.norm1(x) / 9, [cp.sum(x) == 1]),
        "ball": (B[0] @ x + cp.sum_squares(x) / 9, [cp.SOC(2 - x[0], B @ x), x <= 0.3]),
        "many": (B[1] @ x, [cp.SOC(np.array([1.0, 2]), cp.reshape(x, (2, 2), "F") + 0.3)]),
        "cut": (cp.trace(C @ X), [X >> 0, cp.diag(X) == 1]),
        "shifted": (cp.sum_squares(X - C), [2 * X - np.eye(4) >> 0, X[0, 1] >= 0.2]),
        "lmi": (x[0], [x[0] * np.eye(4) >> C + x[1] * np.diag(B[5]), cp.norm(x[1:]) <= 1]),
        "unsymmetric": (cp.sum_squares(Y - B[:3, :3]), [Y >> 0]),
    }[kind]


@pytest.mark.parametrize("kind", ["norm", "ball", "many", "cut", "shifted", "lmi", "unsymmetric"])
@pytest.mark.parametrize("seed", range(2))
def test_cones_agree_with_clarabel(kind, seed):
    cost, constraints = cone_problem(kind, np.random.default_rng(seed))
    problem, answers = cp.Problem(cp.Minimize(cost), constraints), []
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-9)
    for solver, options in ((cp.CLARABEL, tight), (FastVI(), {"tol": 1e-8})):
        problem.solve(solver=solver, **options)
        assert problem.status == cp.OPTIMAL
        duals = [part.value for constraint in constraints for part in constraint.dual_variables]
        answers.append([problem.solution.opt_val, *duals])
        assert problem.solution.opt_val == pytest.approx(cost.value, abs=1e-6)
    for expected, ours in zip(*answers, strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-4)


def test_certificates_of_infeasibility():
    x, X = cp.Variable(2), cp.Variable((2, 2), symmetric=True)
    low, high = x[0] + x[1] >= 3, x <= 1
    assert cp.Problem(cp.Minimize(0), [low, high]).solve(solver=FastVI()) == np.inf
    np.testing.assert_allclose(high.dual_value, low.dual_value)
    assert low.dual_value > 0

    disc = cp.SOC(cp.Constant(1), x)
    assert cp.Problem(cp.Minimize(x[0]), [low, disc]).solve(solver=FastVI()) == np.inf
    head, tail = (np.ravel(part) for part in disc.dual_value)
    np.testing.assert_allclose(tail, -low.dual_value, atol=1e-6)
    assert np.linalg.norm(tail) - 1e-6 <= head[0] < 3 * low.dual_value

    psd, diagonal, corner = X >> 0, cp.diag(X) == 1, X[0, 1] == 2
    assert cp.Problem(cp.Minimize(0), [psd, diagonal, corner]).solve(solver=FastVI()) == np.inf
    Z = psd.dual_value
    np.testing.assert_allclose(
        [*Z.diagonal(), 2 * Z[0, 1]], [*diagonal.dual_value, corner.dual_value], atol=1e-6
    )
    assert np.linalg.eigvalsh(Z)[0] > -1e-6 and np.trace(Z) + 4 * Z[0, 1] < -0.1


def test_unbounded_cone_programs():
    x, X = cp.Variable(3), cp.Variable((2, 2), PSD=True)
    cone = [cp.norm(x[1:]) <= x[0]]
    assert cp.Problem(cp.Minimize(x[0] - 2 * x[1]), cone).solve(solver=FastVI()) == -np.inf
    assert cp.Problem(cp.Minimize(cp.trace(X) - 3 * X[0, 1])).solve(solver=FastVI()) == -np.inf


def test_other_cones_are_named():
    x = cp.Variable(3)
    with pytest.raises(cp.SolverError, match="exponential cones"):
        cp.Problem(cp.Minimize(cp.log_sum_exp(x))).solve(solver=FastVI())
    with pytest.raises(cp.SolverError, match="power cones"):
        cp.Problem(cp.Minimize(x[0]), [cp.PowCone3D(x[0], x[1], x[2], 0.3)]).solve(solver=FastVI())


def test_the_dual_of_a_hermitian_constraint(rng):
    B, H = rng.standard_normal((3, 3, 2)) @ [1, 1j], cp.Variable((3, 3), hermitian=True)
    C, constraints = B + B.conj().T, [H >> 0, cp.real(cp.trace(H)) == 1]
    cp.Problem(cp.Minimize(cp.real(cp.trace(C @ H))), constraints).solve(solver=FastVI())
    expected = C - np.linalg.eigvalsh(C)[0] * np.eye(3)
    np.testing.assert_allclose(constraints[0].dual_value, expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore::RuntimeWarning:cvxpy")
@pytest.mark.parametrize("size", [1e3, 2e5, 1e6, 1e8])
def test_a_distant_optimum_gets_no_false_status(size):
    t = cp.Variable()
    for problem, optimum in (
        (cp.Problem(cp.Minimize(cp.inv_pos(t)), [t <= 1 / size]), size),
        (cp.Problem(cp.Maximize(cp.sqrt(t) - t / size)), size / 4),
    ):
        with contextlib.suppress(cp.SolverError):
            problem.solve(solver=FastVI())
        assert problem.status not in (cp.INFEASIBLE, cp.UNBOUNDED)
        assert problem.status != cp.OPTIMAL or problem.value == pytest.approx(optimum, rel=1e-2)


def test_constraints_and_variables_may_be_empty():
    x = cp.Variable(2)
    nothing = cp.Problem(cp.Minimize(3), [np.zeros(0) + x[0] <= 0])
    assert nothing.solve(solver=FastVI()) == 3 and nothing.status == cp.OPTIMAL
    beside = cp.Problem(cp.Minimize(cp.sum(x)), [np.zeros((0, 2)) @ x == 0, x >= 1])
    assert beside.solve(solver=FastVI()) == pytest.approx(2)


def test_a_perspective():
    x, s = cp.Variable(2), cp.Variable(nonneg=True)
    cost = cp.perspective(cp.sum_squares(x), s) + s  # its least value is 2 ‖x‖
    problem = cp.Problem(cp.Minimize(cost), [x == [3, 4]])
    assert problem.solve(solver=FastVI()) == pytest.approx(10, abs=1e-4)


def test_an_unbounded_problem_has_duals():
    x = cp.Variable(2)
    for constraint in (x >= 1, cp.norm(x) <= 2 * x[0]):
        assert cp.Problem(cp.Maximize(x[0]), [constraint]).solve(solver=FastVI()) == np.inf
        assert constraint.dual_value is not None


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:Solver failed")
def test_quasiconvex_bisection_gets_its_answers_in_few_steps():
    X, steps = cp.Variable((2, 2), PSD=True), []
    problem = cp.Problem(cp.Minimize(cp.condition_number(X)), [cp.diag(X) == 4, X[0, 1] >= 1])
    value = problem.solve(solver=FastVI(callback=steps.append), qcp=True)
    assert value == pytest.approx(5 / 3, abs=1e-4) and len(steps) < 20_000


@pytest.mark.parametrize(("masses", "spread"), [(2, 1), (6, 1), (4, 30)])
def test_a_bounded_real_inequality_gives_the_peak_gain(masses, spread):
    """The states' units, which differ by the square of ``spread``, leave the gain as it is."""
    n = 2 * masses
    K = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    units = np.geomspace(1 / spread, spread, n)
    A = np.block([[0 * K, np.eye(masses)], [-4 * K, -0.3 * K]]) * units / units[:, None]
    B, C = np.eye(n)[:, [-1]] / units[-1], np.eye(n)[[0]] * units[0]
    P, square = cp.Variable((n, n), symmetric=True), cp.Variable((1, 1))
    inequality = cp.bmat([[A.T @ P + P @ A + C.T @ C, P @ B], [B.T @ P, -square]]) << 0
    problem = cp.Problem(cp.Minimize(square), [P >> 0, inequality])
    problem.solve(solver=FastVI(), maxiter=60)
    responses = C @ np.linalg.solve(np.linspace(0, 4j, 20_001)[:, None, None] * np.eye(n) - A, B)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(np.abs(responses).max() ** 2, rel=1e-4)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:cvxpy")
@pytest.mark.parametrize("size", [1e-6, 1e4, 1e6, 1e9])
def test_cones_with_uneven_entries_need_no_rescaling(size):
    t, u, capped = cp.Variable(), cp.Variable(), cp.Variable(bounds=[0, 1 / size])
    limit, matrix = t <= 1 / size, cp.bmat([[u, 1], [1, t]]) >> 0
    for cost, constraints in ((cp.inv_pos(t), [limit]), (u, [limit, matrix])):
        problem = cp.Problem(cp.Minimize(cost), constraints)
        assert problem.solve(solver=FastVI(), maxiter=50) == pytest.approx(size, rel=1e-5)
        assert problem.solution.opt_val == pytest.approx(size, rel=1e-5)
        assert limit.dual_value == pytest.approx(size**2, rel=1e-4)
    np.testing.assert_allclose(matrix.dual_value, [[1, -size], [-size, size**2]], rtol=1e-4)
    bounded = cp.Problem(cp.Minimize(cp.inv_pos(capped)))
    assert bounded.solve(solver=FastVI(), maxiter=50) == pytest.approx(size, rel=1e-5)


def test_the_dual_of_an_uneven_second_order_cone():
    t, u = cp.Variable(), cp.Variable()
    cone = cp.SOC(u + t, cp.hstack([u - t, 2]))
    cp.Problem(cp.Minimize(u), [cone, t <= 1e-3]).solve(solver=FastVI())
    head, tail = (np.ravel(part) for part in cone.dual_value)
    expected = [(1 + 1e6) / 2, (1 - 1e6) / 2, -1e3]
    np.testing.assert_allclose([*head, *tail], expected, rtol=1e-4)
