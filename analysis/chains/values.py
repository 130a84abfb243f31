"""A scheduler's long-run values, from its Markov chain and with no sampling noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from analysis.chains import stepper as steps
from analysis.chains.chain import Chain, build_chain
from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray, read_only
from lyapunov_qkd.scenario.loading import ScenarioLike
from lyapunov_qkd.schedulers.registry import Policy

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class ChainValues:
    """Long-run means per slot, for a run that starts as the scenario says.

    With several recurrent classes each run settles in one of them by chance. The values are then
    expectations over runs, and a single run's cost is somewhere in `cost_range`.

    Attributes
    ----------
    cost : float
        J per slot.
    cost_error : float
        A bound on its error from solving the chain. It does not cover a truncation.
    cost_range : pair of float
        The least and the greatest cost per slot of a recurrent class.
    states, recurrent_classes : int
        How many of each the chain has.
    truncated : bool
        Whether the debt U was cut off at `debt_limits`. The values are then approximations.
    edge_mass : float
        The share of slots in which it was.
    debt_limits : numpy.ndarray or None
        The limit on U in messages, by class. None where U is not in the state.
    delivered_share : numpy.ndarray
        The share of messages that are sent, by class; 1 for a class without traffic.
    served, served_aes, dropped, expired, refused : numpy.ndarray
        Messages a slot, by class. `served` counts both modes.
    mean_queue : numpy.ndarray
        Q in messages, by class.
    mean_debt : numpy.ndarray
        U in messages, by class. If U is not in the state, it is infinite where the quota is missed,
        0 without a quota, and otherwise NaN.
    mean_store_bits : float
        The mean of K.
    store_bits, store_shares : numpy.ndarray
        The levels that K takes in the long run, rising, and the share of slots that start at each.
    short_share : float
        The share of slots that leave a message unsent for want of key for its one-time pad.

    See Also
    --------
    chain_values
    """

    cost: float
    cost_error: float
    cost_range: tuple[float, float]
    states: int
    recurrent_classes: int
    truncated: bool
    edge_mass: float
    debt_limits: FloatArray | None
    delivered_share: FloatArray
    served: FloatArray
    served_aes: FloatArray
    dropped: FloatArray
    expired: FloatArray
    refused: FloatArray
    mean_queue: FloatArray
    mean_debt: FloatArray
    mean_store_bits: float
    store_bits: IntArray
    store_shares: FloatArray
    short_share: float

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


def chain_values(
    source: ScenarioLike,
    policy: Policy,
    *,
    max_states: int | None = None,
    debt_limit: float | Sequence[float] | None = None,
) -> ChainValues:
    """The long-run values of a scheduler from its Markov chain, with no sampling noise.

    Parameters
    ----------
    source : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    policy : str, Scheduler or type
        A built-in name, ``FILE.py:CLASS``, or a scheduler or its class.
    max_states : int, optional
        Give up beyond this many states. By default 300,000, or 20,000 for a scheduler that is not
        compiled.
    debt_limit : float or sequence of float, optional
        Where to cut the debt U off, in messages, for all classes or for each. By default the limits
        grow until U passes them in at most one slot in a million.

    Returns
    -------
    ChainValues
        The cost per slot, each class's rates, and the store's distribution.

    Raises
    ------
    NoFiniteChain
        With the reason, such as a process that is not finite, or too many states.

    Examples
    --------
    >>> from analysis import chain_values
    >>> values = chain_values("tiny", "priority")
    >>> round(values.cost, 6), values.states
    (0.798941, 148)
    """
    return values_of(build_chain(source, policy, max_states=max_states, debt_limit=debt_limit))


def values_of(chain: Chain) -> ChainValues:
    """The long-run values of a chain that has been built."""
    shares, costs = chain.shares, [found.means[0] for found in chain.classes]
    means = read_only(shares @ chain.expected(chain.counts))
    rates = means[:-1].reshape(-1, len(chain.scenario.classes))
    levels, level_of = np.unique(chain.store_bits[shares > 0], return_inverse=True)
    return ChainValues(
        cost=float(shares @ chain.costs),
        cost_error=float(max(found.errors[0] for found in chain.classes)),
        cost_range=(float(min(costs)), float(max(costs))),
        states=len(chain),
        recurrent_classes=len(chain.classes),
        truncated=chain.truncated,
        edge_mass=chain.edge_mass,
        debt_limits=chain.debt_limits,
        delivered_share=read_only(_share_of_arrivals(chain, rates[steps.SERVED])),
        served=rates[steps.SERVED],
        served_aes=rates[steps.SENT_AES],
        dropped=rates[steps.DROPPED],
        expired=rates[steps.EXPIRED],
        refused=rates[steps.REFUSED],
        mean_queue=read_only(shares @ chain.queue),
        mean_debt=read_only(_mean_debt(chain)),
        mean_store_bits=float(shares @ chain.store_bits),
        store_bits=read_only(levels),
        store_shares=read_only(np.asarray(np.bincount(level_of, shares[shares > 0]), np.float64)),
        short_share=float(means[-1]),
    )


def least_shares(chain: Chain) -> tuple[FloatArray, FloatArray]:
    """Bounds on each message class's delivered share, in the recurrent class worst for it."""
    low = np.min([(found.means - found.errors)[1:-1] for found in chain.classes], axis=0)
    high = np.min([(found.means + found.errors)[1:-1] for found in chain.classes], axis=0)
    return _share_of_arrivals(chain, low) - _ROUNDING, _share_of_arrivals(chain, high) + _ROUNDING


def ever_loses(chain: Chain) -> BoolArray:
    """Which message classes lose a message in some recurrent state, however rarely."""
    recurrent = np.zeros(len(chain), np.bool_)
    recurrent[np.concatenate([found.states for found in chain.classes])] = True
    kinds = steps.DROPPED, steps.EXPIRED, steps.REFUSED
    return np.asarray(np.any([chain.counted(k)[recurrent[chain.source]].any(0) for k in kinds], 0))


def missed_quotas(chain: Chain) -> BoolArray:
    """Which quotas are certainly missed in some recurrent class."""
    quota = chain.scenario.table.quota
    return np.asarray((least_shares(chain)[1] < quota) | ((quota == 1) & ever_loses(chain)))


def _share_of_arrivals(chain: Chain, served: FloatArray) -> FloatArray:
    arrivals = chain.scenario.mean_arrivals
    return np.divide(served, arrivals, out=np.ones(len(served)), where=arrivals > 0).clip(max=1.0)


def _mean_debt(chain: Chain) -> FloatArray:
    scenario = chain.scenario
    if chain.debt_limits is not None:
        return np.asarray(chain.shares @ chain.stepper.debts(chain.rows))
    owing = scenario.quota_applies
    return np.where(missed_quotas(chain), np.inf, np.where(owing, np.nan, 0.0))
