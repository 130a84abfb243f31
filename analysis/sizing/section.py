"""How much key rate and store the quotas need, and how many terminals the link can carry."""

import shlex
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

from analysis.report.content import Plot, Section
from analysis.report.output import to_json
from analysis.sizing.answer import Frontier, Sizing, label_of, stored_bits, subject_of
from analysis.sizing.axes import fewest_terminals, size_of
from analysis.sizing.links import chosen_links
from analysis.sizing.plots import plot_frontier, plot_shares
from analysis.sizing.requirements import Requirements
from lyapunov_qkd.display.tables import Table, counted, listing
from lyapunov_qkd.scenario.loading import scenario_to_yaml
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.schedulers.registry import BUILTIN

_PRECISE = 1.15  # a sufficient size further than this from the estimate gets a caveat


def requirements_section(found: Requirements) -> Section:
    made = sizing_section(found.answers, found.frontier)
    more = "For another target or scheduler, or the key rate that each store needs, run lqkd size."
    return replace(made, body=[*made.body, more])


def sizing_section(answers: Sequence[Sizing], curve: Frontier | None = None) -> Section:
    """`answers` share a scenario and a target."""
    first = answers[0]
    goal = first.target.describe(first.scenario)
    body: list[str | Table | Plot] = [_table(answers), _method(first), *_link_tables(answers)]
    body += [part for answer in answers for part in _evidence(answer)]
    body += _frontier_parts(first, curve, goal) if curve else []
    findings = "; ".join(map(_finding, answers))
    caveats = [caveat for answer in answers for caveat in _caveats_of_size(answer)]
    what = "the links and their stores" if first.scenario.is_network else "the link and the store"
    return Section(
        f"Sizing {what}",
        f"To {goal}{', changing one thing' if answers[1:] else ''}: {findings}.",
        body,
        [*caveats, *_caveats_of_target(answers)],
        {f"sizing/{a.quantity}/{name}": text for a in answers for name, text in _files(a).items()},
    )


def _digits(value: float | None, rounding: str = ROUND_FLOOR) -> str:
    """Cut to three digits, in the direction that keeps the statement true."""
    return f"{float(Context(3, rounding).create_decimal(f'{value:.12g}')):,.15g}"


def _finding(answer: Sizing) -> str:
    """What is enough, and in brackets what is not."""
    subject, unit, fleet = subject_of(answer), answer.unit, answer.quantity == "terminals"
    if answer.attainable is False:
        if fleet:
            fewest = counted(fewest_terminals(answer.scenario), "terminal")
            return f"no scheduler can carry even {fewest}"
        return f"no {subject} up to {_digits(answer.refuted_at)} {unit} is enough for any scheduler"
    bound = "none was ruled out"
    if answer.upper_bound is not None:
        bound = f"no scheduler can carry more than {answer.upper_bound:,}"
    elif answer.lower_bound:
        bound = f"no scheduler can succeed below {_digits(answer.lower_bound)} {unit}"
    if answer.sufficient is None:
        return f"no {subject} was confirmed for the schedulers that were tried ({bound})"
    lasts = answer.sustainable and answer.repeatable is not False
    verb, once = ("is enough for", "") if lasts else ("lasts", " for one such run only")
    if fleet:
        carried = counted(round(answer.sufficient), "terminal")
        return f"{answer.policy} carries {carried}{once} ({bound})"
    size = f"a {subject} of {_digits(answer.sufficient, ROUND_CEILING)} {unit}"
    if len(answer.links) > 1 and answer.factor:
        size += f", or {_digits(answer.factor, ROUND_CEILING)} times each link's own,"
    return f"{size} {verb} {answer.policy}{once} ({bound})"


def _caveats_of_size(answer: Sizing) -> Iterator[str]:
    subject, scenario = subject_of(answer), answer.scenario
    if not answer.sustainable:
        source = f"bottleneck ({listing(answer.bottleneck)})" if scenario.is_network else "link"
        yield (
            f"At {'the present' if answer.sufficient is None else 'that'} {subject} the target "
            f"cannot be kept up for good: the {source} gives {answer.supply_bps:,.7g} of the "
            f"{answer.demand_bps:,.7g} bit/s needed"
            f"{f', as {answer.policy} leaves AES unused' if answer.aes_unused else ''}. "
            "A run that succeeds lives off its initial key, or luck."
        )
    if answer.repeatable is False and answer.back_to_back:
        yield (
            "When each run started with the key that the last one left, "
            f"{answer.back_to_back.mean:.0%} of them succeeded."
        )
    if answer.attainable is False and answer.quantity != "terminals":
        short = answer.conflict.links if answer.conflict else ()
        mends = ["store"] if answer.quantity == "key-rate" else ["key rate", "initial key"]
        mends += ["key's lifetime"] if scenario.has_lifetime else []
        where = f" Key runs short on {listing(short)}, so start there." if short else ""
        yield f"Where no {subject} is enough, raise the {' or the '.join(mends)}.{where}"
    sizes = answer.sufficient or 0, answer.estimated or 0
    if 0 < _PRECISE * min(sizes) < max(sizes):
        yield (
            f"The sufficient {subject} is far from its estimate, since {answer.runs:,} runs leave "
            "the share uncertain. lqkd size --most-runs takes more."
        )


def _caveats_of_target(answers: Sequence[Sizing]) -> Iterator[str]:
    scenario, target = answers[0].scenario, answers[0].target
    if target.quotas:
        yield (
            "A quota counts over the whole run, so all the discards that it allows may fall in one "
            "outage. To rule that out for a class, use lqkd size --no-loss."
        )
    if any(answer.policy == "quota-first" for answer in answers) and scenario.table.aes_bits.any():
        yield "quota-first uses AES wherever a class allows it, and ignores the cost J."
    if any(isinstance(keys.supply, LogSupply) for keys in scenario.stores):
        yield "A key log is the same in every run, so the confidence does not cover it."
    yield from scenario.route_caveats
    cuts = [target.cuts_supply(scenario, link) for link in target.outage_links(scenario)]
    if len(cuts) > 1 and not all(cuts):
        yield (
            "A link with random outages has its long ones at times of its own, so the links do not "
            "all fail at once. For that, set links.*.cut_off_s."
        )


def _table(answers: Sequence[Sizing]) -> Table:
    rows = []
    for answer in answers:
        bound = answer.upper_bound if answer.quantity == "terminals" else answer.lower_bound
        hopeless = answer.attainable is False
        row = {
            "quantity": label_of(answer),
            "now": answer.current,
            "bound": "out of reach" if hopeless else bound,
            "bound for these runs": None if hopeless else answer.hardest_run_bound,
            "bound in the long run": answer.long_run_bps if answer.quantity == "key-rate" else None,
            "estimated": answer.estimated,
            "sufficient": answer.sufficient,
            "sustainable": answer.sustainable,
            "repeatable": answer.repeatable,
        }
        rows.append(row)
    filled = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    rows = [{name: row[name] for name in filled} for row in rows]
    return Table("sizing", "Each quantity sized with the others as they are.", rows)


def _method(answer: Sizing) -> str:
    return (
        f"The bound and the sufficient size each have {100 * answer.target.confidence:g}% "
        f"confidence. Just past the bound, too many of {answer.bound_runs:,} runs have a "
        "certificate that not even hindsight succeeds. The estimate is where the scheduler reaches "
        f"{100 * answer.target.share:g}% of the runs, on seeds that were not used to choose it; "
        "the sufficient size adds a margin for chance. A size is sustainable if the mean key rate "
        "covers what the target needs in a run without end, and repeatable unless too many runs "
        "fail when each starts with the key that the last one left."
    )


def _link_tables(answers: Sequence[Sizing]) -> list[Table]:
    """Where all links are scaled, what that gives each."""
    rows = [
        {
            "quantity": f"{answer.quantity} ({answer.unit})",
            "link": name,
            "now": size_of(answer.scenario, answer.quantity, (n,)),
            "sufficient": enough,
        }
        for answer in answers
        if len(answer.links) > 1
        for n, (name, enough) in enumerate(answer.links.items())
    ]
    caption = (
        "The links at the common factor. The link that needs the most sets it, so others may do "
        "with less; lqkd size --link sizes one alone."
    )
    return [Table("sizing-links", caption, rows)] if rows else []


def _evidence(answer: Sizing) -> Iterator[str | Plot]:
    if len(answer.shares) > 1:
        yield Plot(
            f"sizing-share-{answer.quantity}",
            f"The share of runs in which {answer.policy} succeeds, against the "
            f"{subject_of(answer)}, with {100 * answer.target.confidence:g}% intervals.",
            lambda figure: plot_shares(answer, figure.add_subplot()),
            (7.0, 2.8),
        )
    if answer.settings and answer.share:
        using = f" with {_shown(answer.parameters)}" if answer.parameters else ""
        yield (
            f"Sufficient: {_shown(answer.settings)}, run by {answer.policy}{using}. It succeeded "
            f"in {answer.runs - len(answer.failed_seeds):,} of {counted(answer.runs, 'run')}"
            f"{_or_harder(answer)}, so in at least {_digits(100 * answer.share.low)}% of all runs."
        )
    if answer.conflict:
        yield (
            f"Not enough: at {answer.refuted_at:,.15g} {answer.unit}, on seed "
            f"{answer.refuted_seeds[0]}, {answer.conflict.explanation}."
        )


def _or_harder(answer: Sizing) -> str:
    return "" if answer.replayed else ", at this size or a harder one"


def _shown(settings: Mapping[str, Any]) -> str:
    def one(key: str, value: Any) -> str:
        text = f"{value:.10g}" if isinstance(value, float) else str(value)
        return f"{key} = {text}" if len(text) < 50 else f"{key} scaled"

    return listing([one(key, value) for key, value in settings.items()])


def _frontier_parts(answer: Sizing, curve: Frontier, goal: str) -> list[Plot | Table]:
    scenario, link = answer.scenario, answer.link
    own = stored_bits(scenario, link), size_of(scenario, "key-rate", chosen_links(scenario, link))
    caption = f"The mean key rate that each store needs to {goal}."
    if scenario.is_network:
        caption += f" Both are {f'those of {link}' if link else 'sums over links'}."
    rows = [
        {
            "store (bits)": bits,
            "lower bound (bit/s)": "out of reach" if p.attainable is False else p.lower_bound,
            "sufficient (bit/s)": p.sufficient,
            "scheduler": p.policy,
        }
        for bits, p in zip(curve.stores_bits, curve.points, strict=True)
    ]
    return [
        Plot("sizing-frontier", caption, lambda f: plot_frontier(curve, f.add_subplot(), own)),
        Table("sizing-frontier", caption, rows, folded=True),
    ]


def _files(answer: Sizing) -> dict[str, str]:
    """With these a reader can check the answer. Each scenario is headed by the commands for it."""
    files = {f"certificate-seed-{s}.json": c.to_json() for s, c in answer.certificates.items()}
    if answer.refuted_settings is not None:
        checks = [f"lqkd certify refuted.yaml {name}" for name in files]
        heading = _comment("No scheduler can meet these quotas on these seeds:", *checks)
        files["refuted.yaml"] = heading + scenario_to_yaml(answer.sized(refuted=True))
    if policy := answer.policy:
        policy = policy if policy in BUILTIN else f"YOUR_FILE.py:{type(answer.scheduler).__name__}"
        failed = ", ".join(map(str, answer.failed_seeds))
        heading = _comment(
            f"The quotas were met on seeds 0 to {answer.runs - 1}{_or_harder(answer)}"
            f"{f', except for {failed}' if failed else ''}. To replay them:",
            f"lqkd simulate sufficient.yaml --policy {shlex.quote(policy)} --seeds {answer.runs}",
        )
        files["sufficient.yaml"] = heading + scenario_to_yaml(answer.sized())
    return files | {"answer.json": to_json(answer)}


def _comment(text: str, *commands: str) -> str:
    lines = [*textwrap.wrap(text, 98), *(f"  {command}" for command in commands)]
    return "".join(f"# {line}\n" for line in lines)
