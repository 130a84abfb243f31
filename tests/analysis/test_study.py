import hashlib
import json
import re
from html import unescape
from html.parser import HTMLParser
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import lyapunov_qkd as lq
from analysis.figures.planner import plot_key_values
from analysis.figures.runs import plot_costs
from analysis.report.content import Plot
from analysis.sizing.runner import size
from analysis.sizing.section import sizing_section
from analysis.sizing.target import Target
from analysis.studies.inputs import StudyInputs
from analysis.studies.runner import study
from analysis.sweeps.runner import sweep
from analysis.sweeps.section import sweep_section
from analysis.verification.plots import draw_claim, plot_claim
from analysis.verification.results import Chart, ChartSeries
from analysis.verification.runner import verify
from analysis.verification.section import report_section
from lyapunov_qkd.display.style import new_figure
from lyapunov_qkd.errors import InputWarning
from lyapunov_qkd.simulation.key_values import key_values
from tests.studies import section_of

TRIP, POINT = r"$\trip_{$ <b>", "=SUM(A1) set.point Süd"
WEIGHTS = {"deadline_ms": 2000, "key_bits": 3, "delay_weight": 1, "drop_weight": 10}


def plant(supply=None, **changes):
    arrivals = {"kind": "pmf", "values": [0, 1], "probs": [0.5, 0.5]}
    return {
        "name": "<i>plant</i>",
        "slot_ms": 1000,
        "duration_s": 40,
        "classes": [
            WEIGHTS | {"name": name, "critical": True, "quota": 0.5, "arrivals": arrivals} | changes
            for name in (TRIP, POINT)
        ],
        "keys": {"capacity_bits": 12, "supply": supply or {"kind": "constant", "rate_bps": 2}},
    }


def context(scenario, *own, seeds=(0, 1)):
    return StudyInputs.of(lq.load_scenario(scenario), seeds, *own)


class Silent(lq.Scheduler):
    name = "=$mine_{$"
    V: float = 1.0

    def send(self, slot):
        pass


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]


def test_a_study_of_awkward_names_on_a_faulty_log(tmp_path):
    log = tmp_path / "link.csv"
    log.write_text("time (s),key rate (bit/s)\n0,3\n10,\n20,0\n30,4\n")
    scenario, out = plant({"kind": "log", "file": str(log)}), tmp_path / "out"
    with pytest.warns(InputWarning, match="missing values"):
        made = study(
            scenario, out, policies=[Silent], seeds=2, skip=["theorems", "sizing", "sweep"]
        )

    html = made.report.read_text(encoding="utf-8")
    page, text = Page(html), unescape(html)
    assert not page.tags & {"b", "i", "script"}
    assert all(name in text for name in (TRIP, POINT, Silent.name, "Study of <i>plant</i>"))
    assert text.count("missing values in row 3") == 1
    assert not re.search(r"https?://|url\(|@import", html)
    files = [address for address in page.addresses if not address.startswith(("data:", "#"))]
    assert files and all((out / name).is_file() for name in files)

    tables = {path.stem: pd.read_csv(path, header=None) for path in out.glob("tables/*.csv")}
    assert list(tables["classes"][0]) == ["class", TRIP, f"'{POINT}"]
    assert not any(str(cell)[0] == "=" for t in tables.values() for cell in t.to_numpy().flat)

    plots = {p.name: p for s in made.sections for p in s.body if isinstance(p, Plot)}
    plots["key-value"].draw(figure := new_figure())
    assert any(r"\$\trip_{\$ <b>" in label.get_text() for label in figure.findobj(Text))

    manifest = json.loads((out / "manifest.json").read_text())
    assert manifest["seeds"] == [0, 1]
    assert [c["name"] for c in manifest["scenario"]["classes"]] == [TRIP, POINT]
    assert manifest["versions"]["numpy"] == np.__version__
    assert manifest["schedulers"][Silent.name] == {"V": 1.0}
    assert manifest["input_sha256"] == {str(log): hashlib.sha256(log.read_bytes()).hexdigest()}


def test_a_plant_without_traffic_weights_or_quotas():
    nothing = {"kind": "pmf", "values": [0], "probs": [1]}
    quiet = context(plant(arrivals=nothing, quota=0, delay_weight=0, drop_weight=0))
    (said,) = section_of("feasibility", quiet).conclusions
    assert said.startswith("No class has a quota")
    said = section_of("comparison", quiet).conclusions
    assert said[0].startswith("Every scheduler costs the same")
    assert "quota" not in " ".join(said).replace("static-quota", "")
    found = verify(quiet.scenario, ["dpp"], claims=["cost-gap"], budget_slots=2048)
    assert found.claims[0].verdict == "supported"
    assert not [p for p in report_section(found, found.claims, "").body if isinstance(p, Plot)]


def test_a_sweep_says_when_v_changes_nothing():
    (said,) = sweep_section(sweep(plant(), Silent, V=[1, 2, 4], seeds=1)).conclusions
    assert "costs the same at every V from 1 to 4" in said


def test_a_short_run_is_told_apart_from_the_long_run():
    steady = {"kind": "poisson", "rate_per_s": 1}
    scenario = plant(arrivals=steady, quota=0.3)
    scenario["keys"]["capacity_bits"] = 1000  # the initial key pays for the whole run
    assert "it does not hold for a finite run" in " ".join(
        section_of("bounds", context(scenario)).caveats
    )

    scenario["keys"] = {"capacity_bits": 60, "supply": {"kind": "sequence", "values": [1, 2, 4]}}
    answer = size(scenario, "key-rate", target=Target(share_of_runs=0.5), hardest_run=False)
    said = " ".join(sizing_section([answer]).conclusions)
    enough, refuted, for_ever = map(float, re.findall(r"([\d.]+) bit/s", said))
    assert refuted <= answer.lower_bound <= answer.sufficient <= enough < for_ever == 1.8
    assert not re.search(r"\d{8}", said)


def test_gaps_to_hindsight_are_set_beside_the_causal_optimum():
    tiny = context(lq.load_scenario("tiny").override({"duration_s": 1000}), seeds=tuple(range(4)))
    made = section_of("comparison", tiny)
    assert "J* = 0.5551 in the long run" in made.conclusions[-1]
    assert any(part.caption.startswith("Seed 0, first 600 slots") for part in made.body)


def test_a_loose_bound_is_called_so():
    scenario = plant(critical=False)  # such a class cannot spend fresh key, which the LP allows
    scenario["keys"]["capacity_bits"] = 0
    assert "may be overstated" in " ".join(section_of("bounds", context(scenario)).caveats)
    rich = plant({"kind": "constant", "rate_bps": 100})
    assert "may be overstated" not in " ".join(section_of("bounds", context(rich)).caveats)


def test_figures_of_many_classes_keep_their_labels_inside():
    scenario = plant({"kind": "constant", "rate_bps": 30}, aes_key_bits=1, aes_penalty=1)
    scenario["classes"] = [
        scenario["classes"][0] | {"name": f"A rather long class name {n}", "drop_weight": 30 - n}
        for n in range(20)
    ]
    plot_key_values(key_values(lq.load_scenario(scenario)), ax := new_figure().add_subplot())
    assert ax.texts and all(label.get_position()[1] < 1 for label in ax.texts)

    series = tuple(ChartSeries(c["name"], (0,), (1.0,)) for c in scenario["classes"])
    result = SimpleNamespace(chart=Chart("x", "y", series), subject="dpp", outcome="supported")
    draw_claim(figure := new_figure(9, 3.4), [result] * 3, 3)
    figure.draw_without_rendering()
    (legend,) = figure.legends
    assert legend.get_window_extent().width < figure.bbox.width


def test_two_sweeps_tell_their_method_once():
    made = section_of("sweep", context(plant(), Silent()))
    assert sum("sweep of whole runs" in part for part in made.body if isinstance(part, str)) == 1


def test_a_scheduler_that_saves_by_missing_a_quota_is_marked_and_ranked_last():
    scenario = lq.load_scenario("tiny").override({"classes.Bulk.quota": 0.76, "duration_s": 600})
    shared = context(scenario, seeds=(0, 1, 2))
    missing = lq.compare(scenario, {"greedy": "key-aware", "careful": "planner"}, 3)
    assert missing.estimate("greedy").mean < missing.estimate("careful").mean
    assert missing.ranking() == ["careful", "greedy"]
    assert "greedy (misses quotas)" in repr(missing) and "(misses quotas)" in missing.to_latex()
    ax = plot_costs(missing, {"greedy": 0.5, "careful": 0.6}, new_figure().add_subplot())
    assert [tick.get_text() for tick in ax.get_yticklabels()][1] == "greedy (misses quotas)"
    assert [list(line.get_xdata()) for line in ax.lines].count([0.6, 0.5]) == 1
    lead = section_of("comparison", shared).conclusions[0]
    assert lead.startswith("The cheapest that mostly meets the quotas")


def test_a_run_that_meets_quotas_which_cannot_last_is_put_down_to_its_initial_key():
    scenario = plant({"kind": "constant", "rate_bps": 1})
    for bits, met in (12, False), (1000, True):
        scenario["keys"] |= {"capacity_bits": bits, "initial_bits": bits}
        said = " ".join(section_of("feasibility", context(scenario)).conclusions)
        assert "in the long run no scheduler can meet them" in said
        assert ("made with hindsight meets them" in said) is met


def test_bars_of_zero_get_no_negative_axis():
    chart = Chart("x", "share", (ChartSeries("none", (0,), (0.0,)),), categories=("only",))
    result = SimpleNamespace(chart=chart, subject="dpp", outcome="supported")
    assert plot_claim(result, new_figure().add_subplot()).get_ylim() == (0, 1)


def test_a_study_keeps_its_results_for_a_script(tmp_path):
    made = study(plant(), tmp_path, seeds=2, skip=["theorems", "resilience", "planner"])
    (fixed, *_), sized = made.sweeps, {answer.quantity for answer in made.sizings}
    assert (fixed.policy, fixed.seeds) == ("dpp", (0, 1))
    assert sized == {"key-rate", "store"}
    assert made.verification is None
    assert [curve.key for curve in made.results["curves"]] == ["store", "key-rate"]
    assert made.bounds.runs.mean.mean <= made.comparison.estimate("dpp").mean
    assert made.feasibility.average.otp.supply_bps == 2

    html = made.report.read_text(encoding="utf-8")
    opening, contents = html[: html.index("<nav>")], html[html.index("<nav>") :]
    assert 3 <= opening.count("<li>") == len(made.summary) <= 6
    assert opening.count("<img") == 2
    assert not re.search(r"\d\.\d{6}", " ".join(made.summary))
    assert (
        contents.count('class="detail"') == contents.count('href="#section') == len(made.sections)
    )
