"""Operators with kinks at their solution, given without a Jacobian."""

import numpy as np
import pytest

import fastvi as vi

CORNERS = [(0.5, 0.5), (0.5, -0.5), (-0.5, 0.5), (-0.5, -0.5)]
GRAVITY = 0.0981


def stacked_boxes(heavier, seed):
    """Two unit cubes on the ground, with four contacts under each. The normal comes first."""
    rows = []
    for box in range(2):
        for a, b in CORNERS:
            for axis in np.eye(3)[[2, 0, 1]]:
                bottom, top = (np.r_[axis, np.cross([a, b, z], axis)] for z in (-0.5, 0.5))
                rows.append(np.r_[-top, bottom] if box else np.r_[bottom, np.zeros(6)])
    inverse_mass = np.kron([1, 1 / heavier], [1, 1, 1, 6, 6, 6])
    pushes = 0.01 * np.random.default_rng(seed).normal(size=(2, 6)) * [1, 1, 0, 0, 0, 1]
    return np.array(rows), inverse_mass, (pushes - GRAVITY * np.eye(6)[2]).ravel()


@pytest.mark.parametrize("heavier", [100, 1000])
@pytest.mark.parametrize("seed", range(1, 4))
def test_coulomb_friction_holds_a_stack_at_rest(heavier, seed):
    J, inverse_mass, free_velocity = stacked_boxes(heavier, seed)
    friction = 0.6

    def velocity(forces):
        return free_velocity + inverse_mass * (J.T @ forces)

    def F(forces):
        u = (J @ velocity(forces)).reshape(-1, 3)
        u[:, 0] += friction * np.hypot(u[:, 1], u[:, 2])
        return u.ravel()

    cones = vi.Product(*[vi.SecondOrderCone(3, friction)] * 8)
    stages = []
    result = vi.solve(vi.Problem(F, cones), callback=lambda step: stages.append(step.method))
    assert stages.count("newton") <= 25 and result.nit < 1000
    assert result.success and np.abs(velocity(result.x)).max() < 1e-5
    assert result.x[:12:3].sum() == pytest.approx(GRAVITY * (1 + heavier), rel=1e-3)
