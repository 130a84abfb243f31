"""`lqkd reproduce`, on copies of its experiment files that are cut down to a few minutes."""

import json
import re
from unittest import mock

import numpy as np
import pytest
import yaml

from analysis.cli import run
from analysis.experiments.definition import load_experiment
from analysis.experiments.folder import load_results
from analysis.experiments.plan import points_of
from analysis.report import writer
from analysis.report.content import Plot
from analysis.reproduce import costs
from analysis.reproduce.evaluation import (
    EXPERIMENT_FOLDER,
    NAMES,
    copy_experiments,
    reproduce_paper,
)
from analysis.reproduce.section import ENOUGH_SEEDS, notes_of, sections_of
from analysis.reproduce.statements import Agreement
from analysis.reproduce.topics import TOPICS
from lyapunov_qkd import InputError, simulate
from lyapunov_qkd.display.style import new_figure

SHORT = {
    "duration_s": 200,
    "keys.supply.switches": [
        {"at_s": 20, "regime": "degraded"},
        {"at_s": 60, "regime": "outage"},
        {"at_s": 130, "regime": "normal"},
    ],
    "keys.initial_bits": 100_000,
    "classes.Prot.arrivals.mean_interval_s": 10,
}


def change(path, **keys):
    data = yaml.safe_load(path.read_text())
    data |= data.pop("quick", {}) | {"seeds": 2, "set": data.get("set", {}) | SHORT} | keys
    data["scenario"] = np.ravel(data["scenario"]).tolist()[0]
    path.write_text(yaml.safe_dump(data, sort_keys=False))


def claims_by_text(document):
    return {claim["claim"]: claim for claim in document["claims"]}


def evaluated(folder, name, seeds=None, **keys):
    """The evaluation of one shipped file, with these keys in place of its own."""
    data = yaml.safe_load((EXPERIMENT_FOLDER / f"{name}.yaml").read_text()) | {"bound": False}
    (folder / f"{name}.yaml").write_text(yaml.safe_dump(data | keys, sort_keys=False))
    with mock.patch.object(writer, "write_report"):  # rendering is slow
        return reproduce_paper(folder / "out", experiments=folder, seeds=seeds, workers=1)


def test_the_shipped_files_are_valid_and_have_enough_seeds_behind_each_verdict():
    assert {path.stem for path in EXPERIMENT_FOLDER.iterdir()} == set(NAMES)
    judged = {topic.experiment for topic in TOPICS if topic.claims}
    for path in EXPERIMENT_FOLDER.iterdir():
        points = points_of(load_experiment(path))
        assert {point.problem for point in points} == {None}
        if path.stem in judged:
            assert {point.seeds for point in points} == {tuple(range(ENOUGH_SEEDS))}
        if path.stem in ("ablation", "rho-beta", "bucket-band"):
            assert "vpp50-tight" in {point.place["scenario"] for point in points}


@pytest.mark.parametrize("name", ["ablation", "rho-beta", "bucket-band"])
def test_no_shipped_scan_moves_the_switch_point_or_loses_the_way_back(name):
    levels = {}
    for point in points_of(load_experiment(EXPERIMENT_FOLDER / f"{name}.yaml")):
        if point.place["policy"].startswith("key-aware"):
            s = point.scheduler.prepared(point.scenario)  # a warning would be an error
            store = np.linspace(0, point.scenario.keys.capacity_bits, 2001)
            regular = store - np.clip(s.beta * store, s.least_reserve_bits, s.most_reserve_bits)
            level = np.interp((s.low_bits + s.high_bits) / 2, regular, store) / store[-1]
            levels.setdefault(point.place["scenario"], []).append(level)
    assert max(map(np.ptp, levels.values())) < 1e-3


def test_the_overall_verdicts_are_fair_in_both_directions(tmp_path):
    evaluation = evaluated(tmp_path, "overall", seeds=10, scenario=["vpp50", "vpp50-tight"])
    loose, tight = evaluation.views["overall"]
    assert loose.seeds == tuple(range(10))
    assert "rest on 10 seeds" in notes_of(evaluation)[0]
    found = {assessment.claim.text: assessment.first for assessment in evaluation.findings}
    tails = found["key-aware has a lower P99 delay than each baseline in every class"]
    assert (tails.verdict, tails.fails) == ("agrees in part", 0)
    assert 9 <= tails.holds <= 12  # Prot ties with all three, and ten seeds may leave Mkt open
    assert tails.with_reserve == "agrees in part"
    assert found["It has a higher key efficiency than each baseline"].aes_alone
    assert found["Discards, fifo"].verdict == "not comparable"

    run, (_, cost, acting, *_) = simulate("vpp50", "key-aware", seed=1), sections_of(evaluation)
    paper_cost = loose.values("key-aware", "paper_cost")[1]
    assert paper_cost == pytest.approx(run.delay_cost + run.discard_cost)
    assert any(re.search("tight .*dpp.* refused some critical", text) for text in cost.caveats)
    assert not tight.values("key-aware", "critical_refused_percent").any()
    assert f"{loose.results.estimate('key-aware')} with key-aware" in cost.headline
    row = {row["scheduler"]: row for row in costs.cost_table(loose).rows}["key-aware"]
    assert row["the paper's J"] == loose.results.estimate("key-aware", "paper_cost")
    on_loose, on_tight = (
        {row["scheduler"]: row["less key-aware"] for row in costs.difference_table(view).rows}
        for view in (loose, tight)
    )
    assert on_tight["priority-aes"].low > 0 >= on_loose["priority-aes"].low
    assert acting.headline.startswith("Acting on vpp50: AES. Idle")


def test_an_ablation_is_judged_only_where_its_mechanism_acts(tmp_path):
    evaluation = evaluated(tmp_path, "ablation", seeds=3, scenario=["vpp50", "vpp50-tight"])
    (wrr,) = (a.judgements for a in evaluation.findings if "Round robin" in a.claim.text)
    assert wrr["vpp50"].verdict == "mechanism idle"
    assert wrr["vpp50-tight"].verdict in ("agrees", "differs", "cannot tell")
    loose, tight = sections_of(evaluation)[1].headline.split(" On vpp50-tight")
    assert loose.endswith("the forecast, the reserve and DRR hardly act.")
    assert re.search(r"\+[\d.]+ ± [\d.]+ without the forecast", tight)


@pytest.mark.parametrize("name", ["rho-beta", "bucket-band"])
def test_a_scan_in_which_every_run_of_the_scheme_fails_is_not_measured(name, tmp_path):
    policies = {"key-aware": {"weights": {"Nobody": 1}}, "dpp": None}
    keys = {"scenario": "tiny", "set": {"duration_s": 1}, "policies": policies}
    evaluation = evaluated(tmp_path, name, seeds=1, **keys)
    assert {found.first.verdict for found in evaluation.findings} == {"not measured"}
    assert "no run succeeded" in evaluation.findings[0].first.measured
    assert len(sections_of(evaluation)) == 2


def test_every_claim_is_judged_and_every_figure_drawn(tmp_path, monkeypatch):
    for path in copy_experiments(tmp_path / "files"):
        change(path)
    monkeypatch.setattr(writer, "write_report", lambda *_: None)  # rendering is slow; see below
    evaluation = reproduce_paper(tmp_path / "out", experiments=tmp_path / "files", workers=1)
    document = evaluation.to_dict()
    assert document["failed"] == 0
    assert [c for c in document["claims"] if c["verdict"] == Agreement.NOT_MEASURED] == []
    assert {c["claim"] for c in document["claims"] if c["verdict"] == Agreement.IMPOSSIBLE} == {
        *("Prot P99, priority", "Disp P99, priority"),
        *(f"Critical messages per key bit, {p}" for p in ("fifo", "priority", "key-aware")),
    }
    monkeypatch.setattr(
        "analysis.reproduce.subset.simulate", None
    )  # wording and drawing run nothing
    parts = [part for section in sections_of(evaluation) for part in section.body]
    assert not [part for part in parts if isinstance(part, str) and "left out" in part]
    plots = [part for part in parts if isinstance(part, Plot)]
    assert len(plots) == 17
    for plot in plots:
        plot.draw(figure := new_figure())
        assert any(ax.has_data() for ax in figure.axes), plot.name

    monkeypatch.undo()
    (subset,) = evaluation.views["overall"]
    direct = simulate(subset.scenario, "key-aware", seed=1)
    shares = [subset.values("key-aware", f"{k}_percent")[1] for k in ("timeout", "active_drop")]
    assert sum(shares) == pytest.approx(100 * (1 - direct.delivered_share))
    assert (
        subset.recorded("key-aware", 1).cost == subset.values("key-aware", "cost")[1] == direct.cost
    )


def test_verdicts_follow_a_changed_experiment(tmp_path, capsys):
    files, out = tmp_path / "files", tmp_path / "out"
    assert run(["reproduce", "--copy", str(files)]) == 0
    for path in files.iterdir():
        if path.stem != "overall":
            path.unlink()
    policies = {"fifo": None, "priority": {"use": "fifo"}, "key-aware": {"use": "ideal"}}
    longer = SHORT | {"classes.Disp.deadline_ms": 2000}
    change(files / "overall.yaml", policies=policies, set=longer, bound=False)
    capsys.readouterr()
    assert run(["reproduce", "--from", str(files), "--out", str(out), "--json"]) == 0
    claims = claims_by_text(json.loads(capsys.readouterr().out))
    assert claims["Disp P99, priority"]["verdict"] == "not comparable"
    assert (
        claims["Its Prot P99 is within 150 ms (taken with lost messages counted)"]["verdict"]
        == "agrees"
    )
    assert claims["Discards, static-quota"]["verdict"] == "not measured"

    page = (out / "report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == len(list(out.glob("figures/*.pdf"))) == 2
    assert "http://" not in page and "https://" not in page
    assert len(load_results(out / "results" / "overall").table) == 6
    with pytest.raises(InputError, match="several experiments"):
        load_results(out)

    edited = (files / "overall.yaml").read_text()
    assert run(["reproduce", "--copy", str(files)]) == 2
    assert [path.read_text() for path in files.iterdir()] == [edited]


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--copy", "a", "--out", "b"],
        ["--out", "b", "--from", "."],
        ["--out", "b", "--seeds", "0"],
    ],
)
def test_bad_options_write_nothing(options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(["reproduce", *options]) == 2
    assert not list(tmp_path.iterdir())
