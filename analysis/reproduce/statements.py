"""The rules by which a statement of the paper is judged against runs.

A comparison agrees or differs only where its 95% interval, paired by seed, is on one side. What
this set-up cannot tell, a tie included, counts neither for the paper nor against it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import pandas as pd

from analysis.experiments.measured import idle_share
from analysis.report.content import Plot
from analysis.reproduce.subset import (
    BASELINES,
    METHODS,
    PRIORITY,
    WITH_AES,
    WITH_RESERVE,
    ResultSubset,
    Tail,
)
from analysis.shocks.measures import SCHEME
from lyapunov_qkd.display.tables import Table, show
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, estimate, ratio_of_means

_ROUNDING = 1e-9
_LEFT_OUT_PERCENT = 1.0  # what a P99 ignores
_Values = TypeVar("_Values")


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
    outputs: Sequence[Callable[[ResultSubset], Plot | Table]]
    claims: Sequence[Statement] = ()
    headline: Callable[[ResultSubset], str] | None = None  # by default, a tally of the verdicts
    caveats: Callable[[ResultSubset], list[str]] | None = None
    shown: int = 1  # how many scenarios are shown here; the others follow at the report's end
    needs_recording: bool = False  # its figures show one seed slot by slot


def win(text: str, judge: Callable[[ResultSubset], Judgement]) -> Statement:
    """A statement that the scheme does better than its baselines."""
    return Statement(text, judge, against_baselines=True)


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


def shorter_tail(first: Tail, second: Tail) -> Judgement:
    """Whether `first` has the lower P99. One that is lower by losing more decides nothing."""
    found = below(first.p99_s, second.p99_s, "s")
    if found.verdict in (Agreement.AGREES, Agreement.DIFFERS):
        quicker, slower = (first, second) if found.supports else (second, first)
        extra_percent = quicker.lost_percent - slower.lost_percent
        if above(extra_percent, _LEFT_OUT_PERCENT).supports:
            why = f"but the quicker one loses {amount(extra_percent, 'points')} more"
            return Judgement(Agreement.CANNOT_TELL, f"{found.measured}, {why}")
    return found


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


def falling(
    series: Iterable[tuple[str, _Values]], lower: Callable[[_Values, _Values], Judgement]
) -> dict[str, Judgement]:
    """The parts of the claim that each of these is `lower` than the one before."""
    return {f"{b} against {a}": lower(new, old) for (a, old), (b, new) in pairwise(series)}


def unless_idle(found: Judgement, mechanism: str, *activities: pd.Series | None) -> Judgement:
    """No verdict where `mechanism` is idle in all that is compared; see `MeasuredRuns.activity`."""
    if (share := idle_share(*activities)) is None or found.verdict == Agreement.NOT_MEASURED:
        return found
    why = f"{mechanism}: acts in {show(100 * share)}% of the median run's slots"
    return Judgement(Agreement.IDLE, f"{found.measured} ({why})")


def beats_baselines(
    metric: str, unit: str, subset: ResultSubset, better: Callable[..., Judgement] = below
) -> Judgement:
    own = subset.values(SCHEME, metric)
    return every({f"against {p}": better(own, subset.values(p, metric), unit) for p in BASELINES})


def in_order(metric: str, unit: str, subset: ResultSubset) -> Judgement:
    """Whether the metric falls from each of the paper's four methods to the next."""
    return every(
        falling([(p, subset.values(p, metric)) for p in METHODS], partial(below, unit=unit))
    )


def steadier(metric: str, unit: str, subset: ResultSubset, than: str) -> Judgement:
    """By each seed's distance from the median, so that spreads compare as means do."""
    own, other = (subset.values(policy, metric) for policy in (SCHEME, than))
    return below(
        (own - own.median()).abs(), (other - other.median()).abs(), f"{unit} from the median"
    )


def number(text: str, policy: str, metric: str, paper: float, unit: str = "") -> Statement:
    def judge(subset: ResultSubset) -> Judgement:
        return beside(subset.results.estimate(policy, metric), unit)

    return Statement(text, judge, amount(Estimate.exactly(paper), unit))


def cut(text: str, policy: str, baseline: str, metric: str, percent: float) -> Statement:
    """The paper's reduction of a metric from a baseline's value."""

    def judge(subset: ResultSubset) -> Judgement:
        found = reduction(subset.values(policy, metric), subset.values(baseline, metric))
        return beside(found, "%")

    return Statement(text, judge, f"{percent:g}%")
