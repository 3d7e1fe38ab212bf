"""What a picture of a source's wave shows of its rays."""

from typing import Any

import jax
import numpy as np

from jaxeik._jax import compiled, real
from jaxeik.tracing.bounces import Segment, Tracing, depart, through_bounces
from jaxeik.tracing.control import Accuracy
from jaxeik.tracing.loop import follow
from jaxeik.tracing.paths import RayPaths
from jaxeik.tracing.sources import Fan, launch

_SHARES = (np.arange(512) + 0.5) / 512  # Rays are traced at these shares of the range of t.
_FAINT = 0.03  # The least amplitude that is shown, over the greatest.
_ACCURACY = Accuracy(1e-7, longest=16, sweeps=5)


def sketch_caustics(fan: Fan, k: float) -> np.ndarray:
    """Where rays touch caustics: (lines, rays, 2), with NaN for a faint ray or for none."""
    t = fan.t_at(_SHARES)
    size = np.hypot(*np.asarray(fan.weight(t)).T)
    size, lines = size / size.max(), [np.full((len(t), 2), np.nan)]

    def draw(paths: RayPaths, before: Any, loudness: Any) -> None:
        more = np.asarray(paths.caustics).max(axis=1) - before
        for order in range(1, more.max() + 2):
            point, time, found = map(np.asarray, _touches(paths, np.int32(before + order)))
            shown = found & (time <= float(fan.time)) & (loudness > _FAINT)
            lines.append(np.where(shown[:, None], point.T, np.nan))

    def visit(_: None, segment: Segment) -> None:
        start = jax.device_get(segment.start)
        draw(segment.paths, start.counts[0], size * np.abs(start.factor) * start.going)

    if fan.bounces:
        tracing = Tracing(
            fan.time, _ACCURACY, real(k), faintest=real(_FAINT / np.maximum(size, 1e-9))
        )
        through_bounces(fan, depart(fan, t, _ACCURACY, real(k)), tracing, visit, None)
    else:
        rays, _ = launch(fan.source, fan.medium, t)
        draw(follow(fan.medium, rays, real(fan.time), _ACCURACY, num_steps=fan.num_steps), 0, size)
    return np.stack(lines)


@compiled
def _touches(paths: RayPaths, order: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    tau, found = paths.caustic(order)
    ray = paths.at(tau).ray
    return ray.point, ray.time, found
