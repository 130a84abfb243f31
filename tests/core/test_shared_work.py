"""What runs share (traces, prepared schedulers, cores, global generators) changes no result."""

import random
import threading
import tracemalloc
from dataclasses import replace
from itertools import combinations, islice

import numba
import numpy as np
import pytest

import lyapunov_qkd as lq
from lyapunov_qkd.scenario import process
from lyapunov_qkd.scenario.trace import stream_trace
from lyapunov_qkd.schedulers.registry import BUILTIN, COMPARED
from lyapunov_qkd.simulation.paired import paired_runs

# ruff: noqa: NPY002
SHORT = lq.load_scenario({"extends": "tiny", "duration_s": 30})
VPP = lq.load_scenario({"extends": "vpp50", "duration_s": 70})
STEADY = lq.Trace.from_arrays("tiny", np.zeros((9, 2)), np.ones(9))
OWN_GENERATOR = np.random.default_rng(0)


class Drawing(lq.Scheduler):
    gauges = ("before", "numpy", "python")

    def setup(self, scenario):
        self.before = np.random.random() + random.random()

    def send(self, slot):
        slot.gauges[0] = self.before
        slot.gauges[1] = np.random.normal()
        slot.gauges[2] = random.random()


@lq.compiled
class CompiledDrawing(Drawing):
    pass


class WithOwnGenerator(CompiledDrawing):
    def setup(self, scenario):
        self.before = OWN_GENERATOR.random()


def draws_of(source, scheduler, **options):
    run = lq.simulate(source, scheduler, record=True, **options)
    return np.array(list(run.history.gauges.values()))


@pytest.mark.parametrize("scheduler", [Drawing, CompiledDrawing])
def test_a_schedulers_draws_follow_the_seed_alone(scheduler):
    first = draws_of(SHORT, scheduler, seed=1)
    np.random.seed(5)
    assert np.array_equal(first, draws_of(SHORT, scheduler, seed=1, marks=[1, 4, 9]))
    assert (first != draws_of(SHORT, scheduler, seed=2)).all()
    assert len(set(first[1])) == len(set(first[2])) == SHORT.slots
    assert np.array_equal(draws_of(STEADY, scheduler), draws_of(STEADY, scheduler))
    assert (draws_of(STEADY, scheduler)[:, :8] != draws_of(STEADY.window(0, 8), scheduler)).all()


def test_the_callers_generators_go_on_undisturbed():
    seed, normal = numba.njit(lambda: np.random.seed(3)), numba.njit(lambda: np.random.normal())

    def draws(between):
        seed(), np.random.seed(3), random.seed(3)
        before = normal(), np.random.normal(), random.gauss()  # each keeps a spare draw
        for scheduler in between:
            lq.simulate(SHORT, scheduler)
        return before, [(normal(), np.random.normal(), random.gauss()) for _ in range(3)]

    assert draws([Drawing, CompiledDrawing]) == draws([])


@pytest.mark.parametrize(
    ("scheduler", "threaded"),
    [("dpp", True), (CompiledDrawing, True), (Drawing, False), (WithOwnGenerator, False)],
)
def test_only_runs_that_share_nothing_leave_the_callers_thread(monkeypatch, scheduler, threaded):
    def threads():
        cases = {"it": lq.get_scheduler(scheduler)}
        return paired_runs(SHORT, cases, range(3), lambda *_: threading.get_ident(), "")["it"]

    assert set(threads()) == {threading.get_ident()}
    monkeypatch.setenv("LQKD_WORKERS", "3")
    assert (threading.get_ident() not in threads()) == threaded


def test_the_number_of_threads_changes_no_result(monkeypatch):
    def results():
        found = lq.compare(SHORT, ["dpp", CompiledDrawing], seeds=12, record=True)
        draws = [list(run.history.gauges.values()) for run in found.runs["CompiledDrawing"]]
        return found.scalars, draws

    one = results()
    monkeypatch.setenv("LQKD_WORKERS", "4")
    np.testing.assert_equal(results(), one)


@pytest.mark.parametrize("name", COMPARED)
def test_a_run_leaves_nothing_behind_for_the_next(name):
    scenario = SHORT.override({})
    first = lq.simulate(scenario, name, seed=1).scalars()
    lq.simulate(scenario, name, seed=2)
    np.testing.assert_equal(lq.simulate(scenario, name, seed=1).scalars(), first)


@pytest.mark.parametrize("name", [name for name in BUILTIN if "oracle" not in name])
def test_no_two_arrays_of_a_prepared_scheduler_overlap(name):
    """A run's copy would part them."""
    state = vars(lq.get_scheduler(name).prepared(VPP)).values()
    arrays = [value for value in state if isinstance(value, np.ndarray) and value.flags.writeable]
    assert not any(np.shares_memory(*pair) for pair in combinations(arrays, 2))


def test_a_users_setup_is_called_for_every_run():
    calls = []

    class Counting(type(lq.get_scheduler("priority"))):
        def setup(self, scenario):
            calls.append(scenario.name)

    lq.compare(SHORT, Counting, seeds=3)
    assert len(calls) == 3


@pytest.mark.parametrize(
    "changes",
    [{}, {"terminals": 20}, {"slot_ms": 50}, {"clusters": 2}, {"keys.supply.rate_bps": 900}],
)
def test_shared_draws_are_those_that_the_scenario_would_make_itself(changes):
    lq.make_trace(VPP, 1), lq.make_trace(VPP, 2)
    scenario = VPP.override(changes)
    shared, own = lq.make_trace(scenario, 2), next(stream_trace(scenario, 2, scenario.frame))
    assert np.array_equal(shared.arrivals, own.arrivals)
    assert np.array_equal(shared.supply_bits, own.supply_bits)


def test_a_log_that_has_changed_is_read_again(tmp_path):
    log = tmp_path / "key.csv"
    log.write_text("time_s,rate_bps\n0,10\n60,10\n")
    scenario = SHORT.override({"keys.supply": {"kind": "log", "file": str(log)}})
    assert lq.make_trace(scenario).supply_bits.sum() == 300
    log.write_text("time_s,rate_bps\n0,200\n60,200\n")
    assert lq.make_trace(scenario).supply_bits.sum() == 6000


def test_shared_draws_stay_within_their_memory(monkeypatch):
    monkeypatch.setattr(process, "_MOST_SHARED_BYTES", 200_000)
    tiny = lq.load_scenario("tiny")
    lq.make_trace(tiny)
    tracemalloc.start()
    for seed in range(1000, 1030):  # 3 MB, if all were kept
        lq.make_trace(tiny, seed)
    held_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held_bytes < 300_000


def test_messages_follow_a_history_whose_arrays_were_replaced():
    history = lq.simulate(SHORT, "priority", record=True).history
    whole = history.messages("Bulk")
    changed = replace(history, sent_otp=history.sent_otp.copy(), queue=None)
    for start in range(100, 110):
        later = whole.delivery_slot[whole.arrival_slot >= start]
        assert np.array_equal(changed.messages("Bulk", start).delivery_slot, later)


def test_messages_of_arrivals_that_are_not_the_seeds_are_refused():
    trace = lq.make_trace(VPP)
    run = lq.simulate(replace(trace, arrivals=2 * trace.arrivals), "priority", record=True)
    with pytest.raises(lq.InputError, match="from_arrays"):
        run.messages("Disp")


def test_an_endless_run_goes_on_rightly_past_the_frames_that_were_kept():
    frame, whole = replace(VPP.frame, slots=100), lq.make_trace(VPP, 77)
    for frames in 2, 7:
        parts = list(islice(stream_trace(VPP, 77, frame), frames))
    assert np.array_equal(np.vstack([part.arrivals for part in parts]), whole.arrivals)
    assert np.array_equal(np.hstack([part.supply_bits for part in parts]), whole.supply_bits)
