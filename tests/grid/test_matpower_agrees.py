"""Generated cases, held to a solution of the bus equations that shares no code with the reader."""

import numpy as np
import pytest
import scipy.optimize

from grid import load_feeder
from lyapunov_qkd import InputError

PD, QD, GS, BS = 2, 3, 4, 5


def random_case(rng):
    """A meshed case with taps on either side, shifts, jumpers, and elements out of service."""
    count = int(rng.integers(3, 8))
    numbers = rng.permutation(40)[:count] + 1
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 11, 1, 1.1, 0.9], (count, 1))
    bus[:, 0], bus[:, 9] = numbers, rng.choice([0.4, 11, 11, 33], count) * (rng.random() > 0.1)
    bus[:, [PD, QD]] = rng.uniform(-0.1, 0.6, (count, 2))
    bus[:, [GS, BS]] = rng.uniform(0, 0.1, (count, 2)) * (rng.random((count, 2)) < 0.3)
    bus[:, 1] = [3, *rng.choice([1, 1, 1, 2], count - 1)]
    gen = [[numbers[0], 0, 0, 9, -9, rng.uniform(1, 1.04), 10, 1, 9, 0]]
    for at in rng.choice(numbers, 3):
        power, status = rng.uniform(0, 0.4, 2), rng.random() < 0.7
        gen.append([at, *power, 9, -9, rng.uniform(0.99, 1.02), 10, status, 9, 0])
    pairs = [(rng.integers(end), end) for end in range(1, count)]
    pairs += [rng.permutation(count)[:2] for _ in range(2)]
    branch = []
    for row, pair in enumerate(pairs):
        impedance = rng.uniform(0.02, 0.1, 2) * rng.choice([[1, 1], [1, 1], [0, 1], [1, 0]])
        charging, rating = rng.choice([0, 0.02, -0.01]), rng.choice([0, 5])
        tap, shift = rng.choice([0, 1, rng.uniform(0.97, 1.03)]), rng.choice([0, 0, 0, 1.5])
        status = row < count - 1 or rng.random() < 0.5
        ends = numbers[rng.permutation(pair)]
        branch.append([*ends, *impedance, charging, rating, 0, 0, tap, shift, status, -360, 360])
    return {"bus": rng.permutation(bus), "gen": rng.permutation(gen), "branch": np.array(branch)}


def written(case, rng):
    """The case as a file that ends in a few statements, which are also done to `case`."""
    lines = ["function mpc = generated", "mpc.baseMVA = 30/3;"]
    for name, table in case.items():
        cell, row = rng.choice([" ", ", ", "\t"]), rng.choice([";\n", "\n", "; ", "; % it's [x]\n"])
        rows = row.join(cell.join(map(repr, values)) for values in table.tolist())
        lines.append(f"mpc.{name} = [\n{rows}\n];")
    bus = case["bus"]
    for choice in rng.integers(9, size=3):
        if choice == 0:
            lines.append("k = 2^-1; mpc.bus(:, [PD QD]) = k * mpc.bus(:, PD:QD);")
            bus[:, [PD, QD]] /= 2
        elif choice == 1:
            lines.append("mpc.bus(end, 3:4) = [0.3 - 0.1 -0.05];")
            bus[-1, [PD, QD]] = 0.2, -0.05
        elif choice == 2:
            lines.append("if 1 > 2, mpc.bus(end, PD) = 9; else mpc.bus(1, PD) = .1; end")
            bus[0, PD] = 0.1
        elif choice == 3:
            lines.append(f"mpc.gen = [mpc.gen; {bus[1, 0]} 0.2 0 9 -9 1 10 1 9 0];")
            case["gen"] = np.vstack([case["gen"], [bus[1, 0], 0.2, 0, 9, -9, 1, 10, 1, 9, 0]])
        elif choice == 4:
            lines.append("mpc.bus(mpc.bus(:, BUS_TYPE) == PQ, ...\n QD) = 0;")
            bus[bus[:, 1] == 1, QD] = 0
        elif choice == 5:
            lines.append("%{\nmpc.bus(:, PD) = 0;\n%}\n% mpc.bus(:, PD) = 1;")
        elif choice == 6:
            lines.append("mpc.baseMVA = 2 * mpc.baseMVA; mpc.baseMVA = sqrt(5 * mpc.baseMVA);")
        elif choice == 7:
            lines.append("b = mpc.branch; b(:, BR_R) = b(:, BR_R) ./ 2; mpc.branch = b;")
            case["branch"][:, 2] /= 2
        elif rng.random() < 0.4:
            lines.append("mpc = scale_load(2, mpc);")
    return "\n".join(lines)


def solve(case, base_mva=10):
    """The input in kW, and each bus's voltage by number, or None if there is no solution."""
    bus, gen = case["bus"], case["gen"][case["gen"][:, 7] > 0]
    row = {number: i for i, number in enumerate(bus[:, 0])}
    admittance = np.diag(bus[:, GS] + 1j * bus[:, BS]) / base_mva
    for start, end, r, x, b, _, _, _, tap, shift, status, *_ in case["branch"]:
        f, t, y = row[start], row[end], status / complex(r, x)
        ratio = (tap or 1) * np.exp(1j * np.radians(shift))
        admittance[f, f] += (y + status * 0.5j * b) / abs(ratio) ** 2
        admittance[t, t] += y + status * 0.5j * b
        admittance[f, t] -= y / ratio.conjugate()
        admittance[t, f] -= y / ratio
    supplied, held = np.zeros(len(bus), complex), np.zeros(len(bus))
    for number, p, q, _, _, voltage, *_ in gen:
        supplied[row[number]] += complex(p, q)
        held[row[number]] = voltage * (bus[row[number], 1] != 1)
    slack = bus[:, 1] == 3

    def needed(voltage):
        return base_mva * voltage * np.conj(admittance @ voltage) + bus[:, PD] + 1j * bus[:, QD]

    def errors(parts):
        voltage = parts.view(complex)
        missing = needed(voltage) - supplied
        active = np.where(slack, voltage.imag, missing.real)
        return np.append(active, np.where(held > 0, np.abs(voltage) - held, missing.imag))

    voltage = scipy.optimize.root(errors, np.ones(len(bus), complex).view(float), tol=1e-12).x
    if np.abs(errors(voltage)).max() > 1e-8:
        return None
    voltage = voltage.view(complex)
    names = [f"{number:g}" for number in bus[:, 0]]
    return 1e3 * needed(voltage)[slack].real.item(), dict(zip(names, abs(voltage), strict=True))


def check(seed, folder):
    rng = np.random.default_rng(seed)
    case, path = random_case(rng), folder / "generated.m"
    path.write_text(text := written(case, rng))
    solution = solve(case)
    if "scale_load" in text or solution is None:
        with pytest.raises(InputError, match="scale_load" if "scale_load" in text else "converge"):
            load_feeder(path)
        return
    feeder = load_feeder(path)
    input_kw, voltage_pu = solution
    assert feeder.base.input_kw == pytest.approx(input_kw, abs=0.05)
    assert feeder.voltage_pu == pytest.approx(voltage_pu, abs=1e-6)


@pytest.mark.parametrize("seed", range(1000, 1012))
def test_a_generated_case_agrees_with_the_bus_equations_or_is_refused(seed, tmp_path):
    check(seed, tmp_path)
