"""The bookkeeping of routes, on random networks that are full of ties and crossings."""

import numpy as np
import pytest

from fastvi._linalg.entries import offsets
from fastvi.traffic import Network, VehicleClass, _graph, assign
from fastvi.traffic._forks import Forks
from fastvi.traffic._routes import Routes

from .test_traffic import assert_equilibrium, changed, least_costs, public


def tangle(seed, zones=0, nodes=40):
    """A ring with chords, parallel links and zero times. Zones hang on by two-way links."""
    rng, ring = np.random.default_rng(seed), np.arange(zones, nodes) + 1
    own, gates = np.tile(np.arange(zones) + 1, 2), rng.choice(ring, 2 * zones)
    tails = np.r_[ring, rng.choice(ring, 3 * nodes), own, gates]
    heads = np.r_[np.roll(ring, 1), rng.choice(ring, 3 * nodes), gates, own]
    tails, heads = tails[tails != heads], heads[tails != heads]
    demand = rng.uniform(0, 10, (12, 12)) * (rng.random((12, 12)) < 0.7)
    times, capacity = rng.integers(0, 4, len(tails)), rng.uniform(10, 40, len(tails))
    return Network(
        tails, heads, demand, free_flow_time=times, capacity=capacity, first_thru_node=zones + 1
    )


@pytest.mark.parametrize("zones", [0, 5, 12])
@pytest.mark.parametrize("kept", [0, 200, 10**6])
def test_trees_are_shortest_whatever_the_last_costs_were(zones, kept, monkeypatch):
    monkeypatch.setattr(_graph, "_KEPT_ENTRIES", kept)
    monkeypatch.setattr(_graph, "_TREE_ENTRIES", 130)
    rng, net = np.random.default_rng(0), tangle(1, zones)
    graph, costs = _graph.Graph(net, (net.origins, net.destinations)), net.free_flow_time
    for change in [0, 0, 1e-3, 0.1, 10, 0.1, 1e3]:
        costs = costs * rng.uniform(1, 1 + change, len(costs))
        least, batches = graph.shortest_routes(costs, np.inf)
        np.testing.assert_allclose(least, least_costs(net, costs), rtol=1e-13, atol=1e-200)
        np.testing.assert_allclose(Routes.merged(batches).sums(costs), least, rtol=1e-13)


@pytest.mark.parametrize("seed", range(12))
def test_random_networks(seed):
    net = tangle(seed, zones=6 * (seed % 3))
    assert_equilibrium(result := assign(net, gap=1e-10), 1e-10)
    for origin, destination, links, _ in result.paths:
        nodes = [origin, *net.heads[links]]
        assert nodes == [*net.tails[links], destination] and len(set(nodes)) == len(nodes)
        assert min(nodes[1:-1], default=np.inf) >= net.first_thru_node


def skew_costs(net, seed):
    rng, links = np.random.default_rng(seed), len(net.tails)
    B = 0.1 * rng.random((links, links)) * (rng.random((links, links)) < 3 / links)
    M = B - B.T + np.diag(rng.uniform(0.001, 0.03, links))
    return lambda flows: net.free_flow_time + B.sum(axis=0).max() * net.trips.sum() + M @ flows


@pytest.mark.parametrize("seed", [*range(6), 105])
def test_skew_costs_do_not_drop_and_find_routes_for_ever(seed):
    cost = skew_costs(net := tangle(seed), seed)
    assert_equilibrium(assign(net, cost=cost, gap=1e-10), 1e-10, lambda _, flows: cost(flows))


@pytest.mark.parametrize("seed", range(40))
def test_forks_keep_the_flows_and_make_no_loop(seed):
    """On a complete graph, where link ``12 i + j`` leads from i to j, with routes from 0 to 11."""
    rng, heads = np.random.default_rng(seed), np.tile(np.arange(12, dtype=np.int32), 12)
    pairs, routes = np.repeat(np.arange(30), rng.integers(1, 5, 30)), []
    for _ in pairs:
        inner = np.argsort(np.arange(10) + rng.uniform(0, 1 + seed % 4, 10)) + 1
        nodes = np.r_[0, inner[rng.random(10) < 0.9], 11]
        routes.append(12 * nodes[:-1] + nodes[1:])
    starts, links = offsets(np.array([len(r) for r in routes])), np.concatenate(routes)
    old = Routes(pairs, starts, links.astype(np.uint16), rng.random(len(pairs)))
    forks, trips = Forks(old, np.arange(30) % 2, heads), np.bincount(pairs, old.flows)
    new = forks.routes(forks.segments.flows, trips)
    np.testing.assert_allclose(np.bincount(new.pairs, new.flows), trips)
    for kind in (0, 1):
        before, after = (r.subset(np.flatnonzero(r.pairs % 2 == kind)) for r in (old, new))
        np.testing.assert_allclose(after.link_flows(144), before.link_flows(144), atol=1e-12)
    for route in np.split(new.links, new.starts[1:-1]):
        nodes = [0, *heads[route]]
        assert nodes == [*route // 12, 11] and len(set(nodes)) == len(nodes)


def test_pairs_that_face_one_choice_split_alike():
    """The two roads from 3 to 4 cost the same when they carry 7/9 and 2/9 of the three trips."""
    demand, times = {(1, 4): 1, (2, 4): 2}, [1, 1, 1, 2]
    net = Network(
        [1, 2, 3, 3], [3, 3, 4, 4], demand, free_flow_time=times, capacity=1, b=1, power=1
    )
    np.testing.assert_allclose(assign(net, gap=1e-12).select_link(2).trips, [7 / 9, 14 / 9])


@pytest.mark.parametrize("links", [2**16, 2**16 + 1])
def test_the_last_link_is_used_on_either_side_of_16_bits(links):
    times = np.r_[np.full(links - 2, 100), 1, 2]
    ends = np.ones(links), np.full(links, 2)
    result = assign(Network(*ends, {(1, 2): 3}, free_flow_time=times, capacity=1, b=1, power=1))
    np.testing.assert_allclose(result.flows[-2:], [7 / 3, 2 / 3], rtol=1e-6)
    assert sorted(path.links[0] for path in result.paths) == [links - 2, links - 1]
    assert result.paths[0].links.dtype == np.int32


def test_no_demand_and_no_choice():
    net = Network([1, 2], [2, 3], {(1, 3): 5, (2, 2): 1}, free_flow_time=1, capacity=1)
    assert_equilibrium(result := assign(net), 0)
    empty = assign(changed(net, demand={(1, 3): 0}), start=result)
    assert empty.success and not empty.flows.any() and not empty.paths
    assert assign(net, start=empty).flows.tolist() == [5, 5]
    both = assign(net, classes=[VehicleClass({(1, 3): 0}), VehicleClass({(1, 2): 2})])
    assert both.success and both.class_flows.tolist() == [[0, 0], [2, 0]]
    assert assign(net, capacities=[4, 9]).status == "infeasible"


def test_a_region(data):
    """TAP-B's objective, at a gap of 2e-8."""
    assert_equilibrium(result := assign(public(data, "Austin")), 1e-8)
    assert result.objective == pytest.approx(12950559.36, rel=1e-9)
