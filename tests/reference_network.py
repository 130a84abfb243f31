"""A network message by message and key block by key block, with no code from the simulator."""

from collections import Counter, deque
from math import ceil


class Store:
    """Blocks of key, oldest first, each with the slot that made it."""

    def __init__(self, link, slot_ms):
        self.link, self.blocks = link, deque([[-1, link.start_bits]])
        self.lifetime = link.lifetime_s and round(link.lifetime_s * 1000) // int(slot_ms)
        self.spent = self.lost = 0

    @property
    def bits(self):
        return sum(bits for _, bits in self.blocks)

    def open(self, t, fresh):
        self.deficit = self.link.capacity_bits - self.bits
        self.noncritical_left = max(0, self.bits - self.link.reserve_bits)
        self.blocks.append([t, fresh])

    def cost(self, bits):
        size = self.link.key_size_bits or 1
        return ceil(bits / size) * size

    def can_pay(self, bits, critical):
        return self.cost(bits) <= min(self.bits, self.bits if critical else self.noncritical_left)

    def pay(self, bits, critical):
        self.spent += self.take(self.cost(bits))
        self.noncritical_left -= 0 if critical else self.cost(bits)

    def take(self, bits):
        left = bits
        for block in self.blocks:
            taken = min(block[1], left)
            block[1], left = block[1] - taken, left - taken
        return bits

    def close(self, t):
        while self.lifetime and self.blocks[0][0] <= t - self.lifetime:
            self.lost += self.blocks.popleft()[1]
        self.lost += self.take(max(0, self.bits - self.link.capacity_bits))


def simple_paths(links, node, goal, seen=()):
    if node == goal:
        yield ()
        return
    for number, link in enumerate(links):
        if node in link.between:
            (other,) = set(link.between) - {node}
            if other not in seen:
                for rest in simple_paths(links, other, goal, (*seen, node)):
                    yield (number, *rest)


class Plant:
    def __init__(self, scenario):
        self.classes = scenario.classes
        self.stores = [Store(link, scenario.slot_ms) for link in scenario.links]
        # The order among routes of equal length is the product's to choose.
        network = scenario.network
        self.routes = [
            [network.routes[r].links for r in network.routes_of(c)]
            for c in range(len(self.classes))
        ]
        for spec, routes in zip(self.classes, self.routes, strict=True):
            paths = set(simple_paths(scenario.links, *scenario.ends_of(spec)))
            assert set(routes) <= paths
            most = scenario.max_routes or 8
            assert list(map(len, routes))[:most] == sorted(map(len, paths))[:most]
        self.ages = [[] for _ in self.classes]
        self.debt = [0.0] * len(self.classes)
        self.sent = Counter()
        self.cost = 0.0

    def can_pay(self, c, route, aes):
        spec = self.classes[c]
        bits = spec.aes_key_bits if aes else spec.key_bits
        return all(self.stores[link].can_pay(bits, spec.critical) for link in route)

    def send(self, c, route, aes=False):
        """One message, if one waits and it can be paid for."""
        spec = self.classes[c]
        if not self.ages[c] or not self.can_pay(c, route, aes):
            return False
        for link in route:
            self.stores[link].pay(spec.aes_key_bits if aes else spec.key_bits, spec.critical)
        self.ages[c].pop(0)
        self.sent[c, route] += 1
        self.cost += aes * spec.aes_penalty
        return True


def run(trace, send, admits=lambda plant, c: True):
    scenario, plant = trace.scenario, Plant(trace.scenario)
    rows = zip(trace.link_supply_bits.tolist(), trace.arrivals.tolist(), strict=True)
    for t, (supply, arrivals) in enumerate(rows):
        waiting = list(map(len, plant.ages))
        for store, fresh in zip(plant.stores, supply, strict=True):
            store.open(t, fresh)
        send(plant)
        for store in plant.stores:
            store.close(t)
            store.deficit = store.link.capacity_bits - store.bits
        for c, spec in enumerate(plant.classes):
            left = plant.ages[c]
            plant.debt[c] = max(
                0.0, plant.debt[c] + spec.quota * arrivals[c] - (waiting[c] - len(left))
            )
            plant.ages[c] = [a + 1 for a in left if a < spec.deadline_ms // scenario.slot_ms]
            plant.ages[c] += [1] * (arrivals[c] if admits(plant, c) else 0)
            lost = len(left) + arrivals[c] - len(plant.ages[c])
            plant.cost += spec.delay_weight * waiting[c] + spec.drop_weight * lost
    return plant


def priority(plant):
    for c, routes in enumerate(plant.routes):
        for route in routes:
            while plant.send(c, route):
                pass


def fifo(plant):
    for _, c in sorted((-age, c) for c, ages in enumerate(plant.ages) for age in ages):
        if not any(plant.send(c, route) for route in plant.routes[c]):
            return


def dpp(V, sigma):
    def offers(plant, c):
        """(surplus, route, uses AES, worth per bit) for each route in its best mode, best first."""
        spec, found = plant.classes[c], []
        worth = V * (spec.drop_weight - spec.delay_weight) + plant.debt[c]
        for route in plant.routes[c]:
            stores = [plant.stores[link] for link in route]
            modes = [
                (
                    worth - V * nu - sum(s.deficit * s.cost(bits) for s in stores) / sigma**2,
                    route,
                    aes,
                    (worth - V * nu) / bits,
                )
                for nu, bits, aes in [
                    (0, spec.key_bits, False),
                    (spec.aes_penalty, spec.aes_key_bits, True),
                ]
                if bits
            ]
            found.append(max(modes, key=lambda mode: mode[0]))
        return sorted(found, key=lambda offer: -offer[0])

    def send(plant):
        for c in sorted(range(len(plant.classes)), key=lambda c: -offers(plant, c)[0][3]):
            for rank, (surplus, route, aes, _) in enumerate(offers(plant, c)):
                while (rank == 0 or surplus > 0) and plant.send(c, route, aes):
                    pass

    return send, lambda plant, c: offers(plant, c)[0][0] > 0
