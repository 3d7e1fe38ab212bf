"""Many points are fitted through a few hundred weighted ones, so the cost is linear in them."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxeik.points.fit import series
from jaxeik.points.fit.models import Data, Fit, Shape

MOST_DIRECT = 400  # points that are fitted as they are
_NUM_GROUPS = 280
_CHUNK = 4096


def _running_median(values: np.ndarray) -> np.ndarray:
    return np.median(sliding_window_view(np.pad(values, 3, "reflect"), 7), axis=1)


def spread_rows(z: np.ndarray) -> np.ndarray:
    """Rows that cover both the crowded and the sparse stretches, ends included."""
    if len(z) <= MOST_DIRECT:
        return np.arange(len(z))
    steps = _running_median(np.abs(np.diff(z)))
    measure = np.append(0, np.cumsum(steps + steps.mean()))
    rows = np.interp(np.linspace(0, measure[-1], _NUM_GROUPS), measure, np.arange(len(z)))
    return np.unique(np.round(rows).astype(int))


def select(data: Data, rows: np.ndarray) -> Data:
    names = ("z", "rows", "order", "weight", "keep")
    return replace(data, **{name: getattr(data, name)[rows] for name in names})


def condense(data: Data, pilot: Fit, sample: Data) -> tuple[Data, np.ndarray]:
    """A weighted point for each run of rows, and which of the rows are not outliers.

    It is the pilot curve's point plus the run's mean offset from that curve. Unlike the plain
    mean of the run, that does not fall inside the bend.
    """
    curve, closed = pilot.curve, data.closed
    feet = data.order.copy()
    if isinstance(pilot.model, Shape):
        known, known_feet = sample.order[sample.keep], pilot.feet[sample.keep]
        if closed:
            known, known_feet = np.append(known, known[0] + 2), np.append(known_feet, 1)
        feet = np.interp(data.order, known, known_feet)
    offset = np.empty_like(data.z)
    for first in range(0, len(feet), _CHUNK):
        part = slice(first, first + _CHUNK)
        for _ in range(3 if isinstance(pilot.model, Shape) else 0):
            point, velocity, _ = series.jet(curve, feet[part], closed)
            slide = ((data.z[part] - point) * velocity.conj()).real / (
                np.abs(velocity) ** 2 + 1e-12
            )
            moved = feet[part] + np.clip(slide, -0.05, 0.05)
            feet[part] = moved if closed else np.clip(moved, -1, 1)
        offset[part] = data.z[part] - series.evaluate(curve, feet[part], closed)

    # An outlier stands out from its neighbours; a fault of the pilot moves them all alike.
    distance = np.abs(offset)
    noise = pilot.posterior.noise
    keep = distance < 5 * noise + 1e-12
    keep |= distance < 2 * _running_median(distance)
    kept = np.flatnonzero(keep)
    ends = [0] if closed else [0, len(kept) - 1]
    borders = np.searchsorted(data.order[kept], (sample.order[1:] + sample.order[:-1]) / 2)
    starts = np.unique(np.r_[ends, 1, borders[borders < len(kept)]])
    counts = np.diff(np.append(starts, len(kept)))

    def mean(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values[kept], starts) / counts

    groups = replace(
        select(data, kept[starts + counts // 2]),
        z=series.evaluate(curve, mean(feet), closed) + mean(offset),
        order=mean(data.order),
        weight=np.minimum(np.sqrt(counts), max(noise / 1e-12, 1)),  # rounding does not average
    )
    return groups, keep
