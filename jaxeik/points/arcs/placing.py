"""From many points to a few hundred that stand for them, and back."""

import numpy as np

from jaxeik.points.arcs.chains import Chain
from jaxeik.points.arcs.scatter import LEAST_NOISE, curvatures, nearest

MAX_NODES = 600
_POOL = 20_000


def choose_nodes(z: np.ndarray, noise: float) -> np.ndarray:
    """Points along the middle of the curve, far enough apart for their order to show."""
    pool = np.random.default_rng(0).permutation(z)[:_POOL]
    radius, crowded = 4 * noise, len(pool) > 3 * MAX_NODES
    gap = np.full(len(pool), np.inf)  # to the nearest node; 0 once a point has been tried
    nodes = np.empty(0, complex)
    for _ in range(5 * MAX_NODES):
        # Random picks follow the points into cusps, where they crowd; the farthest fill the holes.
        seed = np.argmax(gap > radius if len(nodes) < MAX_NODES * 2 // 3 else gap)
        if gap[seed] <= radius or len(nodes) == MAX_NODES:
            break
        node, distance = pool[seed], np.abs(pool - pool[seed])
        lone = crowded and np.sum(distance < min(gap[seed] / 2, 0.01) + radius) < 4
        gap[seed] = 0
        if np.sum(distance <= radius) > 1:
            for _ in range(2):
                node = pool[distance <= radius].mean()
                distance = np.abs(pool - node)
        if not lone and np.all(np.abs(nodes - node) > 0.7 * radius):
            nodes, gap = np.append(nodes, node), np.minimum(gap, distance)
    return nodes


def without_mixed_ends(z: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Cut off the tip of a cusp, where the nodes were too few to tell the two branches apart."""
    path = z[rows]
    offset = np.abs(curvatures(path) * np.diff(path)[1:] * np.diff(path)[:-1])
    rough = 1 + np.flatnonzero(offset > 30 * np.quantile(offset, 0.75) + LEAST_NOISE)
    head, tail = rough[rough < len(rows) / 6], rough[rough > len(rows) * 5 / 6]
    return rows[head.max(initial=-1) + 1 : tail.min(initial=len(rows))]


def locate(
    points: np.ndarray, z: np.ndarray, chains: list[Chain], noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The chain that each point lies on, or -1, and how many of its steps along."""
    owner, place = np.full(len(points), -1), np.zeros(len(points))
    least = np.full(len(points), np.inf)
    for number, chain in enumerate(chains):
        if len(chain.rows) < 3 or not len(points):
            continue
        guide = z[chain.rows]
        vertex = nearest(points, guide)
        if chain.closed:
            bend = curvatures(np.r_[guide[-1], guide, guide[:2]])
            guide = np.append(guide, guide[0])
        else:
            bend = np.pad(curvatures(guide), 1, "edge")
        last = len(guide) - 2
        for shift in (-1, 0, -2, 1):
            k = (vertex + shift) % (last + 1) if chain.closed else np.clip(vertex + shift, 0, last)
            edge = guide[k + 1] - guide[k]
            length = np.abs(edge)
            local = (points - guide[k]) / edge
            inside = np.clip(local.real, 0, 1)
            past_end = ((k == 0) & (local.real < 0)) | ((k == last) & (local.real > 1))
            reach = past_end * (not chain.closed) * (1.2 + 4 * noise / length)
            along = np.clip(local.real, -reach, 1 + reach)
            # The cubic with the curvature of both ends; noise alone must not bend it far.
            curvature = (bend[k] * (2 - inside) + bend[k + 1] * (1 + inside)) / 3
            turn = np.clip(curvature * length, -1, 1)
            miss = length * np.abs(local - along + 0.5j * turn * along * (1 - along))
            sag = np.minimum((np.abs(bend[k]) + np.abs(bend[k + 1])) * length, 1) * length / 8
            fits = miss < 4.5 * noise + sag * (1 + 4 * np.abs(along - inside))
            miss += np.abs(along - inside) * np.minimum(sag, noise)
            wins = fits & (miss < least)
            least[wins], owner[wins], place[wins] = miss[wins], number, (k + along)[wins]
    return owner, place
