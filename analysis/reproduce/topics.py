"""The parts of the report: for each its experiment, its figures and tables, and its claims."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from analysis.experiments import measured as m
from analysis.figures.charts import WIDTH_IN
from analysis.report.content import Plot
from analysis.reproduce import claims, costs, plots
from analysis.reproduce.statements import DWELL, RMSE, VIOLATIONS, Output, Topic
from analysis.reproduce.subset import ResultSubset
from analysis.shocks import section as shocks
from analysis.shocks.measures import SCHEME
from lyapunov_qkd.display.tables import Table, listing
from lyapunov_qkd.estimates import estimate
from lyapunov_qkd.schedulers.key_aware.activity import MECHANISMS

_NAMES = {"aes": "AES", "downsampling": "down-sampling"}
_UNREPORTED = "The paper describes this experiment and gives no result of it."
_FAULTS = "classes.Prot.arrivals.mean_interval_s"
_SCALING = m.headed(m.P99, m.EFFICIENCY, m.DISCARDS, "cost")
_BURSTS = {f"classes.{name}.{m.DISCARDS}": f"{name} discarded (%)" for name in ("Prot", "Disp")}
_BURSTS |= {f"classes.Disp.{m.P99}": "Disp P99 of served (s)"} | m.headed("cost")
_MERGING = m.headed(m.DISCARDS, m.EFFICIENCY, m.AES, "cost")
_DAY = m.headed("cost", m.DISCARDS, m.CRITICAL, m.EFFICIENCY)
_RHO_BETA = m.headed(m.P99, m.DISCARDS, "cost")
_BUCKET_BAND = m.headed(m.CRITICAL_LOST) | {claims.SWITCHES: "mode switches"}
_TRACKING = {RMSE: "RMSE (kW)", "tracking.nrmse": "NRMSE", VIOLATIONS: "Violations"}
_TRACKING |= {DWELL: "Time in violation (s)"}
_TRACKING |= {"tracking.shortage_rmse_kw": "RMS distance from unbounded key (kW)"}
_Draw = Callable[[ResultSubset, Figure], None]


def _figure(name: str, draw: _Draw, height_in: float, caption: str = "") -> Output:
    """The subset is `{0}` in a caption."""
    caption, size_in = caption or _CAPTIONS[name], (WIDTH_IN, height_in)
    return lambda subset: Plot(name, caption.format(subset), partial(draw, subset), size_in)


def _values(name: str, headings: Mapping[str, str]) -> Output:
    return lambda subset: subset.table(name, "The values behind the figure", headings, folded=True)


def _scan(
    name: str, axis: str, label: str, headings: Mapping[str, str], about: str
) -> list[Output]:
    draw = partial(plots.scan, axis, label, headings)
    return [_figure(name, draw, 5.0, about + " ({0.basis})."), _values(name, headings)]


def _heat_maps(name: str, x: str, y: str, headings: Mapping[str, str]) -> list[Output]:
    framed = ", and the paper's setting is framed." if x in claims.PAPER_SETTING else "."
    caption = (
        f"The means of {SCHEME} on {{0.name}}; the table has intervals. Darker is worse{framed}"
    )
    draw = partial(plots.heat_maps, x, y, headings)
    return [_figure(name, draw, 3.2, caption), _values(name, headings)]


def _delay_table(subset: ResultSubset) -> Table:
    headings = {f"delay_served.{q.lower()}_s": f"{q} (s)" for q in ("median", "P95", "P99")}
    headings |= m.headed(m.DISCARDS)
    rows = []
    for name in subset.scenario.table.names:
        for row in subset.rows({f"classes.{name}.{k}": text for k, text in headings.items()}):
            p99_s = subset.values(row["scheduler"], f"classes.{name}.delay_all.p99_s")
            never = int(np.isinf(p99_s).sum())
            cell = f"∞ on {never} of {len(p99_s)} seeds" if never else estimate(p99_s)
            rows.append({"class": name} | row | {"P99 of all (s)": cell})
    caption = (
        "Delay of served messages, and of all messages with a lost one counted as never "
        f"delivered ({subset.basis})."
    )
    return Table("delays", caption, rows, folded=True)


def _mechanism_table(subset: ResultSubset) -> Table:
    rows = []
    for mechanism, meaning in MECHANISMS.items():
        if len(slots := subset.values(SCHEME, f"slots_acted.{mechanism}").dropna()):
            row = {
                "mechanism": _NAMES.get(mechanism, mechanism.replace("_", " ")),
                "a slot counts if": meaning,
                "slots": estimate(slots),
                "in the median run": float(slots.median()),
                "runs with any": f"{(slots > 0).sum()} of {len(slots)}",
                "idle": m.idle_share(subset.activity(SCHEME, mechanism)) is not None,
            }
            rows.append(row)
    caption = f"The slots in which each mechanism of {SCHEME} acted, out of "
    return Table("mechanisms", f"{caption}{subset.scenario.slots:,} ({subset.basis}).", rows)


def _acting(subset: ResultSubset) -> str:
    rows = _mechanism_table(subset).rows
    acting, idle = (
        listing([r["mechanism"] for r in rows if r["idle"] == x]) for x in (False, True)
    )
    return f"Acting on {subset.name}: {acting or 'none'}. Idle: {idle or 'none'}."


_CAPTIONS = {
    "p99-by-class": "Top: P99 delay of the served messages, by class and scheduler. That flatters "
    "a scheduler which loses many, so the share lost is below it ({0.basis}).",
    "discards-efficiency-cost": "Discards, split into timeouts and active drops (dropped or "
    "refused); key efficiency; and the cost J ({0.basis}).",
    "key-window": "Key generation G, the store K, the emergency reserve, and the messages served "
    "of the two most urgent classes, over 12 minutes ({0.name}, seed {0.seeds[0]}). Lines differ "
    "in width because they often coincide.",
    "power-window": "The reference and the fleet's response through the outage, and below it the "
    "part of the error that key shortage causes ({0.name}{0.on_feeder}, seed {0.seeds[0]}).",
    "recovery": "Each recovery on {0.name}. The percentage is the share that had not recovered by "
    "the next switch; those count at the regime's length, which understates them.",
    "reserve-depth-duration": "Reserve activations on {0.name}, a mark for each seed that has any.",
    "ablation-radar": "Left: further out is better. With x for a scheduler's mean and f for the "
    "full scheme's, a spoke is 2f/(f + x), or 2x/(f + x) for key efficiency, so the full scheme is "
    "1. Right: the cost, which the paper's radar leaves out ({0.basis}).",
    "day": "The key rate, the cost and the discards, hour by hour ({0.basis}).",
}
TOPICS = (
    costs.TOPIC,
    Topic(
        "Which mechanisms act",
        "overall",
        "A claim about a mechanism can be tested only where it acts. One is idle if it acts in "
        f"fewer than {m.IDLE_SHARE:.1%} of the slots of the median run, though it may still matter "
        "in a rare run. The forecast, the guard band and the buckets act through the tokens, and "
        "the weights through the tokens and the arbiter.",
        [_mechanism_table],
        headline=_acting,
        shown=2,
    ),
    Topic(
        "Overall effectiveness",
        "overall",
        "A delay is a whole number of slots, so schedulers often tie at one slot. For a class "
        "whose deadline is one slot, such as Prot, they always do. The paper gives no rates for "
        "static-quota, so its place beside priority follows from our tuning.",
        [
            _figure("p99-by-class", plots.delays, 5.2),
            _delay_table,
            _figure("discards-efficiency-cost", plots.discards, 3.2),
        ],
        claims.OVERALL,
    ),
    Topic(
        "A 12-minute window",
        "window",
        "The supply halves, fails and returns at fixed times. The claims are judged on every seed "
        "of this short run; the figure shows the first.",
        [_figure("key-window", plots.key_window, 7.0)],
        claims.KEY_WINDOW,
    ),
    Topic(
        "Regimes and switches",
        "regimes",
        "The paper defines neither recovery nor a reserve's activation, so the tables give the "
        "definitions used here. A scheduler with foreknowledge raises its reserve ahead of a "
        "poorer regime; how far and how early was tuned for cost, and not for recovery.",
        [
            lambda subset: shocks.regime_plot("p99-by-regime", m.P99, subset.causal()),
            lambda subset: shocks.regime_plot("discards-by-regime", m.DISCARDS, subset.causal()),
            shocks.regime_table,
            lambda subset: shocks.ccdf_plot(subset.causal()),
            shocks.recovery_table,
            _figure("recovery", plots.recoveries, 4.6),
            shocks.reserve_table,
            _figure("reserve-depth-duration", plots.activations, 3.6),
        ],
        claims.REGIME_CLAIMS,
    ),
    Topic(
        "Power tracking",
        "tracking",
        "The appendix with the paper's power model is missing, so the fleet, the reference and the "
        "tolerance are ours, and the ranking says more than the kilowatts do. NRMSE is the RMSE "
        "over the fleet's regulation. A violation is a stretch with an error above the tolerance.",
        [lambda s: s.table("power-tracking", f"Power tracking{s.on_feeder}", _TRACKING)],
        claims.POWER,
        shown=3,
    ),
    Topic(
        "Power through a 3-minute outage",
        "window",
        "The same short run, on the feeder.",
        [_figure("power-window", plots.power_window, 4.8)],
        claims.POWER_WINDOW,
    ),
    Topic(
        "Ablation",
        "ablation",
        "The paper does not say how its radar is scaled, so the table gives the plain differences. "
        + shocks.NOT_TUNED,
        [_figure("ablation-radar", plots.radar, 3.7), shocks.ablation_table],
        claims.ABLATION,
        headline=shocks.ablation_sentence,
        shown=2,
    ),
    Topic(
        "Scaling, with key to match",
        "scaling",
        "The paper does not say whether the key supply grows with the fleet, so both are run.",
        _scan("scaling", "terminals", "terminals", _SCALING, "Key and faults grow with the fleet"),
        claims.SCALING,
    ),
    Topic(
        "Scaling, on one link",
        "scaling-one-link",
        "The traffic grows, and the link and the store stay as they are. The claims are judged on "
        "the sizes that meet the paper's average supply condition, with AES where a class has it.",
        _scan("scaling-one-link", "terminals", "terminals", _SCALING, "The key stays fixed"),
        claims.SCALING,
    ),
    Topic(
        "Guard band and reserve fraction",
        "rho-beta",
        "Above each panel are the values of the schedulers that these parameters do not affect. In "
        "the files as shipped beta alone sets the reserve, with no R_min or R_max. The thresholds "
        "for AES apply to the store less the reserve, so they are moved with beta to keep the "
        "switch at one level of the store.",
        _heat_maps("rho-beta", claims.RHO, claims.BETA, _RHO_BETA),
        claims.RHO_BETA,
        shown=2,
    ),
    Topic(
        "Bucket size and hysteresis band",
        "bucket-band",
        "Each claim compares the two ends of one axis, in the mean over the other. In the files as "
        "shipped the band widens about its middle, so the switch to AES stays where it is.",
        _heat_maps("bucket-band", claims.BUCKET, claims.BAND, _BUCKET_BAND),
        claims.BUCKET_BAND,
        shown=2,
    ),
    Topic(
        "Dense fault bursts",
        "bursts",
        _UNREPORTED,
        _scan("bursts", _FAULTS, "mean time between faults (s)", _BURSTS, "Denser to the left"),
    ),
    Topic(
        "Session merging",
        "merging",
        f"Terminals in one AES session share its handshake, which saves key. {_UNREPORTED}",
        _scan("merging", "merging_scale", "terminals in a session", _MERGING, "Session merging"),
    ),
    Topic(
        "A whole day",
        "day",
        f"The key rate swings over the day. {_UNREPORTED}",
        [_figure("day", plots.day, 5.6), lambda s: s.table("day", "Over the whole run", _DAY)],
    ),
)
