"""Model selection: fit every family, set outliers aside, and rank the fits by their evidence."""

import numpy as np

from jaxeik.points import polygon, series
from jaxeik.points.bends import LIKELY
from jaxeik.points.families import NUM_NODES, ORDERS, Fit, Samples, Shape, fit_in_rank, rms
from jaxeik.points.polygon import LEAP, MIN_POINTS, OUTLIER_SHARE, SIGNIFICANT
from jaxeik.points.regression import Posterior, Regression
from jaxeik.points.validation import examine, stalls

_EXACT = 1e-10  # a fit this close needs no rival
_POWERS = (0.35, 0.6, 0.85)  # of the curvature in dt/ds, between arc length and turning angle
_NUM_REFINED = (4, 2, 1)  # the best fits that go on to each higher order
_OUTRUN = 2.0  # log odds a point; a fit that is farther behind, missing by 7 times, is not refined
_SETBACK = 3.0  # log odds; a refined fit that is worse by more has lost its way
_OUTLIER_ODDS = 0.002  # the prior odds of an outlier, for each e-fold of its distance
_LEAST_OUTLIER = 1e-4  # a smaller miss is the family's fault, or noise
_SUSPECT = 4.0  # times the median residual: 2.7 standard deviations, worth a trial without it
_LEAST_KINK = 0.03  # radians; an exact outline keeps its trend to this
_HOPELESS = 10.0  # log odds behind the best set of outliers, at which the search stops
_EVEN = 0.1  # the least share of the spacing's variance that is noise, for it to help the ends
# An end's error moves every column alike, so it gets a margin, and averaging cuts it only so far.
_END_MARGIN, _BEST_END = 1.5, 1 / 3
_BANDS = (18, 27, 40, 60, 90)  # the numbers of slow waves along the points that noise is sought in
_WIDE_BAND = 40  # wider ones only refine a level that has been found
_LEAST_SPARE = 6.5  # waves that the curve leaves unexplained; fewer do not make a plateau
_VOUCHED = 100.0  # detail this far above a noise that is known is shape
# Noise is alike in every quarter of the curve. This is the least RMS in one over the most: if the
# curve is otherwise plain, with a series that decays quickly, and if it is not.
_STATIONARY, _PLAIN_DECAY = (0.15, 0.28), 4
_BOLD = 0.008  # noise of this RMS would leave inflections, so on a convex outline it is shape
_HARMLESS = 1e-3  # finer detail hides no inflection that matters, so it may be noise even then
_RAISED = 2.5  # times the scatter, which may be underestimated by 1.7
_FALL = 1.7  # times the noise in the fastest waves, which is known better


def select(data: Samples, noise: float) -> list[Fit]:
    """The fits to points whose scatter is about `noise`, best first. They share their data.

    A curve can bend to a stray end point, so it is also tried without any that may be one.
    """
    best = _without_outliers(data, noise)
    for end, way in ((0, 1), (-1, -1)):
        used = best[0].data
        if data.closed or used.tips is None or len(data.z) * OUTLIER_SHARE < 1:
            break
        if used.keep[end] and _starts_astray(data.z[::way], noise):
            keep = np.ones(len(data.z), bool)
            keep[[0, -1]] = used.keep[[0, -1]]
            keep[end] = False
            rival = _without_outliers(data._replace(keep=keep), noise)
            best = max(best, rival, key=_total_evidence)
    return best


def _starts_astray(z: np.ndarray, noise: float) -> bool:
    """Whether the first point leaps, or breaks the trend of those after it."""
    steps, rows = np.abs(np.diff(z)), polygon.simplify(z, noise)[:4]
    if steps[0] > LEAP * np.quantile(steps[1:], 0.75) and steps[0] > 2 * steps[1]:
        return True
    if len(rows) < 4 or rows[1] > 2:
        return False
    edges, (own, following) = np.abs(np.diff(z[rows])), polygon.turns(z[rows])
    expected = following * (edges[0] + edges[1]) / (edges[1] + edges[2])
    return bool(abs(own - expected) > abs(expected) + SIGNIFICANT * noise / edges[0] + _LEAST_KINK)


def _total_evidence(fits: list[Fit]) -> float:
    """The evidence for all the points: an outlier falls about as far as its nearest neighbour."""
    z, keep, weight = fits[0].data.z, fits[0].data.keep, fits[0].data.weight
    distance = np.abs(z[~keep, None] - z[None, keep]).min(axis=1)
    return fits[0].evidence + _outlier_evidence(distance * weight[~keep], 2)


def _outlier_evidence(distance: np.ndarray, dimensions: int) -> float:
    distance = np.maximum(distance, 10 * _LEAST_OUTLIER)
    extent = 2 * distance if dimensions == 1 else 2 * np.pi * distance**2
    return float(np.sum(np.log(_OUTLIER_ODDS / extent)))


def _without_outliers(data: Samples, noise: float) -> list[Fit]:
    """Start without the spikes, and let the fit judge every point anew."""
    kept = np.flatnonzero(data.keep)
    keep = np.isin(np.arange(len(data.z)), kept[polygon.without_spikes(data.z[kept], noise)])
    tried = []
    for _ in range(3):
        tried.append(fits := _fit_all(data._replace(keep=keep), noise))
        # A shape judges, since a point that is merely out of step is no outlier.
        judge = next((fit for fit in fits if fit.shape), fits[0])
        keep = _inliers(judge)
        if np.array_equal(keep, judge.data.keep):
            break
    return max(tried, key=_total_evidence)


def _inliers(fit: Fit) -> np.ndarray:
    """Drop the least expected point again and again, and keep the stage of highest evidence."""
    data, place = fit.data, np.arange(len(fit.data.z))
    keep = best = within = data.closed | ((place >= data.ends[0]) & (place <= data.ends[-1]))
    best_score, near = -np.inf, fit.posterior.decay
    for _ in range(int(OUTLIER_SHARE * len(keep)) + 1):
        posterior = Posterior(data._replace(keep=keep).regression(fit.rows), near)
        near, dropped = posterior.decay, within & ~keep
        miss = (fit.rows.target - fit.rows.matrix @ posterior.coefficients)[: len(keep)]
        distance = np.linalg.norm(miss, axis=1)
        weighted = distance * data.weight
        score = posterior.evidence + _outlier_evidence(weighted[dropped], miss.shape[1])
        if score > best_score and np.all(distance[dropped] > _LEAST_OUTLIER):
            best, best_score = keep, score
        unexplained = np.maximum(1 - posterior.leverage[: keep.sum()], _EXACT)
        surprise = weighted[keep] / np.sqrt(unexplained)
        surprise[[0, -1]] *= data.closed | keep[[0, -1]]  # an arc loses no more than its end points
        # Outliers hide one another, so the search runs on a while past the best stage.
        is_clean = surprise.max() < _SUSPECT * np.median(surprise) + _EXACT
        is_fine = max(distance[dropped].min(initial=1), posterior.noise) < _LEAST_OUTLIER / 10
        if is_clean or is_fine or score < best_score - _HOPELESS:
            break
        keep = keep & (place != np.flatnonzero(keep)[np.argmax(surprise)])
    return best


def _fit_all(data: Samples, noise: float) -> list[Fit]:
    in_rank = fit_in_rank(data, np.c_[data.z.real, data.z.imag])
    curve, posterior = in_rank.curve(), in_rank.posterior
    stalled, tail = stalls(curve, data.closed), in_rank.parameters[ORDERS[1] + 1 :]
    is_short = np.all(np.abs(tail) < SIGNIFICANT * posterior.noise)
    if posterior.noise < _EXACT and posterior.spare > MIN_POINTS:
        is_sound = not (stalled or examine(curve, in_rank).fault)
        if is_sound and (is_short or not _plateau(in_rank.rows, data)):
            return [in_rank]
    shapes = _first_fits(data, noise)
    shape, parameters = shapes[0].lengthened(ORDERS[2])
    rows = shape.linearise(parameters, shapes[0].foot_points, data)[0]
    if equivalent := _plateau(rows, data, posterior.noise if is_short else np.inf):
        data = data._replace(stated_noise=equivalent, is_correlated=True)
        shapes = _first_fits(data, max(noise, equivalent / SIGNIFICANT))
    for order, count in zip(ORDERS[1:], _NUM_REFINED, strict=True):
        convex = next((fit for fit in shapes if fit.shape and fit.shape.kind == "log radius"), None)
        least = shapes[0].evidence - _OUTRUN * len(data.z)
        for k, fit in enumerate(shapes):
            is_contender = (k < count and fit.evidence > least) or fit is convex
            if is_contender and fit.posterior.is_saturated:
                shapes[k] = _refine(fit, order)
        shapes = _best_first(shapes)
    # A shape explains only the distances across the curve; the rank explains those along it too.
    data, spacing_evidence = _spacing(shapes[0])
    fits = [fit._replace(data=data, evidence=fit.evidence + spacing_evidence) for fit in shapes]
    return _best_first(fits if stalled or equivalent else [*fits, in_rank._replace(data=data)])


def _best_first(fits: list[Fit]) -> list[Fit]:
    return sorted(fits, key=lambda fit: -fit.evidence)


def _first_fits(data: Samples, noise: float) -> list[Fit]:
    """Every family of shapes at the lowest order, best first."""
    rough = polygon.outline(data.z, data.keep, noise, data.closed)
    turning, swing = rough.angle[-1] - rough.angle[0], np.abs(np.diff(rough.angle)).sum()
    on = series.grid(NUM_NODES[int(abs(turning) > 16 * np.pi)], data.closed)
    is_bent = abs(turning) > polygon.LEAST_NOISE
    shapes = [Shape("curvature", on, turning, extra=(max(swing / 2, 10 * _LEAST_OUTLIER),))]
    shapes += [Shape("radius", on, turning)] if is_bent else []
    fits = [shape.start(rough, data) for shape in shapes]
    for power in _POWERS if is_bent or data.slope else ():
        fit = Shape("log radius", on, turning, power).start(rough, data)
        fits.append(_refine(fit, ORDERS[0]) if data.slope else fit)
    return _best_first(fits)


def _refine(fit: Fit, order: int) -> Fit:
    shape, parameters = fit.lengthened(order)
    again = shape.descend(parameters, fit.foot_points, fit.data, fit.posterior.decay)
    return again if again.evidence > fit.evidence - _SETBACK else fit


def _plateau(rows: Regression, data: Samples, known: float = np.inf) -> float:
    """The noise in the slow waves along the points, if that between neighbours is weaker; or 0.

    The spectrum of a smooth curve falls until it meets the noise. Noise that neighbours share
    makes a plateau above their own scatter, which a long series would take for shape.
    `known` is the noise about a series too short to follow any, if there is one.
    """
    count, rows, level = data.keep.sum(), data.regression(rows), 0.0
    z, weight = data.z[data.keep], np.median(data.weight)
    scatter, is_polyline = polygon.estimate_noise(z) * weight, polygon.is_polyline(data.z)
    for band in _BANDS:
        if band > count / 2 or (band > _WIDE_BAND and not level):
            break
        waves = np.cos(np.pi * np.outer(np.arange(band), np.arange(count) + 0.5) / count)
        waves /= np.linalg.norm(waves, axis=1, keepdims=True)
        matrix, target = (np.vstack([waves @ each[:count], each[count:]]) for each in rows[:2])
        slow = Posterior(Regression(matrix, target, rows.degrees, None, rows.amplitude))
        # Outliers that are still kept raise all waves alike, unseen by the robust scatter.
        miss = (rows.target - rows.matrix @ slow.coefficients)[:count]
        fast = rms(np.diff(miss, 2, axis=0)) / np.sqrt(6)
        floor = max(_RAISED * scatter, _FALL * fast, level / _RAISED**2)
        if is_polyline:
            level = max(level, slow.noise, _RAISED * scatter)
        elif slow.spare > _LEAST_SPARE and slow.noise > floor:
            detail = waves.T @ slow.residual[:band]
            quarters = [rms(part) for part in np.array_split(detail, 4)]
            is_local = min(quarters) < _STATIONARY[slow.decay > _PLAIN_DECAY] * max(quarters)
            is_bold = rms(detail) > _BOLD * weight and polygon.is_convex(z, scatter / weight)
            if not (is_bold or (is_local and band <= _WIDE_BAND and slow.noise > _HARMLESS)):
                level = max(level, slow.noise)
    known = max(min(data.stated_noise or np.inf, known), scatter)
    return level * ((data.stated_noise or 0) < level < _VOUCHED * known)


def _spacing(fit: Fit) -> tuple[Samples, float]:
    """Fit arc length as a series in rank. If it is smooth, all the points help to fix the ends."""
    data, curve = fit.data, fit.curve()
    on = series.grid(NUM_NODES[1], data.closed)
    speed = np.abs(series.jet(curve, on.nodes, data.closed)[1])
    drift = speed.mean() * data.closed
    point, velocity, _ = series.jet(curve, fit.foot_points, data.closed)
    tangent = np.exp(1j * np.angle(velocity))
    places = series.basis(fit.foot_points, len(speed), data.closed) @ (on.integral @ speed)
    places += ((data.z - point) * tangent.conj()).real + drift * (fit.foot_points - data.rank)

    along = fit_in_rank(data._replace(stated_noise=None), places[:, None])
    noise, ends, which = fit.posterior.noise, data.ends, [0, -1][: len(data.ends)]
    expected = (along.rows.matrix @ along.parameters)[:, 0]
    trust = min(noise / along.posterior.noise, 1.0) ** 2
    trust *= np.abs(expected - places)[ends] * data.weight[ends] < LIKELY * along.posterior.noise
    shift = trust * (expected - places)[ends]
    variance = 1 - trust * (1 - along.posterior.leverage[which])
    deviation = _END_MARGIN * noise * np.maximum(np.sqrt(variance) / data.weight[ends], _BEST_END)
    if data.closed:  # a first point that is an outlier leaves the origin in doubt
        deviation += np.abs(data.z[ends] - data.z[0])
    else:  # an end point that is an outlier belongs about a step farther on
        steps = np.abs(places[data.keep][[3, -4]] - places[ends]) / 3
        shift += expected[which] - expected[ends]
        deviation += ~data.keep[which] * np.where(trust > _EVEN, noise, steps)
    tips = data.z[ends] + (trust > _EVEN) * shift * tangent[ends]
    return data._replace(tips=(tips, deviation)), along.evidence
