"""Files as a release wrote them still open. Nothing under `stored/format-N` is ever edited."""

from pathlib import Path

import pytest

import analysis
import lyapunov_qkd as lq
import oracle

FORMAT_1 = Path(__file__).parent / "stored" / "format-1"


def test_a_scenario_with_every_key_written_out():
    plant = lq.load_scenario(FORMAT_1 / "plant.yaml")
    assert (plant.slots, plant.grid.feeder, plant.keys.supply.rate_bps) == (600, "ieee33", 60_000)
    assert plant.table.otp_bits.tolist() == [1408, 384, 1024, 2048, 4096]


@pytest.mark.parametrize("kind", ["fluid", "static", "exact", "hindsight"])
def test_a_certificate(kind):
    certificate = oracle.Certificate.load(FORMAT_1 / f"{kind}.json")
    found = oracle.check_certificate(certificate, FORMAT_1 / "small.yaml")
    assert found.valid
    assert found.recomputed == pytest.approx(certificate.value)


@pytest.mark.parametrize("kind", ["fluid", "hindsight"])
def test_a_network_and_its_certificate(kind):
    certificate = oracle.Certificate.load(FORMAT_1 / f"network-{kind}.json")
    found = oracle.check_certificate(certificate, FORMAT_1 / "network.yaml")
    assert found.valid
    assert found.recomputed == pytest.approx(certificate.value)


@pytest.mark.parametrize("kind", ["fluid", "hindsight"])
@pytest.mark.parametrize("file", ["network.yaml", "written.yaml"])
def test_a_certificate_for_eight_routes_holds_for_those(kind, file):
    folder = FORMAT_1.with_name("format-1-routes")
    certificate = oracle.Certificate.load(folder / f"{kind}.json")
    found = oracle.check_certificate(certificate, folder / file)
    assert found.valid
    assert found.recomputed == pytest.approx(certificate.value)
    assert "first 8 routes" in found.reason
    assert oracle.fluid_bound(folder / file).feasible == (file == "network.yaml")


@pytest.mark.parametrize(("kind", "cost"), [("fluid", 1), ("hindsight", 0.95)])
def test_a_certificate_for_every_route(kind, cost):
    """Each of 100 messages a slot waits for one slot, except in the last of 20."""
    folder = FORMAT_1.with_name("format-1-later")
    certificate = oracle.Certificate.load(folder / f"{kind}.json")
    found = oracle.check_certificate(certificate, folder / "network.yaml")
    assert found.valid
    assert found.recomputed == pytest.approx(cost, rel=1e-4)
    assert "first 8 routes" not in found.reason


def test_a_weighted_scenario_with_tiers():
    weighted = lq.load_scenario(FORMAT_1.with_name("format-1-later") / "weighted.yaml")
    tiers = [name.startswith("Disp-") for name in weighted.table.names]
    assert weighted.mean_arrivals[tiers].sum() == pytest.approx(5)


def test_an_experiment_and_its_result_folder():
    stored = analysis.load_results(FORMAT_1 / "results").table
    fresh = analysis.run_experiment(FORMAT_1 / "experiment.yaml", workers=1).table
    assert len(stored) == 4
    assert set(stored.columns) <= set(fresh.columns)
    assert stored.cost.tolist() == pytest.approx(fresh.cost.tolist())
