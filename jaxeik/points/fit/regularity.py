"""Whether a fitted curve is a caustic: one sign of geodesic curvature, and no cusp."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxeik.points.fit import series

# grad log n at points of the plane, both as complex numbers.
Medium = Callable[[np.ndarray], np.ndarray]

NUM_PROBES = 257
CUSP = "has a cusp or a corner"
INFLECTION = "has an inflection"
NO_INDEX = "meets an index that is not finite and positive"
_FLATTEST, _SHARPEST = 1e-4, 1e3  # an end is cut back to this range of curvature over the mean
_CLEARANCE = 0.01  # the share of an arc's length that is cut from an end at a cusp
_AT_CUSP = 0.25  # the squared radius of curvature at such an end, over that at the cut


@dataclass(frozen=True)
class Verdict:
    """The usable part of a curve, and the fault that spoils the rest, if any does."""

    start: float
    stop: float
    sign: float
    lost: float  # the length cut from the ends
    fault: str | None = None
    place: float = 0.0  # the t of the fault
    waviness: float = 0.0  # the total variation of the log curvature


def ray_turning(medium: Medium | None, z: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """The rate in t at which the medium turns a ray that touches the curve."""
    return np.zeros(len(z)) if medium is None else (velocity.conj() * medium(z)).imag


def probe(
    curve: np.ndarray, t: np.ndarray, closed: bool, medium: Medium | None
) -> tuple[np.ndarray, np.ndarray]:
    """The velocity and the geodesic curvature at t."""
    z, velocity, acceleration = series.jet(curve, t, closed)
    speed = np.maximum(np.abs(velocity), 1e-30)
    turning = (velocity.conj() * acceleration).imag / speed**2
    return velocity, (turning - ray_turning(medium, z, velocity)) / speed


def probes(closed: bool, start: float = -1.0, stop: float = 1.0) -> np.ndarray:
    """Where a curve is looked at: most closely near its ends."""
    even = np.linspace(0, 1, NUM_PROBES)
    return start + (stop - start) * (even if closed else np.sin(np.pi / 2 * even) ** 2)


def examine(
    curve: np.ndarray,
    span: tuple[float, float],
    feet: np.ndarray,
    noise: float,
    closed: bool,
    medium: Medium | None,
) -> Verdict:
    """Look for faults. One between the last two points of an arc only shortens it.

    That is the usual lot of an arc cut from a longer curve at the sample nearest a cusp.
    """
    t = probes(closed, *span)
    velocity, curvature = probe(curve, t, closed, medium)
    if np.isnan(curvature).any():
        return Verdict(*span, 0, 0, NO_INDEX, t[np.argmax(np.isnan(curvature))])
    speed = np.abs(velocity)
    length = _running_length(t, speed)
    sign = float(np.sign(np.sum(np.sign(curvature) * np.gradient(length))))
    swing = np.append(0, np.angle(velocity[1:] * velocity[:-1].conj()))
    mean = max(np.sum(np.minimum(np.abs(curvature) * np.gradient(length), 0.3)) / length[-1], 1e-30)

    # A cusp in noisy points is fitted by a hairpin or a loop that the points do not resolve.
    heading = np.cumsum(swing)
    after = np.clip(np.searchsorted(np.sort(feet), t), 1, len(feet) - 1)
    between = np.abs(np.diff(np.interp(np.sort(feet), t, heading)))[after - 1]
    within_noise = np.interp(length + 2 * noise, length, heading)
    within_noise -= np.interp(length - 2 * noise, length, heading)
    cusp = (np.abs(swing) > 1.5) | (np.abs(within_noise) > 2.5)
    cusp |= (between > 1.4) & (np.abs(curvature) > 100 * mean)
    bad = cusp | ~(sign * curvature > 0)

    head = tail = np.zeros(len(t), bool)
    if not closed:
        second, penultimate = np.interp(np.sort(feet)[[1, -2]], t, length)
        head = length <= min(max(second, 3 * noise), length[-1] / 4)
        tail = length >= max(min(penultimate, length[-1] - 3 * noise), length[-1] * 3 / 4)
    inner = bad & ~head & ~tail
    if inner.any():
        changes = np.flatnonzero(np.diff(np.sign(curvature)) != 0)
        if (cusp & inner).any():
            return Verdict(*span, sign, 0, CUSP, t[np.argmax(cusp & inner)])
        place = t[changes[np.argmin(np.abs(t[changes]))]] if len(changes) else 0.0
        return Verdict(*span, sign, 0, INFLECTION, place)

    extreme = ~((mean * _FLATTEST < sign * curvature) & (sign * curvature < mean * _SHARPEST))
    first = _cut(bad & head, extreme & head)
    last = len(t) - 1 - _cut((bad & tail)[::-1], (extreme & tail)[::-1])
    lost = length[-1] - length[last] + length[first]
    waviness = np.abs(np.diff(np.log(sign * curvature[first : last + 1]))).sum()
    return Verdict(t[first], t[last], sign, lost, waviness=waviness)


def _cut(bad: np.ndarray, extreme: np.ndarray) -> int:
    """The first probe past all the bad ones and the extreme ones that follow."""
    past = int(np.flatnonzero(bad)[-1]) + 1 if bad.any() else 0
    return past + int(np.argmin(extreme[past:]))


def cusp_margins(curve: np.ndarray, part: Verdict) -> np.ndarray:
    """The lengths to cut from an arc's two ends, where they are all but at a cusp.

    The shadow has a branch point there, and a march that starts beside it fails everywhere.
    """
    t = probes(False, part.start, part.stop)
    velocity, curvature = probe(curve, t, False, None)
    length = _running_length(t, np.abs(velocity))
    # Near a cusp the squared radius of curvature grows as the distance from it.
    square = 1 / (curvature**2 + 1e-30)
    inside = np.interp(np.array([1, -1]) * _CLEARANCE % 1, length / length[-1], square)
    at_cusp = square[[0, -1]] < _AT_CUSP * inside
    at_cusp &= np.abs(curvature[[0, -1]]) * length[-1] > 3 * np.trapezoid(np.abs(curvature), length)
    return _CLEARANCE * length[-1] * at_cusp


def shorten(curve: np.ndarray, part: Verdict, margins: np.ndarray) -> tuple[float, float]:
    """The t of the ends, once these lengths are cut from them."""
    if not margins.any():
        return part.start, part.stop
    t = probes(False, part.start, part.stop)
    length = _running_length(t, np.abs(series.jet(curve, t, False)[1]))
    start, stop = np.interp([margins[0], length[-1] - margins[1]], length, t)
    return start, stop


def _running_length(t: np.ndarray, speed: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum((speed[1:] + speed[:-1]) / 2 * np.diff(t)))


def bulge(curve: np.ndarray, feet: np.ndarray, closed: bool, medium: Medium | None) -> np.ndarray:
    """About how far the curve is from the nearest ray at each foot."""
    t = probes(closed)
    velocity, curvature = probe(curve, t, closed, medium)
    steps = np.abs(velocity) * np.gradient(t)
    offset = np.cumsum(np.cumsum(np.nan_to_num(curvature) * steps) * steps)
    offset, length = np.interp(feet, t, offset), np.interp(feet, t, np.cumsum(steps))
    line = np.column_stack([np.ones_like(length), length])
    return offset - line @ np.linalg.lstsq(line, offset)[0]
