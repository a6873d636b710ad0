"""A Solver follows its problem as it changes."""

import pickle

import numpy as np
import pytest

import fastvi as vi
from benchmarks.suite.field import mpc
from fastvi._linalg.analysis import Analysis
from fastvi._workloads import cournot, obstacle

from ..support import EVERY_METHOD, assert_solved, planted


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_solver_follows_updates(method):
    case, other = planted(0, inequalities=True), planted(1)
    problem = case.problem()
    solver = vi.Solver(problem, method)
    assert_solved(solver.solve(), case.x)
    assert solver.solve().nit == 0
    moved = case._replace(q=other.q, lb=case.lb - 0.1, ub=case.ub + 0.2)
    solver.update(q=moved.q, lb=moved.lb, ub=moved.ub)
    assert_solved(solver.solve(), vi.solve(moved.problem()).x)
    assert problem.residual(case.x, case.multipliers) < 1e-12


@pytest.mark.parametrize("n", [100, 2500])
def test_solver_follows_the_domain(n):
    work = obstacle(n)
    solver = vi.Solver(work.problem())
    solver.solve()
    for domain in (vi.Box(work.lower + 0.01, None), vi.Ball(n, 0.01), vi.Box(-1, 1), vi.Simplex(n)):
        solver.update(domain=domain)
        fresh = vi.Problem(vi.Affine(work.M, work.q), domain)
        assert fresh.residual(solver.solve().x) <= 1e-6


def test_failed_update_changes_nothing():
    case = planted(0)
    solver = vi.Solver(case.problem())
    with pytest.raises(ValueError, match="lb"):
        solver.update(q=np.zeros(9), lb=case.ub + 1)
    assert_solved(solver.solve(), case.x)


def test_warm_solve_takes_fewer_iterations():
    work = cournot(2000)
    solver = vi.Solver(work.problem())
    cold = solver.solve()
    solver.update(q=1.001 * work.q)
    warm = solver.solve()
    assert warm.success and warm.nit < 0.75 * cold.nit


def skew_lcp():
    rng = np.random.default_rng(0)
    B = rng.standard_normal((60, 60))
    return vi.Problem(
        vi.Affine(B - B.T + 0.05 * np.eye(60), rng.standard_normal(60)), vi.NonNegative(60)
    )


@pytest.mark.parametrize(
    "limit", [{"maxiter": 1}, {"maxiter": 7}, {"time_limit": 1e-9}, {"callback": lambda it: True}]
)
@pytest.mark.parametrize("method", ["auto", "adm", "padm"])
@pytest.mark.parametrize("problem", [skew_lcp(), planted(0, cubic=0.3).problem()])
def test_slices_take_the_iterations_of_one_call(problem, method, limit):
    whole, solver = vi.solve(problem, method), vi.Solver(problem, method, **limit)
    slices = [solver.solve()]
    while not slices[-1].success and len(slices) < 50 * whole.nit:
        slices[-1].x[:] = np.nan  # the caller's to change
        slices.append(solver.solve())
    assert_solved(slices[-1], whole.x)
    assert sum(part.nit for part in slices) <= whole.nit


def test_a_paused_solver_pickles_and_follows_an_update():
    solver = vi.Solver(skew_lcp(), maxiter=3)
    solver.solve()
    assert pickle.loads(pickle.dumps(solver)).solve().nit == 3
    solver.update(q=1.0)
    assert any(solver.solve().x.max() < 1e-9 for _ in range(20))


@pytest.mark.parametrize("method", ["auto", "adm", "lqp"])
def test_new_matrices(method):
    solver = vi.Solver(planted(0).problem(), method)
    for case in map(planted, range(3)):
        solver.update(case.q, case.lb, case.ub, M=case.M, A=case.A)
        assert_solved(solver.solve(), case.x)
    for wrong in ({"M": np.eye(8)}, {"A": case.A[:2]}, {"M": case.M * np.nan}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            solver.update(q=np.zeros(9), **wrong)
    assert solver.solve().nit == 0


def test_a_control_loop_analyses_each_pattern_once(monkeypatch):
    calls, within, solvers = [], Analysis.within, []
    monkeypatch.setattr(Analysis, "within", lambda *args: calls.append(1) or within(*args))

    def step(qp, last):
        if last is None:
            solvers.append(vi.Solver(qp.problem()))
        solvers[0].update(lb=qp.l, ub=qp.u, A=qp.A)
        return solvers[0].solve()

    steps = mpc(40, 8)(step)
    assert all(r.success and qp.is_solved_by(r.x, r.multipliers) for qp, r in steps)
    assert len(calls) == 1
    qp, thinner = steps[-1][0], steps[-1][0].A.copy()
    thinner.data[thinner.indices == 12 * 40] = 0  # the first control has no effect
    solvers[0].update(A=thinner)
    result = solvers[0].solve()
    assert qp._replace(A=thinner).is_solved_by(result.x, result.multipliers) and len(calls) == 2


def test_a_start_for_one_solve():
    case = planted(0)
    answer, solver = vi.solve(case.problem()), vi.Solver(case.problem(), "adm", maxiter=3)
    assert not solver.solve().success
    with pytest.raises(ValueError, match="x0"):
        solver.solve([1, 2])
    assert solver.solve(answer).nit == 0
    assert solver.solve(x0=np.full(9, 5.0)).nit == 3


def test_new_matrices_in_other_units(rng):
    qp = mpc(40, 1)(lambda qp, _: qp.solve())[0][0]
    solver = vi.Solver(qp.problem())
    x, units = solver.solve().x, 10 ** rng.uniform(-4, 4, len(qp.l))
    solver.update(lb=0.9 * units * qp.l, ub=0.9 * units * qp.u, A=qp.A * units[:, None])
    assert not np.allclose(solver.solve().x, x)
    solver.update(lb=qp.l, ub=qp.u, A=qp.A, M=1e3 * qp.P)
    assert_solved(solver.solve(), x)
