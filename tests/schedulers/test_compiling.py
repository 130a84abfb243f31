"""A user's compiled scheduler decides as its plain copy does, or is refused with the reason."""

import math
import os
import subprocess
import sys
import types

import numba
import numpy as np
import pytest

import lyapunov_qkd
from lyapunov_qkd import (
    IllegalDecisionError,
    InputError,
    Scheduler,
    compiled,
    get_scheduler,
    load_scenario,
    simulate,
)
from lyapunov_qkd.engine.fingerprint import fingerprint
from lyapunov_qkd.schedulers.budgets import pay_for
from lyapunov_qkd.schedulers.simple import Priority
from tests.schedulers.runs import assert_same_decisions, plain

SHORT = load_scenario("tiny").override({"duration_s": 20})
FLOOR_BITS = 0


def run(scheduler):
    return simulate(SHORT, scheduler, record=True)


def affordable(slot, c, budget, spare=0):
    return min(slot.queue[c], max(0, budget - spare) // slot.otp_bits[c])


@compiled
class Busy(Scheduler):
    gain: float = 0.5
    offsets = [0.0, 0.25]  # noqa: RUF012

    def setup(self, scenario):
        self.forecast = np.zeros(len(scenario.classes))  # also the name of a method of key-aware
        self.expiring = 0  # and of the slot

    @staticmethod
    def squash(x):
        return math.tanh(x)

    def pressure(self, slot, scale=1.0):
        return scale * (slot.queue + self.forecast) / slot.otp_bits

    def send(self, slot):
        budget = slot.noncritical_budget_bits
        first = np.argmax(self.pressure(slot))
        for c in (first, 1 - first):
            slot.send_otp[c] = affordable(slot, c, budget, spare=1)
            budget -= slot.send_otp[c] * slot.otp_bits[c]
            self.expiring += slot.expiring(c)
        self.offsets[0] += 0.001

    def admit(self, slot):
        self.forecast[:] = self.gain * self.forecast + slot.arrivals
        if self.squash(self.forecast.sum() + self.offsets[0]) > 0.995 and self.expiring % 2:
            slot.refuse[1] = slot.arrivals[1]


def test_helpers_methods_and_numpy_give_the_plain_decisions():
    run("key-aware")
    fast = run(Busy)
    assert_same_decisions(fast, run(plain(Busy)))
    assert fast.classes["Bulk"].refused > 0
    assert Busy.offsets == [0.0, 0.25]


def test_a_subclass_runs_plain_until_it_is_compiled_itself():
    class Logged(Priority):
        def send(self, slot):
            self.notes = {"t": slot.t}
            super().send(slot)

    @compiled
    class Picky(Priority):
        def send(self, slot):
            Priority.send(self, slot)
            slot.drop[1] = slot.queue[1] - slot.send_otp[1]

    assert_same_decisions(run(Logged), run("priority"))
    assert_same_decisions(picky := run(Picky), run(plain(Picky)))
    assert picky.classes["Bulk"].dropped > 0


@numba.njit
def floor_bits():
    return FLOOR_BITS


def test_a_changed_global_is_seen_even_through_the_users_own_numba_function(monkeypatch):
    @compiled
    class Floored(Scheduler):
        def send(self, slot):
            if slot.budget_bits >= floor_bits():
                slot.send_otp[0], _, _ = pay_for(slot, 0, slot.queue[0], 2, slot.budget_bits, 0)

    assert run(Floored).keys.spent_bits > 0
    monkeypatch.setitem(globals(), "FLOOR_BITS", 1000)
    assert run(Floored).keys.spent_bits == 0


def scheduler_from(setup, send, extra="pass"):
    scope = {"Scheduler": Scheduler, "np": np}
    exec(
        f"class Mine(Scheduler):\n def setup(self, scenario): {setup}\n"
        f" def send(self, slot): {send}\n {extra}",
        scope,
    )
    return compiled(scope["Mine"])


@pytest.mark.parametrize(
    ("setup", "send", "extra", "message"),
    [
        ("self.x = 0", "self.x += 0.5", "pass", "line 3: self.x starts as int"),
        ("self.x = False", "self.x += 2", "pass", "self.x starts as bool"),
        ("self.x = [0, 0]", "row = self.x; row[slot.t % 2] += 0.5", "pass", "self.x starts as int"),
        ("pass", "self.x = 1", "pass", "line 3: self.x is not set"),
        ("self.x = {}", "self.x[0] = 1", "pass", "self.x is of type dict"),
        ("self.x = 'a'", "slot.drop[0] = self.x == 'b'", "pass", "self.x is of type str"),
        ("pass", "slot.drop[0] = self.x", "x = property(lambda self: 0)", "is a property"),
        ("pass", "super().send(slot)", "pass", "no super"),
        ("pass", "import os", "pass", "Remove @compiled"),
        ("pass", "return 1", "pass", "must return nothing"),
        ("pass", "slot.store_bits = 9", "pass", "read-only"),
        ("self.x = np.zeros(2)", "self.x = self.x + 1", "pass", "set its elements"),
    ],
)
def test_what_cannot_be_compiled_faithfully_is_refused(setup, send, extra, message):
    with pytest.raises(InputError, match=message) as caught:
        run(scheduler_from(setup, send, extra))
    assert "\x1b" not in str(caught.value)


@pytest.mark.parametrize("prepare", [plain, compiled])
def test_a_failure_names_its_slot(prepare):
    class Failing(Scheduler):
        how: int = 0

        def send(self, slot):
            if slot.t == 7:
                if self.how == 0:
                    slot.send_otp[slot.classes] = 1
                elif self.how == 1:
                    raise ValueError("my own")
                else:
                    slot.send_otp[1] = 99

    kind = prepare(Failing)
    for how, error in enumerate([IndexError, ValueError]):
        with pytest.raises(error) as caught:
            run(kind(how=how))
        assert "in slot 7" in caught.value.__notes__[0]
    with pytest.raises(IllegalDecisionError, match=r"slot 7, class Bulk: .* the queue holds"):
        run(kind(how=2))


class Asking(Scheduler):
    what: int = 0
    c: int = 0

    def send(self, slot):
        if self.what == 0:
            count = slot.aged_at_least(self.c, 1)
        elif self.what == 1:
            count = slot.oldest_age(self.c)
        elif self.what == 2:
            count = slot.expiring(self.c)
        elif self.what == 3:
            count = slot.age_of(self.c, 0)
        else:
            count, _, _ = pay_for(slot, self.c, 1, 2, slot.budget_bits, 0)
        slot.drop[1] = min(count, slot.queue[1])


@compiled
class AskingFast(Asking):
    pass


@pytest.mark.parametrize(
    ("what", "name"), [*enumerate(["aged_at_least", "oldest_age", "expiring", "age_of", "pay_for"])]
)
def test_a_class_out_of_range_is_refused_as_in_plain_python(what, name):
    run("fifo")  # has the same helpers, compiled without the check
    for c in 2, -3, 10**12:
        with pytest.raises(IndexError, match=f"`{name}`.* out of range") as caught:
            run(AskingFast(what=what, c=c))
        assert "AskingFast in slot 0" in caught.value.__notes__[0]
        with pytest.raises(IndexError):
            run(Asking(what=what, c=c))
    assert_same_decisions(run(AskingFast(what=what, c=-1)), run(Asking(what=what, c=1)))


def test_without_the_compiler_the_error_names_the_variable():
    command = [sys.executable, "-m", "analysis.cli", "simulate", "tiny", "--policy", "planner"]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 2
    assert "error: NUMBA_DISABLE_JIT is set" in done.stderr


def test_annotated_state_is_not_reported_as_a_parameter():
    class Annotated(Scheduler):
        gain: float = 2
        credit: np.ndarray
        level = 3

        def setup(self, scenario):
            self.credit = np.zeros(2)

        def send(self, slot):
            self.gain += 1

    assert run(Annotated).parameters == {"gain": 2.0}
    with pytest.raises(InputError, match="annotate it"):
        get_scheduler(Annotated, level=4)


def test_a_fingerprint_follows_objects_and_nested_modules():
    package, inner = types.ModuleType("package"), types.ModuleType("package.inner")
    package.inner, inner.LIMIT = inner, 1
    settings = types.SimpleNamespace(gain=1.0)

    def uses():
        return package.inner.LIMIT * settings.gain

    digests = [fingerprint(uses), fingerprint(uses)]
    inner.LIMIT = 2
    digests.append(fingerprint(uses))
    settings.gain = 2.0
    digests.append(fingerprint(uses))
    assert digests[0] == digests[1]
    assert len(set(digests)) == 3
    assert fingerprint(((1, 2), 3)) != fingerprint((1, (2, 3)))


def test_a_fingerprint_is_the_same_before_and_after_an_export_is_first_used(monkeypatch):
    def send(slot):
        lyapunov_qkd.send_on(slot, 0, 1)

    assert lyapunov_qkd.send_on
    after = fingerprint(send)
    monkeypatch.delitem(vars(lyapunov_qkd), "send_on", raising=False)
    assert fingerprint(send) == after
