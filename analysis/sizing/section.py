"""How much key rate and store the quotas need, and how many terminals the link can carry."""

import shlex
import textwrap
from collections.abc import Iterator, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from analysis.report.content import Plot, Section
from analysis.report.output import to_json
from analysis.sizing.answer import Frontier, Sizing, label_of, stored_bits, subject_of
from analysis.sizing.axes import chosen_links, size_of
from analysis.sizing.plots import plot_frontier, plot_shares
from analysis.sizing.requirements import Requirements
from lyapunov_qkd.display.tables import Table, counted, listing
from lyapunov_qkd.scenario.loading import scenario_to_yaml
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.schedulers.registry import BUILTIN

_PRECISE = 1.15  # a sufficient size further than this from the estimate gets a caveat


def requirements_section(found: Requirements) -> Section:
    return sizing_section(found.answers, found.frontier)


def sizing_section(answers: Sequence[Sizing], curve: Frontier | None = None) -> Section:
    """`answers` share a scenario and a target."""
    first, target = answers[0], answers[0].target
    goal, findings = target.describe(first.scenario), "; ".join(map(_finding, answers))
    rows = [row for answer in answers for row in _rows(answer)]
    rows = [{name: cell for name, cell in row.items() if cell is not None} for row in rows]
    method = (
        f"The bound and the sufficient size each have {100 * target.confidence:g}% confidence. "
        f"Just past the bound, too many of {first.bound_runs:,} runs have a certificate that not "
        "even hindsight succeeds. The estimate is where the scheduler reaches the share, on seeds "
        "that were not used to choose it; the sufficient size adds a margin for chance. A size is "
        "sustainable if the mean key rate covers the target in a run without end, and repeatable "
        "unless too many runs fail when each starts with the key that the last one left."
    )
    table = Table("sizing", "Each quantity sized with the others as they are.", rows)
    evidence = [part for answer in answers for part in _evidence(answer)]
    what = "the links and their stores" if first.scenario.is_network else "the link and the store"
    return Section(
        f"Sizing {what}",
        f"To {goal}{', changing one thing' if answers[1:] else ''}: {findings}.",
        [table, method, *evidence, *(_frontier_parts(first, curve, goal) if curve else ())],
        list(dict.fromkeys(_caveats(answers))),
        {f"sizing/{a.quantity}/{name}": text for a in answers for name, text in _files(a).items()},
    )


def _digits(value: float | None, rounding: str = ROUND_FLOOR) -> str:
    """Cut to three digits, in the direction that keeps the statement true."""
    return f"{float(Context(3, rounding).create_decimal(f'{value:.12g}')):,.15g}"


def _finding(answer: Sizing) -> str:
    """What is enough, and in brackets what is not."""
    subject, unit, fleet = subject_of(answer), answer.unit, answer.quantity == "terminals"
    if answer.attainable is False and fleet:
        return f"no scheduler can carry even {counted(round(answer.refuted_at or 1), 'terminal')}"
    if answer.attainable is False:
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


def _caveats(answers: Sequence[Sizing]) -> Iterator[str]:
    scenario, target = answers[0].scenario, answers[0].target
    for answer in answers:
        subject, sizes = subject_of(answer), (answer.sufficient or 0, answer.estimated or 0)
        if not answer.sustainable:
            source = f"bottleneck ({listing(answer.bottleneck)})" if scenario.is_network else "link"
            yield (
                f"At {'the present' if answer.sufficient is None else 'that'} {subject} the target "
                f"cannot be kept up for good: the {source} gives {answer.supply_bps:,.7g} of the "
                f"{answer.demand_bps:,.7g} bit/s needed"
                f"{f', as {answer.policy} leaves AES unused' if answer.aes_unused else ''}. "
                "A run that succeeds lives off its initial key, or luck."
            )
        if answer.repeatable is False and (again := answer.back_to_back):
            yield f"Of runs that start with the last one's key, {again.mean:.0%} succeeded."
        if answer.attainable is False and answer.quantity != "terminals" and answer.conflict:
            mends = ["store"] if answer.quantity == "key-rate" else ["key rate", "initial key"]
            mends += ["key's lifetime"] if scenario.has_lifetime else []
            short = answer.conflict.links
            where = f" Key runs short on {listing(short)}, so start there." if short else ""
            yield f"Where no {subject} is enough, raise the {' or the '.join(mends)}.{where}"
        if 0 < _PRECISE * min(sizes) < max(sizes):
            yield f"The {subject} has a wide margin for chance; lqkd size --most-runs narrows it."
        if len(answer.links) > 1:
            yield "The neediest link sets the common factor; lqkd size --link sizes one alone."
        if answer.policy == "quota-first" and scenario.table.aes_bits.any():
            yield "quota-first uses AES wherever a class allows it, and ignores the cost J."
    if target.quotas:
        yield (
            "A quota counts over the whole run, so all the discards that it allows may fall in one "
            "outage. To rule that out for a class, use lqkd size --no-loss."
        )
    if any(isinstance(keys.supply, LogSupply) for keys in scenario.stores):
        yield "A key log is the same in every run, so the confidence does not cover it."
    cuts = [target.cuts_supply(scenario, link) for link in target.outage_links(scenario)]
    if len(cuts) > 1 and not all(cuts):
        yield "Random outages do not hit all links at once. For that, set links.*.cut_off_s."


def _rows(answer: Sizing) -> Iterator[dict[str, object]]:
    """Where all links are scaled, a row follows for each."""
    bound = answer.upper_bound if answer.quantity == "terminals" else answer.lower_bound
    hopeless = answer.attainable is False
    yield {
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
    for n, (name, enough) in enumerate(answer.links.items() if len(answer.links) > 1 else ()):
        now = size_of(answer.scenario, answer.quantity, (n,))
        yield {"quantity": f"on {name} ({answer.unit})", "now": now, "sufficient": enough}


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
        tuned = {f"{answer.policy}.{key}": value for key, value in answer.parameters.items()}
        given = {key: str(v) for key, v in {**answer.settings, **tuned}.items() if v is not None}
        shown = [f"{key} = {v}" if len(v) < 50 else f"{key} scaled" for key, v in given.items()]
        yield (
            f"Sufficient: {listing(shown)}. There {answer.policy} succeeded in "
            f"{answer.runs - len(answer.failed_seeds):,} of {counted(answer.runs, 'run')}, so in "
            f"at least {_digits(100 * answer.share.low)}% of all runs."
        )
    if answer.conflict:
        where = f"at {answer.refuted_at:,.15g} {answer.unit}, on seed {answer.refuted_seeds[0]}"
        yield f"Not enough: {where}, {answer.conflict.explanation}."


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
            f"The quotas were met on seeds 0 to {answer.runs - 1}"
            f"{f', except for {failed}' if failed else ''}. To replay them:",
            f"lqkd simulate sufficient.yaml --policy {shlex.quote(policy)} --seeds {answer.runs}",
        )
        files["sufficient.yaml"] = heading + scenario_to_yaml(answer.sized())
    return files | {"answer.json": to_json(answer)}


def _comment(text: str, *commands: str) -> str:
    lines = [*textwrap.wrap(text, 98), *(f"  {command}" for command in commands)]
    return "".join(f"# {line}\n" for line in lines)
