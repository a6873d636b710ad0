"""Operators with kinks at their solution, given without a Jacobian."""

import numpy as np
import pytest

import fastvi as vi
from fastvi._driver.situation import Variant
from fastvi._newton.differences import Differences
from fastvi._newton.josephy import Josephy
from fastvi._newton.linearising import Derivatives

from .test_differences import finished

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


def test_the_mean_jacobian_at_the_kink_of_a_norm_has_no_error_from_curvature():
    """At the kink the norm's slopes cancel, so the mean is the matrix of the smooth part."""
    rng = np.random.default_rng(0)
    M, B, kink = rng.normal(size=(6, 6)), rng.normal(size=(2, 6)), rng.uniform(1, 2, 6)
    problem = vi.Problem(lambda x: M @ x + np.linalg.norm(B @ (x - kink)), vi.NonNegative(6))
    model = problem._model()
    derivatives = Derivatives(Differences(), None, 1.0)
    stage = Josephy(model, (kink, np.zeros(0)), derivatives, Variant.plain, not_monotone=False)
    for _ in range(3):  # down to the narrowest sampling radius
        stage._kinks.note_setback()
    J = finished(stage._differenced(stage._merit.trial(stage.point()), kink))
    assert np.abs(J.to_dense() - M).max() < 1e-6


def test_newtons_steps_put_a_cone_exactly_on_its_apex():
    """F is the gradient of a sum over two cones, and pushes the second onto its apex."""
    centre = np.array([2.0, 1.0, 0.5, -2.0, 0.3, 0.1])
    cones = vi.Product(vi.SecondOrderCone(3), vi.SecondOrderCone(3))
    problem = vi.Problem(lambda x: (x - centre) * (1 + (x - centre) ** 2 / 10), cones)
    points = []
    result = vi.solve(
        problem, "newton", x0=[1, 0, 0, 1, 0, 0], callback=lambda step: points.append(step.x.copy())
    )
    assert result.success and result.x[:3] == pytest.approx(centre[:3], abs=1e-5)
    assert len(points) > 2 and not np.array(points)[1:, 3:].any()
