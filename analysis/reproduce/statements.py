"""The rules by which a statement of the paper is judged against runs.

A verdict follows the mean over seeds. It is *within noise* where the 95% interval, paired by
seed, reaches the other verdict. "Cannot be so" needs no run: it follows from the scenario.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import pairwise

import pandas as pd

from analysis.report.content import Plot
from analysis.reproduce.subset import ResultSubset
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, estimate, ratio_of_means
from lyapunov_qkd.tables import Table, show

TOLERANCE = 0.2  # a number agrees if the measured mean is within this share of it
_ROUNDING = 1e-9


class Agreement(StrEnum):
    AGREES = "agrees"
    DIFFERS = "differs"
    IMPOSSIBLE = "cannot be so"
    NOT_MEASURED = "not measured"  # a changed experiment lacks what the claim is about


@dataclass(frozen=True)
class Judgement:
    verdict: Agreement
    measured: str
    within_noise: bool = False

    @property
    def label(self) -> str:
        return f"{self.verdict} (within noise)" if self.within_noise else str(self.verdict)


@dataclass(frozen=True)
class Statement:
    """A statement of the paper, or with `printed`, a number that it prints."""

    text: str
    judge: Callable[[ResultSubset], Judgement]
    printed: str | None = None

    def on(self, subset: ResultSubset) -> Judgement:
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
    side_by_side: bool = False  # show every scenario here, and not the first alone
    needs_recording: bool = False  # its figures show one seed slot by slot


def amount(values: pd.Series | Estimate, unit: str = "") -> str:
    text = show(values if isinstance(values, Estimate) else estimate(values))
    return f"{text}{unit}" if unit[:1] in ("", "%") else f"{text} {unit}"


def near(found: Estimate, paper: float | tuple[float, float], unit: str = "") -> Judgement:
    """Against a number, or against a range that the paper gives."""
    least, most = paper if isinstance(paper, tuple) else (paper, paper)
    least, most = least * (1 - TOLERANCE), most * (1 + TOLERANCE)
    if not found.runs:
        return Judgement(Agreement.NOT_MEASURED, "undefined on every seed")
    agrees = least <= found.mean <= most
    inside, outside = (
        least <= found.low <= found.high <= most,
        found.high < least or found.low > most,
    )
    verdict = Agreement.AGREES if agrees else Agreement.DIFFERS
    return Judgement(verdict, amount(found, unit), not (inside or outside))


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
        verdict = Agreement.AGREES if or_equal else Agreement.DIFFERS
        return Judgement(verdict, f"equal on every seed, at {amount(first, unit)}")
    gap = estimate(gaps)
    verdict = Agreement.AGREES if gap.mean > 0 else Agreement.DIFFERS
    measured = f"{amount(first)} against {amount(other, unit)}"
    if gap.half_width > 0 and other.nunique() > 1:  # paired, so often far tighter than the two
        measured += f" (difference {amount(gap.scaled(-1))})"
    return Judgement(verdict, measured, not gap.excludes_zero)


def above(first: pd.Series, second: pd.Series | float, unit: str = "") -> Judgement:
    other = second if isinstance(second, pd.Series) else pd.Series(second, first.index)
    return replace(below(-first, -other), measured=below(first, other, unit).measured)


def reduction(new: pd.Series, old: pd.Series) -> Estimate:
    """100 (1 - mean new / mean old), with the delta method's interval for paired runs."""
    pairs = pd.concat([new, old], axis="columns").dropna()
    return ratio_of_means(pairs.iloc[:, 0], pairs.iloc[:, 1]).scaled(-100, 100)


def every(parts: Mapping[str, Judgement]) -> Judgement:
    """A claim that holds only if all its parts do. The clearest exception is shown."""
    judged = {name: part for name, part in parts.items() if part.verdict != Agreement.NOT_MEASURED}
    failing = {name: part for name, part in judged.items() if part.verdict != Agreement.AGREES}
    if not judged or (len(judged) < len(parts) and not failing):
        missing = [name for name in parts if name not in judged]
        return Judgement(
            Agreement.NOT_MEASURED, f"undefined for {', '.join(missing) or 'this grid'}"
        )
    if failing:
        name, shown = min(failing.items(), key=lambda item: item[1].within_noise)
    else:
        name, shown = max(judged.items(), key=lambda item: item[1].within_noise)
    count = f"holds in {len(judged) - len(failing)} of {len(parts)} comparisons"
    return replace(shown, measured=f"{count}; {name}: {shown.measured}")


def falling(series: Iterable[tuple[str, pd.Series]], unit: str) -> dict[str, Judgement]:
    """The parts of the claim that each of these is below the one before."""
    return {f"{b} against {a}": below(new, old, unit) for (a, old), (b, new) in pairwise(series)}


def impossible(reason: str, measured: str) -> Judgement:
    return Judgement(Agreement.IMPOSSIBLE, f"{measured}. {reason}")


def scatter(values: pd.Series) -> pd.Series:
    """Each seed's distance from the median, so that spreads compare as means do."""
    return (values - values.median()).abs()


def number(text: str, policy: str, metric: str, paper: float, unit: str = "") -> Statement:
    def judge(subset: ResultSubset) -> Judgement:
        return near(subset.results.estimate(policy, metric), paper, unit)

    return Statement(text, judge, amount(Estimate(paper, paper, paper, 1), unit))


def cut(text: str, policy: str, baseline: str, metric: str, percent: float) -> Statement:
    """The paper's reduction of a metric from a baseline's value."""

    def judge(subset: ResultSubset) -> Judgement:
        found = reduction(subset.values(policy, metric), subset.values(baseline, metric))
        return near(found, percent, "%")

    return Statement(text, judge, f"{percent:g}%")


def narrowed(statement: Statement, narrow: Callable[[ResultSubset], ResultSubset]) -> Statement:
    return replace(statement, judge=lambda subset: statement.judge(narrow(subset)))
