"""The built-in schedulers by name. Naming one imports only that one.

The oracles' policies are named here and nowhere else in this package, which runs without them.
"""

import importlib
import warnings
from difflib import get_close_matches
from typing import Any, TypeAlias

from lyapunov_qkd.engine.fingerprint import is_ours
from lyapunov_qkd.errors import InputError, InputWarning
from lyapunov_qkd.scenario.messages import suggest
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.user_files import load_scheduler, names_a_file

BUILTIN = {
    "fifo": ".simple:Fifo",
    "priority": ".simple:Priority",
    "priority-aes": ".baselines:PriorityAes",
    "priority-reserve": ".baselines:PriorityReserve",
    "static-quota": ".baselines:StaticQuota",
    "key-aware": ".key_aware.scheme:KeyAware",
    "dpp": ".dpp:Dpp",
    "dpp-literal": ".dpp_literal:DppLiteral",
    "planner": ".planner:Planner",
    "quota-first": ".quota_first:QuotaFirst",
    "ideal": ".simple:Ideal",
    "key-aware-no-forecast": ".key_aware.variants:NoForecast",
    "key-aware-no-reserve": ".key_aware.variants:NoReserve",
    "key-aware-no-degradation": ".key_aware.variants:NoDegradation",
    "key-aware-wrr": ".key_aware.variants:Wrr",
    "key-aware-foreknowledge": ".key_aware.variants:Foreknowledge",
    "fifo-foreknowledge": ".baselines:FifoForeknowledge",
    "priority-foreknowledge": ".baselines:PriorityForeknowledge",
    "static-quota-foreknowledge": ".baselines:StaticQuotaForeknowledge",
    "static-oracle": "oracle.static.scheduler:StaticOracle",
    "exact-oracle": "oracle.exact.scheduler:ExactOracle",
}
# What a study compares.
COMPARED = (
    *("fifo", "priority", "priority-reserve", "priority-aes", "static-quota", "key-aware"),
    *("dpp-literal", "dpp", "planner"),
)
NETWORK_POLICIES = ("fifo", "priority", "priority-aes", "dpp", "quota-first", "planner")
KEY_AWARE_VARIANTS = tuple(name for name in BUILTIN if name.startswith("key-aware-"))

Policy: TypeAlias = str | Scheduler | type[Scheduler]


def get_scheduler(policy: Policy, /, **parameters: Any) -> Scheduler:
    """Find a scheduler, and set its parameters.

    Parameters
    ----------
    policy : str, Scheduler or type
        A built-in name, ``FILE.py:CLASS``, or a scheduler or its class.
    **parameters
        The scheduler's parameters, such as ``V=100``.

    Returns
    -------
    Scheduler
        The scheduler. One that was passed in is copied if its parameters are to change.

    Examples
    --------
    >>> from lyapunov_qkd import get_scheduler
    >>> get_scheduler("dpp", V=100).V
    100.0
    """
    asked = policy
    if names_a_file(policy):
        policy = load_scheduler(policy)
    elif isinstance(policy, str):
        if policy not in BUILTIN:
            raise InputError(
                f"no scheduler is named {policy!r}; {suggest(policy, BUILTIN)} "
                "(name your own as FILE.py:CLASS, such as mine.py:MyPolicy)"
            )
        module, _, kind = BUILTIN[policy].partition(":")
        policy = getattr(importlib.import_module(module, __package__), kind)
    if isinstance(policy, type) and issubclass(policy, Scheduler):
        try:
            policy = policy()
        except TypeError as error:
            raise InputError(
                f"{policy.__name__}() fails: {error}. Declare parameters as annotated class "  # type: ignore[union-attr]
                "attributes, such as `gain: float = 1.0`, and create state in `setup`"
            ) from error
    if not isinstance(policy, Scheduler):
        raise InputError(f"{asked!r} is no scheduler; subclass lyapunov_qkd.Scheduler")
    return policy.with_parameters(**parameters) if parameters else policy


def check_scheduler_settings(scenario: Scenario) -> None:
    """Catch a misspelt scheduler or parameter in the scenario before it is silently unused."""
    known = {*BUILTIN, *_own_names(Scheduler)} if scenario.schedulers else set()
    unset = {name.lower(): name for name in sorted(known - scenario.schedulers.keys())}
    for name in scenario.schedulers:
        if name in BUILTIN:
            get_scheduler(name).settings_in(scenario)
        elif name not in known and (close := get_close_matches(name.lower(), unset, n=1)):
            warnings.warn(  # a name like no other is that of a user's scheduler, not yet loaded
                f"{scenario.name}: schedulers.{name} names no built-in scheduler, so it applies "
                f"only to one of your own with that name; did you mean {unset[close[0]]!r}?",
                InputWarning,
                stacklevel=2,
            )


def _own_names(kind: type[Scheduler]) -> set[str]:
    """Those of the user's schedulers that are loaded."""
    names = set() if is_ours(kind) else {kind.name}
    return names.union(*map(_own_names, kind.__subclasses__()))
