"""A state's methods give the same outcome interpreted and compiled, and bad mirrors are refused."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
from fastvi_kernels import norms
from fastvi_kernels.compiler import states
from fastvi_kernels.compiler.compilation import Dispatcher
from fastvi_kernels.compiler.states import State, entry, jitable
from fastvi_kernels.scalars import Entries, Indices, Vector
from scipy.sparse.linalg import aslinearoperator

import fastvi as vi
from fastvi._problem.model import Model


class Counter(State):
    count: int

    def __init__(self):
        self.count = 0

    @jitable
    def add(self, amount: int = 1) -> None:
        self.count += amount


class Doubler(Counter):
    @jitable
    def add(self, amount: int = 1) -> None:
        self.count += 2 * amount


class Plain(Counter):
    def add(self, amount=1):
        self.count += 10 * amount


class Holder(State):
    counters: list[Counter]
    spare: Counter | None
    pair: tuple[Vector, Indices]
    weight: Entries
    total: float
    is_done: bool
    work = 0

    def __init__(self, counters, spare=None, weight=2.0):
        self.counters, self.spare, self.weight = counters, spare, weight
        self.pair = np.arange(3.0), np.array([2, 0], np.int32)
        self.total, self.is_done = 0.0, False

    @entry
    def run(self, amount: int) -> tuple[float, bool]:
        for counter in self.counters:
            counter.add(amount)
        if self.spare is not None:
            self.spare.add()
        x, places = self.pair
        x[places[1]] += 1.0
        self.total = norms.inner(x, self.weight, x)
        self.is_done = True
        if amount < 0:
            raise ValueError("negative")
        return self.total, self.spare is None


class Projector(State):
    model: Model
    work = 0

    def __init__(self, model):
        self.model = model

    @entry
    def step(self, out: Vector, x: Vector) -> None:
        self.model.F.evaluate(out, x)
        self.model.domain.project(out)


@pytest.fixture
def ran_compiled(monkeypatch):
    outcomes, call = [], states.call_on_mirror

    def watched(*arguments):
        outcomes.append(True)
        result = call(*arguments)
        outcomes[-1] = result is not NotImplemented
        return result

    monkeypatch.setattr(states, "PATIENCE", 0.0)
    monkeypatch.setattr(states, "call_on_mirror", watched)
    return outcomes


@pytest.mark.parametrize(("weight", "total"), [(2.0, 12.0), (np.array([1.0, 2, 3]), 15.0)])
def test_numbers_come_back_and_shared_objects_stay_shared(ran_compiled, weight, total):
    shared, doubler = Counter(), Doubler()
    holder = Holder([shared, doubler, shared], shared, weight)
    references = sys.getrefcount(shared), sys.getrefcount(holder.pair[0])
    assert holder.run(3) == (total, False)
    assert (shared.count, doubler.count, holder.total) == (7, 6, total)
    assert holder.is_done is True and ran_compiled == [True]
    assert references == (sys.getrefcount(shared), sys.getrefcount(holder.pair[0]))


def test_a_plain_override_keeps_the_whole_call_in_python(ran_compiled):
    holder = Holder([Counter(), Plain()])
    assert holder.run(1) == (12.0, True)
    assert [counter.count for counter in holder.counters] == [1, 10]
    assert ran_compiled == [False]


@pytest.mark.parametrize("x", [np.arange(0, 3, 0.5)[::2], np.arange(3, dtype=np.float32)])
def test_an_array_of_another_type_is_not_mirrored(ran_compiled, x):
    holder = Holder([])
    holder.pair = x, holder.pair[1]
    assert holder.run(1) == (12.0, True) and ran_compiled == [False]
    assert Dispatcher.unforeseen.pop().startswith("fastvi_kernels.norms.inner")


def test_errors_reach_the_caller(ran_compiled):
    holder = Holder([Counter()])
    with pytest.raises(ValueError, match="negative"):
        holder.run(-1)
    assert holder.counters[0].count == -1
    del holder.total
    with pytest.raises(AttributeError, match="total"):
        holder.run(1)


@pytest.mark.parametrize("form", [np.asarray, np.diag, sp.csr_array, aslinearoperator])
def test_a_model_in_compiled_code(ran_compiled, form, rng):
    M, (q, x) = rng.standard_normal((7, 7)), rng.standard_normal((2, 7))
    sets = vi.Ball(3, 0.5), vi.Simplex(2), vi.NonNegative(2)
    model = vi.Problem(vi.Affine(form(M), q), vi.Product(*sets))._model()
    Projector(model).step(out := np.empty(7), x)
    value = (np.diag(M) * x if form is np.diag else M @ x) + q
    expected = [own.project(part) for own, part in zip(sets, np.split(value, [3, 5]), strict=True)]
    np.testing.assert_allclose(out, np.concatenate(expected))
    assert model.F.tally.evaluations == 1
    assert ran_compiled == [form is not aslinearoperator]


def test_an_entry_is_not_compiled_for_a_state_that_needs_python(monkeypatch):
    monkeypatch.setattr(states, "PATIENCE", 1e-12)
    monkeypatch.setattr(Holder.run.link.dispatcher, "is_cached", lambda _: False)
    own, holder = states._Entry(Holder.run.link), Holder([Counter()], Plain())
    for _ in range(3):
        own.run(holder, (1,))
    assert own._code is None
    own.run(Holder([Counter()]), (1,))
    assert own._code is not None
