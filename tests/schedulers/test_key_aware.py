"""The whole scheme, its variants and its baselines."""

import math
from collections import deque

import numpy as np
import pytest
from hypothesis import given, strategies as st

from lyapunov_qkd import InputError, Trace, get_scheduler, load_scenario, make_trace, simulate
from lyapunov_qkd.schedulers.key_aware.activity import slots_acted
from lyapunov_qkd.schedulers.registry import KEY_AWARE_VARIANTS
from tests.schedulers.runs import assert_same_decisions
from tests.strategies import scenarios, seeded

VPP = load_scenario("vpp50")


class Arbiter:
    """Strict priority, or Shreedhar and Varghese's rounds among the non-critical classes."""

    def __init__(self, kind, order, others, weights):
        self.kind, self.weights = kind, weights
        self.ring = deque([] if kind == "priority" else others)
        self.first = [c for c in order if c not in self.ring]
        self.credit = dict.fromkeys(others, 0.0)

    def messages(self, ready, k, key):
        """The class of each message that is sent."""
        uncontended = k @ ready <= key
        for c in range(len(ready)) if uncontended else self.first:
            while ready[c] and key >= k[c]:
                ready[c], key = ready[c] - 1, key - k[c]
                yield c
            self.credit[c] = 0.0
        if uncontended or not self.ring:
            return
        size = k if self.kind == "drr" else np.ones_like(k)
        largest, lightest = max(size[c] for c in self.ring), min(self.weights[c] for c in self.ring)
        starved, idle_turns = [], 0
        while idle_turns < len(self.ring):
            c, idle_turns = self.ring[0], idle_turns + 1
            if ready[c] and key >= k[c]:
                idle_turns = 0
                if self.credit[c] < size[c]:
                    self.credit[c] += largest * (self.weights[c] / lightest)
                while ready[c] and self.credit[c] >= size[c] and key >= k[c]:
                    ready[c], key = ready[c] - 1, key - k[c]
                    self.credit[c] -= size[c]
                    yield c
                if ready[c] and self.credit[c] >= size[c]:
                    starved.append(c)
            elif ready[c]:
                starved.append(c)
            if not ready[c]:
                self.credit[c] = 0.0
            self.ring.rotate(-1)
        while starved and self.ring[0] != starved[0]:
            self.ring.rotate(-1)


def as_the_paper_writes_it(trace, p):
    """The Method section a message at a time."""
    table, keys = trace.scenario.table, trace.scenario.keys
    n, usable = len(table), keys.capacity_bits - keys.reserve_bits
    order = sorted(range(n), key=lambda c: not table.critical[c])
    others = [c for c in order if not table.critical[c]]
    w, cap = list(p["weights"].values()), list(p["buckets"].values())
    low, high = p["low_share"] * usable, (p["low_share"] + p["hysteresis_band"]) * usable
    windows = [max(1, math.ceil(p["window_share"] * tau)) for tau in table.horizon]

    def earmark(bits):
        return max(keys.reserve_bits, min(int(p["beta"] * bits), keys.capacity_bits))

    store, reserve = keys.start_bits, earmark(keys.start_bits)
    tokens, queues, phis = list(cap), [[] for _ in range(n)], [[1] * h for h in windows]
    g_hat, a_hat, seen, m, skipped = 0.0, [0.0] * n, [0] * n, 1, [0] * n
    aes, rows = store - reserve <= low, []
    arbiter = Arbiter(p["arbiter"], order, others, w)
    for t, fresh in enumerate(trace.supply_bits.tolist()):
        cheap = [aes and c in others and table.aes_bits[c] > 0 for c in range(n)]
        k = np.where(cheap, table.aes_bits, table.otp_bits)
        g_hat = p["alpha"] * fresh + (1 - p["alpha"]) * g_hat
        a_hat = [p["alpha"] * a + (1 - p["alpha"]) * b for a, b in zip(seen, a_hat, strict=True)]
        demand = [w[c] * k[c] * a_hat[c] / (m if c in others else 1) for c in range(n)]
        regular, sent, dropped, refused = max(0, store - reserve), [0] * n, [0] * n, [0] * n
        for c in range(n):
            share = demand[c] / sum(demand) if any(demand) else 0
            rate = max(0, p["rho"] * (store + g_hat - reserve) * share / k[c])
            tokens[c] = min(cap[c], tokens[c] + rate)
            phis[c] = [*phis[c][1:], tokens[c] >= 1 and regular >= k[c]]
        ready = [min(len(queues[c]), math.floor(tokens[c])) for c in range(n)]
        for c in arbiter.messages(ready, k, regular):
            queues[c].pop(0)
            tokens[c], regular, sent[c] = tokens[c] - 1, regular - k[c], sent[c] + 1
        for c in order[: n - len(others)]:
            slack = p["preempt_ttl_share"] * table.horizon[c]
            while queues[c] and k[c] <= min(reserve, store + fresh - k @ sent):
                if c != order[0] and table.horizon[c] - (t - queues[c][0]) > slack:
                    break
                queues[c].pop(0)
                reserve, sent[c] = reserve - k[c], sent[c] + 1
        store, reserve = min(keys.capacity_bits, store + fresh - k @ sent), earmark(store + fresh)
        if regular <= low:
            aes, m = True, min(p["m_max"], 2 * m)
        elif regular >= high:
            aes, m = False, max(1, m // 2)
        for c in others:
            due = sum(table.horizon[c] - (t - born) < windows[c] for born in queues[c])
            while sum(phis[c]) < p["drop_margin"] * (due - dropped[c]):
                queues[c].pop(0)
                dropped[c] += 1
        seen = trace.arrivals[t].tolist()
        for c in range(n):
            queues[c] = [born for born in queues[c] if t - born < table.horizon[c]]
            for _ in range(seen[c]):
                if c in others and m > 1:
                    skipped[c] = (min(skipped[c], m - 1) + 1) % m
                thinned = c in others and m > 1 and skipped[c]
                capped = c in others and regular <= p["soft_drop_share"] * usable
                if thinned or (capped and len(queues[c]) >= p["queue_caps"][table.names[c]]):
                    refused[c] += 1
                else:
                    queues[c].append(t)
        rows.append([sent, np.multiply(sent, cheap), dropped, refused])
    return np.array(rows).swapaxes(0, 1)


@pytest.mark.filterwarnings("ignore:.*never returns from AES")
@pytest.mark.parametrize("arbiter", ["drr", "wrr", "priority"])
@seeded(70)
@given(scenarios(classes=4, horizon=6, capacity=60), st.data())
def test_the_scheme_matches_a_message_by_message_reading_of_the_paper(arbiter, scenario, data):
    def pick(*values):
        return data.draw(st.sampled_from(values))

    # Irregular numbers keep a bucket from landing within rounding error of a whole token.
    parameters = {
        "arbiter": arbiter,
        "alpha": pick(0.6137, 1.0),
        "rho": pick(0.85317, 0.31771),
        "beta": pick(0.1, 0.4, 0.0),
        "weights": {c.name: pick(1.0, 2.7183) for c in scenario.classes},
        "buckets": {c.name: pick(4.5, 1.3) for c in scenario.classes},
        "queue_caps": {c.name: pick(2, 0, 9) for c in scenario.classes if not c.critical},
        "preempt_ttl_share": pick(0.5, 0.0, 1.0),
        "low_share": pick(0.25, 0.0, 0.5),
        "hysteresis_band": pick(0.125, 0.25),
        "m_max": pick(1, 4),
        "soft_drop_share": pick(0.125, 0.0),
        "window_share": pick(0.5, 1.0, 0.125),
        "drop_margin": pick(0.5, 1.0, 0.0),
    }
    fixed = {"gamma_up": 2, "gamma_down": 2, "reserve_min_scale": 0, "reserve_max_share": 1}
    trace = make_trace(scenario)
    history = simulate(trace, "key-aware", record=True, **parameters, **fixed).history
    np.testing.assert_array_equal(
        [history.served, history.sent_aes, history.dropped, history.refused],
        as_the_paper_writes_it(trace, parameters),
    )


@pytest.mark.parametrize("arbiter", ["drr", "wrr"])
def test_the_rounds_match_that_reading_where_classes_contend_in_most_slots(arbiter):
    random = np.random.default_rng(0)
    classes = [
        {"name": f"c{bits}", "key_bits": bits, "critical": bits == 2, "deadline_ms": 500}
        | {"delay_weight": 0, "drop_weight": 1, "arrivals": {"kind": "sequence", "values": [3]}}
        for bits in (2, 3, 7, 5)
    ]
    keys = {"capacity_bits": 90, "supply": {"kind": "sequence", "values": [20]}}
    scenario = load_scenario({"duration_s": 30, "classes": classes, "keys": keys})
    trace = Trace.from_arrays(scenario, random.poisson(1.5, (300, 4)), random.integers(0, 45, 300))
    given = {
        "arbiter": arbiter,
        "rho": 0.98317,
        "weights": {"c2": 1.0, "c3": 1.0, "c7": 2.7183, "c5": 1.3171},
        "buckets": dict.fromkeys(scenario.table.names, 9.5),
        "queue_caps": dict.fromkeys(scenario.table.names[1:], 9),
        "m_max": 1,
        "gamma_up": 2,
        "gamma_down": 2,
        "reserve_min_scale": 0,
    }
    run = simulate(trace, "key-aware", record=True, reserve_max_share=1, **given)
    assert slots_acted(run.history)["arbiter"] > 100
    np.testing.assert_array_equal(
        run.history.served, as_the_paper_writes_it(trace, run.parameters)[0]
    )


def two_classes(**keys):
    shared = {"delay_weight": 0, "arrivals": {"kind": "sequence", "values": [2]}}
    urgent = {"name": "U", "critical": True, "deadline_ms": 400, "key_bits": 10, "drop_weight": 9}
    bulk = {"name": "B", "deadline_ms": 400, "key_bits": 10, "drop_weight": 1, "quota": 0.25}
    store = {"capacity_bits": 100, "supply": {"kind": "sequence", "values": [0]}} | keys
    classes = [urgent | shared, bulk | shared | {"aes_key_bits": 2}]
    return load_scenario({"duration_s": 1, "classes": classes, "keys": store})


@pytest.mark.filterwarnings("ignore:.*never returns from AES")
@pytest.mark.parametrize(("emergency", "slot"), [(["U"], 1), ([], 3)])
def test_preemption_on_arrival_or_on_low_ttl_needs_no_regular_key(emergency, slot):
    arrivals = [[2, 2], [0, 0], [0, 0], [0, 0], [0, 0]]
    trace = Trace.from_arrays(two_classes(initial_bits=20), arrivals, [0] * 5)
    settings = {"beta": 1, "reserve_max_share": 1, "preempt_ttl_share": 0.25}
    run = simulate(trace, "key-aware", record=True, emergency_classes=emergency, **settings)
    assert run.history.served[slot].tolist() == [2, 0]
    assert run.history.gauges["reserve_drawn_bits"][slot] == run.keys.spent_bits == 20


def test_virtual_queue():
    run = simulate(two_classes(initial_bits=0), "key-aware", record=True)
    assert run.history.virtual_queue[:4, 1].tolist() == [0, 0.5, 1.0, 1.5]  # theta A = 0.5


def test_the_arbiters_differ_when_classes_contend():
    def served(arbiter):
        steady = {"kind": "sequence", "values": [10]}
        shared = {"deadline_ms": 100, "delay_weight": 0, "drop_weight": 1, "arrivals": steady}
        classes = [shared | {"name": f"c{bits}", "key_bits": bits} for bits in (1, 3)]
        keys = {"capacity_bits": 12, "initial_bits": 12, "supply": steady | {"values": [12]}}
        scenario = load_scenario({"duration_s": 0.2, "classes": classes, "keys": keys})
        settings = {"beta": 0, "weight_exponent": 0, "m_max": 1, "arbiter": arbiter}
        return [c.served for c in simulate(scenario, "key-aware", **settings).classes.values()]

    assert [served(a) for a in ("priority", "drr", "wrr")] == [[10, 0], [6, 2], [3, 3]]


@pytest.mark.parametrize("name", KEY_AWARE_VARIANTS)
def test_a_variant_follows_the_scenarios_settings_apart_from_its_own_change(name):
    settings = {"alpha": 0.3, "beta": 0.2, "rho": 0.5, "arbiter": "priority", "m_max": 3}
    scenario = VPP.override({"schedulers": {"key-aware": settings}})
    full, variant = (get_scheduler(n).resolved(scenario).parameters for n in ("key-aware", name))
    changed = {key: value for key, value in variant.items() if value != full[key]}
    assert changed == get_scheduler(name).changes
    assert variant["rho"] == 0.5


def test_ablations_switch_their_mechanism_off():
    trace = make_trace(VPP)
    undegraded = simulate(trace, "key-aware-no-degradation")
    assert not any(c.served_aes or c.refused for c in undegraded.classes.values())
    assert simulate(trace, "key-aware").classes["Log"].served_aes > 0
    gauges = simulate(trace, "key-aware-no-reserve", record=True).history.gauges
    assert not gauges["reserve_bits"].any()


def test_foreknowledge_raises_the_reserve_just_before_a_poorer_regime():
    trace = make_trace(VPP)
    blind = simulate(trace, "key-aware", record=True)
    told = simulate(trace, "key-aware-foreknowledge", record=True, lead_s=10, beta_ahead=0.7)
    switch = trace.regimes[1].start
    assert blind.causal and not told.causal
    assert_same_decisions(blind, told, switch - 100)
    reserve = told.history.gauges["reserve_bits"]
    assert reserve[switch - 100 : switch].min() > 2 * max(reserve[switch - 101], reserve[switch])


def test_static_quota_serves_at_its_constant_rate():
    scenario = two_classes(supply={"kind": "sequence", "values": [100]})
    run = simulate(scenario, "static-quota", record=True, rates_per_s={"B": 5}, buckets={"B": 2})
    assert run.history.served[:, 1].tolist() == [0, 2, 0, 1, 0, 1, 0, 1, 0, 1]


def test_priority_aes_is_priority_apart_from_the_cipher():
    tiny = make_trace(load_scenario("tiny").override({"duration_s": 50}))
    assert_same_decisions(*(simulate(tiny, p, record=True) for p in ("priority", "priority-aes")))
    trace = Trace.from_arrays(two_classes(), [[0, 1]] * 7, [0, 0, 0, 0, 30, 0, 0])
    history = simulate(
        trace, "priority-aes", record=True, low_share=0.3, hysteresis_band=0.25
    ).history
    assert history.store_bits.tolist() == [50, 50, 40, 30, 28, 56, 46]
    assert history.sent_aes[:, 1].tolist() == [0, 0, 0, 1, 1, 0, 0]


def test_merging_divides_the_handshake_alone():
    for scale, bits in (1, 128), (4, 64 + 16), (1000, 64 + 7):  # a cluster has 10 terminals
        run = simulate(VPP.override({"merging_scale": scale}), "key-aware")
        table, classes = run.scenario.table, run.classes.values()
        aes, served = np.array([(c.served_aes, c.served) for c in classes]).T
        assert aes[2] > 0
        merged_bits = np.array([0, 0, bits, bits + 128, bits + 128])
        assert run.keys.spent_bits == aes @ merged_bits + (served - aes) @ table.otp_bits


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"alpha": 0}, "alpha"),
        ({"arbiter": "fair"}, "'drr', 'wrr' or 'priority'"),
        ({"weights": {"Mes": 2}}, "weights: no class is named 'Mes'"),
        ({"emergency_classes": ["Log"]}, "not a critical class"),
        ({"queue_caps": {"Prot": 3}}, "never capped"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(InputError, match=message):
        get_scheduler("key-aware", **parameters).prepared(VPP)
