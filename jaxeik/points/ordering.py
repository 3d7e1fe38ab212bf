"""From rows in any order to smooth chains: the rows' own order if it serves, else the geometry."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxeik.points import polygon, tour
from jaxeik.points.chains import Chain, cut_at_jumps, is_in_order, smooth_chains
from jaxeik.points.polygon import LEAST_NOISE, MIN_POINTS, OUTLIER_SHARE, SIGNIFICANT, Noise

_MOST_BRANCHES = 6  # that a file may interleave row by row
_SHORTER = 3.0  # times: how much shorter a path must be for the rows to count as interleaved
_MOST_JUMPS = 1000  # joining costs their square
_BIAS = 1 / 8  # of a pixel, or of the width of a cloud: the error that no averaging removes
_RETRACED = 0.6  # with fewer distinct points for each row, the curve is traced more than once
_CHAIN_COST = 3  # in choosing between orders, a further chain counts as this many strays
_MOST_STRAYS = 0.3  # the share of the points that a tour may fail to explain
_ROUGH_PATH = 0.35, 0.6  # radians of median turn: in no order, if shapeless and if not
_FEW_TURN = 8.5  # radians in all: a ring of few points turns by 2 pi, and unevenly
_RIVALLED = 0.6  # the share of a path that may be as near to another stretch as to its neighbours
_ONE_STEP = 1.15  # a step, with room for uneven spacing: the reach of an end, and of a rival
_TANGLED = 4  # points of each branch of a cusp that a tour may mix up with no visible jog
_JOG = 30.0  # times the usual change of curvature, or the noise: a hop to another branch
_BASE = 6  # points from which an end is extrapolated: one more than a quartic needs
_STRAY_ANGLE = 0.2  # radians off that extrapolation, past which no point continues an end


class AmbiguousOrder(Exception):
    """No order of the points stands out near the one that is the argument."""


class Ordering(NamedTuple):
    """Chains without cusps or corners, and the number of rows that they do not explain."""

    chains: list[Chain]
    noise: Noise
    num_strays: int

    @property
    def cost(self) -> int:
        return self.num_strays + _CHAIN_COST * len(self.chains)


def put_in_order(z: np.ndarray, closed: bool | None, stated: Noise) -> Ordering:
    """Order points of which no two in a row are equal. `stated` is the least noise."""
    pitch, distinct = polygon.pitch(z), np.unique(z)
    least = Noise(max(stated.level, pitch / np.sqrt(12)), max(stated.floor, _BIAS * pitch))
    strands, given = _strands(z), None
    width = polygon.estimate_noise(distinct, in_order=False)
    is_retraced = not least.level and len(distinct) < _RETRACED * len(z)
    if not is_retraced and is_in_order(z[np.concatenate(strands)], max(width, least.level)):
        given = _along_rows(z, strands, least, closed)
    few_strays = given and given.num_strays <= OUTLIER_SHARE * len(z)
    if given and few_strays and len(z) - sum(len(each.rows) for each in given.chains) < MIN_POINTS:
        return given
    try:
        found = _by_geometry(z, distinct, width, least, closed)
    except AmbiguousOrder:
        if given is None or (given.num_strays > len(z) / 2 > MIN_POINTS):
            raise
        return given
    return given if given and given.cost <= found.cost + 1 else found


def _strands(z: np.ndarray) -> list[np.ndarray]:
    """All the rows, or every second, third and so on, if that makes a far shorter path."""
    strides = range(1, min(_MOST_BRANCHES, len(z) // MIN_POINTS) + 1)
    lengths = np.array([np.mean(np.abs(z[stride:] - z[:-stride])) for stride in strides])
    is_interleaved = lengths.min() * _SHORTER < lengths[0]
    stride = 1 + is_interleaved * np.argmax(lengths <= _SHORTER / 2 * lengths.min())
    return [np.arange(first, len(z), stride) for first in range(stride)]


def _noise(z: np.ndarray, paths: list[np.ndarray], least: Noise) -> Noise:
    path = z[np.concatenate(paths)]
    return Noise(max(polygon.estimate_noise(path[polygon.is_new(path)]), least.level), least.floor)


def _cores(z: np.ndarray, paths: list[np.ndarray], noise: Noise) -> list[np.ndarray]:
    return [path[polygon.without_spikes(z[path], noise.level)] for path in paths]


def _long(chains: list[Chain]) -> list[Chain]:
    """The chains that one more point would make long enough, each as most of its rows run."""
    found = []
    for rows, closed in (chain for chain in chains if len(chain.rows) >= MIN_POINTS - 1):
        rows = rows[:: -1 if np.sum(np.sign(np.diff(rows))) < 0 else 1]
        found.append(Chain(np.roll(rows, -np.argmin(rows) * closed), closed))
    return sorted(found, key=lambda chain: chain.rows.min())


def _along_rows(
    z: np.ndarray, strands: list[np.ndarray], least: Noise, closed: bool | None
) -> Ordering | None:
    cores = _cores(z, strands, _noise(z, strands, least))
    noise, path = _noise(z, cores, least), np.concatenate(strands)
    if sum(len(cut_at_jumps(z, core, noise)) for core in cores) > _MOST_JUMPS + len(z) / 10:
        return None
    chains = _long(smooth_chains(z, cores, noise, closed))
    chains = _merged(z, chains, noise) if len(strands) > 1 else chains
    if len(z) - (num_held := sum(len(chain.rows) for chain in chains)) >= MIN_POINTS:
        grown = _regrown(z, chains, noise)
        chains = grown.chains if len(z) - grown.num_strays > num_held else chains
    owner, place = np.full(len(z), -1), np.zeros(len(z))
    for number, chain in enumerate(chains):
        owner[chain.rows], place[chain.rows] = number, np.arange(len(chain.rows))
    held, at = np.flatnonzero(owner[path] >= 0), np.flatnonzero(owner[path] < 0)
    loose = path[at]
    owner[loose], place[loose] = _locate(z[loose], z, chains, noise.level)
    num_strays = np.sum(owner < 0)
    if chains:
        # An outlier stays between its neighbours, for the fit to judge. So does a point that is
        # out of place by no more than the noise.
        sides = held[np.clip(np.searchsorted(held, at) + np.array([[-1], [0]]), 0, len(held) - 1)]
        low, high = path[sides]
        stays = (owner[low] == owner[high]) & (np.abs(place[high] - place[low]) == 1)
        is_near = np.abs(z[loose] - z[[low, high]]).min(axis=0) < 2 * SIGNIFICANT * noise.level
        stays &= (sides[1] - sides[0] < MIN_POINTS) & ((owner[loose] < 0) | is_near)
        owner[loose[stays]] = owner[low[stays]]
        place[loose[stays]] = np.interp(at[stays], held, place[path[held]])
    for number, (rows, is_ring) in enumerate(chains):
        mine = loose[owner[loose] == number]
        place[mine[is_ring & (z[mine] == z[rows[0]])]] = len(rows)  # it closes the curve
        order = np.argsort(np.append(np.arange(len(rows)), place[mine]), kind="stable")
        chains[number] = Chain(np.append(rows, mine)[order], is_ring)
    return Ordering(chains, noise, int(num_strays))


def _merged(z: np.ndarray, chains: list[Chain], noise: Noise) -> list[Chain]:
    """Each chain that lies along a longer one joins it.

    Where a file has fewer branches than elsewhere, one curve is dealt out among several strands.
    """
    kept: list[Chain] = []
    for chain in sorted(chains, key=lambda chain: -np.abs(np.diff(z[chain.rows])).sum()):
        owner, place = _locate(z[chain.rows], z, kept, noise.level)
        number = np.argmax(np.bincount(owner + 1)) - 1
        if number < 0 or np.mean(owner == number) < 1 - OUTLIER_SHARE:
            kept.append(chain)
            continue
        (rows, is_ring), on_it = kept[number], owner == number
        order = np.argsort(np.append(np.arange(len(rows)), place[on_it]), kind="stable")
        kept[number] = Chain(np.append(rows, chain.rows[on_it])[order], is_ring)
    return _long(kept)


def _by_geometry(
    z: np.ndarray, distinct: np.ndarray, width: float, least: Noise, closed: bool | None
) -> Ordering:
    has_shape = bool(np.isfinite(width))
    width = max(width if has_shape else LEAST_NOISE, least.level)
    nodes = tour.choose_nodes(distinct, width)
    is_sampled = len(nodes) == tour.MAX_NODES  # and not averaged
    if len(nodes) < MIN_POINTS or (is_sampled and not has_shape):
        raise AmbiguousOrder(0)
    paths = tour.find_paths(nodes)
    _check_path(nodes[np.concatenate(paths)], _ROUGH_PATH[has_shape])
    # A node is the mean of several points, and the path has picked the smoothest order of them.
    averaged = width * np.sqrt(np.clip(2 * len(nodes) / len(distinct), _BIAS, 1))
    noise = _noise(nodes, paths, Noise(averaged, least.floor))
    guides = _long(smooth_chains(nodes, _cores(nodes, paths, noise), noise, closed))
    width = width if is_sampled else max(width, noise.level)
    noise = Noise(width, max(least.floor, _BIAS * width))  # points go to the wrong branch too
    owner, place = _locate(z, nodes, guides, width)
    chains = []
    for number, (guide, is_ring) in enumerate(guides):
        rows = np.flatnonzero(owner == number)
        rows = rows[np.argsort(place[rows], kind="stable")]
        if len(rows) > 2 * len(guide) and not is_sampled:
            # All the points show a gap in a closed curve, or a blunt corner, better than the nodes.
            chains += smooth_chains(z, [rows], noise, is_ring or (None if closed else closed))
        else:
            chains.append(Chain(rows, is_ring))
    chains = _long(chains)
    strays = np.delete(z, [row for chain in chains for row in chain.rows])
    if len(strays) > _MOST_STRAYS * len(z):
        raise AmbiguousOrder(strays[np.argmin(np.abs(strays - strays.mean()))])
    if len(nodes) > (1 - OUTLIER_SHARE / 2) * len(distinct):  # the order shows the noise best
        noise = _noise(z, [chain.rows for chain in chains], least)
    return _regrown(z, chains, noise)


def _check_path(path: np.ndarray, most_turn: float) -> None:
    """Refuse a best path that is arbitrary along most of its length."""
    turns = np.abs(polygon.turns(path))
    if np.median(turns) > max(most_turn, _FEW_TURN / len(path)):
        raise AmbiguousOrder(path[1 + np.argmax(turns)])
    rank, steps = np.arange(len(path)), np.abs(np.diff(path))
    distance = np.abs(path[1:-1, None] - path[None, :])
    distance[np.abs(rank[1:-1, None] - rank[None, :]) <= 3] = np.inf
    has_rival = distance.min(axis=1) < _ONE_STEP * np.minimum(steps[1:], steps[:-1])
    if has_rival.mean() > _RIVALLED:
        raise AmbiguousOrder(path[1 + np.argmax(has_rival)])


def _locate(
    points: np.ndarray, z: np.ndarray, chains: list[Chain], noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The chain that each point lies on, or -1, and how many of its steps along."""
    owner, place, least = (np.full(len(points), each) for each in (-1, 0.0, np.inf))
    for number, (rows, closed) in enumerate(chains if len(points) else []):
        from scipy.spatial import KDTree

        guide = z[rows]
        vertex = KDTree(np.c_[guide.real, guide.imag]).query(np.c_[points.real, points.imag])[1]
        bend = polygon.curvatures(np.r_[guide[-1], guide, guide[:2]] if closed else guide)
        guide, bend = np.append(guide, guide[: int(closed)]), np.pad(bend, 1 - closed, "edge")
        last = len(guide) - 2
        for shift in (-1, 0, -2, 1):
            k = (vertex + shift) % (last + 1) if closed else np.clip(vertex + shift, 0, last)
            local, length = (points - guide[k]) / np.diff(guide)[k], np.abs(np.diff(guide))[k]
            inside = np.clip(local.real, 0, 1)
            past_end = ((k == 0) & (local.real < 0)) | ((k == last) & (local.real > 1))
            reach = past_end * (not closed) * (_ONE_STEP + SIGNIFICANT * noise / length)
            along = np.clip(local.real, -reach, 1 + reach)
            # The cubic with the curvature of both ends; noise alone must not bend it far.
            curvature = (bend[k] * (2 - inside) + bend[k + 1] * (1 + inside)) / 3
            turn = np.clip(curvature * length, -1, 1)
            miss = length * np.abs(local - along + 0.5j * turn * along * (1 - along))
            sag = np.minimum((np.abs(bend[k]) + np.abs(bend[k + 1])) * length, 1) * length / 8
            # The cubic is good to its own sag, and worse where it is extrapolated.
            fits = miss < SIGNIFICANT * noise + sag * (1 + 4 * np.abs(along - inside))
            miss += np.abs(along - inside) * np.minimum(sag, noise)
            wins = fits & (miss < least)
            least[wins], owner[wins], place[wins] = miss[wins], number, (k + along)[wins]
    return owner, place


def _regrown(z: np.ndarray, chains: list[Chain], noise: Noise) -> Ordering:
    """Tell apart branches that are closer than the points' spacing, as at a cusp.

    Each end that meets another is cut back to where it is smooth. Then all grow point by point,
    always by the point that is nearest to the extrapolation of an end.
    """
    rows = [list(chain.rows) for chain in chains]
    arcs = [k for k, chain in enumerate(chains) if not chain.closed and len(rows[k]) >= 3 * _BASE]
    ends = list(itertools.product(arcs, (1, -1)))
    tips = z[[chains[k].rows[::way][-1] for k, way in ends]]
    for (k, way), tip in zip(ends, tips, strict=True):
        path = z[chains[k].rows[::-way]]
        steps = np.abs(np.diff(path))
        jog = np.abs(np.diff(polygon.curvatures(path))) * steps[1:-1] ** 2
        rough = np.flatnonzero(jog[: len(path) // 5] > _JOG * np.quantile(jog, 0.75) + LEAST_NOISE)
        cut = _TANGLED + rough.max(initial=0)
        reach = abs(path[cut] - tip)
        meets_another = np.sum(np.abs(tips - tip) < polygon.LEAP * reach) > 1
        if meets_another and reach > cut * _JOG * noise.level:
            rows[k] = rows[k][::way][:-cut][::way]
    free = np.delete(np.arange(len(z)), [row for each in rows for row in each])
    offers = {end: _next_point(z, rows[end[0]][:: end[1]], free, noise.level) for end in ends}
    while offers and (best := min(offers.values()))[1] >= 0:
        k, way = min(offers, key=offers.__getitem__)
        rows[k].insert(len(rows[k]) * (way > 0), best[1])
        free = free[free != best[1]]
        for k, way in (end for end in ends if offers[end][1] == best[1]):
            last = rows[k][-_BASE:] if way > 0 else rows[k][_BASE - 1 :: -1]
            offers[k, way] = _next_point(z, last, free, noise.level)
    for (k, way), tip in zip(ends, tips, strict=True):  # an end that is stuck takes its own back
        own = chains[k].rows[::way][len(chains[k].rows) // 2 :]
        own = own[np.isin(own, free) & (abs(z[own] - tip) < abs(z[rows[k][::way][-1]] - tip))]
        rows[k], free = [*rows[k][::way], *own][::way], np.setdiff1d(free, own)
    grown = [Chain(np.array(new), chain.closed) for new, chain in zip(rows, chains, strict=True)]
    return Ordering(grown, noise, len(free))


def _next_point(z: np.ndarray, rows: list, free: np.ndarray, noise: float) -> tuple[float, int]:
    """The miss and the row of the first free point that continues the rows; or row -1."""
    base = z[rows[-_BASE:]]
    base, ahead = ((each - base[-1]) / (base[-1] - base[0]) for each in (base, z[free]))
    near = np.flatnonzero((ahead.real >= 0) & (np.abs(ahead) < 1))
    x, size = ahead.real[near], abs(z[rows[-1]] - z[rows[-_BASE]])
    fine, coarse = (np.vander(x, k) @ np.linalg.pinv(np.vander(base.real, k)) for k in (5, 3))
    miss = size * np.abs(fine @ base.imag - ahead.imag[near])
    slack = size * np.abs((fine - coarse) @ base.imag) + noise * np.linalg.norm(fine, axis=1)
    fits = np.flatnonzero(miss < np.minimum(3 * slack, size * x * _STRAY_ANGLE) + LEAST_NOISE)
    # Points that are evenly spaced in some parameter show more surely which comes next.
    in_step = np.abs(ahead[near] - np.array([-1, 6, -15, 20, -15, 6]) @ base)
    if np.any(in_step < x / _JOG):
        fits, miss = np.argmin(in_step, keepdims=True), size * in_step
    return min(((x[k], miss[k], free[near[k]]) for k in fits), default=(0, np.inf, -1))[1:]
