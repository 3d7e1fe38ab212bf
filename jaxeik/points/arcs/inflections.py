"""Where a smooth chain changes the side that it bends to, or runs straight."""

import numpy as np

from jaxeik.points.arcs.bends import Bending
from jaxeik.points.arcs.scatter import Noise
from jaxeik.points.samples import MIN_POINTS

Span = tuple[int, int]  # a first and a last position; on a closed chain they run on past its end


def find_spans(
    z: np.ndarray, slope: np.ndarray | None, noise: Noise, closed: bool, threshold: float
) -> tuple[list[Span], bool]:
    """The stretches that bend one way, and whether they are beyond doubt. Empty if no cut is due.

    `threshold` is the number of standard deviations that shows a bend.
    """
    size, laps = len(z), 3 if closed else 1
    path = np.tile(z, laps)
    bending = Bending(path, None if slope is None else np.tile(slope, laps), noise)

    def signs_at(threshold: float) -> np.ndarray:
        return np.tile(bending.signs(threshold)[size * closed :][:size], laps)

    signs = signs_at(threshold)
    if not signs.any():
        return [], False
    spans = _without_notches(_stretches(bending, signs, 1 / np.std(z)), path, noise)
    if len(spans) == 1 and spans[0] == (0, len(path) - 1):
        return [], False
    if closed:
        spans = [(first - size, last - size) for first, last in spans if size <= first < 2 * size]
    strong = signs_at(4 * threshold)
    return spans, all(b - a >= MIN_POINTS and strong[a : b + 1].any() for a, b in spans)


def _stretches(bending: Bending, signs: np.ndarray, most_typical: float) -> list[Span]:
    shown = np.flatnonzero(signs)
    inner = np.clip(shown - 1, 0, bending.size - 3)
    typical = min(np.median(np.abs(bending.measure(inner, 1)[0])), most_typical)

    def is_straight(first: int, stop: int) -> bool:
        if stop - first < 4:
            return False
        curvature, doubt = bending.measure(np.array([first]), (stop - first) // 3)
        return bool(abs(curvature[0]) < 3 * doubt[0] < 0.02 * typical)

    starts, stops = [shown[0] if is_straight(0, shown[0]) else 0], []
    for k in np.flatnonzero((np.diff(signs[shown]) != 0) | (np.diff(shown) > 4)):
        last, first = shown[k], shown[k + 1]
        if is_straight(last + 1, first):
            stops.append(last)
            starts.append(first)
        elif signs[last] != signs[first]:
            stops.append(max(_last_before_change(bending, last, first, signs[last]), starts[-1]))
            starts.append(stops[-1] + 1)
    stops.append(shown[-1] if is_straight(shown[-1] + 1, len(signs)) else len(signs) - 1)
    return [(int(start), int(stop)) for start, stop in zip(starts, stops, strict=True)]


def _last_before_change(bending: Bending, last: int, first: int, sign: int) -> int:
    """The position at which the curvature gives up `sign`, between two where it is known."""
    near = np.arange(max(last - 3, 1), min(first + 4, bending.size - 1))
    agrees = sign * bending.measure(near - 1, 1)[0] > 0
    if agrees[0] and np.count_nonzero(np.diff(agrees)) == 1:
        return int(near[agrees][-1])
    count = min(max((first - last) // 2, 1), bending.size // 3)
    between = np.arange(last, first)
    starts = np.clip(between - 3 * count // 2, 0, bending.size - 3 * count)
    curvature, doubt = bending.measure(starts, count)
    return int(between[np.argmax(np.cumsum(sign * curvature / doubt))])


def _without_notches(spans: list[Span], z: np.ndarray, noise: Noise) -> list[Span]:
    """A bend the other way that is little larger than the noise is all that is left of a cusp."""
    kept = spans[:1]
    for k, (first, last) in enumerate(spans[1:], 1):
        is_inner = k + 1 < len(spans) and first <= last
        if is_inner and np.std(z[first : last + 1]) < 5 * noise.level:
            kept[-1] = (kept[-1][0], (first + last) // 2)
            spans[k + 1] = ((first + last) // 2 + 1, spans[k + 1][1])
        else:
            kept.append(spans[k])
    return [(first, last) for first, last in kept if first <= last]
