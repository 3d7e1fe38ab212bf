"""Corners, and the sign of the curvature, from the means of runs of points at every scale.

The means of successive runs of a convex curve form a convex polygon, however the points are
spaced, and their noise is known. So each test has a known chance of a false alarm.
"""

from collections.abc import Callable, Iterator

import numpy as np

from jaxeik.points.polygon import LEAST_NOISE, MIN_POINTS, SIGNIFICANT, TINY, Noise, misfit

LIKELY = 2.8  # standard deviations that suggest a bend, where nothing shows one for certain
CUSP_ANGLE = 2.5  # radians; a sharper turn is a reversal
_NOTCH_ANGLE = 1.8  # so is this one, if the curve bends the other way on both sides
_LEAST_CORNER = 0.05  # radians
_PEAK = 3.0  # a corner turns this many times faster than the curve on both sides of it
_CORNER_LEVEL = 4.0  # standard deviations; a corner must pass further tests, so a little less
_BLURRED = 0.3  # radians of standard deviation, past which an angle says nothing
_SPREAD = 0.75  # a closer look that finds less of a turn than this shows it to be rounded
_KINK_GAIN = 3.0, 11.0  # the chi-squared by which a kink must beat a nose: plain, and blunt
_ROUNDINGS = 0.2, 0.5  # of the width in view: the rounded corners that a kink must beat
_NOSE_MISS = 0.04  # of its depth: how closely a quartic follows any rounded nose
_RAY_ERROR = 1 / 30  # of the change in grad log n over three runs, in a ray's mean curvature
_PLAIN = 2.0  # standard deviations of the median triple, for points to show a bend one by one
_FLAT = 0.02  # of the usual curvature: a stretch that is known to have less is straight

Span = tuple[int, int]  # a first and a last position; on a closed chain they run on past its end


def _means(values: np.ndarray) -> Callable[[np.ndarray, int], np.ndarray]:
    """(start, count) -> the means of runs of the values."""
    sums = np.append(0, np.cumsum(values))
    return lambda at, count: values[at] if count == 1 else (sums[at + count] - sums[at]) / count


def _scales(most: int) -> Iterator[int]:
    count = 1
    while count <= max(most, 1):
        yield count
        count = max(count + 1, round(np.sqrt(2) * count))


def _caution(num_points: int) -> float:
    """Few points give a poor estimate of their noise, and many give many chances to err."""
    return 1 + 1.5 / np.sqrt(num_points) + 0.02 * np.log(num_points)


def find_corners(z: np.ndarray, noise: Noise, laps: int = 1, cusps_only: bool = False) -> list[int]:
    """The positions of the points nearest to cusps and corners, in rising order."""
    size, mean, tips = len(z), _means(z), list[int]()
    finer = list[tuple]()  # at each finer scale: the gaps, and the most turn across each
    for count in _scales(size // laps // 6):
        # Five chords between neighbouring means: the turn across each gap, and on either flank.
        gaps = np.arange(2 * count, size - 2 * count + 1, max(count // 3, 1))
        places = np.clip(gaps + count * np.c_[[-3, -1, 0, 1, 3]], count, size - count)
        behind, ahead = mean(places - count, count), mean(places, count)
        chord, steps = ahead - behind, np.abs(np.diff(ahead + behind, axis=0))
        signed = np.angle(chord[[1, 3, 4]] * chord[[0, 1, 3]].conj())
        left, angle, right = np.abs(signed)
        is_notch = (signed[0] * signed[1] < 0) & (signed[2] * signed[1] < 0)
        is_sharp, is_blunt = angle > np.where(is_notch, _NOTCH_ANGLE, CUSP_ANGLE), angle < np.pi / 2
        by_length = (steps[1] + steps[2]) / (steps[0] + steps[3] + TINY)
        flanks = places[4] - places[0] - 2 * count
        usual = (left + right) * np.maximum(by_length, 2 * count / np.maximum(flanks, 1))
        # Beside an end there is one flank only, and the curvature may rise towards that end.
        usual *= 1 + is_blunt * (np.minimum(places[1] - places[0], places[4] - places[3]) < count)
        usual[flanks <= 0] = np.pi
        lengths = np.abs(chord[[1, 3]]) + TINY
        deviation = np.sqrt(2) * noise.of_mean(count) * np.hypot(*(1 / lengths))
        deviation *= np.clip(1.5 * by_length, 1, _PEAK) ** is_blunt  # a gap may hide a smooth peak
        excess = angle - _PEAK / (1 + is_sharp) * usual
        stands_out = excess > _LEAST_CORNER + _CORNER_LEVEL * _caution(size) * deviation
        found = np.flatnonzero(stands_out & (deviation < _BLURRED) & (is_sharp | (not cusps_only)))
        tried = np.zeros(size, bool)
        for k in found[np.argsort(-excess[found])]:
            at, outward = gaps[k], np.conj(np.sign(chord[1, k]) - np.sign(chord[3, k]))
            if tried[at] or any(at - 2 * count <= tip < at + 2 * count for tip in tips):
                continue
            tried[at - count + 1 : at + count] = True
            around = at - count, at + count + 1
            closer = [most[slice(*where.searchsorted(around))].max() for where, most in finer]
            if min(closer, default=np.inf) < _SPREAD * (angle[k] - usual[k]):
                continue
            if not (is_notch[k] and (count == 1 or angle[k] > CUSP_ANGLE)):
                reach, (first, last) = max(3 * count, MIN_POINTS), np.sign(chord[[0, 4], k])
                axis = outward if is_notch[k] else np.conj(first - last)
                window = z[max(at - reach, 0) : at + reach : 1 + count // 200] * np.sign(axis)
                gain = _KINK_GAIN[int(count > 1 and not is_sharp[k])]
                if not _is_kinked(window - window.mean(), noise.level / np.cos(angle[k] / 2), gain):
                    continue
            width, near = 1 + 2 * (count // 8), np.arange(at - count, at + count)
            tips.append(int(near[np.argmax((mean(near - width // 2, width) * outward).real)]))
        finer.append((gaps, angle - usual + (SIGNIFICANT - 1) * deviation))
    return sorted(tips)


def _is_kinked(z: np.ndarray, noise: float, gain: float) -> bool:
    """Whether two parabolas that meet at an angle fit better, by `gain`, than a smooth nose.

    The tip points along the real axis.
    """
    x, y = z.imag / (np.abs(z.imag).max() + TINY), z.real
    nose = misfit([x**power for power in range(5)], y)
    if len(z) <= 6 or np.sqrt(nose / len(z)) > 2 * noise + _NOSE_MISS * np.ptp(y):
        return gain == _KINK_GAIN[0]

    def bent(at: np.ndarray, rounding: np.ndarray | float = 0.0) -> np.ndarray:
        fold = np.hypot(x - at, rounding)
        return misfit([x**0, x, x**2, fold, fold * (x - at)], y)

    places = np.quantile(x, np.linspace(0.25, 0.75, 61))[:, None]
    kink, at = min(zip(bent(places), places, strict=True), key=lambda pair: pair[0])
    variance = max(noise**2, kink / (len(z) - 6))
    is_round = bent(at, np.c_[_ROUNDINGS,]).min() < kink - 2 * variance
    return not is_round and nose > kink + gain * variance


class Bending:
    """Tests of the geodesic curvature. `slope` is the gradient of log n at the points."""

    def __init__(self, z: np.ndarray, slope: np.ndarray | None, noise: Noise) -> None:
        self.z, self.size, self.noise = z, len(z), noise
        self._mean, self._square = _means(z), _means(np.abs(z) ** 2)
        self._slope = None if slope is None else _means(np.where(np.isfinite(slope), slope, 0))

    def measure(self, start: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The curvature over three runs from each start, and its standard deviation."""
        starts = start[None, :] + count * np.arange(3)[:, None]
        first, middle, last = means = self._mean(starts, count)
        before, after, chord = middle - first, last - middle, last - first
        near, far, span = np.abs([before, after, chord]) + TINY
        weights = np.stack([far, -near - far, near]) / (near + far)
        spread = self._square(starts, count) - np.abs(means) ** 2
        lever = np.maximum(near * far + np.sum(weights * spread, axis=0), near * far / 2) / 2
        curvature = (before.conj() * after).imag / span / lever
        deviation = self.noise.of_mean(count) * np.linalg.norm(weights, axis=0) / lever
        if self._slope is not None:
            slopes = self._slope(starts, count)
            slope = (slopes[0] + 4 * slopes[1] + slopes[2]) / 6
            curvature -= (chord.conj() * slope).imag / span
            deviation += _RAY_ERROR * (np.abs(slopes[2] - slopes[0]) + span * np.abs(slope) ** 2)
        # Past a quarter turn, or a whole one, the means no longer follow the curve.
        follows = (before.conj() * after).real > 0
        follows &= spread.max(axis=0) < span**2 / 2 + 4 * self.noise.level**2 + LEAST_NOISE / 1000
        return curvature, np.where(follows, deviation, np.inf)

    def is_straight(self) -> bool:
        """Whether the whole keeps its direction, and no part of it is likely to bend."""
        is_known = np.isfinite(self.measure(np.zeros(1, int), self.size // 3)[1][0])
        return bool(is_known and not self.signs(LIKELY).any())

    def plain_part(self, most_cut: int) -> slice | None:
        """All the points, if every three in a row bend to one side.

        Or all but a few at the ends that clearly do not, as just past a cusp. Otherwise None.
        """
        curvature, deviation = self.measure(np.arange(self.size - 2), 1)
        score = np.sign(np.median(curvature)) * curvature / deviation
        score[np.isinf(deviation)] = -np.inf
        wrong = np.flatnonzero(score <= 0)
        head, tail = wrong[wrong < most_cut], wrong[wrong >= len(score) - most_cut]
        clearly = -SIGNIFICANT * _caution(self.size) * (self.noise.level > LEAST_NOISE)
        is_unclear = any(len(end) and score[end].min() > clearly for end in (head, tail))
        if is_unclear or len(head) + len(tail) < len(wrong) or np.median(score) < _PLAIN:
            return None
        return slice(head.max(initial=-1) + 1, tail.min(initial=len(score)) + 2)

    def signs(self, threshold: float) -> np.ndarray:
        """+1 or -1 where the smallest window that shows a bend has its middle, and 0 elsewhere."""
        signs = np.zeros(self.size, int)
        for count in _scales(self.size // 3):
            start = np.arange(0, self.size - 3 * count + 1, max(count // 3, 1))
            curvature, deviation = self.measure(start, count)
            for sign in (1, -1):
                shown = start[sign * curvature > threshold * _caution(self.size) * deviation]
                # A wide window must not spread a known bend over the straight stretch beside it.
                shown = shown[_means(1.0 * (signs == sign))(shown, 3 * count) == 0]
                shown = shown[_means(1.0 * (signs == -sign))(shown + count, count) == 0]
                middles = (shown[:, None] + count + np.arange(count)[None, :]).ravel()
                signs[middles[signs[middles] == 0]] = sign
        return signs

    def spans(self, signs: np.ndarray) -> list[Span]:
        """The stretches that bend one way, between inflections and straight stretches."""
        shown = np.flatnonzero(signs)
        usual = np.median(np.abs(self.measure(np.clip(shown - 1, 0, self.size - 3), 1)[0]))
        flat = _FLAT * min(usual, 1 / np.std(self.z))

        def is_straight(first: int, stop: int) -> bool:
            if stop - first < MIN_POINTS - 1:
                return False
            curvature, deviation = self.measure(np.array([first]), (stop - first) // 3)
            return bool(abs(curvature[0]) < LIKELY * deviation[0] < flat)

        starts, stops = [shown[0] * is_straight(0, shown[0])], list[int]()
        for k in np.flatnonzero((np.diff(signs[shown]) != 0) | (np.diff(shown) >= MIN_POINTS)):
            last, first = shown[k : k + 2]
            if is_straight(last + 1, first):
                stops, starts = [*stops, last], [*starts, first]
            elif signs[last] != signs[first]:
                last = max(self._last_before_change(last, first, signs[last]), starts[-1])
                # A bend the other way, little larger than the noise, is all that is left of a cusp.
                if stops and np.std(self.z[starts[-1] : last + 1]) < SIGNIFICANT * self.noise.level:
                    last = (starts.pop() + last) // 2
                    stops.pop()
                stops, starts = [*stops, last], [*starts, last + 1]
        stops.append(shown[-1] if is_straight(shown[-1] + 1, self.size) else self.size - 1)
        return [(int(a), int(b)) for a, b in zip(starts, stops, strict=True) if a <= b]

    def _last_before_change(self, last: int, first: int, sign: int) -> int:
        """The position at which the curvature gives up `sign`, between two where it is known."""
        near = np.arange(max(last - 3, 1), min(first + 4, self.size - 1))
        agrees = sign * self.measure(near - 1, 1)[0] > 0
        if agrees[0] and np.count_nonzero(np.diff(agrees)) == 1:
            return int(near[agrees][-1])
        count, between = min(max((first - last) // 2, 1), self.size // 3), np.arange(last, first)
        starts = np.clip(between - 3 * count // 2, 0, self.size - 3 * count)
        return int(between[np.argmax(np.cumsum(sign * np.divide(*self.measure(starts, count))))])
