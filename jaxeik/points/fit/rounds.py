"""Fit every family of shapes with a short series, and then the best ones with longer series."""

from dataclasses import replace

import numpy as np

from jaxeik.points.fit import polygon, series
from jaxeik.points.fit.descent import COUNTS, fit_shape, is_cramped
from jaxeik.points.fit.models import Data, Fit, Shape
from jaxeik.points.fit.regularity import Medium, ray_turning
from jaxeik.points.fit.shapes import Curvature, LogGeodesic, LogRadius, Radius

_POWERS = (0.35, 0.6, 0.85)


def fit_shapes(data: Data, medium: Medium | None) -> list[Fit]:
    """The best curve of each family."""
    rough = _calm_outline(data)
    on = series.grid(129 if abs(rough.turning) < 50 else 257, data.closed)

    def first_fit(model: Shape) -> Fit:
        count = model.num_fixed + COUNTS[0]
        return fit_shape(model, *model.start(rough, data, count), data)

    scale = max(np.abs(np.diff(rough.angle)).sum() / 2, 1e-3)
    fits = [first_fit(Curvature(on, rough.turning, scale))]
    if medium is not None:
        z, velocity, _ = series.jet(fits[0].curve, on.nodes, data.closed)
        pull = np.nan_to_num(ray_turning(medium, z, velocity / np.abs(velocity)))
        pull = (on.to_series @ pull)[: COUNTS[0] + 1]
        for power in _POWERS:
            model = LogGeodesic(on, rough.turning, power, pull, np.zeros(1)).along_outline(rough)
            fits.append(_refit(first_fit(model), COUNTS[0], data, medium))
    if abs(rough.turning) > 1e-9:
        fits.append(first_fit(Radius(on, rough.turning)))
        if medium is None:
            fits += [first_fit(LogRadius(on, rough.turning, power)) for power in _POWERS]

    for count, places in zip(COUNTS[1:], (4, 2, 1), strict=True):
        fits.sort(key=lambda fit: -fit.evidence)
        keeper = next((fit for fit in fits if fit.model.keeps_sign), None)
        fits = [
            _refit(fit, count, data, medium)
            if (rank < places or fit is keeper) and is_cramped(fit.posterior)
            else fit
            for rank, fit in enumerate(fits)
        ]
    return fits


def _calm_outline(data: Data) -> polygon.Outline:
    """The finest outline that turns one way. A zigzag of noise would trap the descent."""
    noise = polygon.local_noise(data.z[data.keep])
    for factor in (1, 1.6, 2.5):
        rough = polygon.outline(data.z, data.keep, factor * noise, data.closed)
        if np.all(np.diff(rough.angle) * rough.turning > 0):
            break
    return rough


def _refit(fit: Fit, count: int, data: Data, medium: Medium | None) -> Fit:
    """Descend again with `count` terms, and with the medium taken along the latest curve."""
    model = fit.model
    assert isinstance(model, Shape)
    if count > 48:
        model = replace(model, grid=series.grid(257, data.closed))
    parameters = np.pad(
        fit.parameters, ((0, model.num_fixed + count - len(fit.parameters)), (0, 0))
    )
    if isinstance(model, LogGeodesic) and medium is not None:
        model = model.along_fit(parameters, medium)
    again = fit_shape(model, parameters, fit.feet, data, fit.posterior.reach)
    return again if again.evidence > fit.evidence - 3 else fit
