"""Corners, and the sign of the curvature, from the means of runs of points at every scale.

The means of successive runs of a convex curve form a convex polygon, however the points are
spaced, and their noise is known. So each test has a known chance of a false alarm.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxeik.points.arcs.scatter import LEAST_NOISE, Noise

_LEAST_CORNER = 0.05  # radians
_PEAK = 3.0  # a corner turns this many times faster than the curve on both sides of it
_TINY = 1e-300


class _Means:
    """The means of runs of values."""

    def __init__(self, values: np.ndarray) -> None:
        self.values, self.sums = values, np.append(0, np.cumsum(values))

    def __call__(self, start: np.ndarray, count: int) -> np.ndarray:
        if count == 1:
            return self.values[start]
        return (self.sums[start + count] - self.sums[start]) / count


def _scales(most: int) -> Iterator[int]:
    count = 1
    while count <= max(most, 1):
        yield count
        count = max(count + 1, round(1.4 * count))


def _caution(num_points: int) -> float:
    """Few points give a poor estimate of their noise, and many give many chances to err."""
    return 1 + 1.5 / np.sqrt(num_points) + 0.02 * np.log(num_points)


class _Turns(NamedTuple):
    """How a curve turns across the gaps before the points `at`, seen through runs of one size."""

    at: np.ndarray
    angle: np.ndarray
    doubt: np.ndarray
    usual: np.ndarray  # the angle that the bending on both sides would give
    against: np.ndarray  # whether both sides bend the other way
    outward: np.ndarray


def _turns(mean: _Means, count: int, noise: Noise) -> _Turns:
    size = len(mean.values)
    at = np.arange(2 * count, size - 2 * count + 1, max(count // 3, 1))
    places = np.clip(
        at[None, :] + count * np.array([-3, -1, 0, 1, 3])[:, None], count, size - count
    )
    behind, ahead = mean(places - count, count), mean(places, count)
    edge, steps = ahead - behind, np.abs(np.diff(ahead + behind, axis=0))
    signed = np.angle(edge[[1, 3, 4]] * edge[[0, 1, 3]].conj())
    left, angle, right = np.abs(signed)
    against = (signed[0] * signed[1] < 0) & (signed[2] * signed[1] < 0)
    by_length = (steps[1] + steps[2]) / (steps[0] + steps[3] + 1e-12)
    flanks = places[4] - places[0] - 2 * count
    usual = (left + right) * np.maximum(by_length, 2 * count / np.maximum(flanks, 1))
    # Beside an end there is one flank only, and the curvature may rise towards that end.
    usual *= 1 + (np.minimum(places[1] - places[0], places[4] - places[3]) < count) * (angle < 1.5)
    lengths = np.abs(edge[[1, 3]]) + 1e-100
    doubt = np.sqrt(2) * noise.of_mean(count) * np.hypot(*(1 / lengths))
    doubt *= np.clip(1.5 * by_length, 1, 3) ** (angle < 1.5)  # a gap may hide a smooth peak
    outward = edge[1] / lengths[0] - edge[3] / lengths[1]
    return _Turns(at, angle, doubt, np.where(flanks > 0, usual, np.pi), against, outward)


def find_corners(z: np.ndarray, noise: Noise, period: int | None = None) -> list[int]:
    """The positions of the points nearest to cusps and corners, in rising order."""
    mean, finer = _Means(z), list[_Turns]()
    taken, tips = np.zeros(len(z), bool), []
    for count in _scales((period or len(z)) // 6):
        turns = _turns(mean, count, noise)
        sharp = turns.angle > np.where(turns.against, 1.8, 2.6)
        excess = turns.angle - np.where(sharp, _PEAK / 2, _PEAK) * turns.usual
        needed = _LEAST_CORNER + 4 * _caution(len(z)) * turns.doubt
        found = np.flatnonzero((excess > needed) & (turns.doubt < 0.3))
        tried = np.zeros(len(z), bool)
        for k in found[np.argsort(-excess[found])]:
            at = turns.at[k]
            if taken[at - 2 * count : at + 2 * count].any() or tried[at]:
                continue
            tried[at - count + 1 : at + count] = True
            if _is_rounded(finer, at, count, turns.angle[k] - turns.usual[k]):
                continue
            window = z[max(at - 3 * count, 0) : at + 3 * count : 1 + count // 200]
            is_blunt = count > 1 and turns.angle[k] < (2.4 if turns.against[k] else 2.75)
            if is_blunt and not _is_kinked(window, turns.outward[k], turns.angle[k], noise.level):
                continue
            width = 1 + 2 * (count // 8)
            near = np.arange(at - count, at + count)
            height = (mean(near - width // 2, width) * turns.outward[k].conj()).real
            tips.append(int(near[np.argmax(height)]))
            taken[tips[-1]] = True
        finer.append(turns)
    return sorted(tips)


def _is_rounded(finer: list[_Turns], at: int, count: int, angle: float) -> bool:
    """Whether a closer look shows the turn spread out, as at the nose of an airfoil."""
    for turns in finer:
        near = slice(*np.searchsorted(turns.at, [at - count, at + count + 1]))
        if np.max(turns.angle[near] - turns.usual[near] + 3.5 * turns.doubt[near]) < 0.75 * angle:
            return True
    return False


def _is_kinked(z: np.ndarray, outward: complex, angle: float, noise: float) -> bool:
    """Whether two parabolas that meet at an angle fit clearly better than a smooth curve."""
    local = (z - z.mean()) * 1j * np.exp(-1j * np.angle(outward))
    x, y = local.real / np.abs(local.real).max(), local.imag

    def misfit(*columns: np.ndarray) -> float:
        basis = np.column_stack([np.ones_like(x), x, x**2, *columns])
        return float(np.sum((y - basis @ np.linalg.lstsq(basis, y)[0]) ** 2))

    def bent(at: float, rounding: float = 0.0) -> float:
        fold = np.hypot(x - at, rounding)
        return misfit(fold, fold * (x - at))

    at = min(np.quantile(x, np.linspace(0.3, 0.7, 11)), key=bent)
    at = min(at + np.linspace(-0.06, 0.06, 7), key=bent)
    variance = max((noise / np.cos(angle / 2)) ** 2, bent(at) / (len(z) - 6))
    is_round = min(bent(at, 0.2), bent(at, 0.5)) < bent(at) - 2 * variance
    return not is_round and misfit(x**3, x**4) > bent(at) + 11 * variance


class Bending:
    """Tests of the geodesic curvature. `slope` is the gradient of log n at the points."""

    def __init__(self, z: np.ndarray, slope: np.ndarray | None, noise: Noise) -> None:
        self.size, self.noise = len(z), noise
        self._mean, self._square = _Means(z), _Means(np.abs(z) ** 2)
        self._slope = None if slope is None else _Means(slope)

    def measure(self, start: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The curvature over three runs from each start, and its standard deviation."""
        starts = start[None, :] + count * np.arange(3)[:, None]
        first, middle, last = means = self._mean(starts, count)
        before, after, chord = middle - first, last - middle, last - first
        span = np.abs(chord) + 1e-100
        near, far = np.abs(before), np.abs(after)
        weights = np.stack([far, -near - far, near]) / (near + far + _TINY)
        spread = self._square(starts, count) - np.abs(means) ** 2
        lever = np.maximum(near * far + np.sum(weights * spread, axis=0), near * far / 2) / 2
        lever += 1e-100
        curvature = (before.conj() * after).imag / span / lever
        doubt = self.noise.of_mean(count) * np.linalg.norm(weights, axis=0) / lever
        if self._slope is not None:
            slopes = self._slope(starts, count)
            slope = (slopes[0] + 4 * slopes[1] + slopes[2]) / 6
            ray = (chord.conj() * slope).imag / span
            curvature -= ray
            doubt += (np.abs(slopes[2] - slopes[0]) + span * np.abs(slope) ** 2) / 30
        # Past a quarter turn, or a whole one, the means no longer follow the curve.
        follows = (before.conj() * after).real > 0
        follows &= spread.max(axis=0) < span**2 / 2 + 4 * self.noise.level**2 + 1e-12
        return curvature, np.where(follows, doubt, np.inf)

    def plain_part(self, most_cut: int) -> slice | None:
        """All the points, if every three in a row bend to one side.

        Or all but a few at the ends that clearly do not, as just past a cusp. Otherwise None.
        """
        curvature, doubt = self.measure(np.arange(self.size - 2), 1)
        score = np.where(
            np.isinf(doubt), -np.inf, np.sign(np.median(curvature)) * curvature / doubt
        )
        wrong = np.flatnonzero(score <= 0)
        head, tail = wrong[wrong < most_cut], wrong[wrong >= len(score) - most_cut]
        if len(head) + len(tail) < len(wrong) or np.median(score) < 2:
            return None
        clearly = -6 if self.noise.level > LEAST_NOISE else 0
        if any(len(end) and score[end].min() > clearly for end in (head, tail)):
            return None
        return slice(head.max(initial=-1) + 1, tail.min(initial=len(score)) + 2)

    def signs(self, threshold: float) -> np.ndarray:
        """+1 or -1 where the smallest window that shows a bend has its middle, and 0 elsewhere."""
        signs = np.zeros(self.size, int)
        for count in _scales(self.size // 3):
            start = np.arange(0, self.size - 3 * count + 1, max(count // 3, 1))
            curvature, doubt = self.measure(start, count)
            for sign in (1, -1):
                shown = start[sign * curvature > threshold * _caution(self.size) * doubt]
                # A wide window must not spread a known bend over the straight stretch beside it.
                shown = shown[_Means(1.0 * (signs == sign))(shown, 3 * count) == 0]
                shown = shown[_Means(1.0 * (signs == -sign))(shown + count, count) == 0]
                middles = (shown[:, None] + count + np.arange(count)[None, :]).ravel()
                signs[middles[signs[middles] == 0]] = sign
        return signs
