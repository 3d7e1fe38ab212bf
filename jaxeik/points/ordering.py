"""From rows in any order to smooth chains: the rows' own order if it serves, else the geometry."""

from dataclasses import dataclass

import numpy as np

from jaxeik.points.arcs import placing, scatter
from jaxeik.points.arcs.chains import (
    Chain,
    cut_at_corners,
    cut_at_jumps,
    join,
    smooth_chains,
)
from jaxeik.points.arcs.cusps import untangle_cusps
from jaxeik.points.arcs.scatter import Noise
from jaxeik.points.arcs.tour import find_paths
from jaxeik.points.fit import polygon
from jaxeik.points.samples import MIN_POINTS

_MOST_BRANCHES = 6  # that a file may interleave row by row
_MOST_JUMPS = 1000


class AmbiguousOrder(Exception):
    """No order of the points stands out near `row`."""

    def __init__(self, row: int) -> None:
        self.row = row


@dataclass(frozen=True)
class Ordering:
    """Chains without cusps or corners, and the rows that they do not explain."""

    chains: list[Chain]
    noise: Noise
    strays: np.ndarray

    @property
    def faults(self) -> int:
        return len(self.strays) + 3 * len(self.chains)


def put_in_order(z: np.ndarray, closed: bool | None, stated: float) -> Ordering:
    """Order points of which no two in a row are equal. `stated` is the noise, or 0."""
    pitch = scatter.grain(z)
    least = Noise(max(stated, 0.3 * pitch), max(pitch / 8, scatter.LEAST_NOISE))
    strands = _strands(z)
    given = _along_rows(z, strands, least, closed) if _is_in_order(z, strands, least) else None
    if given and given.chains:
        explained = sum(len(chain.rows) for chain in given.chains)
        few_strays = len(given.strays) <= polygon.OUTLIER_SHARE * len(z)
        if few_strays and len(z) - explained < MIN_POINTS:
            return given
    try:
        found = _by_geometry(z, least, closed)
    except AmbiguousOrder:
        if given is None or (len(given.strays) > len(z) / 2 and len(z) > 2 * MIN_POINTS):
            raise
        return given
    return given if given and given.faults <= found.faults + 1 else found


def _strands(z: np.ndarray) -> list[np.ndarray]:
    """All the rows, or every second, third and so on, if that makes a far shorter path."""
    strides = range(1, max(min(_MOST_BRANCHES, len(z) // MIN_POINTS), 1) + 1)
    lengths = np.array([np.mean(np.abs(z[stride:] - z[:-stride])) for stride in strides])
    stride = 1 + int(np.argmin(lengths)) if lengths.min() < lengths[0] / 3 else 1
    stride = next(k for k in strides if lengths[k - 1] <= 1.5 * lengths[stride - 1])
    return [np.arange(first, len(z), stride) for first in range(stride)]


def _is_in_order(z: np.ndarray, strands: list[np.ndarray], least: Noise) -> bool:
    """Whether the path seldom doubles back by more than the noise."""
    path = z[np.concatenate(strands)]
    steps = np.abs(np.diff(path))
    back = np.minimum(steps[1:], steps[:-1]) * (np.abs(polygon.turns(path)) > np.pi / 2)
    if not least.level and len(np.unique(z)) < 0.6 * len(z):  # traced more than once
        return False
    if np.mean(back > 0) < 0.2:
        return True
    noise = scatter.noise_in_cloud(np.unique(z))
    if noise is None:
        return bool(np.median(steps) < 0.4)
    return bool(np.mean(back > 5 * max(noise, least.level)) < 0.25 and np.median(steps) < 0.7)


def _noise(path: np.ndarray, least: Noise) -> Noise:
    path = path[np.append(True, np.diff(path) != 0)]
    return Noise(max(scatter.noise_in_order(path), least.level), least.floor)


def _along_rows(
    z: np.ndarray, strands: list[np.ndarray], least: Noise, closed: bool | None
) -> Ordering | None:
    path = np.concatenate(strands)
    noise = _noise(z[path], least)
    cores = [strand[scatter.without_spikes(z[strand], noise.level)] for strand in strands]
    noise = _noise(z[np.concatenate(cores)], least)
    if sum(len(cut_at_jumps(z, core, noise)) for core in cores) > _MOST_JUMPS + len(z) / 10:
        return None
    chains = _long(smooth_chains(z, cores, noise, closed))
    rank = np.argsort(path)
    loose = _left_out(len(z), chains)
    owner, place = placing.locate(z[loose], z, chains, noise.level)
    strays = loose[owner < 0]
    for number, chain in enumerate(chains):
        # An outlier stays between its neighbours, for the fit to judge.
        position = np.full(len(z) + 1, -1)
        position[rank[chain.rows]] = np.arange(len(chain.rows))
        ranks = np.r_[-1, np.sort(rank[chain.rows]), len(z)]
        after = np.searchsorted(ranks, rank[loose])
        low, high = ranks[after - 1], ranks[after]
        between = (np.abs(position[high] - position[low]) == 1) & (high - low <= 4)
        share = (rank[loose] - low) / (high - low)
        # So does a point that is out of place by no more than the noise.
        is_near = np.abs(z[loose] - z[path[low]]) < 8 * noise.level
        is_near |= np.abs(z[loose] - z[path[high % len(z)]]) < 8 * noise.level
        between &= ((owner < 0) | is_near) & (low >= 0) & (high < len(z))
        place[between] = (position[low] + share * (position[high] - position[low]))[between]
        owner[between] = number
        if chain.closed:  # so does the point that closes the curve
            place[(owner == number) & (z[loose] == z[chain.rows[0]])] = len(chain.rows)
    chains = [
        _merged(chain, loose[owner == number], place[owner == number])
        for number, chain in enumerate(chains)
    ]
    return Ordering(chains, noise, strays)


def _by_geometry(z: np.ndarray, least: Noise, closed: bool | None) -> Ordering:
    distinct = np.unique(z)
    width = scatter.noise_in_cloud(distinct)
    if width is None and len(distinct) > placing.MAX_NODES:
        raise AmbiguousOrder(int(np.argmin(np.abs(z))))
    most_turn = 0.35 if width is None else 0.6
    width = max(width or scatter.LEAST_NOISE, least.level)
    nodes = placing.choose_nodes(distinct, width)
    paths = find_paths(nodes) if len(nodes) >= MIN_POINTS else []
    if not paths:
        raise AmbiguousOrder(int(np.argmin(np.abs(z))))
    path = nodes[np.concatenate(paths)]
    if (place_in_doubt := _doubt(path, most_turn)) is not None:
        raise AmbiguousOrder(int(np.argmin(np.abs(z - place_in_doubt))))
    # A node is the mean of several points, and the path has picked the smoothest order of them.
    noise = _noise(
        path, Noise(width * np.sqrt(np.clip(2 * len(nodes) / len(distinct), 0.1, 1)), least.floor)
    )
    cores = [path[scatter.without_spikes(nodes[path], noise.level)] for path in paths]
    guides = _long(smooth_chains(nodes, cores, noise, closed))
    is_sampled = len(nodes) == placing.MAX_NODES  # and not averaged
    width = width if is_sampled else max(width, noise.level)
    # Where branches are near, points go to the wrong one, and that does not average out.
    noise = Noise(width, max(least.floor, width / 8))
    owner, place = placing.locate(z, nodes, guides, width)
    chains = []
    for number, guide in enumerate(guides):
        rows = np.flatnonzero(owner == number)
        rows = rows[np.argsort(place[rows], kind="stable")]
        chain = Chain(rows, guide.closed)
        if len(rows) <= 2 * len(guide.rows):
            chains.append(chain)
        elif not is_sampled:
            chains += _second_look(z, chain, noise, closed)
        elif not chain.closed:
            chains.append(Chain(placing.without_mixed_ends(z, rows)))
        else:
            chains.append(chain)
    chains = _long(chains)
    strays = _left_out(len(z), chains)
    if len(strays) > 0.3 * len(z):
        middle = np.argmin(np.abs(z[strays] - z[strays].mean()))
        raise AmbiguousOrder(int(strays[middle]))
    if len(nodes) > 0.95 * len(distinct):  # the order shows the noise better than the cloud did
        noise = _noise(z[np.concatenate([chain.rows for chain in chains])], least)
        chains = untangle_cusps(z, chains, noise.level)
    chains = sorted((_as_given(*chain) for chain in chains), key=lambda chain: chain.rows.min())
    return Ordering(chains, noise, strays)


def _doubt(path: np.ndarray, most_turn: float) -> complex | None:
    """A point at which the best path is arbitrary, if that is so of most of it."""
    turns = np.abs(polygon.turns(path))
    if np.median(turns) > max(most_turn, 8.5 / len(path)):
        return complex(path[1 + np.argmax(turns)])
    rank, steps = np.arange(len(path)), np.abs(np.diff(path))
    distance = np.abs(path[1:-1, None] - path[None, :])
    distance[np.abs(rank[1:-1, None] - rank[None, :]) <= 3] = np.inf
    has_rival = distance.min(axis=1) < 1.1 * np.minimum(steps[1:], steps[:-1])
    return complex(path[1 + np.argmax(has_rival)]) if has_rival.mean() > 0.6 else None


def _second_look(z: np.ndarray, chain: Chain, noise: Noise, closed: bool | None) -> list[Chain]:
    """All the points show a gap in a closed curve, or a blunt corner, better than their nodes."""
    if not chain.closed and join(z, [chain.rows], set(), noise, closed)[0].closed:
        chain = Chain(chain.rows, True)
    return cut_at_corners(z, chain, noise)


def _as_given(rows: np.ndarray, closed: bool) -> Chain:
    """The chain in the direction that most of its rows have, from its first row if it is closed."""
    if np.sum(np.sign(np.diff(rows))) < 0:
        rows = rows[::-1]
    return Chain(np.roll(rows, -np.argmin(rows)) if closed and len(rows) else rows, closed)


def _long(chains: list[Chain]) -> list[Chain]:
    return [chain for chain in chains if len(chain.rows) >= MIN_POINTS - 1]


def _left_out(size: int, chains: list[Chain]) -> np.ndarray:
    free = np.ones(size, bool)
    for chain in chains:
        free[chain.rows] = False
    return np.flatnonzero(free)


def _merged(chain: Chain, rows: np.ndarray, places: np.ndarray) -> Chain:
    order = np.argsort(np.append(np.arange(len(chain.rows)), places), kind="stable")
    return Chain(np.append(chain.rows, rows)[order], chain.closed)
