"""Assignments, checked by code that shares nothing with the path formulation."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

import fastvi as vi
from fastvi._cli import main
from fastvi.traffic import Network, assign, read_tntp

TOWN = Path(__file__).parents[2] / "examples/rivertown"
FIELDS = ["free_flow_time", "capacity", "b", "power", "length", "toll", "first_thru_node"]


@pytest.fixture(scope="module")
def town():
    return read_tntp(TOWN / "net.tntp", TOWN / "trips.tntp")


def changed(network, **changes):
    demand = changes.pop("demand", (network.origins, network.destinations, network.trips))
    given = {name: getattr(network, name) for name in FIELDS} | changes
    return Network(network.tails, network.heads, demand, **given)


def bpr(net, flows):
    travel = net.free_flow_time * (1 + net.b * (np.maximum(flows, 0) / net.capacity) ** net.power)
    return travel + net.toll_weight * net.toll + net.distance_weight * net.length


def least_costs(net, costs):
    """Each zone gets a copy that only sends, so that no route passes through it."""
    size = max(net.tails.max(), net.heads.max()) + 1

    def sender(nodes):
        return nodes + size * (nodes < (net.first_thru_node or 0))

    best = pd.Series(costs).groupby([sender(net.tails), net.heads]).min()
    graph = sp.csr_array(
        (best + 1e-300, np.array(best.index.tolist(), np.int32).T), (2 * size,) * 2
    )
    sources, rows = np.unique(sender(net.origins), return_inverse=True)
    found = dijkstra(graph, indices=sources)[rows, net.destinations]
    return np.where(net.origins == net.destinations, 0, found)


def assert_equilibrium(result, gap, cost=bpr):
    net, flows = result.network, result.flows
    assert result.success and flows.min() >= 0
    np.testing.assert_allclose(result.costs, cost(net, flows), rtol=1e-12)
    least = least_costs(net, result.costs + result.tolls)
    np.testing.assert_allclose(result.od_costs, least, rtol=1e-12, atol=1e-12)
    assert -1e-13 <= 1 - least @ net.trips / (flows @ (result.costs + result.tolls)) <= gap + 1e-13
    ends = np.r_[net.tails, net.heads, net.origins, net.destinations]
    balance = np.bincount(ends, np.r_[flows, -flows, -net.trips, net.trips])
    assert np.abs(balance).max() <= 1e-12 * net.trips.sum()


def link_node_solution(net, cost, capacities=None):
    """One flow vector for each origin, with conservation at every node."""
    origins, links = np.unique(net.origins), np.arange(len(net.tails))
    incidence = np.zeros((net.tails.max() + 1, len(links)))
    incidence[net.tails, links], incidence[net.heads, links] = 1, -1
    supply = np.zeros((len(origins), len(incidence)))
    rows = np.searchsorted(origins, net.origins)
    np.add.at(supply, (rows, net.origins), net.trips)
    np.add.at(supply, (rows, net.destinations), -net.trips)
    closed = (net.tails < net.first_thru_node) & (net.tails != origins[:, None])
    total = np.tile(np.eye(len(links)), len(origins))
    constraints = [
        (np.kron(np.eye(len(origins)), incidence), supply.ravel(), supply.ravel()),
        (total, None, capacities),
    ]
    domain = vi.Box(0, np.where(closed, 0, np.inf).ravel())
    result = vi.solve(vi.Problem(lambda x: cost(total @ x) @ total, domain, constraints), tol=1e-9)
    assert result.success
    return total @ result.x, -result.multipliers[-len(links) :]


def test_paths_add_up_and_are_all_cheapest(town):
    result = assign(town, gap=1e-12)
    assert_equilibrium(result, 1e-12)
    flows = np.zeros(len(town.tails))
    least = dict(
        zip(zip(town.origins, town.destinations, strict=True), result.od_costs, strict=True)
    )
    for origin, destination, links, flow in result.paths:
        flows[links] += flow
        assert [*town.tails[links], destination] == [origin, *town.heads[links]]
        assert result.costs[links].sum() == pytest.approx(least[origin, destination])
    np.testing.assert_allclose(flows, result.flows)


def braess(shortcut):
    links = pd.DataFrame(
        {"from": [1, 1, 3, 4, 3], "to": [3, 4, 2, 2, 4], "t0": [1e-9, 50, 50, 1e-9, 10]}
    )[: 4 + shortcut]
    slopes = np.array([10, 1, 1, 10, 1])[: len(links)]
    costs = dict(free_flow_time=links["t0"], capacity=1, b=slopes / links["t0"], power=1)
    return Network(links["from"], links["to"], {(1, 2): 6}, **costs)


def test_braess_paradox_and_its_system_optimum():
    worse, better = assign(braess(True)), assign(braess(False))
    np.testing.assert_allclose(worse.flows, [4, 2, 2, 4, 2], atol=1e-6)
    assert [*worse.od_costs, *better.od_costs] == pytest.approx([92, 83])
    best = assign(braess(True), system_optimum=True)
    np.testing.assert_allclose(best.flows, [3, 3, 3, 3, 0], atol=1e-6)
    assert best.objective == pytest.approx(6 * 83)
    assert_equilibrium(best, 1e-8)


def test_parallel_links_zero_times_weights_and_zones():
    network = Network(
        [10**12, 7, 7, 10**12, 1],
        [7, 9, 9, 1, 9],
        {(10**12, 9): 3, (7, 7): 5, (1, 9): 0},
        free_flow_time=[0, 1, 1, 0, 0],
        capacity=[0, 1, 1, 1, 1],
        b=1,
        power=1,
        toll=[0, 1, 0, 0, 0],
        length=[0, 2, 0, 0, 0],
        toll_weight=0.5,
        distance_weight=0.25,
        first_thru_node=2,
    )
    result = assign(network, gap=1e-12)
    np.testing.assert_allclose(result.flows, [3, 1, 2, 0, 0], atol=1e-9)
    assert result.od_costs == pytest.approx([0, 3]) and result.objective == pytest.approx(6.5)


def test_demand_in_every_form(town):
    matrix = np.zeros((4, 4))
    matrix[town.origins - 1, town.destinations - 1] = town.trips
    frame = pd.DataFrame(matrix, range(1, 5), range(1, 5)).iloc[::-1]
    halves = tuple(np.tile(v, 2) for v in (town.origins, town.destinations, town.trips / 2))
    for demand in (matrix, frame, halves):
        np.testing.assert_array_equal(changed(town, demand=demand).trips, town.trips)
    assert not assign(changed(town, demand={})).flows.any()


def bridges(town, south, north):
    limits = np.full(len(town.tails), np.inf)
    limits[(town.tails == 6) & (town.heads == 7)] = south
    limits[(town.tails == 14) & (town.heads == 15)] = north
    return limits


@pytest.mark.parametrize("limit", [1800, 900, 0])
def test_capacities_agree_with_the_link_node_form(town, limit):
    limits = bridges(town, limit, 4000)
    result = assign(town, gap=1e-10, capacities=limits)
    assert_equilibrium(result, 1e-10)
    flows, tolls = link_node_solution(town, lambda v: bpr(town, v), limits)
    np.testing.assert_allclose(result.flows, flows, atol=1e-2)
    assert result.tolls.max() > 0 and (result.flows <= limits + 1e-6).all()
    if limit:  # any toll that is high enough closes a link
        np.testing.assert_allclose(result.tolls, tolls, atol=1e-5)


@pytest.mark.parametrize("north", [500, 1699])
def test_capacities_that_cannot_carry_the_demand(town, north):
    limits = bridges(town, 1800, north)  # 3,500 trips have to cross eastwards
    result = assign(town, capacities=limits)
    assert result.status == "infeasible"
    tolls = result.certificate
    assert least_costs(town, tolls) @ town.trips > tolls[tolls > 0] @ limits[tolls > 0]


def test_asymmetric_costs_agree_with_the_link_node_form(town):
    opposite = [
        np.flatnonzero((town.tails == h) & (town.heads == t))[0]
        for t, h in zip(town.tails, town.heads, strict=True)
    ]

    def cost(flows):  # oncoming traffic slows only one of the two directions
        return bpr(town, flows) + 1e-3 * (flows + (town.tails < town.heads) * flows[opposite])

    result = assign(town, gap=1e-10, cost=cost)
    assert_equilibrium(result, 1e-10, lambda _, flows: cost(flows))
    np.testing.assert_allclose(result.flows, link_node_solution(town, cost)[0], atol=1e-3)
    assert result.objective is None


def test_limits_and_warm_starts(town, capsys):
    assert assign(town, time_limit=0).status == "time_limit"
    rough = assign(town, maxiter=1, verbose=True)
    assert rough.status == "max_iterations" and "gap" in capsys.readouterr().err
    flows = rough.flows.copy()
    done = assign(town, start=rough)
    assert done.success and assign(town, start=done).nit == 0
    np.testing.assert_array_equal(assign(town, start=rough, maxiter=0).flows, flows)
    demand = np.r_[town.origins[1:], 5], np.r_[town.destinations[1:], 16], 1.1 * town.trips
    assert_equilibrium(assign(changed(town, demand=demand), start=done), 1e-8)
    assert assign(town, gap=1e-300).status in ("stalled", "solved")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda t: assign(changed(t, demand={(1, 99): 1})), "from 1 to 99, but no route"),
        (lambda t: changed(t, demand={(1, 2): -1}), "from 1 to 2 cannot be -1"),
        (lambda t: changed(t, capacity=0), "link 0: capacity is 0"),
        (lambda t: changed(t, power=np.nan), "link 0: power"),
        (lambda t: changed(t, b=[1, 2]), "b has length 2"),
        (lambda t: assign(t, cost=lambda v: v - 1), "cost of link 0"),
        (lambda t: assign(t, cost=lambda v: v[1:]), "cost has length"),
        (lambda t: assign(t, capacities=-1), "capacities"),
        (lambda t: assign(t, start=assign(braess(True))), "same links"),
    ],
)
def test_bad_arguments(town, attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt(town)


def rewritten(tmp_path, edit, encoding="utf-8"):
    for name in ("net.tntp", "trips.tntp"):
        (tmp_path / name).write_bytes(edit((TOWN / name).read_text()).encode(encoding))
    return read_tntp(tmp_path / "net.tntp", tmp_path / "trips.tntp")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("\n", "\r\n\r\n").replace("town", "Städtchen"),
        lambda text: text.replace("\n", "\r").swapcase(),
        lambda text: text.replace("\t", "  ").replace(" : ", ":").replace(" OF ", "  OF "),
        lambda text: text.replace(";", ""),
        lambda text: text.replace("\t;", ";").replace("0.15", "1.5E-001"),
    ],
)
def test_resaved_files(town, tmp_path, encoding, edit):
    for name, value in vars(rewritten(tmp_path, edit, encoding)).items():
        np.testing.assert_array_equal(value, getattr(town, name))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\t1\t9\t9000", "\t1\t9\t", "net.tntp, line 9: 9 fields"),
        ("\t1\t9\t9000", "\t1\t9\tinf", "net.tntp, line 9: capacity must be a finite"),
        ("\t1\t9\t9000", "\t1\t9\t9,000", "net.tntp, line 9: capacity .* '9,000'"),
        ("\t1\t9\t9000", "\t1\t9\t0", "net.tntp, line 9: capacity is 0"),
        ("\t1\t9\t9000", "\t1\t99\t9000", "net.tntp, line 9: node 99 .* 16"),
        ("\t1\t9\t9000", "\t9\t1\t9000", "trips.tntp, line 6: .* from 1 to 2, but no route"),
        ("LINKS> 44", "LINKS> 2000000000", "net.tntp, line 4: it declares 2000000000 links"),
        ("NODES> 16", "NODES> 2000000000", "net.tntp, line 2: .* far beyond"),
        ("<NUMBER OF NODES> 16", "", "no <NUMBER OF NODES>"),
        ("2 : 1400.0;", "", "trips.tntp, line 2: .* add up to"),
        ("2 : 1400.0;", "2 : ;", "trips.tntp, line 6: expected"),
        ("2 : 1400.0;", "3 : 1400.0;", "trips.tntp, line 6: .* on line 6 too"),
        ("2 : 1400.0;", "7 : 1400.0;", "trips.tntp, line 6: destination 7"),
    ],
)
def test_bad_files(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        rewritten(tmp_path, lambda text: text.replace(old, new))


def test_command(town, tmp_path):
    files = [str(TOWN / "net.tntp"), str(TOWN / "trips.tntp"), "-o", str(tmp_path / "flows.csv")]
    drawing = ["--nodes", str(TOWN / "nodes.tntp"), "--plot", str(tmp_path / "map.png")]
    assert main(["traffic", *files, *drawing]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "flows.csv")["flow"], assign(town).flows)
    assert (tmp_path / "map.png").stat().st_size > 10_000
    assert main(["traffic", *files, *drawing[2:]]) == 2


def public(data, name, **weights):
    files = (next((data / "tntp" / name).glob(f"*_{kind}.tntp")) for kind in ("net", "trips"))
    return read_tntp(*files, **weights)


@pytest.mark.parametrize(
    ("name", "objective"),
    [
        ("SiouxFalls", 4231335.28710744),
        ("Anaheim", 1286032.17109603),
        ("Winnipeg", 827911.494629963),
        ("Chicago-Sketch", 17313018.7387477),
        ("Braess-Example", 386.00000008),
        ("Berlin-Friedrichshain", None),
        ("Berlin-Center", None),
        ("Terrassa-Asymmetric", None),
    ],
)
def test_public_networks(data, name, objective):
    weights = dict(toll_weight=0.02, distance_weight=0.04) if name == "Chicago-Sketch" else {}
    gap = 1e-10 if objective else 1e-8
    result = assign(public(data, name, **weights), gap=gap)
    assert_equilibrium(result, gap)
    assert objective is None or result.objective == pytest.approx(objective, rel=1e-9)


def test_capacities_on_a_public_network(data):
    network = public(data, "SiouxFalls")
    result = assign(network, capacities=2 * network.capacity)
    assert_equilibrium(result, 1e-8)
    load = result.flows / network.capacity
    assert load.max() <= 2 + 1e-7 and load[result.tolls > 0].min() >= 2 - 1e-7
    assert assign(network, capacities=1.5 * network.capacity).status == "infeasible"


def test_older_and_broken_public_files(data):
    for older, name in (("Braess", "Braess-Example"), ("SiouxFalls", "SiouxFalls")):
        trips = data / f"tntp/{name}/{older}_trips.tntp"
        with_older = read_tntp(data / f"tntp/older-format/{older}_net.tntp", trips)
        np.testing.assert_array_equal(with_older.b, public(data, name).b)
    with pytest.raises(ValueError, match=r"munich_net.tntp, line \d+: node 75674"):
        public(data, "Munich")


def test_weights_come_from_the_caller_then_the_trips_then_the_network(tmp_path):
    net, trips = tmp_path / "net", tmp_path / "trips"
    net.write_text("<TOLL FACTOR> 0.02\n<DISTANCE FACTOR> 0.5\n" + (TOWN / "net.tntp").read_text())
    trips.write_text("<DISTANCE FACTOR> 0.25\n" + (TOWN / "trips.tntp").read_text())
    for network, weights in (
        (read_tntp(net, TOWN / "trips.tntp"), (0.02, 0.5)),
        (read_tntp(net, trips), (0.02, 0.25)),
        (read_tntp(net, trips, toll_weight=0, distance_weight=3), (0, 3)),
    ):
        assert (network.toll_weight, network.distance_weight) == weights


def test_reading_takes_memory_by_the_size_of_the_file(town):
    tracemalloc.start()
    read_tntp(TOWN / "net.tntp", TOWN / "trips.tntp")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * 2**20


def test_a_replaced_attribute_is_honoured_and_checked(town):
    net = changed(town)
    net.capacity, net.demand = 900, {(1, 2): 3000}
    expected = assign(changed(town, capacity=900, demand={(1, 2): 3000}))
    np.testing.assert_array_equal(assign(net).flows, expected.flows)
    assert assign(town).network is town
    for capacity, message in ((-town.capacity, "not negative"), (town.capacity[:-1], "length")):
        net.capacity = capacity
        with pytest.raises(ValueError, match=message):
            assign(net)


def test_demand_from_tables(town):
    matrix = pd.DataFrame([[0, 70], [50, 0]], [1, 2], ["1", "2"])
    assert changed(town, demand=matrix).trips.tolist() == [70, 50]
    with pytest.raises(TypeError, match="a row for each pair as a tuple"):
        changed(town, demand=pd.DataFrame({"origin": [1], "destination": [2], "trips": [5]}))
    with pytest.raises(ValueError, match="no link touches node 999"):
        assign(changed(town, demand={(1, 999): 5}))


@pytest.mark.parametrize("beyond", [np.inf, np.nan])
@pytest.mark.parametrize("limits", [(10.001, 0.01), (10.001, 1), (10.01, 0.1), (10.5, 5)])
def test_a_queue_whose_delay_has_a_pole(limits, beyond):
    """Both delays are the inverse of the spare capacity, so those are equal."""

    def delay(flows):
        return np.where(flows < limits, 1 / np.maximum(limits - flows, 1e-300), beyond)

    net = Network([1, 1], [2, 2], {(1, 2): 10}, free_flow_time=1, capacity=1)
    result = assign(net, cost=delay)
    assert result.success
    np.testing.assert_allclose(limits - result.flows, (sum(limits) - 10) / 2, rtol=1e-4)
