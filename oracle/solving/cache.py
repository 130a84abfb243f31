"""Telling whether two scenarios pose the same problem, so that it is solved once."""

from lyapunov_qkd.scenario.model import Scenario


class SameProblem:
    """A scenario as the key of a cache of solutions. An edited log makes it a new one."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        described = scenario.model_dump_json(exclude={"schedulers", "grid", "seeds"})
        self._key = described, *scenario.input_hashes().values()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SameProblem) and self._key == other._key
