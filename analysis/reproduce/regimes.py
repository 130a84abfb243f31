"""The paper's "Robustness under key regimes and switches"."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from analysis.experiments.measured import (
    DISCARDS,
    HEADINGS,
    P99,
    RECOVERY,
)
from analysis.figures import charts
from analysis.report.content import Plot
from analysis.reproduce import statements as st
from analysis.reproduce.subset import (
    BASELINES,
    FIFO,
    METHODS,
    PRIORITY,
    WITH_RESERVE,
    ResultSubset,
)
from analysis.shocks.measures import FORESEEING, SCHEME
from analysis.shocks.section import (
    ccdf_plot,
    recovery_table,
    regime_plot,
    regime_table,
    reserve_table,
)
from lyapunov_qkd.scenario.supply import REGIMES

_DEPTH, _DURATION = "resilience.reserve.mean_depth", "resilience.reserve.mean_duration_s"
_Printed = Mapping[str, Sequence[float]]
# As the paper prints them, for normal, degraded and outage.
_P99_S = {FIFO: (2.4, 4.0, 7.5), PRIORITY: (1.6, 2.6, 4.8), SCHEME: (0.8, 1.3, 2.1)}
_P99_CUT = {FIFO: (67, 68, 72), PRIORITY: (50, 50, 56)}
_DISCARDS = {FIFO: (6.0, 11.0, 18.0), SCHEME: (1.0, 2.0, 3.5)}
_DISCARD_CUT = {FIFO: (80, 80, 80)}


def recovery_figure(subset: ResultSubset) -> Plot:
    table = subset.detail("recoveries")

    def draw(figure: Figure) -> None:
        switches = dict(list(table.groupby(["before", "after"], sort=False)))
        panels = {f"{a} to\n{b}": part for (a, b), part in switches.items()}
        axes = figure.subplots(1, len(panels) + 1, sharey=True)
        for ax, (title, part) in zip(
            axes, ({"all\nswitches": table} | panels).items(), strict=True
        ):
            times = {p: part.loc[part["policy"] == p, "time_s"] for p in subset.policies}
            charts.violins(ax, times)
            shares = [part.loc[part["policy"] == p, "censored"].mean() for p in subset.policies]
            charts.note_rows(ax, [f"{share:.0%}" if share > 0 else "" for share in shares], ticks=2)
            ax.set(title=title, xlabel=HEADINGS[RECOVERY])
        charts.legend_above(figure)

    caption = (
        f"Each recovery on {subset.name}. The percentage is the share that had not recovered by "
        "the next switch; those count at the regime's length, which understates them."
    )
    return Plot("recovery", caption, draw, (charts.WIDTH_IN, 4.6))


def reserve_figure(subset: ResultSubset) -> Plot:
    def draw(figure: Figure) -> None:
        ax = figure.add_subplot()
        for label, style in charts.line_styles(subset.causal().policies).items():
            duration_s, depth = subset.values(label, _DURATION), 100 * subset.values(label, _DEPTH)
            style["label"] += "" if depth.notna().any() else " (none)"
            ax.plot(duration_s, depth, linestyle="", markersize=5, **style)
        if ax.dataLim.xmax > 0:
            charts.log_axis(ax, "x")
        ax.set(xlabel="mean duration of an activation (s)", ylabel="mean depth (% of the reserve)")
        ax.set_ylim(-4, 104)
        charts.legend_above(figure)

    caption = f"Reserve activations on {subset.name}, one mark for each seed that has any."
    return Plot("reserve-depth-duration", caption, draw, (charts.WIDTH_IN, 3.6))


def _ordered(subset: ResultSubset) -> st.Judgement:
    parts: dict[str, st.Judgement] = {}
    for regime in REGIMES:
        tails = [(p, subset.regime(regime).tail(p)) for p in METHODS]
        pairs = st.falling(tails, st.shorter_tail)
        parts |= {f"{regime}, {pair}": part for pair, part in pairs.items()}
    return st.every(parts)


def _quickest(subset: ResultSubset) -> st.Judgement:
    tails = {r: {p: subset.regime(r).tail(p) for p in METHODS} for r in REGIMES}
    return st.every(
        {
            f"{r}, against {p}": st.shorter_tail(tails[r][SCHEME], tails[r][p])
            for r in REGIMES
            for p in BASELINES
        }
    )


def _steadier(subset: ResultSubset) -> st.Judgement:
    return st.every(
        {
            f"{r}, against {p}": st.steadier(P99, "s", subset.regime(r), than=p)
            for r in REGIMES[:2]
            for p in BASELINES
        }
    )


def _fewer_discards(subset: ResultSubset) -> st.Judgement:
    lost = {r: [subset.regime(r).values(p, DISCARDS) for p in (SCHEME, FIFO)] for r in REGIMES}
    return st.every({regime: st.below(a, b, "%") for regime, (a, b) in lost.items()})


def _foreknowledge_helps_all(subset: ResultSubset) -> st.Judgement:
    times = {p: [subset.values(q, RECOVERY) for q in (f"{p}-foreknowledge", p)] for p in METHODS}
    return st.every({p: st.below(told, blind, "s") for p, (told, blind) in times.items()})


def _recovery_cut(policy: str, baseline: str, subset: ResultSubset) -> st.Judgement:
    for label in policy, baseline:
        subset.values(label, RECOVERY)  # says so if that scheduler was not run
    table = subset.detail("recoveries")
    new, old = (
        table[table["policy"] == p].groupby("seed")["time_s"].median() for p in (policy, baseline)
    )
    return st.beside(st.reduction(new, old), "%")


def _lightest_tail(subset: ResultSubset) -> st.Judgement:
    delays_s = subset.critical_delays_s[1:-2]
    tails = {p: 100 * subset.critical_ccdf(p, delays_s) for p in METHODS}
    return st.every(
        {
            f"over {d:.3g} s, against {p}": st.below(tails[SCHEME][d], tails[p][d], "%", True)
            for p in BASELINES
            for d in delays_s
        }
    )


def _far_tail(baseline: str, beyond_s: float, factor: float, subset: ResultSubset) -> st.Judgement:
    """A lost message waits for ever, so past every deadline this compares the shares lost."""
    own, other = (
        subset.critical_ccdf(p, np.array([beyond_s]))[beyond_s] for p in (SCHEME, baseline)
    )
    found = st.below(100 * own, 100 * other / factor, "%")
    if factor == 1:
        return found
    return replace(found, measured=f"against {baseline}'s over {factor:g}: {found.measured}")


def _deeper_but_shorter(subset: ResultSubset) -> st.Judgement:
    """The paper's priority baseline has a reserve here."""
    depths = [100 * subset.values(p, _DEPTH) for p in (SCHEME, WITH_RESERVE)]
    durations = [subset.values(p, _DURATION) for p in (SCHEME, WITH_RESERVE)]
    parts = {
        f"deeper than {WITH_RESERVE}": st.above(depths[0], depths[1], "%"),
        f"shorter than {WITH_RESERVE}": st.below(durations[0], durations[1], "s"),
    }
    if any(part.verdict == st.Agreement.NOT_MEASURED for part in parts.values()):
        return st.Judgement(st.Agreement.CANNOT_TELL, "no seed has an activation of both")
    activity = subset.activity(SCHEME, "reserve", "preemption")
    return st.every({n: st.unless_idle(part, "reserve", activity) for n, part in parts.items()})


def _by_regime(
    what: str, metric: str, unit: str, values: _Printed, cuts: _Printed
) -> list[st.Statement]:
    claims = []
    for i, regime in enumerate(REGIMES):
        label = f"{what}, {regime}"
        found = [st.number(f"{label}, {p}", p, metric, x[i], unit) for p, x in values.items()]
        found += [
            st.cut(f"{label}, cut from {p}", SCHEME, p, metric, x[i]) for p, x in cuts.items()
        ]
        claims += [replace(claim, judge=partial(_within, regime, claim)) for claim in found]
    return claims


def _within(regime: str, claim: st.Statement, subset: ResultSubset) -> st.Judgement:
    return claim.judge(subset.regime(regime))


TOPIC = st.Topic(
    "Regimes and switches",
    "regimes",
    "The paper defines neither recovery nor a reserve's activation, so the tables give the "
    "definitions used here. A scheduler with foreknowledge raises its reserve ahead of a poorer "
    "regime; how far and how early was tuned for cost, and not for recovery.",
    (
        lambda subset: regime_plot("p99-by-regime", P99, subset.causal()),
        lambda subset: regime_plot("discards-by-regime", DISCARDS, subset.causal()),
        regime_table,
        lambda subset: ccdf_plot(subset.causal()),
        recovery_table,
        recovery_figure,
        reserve_table,
        reserve_figure,
    ),
    (
        st.win(
            "In each regime P99 falls from fifo to priority, static-quota and key-aware", _ordered
        ),
        st.win("In each regime key-aware has a lower P99 than each baseline", _quickest),
        st.win("key-aware's P99 varies least by seed, when normal or degraded", _steadier),
        st.win("It discards less than fifo in each regime", _fewer_discards),
        st.Statement(
            "Foreknowledge shortens recovery for all schedulers", _foreknowledge_helps_all
        ),
        st.win(
            "key-aware recovers sooner than each baseline",
            partial(st.beats_baselines, RECOVERY, "s"),
        ),
        st.win("Its CCDF of critical waiting is nowhere above a baseline's", _lightest_tail),
        st.win("Beyond 5 s that CCDF is a tenth of fifo's", partial(_far_tail, FIFO, 5.0, 10)),
        st.win("Beyond 3 s it is below priority's", partial(_far_tail, PRIORITY, 3.0, 1)),
        st.Statement(
            "Its reserve activations are deeper but shorter than priority's", _deeper_but_shorter
        ),
        *_by_regime("P99", P99, "s", _P99_S, _P99_CUT),
        *_by_regime("Discards", DISCARDS, "%", _DISCARDS, _DISCARD_CUT),
        st.cut("Recovery of key-aware, cut by foreknowledge", FORESEEING, SCHEME, RECOVERY, 20),
        st.Statement(
            "Median recovery, cut from priority, with foreknowledge",
            partial(_recovery_cut, FORESEEING, f"{PRIORITY}-foreknowledge"),
            "35% to 45%",
        ),
        st.Statement(
            "Median recovery, cut from priority, without it",
            partial(_recovery_cut, SCHEME, PRIORITY),
            "30% to 40%",
        ),
    ),
)
