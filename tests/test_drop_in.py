"""Each entry point against the tool that it stands in for."""

import cvxpy as cp
import numpy as np
import osqp
import pytest
import scipy.sparse as sp
from quantecon.optimize import lcp_lemke
from scipy.optimize import BFGS, Bounds, LinearConstraint, NonlinearConstraint, linprog, minimize

import fastvi as vi
from fastvi.cvxpy import FastVI

from .classics import ELASTICITIES, FIRM_COSTS, MONOTONE, RIVER_A, RIVER_B
from .support import assert_solved, definite, monotone, run_python


@pytest.mark.parametrize("n", [1, 8, 200])
def test_lcp_agrees_with_quantecon(n, rng):
    M, q = monotone(rng, n), rng.standard_normal(n)
    assert_solved(vi.solve_lcp(M, q), lcp_lemke(M, q).z)


def test_mcp_signs_at_each_kind_of_bound():
    lb, ub = [3, 0, -np.inf, 1], [1e20, 1, np.inf, 1]
    for jac in (None, lambda x: np.diag(3 * x**2)):
        assert_solved(vi.solve_mcp(lambda x: x**3 - 8, lb, ub, jac=jac), [3, 1, 2, 1])
    assert_solved(vi.solve_mcp(lambda x: x - [1, -1], 0, None, x0=[5, 5]), [1, 0])


@pytest.mark.parametrize("form", [np.asarray, np.triu, lambda P: sp.triu(P, format="csc")])
def test_qp_agrees_with_osqp(form, rng):
    P, q, A = definite(rng, 12), 3 * rng.standard_normal(12), rng.standard_normal((8, 12))
    l, u = np.r_[0.5, np.full(7, -0.3)], np.r_[0.5, np.inf, np.full(6, 0.3)]
    peer = osqp.OSQP()
    peer.setup(sp.csc_matrix(P), q, sp.csc_matrix(A), l, u, eps_abs=1e-9, eps_rel=0, verbose=False)
    expected, result = peer.solve(raise_error=True), vi.solve_qp(form(P), q, A, l, u)
    assert_solved(result, expected.x)
    np.testing.assert_allclose(result.multipliers, -expected.y, atol=1e-5)
    assert result.fun == pytest.approx(expected.info.obj_val)


def test_lp_has_the_marginals_of_scipy(rng):
    c, A, b = -rng.random(6), rng.random((4, 6)), np.ones(4)
    expected, result = linprog(c, A, b), vi.solve_qp(None, c, A, u=b, lb=0)
    assert_solved(result, expected.x)
    np.testing.assert_allclose(result.multipliers, expected.ineqlin.marginals, atol=1e-5)


@pytest.mark.parametrize(
    ("P", "message"),
    [
        ([[2, 0], [1, 2]], "Affine"),
        (sp.csr_array([[2, 1], [-1, 2]]), "Affine"),
        ([[1, 2], [2, 1]], "semidefinite"),
        ([1e5, -1], "semidefinite"),
    ],
)
def test_qp_refuses_other_matrices(P, message):
    with pytest.raises(ValueError, match=message):
        vi.solve_qp(P, [1, 1])


def firm_cost(i):
    power = 1 + 1 / ELASTICITIES[i]
    return lambda x: (
        FIRM_COSTS[i] * x[i]
        + 5 * (x[i] / 5) ** power / power
        - x[i] * (5000 / x.sum()) ** (1 / 1.1)
    )


def river_cost(i):
    return lambda x: x[i] * (RIVER_A[i] + RIVER_B[i] * x[i] - 3 + 0.01 * x.sum())


ONE = vi.NonNegative(1)
GAMES = {
    "Murphy, Sherali and Soyster": ([(ONE, firm_cost(i)) for i in range(5)], []),
    "Krawczyk and Uryasev": ([(ONE, river_cost(i)) for i in range(3)], [0.57436, 0]),
    "Harker": (
        [
            (vi.Box(0, 10), lambda x: x[0] * (x[0] + 8 / 3 * x[1] - 34)),
            (vi.Box(0, 10), lambda x: x[1] * (x[1] + 5 / 4 * x[0] - 24.25)),
        ],
        [0],
    ),
    "Facchinei and Kanzow": (
        [
            (vi.NonNegative(2), lambda x: x[0] * (x.sum() - 25) + x[1] * (x[1] + x[2] - 38)),
            (ONE, lambda x: x[2] * (x.sum() - 25)),
        ],
        [3, 1],
    ),
}


@pytest.mark.parametrize("name", GAMES)
def test_published_games_from_costs_alone(name):
    players, prices = GAMES[name]
    *_, shared, x = MONOTONE[name]
    result = vi.solve_game([vi.Player(domain, cost=cost) for domain, cost in players], shared)
    assert_solved(result, x)
    np.testing.assert_allclose(result.prices, prices, atol=1e-4)
    np.testing.assert_array_equal(np.hstack(result.strategies), result.x)
    assert result.gains().max() < 1e-5


@pytest.mark.parametrize("given", ["gradient", "cost"])
def test_gains_away_from_the_equilibrium(given):
    def firm(i):
        known = {"gradient": lambda x: x.sum() + x[i] - 12, "cost": lambda x: x[i] * (x.sum() - 12)}
        return vi.Player(ONE, **{given: known[given]})

    result = vi.solve_game([firm(0), firm(1)], ([1, 1], None, 6))
    # The first can rise to 4, where it earns 24 against 9; the second to 5, earning 30 against 18.
    assert result.gains([1, 2]) == pytest.approx([15, 12], abs=1e-4)


def logistic(x, B):
    return np.logaddexp(0, B @ x).sum() + x @ x / 2


def logistic_gradient(x, B):
    return B.T @ (1 / (1 + np.exp(-B @ x))) + x


def logistic_hessian(x, B):
    return B.T / (4 * np.cosh(B @ x / 2) ** 2) @ B + np.eye(len(x))


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"jac": logistic_gradient},
        {"jac": logistic_gradient, "hess": logistic_hessian},
        {"jac": logistic_gradient, "hessp": lambda x, p, B: logistic_hessian(x, B) @ p},
        {"fun": lambda x, B: (logistic(x, B), logistic_gradient(x, B)), "jac": True},
    ],
)
@pytest.mark.parametrize("bounds", [Bounds(-0.1, np.inf), [(-0.1, None)] * 4])
def test_minimize_agrees_with_slsqp(given, bounds, rng):
    rows = [LinearConstraint([1, 1, 1, 1], 1, 1), LinearConstraint([1, -1, 0, 0], ub=-0.9)]
    common = dict(
        x0=np.ones(4), args=(rng.standard_normal((20, 4)),), bounds=bounds, constraints=rows
    )
    expected = minimize(logistic, **common, method="SLSQP", tol=1e-12)
    result = minimize(**{"fun": logistic} | given, **common, method=vi.scipy_method, tol=1e-7)
    assert result.success and result.status == 0
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)
    assert result.fun == pytest.approx(expected.fun)


def test_minimize_callbacks_and_options():
    def run(**given):
        return minimize(lambda x: np.cosh(x - 1).sum(), [4, -2], method=vi.scipy_method, **given)

    def stop(intermediate_result):
        seen.append(intermediate_result.fun)
        raise StopIteration

    seen = []
    assert run(callback=seen.append).nit == len(seen)
    assert not run(callback=stop).success and seen[-1] > 2
    assert run(options={"maxiter": 2}).nit == 2
    for unusable in (
        {"constraints": NonlinearConstraint(np.sum, 0, 1)},
        {"constraints": [{"type": "eq", "fun": np.sum}]},
        {"constraints": LinearConstraint([1, 1], 0, 9, keep_feasible=True)},
        {"options": {"gtol": 1}},
        {"hess": BFGS()},
    ):
        with pytest.raises(ValueError, match="fastvi|hess"):  # noqa: RUF043
            run(**unusable)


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


def test_import_leaves_extras_alone_and_names_a_missing_one():
    code = """
import sys, fastvi
extras = {"matplotlib", "cvxpy", "dask", "pandas", "loky", "tqdm", "scipy.optimize"}
assert not extras & set(sys.modules), extras & set(sys.modules)
sys.modules.update(matplotlib=None, cvxpy=None)
for attempt in (lambda: fastvi.plot_history([]), lambda: __import__("fastvi.cvxpy")):
    try:
        attempt()
    except ImportError as error:
        print(error)
"""
    plot, cvxpy = run_python(code).splitlines()
    assert "pip install matplotlib" in plot and "pip install cvxpy" in cvxpy


def test_differences_that_round_to_zero_are_not_a_solution():
    def cost(x):
        return 1e12 + (x[0] - 4.1) ** 2

    assert "too large" in vi.solve_game([vi.Player(ONE, cost=cost)]).message
    assert not minimize(cost, [4.0], method=vi.scipy_method).success
