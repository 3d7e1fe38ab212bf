"""From the contest to an answer: the best caustic and its plausible rivals, or a refusal."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from jaxeik.errors import InputError
from jaxeik.points.fit import polygon, regularity, series
from jaxeik.points.fit.contest import Contest
from jaxeik.points.fit.models import Fit, Shape
from jaxeik.points.fit.regularity import INFLECTION, NO_INDEX, Medium, Verdict, bulge, examine

NUM_ALTERNATIVES = 12
_REMEDY = "jaxeik.split_arcs puts points in order and splits them into convex arcs"
_LONG_RUN = 6
_TEMPER = 2.0  # flattens the families' odds, since none of them holds the truth


@dataclass(frozen=True)
class Candidate:
    """A fit that is a caustic."""

    fit: Fit
    verdict: Verdict
    score: float


def admit(contest: Contest, medium: Medium | None) -> list[Candidate]:
    """The fits that are caustics, best first. Raises if the points speak against them all."""
    data, leader = contest.data, contest.fits[0]
    _check_followed(contest)
    verdicts = [_examine(contest, fit, fit.curve, medium) for fit in contest.fits]
    row = data.rows[np.argmin(np.abs(leader.feet - verdicts[0].place))]
    if verdicts[0].fault == NO_INDEX:
        raise InputError(f"the curve {NO_INDEX} near row {row} of the points: mend the index there")
    _check_bent(contest, medium)
    sound = [
        Candidate(fit, verdict, fit.evidence - fit.model.handicap)
        for fit, verdict in zip(contest.fits, verdicts, strict=True)
        if not verdict.fault
    ]
    candidates = [candidate for candidate in sound if _is_tenable(candidate.fit, contest)]
    if not candidates and verdicts[0].fault == INFLECTION and medium is None:
        # A series overshoots where the curvature jumps, as from an arc to a straight stretch.
        angles = polygon.turns(data.z[data.keep])
        if np.all(angles * np.sign(angles.sum()) > -1e-9) and np.abs(angles).max() < 0.7:
            candidates = sound
    if not candidates:
        raise InputError(f"the curve {verdicts[0].fault} near row {row} of the points: {_REMEDY}")
    _check_order(contest)
    whole = [each for each in candidates if each.verdict.lost < each.fit.posterior.noise + 1e-3]
    return sorted(_without_ripples(whole or candidates), key=lambda candidate: -candidate.score)


def _without_ripples(candidates: list[Candidate]) -> list[Candidate]:
    """Drop an indexed fit that is wavier than the best shape, and no closer to the points."""
    shapes = [each for each in candidates if isinstance(each.fit.model, Shape)]
    if not shapes:
        return candidates
    best = max(shapes, key=lambda candidate: candidate.score)
    return shapes + [
        each
        for each in candidates
        if not isinstance(each.fit.model, Shape)
        and (
            each.verdict.waviness < best.verdict.waviness + 1
            or each.fit.posterior.noise < best.fit.posterior.noise / 1.5
        )
    ]


def _is_tenable(fit: Fit, contest: Contest) -> bool:
    """Whether the points allow this fit, should the better ones be no caustics."""
    # Scatter that is not independent, as of pixels, earns wiggles a little for each point.
    least = fit.evidence + 10 + 0.15 * contest.data.keep.sum()
    leader = contest.fits[0]
    if leader.evidence < least:
        return True
    # The indexed fit may owe its lead to the spacing alone, which says nothing of the curvature.
    shapes = [rival.evidence for rival in contest.fits if isinstance(rival.model, Shape)]
    return max(shapes) < least and fit.posterior.noise < 1.5 * leader.posterior.noise


def _check_followed(contest: Contest) -> None:
    """Refuse points that even the best curve misses by more than their scatter."""
    data, posterior = contest.data, contest.fits[0].posterior
    kept = np.flatnonzero(data.keep)
    # A whole run of outliers is a stretch that the curve has cut off.
    skips = np.diff(kept, append=kept[0] + len(data.z) if data.closed else kept[-1]) - 1
    if skips.max() >= _LONG_RUN:
        row = data.rows[(kept[np.argmax(skips)] + (skips.max() + 1) // 2) % len(data.z)]
        raise InputError(f"the points have a corner or a jump near row {row}: {_REMEDY}")
    miss = posterior.residual()[: len(kept)] / data.weight[kept, None]
    noise = polygon.local_noise(data.z[kept])
    if np.sqrt(np.mean(miss**2)) > min(5 * noise + 2 * (data.stated_noise or 0) + 3e-3, 0.2):
        vertices = kept[polygon.corners(data.z[kept], noise)]
        row = data.rows[vertices[1 + np.argmax(np.abs(polygon.turns(data.z[vertices])))]]
        raise InputError(
            f"the points have a cusp or a corner, or are out of order, near row {row}: {_REMEDY}"
        )


def _check_bent(contest: Contest, medium: Medium | None) -> None:
    """Refuse points that a ray fits as well."""
    data, fit = contest.data, contest.fits[0]
    offset = data.weight[data.keep] * bulge(fit.curve, fit.feet[data.keep], data.closed, medium)
    noise = fit.posterior.noise
    # A noise that is stated, and larger than the scatter, still leaves the sign in no doubt.
    if noise == data.stated_noise and len(offset) > 12:
        noise = min(noise, 2 * np.sqrt(np.mean(fit.posterior.residual() ** 2)))
    if np.linalg.norm(offset) < 4.5 * noise or np.abs(offset).max() < 1e-10:
        raise straight(medium)


def straight(medium: Medium | None) -> InputError:
    what = "a straight line" if medium is None else "a ray of the medium"
    return InputError(
        f"the points lie on {what}, to within their noise, and it casts no shadow: "
        "give a longer or more exact stretch of a caustic"
    )


def _check_order(contest: Contest) -> None:
    """A few swapped points do no harm, as long as the ends are the ends."""
    data, spacing = contest.data, contest.spacing
    if spacing is None or not isinstance(contest.fits[0].model, Shape):
        return
    slack = 8 * contest.fits[0].posterior.noise + 1e-3
    places, kept = spacing.places, np.flatnonzero(data.keep)
    astray = np.zeros(len(places), bool)
    astray[kept[1:]] = np.diff(places[kept]) < -slack
    if astray.sum() <= polygon.OUTLIER_SHARE * len(kept):
        beyond = np.abs(places - spacing.length / 2) - spacing.length / 2
        astray = data.keep & (beyond > slack)
        # An end point that was set aside, though it lies on the curve, is in the wrong row.
        for end in (end for end in (0, -1) if not data.keep[end]):
            on = series.evaluate(contest.fits[0].curve, np.linspace(-1, 1, 8001), data.closed)
            distance = np.abs(on - data.z[end])
            astray[end] = distance.min() < slack < distance[end] / 2
        astray &= not data.closed
    if astray.any():
        raise InputError(
            f"the points are out of order at row {data.rows[np.argmax(astray)]}: {_REMEDY}"
        )


def _examine(
    contest: Contest,
    fit: Fit,
    curve: np.ndarray,
    medium: Medium | None,
    shake: np.ndarray | None = None,
) -> Verdict:
    """Examine a curve between its ends, which `shake` moves by so many standard deviations."""
    data, spacing = contest.data, contest.spacing
    span = np.array([-1.0, 1.0])
    if spacing is not None and isinstance(fit.model, Shape):
        count = len(spacing.ends)
        point, velocity, _ = series.jet(curve, span[:count], data.closed)
        speed = np.abs(velocity) + 1e-30
        shift = ((spacing.ends - point) * velocity.conj()).real / speed
        shift += 0 if shake is None else shake[:count] * spacing.doubt
        span += np.clip(shift / speed, -0.1, 0.1) * (speed > 0.05 * spacing.length)  # not at a cusp
    feet = fit.feet[data.keep]
    noise = fit.posterior.noise / np.median(data.weight)
    return examine(curve, (span[0], span[1]), feet, noise, data.closed, medium)


def plausible_curves(
    contest: Contest, candidates: list[Candidate], medium: Medium | None
) -> tuple[list[np.ndarray], float]:
    """The series of the best curve, then of draws from all the families; and the length cut."""
    best, closed = candidates[0], contest.data.closed
    rivals = [rival for rival in candidates if rival.verdict.sign == best.verdict.sign]
    odds = np.cumsum([np.exp((rival.score - best.score) / _TEMPER) for rival in rivals])
    random = np.random.default_rng(0)
    quantiles = (np.arange(NUM_ALTERNATIVES) + 0.5) / NUM_ALTERNATIVES
    pairs = [(best.fit.curve, best.verdict)]
    # So few draws are spread evenly over each distribution, rather than left to chance.
    normal = np.array([NormalDist().inv_cdf(quantile) for quantile in quantiles])
    shakes = np.column_stack([random.permutation(normal / normal.std()) for _ in range(2)])
    for family, prior, shake in zip(quantiles, random.permutation(quantiles), shakes, strict=True):
        rival = rivals[np.searchsorted(odds, family * odds[-1])]
        pairs.append(_draw(contest, rival, prior, shake, random, medium))
    margins = np.zeros(2) if closed else regularity.cusp_margins(*pairs[0])
    curves = [
        series.restrict(curve, *regularity.shorten(curve, part, margins), closed)
        for curve, part in pairs
    ]
    return curves, best.verdict.lost + margins.sum()


def _draw(
    contest: Contest,
    candidate: Candidate,
    quantile: float,
    shake: np.ndarray,
    random: np.random.Generator,
    medium: Medium | None,
) -> tuple[np.ndarray, Verdict]:
    """A draw that is a caustic too. After several failures, ever smaller steps are tried."""
    fit, posterior = candidate.fit, candidate.fit.posterior
    choice = posterior.choose(quantile)
    centre = posterior.solve(posterior.problem.target, choice)
    for size in (1, 1, 1, 1, 0.7, 0.5, 0.3, 0.1):
        step = centre + posterior.deviation(choice, random) - fit.parameters
        parameters = fit.model.settle(fit, contest.data, fit.parameters + size * step, choice)
        if parameters is None:
            continue
        curve = fit.model.curve(parameters)
        verdict = _examine(contest, fit, curve, medium, shake)
        reaches = verdict.lost <= 2 * candidate.verdict.lost + posterior.noise
        if not verdict.fault and verdict.sign == candidate.verdict.sign and reaches:
            return curve, verdict
    return fit.curve, candidate.verdict
