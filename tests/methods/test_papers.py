"""The papers' examples. Expected counts come from a separate NumPy run of each formula."""

import numpy as np
import pytest

import fastvi as vi
from fastvi._workloads import papers, two_balls

from ..support import assert_solved

COUNTS = {
    "adm": {
        "printed": [1380, 1248, 1564, 1539, 3210, 3055, 3695, 3586],
        "corrected": [189, 170, 215, 212, 2742, 2610, 3156, 3063],
    },
    "ppdm": {"printed": [32, 32, 33], "corrected": [95, 102, 104]},
    "lqp": {"entrywise": [60, 109], "PSD cone": [59, 108]},
    "padm": {"printed": [80, 51, 145], "corrected": [60, 38, 92]},
}


@pytest.mark.parametrize("paper", COUNTS)
def test_iteration_counts(paper):
    rows = list(papers.EXPERIMENTS[paper](True))
    for variant, expected in COUNTS[paper].items():
        assert [row.counts[variant] for row in rows] == pytest.approx(expected, abs=2)


def test_lqp_counts_at_n_300():
    settings = vi.LQP(gamma=1.98, sigma=0.95, mu=0.5, H=1, R=0.5, S=5)
    x0 = np.tile(np.eye(300).ravel(), 2)
    counts = [papers.run(papers.nearest_pair(300, c), settings, max, x0=x0).nit for c in (0, 1)]
    assert counts == pytest.approx([64, 63], abs=2)


def test_ppdm_counts_with_less_relaxation():
    settings = vi.PPDM(gamma=1.2, tau=1.414, H=1, R=1, S=1)
    results = [papers.run(two_balls(np.ones(n)), settings, sum) for n in (10, 50, 100)]
    assert [result.nit for result in results] == pytest.approx([51, 53, 53], abs=2)
    np.testing.assert_allclose(results[0].blocks, [[4] * 10, [6] * 10], atol=1e-5)


@pytest.mark.parametrize("rho", [10, 20])
@pytest.mark.parametrize("x0", papers.ARCTAN_STARTS)
def test_backtracking_adm_needs_a_few_dozen_iterations(rho, x0):
    result = vi.solve(papers.arctan_problem(rho), "adm", x0=x0)
    assert_solved(result, [2] * 5, atol=1e-6)
    assert result.nit <= 45


def test_arctan_matrix_as_printed_has_another_solution():
    M = papers.ARCTAN_M.copy()
    M[2, 3], M[3, 1], M[4, 0] = 0.943, 0.587, -0.256
    result = vi.solve(papers.arctan_problem(10, M), "adm", tol=1e-9)
    assert_solved(result, [2.00107, 2.00111, 1.99986, 1.99731, 2.00064], atol=1e-5)


def test_upper_bound_takes_a_negative_multiplier():
    result = vi.solve(vi.Problem(vi.Affine(1, -3), vi.Reals(1), ([1], None, 1)), "adm")
    assert_solved(result, [1])
    assert result.multipliers == pytest.approx([-2], abs=1e-5)


def explodes(iterate):
    return max(np.abs(iterate.x).max(), np.abs(iterate.multipliers).max()) > 1e12


def test_printed_ppdm_diverges_with_small_weights():
    given, problem = dict(gamma=1.98, tau=1.414, H=0.1, R=0.1, S=0.1), two_balls(np.ones(10))
    printed = vi.solve(problem, vi.PPDM(variant="printed", **given), callback=explodes)
    assert printed.status == "stopped" and printed.nit <= 17
    assert vi.solve(problem, vi.PPDM(variant="printed", **given)).status == "diverged"
    assert_solved(vi.solve(problem, vi.PPDM(**given)), [4] * 10 + [6] * 10)


def test_ppdm_does_not_stop_early_when_A_has_a_null_space():
    A = np.array([[1.0, 0.0]])
    blocks = (
        vi.Block(vi.Affine(1, [0, -5]), vi.Reals(2), A),
        vi.Block(vi.Affine(1, 0), vi.Reals(1), 1),
    )
    steps = []
    result = vi.solve(
        vi.Problem.from_blocks(blocks, 0),
        vi.PPDM(H=1, R=1, S=1),
        callback=lambda it: steps.append(np.r_[it.x_step[[0, 2]], it.multiplier_step]),
    )
    assert np.abs(steps[0]).max() == 0  # the paper's rule stops here, at x = 0
    assert_solved(result, [0, 5, 0])


def test_pdpcm_solves_the_system_on_which_admm_diverges():
    assert_solved(vi.solve(papers.three_blocks(), "pdpcm", x0=1, tol=1e-9), [0, 0, 0])
    assert next(papers.pdpcm_rows()).counts["printed"]


def test_pdpcm_refuses_root_m_weights_from_17_blocks_on():
    def attempt(m, **settings):
        problem = vi.Problem(vi.Affine(0, 0), vi.Reals(m), (np.ones(m), 1, 1), [1] * m)
        return vi.solve(problem, vi.PDPCM(beta=1, **settings))

    assert_solved(attempt(3, r=3**0.5))
    with pytest.raises(ValueError, match="beta must be below"):
        attempt(17, r=17**0.5)
    assert_solved(attempt(17))


def test_lqp_projects_in_the_G_norm():
    first = vi.Block(vi.Affine(1, [0, 3]), vi.NonNegative(2), [[1, 1]])
    problem = vi.Problem.from_blocks([first, vi.Block(vi.Affine(1, 0), vi.NonNegative(1), 1)], 2)
    settings = vi.LQP(R=0.1, S=0.1, H=1, mu=0.5, gamma=1.8, sigma=0.95)
    assert_solved(vi.solve(problem, settings, x0=1, maxiter=26), [1, 0, 1], atol=1e-6)


def test_lqp_on_the_psd_cone_finds_the_projection():
    problem = papers.nearest_pair(12, cone=True)
    C = np.random.default_rng(0).random((12, 12))
    assert_solved(vi.solve(problem, "lqp"), np.tile(vi.PSDCone(12).project(C.ravel()), 2))


def test_printed_padm_diverges_where_the_corrected_step_converges():
    F = vi.Affine([[0, -1, -1], [1, 0, 1], [1, -1, 0]], 0)
    problem = vi.Problem(F, vi.Reals(3), ([-1, -2, -2], 0, 0), [2, 1])
    given, start = dict(Q=3, H=1, gamma=1), dict(x0=1, multipliers0=1)
    printed = vi.solve(problem, vi.PADM(variant="printed", **given), **start, callback=explodes)
    assert not printed.success and printed.history.residual[-1] > 1e3
    corrected = papers.run(problem, vi.PADM(**given), **start)
    assert corrected.nit == pytest.approx(1120, abs=5)
    np.testing.assert_allclose(corrected.x, 0, atol=1e-4)


@pytest.mark.parametrize(("example", "x"), [(1, [0, 11, 8]), (2, [5, 10])])
def test_padm_examples(example, x):
    assert_solved(vi.solve(papers.two_player_game(example), vi.PADM(Q=10, H=1)), x)
