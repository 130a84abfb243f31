"""What holds for every built-in scheduler."""

import numpy as np
import pytest
from hypothesis import given

from lyapunov_qkd import Trace, get_scheduler, load_scenario, make_trace, simulate
from lyapunov_qkd.schedulers.registry import BUILTIN as ALL_NAMES
from lyapunov_qkd.simulation.online import OnlineScheduler
from tests.schedulers.runs import LAYERS, assert_same_decisions, plain
from tests.strategies import scenarios, seeded

SWITCHES = [{"at_s": 20, "regime": "degraded"}, {"at_s": 40, "regime": "outage"}]
SCARCE = load_scenario("vpp50").override(
    {
        "duration_s": 70,
        "keys.capacity_bits": 200_000,
        "keys.reserve_bits": 3000,
        "keys.supply": {"kind": "regimes", "rate_bps": 40_000, "switches": SWITCHES},
        "classes.Prot.arrivals.mean_interval_s": 10,
    }
)
# The oracles need processes whose states can be listed, and are tested with their bounds.
BUILTIN = [name for name in ALL_NAMES if not name.endswith("-oracle")]
CAUSAL = [name for name in BUILTIN if get_scheduler(name).causal]


@pytest.mark.parametrize("name", BUILTIN)
def test_stepping_online_gives_the_simulators_decisions(name):
    trace = make_trace(SCARCE)
    run = simulate(trace, name, record=True, **{"borrow": False} if name == "quota-first" else {})
    online = OnlineScheduler(SCARCE, name, trace=None if run.causal else trace)
    steps = list(map(online.step, trace.supply_bits, trace.arrivals))
    for layer in LAYERS:
        np.testing.assert_array_equal(
            [getattr(s, layer) for s in steps], getattr(run.history, layer)
        )
    assert online.metrics().cost == run.cost


@pytest.mark.parametrize("name", [name for name in CAUSAL if name != "ideal"])
def test_online_spends_only_the_key_that_the_manager_has(name):
    trace, online = make_trace(SCARCE), OnlineScheduler(SCARCE, name)
    random = np.random.default_rng(0)
    for fresh_bits, arrivals in zip(trace.supply_bits[:200], trace.arrivals, strict=False):
        level = random.choice([0, 500, 5000, 200_000])
        assert online.step(fresh_bits, arrivals, level).spent_bits <= level + fresh_bits


# The planner's steps take the scheduler itself as an argument, which only compiled code can pass.
@pytest.mark.parametrize("name", [name for name in BUILTIN if name != "planner"])
def test_a_plain_copy_gives_the_compiled_decisions(name):
    trace = make_trace(SCARCE)
    assert_same_decisions(*(simulate(trace, p, record=True) for p in (name, plain(name))))


@pytest.mark.parametrize("name", CAUSAL)
@pytest.mark.parametrize("cut", [150, 390])
def test_decisions_do_not_depend_on_the_future(name, cut):
    trace = make_trace(SCARCE)
    arrivals, supply = trace.arrivals.copy(), trace.supply_bits.copy()
    arrivals[cut:], supply[cut:] = 3, 0
    other = Trace.from_arrays(SCARCE, arrivals[: cut + 50], supply[: cut + 50])
    scheduler = get_scheduler(name).resolved(SCARCE)  # a default may follow the run's length
    assert_same_decisions(*(simulate(t, scheduler, record=True) for t in (trace, other)), cut)


@pytest.mark.parametrize("name", CAUSAL)
def test_defaults_do_not_read_a_logs_future(name, tmp_path):
    def run(file, later_bps, later_count):
        rows = [(s, *((9000, 4) if s < 30 else (later_bps, later_count))) for s in range(61)]
        lines = ["time_s,rate_bps,count", *(",".join(map(str, row)) for row in rows)]
        (tmp_path / file).write_text("\n".join(lines))
        log = {"kind": "log", "file": tmp_path / file}
        changes = {
            "keys.supply": log | {"rate_column": "rate_bps"},
            "classes.Log.arrivals": log | {"count_column": "count"},
        }
        return simulate(SCARCE.override(changes | {"duration_s": 60}), name, record=True)

    rich, poor = run("rich.csv", 900_000, 0), run("poor.csv", 10, 500)
    assert rich.parameters == poor.parameters
    assert_same_decisions(rich, poor, 300)


@seeded(40)
@given(scenarios(classes=4))
def test_decisions_are_legal_and_every_message_is_accounted_for(scenario):
    trace = make_trace(scenario)
    for name in "key-aware", "key-aware-wrr", "static-quota", "priority-aes":
        for c in simulate(trace, name).classes.values():
            assert c.arrived == c.served + c.discarded + c.pending
