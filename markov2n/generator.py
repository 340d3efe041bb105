"""The master equation v̇ = Qv in continuous time: products with Q, and the series for exp(tQ)v.

Q is never stored. The rate at which an agent is infected is the sum of a part from the block's
digits, which is tabulated once a stretch, and a part from the other digits, which is one number
for a whole block.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from epidrift_core.arrays import Floats, Ints
from epidrift_core.compiled import compiler, inlined, kernel
from markov2n import lanes
from markov2n.forces import Forces
from markov2n.lanes import LANE_BITS, LANES, add, load, multiply, multiply_add, spread, store
from markov2n.space import HEALING, INFECTION, NEGLIGIBLE, QUARANTINE, RELEASE, I, Q, S, Space

# Threads share a product in pieces of about this many states, which do not depend on the threads.
PIECE = 2048
# The most that one series covers, as the fastest rate times the duration.
LONGEST_SERIES = 128.0


class Flow(NamedTuple):
    """Q on one stretch.

    Attributes:
        contact: Groups × groups, by source first.
        rates: Moves × groups.
        pressure: Groups × block: the rate at which the block's infected infect one agent.
        leaving: For each state of the block, the rate of the moves that involve no other digit.
    """

    contact: Floats
    rates: Floats
    pressure: Floats
    leaving: Floats


class Product(NamedTuple):
    """Set `out` to scale · (Q + shift) · `vector`, and add it to `total` unless that is empty."""

    vector: Floats
    out: Floats
    total: Floats
    scale: float
    shift: float


@kernel
def aligned(size: int) -> Floats:
    """Zeros that start on a cache line, so that no load of lanes straddles two."""
    spare = np.zeros(size + 8)
    skip = (8 - np.int64(spare.ctypes.data) // 8 % 8) % 8
    return spare[skip : skip + size]


@kernel
def make_flow(space: Space, contact: Floats, rates: Floats) -> Flow:
    """Tabulate what the block's digits add to each rate."""
    census, groups = space.block.census, len(space.sizes)
    inner, _, width = census.shape
    pressure, leaving = aligned(groups * width).reshape(groups, width), np.zeros(width)
    for source in range(inner):
        for group in range(groups):
            weight = contact[source, group]
            if weight:
                for state in range(width):
                    pressure[group, state] += weight * census[source, I, state]
    for group in range(inner):
        ending, release = rates[HEALING, group] + rates[QUARANTINE, group], rates[RELEASE, group]
        for state in range(width):
            infection = census[group, S, state] * pressure[group, state]
            others = census[group, I, state] * ending + census[group, Q, state] * release
            leaving[state] += infection + others
    return Flow(contact, rates, pressure, leaving)


@kernel
def count_pieces(space: Space) -> int:
    """A piece is part of a wide block, or several narrow ones."""
    width = space.block.census.shape[2]
    blocks = int(space.stride[-1]) // width
    return int(-(-width // PIECE) * -(-blocks // max(1, PIECE // width)))


@inlined
def _bounds(space: Space, piece: int) -> tuple[int, int, int, int]:
    """A piece's range of whole-state numbers at which blocks start, and its range within each."""
    width = space.block.census.shape[2]
    parts, span = -(-width // PIECE), max(1, PIECE // width) * width
    base, low = piece // parts * span, piece % parts * PIECE
    return base, min(base + span, space.stride[-1]), low, min(low + PIECE, width)


@kernel
def _leaving(
    space: Space, flow: Flow, base: int, low: int, rows: Ints, outside: Floats, out: Floats
) -> None:
    """Fill `out` with the rates of leaving the states from `base + low` on.

    Also fills `rows` with the outer digits, and `outside` with the pressure that they exert.
    """
    census, digits, rates = space.block.census, space.digits, flow.rates
    inner, groups, start = len(census), len(rows), np.uint64(low)
    outside[:] = 0
    for source in range(inner, groups):
        value = base % space.stride[source + 1] // space.stride[source]
        rows[source] = digits.start[source] + value
        infected = digits.census[rows[source], I]
        if infected:
            for group in range(groups):
                outside[group] += infected * flow.contact[source, group]
    shared = 0.0
    for group in range(inner, groups):
        row = rows[group]
        shared += digits.census[row, S] * outside[group]
        shared += digits.census[row, I] * (rates[HEALING, group] + rates[QUARANTINE, group])
        shared += digits.census[row, Q] * rates[RELEASE, group]
    for state in range(len(out)):
        out[state] = flow.leaving[start + np.uint64(state)] + shared
    for group in range(groups):
        if group < inner:
            factor, table = outside[group], census[group, S]
        else:
            factor, table = float(digits.census[rows[group], S]), flow.pressure[group]
        if factor:
            for state in range(len(out)):
                out[state] += factor * table[start + np.uint64(state)]


@kernel
def fastest_rate(space: Space, flow: Flow, first: int, end: int) -> float:
    """The highest rate at which any state of these pieces is left."""
    groups, width = flow.pressure.shape
    rows, outside = np.zeros(groups, dtype=np.int64), np.zeros(groups)
    leaving, highest = np.zeros(min(width, PIECE)), np.zeros(min(width, PIECE))
    for piece in range(first, end):
        begin, stop, low, high = _bounds(space, piece)
        for base in range(begin, stop, width):
            _leaving(space, flow, base, low, rows, outside, leaving[: high - low])
            for state in range(high - low):
                highest[state] = max(highest[state], leaving[state])
    return float(highest.max())


@inlined
def _inner_inflow(
    space: Space, flow: Flow, here: Floats, low: int, outside: Floats, out: Floats
) -> None:
    """Add what the moves of the block's own groups bring to its states."""
    block, high = space.block, low + len(out)
    for group in range(len(block.census)):
        pressure = flow.pressure[group]
        for move in range(2 * space.compartments - 2):
            source, movers = (
                block.source[group, move, low:high],
                block.movers[group, move, low:high],
            )
            if move == INFECTION:
                extra = outside[group]
                for state in range(len(out)):
                    origin = source[state]
                    out[state] += movers[state] * (pressure[origin] + extra) * here[origin]
            elif flow.rates[move, group]:
                rate = flow.rates[move, group]
                for state in range(len(out)):
                    out[state] += movers[state] * rate * here[source[state]]


@inlined
def _outer_inflow(
    space: Space, flow: Flow, vector: Floats, base: int, low: int, rows: Ints, out: Floats
) -> None:
    """Add what the moves of the other groups bring, each from the same place in another block."""
    digits, inner = space.digits, len(space.block.census)
    for group in range(inner, len(rows)):
        row = rows[group]
        for move in range(2 * space.compartments - 2):
            movers = digits.movers[row, move]
            if not movers or not flow.rates[move, group]:
                continue
            change = digits.source[row, move] - (row - digits.start[group])
            there = vector[base + low + change * space.stride[group] :]
            if move == INFECTION:
                pressure, extra = flow.pressure[group, low:], 0.0
                for source in range(inner, len(rows)):
                    infected = digits.census[rows[source], I] - (source == group)
                    extra += infected * flow.contact[source, group]
                for state in range(len(out)):
                    out[state] += movers * (pressure[state] + extra) * there[state]
            else:
                rate = movers * flow.rates[move, group]
                for state in range(len(out)):
                    out[state] += rate * there[state]


@compiler(fastmath={"reassoc"})
def _finish(out: Floats, total: Floats, scale: float) -> float:
    """Scale, add to the total, and give the 1-norm."""
    norm = 0.0
    for state in range(len(out)):
        value = out[state] * scale
        out[state] = value if abs(value) > NEGLIGIBLE else 0.0
        norm += abs(value)
    for state in range(len(total)):
        total[state] += out[state]
    return norm


@kernel
def _multiply_digits(
    space: Space, flow: Flow, product: Product, first: int, end: int, norms: Floats
) -> None:
    """The product for any groups, with or without quarantine."""
    groups, width = flow.pressure.shape
    rows, outside = np.zeros(groups, dtype=np.int64), np.zeros(groups)
    for piece in range(first, end):
        begin, stop, low, high = _bounds(space, piece)
        norms[piece] = 0
        for base in range(begin, stop, width):
            out, own = product.out[base + low : base + high], product.vector[base + low :]
            _leaving(space, flow, base, low, rows, outside, out)
            for state in range(len(out)):
                out[state] = (product.shift - out[state]) * own[state]
            _inner_inflow(space, flow, product.vector[base:], low, outside, out)
            _outer_inflow(space, flow, product.vector, base, low, rows, out)
            norms[piece] += _finish(out, product.total[base + low : base + high], product.scale)


@inlined
def _within_lanes(
    bit: int, pressure: Any, healing: float, here: Any, inflow: Any, leaving: Any
) -> tuple[Any, Any]:
    """Add the moves of an agent whose bit tells lanes apart."""
    arriving = lanes.by_bit(pressure, spread(healing), bit)
    departing = lanes.by_bit(spread(healing), pressure, bit)
    return multiply_add(arriving, lanes.flip(here, bit), inflow), add(leaving, departing)


@kernel
def _multiply_bits(
    space: Space, flow: Flow, product: Product, first: int, end: int, norms: Floats
) -> None:
    """The product for SIS with one bit an agent, a set of lanes at a time and all in registers."""
    table, healing, vector = flow.pressure, flow.rates[HEALING], product.vector
    (agents, width), inner = table.shape, len(space.block.census)
    contact, outside = aligned(agents * LANES), aligned(LANES)
    for source in range(agents):
        for agent in range(agents):
            contact[source * LANES + agent] = flow.contact[source, agent]
    for piece in range(first, end):
        begin, stop, _, _ = _bounds(space, piece)
        norm = spread(0.0)
        for base in range(begin, stop, width):
            exerted = spread(0.0)
            for source in range(inner, agents):
                infected = spread(base >> source & 1)
                exerted = multiply_add(infected, load(contact, source * LANES), exerted)
            store(outside, 0, exerted)
            for low in range(0, width, LANES):
                state = base + low
                here, inflow, leaving = load(vector, state), spread(0.0), spread(0.0)
                pressure = add(load(table, low), spread(outside[0]))
                inflow, leaving = _within_lanes(0, pressure, healing[0], here, inflow, leaving)
                pressure = add(load(table, width + low), spread(outside[1]))
                inflow, leaving = _within_lanes(1, pressure, healing[1], here, inflow, leaving)
                pressure = add(load(table, 2 * width + low), spread(outside[2]))
                inflow, leaving = _within_lanes(2, pressure, healing[2], here, inflow, leaving)
                pressure = add(load(table, 3 * width + low), spread(outside[3]))
                inflow, leaving = _within_lanes(3, pressure, healing[3], here, inflow, leaving)
                pressure = add(load(table, 4 * width + low), spread(outside[4]))
                inflow, leaving = _within_lanes(4, pressure, healing[4], here, inflow, leaving)
                staying = product.shift
                for agent in range(LANE_BITS, agents):
                    pressure = add(load(table, agent * width + low), spread(outside[agent]))
                    there = load(vector, state ^ 1 << agent)
                    if state >> agent & 1:
                        inflow = multiply_add(pressure, there, inflow)
                        staying -= healing[agent]
                    else:
                        inflow = multiply_add(spread(healing[agent]), there, inflow)
                        leaving = add(leaving, pressure)
                diagonal = multiply_add(leaving, spread(-1.0), spread(staying))
                value = multiply(multiply_add(diagonal, here, inflow), spread(product.scale))
                value = lanes.drop_below(value, spread(NEGLIGIBLE))
                store(product.out, state, value)
                if len(product.total):
                    store(product.total, state, add(load(product.total, state), value))
                norm = add(norm, lanes.magnitude(value))
        store(outside, 0, norm)
        norms[piece] = outside.sum()


@kernel
def multiply_pieces(
    space: Space, flow: Flow, product: Product, first: int, end: int, norms: Floats
) -> None:
    """Do some pieces of a product, and note the 1-norm of each."""
    if space.is_binary:
        _multiply_bits(space, flow, product, first, end, norms)
    else:
        _multiply_digits(space, flow, product, first, end, norms)


@kernel
def series_shift(reach: float) -> float:
    """The σt for exp(tQ) = exp(−σt) Σ (t(Q + σ))^k / k!, where `reach` is t × the fastest rate.

    With σ at the fastest rate this is uniformisation. Most of a distribution moves far more
    slowly, so a lower σ takes fewer terms. It stays near enough that little is lost by cancelling.
    """
    return max(0.3 * reach, reach - 3.0)


@kernel
def series_remainder(norm: float, terms: int, reach: float, shift: float) -> float:
    """A bound on the 1-norm of all that follows term number `terms`, whose 1-norm is given.

    It is Taylor's integral remainder, with ‖exp(tQ)‖₁ = 1 and ‖t(Q + σ)‖₁ ≤ 2 reach − shift.
    """
    if terms + 2 <= shift:
        return math.inf
    return norm * (2 * reach - shift) / (terms + 1) / (1 - shift / (terms + 2))


@kernel
def start_series(total: Floats, term: Floats, shift: float) -> None:
    """Turn a distribution into the first term of its series, and the sum so far."""
    factor = math.exp(-shift)
    for state in range(len(total)):
        term[state] = total[state] = factor * total[state]


@kernel
def cross_short(
    space: Space, forces: Forces, first: int, vectors: Floats, error_rate: float, products: int
) -> int:
    """Take `vectors[0]` across stretches, until one is long or enough products have been done.

    Returns:
        The first stretch that was not crossed.
    """
    total, term, spare = vectors[0], vectors[1], vectors[2]
    norms = np.zeros(count_pieces(space))
    zero = np.int64(0)  # A literal 0 would compile each callee a second time.
    for stretch in range(first, len(forces.durations)):
        flow = make_flow(space, forces.contact[stretch], forces.rates[stretch])
        duration = forces.durations[stretch]
        reach = duration * fastest_rate(space, flow, zero, len(norms))
        if products <= 0 or not reach <= LONGEST_SERIES:
            return stretch
        shift, terms = series_shift(reach), np.int64(0)
        start_series(total, term, shift)
        remainder = reach
        while remainder > error_rate * duration:
            terms += 1
            product = Product(term, spare, total, duration / terms, shift / duration)
            multiply_pieces(space, flow, product, zero, len(norms), norms)
            remainder = series_remainder(norms.sum(), terms, reach, shift)
            term, spare = spare, term
        products -= terms
    return len(forces.durations)
