"""An interior-point method for LPs in which groups share out rows that lie along a line.

    minimise    sum_j cost_j x_j                      over x >= 0
    subject to  sum_{j in g} x_j = size_g             for each group g
                sum_{j uses r} use_j x_j <= limit_r     (price p_r)

Each option uses one row, or one *bundle* of rows, as a route does. A group's rows lie close
together, apart from a few rows at the end.
With the groups eliminated, Newton's system is a narrow band with a border, so a step of
Mehrotra's predictor-corrector method takes linear time. General solvers do not see this.
Nothing here is trusted: the prices are valued afresh, and the amounts go through the key store.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import kernel
from oracle.solving.limits import has_passed

NO_ROW = -1  # indexes a spare last element of each array over rows, whose price stays 0
_MOST_STEPS = 200
_TO_BOUNDARY = 0.995
_BOLD_ROWS, _BOLD_STEPS, _BOLD_GAP, _BOLD_TO_BOUNDARY = 300, 30, 1e-5, 0.85
# Sums in any order, and no test for division by zero, so that loops are vectorised.
_fast = partial(kernel, error_model="numpy", fastmath={"reassoc", "contract"})


class BandedLp(NamedTuple):
    """The LP above, as arrays.

    Group g has the options `starts[g]` to `starts[g + 1]`.

    Bundles are numbered after the rows, and arrays over rows have room for them. One unit of
    bundle k is `part_use` of each `part_row` from `first_part[k]` to `first_part[k + 1]`.
    """

    starts: IntArray
    size: FloatArray
    cost: FloatArray
    row: NDArray[np.int32]
    use: FloatArray
    limit: FloatArray
    first_part: IntArray
    part_row: IntArray
    part_use: FloatArray


class _Point(NamedTuple):
    """Amounts and their reduced costs, then the rows' slacks and prices; or a step in them."""

    x: FloatArray
    z: FloatArray
    slack: FloatArray
    price: FloatArray


def solve(
    program: BandedLp, guess: FloatArray, gap: float, floor: float, deadline: float
) -> tuple[FloatArray, FloatArray]:
    """Iterate from the prices `guess` > 0 until the error is under `gap` * (cost + `floor`).

    `deadline` is a time on the monotonic clock. It returns the amounts and the best prices.
    """
    point = _start(program, guess)
    step = _Point(*(np.zeros_like(vector) for vector in point))
    band, spans = _band_starts(program)
    rows = len(guess)
    factor, weight = np.empty(band[-1]), np.empty_like(point.x)
    pairs, best_prices, lower = len(point.x) + len(guess), np.zeros(len(guess)), -np.inf
    # A small LP gains nothing from bold steps, and one with routes gets a worse plan.
    bold_steps = _BOLD_STEPS if rows >= _BOLD_ROWS and not len(program.part_row) else 0
    products = np.inf
    for count in range(_MOST_STEPS):
        before = products
        residual, cost, dual, products = _assess(program, point, weight)
        if dual > lower:
            best_prices, lower = point.price[:rows].copy(), dual
        allowed = gap * (abs(cost) + floor)
        error = products + float(np.abs(residual[:rows]) @ (point.price[:rows] + guess))
        stalled = 0.9 * before < products <= allowed  # a row with no key would let prices run away
        if error <= allowed or products <= 1e-3 * allowed or stalled or has_passed(deadline):
            break
        _normal_matrix(program, point, weight, band, spans, factor)
        _cholesky(band, factor)
        newton = program, point, weight, band, factor, residual, step
        primal, dual_step = _newton_step(*newton, 0.0, 0.0)
        reached = _products_after(point, step, min(primal, 1.0), min(dual_step, 1.0))
        target = min(max((reached / products) ** 3, 1e-4), 0.3) * products / pairs
        lengths = _newton_step(*newton, target, min(primal, dual_step, 1.0) ** 0.5)
        if not np.isfinite(step.price).all():
            break
        if count < bold_steps and min(lengths) < 0.8 and products > _BOLD_GAP * abs(cost):
            _advance_boldly(program, point, step, *(min(1.0, 2 * length) for length in lengths))
        else:
            for vector, change, length in zip(point, step, lengths * 2, strict=True):
                change *= min(1.0, _TO_BOUNDARY * length)
                vector += change
    return point.x, best_prices


def priced_options(program: BandedLp, prices: FloatArray) -> FloatArray:
    """Each option's cost, with what it uses at these prices by row."""
    price = np.append(prices, np.zeros(len(program.first_part)))
    _price_bundles(program, price)
    return np.asarray(program.cost + program.use * price[program.row])


def value_of(program: BandedLp, prices: FloatArray, priced: FloatArray) -> float:
    """The dual value of prices by row, given their `priced_options`."""
    least = np.minimum.reduceat(priced, program.starts[:-1])
    return float(program.size @ least - program.limit @ prices)


def _start(program: BandedLp, guess: FloatArray) -> _Point:
    """Dual feasible and well centred; only the rows' limits may be broken."""
    counts, price = np.diff(program.starts), np.append(guess, np.zeros(len(program.first_part)))
    _price_bundles(program, price)
    priced = priced_options(program, guess)
    z = priced - np.repeat(np.minimum.reduceat(priced, program.starts[:-1]), counts)
    even = np.repeat(program.size / counts, counts)
    product = max(float((even * priced).mean()), float((program.limit * guess).mean()), 1e-12)
    z += product / even
    x = product / z
    x *= np.repeat(program.size / np.add.reduceat(x, program.starts[:-1]), counts)
    return _Point(x, z, np.append(product / guess, 0.0), price)


@_fast
def _price_bundles(program: BandedLp, prices: FloatArray) -> None:
    """Fill in each bundle's price from those of its rows."""
    for k in range(len(program.first_part) - 1):
        total = 0.0
        for part in range(program.first_part[k], program.first_part[k + 1]):
            total += program.part_use[part] * prices[program.part_row[part]]
        prices[len(program.limit) + k] = total


@_fast
def _open_bundles(program: BandedLp, amounts: FloatArray) -> None:
    """Move each bundle's amount to its rows."""
    for k in range(len(program.first_part) - 1):
        bundle = len(program.limit) + k
        for part in range(program.first_part[k], program.first_part[k + 1]):
            amounts[program.part_row[part]] += program.part_use[part] * amounts[bundle]
        amounts[bundle] = 0.0


@_fast
def _band_starts(program: BandedLp) -> tuple[IntArray, IntArray]:
    """Row r of the matrix is stored, up to its diagonal, in `band[r]` to `band[r + 1]`.

    Also each group's lowest row, its last but one, and its last; but NO_ROW for a plain group,
    whose options use single rows in rising order.
    """
    starts, row, rows = program.starts, program.row, len(program.limit)
    first, spans = np.arange(rows), np.full((len(starts) - 1, 3), NO_ROW)
    used = np.empty(rows, np.int64)
    seen_in = np.full(rows, -1)
    for g in range(len(starts) - 1):
        count, plain = 0, True
        for j in range(starts[g], starts[g + 1]):
            k = row[j] - rows
            plain &= k < 0 and (j == starts[g] or row[j] >= row[j - 1] >= 0 or row[j] == NO_ROW)
            parts = range(program.first_part[k], program.first_part[k + 1]) if k >= 0 else range(1)
            for part in parts:
                r = program.part_row[part] if k >= 0 else row[j]
                if r != NO_ROW and seen_in[r] != g:
                    seen_in[r], used[count] = g, r
                    count += 1
        lowest, before, last = rows, NO_ROW, NO_ROW
        for r in used[:count]:
            lowest, before, last = min(lowest, r), max(before, min(last, r)), max(last, r)
        for r in used[:count]:
            first[r] = min(first[r], lowest)
        if not plain:
            spans[g, 0], spans[g, 1], spans[g, 2] = lowest, before, last
    band = np.zeros(rows + 1, np.int64)
    for r in range(rows):
        band[r + 1] = band[r] + r - first[r] + 1
    return band, spans


@_fast
def _assess(
    program: BandedLp, point: _Point, weight: FloatArray
) -> tuple[FloatArray, float, float, float]:
    """The rows' residuals, the cost, the dual value and the sum of complementary products."""
    starts, size, cost, row, use, limit = program[:6]
    x, z, slack, price = point
    residual = np.zeros(len(price))
    primal = dual = products = 0.0
    for g in range(len(size)):
        least = np.inf
        for j in range(starts[g], starts[g + 1]):
            residual[row[j]] -= use[j] * x[j]
            least = min(least, cost[j] + use[j] * price[row[j]])
            primal += cost[j] * x[j]
            products += x[j] * z[j]
            weight[j] = x[j] / z[j]
        dual += size[g] * least
    _open_bundles(program, residual)
    for r in range(len(limit)):
        residual[r] += limit[r] - slack[r]
        dual -= limit[r] * price[r]
        products += slack[r] * price[r]
    return residual, primal, dual, products


@_fast
def _normal_matrix(
    program: BandedLp,
    point: _Point,
    weight: FloatArray,
    band: IntArray,
    spans: IntArray,
    matrix: FloatArray,
) -> None:
    """Each group adds the weighted covariance of its options' uses of the rows.

    The heaviest option is kept apart, so that no large terms cancel. A plain group has few options,
    and goes by their pairs.
    """
    starts, row, use, rows = program.starts, program.row, program.use, len(program.limit)
    squares, light, heavy = np.zeros(len(point.price)), np.zeros(rows + 1), np.zeros(rows + 1)
    matrix[:] = 0.0
    for r in range(rows):
        matrix[band[r + 1] - 1] = point.slack[r] / point.price[r]
    for g in range(len(starts) - 1):
        total, heaviest = 0.0, starts[g]
        for j in range(starts[g], starts[g + 1]):
            total += weight[j]
            if weight[j] > weight[heaviest]:
                heaviest = j
        others = 0.0
        for j in range(starts[g], starts[g + 1]):
            others += weight[j] if j != heaviest else 0.0
        if spans[g, 0] != NO_ROW:
            for j in range(starts[g], starts[g + 1]):
                amount, into = weight[j] * use[j], heavy if j == heaviest else light
                squares[row[j]] += amount * use[j] * (others / total if j == heaviest else 1.0)
                k = row[j] - rows
                if k < 0:
                    into[row[j]] += amount
                    continue
                for part in range(program.first_part[k], program.first_part[k + 1]):
                    into[program.part_row[part]] += program.part_use[part] * amount
            _subtract_mean(band, spans[g, 0], spans[g, 1], spans[g, 2], light, heavy, total, matrix)
            continue
        for j in range(starts[g], starts[g + 1]):
            if row[j] == NO_ROW:
                break
            diagonal, share = band[row[j] + 1] - 1, weight[j] * use[j] / total
            matrix[diagonal] += share * use[j] * (others if j == heaviest else total - weight[j])
            for i in range(starts[g], j):
                both = 2.0 if row[i] == row[j] else 1.0
                matrix[diagonal - row[j] + row[i]] -= both * share * weight[i] * use[i]
    for r in range(rows):
        matrix[band[r + 1] - 1] += squares[r]
    for k in range(len(program.first_part) - 1):
        for part in range(program.first_part[k], program.first_part[k + 1]):
            r, amount = program.part_row[part], squares[rows + k] * program.part_use[part]
            for other in range(program.first_part[k], program.first_part[k + 1]):
                s = program.part_row[other]
                if s <= r:
                    matrix[band[r + 1] - 1 - r + s] += amount * program.part_use[other]


@_fast
def _subtract_mean(
    band: IntArray,
    lowest: int,
    before: int,
    last: int,
    light: FloatArray,
    heavy: FloatArray,
    total: float,
    matrix: FloatArray,
) -> None:
    """Subtract ((light + heavy)^2 - heavy^2) / total, as outer products, and clear the two."""
    stop = max(before + 1, lowest)
    for place in range(lowest, stop + 1):
        r = place if place < stop else last
        if light[r] != 0.0 or heavy[r] != 0.0:
            base, own, both = band[r + 1] - 1 - r, light[r] / total, (light[r] + heavy[r]) / total
            for s in range(lowest, place):
                matrix[base + s] -= both * light[s] + own * heavy[s]
            matrix[base + r] -= both * light[r] + own * heavy[r]
    light[lowest:stop] = heavy[lowest:stop] = light[last] = heavy[last] = 0.0


@_fast
def _cholesky(band: IntArray, matrix: FloatArray) -> None:
    for r in range(len(band) - 1):
        base = band[r + 1] - 1 - r
        first, original = band[r] - base, matrix[base + r]
        for s in range(first, r + 1):
            other = band[s + 1] - 1 - s
            shared = max(first, band[s] - other)
            mine, theirs = matrix[base + shared : base + s], matrix[other + shared : other + s]
            value = matrix[base + s]
            for k in range(len(mine)):
                value -= mine[k] * theirs[k]
            if s < r:
                matrix[base + s] = value / matrix[other + s]
            else:  # a pivot lost to rounding freezes its price for this step
                matrix[base + r] = np.sqrt(value) if value > 1e-15 * abs(original) else 1e100


@_fast
def _substitute(band: IntArray, factor: FloatArray, values: FloatArray) -> None:
    for r in range(len(band) - 1):
        base, value = band[r + 1] - 1 - r, values[r]
        for s in range(band[r] - base, r):
            value -= factor[base + s] * values[s]
        values[r] = value / factor[base + r]
    for r in range(len(band) - 2, -1, -1):
        base = band[r + 1] - 1 - r
        values[r] /= factor[base + r]
        for s in range(band[r] - base, r):
            values[s] -= factor[base + s] * values[r]


@_fast
def _newton_step(
    program: BandedLp,
    point: _Point,
    weight: FloatArray,
    band: IntArray,
    factor: FloatArray,
    residual: FloatArray,
    step: _Point,
    target: float,
    correction: float,
) -> tuple[float, float]:
    """Aim every product at `target`, less `correction` times that of the step now in `step`.

    Returns how far the amounts and the prices can go along the new step.
    """
    x, z, slack, price = point
    dx, dz, dslack, dprice = step
    rows = len(band) - 1
    for r in range(rows):
        dslack[r] = (target - correction * dslack[r] * dprice[r]) / price[r] - slack[r]
        dprice[r] = dslack[r] - residual[r]
    dprice[rows:] = 0.0
    for j in range(len(x)):
        dx[j] = (target - correction * dx[j] * dz[j]) / z[j] - x[j]
        dz[j] = 0.0
    _balance_groups(program, weight, dx, dz)
    for j in range(len(x)):
        dprice[program.row[j]] += program.use[j] * dx[j]
    _open_bundles(program, dprice)
    _substitute(band, factor, dprice)
    _price_bundles(program, dprice)
    dprice[-1] = 0.0
    for j in range(len(x)):
        change = program.use[j] * dprice[program.row[j]]
        dz[j] += change
        dx[j] -= weight[j] * change
    _balance_groups(program, weight, dx, dz)
    primal = dual = 1e-3
    for r in range(rows):
        dslack[r] -= slack[r] / price[r] * dprice[r]
        primal, dual = max(primal, -dslack[r] / slack[r]), max(dual, -dprice[r] / price[r])
    for j in range(len(x)):
        if -dx[j] > primal * x[j]:
            primal = -dx[j] / x[j]
        if -dz[j] > dual * z[j]:
            dual = -dz[j] / z[j]
    return 1 / primal, 1 / dual


@_fast
def _balance_groups(program: BandedLp, weight: FloatArray, dx: FloatArray, dz: FloatArray) -> None:
    """Shift each group's reduced costs until its amounts keep their sum."""
    starts = program.starts
    for g in range(len(starts) - 1):
        total, excess, heaviest = 0.0, 0.0, starts[g]
        for j in range(starts[g], starts[g + 1]):
            total += weight[j]
            excess += dx[j]
            if weight[j] > weight[heaviest]:
                heaviest = j
        shift, moved = excess / total, 0.0
        for j in range(starts[g], starts[g + 1]):
            dz[j] += shift
            dx[j] = dx[j] - weight[j] * shift if j != heaviest else 0.0
            moved += dx[j]
        dx[heaviest] = -moved


@_fast
def _products_after(point: _Point, step: _Point, primal: float, dual: float) -> float:
    total = 0.0
    for j in range(len(point.x)):
        total += (point.x[j] + primal * step.x[j]) * (point.z[j] + dual * step.z[j])
    for r in range(len(point.slack) - 1):
        total += (point.slack[r] + primal * step.slack[r]) * (point.price[r] + dual * step.price[r])
    return total


@_fast
def _advance_boldly(
    program: BandedLp, point: _Point, step: _Point, primal: float, dual: float
) -> None:
    """Step past the boundary, and hold back only the rows and groups that would cross it.

    Otherwise the worst spot of a long run would set the pace for all of it.
    """
    x, z, slack, price = point
    dx, dz, dslack, dprice = step
    starts, held = program.starts, np.zeros(len(price))
    for r in range(len(slack) - 1):
        slack[r] += max(primal * dslack[r], -_BOLD_TO_BOUNDARY * slack[r])
        change = max(dual * dprice[r], -_BOLD_TO_BOUNDARY * price[r])
        held[r], price[r] = change - dual * dprice[r], price[r] + change
    _price_bundles(program, held)
    _price_bundles(program, price)
    for g in range(len(starts) - 1):
        length, shift = primal, 0.0
        for j in range(starts[g], starts[g + 1]):
            dz[j] = dual * dz[j] + program.use[j] * held[program.row[j]]
            shift = max(shift, -_BOLD_TO_BOUNDARY * z[j] - dz[j])
            if -length * dx[j] > _BOLD_TO_BOUNDARY * x[j]:
                length = -_BOLD_TO_BOUNDARY * x[j] / dx[j]
        for j in range(starts[g], starts[g + 1]):
            x[j] += length * dx[j]
            z[j] += dz[j] + shift
