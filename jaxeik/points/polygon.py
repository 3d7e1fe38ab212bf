"""What the bare points show, before any fit: their noise, their spikes and a rough outline."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

MIN_POINTS = 5  # as many as fix a conic
SIGNIFICANT = 4.5  # standard deviations; chance exceeds it once in 150,000 times
OUTLIER_SHARE = 0.12  # more strays than this are no outliers, but another curve or a wrong order
LEAST_NOISE = 1e-9  # below it, sums over many points are lost in rounding
TINY = 1e-100  # keeps a quotient finite
LEAP = 4.0  # a step this many times the usual one is no part of the spacing
_NUM_WINDOWS = 400  # their median width is good to 6%
_NUM_CENTRES, _POOL = 80, 10_000  # the same for a cloud, where each needs a search of the pool
_STRETCH = 50  # windows to a local estimate, where the noise varies along the curve
_THIN, _SHAPELESS = 0.12, 0.3  # width over extent: of a clear curve, and of a mere blob
_ON_LATTICE = 0.01  # of the pitch: how closely rounded coordinates keep to its multiples
_IN_LINE, _ON_FACETS = 0.02, 0.4  # of the mean turn nearby, and the share of points that have less
_ZIGZAG = 0.6  # radians; a point that adds this much turning is a spike even on a convex stretch
_SAVED = 0.25, 0.8  # the share of a slight turn and of a reversal that a spike adds; a cusp, less
_STANDS_OUT = 5.0  # standard deviations from a chord, whose own ends scatter too
_FINEST_OUTLINE = 2e-4  # enough to start a fit from


class Noise(NamedTuple):
    """The standard deviation of each coordinate, and the part of it that no averaging removes."""

    level: float
    floor: float = LEAST_NOISE

    def of_mean(self, count: int) -> float:
        return max(self.level / np.sqrt(count), self.floor)


def turns(z: np.ndarray) -> np.ndarray:
    """The signed angle through which a polygon turns at each inner vertex."""
    edges = np.diff(z)
    return np.angle(edges[1:] * edges[:-1].conj())


def curvatures(z: np.ndarray) -> np.ndarray:
    """The signed curvature of the circle through each inner point and its two neighbours."""
    return 2 * np.sin(turns(z)) / np.maximum(np.abs(z[2:] - z[:-2]), LEAST_NOISE)


def is_new(z: np.ndarray) -> np.ndarray:
    """Whether each point differs from the one before it."""
    return np.append(True, np.diff(z) != 0)


def _fraction(z: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """How far along the segment each point is nearest to it, from 0 to 1."""
    edge = stop - start
    return np.clip(((z - start) * np.conj(edge)).real / (abs(edge) ** 2 + TINY), 0, 1)


def distance(z: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """How far each point is from the segment."""
    return np.abs(z - start - _fraction(z, start, stop) * (stop - start))


def pitch(z: np.ndarray) -> float:
    """The step of the pixels or decimals that the points are visibly rounded to, or 0."""
    gaps = [np.diff(np.unique(part[:_POOL])) for part in (z.real, z.imag)]
    if not all(MIN_POINTS <= len(gap) + 1 < (1 - OUTLIER_SHARE) * len(z[:_POOL]) for gap in gaps):
        return 0.0
    both = np.concatenate(gaps)
    step = max(both.min(), LEAST_NOISE)
    return float(step) * (np.abs(both / step - np.round(both / step)).max() < _ON_LATTICE)


def is_polyline(z: np.ndarray) -> bool:
    """Whether many points lie in line with their neighbours, though the path turns close by.

    So do pixels, but their errors are on both sides of the curve.
    """
    angles = np.abs(turns(z))
    around = sliding_window_view(np.pad(angles, len(z) // 10, "edge"), len(z) // 10 * 2 + 1)
    nearby = around.mean(axis=1) - _FINEST_OUTLINE  # on a straight line, all turns are rounding
    return bool(np.mean(angles < _IN_LINE * nearby) > _ON_FACETS) and not pitch(z)


def estimate_noise(z: np.ndarray, in_order: bool = True) -> float:
    """The scatter about the curve, in the smallest neighbourhoods that look like a curve.

    A neighbourhood is a run of rows, or else a point's nearest points. Infinite if the points
    are in no order and none does.
    """
    if len(z) < MIN_POINTS:
        return LEAST_NOISE
    if not in_order:
        pool = np.random.default_rng(0).permutation(z)[:_POOL]
        nearest = pool[np.argsort(np.abs(pool[None, :] - pool[:_NUM_CENTRES, None]), axis=1)]

    def scatter(size: int, terms: int) -> tuple[float, float]:
        starts = np.linspace(0, len(z) - size, min(len(z) - size + 1, _NUM_WINDOWS)).astype(int)
        groups = z[starts[:, None] + np.arange(size)] if in_order else nearest[:, :size]
        width, extent = _widths(groups, terms)
        stretches = np.array_split(width, max(len(width) // _STRETCH, 1))
        noisier = np.quantile([np.median(stretch) for stretch in stretches], 0.75)
        return float(np.median(width / extent)), max(float(noisier), LEAST_NOISE)

    tried, size = [scatter(4, 3)], 8
    if tried[0][0] < _THIN and len(z) > size:
        # On sparse, exact points that is the change of curvature, which a higher order ignores.
        # A low estimate does more harm than a high one, so this one counts double.
        return min(tried[0][1], 2 * scatter(6, 5)[1])
    while tried[-1][0] > _THIN and size <= min(len(z), _POOL) / 3:
        tried.append(scatter(size, 3))
        size = size * 3 // 2
    thinness, width = min(tried)
    return width if in_order or thinness < _SHAPELESS else np.inf


def _widths(groups: np.ndarray, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Each group's scatter about a circle, with any further powers, and its RMS extent."""
    near = groups - groups.mean(axis=1, keepdims=True)
    near = near * np.exp(-0.5j * np.angle(np.sum(near**2, axis=1, keepdims=True)))
    extent = near.real.std(axis=1) + TINY
    unit = near / extent[:, None]
    columns = [np.abs(unit) ** 2 if power == 2 else unit.real**power for power in range(terms)]
    spare = groups.shape[1] - terms
    median = (1 - 2 / (9 * spare)) ** 3  # of chi-squared over its mean (Wilson and Hilferty)
    return np.sqrt(misfit(columns, near.imag) / spare / median), extent


def misfit(columns: list[np.ndarray], y: np.ndarray) -> np.ndarray:
    """The least sum of squares of y less a blend of the columns, along the last axis."""
    basis = np.linalg.qr(np.stack(np.broadcast_arrays(*columns), axis=-1))[0]
    return np.sum((y - (basis @ (basis.mT @ y[..., None]))[..., 0]) ** 2, axis=-1)


def without_spikes(z: np.ndarray, noise: float) -> np.ndarray:
    """The positions of the ends, and of the inner points that neither leap nor zigzag."""
    kept = np.arange(len(z))
    if len(z) * OUTLIER_SHARE >= 1:  # leaps side by side hide one another, but not from a median
        x, y = (sliding_window_view(np.pad(part, 3, "edge"), 7) for part in (z.real, z.imag))
        leap = np.abs(z - np.median(x, axis=1) - 1j * np.median(y, axis=1))
        steps = np.abs(np.diff(z))
        kept = kept[leap <= LEAP * max(np.quantile(steps, 0.75), np.quantile(leap, 0.75))]
    for _ in range(4):  # each pass takes the worst of any five points in a row
        if len(kept) <= MIN_POINTS:
            break
        chain = z[kept]
        turn = np.pad(turns(chain), 1)
        before, own, after = turn[:-2], turn[1:-1], turn[2:]
        # Without a point, its two neighbours share its turn.
        share = np.angle((chain[2:] - chain[:-2]) * np.diff(chain)[:-1].conj())
        saving = np.abs(own)
        for side, gain in ((before, share), (after, own - share)):
            saving += np.abs(side) - (side != 0) * np.abs(np.angle(np.exp(1j * (side + gain))))
        largest = np.max(np.abs([before, own, after]), axis=0)
        height = distance(chain[1:-1], chain[:-2], chain[2:])
        spike = height > SIGNIFICANT * noise
        spike &= saving > largest * np.interp(largest, (_ZIGZAG, 2.0), _SAVED)
        spike &= (saving > _ZIGZAG) | ((own * before < 0) & (own * after < 0))
        if not spike.any():
            break
        kept = kept[sliding_window_view(np.pad(spike * saving * height, 3), 5).argmax(axis=1) != 2]
    return kept


def simplify(z: np.ndarray, noise: float) -> np.ndarray:
    """The positions of three or more points that stand out from the noise (Douglas and Peucker)."""
    rows, spans = [0, len(z) - 1], [(0, len(z) - 1)]
    while spans:
        first, last = spans.pop()
        height = distance(z[first + 1 : last], z[first], z[last])
        if len(rows) < 3 or np.any(height > max(_STANDS_OUT * noise, _FINEST_OUTLINE)):
            rows.append(first + 1 + int(np.argmax(height)))
            spans += [(first, rows[-1]), (rows[-1], last)]
    return np.sort(rows)


def is_convex(z: np.ndarray, noise: float) -> bool:
    """Whether the points that stand out from the noise all turn one way."""
    return bool(abs(np.sign(turns(z[simplify(z, noise)])).mean()) == 1)


class Outline(NamedTuple):
    """A rough tangent angle as a function of arc length: the start of every nonlinear fit."""

    vertices: np.ndarray
    length: np.ndarray  # at the knots: the ends, and the middle of each edge
    angle: np.ndarray  # at the knots
    places: np.ndarray  # the arc length at each point


def outline(z: np.ndarray, keep: np.ndarray, noise: float, closed: bool) -> Outline:
    """The outline of the kept points. The others get places between their neighbours."""
    kept = np.flatnonzero(keep)
    chain = np.append(z[kept], z[kept[0]]) if closed else z[kept]
    # It is coarsened until it turns one way: a zigzag would trap the descent.
    coarseness = next((each for each in (1, 1.6) if is_convex(chain, each * noise)), 2.5)
    rows = simplify(chain, coarseness * noise)
    edges = np.diff(chain[rows])
    length = np.append(0, np.cumsum(np.abs(edges)))
    edge = np.minimum(np.searchsorted(rows, np.arange(len(kept)), "right") - 1, len(edges) - 1)
    fraction = _fraction(z[kept], chain[rows[edge]], chain[rows[edge + 1]])
    places = np.interp(np.arange(len(z)), kept, length[edge] + fraction * np.abs(edges[edge]))

    middle, angle = (length[1:] + length[:-1]) / 2, np.unwrap(np.angle(edges))
    ends = np.array([middle[0], length[-1] - middle[-1]])
    rates = (np.diff(angle) / np.diff(middle))[[0, -1]]
    if closed:
        rates[:] = np.angle(edges[0] * edges[-1].conj()) / ends.sum()
    angle = np.r_[angle[0] - rates[0] * ends[0], angle, angle[-1] + rates[1] * ends[1]]
    return Outline(chain[rows], np.r_[0, middle, length[-1]], angle, places)
