"""The load, sum_c k_c theta_c mean A_c over mean G, and the same scenario at another load.

k is each class's cheapest mode, so that load 1 is the boundary that no scheduler can pass. The load
of a network is that of its bottleneck.
"""

import math

import numpy as np

from lyapunov_qkd.scenario.model import Scenario
from oracle.feasibility import average_condition

_HIGHEST_REACH = 0.98  # of the load with every quota at 1, which no finite store could serve


def load_of(scenario: Scenario) -> float:
    """Exactly 1 on the boundary."""
    balance = average_condition(scenario).cheapest
    if balance.supply_bps == 0:
        return math.inf if balance.demand_bps else 0.0
    return 1.0 if balance.margin_bps == 0 else balance.demand_bps / balance.supply_bps


def has_load(scenario: Scenario) -> bool:
    """Whether one link has both key and traffic, so that quotas can give any load."""
    if scenario.is_network:
        return False
    return scenario.mean_supply_bits > 0 and bool(scenario.mean_arrivals.any())


def at_load(scenario: Scenario, load: float) -> Scenario:
    """Quotas move in proportion, down towards 0 or up towards 1, so the traces stay the same.

    Where even full quotas would not give the load, key costs are first multiplied.
    """
    if math.isclose(load, load_of(scenario), rel_tol=1e-12):
        return scenario
    wanted_bits = load * scenario.mean_supply_bits
    full_bits = scenario.mean_arrivals @ scenario.table.cheapest_bits
    if (factor := math.ceil(wanted_bits / (_HIGHEST_REACH * full_bits))) > 1:
        scenario = _with_dearer_messages(scenario, factor)
    table = scenario.table
    bits = scenario.mean_arrivals * table.cheapest_bits
    asked_bits = bits @ table.quota
    if wanted_bits <= asked_bits:
        quotas = table.quota * wanted_bits / asked_bits
    else:
        step = (wanted_bits - asked_bits) / (bits.sum() - asked_bits)
        quotas = table.quota + step * (1 - table.quota)
    quotas = np.clip(quotas if load == 1 else quotas.round(4), 0, 1)
    changes = {f"classes.{name}.quota": q for name, q in zip(table.names, quotas, strict=True)}
    return scenario.override(changes | {"name": f"{scenario.name[:40]} at load {load:.4g}"})


def _with_dearer_messages(scenario: Scenario, factor: int) -> Scenario:
    table, changes = scenario.table, {}  # the table's costs are in whole keys, so multiples are too
    for c, otp_bits, aes_bits in zip(scenario.classes, table.otp_bits, table.aes_bits, strict=True):
        changes[f"classes.{c.name}.key_bits"] = factor * int(otp_bits)
        if c.aes_key_bits is not None:
            changes[f"classes.{c.name}.aes_key_bits"] = factor * int(aes_bits)
            changes[f"classes.{c.name}.aes_handshake_bits"] = 0
    return scenario.override(changes)
