"""Schedulers and scenarios whose truth is known by construction."""

from dataclasses import dataclass, field
from pathlib import Path

from analysis.verification.loads import at_load
from analysis.verification.results import Verdict
from analysis.verification.runner import verify
from lyapunov_qkd.scenario.loading import load_scenario
from lyapunov_qkd.schedulers.base import Scheduler, compiled
from lyapunov_qkd.schedulers.registry import get_scheduler
from tests.verification.broken import IgnoresDebt, WastesKey

FAULTS = Path(__file__).parent / "faults"


def pmf(values, probs):
    return {"kind": "pmf", "values": values, "probs": probs}


def ample(quota=0.0, arrivals=None):
    """Key never lacks, so J* is 0.05 and refusing a share x adds 0.45 x."""
    only = {"name": "A", "critical": True, "deadline_ms": 100, "key_bits": 1, "quota": quota}
    only |= {"delay_weight": 0.1, "drop_weight": 1, "arrivals": arrivals or pmf([0, 1], [0.5, 0.5])}
    keys = {"capacity_bits": 4, "initial_bits": 4, "supply": pmf([2, 3], [0.5, 0.5])}
    return load_scenario({"name": "ample", "duration_s": 3600, "classes": [only], "keys": keys})


@compiled
class Thins(Scheduler):
    """Refuses, evenly, the share min(1, floor + scale / V^power), to within 1 / steps."""

    V: float = 1.0
    floor: float = 0.0
    scale: float = 0.0
    power: float = 1.0
    steps: int = 2**40

    def setup(self, scenario):
        self.stride = round(self.steps * min(1, self.floor + self.scale / self.V**self.power))
        self.carried = 0

    def send(self, slot):
        slot.send_otp[0] = slot.queue[0]

    def admit(self, slot):
        self.carried += self.stride * slot.arrivals[0]
        slot.refuse[0] = self.carried // self.steps
        self.carried %= self.steps


class ThinsByW(Thins):
    """Refuses 1 / W, and has no other weight."""

    W: float = 4.0

    def setup(self, scenario):
        self.stride, self.carried = round(self.steps * min(1, 1 / self.W)), 0

    @classmethod
    def parameter_names(cls):
        return ("W",)


ThinsByW.is_compiled = True


@compiled
class Waits(Scheduler):
    """Admits only once U is above min(V^power, slope V) + patience, so U levels off there."""

    V: float = 0.0
    power: float = 1.0
    slope: float = 1e9
    patience: float = 0.0

    def setup(self, scenario):
        self.threshold = min(self.V**self.power, self.slope * self.V) + self.patience

    def send(self, slot):
        slot.send_otp[0] = slot.queue[0]

    def admit(self, slot):
        slot.refuse[0] = 0 if slot.virtual_queue[0] > self.threshold else slot.arrivals[0]


class Simple(Scheduler):
    def send(self, slot):
        slot.send_otp[0] = slot.queue[0]


class KeepsItsOwnDebt(Simple):
    """Meets any quota, after a start-up of millions of slots."""

    def setup(self, scenario):
        self.owed = 0

    def admit(self, slot):
        slot.refuse[0] = slot.arrivals[0] if self.owed < 10**6 else 0
        self.owed += int(slot.refuse[0])


class WakesLate(Simple):
    def admit(self, slot):
        slot.refuse[0] = slot.arrivals[0] if slot.t < 10**7 else 0


def is_early(slot):
    return slot.t < 10**7


class AsksTheTime(Simple):
    def admit(self, slot):
        slot.refuse[0] = slot.arrivals[0] if is_early(slot) else 0


class CountsDown(Simple):
    def setup(self, scenario):
        self.left = 10**7

    def admit(self, slot):
        slot.refuse[0] = slot.arrivals[0] if self.left else 0
        self.left = max(0, self.left - 1)


class BareV(Simple):
    """Refuses 1 / V, but V has no annotation and so is no parameter."""

    V = 4

    def setup(self, scenario):
        self.seen = 0

    def admit(self, slot):
        self.seen = (self.seen + int(slot.arrivals[0])) % int(self.V)
        slot.refuse[0] = slot.arrivals[0] * (self.seen == 0)


class WeightsByClass(Simple):
    """Holds U near the square of its weight, so the backlog is not of that order."""

    weights: tuple[float, ...] = (2.0,)

    def admit(self, slot):
        slot.refuse[0] = 0 if slot.virtual_queue[0] > self.weights[0] ** 2 else slot.arrivals[0]


class TossesACoin(Simple):
    """Delivers half on average and never reads U, which at a quota of 0.5 has no drift."""

    def admit(self, slot):
        slot.refuse[0] = slot.arrivals[0] * (slot.fresh_bits % 2)


@dataclass(frozen=True)
class Known:
    """`open` marks a truth that no run within these options could show."""

    name: str
    truth: bool
    claim: str
    scenario: object
    policy: object
    options: dict = field(default_factory=dict)
    open: bool = False
    slow: bool = False

    @property
    def right(self):
        return Verdict.SUPPORTED if self.truth else Verdict.REFUTED

    def result(self, **options):
        return verify(self.scenario, self.policy, self.claim, **self.options | options).claims[0]


def store_of(bits):
    return load_scenario("tiny").override({"keys.capacity_bits": bits})


FREE, HALF = ample(), ample(0.5)
DPP = get_scheduler("dpp", sigma=4, V=8)
ON_OFF = {
    "kind": "markov",
    "states": [{"values": [0], "probs": [1]}, {"values": [5], "probs": [1]}],
    "transitions": [[0.9, 0.1], [0.1, 0.9]],
}
MARKOV = store_of(400).override({"keys.supply": ON_OFF})
CYCLIC = store_of(60).override({"keys.supply": {"kind": "sequence", "values": [0] * 5 + [5] * 5}})
POISSON, PURE_QUOTA = FAULTS / "poisson.yaml", FAULTS / "pure-quota.yaml"
SMALL_QUOTA = load_scenario(PURE_QUOTA).override(
    {"keys.capacity_bits": 1000, "keys.initial_bits": 1000}
)
ROOMY = {"keys.capacity_bits": 8000, "keys.initial_bits": 4000}
FLOOR, LATE = Thins(floor=0.03, scale=30), Thins(scale=2000)
SLOWER, WIDE = Thins(scale=1, power=0.8), {"V": [4096, 16384, 65536]}
GAP, BACKLOG = "cost-gap", "backlog-scaling"

KNOWN = [
    Known("1 / V", True, GAP, FREE, Thins(scale=1), {"V": [2, 8, 32]}),
    Known("1 / V^2", True, GAP, FREE, Thins(scale=1, power=2), slow=True),
    Known("min(1, 2000 / V)", True, GAP, FREE, LATE, open=True),
    Known("min(1, 2000 / V), at larger V", True, GAP, FREE, LATE, WIDE),
    Known("min(1, 2000 / V), B = 1000", True, GAP, FREE, LATE, WIDE | {"B": 1000}),
    Known("min(1, 2000 / V), B = 800", False, GAP, FREE, LATE, WIDE | {"B": 800}),
    Known("0.03 + 30 / V", False, GAP, FREE, FLOOR, open=True),
    Known("0.03 + 30 / V, at low V", False, GAP, FREE, FLOOR, {"V": [32, 64, 128, 512]}, open=True),
    Known("0.03 + 30 / V, B = 100", False, GAP, FREE, FLOOR, WIDE | {"B": 100}),
    Known("V^-0.8", False, GAP, FREE, SLOWER, open=True),
    Known("V^-0.8, B = 1", False, GAP, FREE, SLOWER, {"B": 1, "V": [256]}),
    Known("1 / W", True, GAP, FREE, ThinsByW(), open=True),
    Known("1 / W, named", True, GAP, FREE, ThinsByW(), {"weight": "W", "V": [2, 8, 32]}),
    Known("1 / V, not annotated", True, GAP, FREE, BareV(), {"V": [4, 256]}, open=True),
    Known("priority with ample key", True, GAP, FREE, "priority"),
    Known("priority on tiny", False, GAP, "tiny", "priority"),
    Known("dpp, 186 bits", True, GAP, store_of(186), DPP, slow=True),
    Known("dpp, 187 bits", True, GAP, store_of(187), DPP, slow=True),
    Known("dpp, Markov supply", True, GAP, MARKOV, DPP),
    Known("dpp, cyclic supply", True, GAP, CYCLIC, DPP, slow=True),
    Known("dpp, Poisson", True, GAP, POISSON, "dpp", slow=True),
    Known(
        "wasted key, B = 5",
        False,
        GAP,
        "stationary",
        WastesKey(sigma=4),
        {"B": 5, "V": [16]},
        slow=True,
    ),
    Known("U of order V", True, BACKLOG, HALF, Waits(), {"V": [4, 16, 64]}),
    Known("U of order V^1.2", False, BACKLOG, HALF, Waits(power=1.2), {"V": [16, 64, 256]}, True),
    Known("V^2, then 50 V", True, BACKLOG, HALF, Waits(power=2, slope=50), {"V": [2, 4, 8]}, True),
    Known("U of order W^2", False, BACKLOG, HALF, WeightsByClass(), open=True),
    Known("a miss at every V", False, BACKLOG, HALF, Thins(floor=0.6), slow=True),
    Known("a pure quota", True, "stability", SMALL_QUOTA, "dpp"),
    Known("a pure quota", True, "quotas", SMALL_QUOTA, "dpp"),
    Known("a pure quota, V vast", True, "stability", PURE_QUOTA, "dpp", open=True),
    Known("a pure quota, V vast", True, "quotas", PURE_QUOTA, "dpp", open=True),
    Known("a weight not called V", True, "stability", HALF, Waits(patience=300)),
    Known("a vast weight not called V", True, "quotas", HALF, Waits(patience=1e7), open=True),
    Known("its own debt", True, "quotas", HALF, KeepsItsOwnDebt(), open=True, slow=True),
    Known("wakes late", True, "quotas", HALF, WakesLate(), open=True, slow=True),
    Known("wakes late, by a function", True, "quotas", HALF, AsksTheTime(), open=True),
    Known("wakes after a countdown", True, "quotas", HALF, CountsDown(), open=True),
    Known("share 0.502", True, "stability", HALF, Thins(floor=0.498, steps=500)),
    Known("share 0.498", False, "quotas", HALF, Thins(floor=0.502, steps=500)),
    Known("share 0.4995, simulated", False, "quotas", HALF, Thins(floor=0.5005), open=True),
    Known("a coin", False, "stability", HALF, TossesACoin(), open=True, slow=True),
    Known("ignores U", False, "stability", "stationary", IgnoresDebt(sigma=4, V=8), slow=True),
    Known("dpp, binding quota", True, "quotas", "stationary", DPP),
    Known(
        "load 1",
        False,
        "stability",
        at_load(load_scenario("stationary").override(ROOMY), 1),
        DPP,
        slow=True,
    ),
    Known("Poisson", True, "drift-bound", POISSON, "dpp"),
    Known("priority on tiny", True, "drift-bound", "tiny", "priority"),
]
