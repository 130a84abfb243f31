"""What the paper states and prints about its experiments, each with the way it is judged."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise, product
from operator import methodcaller

import numpy as np
import pandas as pd

from analysis.experiments.measured import (
    ACTIVE,
    CRITICAL,
    DISCARDS,
    EFFICIENCY,
    P99,
    RECOVERY,
    TIMEOUTS,
)
from analysis.reproduce import statements as st
from analysis.reproduce.statements import DWELL, RMSE, VIOLATIONS, Agreement, Judgement, Statement
from analysis.reproduce.subset import (
    BASELINES,
    FIFO,
    METHODS,
    PRIORITY,
    STATIC,
    WITH_RESERVE,
    ResultSubset,
    Side,
)
from analysis.shocks import measures as shocks
from analysis.shocks.measures import SCHEME
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import estimate, jackknife_values
from lyapunov_qkd.scenario.supply import REGIMES

RHO, BETA = f"{SCHEME}.rho", f"{SCHEME}.beta"
BUCKET, BAND = f"{SCHEME}.bucket_scale", f"{SCHEME}.hysteresis_band"
PAPER_SETTING = {RHO: 0.85, BETA: 0.1}
SWITCHES, RESERVE = "resilience.mode_switches", "reserve_bits"
DEPTH, DURATION = "resilience.reserve.mean_depth", "resilience.reserve.mean_duration_s"
SPOKES = {P99: "P99 delay", DISCARDS: "Discards", EFFICIENCY: "Key efficiency"}
SPOKES |= {RECOVERY: "Recovery"}
_ACTS_THROUGH = {
    RHO: ["tokens"],
    BETA: ["reserve", "preemption"],
    BUCKET: ["tokens"],
    BAND: ["aes"],
}
_IN_ORDER = [(later, earlier) for earlier, later in pairwise(METHODS)]
_IN_TURN = "from fifo to priority, static-quota and key-aware"
_OVER_PRIORITY = [(SCHEME, PRIORITY)]
_MILD = 0.2
_win = partial(Statement, against_baselines=True)

# As the paper prints them: P99 in seconds under priority and its scheme, and the cut in percent.
_P99 = {
    "Prot": (0.31, 0.14, 55),
    "Disp": (1.7, 0.9, 47),
    "Meas": (3.1, 1.9, 39),
    "Mkt": (29, 14, 52),
    "Log": (48, 22, 54),
}
_DISCARDS = {FIFO: 10.0, PRIORITY: 5.2, STATIC: 3.7, SCHEME: 1.8}
# When normal, degraded and in outage: the values, and the cuts in percent.
_P99_BY_REGIME = {FIFO: (2.4, 4.0, 7.5), PRIORITY: (1.6, 2.6, 4.8), SCHEME: (0.8, 1.3, 2.1)}
_P99_CUTS = {FIFO: (67, 68, 72), PRIORITY: (50, 50, 56)}
_DISCARDS_BY_REGIME = {FIFO: (6.0, 11.0, 18.0), SCHEME: (1.0, 2.0, 3.5)}
# Its table of power tracking: the values of the four methods, and the cuts in percent.
_TRACKING: dict[str, tuple[str, Sequence[float], Mapping[str, float]]] = {
    RMSE: ("RMSE", (45.3, 36.9, 31.8, 26.1), {FIFO: 42, PRIORITY: 29, STATIC: 18}),
    "tracking.nrmse": ("NRMSE", (0.082, 0.067, 0.058, 0.048), {}),
    VIOLATIONS: ("Violations", (88.7, 64.5, 52.9, 34.7), {FIFO: 61}),
    DWELL: ("Time in violation", (135.7, 91.3, 55.0, 28.5), {FIFO: 79}),
}


def _classes(subset: ResultSubset, critical_too: bool = True) -> dict[str, ResultSubset]:
    names = [c.name for c in subset.scenario.classes if critical_too or not c.critical]
    return {name: subset.of_class(name) for name in names}


def _regimes(subset: ResultSubset, which: Sequence[str] = REGIMES) -> dict[str, ResultSubset]:
    return {regime: subset.regime(regime) for regime in which}


def _sizes(subset: ResultSubset) -> dict[str, ResultSubset]:
    """The paper claims nothing where the mean supply cannot pay for the quotas, even with AES."""
    sizes = {}
    for terminals, part in sorted(subset.along("terminals").items()):
        table, arrivals = part.scenario.table, part.scenario.mean_arrivals
        if (table.quota * arrivals) @ table.cheapest_bits <= part.scenario.mean_supply_bits:
            sizes[f"{terminals} terminals"] = part
    return sizes if len(sizes) > 1 else {}


def _past_the_deadline(name: str, subset: ResultSubset, paper_s: float) -> str | None:
    deadline_s = subset.scenario.classes[subset.scenario.table.index(name)].deadline_ms / 1000
    why = f"A {name} message is discarded at {deadline_s:g} s, so none is delivered later"
    return why if paper_s > deadline_s else None


def _per_key_bit(policy: str, per_bit: float, subset: ResultSubset) -> Judgement:
    found = st.beside(estimate(subset.values(policy, EFFICIENCY) / 1000))
    table = subset.scenario.table
    if (
        not table.critical.any()
        or per_bit * (least := table.cheapest_bits[table.critical].min()) <= 1
    ):
        return found
    why = f"It would leave {1 / per_bit:.1f} key bits for a message, and a one-time pad spends one "
    why += f"on every bit sent (here at least {least})"
    return Judgement(Agreement.IMPOSSIBLE, f"{found.measured}. {why}")


def _gains_more(baseline: str, more: str, less: str, unit: str, subset: ResultSubset) -> Judgement:
    first, second = (subset.values(baseline, m) - subset.values(SCHEME, m) for m in (more, less))
    return st.above(first, second, unit)


def _overall_numbers() -> Iterator[Statement]:
    for name, (*values_s, percent) in _P99.items():
        within, late = methodcaller("of_class", name), partial(_past_the_deadline, name)
        for policy, value_s in zip((PRIORITY, SCHEME), values_s, strict=True):
            yield st.number(f"{name} P99", policy, P99, value_s, within, late)
        yield st.cut(f"{name} P99, cut from priority", PRIORITY, P99, percent, within)
    yield from (st.number("Discards", p, DISCARDS, percent) for p, percent in _DISCARDS.items())
    yield from (st.number("Timeouts", p, TIMEOUTS, x) for p, x in ((FIFO, 8.5), (SCHEME, 1.2)))
    for p, x in (FIFO, 0.42), (PRIORITY, 0.58), (SCHEME, 0.81):
        yield Statement(
            f"Critical messages per key bit, {p}", partial(_per_key_bit, p, x), f"{x:g}"
        )
    for p, percent in (PRIORITY, 40), (FIFO, 93):
        yield st.cut(f"Key efficiency, gain over {p}", p, EFFICIENCY, percent)


OVERALL = (
    st.beats(
        "key-aware has a lower P99 delay than each baseline in every class", P99, over=_classes
    ),
    _win(
        "Its gain over priority is larger at P99 than at the median",
        partial(_gains_more, PRIORITY, P99, "delay_served.median_s", "s"),
    ),
    Statement(
        "Its Prot P99 is within 150 ms (taken with lost messages counted)",
        lambda s: st.below(s.of_class("Prot").values(SCHEME, DISCARDS), 1.0, "% lost", True),
    ),
    st.beats("It discards less than each baseline", DISCARDS),
    st.beats(f"Discards fall {_IN_TURN}", DISCARDS, _IN_ORDER),
    _win(
        "Against fifo it saves more in timeouts than in active drops",
        partial(_gains_more, FIFO, TIMEOUTS, ACTIVE, "points"),
    ),
    st.beats("It has a higher key efficiency than each baseline", EFFICIENCY),
    *_overall_numbers(),
)


def _reserve_grows(subset: ResultSubset) -> Judgement:
    kbit = pd.DataFrame(np.nan, list(subset.seeds), list(REGIMES))
    for seed in subset.seeds:
        run = subset.recorded(SCHEME, seed)
        if (bits := run.history.gauges.get(RESERVE)) is None:
            raise InputError(f"{SCHEME} reports no reserve")
        for regime in {span.regime for span in run.regimes}:
            spans = [bits[span.start : span.stop] for span in run.regimes if span.regime == regime]
            kbit.loc[seed, regime] = np.concatenate(spans).mean() / 1e3
    return st.every(
        {f"{r} against normal": st.above(kbit[r], kbit["normal"], "kbit") for r in REGIMES[1:]}
    )


def _protection_served(subset: ResultSubset) -> Judgement:
    parts = _regimes(subset.of_class("Prot"), REGIMES[1:]).items()
    return st.every({r: st.above(100 - p.values(SCHEME, DISCARDS), 0.0, "%") for r, p in parts})


KEY_WINDOW = (
    Statement("The emergency reserve grows when key generation drops", _reserve_grows),
    Statement("key-aware still serves some Prot when degraded and in outage", _protection_served),
    st.beats(
        "priority draws the store lower than key-aware does",
        "keys.mean_store_bits",
        [(PRIORITY, SCHEME)],
        partial(_regimes, which=REGIMES[1:]),
        lambda metric, first, second: st.below(first(metric) / 1e3, second(metric) / 1e3, "kbit"),
    ),
    st.beats(
        "It spares non-critical classes: none loses more than under priority",
        DISCARDS,
        _OVER_PRIORITY,
        partial(_classes, critical_too=False),
        lambda metric, first, second: st.below(first(metric), second(metric), "% lost", True),
    ),
)
POWER_WINDOW = (
    st.beats(
        "key-aware has a narrower error envelope than priority (taken as the RMSE)",
        RMSE,
        _OVER_PRIORITY,
    ),
    st.beats("It spends less time away from the reference than priority", DWELL, _OVER_PRIORITY),
)
POWER = (
    st.beats("key-aware has a lower RMSE than each baseline", RMSE),
    st.beats(f"RMSE falls {_IN_TURN}", RMSE, _IN_ORDER),
    st.beats("key-aware has fewer violations than each baseline", VIOLATIONS),
    st.beats("It spends less time in violation than each baseline", DWELL),
    st.beats("Its RMSE varies least by seed", RMSE, rule=st.steadier),
    *(
        st.number(name, policy, metric, value)
        for metric, (name, values, _) in _TRACKING.items()
        for policy, value in zip(METHODS, values, strict=True)
    ),
    *(
        st.cut(f"{name}, cut from {policy}", policy, metric, percent)
        for metric, (name, _, cuts) in _TRACKING.items()
        for policy, percent in cuts.items()
    ),
)


def _recovery_cut(policy: str, baseline: str, subset: ResultSubset) -> Judgement:
    for label in policy, baseline:
        subset.values(label, RECOVERY)  # says so if that scheduler was not run
    table = subset.detail("recoveries")
    new, old = (
        table[table["policy"] == p].groupby("seed")["time_s"].median() for p in (policy, baseline)
    )
    return st.beside(st.reduction(new, old), "%")


def _lightest_tail(subset: ResultSubset) -> Judgement:
    delays_s = subset.critical_delays_s[1:-2]
    tails = {p: 100 * subset.critical_ccdf(p, delays_s) for p in METHODS}
    parts = {}
    for p, d in product(BASELINES, delays_s):
        parts[f"over {d:.3g} s, against {p}"] = st.below(tails[SCHEME][d], tails[p][d], "%", True)
    return st.every(parts)


def _far_tail(baseline: str, beyond_s: float, factor: float, subset: ResultSubset) -> Judgement:
    """A lost message waits for ever, so past every deadline this compares the shares lost."""
    own, other = (
        subset.critical_ccdf(p, np.array([beyond_s]))[beyond_s] for p in (SCHEME, baseline)
    )
    found = st.below(100 * own, 100 * other / factor, "%")
    if factor == 1:
        return found
    return replace(found, measured=f"against {baseline}'s over {factor:g}: {found.measured}")


def _deeper_but_shorter(subset: ResultSubset) -> Judgement:
    """The paper's priority baseline has a reserve here."""
    depths = [100 * subset.values(p, DEPTH) for p in (SCHEME, WITH_RESERVE)]
    durations = [subset.values(p, DURATION) for p in (SCHEME, WITH_RESERVE)]
    parts = {
        f"deeper than {WITH_RESERVE}": st.above(depths[0], depths[1], "%"),
        f"shorter than {WITH_RESERVE}": st.below(durations[0], durations[1], "s"),
    }
    if any(part.verdict == Agreement.NOT_MEASURED for part in parts.values()):
        return Judgement(Agreement.CANNOT_TELL, "no seed has an activation of both")
    activity = subset.activity(SCHEME, "reserve", "preemption")
    return st.every({n: st.unless_idle(part, "reserve", activity) for n, part in parts.items()})


def _by_regime(
    what: str,
    metric: str,
    values: Mapping[str, Sequence[float]],
    cuts: Mapping[str, Sequence[float]],
) -> Iterator[Statement]:
    for i, regime in enumerate(REGIMES):
        text, within = f"{what}, {regime}", methodcaller("regime", regime)
        yield from (st.number(text, p, metric, x[i], within) for p, x in values.items())
        yield from (
            st.cut(f"{text}, cut from {p}", p, metric, x[i], within) for p, x in cuts.items()
        )


REGIME_CLAIMS = (
    st.beats(f"In each regime P99 falls {_IN_TURN}", P99, _IN_ORDER, _regimes),
    st.beats("In each regime key-aware has a lower P99 than each baseline", P99, over=_regimes),
    st.beats(
        "key-aware's P99 varies least by seed, when normal or degraded",
        P99,
        over=partial(_regimes, which=REGIMES[:2]),
        rule=st.steadier,
    ),
    st.beats("It discards less than fifo in each regime", DISCARDS, [(SCHEME, FIFO)], _regimes),
    st.beats(
        "Foreknowledge shortens recovery for all schedulers",
        RECOVERY,
        [(f"{policy}-foreknowledge", policy) for policy in METHODS],
        against_baselines=False,
    ),
    st.beats("key-aware recovers sooner than each baseline", RECOVERY),
    _win("Its CCDF of critical waiting is nowhere above a baseline's", _lightest_tail),
    _win("Beyond 5 s that CCDF is a tenth of fifo's", partial(_far_tail, FIFO, 5.0, 10)),
    _win("Beyond 3 s it is below priority's", partial(_far_tail, PRIORITY, 3.0, 1)),
    Statement(
        "Its reserve activations are deeper but shorter than priority's", _deeper_but_shorter
    ),
    *_by_regime("P99", P99, _P99_BY_REGIME, _P99_CUTS),
    *_by_regime("Discards", DISCARDS, _DISCARDS_BY_REGIME, {FIFO: (80, 80, 80)}),
    st.cut(
        "Recovery of key-aware, cut by foreknowledge",
        SCHEME,
        RECOVERY,
        20,
        policy=shocks.FORESEEING,
    ),
    Statement(
        "Median recovery, cut from priority, with foreknowledge",
        partial(_recovery_cut, shocks.FORESEEING, f"{PRIORITY}-foreknowledge"),
        "35% to 45%",
    ),
    Statement(
        "Median recovery, cut from priority, without it",
        partial(_recovery_cut, SCHEME, PRIORITY),
        "30% to 40%",
    ),
)


def spoke_values(subset: ResultSubset, policy: str) -> pd.DataFrame:
    """By seed: a scheduler's value of each spoke, and then the full scheme's."""
    columns = [subset.values(each, metric) for each in (policy, SCHEME) for metric in SPOKES]
    return pd.concat(columns, axis="columns", join="inner")


def spokes(values: pd.DataFrame | FloatArray) -> FloatArray:
    """From the means of `spoke_values`: 1 is the full scheme, 2 is perfect and 0 the worst."""
    own, full = pd.DataFrame(values).mean().to_numpy().reshape(2, -1)
    better = np.where(np.array(list(SPOKES)) == EFFICIENCY, own, full)
    return np.asarray(np.divide(2 * better, own + full, out=np.ones(len(own)), where=own != full))


def _largest_area(subset: ResultSubset) -> Judgement:
    """Each radar's area over the full scheme's, with the jackknife's interval."""
    parts = {}
    for label in shocks.ABLATIONS:
        areas = jackknife_values(
            lambda rows: float(np.mean(spokes(rows) * np.roll(spokes(rows), 1))),
            spoke_values(subset, label),
        )
        parts[label] = _unless_idle(st.below(pd.Series(areas), 1.0), label, subset)
    return st.every(parts)


def _unless_idle(found: Judgement, label: str, subset: ResultSubset) -> Judgement:
    """For a claim about what the ablation `label` removes."""
    activities = (subset.activity(policy, *shocks.REMOVES[label]) for policy in (SCHEME, label))
    return st.unless_idle(found, shocks.REMOVES[label][0], *activities)


def _harms(text: str, label: str, metrics: Sequence[str], most: bool = False) -> Statement:
    """The ablation `label` does worse than the scheme, and with `most` than the other ablations."""
    others = [SCHEME, *(other for other in shocks.ABLATIONS if most and other != label)]

    def judge(subset: ResultSubset) -> Judgement:
        parts = {}
        for metric, other in product(metrics, others):
            found = st.better(metric, subset.side(other), subset.side(label))
            parts[f"{SPOKES[metric]}, {other} against {label}"] = _unless_idle(found, label, subset)
        return st.every(parts)

    return Statement(text, judge)


ABLATION = (
    Statement("The full scheme's radar area is larger than any ablation's", _largest_area),
    _harms(
        "Removing the reserve harms P99 and recovery most", shocks.NO_RESERVE, (P99, RECOVERY), True
    ),
    _harms(
        "Removing degradation lowers key efficiency and raises discards",
        shocks.NO_DEGRADATION,
        (EFFICIENCY, DISCARDS),
    ),
    _harms("Round robin in place of DRR raises P99", shocks.WRR, [P99]),
    _harms("Removing the forecast harms all four", shocks.NO_FORECAST, list(SPOKES)),
)


def _grows_slowly(metric: str, subset: ResultSubset) -> Judgement:
    """The scheme on the largest fleet, against its value on the smallest times a factor."""
    if not (sizes := list(_sizes(subset).values())):
        return Judgement(Agreement.CANNOT_TELL, "under two sizes meet the supply condition")
    small, large = (sizes[end].values(SCHEME, metric) for end in (0, -1))
    factor = sizes[-1].scenario.terminals / sizes[0].scenario.terminals
    factor = factor if metric == P99 else 1 - _MILD
    judge, unit = (st.below, "s") if metric == P99 else (st.above, "per kbit")
    found = judge(large, factor * small, unit)
    return replace(
        found, measured=f"largest fleet against {factor:g} times the smallest: {found.measured}"
    )


SCALING = (
    st.beats("key-aware's P99 is below priority's at every size", P99, _OVER_PRIORITY, _sizes),
    Statement("Its P99 grows less than in proportion to the fleet", partial(_grows_slowly, P99)),
    st.beats(
        "Its key efficiency is above priority's at every size", EFFICIENCY, _OVER_PRIORITY, _sizes
    ),
    Statement(
        f"Its key efficiency declines no more than mildly (taken as {_MILD:.0%})",
        partial(_grows_slowly, EFFICIENCY),
    ),
)


def _levels_differ(
    metric: str, axis: str, first: Sequence[ResultSubset], second: Sequence[ResultSubset]
) -> Judgement:
    """Whether the scheme does better in the mean over the `first` points than over the `second`."""

    def mean(points: Sequence[ResultSubset]) -> Side:
        return lambda m: pd.concat([p.values(SCHEME, m) for p in points], axis=1).mean(axis=1)

    activities = (point.activity(SCHEME, *_ACTS_THROUGH[axis]) for point in (*first, *second))
    found = st.better(metric, mean(first), mean(second))
    return st.unless_idle(found, _ACTS_THROUGH[axis][0], *activities)


def _settings(
    metric: str, pairs: Sequence[tuple[str, float, float]], subset: ResultSubset
) -> Judgement:
    """Each pair has an axis, and a better and a worse level of it in the paper's setting."""
    parts = {}
    for axis, *levels in pairs:
        first, second = ([subset.at(PAPER_SETTING | {axis: level})] for level in levels)
        parts[f"{axis} = {levels[0]:g} against {levels[1]:g}"] = _levels_differ(
            metric, axis, first, second
        )
    return st.every(parts)


def _valley(subset: ResultSubset) -> Judgement:
    edges = {axis: {end(subset.levels(axis)) for end in (min, max)} for axis in PAPER_SETTING}
    pairs = [
        (a, own, edge) for a, own in PAPER_SETTING.items() for edge in sorted(edges[a] - {own})
    ]
    return _settings(P99, pairs, subset)


def _rising_beta(subset: ResultSubset) -> Judgement:
    steps = [(BETA, high, low) for low, high in pairwise(sorted(subset.levels(BETA)))]
    return _settings(DISCARDS, steps, subset)


def _ends_differ(metric: str, axis: str, subset: ResultSubset) -> Judgement:
    """The greatest level of `axis` against the least, in the mean over the other axis."""
    ends = (subset.at({axis: end(subset.levels(axis))}) for end in (max, min))
    other = BAND if axis == BUCKET else BUCKET
    return _levels_differ(metric, axis, *(list(end.along(other).values()) for end in ends))


RHO_BETA = (
    Statement("P99 has a valley at rho = 0.85, beta = 0.1", _valley),
    Statement("Each rise in beta lowers discards", _rising_beta),
    Statement(
        "A small rho raises discards",
        lambda s: _settings(DISCARDS, [(RHO, PAPER_SETTING[RHO], min(s.levels(RHO)))], s),
    ),
)
BUCKET_BAND = (
    Statement(
        "Larger buckets deliver more critical messages", partial(_ends_differ, CRITICAL, BUCKET)
    ),
    Statement(
        "A wider band delivers more critical messages", partial(_ends_differ, CRITICAL, BAND)
    ),
    Statement("A wider band switches mode less often", partial(_ends_differ, SWITCHES, BAND)),
)
