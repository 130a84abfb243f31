"""How much key rate or store a target needs, and how many terminals a link can carry."""

from analysis.sizing.answer import Frontier, Sizing
from analysis.sizing.axes import Quantity
from analysis.sizing.runner import frontier, size
from analysis.sizing.target import Target
from lyapunov_qkd.schedulers.quota_first import QuotaFirst

__all__ = ["Frontier", "Quantity", "QuotaFirst", "Sizing", "Target", "frontier", "size"]
