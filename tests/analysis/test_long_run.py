import json

import numpy as np
import pytest

import lyapunov_qkd as lq
from analysis import evaluate
from analysis.cli import run
from analysis.longrun import replicas
from oracle.fluid.prices import optimal_key_prices
from oracle.fluid.solve import fluid_bound
from oracle.states.cycles import cycle_slots

TINY = lq.load_scenario("tiny")
PURE_QUOTA = "tests/cases/pure-quota.yaml"


def covers(found, truth):
    return abs(found.mean - truth) <= 2 * found.half_width


@pytest.mark.parametrize("policy", ["priority", "dpp"])
def test_runs_agree_with_the_chain(policy):
    exact, runs = (evaluate("tiny-balanced", policy, simulate=flag) for flag in (False, True))
    assert runs.settled and exact.states and not runs.states
    for name in "cost", "deficit_bits", "short_share":
        assert covers(getattr(runs, name), getattr(exact, name).mean)
    assert covers(runs.delivered_share["Bulk"], exact.delivered_share["Bulk"].mean)


@pytest.mark.parametrize("capacity_bits", [10**5, 10**12])
def test_a_large_store_is_no_part_of_the_long_run(capacity_bits):
    changes = {"keys.capacity_bits": capacity_bits, "duration_s": 1}
    found = evaluate(TINY.override(changes), V=125, simulate=True)
    assert found.settled and covers(found.cost, 0.465) and found.cost.half_width < 1e-3


def test_a_store_that_is_still_draining_has_not_settled():
    scenario = TINY.override({"keys.capacity_bits": 10**7})
    found = evaluate(scenario, "priority", simulate=True, budget_slots=2**16)
    assert not found.settled and "store" in found.notes[0]


def test_a_debt_that_climbs_for_long_is_followed_to_its_level():
    assert not evaluate(PURE_QUOTA, V=3000, simulate=True, budget_slots=8_000).settled
    found = evaluate(PURE_QUOTA, V=3000, simulate=True)
    assert found.settled and found.quotas_met and covers(found.cost, 0.25)
    assert found.backlog.mean == pytest.approx(3000, abs=2)


def test_a_capped_debt_on_its_way_up_is_not_taken_for_a_missed_quota():
    found = evaluate(PURE_QUOTA, V=3000, debt_cap_per_V=2, simulate=True)
    assert found.settled and found.quotas_met and covers(found.cost, 0.25)


def test_a_missed_quota_has_a_settled_cost_and_no_finite_backlog():
    found = evaluate(TINY.override({"classes.Bulk.quota": 0.79}), "priority", simulate=True)
    assert found.settled and covers(found.cost, 0.798941245)
    assert found.missed_quotas == ("Bulk",) and found.backlog.mean == np.inf


@lq.compiled
class OwnDebt(lq.Scheduler):
    """Refuses everything until a debt of its own has reached `level`."""

    level: float = 1e9

    def setup(self, scenario):
        self.owed = 0.0

    def send(self, slot):
        slot.send_otp[0] = slot.queue[0]

    def admit(self, slot):
        self.owed += slot.quota[0] * slot.arrivals[0] - slot.served[0]
        slot.refuse[0] = slot.arrivals[0] if self.owed < self.level else 0


def test_a_debt_that_the_scheduler_keeps_itself_is_not_taken_for_a_missed_quota():
    climbing = evaluate(PURE_QUOTA, OwnDebt, simulate=True, budget_slots=2**16)
    assert not climbing.settled and "`owed`" in climbing.notes[0]
    found = evaluate(PURE_QUOTA, OwnDebt(level=2000), simulate=True, budget_slots=2**18)
    assert found.settled and found.quotas_met and covers(found.cost, 0.25)


@lq.compiled
class Coin(lq.Scheduler):
    """Sends whatever waits when the slot's key is odd, and reads no debt."""

    def send(self, slot):
        slot.send_otp[0] = slot.queue[0] * (slot.fresh_bits % 2)


@pytest.mark.parametrize(("odd", "missed"), [(0.5, ()), (0.498, ("A",))])
def test_a_debt_without_a_pull_back_gets_no_finite_backlog(odd, missed):
    supply = {"kind": "pmf", "values": [2, 3], "probs": [1 - odd, odd]}
    scenario = lq.load_scenario(PURE_QUOTA).override({"keys.supply": supply})
    found = evaluate(scenario, Coin, simulate=True, budget_slots=2**20)
    assert found.settled and covers(found.cost, 0.5)
    assert not np.isfinite(found.backlog.mean) and found.missed_quotas == missed


class Ledger:
    owed = 0.0


class DebtInAnObject(lq.Scheduler):
    def setup(self, scenario):
        self.ledgers = [Ledger()]

    def send(self, slot):
        slot.send_otp[0] = slot.queue[0]

    def admit(self, slot):
        self.ledgers[0].owed += slot.quota[0] * slot.arrivals[0] - slot.served[0]
        slot.refuse[0] = slot.arrivals[0] if self.ledgers[0].owed < 1e9 else 0


def test_a_debt_inside_another_object_is_seen_too():
    found = evaluate(PURE_QUOTA, DebtInAnObject, simulate=True, seeds=2, budget_slots=12_000)
    assert not found.settled and "`ledgers.owed`" in found.notes[0]


def one_class(supply, capacity_bits=5, **changes):
    """One message of one bit in every slot, whose loss costs 1."""
    message = {"name": "A", "critical": True, "deadline_ms": 100, "key_bits": 1}
    message |= {"delay_weight": 0, "drop_weight": 1, "arrivals": pmf({1: 1})} | changes
    keys = {"capacity_bits": capacity_bits, "supply": supply}
    return {"duration_s": 3600, "classes": [message], "keys": keys}


def pmf(probs):
    return {"kind": "pmf", "values": list(probs), "probs": list(probs.values())}


@lq.compiled
class Skipper(lq.Scheduler):
    """Skips a share of the slots, which fades by `fading` in each."""

    share: float = 0.2
    fading: float = 0.0

    def setup(self, scenario):
        self.due, self.rate = 0.0, self.share

    def send(self, slot):
        self.rate *= 1 - self.fading
        self.due += self.rate
        if self.due >= 1:
            self.due -= 1
        else:
            slot.send_otp[0] = slot.queue[0]


def test_a_rate_that_fades_to_nothing_is_not_taken_for_a_constant():
    scheduler = Skipper(fading=1e-7)
    found = evaluate(one_class(pmf({1: 1})), scheduler, simulate=True, budget_slots=2**19)
    assert not found.settled and found.growing_state == "`rate`"


@pytest.mark.parametrize("share", [0.126, 0.5 / 2**0.5, 0.5 / 128**0.5])
def test_runs_that_are_all_alike_do_not_narrow_the_interval(share):
    found = evaluate(one_class(pmf({1: 1})), Skipper(share=share), simulate=True)
    assert found.settled and found.cost.low <= share <= found.cost.high


def test_shares_of_a_cycle_that_is_cut_short_have_intervals():
    """Three bits a slot pay for three of every seven messages."""
    found = evaluate(one_class(pmf({3: 1}), 20, key_bits=7), "priority", simulate=True)
    assert found.delivered_share["A"].low < 3 / 7 < found.delivered_share["A"].high
    assert found.short_share.low < 4 / 7 < found.short_share.high


@lq.compiled
class Retiring(lq.Scheduler):
    def send(self, slot):
        slot.send_otp[0] = slot.queue[0] * (slot.t < 20_000)


def test_a_scheduler_that_reads_the_clock_gets_the_whole_budget():
    scenario = one_class(pmf({1: 1}), delay_weight=10)
    found = evaluate(scenario, Retiring, budget_slots=2**17)
    assert covers(found.cost, 11) and "reads the clock, so this holds only" in found.notes[0]


def test_runs_too_short_for_a_slow_supply_have_not_settled():
    """The link is down for a tenth of the time, in spells of 10^5 slots."""
    states = [{"values": [bits], "probs": [1]} for bits in (2, 0)]
    transitions = [[1 - 1e-6, 1e-6], [9e-6, 1 - 9e-6]]
    scenario = one_class({"kind": "markov", "states": states, "transitions": transitions})
    found = evaluate(scenario, "priority", simulate=True, budget_slots=2**15)
    assert not found.settled and "too slow for this budget" in found.notes[0]


@pytest.mark.parametrize("chance", [1e-5, 1e-11])
def test_a_batch_counts_however_rare_it_is(chance):
    """The store and the slot's key pay for 6 of its 1000 messages."""
    scenario = one_class(pmf({1: 1}), arrivals=pmf({0: 1 - chance, 1000: chance}))
    found = evaluate(scenario, "priority", simulate=True, budget_slots=2**15)
    assert found.settled and covers(found.cost, 994 * chance)
    assert found.cost.half_width < 0.3 * found.cost.mean


def test_a_rare_value_that_cannot_matter_holds_nothing_up():
    found = evaluate(one_class(pmf({0: 0.5, 1: 0.5 - 1e-12, 9: 1e-12})), "priority", simulate=True)
    assert found.settled and found.slots < 10**5


def test_a_quota_of_one_is_not_met_by_rare_losses():
    scenario = one_class(pmf({0: 0.35, 2: 0.65}), capacity_bits=20, quota=1)
    assert evaluate(scenario, "priority").missed_quotas
    found = evaluate(scenario, "priority", simulate=True, budget_slots=2**16)
    assert found.missed_quotas == ("A",) and found.backlog.mean == np.inf


def test_unlimited_key_costs_only_the_delay_of_one_slot():
    found = evaluate(TINY, "ideal", simulate=True)
    assert found.settled and covers(found.cost, 0.4 * 0.1 + 0.7 * 0.05)


def test_a_plan_for_the_end_of_the_run_is_no_part_of_the_long_run():
    found = evaluate(TINY, "quota-first", simulate=True)
    whole = lq.simulate(TINY.override({"duration_s": 36_000}), "quota-first")
    assert found.settled and found.quotas_met and covers(found.cost, whole.cost)


def test_one_seed_is_told_that_it_is_too_few():
    found = evaluate(TINY, simulate=True, seeds=1, budget_slots=2**16)
    assert not found.settled and "more seeds" in found.notes[0]


def test_a_repeated_log_is_measured_in_whole_laps(tmp_path):
    """Key comes for 10 s in 30, and the store holds 7 more messages' worth."""
    (tmp_path / "log.csv").write_text("time_s,rate_bps\n0,100\n10,0\n20,0\n")
    every_slot = {"kind": "sequence", "values": [1]}
    message = {"name": "A", "critical": True, "deadline_ms": 100, "key_bits": 1}
    scenario = {
        "duration_s": 5,
        "classes": [message | {"delay_weight": 0, "drop_weight": 1, "arrivals": every_slot}],
        "keys": {
            "capacity_bits": 7,
            "supply": {"kind": "log", "file": tmp_path / "log.csv", "repeat": True},
        },
    }
    found = evaluate(scenario, "priority", seeds=2)
    assert found.settled and found.cost.mean == pytest.approx((200 - 7) / 300, abs=1e-12)
    assert found.warm_up_slots % 300 == found.slots % 300 == 0


def test_the_unit_holds_whole_cycles_of_every_process():
    assert cycle_slots(lq.load_scenario("vpp50")) == pytest.approx(36_000)
    changes = {
        "classes.Bulk.arrivals": {"kind": "sequence", "values": [1, 0, 0, 1]},
        "keys.supply": {"kind": "sequence", "values": [1, 2, 3, 4, 5, 6]},
    }
    assert cycle_slots(TINY.override(changes)) == pytest.approx(12)


def test_one_history_has_no_long_run():
    supply = {"kind": "regimes", "rate_bps": 20, "switches": [{"at_s": 5, "regime": "outage"}]}
    with pytest.raises(lq.InputError, match="one history"):
        evaluate(TINY.override({"keys.supply": supply}))


def test_the_control_variate_cuts_the_noise_and_not_the_mean():
    found = evaluate("stationary", V=0.5, sigma=4, simulate=True)
    assert covers(found.plain_cost, found.cost.mean)
    assert found.cost.half_width < found.plain_cost.half_width / 2


def test_regimes_are_controls_that_narrow_the_interval_around_the_truth():
    """Each slot of a degradation or an outage loses a message: 300 of a cycle's 1,000."""
    stages = {
        "degraded_start_s": [10, 20],
        "degraded_length_s": [0, 40],
        "outage_length_s": [0, 20],
    }
    flat = dict.fromkeys(["noise", "swing", "drift", "degraded_share", "outage_share"], 0)
    supply = {"kind": "regimes", "rate_bps": 10, "cycle_s": 100} | stages | flat
    found = evaluate(one_class(supply, 0), "priority", budget_slots=30_000)
    share, plain = found.lost_share["A"], found.plain_cost
    assert share.low < 0.3 < share.high and share.half_width < 0.6 * plain.half_width


def test_dpp_starts_near_a_level_that_takes_long_to_reach():
    """From a full store Z gains 0.6 bits a slot on its way to V sigma^2 p."""
    scenario = TINY.override({"keys.capacity_bits": 10**6, "classes.Bulk.quota": 0})
    level_bits = 10**4 * 4**2 * optimal_key_prices(scenario)[0]
    found = evaluate(scenario, V=10**4, sigma=4, simulate=True)
    assert found.settled and found.deficit_bits.mean == pytest.approx(level_bits, rel=1e-3)
    assert found.warm_up_slots < level_bits / 0.6


def test_a_start_beyond_the_steady_level_is_taken_back(monkeypatch):
    scenario = TINY.override({"keys.capacity_bits": 10**4, "classes.Bulk.quota": 0})
    right = evaluate(scenario, V=4, sigma=4, simulate=True)
    monkeypatch.setattr(replicas, "near_deficit_bits", lambda *_: np.array([300]))
    found = evaluate(scenario, V=4, sigma=4, simulate=True)
    assert found.warm_up_slots > right.warm_up_slots
    assert found.settled and covers(found.deficit_bits, right.deficit_bits.mean)


class Tosses(lq.Scheduler):
    def setup(self, scenario):
        self.draws = np.random.default_rng(0)

    def send(self, slot):
        slot.send_otp[0] = slot.queue[0] * (self.draws.random() < 0.5)


def test_a_generator_with_a_fixed_seed_draws_otherwise_in_each_run():
    found = evaluate(one_class(pmf({1: 1})), Tosses, seeds=4, budget_slots=6_000)
    assert len(set(found.samples.cost)) == 4 and covers(found.cost, 0.5)


def test_the_command_gives_states_or_an_interval(capsys):
    answers = []
    for flags in [], ["--simulate"]:
        assert run(["evaluate", "tiny", "--policy", "priority", "--json", *flags]) == 0
        answers.append(json.loads(capsys.readouterr().out))
    exact, simulated = answers
    assert (exact["method"], exact["cost"]) == ("exact", pytest.approx(0.798941245, abs=1e-8))
    assert exact["states"] > 0 and simulated["method"] == "simulated" and simulated["settled"]
    assert simulated["interval"]["low"] < simulated["cost"] < simulated["interval"]["high"]


@pytest.mark.parametrize("name", ["balanced", "tiny-balanced", "stationary", "vpp50"])
def test_the_optimal_prices_are_the_slopes_of_the_fluid_value(name):
    scenario = lq.load_scenario(name)
    mean_bps, step = scenario.mean_supply_bits / scenario.slot_s, 1e-3
    less, value, more = (
        fluid_bound(
            scenario.override({"keys.supply": {"kind": "constant", "rate_bps": mean_bps * factor}})
        ).cost
        for factor in (1 - step, 1, 1 + step)
    )
    slopes = np.array([value - more, less - value]) / (step * scenario.mean_supply_bits)
    assert optimal_key_prices(scenario) == pytest.approx(slopes, rel=1e-5, abs=1e-9)
