"""What a study says first: a sentence each on the main questions, and their figures."""

from collections.abc import Callable, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from functools import partial
from typing import Any

import numpy as np

from analysis.bounds.ladder import Ladder
from analysis.comparisons.section import quota_record
from analysis.comparisons.standings import Standings, real
from analysis.feasibility.check import Feasibility
from analysis.feasibility.links_section import links_named, loss_sentences, route_sentences
from analysis.feeders.case import FeederCase
from analysis.feeders.score_section import pass_verdict
from analysis.feeders.tracking_section import tracking_ranking
from analysis.report.content import Opening, Plot, Section
from analysis.sizing.requirements import Requirements
from analysis.sizing.section import lasts, size_needed
from analysis.studies.network import dearest_sentence
from analysis.sweeps.plots import draw_laws
from analysis.sweeps.results import Sweep
from analysis.sweeps.section import gap_text
from grid.tracking.comparison import IDEAL, TrackingComparison
from lyapunov_qkd.display.tables import Percent, listing, rounded, show
from lyapunov_qkd.estimates import share_of

_MOST_NAMED = 3


def opening_of(results: Mapping[str, Any], sections: Sequence[Section]) -> Opening:
    """`results` are by the name of their question; a missing one has no sentence."""
    sentences = (word(results[name]) for name, word in _SENTENCES if name in results)
    parts = [part for section in sections for part in section.body]
    plots = [part for part in parts if isinstance(part, Plot) and part.name in ("network", "costs")]
    return Opening(list(filter(None, sentences)), plots + _law_plots(results.get("sweep", ())))


def _enough_key(found: Feasibility) -> str:
    average = found.average
    if found.scenario.is_network:
        return _enough_key_on_links(found)
    gives = f"The link gives {rounded(average.otp.supply_bps)} bit/s of key on average"
    if not found.scenario.table.quota.any():
        return f"{gives}, and sending every message takes {rounded(average.full_demand_bps)}."
    quotas = "the quotas (the least share of each class to deliver)"
    met, runs = sum(bool(run.feasible) for run in found.runs), len(found.runs)
    if not average.cheapest.holds:
        needed = rounded(average.cheapest.demand_bps)
        text = f"{gives} but {quotas} need {needed}, so no scheduler can keep them up"
        return text + ("; a run that meets them lives off its initial key or luck." if met else ".")
    needs = f"{quotas} need {rounded(average.otp.demand_bps)}"
    if not average.otp.holds:
        needs = f"{quotas} fit in that only with the help of AES"
    if found.in_the_long_run is False:
        return f"{gives} and {needs}, yet with this store no scheduler can keep them up."
    if runs == 1:
        return f"{gives}, and {needs}."
    share = f"all {runs}" if met == runs else f"{Percent(share_of(met, runs))} of the"
    return f"{gives} and {needs}; a schedule that knows the future meets them in {share} runs."


def _enough_key_on_links(found: Feasibility) -> str:
    otp, cheapest = found.average.otp, found.average.cheapest
    if not otp.demand_bps:
        return ""
    tightest = otp if otp.holds else cheapest
    text = (
        f"The bottleneck, {links_named(tightest)}, gives {rounded(tightest.supply_bps)} bit/s of "
        "key on average, where the quotas (the least share of each flow to deliver) need "
        f"{rounded(tightest.demand_bps)}"
    )
    if not cheapest.holds:
        return " ".join([f"{text}, so no scheduler can keep them up.", *route_sentences(found)])
    text += " on the one-time pad" if otp.holds else " with the help of AES"
    return " ".join([f"{text}.", *loss_sentences(found), *route_sentences(found)])


def _least_cost(found: Ladder) -> str:
    ends = found.bracket
    text = "Counting delay, lost messages and weaker encryption, the best possible scheduler"
    text += " that does not see the future" + (" and meets the quotas" if ends.quotas else "")
    over = "in the long run" if ends.horizon == "long run" else "over a run of this scenario"
    if not ends.lower.runs and rounded(ends.lower.mean, 4) == rounded(ends.upper.mean, 4):
        return f"{text} costs {rounded(ends.upper.mean, 4)} per slot {over}."
    # The outer limits of both intervals, rounded outwards.
    least = Context(3, ROUND_FLOOR).create_decimal(np.fmin(ends.lower.low, ends.lower.mean))
    most = Context(3, ROUND_CEILING).create_decimal(np.fmax(ends.upper.high, ends.upper.mean))
    return f"{text} costs between {least.max(0):,f} and {most:,f} per slot {over}."


def _ranking(found: Standings) -> str:
    comparison = found.comparison
    best = real(comparison)[0]
    rivals = [label for label in real(comparison)[1:] if not comparison.misses_quotas(label)]
    gaps = {
        label: (found.fresh if label in found.fresh.runs else comparison).difference(label, best)
        for label in rivals
    }
    level = [label for label, gap in gaps.items() if not gap.low > 0]
    ties = listing(level) if len(level) <= _MOST_NAMED else f"{len(level)} others"
    standing = f"is level with {ties} for best" if level else "does best"
    if min(real(comparison), key=lambda label: comparison.estimate(label).mean) != best:
        standing += " among those that mostly meet the quotas"
    lead = f"Of {len(comparison.runs)} schedulers, {best} {standing}: "
    lead += f"it costs {comparison.estimate(best)}"
    if comparison.scenario.table.quota.any():
        lead += f" and {quota_record(comparison, best)}"
    names = {"key-aware": "the paper's scheme"} | {label: label for label in found.own}
    others = [
        f"{name} costs {comparison.estimate(label)}"
        + (" but misses quotas" if comparison.misses_quotas(label) else "")
        for label, name in names.items()
        if label != best and label in comparison.runs
    ]
    return f"{lead}, while {listing(others)}." if others else f"{lead}."


def _growing(sweeps: Sequence[Sweep]) -> tuple[Sweep | None, Sweep | None]:
    """The first sweep with a growing store on the study's scenario, and on a preset."""
    growing = [result for result in sweeps if result.grow_store and len(result.settled) > 1]
    own = [result for result in growing if result.scenario is sweeps[0].scenario]
    others = [result for result in growing if result.scenario is not sweeps[0].scenario]
    return next(iter(own), None), next(iter(others), None)


def _tradeoff(sweeps: Sequence[Sweep]) -> str | None:
    if (result := _growing(sweeps)[0]) is None:
        return None
    first, last = result.settled[0], result.settled[-1]
    if result.policy != "dpp" or {first.reference, last.reference} != {result.reference}:
        return None
    if not last.quotas_met:  # the gap is then to a bound that ignores the quotas, which dpp chases
        return None
    least = "least long-run cost"
    least += " that meets the quotas" if result.scenario.table.quota.any() else ""
    return (
        f"With an unlimited store the {least} is {rounded(last.reference.cost)}; "
        f"given a store that grows with its weight V, drift-plus-penalty ({result.policy}) stays "
        f"{gap_text(first)} above that at V = {show(first.V)} and {gap_text(last)} above it at "
        f"V = {show(last.V)}."
    )


def _sizing(found: Requirements) -> str | None:
    sized = [a for a in found.answers if a.quantity != "terminals" and a.sufficient is not None]
    if not (lasting := [answer for answer in sized if lasts(answer)]):
        return None
    kept = {"key-rate": "this store", "store": "this link"}
    if lasting[0].scenario.is_network:
        kept = {"key-rate": "these stores", "store": "these links"}
    options = [f"{size_needed(answer)} with {kept[answer.quantity]}" for answer in lasting]
    policies = listing(list(dict.fromkeys(str(answer.policy) for answer in lasting)))
    return (
        f"To meet every quota in {lasting[0].target.share_of_runs:.0%} of runs, "
        f"{', or '.join(options)}{',' * (len(options) > 1)} is enough for {policies}."
    )


def _tracking(found: FeederCase) -> str | None:
    if (compared := found.tracking) is None:
        return None
    return f"{_power_error(found, compared)} {pass_verdict(compared)}".rstrip()


def _power_error(found: FeederCase, compared: TrackingComparison) -> str:
    best, *_, worst = 2 * tracking_ranking(compared)
    lead = (
        f"On the feeder {found.feeder.name} the fleet misses its power reference by "
        f"{compared.estimate(IDEAL).text(unit=' kW')} (RMS) with unlimited key"
    )
    if not compared.values(worst, "shortage_rmse_kw").any():
        return f"{lead}, and by no more under any scheduler."
    added = [
        f"{_kilowatts(compared, label)} under {label}" for label in dict.fromkeys([best, worst])
    ]
    return f"{lead}; scarce key adds {listing(added)}."


def _kilowatts(compared: TrackingComparison, label: str) -> str:
    added, noticeable = compared.difference(label), compared.estimate(IDEAL).mean / 100
    if max(abs(added.low), abs(added.high)) < noticeable:
        return "less than 1% to that"
    return added.text(unit=" kW")


def _law_plots(sweeps: Sequence[Sweep]) -> list[Plot]:
    own, example = _growing(sweeps)
    if own is None:
        return []
    caption = (
        f"The long run of {own.policy} with a store that grows with V, and 95% intervals. The "
        "theorem says that, if the quotas can be met, the cost of dpp comes within B / V of the "
        "ideal, while a backlog grows at most as V."
    )
    if example is not None:
        caption += f" The preset {example.scenario.name} shows that law, beside this scenario."
    return [Plot("law", caption, partial(draw_laws, own, example), (7.6, 2.6))]


_SENTENCES: list[tuple[str, Callable[[Any], str | None]]] = [
    ("feasibility", _enough_key),
    ("network", dearest_sentence),
    ("bounds", _least_cost),
    ("comparison", _ranking),
    ("sweep", _tradeoff),
    ("sizing", _sizing),
    ("feeder", _tracking),
]
