"""Validation: which fits are caustics, which other curves the points allow, or why none is."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxeik.errors import InputError
from jaxeik.points import polygon, series
from jaxeik.points.bends import CUSP_ANGLE, Bending
from jaxeik.points.families import ORDERS, Fit, Samples, rms
from jaxeik.points.polygon import LEAST_NOISE, TINY, Noise
from jaxeik.points.regression import ROUNDING, Posterior

NUM_ALTERNATIVES = 12  # their RMS distance is good to 20%
NUM_PROBES = 257  # two to each term of the longest series
REMEDY = "jaxeik.split_arcs puts points in order and splits them into convex arcs"
CUSP, INFLECTION = "has a cusp or a corner", "has an inflection"
_NO_INDEX = "meets an index that is not finite and positive"
_FLATTEST, _SHARPEST = 1e-4, 1e3  # an end is cut back to this range of curvature over the mean
_CLEARANCE = 0.01  # the share of an arc's length that is cut from an end at a cusp
_AT_CUSP = 0.25  # the squared radius of curvature at such an end, over that at the cut
_STALL = 0.03  # of its usual pace; a parameter that slows to this magnifies errors of curvature
_OVERHANG, _MOVING = 0.1, 0.1  # the t by which a series holds past an end with this share of speed
_LONG_RUN = 6  # so many outliers in a row are a stretch that the curve has cut off
_LEAST_MISS, _WORST_MISS = 3e-3, 0.2  # an RMS miss that is always forgiven, and one that never is
_TRIFLE = 1e-3  # a length whose loss from the ends does not count against a fit
# Log odds by which a caustic may trail a curve that is none: in all, and for each point, since
# scatter that is not quite independent earns wiggles a little at each.
_BENEFIT, _BENEFIT_EACH = 10.0, 0.15
_CLOSER = 1.5  # the ratio of two fits' noise at which one is plainly closer to the points
_GENTLE = 0.7  # radians; a convex polygon with no sharper turn is taken for a convex curve
# Prior penalties, in log odds. A curvature that is free to vanish nearby puts foci in the shadow,
# and a shadow is smoothest in the turning angle.
_FREE_SIGN_PENALTY, _RANK_PENALTY, _ARC_LENGTH_PENALTY = 2.5, 1.0, 2.0
_TEMPER = 4.0  # flattens the families' odds, since none of them holds the truth

Shake = tuple[float, ...]


class Extent(NamedTuple):
    """The usable part of a curve, or the fault that spoils it."""

    start: float
    stop: float
    sign: float = 0.0  # of the curvature
    lost: float = 0.0  # the length cut from the ends
    fault: str | None = None
    place: float = 0.0  # the t of the fault
    waviness: float = 0.0  # the total variation of the log curvature


class Candidate(NamedTuple):
    fit: Fit
    extent: Extent
    score: float


def _probe(curve: np.ndarray, span: Any, closed: bool) -> tuple[np.ndarray, ...]:
    """t, most closely near an arc's ends, and there the arc length, z, dz/dt and the curvature."""
    even = np.linspace(0, 1, NUM_PROBES)
    t = span[0] + (span[1] - span[0]) * (even if closed else np.sin(np.pi / 2 * even) ** 2)
    z, velocity, acceleration = series.jet(curve, t, closed)
    speed = np.abs(velocity) + TINY
    length = np.append(0, np.cumsum((speed[1:] + speed[:-1]) / 2 * np.diff(t)))
    return t, length, z, velocity, (velocity.conj() * acceleration).imag / speed**3


def examine(curve: np.ndarray, fit: Fit, shake: Shake = (0.0, 0.0)) -> Extent:
    """Look for faults. One between the last two points of an arc only shortens it.

    That is the usual lot of an arc cut from a longer curve at the sample nearest a cusp.
    `shake` moves the ends of a shape by so many standard deviations.
    """
    span, data, closed = np.array([-1.0, 1.0]), fit.data, fit.data.closed
    noise = fit.posterior.noise / np.median(data.weight)
    if data.tips is not None and fit.shape is not None:
        tips, deviation = data.tips
        point, velocity, _ = series.jet(curve, span[: len(tips)], closed)
        speed = np.abs(velocity) + TINY
        shift = ((tips - point) * velocity.conj()).real / speed + shake[: len(tips)] * deviation
        moves = speed > _MOVING * np.exp(fit.parameters[3])
        span += np.clip(shift / speed, -_OVERHANG, _OVERHANG) * moves
    t, length, z, velocity, curvature = _probe(curve, span, closed)
    curvature -= data.ray_turning(z, np.sign(velocity))
    if np.isnan(curvature).any():
        return Extent(t[0], t[-1], fault=_NO_INDEX, place=t[np.argmax(np.isnan(curvature))])
    sign = float(np.sign(np.sign(curvature) @ np.gradient(length)))
    curvature *= sign
    # The points show a plain cusp themselves. Here is a reversal that they cannot resolve.
    swing = np.append(0, np.angle(velocity[1:] * velocity[:-1].conj()))
    ahead, behind = (np.interp(length + d * noise, length, np.cumsum(swing)) for d in (2, -2))
    reverses = (np.abs(swing) > np.pi / 2) | (np.abs(ahead - behind) > CUSP_ANGLE)
    bad = reverses | ~(curvature > 0)

    second, penultimate = np.interp(np.sort(fit.foot_points[data.keep])[[1, -2]], t, length)
    margins = np.clip([second, length[-1] - penultimate], 3 * noise, length[-1] / 4)
    head, tail = (np.array([length, length[-1] - length]) <= margins[:, None]) & (not closed)
    for fault, where in ((CUSP, reverses), (INFLECTION, bad)):
        if np.any(where & ~head & ~tail):
            edges = t[np.flatnonzero(np.diff(where, append=False))]
            return Extent(t[0], t[-1], sign, 0, fault, edges[np.argmin(np.abs(edges))])

    mean = np.sum(np.minimum(np.abs(curvature) * np.gradient(length), _GENTLE / 2)) / length[-1]
    extreme = ~((mean * _FLATTEST < curvature) & (curvature < mean * _SHARPEST))
    first = _cut(bad & head, extreme & head)
    last = len(t) - 1 - _cut((bad & tail)[::-1], (extreme & tail)[::-1])
    waviness = np.abs(np.diff(np.log(curvature[first : last + 1]))).sum()
    lost = length[-1] - length[last] + length[first]
    return Extent(t[first], t[last], sign, lost, waviness=waviness)


def _cut(bad: np.ndarray, extreme: np.ndarray) -> int:
    """The first probe past all the bad ones and the extreme ones that follow."""
    past = np.flatnonzero(bad).max(initial=-1) + 1
    return int(past + np.argmin(extreme[past:]))


def _cusp_margins(curve: np.ndarray, span: Any) -> np.ndarray:
    """The lengths to cut from an arc's two ends, where they are all but at a cusp.

    The shadow has a branch point there, and a march that starts beside it fails everywhere.
    """
    _, length, *_, curvature = _probe(curve, span, False)
    # Near a cusp the squared radius of curvature grows as the distance from it.
    shares = np.array([[0, 1], [_CLEARANCE, 1 - _CLEARANCE]])
    outer, inner = np.interp(shares * length[-1], length, 1 / (curvature**2 + TINY))
    is_tight = length[-1] > 3 * np.sqrt(outer) * np.trapezoid(np.abs(curvature), length)
    return _CLEARANCE * length[-1] * (is_tight & (outer < _AT_CUSP * inner))


def stalls(curve: np.ndarray, closed: bool) -> bool:
    """Whether the parameter all but stops, as graded points make it: no nose, and no cusp."""
    *_, velocity, curvature = _probe(curve, (-1, 1), closed)
    rates = np.abs([velocity, velocity * curvature])
    return bool(np.all(rates < _STALL * np.quantile(rates, 0.75, axis=1)[:, None], axis=0).any())


def validate(fits: list[Fit]) -> list[Candidate]:
    """The fits that are caustics, best first. Raises if the points speak against them all."""
    leader, data, slope = fits[0], fits[0].data, fits[0].data.slope
    _check_followed(data, leader)
    extents = [examine(fit.curve(), fit) for fit in fits]
    fault, row = extents[0].fault, data.rows[np.argmin(abs(leader.foot_points - extents[0].place))]
    if fault == _NO_INDEX:
        raise InputError(f"the curve {fault} near row {row} of the points: mend the index there")
    z, noise = data.z[data.keep], leader.posterior.noise
    if len(z) > 2 * polygon.MIN_POINTS and not data.is_correlated:  # a stated noise may be lavish
        noise = min(noise, 2 * rms(leader.posterior.residual))
    scatter = Noise(max(noise / np.median(data.weight), LEAST_NOISE))
    if Bending(z, None if slope is None else slope(z), scatter).is_straight():
        raise straight(slope is None)

    # The series in the rank may owe a lead to the spacing alone, which says nothing of curvature.
    best_shape = next((fit for fit in fits if fit.shape), leader)
    sound, found = [], []
    for fit, extent in zip(fits, extents, strict=True):
        rival = best_shape if fit.posterior.noise < _CLOSER * leader.posterior.noise else leader
        if not extent.fault:
            sound.append(Candidate(fit, extent, fit.evidence - _prior_penalty(fit)))
            if fit.evidence + _BENEFIT + _BENEFIT_EACH * len(z) > rival.evidence:
                found.append(sound[-1])
    if not found and fault == INFLECTION and slope is None:
        # A series overshoots where the curvature jumps, as from an arc to a straight stretch.
        angles = polygon.turns(z) * np.sign(polygon.turns(z).sum())
        found = sound if np.all((angles > -LEAST_NOISE) & (angles < _GENTLE)) else []
    if not found:
        raise InputError(f"the curve {fault} near row {row} of the points: {REMEDY}")
    whole = [each for each in found if each.extent.lost < each.fit.posterior.noise + _TRIFLE]
    found = sorted(whole or found, key=lambda each: -each.score)
    # The series in the rank must be no wavier than the best shape, or else closer to the points.
    shape = next((each for each in found if each.fit.shape), found[0])
    waviest, closest = shape.extent.waviness + 1, shape.fit.posterior.noise / _CLOSER
    calm = [c.extent.waviness < waviest or c.fit.posterior.noise < closest for c in found]
    return [each for each, is_calm in zip(found, calm, strict=True) if is_calm or each.fit.shape]


def _prior_penalty(fit: Fit) -> float:
    if fit.shape is None:
        return _RANK_PENALTY
    keeps_sign = fit.shape.kind == "log radius"
    return _ARC_LENGTH_PENALTY * (1 - fit.shape.power) if keeps_sign else _FREE_SIGN_PENALTY


def _check_followed(data: Samples, fit: Fit) -> None:
    """Refuse points that even the best curve misses by more than their scatter."""
    kept = np.flatnonzero(data.keep)
    skips = np.diff(kept, append=kept[0] + len(data.z) if data.closed else kept[-1]) - 1
    if skips.max() >= _LONG_RUN:
        row = data.rows[(kept[np.argmax(skips)] + (skips.max() + 1) // 2) % len(data.z)]
        raise InputError(f"the points have a corner or a jump near row {row}: {REMEDY}")
    miss = fit.posterior.residual[: len(kept)] / data.weight[kept, None]
    noise = polygon.estimate_noise(data.z[kept])
    allowed = polygon.SIGNIFICANT * noise + 2 * (data.stated_noise or 0) + _LEAST_MISS
    if rms(miss) > min(allowed, _WORST_MISS):
        vertices = kept[polygon.simplify(data.z[kept], noise)]
        raise broken(data.rows[vertices[1 + np.argmax(np.abs(polygon.turns(data.z[vertices])))]])


def broken(row: int) -> InputError:
    return InputError(
        f"the points have a cusp or a corner, or are out of order, near row {row}: {REMEDY}"
    )


def straight(is_uniform: bool) -> InputError:
    what = "a straight line" if is_uniform else "a ray of the medium"
    return InputError(
        f"the points lie on {what}, to within their noise, and it casts no shadow: "
        "give a longer or more exact stretch of a caustic"
    )


def plausible_curves(candidates: list[Candidate]) -> tuple[list[np.ndarray], float]:
    """The series of the best curve, then of draws from all the families; and the length cut."""
    best, closed, random = candidates[0], candidates[0].fit.data.closed, np.random.default_rng(0)
    rivals = [_with_room(rival) for rival in candidates if rival.extent.sign == best.extent.sign]
    odds = np.cumsum([np.exp((rival.score - best.score) / _TEMPER) for rival in rivals])
    # So few draws are spread evenly over each distribution, rather than left to chance.
    quantiles = (np.arange(NUM_ALTERNATIVES) + 0.5) / NUM_ALTERNATIVES
    normal = np.array([NormalDist().inv_cdf(quantile) for quantile in quantiles])
    shakes = np.column_stack([random.permutation(normal / normal.std()) for _ in range(3)])
    drawn = [(best.fit.curve(), best.extent)]
    for family, prior, shake in zip(quantiles, random.permutation(quantiles), shakes, strict=True):
        rival = rivals[np.searchsorted(odds, family * odds[-1])]
        drawn.append(_draw(rival, prior, tuple(shake)))
    margins = np.zeros(2) if closed else _cusp_margins(drawn[0][0], best.extent[:2])
    curves = []
    for curve, (start, stop, *_) in drawn:
        if margins.any():
            t, length, *_ = _probe(curve, (start, stop), False)
            start, stop = np.interp([margins[0], length[-1] - margins[1]], length, t)
        curves.append(series.restrict(curve, start, stop, closed))
    return curves, best.extent.lost + margins.sum()


def _with_room(candidate: Candidate) -> Candidate:
    """The same curve as a longer series, if the points use every term of its own.

    The terms that it lacks then bend it between sparse points, and the draws must show that.
    """
    fit = candidate.fit
    if fit.shape is None or not fit.posterior.is_saturated:
        return candidate
    order = len(fit.parameters) - fit.shape.num_fixed
    shape, parameters = fit.lengthened(min(2 * order, ORDERS[-1]))
    rows, _, feet = shape.linearise(parameters, fit.foot_points, fit.data)
    posterior = Posterior(fit.data.regression(rows), fit.posterior.decay)
    longer = Fit(fit.data, shape, parameters, feet, rows, posterior, fit.evidence)
    return candidate._replace(fit=longer)


def _draw(candidate: Candidate, quantile: float, shake: Shake) -> tuple[np.ndarray, Extent]:
    """A draw that is a caustic too. After several failures, ever smaller steps are tried."""
    fit, data, posterior = candidate.fit, candidate.fit.data, candidate.fit.posterior
    choice, target = posterior.choose(quantile), posterior.rows.target.copy()
    random, count = np.random.default_rng(int(NUM_ALTERNATIVES * quantile)), data.keep.sum()
    if data.is_correlated:  # all the points may be off to one side, as those of a chord are
        target[:count] += 2 * shake[2] * rms(posterior.residual[:count])
    noise = max(posterior.noises[choice], 0 if data.is_correlated else posterior.slow_noise())
    centre = posterior.solve(target, choice)
    allowed = 3 * noise + len(target) * ROUNDING  # The distances of exact points are rounded too.
    for size in (1, 1, 1, 1, 0.7, 0.5, 0.3, 0.1):
        step = centre + posterior.deviation(choice, random, noise) - fit.parameters
        draw = fit.parameters + size * step
        if fit.shape is not None:  # the posterior is linearised, so the draw needs correcting
            trials = fit.corrected(draw, 4, choice)
            close = (each for each, *_, excess in trials if np.linalg.norm(excess) < allowed)
            if (draw := next(close, None)) is None:
                continue
        extent = examine(curve := fit.curve(draw), fit, shake)
        reaches = extent.lost <= 2 * candidate.extent.lost + posterior.noise
        if not extent.fault and extent.sign == candidate.extent.sign and reaches:
            return curve, extent
    return fit.curve(), candidate.extent
