"""Site and size a fleet: by linear programming, or at random.

The LP has a variable x_i >= 0 for the regulation of each candidate i, and an even spread e.

    minimise    sum |x - e| + PENALTY * excess
    subject to  sum x = the fleet's regulation, and each kind has its share of that
                A x <= room + excess        (linearised usage of each limit, in its worst corner)
                each group's total stays between a quarter of its even share and 4 times that

It is solved twice. First the candidates are all kinds at all host buses, and a group is one kind
in one cluster; the group's terminals go where its regulation went. Then each terminal is a
candidate and a group of its own.
"""

from dataclasses import replace

import numpy as np

from grid.fleet import KINDS, REGULATION, Fleet, totals
from grid.placement.hosting import Host, Hosting, usage_per_rating
from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.display.progress import report, steps
from lyapunov_qkd.errors import SolverError
from lyapunov_qkd.scenario.grid import FleetSpec

_SMALLEST, _LARGEST = 0.25, 4.0
_PENALTY = 1e3
_SIZING_ROOM = 0.98
# Siting leaves room for the rounding to whole terminals; 0 asks for the least usage there is.
_SITING_ROOMS = (0.9, 0.6, 0.0)
_ALL_LIMITS_UP_TO = 500
_LIMITS_PER_ROUND = 40
_CORRECTIONS = 4
_ADDING_LIMITS = "limits in the LP"


def unsited_fleet(spec: FleetSpec, cluster: IntArray, regulation_kw: float) -> Fleet:
    """Kinds dealt out in the proportions of the mix, each DER with the same regulation."""
    weights = np.array([getattr(spec.mix, kind) for kind in KINDS], float)
    shares, dealt = weights / weights.sum(), np.zeros(len(KINDS))
    kind = np.empty(len(cluster), np.int64)
    for terminal in range(len(cluster)):
        kind[terminal] = np.argmax(shares * (terminal + 1) - dealt)
        dealt[kind[terminal]] += 1
    rating_kw = regulation_kw / len(cluster) / REGULATION[kind]
    return Fleet(spec, np.zeros(len(cluster), np.int64), kind, cluster, rating_kw)


def site_at_random(fleet: Fleet, hosts: IntArray, cluster_of_bus: IntArray) -> Fleet:
    """Each DER at a host of its cluster, all equally likely."""
    generator = np.random.default_rng(fleet.spec.seed)
    bus = fleet.bus.copy()
    for cluster in np.unique(fleet.cluster):
        members = fleet.cluster == cluster
        bus[members] = generator.choice(hosts[cluster_of_bus[hosts] == cluster], members.sum())
    return replace(fleet, bus=bus)


def site_optimally(
    host: Host, fleet: Fleet, hosts: IntArray, cluster_of_bus: IntArray
) -> tuple[Fleet, Hosting]:
    """The most even fleet that AC power flow confirms, or else the one that came nearest."""
    total_kw = float(fleet.rating_kw.sum())
    candidates = _candidates(fleet, hosts, cluster_of_bus)
    per_kw = host.usage_per_kw(candidates, total_kw)
    attempts = []
    for siting_room in steps(_SITING_ROOMS, "Placing DERs, attempt"):
        spread_kw, _ = _spread(candidates, per_kw, _kind_in_cluster(candidates), siting_room)
        sited = _deal_terminals(fleet, candidates, spread_kw)
        own_per_kw = host.usage_per_kw(sited, total_kw)
        room = _SIZING_ROOM
        for _ in steps(range(_CORRECTIONS), "sizing"):
            rating_kw, usage = _spread(sited, own_per_kw, np.arange(len(sited)), room)
            sized = replace(sited, rating_kw=rating_kw)
            hosting = host.check(sized)
            if hosting.within_limits:
                return sized, hosting
            attempts.append((sized, hosting))
            if usage > room + 1e-6:
                break
            room = _SIZING_ROOM * usage / min(hosting.usage, 2.0)  # the linearisation was too kind
    return min(attempts, key=lambda attempt: attempt[1].usage)


def _kind_in_cluster(fleet: Fleet) -> IntArray:
    return fleet.cluster * len(KINDS) + fleet.kind


def _candidates(fleet: Fleet, hosts: IntArray, cluster_of_bus: IntArray) -> Fleet:
    """Each group's rating spread evenly over the hosts of its cluster."""
    bus, kind = np.repeat(hosts, len(KINDS)), np.tile(np.arange(len(KINDS)), len(hosts))
    cluster = cluster_of_bus[bus]
    group = cluster * len(KINDS) + kind
    group_kw = np.bincount(_kind_in_cluster(fleet), fleet.rating_kw, group.max() + 1)
    rating_kw = group_kw[group] / np.bincount(group)[group]
    used = rating_kw > 0
    return Fleet(fleet.spec, bus[used], kind[used], cluster[used], rating_kw[used])


def _deal_terminals(fleet: Fleet, candidates: Fleet, spread_kw: FloatArray) -> Fleet:
    """Put each group's terminals at equally spaced quantiles of its spread. The quantiles of
    the kinds interleave, so that they do not all meet at the same buses."""
    bus = fleet.bus.copy()
    groups, candidate_groups = _kind_in_cluster(fleet), _kind_in_cluster(candidates)
    for group in np.unique(groups):
        members, options = groups == group, candidate_groups == group
        cumulative = np.cumsum(spread_kw[options])
        offset = (group % len(KINDS) + 0.5) / len(KINDS)
        quantiles = (np.arange(members.sum()) + offset) / members.sum() * cumulative[-1]
        bus[members] = candidates.bus[options][np.searchsorted(cumulative, quantiles)]
    return replace(fleet, bus=bus)


def _spread(
    even: Fleet, per_kw: FloatArray, group: IntArray, room: float
) -> tuple[FloatArray, float]:
    """The LP's ratings, and their linearised usage of the tightest limit."""
    import cvxpy as cp  # slow to import, and no other placement needs it

    # DERs that the LP cannot tell apart share one variable, and so come out the same size.
    alone = len(np.unique(group)) == len(even)
    first, shared = even.sites() if alone else (np.arange(len(even)), np.arange(len(even)))
    kw_per_share = even.regulation_kw / REGULATION[even.kind[first]]
    target = np.bincount(shared, even.rating_kw) / kw_per_share
    usage = usage_per_rating(per_kw, even)[:, first] * kw_per_share
    by_group, by_kind = totals(group[first]), totals(even.kind[first])
    share, excess = cp.Variable(len(first), nonneg=True), cp.Variable(nonneg=True)
    # Of a large feeder's thousands of limits few bind, so they join the LP as they are broken.
    held = np.full(len(usage), len(usage) <= _ALL_LIMITS_UP_TO)
    broken = np.argsort(-usage @ target)
    while len(broken):
        report(_ADDING_LIMITS, min(int(held.sum()), len(held) - 1), len(held))
        held[broken[:_LIMITS_PER_ROUND]] = True
        problem = cp.Problem(
            cp.Minimize(cp.norm1(share - target) + _PENALTY * excess),
            [
                by_kind @ share == by_kind @ target,
                usage[held] @ share <= room + excess,
                by_group @ share >= _SMALLEST * (by_group @ target),
                by_group @ share <= _LARGEST * (by_group @ target),
            ],
        )
        try:
            problem.solve(solver=cp.HIGHS)
        except cp.SolverError as error:
            raise SolverError(
                f"the placement LP failed ({error}); try placement: random"
            ) from error
        if problem.status != cp.OPTIMAL:
            raise SolverError(f"the placement LP ended as {problem.status}; try placement: random")
        over = np.where(held, 0.0, usage @ share.value - room - excess.value)
        broken = np.argsort(-over)[: np.count_nonzero(over > 1e-7)]
    report(_ADDING_LIMITS, len(held), len(held))
    chosen = np.maximum(share.value, 0.0)
    return even.rating_kw * (chosen / target)[shared], float((usage @ chosen).max())
