"""A Gymnasium environment. Importing this module registers `lyapunov_qkd/Schedule-v0`."""

from lyapunov_qkd.errors import import_extra

import_extra("gymnasium", "gym", "lyapunov_qkd.gym").register(
    "lyapunov_qkd/Schedule-v0", entry_point="lyapunov_qkd.gym:ScheduleEnv"
)

from lyapunov_qkd.gym.actions import actions_of  # noqa: E402
from lyapunov_qkd.gym.agent import Agent  # noqa: E402
from lyapunov_qkd.gym.environment import ScheduleEnv  # noqa: E402

__all__ = ["Agent", "ScheduleEnv", "actions_of"]
