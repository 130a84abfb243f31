"""What the tests of the static and the exact oracle share."""

import highspy
import numpy as np

from lyapunov_qkd import load_scenario, simulate
from lyapunov_qkd.estimates import estimate
from oracle.certificate import check_certificate
from oracle.solving.highs import write_mps

AES = {"classes.Bulk.aes_key_bits": 1, "classes.Bulk.aes_penalty": 0.5}
BINDING = {"classes.Bulk.quota": 0.79}
CONFLICTING = {"classes.Urgent.quota": 0.97, "classes.Bulk.quota": 0.72}
# Changes to tiny, J* and the static value, from an independent reference solution.
WORKED = [
    ({}, 0.555095, 2.2185),
    ({"keys.capacity_bits": 48}, 0.465542, 2.2185),
    ({"keys.reserve_bits": 4}, 0.565842, 2.2185),
    (AES, 0.299107, 1.9749),
    (BINDING, 1.381387, None),
    (CONFLICTING, None, None),
]


def tiny(*changes):
    return load_scenario("tiny").override({k: v for part in changes for k, v in part.items()})


def pmf(chances):
    return {"kind": "pmf", "values": list(chances), "probs": list(chances.values())}


def sequence(*values):
    return {"kind": "sequence", "values": values}


def markov(transitions, *states):
    listed = [{"values": list(state), "probs": list(state.values())} for state in states]
    return {"kind": "markov", "states": listed, "transitions": transitions}


def simulated(scenario, scheduler, runs=20, **parameters):
    """The cost and each class's delivered share, with 99.9% intervals."""
    done = [simulate(scenario, scheduler, seed=seed, **parameters) for seed in range(runs)]
    shares = {
        name: estimate([r.classes[name].served / r.classes[name].arrived for r in done], 0.999)
        for name in scenario.table.names
    }
    return estimate([run.cost for run in done], 0.999), shares


def assert_reproduces(bound, scenario, scheduler, edge=1e-4, **parameters):
    """`edge` allows for the start and the end of a finite run."""
    cost, shares = simulated(scenario, scheduler, **parameters)
    assert cost.half_width < 0.05 * bound.cost
    assert cost.low - edge <= bound.cost <= cost.high + edge
    for name, share in bound.delivered_share.items():
        assert shares[name].low - edge <= share <= shares[name].high + edge


def is_valid(certificate, scenario, value=None, **evidence):
    """Whether a certificate holds after these changes to it."""
    changed = {"evidence": {**certificate.evidence, **evidence}}
    changed["value"] = certificate.value if value is None else value
    return check_certificate(certificate.model_copy(update=changed), scenario).valid


def value_through_mps(problem, folder):
    write_mps(problem, folder / "model.mps")
    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(folder / "model.mps"))
    solver.run()
    return np.float64(solver.getObjectiveValue())
