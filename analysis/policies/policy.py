"""The exact oracle's policy and the planner's, in one form."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import isotonic_regression

from analysis.bounds.optimum import optimum
from lyapunov_qkd.arrays import read_only
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.schedulers.planner.scheduler import Planner
from lyapunov_qkd.schedulers.registry import Policy, get_scheduler
from lyapunov_qkd.simulation.key_values import KeyValues, key_values, uses_and_thresholds
from oracle.exact.policy import SolvedPolicy
from oracle.exact.scheduler import ExactOracle


def optimal_policy(
    scenario: ScenarioLike, policy: Policy | None = None, *, link: str | None = None
) -> KeyValues:
    """The best policy as an object: its key prices, its thresholds, and a scheduler.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    policy : str or Scheduler, optional
        "exact-oracle", "planner", one of those with parameters of your own, or the `scheduler` of a
        `ProgramSolution`. By default the exact oracle, if it is quick and meets the quotas.
        Otherwise the planner, which is near the best.
    link : str, optional
        On a network, the link whose key is priced; by default the first.

    Returns
    -------
    KeyValues
        The prices and thresholds by phase, and a `scheduler` that also runs under another supply.
        The exact oracle's decisions also depend on the queues. Its prices are those with no message
        waiting, so its thresholds are a summary of what that scheduler does.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> from analysis import optimal_policy
    >>> best = optimal_policy("tiny")
    >>> best.thresholds_bits["any time"]["send Urgent"]
    0.0
    >>> poorer = lq.load_scenario("tiny").override({"keys.supply.values": [0, 1, 4]})
    >>> lq.simulate(poorer, best.scheduler).cost > lq.simulate("tiny", best.scheduler).cost
    True
    """
    scenario = load_scenario(scenario)
    scheduler = get_scheduler(policy or (ExactOracle if optimum(scenario).feasible else Planner))
    if isinstance(scheduler, Planner):
        return key_values(scenario, scheduler, link=link)
    if not isinstance(scheduler, ExactOracle):
        raise InputError(f"{scheduler.name} puts no price on key; give exact-oracle or planner")
    return _exact_values(scheduler.policy_for(scenario), scheduler)


def _exact_values(solved: SolvedPolicy, scheduler: ExactOracle) -> KeyValues:
    """The price is the slope of the bias, after a slot's service has left the queues empty.

    Whole messages make that slope a sawtooth. Its convex envelope has the same thresholds.
    """
    space, (otp, aes, discarded, waiting) = solved.mdp.space, solved.prices
    table, edges = space.table, space.lowest_bits + space.unit_bits * np.arange(float(space.levels))
    biases = solved.bias.reshape(space.phases, -1, space.levels)[:, 0]
    prices = {
        name: read_only(isotonic_regression(slope, increasing=False).x if len(slope) else slope)
        for name, slope in zip(
            _phase_names(solved), -np.diff(biases) / space.unit_bits, strict=True
        )
    }
    weights = {"drop_weight": discarded - otp, "aes_penalty": aes - otp, "delay_weight": waiting}
    priced, reserve_bits = replace(table, **weights), solved.scenario.keys.reserve_bits
    uses, thresholds = uses_and_thresholds(priced, reserve_bits, edges, prices)
    added = (priced.drop_weight - table.drop_weight).tolist()
    return KeyValues(
        edges_bits=read_only(edges),
        prices=prices,
        uses=uses,
        learned=False,
        thresholds_bits=thresholds,
        quota_multipliers=dict(zip(table.names, added, strict=True)),
        scheduler=scheduler.following(solved),
    )


def _phase_names(solved: SolvedPolicy) -> list[str]:
    """In the order of the oracle's numbering: the clock, each class's arrivals, the supply."""
    space, supply = solved.mdp.space, solved.mdp.space.sources[-1]
    parts = [[f"slot {t + 1} of {space.period}" for t in range(space.period)]]
    for name, source in zip(space.table.names, space.sources[:-1], strict=True):
        parts.append([f"{name} in state {n + 1}" for n in range(source.phases)])
    rates_bps = (supply.model.probs @ supply.model.values)[: supply.phases] / solved.scenario.slot_s
    parts.append([f"state {n + 1}, at {rate:,.0f} bit/s" for n, rate in enumerate(rates_bps)])
    varying = [part for part in parts if len(part) > 1] or [["any time"]]
    return ["; ".join(names) for names in product(*varying)]
