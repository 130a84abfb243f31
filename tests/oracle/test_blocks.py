import numpy as np
import pytest
from hypothesis import given, strategies as st

from lyapunov_qkd import load_scenario, simulate
from lyapunov_qkd.scenario.trace import Trace, make_trace
from oracle.blocks import block_delivery, delivers_blocks
from tests.strategies import scenarios, seeded

STEADY = {
    "name": "Steady",
    "critical": True,
    "deadline_ms": 200,
    "key_bits": 4,
    "aes_key_bits": 2,
    "delay_weight": 0.1,
    "drop_weight": 5,
    "quota": 0.5,
    "arrivals": {"kind": "sequence", "values": [1]},
}


def with_supply(supply, capacity_bits=50):
    keys = {"capacity_bits": capacity_bits, "initial_bits": 0, "supply": supply}
    return load_scenario({"duration_s": 10, "classes": [STEADY], "keys": keys})


def with_blocks(blocks, **changes):
    return with_supply(
        {"kind": "sequence", "values": [blocks.get(t, 0) for t in range(100)]}, **changes
    )


def test_figures_match_a_count_by_hand():
    found = block_delivery(with_blocks({10: 100, 30: 40, 80: 55}))
    assert (found.blocks, found.largest_block_bits, found.blocks_over_capacity) == (3, 100, 2)
    assert found.unavoidable_overflow_bits == 100 - 50 - 2 * 4
    # Messages of slots 0 to 7 fall due before slot 10; those of 30 to 77 within 31 to 79.
    assert (found.first_wait.length_s, found.first_wait.full_bits) == (1, 8 * 4)
    assert (found.longest_gap.start_s, found.longest_gap.length_s) == (3.1, 4.9)
    assert (found.longest_gap.quota_bits, found.longest_gap.full_bits) == (48 * 0.5 * 2, 48 * 4)
    text = " ".join(found.sentences)
    assert "at least 42 bits overflow" in text
    assert "a full store covers only the first" in text
    assert "Raise keys.initial_bits" in text


@pytest.mark.parametrize(
    ("blocks", "words"), [({}, "No key arrives"), ({0: 30}, "one block of 30 bits")]
)
def test_runs_with_no_block_or_one(blocks, words):
    found = block_delivery(with_blocks(blocks))
    assert words in found.sentences[0]
    assert found.median_gap_s is None


def test_only_a_log_of_blocks_delivers_blocks(tmp_path):
    log = tmp_path / "blocks.csv"
    log.write_text("time_s,bits\n0,70\n5,70\n10,70\n")
    scenario = with_supply({"kind": "log", "file": str(log), "bits_column": "bits"})
    assert delivers_blocks(scenario)
    assert block_delivery(scenario).median_gap_s == 5
    assert not delivers_blocks(with_blocks({0: 1}))


@seeded(40)
@given(scenarios(), st.sampled_from(["priority", "dpp"]))
def test_every_scheduler_loses_the_unavoidable_overflow(scenario, policy):
    drawn = make_trace(scenario)
    supply = 9 * drawn.supply_bits * (np.arange(drawn.slots) % 7 == 3)
    trace = Trace.from_arrays(scenario, drawn.arrivals, supply)
    lost = block_delivery(trace).unavoidable_overflow_bits
    assert simulate(trace, policy).keys.overflow_bits >= lost


@pytest.mark.parametrize(("lifetime_s", "lasts"), [(4.9, True), (2, False)])
def test_no_store_covers_a_gap_that_outlasts_the_key(lifetime_s, lasts):
    link = with_blocks({0: 1000, 50: 1000}, capacity_bits=1000)
    link = link.override({"keys.lifetime_s": lifetime_s, "classes.Steady.quota": 1})
    assert simulate(link, "priority").quotas_met == lasts
    said = block_delivery(link).sentences[2]
    assert ("covers both" in said, "key expires after" in said) == (lasts, not lasts)
