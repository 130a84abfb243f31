"""Further forms of what the readers must understand, or else refuse."""

import hashlib
import json

import numpy as np
import pandapower as pp
import pytest

from analysis.cli import run
from grid import feeder_from_net, load_feeder
from grid.feeders.matlab.statements import read_case_file
from grid.feeders.solving import quietly
from lyapunov_qkd import InputError, load_scenario
from tests.grid.samples import chain, solver_at
from tests.grid.test_imports import CIRCUIT, written


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("mpc.a = -2^2 + 2^-1 * 2^3^2", [[28]]),
        ("mpc.a = [1 -2, 1 - 2 1-2 (3) pi*0]", [[1, -2, -1, -1, 3, 0]]),
        ("mpc.a = [1 2 ... % one row\n 3]'", [[1], [2], [3]]),
        ("mpc.a = [1 2; 3 4; 5 6]; mpc.a(2, :) = []; mpc.a(end) = 0", [[1, 2], [5, 0]]),
        ("mpc.a = [1 2]; mpc.a(end + 1, :) = [3 4]; mpc.a(3, :) = 5", [[1, 2], [3, 4], [5, 5]]),
        ("mpc.n = {'a%]'; 'it''s'}; mpc.a = 1; return\nmpc.a = 2", [[1]]),
        ("if 0\n for k = 1:2, x(end) = 1; end\nelseif 1, mpc.a = 2; else, mpc.a = 3; end", [[2]]),
        ("function mpc = réseau\nclc; mpc.a = 1; fprintf('%d; ok', mpc.a)", [[1]]),
        ("function s = f\n[~, ~, ~, ~, a, b, c] = idx_bus; s.a = c;\nend", [[3]]),
    ],
)
def test_matlab_means_what_it_means_in_matlab(text, value):
    assert read_case_file(text, "a.m").fields["a"].tolist() == value


@pytest.mark.parametrize(
    "statement",
    [
        "eval('mpc.a = 2')",
        "load other",
        "other_script",
        "while 1, end",
        "mpc.a(3, 1) = 1",
        "mpc.a(4, :) = 1",
        "mpc.a = mpc.a * mpc.a",
        "mpc.a = [1 2; 3]",
        "mpc.('a') = 1",
        "mpc.a += 1",
        "mpc.a = 2i",
        "if exist('x'), mpc.a = 1; end",
    ],
)
def test_any_other_statement_is_refused_at_its_line(statement):
    with pytest.raises(InputError, match=r"a.m, line 2: cannot read"):
        read_case_file(f"mpc.a = [1 2; 3 4];\n{statement}", "a.m")


def test_every_kind_of_rated_branch_is_loaded_and_linearised():
    net = chain(3)
    with quietly():
        mv, lv, past_impedance, past_switch = pp.create_buses(net, 4, [6.0, 0.4, 10.0, 10.0])
        sizes = (10, 6, 0.4, 2, 1, 0.5, 5, 5, 5, 1, 1, 1, 0, 0)
        pp.create_transformer3w_from_parameters(net, 1, mv, lv, *sizes)
        pp.create_impedance(net, 2, past_impedance, 0.01, 0.02, sn_mva=0.4)
        pp.create_switch(net, 2, past_switch, "b", in_ka=0.02)
        pp.create_switch(net, 2, 1, "l", in_ka=0.1)
        pp.create_loads(net, [mv, lv, past_impedance, past_switch], 0.2, 0.05)
        pp.create_motor(net, 1, 0.1, 0.9)
        pp.create_dcline(net, 0, 2, 0.05, 2.0, 0.0, 1.0, 0.99)
    feeder = feeder_from_net(net)
    solved = feeder.net
    loading = dict(zip(feeder.branch_names, feeder.base.loading_percent, strict=True))
    rated_ka = 0.4 / np.sqrt(3) / 10
    expected = {
        "line b0-b1": solved.res_line.loading_percent[0],
        "transformer b1-3-4 (winding at 4)": solved.res_trafo3w.loading_percent[0],
        "impedance b2-5": 100 * solved.res_impedance.i_from_ka[0] / rated_ka,
        "switch 0 at b2": solved.res_switch.loading_percent[0],
        "switch 1 at b2": solved.res_switch.loading_percent[1],
    }
    assert {name: loading[name] for name in expected} == pytest.approx(expected)
    assert feeder.load_kw.sum() == pytest.approx(1300)
    assert feeder.base.input_kw == pytest.approx(1300 + feeder.base.loss_kw)

    solver, sources = solver_at(feeder, range(3, 7), 1)
    model = solver.linearise(sources, np.zeros(4))
    predicted = 100 * np.abs(model.point.current + 5 * model.current_per_kw.sum(axis=1))
    assert predicted == pytest.approx(
        solver.solve(sources @ [5, 5, 5, 5]).loading_percent, abs=0.01
    )


def test_saved_solver_options_change_nothing(tmp_path):
    net = chain(3)
    pp.set_user_pf_options(net, algorithm="bfsw", init="flat", max_iteration=1, tolerance_mva=1)
    with quietly():
        feeder = load_feeder(written(tmp_path / "net.json", pp.to_json(net)))
    assert "algorithm=bfsw" in feeder.notes[0]
    solver, sources = solver_at(feeder, [1, 2], 1 + 0.5j)
    cancelled = solver.solve(sources @ [200, 200])
    assert cancelled.input_kw == pytest.approx(0, abs=1e-3)


def test_a_data_path_is_followed_and_every_file_is_hashed(tmp_path):
    (tmp_path / "parts").mkdir()
    written(tmp_path / "more.dss", "load.one.kw=900")
    shape = written(tmp_path / "parts" / "Day.csv", "1\n0.5\n")
    edits = "load.one.kw=300\nnew loadshape.day npts=2 mult=(file=day.CSV)"
    more = written(tmp_path / "parts" / "more.dss", edits)
    master = written(tmp_path / "a.dss", CIRCUIT + "set datapath=parts\nredirect more.dss")
    hashes = {path: hashlib.sha256(path.read_bytes()).hexdigest() for path in (master, more, shape)}
    scenario = load_scenario("vpp50").override({"grid.feeder": {"file": str(master)}})
    assert scenario.input_hashes() == hashes
    assert load_feeder(master).load_kw.sum() == pytest.approx(500, abs=0.1)
    assert run(["feeder", str(master), "--terminals", "2", "--out", str(tmp_path / "out")]) == 0
    manifest = json.loads((tmp_path / "out" / "manifest.json").read_text())
    assert manifest["input_sha256"] == {str(path): sha for path, sha in hashes.items()}


def test_an_edit_whose_element_is_in_doubt_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 11: .*'save'.*Edit Load"):
        load_feeder(written(tmp_path / "a.dss", CIRCUIT + "save circuit\n~ kw=5"))


@pytest.mark.parametrize(
    ("more", "rating"),
    [
        ("line.one.normamps=400", 400),
        ("line.one.ratings=[400]", 400),
        ("line.one.seasons=2 ratings=[150 120]", 120),
        ("line.one.emergamps=600", 600),
        ("line.one.normamps=90 emergamps=130", 90),
        ("new linecode.c r1=0.5 x1=0.4 c1=0 c0=0 ratings=[70]\nline.one.linecode=c", 70),
    ],
)
def test_a_line_s_rating_counts_however_it_is_written(tmp_path, more, rating):
    feeder = load_feeder(written(tmp_path / "a.dss", CIRCUIT + more))
    assert feeder.notes[0] == "No rating limits 1 of its 2 lines."
    assert ("emergamps is the rating of: Line.one" in feeder.notes[-1]) == (rating == 600)
    amps = np.hypot(feeder.base.input_kw, feeder.base.input_kvar) / np.sqrt(3) / 10
    assert feeder.base.loading_percent == pytest.approx([100 * amps / rating] * 6, abs=1e-3)


def test_ratings_generators_and_a_weak_source_of_a_circuit(tmp_path):
    more = """vsource.source.mvasc3=20 mvasc1=21
        new linecode.unrated r1=0.5 x1=0.4 c1=0 c0=0
        new line.three b2 b3 linecode=unrated normamps=400 emergamps=600
        new transformer.t buses=[b3 lv] kvs=[10 0.4] kvas=[500 500] normhkva=250 %rs=[0 0] xhl=0.1
        new load.lv bus1=lv kv=0.4 kw=300 pf=1
        new pvsystem.roof bus1=b1 kv=10 kva=600 pmpp=600"""
    feeder = load_feeder(written(tmp_path / "a.dss", CIRCUIT + more))
    loading = dict(zip(feeder.branch_names, feeder.base.loading_percent, strict=True))
    amps = 300 / np.sqrt(3) / 10 / feeder.voltage_pu["b3"]
    assert loading["line three (phase B at b2)"] == pytest.approx(amps / 4, rel=1e-3)
    assert loading["transformer t (phase C at b3)"] == pytest.approx(
        120 / feeder.voltage_pu["b3"], rel=1e-3
    )
    assert feeder.load_kw.tolist() == pytest.approx([0, 200, 200, 0, 300], abs=0.1)
    assert feeder.base.input_kw == pytest.approx(100 + feeder.base.loss_kw, abs=0.5)
    solver, sources = solver_at(feeder, [0], 1j)
    rise_pu = solver.linearise(sources, np.zeros(1)).voltage_per_kw[0, 0]
    assert rise_pu == pytest.approx(1 / 20_000, rel=0.05)


def test_a_network_s_own_loading_limits_are_named():
    net = chain(3)
    net.line["max_loading_percent"] = 50.0
    assert "max_loading_percent is not used" in feeder_from_net(net).notes[0]


def test_a_load_that_nothing_feeds_is_named(tmp_path):
    more = "new line.far bus1=x bus2=y\nnew load.lost bus1=y kv=10 kw=50"
    feeder = load_feeder(written(tmp_path / "a.dss", CIRCUIT + more))
    assert feeder.bus_names == ("b0", "b1", "b2")
    assert "left out: bus 'x', bus 'y' and Load.lost" in feeder.notes[1]
