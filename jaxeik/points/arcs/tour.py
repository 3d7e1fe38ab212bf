"""A short, smooth path through a few hundred points.

The shortest tour follows a curve into its cusps and out again, where nearest neighbours would
zigzag between the branches. A charge for turning then takes it straight through crossings.
"""

from collections.abc import Iterator

import numpy as np

_STIFFNESS = 2.0  # a radian of turning costs as much as this many typical steps
_MAX_SWEEPS = 80
_Move = tuple[float, int, int, int]  # the change in cost, two positions, and the kind of move


def find_paths(z: np.ndarray) -> list[np.ndarray]:
    """An order for each group of distinct points that lies apart. Lone points are left out."""
    distance = np.abs(z[:, None] - z[None, :])
    reach = np.sort(distance, axis=1)[:, min(4, len(z) - 1)]
    order, links = _spanning_order(distance)
    groups = np.split(order, np.flatnonzero(links > 3 * np.quantile(reach, 0.85)))
    return [group[_path(z[group])] for group in groups if len(group) > 2]


def _spanning_order(distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order in which Prim's tree reaches the points, and the link that reaches each."""
    order, links = [0], [0.0]
    best, free = distance[0].copy(), np.ones(len(distance), bool)
    for _ in range(len(distance) - 1):
        free[order[-1]] = False
        best = np.where(free, np.minimum(best, distance[order[-1]]), np.inf)
        order.append(int(np.argmin(best)))
        links.append(best[order[-1]])
    return np.array(order), np.array(links)


def _path(z: np.ndarray) -> np.ndarray:
    # The last node is nowhere and no distance from any other: a tour through it is an open path.
    search = _Search(np.append(z, np.nan))
    start = _greedy_path(search.distance[:-1, :-1])
    if len(z) < 5:
        return start
    path = search.improve(np.append(start, len(z)))
    path = np.roll(path, -1 - int(np.argmax(path)))[:-1]
    edges = np.diff(z[path])
    if np.abs(np.angle(edges[1:] * edges[:-1].conj())).max() < 0.3:
        return path
    # An open path would save a little by ending in a cusp, with both branches mixed.
    loop = search.improve(path)
    steps = np.abs(z[loop] - z[np.roll(loop, 1)])
    if steps.sum() - steps.max() / 2 < 1.15 * np.abs(edges).sum():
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
        self.near = np.argsort(self.distance, axis=1)[:, 1:9]
        self.step = float(np.mean(np.sort(self.distance, axis=1)[:-1, 2:4]))

    def improve(self, tour: np.ndarray) -> np.ndarray:
        for stiffness in (0, _STIFFNESS * self.step):
            for _ in range(_MAX_SWEEPS):
                moves = sorted(self._moves(tour, stiffness))
                if not moves:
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
            total = np.nansum(np.abs(edges[1:-1]), axis=0)
            if stiffness:
                turns = np.abs(np.angle(edges[1:] * edges[:-1].conj()))
                total += stiffness * np.nansum(turns, axis=0)
            return total

        def better(change: np.ndarray, valid: np.ndarray, kind: int) -> Iterator[_Move]:
            for k in np.flatnonzero(valid & (change < -1e-9 * self.step)):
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
    for _, i, j, kind in moves[:300]:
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
