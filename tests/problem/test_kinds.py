"""A new kind of set needs nothing outside its own class."""

import pickle

import numpy as np
import pytest

import fastvi as vi
from fastvi._linalg.matrices import Sparse
from fastvi._problem.kinds.family import ConicForm, Family
from fastvi._problem.layout import Layout
from fastvi._problem.sets import CompiledSet

from ..support import assert_solved


class HalfSpaces(Family):
    """sum(x) <= limit, with only what a kind must have."""

    def project(self, x):
        excess = np.maximum(self.sums(x[self.members]) - self.parameters, 0.0)
        x[self.members] -= (excess / (self.ends - self.firsts))[self.owners]

    def scaled(self, d):
        return type(self)(self.firsts, self.ends, self.parameters / d[self.firsts])


class PolyhedralHalfSpaces(HalfSpaces):
    is_polyhedral = True
    has_barrier = True

    def rows(self, size):
        return Sparse(self.edges, self.members, np.ones(len(self.members)), size)

    def row_bounds(self):
        return np.full(len(self.parameters), -np.inf), self.parameters


class Intervals(Family):
    """abs(x) <= limit in one variable, which the interior method takes as a cone."""

    has_barrier = True

    def project(self, x):
        x[self.firsts] = np.clip(x[self.firsts], -self.parameters, self.parameters)

    def scaled(self, d):
        return type(self)(self.firsts, self.ends, self.parameters / d[self.firsts])

    def conic_form(self):
        count = len(self.firsts)
        shift = np.column_stack([self.parameters, np.zeros(count)]).ravel()
        gain = np.tile([0.0, 1.0], count)
        return ConicForm(np.full(count, 2), np.repeat(self.firsts, 2), gain, shift)


def one(kind, size, limit):
    return CompiledSet(Layout.of(kind.single(size, limit)))


def planted(domain, rng, decades=1.0):
    """Return a strongly monotone operator with that range of curvatures, and its solution."""
    n = domain.size
    point = 3 * rng.standard_normal(n) + 1
    x = domain.project(point)
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    M = basis * np.logspace(0, decades, n) @ basis.T
    return vi.Affine(M, x - point - M @ x), x


@pytest.mark.parametrize("method", ["auto", "adm", "ppdm", "pdpcm", "padm"])
@pytest.mark.parametrize("kind", [HalfSpaces, PolyhedralHalfSpaces])
def test_a_new_kind_solves_beside_the_others(kind, method, rng):
    others = vi.Simplex(3), vi.Ball(2, 1, [1, 2]), vi.NonNegative(2), vi.PSDCone(2)
    domain = vi.Product(one(kind, 3, -4.0), *others, one(kind, 4, 0.5))
    assert len(domain._layout().family(kind).firsts) == 2
    F, x = planted(domain, rng)
    problem = pickle.loads(pickle.dumps(vi.Problem(F, domain)))
    assert_solved(vi.solve(problem, method), x)


@pytest.mark.parametrize(("kind", "size"), [(PolyhedralHalfSpaces, 3), (Intervals, 1)])
def test_a_new_kind_reaches_newtons_methods(kind, size, rng):
    domain = vi.Product(*[one(kind, size, 0.5), vi.Simplex(3)] * 4)
    F, x = planted(domain, rng, decades=5.0)
    result = vi.solve(vi.Problem(F, domain))
    assert_solved(result, x)
    assert "active_set" in result.method or "interior" in result.method


def test_the_defaults_claim_nothing():
    layout = Layout.of(HalfSpaces.single(2, 1.0))
    assert not (layout.is_box or layout.is_polyhedron or layout.has_barrier)
    assert layout.lacks_support.all()
    assert np.isinf(layout.bounding_box()).all()
    assert layout.support(np.array([1.0, -1.0])).sum() == np.inf


def test_a_product_reports_what_its_kinds_allow():
    curved = vi.Product(vi.Ball(2, 1), vi.SecondOrderCone(3), vi.Simplex(2))
    assert curved._layout().has_barrier
    assert curved._layout().psd_sides == ()
    layout = vi.Product(vi.PSDCone(3), curved, vi.PSDCone(2))._layout()
    assert layout.has_barrier
    assert layout.psd_sides == (3, 2)
    assert not layout.is_psd_cone
    assert layout.part(slice(16, 20)).is_psd_cone
