"""A scheduler's long-run values, from its Markov chain and with no sampling noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from analysis.chains import stepper as steps
from analysis.chains.chain import Chain, build_chain
from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray, read_only
from lyapunov_qkd.scenario.loading import ScenarioLike
from lyapunov_qkd.schedulers.registry import Policy

SHARE_ROUNDING = 1e-9  # an evaluation counts a share this close to its quota as meeting it
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class ChainValues:
    """Long-run means per slot, for a run that starts as the scenario says. Arrays are by class.

    With several recurrent classes each run settles in one of them by chance. The values are then
    expectations over runs, and a single run's cost is somewhere in `cost_range`.
    """

    cost: float
    cost_error: float  # a bound on what solving the chain has rounded; not on the truncation
    cost_range: tuple[float, float]  # over the recurrent classes
    states: int
    recurrent_classes: int
    truncated: bool  # U is in the state, and was cut off at `debt_limits`
    edge_mass: float  # the share of slots in which it was
    debt_limits: FloatArray | None  # None where U is not in the state
    delivered_share: FloatArray  # 1 for a class without traffic
    served: FloatArray  # messages a slot, like the next four
    served_aes: FloatArray
    dropped: FloatArray
    expired: FloatArray
    refused: FloatArray
    mean_queue: FloatArray
    mean_debt: FloatArray  # U: inf where a quota is missed, else NaN if U is not in the state
    mean_store_bits: float
    store_bits: IntArray  # the levels that the store takes in the long run, rising
    store_shares: FloatArray  # the share of slots that start at each
    short_share: float  # of slots that leave a message unsent for want of key for its pad

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


def chain_values(
    source: ScenarioLike,
    policy: Policy,
    *,
    max_states: int | None = None,
    debt_limit: float | None = None,
) -> ChainValues:
    """The long-run values of a scheduler, or `NoFiniteChain` with the reason why it has no chain.

    The parameters are those of `build_chain`.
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
    owing = scenario.table.quota * scenario.mean_arrivals > 0
    return np.where(missed_quotas(chain), np.inf, np.where(owing, np.nan, 0.0))
