import csv
import math
from collections import defaultdict

import networkx as nx
import pandapower as pp
import pytest

from grid import feeder_from_net, load_feeder
from lyapunov_qkd import InputError
from tests.grid.samples import chain, shared_file


def test_ieee33_has_its_textbook_solution_and_no_tie_lines():
    feeder = load_feeder("ieee33")
    assert feeder.base.loss_kw == pytest.approx(202.68, abs=0.005)
    assert feeder.base.input_kw == pytest.approx(3715 + 202.68, abs=0.005)
    assert min(feeder.voltage_pu, key=feeder.voltage_pu.get) == "18"
    assert feeder.voltage_pu["18"] == pytest.approx(0.9131, abs=5e-5)
    assert nx.is_tree(feeder.graph)
    assert len(feeder.graph) == 33


def test_ieee123_has_the_published_input_and_losses():
    feeder = load_feeder("ieee123")
    assert feeder.base.input_kw == pytest.approx(3620.498, rel=2e-4)
    assert feeder.base.input_kvar == pytest.approx(1324.765, rel=2e-3)
    assert feeder.base.loss_kw == pytest.approx(95.611, rel=2e-4)
    assert feeder.base.taps.tolist() == [7, -1, 0, -1, 8, 1, 5]
    assert feeder.net.res_ext_grid.p_mw.sum() == pytest.approx(3.62, rel=0.005)
    assert feeder.bus_names[feeder.head] == "150"
    assert nx.is_tree(feeder.graph)


def test_ieee123_has_the_published_buses_and_voltages():
    published = defaultdict(dict)
    with shared_file("ieee123/published/voltages.csv").open() as file:
        for row in csv.DictReader(file):
            published[row["node"]][row["phase"]] = float(row["v_pu"])
    ours = load_feeder("ieee123").phase_voltage_pu
    assert set(ours) == set(published)
    for bus, phases in published.items():
        assert ours[bus] == pytest.approx(phases, abs=0.001)


def test_constant_impedance_load_matches_the_voltage_divider():
    net = chain(2, load_mw=4.0)
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    load_ohm = 10.0**2 / complex(4.0, -2.0)
    expected = abs(load_ohm / (load_ohm + complex(0.5, 0.4)))
    assert feeder_from_net(net).voltage_pu["b1"] == pytest.approx(expected, abs=1e-7)
    assert net.load.p_mw[0] == 4.0


def test_a_regulator_with_almost_no_impedance_converges():
    net = chain(3)
    net.line.loc[0, "in_service"] = False
    pp.create_transformer_from_parameters(net, 0, 1, 5.0, 10.0, 10.8, 0.0, 0.001, 0.0, 0.0)
    assert feeder_from_net(net).voltage_pu["b1"] == pytest.approx(1.08, abs=1e-4)


def test_buses_without_names_or_with_the_same_name_stay_apart():
    feeder = feeder_from_net(chain(4, names=["a", "twin", "twin", None]))
    assert feeder.bus_names == ("a", "twin#1", "twin#2", "3")


def test_parts_with_their_own_slack_are_one_feeder():
    net = chain(4)
    net.line.loc[1, "in_service"] = False
    pp.create_ext_grid(net, 3)
    expected_kw = 2 * feeder_from_net(chain(2)).base.input_kw + 200
    assert feeder_from_net(net).base.input_kw == pytest.approx(expected_kw)


def test_a_bus_out_of_service_is_left_out():
    net = chain(4)
    net.bus.loc[3, "in_service"] = False
    assert feeder_from_net(net).voltage_pu == pytest.approx(feeder_from_net(chain(3)).voltage_pu)


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "message"),
    [
        ("line", 1, "in_service", False, "islanded.*'b2' and 'b3'"),
        ("ext_grid", 0, "in_service", False, "no slack"),
        ("load", 1, "p_mw", 200.0, "does not converge.*200 MW at bus 'b2'"),
        ("load", 1, "bus", 99, "load 1 is at bus 99"),
        ("line", 2, "length_km", 0.0, "line 2 has an impedance of 0"),
        ("line", 2, "r_ohm_per_km", math.nan, "line 2 has an impedance of nan"),
        ("bus", 2, "vn_kv", 0.0, "bus 'b2' has no nominal voltage"),
    ],
)
def test_a_broken_feeder_names_the_element(table, row, column, value, message):
    net = chain()
    net[table].loc[row, column] = value
    with pytest.raises(InputError, match=message):
        feeder_from_net(net)


def test_unknown_names_and_suffixes(tmp_path):
    with pytest.raises(InputError, match="did you mean 'ieee123'"):
        load_feeder("ieee-123")
    for name, message in (("net.p", "pickle"), ("net.raw", "grid.feeder.format")):
        (tmp_path / name).write_text("x")
        with pytest.raises(InputError, match=message):
            load_feeder(tmp_path / name)
