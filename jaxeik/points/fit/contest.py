"""Fit every family, set outliers aside, and weigh the families by their evidence."""

from dataclasses import dataclass, replace

import numpy as np

from jaxeik.points.fit import polygon, series
from jaxeik.points.fit.descent import fit_indexed, fit_series
from jaxeik.points.fit.evidence import Posterior
from jaxeik.points.fit.models import Data, Fit, Shape
from jaxeik.points.fit.regularity import Medium, examine
from jaxeik.points.fit.rounds import fit_shapes

_OUTLIER_DENSITY = 0.002  # the prior odds of an outlier, for each e-fold of its distance
_LEAST_OUTLIER = 1e-4  # a smaller miss is the family's fault, or noise
_EXACT = 1e-10  # a fit this close needs no rival


@dataclass(frozen=True)
class Spacing:
    """Where the points lie along the curve, and what that says of its ends."""

    places: np.ndarray  # the arc length of each point from the curve's start
    length: float
    evidence: float
    ends: np.ndarray  # the likeliest end points
    doubt: np.ndarray  # their standard deviations along the curve


@dataclass(frozen=True)
class Contest:
    """The fits, best first, with the data as they were used."""

    data: Data
    fits: list[Fit]
    spacing: Spacing | None


def hold_contest(data: Data, medium: Medium | None) -> Contest:
    """Fit the points. A curve can bend to a stray end point, so it is also tried without."""
    best = _contest_between(data, 0, 0, medium)
    leader, noise = best.fits[0], polygon.local_noise(data.z)
    if data.closed or best.spacing is None or len(data.z) * polygon.OUTLIER_SHARE < 1:
        return best
    kept, surprise = data.z[best.data.keep], _surprise(leader.posterior, best.data.keep.sum())
    limit = 6 * np.median(surprise) + 100 * _EXACT
    head = polygon.starts_astray(data.z, noise) or surprise[:2].max() > limit
    tail = polygon.starts_astray(data.z[::-1], noise) or surprise[-2:].max() > limit
    head = head or polygon.starts_astray(kept, noise)
    tail = tail or polygon.starts_astray(kept[::-1], noise)
    trials = {(int(head), 0), (0, int(tail)), (int(head), int(tail))} - {(0, 0)}
    rivals = [_contest_between(data, *trial, medium) for trial in sorted(trials)]
    return max([best, *rivals], key=_total_evidence)


def _total_evidence(contest: Contest) -> float:
    """The evidence for all the points: an outlier falls about as far as its nearest neighbour."""
    z, keep = contest.data.z, contest.data.keep
    distance = np.abs(z[~keep, None] - z[None, keep]).min(axis=1) * contest.data.weight[~keep]
    return contest.fits[0].evidence + _outlier_evidence(distance, 2)


def _outlier_evidence(distance: np.ndarray, dimensions: int) -> float:
    distance = np.maximum(distance, 10 * _LEAST_OUTLIER)
    extent = 2 * distance if dimensions == 1 else 2 * np.pi * distance**2
    return float(np.sum(np.log(_OUTLIER_DENSITY / extent)))


def _contest_between(data: Data, head: int, tail: int, medium: Medium | None) -> Contest:
    """Fit all but so many points at each end, and settle which of the inner ones are outliers."""
    keep, inner = np.zeros(len(data.z), bool), slice(head, len(data.z) - tail)
    keep[inner] = polygon.plausible_points(data.z[inner], polygon.local_noise(data.z))
    for _ in range(3):
        contest = _fit_all(replace(data, keep=keep), medium)
        keep = _inliers(contest.fits[0], contest.data)
        shape = next((fit for fit in contest.fits if isinstance(fit.model, Shape)), contest.fits[0])
        if shape is not contest.fits[0] and not keep.all():
            keep = keep | _inliers(shape, contest.data)  # out of step, but on the curve
        if np.array_equal(keep, contest.data.keep):
            break
    return contest


def _fit_all(data: Data, medium: Medium | None) -> Contest:
    indexed = fit_indexed(data)
    posterior = indexed.posterior
    if posterior.noise < _EXACT and posterior.leverage().sum() < data.keep.sum() - 5:
        feet = indexed.feet[data.keep]
        if not examine(indexed.curve, (-1, 1), feet, posterior.noise, data.closed, medium).fault:
            return Contest(data, [indexed], None)
    shapes = fit_shapes(data, medium)
    # A shape explains only the distances across the curve; the indexed fit explains both kinds.
    spacing = _spacing(max(shapes, key=lambda fit: fit.evidence), data)
    fits = [replace(fit, evidence=fit.evidence + spacing.evidence) for fit in shapes]
    return Contest(data, sorted([*fits, indexed], key=lambda fit: -fit.evidence), spacing)


def _spacing(fit: Fit, data: Data) -> Spacing:
    """Fit arc length as a series in rank. If it is smooth, all the points help to fix the ends."""
    on, curve = series.grid(257, data.closed), fit.curve
    speed = np.abs(series.jet(curve, on.nodes, data.closed)[1])
    drift = speed.mean() if data.closed else 0.0
    t = np.append(fit.feet, [-1, 1])
    arc = series.basis(t, on.size, data.closed) @ (on.integral @ speed) + drift * t
    point, velocity, _ = series.jet(curve, fit.feet, data.closed)
    tangent = np.exp(1j * np.angle(velocity))
    places = arc[:-2] - arc[-2] + ((data.z - point) * tangent.conj()).real

    target = (places - drift * data.order)[:, None]
    rows, posterior = fit_series(replace(data, stated_noise=None), target, 0.3)
    noise, which = fit.posterior.noise, [0, -1][: len(data.ends)]
    trust = min(noise / posterior.noise, 1.0) ** 2
    shift = -trust * posterior.residual()[which, 0] / data.weight[data.ends]
    doubt = noise * np.sqrt(1 - trust * (1 - posterior.leverage()[which])) / data.weight[data.ends]
    shift *= trust > 0.1
    if not data.closed:
        # An end point that is an outlier belongs about a step farther on.
        kept = places[data.keep]
        steps = np.abs(kept[[3, -4]] - kept[[0, -1]]) / 3
        expected = (rows.matrix @ posterior.coefficients)[:, 0]
        shift += (trust > 0.1) * (expected[[0, -1]] - expected[data.ends])
        doubt += ~data.keep[[0, -1]] * (noise if trust > 0.1 else steps)
    ends = data.z[data.ends] + shift * tangent[data.ends]
    return Spacing(places, arc[-1] - arc[-2], posterior.evidence, ends, doubt)


def _surprise(posterior: Posterior, count: int) -> np.ndarray:
    """The residuals of the first rows, over the share of the noise that the fit leaves in them."""
    distance = np.linalg.norm(posterior.residual()[:count], axis=1)
    return distance / np.sqrt(np.maximum(1 - posterior.leverage()[:count], 1e-12))


def _inliers(fit: Fit, data: Data) -> np.ndarray:
    """Drop the least expected inner point again and again; keep the stage of highest evidence."""
    rank = np.arange(len(data.z))
    within = data.closed | ((rank >= data.ends[0]) & (rank <= data.ends[-1]))
    keep = best = within
    best_score, near = -np.inf, fit.posterior.reach
    for _ in range(int(polygon.OUTLIER_SHARE * len(keep)) + 1):
        posterior = Posterior(replace(data, keep=keep).problem(fit.rows), near, span=2)
        near = posterior.reach
        miss = (fit.rows.target - fit.rows.matrix @ posterior.coefficients)[: len(keep)]
        distance = np.linalg.norm(miss[within & ~keep], axis=1)
        weighted = distance * data.weight[within & ~keep]
        score = posterior.evidence + _outlier_evidence(weighted, miss.shape[1])
        if score > best_score and np.all(distance > _LEAST_OUTLIER):
            best, best_score = keep, score
        surprise = _surprise(posterior, keep.sum())
        if not data.closed:
            surprise[[0, -1]] = 0
        # Outliers hide one another, so the search runs on a while past the best stage.
        if surprise.max() < 4 * np.median(surprise) + _EXACT or score < best_score - 10:
            break
        if np.any(distance < _LEAST_OUTLIER / 10) and posterior.noise < _LEAST_OUTLIER / 10:
            break
        keep = keep.copy()
        keep[np.flatnonzero(keep)[np.argmax(surprise)]] = False
    return best
