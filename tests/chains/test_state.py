"""A scheduler's state is found wherever it keeps it, or else the chain is refused."""

import collections
import ctypes
import dataclasses
import enum
import functools
import heapq
import itertools
import logging
import math
import random
import time
import types

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lyapunov_qkd as lq
from analysis.chains.errors import NoFiniteChain
from analysis.chains.values import chain_values
from analysis.verification.runner import prove
from lyapunov_qkd.errors import IllegalDecisionError
from lyapunov_qkd.schedulers.dpp import Dpp
from lyapunov_qkd.schedulers.simple import Fifo
from tests.chains.cases import TINY, TINY_BALANCED, Gated, one_class, pmf, sequence
from tests.verification.known import FAULTS

STEADY = one_class(sequence(1), sequence(1))
# The store is full once in about 3^20 slots.
RARELY_FULL = one_class(sequence(1), pmf([0, 2], [0.75, 0.25]), 20, quota=0.25)


def scheduler(opens, **state):
    def setup(self, scenario):
        vars(self).update({name: make() for name, make in state.items()})

    return type("Mine", (Gated,), {"setup": setup, "opens": opens})


def in_a_number(self, slot):
    self.n = (getattr(self, "n", 0) + 1) % 3
    return self.n == 0


def in_a_float(self, slot):
    self.x = 0.0 if self.x > 0.15 else self.x + 0.1
    return self.x == 0


def in_an_item(self, slot):
    self.x[0] = (self.x[0] + 1) % 3
    return self.x[0] == 0


def in_a_new_array(self, slot):
    self.x = (self.x + 1) % 3
    return self.x[0] == 0


def in_an_object(self, slot):
    self.x.inner[0][0] = (self.x.inner[0][0] + 1) % 3
    return self.x.inner[0][0] == 0


def in_a_deque(self, slot):
    self.x.rotate()
    return self.x[0]


def in_a_gauge(self, slot):
    slot.gauges[0] = (slot.gauges[0] + 1) % 3
    return slot.gauges[0] == 0


class InAnAlias(Gated):
    def setup(self, scenario):
        self.whole, self.items = np.zeros(4, np.int8), [0]
        self.view, self.same = self.whole[1::2], self.items

    def opens(self, slot):
        self.view[1] = (self.same[0] + 1) % 3
        self.items[0] = int(self.whole[3])
        return self.whole[3] == 0


class InAGauge(Gated):
    gauges = ("n",)
    opens = in_a_gauge


EVERY_THIRD_SLOT = {
    "a number set in send": scheduler(in_a_number),
    "a float": scheduler(in_a_float, x=float),
    "a list": scheduler(in_an_item, x=lambda: [0]),
    "a dict": scheduler(in_an_item, x=lambda: {0: 0}),
    "an array": scheduler(in_an_item, x=lambda: np.zeros(1, np.int16)),
    "a large array": scheduler(in_an_item, x=lambda: np.zeros(5_000)),
    "a new array": scheduler(in_a_new_array, x=lambda: np.zeros(1)),
    "an object": scheduler(in_an_object, x=lambda: types.SimpleNamespace(inner=[np.zeros(1)])),
    "a deque": scheduler(in_a_deque, x=lambda: collections.deque([1, 0, 0])),
    "aliases": InAnAlias,
    "a gauge": InAGauge,
}


@pytest.mark.parametrize("kind", EVERY_THIRD_SLOT.values(), ids=EVERY_THIRD_SLOT)
def test_a_plain_schedulers_own_state_is_followed(kind):
    assert chain_values(STEADY, kind).cost == pytest.approx(2 / 3, abs=1e-12)


def test_floats_are_kept_bit_for_bit():
    def opens(self, slot):  # ten times 0.1 is a little under 1, so this takes eleven slots
        self.x = 0.0 if self.x + 0.1 >= 1 else self.x + 0.1
        return self.x == 0

    assert chain_values(STEADY, scheduler(opens, x=float)).cost == pytest.approx(10 / 11)


class Remembers(lq.Scheduler):
    """Sends if the last slot sent nothing and had one arrival; reads the clock or U if told to."""

    rarely_reads: int = 0

    def setup(self, scenario):
        self.flags, self.turn = np.zeros(3, np.bool_), 0

    def send(self, slot):
        self.flags[2], self.turn = not self.flags[2], (self.turn + 1) % 3
        wanted = slot.oldest_age(0) > 0
        if self.rarely_reads == 0:
            wanted = slot.served[0] == 0 and slot.arrivals[0] == 1 and self.flags[2] and self.turn
        elif slot.store_bits == slot.capacity_bits:
            seen = slot.t if self.rarely_reads == 1 else slot.virtual_queue[0]
            wanted = wanted and seen < 1e9
        if wanted and slot.budget_bits:
            slot.send_otp[0] = 1


@lq.compiled
class CompiledRemembers(Remembers):
    pass


@pytest.mark.parametrize("kind", [Remembers, CompiledRemembers])
def test_reads_that_happen_only_in_a_rare_state_are_seen(kind):
    with pytest.raises(NoFiniteChain, match="reads the clock"):
        chain_values(RARELY_FULL, kind(rarely_reads=1))
    assert chain_values(RARELY_FULL, kind(rarely_reads=2), debt_limit=1).debt_limits is not None
    # It sends in two slots of six, if the slot before had one arrival.
    values = chain_values(one_class(pmf([1, 2]), sequence(1)), kind())
    assert values.served[0] == pytest.approx(1 / 6, abs=1e-12)
    assert values.debt_limits is None


def test_the_last_slots_service_is_remembered():
    alternating = scheduler(lambda self, slot: slot.served[0] == 0)
    assert chain_values(STEADY, alternating).cost == pytest.approx(0.5)


def test_an_array_of_the_slot_that_was_kept_from_admit_is_followed():
    class Keeps(Gated):
        seen = (0,)

        def admit(self, slot):
            self.seen = slot.arrivals

        def opens(self, slot):
            return self.seen[0] == 2

    values = chain_values(one_class(pmf([1, 2], [0.75, 0.25]), sequence(2)), Keeps)
    assert values.served[0] == pytest.approx(0.5)


def test_a_decision_written_a_slot_ahead_is_followed():
    class Ahead(lq.Scheduler):
        def send(self, slot):
            pass

        def admit(self, slot):
            slot.send_otp[0] = slot.arrivals[0] // 2

    assert chain_values(one_class(pmf([1, 2]), sequence(1)), Ahead).cost == pytest.approx(1.0)


def test_plain_python_gives_the_compiled_chain():
    class Plain(Fifo):
        def send(self, slot):
            super().send(slot)

    plain, compiled = chain_values(TINY, Plain), chain_values(TINY, "fifo")
    assert (plain.states, plain.cost) == (compiled.states, pytest.approx(compiled.cost, abs=1e-12))


@pytest.mark.parametrize("policy", [Dpp(V=1, sigma=2), "fifo", "dpp-literal"], ids=str)
def test_working_arrays_of_built_in_schedulers_carry_nothing_over(policy):
    scenario = TINY_BALANCED.override({"keys.capacity_bits": 6})
    lean = lq.get_scheduler(policy)
    whole = lean.with_parameters()
    whole._scratch = ()
    few, many = chain_values(scenario, lean), chain_values(scenario, whole)
    assert few.states < many.states
    assert few.cost == pytest.approx(many.cost, abs=1e-12)


CALLS = [0]
GENERATOR = np.random.default_rng(0)


def in_a_global(self, slot):
    CALLS[0] += 1
    return CALLS[0] < 10**9


def in_a_closure():
    on = False

    def opens(self, slot):
        nonlocal on
        return (on := not on)

    return opens


def in_the_class(self, slot):
    type(self).calls = getattr(self, "calls", 0) + 1
    return True


def in_the_function(self, slot):
    in_the_function.calls = getattr(in_the_function, "calls", 0) + 1
    return True


@functools.cache
def the_generator():
    return np.random.default_rng(0)


@functools.lru_cache(maxsize=8)
def the_calls():
    return []


def coins():
    draws = np.random.default_rng(0)
    while True:
        yield draws.random()


COINS = coins()

C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int)(lambda: 1)


class Holder:
    def call(self):
        return C_FUNCTION()


def imports_the_clock(self, slot):
    from time import monotonic

    return monotonic() > 0


REFUSED = {
    "a stream of draws": (scheduler(lambda s, _: next(COINS) > 1e-12), "`builtins.generator`"),
    "made at first use": (scheduler(lambda s, _: the_generator().random() > 1e-12), "random n"),
    "a cached list": (scheduler(lambda s, _: not the_calls().append(1)), "changes a global"),
    "a global": (scheduler(in_a_global), "changes a global"),
    "a closure": (scheduler(in_a_closure()), "a closure"),
    "the class": (scheduler(in_the_class), "attribute of its class"),
    "a function": (scheduler(in_the_function), "changes a global"),
    "a generator": (
        scheduler(lambda s, _: next(s.x), x=lambda: (1 for _ in itertools.count())),
        "`builtins.generator`",
    ),
    "a counter": (scheduler(lambda s, _: s.x.append(1), x=list), "too many states.*attributes"),
    "random": (scheduler(lambda s, _: random.random() > 1e-12), "random numbers"),
    "numpy": (scheduler(lambda s, _: np.random.random() > 1e-12), "random numbers"),  # noqa: NPY002
    "a global generator": (scheduler(lambda s, _: GENERATOR.random() > 1e-12), "random numbers"),
    "its own": (scheduler(lambda s, _: s.x.random() > 1e-12, x=np.random.default_rng), "random n"),
    "a fresh one": (scheduler(lambda s, _: np.random.default_rng().random() > 1e-12), "random n"),
    "the time": (scheduler(lambda s, _: time.time() > 0), "`time.time`"),
    "pandas' time": (scheduler(lambda s, _: pd.Timestamp.now().year > 0), "Timestamp`"),
    "globals()": (scheduler(lambda s, _: globals().update(N=1)), "`builtins.globals`"),
    "an extension": (scheduler(lambda s, _: C_FUNCTION() > 0), "ctypes"),
    "a held one": (scheduler(lambda s, _: s.x.call() > 0, x=Holder), "ctypes"),
    "a module": (scheduler(lambda s, _: getattr(np, "ran" + "dom").rand()), "`numpy`"),
    "an import": (scheduler(imports_the_clock), "`time`"),
    "the slot": (scheduler(lambda s, slot: getattr(slot, "t") >= 0), "reads the clock"),  # noqa: B009
    "the future": (type("Seer", (Gated,), {"causal": False}), "looks ahead"),
    "ideal": ("ideal", "unbounded key"),
    "static-oracle": ("static-oracle", "random numbers"),
}


@pytest.mark.parametrize(("kind", "reason"), REFUSED.values(), ids=REFUSED)
def test_what_no_state_can_hold_is_refused_with_the_reason(kind, reason):
    with pytest.raises(NoFiniteChain, match=reason):
        chain_values(STEADY, kind, max_states=200)


def test_random_numbers_in_compiled_code_are_seen():
    @lq.compiled
    class Draws(lq.Scheduler):
        def send(self, slot):
            if np.random.random() > 1e-12:  # noqa: NPY002
                slot.send_otp[0] = slot.queue[0]

    with pytest.raises(NoFiniteChain, match="random numbers"):
        chain_values(STEADY, Draws)


def test_a_file_is_no_part_of_the_state_but_setup_may_read_one(tmp_path):
    (path := tmp_path / "open").write_text("1")
    with pytest.raises(NoFiniteChain, match="leaves the closed world"):
        chain_values(STEADY, scheduler(lambda self, slot: path.read_text() == "1"))
    assert chain_values(STEADY, scheduler(lambda self, slot: self.x, x=path.read_text)).cost == 0


def test_state_that_no_watch_sees_shows_when_moves_are_repeated(monkeypatch):
    monkeypatch.setattr(types, "calls", itertools.count(), raising=False)
    with pytest.raises(NoFiniteChain, match="decides differently"):
        chain_values(RARELY_FULL, scheduler(lambda self, slot: next(types.calls) % 3))


@pytest.mark.parametrize("cached", [functools.cache, functools.lru_cache(maxsize=2)])
def test_a_cached_table_is_no_breach(cached):
    table = cached(lambda bits: np.full(2, bits >= 0))
    kind = scheduler(lambda self, slot: all(each for each in table(slot.store_bits)))
    assert chain_values(RARELY_FULL, kind).cost == chain_values(RARELY_FULL, Gated).cost


def test_ordinary_python_and_numpy_are_closed():
    Level = enum.Enum("Level", "LOW HIGH")
    Pair = collections.namedtuple("Pair", "bits level")

    @dataclasses.dataclass(slots=True)
    class Rule:
        floors: list = dataclasses.field(default_factory=lambda: [0])

        @property
        def floor(self):
            return heapq.nsmallest(1, self.floors)[0]

    class Mine(Gated):
        def setup(self, scenario):
            self.rule, self.draws = Rule(), np.random.default_rng(1)
            self.weights = stats.poisson.pmf(self.draws.integers(3, size=2), 1)

        def opens(self, slot):
            pair = Pair(math.floor(np.add.reduce(self.weights)), Level.HIGH)
            return pair.level is Level.HIGH and np.linalg.norm([pair.bits]) >= self.rule.floor

        def plot(self):
            return pd.Timestamp.now()

    assert chain_values(STEADY, Mine).cost == 0


def test_a_log_message_is_no_breach(caplog):
    def opens(self, slot):
        logging.getLogger("mine").warning("deciding")
        return True

    assert chain_values(STEADY, scheduler(opens)).cost == 0
    assert "deciding" in caplog.text


@pytest.mark.parametrize("name", ["RandomInit", "Epsilon"])
def test_a_helper_that_draws_gets_no_proof(name):
    supply = {"kind": "pmf", "values": [2, 5], "probs": [0.5, 0.5]}
    found = prove(TINY.override({"keys.supply": supply}), f"{FAULTS / 'hidden.py'}:{name}")
    assert not found.claims and "draws random numbers" in found.why_no_chain


HIDDEN_DRAWS = {
    "numpy's generator": np.random.default_rng(0).random,
    "a legacy one": np.random.RandomState(0).rand,
    "Python's": random.Random(0).random,
    "a fresh one of Python's": lambda: random.Random().random(),
    "the system's": random.SystemRandom().random,
    "scipy": lambda: stats.uniform.rvs(),
    "a seed from the clock": lambda: np.random.default_rng(int(time.time())).random(),
}


@pytest.mark.parametrize("when", ["setup", "send"])
@pytest.mark.parametrize("draw", HIDDEN_DRAWS.values(), ids=HIDDEN_DRAWS)
def test_a_draw_that_no_reading_of_the_code_finds_is_refused(draw, when, monkeypatch):
    """It never changes a decision, and a library's module holds it."""
    monkeypatch.setattr(types, "draw", draw, raising=False)
    kind = scheduler(lambda self, slot: types.draw() < 2)
    if when == "setup":
        kind = scheduler(lambda self, slot: self.x, x=lambda: types.draw() < 2)
    with pytest.raises(NoFiniteChain, match=r"random numbers|`time.time`|`scipy.stats"):
        chain_values(STEADY, kind)


def test_state_in_the_class_of_a_helper_is_refused():
    class Helper:
        calls = 0

        def opens(self):
            type(self).calls += 1
            return self.calls < 10**9

    with pytest.raises(NoFiniteChain, match="attribute of its class"):
        chain_values(STEADY, scheduler(lambda self, slot: self.x.opens(), x=lambda: Helper()))


def test_a_decision_that_turns_on_the_rounding_of_the_debt_is_refused():
    waits_for_debt = scheduler(lambda self, slot: slot.virtual_queue[0] >= 1)
    with pytest.raises(NoFiniteChain, match="how U was rounded"):
        chain_values(STEADY.override({"classes.A.quota": 0.1}), waits_for_debt)
    values = chain_values(STEADY.override({"classes.A.quota": 0.125}), waits_for_debt)
    assert (values.truncated, values.cost) == (False, pytest.approx(0.875))


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"classes.Bulk.arrivals": {"kind": "poisson", "rate_per_s": 5}}, "Bulk.*`poisson`"),
        ({"keys.supply": {"kind": "constant", "rate_bps": 23.0017}}, "cycle.*too long"),
        ({"keys.cut_off_s": [1, 2]}, "cut_off_s"),
        ({"keys.capacity_bits": 100_000}, "too many states"),
    ],
)
def test_a_scenario_without_a_small_chain_is_refused(changes, reason):
    with pytest.raises(NoFiniteChain, match=reason):
        chain_values(TINY.override(changes), "priority", max_states=2_000)


def test_an_illegal_decision_in_a_rare_state_is_found():
    class Overspends(Gated):
        def send(self, slot):
            super().send(slot)
            slot.drop[0] = 5 * (slot.store_bits == slot.capacity_bits)

    with pytest.raises(IllegalDecisionError, match="in slot 19"):
        chain_values(RARELY_FULL, Overspends)


@pytest.mark.parametrize(
    "draw",
    [lambda: random.random() > 1e-12, lambda: np.random.default_rng().random() > 0.5],
    ids=["all but sure", "a fresh generator"],
)
def test_a_draw_before_the_run_is_refused(draw):
    class Tosses(Gated):
        def setup(self, scenario):
            self.on = draw()

    with pytest.raises(NoFiniteChain, match="random numbers before the run"):
        chain_values(STEADY, Tosses)


def test_a_seeded_draw_before_the_run_is_a_constant():
    class Shuffles(Gated):
        def setup(self, scenario):
            self.order = np.random.default_rng(1).permutation(5)
            self.first = random.Random(1).randrange(5)

    assert chain_values(STEADY, Shuffles).cost == 0


def test_a_view_that_is_made_during_the_run_is_refused():
    def opens(self, slot):
        if not hasattr(self, "whole"):
            self.whole = np.zeros(2)
            self.view = self.whole[:1]
        self.whole[0] = (self.whole[0] + 1) % 3
        return self.view[0] > 0

    with pytest.raises(NoFiniteChain, match="view of an array"):
        chain_values(STEADY, scheduler(opens))
