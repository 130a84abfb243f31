"""Proofs in words and tables."""

from analysis.chains.paths import SamplePath
from analysis.chains.proofs import known_digits, rounded_up
from analysis.chains.values import ChainValues
from analysis.report.content import Section
from analysis.verification.lyapunov.check import LyapunovCheck
from analysis.verification.proving import Proofs
from lyapunov_qkd.display.tables import Table, counted

_SLOTS_SHOWN = 20


def proofs_section(found: Proofs) -> Section:
    who = f"{found.policy} on {found.scenario}"
    body: list[str | Table] = []
    if found.values is None:
        conclusion = (
            f"Nothing is proved for {who}: {found.why_no_chain}. "
            "`lqkd verify` tests the paper's claims by simulation."
        )
    else:
        conclusion = f"{who} {_chain_in_words(found.values)}"
        body.append(found.overview())
    for proof in found.claims:
        if proof.counterexample:
            body.append(_path_table(proof.counterexample, f"A run that disproves {proof.claim}"))
    if found.lyapunov:
        body += _check_in_words(found.lyapunov)
    if found.quadratic:
        body.append(found.quadratic.overview())
    return Section.of("Proofs", [conclusion], body)


def _chain_in_words(values: ChainValues) -> str:
    states, (least, most) = counted(values.states, "state"), values.cost_range
    cost = known_digits(values.cost, values.cost_error)
    text = f"reaches {states}, and its long-run cost is {cost} a slot."
    if values.truncated:
        text = (
            f"has {states} once U is cut off, which happens in a share {values.edge_mass:.2g} of "
            f"the slots. On that truncated chain its long-run cost is {values.cost:.6g} a slot."
        )
    if values.recurrent_classes > 1:
        text += (
            f" That is a mean over runs: each settles in one of {values.recurrent_classes:,} "
            f"recurrent classes, which cost from {least:.6g} to {most:.6g}."
        )
    return text


def _check_in_words(check: LyapunovCheck) -> list[str]:
    states = counted(check.states, "state")
    where = {
        "exact": f"In all {states} that can be reached",
        "truncated": f"In the {states} whose U stays under its limit (truncated, so no proof)",
        "sampled": f"In {states} that one run visited (sampled, so no proof)",
    }[check.method]
    lines = [
        f"{where}, E[L' - L + V cost | state] is at most {rounded_up(check.least_bound):.6g} "
        f"with V = {check.V:.6g}."
    ]
    if check.cost_bound is not None:
        lines[0] += f" That proves a long-run cost of at most {rounded_up(check.cost_bound):.6g}"
        if check.least_B is not None:
            lines[0] += f", which is J_fluid + B / V with B = {rounded_up(check.least_B):.6g}"
        lines[0] += "."
    if check.why_sampled:
        lines.append(f"The states could not be listed: {check.why_sampled}.")
    if check.standard_error:
        lines.append(
            "Each expectation is a mean over the same slot of other runs. Its standard error in "
            f"the worst state is {check.standard_error:.2g}."
        )
    if check.excess is not None:
        lines.append(
            {
                True: "Your bound holds in each of these states.",
                False: f"Your bound fails, by {check.excess:.6g} in the worst state.",
                None: f"Your bound is passed by {check.excess:.6g}, which may be noise.",
            }[check.holds]
        )
    return [*lines, f"The worst state can start slot {len(check.path):,}: {check.worst_state!r}."]


def _path_table(path: SamplePath, caption: str) -> Table:
    names, first = path.scenario.table.names, max(0, len(path) - _SLOTS_SHOWN)
    rows = [
        {"Slot": t, "Fresh bits": path.supply_bits[t]}
        | {f"{name} arrivals": count for name, count in zip(names, path.arrivals[t], strict=True)}
        for t in range(first, len(path))
    ]
    return Table("path", caption + (": its last slots; --json has all" if first else ""), rows)
