"""Searching parameters."""

import json
from typing import Annotated

import pytest
import yaml
from pydantic import Field

from analysis.cli import run
from analysis.tuning.search import search, tune
from analysis.tuning.section import scenario_lines
from lyapunov_qkd import InputError, Scheduler, get_scheduler, load_scenario, simulate
from lyapunov_qkd.schedulers.search import Range
from lyapunov_qkd.spec import Share

SHORT = load_scenario("tiny").override({"duration_s": 60})
ONE_A_SLOT = {"kind": "sequence", "values": [1]}
# Refusing is cheaper than serving, so the cheapest setting is the one that just meets the quota.
PERVERSE = load_scenario(
    {
        "duration_s": 4,
        "classes": [
            {"name": "A", "deadline_ms": 100, "key_bits": 1, "quota": 0.5, "arrivals": ONE_A_SLOT}
            | {"delay_weight": 2, "drop_weight": 1}
        ],
        "keys": {"capacity_bits": 10, "supply": ONE_A_SLOT},
    }
)


class Refuser(Scheduler):
    share: Share = 0.1

    def send(self, slot):
        slot.send_otp[0] = slot.queue[0]

    def admit(self, slot):
        slot.refuse[0] = slot.t < round(40 * self.share)


def test_the_search_finds_a_known_minimum_within_its_budget():
    tried = []

    def score(values):
        tried.append(values)
        return (values["x"] - 3) ** 2 + abs(values["n"] - 7)

    space = {"x": Range(0.01, 1000, log=True), "n": Range(1, 20, whole=True)}
    assert search(space, score, 400) == {"x": pytest.approx(3, rel=0.05), "n": 7}
    assert len(tried) < 400


@pytest.mark.parametrize(("quotas", "refused"), [(True, 20), (False, 39)])
def test_quotas_come_before_cost(quotas, refused):
    result = tune(PERVERSE, Refuser, budget=100, tuning_seeds=1, seeds=2, quotas=quotas)
    assert result.comparison.estimate("tuned", "classes.A.refused").mean == refused
    assert result.change.mean < 0
    assert len(result.trials) <= 100


def test_the_default_space_keeps_within_annotations():
    class Mine(Refuser):
        count: Annotated[int, Field(ge=2, le=9)] = 4
        offset: float = 0
        label: str = "x"
        switch: bool = True

    assert Mine().search_space(SHORT) == {
        "share": Range(0.00333333, 1, log=True),
        "count": Range(2, 9, log=True, whole=True),
        "offset": Range(0, 1),
    }


def test_seeds_are_kept_apart_and_given_parameters_are_held():
    result = tune(SHORT, get_scheduler("dpp", sigma=3), budget=12, tuning_seeds=2, seeds=2)
    assert (result.tuning_seeds, result.comparison.seeds) == ((1000, 1001), (0, 1))
    assert list(result.space) == ["V"]
    pasted = SHORT.override(yaml.safe_load(scenario_lines(result)))
    assert simulate(pasted, "dpp").cost == result.comparison.runs["tuned"][0].cost


def test_a_count_of_tuning_seeds_steps_aside_from_those_that_judge():
    result = tune(SHORT, "dpp", budget=10, tuning_seeds=2, seeds=[3, 1001])
    assert result.tuning_seeds == (1_000_000, 1_000_001)


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        ("dpp", {"seeds": [3, 7], "tuning_seeds": [7]}, "seed 7 would both tune and judge"),
        ("priority", {}, "no numeric parameter"),
        ("dpp", {"space": {"v": None}}, "no number 'v'"),
        ("key-aware", {"space": {"rho": Range(0.5, 2)}}, "rho = 2"),
        ("dpp", {"budget": 3}, "at least 10"),
    ],
)
def test_bad_requests_are_named(policy, options, message):
    with pytest.raises(InputError, match=message):
        tune(SHORT, policy, **options)


def test_the_command(capsys):
    command = "tune tiny --set duration_s=30 --policy key-aware --budget 10 --seeds 2 --search"
    assert run([*command.split(), "beta=0.05:0.4", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert 0.05 <= answer["parameters"]["beta"] <= 0.4
    assert answer["change"]["runs"] == 2
    assert run([*command.split(), "rho"]) == 0
    assert "schedulers:\n  key-aware:\n    rho:" in capsys.readouterr().out
    assert run([*command.split(), "beta=1"]) == 2
