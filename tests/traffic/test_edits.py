"""Networks and classes that are edited between solves, and results that are built by hand."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure

from fastvi.traffic import Assignment, Network, VehicleClass, assign, plot_map

POSITIONS = {1: (0, 0), 2: (1, 1), 3: (1, -1), 4: (2, 0)}
DIAMOND = {
    "tails": [1, 2, 1, 3],
    "heads": [2, 4, 3, 4],
    "demand": {(1, 4): 60},
    "free_flow_time": [1, 1, 5, 5],
    "capacity": 100,
}
EDITS = [
    {"first_thru_node": 3},
    {"heads": [2, 1, 3, 4]},
    {"tails": [4, 2, 1, 3]},
    {"tails": [1, 3, 1, 2], "heads": [3, 4, 2, 4], "free_flow_time": [5, 5, 1, 1]},
    {"tails": [1, 3], "heads": [3, 4], "free_flow_time": 1, "capacity": 9}
    | {"b": 1, "power": 1, "length": 0, "toll": 0},
    {"free_flow_time": [9, 9, 5, 5]},
    {"capacity": [10, 10, 100, 100]},
    {"demand": {(2, 4): 5, (1, 3): 7}},
]


def edit(roads, changes):
    for name, value in changes.items():
        setattr(roads, name, value)


def drawn(result):
    lines = plot_map(result, POSITIONS, ax=Figure().subplots()).collections[0]
    return np.array(lines.get_segments()).tolist(), lines.get_array().tolist()


def derived(result):
    paths = [(*path[:2], path.links.tolist(), path.flow) for path in result.paths]
    return paths, np.array(result.select_link(0)).tolist(), drawn(result)


@pytest.mark.parametrize("changes", EDITS)
def test_a_start_keeps_no_route_that_its_network_has_lost(changes):
    roads = Network(**DIAMOND)
    before = assign(roads)
    edit(roads, changes)
    after = assign(roads, start=before)
    assert after.success
    np.testing.assert_allclose(after.flows, assign(Network(**DIAMOND | changes)).flows, atol=1e-4)


def test_a_start_keeps_no_route_after_an_edit_in_place():
    roads = copy.deepcopy(Network(**DIAMOND))  # which makes its arrays writeable
    before = assign(roads)
    roads.heads[1] = 1
    np.testing.assert_allclose(assign(roads, start=before).flows, [0, 0, 60, 60])


def test_a_start_still_serves_the_links_that_it_was_solved_on():
    roads = Network(**DIAMOND | {"capacity": 20})
    before = assign(roads)
    roads.first_thru_node = 3
    assert before.nit > 0
    assert assign(Network(**DIAMOND | {"capacity": 20}), start=before).nit == 0


@pytest.mark.parametrize("changes", EDITS)
def test_a_result_does_not_follow_later_edits(changes):
    roads = Network(**DIAMOND)
    result = assign(roads)
    edit(roads, changes)
    assert derived(result) == derived(assign(Network(**DIAMOND)))


@pytest.mark.parametrize("owner", [Network(**DIAMOND), VehicleClass(DIAMOND["demand"])])
def test_demand_can_be_read_and_assigned(owner):
    assert owner.demand == {(1, 4): 60}
    owner.demand = ([2, 1, 2], [4, 3, 4], [1, 0, 2])
    assert owner.demand == {(2, 4): 3}
    owner.demand = owner.demand | {(1, 2): 5}
    owner.trips = 2 * owner.trips
    assert pickle.loads(pickle.dumps(owner)).demand == {(1, 2): 10, (2, 4): 6}
    with pytest.raises(TypeError):
        owner.demand[1, 2] = 7


def test_an_edited_class_is_honoured_and_checked():
    roads, lorries = Network(**DIAMOND), VehicleClass({(1, 4): 10})
    before = assign(roads, classes=[lorries])
    edit(lorries, {"demand": {(1, 4): 4}, "banned": [1], "pce": 2})
    np.testing.assert_allclose(assign(roads, classes=[lorries], start=before).flows, [0, 0, 8, 8])
    lorries.pce = -1
    with pytest.raises(ValueError, match="pce must lie in"):
        assign(roads, classes=[lorries])


def first_fields(result):
    """The public arguments that the first release took."""
    names = {field.name for field in dataclasses.fields(result)} - {"class_flows", "pairs"}
    return {name: getattr(result, name) for name in names if not name.startswith("_")}


@pytest.mark.parametrize("private", [{}, {"_routes": None, "_capacity_tolls": None}])
def test_a_result_built_from_stored_flows(private):
    roads = Network(**DIAMOND)
    result = assign(roads)
    stored = Assignment(**first_fields(result), **private)
    assert repr(stored) == repr(result)
    assert drawn(stored) == drawn(result)
    assert stored.paths == []
    np.testing.assert_array_equal(stored.class_flows, result.class_flows)
    np.testing.assert_array_equal(stored.pairs, result.pairs)
    np.testing.assert_allclose(assign(roads, start=stored).flows, result.flows)
    with pytest.raises(ValueError, match="needs routes"):
        stored.select_link(0)


def test_a_result_rebuilt_with_another_ones_routes():
    result = assign(Network(**DIAMOND))
    private = {"_routes": result._routes, "_capacity_tolls": result._capacity_tolls}
    assert derived(Assignment(**first_fields(result), **private)) == derived(result)
