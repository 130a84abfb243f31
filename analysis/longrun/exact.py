"""Long-run values from a scheduler's Markov chain, in the same form as simulated ones."""

import numpy as np

from analysis.chains.errors import NoFiniteChain
from analysis.chains.values import chain_values
from analysis.longrun.replicas import Case
from analysis.longrun.results import Evaluation, Samples
from lyapunov_qkd.display.tables import show
from lyapunov_qkd.estimates import Estimate

_SHARE_ROUNDING = 1e-9

_SOLVED_DECIMALS = 12


def from_chain(case: Case, max_states: int | None) -> Evaluation:
    """Raises `NoFiniteChain` with the reason where the case must be simulated."""
    scenario, table = case.scenario, case.scenario.table
    values = chain_values(scenario, case.scheduler, max_states=max_states)
    backlog = float(values.mean_queue.sum() + values.mean_debt.sum())
    notes = []
    if np.isinf(values.mean_debt).any():
        backlog = np.inf
    elif np.isnan(backlog):
        if case.needs_backlog:
            raise NoFiniteChain("its chain leaves out U, which the backlog counts")
        notes.append("The scheduler never reads U, so the chain has no U and gives no backlog.")
    if values.truncated:
        notes.append(f"U is cut off, in a share {values.edge_mass:.1e} of the slots.")
    low, high = values.cost_range
    if high - low > 1e-9 * high:
        notes.append(
            f"A run settles by chance at a cost from {show(low)} to {show(high)}; this is the mean."
        )
    deficit_bits = scenario.keys.capacity_bits - values.mean_store_bits
    lost = values.dropped + values.expired + values.refused
    lost_share = lost / (lost + values.served).clip(1e-300)
    missed = np.isinf(values.mean_debt) | (
        values.delivered_share < table.quota - _SHARE_ROUNDING - 100 * values.edge_mass
    )
    return Evaluation(
        scenario=scenario,
        policy=case.scheduler.name,
        parameters=case.scheduler.resolved(scenario).parameters,
        method="truncated" if values.truncated else "exact",
        settled=True,
        cost=Estimate.exactly(values.cost),
        plain_cost=Estimate.exactly(values.cost),
        backlog=Estimate.exactly(backlog),
        deficit_bits=Estimate.exactly(deficit_bits),
        short_share=Estimate.exactly(round(values.short_share, _SOLVED_DECIMALS)),
        lost_share=dict(zip(table.names, map(Estimate.exactly, lost_share.tolist()), strict=True)),
        missed_quotas=tuple(table.names[c] for c in np.flatnonzero(missed)),
        notes=tuple(notes),
        states=values.states,
        edge_mass=values.edge_mass if values.truncated else None,
        samples=Samples(
            *map(np.array, ([values.cost], [backlog], [deficit_bits], [values.mean_debt]))
        ),
    )
