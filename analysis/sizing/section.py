"""How much key rate and store the quotas need, and how many terminals the link can carry."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

from analysis.report.content import Plot, Section
from analysis.report.output import to_json
from analysis.sizing.answer import Frontier, Sizing
from analysis.sizing.plots import plot_frontier
from analysis.sizing.requirements import Requirements
from lyapunov_qkd.scenario.loading import scenario_to_yaml
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.tables import Table, listing, show

_RATE_DIGITS = 7
_SUBJECTS = {"key-rate": "mean key rate", "store": "store", "terminals": "terminals"}


def requirements_section(found: Requirements) -> Section:
    made = sizing_section(found.answers, found.frontier)
    more = "For a stricter target, an outage or a scheduler of your choice, run lqkd size."
    return replace(made, body=[*made.body, more])


def sizing_section(answers: Sequence[Sizing], curve: Frontier | None = None) -> Section:
    """`answers` share a scenario and a target."""
    first = answers[0]
    goal = first.target.describe(first.scenario)
    conclusions = [
        f"{f'To {goal}' if answer is first else 'For the same target'}: {_conclusion(answer)}"
        for answer in answers
    ]
    body: list[str | Table | Plot] = [_table(answers), _method(first), *_caveats(answers)]
    body += [text for answer in answers for text in _evidence(answer)]
    if curve is not None:
        scenario = first.scenario
        own = scenario.keys.capacity_bits, scenario.mean_supply_bits / scenario.slot_s
        caption = f"The mean key rate that each store needs to {goal}."
        body += [
            Plot("sizing-frontier", caption, lambda f: plot_frontier(curve, f.add_subplot(), own)),
            _frontier_table(curve, caption),
        ]
    files = {name: text for answer in answers for name, text in _files(answer).items()}
    return Section("Sizing the link and the store", conclusions, body, files)


def _amount(answer: Sizing, value: float | None, rounding: str = ROUND_FLOOR) -> str:
    """A rate is cut to a few digits, in the direction that keeps the statement true."""
    if answer.quantity == "key-rate":
        value = float(Context(_RATE_DIGITS, rounding).create_decimal(f"{value:.12g}"))
    return f"{value:,.15g} {answer.unit}"


def _too_little_for_ever(answer: Sizing) -> bool:
    """Whether the sufficient size has less mean supply than a run without end would need."""
    if answer.settings is None or answer.quantity == "terminals":
        return False
    sized = answer.scenario.override(answer.settings)
    return sized.mean_supply_bits / sized.slot_s < 0.999 * answer.long_run_bps


def _conclusion(answer: Sizing) -> str:
    subject = _SUBJECTS[answer.quantity]
    if answer.quantity == "terminals":
        if answer.attainable is False:
            return "no scheduler can carry even one terminal on this link and store."
        proved = f"no scheduler can carry more than {answer.upper_bound or 0:,}"
        proved = "no number was ruled out" if answer.upper_bound is None else proved
        if answer.sufficient is None:
            return f"no scheduler that was tried carried even one terminal; {proved}."
        return f"{answer.policy} carries {_amount(answer, answer.sufficient)}, and {proved}."
    if answer.attainable is False:
        other = "store" if answer.quantity == "key-rate" else "key rate or the initial key"
        return (
            f"no {subject} up to {_amount(answer, answer.refuted_at)} is enough for any "
            f"scheduler; raise the {other}."
        )
    proved = f"no scheduler can succeed below {_amount(answer, answer.lower_bound)}"
    proved = proved if answer.lower_bound else f"no {subject} was ruled out"
    if answer.sufficient is None:
        return f"no {subject} was confirmed for the schedulers that were tried; {proved}."
    enough = _amount(answer, answer.sufficient, ROUND_CEILING)
    text = f"a {subject} of {enough} is enough for {answer.policy}, and {proved}."
    if _too_little_for_ever(answer):
        text += f" A run without end needs a mean key rate of {show(answer.long_run_bps)} bit/s."
    return text


def _table(answers: Sequence[Sizing]) -> Table:
    rows = []
    for answer in answers:
        counted = answer.quantity == "terminals"
        row: dict[str, Any] = {
            "quantity": "terminals" if counted else f"{_SUBJECTS[answer.quantity]} ({answer.unit})",
            "now": answer.current,
            "bound": answer.upper_bound if counted else answer.lower_bound,
        }
        if answer.hardest_run_bound is not None:
            row["bound on the hardest run"] = answer.hardest_run_bound
        rows.append(row | {"sufficient": answer.sufficient, "scheduler": answer.policy})
    return Table("sizing", "Each quantity sized with the others as they are.", rows)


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
    return (
        f"Both figures have {100 * target.confidence:g}% confidence. At the sufficient size, the "
        f"scheduler succeeded in all {answer.runs} runs, on seeds that were not used to choose it. "
        f"Just past the bound, {target.refuting_runs} of those runs have a certificate that not "
        "even hindsight succeeds. The gap between the two comes from the spread of the runs as "
        "well as from the scheduler."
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
    if isinstance(scenario.keys.supply, LogSupply):
        notes.append("Every run replays the same key log, so the confidence covers traffic alone.")
    notes += [
        f"At the sufficient {_SUBJECTS[answer.quantity]}, a run lives partly off its "
        "initial key or leaves messages waiting at its end. Without an end, the quotas "
        f"need a mean of {show(answer.long_run_bps)} bit/s."
        for answer in filter(_too_little_for_ever, answers)
    ]
    return notes


def _evidence(answer: Sizing) -> list[str]:
    texts = []
    if answer.settings is not None:
        using = f" with {_shown(answer.parameters)}" if answer.parameters else ""
        texts.append(f"Sufficient: {_shown(answer.settings)}, run by {answer.policy}{using}.")
    if answer.conflict is not None:
        texts.append(
            f"Not enough: at {_amount(answer, answer.refuted_at)}, on seed "
            f"{answer.refuted_seeds[0]}, {answer.conflict.explanation}."
        )
    return texts


def _shown(settings: Mapping[str, Any]) -> str:
    def one(key: str, value: Any) -> str:
        text = f"{value:.10g}" if isinstance(value, float) else str(value)
        return f"{key} = {text}" if len(text) < 50 else f"{key} scaled"

    return listing([one(key, value) for key, value in settings.items()])


def _files(answer: Sizing) -> dict[str, str]:
    folder = f"sizing/{answer.quantity}"
    files = {f"{folder}/answer.json": to_json(answer)}
    for name, settings in ("sufficient", answer.settings), ("refuted", answer.refuted_settings):
        if settings is not None:
            files[f"{folder}/{name}.yaml"] = scenario_to_yaml(answer.scenario.override(settings))
    for seed, certificate in answer.certificates.items():
        files[f"{folder}/certificate-seed-{seed}.json"] = certificate.to_json()
    return files
