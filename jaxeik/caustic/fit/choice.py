"""From the contest to an answer: the best caustic and its plausible rivals, or a refusal."""

from dataclasses import dataclass

import numpy as np

from jaxeik.caustic.fit import polygon, series
from jaxeik.caustic.fit.contest import Contest
from jaxeik.caustic.fit.models import Curvature, Fit, Shape
from jaxeik.caustic.fit.regularity import Medium, Verdict, examine, is_ray
from jaxeik.errors import InputError

NUM_ALTERNATIVES = 12
_REMEDY = "jaxeik.split_arcs puts points in order and splits them into convex arcs"
_SHORTENED = 8.0  # the log odds against a fit that cannot reach an end point
_UNGUARDED = 1.0  # the log odds against a family whose curvature may touch zero or infinity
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
    _check_bent(contest, medium)
    # Scatter that is not independent, as of pixels, earns wiggles a little for each point.
    least = leader.evidence - 10 - 0.15 * data.keep.sum()
    verdicts, candidates = [], []
    for fit in (fit for fit in contest.fits if fit.evidence > least):
        verdict = _examine(contest, fit, fit.curve, medium)
        verdicts.append(verdict)
        if not verdict.fault:
            score = fit.evidence - _UNGUARDED * (not fit.model.keeps_sign)
            score -= _SHORTENED * (verdict.lost > fit.posterior.noise + 1e-4)
            candidates.append(Candidate(fit, verdict, score))
    if not candidates:
        row = data.rows[np.argmin(np.abs(leader.feet - verdicts[0].place))]
        raise InputError(f"the curve {verdicts[0].fault} near row {row} of the points: {_REMEDY}")
    _check_order(contest)
    return sorted(candidates, key=lambda candidate: -candidate.score)


def _check_followed(contest: Contest) -> None:
    """Refuse points that even the best curve misses, all over or along a stretch."""
    data, posterior = contest.data, contest.fits[0].posterior
    kept = np.flatnonzero(data.keep)
    miss = np.linalg.norm(posterior.residual()[: len(kept)], axis=1) / data.weight[kept]
    scatter = np.sqrt(np.mean(miss**2))
    expected = 5 * polygon.local_noise(data.z[kept]) + 2 * (data.stated_noise or 0) + 3e-3
    if scatter > min(expected, 0.2):
        row = data.rows[kept[np.argmax(miss)]]
    elif not data.closed and (kept[0] > 2 or kept[-1] < len(data.z) - 3):
        row = data.rows[kept[0 if kept[0] > 2 else -1]]
    else:
        return
    raise InputError(f"the points follow no smooth curve in this order near row {row}: {_REMEDY}")


def _check_bent(contest: Contest, medium: Medium | None) -> None:
    """Refuse a ray, as judged by a family that is free to be one."""
    free = (fit for fit in contest.fits if isinstance(fit.model, Curvature))
    fit = next(free, contest.fits[0])
    if fit.evidence < contest.fits[0].evidence - 10:
        fit = contest.fits[0]
    random, posterior = np.random.default_rng(0), fit.posterior
    steps = [posterior.deviation(posterior.choose(0.5), random) for _ in range(8)]
    curves = [fit.model.curve(fit.parameters + step) for step in [0 * steps[0], *steps]]
    if is_ray(curves, contest.data.closed, medium):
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
    slack = 8 * contest.fits[0].posterior.noise + 1e-4
    places, rows = spacing.places[data.keep], data.rows[data.keep]
    astray = np.append(False, np.diff(places) < -slack)
    if astray.sum() <= polygon.OUTLIER_SHARE * len(places):
        astray = (np.abs(places - spacing.length / 2) > spacing.length / 2 + slack) & (
            not data.closed
        )
    if astray.any():
        raise InputError(f"the points are out of order at row {rows[np.argmax(astray)]}: {_REMEDY}")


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
    if spacing is not None and len(spacing.ends) and isinstance(fit.model, Shape):
        count = len(spacing.ends)
        point, velocity, _ = series.jet(curve, span[:count], data.closed)
        speed = np.abs(velocity) + 1e-30
        shift = ((spacing.ends - point) * velocity.conj()).real / speed
        shift += 0 if shake is None else shake[:count] * spacing.doubt
        span += np.clip(shift / speed, -0.05, 0.05)
    feet = fit.feet[data.keep]
    noise = fit.posterior.noise / np.median(data.weight)
    return examine(curve, (span[0], span[1]), feet, noise, data.closed, medium)


def plausible_curves(
    contest: Contest, candidates: list[Candidate], medium: Medium | None
) -> list[np.ndarray]:
    """The series of the best curve, and then of draws from the posterior over all the families."""
    best, closed = candidates[0], contest.data.closed
    rivals = [rival for rival in candidates if rival.verdict.sign == best.verdict.sign]
    odds = np.cumsum([np.exp((rival.score - best.score) / _TEMPER) for rival in rivals])
    random = np.random.default_rng(0)
    quantiles = (np.arange(NUM_ALTERNATIVES) + 0.5) / NUM_ALTERNATIVES
    pairs = [(best.fit.curve, best.verdict)]
    for family, prior in zip(quantiles, random.permutation(quantiles), strict=True):
        rival = rivals[np.searchsorted(odds, family * odds[-1])]
        pairs.append(_draw(contest, rival, prior, random, medium))
    return [series.restrict(curve, part.start, part.stop, closed) for curve, part in pairs]


def _draw(
    contest: Contest,
    candidate: Candidate,
    quantile: float,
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
        verdict = _examine(contest, fit, curve, medium, random.standard_normal(2))
        reaches = verdict.lost <= 2 * candidate.verdict.lost + posterior.noise
        if not verdict.fault and verdict.sign == candidate.verdict.sign and reaches:
            return curve, verdict
    return fit.curve, candidate.verdict
