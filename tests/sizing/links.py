"""Links whose sizes are known in closed form."""

from analysis.sizing.target import Target
from lyapunov_qkd import load_scenario

QUICK = Target(share_of_runs=0.5, confidence=0.75)  # two runs for a bound, and three to confirm
EACH_SLOT = {"kind": "sequence", "values": [1]}
PER_TERMINAL = {"kind": "batch", "period_s": 0.1, "per_terminal": 1}


def steady(supply, quota=1.0, arrivals=EACH_SLOT, duration_s=100, **keys):
    """One 100-bit message a slot, to be sent in the next."""
    only = {
        "name": "Only",
        "critical": True,
        "deadline_ms": 100,
        "key_bits": 100,
        "delay_weight": 0.1,
        "drop_weight": 5,
        "quota": quota,
        "arrivals": arrivals,
    }
    keys = {"capacity_bits": 1000, "initial_bits": 0, "supply": supply} | keys
    return load_scenario({"duration_s": duration_s, "classes": [only], "keys": keys})


def constant(rate_bps):
    return {"kind": "constant", "rate_bps": rate_bps}


def one_outage(length_s):
    switches = [{"at_s": 60, "regime": "outage"}, {"at_s": 60 + length_s, "regime": "normal"}]
    flat = {"noise": 0, "swing": 0, "outage_share": 0}
    return {"kind": "regimes", "rate_bps": 3000, "switches": switches} | flat


def triangle(direct_bps, first_bps, second_bps):
    """`steady` traffic of 1,000 bit/s from A to C: directly, or through B."""
    rates_bps = {"AC": direct_bps, "AB": first_bps, "BC": second_bps}
    links = [
        {"between": list(ends), "capacity_bits": 300, "initial_bits": 100, "supply": constant(bps)}
        for ends, bps in rates_bps.items()
    ]
    only = steady(constant(0)).to_dict()["classes"][0] | {"between": ["A", "C"]}
    return load_scenario({"duration_s": 40, "classes": [only], "links": links})
