from .engine.slot import Slot as Slot
from .errors import (
    IllegalDecisionError as IllegalDecisionError,
    InputError as InputError,
    InputWarning as InputWarning,
    LqkdError as LqkdError,
    MissingExtraError as MissingExtraError,
    OneLinkOnlyError as OneLinkOnlyError,
    SolverError as SolverError,
    TooLargeError as TooLargeError,
)
from .estimates import (
    Estimate as Estimate,
    estimate as estimate,
    paired_difference as paired_difference,
)
from .scenario.fibre import key_rate_bps as key_rate_bps
from .scenario.loading import load_scenario as load_scenario, scenario_to_yaml as scenario_to_yaml
from .scenario.model import Scenario as Scenario
from .scenario.trace import Trace as Trace, make_trace as make_trace
from .schedulers.base import Scheduler as Scheduler, compiled as compiled
from .schedulers.budgets import send_on as send_on
from .schedulers.registry import get_scheduler as get_scheduler
from .schedulers.search import Range as Range
from .simulation.comparison import Comparison as Comparison, compare as compare
from .simulation.history import History as History, Messages as Messages, Outcome as Outcome
from .simulation.key_values import KeyValues as KeyValues, key_values as key_values
from .simulation.metrics import Metrics as Metrics
from .simulation.online import (
    Decision as Decision,
    OnlineScheduler as OnlineScheduler,
    Service as Service,
)
from .simulation.resilience import (
    Resilience as Resilience,
    measure_resilience as measure_resilience,
)
from .simulation.simulator import Run as Run, simulate as simulate
from .version import __version__ as __version__
