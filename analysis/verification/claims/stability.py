"""Theorem 1: the virtual queues U are strongly stable, and so the quotas are met.

Q is bounded by the deadlines under any scheduler, so only U is tested.
"""

from functools import partial

from analysis.verification import assumptions
from analysis.verification.loads import at_load, has_load, load_of
from analysis.verification.replicas import (
    QUOTA_TOLERANCE,
    STILL_STARTING,
    Replicas,
    doubling_marks,
    judge_growth,
    judge_share,
    replicate,
    replicate_changed,
)
from analysis.verification.results import Chart, Evidence, Finding, Role, Series, Verdict, worst
from analysis.verification.system import SystemUnderTest
from analysis.verification.v_curve import v_values
from lyapunov_qkd.estimates import estimate
from lyapunov_qkd.scenario.model import Scenario

_BOUNDARY_LOADS = {"Inside": 0.8, "On": 1.0, "Outside": 1.1}
NO_MARGIN = (
    "At load 1 the key that the quotas lack is a random walk without drift, so the mean of U "
    "grows at least like sqrt(T), under any scheduler and with any store."
)


def stability(system: SystemUnderTest) -> Evidence:
    checked = assumptions.of_the_theorems(system)
    if not assumptions.all_hold(checked):
        return Evidence(checked)
    replicas = replicate(system, system.scenario, system.longest_slots)
    findings = [growth_finding(system, "Growth of U", Role.AS_WRITTEN, replicas)]
    series = [_running_mean(f"as given, load {load_of(system.scenario):.3g}", replicas)]
    if system.sampling.variants and has_load(system.scenario):
        # The theorem is for every V, and a small one has a short start-up.
        V = v_values(system)[2]
        for place, load in _BOUNDARY_LOADS.items():
            change = partial(_full_at_load, system.scenario, load)
            if (moved := replicate_changed(system, change, system.longest_slots, V)) is None:
                continue
            findings.append(_boundary_finding(system, f"{place} the boundary", moved, load))
            series.append(_running_mean(f"load {load:g}", moved))
    chart = Chart("Slots T", "1 + running mean of sum U", tuple(series), log_x=True, log_y=True)
    return Evidence(checked, findings, chart)


def _full_at_load(scenario: Scenario, load: float) -> Scenario:
    """A full store starts every queue of the Lyapunov function at 0."""
    return at_load(scenario, load).override({"keys.initial_bits": scenario.keys.capacity_bits})


def growth_finding(system: SystemUnderTest, name: str, role: Role, replicas: Replicas) -> Finding:
    verdict, text, exponents = judge_growth(replicas, system.sampling.level)
    if debt_must_grow(system.scenario):
        verdict, text = Verdict.REFUTED, f"{NO_MARGIN} In these runs, {text}"
    else:
        verdict, text = fairly(system, verdict, text)
    return system.finding(name, role, verdict, text, exponents=exponents)


def debt_must_grow(scenario: Scenario) -> bool:
    """Whether, in an i.i.d. scenario, the key that the quotas lack is a walk without drift.

    Runs can miss this, since sqrt(T) is small beside the level that a large V gives U.
    """
    asking = [c.arrivals for c in scenario.classes if c.quota > 0]
    models = (process.markov_model(scenario.frame) for process in (scenario.keys.supply, *asking))
    is_random = any(model is not None and len(model.values) > 1 for model in models)
    return is_random and load_of(scenario) == 1


def fairly(system: SystemUnderTest, verdict: Verdict, text: str) -> tuple[Verdict, str]:
    """Missed quotas refute nothing while the store may be too small for any scheduler."""
    if verdict is not Verdict.REFUTED or assumptions.quotas_are_feasible(system.environment).holds:
        return verdict, text
    return Verdict.INCONCLUSIVE, f"{text} It is not settled whether any scheduler could do better."


def _boundary_finding(
    system: SystemUnderTest, name: str, replicas: Replicas, load: float
) -> Finding:
    verdict, text, exponents = judge_growth(replicas, system.sampling.level)
    V = replicas.runs[0].parameters.get("V")
    text = f"Load {load:g}{'' if V is None else f', V = {V:.4g}'}. {text}"
    if load > 1:
        verdict, text = Verdict.NOT_APPLICABLE, f"{text} The theorem claims nothing here."
    elif load < 1 and verdict is Verdict.REFUTED:
        feasible, why = assumptions.feasibility(system.environment, at_load(system.scenario, load))
        verdicts = {True: verdict, False: Verdict.NOT_APPLICABLE, None: Verdict.INCONCLUSIVE}
        verdict, text = verdicts[feasible], f"{text} {why}"
    return system.finding(name, Role.VARIANT, verdict, text, load=load, exponents=exponents)


def _running_mean(label: str, replicas: Replicas) -> Series:
    times = doubling_marks(replicas.slots)
    means = [estimate(1 + replicas.mean_debt(0, time).sum(axis=1)) for time in times]
    return Series.of(label, times, means)


def quotas(system: SystemUnderTest) -> Evidence:
    """Outside the theorem's assumptions the shares are still measured, and decide nothing."""
    checked = assumptions.of_the_theorems(system)
    applies = assumptions.all_hold(checked)
    if not (applies or system.sampling.variants):
        return Evidence(checked)
    replicas = replicate(system, system.scenario, system.natural_slots)
    whole_runs = bool(system.environment.not_iid)
    shares = replicas.shares(system.sampling.level, 0 if whole_runs else None)
    table = system.scenario.table
    verdicts = {c: judge_share(share, table.quota[c]) for c, share in shares.items()}
    if not whole_runs:
        climbing = replicas.debt_is_moving & ~replicas.debt_is_past_start_up
        for c, verdict in verdicts.items():
            if not replicas.store_has_settled or (verdict is Verdict.REFUTED and climbing[c]):
                verdicts[c] = Verdict.INCONCLUSIVE
    verdict = worst(verdicts.values()) if shares else Verdict.INCONCLUSIVE
    listed = "; ".join(
        f"{table.names[c]} delivers {shares[c]} against {table.quota[c]:g}"
        for c in shares
        if verdicts[c] is verdict
    )
    text = f"{listed or 'No message arrived'}."
    if verdict is Verdict.INCONCLUSIVE and not (whole_runs or replicas.has_settled):
        text += STILL_STARTING
    if applies:
        verdict, text = fairly(system, verdict, text)
    finding = system.finding(
        f"Shares in runs of {replicas.slots:,} slots" if whole_runs else "Long-run shares",
        Role.AS_WRITTEN if applies else Role.VARIANT,
        verdict,
        text,
        shares={table.names[c]: share for c, share in shares.items()},
        tolerance=QUOTA_TOLERANCE,
    )
    series = [Series.of(table.names[c], [table.quota[c]], [share]) for c, share in shares.items()]
    diagonal = Series.bound("share = quota", (0, 1), (0, 1))
    return Evidence(checked, [finding], Chart("Quota", "Delivered share", (*series, diagonal)))
