"""Scenarios whose chains are small."""

import lyapunov_qkd as lq

TINY = lq.load_scenario("tiny")
TINY_BALANCED = TINY.override(
    {"classes.Urgent.quota": 0, "classes.Bulk.quota": 0, "keys.supply.probs": [0.3, 0.2, 0.5]}
)


def pmf(values, probs=None):
    return {"kind": "pmf", "values": values, "probs": probs or [1 / len(values)] * len(values)}


def sequence(*values):
    return {"kind": "sequence", "values": list(values)}


def markov(values, transitions):
    states = [{"values": [value], "probs": [1]} for value in values]
    return {"kind": "markov", "states": states, "transitions": transitions}


def one_class(arrivals, supply, capacity_bits=0, initial_bits=0, **changes):
    """A critical message of one bit, which lives for one slot and costs 1 if it is lost."""
    only = {"name": "A", "critical": True, "deadline_ms": 100, "key_bits": 1, "arrivals": arrivals}
    only |= {"delay_weight": 0, "drop_weight": 1} | changes
    keys = {"capacity_bits": capacity_bits, "initial_bits": initial_bits, "supply": supply}
    return lq.load_scenario({"duration_s": 100, "classes": [only], "keys": keys})


class Gated(lq.Scheduler):
    """Sends what the key pays for of one class, in the slots in which `opens` says so."""

    def send(self, slot):
        if self.opens(slot):
            slot.send_otp[0] = min(slot.queue[0], slot.budget_bits // slot.otp_bits[0])

    def opens(self, slot):
        return True
