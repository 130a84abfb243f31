"""Key rate from fibre, against worked values and closed forms."""

import math
import pickle

import pytest
import yaml

import lyapunov_qkd as lq
from lyapunov_qkd.scenario.fibre import GYS
from tests.files.reading import SAMPLES

CURVE = "Loss (dB),Secret key rate (kbit/s)\n2,100\n7,10\n17,0.1\n20,0\n"


def with_fibre(kind="constant", **fibre):
    supply = {"kind": kind, "fibre": {"system": "gys"} | fibre}
    return lq.load_scenario({"extends": "vpp50", "duration_s": 10, "keys": {"supply": supply}})


def table(folder, text=CURVE):
    (folder / "curve.csv").write_text(text)
    return {"file": str(folder / "curve.csv")}


@pytest.mark.parametrize(("km", "bits"), [(0, 2.5546e-3), (50, 2.2260e-4), (100, 1.7184e-5)])
def test_gys_gives_the_worked_values(km, bits):
    supply = with_fibre(length_km=km, db_per_km=0.21).keys.supply
    assert type(supply.rate_bps) is float
    assert supply.rate_bps == pytest.approx(2e6 * bits, rel=5e-5)
    assert supply.rate_bps == lq.key_rate_bps(km * 0.21, GYS.model_dump())


def test_beyond_the_cut_off_the_error_gives_the_reach():
    assert with_fibre(length_km=141.9, db_per_km=0.21).keys.supply.rate_bps > 0
    with pytest.raises(lq.InputError, match=r"keys.supply.*reach is 29.8\d dB \(142.0 km at 0.21"):
        with_fibre(length_km=142.1, db_per_km=0.21)


def test_a_noiseless_system_keeps_half_of_its_detected_single_photons():
    ideal = GYS.model_dump() | {"background_yield": 0, "misalignment": 0, "mean_photons": 1}
    assert lq.key_rate_bps(30, ideal) == pytest.approx(2e6 * 0.045e-3 / math.e / 2)


def test_the_trace_gets_the_fibres_key():
    scenario = with_fibre(loss_db=3)
    assert lq.make_trace(scenario, 0).supply_bits.sum() == int(10 * lq.key_rate_bps(3, "gys"))


@pytest.mark.parametrize("kind", ["constant", "regimes"])
def test_a_fibre_reads_back_and_can_be_overridden(kind):
    scenario = with_fibre(kind, length_km=50)
    assert lq.load_scenario(scenario.to_dict()) == scenario == pickle.loads(pickle.dumps(scenario))
    for defaults in True, False:
        text = lq.scenario_to_yaml(scenario, defaults=defaults)
        assert lq.load_scenario(yaml.safe_load(text)) == scenario
    shorter = scenario.override({"keys.supply.fibre.length_km": 10})
    assert shorter.keys.supply.rate_bps == lq.key_rate_bps(2, "gys")
    rated = scenario.override({"keys.supply.rate_bps": 7})
    assert (rated.keys.supply.rate_bps, rated.keys.supply.fibre) == (7, None)
    assert rated.keys.supply == scenario.keys.supply.model_copy(update={"rate_bps": 7.0})
    assert "fibre" not in lq.scenario_to_yaml(rated)
    with pytest.raises(lq.InputError, match="rate_bps or fibre, not both"):
        rated.override({"keys.supply.fibre": {"length_km": 10, "system": "gys"}})


def test_a_table_is_interpolated_in_the_logarithm_and_never_extrapolated(tmp_path):
    system = table(tmp_path)
    rates = [lq.key_rate_bps(loss, system) for loss in (2, 4.5, 12, 17)]
    assert rates == pytest.approx([1e5, 10**4.5, 1e3, 100])
    assert with_fibre(length_km=85, system=system).keys.supply.rate_bps == 100
    with pytest.raises(lq.InputError, match=r"reach is 17 dB \(85.0 km"):
        with_fibre(length_km=86, system=system)
    with pytest.raises(lq.InputError, match="from 2 dB to 17 dB"):
        lq.key_rate_bps(1, system)


def test_a_table_lies_beside_its_scenario_and_is_hashed(tmp_path):
    table(tmp_path)
    supply = "{kind: regimes, fibre: {loss_db: 7, system: {file: curve.csv}}}"
    (tmp_path / "link.yaml").write_text(f"extends: vpp50\nkeys:\n  supply: {supply}\n")
    scenario = lq.load_scenario(tmp_path / "link.yaml")
    assert scenario.keys.supply.rate_bps == 1e4
    assert list(scenario.input_hashes()) == [(tmp_path / "curve.csv").resolve()]
    assert lq.load_scenario(scenario.to_dict()) == scenario
    table(tmp_path, CURVE.replace("7,10", "7,20.5"))
    assert lq.load_scenario(tmp_path / "link.yaml").keys.supply.rate_bps == 20_500


@pytest.mark.parametrize(
    "text",
    [
        "km;Attenuation [dB];SKR [Mbit/s]\n85;17;0,0001\n35;7;0,01\n",
        "Length,Loss (dB),SKR (bps),QBER\nkm,-,-,%\n35,7,10000,1\n85,17,100,3\n",
        "Loss (dB),Detection rate (kbps),Key (kbps)\n7,900,10\n17,90,0.1\n",
        "km,Total loss (dB),SKR (bps)\n10,7,10000\n10,17,100\n",
        "Fibre_km,VOA_dB,SKR (bps)\n0,7,10000\n0,17,100\n",
        "run,Loss (dB),SKR (bps)\n1,7,9000\n2,7,11000\n1,17,0\n2,17,200\n",
        "budget,key\n7 dB,10 kbps\n17 dB,100 bps\n",
        "loss_db,sifted_rate_bps,secret_rate_bps\n7,90000,10000\n17,9000,100\n",
    ],
)
def test_tables_as_vendors_write_them(tmp_path, text):
    assert lq.key_rate_bps(12, table(tmp_path, text)) == pytest.approx(1e3)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("Distance (km),Rate (bps)\n5,100\n20,10\n", "recognised as the loss in dB"),
        ("Loss (dB/km),Rate (bps)\n5,100\n20,10\n", "recognised as the loss in dB"),
        ("Fibre loss (miles),Rate (bps)\n5,100\n20,10\n", "recognised as the loss in dB"),
        ("Loss (dB),Detection rate (bps)\n5,100\n20,10\n", "recognised as the secret key"),
        ("Loss (dB),log10 SKR (bps)\n5,5\n20,3\n", "holds logarithms"),
        ("Loss (dB),SKR (bit/pulse)\n5,1e-3\n20,1e-5\n", "pulses a second"),
        ("Loss (dB),Rate\n5,100\n20,10\n", "set `unit`"),
        ("Loss (dB),A (bps),B (bps)\n5,100,9\n20,10,2\n", "set `rate_column`"),
        ("Loss (dB),Rate (bps),Model\n5,100,A\n5,90,B\n20,10,A\n20,9,B\n", "`where: {Model: A}`"),
        ("Loss (dB),Rate (bps),mu\n5,100,0.5\n5,90,0.4\n20,10,0.5\n20,9,0.4\n", "names 2 series"),
        ("VOA,Fibre loss (dB),Rate (bps)\n5,10,100\n20,10,10\n", "`loss_column: VOA` or"),
        ("Spool (m),Attenuation (dB),Rate (bps)\n9000,5,100\n9000,20,10\n", "loss_db: 1.8`"),
        ("km,Attenuator (dB),Rate (bps)\n10,5,100\n20,20,10\n", "add a column of the whole"),
        ("Loss (dB),Rate (bps)\n5,100\n9,0\n20,10\n", "row 3.*no key"),
        ("Loss (dB),Rate (bps)\n-5,100\n-20,10\n", "negative"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, problem):
    with pytest.raises(lq.InputError, match=problem):
        with_fibre(loss_db=12, system=table(tmp_path, text))


def test_repeated_samples_give_their_mean():
    assert lq.key_rate_bps(10, {"file": SAMPLES / "sweep-repeats.csv"}) == 1e6


def test_an_attenuator_beside_a_spool_is_not_taken_for_the_whole_loss():
    system = {"file": SAMPLES / "sweep-spool.csv"}
    with pytest.raises(lq.InputError, match=r"'Fibre_km'.*`loss_column: VOA_dB` and `added_loss"):
        lq.key_rate_bps(10, system)
    assert lq.key_rate_bps(10, system | {"loss_column": "VOA_dB"}) == 1e5
    assert lq.key_rate_bps(10, system | {"loss_column": "VOA_dB", "added_loss_db": 10}) == 1e6


def test_one_system_is_picked_from_a_table_of_several(tmp_path):
    system = table(tmp_path, "System,dB,bps\nA,5,100\nA,20,10\nB,6,900\nB,19,90\n")
    with pytest.raises(lq.InputError, match="names 2 series"):
        lq.key_rate_bps(6, system)
    assert lq.key_rate_bps(6, system | {"where": {"System": "B"}}) == 900


def test_a_rate_that_leaps_with_loss_is_pointed_out(tmp_path):
    with pytest.warns(lq.InputWarning, match="from 1,200 bit/s at 2 dB to 300,000 at 7 dB"):
        lq.key_rate_bps(7, table(tmp_path, "Loss (dB),SKR (kbps)\n2,1.2\n7,300\n12,20\n"))


@pytest.mark.parametrize(
    ("fibre", "problem"),
    [
        ({}, "give loss_db or length_km"),
        ({"loss_db": 1, "length_km": 5}, "not both"),
        ({"loss_db": 1, "db_per_km": 0.3}, "goes with length_km"),
        ({"length_km": 50, "db_per_km": 0.0002}, "no fibre.*set db_per_km to 0.2"),
        ({"length_km": -1}, "keys.supply.fibre.length_km = -1"),
        ({"lenght_km": 1}, "did you mean 'length_km'"),
        ({"loss_db": 1, "system": "curve.csv"}, "as {file: curve.csv}"),
        ({"loss_db": 1, "system": {"file": "absent.csv"}}, "system.file.*no such file"),
        ({"loss_db": 1, "system": {"mean_photons": 0.5}}, "system.misalignment: missing"),
        ({"loss_db": 1, "system": GYS.model_dump() | {"misalignment": 0.2}}, "even without loss"),
    ],
)
def test_a_bad_fibre_names_its_mend(fibre, problem):
    with pytest.raises(lq.InputError, match=problem):
        with_fibre(**fibre)
