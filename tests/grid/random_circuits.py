"""Small OpenDSS circuits drawn from a seed."""

import numpy as np


class RandomCircuit:
    """A tree of three-phase buses, a few ties, and then edits that rely on the active element."""

    def __init__(self, seed, balanced):
        self.rng = np.random.default_rng(seed)
        self.kv, self.loads, self.count = {"head": 11.0}, [], 0
        self.earthed = {"head"}  # the buses on which a load can be joined to the earth
        self.lines = ["clear", f"new circuit.c basekv=11 bus1=head pu={self.between(0.99, 1.04)}"]
        parts = [self.line, self.cable, self.jumper, self.series, self.transformer]
        parts += [self.three_winding, self.autotransformer, self.parallel, self.dead, self.shunt]
        if not balanced:
            parts += 2 * [self.open_delta, self.regulators, self.lateral, self.centre_tap]
        self.line("head")
        for _ in range(6):
            self.pick(parts)(self.pick([bus for bus, kv in self.kv.items() if kv == 11]))
        for _ in range(3):
            self.edit()
        self.lines += ["set voltagebases=[11 6.6 0.4 0.208]", "calcv", "set tolerance=1e-9"]
        self.lines += ["set maxiterations=100", "solve"]

    def text(self):
        return "\n".join(self.lines) + "\n"

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def between(self, low, high):
        return round(self.rng.uniform(low, high), 3)

    def new(self, kind, properties):
        self.count += 1
        self.lines.append(f"new {kind}.e{self.count} {properties}")
        return f"{kind}.e{self.count}"

    def bus(self, kv, earthed):
        """A new bus with a load on it."""
        name = f"b{len(self.kv)}"
        self.kv[name] = kv
        self.earthed |= {name} if earthed else set()
        conn = self.pick(["wye", "delta"]) if earthed else "delta"
        power = f"kw={self.between(20, 150)} pf={self.between(0.85, 1)}"
        model = self.pick([1, 2, 5])
        self.loads.append(
            self.new("load", f"bus1={name} kv={kv} conn={conn} model={model} {power}")
        )
        return name

    def beside(self, start):
        return self.bus(11, start in self.earthed)

    def line(self, start, end=None):
        ends = self.rng.permutation([start, end or self.beside(start)])
        length = self.pick([f"{self.between(0.2, 3)} units=km", f"{self.between(0.2, 2)} units=mi"])
        impedance = f"r1={self.between(0.1, 0.9)} x1={self.between(0.1, 0.5)} r0=1 x0=1.2"
        self.new("line", f"{ends[0]} {ends[1]} {impedance} length={length} normamps=150")

    def cable(self, start):
        matrices = "rmatrix=[.4|.1 .4|.1 .1 .4] xmatrix=[.2|.05 .2|.05 .05 .2]"
        charging = "cmatrix=[300|0 300|0 0 300]"
        self.new("line", f"{start} {self.beside(start)} {matrices} {charging} length=4")

    def jumper(self, start):
        how = self.pick(["switch=y", "r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0", "length=1e-5"])
        self.new("line", f"{start} {self.beside(start)} {how}")

    def series(self, start):
        kind, size = self.pick([("reactor", "r=0.1 x=2"), ("capacitor", "cuf=[3000]")])
        self.new(kind, f"bus1={start} bus2={self.beside(start)} {size}")

    def parallel(self, start):
        end = self.beside(start)
        self.line(start, end)
        self.line(start, end)
        third = self.beside(start)
        self.line(end, third)
        self.line(third, start)

    def dead(self, start):
        end = f"dead{self.count}"
        switch = self.new("line", f"{start} {end} switch=y")
        self.new("line", f"{end} {end}x")
        self.new("load", f"bus1={end}x kv=11 kw=50 conn=delta")
        self.lines.append(self.pick([f"open {switch} 1", f"open {switch} 2", f"disable {switch}"]))

    def shunt(self, start):
        kind, size = self.pick(
            [
                ("reactor", "kvar=200"),
                ("capacitor", "kvar=300"),
                ("generator", "kw=80 pf=0.95"),
                ("pvsystem", "pmpp=60 kva=70"),
            ]
        )
        self.new(kind, f"bus1={start} kv=11 conn=delta {size}")

    def transformer(self, start):
        near, far = self.pick([("delta", "wye"), ("delta", "delta"), ("wye", "delta")])
        end, neutral = self.bus(0.4, far == "wye"), ".1.2.3.4" * (near == "wye")
        windings = [
            f"bus={start}{neutral} conn={near} kv={self.pick([11, 10.5])} kva=400",
            f"bus={end} conn={far} kv=0.4 kva=400 tap={self.between(0.97, 1.03)}",
        ]
        first, second = self.rng.permutation(windings)
        core = self.pick(["", "%noloadloss=0.3 %imag=1"])
        self.new("transformer", f"xhl={self.between(2, 6)} {core} wdg=1 {first} wdg=2 {second}")

    def three_winding(self, start):
        buses = f"[{start} {self.bus(6.6, False)} {self.bus(0.4, True)}]"
        reactances = self.pick(["xhl=4 xht=6 xlt=3", "xhl=3 xht=3 xlt=6", "xhl=8 xht=3 xlt=4"])
        sizes = "conns=[delta delta wye] kvs=[11 6.6 0.4] kvas=[800 500 300]"
        self.new("transformer", f"windings=3 buses={buses} {sizes} {reactances}")

    def autotransformer(self, start):
        if start in self.earthed:
            sizes = "kvs=[11 6.6] kvas=[900 900] xhx=3"
            self.new("autotrans", f"buses=[{start} {self.bus(6.6, True)}] {sizes}")

    def open_delta(self, start):
        end = self.bus(11, False)
        for phase in (1, 3):
            buses = f"buses=[{start}.{phase}.2 {end}.{phase}.2] conns=[delta delta]"
            sizes = f"kvs=[11 11] kvas=[900 900] xhl=1 taps=[1 {self.between(1, 1.03)}]"
            self.new("transformer", f"phases=1 {buses} {sizes}")
        if self.pick([True, False]):
            self.new("line", f"phases=1 bus1={start}.2 bus2={end}.2 r1=1e-3 r0=1e-3 x1=0 x0=0")

    def regulators(self, start):
        if start in self.earthed:
            end = self.beside(start)
            for phase in (1, 2, 3):
                sizes = (
                    f"kvs=[6.351 6.351] kvas=[500 500] xhl=0.01 taps=[1 {self.between(1, 1.03)}]"
                )
                self.new("transformer", f"phases=1 buses=[{start}.{phase} {end}.{phase}] {sizes}")

    def lateral(self, start):
        if start in self.earthed:
            end, phases = f"lateral{self.count}", self.pick(["1", "2", "1.3", "3.2"])
            count = len(phases.split("."))
            self.new("line", f"phases={count} bus1={start}.{phases} bus2={end}.{phases} length=3")
            self.new("load", f"phases=1 bus1={end}.{phases[0]} kv=6.351 kw=40")

    def centre_tap(self, start):
        end = f"house{self.count}"
        buses = f"buses=[{start}.1.2 {end}.1.0 {end}.0.2] conns=[delta wye wye]"
        sizes = "kvs=[11 0.12 0.12] kvas=[25 25 25] xhl=2 xht=2 xlt=1.4"
        self.new("transformer", f"phases=1 windings=3 {buses} {sizes}")
        self.new("load", f"phases=1 bus1={end}.1.2 conn=delta kv=0.24 kw=15")

    def edit(self):
        load, kw = self.pick(self.loads), self.between(10, 200)
        self.lines.append(
            self.pick(
                [
                    f"set object={load}",
                    f"set element={load} loadmult=0.9",
                    f"? {load}.kw",
                    f"select {load}",
                    f"{load}.pf=0.9",
                    f"edit {load} pf=0.9\nget loadmult",
                    f"edit {load} pf=0.9\nset markercode=3",
                    "batchedit load..* pf=0.92",
                ]
            )
        )
        short = load.partition(".")[2]
        self.lines.append(self.pick([f"~ kw={kw}", f"m kw={kw}", f"kw={kw}", f"{short}.kw={kw}"]))
