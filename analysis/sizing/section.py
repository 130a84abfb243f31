"""How much key rate and store the quotas need, and how many terminals the link can carry."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

from analysis.report.content import Plot, Section
from analysis.sizing.answer import Frontier, Sizing, stored_bits
from analysis.sizing.axes import fewest_terminals, size_of
from analysis.sizing.files import files_of
from analysis.sizing.links import chosen_links
from analysis.sizing.plots import plot_frontier, plot_shares
from analysis.sizing.requirements import Requirements
from lyapunov_qkd.display.tables import Percent, Table, counted, listing, show
from lyapunov_qkd.scenario.logs import LogSupply

_DIGITS = 3
_PRECISE = 1.15  # a sufficient size further than this from the estimate gets a remark
_MOST_SETTINGS = 4  # that are spelled out for a network
_SUBJECTS = {"key-rate": "mean key rate", "store": "store", "terminals": "terminals"}


def requirements_section(found: Requirements) -> Section:
    made = sizing_section(found.answers, found.frontier)
    more = "For a stricter target, an outage or a scheduler of your choice, run lqkd size."
    if found.frontier is None:
        more += " Its option --frontier gives the key rate that each size of store needs."
    return replace(made, body=[*made.body, more])


def sizing_section(answers: Sequence[Sizing], curve: Frontier | None = None) -> Section:
    """`answers` share a scenario and a target."""
    first = answers[0]
    goal = first.target.describe(first.scenario)
    conclusions = [_conclusion(a, goal if a is first else None) for a in answers]
    body: list[str | Table | Plot] = [_table(answers), *_link_tables(answers), _method(first)]
    body += [_share_plot(answer) for answer in answers if len(answer.shares) > 1]
    body += [*_caveats(answers), *(text for answer in answers for text in _evidence(answer))]
    if curve is not None:
        scenario, links = first.scenario, chosen_links(first.scenario, first.link)
        own = stored_bits(scenario, first.link), size_of(scenario, "key-rate", links)
        caption = f"The mean key rate that each store needs to {goal}."
        if scenario.is_network:
            caption += f" Both are {f'those of {first.link}' if first.link else 'sums over links'}."
        body += [
            Plot("sizing-frontier", caption, lambda f: plot_frontier(curve, f.add_subplot(), own)),
            _frontier_table(curve, caption),
        ]
    files = {name: text for answer in answers for name, text in files_of(answer).items()}
    what = "the links and their stores" if first.scenario.is_network else "the link and the store"
    return Section.of(f"Sizing {what}", conclusions, body, files)


def _subject(answer: Sizing) -> str:
    """What is sized, to follow "a" or "no"."""
    subject = _SUBJECTS[answer.quantity]
    if answer.quantity == "terminals" or not answer.scenario.is_network:
        return subject
    return f"{subject} on {answer.link}" if answer.link else f"total {subject}"


def _amount(answer: Sizing, value: float | None, rounding: str = ROUND_FLOOR) -> str:
    """A rate or store is cut to a few digits, in the direction that keeps the statement true."""
    if answer.quantity == "terminals":
        return counted(round(value or 0), "terminal")
    value = float(Context(_DIGITS, rounding).create_decimal(f"{value:.12g}"))
    return f"{value:,.15g} {answer.unit}"


def size_needed(answer: Sizing) -> str:
    """`a store of 5,000 bits`, with the factor where all links are scaled."""
    if answer.quantity == "terminals":
        return _amount(answer, answer.sufficient)
    text = f"a {_subject(answer)} of {_amount(answer, answer.sufficient, ROUND_CEILING)}"
    if len(answer.links) > 1 and answer.factor:
        factor = Context(_DIGITS, ROUND_CEILING).create_decimal(f"{answer.factor:.12g}")
        text += f" ({float(factor):,g} times each link's own)"
    return text


def _conclusion(answer: Sizing, goal: str | None) -> str:
    """`goal` is None where an earlier conclusion has stated it."""
    found = _terminals(answer) if answer.quantity == "terminals" else _rate_or_store(answer)
    text = f"{f'To {goal}' if goal else 'For the same target'}: {found}"
    if not answer.sustainable:
        return f"{_unsustainable(answer)} {text}"
    if answer.repeatable is False and answer.back_to_back is not None:
        return (
            f"{text} When each run started with the key that the last one left, "
            f"{100 * answer.back_to_back.mean:.0f}% of them succeeded."
        )
    return text


def lasts(answer: Sizing) -> bool:
    return answer.sustainable and answer.repeatable is not False


def _unsustainable(answer: Sizing) -> str:
    given, needed = show(answer.supply_bps), show(answer.demand_bps)
    if given == needed:
        given, needed = f"{answer.supply_bps:,.7g}", f"{answer.demand_bps:,.7g}"
    why = f", as {answer.policy} leaves AES unused" if answer.aes_unused else ""
    network, found = answer.scenario.is_network, answer.sufficient is not None
    source = f"the bottleneck ({listing(answer.bottleneck)})" if network else "the link"
    short = f"{source} gives {given} of the {needed} bit/s needed{why}"
    if answer.quantity == "terminals" and found:
        carried = _amount(answer, answer.sufficient)
        return f"The {'links' if network else 'link'} cannot keep up {carried} for good: {short}."
    if answer.quantity != "key-rate" or not (found or network):
        return f"No store can keep the target up for good: {short}."
    if not network:
        least = f"a mean of at least {needed} bit/s{why}"
        return f"To keep the target up for good, the link needs {least}."
    if math.isinf(answer.long_run_bps):
        return f"No {_subject(answer)} can keep the target up for good: other links lack key."
    if answer.aes_unused:
        return f"The size below cannot keep the target up for good: {short}."
    least = _amount(answer, answer.long_run_bps)
    return f"To keep the target up for good takes a {_subject(answer)} of at least {least}."


def _only_once(answer: Sizing) -> str:
    if any(keys.start_bits for keys in answer.sized().stores):
        return "for one such run only, which can live off its initial key"
    return "for one such run only"


def _terminals(answer: Sizing) -> str:
    fewest = "one terminal" + " in each cluster" * (fewest_terminals(answer.scenario) > 1)
    if answer.attainable is False:
        where = "these links and stores" if answer.scenario.is_network else "this link and store"
        return f"no scheduler can carry even {fewest} on {where}."
    proved = f"no scheduler can carry more than {answer.upper_bound or 0:,}"
    proved = "no number was ruled out" if answer.upper_bound is None else proved
    if answer.sufficient is None:
        return f"no scheduler that was tried carried even {fewest}; {proved}."
    carried = f"{answer.policy} carries {_amount(answer, answer.sufficient)}"
    if lasts(answer):
        return f"{carried}, and {proved}."
    return f"{carried} {_only_once(answer)}; {proved}."


def _rate_or_store(answer: Sizing) -> str:
    subject = _subject(answer)
    if answer.attainable is False:
        hopeless = f"no {subject} up to {_amount(answer, answer.refuted_at)} is enough for any"
        short = answer.conflict.links if answer.conflict else ()
        if answer.link and short and answer.link not in short:
            return f"{hopeless} scheduler; key runs short on {listing(short)}, so start there."
        mends = ["store"] if answer.quantity == "key-rate" else ["key rate", "initial key"]
        mends += ["key's lifetime"] * answer.scenario.has_lifetime
        others = ", or size other links" if answer.link and answer.scenario.is_network else ""
        return f"{hopeless} scheduler; raise the {' or the '.join(mends)}{others}."
    proved = f"no scheduler can succeed below {_amount(answer, answer.lower_bound)}"
    proved = proved if answer.lower_bound else f"no {subject} was ruled out"
    if answer.sufficient is None:
        return f"no {subject} was confirmed for the schedulers that were tried; {proved}."
    size = size_needed(answer)
    if lasts(answer):
        return f"{size} is enough for {answer.policy}, and {proved}."
    return f"{size} lasts {answer.policy} {_only_once(answer)}; {proved}."


def _share_plot(answer: Sizing) -> Plot:
    caption = (
        f"The share of runs in which {answer.policy} succeeds, against the "
        f"{'number of ' * (answer.quantity == 'terminals')}{_subject(answer)}, "
        f"with {100 * answer.target.confidence:g}% intervals."
    )
    name = f"sizing-share-{answer.quantity}"
    return Plot(name, caption, lambda f: plot_shares(answer, f.add_subplot()), (7.0, 2.8))


def _table(answers: Sequence[Sizing]) -> Table:
    rows = []
    for answer in answers:
        fleet = answer.quantity == "terminals"
        row: dict[str, Any] = {
            "quantity": "terminals" if fleet else f"{_subject(answer)} ({answer.unit})",
            "sustainable": answer.sustainable,
            **({} if answer.repeatable is None else {"repeatable": answer.repeatable}),
            "now": answer.current,
            "bound": answer.upper_bound if fleet else answer.lower_bound,
        }
        if answer.attainable is False:
            row["bound"] = "out of reach"
        elif answer.hardest_run_bound is not None:
            row["bound for these runs"] = answer.hardest_run_bound
        row |= {"estimated": answer.estimated, "sufficient": answer.sufficient}
        rows.append(row | {"scheduler": answer.policy})
    return Table("sizing", "Each quantity sized with the others as they are.", rows)


def _link_tables(answers: Sequence[Sizing]) -> list[Table]:
    """Where all links are scaled, what that gives each."""
    rows: dict[str, dict[str, Any]] = {}
    for answer in answers:
        subject = f"{_SUBJECTS[answer.quantity]} ({answer.unit})"
        for n, (name, enough) in enumerate(answer.links.items() if len(answer.links) > 1 else ()):
            row = rows.setdefault(name, {"link": name})
            row[f"{subject} now"] = size_of(answer.scenario, answer.quantity, (n,))
            row[f"sufficient {subject}"] = enough
    caption = (
        "The links at the common factor. The link that needs the most sets it, so others may do "
        "with less; lqkd size --link sizes one alone."
    )
    return [Table("sizing-links", caption, list(rows.values()))] if rows else []


def _frontier_table(curve: Frontier, caption: str) -> Table:
    rows = [
        {
            "store (bits)": bits,
            "lower bound (bit/s)": "out of reach" if p.attainable is False else p.lower_bound,
            "sufficient (bit/s)": p.sufficient,
            "scheduler": p.policy,
        }
        for bits, p in zip(curve.stores_bits, curve.points, strict=True)
    ]
    return Table("sizing-frontier", caption, rows, folded=True)


def _method(answer: Sizing) -> str:
    target = answer.target
    rates = "links' mean rates cover" if answer.scenario.is_network else "link's mean rate covers"
    repeatable = (
        " It is repeatable unless runs made back to back, each starting with the key that the last "
        "one left, show the share missed."
    )
    return (
        f"The bound and the sufficient size each have {100 * target.confidence:g}% confidence. "
        f"Just past a bound, too many of {answer.bound_runs:,} runs have a certificate that not "
        "even hindsight succeeds. The estimate is where the scheduler reaches "
        f"{100 * target.share:g}% of the runs that were made, on seeds that were not used to "
        "choose it; the sufficient size adds a margin for chance. A size is sustainable if the "
        f"{rates} what the target needs in a run without end."
        f"{'' if answer.repeatable is None else repeatable}"
    )


def _caveats(answers: Sequence[Sizing]) -> list[str]:
    first, notes = answers[0], []
    scenario = first.scenario
    if first.target.quotas:
        notes.append(
            "A quota counts over the whole run, so all the discards that it allows may fall in one "
            "outage. To rule that out for a class, ask for no loss of it."
        )
    if any(answer.policy == "quota-first" for answer in answers) and scenario.table.aes_bits.any():
        notes.append("quota-first uses AES wherever a class allows it, and ignores the cost J.")
    logs = [isinstance(keys.supply, LogSupply) for keys in scenario.stores]
    if all(logs):
        notes.append("Every run replays the same key log, so the confidence covers traffic alone.")
    elif any(logs):
        notes.append("Every run replays the same key logs; the confidence does not cover them.")
    if scenario.is_network:
        notes += _network_caveats(first)
    notes += [
        f"The sufficient {_SUBJECTS[answer.quantity]} is far from its estimate, since "
        f"{answer.runs:,} runs leave the share uncertain. lqkd size --most-runs takes more."
        for answer in answers
        if answer.sufficient
        and answer.estimated
        and not 1 / _PRECISE <= answer.sufficient / answer.estimated <= _PRECISE
    ]
    return notes


def _network_caveats(answer: Sizing) -> list[str]:
    scenario, target = answer.scenario, answer.target
    notes = [
        f"The bound is for schedulers that keep to each flow's first {scenario.max_routes} routes "
        "(max_routes)."
    ]
    cuts = [target.cuts_supply(scenario, link) for link in target.outage_links(scenario)]
    if len(cuts) > 1 and not all(cuts):
        notes.append(
            "A link with random outages has its long ones at times of its own, so the links do not "
            "all fail at once. For that, set links.*.cut_off_s."
        )
    return notes


def _evidence(answer: Sizing) -> list[str]:
    texts = []
    if answer.settings is not None and answer.share is not None:
        using = f" with {_shown(answer.parameters)}" if answer.parameters else ""
        where = "" if answer.replayed else ", at this size or a harder one"
        many = answer.scenario.is_network and len(answer.settings) > _MOST_SETTINGS
        settings = size_needed(answer) if many else _shown(answer.settings)
        texts.append(
            f"Sufficient: {settings}, run by {answer.policy}{using}. It succeeded "
            f"in {answer.runs - len(answer.failed_seeds):,} of {counted(answer.runs, 'run')}"
            f"{where}, so in at least {_floored(answer.share.low)} of all runs."
        )
    if answer.conflict is not None:
        texts.append(
            f"Not enough: at {answer.refuted_at:,.15g} {answer.unit}, on seed "
            f"{answer.refuted_seeds[0]}, {answer.conflict.explanation}."
        )
    return texts


def _floored(share: float) -> Percent:
    return Percent(math.floor(share * 1e4) / 1e4)


def _shown(settings: Mapping[str, Any]) -> str:
    def one(key: str, value: Any) -> str:
        text = f"{value:.10g}" if isinstance(value, float) else str(value)
        return f"{key} = {text}" if len(text) < 50 else f"{key} scaled"

    return listing([one(key, value) for key, value in settings.items()])
