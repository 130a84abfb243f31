import json
import re
import shlex

import pytest

from analysis.chains.values import chain_values
from analysis.cli import run
from analysis.verification import runner
from analysis.verification.results import Verdict
from analysis.verification.runner import CLAIMS, prove, verify
from analysis.verification.searching import search
from analysis.verification.section import report_section
from analysis.workers.pool import Pool
from lyapunov_qkd.display.style import new_figure
from lyapunov_qkd.errors import InputError
from tests.verification import broken

QUICK = "--budget", "4096"


def answer(capsys, *arguments):
    assert run([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_refutation_comes_with_a_file_and_a_command_that_repeats_it(
    tmp_path, capsys, monkeypatch
):
    policy = f"{broken.__file__}:IgnoresDebt"
    options = "--policy", policy, "--param", "V=8", "--param", "sigma=4", "--claim", "quotas"
    out = "--out", str(tmp_path)
    (first,) = answer(capsys, "verify", "stationary", *options, *QUICK, *out)["claims"]
    assert (first["claim"], first["policy"], first["verdict"]) == (
        "quotas",
        "IgnoresDebt",
        "refuted",
    )
    assert "IgnoresDebt" in (tmp_path / "report.html").read_text(encoding="utf-8")

    monkeypatch.chdir(tmp_path / "counterexamples")
    (again,) = answer(capsys, *shlex.split(first["counterexample"]["command"])[1:])["claims"]
    assert again["reason"] == first["reason"]


def test_the_suite_covers_every_claim_for_the_three_schedulers(capsys, monkeypatch):
    monkeypatch.setattr(runner, "suite", lambda whole=runner.suite: whole()[:1])
    claims = answer(capsys, "verify", "--budget", "2048", "--V", "0.25")["claims"]
    assert sorted((c["claim"], c["policy"]) for c in claims) == sorted(
        (claim, policy) for claim in CLAIMS for policy in ("dpp", "dpp-literal", "key-aware")
    )
    assert {c["verdict"] for c in claims} <= {"supported", "refuted", "inconclusive"}


def test_the_number_of_workers_changes_no_result(monkeypatch):
    """With two, the caller does no part itself, so that every result has to travel."""
    monkeypatch.setattr(runner, "Pool", lambda *args, **_: Pool(*args, caller_works=args[0] == 1))
    arguments = "tiny", ["dpp", "fifo"], ["cost-gap", "backlog-scaling", "zero-timeout"]
    one, two = (verify(*arguments, budget_slots=2048, V=[0.25], workers=n) for n in (1, 2))
    assert one.to_dict() == two.to_dict()


def test_a_person_sees_the_verdict_and_the_repaired_statement(capsys):
    assert run(["verify", "tiny", "--policy", "fifo", "--claim", "zero-timeout", *QUICK]) == 0
    printed = capsys.readouterr().out
    assert "Refuted: zero-timeout. Supported: 0 of 1 verdict." in printed
    assert re.search(r"Real run, repaired +repaired +supported", printed)


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        (["tiny", "--claim", "costgap"], "cost-gap"),
        (["tiny", "--budget", "10"], "2,048"),
        (["tiny", "--level", "0.95"], "0.01"),
        (["tiny", "--V", "0,4"], "above 0"),
        (["tiny", "--V", "four"], "1,4,16"),
        (["tiny", "--B", "-1"], "0 or more"),
        (["tiny", "--weight", "sigmo"], "sigma"),
        (["tiny", "--tries", "3"], "--search"),
        (["--set", "keys.capacity_bits=5"], "name one"),
    ],
)
def test_bad_input_is_told_how_to_mend_it(capsys, arguments, hint):
    assert run(["verify", *arguments]) == 2
    assert hint in capsys.readouterr().err


def test_the_search_shrinks_a_counterexample_and_confirms_it():
    found = search(None, "priority", ["cost-gap", "drift-bound"], tries=8, budget_slots=8192)
    small = found.result("cost-gap").counterexample.scenario
    assert found.not_refuted == (("drift-bound", "priority"),)
    assert small.keys.capacity_bits < 6  # every random scenario has at least 6
    again = verify(small, "priority", "cost-gap", budget_slots=8192, seed=100)
    assert again.claims[0].verdict is Verdict.REFUTED


def test_a_search_prints_its_counterexample_in_full(capsys):
    claims = "--claim", "zero-timeout", "--claim", "delay-tail"
    assert run(["verify", "--search", "--tries", "1", "--policy", "fifo", *claims, *QUICK]) == 0
    printed = capsys.readouterr().out
    assert "capacity_bits:" in printed
    assert "$ lqkd verify against-zero-timeout" in printed
    assert "No counterexample to delay-tail for fifo" in printed


def test_prove_and_verify_give_one_kind_of_result():
    proved = prove("tiny", "priority", B=0.3)
    tested = verify("tiny", "priority", "quotas", budget_slots=2048)
    for result in proved.claim("quotas"), tested.result("quotas"):
        assert (result.verdict, result.proved, result.holds) == (Verdict.SUPPORTED, True, True)
    assert verify("tiny", "dpp", "cost-gap", V=[1], budget_slots=2048).claims[0].holds is None
    gap = proved.claim("fluid-gap")
    assert (gap.verdict, gap.holds) == (Verdict.REFUTED, False)
    assert gap.numbers["least_B"] == pytest.approx(0.798941245 - 0.465)
    with pytest.raises(InputError, match="fluid-gap"):
        proved.claim("cost-gap")


def test_the_report_section_draws_the_user_s_own_scheduler():
    found = verify("tiny", {"<mine>": "priority"}, budget_slots=2048)
    part = report_section(found, found.claims, "Theorems")
    assert "<mine>" in " ".join(part.conclusions)
    assert any(name.startswith("counterexamples/") for name in part.files)
    plots = [item for item in part.body if hasattr(item, "draw")]
    assert len(plots) >= 5
    for plot in plots:
        plot.draw(figure := new_figure())
        assert figure.axes[0].has_data()


def test_the_supply_condition_is_not_laid_at_a_scheduler_s_door(capsys):
    arguments = "verify", "tiny", "--policy", "fifo", "--claim", "supply-condition", *QUICK
    assert run([*arguments, "--policy", "priority"]) == 0
    printed = capsys.readouterr().out
    assert len(re.findall(r"Any scheduler +refuted \(proved\)", printed)) == 1
    assert "fifo" not in printed
    (claim,) = answer(capsys, *arguments)["claims"]
    assert (claim["policy"], claim["about_scheduler"], claim["proved"]) == ("fifo", False, True)
    assert "--policy" not in claim["counterexample"]["command"]


def test_a_refutation_against_a_stated_constant_repeats_with_it(tmp_path, capsys, monkeypatch):
    options = "--policy", "priority", "--claim", "cost-gap", "--V", "0.5,1", *QUICK
    stores = verify("tiny", "priority", "cost-gap", V=[1], budget_slots=2048).claims[0].numbers
    # At V = 1, the tighter of the two, B must be at least the gap to the fluid value.
    least_B = chain_values(stores["points"][0].found.scenario, "priority").cost - 0.465
    (holds,) = answer(capsys, "verify", "tiny", *options, "--B", str(least_B + 0.001))["claims"]
    (fails,) = answer(
        capsys, "verify", "tiny", *options, "--B", str(least_B - 0.001), "--out", str(tmp_path)
    )["claims"]
    assert [(c["verdict"], c["proved"]) for c in (holds, fails)] == [
        ("supported", True),
        ("refuted", True),
    ]
    monkeypatch.chdir(tmp_path / "counterexamples")
    (again,) = answer(capsys, *shlex.split(fails["counterexample"]["command"])[1:])["claims"]
    assert again["reason"] == fails["reason"]


def test_names_are_escaped_in_a_notebook():
    found = verify("tiny", {"<b>": "fifo"}, "quotas", budget_slots=2048)
    assert "&lt;b&gt;" in found._repr_html_()
    assert "&lt;b&gt;" in found.claims[0]._repr_html_()


def test_a_search_that_finds_nothing_still_writes_its_report(tmp_path):
    found = search(None, "fifo", "drift-bound", tries=1, budget_slots=2048, out=str(tmp_path))
    assert json.loads((tmp_path / "verdicts.json").read_text("utf-8")) == found.to_dict()
    assert "No counterexample was found" in (tmp_path / "report.html").read_text("utf-8")
