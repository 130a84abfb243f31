"""Scenarios whose chains are small."""

import lyapunov_qkd as lq

TINY = lq.load_scenario("tiny")
TINY_BALANCED = TINY.override(
    {"classes.Urgent.quota": 0, "classes.Bulk.quota": 0, "keys.supply.probs": [0.3, 0.2, 0.5]}
)
