"""No wrong verdict where the truth is known. `benchmarks/verdicts.py` has the slow cases too."""

import pytest

from analysis.verification.results import Verdict
from analysis.verification.runner import verify
from lyapunov_qkd.simulation.simulator import simulate
from tests.verification import known

QUICK = [case for case in known.KNOWN if not case.slow]


@pytest.mark.parametrize("case", QUICK, ids=lambda case: f"{case.claim}: {case.name}")
def test_the_verdict_is_right_or_says_what_would_settle_it(case):
    result = case.result(budget_slots=2048)
    if case.open and result.verdict is Verdict.INCONCLUSIVE:
        assert "--" in result.reason or "would settle" in result.reason
    else:
        assert result.verdict is case.right


def test_a_stated_constant_is_proved_where_every_v_has_a_chain():
    """V times the gap is 0.45 here, which no run could tell from 0.4501."""
    thins, options = known.Thins(scale=1, steps=8), {"V": [2, 4, 8], "budget_slots": 2048}
    for B, verdict in (0.4501, Verdict.SUPPORTED), (0.4499, Verdict.REFUTED):
        result = verify(known.ample(0.25), thins, "cost-gap", B=B, **options).claims[0]
        assert (result.verdict, result.proved) == (verdict, True)


def test_nothing_is_proved_by_sampling_or_for_every_v():
    claims = "cost-gap", "backlog-scaling"
    found = verify(known.HALF, known.Thins(scale=0.3), claims, budget_slots=2048, V=[1, 4, 16])
    assert {(result.verdict, result.proved) for result in found.claims} == {("supported", False)}


def test_a_timeout_comes_with_a_shortest_run_that_has_one():
    name = "No critical timeout in any state"
    safe = verify(known.FREE, "priority", "zero-timeout", budget_slots=2048).claims[0].finding(name)
    assert safe.outcome == "supported (proved)"
    found = verify("tiny", "priority", "zero-timeout", budget_slots=2048).claims[0].finding(name)
    assert found.outcome == "refuted (proved)"
    assert simulate(found.numbers["path"].trace, "priority").classes["Urgent"].expired == 1


def test_cycles_too_long_for_the_budget_name_one_that_will_do():
    (result,) = verify("vpp50", "dpp", "quotas", budget_slots=2048).claims
    assert result.verdict is Verdict.INCONCLUSIVE
    assert "--budget 32768" in result.reason


def test_poisson_traffic_is_tested_for_a_scheduler_that_can_afford_its_quotas():
    """They fit the supply only with AES, which dpp-literal never uses."""
    found = verify(known.POISSON, ["dpp", "dpp-literal"], "quotas", budget_slots=2**15)
    assert found.result("quotas", "dpp").verdict is Verdict.SUPPORTED
    assert found.result("quotas", "dpp-literal").verdict is Verdict.NOT_APPLICABLE


def test_a_debt_that_wanders_without_drift_is_not_taken_for_stable():
    """On these seeds the long-run estimator's two starts meet by chance."""
    found = verify(known.HALF, known.TossesACoin(), "stability", budget_slots=2**15, seed=100)
    assert found.claims[0].verdict is Verdict.INCONCLUSIVE
