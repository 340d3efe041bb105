"""Find the pairs of agents within a radius, in O(n), with a cell list.

Cells are numbered along a helix that wraps after about 2n of them. Agents who drift far apart
then need no more cells, and the three cells of one row still lie side by side in memory.
"""

import numpy as np

from epidrift_core.arrays import Floats, Ints
from epidrift_core.compiled import inlined, kernel
from epidrift_core.limits import BYTES_PER_EDGE, available_memory, require_memory
from epidrift_core.weights import Weights

_CHECK_MEMORY_ABOVE = 2**23


def squared_distances(
    positions: Floats, groups: Ints, radius: float, include_self: bool
) -> Weights:
    """For each frame of positions, d² between agents of one group who are closer than `radius`."""
    room = _CHECK_MEMORY_ABOVE
    while True:
        indptr, indices, values, wanted = _search(positions, groups, radius, include_self, room)
        if not wanted:
            return Weights(indptr, indices, values, positions.shape[1], True)
        # Up to half of the pairs in nearby cells turn out to be within the radius.
        require_memory(
            wanted * BYTES_PER_EDGE / 2,
            f"A frame with {wanted:,} nearby pairs",
            "Lower `radius`, or spread the agents over a larger box.",
        )
        room = max(wanted, available_memory() // BYTES_PER_EDGE)


def squared_distances_on_torus(
    positions: Floats, sides: Floats, radius: float, include_self: bool
) -> Weights:
    """The same where space wraps round, which SciPy's k-d tree can do and the helix cannot."""
    from scipy import sparse, spatial

    frames, agents = [], positions.shape[1]
    for points in positions:
        present = np.flatnonzero(~np.isnan(points[:, 0]))
        # A tiny negative number wraps to the side itself, which the second pass takes to 0.
        tree = spatial.cKDTree(points[present] % sides % sides, boxsize=sides)
        pairs = tree.sparse_distance_matrix(tree, radius, output_type="ndarray")
        pairs = pairs[(pairs["v"] < radius) & (include_self | (pairs["i"] != pairs["j"]))]
        entries = (pairs["v"] ** 2, (present[pairs["i"]], present[pairs["j"]]))
        frames.append(Weights.from_csr(sparse.csr_array(entries, shape=(agents, agents)), True))
    return Weights.stack(frames)


@kernel
def _search(
    positions: Floats, groups: Ints, radius: float, include_self: bool, room: int
) -> tuple[Ints, Ints, Floats, int]:
    """Stacked CSR arrays, or the number of pairs to examine if a frame has more than `room`."""
    frames, agents, _ = positions.shape
    indptr = np.zeros(frames * agents + 1, dtype=np.int64)
    indices, values = np.empty(0, dtype=np.int32), np.empty(0)
    found, squares = np.empty(0, dtype=np.int32), np.empty(0)
    for frame in range(frames):
        cells, shape = _cells(positions[frame], radius)
        first, members = _sort_by_cell(cells, shape[0] * shape[1] * shape[2])
        offsets = _row_offsets(shape, positions.shape[2])
        nearby = _count_nearby(first, offsets)
        if nearby > room:
            return indptr, indices, values, nearby
        if nearby >= len(found):
            size = nearby + nearby // 8 + 1
            found, squares = np.empty(size, dtype=np.int32), np.empty(size)
        spans = _scan(positions[frame], first, members, offsets, radius, found, squares)
        filled, total = indptr[frame * agents], spans[:, 1].max()
        if filled + total > len(indices):
            size = filled + (total + total // 8) * (frames - frame)
            indices, values = _grown(indices, filled, size), _grown(values, filled, size)
        group = groups[frame]
        for agent in range(agents):
            for entry in range(spans[agent, 0], spans[agent, 1]):
                other = found[entry]
                indices[filled], values[filled] = other, squares[entry]
                filled += (include_self | (other != agent)) & (group[other] == group[agent])
            indptr[frame * agents + agent + 1] = filled
    return indptr, indices[: indptr[-1]], values[: indptr[-1]], 0


@inlined
def _grown(array: Floats | Ints, filled: int, size: int) -> Floats | Ints:
    larger = np.empty(size, dtype=array.dtype)
    for entry in range(filled):
        larger[entry] = array[entry]
    return larger


@kernel
def _cells(positions: Floats, radius: float) -> tuple[Ints, Ints]:
    """Each agent's cell, or -1 if it is away, and how many cells lie along each axis."""
    agents, dimensions = positions.shape
    low, shape = np.zeros(3), np.ones(3, dtype=np.int64)
    width = radius * (1 + 1e-9)  # Rounding must not put two neighbours two cells apart.
    for axis in range(dimensions):
        least, most = np.inf, -np.inf
        for agent in range(agents):
            value = positions[agent, axis]
            least, most = (value if value < least else least), (value if value > most else most)
        low[axis] = least
        shape[axis] = int(min(max((most - least) / width + 2, 3.0), 2.0 * agents + 3))
    while float(shape[0]) * shape[1] * shape[2] > 2 * agents + 27:
        longest = shape.argmax()
        shape[longest] = max(3, shape[longest] * 3 // 4)
    cells, count = np.full(agents, -1, dtype=np.int64), shape[0] * shape[1] * shape[2]
    for agent in range(agents):
        if not np.isnan(positions[agent, 0]):
            cell = 0
            for axis in range(dimensions - 1, -1, -1):
                cell = cell * shape[axis] + int((positions[agent, axis] - low[axis]) / width)
                cell = cell if 0 <= cell < count else cell % count
            cells[agent] = cell
    return cells, shape


@kernel
def _sort_by_cell(cells: Ints, count: int) -> tuple[Ints, Ints]:
    """A counting sort: cell c holds `members[first[c]:first[c + 1]]`."""
    first = np.zeros(count + 2, dtype=np.int32)
    for cell in cells:
        if cell >= 0:
            first[cell + 2] += 1
    for cell in range(count):
        first[cell + 2] += first[cell + 1]
    members = np.empty(first[-1], dtype=np.int32)
    for agent, cell in enumerate(cells):
        if cell >= 0:
            members[first[cell + 1]] = agent
            first[cell + 1] += 1
    return first[:-1], members


@kernel
def _row_offsets(shape: Ints, dimensions: int) -> Ints:
    """From a cell to the middle of each row of three cells around it."""
    offsets = np.zeros(3 ** (dimensions - 1), dtype=np.int64)
    for row in range(len(offsets) if dimensions > 1 else 0):
        layer = row // 3 - 1 if dimensions == 3 else 0
        offsets[row] = shape[0] * (row % 3 - 1 + shape[1] * layer)
    return offsets


@inlined
def _row(first: Ints, middle: int) -> tuple[int, int, int]:
    """The members of three cells: from `start` to `end`, and up to `wrapped` past the wrap."""
    count = len(first) - 1
    left = middle - 1
    left += count if left < 0 else (-count if left >= count else 0)
    if left + 3 <= count:
        return first[left], first[left + 3], np.int32(0)  # type: ignore[return-value]
    return first[left], first[count], first[left + 3 - count]


@kernel
def _count_nearby(first: Ints, offsets: Ints) -> int:
    """How many pairs `_scan` will examine."""
    nearby = 0
    for cell in range(len(first) - 1):
        around = 0
        for offset in offsets:
            start, end, wrapped = _row(first, cell + offset)
            around += end - start + wrapped
        nearby += around * (first[cell + 1] - first[cell])
    return nearby


@kernel
def _scan(
    positions: Floats,
    first: Ints,
    members: Ints,
    offsets: Ints,
    radius: float,
    found: Ints,
    squares: Floats,
) -> Ints:
    """Write neighbours and their d² cell by cell, and return the span that each agent got."""
    points = np.zeros((len(members), 3))
    for slot, agent in enumerate(members):
        for axis in range(positions.shape[1]):
            points[slot, axis] = positions[agent, axis]
    spans = np.zeros((len(positions), 2), dtype=np.int64)
    around, near = np.empty((3, len(members))), np.empty(len(members), dtype=np.int32)
    filled, limit = 0, _squared_limit(radius)
    for cell in range(len(first) - 1):
        if first[cell] == first[cell + 1]:
            continue
        count = 0
        for offset in offsets:
            start, end, wrapped = _row(first, cell + offset)
            for place in range(start, end + wrapped):
                slot = place if place < end else place - end
                around[0, count], around[1, count] = points[slot, 0], points[slot, 1]
                around[2, count], near[count] = points[slot, 2], members[slot]
                count += 1
        for slot in range(first[cell], first[cell + 1]):
            x, y, z = points[slot, 0], points[slot, 1], points[slot, 2]
            spans[members[slot], 0] = filled
            for other in range(count):
                dx, dy, dz = around[0, other] - x, around[1, other] - y, around[2, other] - z
                square = dx * dx + dy * dy + dz * dz
                # Always write, and keep the entry only on a hit: a branch here mispredicts.
                found[filled], squares[filled] = near[other], square
                filled += square < limit
            spans[members[slot], 1] = filled
    return spans


@inlined
def _squared_limit(radius: float) -> float:
    """The least d² whose rounded square root reaches the radius."""
    limit = radius * radius
    while np.sqrt(np.nextafter(limit, 0.0)) >= radius:
        limit = np.nextafter(limit, 0.0)
    return limit
