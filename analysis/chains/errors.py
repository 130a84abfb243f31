"""Why a scheduler has no Markov chain that can be listed."""

from lyapunov_qkd.errors import LqkdError


class NoFiniteChain(LqkdError):
    """The states cannot be listed, or their chain cannot be solved. The message says why."""


class TooManyStates(NoFiniteChain):
    """There are more states than the limit allows."""


class NotMarkov(NoFiniteChain):
    """The scheduler's decisions do not follow from any state that can be saved and restored."""
