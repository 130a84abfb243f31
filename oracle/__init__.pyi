from .causal.solve import CausalBound as CausalBound, causal_bound as causal_bound
from .certificate import (
    Certificate as Certificate,
    CertificateCheck as CertificateCheck,
    check_certificate as check_certificate,
)
from .exact.scheduler import ExactOracle as ExactOracle
from .exact.size import count_states as count_states
from .exact.solve import ExactBound as ExactBound, exact_bound as exact_bound
from .feasibility import (
    AverageCondition as AverageCondition,
    Balance as Balance,
    average_condition as average_condition,
)
from .fluid.solve import FluidBound as FluidBound, fluid_bound as fluid_bound
from .hindsight.feasibility import (
    QuotaFeasibility as QuotaFeasibility,
    Shortage as Shortage,
    quota_feasibility as quota_feasibility,
)
from .hindsight.solve import HindsightBound as HindsightBound, hindsight_bound as hindsight_bound
from .kinds import export_mps as export_mps, program as program
from .programs.program import Program as Program
from .programs.solution import ProgramSolution as ProgramSolution
from .results.bound import Bound as Bound, Conflict as Conflict
from .static.scheduler import StaticOracle as StaticOracle
from .static.solve import StaticBound as StaticBound, static_bound as static_bound
