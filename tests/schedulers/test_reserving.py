"""The baselines with a reserve or with foreknowledge, and the preset that is tuned for."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

from lyapunov_qkd import Trace, get_scheduler, load_scenario, make_trace, simulate
from lyapunov_qkd.schedulers.registry import COMPARED
from tests.schedulers.runs import assert_same_decisions
from tests.schedulers.test_key_aware import two_classes
from tests.strategies import scenarios, seeded

VPP, TIGHT = load_scenario("vpp50"), load_scenario("vpp50-tight")


@seeded(40)
@given(scenarios(classes=4), st.sampled_from([0, 0.3, 1]))
def test_priority_reserve_is_priority_under_a_larger_fixed_reserve(scenario, share):
    keys, trace = scenario.keys, make_trace(scenario)
    bits = keys.reserve_bits + int(share * (keys.capacity_bits - keys.reserve_bits))
    fixed = scenario.model_copy(update={"keys": keys.model_copy(update={"reserve_bits": bits})})
    assert_same_decisions(
        simulate(trace, "priority-reserve", record=True, reserve_share=share),
        simulate(
            Trace.from_arrays(fixed, trace.arrivals, trace.supply_bits), "priority", record=True
        ),
    )


def test_critical_messages_pass_a_fifo_queue_that_waits_for_the_reserve():
    trace = Trace.from_arrays(two_classes(), [[0, 1], [2, 0], [0, 0]], [0, 0, 5])
    history = simulate(trace, "fifo-foreknowledge", record=True, reserve_share=0.5).history
    assert history.served.tolist() == [[0, 0], [0, 0], [2, 0]]
    assert history.gauges["reserve_drawn_bits"].tolist() == [0, 0, 15]


@pytest.mark.parametrize("name", ["fifo", "priority", "static-quota"])
def test_a_baseline_with_foreknowledge_holds_a_reserve_only_ahead_of_a_poorer_regime(name):
    trace = make_trace(TIGHT)
    blind = simulate(trace, name, record=True)
    told = simulate(trace, f"{name}-foreknowledge", record=True, lead_s=10, beta_ahead=0.9)
    degraded, outage = (span.start for span in trace.regimes[1:3])
    assert blind.causal and not told.causal
    assert_same_decisions(blind, told, degraded - 100)
    held = np.flatnonzero(told.history.gauges["reserve_bits"]).tolist()
    assert held == [*range(degraded - 100, degraded), *range(outage - 100, outage)]
    assert told.history.store_bits[outage] > blind.history.store_bits[outage]
    assert_same_decisions(blind, simulate(trace, f"{name}-foreknowledge", record=True, lead_s=0))


def test_the_tight_preset_differs_from_vpp50_in_its_key_and_its_tuning_alone():
    changes = {"keys.capacity_bits": 200_000, "keys.supply.rate_bps": 45_000, "name": TIGHT.name}
    assert VPP.override(changes) == TIGHT.override({"schedulers": {}})


@pytest.mark.parametrize("name", [n for n in COMPARED if get_scheduler(n).search_space(TIGHT)])
def test_every_scheduler_with_parameters_is_tuned_for_the_tight_preset(name):
    assert TIGHT.schedulers[name].keys() == get_scheduler(name).search_space(TIGHT).keys()
