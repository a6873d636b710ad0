"""The CVXPY solver, against Clarabel."""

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
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(cp.norm(x))).solve(solver=solver)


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
