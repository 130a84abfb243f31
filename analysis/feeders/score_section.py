"""The regulation score in words and tables: would the fleet pass the market's test?"""

import math
from typing import Any

import numpy as np

from grid.tracking.comparison import IDEAL, PASSED, TrackingComparison
from grid.tracking.score import HOUR_S, PASS_MARK, SHORTEST_S
from lyapunov_qkd.display.tables import Percent, Table, counted, listing

_SCORE = "regulation_score"
_METHOD = (
    "The regulation score is the mean of correlation, delay and precision, as PJM scored each "
    f"hour before October 2025, and {PASS_MARK} passes. It is computed on 10 s means, with no "
    "10 s allowance for latency. Five minutes of flat signal count for precision only. The "
    "interval of the share that passes is binomial, with each seed as one trial."
)


def score_conclusion(compared: TrackingComparison) -> str:
    """Who passes, with the score of the best and the worst."""
    if not _is_scored(compared):
        return (
            f"There is no regulation score: it needs at least {SHORTEST_S:g} s of a reference "
            f"that is not zero.{_without_roles(compared)}"
        )
    labels = [label for label in compared.scalars if label != IDEAL]
    ranked = sorted(labels, key=lambda label: -compared.estimate(label, _SCORE).mean)
    scores = [
        f"{compared.estimate(label, _SCORE):.3f} with {_name(label)}"
        for label in dict.fromkeys([IDEAL, *ranked[:1], *ranked[-1:]])
    ]
    means = {f"{compared.estimate(label, _SCORE):.3f}" for label in ranked}
    if len(ranked) > 1 and len(means) == 1:  # naming a best and a worst would invent an order
        scores[1:] = [f"{means.pop()} with each scheduler"]
    elif len(ranked) > 2:
        scores[1:] = [f"from {scores[2]} to {scores[1]}"]
    mean = f"The mean regulation score is {listing(scores)}."
    return f"{_passes(compared)} {mean}{_without_roles(compared)}"


def pass_verdict(compared: TrackingComparison) -> str:
    """How many tracked hours reach the pass mark, and which messages that takes for granted."""
    passes = _passes(compared) if _is_scored(compared) else ""
    return f"{passes}{_without_roles(compared)}".lstrip()


def _without_roles(compared: TrackingComparison) -> str:
    """Renaming a class drops its role without an error, and that flatters every result."""
    if absent := [role for role, name in compared.case.roles if name is None]:
        return f" Here {listing(absent)} cannot fail, for lack of a class in grid.roles."
    return ""


def _passes(compared: TrackingComparison) -> str:
    scored = [hour for run in compared.hours[IDEAL] for hour in run if hour.passed is not None]
    short = sum(hour.duration_s < HOUR_S for hour in scored)
    what = counted(len(scored), "tracked hour")
    if short == len(scored):
        what = f"{counted(short, 'run')} of {scored[0].duration_s:,.0f} s, short of a full hour"
    elif short:
        what += f", {short:,} of them incomplete"
    if _is_partly_tracked(compared):
        what += ", from each run's scarcest stretch"
    by_passes: dict[int, list[str]] = {}
    for label, runs in compared.hours.items():
        passes = sum(bool(hour.passed) for run in runs for hour in run)
        by_passes.setdefault(passes, []).append(label)
    opening = f"Of {what}, the fleet passes the market's regulation score of {PASS_MARK} in"
    if list(by_passes) == [len(scored)]:
        least = compared.estimate(IDEAL, PASSED).low
        return (
            f"{opening} {'every one' if scored[1:] else 'that one'}, with each scheduler; "
            f"the 95% interval of the share that passes is {math.floor(100 * least)}% to 100%."
        )
    counts = [
        f"{passes or 'none'} with {listing([_name(label) for label in labels])}"
        for passes, labels in sorted(by_passes.items(), reverse=True)
    ]
    return f"{opening} {'; '.join(counts)}."


def score_body(compared: TrackingComparison) -> list[str | Table]:
    if not _is_scored(compared):
        return []
    method = _METHOD
    if _is_partly_tracked(compared):
        duration_s = math.ceil(compared.case.scenario.duration_s)
        method += (
            " Only the scarcest stretch is scored, so the share is not that of the whole run; to "
            f"score every hour, set grid.tracking.window_s to {duration_s}."
        )
    over = f"means over {len(compared.seeds)} seeds, with 95% intervals"
    caption = f"Regulation score: {over if compared.seeds[1:] else 'one seed'}"
    rows = [_row(compared, label) for label in compared.scalars]
    return [method, Table("regulation-score", caption, rows), compared.hourly()]


def _row(compared: TrackingComparison, label: str) -> dict[str, Any]:
    lost = None if label == IDEAL else compared.difference(IDEAL, label, _SCORE)
    scores = [hour.score for run in compared.hours[label] for hour in run]
    return {
        "scheduler": _name(label),
        "score": compared.estimate(label, _SCORE),
        "below unbounded key": lost,
        "correlation": compared.estimate(label, "correlation_score"),
        "delay": compared.estimate(label, "delay_score"),
        "precision": compared.estimate(label, "precision_score"),
        "lowest hour": float(np.nanmin(scores)),
        "hours that pass": Percent(compared.estimate(label, PASSED)),
    }


def _name(label: str) -> str:
    return "unbounded key" if label == IDEAL else label


def _is_scored(compared: TrackingComparison) -> bool:
    return not np.isnan(compared.values(IDEAL, _SCORE)).all()


def _is_partly_tracked(compared: TrackingComparison) -> bool:
    return len(next(iter(compared.examples.values())).window) < compared.case.scenario.slots
