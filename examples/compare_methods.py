"""Solve one two-block problem by each of the five methods, and plot them in methods.png."""

import numpy as np

import fastvi as vi

rng, n = np.random.default_rng(0), 200
B, S = rng.standard_normal((2, n, n)) / np.sqrt(n)
supply = vi.Affine(B.T @ B + S - S.T + 0.1 * np.eye(n), rng.standard_normal(n))
demand = vi.Function(lambda y: np.arctan(y) + 0.5 * y - 2)
blocks = [vi.Block(supply, vi.NonNegative(n), 1), vi.Block(demand, vi.NonNegative(n), -1)]
problem = vi.Problem.from_blocks(blocks, 0)  # what is made is what is bought

results = [vi.solve(problem, method) for method in ("adm", "ppdm", "pdpcm", "lqp", "padm")]
for result in results:
    assert result.success
    print(f"{result.method:6}{result.nit:5} iterations{result.nfev:6} values of F")

vi.plot_history(results).figure.savefig("methods.png")
