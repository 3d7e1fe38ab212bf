"""A short, smooth path through a few hundred points.

The shortest tour follows a curve into its cusps and out again, where nearest neighbours would
zigzag between the branches. A charge for turning then takes it straight through crossings.
"""

from collections.abc import Iterator

import numpy as np

from jaxeik.points.polygon import LEAST_NOISE, MIN_POINTS, OUTLIER_SHARE, turns

MAX_NODES = 600  # a tour of so many takes under a second
_POOL = 20_000  # points from which the nodes are chosen
_NODE_RADIUS = 4.0  # in standard deviations of the noise: nodes this far apart show their order
_LONE_RADIUS = 0.01  # in a crowd, a point with no company this near is an outlier
_APART = 3.0  # times the distance to a fourth neighbour: a gap between separate curves
_STIFFNESS = 2.0  # a radian of turning costs as much as this many typical steps
_SMOOTH = 0.3  # radians; a path with no sharper turn has no cusp
_DETOUR = 1.15  # how much longer than the open path a loop may be, and still be preferred
_MAX_SWEEPS, _MAX_MOVES = 80, 300  # bounds on the work, and on that of each sweep
_NUM_NEIGHBOURS, _NUM_LONG_EDGES = 8, 6  # beside which, and in which, a node is tried

# The change in cost, i, j and a length. So many nodes from i on go after j, backwards if it is
# negative. If it is 0, the stretch between the edges that leave i and j is reversed.
_Move = tuple[float, int, int, int]


def choose_nodes(z: np.ndarray, noise: float) -> np.ndarray:
    """Points along the middle of the curve, far enough apart for their order to show."""
    pool = np.random.default_rng(0).permutation(z)[:_POOL]
    radius, is_crowd = _NODE_RADIUS * noise, len(pool) > 3 * MAX_NODES
    gap = np.full(len(pool), np.inf)  # to the nearest node; 0 once a point has been tried
    nodes = np.empty(0, complex)
    for _ in range(5 * MAX_NODES):
        # Random picks follow the points into cusps, where they crowd; the farthest fill the holes.
        seed = np.argmax(gap > radius if len(nodes) < MAX_NODES * 2 // 3 else gap)
        if gap[seed] <= radius or len(nodes) == MAX_NODES:
            break
        distance = np.abs(pool - pool[seed])
        company = np.sum(distance < min(gap[seed] / 2, _LONE_RADIUS) + radius)
        gap[seed], node = 0, pool[seed]
        for _ in range(2 * (np.sum(distance <= radius) > 1)):
            node = pool[distance <= radius].mean()
            distance = np.abs(pool - node)
        is_stray = is_crowd and company < MIN_POINTS - 1
        if not is_stray and np.all(abs(nodes - node) > radius / np.sqrt(2)):
            nodes, gap = np.append(nodes, node), np.minimum(gap, distance)
    return nodes


def find_paths(z: np.ndarray) -> list[np.ndarray]:
    """An order for each group of distinct points that lies apart. Lone points are left out."""
    from scipy.sparse.csgraph import connected_components

    distance = np.abs(z[:, None] - z[None, :])
    reach = np.quantile(np.sort(distance, axis=1)[:, MIN_POINTS - 1], 1 - OUTLIER_SHARE)
    count, labels = connected_components(distance <= _APART * reach)
    groups = [np.flatnonzero(labels == label) for label in range(count)]
    return [group[_path(z[group])] for group in groups if len(group) > 2]


def _path(z: np.ndarray) -> np.ndarray:
    from scipy.sparse.csgraph import depth_first_order, minimum_spanning_tree

    # The last node is nowhere and no distance from any other: a tour through it is an open path.
    nodes = np.append(z, np.nan)
    distance = np.nan_to_num(np.abs(nodes[:, None] - nodes[None, :]))
    tree = minimum_spanning_tree(1 + distance[:-1, :-1])  # SciPy takes a tiny length for no edge
    path = depth_first_order(tree, np.argmax(distance[0]), directed=False)[0]
    if len(z) < MIN_POINTS:
        return path
    path = _improved(np.append(path, len(z)), nodes, distance)
    path = np.roll(path, -1 - int(np.argmax(path)))[:-1]
    if np.abs(turns(z[path])).max() < _SMOOTH:
        return path
    # An open path would save a little by ending in a cusp, with both branches mixed.
    loop = _improved(path, nodes, distance)
    steps = np.abs(z[loop] - z[np.roll(loop, 1)])
    if steps.sum() - steps.max() / 2 < _DETOUR * np.abs(np.diff(z[path])).sum():
        return np.roll(loop, -int(np.argmax(steps)))
    return path


def _improved(tour: np.ndarray, nodes: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Reverse stretches of a tour, and move runs of up to three nodes, while that pays."""
    neighbours = np.argsort(distance, axis=1)[:, 1 : 1 + _NUM_NEIGHBOURS]
    step = np.mean(np.sort(distance, axis=1)[:-1, 2:4])
    for stiffness in (0, _STIFFNESS):
        for _ in range(_MAX_SWEEPS):
            position = np.full(len(nodes), -1)
            position[tour] = np.arange(len(tour))
            moves = sorted(_moves(nodes[tour] / step, position[neighbours[tour]], stiffness))
            if not moves:
                break
            tour = tour[_reordering(len(tour), moves[:_MAX_MOVES])]
    return tour


def _moves(z: np.ndarray, near: np.ndarray, stiffness: float) -> Iterator[_Move]:
    """The moves that pay. A node is tried beside those `near` it, and in the longest edges."""
    size, at = len(z), np.arange(len(z))
    longest = np.argsort(-np.abs(np.roll(z, -1) - z))[:_NUM_LONG_EDGES]
    targets = np.hstack([near, near - 1, np.tile(longest, (size, 1))]) % size
    i, j = np.divmod(np.unique(at[:, None] * size + targets), size)

    def cost(*places: np.ndarray) -> np.ndarray:
        edges = np.diff(z[np.array(places) % size], axis=0)
        bends = np.abs(np.angle(edges[1:] * edges[:-1].conj())) if stiffness else [0]
        return np.nansum(np.abs(edges[1:-1]), axis=0) + stiffness * np.nansum(bends, axis=0)

    def better(change: np.ndarray, valid: np.ndarray, run: int) -> Iterator[_Move]:
        for k in np.flatnonzero(valid & (change < -LEAST_NOISE)):
            yield change[k], int(i[k]), int(j[k]), run

    ahead, edge = (j - i) % size, cost(at - 1, at, at + 1, at + 2)
    reversal = cost(i - 1, i, j, j - 1) + cost(i + 2, i + 1, j + 1, j + 2) - edge[i] - edge[j]
    yield from better(reversal, (ahead >= 2) & (ahead <= size - 2), 0)
    for length in (1, 2, 3):
        saved = cost(*(at + k for k in range(-2, length + 2)))
        saved -= cost(at - 2, at - 1, at + length, at + length + 1)
        for way in (1, -1)[: min(length, 2)]:
            run = [i + k for k in range(length)][::way]
            change = cost(j - 1, j, *run, j + 1, j + 2) - edge[j] - saved[i]
            yield from better(change, (ahead > length) & (ahead < size - 2), way * length)


def _reordering(size: int, moves: list[_Move]) -> np.ndarray:
    """The order after each move that touches no better one."""
    place, busy = np.arange(size, dtype=float), np.zeros(size, bool)
    for _, i, j, run in moves:
        moved = np.arange(i, i + abs(run)) if run else np.arange(min(i, j), max(i, j)) + 1
        touched = np.r_[moved[0] - 2 : moved[-1] + 3, j - 1 : j + 3] % size
        if not busy[touched].any():
            busy[touched] = True
            place[moved % size] = j + 0.5 + (moved - i) / (3 * run) if run else moved[::-1]
    return np.argsort(place)
