"""`dpp` as a witness: where it meets the quotas, they are feasible and J* is at most its cost."""

from analysis.verification.replicas import judge_growth, replicate
from analysis.verification.results import Verdict
from analysis.verification.system import Environment, SystemUnderTest
from analysis.verification.v_curve import steady_costs
from lyapunov_qkd.estimates import estimate
from lyapunov_qkd.schedulers.registry import get_scheduler


def witnessed_cost(environment: Environment) -> float | None:
    """An upper confidence limit on J* of an i.i.d. scenario; None unless U is seen to be stable."""

    def measure() -> float | None:
        witness, level = (
            SystemUnderTest(environment, "dpp", get_scheduler("dpp")),
            environment.sampling.level,
        )
        replicas = replicate(witness, environment.scenario, witness.longest_slots)
        verdict, _, _ = judge_growth(replicas, level)
        if verdict is not Verdict.SUPPORTED or replicas.debt_is_moving.any():
            return None
        return estimate(steady_costs(witness, replicas), 1 - level).high

    return environment.once("witness", measure)
