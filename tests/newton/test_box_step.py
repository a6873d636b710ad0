"""Small linearisations on a box, and the steps that they give."""

import logging

import numpy as np
import pytest
import scipy.sparse as sp

import fastvi as vi
from fastvi._driver.plan import next_stage
from fastvi._driver.situation import Facts
from fastvi._linalg.matrices import Sparse
from fastvi._linalg.pivoted import PivotedSystem
from fastvi._newton import inner, linearised
from fastvi._problem.stopping import _directions


def saddle(n):
    """Return a sparse monotone matrix, of which half the diagonal is zero."""
    A = sp.eye_array(n // 2) + 0.5 * sp.eye_array(n // 2, k=1)
    return sp.csr_array(sp.block_array([[sp.eye_array(n // 2), -A.T], [A, None]]))


@pytest.mark.parametrize("n", [6, 90, 200])
@pytest.mark.parametrize("has_diagonal", [False, True])
@pytest.mark.parametrize("is_dense", [False, True])
def test_a_good_guess_needs_no_run_and_lands_on_its_bounds(n, has_diagonal, is_dense, monkeypatch):
    monkeypatch.setattr(inner, "Run", None)
    M = saddle(n) + has_diagonal * sp.eye_array(n)
    index = np.arange(n)
    sides = np.where(index < n // 2, 0, index % 3 - 1)
    solution = np.choose(sides + 1, [0.1, 1.0, 2.3])
    q = -M @ solution - sides
    J = M.toarray() if is_dense else M
    result = vi.solve_mcp(lambda x: M @ x + q, 0.1, 2.3, jac=lambda x: J, x0=solution + 0.01)
    assert result.success
    assert result.nit == 1
    assert np.allclose(result.x, solution)
    assert np.array_equal(result.x[sides != 0], solution[sides != 0])


def test_pivots_follow_a_failed_opening_without_repeating_it(caplog):
    M, q = np.array([[0.0, 0, -1], [0, 0, -1], [1, 1, 0]]), np.array([1.0, 2, -1])
    with caplog.at_level(logging.DEBUG, "fastvi"):
        result = vi.solve_mcp(lambda x: M @ x + q, 0, None, jac=lambda x: M, x0=[9.0, 9, 1.5])
    assert np.allclose(result.x, [1, 0, 1])
    stages = [text.split()[3] for text in caplog.messages if text.startswith("in a subproblem")]
    assert stages == ["active_set", "pivoting"]


@pytest.mark.parametrize("last_stage", [None, "pivoting", "interior"])
@pytest.mark.parametrize("not_monotone", [False, True])
def test_the_plan_opens_every_linearisation_on_a_box_alike(last_stage, not_monotone):
    facts = Facts(is_affine=True, is_subproblem=True, is_dense=True, unknowns=5)
    facts = facts._replace(last_stage=last_stage, not_monotone=not_monotone)
    assert next_stage(facts, []) == linearised._OPENING
    assert linearised._OPENING.stage == "active_set"


def test_a_pivoted_system_solves_on_the_free_unknowns():
    K, rhs = saddle(40), np.arange(40.0)
    system = PivotedSystem(Sparse.from_scipy(K.copy()))
    for held in (35, 25):
        free = np.arange(40) < held
        system.factor(np.zeros(40), free, True)
        z = system.solve(rhs)
        assert np.allclose((K @ z)[free], rhs[free])
        assert not z[~free].any()
    system.factor(np.zeros(40), np.arange(40) >= 20, True)
    assert not np.isfinite(system.solve(rhs)).all()


def test_steps_towards_prices_of_zero_are_damped():
    """F is homogeneous of degree one, so each plain step aims at zero, where it has no value."""
    shares = np.array([0.2, 0.3, 0.5])

    def F(p):
        return p - shares * np.prod((p / shares) ** shares) if p.min() > 1e-5 else p * np.nan

    result = vi.solve_mcp(F, 0, None, x0=[1.0, 1.0, 1.0])
    assert result.success
    assert np.allclose(result.x / result.x.sum(), shares)
    assert result.x.min() > 0.01


@pytest.mark.parametrize("n", [1, 7, 1024, 1025])
def test_the_directions_of_the_stopping_test_are_those_of_its_seed(n):
    assert np.array_equal(_directions(n), np.random.default_rng(0).uniform(-1.0, 1.0, (4, n)))


def test_a_start_that_is_only_rounding_takes_no_more_values_than_zero():
    def values_from(x0):
        result = vi.solve_mcp(lambda x: x + np.sin(x[::-1]) / 2 - [1, 2], 0, None, x0=x0)
        assert result.success
        return result.nfev

    assert values_from([0.0, 3e-18]) <= values_from([0.0, 0.0]) + 5
