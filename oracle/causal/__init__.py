"""A lower bound on the expected cost of every scheduler that does not see the future."""

from typing import TYPE_CHECKING

from lyapunov_qkd.lazy import lazy_exports

if TYPE_CHECKING:
    from oracle.causal.solve import CausalBound, causal_bound
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = ["CausalBound", "causal_bound"]
