"""An American put: each implicit step of Black-Scholes is an obstacle problem, solved warm."""

import numpy as np
import scipy.sparse as sp

import fastvi as vi

strike, rate, volatility, years = 40.0, 0.06, 0.2, 1.0
points, steps = 800, 400
spots = np.linspace(0, 4 * strike, points + 1)[:-1]  # the put is worthless at the far end
payoff = np.maximum(strike - spots, 0)

k, dt = np.arange(points), years / steps
diffusion, drift = dt * (volatility * k) ** 2 / 2, dt * rate * k / 2
bands = [(drift - diffusion)[1:], 1 + dt * rate + 2 * diffusion, -(drift + diffusion)[:-1]]
M = sp.diags_array(bands, offsets=[-1, 0, 1])

# The value stays above the payoff, and solves M value = previous wherever it is strictly above.
solver, value = vi.Solver(vi.Problem(vi.Affine(M, 0), vi.Box(payoff, None)), tol=1e-8), payoff
for _ in range(steps):
    solver.update(q=-value)
    result = solver.solve()
    assert result.success
    value = result.x

print(f"price at a spot of 36: {np.interp(36, spots, value):.3f}")
print(f"exercise now below a spot of {spots[np.argmax(value > payoff + 1e-7)]:.1f}")
