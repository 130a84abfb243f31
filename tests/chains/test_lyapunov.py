"""Checking and finding Lyapunov functions, from Python and with `lqkd prove`."""

import re

import numpy as np
import pytest
from scipy.optimize import linprog

import lyapunov_qkd as lq
from analysis import check_lyapunov, find_lyapunov
from analysis.chains.chain import build_chain
from analysis.chains.errors import NoFiniteChain
from analysis.verification.lyapunov import quadratic
from analysis.verification.lyapunov.states import StateTable
from lyapunov_qkd.errors import InputError
from tests.chains.cases import TINY, TINY_BALANCED, Gated, markov, one_class, pmf, sequence

# A message always waits, so K is a fair walk on 0 to 9, and one is lost in 1 slot of 20.
WALK = one_class(sequence(1), pmf([0, 2]), 9)


def squared_gap(state):
    return state.empty_bits**2


def test_the_drift_of_a_walk_has_its_closed_form():
    # Z^2 rises by 1 inside, by 1/2 at Z = 0, and by -17/2 at Z = 9, where the cost is 1/2.
    check = check_lyapunov(WALK, "priority", squared_gap, V=19, bound=1)
    assert (check.method, check.proved, check.least_bound) == ("exact", True, pytest.approx(1))
    assert check.cost_bound == pytest.approx(1 / 19)
    check = check_lyapunov(WALK, "priority", squared_gap, V=21, bound=1)
    assert (check.holds, check.proved, check.excess) == (False, False, pytest.approx(1))
    assert check.worst_state.to_dict() == {"K": 0, "Q[A]": 1}
    assert check.path.supply_bits.tolist() == [0]


def test_the_bound_may_depend_on_the_state():
    def bound(state):
        return 1.0 if state.store_bits else -8.5

    assert check_lyapunov(WALK, "priority", squared_gap, V=0, bound=bound).proved
    lower = check_lyapunov(WALK, "priority", squared_gap, V=0, bound=lambda s: bound(s) - 1e-6)
    assert lower.holds is False


def test_the_path_to_the_worst_state_replays():
    check = check_lyapunov(TINY, "priority", lambda s: s.empty_bits**2 / 32 + s.ages[1][2])
    trace, worst = check.path.trace, check.worst_state
    end = lq.simulate(trace, "priority").checkpoints[trace.slots]
    assert (end.link_store_bits.item(), end.queue.tolist()) == (
        worst.store_bits,
        worst.queue.tolist(),
    )


def test_a_function_that_reads_the_debt_brings_it_into_the_state():
    def debt(state):
        return state.virtual_queue[0] ** 2

    bounded = one_class(pmf([0, 1]), sequence(1), quota=0.5)
    assert check_lyapunov(bounded, "priority", debt).method == "exact"
    unbounded = one_class(sequence(1), pmf([0, 1], [0.25, 0.75]), quota=0.5)
    check = check_lyapunov(unbounded, "priority", debt, V=0, bound=0.25, debt_limit=10)
    assert (check.method, check.holds, check.proved) == ("truncated", True, False)
    assert check.cost_bound is None
    # U^2 drifts up in proportion to U, and most in the last state from which U is not cut off.
    growing = unbounded.override({"classes.A.quota": 1})
    check = check_lyapunov(growing, "priority", debt, V=0, debt_limit=10)
    assert check.least_bound == pytest.approx(0.25 * (100 - 81))


class Counts(Gated):
    count = 0

    def opens(self, slot):
        self.count = (self.count + 1) % 3
        return self.count == 0


def test_a_function_sees_the_schedulers_own_state():
    steady = one_class(sequence(1), sequence(1))
    check = check_lyapunov(steady, Counts, lambda state: -state.scheduler.count / 3)
    assert check.cost_bound == pytest.approx(2 / 3)
    assert find_lyapunov(steady, Counts).cost_bound == pytest.approx(2 / 3)


class Clocked(Gated):
    def opens(self, slot):
        return slot.t >= 0


def test_off_the_chain_visited_states_are_checked_and_nothing_is_proved():
    check = check_lyapunov(WALK.override({"duration_s": 30}), Clocked, squared_gap, V=21, bound=2)
    assert (check.method, check.holds, check.proved) == ("sampled", True, False)
    assert (check.least_bound, check.cost_bound) == (pytest.approx(2), None)
    assert "clock" in check.why_sampled


def test_a_sampled_expectation_is_conditional_on_the_phase():
    scenario = one_class(sequence(1), markov([0, 1], [[0.9, 0.1], [0.3, 0.7]]))
    check = check_lyapunov(scenario, "priority", lambda state: 0, max_states=1)
    assert (check.method, check.least_bound) == ("sampled", pytest.approx(0.9))
    assert check.worst_state.phases[-1] == 0


def test_noise_in_drawn_outcomes_does_not_fail_a_true_bound():
    scenario = one_class({"kind": "poisson", "rate_per_s": 20}, sequence(100))
    scenario = scenario.override({"duration_s": 5})

    def check(bound):  # all are sent, so the drift of Q is 2 - Q
        return check_lyapunov(scenario, "priority", lambda state: state.queue[0], bound=bound)

    assert [check(bound).holds for bound in (1, 3)] == [False, True]
    tight = check(lambda state: 2.0 - state.queue[0])
    assert tight.holds is None
    assert tight.standard_error == pytest.approx(np.sqrt(2 / 200), rel=0.3)


@pytest.mark.parametrize(
    ("function", "problem"),
    [
        (lambda state: state.store, "fails in the state K = 0: AttributeError"),
        (lambda state: state.queue, "one finite number"),
        (lambda state: float("nan"), "returns nan"),
        (lambda state: None, "returns None"),
        (3, "no function"),
    ],
)
def test_a_bad_function_is_named_with_its_state(function, problem):
    with pytest.raises(InputError, match=problem):
        check_lyapunov(WALK, "priority", function)


def test_the_best_quadratic_is_tight_for_a_walk():
    found = find_lyapunov(WALK, "priority")
    assert found.cost == pytest.approx(0.05)
    assert found.cost_bound == pytest.approx(0.05, abs=1e-9)


def test_the_best_quadratic_for_dpp_is_the_function_that_it_was_derived_from():
    scenario = TINY_BALANCED.override({"keys.capacity_bits": 80 * 16 + 16})
    found = find_lyapunov(scenario, lq.get_scheduler("dpp", V=16, sigma=4))
    assert found.function.terms["Z", "Z"] == pytest.approx(1 / (2 * 4**2 * 16), rel=0.01)
    assert found.cost < found.cost_bound < 1.01 * found.cost


def test_adding_states_in_rounds_reaches_the_optimum_of_the_whole_lp(monkeypatch):
    monkeypatch.setattr(quadratic, "_STATES_PER_ROUND", 20)
    found, chain = find_lyapunov(TINY, "priority"), build_chain(TINY, "priority")
    x = np.column_stack([np.ones(len(chain)), *StateTable.of(chain).variables().values()])
    terms = (x[:, :, None] * x[:, None, :]).reshape(len(chain), -1)
    rows = np.column_stack([-np.ones(len(chain)), chain.transitions @ terms - terms])
    whole = linprog(np.eye(rows.shape[1])[0], rows, -chain.costs, bounds=(None, None))
    assert found.cost < found.cost_bound == pytest.approx(whole.fun, abs=1e-6)
    again = check_lyapunov(TINY, "priority", found.function)
    assert again.cost_bound == pytest.approx(found.cost_bound, abs=1e-9)


def test_no_quadratic_is_found_without_a_chain():
    with pytest.raises(NoFiniteChain, match="clock"):
        find_lyapunov(WALK, Clocked)


def test_the_command(lqkd, tmp_path):
    (tmp_path / "my.py").write_text("def L(s):\n    return 0\ndef top(s):\n    return 100\n")
    command = "prove", "tiny", "--policy", "priority"
    found = lqkd(
        *command, "--lyapunov", "my.py:L", "--bound", "my.py:top", "--B", 0.3, "--json"
    ).json
    assert found["values"]["cost"] == pytest.approx(0.798941245)
    assert [claim["holds"] for claim in found["claims"]] == [False, True, True, False]
    assert found["claims"][0]["counterexample"]["supply_bits"] == [0, 0, 0]
    # The dearest state has an empty store and every queue full.
    assert found["lyapunov"]["least_bound"] == pytest.approx(0.25 + 2 + 0.3 * 10)
    assert found["lyapunov"]["proved"]
    printed = lqkd(*command, "--lyapunov", "my.py:L", "--bound", 1, "--find").out
    assert re.search("Your bound +fails", printed)
    for bad, told in [
        (("--lyapunov", "my.py:l"), "defines no l"),
        (("--lyapunov", "my.py"), "name one"),
        (("--bound", 1), "give the function"),
        (("--lyapunov", "my.py:L", "--bound", "many"), "give a number"),
        (("--debt-limit", -1), "debt_limit"),
    ]:
        outcome = lqkd(*command, *bad)
        assert (outcome.status, told in outcome.err) == (2, True), outcome.err


def test_the_command_says_why_nothing_is_proved(lqkd):
    outcome = lqkd("prove", "vpp50")
    assert (outcome.status, "`faults`" in outcome.out) == (0, True)


@pytest.mark.parametrize("max_states", [None, 1], ids=["exact", "sampled"])
@pytest.mark.parametrize("unit", [1e-15, 1e5])
def test_the_unit_of_a_function_does_not_decide_a_check(unit, max_states):
    # K is a martingale wherever a message waits and the store is not empty, and falls when full.
    fair = one_class(sequence(1), pmf([0, 1, 4], [0.3, 0.6, 0.1]), 9).override({"duration_s": 10})

    def holds(most_drift):
        def bound(state):
            return unit * (most_drift if state.store_bits and state.queue[0] else 10)

        options = {"V": 0, "bound": bound, "max_states": max_states}
        return check_lyapunov(fair, "priority", lambda s: unit * s.store_bits, **options).holds

    assert (holds(0), holds(-1e-6)) == (True, False)
