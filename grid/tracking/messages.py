"""The messages of each role that reach their terminal, or the aggregator, within a window."""

import numpy as np

from grid.tracking.kernel import Deliveries
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.grid import Roles
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.simulation.simulator import Run

_NONE = Deliveries(*(np.zeros(0, np.int64) for _ in Deliveries._fields))
_UNFAILING_PERIOD_S = 1.0


def flows_named(scenario: Scenario, name: str | None) -> list[str]:
    """The class with this name, or its tiers and its flows to each site."""
    return [
        flow.name
        for flow in scenario.classes
        if name and name in (flow.name, flow.kind_name, flow.whole_name, flow.tier_of)
    ]


def settle_roles(roles: Roles, scenario: Scenario) -> Roles:
    """The roles with each class found. Only dispatch must exist under its default name."""
    names, defaults = dict.fromkeys(flow.kind_name for flow in scenario.classes), Roles()
    settled: dict[str, str | None] = {}
    for role, name in roles:
        if name is None or flows_named(scenario, name):
            _require_every_site(scenario, role, name)
            settled[role] = name
        elif name == getattr(defaults, role) and role != "dispatch":
            settled[role] = None
        else:
            raise InputError(
                f"grid.roles.{role} is {name!r}, and no class has that name; "
                f"choose from {', '.join(names)}, or null for messages that never fail"
            )
    return Roles(**settled)


def _require_every_site(scenario: Scenario, role: str, name: str | None) -> None:
    flows = flows_named(scenario, name)
    reached = {flow.site for flow in scenario.classes if flow.name in flows}
    missed = [site for site in dict.fromkeys(scenario.sites or ()) if site not in reached]
    if flows and missed and None not in reached:
        raise InputError(
            f"grid.roles.{role} is {name!r}, which has no flow to {listing(missed)}; "
            "name a class that reaches every site, or null for messages that never fail"
        )


def traffic_of(trace: Trace, run: Run | None, roles: Roles, window: range) -> list[Deliveries]:
    """By role, what `run` delivered on `trace`. Without a run each goes in the next slot."""

    def of_role(name: str | None) -> Deliveries:
        if name is None:
            return _unfailing(trace.scenario, len(window))
        return _merged([of_flow(flow) for flow in flows_named(trace.scenario, name)])

    def of_flow(name: str) -> Deliveries:
        if run is None:
            counts = trace.arrivals[window.start : window.stop, trace.scenario.table.index(name)]
            created = np.repeat(np.arange(len(window)), counts)
            terminal = trace.terminals(name, window.start, window.stop)
            return Deliveries(created, terminal.astype(np.int64), created + 1)
        messages = run.history.messages(name, window.start, window.stop)
        sent = messages.delivery_slot >= 0
        return Deliveries(
            messages.arrival_slot[sent] - window.start,
            messages.terminal[sent].astype(np.int64),
            messages.delivery_slot[sent] - window.start,
        )

    protection = _NONE if roles.protection is None else of_role(roles.protection)
    return [protection, of_role(roles.dispatch), of_role(roles.measurement)]


def _merged(flows: list[Deliveries]) -> Deliveries:
    if len(flows) == 1:
        return flows[0]
    columns = [np.concatenate(parts) for parts in zip(*flows, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return Deliveries(*(column[order] for column in columns))


def _unfailing(scenario: Scenario, slots: int) -> Deliveries:
    sending = np.arange(0, slots, max(1, round(_UNFAILING_PERIOD_S / scenario.slot_s)))
    created = np.repeat(sending, scenario.terminals)
    return Deliveries(created, np.tile(np.arange(scenario.terminals), len(sending)), created + 1)
