"""Fit every family, set outliers aside, and weigh the families by their evidence."""

from dataclasses import dataclass, replace

import numpy as np

from jaxeik.caustic.fit import models, polygon, series
from jaxeik.caustic.fit.descent import COUNTS, fit_indexed, fit_series, fit_shape, is_cramped
from jaxeik.caustic.fit.evidence import Posterior
from jaxeik.caustic.fit.models import Data, Fit, Shape
from jaxeik.caustic.fit.regularity import Medium, examine, ray_turning

_POWERS = (0.35, 0.6, 0.85)
_OUTLIER_DENSITY = 0.002  # the prior odds of an outlier, for each e-fold of its distance
_EXACT = 1e-10  # a fit this close needs no rival


@dataclass(frozen=True)
class Spacing:
    """Where the points lie along the curve, and what that says of its ends."""

    places: np.ndarray  # the arc length of each point from the curve's start
    length: float
    evidence: float
    ends: np.ndarray  # the likeliest end points; empty where the spacing tells nothing
    doubt: np.ndarray  # their standard deviations along the curve


@dataclass(frozen=True)
class Contest:
    """The fits, best first, with the data as they were used."""

    data: Data
    fits: list[Fit]
    spacing: Spacing | None


def hold_contest(data: Data, medium: Medium | None) -> Contest:
    """Fit the points, starting without those that `data.keep` suspects."""
    for _ in range(4):
        contest = _fit_all(data, medium)
        keep = _inliers(contest.fits[0], data)
        if np.array_equal(keep, data.keep):
            break
        data = replace(data, keep=keep)
    return contest


def _fit_all(data: Data, medium: Medium | None) -> Contest:
    indexed = fit_indexed(data)
    posterior = indexed.posterior
    if posterior.noise < _EXACT and posterior.leverage().sum() < data.keep.sum() - 5:
        feet = indexed.feet[data.keep]
        if not examine(indexed.curve, (-1, 1), feet, posterior.noise, data.closed, medium).fault:
            return Contest(data, [indexed], None)
    shapes = _fit_shapes(data, medium)
    # A shape explains only the distances across the curve; the indexed fit explains both kinds.
    spacing = _spacing(max(shapes, key=lambda fit: fit.evidence), data)
    fits = [replace(fit, evidence=fit.evidence + spacing.evidence) for fit in shapes]
    return Contest(data, sorted([*fits, indexed], key=lambda fit: -fit.evidence), spacing)


def _fit_shapes(data: Data, medium: Medium | None) -> list[Fit]:
    rough = polygon.outline(data.z, data.keep, polygon.local_noise(data.z[data.keep]), data.closed)
    on = series.grid(129 if abs(rough.turning) < 50 else 257, data.closed)

    def first_fit(model: Shape) -> Fit:
        count = model.num_fixed + COUNTS[0]
        return fit_shape(model, *model.start(rough, data, count), data)

    scale = max(np.abs(np.diff(rough.angle)).sum() / 2, 1e-3)
    fits = [first_fit(models.Curvature(on, rough.turning, scale))]
    if abs(rough.turning) > 1e-9:
        fits += [first_fit(models.LogRadius(on, rough.turning, power)) for power in _POWERS]
        fits.append(first_fit(models.Radius(on, rough.turning)))
    if medium is not None:
        z, velocity, _ = series.jet(fits[0].curve, on.nodes, data.closed)
        bending = (on.to_series @ ray_turning(medium, z, velocity))[: COUNTS[0] + 1]
        fits.append(first_fit(models.LogGeodesic(on, rough.turning, bending)))

    for count, places in zip(COUNTS[1:], (4, 2, 1), strict=True):
        fits.sort(key=lambda fit: -fit.evidence)
        keeper = next((fit for fit in fits if fit.model.keeps_sign), None)
        fits = [
            _lengthen(fit, count, data) if rank < places or fit is keeper else fit
            for rank, fit in enumerate(fits)
        ]
    return fits


def _lengthen(fit: Fit, count: int, data: Data) -> Fit:
    model = fit.model
    if not isinstance(model, Shape) or not is_cramped(fit.posterior):
        return fit
    if count > 48:
        model = replace(model, grid=series.grid(257, data.closed))
    parameters = np.pad(
        fit.parameters, ((0, model.num_fixed + count - len(fit.parameters)), (0, 0))
    )
    longer = fit_shape(model, parameters, fit.feet, data, fit.posterior.reach)
    return longer if longer.evidence > fit.evidence - 3 else fit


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
    _, posterior = fit_series(replace(data, stated_noise=None), target, 0.3)
    which = [0, -1][: len(data.ends)]
    noise = fit.posterior.noise
    trust = min(noise / posterior.noise, 1.0) ** 2
    shift = -trust * posterior.residual()[which, 0] / data.weight[data.ends]
    doubt = noise * np.sqrt(1 - trust * (1 - posterior.leverage()[which])) / data.weight[data.ends]
    ends = (data.z[data.ends] + shift * tangent[data.ends])[: 2 if trust > 0.1 else 0]
    return Spacing(places, arc[-1] - arc[-2], posterior.evidence, ends, doubt)


def _inliers(fit: Fit, data: Data) -> np.ndarray:
    """Drop the least expected point again and again, and keep the stage of highest evidence."""
    keep = np.ones(len(data.z), bool)
    best, best_score, near = keep, -np.inf, fit.posterior.reach
    for _ in range(int(polygon.OUTLIER_SHARE * len(keep)) + 1):
        posterior = Posterior(replace(data, keep=keep).problem(fit.rows), near, span=2)
        near = posterior.reach
        miss = fit.rows.target - fit.rows.matrix @ posterior.coefficients
        distance = np.linalg.norm(miss[: len(keep)], axis=1) * data.weight
        spread = 2 * distance[~keep] if miss.shape[1] == 1 else 2 * np.pi * distance[~keep] ** 2
        score = posterior.evidence + np.sum(np.log(_OUTLIER_DENSITY / (spread + 1e-30)))
        if score > best_score:
            best, best_score = keep, score
        freedom = np.maximum(1 - posterior.leverage()[: keep.sum()], 1e-12)
        surprise = distance[keep] / np.sqrt(freedom)
        # Outliers hide one another, so the search runs on a while past the best stage.
        if surprise.max() < 4 * np.median(surprise) + _EXACT or score < best_score - 20:
            break
        keep = keep.copy()
        keep[np.flatnonzero(keep)[np.argmax(surprise)]] = False
    return best
