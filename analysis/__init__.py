"""Questions asked of the system: sweeps, theorems, sizing, experiments and reports."""

from typing import TYPE_CHECKING

from lyapunov_qkd.lazy import lazy_exports

if TYPE_CHECKING:
    from analysis.bounds.brackets import Bracket, bracket
    from analysis.bounds.ladder import Ladder, ladder
    from analysis.chains.lyapunov import LyapunovCheck, check_lyapunov
    from analysis.chains.quadratic import LyapunovSearch, find_lyapunov
    from analysis.chains.runner import Proofs, prove
    from analysis.chains.values import ChainValues, chain_values
    from analysis.experiments.definition import Experiment, load_experiment
    from analysis.experiments.folder import load_results
    from analysis.experiments.results import Results
    from analysis.experiments.runner import run_experiment
    from analysis.feasibility.check import Feasibility, check_feasibility
    from analysis.figures.network import draw_links, plot_network
    from analysis.figures.runs import plot_costs, plot_key_price, plot_store, plot_supply
    from analysis.gaps.plots import draw_gap
    from analysis.gaps.split import Explanation, explain
    from analysis.longrun.estimator import evaluate
    from analysis.longrun.results import Evaluation
    from analysis.reproduce.evaluation import reproduce_paper
    from analysis.reproduce.results import PaperEvaluation
    from analysis.sizing import Frontier, Sizing, Target, frontier, size
    from analysis.sizing.plots import plot_frontier
    from analysis.studies.runner import Study, study
    from analysis.sweeps.plots import (
        draw_sweep,
        plot_sweep_backlog,
        plot_sweep_cost,
        plot_sweep_deficit,
        plot_sweep_gap,
        plot_sweep_tradeoff,
    )
    from analysis.sweeps.points import SweepPoint
    from analysis.sweeps.results import Sweep
    from analysis.sweeps.runner import sweep
    from analysis.tuning.search import Tuning, tune
    from analysis.verification import ClaimResult, Verdict, Verification, verify
    from analysis.verification.plots import plot_claim
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "Bracket",
    "ChainValues",
    "ClaimResult",
    "Evaluation",
    "Experiment",
    "Explanation",
    "Feasibility",
    "Frontier",
    "Ladder",
    "LyapunovCheck",
    "LyapunovSearch",
    "PaperEvaluation",
    "Proofs",
    "Results",
    "Sizing",
    "Study",
    "Sweep",
    "SweepPoint",
    "Target",
    "Tuning",
    "Verdict",
    "Verification",
    "bracket",
    "chain_values",
    "check_feasibility",
    "check_lyapunov",
    "draw_gap",
    "draw_links",
    "draw_sweep",
    "evaluate",
    "explain",
    "find_lyapunov",
    "frontier",
    "ladder",
    "load_experiment",
    "load_results",
    "plot_claim",
    "plot_costs",
    "plot_frontier",
    "plot_key_price",
    "plot_network",
    "plot_store",
    "plot_supply",
    "plot_sweep_backlog",
    "plot_sweep_cost",
    "plot_sweep_deficit",
    "plot_sweep_gap",
    "plot_sweep_tradeoff",
    "prove",
    "reproduce_paper",
    "run_experiment",
    "size",
    "study",
    "sweep",
    "tune",
    "verify",
]
