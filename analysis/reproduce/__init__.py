"""The paper's evaluation, run again, with each of its claims set beside what is measured."""

from typing import TYPE_CHECKING

from lyapunov_qkd.lazy import lazy_exports

if TYPE_CHECKING:
    from analysis.reproduce.evaluation import copy_experiments, reproduce_paper
    from analysis.reproduce.results import Evaluation
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = ["Evaluation", "copy_experiments", "reproduce_paper"]
