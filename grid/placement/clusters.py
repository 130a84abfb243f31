"""Split a feeder into connected clusters by electrical distance."""

import networkx as nx
import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from grid.feeders.feeder import Feeder
from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.errors import InputError

MAX_HOSTS = 300  # keeps the siting LP small on a feeder with thousands of loads


def host_buses(feeder: Feeder, clusters: int) -> IntArray:
    """The buses that may take a DER: those with load, or all but the head if they are too few."""
    others = np.delete(np.arange(len(feeder.bus_names)), feeder.head)
    loaded = others[feeder.load_kw[others] > 0]
    hosts = loaded if len(loaded) >= clusters else others
    if len(hosts) < clusters:
        raise InputError(
            f"{feeder.name} has {len(hosts)} buses besides its head, too few for {clusters} "
            "clusters. Lower `clusters`, or list the DERs in grid.fleet.placement.file."
        )
    largest = np.argsort(-feeder.load_kw[hosts], kind="stable")[: max(MAX_HOSTS, clusters)]
    return np.sort(hosts[largest])


def cluster_buses(feeder: Feeder, hosts: IntArray, clusters: int) -> IntArray:
    """The cluster of every bus, numbered outwards from the head.

    The centres are balanced k-medoids of the hosts, by the impedance of the shortest path.
    A bus joins its nearest centre, as does every bus on the way there, so a cluster is connected.
    """
    buses = range(len(feeder.bus_names))
    impedance = nx.to_scipy_sparse_array(feeder.graph, buses, weight="impedance_pu")
    # This constructor narrows the indices to the 32 bits that older SciPy needs.
    graph = csr_matrix((impedance.data, impedance.indices, impedance.indptr), impedance.shape)
    distance = dijkstra(graph, indices=hosts)[:, hosts]
    centres = hosts[_medoids(distance, clusters)]
    centres = centres[np.argsort(feeder.distance_pu()[centres], kind="stable")].tolist()
    cells = nx.voronoi_cells(feeder.graph, set(centres), weight="impedance_pu")
    cluster_of_bus = np.empty(len(feeder.bus_names), np.int64)
    for cluster, centre in enumerate(centres):
        cluster_of_bus[list(cells[centre])] = cluster
    return cluster_of_bus


def _medoids(distance: FloatArray, count: int) -> list[int]:
    """Add centres greedily, then move one at a time while the cost falls.

    A cluster costs its size times its members' total distance from the centre. Distance alone
    would spend clusters on a few thin laterals and leave the trunk to the rest.
    """

    def best_beside(others: list[int]) -> tuple[int, float]:
        nearest = distance[others].min(axis=0, initial=np.inf)
        stays = (distance >= nearest).astype(float)  # by new centre and host
        totals = (1 - stays).sum(axis=1) * ((1 - stays) * distance).sum(axis=1)
        if others:
            member = np.eye(len(others))[distance[others].argmin(axis=0)]
            totals += ((stays @ member) * ((stays * nearest) @ member)).sum(axis=1)
        totals[others] = np.inf
        return int(totals.argmin()), float(totals.min())

    centres: list[int] = []
    total = np.inf
    for _ in range(count):
        centre, total = best_beside(centres)
        centres.append(centre)
    unmoved = 0
    while unmoved < count:
        centre, moved_total = best_beside(centres[1:])
        improved = moved_total < total * (1 - 1e-12)
        centres = [*centres[1:], centre if improved else centres[0]]
        total, unmoved = (moved_total, 0) if improved else (total, unmoved + 1)
    return centres
