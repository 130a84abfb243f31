"""What a long-run evaluation says of each quota and its debt U."""

from analysis.chains.proofs import prove_quotas
from analysis.longrun.results import Evaluation
from analysis.verification import assumptions
from analysis.verification.long_run import (
    RAISE_THE_BUDGET,
    chain_of,
    shares_of,
    why_not_final,
)
from analysis.verification.results import Verdict
from analysis.verification.system import SystemUnderTest
from lyapunov_qkd.display.tables import counted, listing
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.scenario.model import Scenario

Judgement = tuple[Verdict, str, bool]  # with its evidence, and whether it is proved
_MOST_SHARES = 5


def judge_on_the_chain(system: SystemUnderTest) -> tuple[Judgement, dict[str, Estimate]] | None:
    """The quotas and the stability of U alike, and each share. None if the chain leaves it open.

    On a finite chain, a share above its quota gives U a negative drift, and so a finite mean.
    """
    if (chain := chain_of(system)) is None or (proof := prove_quotas(chain)).holds is None:
        return None
    text = f"In its chain of {counted(len(chain), 'state')}: {proof.reason}"
    shares = {name: Estimate.exactly(share) for name, share in proof.numbers.items()}
    if proof.holds:
        return (Verdict.SUPPORTED, f"{text} So every U is stable.", True), shares
    return fairly(system, system.scenario, f"{text} So U grows like T.", exact=True), shares


def judge_debts(system: SystemUnderTest, found: Evaluation) -> Judgement:
    """Whether every U is strongly stable."""
    if not found.settled or found.missed_quotas:
        return _judge_misses(system, found)
    debts = dict(zip(found.scenario.table.names, found.samples.debt.T, strict=True))
    if unknown := found.open_debts:
        text = f"The runs do not tell whether U of {listing(unknown)} stays bounded."
        return Verdict.INCONCLUSIVE, f"{text} {RAISE_THE_BUDGET}", False
    name = max(debts, key=lambda name: debts[name].mean())
    if found.method == "simulated":
        text = f"Every U finds a level within {found.slots:,} slots."
    else:
        cut = f", with U cut off in a share {found.edge_mass:.1g} of the slots"
        text = f"Every U finds a level in the chain of {found.states:,} states"
        text += f"{cut if found.edge_mass else ''}."
    text += f" The highest mean is that of {name}, {estimate(debts[name])}."
    return Verdict.SUPPORTED, text, found.method == "exact"


def judge_quotas(system: SystemUnderTest, found: Evaluation) -> Judgement:
    """A stable U shows a quota to be met even where it binds, and no interval could."""
    if not found.settled or found.missed_quotas:
        return _judge_misses(system, found)
    table, shares = found.scenario.table, shares_of(found, system.sampling.level)
    quotas = dict(zip(table.names, table.quota, strict=True))
    unstable = found.open_debts
    unsure = [
        name for name in unstable if not (name in shares and shares[name].low >= quotas[name])
    ]
    if unsure:
        text = f"{delivered(found.scenario, shares, unsure)} {RAISE_THE_BUDGET}"
        return Verdict.INCONCLUSIVE, text, False
    return Verdict.SUPPORTED, delivered(found.scenario, shares, list(shares)), False


def delivered(scenario: Scenario, shares: dict[str, Estimate], names: list[str]) -> str:
    """Each share against its quota; of many, those with the least to spare."""
    quotas = dict(zip(scenario.table.names, scenario.table.quota, strict=True))
    names = [name for name in names if name in shares]
    if many := len(names) > _MOST_SHARES:
        names.sort(key=lambda name: shares[name].mean - quotas[name])
    parts = [f"{name} delivers {shares[name]} against {quotas[name]:g}" for name in names]
    if many:
        return f"From the least to spare: {listing(parts, _MOST_SHARES)}."
    return f"{'; '.join(parts) or 'No message arrived'}."


def _judge_misses(system: SystemUnderTest, found: Evaluation) -> Judgement:
    if not found.settled:
        return Verdict.INCONCLUSIVE, why_not_final(system, found) or "", False
    table, shares = found.scenario.table, shares_of(found, system.sampling.level)
    clear = [n for n in found.missed_quotas if shares[n].high < table.quota[table.names.index(n)]]
    text = delivered(found.scenario, shares, clear or list(found.missed_quotas))
    if why := why_not_final(system, found) or (None if clear else RAISE_THE_BUDGET):
        return Verdict.INCONCLUSIVE, f"{text} {why}", False
    text += " So U grows like T"
    text += ", and a vast U changes nothing." if found.method == "simulated" else "."
    return fairly(system, found.scenario, text, found.method == "exact")


def fairly(system: SystemUnderTest, scenario: Scenario, text: str, exact: bool) -> Judgement:
    """A missed quota refutes only if some scheduler can meet it with that store."""
    environment, own = system.environment, system.scenario
    larger = (scenario.network.capacity_bits >= own.network.capacity_bits).all() and scenario != own
    stores = [own, scenario] if larger and scenario.classes == own.classes else [scenario]
    if any(assumptions.by_the_oracles(environment, each)[0] for each in stores):
        return Verdict.REFUTED, text, exact
    if any(assumptions.feasibility(environment, each)[0] for each in stores):
        return Verdict.REFUTED, f"{text} dpp is measured to meet the quotas.", False
    if assumptions.by_the_oracles(environment, scenario)[0] is False:
        return Verdict.INCONCLUSIVE, f"{text} No scheduler can meet them with that store.", False
    text += (
        " It is not settled whether any scheduler could do better with this store; "
        "`lqkd size --for store` looks for one that is large enough."
    )
    return Verdict.INCONCLUSIVE, text, False
