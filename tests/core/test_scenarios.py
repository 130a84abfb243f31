import pickle
import re

import pytest
import yaml
from pydantic import ValidationError

import lyapunov_qkd as lq
from lyapunov_qkd.scenario.loading import PRESETS


def load(folder, text, name="mine.yaml"):
    (folder / name).write_text(text, encoding="utf-8")
    return lq.load_scenario(folder / name)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("defaults", [True, False])
def test_a_scenario_survives_yaml_and_pickle(tmp_path, preset, defaults):
    scenario = lq.load_scenario(preset).override({"schedulers.dpp.V": 3})
    assert load(tmp_path, lq.scenario_to_yaml(scenario, defaults=defaults)) == scenario
    assert hash(pickle.loads(pickle.dumps(scenario))) == hash(scenario)


def test_a_scenario_cannot_be_changed():
    scenario = lq.load_scenario("tiny").override({"schedulers.dpp.V": 3})
    with pytest.raises(ValidationError, match="frozen"):
        scenario.keys.capacity_bits = 1
    with pytest.raises(TypeError, match="override"):
        scenario.schedulers["dpp"]["V"] = 1


def test_vpp200_is_four_times_vpp50():
    small, large = lq.load_scenario("vpp50"), lq.load_scenario("vpp200")
    assert small.mean_arrivals @ small.table.otp_bits / small.slot_s == pytest.approx(51_701.33)
    assert small.table.horizon.tolist() == [1, 10, 50, 300, 600]
    assert (large.mean_arrivals / small.mean_arrivals).tolist() == pytest.approx([16, 4, 4, 4, 4])
    assert large.mean_supply_bits == pytest.approx(4 * small.mean_supply_bits)
    assert large.keys.start_bits == 4 * small.keys.start_bits == 8_000_000


def test_slots_and_horizons_use_the_decimals_as_written():
    changes = {"slot_ms": 0.1, "duration_s": 0.0003, "classes.Bulk.deadline_ms": 0.3}
    scenario = lq.load_scenario("tiny").override(changes)
    assert (scenario.slots, scenario.table.horizon[1]) == (3, 3)


def test_extends_overrides_key_by_key_and_replaces_a_process_whole(tmp_path):
    (tmp_path / "base").mkdir()
    (tmp_path / "base" / "link.csv").write_text("t_s,rate_bps\n0,100\n10,200\n")
    base = "extends: vpp50\nduration_s: 20\nkeys: {supply: {kind: log, file: link.csv}}"
    load(tmp_path, base, "base/link.yaml")
    child = "extends: base\\link.yaml\nterminals: 100\nkeys: {reserve_bits: 5}\n"
    scenario = load(tmp_path, child + "classes: [{name: Log, quota: 0.1}]")
    assert (scenario.name, scenario.keys.capacity_bits, scenario.keys.reserve_bits) == (
        "mine",
        4e6,
        5,
    )
    assert scenario.mean_supply_bits == 15
    assert scenario.table.quota.tolist() == [0.99, 0.95, 0.8, 0.9, 0.1]
    assert scenario.mean_arrivals.tolist() == (2 * lq.load_scenario("vpp50").mean_arrivals).tolist()
    assert list(scenario.input_hashes()) == [tmp_path / "base" / "link.csv"]


def test_a_list_of_whole_classes_replaces_the_list_and_says_so():
    bulk = lq.load_scenario("tiny").classes[1]
    with pytest.warns(lq.InputWarning, match="Urgent will not be"):
        assert lq.load_scenario({"extends": "tiny", "classes": [bulk]}).classes == (bulk,)


def test_terminals_that_cannot_scale_the_traffic_are_not_ignored_silently():
    with pytest.warns(lq.InputWarning, match="Urgent, Bulk"):
        lq.load_scenario({"extends": "tiny", "terminals": 10})


BULK = "classes: {Bulk: {%s}}"
SUPPLY = "keys: {supply: {%s}}"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "keys: {capacty_bits: 5}",
            "keys.capacty_bits = 5: unknown key; did you mean 'capacity_bits'",
        ),
        ("duration: 5", "duration = 5: unknown key; did you mean 'duration_s'"),
        (
            "keys: {capacity_bits: -5}",
            "keys.capacity_bits = -5: should be greater than or equal to 0",
        ),
        (
            "keys: {capacity_bits: 2}",
            "(from preset tiny): keys.initial_bits = 6: more than the store",
        ),
        ("keys: {capacity_bits: true}", "should be a number"),
        ("keys: {capacity_bits: 1e30}", "keys.capacity_bits"),
        ("keys: 5", "keys = 5: should be a set of"),
        ("duration_s: 1e12", "over the limit of 200,000,000 slots"),
        ("duration_s: 0.01", "shorter than one slot"),
        ("duration_s: .nan", "duration_s"),
        ("format: 2", "upgrade"),
        ("clusters: 1e6", "clusters"),
        (BULK % "arrivals: {kind: batch, period_s: 1e300}", "period_s"),
        (BULK % "arrivals: {kind: batch, period_s: 1, offset_s: 1e30}", "offset_s"),
        (BULK % "deadline_ms: 50", "classes.Bulk.deadline_ms = 50: under one slot"),
        (BULK % "quota: 80", "classes.Bulk.quota = 80: should be less than or equal to 1"),
        (BULK % "key_bits: 2.5", "should be a whole number"),
        (BULK % "aes_key_bits: 9", "more than key_bits (3)"),
        (BULK % "name: Urgent", "an earlier class has this name"),
        (BULK % "arrivals: {kind: poisson, rate_per_s: 1e11}", "messages in a slot"),
        (BULK % "arrivals: {kind: periodic, period_s: 1e-9}", "over the limit"),
        (BULK % "arrivals: {kind: poison}", "did you mean 'poisson'"),
        (BULK % "arrivals: {probs: [1]}", "arrivals.kind: missing"),
        (BULK % "arrivals: {kind: batch, perod_s: 1}", "did you mean 'period_s'"),
        (
            "classes: {Blk: {quota: 0.1}}",
            "classes.Blk: there is no such class; did you mean 'Bulk'",
        ),
        ("classes: []", "classes = []"),
        (
            SUPPLY % "kind: pmf, values: [1, 2], probs: [0.5, 0.4]",
            "probs = [0.5, 0.4]: the probabilities sum to 0.9",
        ),
        (SUPPLY % "kind: pmf, values: [1, 2], probs: [1]", "2 values but 1 probs"),
        (SUPPLY % "kind: log, file: gone.csv", "gone.csv': no such file"),
        (SUPPLY % "kind: log, file: short.csv", "short.csv"),
        (SUPPLY % "kind: constant, rate_bps: 1e15", "2^53"),
        (SUPPLY % "kind: regimes, rate_bps: 1, cycle_s: 100", "raise cycle_s"),
        (
            BULK % "arrivals: {kind: mmpp, rates_per_s: [1, 2], transitions: [[1, 0], [0, 1]]}",
            "never leads",
        ),
    ],
)
def test_bad_input_names_file_field_value_and_mend(tmp_path, text, words):
    (tmp_path / "short.csv").write_text("t_s,rate_bps\n0,100\n10,200\n")
    with pytest.raises(lq.InputError, match=f"mine.yaml.*{re.escape(words)}"):
        load(tmp_path, f"extends: tiny\n{text}")


def test_a_markov_chain_with_too_many_states_is_refused_in_one_line():
    states, rows = [{"values": [1], "probs": [1]}] * 2001, [[1 / 2001] * 2001] * 2001
    supply = {"kind": "markov", "states": states, "transitions": rows}
    with pytest.raises(lq.InputError, match="2,001 states are over the limit of 2,000") as refusal:
        lq.load_scenario({"extends": "tiny", "keys": {"supply": supply}})
    assert len(str(refusal.value)) < 150


def test_broken_chains_of_files_are_refused(tmp_path):
    with pytest.raises(lq.InputError, match="extends itself"):
        load(tmp_path, "extends: mine.yaml")
    with pytest.raises(lq.InputError, match="did you mean 'vpp50'"):
        load(tmp_path, "extends: vpp5")
    for depth in range(40):
        (tmp_path / f"{depth}.yaml").write_text(f"extends: {depth + 1}.yaml")
    with pytest.raises(lq.InputError, match="limit of 32"):
        lq.load_scenario(tmp_path / "0.yaml")


def test_short_runs_get_more_seeds_unless_the_scenario_says_how_many():
    plant = lq.load_scenario("vpp50")
    day = {"duration_s": 86_400}
    assert (plant.seeds, plant.override(day).seeds) == (100, 10)
    for chosen in 10, 100:
        changed = plant.override({"seeds": chosen}).override(day)
        short = yaml.safe_load(lq.scenario_to_yaml(changed, defaults=False))
        assert changed.seeds == lq.load_scenario(short).seeds == chosen
