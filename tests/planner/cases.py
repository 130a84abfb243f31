"""Small scenarios for the planner's tests."""

from pathlib import Path

from lyapunov_qkd import load_scenario

SLOW_FADES = Path(__file__).parents[1] / "analysis" / "cases" / "slow-fades.yaml"


def steady(count):
    return {"kind": "pmf", "values": [count], "probs": [1]}


def message_class(name, **fields):
    usual = {"critical": True, "deadline_ms": 100, "key_bits": 10, "delay_weight": 0}
    return {"name": name, "drop_weight": 1, "arrivals": steady(1)} | usual | fields


def scenario_of(classes, supply, capacity_bits=1000, duration_s=600, **keys):
    keys = {"capacity_bits": capacity_bits, "supply": supply} | keys
    return load_scenario({"duration_s": duration_s, "classes": classes, "keys": keys})


def log_of(path, column, rows, **fields):
    """A log process over a new file of (time in s, value) rows."""
    path.write_text("\n".join([f"time_s,{column}", *(f"{t},{value}" for t, value in rows)]))
    key = {"rate_bps": "rate_column", "bits": "bits_column", "count": "count_column"}[column]
    return {"kind": "log", "file": path, key: column} | fields


DEAR_AND_CHEAP = [message_class("Dear", drop_weight=10), message_class("Cheap")]
