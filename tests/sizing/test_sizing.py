import json

import numpy as np
import pytest
from hypothesis import assume, given, strategies as st
from scipy.stats import binom

from analysis.cli import run
from analysis.sizing.axes import SizeAxis
from analysis.sizing.outcomes import Progress, SizedRuns, SizingEffort
from analysis.sizing.runner import frontier, size
from analysis.sizing.section import sizing_section
from analysis.sizing.target import Target
from analysis.studies.inputs import StudyInputs
from lyapunov_qkd import load_scenario, simulate
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.loading import scenario_to_yaml
from lyapunov_qkd.scenario.trace import Trace, make_trace
from lyapunov_qkd.schedulers.quota_first import QuotaFirst
from oracle.certificate import Certificate, check_certificate
from tests.sizing.links import PER_TERMINAL, QUICK, constant, one_outage, steady
from tests.strategies import scenarios, seeded
from tests.studies import section_of


@pytest.mark.parametrize("quota", [1.0, 0.6])
@pytest.mark.parametrize(
    "supply",
    [
        constant(77),
        {"kind": "sequence", "values": [5]},
        {"kind": "pmf", "values": [5], "probs": [1]},
    ],
)
def test_a_constant_supply_must_pay_for_the_quota(supply, quota):
    answer = size(steady(supply, quota), "key-rate", target=QUICK)
    needed_bps = (quota * 1000 - 1) * 100 / 100  # the last message may stay waiting
    assert needed_bps * 0.998 <= answer.lower_bound < needed_bps <= answer.sufficient
    assert answer.sufficient <= needed_bps * 1.005


@pytest.mark.parametrize(("quota", "spared"), [(1.0, 0), (0.95, 50)])
def test_the_store_must_hold_an_outage_less_the_allowed_discards(quota, spared):
    answer = size(steady(one_outage(20), quota), "store", target=QUICK)
    needed_bits = (200 - spared) * 100
    assert needed_bits * 0.999 <= answer.lower_bound <= needed_bits <= answer.sufficient
    assert answer.sufficient <= needed_bits * 1.01
    assert answer.conflict.stretches_s == ((60, 80),)


def test_a_stated_outage_and_no_loss():
    target = Target(["Only"], outage_s=12, share_of_runs=0.5, confidence=0.75)
    answer = size(steady(constant(3000), quota=0.2), "store", target=target)
    assert answer.lower_bound == pytest.approx(12_000, rel=2e-3)
    assert answer.sufficient == pytest.approx(12_000, rel=2e-3)
    assert simulate(answer.trace(0), answer.scheduler).classes["Only"].discarded == 0
    assert check_certificate(answer.certificates[0], answer.trace(0, refuted=True)).valid


def test_a_stated_outage_sets_the_length_of_random_ones():
    scenario = load_scenario("vpp50")
    trace = make_trace(scenario.override(Target(outage_s=170).settings(scenario)))
    assert [s.stop - s.start for s in trace.regimes if s.regime == "outage"] == [1700]


def test_terminals_share_a_constant_supply():
    answer = size(steady(constant(7500), arrivals=PER_TERMINAL), "terminals", target=QUICK)
    assert (answer.sufficient, answer.upper_bound, answer.lower_bound) == (7, 7, None)


def test_a_measured_log_is_scaled(tmp_path):
    log = tmp_path / "link.csv"
    log.write_text("time_s,rate_bps\n0,300\n50,100\n100,100\n")
    supply = {"kind": "log", "file": str(log), "rate_column": "rate_bps"}
    answer = size(steady(supply, capacity_bits=10_000), "key-rate", target=QUICK)
    # The second half has half the mean rate, and a full store: 50,000 = 10,000 + 50 rate / 2.
    assert answer.lower_bound == pytest.approx(1600, rel=2e-3)
    assert answer.sufficient == pytest.approx(1600, rel=2e-3)


@pytest.mark.parametrize(
    ("scenario", "quantity", "words"),
    [
        (steady(constant(500)), "store", "no store up to"),
        (steady(one_outage(20)), "key-rate", "raise the store"),
        (steady(constant(500), arrivals=PER_TERMINAL), "terminals", "even 1 terminal"),
    ],
)
def test_a_target_out_of_reach_is_said_to_be(scenario, quantity, words):
    answer = size(scenario, quantity, target=QUICK)
    assert (answer.attainable, answer.sufficient, answer.policy) == (False, None, None)
    assert words in " ".join(sizing_section([answer]).conclusions)


@seeded(8)
@given(scenarios(), st.sampled_from(["key-rate", "store"]))
def test_the_bound_is_certified_and_below_a_size_that_works(scenario, quantity):
    assume(scenario.table.quota.any())
    answer = size(scenario, quantity, target=QUICK, most_runs=9)
    for seed, certificate in answer.certificates.items():
        assert certificate.seed == seed
        assert check_certificate(certificate, scenario.override(answer.refuted_settings)).valid
    assert len(answer.certificates) == (2 if answer.lower_bound else 0)
    if answer.sufficient is not None:
        assert answer.lower_bound <= answer.sufficient
        assert (answer.hardest_run_bound or 0) <= answer.sufficient
        runs = [simulate(answer.trace(seed), answer.scheduler) for seed in range(answer.runs)]
        assert answer.failed_seeds == tuple(run.seed for run in runs if not run.quotas_met)
        assert answer.share.low >= QUICK.share - 1e-9


@pytest.mark.parametrize(
    "supply",
    [
        {"kind": "pmf", "values": [9, 0, 2], "probs": [0.2, 0.3, 0.5]},
        {"kind": "sequence", "values": [0, 7, 2]},
        {"kind": "regimes", "rate_bps": 50},
        {
            "kind": "markov",
            "states": [{"values": [0], "probs": [1]}, {"values": [3, 8], "probs": [0.5, 0.5]}],
            "transitions": [[0.9, 0.1], [0.2, 0.8]],
        },
    ],
)
def test_a_scaled_supply_has_the_asked_mean_and_the_seeds_own_trace(supply):
    runs = SizedRuns(SizeAxis.of("key-rate", steady(supply)), QUICK, SizingEffort(), Progress())
    position = runs.axis.eased(runs.axis.start, 1.2345)
    scenario = runs.scenario(position)
    assert scenario.mean_supply_bits * 10 == pytest.approx(1234.5, rel=1e-4)
    runs.trace(runs.axis.start, 3)  # whose arrivals are kept
    kept, drawn = runs.trace(position, 3), make_trace(scenario, 3)
    assert np.array_equal(kept.supply_bits, drawn.supply_bits)
    assert np.array_equal(kept.arrivals, drawn.arrivals)


@pytest.mark.parametrize("share", [0.3, 0.5, 0.9, 0.99])
def test_the_numbers_of_runs_give_the_confidence(share):
    target = Target(share_of_runs=share)
    runs, failures = target.runs, target.refuting_failures(target.runs)
    assert binom.pmf(runs, runs, share) <= 0.05
    assert binom.sf(failures - 1, runs, 1 - share) <= 0.05 < binom.sf(failures - 2, runs, 1 - share)


@seeded(20)
@given(scenarios(), st.integers(1, 59))
def test_quota_first_does_not_see_the_future(scenario, split):
    trace, other = make_trace(scenario, 0), make_trace(scenario, 1)
    spliced = Trace.from_arrays(
        scenario,
        np.concatenate([trace.arrivals[:split], other.arrivals[split:]]),
        np.concatenate([trace.supply_bits[:split], other.supply_bits[split:]]),
    )
    one, two = (simulate(t, QuotaFirst(), record=True).history for t in (trace, spliced))
    for name in "sent_otp", "sent_aes", "refused":
        assert np.array_equal(getattr(one, name)[:split], getattr(two, name)[:split])


def test_the_frontier_follows_the_closed_form():
    supply = {"kind": "sequence", "values": [400] * 500 + [100] * 500}
    curve = frontier(steady(supply), [20_000, 5_000], target=QUICK)
    assert curve.stores_bits == [5_000, 20_000]
    for bits, point in zip(curve.stores_bits, curve.points, strict=True):
        needed_bps = (50_000 - bits) / 50 / 0.4  # the second half has 0.4 of the mean rate
        assert point.lower_bound == pytest.approx(needed_bps, rel=2e-3)
        assert point.sufficient == pytest.approx(needed_bps, rel=5e-3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: size("tiny", "terminals"), "follows the number of terminals"),
        (lambda: size("tiny", "rate"), "key-rate"),
        (lambda: size("tiny", policies=["ideal"]), "name a causal scheduler"),
        (lambda: size("tiny", target=Target(["Prot"])), "no class is named"),
        (lambda: size("tiny", target=Target(quotas=False)), "nothing to size for"),
        (lambda: size("vpp50", target=Target(outage_s=2000)), "cycle_s"),
        (lambda: frontier("tiny", [-1]), "0 or more"),
        (lambda: size("tiny", most_runs=10), "give from 36"),
        (lambda: Target(share_of_runs=99), "such as 0.99"),
        (lambda: Target(share_of_runs=0.999999), "past the limit"),
    ],
)
def test_bad_requests_are_refused(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_the_command_writes_certificates_that_check(tmp_path, capsys):
    (file := tmp_path / "link.yaml").write_text(scenario_to_yaml(steady(one_outage(20))))
    flags = "--for store --share 0.5 --policy priority --store 30000 --json --out".split()  # noqa: SIM905
    assert run(["size", str(file), *flags, str(tmp_path / "out")]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["policy"] == "priority"
    assert answer["lower_bound"] <= 20_000 <= answer["sufficient"] <= 20_100
    assert answer["frontier"]["points"][0]["store_bits"] == 30_000
    folder = tmp_path / "out/sizing/store"
    certificate = Certificate.load(folder / "certificate-seed-0.json")
    assert check_certificate(certificate, folder / "refuted.yaml").valid
    assert not check_certificate(certificate, folder / "sufficient.yaml").valid


def test_the_study_sizes_what_applies():
    scenario = steady(constant(7500), arrivals=PER_TERMINAL, duration_s=10)
    assert "carries 7 terminals" in section_of("sizing", StudyInputs(scenario, (0,), {})).headline
    assert section_of("sizing", StudyInputs(steady(constant(1), quota=0), (0,), {})) is None
