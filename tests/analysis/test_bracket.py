import json
import math
from pathlib import Path

import numpy as np
import pytest

from analysis import bracket, ladder
from analysis.bounds.section import ladder_section
from analysis.bounds.trials import best_turns
from analysis.cli import run
from lyapunov_qkd import Scheduler, compare, load_scenario, make_trace
from lyapunov_qkd.errors import InputError, SolverError
from oracle import causal_bound, exact_bound, fluid_bound
from oracle.causal import solve

CASES = Path(__file__).parent / "cases"
INFEASIBLE = {"duration_s": 10, "classes.Urgent.quota": 0.97, "classes.Bulk.quota": 0.72}


@pytest.fixture(autouse=True)
def few_runs(monkeypatch):
    monkeypatch.setattr(solve, "MOST_RUNS", 12)
    monkeypatch.setattr("analysis.bounds.brackets._LONG_RUN", 40_000)
    monkeypatch.setattr("analysis.bounds.brackets._MOST_HINDSIGHT_RUNS", 3)
    monkeypatch.setattr("analysis.bounds.trials._PILOT_WORK", 1)


def caveats_of(found):
    return " ".join(ladder_section(found).caveats)


def test_on_vpp50_the_planner_is_within_two_percent_of_the_causal_bound(monkeypatch):
    monkeypatch.setattr(solve, "MOST_RUNS", 40)  # of one cycle each, and skewed
    found = ladder("vpp50", 1)
    ends = found.bracket
    assert (ends.lower_bound, ends.scheduler, ends.horizon) == ("causal", "planner", "long run")
    assert ends.quotas and ends.feasible
    assert 0 < ends.width.mean < 0.02 and ends.width.half_width < 0.02
    assert ends.width.mean == pytest.approx(1 - ends.lower.mean / ends.upper.mean)
    causal = found.by_kind["causal"].cost  # one meaning: the lower 95% limit
    assert f"J* lies between {causal:.4g} per slot, by the causal" in ladder_section(found).headline
    skewed = any(e.skewed for e in (ends.lower, ends.upper, ends.width))
    assert ("approximate" in caveats_of(found)) == skewed


def test_with_slow_fades_and_a_binding_quota_it_holds_the_known_optimum(monkeypatch):
    monkeypatch.setattr("analysis.bounds.brackets._LONG_RUN", 200_000)
    found = bracket(CASES / "slow-fades.yaml", exact=False)
    assert found.lower.low < 1.119318 < found.upper.high
    assert found.scheduler == "planner" and found.width.mean < 0.08
    assert found.causal.quota_multipliers["Low"] == pytest.approx(5.18, rel=0.02)


@pytest.mark.parametrize("horizon", ["long run", "run"])
@pytest.mark.parametrize("onset", [1e-7, 1e-6])
def test_an_outage_that_few_runs_draw_does_not_move_the_ends(onset, horizon):
    """Messages wait out the outage, so the optimum is a slot's wait for each: 0.0005."""
    moves = {"keys.supply.transitions": [[1 - onset, onset], [0.02, 0.98]]}
    scenario = load_scenario(CASES / "rare-outage.yaml").override(moves)
    found = bracket(scenario, horizon=horizon)
    assert 0.00049 < found.lower.low <= 0.000501 < found.upper.high
    assert found.upper.mean == pytest.approx(0.0005, rel=0.01)


def rarely(usual, rare, onset, end):
    states = [{"values": [value], "probs": [1]} for value in (usual, rare)]
    moves = [[1 - onset, onset], [end, 1 - end]]
    return {"kind": "markov", "states": states, "transitions": moves}


@pytest.mark.parametrize(
    ("arrivals", "supply_bits", "quota"),
    [((1, 1), (1, 2), 0), ((1, 3), (2, 2), 0), ((1, 1), (2, 0), 0.99)],
    ids=["more key", "a burst", "an outage that breaks the quota"],
)
def test_it_allows_for_a_state_that_no_run_reaches(arrivals, supply_bits, quota):
    """The state holds 2% of the time, in stays of ten million slots."""
    traffic, supply = (
        rarely(*pair, 2e-9, 1e-7) if len(set(pair)) > 1 else {"kind": "sequence", "values": pair}
        for pair in (arrivals, supply_bits)
    )
    only = {"name": "A", "critical": True, "deadline_ms": 100, "key_bits": 2, "quota": quota}
    only |= {"delay_weight": 0, "drop_weight": 1, "arrivals": traffic}
    keys = {"capacity_bits": 20, "supply": supply}
    found = bracket({"classes": [only], "keys": keys, "duration_s": 60}, exact=False)
    losses = [max(0, count - bits / 2) for count, bits in zip(arrivals, supply_bits, strict=True)]
    assert found.lower.low <= (50 * losses[0] + losses[1]) / 51 + 1e-6
    assert found.upper.high >= (50 * losses[0] + losses[1]) / 51
    assert bool(found.feasible) == (quota == 0)


def test_the_upper_limit_allows_for_a_costly_batch_that_no_run_draws():
    batch = {"kind": "pmf", "values": [0, 9], "probs": [1 - 1e-8, 1e-8]}
    changes = {"arrivals": batch, "drop_weight": 1e7, "deadline_ms": 100, "quota": 0}
    scenario = load_scenario("tiny").override({f"classes.Bulk.{k}": v for k, v in changes.items()})
    assert bracket(scenario, exact=False).upper.high > 5 * 1e-8 * 1e7  # the store pays for 4 of 9


def test_a_stretch_holds_whole_cycles_of_batches_that_seldom_coincide():
    """Without key every message is lost."""
    changes = {"terminals": 50, "keys.supply": {"kind": "constant", "rate_bps": 0}}
    changes |= {"keys.capacity_bits": 1, "keys.initial_bits": 0}
    for name, period_s in ("Urgent", 360), ("Bulk", 260):
        changes[f"classes.{name}.arrivals"] = {"kind": "batch", "period_s": period_s}
        changes[f"classes.{name}.quota"] = 0
    found = bracket(load_scenario("tiny").override(changes), exact=False)
    assert found.lower.low == pytest.approx(50 * (10 / 3600 + 2 / 2600))


def test_the_lower_end_is_never_below_the_fluid_bound():
    batches = {"kind": "batch", "period_s": 5, "per_terminal": 35}
    changes = {"classes.Bulk.arrivals": batches, "classes.Bulk.deadline_ms": 5000, "terminals": 1}
    scenario = load_scenario("tiny").override(
        changes | {"keys.supply": {"kind": "constant", "rate_bps": 20}}
    )
    found = bracket(scenario, exact=False)
    assert fluid_bound(scenario).cost <= found.lower.low <= found.upper.high


class SendsNothing(Scheduler):
    def send(self, slot):
        pass


def test_a_users_scheduler_competes_but_must_meet_the_quotas_and_not_see_the_future(monkeypatch):
    monkeypatch.setattr("analysis.bounds.brackets._LONG_RUN", 10_000)
    monkeypatch.setattr("analysis.bounds.trials.COMPARED", ())
    found = bracket("tiny", exact=False, policies=[SendsNothing, "priority"])
    assert found.scheduler == "priority" and found.upper.low < 0.798941 < found.upper.high
    with pytest.raises(InputError, match="does not bound J"):
        bracket("tiny", policies=["ideal"])


def test_if_no_scheduler_meets_the_quotas_the_answer_leads_with_that(monkeypatch):
    monkeypatch.setattr("analysis.bounds.trials.COMPARED", ("priority",))
    changes = {"duration_s": 10, "classes.Urgent.quota": 0.95}
    found = ladder(load_scenario("tiny").override(changes), 1, exact=False)
    assert math.isinf(found.bracket.upper.mean) and found.bracket.feasible is None
    assert ladder_section(found).headline.startswith("No scheduler that was tried is seen to meet")


def test_where_the_states_are_few_it_is_the_exact_optimum():
    found = bracket("tiny")
    assert (found.horizon, found.quotas, found.lower.mean) == (
        "long run", True, exact_bound("tiny").cost
    )  # fmt: skip
    assert found.width.mean == 0


def test_with_a_cut_off_it_is_for_a_run_and_counts_the_outage():
    scenario = load_scenario("tiny").override({"duration_s": 10, "keys.cut_off_s": [2, 6]})
    found = bracket(scenario)
    plain = compare(scenario, [found.scheduler], range(1000, 1040)).estimate(found.scheduler)
    assert found.horizon == "run" and 1.5 < found.lower.mean < plain.low
    assert abs(found.upper.mean - plain.mean) < 2 * (plain.half_width + found.upper.half_width)


def test_with_ample_key_the_ends_meet():
    changes = {"keys.supply": {"kind": "regimes", "rate_bps": 3000}, "keys.capacity_bits": 600}
    found = bracket(load_scenario("tiny").override(changes | {"duration_s": 10}), horizon="run")
    assert found.upper == found.lower and found.width.high == 0


def test_a_binding_quota_raises_both_ends():
    scenario = load_scenario("stationary").override({"duration_s": 1000})
    found = bracket(scenario, horizon="run")
    assert found.quotas and found.holds_with_quotas
    assert fluid_bound(scenario, quotas=False).cost < found.lower.low < found.upper.low
    plain = compare(scenario, [found.scheduler], range(1000, 1040)).estimate(found.scheduler)
    assert found.upper.low < plain.high and found.width.mean < 0.05
    assert not found.turns or sum(found.turns.values()) == pytest.approx(1)


def test_a_measured_log_is_bracketed_from_hindsight(tmp_path):
    (log := tmp_path / "link.csv").write_text("time_s,rate_bps\n0,20\n20,5\n40,20\n")
    supply = {"kind": "log", "file": str(log)}
    found = ladder(load_scenario("tiny").override({"keys.supply": supply, "duration_s": 50}), 1)
    assert (found.bracket.lower_bound, found.bracket.runs) == ("hindsight", 3)
    assert found.bracket.lower.low < found.runs.free[0].cost
    assert found.bracket.lower.mean < found.bracket.upper.mean
    assert "measured log" in found.left_out["causal"]
    assert "This is not J*" in caveats_of(found)
    with pytest.raises(InputError, match="one history"):
        bracket(
            load_scenario("tiny").override({"keys.supply": supply, "duration_s": 50}),
            horizon="long run",
        )


def test_a_bound_above_what_a_scheduler_paid_is_an_error(monkeypatch):
    monkeypatch.setattr(solve.RelaxedProblem, "cost_at", lambda *_: 1e3)
    with pytest.raises(SolverError, match="is above what"):
        bracket("stationary", exact=False)


def test_the_command_gives_the_lower_limit_and_no_certificate(capsys, tmp_path):
    command = ["bound", "tiny", "--set", "duration_s=20", "--kind", "causal"]
    assert run([*command, "--runs", "12", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["cost"] == pytest.approx(answer["estimate"]["low"])
    assert answer["estimate"]["runs"] == 12
    assert run([*command, "--certificate", str(tmp_path / "proof.json")]) == 2
    assert "no certificate" in capsys.readouterr().err


def test_a_run_whose_bound_is_above_the_bracket_is_explained():
    scenario = load_scenario("tiny").override({"duration_s": 10, "keys.cut_off_s": [2, 6]})
    costs = compare(scenario, ["priority"], 30).values("priority")
    for seed, dear in (int(costs.argmax()), True), (int(costs.argmin()), False):
        found = ladder(scenario, [seed])
        assert (found.runs.mean.mean > found.bracket.upper.mean) == dear
        assert ("dearer by chance" in caveats_of(found)) == dear


def test_the_long_run_optimum_is_told_apart_from_the_bracket_of_a_run_with_a_cut_off():
    scenario = load_scenario("tiny").override({"duration_s": 10, "keys.cut_off_s": [2, 6]})
    found = ladder(scenario, 1)
    assert found.exact.cost == exact_bound("tiny").cost < found.bracket.lower.low
    assert "long run, which leaves out keys.cut_off_s" in caveats_of(found)


def test_quotas_that_the_store_cannot_meet_lead_the_answer():
    scenario = load_scenario("tiny").override(INFEASIBLE)
    found = ladder(scenario, 1)
    assert (found.bracket.feasible, found.bracket.quotas) == (False, False)
    assert found.bracket.lower.mean == pytest.approx(exact_bound(scenario, quotas=False).cost)
    assert ladder_section(found).headline.startswith("The quotas cannot be met")
    assert not bracket(scenario, exact=False).feasible
    assert "The exact problem is infeasible: with this store" in caveats_of(found)


def test_the_runs_that_choose_the_penalty_are_not_those_that_measure_it(monkeypatch):
    scenario, drawn = load_scenario("tiny").override({"duration_s": 1}), []
    monkeypatch.setattr(
        solve, "make_trace", lambda *args: drawn.append(args[1]) or make_trace(*args)
    )
    solve.Relaxation.of(scenario, judged_on=range(1000, 1010))
    assert min(drawn) >= 1010


def test_turns_meet_a_quota_exactly_and_need_one_scheduler_with_clear_slack():
    noise = np.resize([-0.01, 0.01], 10)
    costs, excess = np.array([1 - noise, 3 - noise]), np.array([0.1 + noise, noise - 0.3])
    shares, by_run = best_turns(costs, excess[..., None])
    assert shares == pytest.approx([0.75, 0.25]) and by_run == pytest.approx(1.5 + 4 * noise)
    assert best_turns(costs, excess[..., None] + 0.299)[1].min() == math.inf


def one_class(supply, capacity_bits, **fields):
    only = {"name": "A", "critical": True, "deadline_ms": 100, "key_bits": 2, "delay_weight": 0}
    only |= {"drop_weight": 1, "arrivals": {"kind": "sequence", "values": [1]}} | fields
    keys = {"capacity_bits": capacity_bits, "supply": supply}
    return load_scenario({"classes": [only], "keys": keys, "duration_s": 60})


@pytest.mark.parametrize(("quota", "met"), [(0.89, True), (0.9005, False)])
def test_a_quota_just_out_of_reach_does_not_pass_as_met(quota, met):
    """No message can be paid for from the store, so exactly 90% go."""
    supply = {"kind": "pmf", "values": [0, 4], "probs": [0.1, 0.9]}
    found = bracket(one_class(supply, 1, quota=quota), exact=False)
    assert bool(found.feasible) == met
    assert (
        found.upper.low < 0.1 < found.upper.high
        if met
        else not found.quotas or found.width.low == 1
    )


@pytest.mark.parametrize(
    "arrivals",
    [{"kind": "poisson", "rate_per_s": 1e-7}, {"kind": "faults", "mean_interval_s": 5e7}],
)
def test_the_upper_limit_allows_for_arrivals_that_no_run_draws(arrivals):
    """Without key each is lost, and either kind brings 1e-8 a slot."""
    scenario = one_class({"kind": "constant", "rate_bps": 0}, 1, arrivals=arrivals, drop_weight=1e8)
    assert bracket(scenario, exact=False).upper.high >= 1 - 1e-9


def test_the_long_run_does_not_live_off_the_store_that_a_stretch_starts_with():
    """Half the messages can go, and the store alone would pay for a tenth of a stretch's."""
    found = bracket(one_class({"kind": "constant", "rate_bps": 10}, 8_000), exact=False)
    assert found.causal.cost == pytest.approx(0.5, abs=1e-3) and found.causal.cost <= 0.5


def test_with_the_whole_store_in_reserve_the_bracket_is_narrow():
    scenario = load_scenario("tiny").override({"keys.reserve_bits": 12, "classes.Bulk.quota": 0})
    found, optimum = bracket(scenario, exact=False), exact_bound(scenario).cost
    assert 0.95 * optimum < found.lower.low < optimum < found.upper.high


def test_a_run_too_short_to_cost_what_the_long_run_does_is_told_apart():
    for duration_s, short in (0.1, True), (60, False):
        found = ladder(load_scenario("tiny").override({"duration_s": duration_s}), 2)
        assert ("can cost less" in ladder_section(found).headline) == short


def test_the_upper_end_does_not_live_off_a_store_that_one_lucky_pilot_filled():
    """Idle spells fill the store, which then outlasts a run of a busy one, but not the spell."""
    states = [{"values": [count], "probs": [1]} for count in (0, 2)]
    moves = [[1 - 1 / 180_000, 1 / 180_000], [1 / 60_000, 1 - 1 / 60_000]]
    spells = {"kind": "markov", "states": states, "transitions": moves}
    meter = {"name": "M", "critical": True, "deadline_ms": 100, "key_bits": 8, "arrivals": spells}
    keys = {"capacity_bits": 320_000, "supply": {"kind": "constant", "rate_bps": 80}}
    classes = [meter | {"delay_weight": 0, "drop_weight": 1}]
    found = bracket({"duration_s": 60, "classes": classes, "keys": keys}, exact=False)
    assert found.lower.low <= 0.1359 <= found.upper.high  # the on-off fluid queue's closed form


def test_both_ends_allow_for_a_store_that_no_run_empties():
    supply = {"kind": "pmf", "values": [0, 2], "probs": [0.3, 0.7]}
    arrivals = {"kind": "pmf", "values": [0, 1], "probs": [0.55, 0.45]}
    scenario = one_class(supply, 36, arrivals=arrivals, delay_weight=0.01, drop_weight=1e7)
    found, optimum = bracket(scenario, exact=False), exact_bound(scenario).cost
    assert optimum > 2 * 0.45 * 0.01  # most of it is the losses
    assert found.lower.low < optimum < found.upper.high < 3 * optimum
    assert causal_bound(scenario.override({"duration_s": 4000}), runs=10).cost < optimum


@pytest.mark.parametrize("spells", [2, 5, 10, 25])
def test_the_allowance_covers_what_runs_with_few_fades_lack_of_them(spells):
    """Key is missing in 1 slot of 31. The fades of all runs are a Poisson number of spells."""
    onset, rng = spells / (10 * 360_000), np.random.default_rng(spells)
    scenario = one_class(rarely(4, 0, onset, 30 * onset), 12).override({"duration_s": 36_000})
    seen = rng.gamma(rng.poisson(spells, 4000)) / spells / 31
    missed = solve.Unvisited.of(scenario, 10).share
    assert np.mean(seen + missed >= 1 / 31 - 1e-9) > 0.85  # the runs' interval adds to that
    assert missed <= 1 / 31 + 1e-9
