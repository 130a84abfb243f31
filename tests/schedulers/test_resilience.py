"""Reserve activations, recovery and mode switches, on runs worked by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest

from analysis.report.content import Plot
from analysis.shocks.measures import ablate, measure_shocks
from analysis.studies.inputs import StudyInputs
from lyapunov_qkd import InputError, Trace, get_scheduler, load_scenario, simulate
from lyapunov_qkd.display.style import new_figure
from lyapunov_qkd.display.tables import Table
from lyapunov_qkd.scenario.supply import RegimeSpan
from lyapunov_qkd.simulation.resilience import activations, measure_resilience
from tests.studies import section_of

TINY = load_scenario("tiny")  # Urgent: 2 bits, one slot to live, quota 0.65


def urgent_run(arrivals, supply_bits, initial_bits, *spans):
    scenario = TINY.override({"keys.initial_bits": initial_bits})
    trace = Trace.from_arrays(scenario, [[count, 0] for count in arrivals], supply_bits)
    trace = replace(trace, regimes=tuple(RegimeSpan(*span) for span in spans))
    return simulate(trace, "priority", record=True)


def test_draws_close_together_are_one_activation():
    drawn = np.array([0, 5, 0, 0, 7, 0, 0, 0, 1])
    found = activations(drawn, np.array([1, 0.2, 1, 1, 0.6, 1, 1, 1, 0.1]), 2, 0.5)
    assert (found.count, found.total_duration_s, found.mean_duration_s) == (2, 2.5, 1.25)
    assert (found.mean_depth, found.greatest_depth, found.drawn_bits) == (0.35, 0.6, 13)


def test_the_yardstick_counts_what_fresh_key_and_the_upper_store_do_not_cover():
    # The store goes 9, 9, 7, 5, 5 (fresh key pays), 5, 3; the reserve is its last 6 bits.
    spans = ("normal", 0, 4), ("outage", 4, 6)
    run = urgent_run([1, 1, 1, 0, 1, 0], [0, 0, 0, 2, 0, 0], 9, *spans)
    found = measure_resilience(run, reserve_share=0.5, gap_s=0)
    assert (found.reserve.count, found.reserve.drawn_bits) == (2, 1 + 2)
    assert found.reserve.mean_depth == pytest.approx((1 / 6 + 3 / 6) / 2)
    assert (found.reserve_in_outage.count, found.reserve_in_outage.drawn_bits) == (1, 2)
    assert found.own_reserve is None
    assert math.isnan(found.scalars()["own_reserve.count"])


def test_recovery_waits_for_service_that_lasts_and_is_otherwise_censored():
    supply = [2] * 5 + [0] * 5 + [0, 2, 2, 2, 0, 2, 2, 2, 2, 2] + [2] * 4 + [2]
    spans = ("normal", 0, 5), ("outage", 5, 10), ("normal", 10, 20), ("degraded", 20, 24)
    run = urgent_run([1] * 25, supply, 0, *spans, ("normal", 24, 25))
    found = measure_resilience(run, window_s=0.2)
    # The first slot's unused key pays for slot 5. The last regime is shorter than a window.
    expected = [(0.5, True), (0.5, False), (0.0, False), (0.1, True)]
    assert [(r.time_s, r.censored) for r in found.recoveries] == expected
    assert found.scalars()["recovery.censored_share"] == 0.5
    assert found.scalars()["recovery.outage_to_normal.time_s"] == 0.5


def test_mode_switches_and_the_own_reserve_agree_with_the_gauges():
    run = simulate("vpp50", "key-aware", record=True)
    found, gauges = measure_resilience(run), run.history.gauges
    when_sending = gauges["aes_mode"][run.history.served[:, 2] > 0]
    assert (
        found.mode_switches_by_class["Meas"] == np.abs(np.diff(when_sending, prepend=0)).sum() > 0
    )
    assert found.mode_switches_by_class["Prot"] == 0
    assert found.own_reserve.drawn_bits == gauges["reserve_drawn_bits"].sum()
    assert measure_resilience(simulate("vpp50", "ideal", record=True)).reserve.count == 0


def test_a_run_must_be_recorded():
    with pytest.raises(InputError, match="record=True"):
        measure_resilience(simulate("tiny", "priority"))


def test_ablations_carry_the_given_parameters():
    runs = ablate(TINY.override({"duration_s": 5}), 1, rho=0.5, beta=0.3).runs
    assert {found[0].parameters["rho"] for found in runs.values()} == {0.5}
    assert runs["key-aware-no-reserve"][0].parameters["beta"] == 0
    assert "key-aware-foreknowledge" not in runs


@pytest.mark.parametrize(
    ("scenario", "seeds", "names"),
    [
        (load_scenario("vpp50"), (0, 1), {"regime-costs", "critical-ccdf", "recovery"}),
        (TINY.override({"duration_s": 5, "classes.Urgent.critical": False}), (0,), set()),
    ],
)
def test_the_section_shows_what_applies(scenario, seeds, names):
    schedulers = {name: get_scheduler(name) for name in ("fifo", "key-aware")}
    found = section_of("resilience", StudyInputs(scenario, seeds, schedulers))
    shown = {part.name for part in found.body if isinstance(part, Plot | Table)}
    assert shown & {"regime-costs", "critical-ccdf", "recovery"} == names
    assert {"reserve", "ablations"} <= shown
    for plot in (part for part in found.body if isinstance(part, Plot)):
        plot.draw(figure := new_figure())
        assert figure.axes[0].has_data()


def test_the_tables_of_runs_agree_with_the_runs_themselves():
    switches = [{"at_s": 10, "regime": "outage"}, {"at_s": 40, "regime": "normal"}]
    changes = {"duration_s": 60, "keys.supply.switches": switches, "keys.initial_bits": 50_000}
    schedulers = {name: get_scheduler(name) for name in ("fifo", "key-aware")}
    study = StudyInputs(load_scenario("vpp50").override(changes), (3, 5), schedulers)
    found = measure_shocks(study.comparison, schedulers, (5,))
    run = simulate(study.scenario, "fifo", seed=5, record=True)
    delays_s, later = run.delay_ccdf("Prot", "Disp")
    assert 0 < later[-1] < later[1]
    assert found.runs.critical_ccdf("fifo", delays_s).loc[5].tolist() == later.tolist()
    assert found.runs.regime("outage").values("fifo", "cost")[5] == run.by_regime()["outage"].cost
    bits = found.recorded.values("fifo", "resilience.reserve.drawn_bits")
    assert bits.to_dict() == {5: measure_resilience(run).reserve.drawn_bits}
