"""What a picture of a source's wave shows of its rays."""

import jax
import numpy as np

from jaxeik._jax import Closure, real
from jaxeik.rays.lattice import choose_lattice
from jaxeik.rays.packets import BUNDLE, MAX_LEGS, advance, cross, launch
from jaxeik.rays.sources import Fan

_SKETCHED, _FAINT = 8, 0.03  # the bundles of a sketch, and the least amplitude that it shows


def sketch(fan: Fan, absorption: Closure, k: float) -> tuple[np.ndarray, float]:
    """For a picture, on the host: the caustics, and the share of the power that leaves the medium.

    The caustics have shape (orders, rays, 2), with NaN where a ray is faint or touches none.
    """
    lattice, forecast = jax.tree.map(np.asarray, choose_lattice(fan, absorption, real([k])))
    lattice = lattice._replace(bundles=np.maximum(lattice.bundles, _SKETCHED))
    touches: list[np.ndarray] = []
    power = lost = 0.0
    for number in range(lattice.bundles):
        bundle = launch(fan, lattice, np.array(number))
        legs: list[tuple] = []
        while np.any(bundle.alive) and len(legs) < MAX_LEGS:
            bundle, packets = advance(fan.medium, absorption, fan.time, lattice, bundle)
            legs.append(jax.tree.map(np.asarray, (packets.ray, packets.whole)))
        bundle = jax.tree.map(np.asarray, bundle)
        ray, whole = jax.tree.map(lambda *each: np.concatenate(each, axis=-2), *legs)
        width = cross(ray.momentum, ray.point_t)
        crossed = (width[:-1] * width[1:] < 0) & whole[1:]
        crossed &= np.abs(bundle.amplitude) > _FAINT * forecast.loudest
        for i in range(BUNDLE):
            (step,) = np.nonzero(crossed[:, i])
            share = width[step, i] / (width[step, i] - width[step + 1, i])
            touches.append(
                ((1 - share) * ray.point[:, step, i] + share * ray.point[:, step + 1, i]).T
            )
        each = np.abs(bundle.strength * bundle.amplitude) ** 2
        early = np.where(whole, ray.time, 0).max(axis=0) < 0.98 * float(fan.time)
        power, lost = power + each.sum(), lost + each[bundle.left & early].sum()
    lines = np.full((max(map(len, touches)), len(touches), 2), np.nan)
    for i, points in enumerate(touches):
        lines[: len(points), i] = points
    return lines, lost / (power or 1)
