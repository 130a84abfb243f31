"""The study's words on the ranking of schedulers, on the planner and on an outage."""

import pytest

import lyapunov_qkd as lq
from analysis.studies.inputs import StudyInputs
from tests.analysis.test_study import Silent, context, plant
from tests.studies import section_of

TIGHT = lq.load_scenario("tiny").override({"classes.Bulk.quota": 0.76, "duration_s": 600})


def ranked(policies):
    schedulers = {label: lq.get_scheduler(name) for label, name in policies.items()}
    inputs = StudyInputs(TIGHT, (0, 1, 2), schedulers)
    return inputs, section_of("comparison", inputs)


def test_the_headline_names_every_tie_and_the_papers_scheme():
    _, made = ranked(dict.fromkeys("abcde", "planner") | {"key-aware": "key-aware"})
    assert made.headline.startswith("The cheapest that mostly meets the quotas: a costs")
    assert "it is level with b, c, d and 1 more; key-aware (misses quotas)" in made.headline
    assert "Cheaper, but missing a quota on most runs: key-aware." in made.caveats


def test_the_runners_up_meet_the_best_again_on_fresh_seeds():
    policies = {"careful": "planner", "greedy": "key-aware"}
    _, made = ranked(policies)
    fresh = lq.compare(TIGHT, policies, [3, 4, 5]).difference("greedy", "careful")
    assert [row.get("extra cost on fresh seeds") for row in made.body[0].rows] == [None, fresh]


def test_a_quota_missed_by_a_hair_is_told_as_such():
    changes = {"duration_s": 2000, "schedulers.dpp.target_bits": 1000}
    shared = context(lq.load_scenario("stationary").override(changes))
    rows = {row["scheduler"]: row for row in section_of("comparison", shared).body[0].rows}
    classes = [c for run in shared.comparison.runs["dpp"] for c in run.classes.values()]
    short = max(c.discarded / c.arrived - 0.5 for c in classes)
    assert rows["dpp"]["worst shortfall"].share == pytest.approx(short) and short > 0
    assert rows["dpp"]["its bound"] == shared.run_bounds.mean  # the one without quotas
    assert rows["planner"]["worst shortfall"].share == 0
    assert section_of("planner", shared).caveats[-1].endswith("2 of 2 runs, and dpp on 0.")


def test_a_cost_below_the_bound_is_put_down_to_unbounded_key():
    made = section_of("comparison", context(plant(), lq.get_scheduler("ideal")))
    assert "ideal (unbounded key) costs" in made.headline
    assert "No bound applies to ideal, whose key is unbounded." in made.caveats


def test_a_saving_within_the_noise_is_called_so():
    shared = context(plant())
    difference = shared.comparison.difference("dpp", "planner")
    assert difference.mean and not difference.excludes_zero
    assert "These seeds do not separate the two." in section_of("planner", shared).caveats


def test_an_outage_that_no_scheduler_can_soften():
    switches = [{"at_s": 20, "regime": "outage"}]
    scenario = plant({"kind": "regimes", "rate_bps": 0.01, "outage_share": 0, "switches": switches})
    scenario["keys"]["initial_bits"] = 0
    made = section_of("resilience", context(scenario, Silent()))
    assert made.headline.startswith("In an outage, every scheduler delivers 0% of the critical")
    assert f"\n'{Silent.name}," in made.files["tables/regime-metrics.csv"]
