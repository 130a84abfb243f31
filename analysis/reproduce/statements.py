"""The rules by which a statement of the paper is judged against runs.

A comparison agrees or differs only where its 95% interval, paired by seed, is on one side. What
this set-up cannot tell, a tie included, counts neither for the paper nor against it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from itertools import product
from typing import Any

import pandas as pd

from analysis.experiments import measured as m
from analysis.report.content import Plot
from analysis.reproduce.subset import (
    BASELINES,
    PRIORITY,
    WITH_AES,
    WITH_RESERVE,
    ResultSubset,
    Side,
)
from analysis.shocks.measures import SCHEME
from lyapunov_qkd.display.tables import Table, show
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, estimate, ratio_of_means

_ROUNDING = 1e-9
_LEFT_OUT_PERCENT = 1.0  # what a P99 ignores
RMSE, VIOLATIONS, DWELL = "tracking.rmse_kw", "tracking.violations", "tracking.violation_s"
_UNITS = {m.P99: "s", m.RECOVERY: "s", DWELL: "s", RMSE: "kW", m.EFFICIENCY: "per kbit"}
_UNITS |= dict.fromkeys((m.DISCARDS, m.TIMEOUTS, m.CRITICAL), "%")
_OVER_BASELINES = [(SCHEME, other) for other in BASELINES]
Output = Callable[[ResultSubset], Plot | Table]
Split = Callable[[ResultSubset], Mapping[str, ResultSubset]]  # the parts that a claim is about


class Agreement(StrEnum):
    AGREES = "agrees"
    IN_PART = "agrees in part"  # some comparisons agree, and the others cannot be told
    DIFFERS = "differs"
    CANNOT_TELL = "cannot tell"
    IDLE = "mechanism idle"  # no verdict, since what the claim is about does not act here
    NOT_COMPARABLE = "not comparable"  # a number that rests on inputs which the paper does not give
    IMPOSSIBLE = "cannot be so"
    NOT_MEASURED = "not measured"  # a changed experiment lacks what the claim is about


@dataclass(frozen=True)
class Judgement:
    """A verdict, and what was measured for it.

    `holds` of a claim's `comparisons` agree, and `fails` differ. For a claim against the
    baselines, `aes_alone` says whether `priority-aes` wins as many comparisons as the scheme, and
    `with_reserve` is the verdict with `priority-reserve` in the place of `priority`.
    """

    verdict: Agreement
    measured: str
    within_noise: bool = False
    holds: int | None = None
    fails: int | None = None
    comparisons: int | None = None
    aes_alone: bool | None = None
    with_reserve: Agreement | None = None
    gaps: pd.Series | None = field(default=None, repr=False, compare=False)  # by seed

    @property
    def supports(self) -> bool:
        return self.verdict in (Agreement.AGREES, Agreement.IN_PART)

    @property
    def label(self) -> str:
        notes = []
        if self.holds and self.holds != self.comparisons:
            notes.append(f"holds in {self.holds} of {self.comparisons}")
        elif self.within_noise:
            notes.append("within noise")
        if self.aes_alone:
            notes.append("AES alone suffices")
        if self.with_reserve not in (None, self.verdict):
            notes.append(f"with a reserve: {self.with_reserve}")
        return f"{self.verdict} ({'; '.join(notes)})" if notes else str(self.verdict)

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "gaps"}


@dataclass(frozen=True)
class Statement:
    """A statement of the paper, or with `printed`, a number that it prints."""

    text: str
    judge: Callable[[ResultSubset], Judgement]
    printed: str | None = None
    against_baselines: bool = False

    def on(self, subset: ResultSubset) -> Judgement:
        found = self._judged(subset)
        if not self.against_baselines or found.verdict == Agreement.NOT_MEASURED:
            return found
        if WITH_RESERVE in subset.policies:
            stronger = self._judged(subset.substituted(WITH_RESERVE, PRIORITY))
            found = replace(found, with_reserve=stronger.verdict)
        if found.supports and WITH_AES in subset.policies:
            simple = self._judged(subset.substituted(WITH_AES, SCHEME))
            as_many = (simple.holds or 0) >= (found.holds or 0)
            found = replace(found, aes_alone=simple.supports and as_many)
        return found

    def _judged(self, subset: ResultSubset) -> Judgement:
        try:
            return self.judge(subset)
        except InputError as error:
            return Judgement(Agreement.NOT_MEASURED, str(error))


@dataclass(frozen=True)
class Topic:
    """A part of the report: its experiment file, what is drawn from it, and the paper's claims."""

    title: str
    experiment: str
    about: str
    outputs: Sequence[Output]
    claims: Sequence[Statement] = ()
    headline: Callable[[ResultSubset], str] | None = None  # by default, a tally of the verdicts
    caveats: Callable[[ResultSubset], list[str]] | None = None
    shown: int = 1  # how many scenarios are shown here; the others follow at the report's end


def amount(values: pd.Series | Estimate, unit: str = "") -> str:
    found = values if isinstance(values, Estimate) else estimate(values)
    return found.text(unit=unit if unit[:1] in ("", "%") else f" {unit}")


def beside(found: Estimate, unit: str = "") -> Judgement:
    """For a number that the paper prints without the inputs behind it."""
    if not found.runs:
        return Judgement(Agreement.NOT_MEASURED, "undefined on every seed")
    return Judgement(Agreement.NOT_COMPARABLE, amount(found, unit))


def below(
    first: pd.Series, second: pd.Series | float, unit: str = "", or_equal: bool = False
) -> Judgement:
    """Whether `first` is less than `second`, on the seeds that have both."""
    other = second if isinstance(second, pd.Series) else pd.Series(second, first.index)
    pairs = pd.concat([first, other], axis="columns").dropna()
    if pairs.empty:
        return Judgement(Agreement.NOT_MEASURED, "undefined on every seed")
    first, other = pairs.iloc[:, 0], pairs.iloc[:, 1]
    gaps = (other - first).where((other - first).abs() > _ROUNDING * other.abs(), 0.0)
    if not gaps.any():
        verdict = Agreement.AGREES if or_equal else Agreement.CANNOT_TELL
        return Judgement(verdict, f"equal on every seed, at {amount(first, unit)}")
    gap = estimate(gaps)
    measured = f"{amount(first)} against {amount(other, unit)}"
    if gap.half_width > 0 and other.nunique() > 1:  # paired, so often far tighter than the two
        measured += f"; difference {amount(gap.scaled(-1))}"
    if not gap.excludes_zero:
        return Judgement(Agreement.CANNOT_TELL, measured, within_noise=True)
    return Judgement(Agreement.AGREES if gap.mean > 0 else Agreement.DIFFERS, measured, gaps=gaps)


def above(first: pd.Series, second: pd.Series | float, unit: str = "") -> Judgement:
    other = second if isinstance(second, pd.Series) else pd.Series(second, first.index)
    return replace(below(-first, -other), measured=below(first, other, unit).measured)


def better(metric: str, first: Side, second: Side) -> Judgement:
    """Whether `first` does better. A P99 that is lower by losing more decides nothing."""
    judge = above if metric in (m.EFFICIENCY, m.CRITICAL) else below
    found = judge(first(metric), second(metric), _UNITS.get(metric, ""))
    if metric == m.P99 and found.verdict in (Agreement.AGREES, Agreement.DIFFERS):
        extra_percent = (first(m.DISCARDS) - second(m.DISCARDS)) * (1 if found.supports else -1)
        if above(extra_percent, _LEFT_OUT_PERCENT).supports:
            why = f"but the quicker one loses {amount(extra_percent, 'points')} more"
            return Judgement(Agreement.CANNOT_TELL, f"{found.measured}, {why}")
    return found


def steadier(metric: str, first: Side, second: Side) -> Judgement:
    """By each seed's distance from the median, so that spreads compare as means do."""
    own, other = ((side(metric) - side(metric).median()).abs() for side in (first, second))
    return below(own, other, f"{_UNITS[metric]} from the median")


def reduction(new: pd.Series, old: pd.Series) -> Estimate:
    """100 (1 - mean new / mean old), with the delta method's interval for paired runs."""
    pairs = pd.concat([new, old], axis="columns").dropna()
    return ratio_of_means(pairs.iloc[:, 0], pairs.iloc[:, 1]).scaled(-100, 100)


def every(parts: Mapping[str, Judgement]) -> Judgement:
    """A claim of several comparisons. One that fails is shown, or else one that is left open.

    A single failure decides it, so a failure must outlast Bonferroni's widening of its interval.
    """
    parts = {name: _among(part, len(parts)) for name, part in parts.items()}
    names = {v: [name for name, part in parts.items() if part.verdict == v] for v in Agreement}
    holding, failing = names[Agreement.AGREES], names[Agreement.DIFFERS]
    if not parts or (names[Agreement.NOT_MEASURED] and not failing):
        missing = ", ".join(names[Agreement.NOT_MEASURED]) or "this grid"
        return Judgement(Agreement.NOT_MEASURED, f"undefined for {missing}")
    name = (failing or names[Agreement.CANNOT_TELL] or names[Agreement.IDLE] or holding)[0]
    shown = parts[name]
    in_part = holding and not failing and len(holding) < len(parts)
    count = f"holds in {len(holding)} of {len(parts)} comparisons and fails in {len(failing)}"
    example = f"{name}: {shown.measured}"
    return Judgement(
        Agreement.IN_PART if in_part else shown.verdict,
        f"{count}. {example}" if len(parts) > 1 else example,
        within_noise=shown.within_noise and not in_part,
        holds=len(holding),
        fails=len(failing),
        comparisons=len(parts),
    )


def _among(part: Judgement, comparisons: int) -> Judgement:
    if part.verdict != Agreement.DIFFERS or part.gaps is None:
        return part
    if estimate(part.gaps, 1 - 0.05 / comparisons).excludes_zero:
        return part
    return Judgement(Agreement.CANNOT_TELL, part.measured, within_noise=True)


def unless_idle(found: Judgement, mechanism: str, *activities: pd.Series | None) -> Judgement:
    """No verdict where `mechanism` is idle in all that is compared; see `MeasuredRuns.activity`."""
    if (share := m.idle_share(*activities)) is None or found.verdict == Agreement.NOT_MEASURED:
        return found
    why = f"{mechanism}: acts in {show(100 * share)}% of the median run's slots"
    return Judgement(Agreement.IDLE, f"{found.measured} ({why})")


def beats(
    text: str,
    metric: str,
    pairs: Iterable[tuple[str, str]] = _OVER_BASELINES,
    over: Split = lambda subset: {subset.name: subset},
    rule: Callable[[str, Side, Side], Judgement] = better,
    against_baselines: bool = True,
) -> Statement:
    """The first of each pair of schedulers does better than the second, in each part."""

    def judge(subset: ResultSubset) -> Judgement:
        if not (parts := over(subset)):
            return Judgement(Agreement.CANNOT_TELL, "nothing here meets the claim's conditions")
        found = {}
        for (name, part), (a, b) in product(parts.items(), pairs):
            found[f"{name}, {a} against {b}"] = rule(metric, part.side(a), part.side(b))
        return every(found)

    return Statement(text, judge, against_baselines=against_baselines)


def number(
    text: str,
    policy: str,
    metric: str,
    paper: float,
    within: Callable[[ResultSubset], ResultSubset] = lambda subset: subset,
    why_impossible: Callable[[ResultSubset, float], str | None] = lambda *_: None,
) -> Statement:
    """A value that the paper prints."""
    unit = _UNITS.get(metric, "")

    def judge(subset: ResultSubset) -> Judgement:
        found = beside(estimate(within(subset).values(policy, metric)), unit)
        why = why_impossible(subset, paper)
        return Judgement(Agreement.IMPOSSIBLE, f"{found.measured}. {why}") if why else found

    return Statement(f"{text}, {policy}", judge, amount(Estimate.exactly(paper), unit))


def cut(
    text: str,
    baseline: str,
    metric: str,
    percent: float,
    within: Callable[[ResultSubset], ResultSubset] = lambda subset: subset,
    policy: str = SCHEME,
) -> Statement:
    """The paper's reduction of a metric from a baseline's value; for key efficiency, its gain."""

    def judge(subset: ResultSubset) -> Judgement:
        found = reduction(*(within(subset).values(each, metric) for each in (policy, baseline)))
        return beside(found.scaled(-1) if metric == m.EFFICIENCY else found, "%")

    return Statement(text, judge, f"{percent:g}%")
