"""The five methods on problems with planted solutions."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.sparse.linalg import aslinearoperator

import fastvi as vi
from fastvi._methods.tuning import Tuning
from fastvi._workloads import cournot, sparse_lcp, supply_chain

from ..support import EVERY_METHOD, METHODS, assert_solved, definite, monotone, planted

SETTINGS = dict(zip(METHODS, [vi.ADM, vi.PPDM, vi.PDPCM, vi.LQP, vi.PADM], strict=True))
FORMS = [np.asarray, sp.csr_array, aslinearoperator]


def plain(method):
    return SETTINGS[method](scaling=False, acceleration=False)


def settings_and_norm(method, case, rng):
    """Random parameters of the paper's kind, and the G in which the method contracts."""
    A, B, m, gamma = case.A[:, :5], case.A[:, 5:], len(case.A), rng.uniform(0.5, 1.9)
    H, R, S = definite(rng, m), definite(rng, 5), definite(rng, 4)
    AHA, BHB, inverse = A.T @ H @ A, B.T @ H @ B, np.linalg.inv(H)
    if method == "adm":
        beta = 1.9 / (2 * np.linalg.norm(case.M, 2) + np.linalg.norm(case.A, 2))
        return vi.ADM(gamma=gamma, beta=beta), np.eye(9 + m)
    if method == "ppdm":
        G = block_diag(AHA + R, BHB + S, inverse / 1.3)
        return vi.PPDM(gamma=gamma, tau=1.3, H=H, R=R, S=S), G
    if method == "pdpcm":
        G, r = definite(rng, 9 + m), [np.linalg.norm(part, 2) ** 2 for part in (A, B)]
        return vi.PDPCM(gamma=gamma, beta=1.5, r=r, H=G), G
    if method == "lqp":
        R, S = np.diag(R), np.diag(S)
        G = block_diag(1.4 * np.diag(R) + AHA, 1.4 * np.diag(S) + BHB, inverse)
        return vi.LQP(gamma=gamma, mu=0.4, sigma=0.9, H=H, R=R, S=S), G
    Q = S + case.M[:5, 5:].T @ case.M[:5, 5:]
    return vi.PADM(gamma=gamma, H=H, Q=Q, delta=0.7), block_diag(0.7 * np.eye(5), Q + BHB, inverse)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(8))
def test_distance_to_the_solution_never_grows(method, seed):
    case = planted(seed, coupled=method in ("adm", "padm"))
    settings, G = settings_and_norm(method, case, np.random.default_rng(seed))
    errors = []

    def watch(iterate):
        errors.append(np.r_[iterate.x - case.x, iterate.multipliers - case.multipliers])

    vi.solve(case.problem(), settings, x0=3, maxiter=60, callback=watch)
    distances = np.einsum("ki,ij,kj->k", errors, G, errors)
    assert (np.diff(distances) <= 0).all()
    assert distances[-1] < 0.5 * distances[0]


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("cubic", [0.0, 0.3])
@pytest.mark.parametrize("seed", range(8))
def test_distance_never_grows_with_inexact_subproblems(method, cubic, seed):
    """Each step contracts in the metric that it was taken in, though its error is large."""
    case = planted(seed, coupled=method == "padm" and seed % 2, cubic=cubic)
    problem = case.separated() if cubic and not (method == "padm" and seed % 2) else case.problem()
    model, start = problem._model(), (np.full(9, 3.0), np.zeros(3))
    state = plain(method)._start(model, start, Tuning.of(model, start[0]))
    solution, errors = np.r_[case.x, case.multipliers], []
    first = np.linalg.norm(state.w - solution)
    for _ in range(60):
        assert state.predict()
        state.write_metric(G := np.empty(12))
        errors.append(sum(step.error_squared for step in state.inexact) ** 0.5 / state.step_norm)
        before, promised = G @ (state.w - solution) ** 2, 0.01 * state.length * state.step_norm**2
        state.correct(state.gamma * state.length)
        assert G @ (state.w - solution) ** 2 <= before - promised + 1e-28  # rounding
    assert 0.2 < max(errors) <= 0.9
    assert np.linalg.norm(state.w - solution) < 0.5 * first


@pytest.mark.parametrize("method", METHODS[1:])
def test_defaults_take_few_values_of_F_a_step(method):
    for problem, most in ((sparse_lcp(1000).problem(), 1200), (cournot(3000).problem(), 200)):
        result = vi.solve(problem, method, maxiter=most)
        assert result.success and result.nfev <= 4 * result.nit


@pytest.mark.parametrize("settings", ["lqp", plain("lqp"), vi.LQP(mu=0.4, R=1, S=1, H=1)])
@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_lqp_on_any_box(settings, diagonal, seed):
    rng, inf = np.random.default_rng(seed), np.inf
    lower = np.array([-2, -inf, 1, 1, 1, -inf, 4, -1e15, -inf, 3])
    upper = np.array([inf, -1, 2, 2, 2, inf, 4, 1e15, 7, inf])
    x, force = np.array([[-2, -1, 1, 2, 1.5, -3, 4, 0.1, 5, 6], [1, -1, 2, -2, 0, 0, 3, 0, 0, 0]])
    M = np.diag(rng.uniform(1, 3, 10)) if diagonal else monotone(rng, 10)
    A, multipliers = rng.standard_normal((2, 10)), rng.standard_normal(2)
    F = vi.Affine(M, force + A.T @ multipliers - M @ x)
    result = vi.solve(vi.Problem(F, vi.Box(lower, upper), (A, A @ x, A @ x)), settings, tol=1e-9)
    assert_solved(result, x)


@pytest.mark.parametrize("seed", range(4))
def test_ergodic_average_meets_its_bound(seed):
    case, rng = planted(seed, sizes=(3, 3, 3)), np.random.default_rng(seed)
    r, beta, gamma, A = np.linalg.norm(case.A, 2) ** 2, 1.0, 1.3, case.A
    H = np.r_[np.full(9, r), np.full(3, 1 / beta)]
    weights, predictors = [], []

    def watch(it):
        step = np.r_[it.x_step, it.multiplier_step]
        p = H * step + np.r_[A.T @ it.multiplier_step, np.zeros(3)]
        weights.append(step @ p / (p @ (p / H)))
        predictors.append(np.r_[it.x, it.multipliers] - step)

    settings = vi.PDPCM(gamma=gamma, beta=beta, r=r, ergodic=True)
    result = vi.solve(case.problem(), settings, maxiter=200, callback=watch)
    average = np.average(predictors, axis=0, weights=weights)
    np.testing.assert_allclose(np.r_[result.x, result.multipliers], average, atol=1e-10)
    for scale in [0.01, 0.1, 1] * 30:
        w = average + scale * rng.standard_normal(12)
        w[:9] = np.maximum(w[:9], 0)
        Q = np.r_[case.M @ w[:9] + case.q - A.T @ w[9:], A @ w[:9] - case.lb]
        assert (average - w) @ Q <= H @ w**2 / (2 * gamma * sum(weights))


@pytest.mark.parametrize("method", EVERY_METHOD)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sizes", [(9,), (5, 4)])
@pytest.mark.parametrize("inequalities", [False, True])
def test_defaults_solve_every_form(method, form, sizes, inequalities):
    case = planted(1, sizes, inequalities=inequalities, coupled=method in ("adm", "padm"))
    result = vi.solve(case.problem(form), method, tol=1e-8)
    assert_solved(result, case.x)
    np.testing.assert_allclose(result.multipliers, case.multipliers, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scaling", [False, True])
@pytest.mark.parametrize("acceleration", [False, True])
def test_scaling_and_acceleration_switch(method, scaling, acceleration):
    case = planted(2, inequalities=True)
    result = vi.solve(case.problem(), SETTINGS[method](scaling=scaling, acceleration=acceleration))
    assert_solved(result, case.x)
    assert result.method == method


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_nonlinear_blocks(method):
    case = planted(3, cubic=0.3)
    assert_solved(vi.solve(case.separated(), method), case.x)


@pytest.mark.parametrize("method", ["auto", "adm", "padm"])
def test_nonlinear_coupling_with_inequalities(method):
    case = planted(4, coupled=True, inequalities=True, cubic=0.3)
    assert_solved(vi.solve(case.problem(), method), case.x)


def test_pdpcm_takes_many_blocks():
    case = planted(5, sizes=(2,) * 20, m=6, inequalities=True)
    result = vi.solve(case.problem(), "pdpcm")
    assert_solved(result, case.x)
    assert len(result.blocks) == 20


@pytest.mark.parametrize("method", METHODS)
def test_plain_lcp_with_one_block(method):
    M, q = sparse_lcp(60)[:2]
    for settings in (method, plain(method)):
        x = vi.solve(vi.Problem(vi.Affine(M, q), vi.NonNegative(60)), settings).x
        assert np.abs(np.minimum(x, M @ x + q)).max() <= 1e-6


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", ["ppdm", "pdpcm", "padm"])
def test_parameters_take_every_form_of_matrix(method, form, rng):
    case = planted(6)
    settings, _ = settings_and_norm(method, case, rng)
    matrices = {
        name: form(getattr(settings, name).to_dense()) for name in "HRSQ" if hasattr(settings, name)
    }
    result = vi.solve(case.problem(), dataclasses.replace(settings, **matrices), maxiter=20)
    np.testing.assert_allclose(
        result.x, vi.solve(case.problem(), settings, maxiter=20).x, atol=1e-4
    )


def test_ppdm_without_proximal_terms():
    case = planted(7, sizes=(3, 3))
    assert_solved(vi.solve(case.problem(), vi.PPDM(R=0, S=0, tau=1, H=1)), case.x)


@pytest.mark.parametrize("method", ["ppdm", "pdpcm", "padm"])
def test_free_affine_blocks_are_factorised_not_iterated(method, rng):
    M, q = monotone(rng, 30), rng.standard_normal(30)
    result = vi.solve(vi.Problem(vi.Affine(M, q), vi.Reals(30)), method)
    assert_solved(result, np.linalg.solve(M, -q))
    assert result.nfev <= 5 * result.nit


def test_padm_reports_a_given_Q_that_is_too_small():
    problem = vi.Problem(vi.Affine([[0, 50], [-50, 0]], [1, 1]), vi.Reals(2), blocks=[1, 1])
    assert not vi.solve(problem, vi.PADM(Q=1e-3)).success
    assert_solved(vi.solve(problem, "padm"), [0.02, -0.02])


def test_all_methods_agree_on_a_large_problem():
    problem = supply_chain(10_000)
    reference = vi.solve(problem, tol=1e-9)
    for method in METHODS:
        assert_solved(vi.solve(problem, method), reference.x)


@pytest.mark.parametrize("method", METHODS)
def test_defaults_call_F_inside_the_domain_alone(method):
    case = planted(3, cubic=0.3, inequalities=True)

    def F(x):
        assert (x >= 0).all()
        return case.part(slice(None))(x)

    sizes = case.sizes if method == "padm" else None
    problem = vi.Problem(F, vi.NonNegative(9), (case.A, case.lb, case.ub), sizes)
    assert_solved(vi.solve(problem, method), case.x)
