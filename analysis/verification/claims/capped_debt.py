"""The theorem for `dpp` with a capped debt, on the real run (docs/background/theorems.md)."""

from dataclasses import dataclass
from typing import cast

from analysis.chains.capped_debt import CappedDebtGuarantee, capped_debt_guarantee
from analysis.longrun.confidence import at_confidence, joint_confidence
from analysis.longrun.results import Evaluation
from analysis.longrun.store import with_store
from analysis.verification.long_run import RAISE_THE_BUDGET, long_run, shares_of
from analysis.verification.results import Finding, Role, Verdict, worst
from analysis.verification.system import SystemUnderTest
from analysis.verification.v_curve import v_list, v_values
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.schedulers.dpp import Dpp

NAME = "With a capped debt no slot is short, and the gap and the shortfall are O(1 / V)"
_TRIED = slice(2, 5)  # of the usual values: where B / V says something, and chains are still small
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class CappedDebtTrial:
    """One V, with the smallest store that the theorem allows."""

    V: float
    promised: CappedDebtGuarantee
    found: Evaluation

    def verdict(self, level: float) -> Verdict:
        found, promised, table = self.found, self.promised, self.found.scenario.table
        if found.short_share.mean > 0:  # the theorem rules that out on every run
            return Verdict.REFUTED
        if not found.settled:
            return Verdict.INCONCLUSIVE
        cost = at_confidence(found.cost, joint_confidence(level, 2))
        floors = dict(zip(table.names, table.quota - promised.most_shortfall, strict=True))
        margins = [
            cost.scaled(-1, promised.most_cost),
            cost.scaled(1, -promised.least_cost),
            *(s.scaled(1, -floors[name]) for name, s in shares_of(found, level / 2).items()),
        ]
        if any(margin.high < -_ROUNDING for margin in margins):
            return Verdict.REFUTED
        # Without a binding quota the least cost is J_fluid, which no interval can stand clear of.
        del margins[1]
        return (
            Verdict.SUPPORTED if all(m.low >= -_ROUNDING for m in margins) else Verdict.INCONCLUSIVE
        )

    def to_dict(self) -> dict[str, object]:
        measured = {"cost": self.found.cost, "shares": self.found.delivered_share}
        return {"V": self.V, "method": self.found.method, **vars(self.promised), **measured}


def capped_debt_theorem(system: SystemUnderTest) -> Finding:
    """With the scheduler's own cap, or else with twice the highest price of a quota."""
    prices = [c.quota_multiplier for c in system.environment.prices.with_quotas.classes.values()]
    cap = system.parameters["debt_cap_per_V"] or 2 * max(prices) or 1.0
    values = v_values(system)[_TRIED if system.sampling.V is None else slice(None)]
    try:
        trials = [trial for V in values if (trial := _trial(system, V, cap))]
    except InputError as error:
        return system.finding(
            NAME, Role.REPAIRED, Verdict.NOT_APPLICABLE, f"Not tested: {str(error).rstrip('.')}."
        )
    # A short slot counts whether or not the run has settled.
    trials = [t for t in trials if t.found.settled or t.found.short_share.mean > 0] or trials
    verdicts = {trial: trial.verdict(system.sampling.level / len(values)) for trial in trials}
    verdict = worst(verdicts.values())
    shown = [trial for trial in trials if verdicts[trial] is verdict][-1]
    tried = v_list([trial.V for trial in trials])
    text = (
        f"With debt_cap_per_V = {cap:.4g} at V = {tried}. At V = {shown.V:.6g} the "
        f"store has {shown.promised.capacity_bits:,} bits, a share {shown.found.short_share} of "
        f"the slots is short, and the cost is {shown.found.cost}, where the theorem allows "
        f"{shown.promised.least_cost:.4g} to {shown.promised.most_cost:.4g}."
    )
    if verdict is Verdict.INCONCLUSIVE:
        text += f" {RAISE_THE_BUDGET}"
    exact = [trial.V for trial in trials if trial.found.method == "exact"]
    if exact and len(exact) < len(trials):
        text += f" The values are exact at V = {v_list(exact)}."
    proved = len(exact) == len(trials)
    return system.finding(NAME, Role.REPAIRED, verdict, text, proved=proved, cap=cap, trials=trials)


def _trial(system: SystemUnderTest, V: float, cap: float) -> CappedDebtTrial | None:
    scenario, sigma = system.scenario, system.parameters["sigma"]
    settings = {"V": V, "sigma": sigma, "debt_cap_per_V": cap, "target_bits": None}
    scheduler = cast(Dpp, system.scheduler.with_parameters(**settings))
    promised = capped_debt_guarantee(scenario, scheduler)
    found = long_run(system, with_store(scenario, promised.capacity_bits), scheduler, debts=False)
    return None if found is None else CappedDebtTrial(V, promised, found)
