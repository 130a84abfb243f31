"""Programs against the fast solvers, the simulator, closed forms and finite differences."""

import json
import pickle
import re

import cvxpy as cp
import highspy
import numpy as np
import pytest
from hypothesis import given, strategies as st

from lyapunov_qkd import load_scenario, make_trace, simulate
from lyapunov_qkd.errors import InputError, SolverError, TooLargeError
from oracle import check_certificate, export_mps, fluid_bound, hindsight_bound, program
from oracle.kinds import KINDS
from tests.oracle.shared import AES, BINDING, CONFLICTING, pmf, tiny
from tests.strategies import scenarios, seeded

FOUR = ["fluid", "static", "exact", "hindsight"]
SMALL = {"duration_s": 20, "classes.Bulk.deadline_ms": 200, "keys.capacity_bits": 8}
each_kind = pytest.mark.parametrize("kind", FOUR)


def aes_cap(lp, share, extra=0.0):
    return cp.sum(lp.aes) <= share * cp.sum(lp.served) + extra


@each_kind
@seeded(12)
@given(scenarios(2, 2, 1, capacity=6, slots=30) | scenarios(2, 1, 2, capacity=6, slots=30))
def test_a_quota_written_by_hand_gives_the_built_in_value(kind, scenario):
    exactly = {"tolerance": 0} if kind == "hindsight" else {}
    bound = KINDS[kind].solver()(scenario, quotas=True, **exactly)
    lp = program(scenario, kind, quotas=False)
    by_hand = lp.solve([lp.discarded <= (1 - scenario.table.quota) * lp.arrivals])
    assert by_hand.feasible == bound.feasible
    assert by_hand.cost == pytest.approx(bound.cost, abs=1e-6)
    assert not by_hand.certified


@pytest.mark.parametrize(
    ("kind", "changes", "cost"),
    [
        ("fluid", BINDING, 1.1487),
        ("static", AES, 1.9749),
        ("exact", BINDING, 1.381387),
        ("exact", CONFLICTING, None),
        ("static", BINDING, None),
        ("fluid", {"classes.Bulk.quota": 1}, None),
    ],
)
def test_an_unchanged_program_is_certified(kind, changes, cost):
    found = program(scenario := tiny(changes), kind).solve()
    assert found.cost == pytest.approx(cost, abs=1e-6)
    assert (found.certified, found.label, found.feasible) == (True, "certified", cost is not None)
    assert check_certificate(found.certificate, scenario).valid


@each_kind
def test_a_changed_program_is_not_certified_and_stays_as_it_was(kind):
    lp = program(tiny(AES, SMALL), kind)
    before = lp.solve()
    for change in {"constraints": [aes_cap(lp, 0.05)]}, {"objective": cp.sum(lp.key_bits)}:
        found = lp.solve(**change)
        assert found.cost > before.cost + 0.01
        assert (found.certified, found.certificate) == (False, None)
        for text in str(found), repr(found), found._repr_html_(), json.dumps(found.to_dict()):
            assert "not certified" in text
    assert (lp.solve().cost, before.certified) == (pytest.approx(before.cost), True)


@each_kind
def test_forbidding_aes_gives_the_scenario_without_it(kind):
    lp = program(tiny(AES, SMALL), kind)
    assert lp.solve(lp.aes == 0).cost == pytest.approx(program(tiny(SMALL), kind).solve().cost)


@each_kind
def test_the_expressions_are_in_messages_a_slot(kind):
    """With ample key every message is sent by OTP after one slot."""
    lp = program(scenario := tiny(AES, SMALL, {"keys.supply": pmf({9: 1})}), kind)
    found, sent = lp.solve(), np.array([0.4, 0.7])
    if kind == "hindsight":
        sent = make_trace(scenario).arrivals[:-1].sum(axis=0) / scenario.slots
    assert np.array([found.otp, found.waiting]) == pytest.approx(np.array([sent, sent]))
    assert np.array([found.aes, found.discarded]) == pytest.approx(np.zeros((2, 2)))
    assert lp.key_bits.value == pytest.approx([2, 3] * sent)
    assert found.cost == pytest.approx([0.1, 0.05] @ sent)


@each_kind
@pytest.mark.parametrize("goal", ["cost", "linear", "concave"])
def test_a_users_dual_is_the_slope_of_the_objective(kind, goal):
    lp, step = program(tiny(AES, SMALL), kind), 1e-3
    objective, sign = {
        "cost": (None, -1),
        "linear": (cp.Maximize(1000 * cp.sum(lp.served)), 1),
        "concave": (cp.Maximize(cp.sum(cp.log(lp.served))), 1),
    }[goal]
    less, more = (lp.solve([aes_cap(lp, 0.03, e)], objective).objective for e in (-step, step))
    found = lp.solve({"cap": (cap := aes_cap(lp, 0.03))}, objective)
    assert found.duals["cap"] == pytest.approx(sign * (more - less) / (2 * step), rel=0.02)
    assert found.duals["cap"] == pytest.approx(cap.dual_value)
    assert found.duals["cap"] > 0


@pytest.mark.parametrize("weight", [1, 1e-7, 1e9])
def test_the_fluid_duals_are_its_prices_in_the_users_units(weight):
    """Key is taken from Urgent to meet Bulk's quota, so Urgent's last message sets its price."""
    changes = {"keys.supply.values": [0, 2000, 5000], "keys.capacity_bits": 12_000}
    for c in tiny().classes:
        changes[f"classes.{c.name}.key_bits"] = 1000 * c.key_bits
        changes[f"classes.{c.name}.drop_weight"] = weight * c.drop_weight
        changes[f"classes.{c.name}.delay_weight"] = weight * c.delay_weight
    duals, price = program(tiny(BINDING, changes), "fluid").solve().duals, (10 - 0.1) / 2000
    assert duals["key"] / weight == pytest.approx(price)
    assert duals["quota"] / weight == pytest.approx([0, 0.05 + 3000 * price - 2])
    assert duals["arrivals"] / weight == pytest.approx([-10, -0.05 - 3000 * price])


@each_kind
def test_the_quota_dual_is_the_saving_for_one_more_discard_a_slot(kind):
    def solved(quota):
        changes = {"classes.Bulk.quota": quota, "classes.Urgent.quota": 0}
        lp = program(tiny(SMALL, changes, {"keys.supply.values": [0, 3, 4]}), kind, quotas=True)
        return lp.solve(), lp.arrivals[1]

    quota = 0.62 if kind == "static" else 0.85
    (found, arrivals), (looser, _) = solved(quota), solved(quota - 1e-4)
    slope = (found.cost - looser.cost) / (1e-4 * arrivals)
    assert found.duals["quota"] == pytest.approx([0, slope], rel=1e-3)
    assert slope > 0


def test_the_hindsight_key_duals_are_prices_that_certify_the_bound():
    found = program(scenario := tiny(SMALL), "hindsight", seed=4).solve()
    prices = {"key_prices": found.duals["key"].clip(min=0), "price_slots": [1] * scenario.slots}
    proof = found.certificate.model_copy(
        update={"evidence": {**found.certificate.evidence, **prices}}
    )
    assert check_certificate(proof, scenario).recomputed == pytest.approx(found.cost)
    assert found.cost == pytest.approx(hindsight_bound(scenario, seed=4, tolerance=0).cost)


def test_proportional_fairness_has_its_closed_form():
    """Until a class has all it wants, each gets the same share of the key."""
    lp = program(tiny({"keys.supply": pmf({0: 0.6, 3: 0.4})}), "fluid", quotas=False)
    found = lp.solve(objective=cp.Maximize(cp.sum(cp.log(lp.served))))
    assert found.otp == pytest.approx([0.6 / 2, 0.6 / 3], rel=1e-3)
    assert found.duals["key"] == pytest.approx(1 / 0.6, rel=1e-3)
    assert found.objective == pytest.approx(np.log(0.3 * 0.2))


@each_kind
def test_an_impossible_constraint_gives_no_cost(kind):
    lp = program(tiny(SMALL), kind)
    found = lp.solve([lp.served >= 0.97 * lp.arrivals])
    assert (found.cost, found.feasible, found.status) == (None, False, "infeasible")
    assert "is infeasible (not certified" in str(found)


def test_a_users_own_variables_may_be_integers():
    lp, chosen = program("tiny", "fluid", quotas=False), cp.Variable(2, boolean=True)
    found = lp.solve([lp.served == cp.multiply(lp.arrivals, chosen)])
    assert found.cost == pytest.approx(0.4 * 0.1 + 0.7 * 2)
    assert found.duals == {}


@pytest.mark.parametrize("kind", ["fluid", "hindsight"])
@seeded(2)
@given(st.booleans())
def test_classes_that_never_arrive(kind, both):
    silent = ["Bulk", "Urgent"][: 1 + both]
    scenario = tiny(SMALL, {f"classes.{name}.arrivals": pmf({0: 1}) for name in silent})
    found = program(scenario, kind, quotas=True).solve()
    assert found.certified
    assert (found.otp[1], found.duals["quota"][1], found.cost == 0) == (0, 0, both)


def test_a_wrong_statement_of_the_lp_is_caught_by_the_certificate():
    lp = program("tiny", "fluid")
    vars(lp)["cost"] = 0.9 * lp.cost
    with pytest.raises(SolverError, match="is above"):
        lp.solve()
    vars(lp)["cost"] = 2 * lp.cost
    assert lp.solve().label == f"not certified: only {fluid_bound('tiny').cost:.7g} is proved"


def test_mistakes_are_named():
    lp, other = program("tiny", "fluid"), program("tiny", "fluid")
    for arguments, message in [
        ({"constraints": [other.aes <= 0]}, "another program"),
        ({"objective": other.cost}, "another program"),
        ({"constraints": [lp.aes[0] / lp.served[0] <= 0.2]}, "'0' is not convex.*ratio"),
        ({"constraints": [lp.aes <= 1, True]}, "'1' is a bool"),
        ({"constraints": lp.aes}, "give one comparison"),
        ({"constraints": {"quota": lp.aes <= 0}}, "another name"),
        ({"constraints": [lp.aes <= cp.Parameter(name="cap")]}, "cap has no value"),
        ({"objective": cp.Minimize(cp.log(lp.served[0]))}, "objective is not convex"),
        ({"objective": lp.served}, "one number"),
        ({"objective": lp.cost + cp.Variable()}, "unbounded"),
    ]:
        with pytest.raises(InputError, match=message):
            lp.solve(**arguments)
    with pytest.raises(InputError, match="not about one run"):
        program("tiny", "exact", seed=1)
    with pytest.raises(InputError, match="fluid"):
        program("tiny", "fluids")
    with pytest.raises(InputError, match="max_variables"):
        program("tiny", "exact", max_variables=0)


def refusal(scenario, kind, **options):
    with pytest.raises(TooLargeError) as error:
        program(scenario, kind, **options)
    return str(error.value)


@pytest.mark.parametrize("preset", ["vpp50", "vpp200", "stationary"])
def test_the_run_that_a_refusal_names_fits(preset):
    duration_s = float(re.search(r"duration_s to ([\d.]+)", refusal(preset, "hindsight"))[1])
    program(load_scenario(preset).override({"duration_s": duration_s}), "hindsight")
    refusal(load_scenario(preset).override({"duration_s": 1.5 * duration_s}), "hindsight")


@pytest.mark.parametrize(
    "changes", [{"keys.capacity_bits": 9000}, {"classes.Bulk.deadline_ms": 1000}]
)
def test_the_store_and_deadlines_that_a_refusal_names_fit(changes):
    def written_out(scenario):
        with pytest.raises(TooLargeError) as error:
            program(scenario, "exact").problem()
        return str(error.value)

    text = written_out(scenario := tiny(AES, changes, {"keys.initial_bits": 0}))
    bits = int(re.search(r"capacity_bits of (\d+)|$", text)[1] or 12)
    changes = {"keys.capacity_bits": bits}
    for longest in re.findall(r"deadline_ms above (\d+)", text):
        for c in scenario.classes:
            changes[f"classes.{c.name}.deadline_ms"] = min(c.deadline_ms, int(longest))
    lp = program(scenario.override(changes), "exact")
    assert 10_000 < sum(variable.size for variable in lp.variables.values()) <= 100_000
    written_out(scenario.override(changes | {"keys.capacity_bits": 2 * bits}))


def test_the_batch_that_a_refusal_names_fits():
    def with_batches(size):
        return tiny(AES, {"classes.Bulk.arrivals": pmf({size: 1}), "keys.supply": pmf({9999: 1})})

    text = refusal(with_batches(900), "static", max_variables=1000)
    batch = int(re.search(r"more than (\d+) arrivals", text)[1])
    program(with_batches(batch), "static", max_variables=1000)
    refusal(with_batches(batch + 1), "static", max_variables=1000)


@each_kind
def test_an_export_is_the_same_lp(kind, tmp_path):
    export_mps(scenario := tiny(AES, SMALL), kind, tmp_path / "lp.mps", quotas=True)
    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(tmp_path / "lp.mps"))
    solver.run()
    lp = program(scenario, kind, quotas=True)
    assert solver.getObjectiveValue() == pytest.approx(lp.solve().cost)
    assert solver.getNumCol() == sum(variable.size for variable in lp.variables.values())


@each_kind
def test_an_equalitys_dual_is_for_its_right_side_whatever_stands_there(kind):
    lp = program(tiny(AES | SMALL), kind, quotas=False)
    shares, step = np.array([0, 0.1]), np.array([0, 1e-3])
    found = lp.solve({"share": lp.aes == cp.multiply(shares, lp.served)})
    moved = lp.solve([lp.aes - step == cp.multiply(shares, lp.served)])
    assert found.duals["share"][1] == pytest.approx((found.cost - moved.cost) / 1e-3, rel=1e-3)


@each_kind
def test_a_small_objective_has_the_same_solution(kind):
    lp = program(tiny(AES | SMALL), kind, quotas=False)
    usual, small = (
        lp.solve({"bits": cp.sum_squares(lp.key_bits) <= 0.3}, unit * lp.cost) for unit in (1, 1e-9)
    )
    assert small.cost == pytest.approx(usual.cost, rel=1e-5)
    assert small.duals["bits"] == pytest.approx(1e-9 * usual.duals["bits"], rel=1e-2, abs=0)


@pytest.mark.parametrize("kind", FOUR[:3])
@pytest.mark.parametrize("rate", [1e-8, 1e-10])
def test_a_constraint_on_a_rare_class_is_held(kind, rate):
    rare = {"kind": "pmf", "values": [0, 1], "probs": [1 - rate, rate]}
    lp = program(tiny(SMALL | {"classes.Urgent.arrivals": rare}), kind, quotas=False)
    for sent in lp.served[0], cp.maximum(lp.otp, lp.aes)[0]:
        found = lp.solve([cap := sent <= 0.25 * rate])
        assert found.discarded[0] / rate == pytest.approx(0.75, rel=1e-5)
        assert cap.dual_value == found.duals["0"] > 0
    assert not lp.solve([lp.served[0] >= 1.5 * rate]).feasible


def test_an_objective_may_hold_what_is_no_function_of_the_rates():
    lp, slack = program("tiny", "fluid"), cp.Variable()
    limit = lp.served[0] <= 0.3
    objective = lp.cost + cp.abs(slack) + cp.transforms.indicator([limit])
    assert lp.solve(objective=objective).cost == pytest.approx(lp.solve([limit]).cost)


def fairest(lp):
    least = cp.Variable()
    return [lp.served >= least * lp.arrivals], cp.Maximize(least)


def random_change(lp, seed):
    """Rows of either sign that a nearby point meets, and an objective of either sign."""
    rng, rates = np.random.default_rng(seed), cp.hstack([lp.otp, lp.aes, lp.discarded, lp.waiting])
    lp.solve()
    rows = rng.normal(size=(3, rates.size))
    limits = rows @ rates.value + rng.normal(0, 0.1, 3)
    goal = lp.cost + rng.normal(size=rates.size) @ rates
    return [rows[:2] @ rates <= limits[:2], rows[2] @ rates - limits[2] == 0], goal


@seeded(8)
@given(scenarios(2, 2, 1, capacity=8, slots=30), st.integers(0, 1000))
def test_mixing_policies_gives_the_value_of_the_lp_written_out(scenario, seed):
    lp = program(scenario, "exact", quotas=False)
    for change in random_change(lp, seed), fairest(lp):
        try:
            found = lp.solve(*change)
        except InputError:  # without arrivals no share is the least
            assert not lp.arrivals.any()
            continue
        direct = lp.problem(*change)
        direct.solve(cp.CLARABEL)
        assert found.status == direct.status
        assert not found.feasible or found.objective == pytest.approx(direct.value, abs=2e-6)


def test_the_scheduler_of_a_changed_program_has_its_rates():
    """The LP of these 4,016 states is never written out."""
    scenario = tiny(AES, {"keys.capacity_bits": 250, "duration_s": 20_000})
    lp = program(scenario, "exact", max_variables=1)
    found = lp.solve([aes_cap(lp, 0.05), lp.waiting[1] >= 0.9])
    assert (found.status, found.waiting[1]) == ("optimal", pytest.approx(0.9))
    assert found.aes.sum() == pytest.approx(0.05 * (found.aes + found.otp).sum())
    run = simulate(scenario, pickle.loads(pickle.dumps(found)).scheduler)
    sent = np.array([[c.served, c.served_aes] for c in run.classes.values()]) / run.slots
    assert pytest.approx(np.array([found.otp + found.aes, found.aes]), abs=0.006) == sent.T
    assert run.cost == pytest.approx(found.cost, rel=0.03)
    with pytest.raises(TooLargeError, match="no solver for this kind of program at this size"):
        lp.solve(objective=cp.Maximize(cp.sum(cp.log(lp.served))))
    assert "4,016 states" in repr(lp)
    assert "quota" in lp._repr_html_()


def test_a_constraint_on_the_flows_is_written_out_and_gives_no_scheduler():
    lp = program(tiny(SMALL), "exact")
    found = lp.solve([cp.sum(lp.variables["admission"]) <= 2])
    assert found.cost == pytest.approx(lp.solve().cost)
    with pytest.raises(InputError, match="linear in the rates"):
        _ = found.scheduler


@pytest.mark.parametrize("kind", ["fluid", "exact"])
def test_infeasible_unbounded_and_no_solver_are_told_apart(kind):
    lp = program(tiny(SMALL), kind)
    free, whole, too_many = (
        cp.Variable(),
        cp.Variable(integer=True),
        lp.served >= 0.97 * lp.arrivals,
    )
    for gain in free, whole, cp.log(free), cp.sqrt(free):
        with pytest.raises(InputError, match="is unbounded"):
            lp.solve(objective=lp.cost - gain)
        assert lp.solve([too_many], lp.cost - gain).status == "infeasible"
    assert lp.solve([lp.aes >= 1, lp.aes <= 0]).status == "infeasible"
    with pytest.raises(InputError, match=r"no solver.*integer"):
        lp.solve([lp.served[0] <= whole], cp.Maximize(cp.sum(cp.log(lp.served))))
