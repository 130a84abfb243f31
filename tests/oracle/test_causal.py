"""The causal bound against backward induction, and its penalty against the law of the runs."""

import itertools
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from lyapunov_qkd import load_scenario, simulate
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import estimate
from lyapunov_qkd.scenario.stochastic import Markov
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.scenario.trace import Trace, make_trace
from oracle import causal_bound, hindsight_bound, program
from oracle.causal import relaxed
from oracle.causal.solve import Part, Relaxation

COIN = {"kind": "pmf", "values": [0, 1], "probs": [0.4, 0.6]}
EACH_SLOT = {"kind": "sequence", "values": [1]}
STILL = {"noise": 0, "swing": 0, "drift": 0, "outage_share": 0}


def small(seed, supply, slots, random_classes):
    """Two classes with random costs, deadlines and modes, in slots of a second."""
    rng, classes = np.random.default_rng(seed), []
    for c, drop_weight in enumerate((rng.uniform(4, 12), rng.uniform(1, 4))):
        aes = {"aes_key_bits": 1, "aes_penalty": rng.uniform(0.2, 2)} if rng.random() < 0.5 else {}
        classes.append(
            {"name": f"c{c}", "critical": bool(rng.random() < 0.7), "key_bits": 2}
            | {"deadline_ms": 1000 * int(rng.integers(1, 4)), "drop_weight": drop_weight}
            | {"delay_weight": rng.uniform(0, 0.4), **aes}
            | {"arrivals": COIN if c < random_classes else EACH_SLOT}
        )
    keys = {"capacity_bits": 2 * int(rng.integers(1, 4)), "initial_bits": 2, "supply": supply}
    return load_scenario({"slot_ms": 1000, "duration_s": slots, "classes": classes, "keys": keys})


def optimum(scenario, runs):
    """The least expected cost per slot of a scheduler that has seen only the past of `runs`."""
    table, keys, slots = scenario.table, scenario.keys, scenario.slots

    def expect(alive, seen, then):
        groups = {}
        for run in alive:
            groups.setdefault(seen(runs[run][1]), []).append(run)
        return sum(then(tuple(group), value) for value, group in groups.items())

    def choices(c, queue):
        for otp, aes, dropped in itertools.product(range(len(queue) + 1), repeat=3):
            if otp + aes + dropped <= len(queue) and (table.aes_bits[c] or not aes):
                kept = tuple(a + 1 for a in queue[otp + aes + dropped :] if a < table.horizon[c])
                lost = len(queue) - otp - aes - len(kept)
                cost = table.delay_weight[c] * len(queue) + table.drop_weight[c] * lost
                bits = otp * table.otp_bits[c] + aes * table.aes_bits[c]
                yield kept, bits, cost + table.aes_penalty[c] * aes

    @cache
    def sending(t, alive, queues, store):
        def best(group, fresh):
            chance, found = sum(runs[run][0] for run in group), math.inf
            for plan in itertools.product(*map(choices, range(len(table)), queues)):
                kept, bits, costs = zip(*plan, strict=True)
                spare = max(0, store - keys.reserve_bits)
                if sum(bits) <= store + fresh and np.dot(bits, ~table.critical) <= spare:
                    left = min(keys.capacity_bits, store + fresh - sum(bits))
                    found = min(found, chance * sum(costs) + admitting(t, group, kept, left))
            return found

        return 0.0 if t == slots else expect(alive, lambda run: run.supply_bits[t], best)

    @cache
    def admitting(t, alive, queues, store):
        def best(group, arrivals):
            chance = sum(runs[run][0] for run in group)
            return min(
                chance * table.drop_weight @ np.subtract(arrivals, admitted)
                + sending(t + 1, group, tuple(map(joined, queues, admitted)), store)
                for admitted in itertools.product(*(range(n + 1) for n in arrivals))
            )

        return expect(alive, lambda run: tuple(run.arrivals[t].tolist()), best)

    def joined(queue, admitted):
        return queue + (1,) * admitted

    return sending(0, tuple(range(len(runs))), ((),) * len(table), keys.start_bits) / slots


def pmf_runs(seed, monkeypatch):
    scenario = small(seed, {"kind": "pmf", "values": [0, 4], "probs": [0.55, 0.45]}, 4, 1)
    runs = []
    for draws in itertools.product((0, 1), repeat=7):
        wet, came = np.array(draws[:4]), np.array(draws[4:])
        chance = np.where(wet, 0.45, 0.55).prod() * np.where(came, 0.6, 0.4).prod()
        arrivals = np.column_stack([[*came, 0], np.ones(4)]).astype(np.int32)
        runs.append((chance, Trace(scenario, len(runs), arrivals, 4 * wet)))
    return scenario, runs


def markov_runs(seed, monkeypatch):
    moves = np.array([[0.7, 0.3], [0.2, 0.8]])
    states = [{"values": [bits], "probs": [1]} for bits in (0, 4)]
    supply = {"kind": "markov", "states": states, "transitions": moves.tolist()}
    scenario, paths = small(seed, supply, 6, 0), np.array([*itertools.product((0, 1), repeat=6)])
    monkeypatch.setattr(Markov, "phases", lambda _, frame, streams: iter([paths[streams.seed]]))
    chances = np.where(paths[:, 0], 0.6, 0.4) * moves[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    return scenario, [(chance, make_trace(scenario, run)) for run, chance in enumerate(chances)]


def regime_runs(seed, monkeypatch):
    """The stages' lengths are uniform; on this grid every slot has its exact chance of a switch."""
    ranges = {"degraded_start_s": [1, 1], "degraded_length_s": [1, 3], "outage_length_s": [1, 4]}
    supply = {"kind": "regimes", "rate_bps": 4, "cycle_s": 8, **ranges, **STILL}
    scenario = small(seed, supply, 8, 0)
    ends = np.cumsum(
        [*itertools.product([1.0], [1.5, 2.5], [1.25, 1.75, 2.25, 2.75, 3.25, 3.75])], 1
    )
    monkeypatch.setattr(Regimes, "cycle_switches_s", lambda _, streams, *span: ends[streams.seed])
    return scenario, [(1 / len(ends), make_trace(scenario, run)) for run in range(len(ends))]


def relaxation_of(scenario, monkeypatch, step_slots, by_reserve=False):
    """With every outcome in the penalty, however rare."""
    monkeypatch.setattr(relaxed, "_LEAST_STEPS", 1)
    monkeypatch.setattr(relaxed, "step_slots", lambda *_: step_slots)
    critical, reserve_bits = scenario.table.critical, scenario.network.reserve_bits
    split = [(critical, 0 * reserve_bits), (~critical, reserve_bits)]
    split = split if by_reserve else [(critical | True, 0 * reserve_bits)]
    parts = [Part.of(scenario, *each, quotas=False) for each in split if each[0].any()]
    return Relaxation(scenario, False, parts, runs=10**12)


def mean_bound(relaxation, runs):
    return sum(chance * relaxation.run(run).cost for chance, run in runs)


def with_noise_for_values(relaxation, seed):
    """That may weaken the bound, and no more."""
    for values in (rule.values for part in relaxation.parts for rule in part.rules):
        values.cost_to_go[:] = np.random.default_rng(seed).normal(size=values[0].shape)
    return relaxation


@pytest.mark.parametrize("every_run", [pmf_runs, markov_runs, regime_runs])
def test_it_never_passes_the_optimum_found_by_backward_induction(every_run, monkeypatch):
    """Means are over every run that can happen, so there is no sampling error to hide in."""
    shares = []
    for seed in range(3):
        scenario, runs = every_run(seed, monkeypatch)
        best, relaxation = (
            optimum(scenario, runs),
            relaxation_of(scenario, monkeypatch, 1 + seed % 2),
        )
        shares.append(
            mean_bound(replace(relaxation, prices=("at once", "model", "spread")[seed % 3]), runs)
            / best
        )
        assert mean_bound(with_noise_for_values(relaxation, seed), runs) <= best + 1e-12
    assert 0.6 < max(shares) <= 1 + 1e-12


@pytest.mark.parametrize("reserve_bits", [2, 6])
def test_the_key_above_the_reserve_is_a_store_of_its_own(reserve_bits, monkeypatch):
    changes = {"classes.c0.critical": True, "classes.c1.critical": False}
    changes |= {"keys.capacity_bits": 6, "keys.initial_bits": 6, "keys.reserve_bits": reserve_bits}
    scenario, runs = markov_runs(1, monkeypatch)
    scenario = scenario.override(changes)
    runs = [(chance, replace(run, scenario=scenario)) for chance, run in runs]
    best, apart = optimum(scenario, runs), relaxation_of(scenario, monkeypatch, 1, True)
    whole = mean_bound(relaxation_of(scenario, monkeypatch, 1), runs)
    assert (whole if reserve_bits == 6 else -math.inf) < mean_bound(apart, runs) <= best + 1e-12
    assert mean_bound(with_noise_for_values(apart, 1), runs) <= best + 1e-12


def paid_by(policy, least):
    return least.paid_by(simulate(least.trace, policy, record=True))


@pytest.mark.parametrize("every_run", [pmf_runs, markov_runs, regime_runs])
@pytest.mark.parametrize("step_slots", [1, 2])
def test_a_causal_scheduler_pays_no_penalty_on_average(every_run, step_slots, monkeypatch):
    scenario, runs = every_run(3, monkeypatch)
    relaxation = relaxation_of(scenario, monkeypatch, step_slots)
    paid = [paid_by("fifo", relaxation.run(run)) for _, run in runs]
    assert np.ptp(paid) > 0.01
    assert np.dot([chance for chance, _ in runs], paid) == pytest.approx(0, abs=1e-12)


CYCLES = {"cycle_s": 9, "degraded_start_s": [0, 3], "degraded_length_s": [0.2, 3]}
SPREAD = [{"values": [0, 37, 900], "probs": [0.5, 0.3, 0.2]}, {"values": [9000], "probs": [1]}]


@pytest.mark.parametrize(
    "supply",
    [
        {"kind": "regimes", "rate_bps": 60000, "outage_length_s": [0.5, 3], **CYCLES},
        {"kind": "markov", "states": SPREAD, "transitions": [[0.9, 0.1], [0.05, 0.95]]},
    ],
)
def test_drawn_runs_follow_the_chances_that_the_penalty_assumes(supply, monkeypatch):
    """With faults, Poisson arrivals, noise and several cycles, which cannot be listed."""
    changes = {"duration_s": 31.3, "keys.capacity_bits": 60000, "keys.supply": supply}
    changes["classes.Prot.arrivals.mean_interval_s"] = 3
    changes["classes.Meas.arrivals"] = {"kind": "poisson", "rate_per_s": 20}
    scenario, paid, costs = load_scenario("vpp50").override(changes), [], []
    relaxation = relaxation_of(scenario, monkeypatch, 4)
    for seed in range(1000, 1300):
        least = relaxation.run(make_trace(scenario, seed))
        run = simulate(least.trace, "priority-aes", record=True)
        paid.append(least.paid_by(run))
        costs.append(run.cost)
        assert least.cost <= run.cost + paid[-1]
    assert not estimate(paid, confidence=0.999).excludes_zero
    assert estimate(paid).half_width < 0.1 * np.mean(costs)


def test_a_cut_off_leaves_the_mean_of_the_penalty_at_zero(monkeypatch):
    scenario = load_scenario("tiny").override({"duration_s": 10, "keys.cut_off_s": [2, 6]})
    relaxation = relaxation_of(scenario, monkeypatch, 1)
    paid = [paid_by("fifo", relaxation.run(make_trace(scenario, s))) for s in range(1000, 1040)]
    assert not estimate(paid, confidence=0.999).excludes_zero
    assert 0 < estimate(paid).half_width < 0.2


def test_it_finds_the_known_price_of_not_seeing_the_regimes():
    """With mean traffic and steady rates, a dynamic programme gives 1.097 and hindsight 1.056."""
    bound = causal_bound("vpp50", runs=30, seed=1000)
    assert bound.estimate.mean == pytest.approx(1.097, rel=0.007)
    assert 1.08 < bound.cost <= bound.estimate.low


def test_with_nothing_random_it_is_the_hindsight_bound():
    scenario = small(1, {"kind": "sequence", "values": [4, 0, 0, 2]}, 40, 0)
    scenario = scenario.override({"classes.c0.deadline_ms": 1000, "classes.c1.deadline_ms": 1000})
    exact = hindsight_bound(scenario, tolerance=0).cost
    assert causal_bound(scenario, runs=10).cost == pytest.approx(exact, rel=1e-6)


def test_a_run_of_one_slot_costs_nothing():
    assert causal_bound(small(0, COIN, 1, 1), runs=10).estimate.mean == pytest.approx(0, abs=1e-12)


def test_what_it_cannot_do_is_refused(tmp_path):
    (log := tmp_path / "link.csv").write_text("time_s,rate_bps\n0,20\n2000,30\n4000,20\n")
    measured = load_scenario("tiny").override({"keys.supply": {"kind": "log", "file": str(log)}})
    with pytest.raises(InputError, match="measured log, which has no distribution"):
        causal_bound(measured)
    with pytest.raises(InputError, match="at least 10"):
        causal_bound(small(0, COIN, 4, 0), runs=1)
    with pytest.raises(InputError, match="no single LP"):
        program("tiny", "causal")
