"""What the oracles of a single store leave out. It loads no solver."""

from lyapunov_qkd.errors import InputError, OneLinkOnlyError
from lyapunov_qkd.scenario.model import Scenario


def why_not_one_store(scenario: Scenario) -> str | None:
    """Why an oracle that models one store, whose key keeps, does not apply; None if it does."""
    instead = "Use the fluid bound for the long run, or the hindsight bound for one run."
    if scenario.is_network:
        return f"it models one link, and the scenario has {len(scenario.stores)} links. {instead}"
    if scenario.has_lifetime:
        return f"it does not model a key lifetime (lifetime_s). {instead}"
    return None


def require_one_store(scenario: Scenario, kind: str) -> None:
    if why := why_not_one_store(scenario):
        error = OneLinkOnlyError if scenario.is_network else InputError
        raise error(f"{scenario.name} has no {kind} bound: {why}")
