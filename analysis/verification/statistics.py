"""How a queue grows with time.

Every sample has one value per seed, so Student's t applies however slowly a run mixes.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lyapunov_qkd.estimates import Estimate, fit_exponent, show_exponent


@dataclass(frozen=True)
class Growth:
    """How the mean of one queue grows with time: the exponent is 0, 1/2 or 1 in theory."""

    recent: Estimate  # over the last windows, which the start-up does not reach
    later: Estimate  # over more of them, for a queue that swings widely
    overall: Estimate  # over all windows, which is precise enough to tell 1/2 from 0

    @classmethod
    def of(cls, times: ArrayLike, means: ArrayLike, confidence: float) -> "Growth":
        """`means[seed, i]` is the queue's mean in a window that ends at `times[i]`."""
        # One message more keeps an empty queue's logarithm finite, and changes no limit.
        at, level = np.asarray(times), np.asarray(means) + 1
        spans = 3, 5, len(at)
        return cls(*(fit_exponent(at[-n:], level[:, -n:], confidence) for n in spans))

    @property
    def is_bounded(self) -> bool:
        return self.recent.mean < 0.25 and min(self.recent.high, self.later.high) < 0.25

    @property
    def is_linear(self) -> bool:
        """Faster than any random walk without drift."""
        return self.recent.low > 0.6

    @property
    def is_unbounded(self) -> bool:
        return self.is_linear or (self.overall.low > 0.25 and not self.is_bounded)

    def __str__(self) -> str:
        if self.is_bounded:
            fit = self.recent if self.recent.high < 0.25 else self.later
            return f"stays bounded (exponent {show_exponent(fit)})"
        if self.is_linear:
            return f"grows like T (exponent {show_exponent(self.recent)})"
        if not self.is_unbounded:
            return f"shows no clear trend (exponent {show_exponent(self.recent)})"
        pace = "like sqrt(T)" if self.overall.low <= 0.5 else "faster than sqrt(T)"
        return f"grows {pace} (exponent {show_exponent(self.overall)})"
