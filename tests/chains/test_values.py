"""Exact long-run values against published ones, closed forms and long simulations."""

import numpy as np
import pytest

from analysis.chains.values import chain_values
from lyapunov_qkd.schedulers.dpp import Dpp
from tests.chains.cases import TINY, TINY_BALANCED


def test_priority_on_tiny():
    values = chain_values(TINY, "priority")
    assert values.cost == pytest.approx(0.798941245, abs=1e-9)
    assert not values.truncated
    assert values.debt_limits is None
    assert np.isnan(values.mean_debt).all()


@pytest.mark.parametrize(
    ("V", "cost"), [(1, 0.262231556), (4, 0.131597258), (16, 0.089845471), (64, 0.078763208)]
)
def test_dpp_on_tiny_balanced(V, cost):
    scenario = TINY_BALANCED.override({"keys.capacity_bits": 80 * V + 16})
    values = chain_values(scenario, Dpp(V=V, sigma=4))
    assert values.cost == pytest.approx(cost, abs=1e-9)
    assert values.cost_error < 1e-10
    assert values.short_share == 0


@pytest.mark.parametrize(("V", "gap"), [(1, 4.097e-2), (2, 6.501e-3), (4, 1.598e-4), (8, 9.966e-8)])
def test_the_gap_falls_exponentially_where_the_key_price_is_unique(V, gap):
    changes = {"keys.capacity_bits": 80 * V + 16, "keys.supply": TINY.to_dict()["keys"]["supply"]}
    values = chain_values(TINY_BALANCED.override(changes), Dpp(V=V, sigma=4))
    assert values.cost - 0.465 == pytest.approx(gap, rel=3e-4)
