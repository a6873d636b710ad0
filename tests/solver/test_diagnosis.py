"""The message of a failed solve points at the fault in the model."""

import numpy as np
import pytest

import fastvi as vi


def market(x):
    output, price = x
    return np.array([1 + output**2 - price, output - 5 - 10 / (1 + price)])


def test_a_price_that_runs_off_is_named():
    result = vi.solve_mcp(market, 0, [3, np.inf], x0=[1, 1])  # demand is always above 5
    assert not result.success
    assert "no solution, since variable 1 has run off" in result.message


def test_a_large_start_is_no_runaway():
    result = vi.solve_mcp(lambda x: 1 + (x / 1e12 - 1) ** 2, None, None, x0=[1e12])
    assert result.status in ("stalled", "diverged")
    assert "run off" not in result.message


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_the_entry_that_is_not_finite_is_named(value):
    result = vi.solve_mcp(lambda x: np.array([1e6, -5, value]), 0, None, x0=[1, 1, 0])
    assert result.status == "not_finite"
    assert "not finite at variable 2" in result.message


def test_a_stall_casts_doubt_only_on_a_jacobian_that_was_given():
    def F(x):
        return x**2 + 1

    assert "in case it is wrong" in vi.solve_mcp(F, None, None, x0=[1], jac=lambda x: 2 * x).message
    assert "in case it is wrong" not in vi.solve_mcp(F, None, None, x0=[1]).message


def test_a_wrong_sign_is_suggested_before_general_advice():
    message = vi.solve_mcp(lambda x: -1 - x, 0, None, x0=[1, 2]).message
    assert "signs" in message
    assert "loosen tol" not in message


def test_an_index_error_explains_a_problem_of_one_variable():
    with pytest.raises(IndexError) as caught:
        vi.solve_mcp(lambda x: [x[0], x[1]], 0, None)
    assert "one variable" in caught.value.__notes__[0]
    assert vi.solve_mcp(lambda x: x - 2, 0, None).x == pytest.approx([2])
