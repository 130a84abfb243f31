"""Small feeders and scenarios of our own, and the outside data where it is present."""

import copy
from functools import cache
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from scipy import sparse

from grid.feeders.solving import quietly

SHARED_DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


def shared_file(name):
    path = SHARED_DATA / name
    if not path.exists():
        pytest.skip(f"needs outside data that is not distributed: ../shared/data/{name}")
    return path


def solver_at(feeder, buses, direction):
    """A solver, and the matrix of sources that inject `direction` at each of these buses."""
    nodes = feeder.nodes.bus[:, None] == np.asarray(buses)
    return feeder.solver(), sparse.csc_array(
        nodes / nodes.sum(axis=0) * np.asarray(direction, complex)
    )


def chain(buses=4, load_mw=0.2, max_i_ka=0.2, names=None):
    """A 10 kV line of 1 km sections of 0.5 + 0.4j ohm, with a load at each bus but the head."""
    net = copy.deepcopy(_chain(buses))
    net.bus["name"] = names or [f"b{i}" for i in range(buses)]
    net.line["max_i_ka"] = float(max_i_ka)
    net.load[["p_mw", "q_mvar"]] = load_mw, load_mw / 2
    return net


@cache
def _chain(buses):
    with quietly():
        net = pp.create_empty_network(add_stdtypes=False)
        pp.create_buses(net, buses, 10.0)
        pp.create_ext_grid(net, 0)
        ends = list(range(1, buses))
        pp.create_lines_from_parameters(net, range(buses - 1), ends, 1.0, 0.5, 0.4, 0.0, 0.2)
        pp.create_loads(net, ends, 0.0)
    return net
