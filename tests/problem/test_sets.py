import numpy as np
import pytest
from scipy.optimize import Bounds

import fastvi as vi

from ..support import assert_solved


class HalfSpace(vi.ConvexSet):
    def project(self, x):
        return x - max(x.sum() - 1, 0) / self.size


SETS = [
    vi.Reals(3),
    vi.NonNegative(4),
    vi.Box([-1, 0, -np.inf], [1, 0, 2]),
    vi.Ball(4, 1.5, [1, 2, 3, 4]),
    vi.Ball(2, 0),
    vi.Simplex(6, 2),
    vi.Simplex(2, 0),
    vi.SecondOrderCone(4, 0.3),
    vi.SecondOrderCone(3, 0),
    vi.SecondOrderCone(1),
    vi.PSDCone(3),
    HalfSpace(3),
]
SETS.append(vi.Product(*SETS, vi.Product(*SETS[::-1])))


@pytest.mark.parametrize("convex", SETS, ids=lambda s: type(s).__name__)
def test_projection_is_idempotent_and_firmly_nonexpansive(convex, rng):
    for scale in [0.1, 1, 10] * 10:
        x, y = scale * rng.standard_normal((2, convex.size))
        px, py = convex.project(x), convex.project(y)
        np.testing.assert_allclose(convex.project(px), px, atol=1e-12)
        assert (px - py) @ (px - py) <= (px - py) @ (x - y) + 1e-11
        assert (x - px) @ (py - px) <= 1e-11


def test_product_projects_factor_by_factor(rng):
    parts = [rng.standard_normal(convex.size) for convex in SETS]
    expected = [convex.project(part) for convex, part in zip(SETS, parts, strict=True)]
    np.testing.assert_allclose(vi.Product(*SETS).project(np.hstack(parts)), np.hstack(expected))


def test_psd_projection_clips_eigenvalues(rng):
    C = rng.standard_normal((5, 5))
    values, basis = np.linalg.eigh((C + C.T) / 2)
    expected = basis * np.maximum(values, 0) @ basis.T
    np.testing.assert_allclose(vi.PSDCone(5).project(C.ravel()), expected.ravel(), atol=1e-13)


def test_huge_points_project_exactly():
    np.testing.assert_array_equal(vi.Simplex(3).project([1e18, 1e18, 0]), [0.5, 0.5, 0])
    np.testing.assert_allclose(vi.Ball(2, 5).project([3e200, 4e200]), [3, 4])


@pytest.mark.parametrize("method", ["auto", "adm", "ppdm", "pdpcm", "padm"])
@pytest.mark.parametrize("convex", SETS, ids=lambda s: type(s).__name__)
def test_planted_solution_on_every_set(convex, method, rng):
    point = 3 * rng.standard_normal(convex.size)
    x, weights = convex.project(point), rng.uniform(1, 30, convex.size)
    F = vi.Affine(weights, x - point - weights * x)
    assert_solved(vi.solve(vi.Problem(F, convex), method), x)


@pytest.mark.parametrize("domain", [vi.Box(0, 1), Bounds(0, 1), Bounds([0, 0], [1, 1e30])])
def test_scalar_bounds_take_the_size_of_the_operator(domain):
    assert_solved(vi.solve(vi.Problem(vi.Affine(1, [-3, 2]), domain)), [1, 0])


@pytest.mark.parametrize("positive", [0, 1, 8, 30, 60])
def test_the_psd_cone_at_any_rank(positive, rng):
    basis = np.linalg.qr(rng.standard_normal((60, 60)))[0]
    values = np.where(np.arange(60) < positive, 1.0, -1.0) * rng.uniform(0.1, 1, 60)
    image = vi.PSDCone(60).project((basis * values @ basis.T).ravel())
    np.testing.assert_allclose(image, (basis * values.clip(0) @ basis.T).ravel(), atol=1e-13)
