"""Scenarios that version 0.2.0 wrote keep their numbers, whatever their logs leave open."""

from pathlib import Path

import pytest
import yaml

import lyapunov_qkd as lq
from lyapunov_qkd.errors import InputError, InputWarning

STORED = Path(__file__).parents[1] / "stored" / "format-1-logs"


def written(name):
    """The file as it was written, but for the folder in its absolute paths."""
    return (STORED / name).read_text().replace("/FOLDER", STORED.as_posix())


@pytest.mark.parametrize("name", ["whole.yaml", "short.yaml"])
def test_a_written_scenario_keeps_its_numbers(write, name):
    with pytest.warns(InputWarning):
        stored = lq.load_scenario(write(written(name), suffix=".yaml"))
        trace, reference = lq.make_trace(stored), stored.grid.reference.read()
        for defaults in True, False:
            again = write(lq.scenario_to_yaml(stored, defaults=defaults), suffix=".yaml")
            assert lq.load_scenario(again).keys == stored.keys
        assert lq.load_scenario(yaml.safe_load(written(name))).keys == stored.keys
    assert trace.supply_bits[::10].tolist() == [50, 20, 40, 10, 30, 25]
    assert trace.arrivals[::10, 1].tolist() == [0, 20, 20, 4, 20, 20]
    assert reference.values.tolist() == [1.25, 2.5]


def test_the_same_log_in_a_new_scenario_is_asked_about():
    supply = {"kind": "log", "file": str(STORED / "keys.csv")}
    typed = lq.load_scenario("tiny").to_dict() | {"duration_s": 6}
    typed["keys"]["supply"] = supply
    for data in (
        typed,
        {"format": 1, "extends": "tiny", "duration_s": 6.0, "keys": {"supply": supply}},
    ):
        with pytest.raises(InputError, match="`time_unit: s`"):
            lq.load_scenario(data)
    supply |= {"time_unit": "s", "where": {"link": "*"}, "cumulative": False}
    short = lq.scenario_to_yaml(lq.load_scenario(typed), defaults=False)
    assert lq.load_scenario(yaml.safe_load(short)).keys.supply.ask
