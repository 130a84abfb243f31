from .bounds.brackets import Bracket as Bracket, bracket as bracket
from .bounds.ladder import Ladder as Ladder, ladder as ladder
from .chains.values import ChainValues as ChainValues, chain_values as chain_values
from .curves.curve import BoundCurve as BoundCurve, bound_curve as bound_curve
from .curves.plots import plot_bound_curve as plot_bound_curve
from .experiments.definition import Experiment as Experiment, load_experiment as load_experiment
from .experiments.folder import load_results as load_results
from .experiments.results import Results as Results
from .experiments.runner import run_experiment as run_experiment
from .explanations.plots import draw_gap as draw_gap
from .explanations.split import Explanation as Explanation, explain as explain
from .feasibility.check import Feasibility as Feasibility, check_feasibility as check_feasibility
from .figures.network import draw_links as draw_links, plot_network as plot_network
from .figures.runs import (
    plot_costs as plot_costs,
    plot_key_price as plot_key_price,
    plot_store as plot_store,
    plot_supply as plot_supply,
)
from .longrun.estimator import evaluate as evaluate
from .longrun.results import Evaluation as Evaluation
from .policies.plots import draw_policy as draw_policy
from .policies.policy import optimal_policy as optimal_policy
from .reproduce.evaluation import reproduce_paper as reproduce_paper
from .reproduce.results import PaperEvaluation as PaperEvaluation
from .sizing.answer import Frontier as Frontier, Sizing as Sizing
from .sizing.plots import plot_frontier as plot_frontier
from .sizing.runner import frontier as frontier, size as size
from .sizing.target import Target as Target
from .studies.runner import Study as Study, study as study
from .sweeps.plots import (
    draw_sweep as draw_sweep,
    plot_sweep_backlog as plot_sweep_backlog,
    plot_sweep_cost as plot_sweep_cost,
    plot_sweep_deficit as plot_sweep_deficit,
    plot_sweep_gap as plot_sweep_gap,
    plot_sweep_store as plot_sweep_store,
    plot_sweep_tradeoff as plot_sweep_tradeoff,
)
from .sweeps.results import Sweep as Sweep, SweepPoint as SweepPoint
from .sweeps.runner import sweep as sweep
from .tuning.search import Tuning as Tuning, tune as tune
from .verification.lyapunov.check import (
    LyapunovCheck as LyapunovCheck,
    check_lyapunov as check_lyapunov,
)
from .verification.lyapunov.quadratic import (
    LyapunovSearch as LyapunovSearch,
    find_lyapunov as find_lyapunov,
)
from .verification.plots import plot_claim as plot_claim
from .verification.results import (
    ClaimResult as ClaimResult,
    Proofs as Proofs,
    Verdict as Verdict,
    Verification as Verification,
)
from .verification.runner import prove as prove, verify as verify
