"""How far points scatter about their curve, whether or not they are in order."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxeik.points.fit import polygon

LEAST_NOISE = 1e-9
_STRETCH = 50  # points to a local estimate of the noise


@dataclass(frozen=True)
class Noise:
    """The standard deviation of each coordinate, and the part of it that no averaging removes."""

    level: float
    floor: float = LEAST_NOISE

    def of_mean(self, count: int) -> float:
        return max(self.level / np.sqrt(count), self.floor)


def nearest(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The position in `targets` of the one nearest to each point."""
    if len(points) * len(targets) <= 4_000_000:
        return np.argmin(np.abs(points[:, None] - targets[None, :]), axis=1)
    from scipy.spatial import KDTree

    tree = KDTree(np.column_stack([targets.real, targets.imag]))
    return tree.query(np.column_stack([points.real, points.imag]))[1]


def curvatures(z: np.ndarray) -> np.ndarray:
    """The signed curvature of the circle through each inner point and its two neighbours."""
    return 2 * np.sin(polygon.turns(z)) / np.maximum(np.abs(z[2:] - z[:-2]), LEAST_NOISE)


def grain(z: np.ndarray) -> float:
    """The pitch of the pixels or decimals that the points are visibly rounded to, or 0."""
    gaps = [np.diff(np.unique(part)) for part in (z.real, z.imag)]
    if not all(3 < len(gap) < 0.8 * len(z) for gap in gaps):
        return 0.0
    both = np.concatenate(gaps)
    pitch = max(both.min(), LEAST_NOISE)
    return float(pitch) if np.abs(both / pitch - np.round(both / pitch)).max() < 0.01 else 0.0


def noise_in_order(z: np.ndarray) -> float:
    """The noise of points in order: that of the noisier stretches, where it varies."""
    if len(z) < 5:
        return LEAST_NOISE
    level = polygon.local_noise(z)
    # On sparse, exact points that measures the change of curvature, which a higher order ignores.
    if len(z) >= 9 and np.mean(np.abs(polygon.turns(z)) > np.pi / 2) < 0.25:
        finer = _fifth_differences(z)
        level = 2 * finer if finer < level / 3 else level
    if len(z) >= 4 * _STRETCH:
        starts = np.linspace(0, len(z) - _STRETCH, min(len(z) // _STRETCH, 24)).astype(int)
        parts = [noise_in_order(z[start : start + _STRETCH]) for start in starts]
        level = max(level, 0.7 * float(np.quantile(parts, 0.75)))
    return max(level, LEAST_NOISE)


def _fifth_differences(z: np.ndarray) -> float:
    length = np.append(0, np.cumsum(np.maximum(np.abs(np.diff(z)), LEAST_NOISE)))
    divided = curvatures(z) / 2
    for order in (3, 4, 5):
        divided = np.diff(divided) / (length[order:] - length[:-order])
    stride = 1 + len(z) // 2000
    windows = sliding_window_view(length, 6)[::stride]
    weights = 1 / np.prod(windows[:, :, None] - windows[:, None, :] + np.eye(6)[None], axis=2)
    return float(1.5 * np.median(np.abs(divided[::stride]) / np.linalg.norm(weights, axis=1)))


def noise_in_cloud(z: np.ndarray) -> float | None:
    """The width of the neighbourhoods that look most like curves; None if few do."""
    random = np.random.default_rng(0)
    pool = random.permutation(z)[:10_000]
    offsets = pool[None, :] - pool[:80, None]
    offsets = np.take_along_axis(offsets, np.argsort(np.abs(offsets), axis=1), axis=1)
    width, thinness = _width(offsets[:, :3], 2)
    if np.median(thinness) < 0.07:
        return 0.2 * float(np.median(width)) + LEAST_NOISE  # mostly the bend of the curve
    counts = np.geomspace(7, max(len(pool) // 3, 7), 2 + int(2 * np.log(len(pool)))).astype(int)
    widths, thinness = np.transpose([_width(offsets[:, :k], 3) for k in counts], (1, 0, 2))
    best = np.argmin(thinness * (1 + 4 / (counts[:, None] - 3)), axis=0)
    if len(pool) < 7 or np.median(thinness[best, np.arange(len(best))]) > 0.3:
        return None
    return 1.15 * float(np.quantile(widths[best, np.arange(len(best))], 0.35)) + LEAST_NOISE


def _width(groups: np.ndarray, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's scatter about a polynomial along its long axis, alone and over its extent."""
    near = groups - groups.mean(axis=1, keepdims=True)
    near = near * np.exp(-0.5j * np.angle(np.sum(near**2, axis=1, keepdims=True)))
    extent = near.real.std(axis=1) + 1e-300
    along = near.real / extent[:, None]
    basis = np.linalg.qr(np.stack([along**power for power in range(terms)], axis=-1))[0]
    fitted = np.einsum("pkt,pt->pk", basis, np.einsum("pkt,pk->pt", basis, near.imag))
    width = np.linalg.norm(near.imag - fitted, axis=1) / np.sqrt(max(near.shape[1] - terms, 1))
    return width, width / extent


def without_spikes(z: np.ndarray, noise: float) -> np.ndarray:
    """The positions of the points that remain when those that make a zigzag are left out."""
    kept = np.arange(len(z))
    for _ in range(4):
        if len(kept) < 6:
            break
        chain = z[kept]
        turn = np.pad(polygon.turns(chain), 1)
        before, own, after = turn[:-2], turn[1:-1], turn[2:]
        edge, chord = np.diff(chain)[:-1], chain[2:] - chain[:-2]
        # Without a point, its two neighbours share its turn.
        share = np.angle(chord * edge.conj())
        saving = np.abs(own)
        for side, gain in ((before, share), (after, own - share)):
            saving += np.abs(side) - (side != 0) * np.abs(np.angle(np.exp(1j * (side + gain))))
        along = np.clip((edge * chord.conj()).real / (np.abs(chord) ** 2 + 1e-300), 0, 1)
        largest = np.max(np.abs([before, own, after]), axis=0)
        spike = np.abs(edge - along * chord) > 4.5 * noise
        spike &= saving > largest * np.clip(0.4 * largest, 0.25, 0.8)  # a cusp saves less
        spike &= (saving > 0.6) | ((own * before < 0) & (own * after < 0))
        score = np.pad(saving * spike, 3)
        worst = sliding_window_view(score, 5).argmax(axis=1) == 2
        if not worst.any():
            break
        kept = kept[~worst]
    return kept
