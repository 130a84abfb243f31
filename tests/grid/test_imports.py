import json
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.io
from pandapower.control import DiscreteTapControl

from grid import feeder_from_net, load_feeder
from grid.feeders import matpower
from grid.feeders.model import Scales
from grid.feeders.solving import quietly
from lyapunov_qkd import InputError
from tests.grid.samples import chain, shared_file

# `chain(3)` as the distribution cases of MATPOWER are written, in kW and ohms.
CASE = """function mpc = three
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ % kW and kvar
  10 3 0   0   0 0 1 1 0 10 1 1.1 0.9;
  20 1 200 100 0 0 1 1 0 10 1 1.1 0.9;  35, 1, 200, 100, 0, 0, 1, 1, 0, 10, 1, 1.1, 0.9;
];
mpc.gen = [10 0 0 10 -10 1 100 1 10 0];
mpc.branch = [
  10 20 0.5 0.4 0 0 0 0 0 0 1 -360 360;
  20 35 0.5 0.4 0 0 0 0 0 0 1 -360 360;
  10 35 0.5 0.4 0 0 0 0 0 0 0 -360 360;
];
Vbase = mpc.bus(1, BASE_KV) * 1e3;
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""
# And as an OpenDSS circuit.
CIRCUIT = """clear
new circuit.three basekv=10 bus1=b0 r1=0 x1=1e-6 r0=0 x0=1e-6 ! stiff
new line.one b0 b1 r1=0.5 x1=(0.8 2 /) r0=0.5 x0=0.4 c1=0 c0=0 length=1
new line.two r1=0.5 x1=0.4 r0=0.5 x0=0.4 c1=0 c0=0 length=1
~ bus1=b1, bus2 = b2
new load.one bus1=b1 kv=10 kw=200 kvar=100
new load.two bus1=b2 kv=10 kw=200 kvar=100
set voltagebases=[10]
calcv
"""


@pytest.fixture(scope="module")
def expected():
    return feeder_from_net(chain(3)).base


def written(path, text, encoding="utf-8"):
    path.write_text(text, encoding=encoding)
    return path


def assert_same(feeder, expected):
    assert feeder.base.input_kw == pytest.approx(expected.input_kw, rel=1e-4)
    assert feeder.base.voltage_pu == pytest.approx(expected.voltage_pu, abs=1e-5)


@pytest.fixture(scope="module")
def saved():
    with quietly():
        return pp.to_json(chain(3))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_pandapower_json(tmp_path, saved, expected, encoding):
    assert_same(load_feeder(written(tmp_path / "net.JSON", saved, encoding)), expected)


def test_stale_results_in_a_json_file_are_pointed_out(tmp_path, expected):
    net = feeder_from_net(chain(3, load_mw=0.5)).net
    net.load[["p_mw", "q_mvar"]] = 0.2, 0.1
    with quietly():
        feeder = load_feeder(written(tmp_path / "net.json", pp.to_json(net)))
    assert_same(feeder, expected)
    assert "stored results" in feeder.notes[0]


def test_a_file_of_pandapower_1_is_read_in_its_kilowatts(tmp_path, expected):
    def table(count, **columns):
        return {
            name: dict(enumerate(np.broadcast_to(np.array(value, object), count).tolist()))
            for name, value in ({"type": None, "name": None, "in_service": True} | columns).items()
        }

    ohms = {"r_ohm_per_km": 0.5, "x_ohm_per_km": 0.4, "c_nf_per_km": 0.0, "length_km": 1.0}
    document = {
        "version": 1.4,
        "bus": table(3, name=["b0", "b1", "b2"], vn_kv=10.0, type="b"),
        "ext_grid": table(1, bus=0, vm_pu=1.0, va_degree=0.0),
        "line": table(2, from_bus=[0, 1], to_bus=[1, 2], max_i_ka=0.2, df=1.0, parallel=1, **ohms),
        "load": table(2, bus=[1, 2], p_kw=[250.0, 200.0], q_kvar=100.0, scaling=1.0),
        "sgen": table(1, bus=1, p_kw=-50.0, q_kvar=0.0, scaling=1.0),
        "gen": table(0, bus=0, p_kw=0.0, vm_pu=1.0, scaling=1.0),
    }
    assert_same(load_feeder(written(tmp_path / "old.json", json.dumps(document))), expected)


def test_the_profiles_of_a_simbench_network_are_not_called_code(tmp_path):
    net = chain(3)
    net["profiles"] = {"load": pd.DataFrame({"time": ["01.01.2016 00:00"], "H0_pload": [0.2]})}
    with quietly():
        feeder = load_feeder(written(tmp_path / "net.json", pp.to_json(net)))
    assert feeder.notes == (
        "Its profiles are not used. To follow them, save them for grid.profiles.",
    )


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_a_tap_controller_settles_where_pandapower_s_does(tmp_path, side):
    net = chain(3)
    taps = {"tap_side": side, "tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_pos": 0}
    taps |= {"tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    with quietly():
        low = pp.create_bus(net, 0.4)
        pp.create_transformer_from_parameters(net, 2, low, 0.4, 10, 0.4, 1, 6, 0, 0, **taps)
        pp.create_load(net, low, 0.1, 0.05)
        DiscreteTapControl(net, 0, 0.99, 1.006)
        feeders = feeder_from_net(net), load_feeder(written(tmp_path / "a.json", pp.to_json(net)))
        net.load["scaling"] = 4.0
        pp.runpp(net, run_control=True, numba=False)
    assert abs(net.trafo.tap_pos[0]) > 2
    for feeder in feeders:
        flow = feeder.solver().settle(np.zeros(4, complex), Scales(4, 1))
        assert (flow.taps.tolist(), feeder.notes) == ([net.trafo.tap_pos[0]], ())
        assert flow.voltage_pu == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)


def test_json_imports_no_module_that_it_names(tmp_path, saved, expected, monkeypatch):
    written(tmp_path / "planted_module.py", "class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    planted = {"_module": "planted_module", "_class": "Thing", "_object": "{}"}
    document = json.loads(saved)
    entries = document["_object"]
    entries["extra"], entries["user_pf_options"] = planted, {"deep": [planted]}
    cells = json.loads(entries["line"]["_object"])
    cells["data"][0][cells["columns"].index("name")] = planted
    entries["line"]["_object"] = json.dumps(cells)
    entries["load"]["_module"] = "planted_module"
    path = written(tmp_path / "net.json", json.dumps(document))

    feeder = load_feeder(path)
    assert "planted_module" not in sys.modules
    assert_same(feeder, expected)
    assert "Thing" in feeder.notes[0]
    with quietly(), pytest.raises(Exception, match="planted_module"):
        pp.from_json(str(path))
    assert sys.modules.pop("planted_module")  # pandapower's own loader does import it


@pytest.mark.parametrize("table", ["bus", "load"])
def test_json_with_a_column_missing(tmp_path, saved, table):
    document = json.loads(saved)
    entry = document["_object"][table]
    entry["_object"] = entry["_object"].replace("in_service", "other")
    with pytest.raises(InputError, match="in_service"):
        load_feeder(written(tmp_path / "net.json", json.dumps(document)))


def test_json_reads_no_table_from_another_file(tmp_path, saved):
    document = json.loads(saved)
    table = document["_object"]["load"]
    table["_object"] = str(written(tmp_path / "other.json", table["_object"]))
    with pytest.raises(InputError, match="table 'load' holds no data"):
        load_feeder(written(tmp_path / "net.json", json.dumps(document)))


@pytest.mark.parametrize("name", ["a.json", "a.m", "a.mat", "a.dss"])
@pytest.mark.parametrize("text", ["", "[1, 2", '{"bus": 3}'])
def test_a_file_that_is_no_feeder(tmp_path, name, text):
    with pytest.raises(InputError, match=name):
        load_feeder(written(tmp_path / name, text))


def test_matpower_with_its_unit_conversions(tmp_path, expected):
    feeder = load_feeder(written(tmp_path / "three.m", CASE))
    assert feeder.bus_names == ("10", "20", "35")
    assert_same(feeder, expected)
    assert feeder.source_check.input_kw == pytest.approx(expected.input_kw)


def test_matpower_mat_with_a_tap_a_shunt_and_a_generator(tmp_path):
    bus = np.tile([0, 1, 2.0, 1.0, 0, 0, 1, 1, 0, 10, 1, 1.1, 0.9], (3, 1))
    bus[:, 0], bus[:, 1], bus[1, 5] = [1, 2, 3], [3, 1, 2], 0.5
    gen = [[1, 0, 0, 9, -9, 1.0, 10, 1, 9, 0], [3, 1.5, 0, 9, -9, 1.01, 10, 1, 9, 0]]
    branch = [
        [1, 2, 0.01, 0.05, 0, 0, 0, 0, 0.97, 0, 1, -360, 360],
        [2, 3, 0.03, 0.04, 0.01, 0, 0, 0, 0, 0, 1, -360, 360],
    ]
    mpc = {"baseMVA": 10, "bus": bus, "gen": gen, "branch": branch}
    scipy.io.savemat(tmp_path / "case.mat", {"mpc": mpc})
    feeder = load_feeder(tmp_path / "case.mat")
    assert feeder.voltage_pu["3"] == pytest.approx(1.01)
    assert feeder.base.input_kw == pytest.approx(4500 + feeder.source_check.loss_kw, abs=0.01)


def test_a_wrong_matpower_conversion_is_refused(tmp_path, monkeypatch):
    convert = matpower.from_ppc

    def with_longer_lines(case):
        net = convert(case)
        net.line["length_km"] *= 1.1
        return net

    monkeypatch.setattr(matpower, "from_ppc", with_longer_lines)
    with pytest.raises(InputError, match="misses MATPOWER's equations"):
        load_feeder(written(tmp_path / "three.m", CASE))


def test_opendss_with_windows_paths_variables_and_data_files(tmp_path, expected):
    (tmp_path / "My Parts").mkdir()
    written(tmp_path / "My Parts" / "shape.csv", "1\n0.5\n")
    shape = "new loadshape.day npts=2 mult=(file=shape.csv)\n"
    written(tmp_path / "My Parts" / "Net.DSS", CIRCUIT.replace("kw=200", "kw=@kw") + shape)
    master = '/* a\ncomment */\nvar @kw=200\nredirect "my parts\\net.dss"\nsolve\n'
    assert_same(load_feeder(written(tmp_path / "master.dss", master, "utf-16")), expected)


def test_opendss_generators_multipliers_and_open_lines(tmp_path, expected):
    more = """new line.tie like=one bus1=b0 bus2=b2
        open line.tie 1
        new generator.g bus1=b2 kv=10 kw=100 kvar=50
        load.two.kw=600 kvar=300
        load.one.kw=400 kvar=200
        set loadmult=0.5"""
    assert_same(load_feeder(written(tmp_path / "a.dss", CIRCUIT + more)), expected)


def test_opendss_bank_of_regulators_on_different_taps(tmp_path):
    bank = "".join(
        f"new transformer.r{n} phases=1 buses=[b2.{n} b3.{n}] kvs=[5.7735 5.7735] "
        f"kvas=[900 900] xhl=0.00001 %loadloss=0.000001 taps=[1 {tap}]\n"
        for n, tap in ((1, 1.0), (2, 1.03), (3, 1.06))
    )
    more = bank + "new load.far bus1=b3 kv=10 kw=90 kvar=0\ncalcv"
    feeder = load_feeder(written(tmp_path / "a.dss", CIRCUIT + more))
    assert feeder.voltage_pu["b3"] / feeder.voltage_pu["b2"] == pytest.approx(1.03, abs=1e-4)
    before, after = (list(feeder.phase_voltage_pu[bus].values()) for bus in ("b2", "b3"))
    assert np.divide(after, before) == pytest.approx([1.0, 1.03, 1.06], abs=1e-4)


def test_opendss_script_runs_no_command_and_writes_no_file(tmp_path, expected, monkeypatch):
    monkeypatch.chdir(tmp_path)
    more = f"""solve
        DOScmd touch {tmp_path}/ran
        expo voltages {tmp_path}/exported.csv
        save circuit dir={tmp_path}/saved
        show voltages
        set datapath={tmp_path}/made tracecontrol=yes recorder=yes
        new loadshape.s npts=1 mult=[1] act=dblsave
        new generator.g bus1=b1 kv=10 kw=0 kvar=0 debugt=yes
        solve mode=autoadd"""
    feeder = load_feeder(written(tmp_path / "a.dss", CIRCUIT + more))
    assert [path.name for path in tmp_path.iterdir()] == ["a.dss"]
    assert_same(feeder, expected)
    assert "doscmd" in feeder.notes[-1]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("new generator.g bus1=b1 UserModel=absent", "line 10: usermodel.*loads a library"),
        ("new generator.g bus1=b1\n~ userm=absent", "line 11: usermodel"),
        ("new generator.g bus1=b1\ngenerator.g.shaftm=absent", "shaftmodel"),
        ("new generator.g bus1=b1 D=1 absent", "usermodel"),
        ("redirect a.dss", "redirect to itself"),
        ("redirect absent.dss", "line 10: cannot find 'absent.dss'"),
        ("new line.x bus1=b1 bus2=b9 linecode=absent", "line 10: OpenDSS says"),
        ("new line.x bus1=b1 lenght=3", "line 10.*'lenght'"),
        ("new fault.f bus1=b2 phases=3 r=200", "short circuit on: Fault.f"),
    ],
)
def test_opendss_refusals(tmp_path, more, message):
    with pytest.raises(InputError, match=message):
        load_feeder(written(tmp_path / "a.dss", CIRCUIT + more))


@pytest.mark.parametrize("name", ["ieee13/IEEE13Nodeckt.dss", "ieee123/opendss/IEEE123Master.dss"])
def test_ieee_circuits_draw_what_opendss_finds_on_the_untouched_script(name):
    import opendssdirect

    path = shared_file(name)
    feeder = load_feeder(path)
    opendssdirect.Basic.AllowChangeDir(False)
    opendssdirect.Text.Command(f'redirect "{path}"')
    opendssdirect.Solution.Solve()
    input_kw = -opendssdirect.Circuit.TotalPower()[0]
    assert feeder.source_check.input_kw == pytest.approx(input_kw, rel=1e-4)
    assert feeder.base.input_kw == pytest.approx(input_kw, rel=1e-4)
    assert feeder.net.res_ext_grid.p_mw.sum() == pytest.approx(input_kw / 1e3, rel=0.005)
