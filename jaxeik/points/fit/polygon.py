"""What the bare points show, before any fit: their noise, their turning and whether they close."""

import heapq
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

OUTLIER_SHARE = 0.12  # no more of the points than this are ever set aside


def local_noise(z: np.ndarray) -> float:
    """A rough, robust noise level, from how the curvature of successive triples differs."""
    before, after = z[1:-1] - z[:-2], z[2:] - z[1:-1]
    offset = (before.conj() * after).imag / np.maximum(np.abs(before + after), 1e-300)
    lever = np.abs(before * after)
    change = (offset[1:] * lever[:-1] - offset[:-1] * lever[1:]) / (lever[1:] + lever[:-1] + 1e-300)
    noise = 1.4 * np.median(np.abs(change))
    # Where the noise outweighs the spacing, the triples are random and the steps show it better.
    backward = np.mean((before.conj() * after).real < 0)
    return float(max(noise, np.median(np.abs(before)) / 1.7 if backward > 0.4 else 0))


def turns(z: np.ndarray) -> np.ndarray:
    """The signed angle through which a polygon turns at each inner vertex."""
    edges = np.diff(z)
    return np.angle(edges[1:] * edges[:-1].conj())


def _along(z: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The fraction of the segment at which each point is nearest."""
    edge = stop - start
    return np.clip(((z - start) * np.conj(edge)).real / (np.abs(edge) ** 2 + 1e-300), 0, 1)


def corners(z: np.ndarray, noise: float) -> np.ndarray:
    """The rows of the points that stand out from the noise (Douglas and Peucker's method)."""
    tolerance = max(5 * noise, 2e-4)
    rows, queue = [0, len(z) - 1], list[tuple[float, int, int, int]]()

    def push(first: int, last: int) -> None:
        if last > first + 1:
            inner, edge = z[first + 1 : last], z[last] - z[first]
            distance = np.abs(inner - z[first] - _along(inner, z[first], z[last]) * edge)
            far = int(np.argmax(distance))
            heapq.heappush(queue, (-distance[far], first, first + 1 + far, last))

    push(*rows)
    while queue and (-queue[0][0] > tolerance or len(rows) < 3):
        _, first, row, last = heapq.heappop(queue)
        rows.append(row)
        push(first, row)
        push(row, last)
    return np.sort(rows)


def without_spikes(z: np.ndarray, noise: float) -> np.ndarray:
    """A mask without the inner points at which the polygon zigzags. The fit judges them anew."""
    keep = np.ones(len(z), bool)
    for _ in range(int(OUTLIER_SHARE * len(z))):
        kept = np.flatnonzero(keep)
        rows = kept[corners(z[kept], noise)]
        vertices, angle = z[rows], np.pad(turns(z[rows]), 1)
        # Without a vertex, its two neighbours share its turn.
        first = np.angle((vertices[2:] - vertices[:-2]) * np.diff(vertices)[:-1].conj())
        saving = np.abs(angle[1:-1])
        for side, share in ((angle[:-2], first), (angle[2:], angle[1:-1] - first)):
            saving += np.abs(side) - (side != 0) * np.abs(np.angle(np.exp(1j * (side + share))))
        if len(rows) < 5 or saving.max() < 0.8:
            break
        keep[rows[1 + np.argmax(saving)]] = False
    return keep


def plausible_points(z: np.ndarray, noise: float) -> np.ndarray:
    """`without_spikes`, after first leaving out leaps, which side by side hide one another."""
    keep, most = np.ones(len(z), bool), int(OUTLIER_SHARE * len(z))
    if most:
        around = sliding_window_view(np.pad(z, 3, "reflect"), 7)
        leap = np.abs(z - np.median(around.real, axis=1) - 1j * np.median(around.imag, axis=1))
        leap[[0, -1]] = 0
        worst = np.argsort(leap)[-most:]
        keep[worst] = leap[worst] < 4 * np.quantile(np.abs(np.diff(z)), 0.75)
    keep[keep] = without_spikes(z[keep], noise)
    return keep


def starts_astray(z: np.ndarray, noise: float) -> bool:
    """Whether the first point breaks the trend of those after it."""
    rows = corners(z, noise)
    if len(rows) < 5 or rows[1] > 2:
        return False
    lengths, angles = np.abs(np.diff(z[rows[:5]])), turns(z[rows[:5]])
    spans = lengths[1:] + lengths[:-1]
    curvature = angles / spans
    surprise = abs(angles[0] - curvature[1] * min(spans[0], 2 * spans[1]))
    usual = 3 * abs(curvature[1] - curvature[2]) * min(spans[0], 2 * spans[1])
    return bool(surprise > 1 or (surprise - usual - 0.03) * lengths[0] > 4 * noise)


def looks_closed(z: np.ndarray, noise: float) -> bool:
    """Whether the curve runs on from the last point to the first, with no gap or corner."""
    steps = np.sort(np.abs(np.diff(z)))
    gap = z[0] - z[-1]
    vertices = z[corners(z, noise)]
    if len(vertices) < 5 or abs(gap) > max(1.8 * steps[-3], 5 * noise):
        return False
    edges, angles = np.diff(vertices), np.abs(turns(vertices))
    lengths = np.abs(edges)
    curvature = angles / (lengths[1:] + lengths[:-1]) * 2
    nearby = max(curvature[:2].max(), curvature[-2:].max())
    expected = nearby * ((lengths[0] + lengths[-1]) / 2 + abs(gap))
    doubt = 0.05 + 4 * noise / min(lengths[0], lengths[-1])
    junction = np.angle(edges[0] * edges[-1].conj())
    across = gap * np.conj(edges[-1] / lengths[-1] * np.exp(0.5j * junction))
    return bool(
        abs(junction) <= min(2 * expected + doubt, 2.5)
        and abs(across.imag) <= 5 * noise + abs(gap) * (expected + doubt)
    )


@dataclass(frozen=True)
class Outline:
    """A rough tangent angle as a function of arc length: the start of every nonlinear fit."""

    length: np.ndarray  # at the knots
    angle: np.ndarray  # at the knots
    places: np.ndarray  # the arc length at each point

    @property
    def turning(self) -> float:
        return float(self.angle[-1] - self.angle[0])


def outline(z: np.ndarray, keep: np.ndarray, noise: float, closed: bool) -> Outline:
    """The outline of the kept points. The others get places between their neighbours."""
    kept = np.flatnonzero(keep)
    chain = np.append(z[kept], z[kept[0]]) if closed else z[kept]
    rows = corners(chain, noise)
    edges = np.diff(chain[rows])
    length = np.append(0, np.cumsum(np.abs(edges)))
    edge = np.minimum(np.searchsorted(rows, np.arange(len(kept)), "right") - 1, len(edges) - 1)
    fraction = _along(z[kept], chain[rows[edge]], chain[rows[edge + 1]])
    places = np.interp(np.arange(len(z)), kept, length[edge] + fraction * np.abs(edges[edge]))

    middle, angle = (length[1:] + length[:-1]) / 2, np.unwrap(np.angle(edges))
    ends = np.array([middle[0], length[-1] - middle[-1]])
    if closed:
        rates = np.full(2, np.angle(edges[0] * edges[-1].conj()) / ends.sum())
    else:
        rates = (np.diff(angle) / np.diff(middle))[[0, -1]]
    first, last = angle[0] - rates[0] * ends[0], angle[-1] + rates[1] * ends[1]
    return Outline(np.r_[0, middle, length[-1]], np.r_[first, angle, last], places)
