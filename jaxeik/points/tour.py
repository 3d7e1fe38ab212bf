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
_NUM_NEIGHBOURS = 8  # beside which a node is tried
_Move = tuple[float, int, int, int]  # the change in cost, two positions, and the kind of move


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
        if not (is_crowd and company < MIN_POINTS - 1) and np.all(
            abs(nodes - node) > radius / np.sqrt(2)
        ):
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
    # The last node is nowhere and no distance from any other: a tour through it is an open path.
    search = _Search(np.append(z, np.nan))
    start = _greedy_path(search.distance[:-1, :-1])
    if len(z) < MIN_POINTS:
        return start
    path = search.improve(np.append(start, len(z)))
    path = np.roll(path, -1 - int(np.argmax(path)))[:-1]
    if np.abs(turns(z[path])).max() < _SMOOTH:
        return path
    # An open path would save a little by ending in a cusp, with both branches mixed.
    loop = search.improve(path)
    steps = np.abs(z[loop] - z[np.roll(loop, 1)])
    if steps.sum() - steps.max() / 2 < _DETOUR * np.abs(np.diff(z[path])).sum():
        return np.roll(loop, -int(np.argmax(steps)))
    return path


def _greedy_path(distance: np.ndarray) -> np.ndarray:
    """Take the shortest edges that make neither a fork nor a loop."""
    size = len(distance)
    neighbours: list[list[int]] = [[] for _ in range(size)]
    far_end = list(range(size))
    while len(free := np.flatnonzero([len(each) < 2 for each in neighbours])) > 2:
        among = distance[np.ix_(free, free)]
        near = np.argsort(among, axis=1)[:, :5]
        lengths = np.take_along_axis(among, near, axis=1)
        for k in np.argsort(lengths, axis=None):
            a, b = int(free[k // near.shape[1]]), int(free[near.flat[k]])
            if a != b and far_end[a] != b and max(len(neighbours[a]), len(neighbours[b])) < 2:
                neighbours[a].append(b)
                neighbours[b].append(a)
                first, last = far_end[a], far_end[b]
                far_end[first], far_end[last] = last, first
    path = [int(free[0]), neighbours[free[0]][0]]
    while len(path) < size:
        path.append(sum(neighbours[path[-1]]) - path[-2])
    return np.array(path)


class _Search:
    """Reverses stretches of a tour, and moves runs of up to three nodes, while that pays."""

    def __init__(self, z: np.ndarray) -> None:
        self.z = z
        self.distance = np.nan_to_num(np.abs(z[:, None] - z[None, :]))
        self.near = np.argsort(self.distance, axis=1)[:, 1 : 1 + _NUM_NEIGHBOURS]
        self.step = float(np.mean(np.sort(self.distance, axis=1)[:-1, 2:4]))

    def improve(self, tour: np.ndarray) -> np.ndarray:
        for stiffness in (0, _STIFFNESS * self.step):
            for _ in range(_MAX_SWEEPS):
                if not (moves := sorted(self._moves(tour, stiffness))):
                    break
                tour = _apply(tour, moves)
        return tour

    def _moves(self, tour: np.ndarray, stiffness: float) -> Iterator[_Move]:
        size, z = len(tour), self.z[tour]
        position = np.full(len(self.z), -1)
        position[tour] = np.arange(size)
        # A node is tried beside its nearest neighbours, and in the longest edges.
        near = position[self.near[tour]]
        longest = np.argsort(-self.distance[tour, np.roll(tour, -1)])[:6]
        targets = np.hstack([near, near - 1, np.tile(longest, (size, 1))]) % size
        pairs = np.unique(np.arange(size)[:, None] * size + targets)
        i, j = pairs // size, pairs % size

        def cost(*places: np.ndarray) -> np.ndarray:
            edges = np.diff(z[np.array(places) % size], axis=0)
            bends = np.abs(np.angle(edges[1:] * edges[:-1].conj())) if stiffness else [0]
            return np.nansum(np.abs(edges[1:-1]), axis=0) + stiffness * np.nansum(bends, axis=0)

        def better(change: np.ndarray, valid: np.ndarray, kind: int) -> Iterator[_Move]:
            for k in np.flatnonzero(valid & (change < -LEAST_NOISE * self.step)):
                yield change[k], int(i[k]), int(j[k]), kind

        at, ahead = np.arange(size), (j - i) % size
        edge = cost(at - 1, at, at + 1, at + 2)
        reversal = cost(i - 1, i, j, j - 1) + cost(i + 2, i + 1, j + 1, j + 2) - edge[i] - edge[j]
        yield from better(reversal, (ahead >= 2) & (ahead <= size - 2), 0)
        for length in (1, 2, 3):
            saved = cost(*(at + k for k in range(-2, length + 2)))
            saved -= cost(at - 2, at - 1, at + length, at + length + 1)
            for way in (1, -1)[: min(length, 2)]:
                run = [i + k for k in range(length)][::way]
                change = cost(j - 1, j, *run, j + 1, j + 2) - edge[j] - saved[i]
                yield from better(change, (ahead > length) & (ahead < size - 2), way * length)


def _apply(tour: np.ndarray, moves: list[_Move]) -> np.ndarray:
    """Make the best moves that do not touch one another."""
    size, tour = len(tour), tour.copy()
    busy = np.zeros(size, bool)
    for _, i, j, kind in moves[:_MAX_MOVES]:
        ahead, length = (j - i) % size, abs(kind)
        forward = ahead < size / 2
        if kind == 0:
            first, count = (i + 1, ahead) if forward else (j + 1, size - ahead)
        else:
            first, count = (i, ahead + 1) if forward else (j + 1, size - ahead - 1 + length)
        span = np.arange(first - 2, first + count + 2) % size
        if busy[span].any():
            continue
        busy[span] = True
        old, way = tour[span[2:-2]], 1 if kind > 0 else -1
        if kind == 0:
            tour[span[2:-2]] = old[::-1]
        elif forward:
            tour[span[2:-2]] = np.append(old[length:], old[:length][::way])
        else:
            tour[span[2:-2]] = np.append(old[-length:][::way], old[:-length])
    return tour
