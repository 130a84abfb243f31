"""What a planner is told, and whether the files bear it out."""

import shlex

import numpy as np
import pytest

from analysis.sizing.plots import plot_frontier
from analysis.sizing.runner import frontier, size
from analysis.sizing.section import sizing_section
from analysis.sizing.target import Target
from lyapunov_qkd.display.progress import reporting_to
from lyapunov_qkd.display.style import new_figure
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.loading import load_scenario, scenario_to_yaml
from lyapunov_qkd.scenario.trace import make_trace, stream_trace
from tests.sizing.links import PER_TERMINAL, QUICK, constant, one_outage, steady

OWN_SCHEDULER = """
from lyapunov_qkd import Scheduler

class Gated(Scheduler):
    open: bool = False

    def send(self, slot):
        slot.send_otp[0] = self.open * min(slot.queue[0], slot.budget_bits // 100)
"""


def test_a_store_is_not_called_enough_for_a_link_that_is_too_weak():
    answer = size(steady(constant(250), initial_bits=500), "store", target=QUICK)
    assert (answer.sustainable, answer.supply_bps, answer.demand_bps) == (False, 250, 1000)
    assert answer.sufficient == pytest.approx(2 * 75_000, rel=5e-3)  # it starts half full
    headline, caveat, *_ = sizing_section([answer]).conclusions
    assert "for one such run only" in headline
    assert "is enough" not in headline
    assert "cannot be kept up for good: the link gives 250 of the 1,000 bit/s" in caveat
    assert "initial key" in caveat


@pytest.mark.parametrize(
    ("scenario", "quantity", "sustainable"),
    [
        (steady(one_outage(20)), "store", True),
        (steady(constant(500)), "store", False),  # no size is found
        (steady(one_outage(20), capacity_bits=50_000), "key-rate", True),
        (steady(constant(9000), capacity_bits=50_000, initial_bits=50_000), "key-rate", False),
        (steady(constant(7500), arrivals=PER_TERMINAL), "terminals", True),
        (steady(constant(7500), 1, PER_TERMINAL, 1, initial_bits=1000), "terminals", False),
    ],
)
def test_sustainable_is_about_the_size_that_was_found(scenario, quantity, sustainable):
    answer = size(scenario, quantity, target=QUICK, policies=["priority"])
    assert answer.to_dict()["sustainable"] is sustainable
    assert ("for good" in sizing_section([answer]).caveats[0]) is not sustainable


@pytest.mark.parametrize(
    ("supply", "flags"),
    [
        (constant(3000), "--for store --outage 3"),
        (one_outage(1), "--for store --outage 3 --no-loss Only"),
        (constant(3000), "--for key-rate --outage 0.5"),
        (constant(3000), "--for store --outage 3 --policy own.py:Gated --param open=true"),
    ],
)
def test_the_commands_at_the_head_of_the_files_bear_the_answer_out(lqkd, tmp_path, supply, flags):
    (tmp_path / "link.yaml").write_text(scenario_to_yaml(steady(supply, 0.9, duration_s=10)))
    (tmp_path / "own.py").write_text(OWN_SCHEDULER)
    answer = lqkd("size", "link.yaml", *flags.split(), "--share", 0.5, "--json", "--out", "o").json
    folder = tmp_path / "o/sizing" / answer["quantity"]

    def commands(name):
        for line in (folder / name).read_text().splitlines():
            if line.startswith("#   lqkd"):
                words = shlex.split(line.replace("YOUR_FILE", "own"))[2:]
                yield [folder / word if (folder / word).is_file() else word for word in words]

    (replay,), checks = commands("sufficient.yaml"), list(commands("refuted.yaml"))
    one_run = lqkd(*replay[:-2], "--json").json
    assert one_run["quotas_met"]
    assert one_run["parameters"] == answer["parameters"]
    assert lqkd(*replay).status == 0
    assert len(checks) == len(list(folder.glob("certificate-*"))) == 5
    for command, _, certificate in checks:
        assert lqkd(command, folder / "refuted.yaml", certificate).status == 0
        assert lqkd(command, folder / "sufficient.yaml", certificate).status == 1


def test_a_scenario_can_cut_its_supply_off():
    scenario = steady(constant(3000), duration_s=1, cut_off_s=[0.3, 1.2])
    assert make_trace(scenario).supply_bits.tolist() == [300] * 3 + [0] * 7
    frames = stream_trace(scenario, 0, scenario.frame)
    streamed = np.concatenate([next(frames).supply_bits for _ in range(3)])
    assert np.flatnonzero(streamed == 0).tolist() == list(range(3, 12))
    assert Target(outage_s=0.2).settings(scenario) == {"keys.cut_off_s": [0.3, 0.5]}
    with pytest.raises(InputError, match=r"\[from, to\]"):
        scenario.override({"keys.cut_off_s": [60, 10]})


def test_an_outage_lasts_whole_slots_and_no_less_than_asked():
    scenario, target = steady(constant(3000), duration_s=70.7), Target(outage_s=12.34)
    written = make_trace(scenario.override(target.settings(scenario)))
    assert np.count_nonzero(written.supply_bits == 0) == 124


def test_the_frontier_shades_every_rate_for_a_store_that_is_out_of_reach():
    curve = frontier(steady(one_outage(20)), [5_000, 10_000, 40_000], target=QUICK)
    assert [point.attainable for point in curve.points] == [False, False, True]
    ax = plot_frontier(curve, new_figure().add_subplot())
    (shade,) = ax.collections[0].get_paths()
    top, bound = 0.99 * ax.get_ylim()[1], curve.points[2].lower_bound
    assert shade.contains_points([(4_900, top), (9_900, top), (39_000, 0.99 * bound)]).all()
    assert not shade.contains_points([(10_100, top), (39_000, 1.01 * bound)]).any()


def test_a_link_that_is_enough_only_with_aes_does_not_sustain_a_scheduler_without_it():
    scenario = steady(constant(250), duration_s=10, initial_bits=1000)
    scenario = scenario.override({"classes.Only.aes_key_bits": 10, "classes.Only.aes_penalty": 1})
    pads, frugal = (
        size(scenario, "store", target=QUICK, policies=[p]) for p in ("priority", "quota-first")
    )
    assert (pads.sustainable, pads.demand_bps, pads.repeatable) == (False, 1000, False)
    assert (frugal.sustainable, frugal.demand_bps, frugal.repeatable) == (True, 100, True)
    assert "as priority leaves AES unused" in sizing_section([pads]).caveats[0]


def test_a_store_that_a_wasteful_scheduler_drains_is_not_called_enough():
    # The link covers the quota, but `priority` first spends it all on a class that has none.
    data = steady(constant(1000), duration_s=10, initial_bits=1000).model_dump(exclude_none=True)
    data["classes"] = [data["classes"][0] | {"name": "Free", "quota": 0}, *data["classes"]]
    answer = size(load_scenario(data), "store", target=QUICK, policies=["priority"])
    assert (answer.sustainable, answer.repeatable, answer.back_to_back.mean) == (True, False, 0)
    said, caveat, _ = sizing_section([answer]).conclusions
    assert ", 0% succeeded" in caveat
    assert "for one such run only" in said
    assert "is enough" not in said


def test_the_number_of_workers_changes_nothing_and_progress_only_moves_forward(monkeypatch):
    supply = {"kind": "pmf", "values": [0, 300], "probs": [0.5, 0.5]}
    scenario, answers = steady(supply, 0.9, duration_s=20), []
    for workers in "1", "3":
        monkeypatch.setenv("LQKD_WORKERS", workers)
        heard = []
        with reporting_to(lambda *progress, heard=heard: heard.append(progress)):
            curve = frontier(scenario, [500, 2000], target=QUICK, most_runs=30)
        answers.append(curve.to_dict())
        assert heard == sorted(heard)
        assert {(task, total) for task, _, total in heard} == {("Sizing", 200)}
        assert len(set(heard)) > 40
        assert heard.index(("Sizing", 200, 200)) == len(heard) - 1
    assert answers[0] == answers[1]
