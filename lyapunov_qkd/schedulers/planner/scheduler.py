"""The planner in a run: spend a bit on a message only if it is worth more there than stored."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, JsonValue
from pydantic_core import to_jsonable_python

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler, compiled
from lyapunov_qkd.schedulers.planner.chain import watch_chain
from lyapunov_qkd.schedulers.planner.decisions import dispatch, turn_away
from lyapunov_qkd.schedulers.planner.learning import watch_supply
from lyapunov_qkd.schedulers.planner.plan import starting_state
from lyapunov_qkd.schedulers.planner.regimes import watch_regime
from lyapunov_qkd.schedulers.planner.review import enter_phase, review
from lyapunov_qkd.schedulers.planner.state import CHAIN, LEARNED, REGIMES


def _as_overrides(model: Any) -> Any:
    if isinstance(model, Scenario):
        return {key: value for key, value in model.to_dict().items() if key != "schedulers"}
    if not (model is None or isinstance(model, Mapping)):
        raise ValueError("should be a Scenario, or overrides such as {keys.supply.rate_bps: 48000}")
    return to_jsonable_python(model, fallback=_listed)


def _listed(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise ValueError(f"should hold plain data, not a {type(value).__name__}")
    return value.tolist()


@compiled
class Planner(Scheduler):
    """Prices each link's key by its level and the state of its supply. It needs no tuning.

    `model` gives the statistics that it believes, where they are not the scenario's own: another
    scenario, or dotted overrides of this one. Costs and the store are always the real ones.
    With `horizon` "run" it tries to meet the quotas within each run, which costs more.
    """

    name = "planner"
    model: Annotated[dict[str, JsonValue] | None, BeforeValidator(_as_overrides)] = None
    horizon: Literal["long run", "run"] = "long run"
    _reads_links = True

    def believed(self, scenario: Scenario) -> Scenario:
        """The scenario whose arrivals and supply the plan is made for."""
        if not self.model:
            return scenario
        try:
            model = scenario.override(self.model)
        except InputError as error:
            raise InputError(f"planner: model: {error}") from None
        if (model.table.names, model.slot_ms) != (scenario.table.names, scenario.slot_ms):
            raise InputError(
                f"planner: model needs the classes ({', '.join(scenario.table.names)}) and the "
                f"slot_ms ({scenario.slot_ms:g}) of {scenario.name}; change only its statistics"
            )
        if model.link_names != scenario.link_names and (model.is_network or scenario.is_network):
            raise InputError(f"planner: model needs the links {', '.join(scenario.link_names)}")
        return model

    def setup(self, scenario: Scenario) -> None:
        vars(self).update(starting_state(scenario, self.believed(scenario)))
        if self.horizon == "run":
            vars(self)["debt_scale"][:] = 0

    def send(self: Any, slot: Slot) -> None:
        for link in range(len(self.phase) if slot.is_network else 1):
            kind, fresh_bits = self.supply_kind[link], slot.link_fresh_bits[link]
            if kind == REGIMES:
                watch_regime(self, link, fresh_bits, slot.t)
            elif kind == CHAIN:
                watch_chain(self, link, fresh_bits)
            elif kind == LEARNED:
                watch_supply(self, link, fresh_bits)
            if self.phase[link] != self.entered_phase[link]:
                enter_phase(self, link)
                if not self.live[link, self.phase[link]]:  # a level not seen before has no prices
                    self.next_review = slot.t
        if slot.t >= self.next_review:
            review(self, slot)
        dispatch(self, slot)

    def admit(self: Any, slot: Slot) -> None:
        turn_away(self, slot)
