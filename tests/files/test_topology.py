"""Links from GML, GraphML and tables."""

import networkx as nx
import pytest

import lyapunov_qkd as lq
from lyapunov_qkd.errors import InputError, InputWarning

FLOW = {"name": "Setpoint", "between": ["Hub", "Süd"], "deadline_ms": 1000, "key_bits": 100}
FLOW |= {"delay_weight": 0, "drop_weight": 1, "arrivals": {"kind": "sequence", "values": [1]}}
PLANT = {"name": "plant", "slot_ms": 1000, "duration_s": 10, "classes": [FLOW]}
FIBRE = {"kind": "constant", "fibre": {"system": "gys", "db_per_km": 0.21}}
AT_0_AND_50_KM = pytest.approx([2.5546e-3 * 2e6, 2.2260e-4 * 2e6], rel=1e-4)  # Ma et al., 2005


def load(file, text=None, **settings):
    if text is not None:
        file.write_text(text, encoding="utf-8")
    usual = {"file": file, "capacity_bits": 1000, "supply": FIBRE}
    return lq.load_scenario(PLANT | {"links": usual | settings})


def rates(scenario):
    return [link.supply.rate_bps for link in scenario.links]


@pytest.mark.parametrize(
    ("name", "write"), [("a.gml", nx.write_gml), ("a.graphml", nx.write_graphml)]
)
def test_a_graphs_lengths_feed_the_fibre(tmp_path, name, write):
    graph = nx.Graph()
    graph.add_edge("Hub", "North", length_m=0.0, capacity=40.0)
    graph.add_edge("North", "Süd", length_m=50_000.0, capacity=10.0)
    write(graph, tmp_path / name)
    scenario = load(tmp_path / name)
    assert scenario.link_names == ("Hub-North", "North-Süd")
    assert rates(scenario) == AT_0_AND_50_KM
    assert [link.capacity_bits for link in scenario.links] == [1000, 1000]


@pytest.mark.parametrize(
    "text",
    [
        "from,to,length_km\nHub,North,0\nNorth,Süd,50\n",
        "from,to,length (km)\n,,km\nHub,North,0\nNorth,Süd,50\n",
        "Links\nNode A;Node B;Distance (km)\nHub;North;0,0\nNorth;Süd;50,0\n",
        "source\ttarget\tloss (dB)\tlength (km)\nHub\tNorth\t0\t7\nNorth\tSüd\t\t50\n",
        "from,to,length_meters\nHub,North,0\nNorth,Süd,50000\n",
        "from,to,km,attenuation (dB/km)\nHub,North,0,\nNorth,Süd,25,0.42\n",
        "from,to,Key rate (kbit/s),km\nHub,North,5.1092,30\nNorth,Süd,,50\n",
    ],
)
def test_a_table_gives_each_link_its_rate(tmp_path, text):
    assert rates(load(tmp_path / "links.csv", text)) == AT_0_AND_50_KM


def test_columns_are_named_with_their_units_and_the_rest_is_told(tmp_path):
    text = "Von,Nach,Länge,Store (Mbit),Jahr\nHub,North,0,1.1,2020\nNorth,Süd,50000,,2021\n"
    with pytest.warns(InputWarning, match="not used: 'Jahr'"):
        columns = {"from": "Von", "to": "Nach", "length_m": "Länge"}
        scenario = load(tmp_path / "links.csv", text, columns=columns)
    assert rates(scenario) == AT_0_AND_50_KM
    assert [link.capacity_bits for link in scenario.links] == [1_100_000, 1000]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "from,to,dist\nHub,Süd,5\n", "states no unit.*length_km: dist"),
        ("a.csv", "from,to,length (1000 m)\nHub,Süd,5\n", "states no unit"),
        ("a.csv", "from,to,km,length_m\nHub,Süd,5,9\n", "could each be length_km"),
        ("a.csv", "from,to,km\nHub,Süd,5\nSüd,Hub,5\n", "both directions"),
        ("a.csv", "from,to,km\nHub,Süd,5\nhub,Süd,5\n", "'Hub' and 'hub' differ only in case"),
        ("a.csv", "from,to,km\nHub,Süd,5\n,Süd,5\n", "link 2 lacks"),
        ("a.csv", "from,to,km\nHub,Süd,500\n", "Hub-Süd.*beyond the cut-off"),
        ("a.csv", "from,to,km,dB/km\nHub,Süd,50,0.0002\n", "no fibre loses as little"),
        ("a.csv", "x,y,km\nHub,Süd,5\n", "no columns of the two nodes"),
        ("a.gml", "graph [ node [ id 0 ] edge [ source 0 target 1 ] ]", "undefined target"),
        (
            "a.gml",
            f"graph [ node [ id 0 ] node [ id 1 ] {'edge [ source 0 target 1 km 5 ]' * 2} ]",
            "both directions",
        ),
        ("a.gml", "graph [ node [ id 0 ] ]", "no edges"),
        ("a.graphml", "<graphml><graph>", "cannot be read as a graph"),
    ],
)
def test_a_doubt_stops_the_reader(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path / name, text)


@pytest.mark.parametrize(("both", "names"), [("one", 1), ("two", 2)])
def test_both_directions_make_as_many_links_as_stated(tmp_path, both, names):
    text = "from,to,km\nHub,Süd,5\nSüd,Hub,5\n"
    assert len(load(tmp_path / "a.csv", text, both_directions=both).links) == names


def test_two_directions_that_disagree_are_not_one_link(tmp_path):
    with pytest.raises(InputError, match="values agree"):
        load(tmp_path / "a.csv", "from,to,km\nHub,Süd,5\nSüd,Hub,50\n", both_directions="one")


def test_a_named_column_keeps_the_unit_of_its_header(tmp_path):
    text, columns = "from,to,R (kbps)\nHub,Süd,5\n", {"rate_bps": "R (kbps)"}
    assert rates(load(tmp_path / "a.csv", text, columns=columns)) == [5000]


def test_a_graphs_numbers_are_read_whole_or_said_to_be_unused(tmp_path):
    text = 'graph [ node [ id 0 label "Hub" ] node [ id 1 label "Süd" ]'
    text += " edge [ source 0 target 1 weight 0 ] edge [ source 0 target 1 weight 5e+04 ] ]"
    assert rates(load(tmp_path / "a.gml", text, columns={"length_m": "weight"})) == AT_0_AND_50_KM
    with pytest.warns(InputWarning, match="not used: 'weight'"):
        load(tmp_path / "a.gml", supply={"kind": "constant", "rate_bps": 1})


def test_undeclared_parallel_edges_and_shared_labels_stay_apart(tmp_path):
    labels = enumerate(["Hub", "Süd", "Relay", "Relay"])
    nodes = "".join(f'node [ id {n} label "{label}" ]\n' for n, label in labels)
    edges = "".join(f"edge [ source 0 target {n} km 1 ]\n" for n in (1, 1, 2, 3))
    scenario = load(tmp_path / "a.gml", f"graph [\n{nodes}{edges}]")
    assert scenario.link_names == ("Hub-Süd", "Hub-Süd-2", "Hub-Relay (2)", "Hub-Relay (3)")


def test_the_links_are_saved_and_changed_like_any_others(tmp_path):
    scenario = load(tmp_path / "a.csv", "from,to,km\nHub,North,0\nNorth,Süd,20\n")
    again = scenario.override(
        {"links": {"file": tmp_path / "a.csv", "capacity_bits": 1000, "supply": FIBRE}}
    )
    assert again == scenario
    (tmp_path / "a.csv").unlink()
    (tmp_path / "saved.yaml").write_text(lq.scenario_to_yaml(scenario), encoding="utf-8")
    longer = {"North-Süd": {"supply": FIBRE | {"fibre": FIBRE["fibre"] | {"length_km": 50}}}}
    assert (
        rates(lq.load_scenario({"extends": tmp_path / "saved.yaml", "links": longer}))
        == AT_0_AND_50_KM
    )


def test_nodes_that_differ_in_spacing_are_refused_unless_stored():
    store = {"capacity_bits": 10, "supply": {"kind": "constant", "rate_bps": 1}}
    pairs = [["Hub", "Relay 1"], ["Relay1", "Süd"], ["Hub", "Süd"]]
    links = [store | {"between": pair} for pair in pairs]
    with pytest.raises(InputError, match="'Relay 1' and 'Relay1'"):
        lq.load_scenario(PLANT | {"links": links})
    with pytest.raises(InputError, match="'Relay 1' and 'Relay1'"):
        lq.load_scenario(PLANT | {"links": links[2:]}).override({"links": links})
    with pytest.warns(InputWarning, match="'Relay 1' and 'Relay1'"):
        stored = lq.load_scenario(PLANT | {"format": 1, "duration_s": 10.0, "links": links})
    assert len(stored.override({"duration_s": 5}).links) == 3
