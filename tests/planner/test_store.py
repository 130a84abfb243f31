"""The model of the store, against enumeration and against drawn cycles."""

import numpy as np
import pytest

from lyapunov_qkd import load_scenario
from lyapunov_qkd.scenario.trace import supply_streams
from lyapunov_qkd.schedulers.store.stages import DEGRADED, Stages, hazard
from lyapunov_qkd.schedulers.store.uses import Uses


@pytest.mark.parametrize("penalty", [0.0, 0.3, 1.0, 50.0])
@pytest.mark.parametrize("cipher_bits", [1, 3, 4])
def test_at_any_price_the_uses_earn_what_the_best_mode_does(penalty, cipher_bits):
    bulk = {"key_bits": 4, "aes_key_bits": cipher_bits, "aes_penalty": penalty}
    table = load_scenario("tiny").override({f"classes.Bulk.{k}": v for k, v in bulk.items()}).table
    uses, gain = Uses.of(table), table.drop_weight[1] - table.delay_weight[1]
    for price in np.linspace(0, 2, 41):
        best = max(0, gain - 4 * price, gain - penalty - cipher_bits * price)
        assert uses.bits[2:] @ (uses.worth[2:] - price).clip(min=0) == pytest.approx(best)


def test_a_stage_ends_as_often_as_its_hazard_says():
    supply = load_scenario("vpp50").keys.supply
    ends_s = supply.cycle_switches_s(supply_streams(1000), 0.0, 20_000 * supply.cycle_s)
    lengths_s, ages_s = ends_s[1::3] - ends_s[::3], np.array([0.0, 500, 700, 1000, 1300])
    survival = Stages.of(supply, unit_s=1.0).survival(DEGRADED, ages_s)
    lasting = (lengths_s[:, None] >= ages_s).sum(axis=0)
    seen = 1 - lasting[1:] / lasting[:-1]
    assert hazard(survival[:-1], survival[1:]) == pytest.approx(seen, abs=0.01)
