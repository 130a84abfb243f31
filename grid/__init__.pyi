from .feeders.feeder import Feeder as Feeder
from .feeders.load import feeder_from_net as feeder_from_net, load_feeder as load_feeder
from .placement.hosting import CannotHostError as CannotHostError
from .placement.place import Placement as Placement, place_fleet as place_fleet
from .plots import (
    plot_feeder as plot_feeder,
    plot_feeder_over_time as plot_feeder_over_time,
    plot_tracking as plot_tracking,
    plot_voltage_profile as plot_voltage_profile,
)
from .tracking.case import CaseStudy as CaseStudy, prepare_case as prepare_case
from .tracking.comparison import (
    TrackingComparison as TrackingComparison,
    compare_tracking as compare_tracking,
)
from .tracking.results import Tracking as Tracking
from .tracking.score import HourScore as HourScore, score_hours as score_hours
from .tracking.weights import (
    WeightedScenario as WeightedScenario,
    weigh_by_tracking as weigh_by_tracking,
)
from .tracking.window import outage_window as outage_window
