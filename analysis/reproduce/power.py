"""The paper's "Impact on power tracking"."""

from functools import partial

from analysis.reproduce import statements as st
from analysis.reproduce.subset import (
    BASELINES,
    FIFO,
    METHODS,
    PRIORITY,
    STATIC,
    ResultSubset,
)
from analysis.shocks.measures import SCHEME
from lyapunov_qkd.display.tables import Table

_RMSE, _COUNT, _DWELL = "tracking.rmse_kw", "tracking.violations", "tracking.violation_s"
# Each column of the paper's table: its heading, its unit, and its values for the four methods.
_COLUMNS = {
    _RMSE: ("RMSE", "kW", (45.3, 36.9, 31.8, 26.1)),
    "tracking.nrmse": ("NRMSE", "", (0.082, 0.067, 0.058, 0.048)),
    _COUNT: ("Violations", "", (88.7, 64.5, 52.9, 34.7)),
    _DWELL: ("Time in violation", "s", (135.7, 91.3, 55.0, 28.5)),
}
_CUTS = (
    *((_RMSE, FIFO, 42), (_RMSE, PRIORITY, 29), (_RMSE, STATIC, 18)),
    *((_COUNT, FIFO, 61), (_DWELL, FIFO, 79)),
)


def tracking_table(subset: ResultSubset) -> Table:
    headings = {m: f"{name} ({unit})" if unit else name for m, (name, unit, _) in _COLUMNS.items()}
    headings["tracking.shortage_rmse_kw"] = "RMS distance from unbounded key (kW)"
    return subset.table("power-tracking", f"Power tracking{subset.on_feeder}", headings)


def _lowest(metric: str, subset: ResultSubset) -> st.Judgement:
    return st.beats_baselines(metric, _COLUMNS[metric][1], subset)


def _steadier(subset: ResultSubset) -> st.Judgement:
    return st.every({f"against {p}": st.steadier(_RMSE, "kW", subset, than=p) for p in BASELINES})


TOPIC = st.Topic(
    "Power tracking",
    "tracking",
    "The appendix with the paper's power model is missing, so the fleet, the reference and the "
    "tolerance are ours, and the ranking says more than the kilowatts do. NRMSE is the RMSE over "
    "the fleet's regulation. A violation is a stretch with an error above the tolerance.",
    (tracking_table,),
    (
        st.win("key-aware has a lower RMSE than each baseline", partial(_lowest, _RMSE)),
        st.win(
            "RMSE falls from fifo to priority, static-quota and key-aware",
            partial(st.in_order, _RMSE, "kW"),
        ),
        st.win("key-aware has fewer violations than each baseline", partial(_lowest, _COUNT)),
        st.win("It spends less time in violation than each baseline", partial(_lowest, _DWELL)),
        st.win("Its RMSE varies least by seed", _steadier),
        *(
            st.number(f"{name}, {policy}", policy, metric, value, unit)
            for metric, (name, unit, values) in _COLUMNS.items()
            for policy, value in zip(METHODS, values, strict=True)
        ),
        *(st.cut(f"{_COLUMNS[m][0]}, cut from {p}", SCHEME, p, m, cut) for m, p, cut in _CUTS),
    ),
    shown=3,
)
