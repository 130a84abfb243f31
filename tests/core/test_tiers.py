"""The tiers of a class against the class itself."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from lyapunov_qkd import InputError, load_scenario, make_trace, scenario_to_yaml
from lyapunov_qkd.scenario.trace import stream_trace

TIERS = {"Disp-3": (0, 4), "Disp-2": (2, 4), "Disp-1": (1, 2)}
ROUNDS = [
    {"kind": "periodic", "period_s": 1, "jitter_s": 0.2},
    {"kind": "periodic", "period_s": 0.25, "jitter_s": 0.9, "offset_s": 3.1},
    {"kind": "batch", "period_s": 2, "per_terminal": 2},
    {"kind": "staggered", "periods_s": [0.03, 1, 2.5]},
]


def split(preset, rounds):
    """A scenario, and the same with its dispatch in three tiers."""
    changes = {"duration_s": 80, "terminals": 13, "classes.Disp.arrivals": rounds}
    whole = load_scenario(preset).override(changes)
    first, dispatch, *others = whole.to_dict()["classes"]
    tier = {"kind": "tier", "of": "Disp", "rounds": rounds}
    tiers = [
        dispatch | {"name": name, "arrivals": tier | {"first": start, "every": every}}
        for name, (start, every) in TIERS.items()
    ]
    return whole, whole.override({"classes": [first, *tiers, *others]})


def messages(trace, names, start=0, stop=None):
    found = []
    for name in names:
        counts = trace.arrivals[start:stop, trace.scenario.table.index(name)]
        slots = np.repeat(np.arange(len(counts)), counts)
        found += zip(slots.tolist(), trace.terminals(name, start, stop).tolist(), strict=True)
    return sorted(found)


@pytest.mark.parametrize("rounds", ROUNDS)
@pytest.mark.parametrize("preset", ["vpp50", "vpp50-sites"])
def test_the_tiers_together_are_the_very_messages_of_the_class(preset, rounds):
    whole, tiered = split(preset, rounds)
    one, other = make_trace(whole, 1000), make_trace(tiered, 1000)
    for flow, mean in zip(whole.classes, whole.mean_arrivals, strict=True):
        own = [c for c, part in enumerate(tiered.classes) if part.whole_name == flow.name]
        names = [tiered.table.names[c] for c in own]
        assert messages(other, names) == messages(one, [flow.name])
        assert messages(other, names, 233, 517) == messages(one, [flow.name], 233, 517)
        assert tiered.mean_arrivals[own].sum() == pytest.approx(mean)
    assert np.array_equal(one.supply_bits, other.supply_bits)
    pieces = islice(stream_trace(tiered, 1000, replace(tiered.frame, slots=160)), 5)
    assert np.array_equal(np.concatenate([piece.arrivals for piece in pieces]), other.arrivals)


@pytest.mark.parametrize(
    "rounds", [{"kind": "periodic", "period_s": 1}, {"kind": "staggered", "periods_s": [1]}]
)
def test_a_tier_has_every_terminal_once_in_each_of_its_rounds(rounds):
    trace = make_trace(split("vpp50", rounds)[1])
    for name, (first, every) in TIERS.items():
        found = sorted((slot // 10, terminal) for slot, terminal in messages(trace, [name]))
        assert found == [(n, terminal) for n in range(first, 80, every) for terminal in range(13)]


def test_tiers_are_written_and_read_back(tmp_path):
    _, tiered = split("vpp50-sites", ROUNDS[0])
    (tmp_path / "s.yaml").write_text(scenario_to_yaml(tiered, defaults=False), encoding="utf-8")
    assert load_scenario(tmp_path / "s.yaml").to_dict() == tiered.to_dict()
    with pytest.raises(InputError, match="give a round from 0 to 1"):
        tiered.override({"classes.Disp-1.arrivals.first": 2})
