"""Games, which only pivots solve dependably."""

import numpy as np
import pytest

import fastvi as vi

from .games import Game


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize(
    ("form", "players", "most_strategies"),
    [
        (Game.on_simplices, 2, 30),
        (Game.as_bimatrix_lcp, 2, 60),
        (Game.on_simplices, 4, 8),
        (Game.as_polymatrix_lcp, 4, 8),
    ],
)
def test_random_games(form, players, most_strategies, ties):
    for seed in range(50):
        sizes = np.random.default_rng(seed).integers(2, most_strategies + 1, players).tolist()
        game = Game(seed, sizes, ties=ties)
        result = form(game, maxiter=600)
        assert result.success and game.regret(result) < 1e-5, seed


def test_a_bound_that_ties_with_the_end_of_the_path():
    problem = vi.Problem(vi.Affine([[0.0]], [-1.0]), vi.Box([0.0], [1.0]), ([[1.0]], 1, 1))
    result = vi.solve(problem, "pivoting")
    assert result.success and result.x == pytest.approx(1)
