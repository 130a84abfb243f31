"""What messages do to power: feeders, DER placement and tracking."""

from typing import TYPE_CHECKING

from lyapunov_qkd.lazy import lazy_exports

if TYPE_CHECKING:
    from grid.feeders.feeder import Feeder
    from grid.feeders.load import feeder_from_net, load_feeder
    from grid.placement.hosting import CannotHostError
    from grid.placement.place import Placement, place_fleet
    from grid.plots import plot_feeder, plot_tracking, plot_voltage_profile
    from grid.tracking.case import CaseStudy, prepare_case
    from grid.tracking.comparison import TrackingComparison, compare_tracking
    from grid.tracking.results import Tracking
    from grid.tracking.score import HourScore, score_hours
    from grid.tracking.window import outage_window
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "CannotHostError",
    "CaseStudy",
    "Feeder",
    "HourScore",
    "Placement",
    "Tracking",
    "TrackingComparison",
    "compare_tracking",
    "feeder_from_net",
    "load_feeder",
    "outage_window",
    "place_fleet",
    "plot_feeder",
    "plot_tracking",
    "plot_voltage_profile",
    "prepare_case",
    "score_hours",
]
