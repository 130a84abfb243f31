"""Laws for the traffic and the key under which rare losses are common.

A store runs dry by way of a stretch in which the demand for key outruns the supply. The likeliest
such stretch follows the *tilted* law: each path's probability times exp(theta (demand - supply)),
at the theta > 0 for which that factor neither grows nor decays in the mean (Asmussen and Glynn,
Stochastic Simulation, chapter VI). A scheduler may give up classes or turn to AES on the way down,
so there is a tilt for each demand that it may be left with. An event that is rare in a single slot
gets a law in which all that its process can do is equally likely.

A *mode* is one such law for all the processes. A branch moves among the modes as a Markov chain,
and ends under the true law, in which queues expire and the store refills.

The lengths of `regimes` are drawn once a cycle. Their modes are ever smaller boxes at the longest.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.scenario.components import MessageClass
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import Frame, MarkovModel, Process
from lyapunov_qkd.scenario.site_traffic import SiteTraffic, frame_of, whole_fleet
from lyapunov_qkd.scenario.stochastic import Markov, Mmpp, Pmf, Poisson, poisson_model
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.scenario.traffic import FaultBursts

_TILTED, _MOST_PHASES = (Pmf, Markov, Mmpp, Poisson), 64
_RARE, _NEVER = 1e-3, 1e-15  # probabilities in one slot
# A tilted path becomes less likely under the true law by so many nats: the log of the ratio.
_NATS_OF_A_STAY, _DEEPEST_NATS = (3, 15), 25
_ROUNDS = 3
_SPARE = 0.97
_WEAKER = 1.5 ** -np.arange(1, 16)
_LEAST_NATS = 0.5  # in a whole store; one that holds fewer runs dry all the time
_BOXES = 0.5 ** np.arange(1, 7)  # shares of a length's range
_AFTERMATHS = 4.0 ** np.arange(4)  # their lengths, each as much less likely as it is longer


@dataclass(frozen=True, eq=False)
class Source:
    """A random process, and its share of each column: the classes and then the links.

    For faults a value counts the terminals that are hit, which then send for `burst_slots`.
    """

    model: MarkovModel
    shares: FloatArray
    burst_slots: int = 1
    send_probability: float = 1.0

    @property
    def per_value(self) -> FloatArray:
        return self.shares * self.burst_slots * self.send_probability

    def spread(self, values: IntArray, draws: np.random.Generator) -> IntArray:
        """By slot and own column. `values` begins `burst_slots` before the first slot."""
        if self.burst_slots == 1:
            counts = values[1:]
        else:
            totals = values.cumsum()
            counts = totals[self.burst_slots :] - totals[: -self.burst_slots]
        if self.send_probability < 1:
            counts = draws.binomial(counts, self.send_probability)
        shares = self.shares[self.shares > 0]
        return draws.multinomial(counts, shares) if len(shares) > 1 else counts[:, None]


class Modes(NamedTuple):
    """The last mode is the true law. A row of `switches` lacks the chance that a branch ends."""

    sources: list[Source]
    laws: list[list[MarkovModel]]  # by mode and source
    switches: FloatArray
    entries: int  # a branch begins in one of this many first modes
    memory_slots: int  # how long before a loss its cause may lie
    is_partial: bool  # some rare event is too slow for them


def sources_of(scenario: Scenario) -> list[Source]:
    """The processes that can be tilted. The others are replayed as the seed draws them."""
    processes, found = scenario.processes, []
    shared: dict[str, FloatArray] = {}
    for column, process in enumerate(processes):
        whole, frame = whole_fleet(process), frame_of(process, scenario.frame)
        own = np.eye(len(processes))[column]
        if isinstance(whole, FaultBursts):
            burst_slots = max(1, round(whole.burst_s / frame.slot_s))
            found.append(Source(_hit_terminals(whole, frame), own, burst_slots, whole.probability))
        elif isinstance(whole, Poisson):  # whose parts at the sites are independent
            found.append(Source(poisson_model([process.mean(scenario.frame)], np.eye(1)), own))
        elif isinstance(whole, Pmf | Markov | Mmpp):
            if isinstance(process, SiteTraffic):
                own = own * process.share(scenario.frame)
                if shared.setdefault(process.class_name, own) is not own:
                    shared[process.class_name] += own
                    continue
            model = whole.cut_model(frame) if isinstance(whole, Mmpp) else whole.markov_model(frame)
            found.append(Source(model, own))
    return [s for s in found if len(s.model.values) > 1 and len(s.model.probs) <= _MOST_PHASES]


def is_random(scenario: Scenario) -> bool:
    """Whether the seed makes a difference."""
    return bool(sources_of(scenario) or _jittered(scenario)) or has_untilted_chance(scenario)


def has_untilted_chance(scenario: Scenario) -> bool:
    """Whether a random process that is no source may, at its worst, empty a store unseen.

    Jitter shifts one round at most, so it does not count beside stores that hold several.
    """
    rounds_bits = sum(
        c.arrivals.usual_peak(scenario.frame) * c.key_bits for c in _jittered(scenario)
    )
    return _ROUNDS * rounds_bits > scenario.network.capacity_bits.min() or any(
        isinstance(whole := whole_fleet(process), Regimes)
        or (isinstance(whole, Markov | Mmpp) and len(whole.transitions) > _MOST_PHASES)
        or (
            isinstance(process, SiteTraffic) and process.is_split and not isinstance(whole, _TILTED)
        )
        for process in scenario.processes
    )


def with_supplies(scenario: Scenario, supplies: Iterable[Process]) -> Scenario:
    pairs = zip(scenario.stores, supplies, strict=True)
    stores = tuple(keys.model_copy(update={"supply": supply}) for keys, supply in pairs)
    same = scenario.with_routes(scenario.network.by_class)  # a scheduler's list follows the rates
    return same.model_copy(update={"links": stores} if scenario.links else {"keys": stores[0]})


def _jittered(scenario: Scenario) -> list[MessageClass]:
    return [c for c in scenario.classes if getattr(whole_fleet(c.arrivals), "jitter_s", 0)]


def _hit_terminals(faults: FaultBursts, frame: Frame) -> MarkovModel:
    """A Poisson number of faults in a slot, each on a cluster at random."""
    sizes = np.bincount(frame.cluster_of_terminal[frame.senders], minlength=frame.clusters)
    count = poisson_model([frame.slot_s / faults.mean_interval_s], np.eye(1))
    chances = dict(zip(count.values.tolist(), count.probs[0], strict=True))
    probs = np.zeros(1)
    for number in range(max(chances), -1, -1):  # Horner's rule, on the generating function
        probs = np.convolve(probs, np.bincount(sizes) / frame.clusters)
        probs[0] += chances.get(number, 0.0)
    return MarkovModel(np.flatnonzero(probs), probs[None, probs > 0], np.eye(1))


def regime_boxes(varies: BoolArray) -> FloatArray:
    """By mode, cycle and stage: the share of its range, at the long end, that a length is drawn in.

    A mode lengthens the degradation or the outage of one cycle, or both, or those of all cycles.
    """
    stages = np.array([[0, 1, 0], [0, 0, 1], [0, 1, 1]])
    cycles = np.vstack([np.eye(len(varies)), np.ones(len(varies))])
    chosen = np.unique([np.outer(*each) * varies for each in product(cycles, stages)], axis=0)
    return np.array([box**each for each in chosen if each.any() for box in _BOXES] or [1**varies])


def modes_for(
    scenario: Scenario,
    seldom_lost: BoolArray,
    usual_bits: FloatArray,
    most_slots: float,
    busy_slots: float = 0,
) -> Modes:
    """`usual_bits` is the key spent on each arrival. No tilt takes over `most_slots`.

    With `busy_slots` there are weaker tilts too, for busy stretches up to that long. They find
    what a scheduler's own token bucket loses, or a store that a replayed outage has nearly emptied.
    """
    sources, busy_slots = sources_of(scenario), min(busy_slots, most_slots / 2)
    true = [source.model for source in sources]
    every = list(_tilts(scenario, sources, seldom_lost, usual_bits, busy_slots))
    tilts = [tilt for tilt in every if tilt.most_slots <= most_slots]
    jumps = [
        [*true[:index], _flattened(model), *true[index + 1 :]]
        for index, model in enumerate(true)
        if any(((p > 0) & (p < _RARE)).any() for p in (model.probs, model.transitions))
    ]
    entries = len(tilts) + len(jumps)
    aftermath_slots = scenario.table.horizon.max() + max(map(_spell_slots, sources), default=0)
    stays = [tilt.stay_slots for tilt in tilts] + [1.5] * len(jumps)
    leaving = 1 / np.maximum(1.5, [*stays, *aftermath_slots * _AFTERMATHS])
    # From a tilt a branch may go on to a smaller demand on the same links.
    onward = np.zeros((len(leaving), len(leaving)))
    for (i, first), (j, then) in product(enumerate(tilts), repeat=2):
        onward[i, j] = first.cut == then.cut and then.demand_bits < first.demand_bits
    onward[:entries, entries] = np.maximum(1, onward[:entries].sum(axis=1))
    onward[:entries] /= onward[:entries].sum(axis=1, keepdims=True)
    onward[entries:-1, entries + 1 :] = np.diag(_AFTERMATHS[:-1] / _AFTERMATHS[1:])
    return Modes(
        sources,
        [tilt.laws for tilt in tilts] + jumps + [true] * len(_AFTERMATHS),
        np.diag(1 - leaving) + leaving[:, None] * onward,
        entries,
        math.ceil(max([0, *(tilt.most_slots for tilt in tilts)]) + 5 * aftermath_slots),
        len(tilts) < len(every) or 5 * aftermath_slots > most_slots,
    )


class _Tilt(NamedTuple):
    laws: list[MarkovModel]
    cut: int
    demand_bits: float
    stay_slots: float  # of a branch in it, in the mean
    most_slots: float  # that it takes to empty the store, or to pass all that is of interest


def _tilts(
    scenario: Scenario,
    sources: list[Source],
    seldom_lost: BoolArray,
    usual_bits: FloatArray,
    busy_slots: float,
) -> Iterator[_Tilt]:
    """For each link, and each node's links together: a tilt for each demand that crosses them."""
    network, table = scenario.network, scenario.table
    stars = [[node in ends for ends in network.ends] for node in network.nodes]
    pad_bits = network.key_use()
    for number, cut in enumerate(np.unique([*np.eye(len(network)), *stars], axis=0)):
        crossings = np.minimum.reduceat(pad_bits @ cut, network.first_route[:-1]) / table.otp_bits
        depth_bits = cut @ (network.capacity_bits + table.horizon.max() * scenario.mean_link_bits)
        # A scheduler that uses all the key holds the store at a level, which is no rare event.
        spent_bits = usual_bits * crossings @ scenario.mean_arrivals
        has_spare = spent_bits < _SPARE * cut @ scenario.mean_link_bits
        demands = _demands(scenario, seldom_lost, has_spare * seldom_lost.any() * usual_bits)
        demands = np.unique(demands * crossings, axis=0)
        for bits in demands[demands.any(axis=1)]:
            family, depth = (
                Family(scenario, sources, np.append(bits, -cut)),
                depth_bits + bits.max(),
            )
            if not family.per_value.any():
                continue
            demand_bits, theta = (
                float(bits @ scenario.mean_arrivals),
                family.root(_LEAST_NATS / depth),
            )
            if has_root := 0 < theta < math.inf:
                nats, rate = min(theta * depth, _DEEPEST_NATS), family.nats_per_slot(theta)
                most = nats + 4 * math.sqrt(2 * nats)  # a random walk's time, and four deviations
                stay = np.clip(nats, *_NATS_OF_A_STAY)
                yield _Tilt(family.laws(theta), number, demand_bits, stay / rate, most / rate)
            if busy_slots and np.array_equal(bits, seldom_lost * table.otp_bits * crossings):
                for weaker in (theta if has_root else 4 / abs(family.per_value).max()) * _WEAKER:
                    stay = _NATS_OF_A_STAY[1] / max(family.nats_per_slot(weaker), 1e-300)
                    if stay <= busy_slots:
                        yield _Tilt(family.laws(weaker), number, demand_bits, stay, 2 * stay)


def _demands(scenario: Scenario, seldom_lost: BoolArray, usual_bits: FloatArray) -> FloatArray:
    """Bits for each class's message, as classes are given up by their order or by their worth."""
    table = scenario.table
    kinds = [getattr(c.arrivals, "class_name", c.name) for c in scenario.classes]  # of all sites
    order = np.array([kinds.index(kind) for kind in kinds])
    ranks = -order, table.drop_weight / table.cheapest_bits, table.critical
    kept = [seldom_lost & (rank >= level) for rank in ranks for level in np.unique(rank)]
    costs = table.otp_bits, table.cheapest_bits
    return np.array([usual_bits, *(classes * bits for classes, bits in product(kept, costs))])


class Family:
    """The tilts by one demand. `worth` is the key that a unit of each column takes or brings."""

    def __init__(self, scenario: Scenario, sources: list[Source], worth: FloatArray) -> None:
        means = np.append(scenario.mean_arrivals, scenario.mean_link_bits)
        self._replayed_bits = float(worth @ (means * ~np.any([s.shares for s in sources], axis=0)))
        self._models = [source.model for source in sources]
        self.per_value = np.array([source.per_value @ worth for source in sources])

    def laws(self, theta: float) -> list[MarkovModel]:
        return [law for law, _ in map(_twisted, self._models, theta * self.per_value)]

    def growth(self, theta: float) -> float:
        """Per slot, of the log of the mean of exp(theta (demand - supply))."""
        rates = (rate for _, rate in map(_twisted, self._models, theta * self.per_value))
        return theta * self._replayed_bits + sum(rates)

    def nats_per_slot(self, theta: float) -> float:
        return (self.growth(1.01 * theta) - self.growth(0.99 * theta)) / 0.02 - self.growth(theta)

    def root(self, least: float) -> float:
        """The theta without growth: 0 if it is below `least`, infinite if the supply always keeps
        up. Demand outruns supply by x bits with a chance of about exp(-theta x) (Lundberg)."""
        from scipy.optimize import brentq

        most = _DEEPEST_NATS / abs(self.per_value[self.per_value != 0]).min(initial=math.inf)
        while abs(self.growth(least)) < 1e-13 and least < most:  # rounding hides the sign
            least *= 4
        if self.growth(least) > 0:
            return 0.0
        while self.growth(4 * least) <= 0:
            if (least := 4 * least) > most:
                return math.inf
        return float(brentq(self.growth, least, 4 * least, xtol=1e-6 * least))


def _twisted(model: MarkovModel, theta: float) -> tuple[MarkovModel, float]:
    """The law tilted by exp(theta value), and the log of that factor's growth per slot."""
    if not theta:
        return model, 0.0
    exponents = np.where(model.probs > 0, theta * model.values, -np.inf)
    tops = exponents.max(axis=1)
    probs = model.probs * np.exp(exponents - tops[:, None])
    logs = tops + np.log(probs.sum(axis=1))
    moves, root = model.transitions * np.exp((logs - logs.max()).clip(-100)), 1.0
    if len(moves) > 1:
        roots, vectors = np.linalg.eig(moves)
        root, vector = roots.real.max(), vectors[:, roots.real.argmax()]
        moves = moves * np.abs(vector).clip(1e-100)
    return MarkovModel(model.values, _rows(probs), _rows(moves)), logs.max() + math.log(root)


def _flattened(model: MarkovModel) -> MarkovModel:
    return MarkovModel(model.values, _rows(model.probs > _NEVER), _rows(model.transitions > 0))


def _rows(weights: FloatArray | BoolArray) -> FloatArray:
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float64)


def _spell_slots(source: Source) -> float:
    """The longest mean time that the process is away from its commonest phase."""
    moves = source.model.transitions
    away = np.arange(len(moves)) != source.model.phase_shares.argmax()
    slots = np.linalg.solve(np.eye(away.sum()) - moves[away][:, away], np.ones(away.sum()))
    return float(slots.max(initial=0)) + source.burst_slots
