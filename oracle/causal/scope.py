"""Which scenarios have a causal bound. It loads no solver."""

from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.scenario.model import Scenario
from oracle.results.scope import why_not_one_store


def why_no_distribution(scenario: Scenario) -> str | None:
    if why := why_not_one_store(scenario):
        return why
    if isinstance(scenario.keys.supply, LogSupply):
        return (
            "its key supply is a measured log, which has no distribution; use the hindsight "
            "bound, or describe the link as a regimes, markov or pmf supply"
        )
    return None
