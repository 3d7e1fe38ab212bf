"""What a picture of a source's wave shows of its rays."""

import jax
import numpy as np

from jaxeik._jax import compiled, real
from jaxeik.tracing.control import Accuracy
from jaxeik.tracing.loop import follow
from jaxeik.tracing.paths import RayPaths
from jaxeik.tracing.sources import Fan, launch

_SHARES = (np.arange(512) + 0.5) / 512  # Rays are traced at these shares of the range of t.
_FAINT = 0.03  # The least amplitude that is shown, over the greatest.
_ACCURACY = Accuracy(1e-7, longest=16, sweeps=5)


def sketch_caustics(fan: Fan) -> np.ndarray:
    """Where rays touch caustics: (orders, rays, 2), with NaN for a faint ray or for none."""
    t = fan.t_at(_SHARES)
    rays, _ = launch(fan.source, fan.medium, t)
    paths = follow(fan.medium, rays, real(fan.time), _ACCURACY, num_steps=fan.num_steps)
    size = np.hypot(*np.asarray(fan.weight(t)).T)
    lines = np.full((np.max(paths.caustics) + 1, len(t), 2), np.nan)
    for order, line in enumerate(lines, 1):
        point, time, found = map(np.asarray, _touches(paths, np.int32(order)))
        shown = found & (time <= float(fan.time)) & (size > _FAINT * size.max())
        line[shown] = point.T[shown]
    return lines


@compiled
def _touches(paths: RayPaths, order: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    tau, found = paths.caustic(order)
    ray = paths.at(tau).ray
    return ray.point, ray.time, found
