"""Rare losses, against exact chains and closed forms."""

import json

import numpy as np
from scipy import stats

import lyapunov_qkd as lq
from analysis import evaluate, sweep
from analysis.cli import run
from analysis.longrun.section import evaluation_section
from benchmarks.rare_losses import longest_regimes, one_class, outages, poisson_truth

DROUGHT = lq.load_scenario("tests/cases/drought.yaml")
EACH_SLOT = {"kind": "sequence", "values": [1]}
QUICK = {"simulate": True, "budget_slots": 2**18}


def poisson(mean):
    return {"kind": "poisson", "rate_per_s": 10 * mean}


def steady(bits):
    return {"kind": "constant", "rate_bps": 10 * bits}


def agrees(found, truth, within=0.35):
    return abs(found.mean - truth) <= 1.5 * found.half_width <= 1.5 * within * truth


def test_outages_that_outlast_the_store_decide_the_cost_and_the_quota():
    scenario = DROUGHT.override({"classes.Disp.quota": 0.99999})
    found = evaluate(scenario, "priority", budget_slots=2**20)
    assert found.settled and agrees(found.cost, 0.1334, 0.1)
    assert agrees(found.lost_share["Disp"], 1.67e-5)
    assert "misses the quota of Disp" in evaluation_section(found).headline


def test_poisson_traffic_loses_one_in_a_billion():
    found = evaluate(one_class(poisson(0.75), steady(1), 34, drop_weight=1), "fifo", **QUICK)
    assert agrees(found.lost_share["A"], poisson_truth(0.75, 1, 34))
    assert found.delivered_share["A"].high < 1
    assert ["A lost (share)", str(found.lost_share["A"])] in found.overview().cells()


def test_a_class_that_dpp_protects_is_estimated_beside_one_that_it_refuses():
    changes = {"classes.Urgent.quota": 0, "classes.Bulk.quota": 0, "keys.capacity_bits": 336}
    scenario, settings = lq.load_scenario("tiny").override(changes), {"V": 0.25, "sigma": 4}
    exact, found = evaluate(scenario, **settings), evaluate(scenario, **QUICK, **settings)
    assert exact.method == "exact" and exact.lost_share["Urgent"].mean < 1e-6
    for name, share in exact.lost_share.items():
        assert agrees(found.lost_share[name], share.mean)


class Bucket(lq.Scheduler):
    """A token bucket, kept in a list."""

    def setup(self, scenario):
        self.tokens = [0]

    def send(self, slot):
        slot.send_otp[0] = sent = min(slot.queue[0], self.tokens[0] + 1)
        self.tokens[0] = min(8, self.tokens[0] + 1 - sent)


def test_a_plain_scheduler_loses_by_a_state_of_its_own():
    scenario = one_class(poisson(0.4), steady(3), 100, drop_weight=1)
    found = evaluate(scenario, Bucket, seeds=6, budget_slots=10_000)
    assert agrees(found.lost_share["A"], poisson_truth(0.4, 1, 8), 0.6)


class Uncopyable(Bucket):
    def setup(self, scenario):
        self.tokens, self.numbers = [0], (n for n in range(3))


def test_a_scheduler_that_cannot_be_copied_is_not_settled():
    scenario = one_class(poisson(0.4), steady(3), 100, drop_weight=1)
    found = evaluate(scenario, Uncopyable, seeds=2, budget_slots=8_000)
    assert not found.settled and "cannot be copied" in found.notes[0]


def test_a_replayed_outage_and_a_busy_stretch_lose_together():
    supply = {"kind": "sequence", "values": [4] * 100 + [0] * 50}
    scenario = one_class(poisson(1), supply, 85, drop_weight=1)
    found = evaluate(scenario, "priority", budget_slots=2**20)
    beyond = np.arange(1, 200)
    assert agrees(found.lost_share["A"], stats.poisson.pmf(85 + beyond, 50) @ beyond / 150)


def test_faults_that_overlap_are_sought_out():
    """A fault sends one message in each of three slots, and a slot's key pays for two."""
    faults = {"kind": "faults", "mean_interval_s": 100, "burst_s": 0.3, "probability": 1}
    scenario = one_class(faults, steady(2), 0, drop_weight=1)
    found = evaluate(scenario.override({"terminals": 1, "clusters": 1}), "priority", **QUICK)
    beyond = np.arange(1, 9)
    assert agrees(found.lost_share["A"], stats.poisson.pmf(2 + beyond, 0.003) @ beyond / 0.003)


def test_a_relayed_message_is_lost_on_its_weaker_link():
    alone = one_class(EACH_SLOT, outages(0.01, 0.2, 3), 70, drop_weight=1).to_dict()
    links = [alone["keys"] | {"between": ["A", "B"]}]
    links.append({"between": ["B", "C"], "capacity_bits": 9, "supply": steady(2)})
    classes = [alone["classes"][0] | {"between": ["A", "C"]}]
    found = evaluate({"duration_s": 9, "classes": classes, "links": links}, "priority", **QUICK)
    assert agrees(found.lost_share["A"], evaluate(alone, "priority").lost_share["A"].mean)


def test_no_interval_of_a_random_scenario_has_zero_width():
    found = evaluate(one_class(EACH_SLOT, outages(0.01, 0.2, 3), 10**6), "priority", **QUICK)
    lost = found.lost_share["A"]
    assert lost.mean == 0 and 0 < lost.high < 1e-9 and found.delivered_share["A"].low < 1
    assert all(each.half_width > 0 for each in (found.cost, found.backlog, found.short_share))


@lq.compiled
class OneASlot(lq.Scheduler):
    def send(self, slot):
        slot.send_otp[0] = min(1, slot.queue[0], slot.budget_bits)


def test_everyday_losses_do_not_hide_the_outage_that_outlasts_the_store():
    pairs = {"kind": "pmf", "values": [1, 2], "probs": [0.998, 0.002]}
    scenario = one_class(pairs, outages(1 / 900, 1e-3, 8000), 7500, drop_weight=10)
    scenario = scenario.override({"classes.A.quota": 0.9978})
    found = evaluate(scenario, OneASlot, simulate=True, seeds=range(2000, 2016), budget_slots=2**20)
    truth = (0.002 + 1000 / 1900 * 0.999**7500) / 1.002
    assert found.settled and agrees(found.lost_share["A"], truth, 0.1)
    assert "meets the quotas" not in evaluation_section(found).headline


def test_the_longest_regimes_are_sought_out():
    scenario, share = longest_regimes(194)
    found = evaluate(scenario, "priority", seeds=range(2000, 2016), budget_slots=2**18)
    assert found.settled and agrees(found.lost_share["A"], share, 0.3)
    assert agrees(found.cost, 10 + 1e4 * 100 * share, 0.1)


def test_a_debt_that_outlasts_the_branches_gives_no_backlog():
    """An outage loses 50 messages, and the quota takes half a million slots to make up for them."""
    scenario = one_class(EACH_SLOT, outages(1e-7, 0.02, 3), 20, quota=0.9999)
    found = evaluate(scenario, "priority", **QUICK)
    assert found.settled and found.quotas_met and np.isnan(found.backlog.mean)


def test_a_sweep_counts_the_rare_losses_too():
    scenario = one_class(EACH_SLOT, outages(1e-8, 0.02, 3), 20, drop_weight=1e5)
    truth = evaluate(scenario, "dpp", V=1).cost.mean
    found = sweep(scenario, V=[1], long_run=True, **QUICK)
    assert truth > 0.13 and agrees(found.points[0].cost, truth, 0.1)


def test_whole_runs_allow_for_the_outage_that_none_of_them_saw(capsys):
    """In the long run the cost is 0.1334, and a run from a half-full store costs more."""
    command = "simulate tests/cases/drought.yaml --policy priority --seeds 100 --json"
    assert run(command.split()) == 0
    found = json.loads(capsys.readouterr().out)
    intervals = found["intervals"]
    assert found["cost"] < 0.1001 and 0.1334 < intervals["cost"]["high"] < 1
    assert 0.999 < intervals["classes"]["Disp"]["delivered_share"]["low"] < 0.999983
    assert intervals["classes"]["Disp"]["arrived"]["low"] is None


def test_runs_that_all_agree_have_zero_width_only_where_nothing_is_random():
    steady_runs = lq.compare(one_class(EACH_SLOT, steady(2), 9), "priority", seeds=5)
    assert steady_runs.estimate("priority").half_width == 0
    ample = {"kind": "regimes", "rate_bps": 10_000}
    drawn = lq.compare(one_class(EACH_SLOT, ample, 9), "priority", seeds=5)
    assert drawn.estimate("priority", "delivered_share").low < 1
    assert not any(each.is_point for each in drawn.estimates("priority").values())
