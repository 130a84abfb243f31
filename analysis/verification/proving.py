"""Everything that `lqkd prove` settles for one scheduler on one scenario."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from analysis.chains.chain import build_chain
from analysis.chains.errors import NoFiniteChain, NotMarkov
from analysis.chains.proofs import (
    Proof,
    prove_cost_gap,
    prove_drift_bound,
    prove_no_timeout,
    prove_quotas,
    weight_of,
)
from analysis.chains.values import ChainValues, values_of
from analysis.verification.lyapunov.check import Bound, LyapunovCheck, StateFunction, check_lyapunov
from analysis.verification.lyapunov.quadratic import LyapunovSearch, best_quadratic
from lyapunov_qkd.display.tables import Table, Tabulated
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.schedulers.registry import Policy, get_scheduler


@dataclass(frozen=True, eq=False)
class Proofs(Tabulated):
    """What `prove` settled for one scheduler on one scenario.

    Attributes
    ----------
    scenario, policy : str
        Their names.
    values : ChainValues or None
        The long-run values.
    why_no_chain : str or None
        Why the states could not be listed. There are then no values and no claims.
    claims : tuple of Proof
        Each has its `claim`, its `reason`, any `counterexample`, and `holds`, which is True if it
        is proved, False if it is disproved, and None if it is open.
    lyapunov : LyapunovCheck or None
        The check of the function that was given.
    quadratic : LyapunovSearch or None
        The best quadratic function, if it was asked for.

    See Also
    --------
    prove
    """

    scenario: str
    policy: str
    values: ChainValues | None
    why_no_chain: str | None
    claims: tuple[Proof, ...]
    lyapunov: LyapunovCheck | None
    quadratic: LyapunovSearch | None

    def claim(self, name: str) -> Proof:
        """One of `no-critical-timeout`, `drift-bound`, `quotas` and `cost-gap`."""
        if self.why_no_chain:
            raise NoFiniteChain(self.why_no_chain)
        by_name = {proof.claim: proof for proof in self.claims}
        if name not in by_name:
            raise InputError(f"no claim is named {name!r}; choose from {', '.join(by_name)}")
        return by_name[name]

    def overview(self) -> Table:
        words = {True: "proved", False: "disproved", None: "open"}
        rows = [{"Claim": p.claim, "Result": words[p.holds], "Why": p.reason} for p in self.claims]
        rows = rows or [{"Claim": "all", "Result": "open", "Why": self.why_no_chain or ""}]
        return Table("proofs", f"{self.policy} on {self.scenario}", rows)

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


def prove(
    source: ScenarioLike,
    policy: Policy = "dpp",
    *,
    B: float | None = None,
    lyapunov: StateFunction | str | None = None,
    bound: Bound | str = None,
    V: float | None = None,
    find: bool = False,
    max_states: int | None = None,
    debt_limit: float | Sequence[float] | None = None,
) -> Proofs:
    """Settle four claims in every state that a scheduler reaches.

    They are ``no-critical-timeout``, ``drift-bound``, ``quotas`` and ``cost-gap``. A proof is about
    this one scenario, with these parameters. :doc:`/guides/chains` states each claim.

    Parameters
    ----------
    source : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    policy : str, Scheduler or type, default "dpp"
        A built-in name, ``FILE.py:CLASS``, or a scheduler or its class.
    B : float, optional
        The constant in ``J <= J_fluid + B / V``. By default the least that works is given.
    lyapunov : callable or str, optional
        A Lyapunov function to check too, as in `check_lyapunov`.
    bound : float, callable or str, optional
        The bound on its drift plus penalty.
    V : float, optional
        The weight of the cost in both. By default the scheduler's parameter V, or else 1. It does
        not set that parameter.
    find : bool, default False
        Whether to search for the best quadratic Lyapunov function too.
    max_states : int, optional
        Give up beyond this many states. By default 300,000, or 20,000 for a scheduler that is not
        compiled.
    debt_limit : float or sequence of float, optional
        Where to cut the debt U off, in messages, for all classes or for each. By default the limits
        grow until U passes them in at most one slot in a million.

    Returns
    -------
    Proofs
        Each claim's result, and the long-run values.

    Examples
    --------
    >>> from analysis import prove
    >>> found = prove("tiny", "priority")
    >>> found.claim("quotas").holds, found.claim("no-critical-timeout").holds
    (True, False)
    """
    scenario, scheduler = load_scenario(source), get_scheduler(policy)
    if bound is not None and lyapunov is None:
        raise InputError("a bound is for the drift of a Lyapunov function; give the function too")
    V = weight_of(scheduler.resolved(scenario).parameters, V)
    limits: dict[str, Any] = {"max_states": max_states, "debt_limit": debt_limit}
    names, checked = (scenario.name, scheduler.name), None
    try:
        if lyapunov is not None:
            checked = check_lyapunov(scenario, scheduler, lyapunov, V=V, bound=bound, **limits)
    except NotMarkov as error:
        return Proofs(*names, None, str(error), (), None, None)
    try:
        chain = build_chain(scenario, scheduler, **limits)
        values = values_of(chain)
    except NoFiniteChain as error:
        return Proofs(*names, None, str(error), (), checked, None)
    claims = [prove_no_timeout(chain), prove_drift_bound(chain), prove_quotas(chain)]
    claims += [prove_cost_gap(chain, B, V)] if V > 0 else []
    quadratic = best_quadratic(chain) if find else None
    return Proofs(*names, values, None, tuple(claims), checked, quadratic)
