import json

import numpy as np
import pytest
from hypothesis import given, strategies as st

from analysis import explain
from analysis.cli import run
from analysis.explanations.section import gap_section
from lyapunov_qkd import Scheduler, load_scenario, simulate
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.trace import Trace
from oracle import hindsight_bound
from tests.strategies import scenarios, seeded


class Erratic(Scheduler):
    """Sends, drops and refuses at random, so that every outcome occurs."""

    def setup(self, scenario):
        self.rng = np.random.default_rng(0)

    def send(self, slot):
        left = slot.noncritical_budget_bits
        for c, waiting in enumerate(slot.queue):
            aes = slot.aes_bits[c] > 0 and self.rng.random() < 0.5
            bits = slot.aes_bits[c] if aes else slot.otp_bits[c]
            sent = self.rng.integers(min(waiting, left // bits) + 1)
            (slot.send_aes if aes else slot.send_otp)[c], left = sent, left - sent * bits
            slot.drop[c] = self.rng.binomial(waiting - sent, 0.2)

    def admit(self, slot):
        slot.refuse[:] = self.rng.binomial(slot.arrivals, 0.2)


@seeded(40)
@given(scenarios(), st.sampled_from([Erratic(), "fifo", "priority-aes"]))
def test_the_parts_are_not_negative_and_add_up_to_the_gap(scenario, policy):
    found = explain(scenario, policy, seed=1000)
    gap = simulate(scenario, policy, seed=1000).cost - hindsight_bound(scenario, seed=1000).cost
    assert found.gap == gap
    assert sum(found.parts.values()) == pytest.approx(gap, rel=1e-7, abs=1e-8)
    assert all(part.over_time.min() >= 0 for part in found.terms)
    assert sum(found.by_outcome.values()) == pytest.approx(sum(found.parts.values()))


def test_a_mistake_is_charged_to_its_class_outcome_and_time():
    """Key is plentiful, so each refusal loses mu - lambda and nothing else is lost."""

    class Fussy(Scheduler):
        def send(self, slot):
            slot.send_otp[:] = slot.queue

        def admit(self, slot):
            slot.refuse[1] = slot.arrivals[1] * (40 <= slot.t < 50)

    found = explain(Trace.from_arrays("tiny", np.ones((100, 2)), np.full(100, 50)), Fussy())
    assert found.parts["Bulk.refused"] == pytest.approx(10 * (2 - 0.05) / 100, rel=1e-3)
    assert found.by_class["Bulk"] == pytest.approx(found.gap, rel=1e-3)
    sentence = gap_section(found).headline
    assert "Bulk messages refused" in sentence and "between 4" in sentence


def test_the_command_writes_a_figure_and_averages_runs(capsys, tmp_path):
    command = ["explain", "tiny", "--set", "duration_s=30", "--policy", "fifo", "--json"]
    assert run([*command, "--seeds", "2", "--out", str(tmp_path)]) == 0
    answer, short = json.loads(capsys.readouterr().out), load_scenario("tiny")
    gaps = [explain(short.override({"duration_s": 30}), "fifo", seed=s).gap for s in (0, 1)]
    assert answer["gap"] == pytest.approx(np.mean(gaps))
    assert sum(answer["parts"].values()) == pytest.approx(answer["gap"])
    assert (tmp_path / "figures" / "gap-fifo.png").is_file()


def test_a_scheduler_with_unlimited_key_has_no_gap_to_explain():
    with pytest.raises(InputError, match="unlimited key"):
        explain("tiny", "ideal")
