"""`lqkd reproduce`, on copies of its experiment files that are cut down to a few minutes."""

import json

import pytest
import yaml

from analysis.cli import run
from analysis.experiments import load_experiment, load_results
from analysis.experiments.plan import points_of
from analysis.report import writer
from analysis.report.content import Plot
from analysis.reproduce import copy_experiments, reproduce_paper
from analysis.reproduce.evaluation import EXPERIMENT_FOLDER, NAMES
from analysis.reproduce.section import sections_of
from analysis.reproduce.statements import Agreement
from lyapunov_qkd import InputError, simulate
from lyapunov_qkd.style import new_figure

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
    path.write_text(yaml.safe_dump(data, sort_keys=False))


def claims_by_text(document):
    return {claim["claim"]: claim for claim in document["claims"]}


def test_the_shipped_files_are_valid_and_use_ten_seeds():
    assert {path.stem for path in EXPERIMENT_FOLDER.iterdir()} == set(NAMES)
    for path in EXPERIMENT_FOLDER.iterdir():
        points = points_of(load_experiment(path))
        assert {(point.seeds, point.problem) for point in points} == {(tuple(range(10)), None)}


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
        "Foreknowledge shortens recovery for all schedulers",
        *("Beyond 5 s that CCDF is a tenth of fifo's", "Beyond 3 s it is below priority's"),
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
    assert claims["Disp P99, priority"]["verdict"] in ("agrees", "differs")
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
    "options", [[], ["--copy", "a", "--out", "b"], ["--out", "b", "--from", "."]]
)
def test_bad_options_write_nothing(options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(["reproduce", *options]) == 2
    assert not list(tmp_path.iterdir())
