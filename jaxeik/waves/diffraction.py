"""The size of the waves that corners and grazed boundaries diffract, which no ray carries.

A knife edge scatters about the power that falls within 1 / (k n) of it, in all directions (Keller,
J. Opt. Soc. Am. 52, 116, 1962). Each corner, and each place where rays graze, is counted as one.
That is cautious for a creeping wave, which also decays on its way round.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeik._jax import compiled
from jaxeik.tracing.bounces import Segment
from jaxeik.tracing.hamilton import cross, dot
from jaxeik.tracing.paths import Ending
from jaxeik.tracing.sides import walls_in_front
from jaxeik.tracing.sources import Fan
from jaxeik.tracing.walls import pick
from jaxeik.waves.packets import LOSS, Batch

Moments = Float[Array, "5"]  # The diffracted power over n, times 1, x, y, x^2 + y^2 and k n.


@compiled
def diffracted(fan: Fan, batch: Batch, segment: Segment, k: jax.Array) -> Moments:
    """At the ends of a segment of trial rays, whose amplitudes are those at k = 1."""
    paths, walls = segment.paths, walls_in_front(fan)
    there = paths.at(paths.end)
    point, momentum, index = there.ray.point, there.ray.momentum, jnp.hypot(*there.ray.momentum)
    distances, normals = walls.look(point)
    nearest = jnp.abs(distances).argmin(axis=0)
    normal = pick(nearest, normals.swapaxes(0, 1))
    sine = jnp.abs(dot(normal, momentum)) / index
    gap = jnp.hypot(there.ray.width / index * batch.dt, 1 / (k * index))

    def edge(miss: jax.Array) -> jax.Array:
        """The share of an edge that a ray has, if it passes at this distance: a Lorentzian."""
        return jnp.nan_to_num(gap / (np.pi * (gap**2 + miss**2)))

    # Two boundaries cross where their tangents do, and a faceted one has corners of its own.
    edges = jax.vmap(edge)(sine[None] * distances / cross(normal[:, None], normals))
    corners = [each._corner(point) for each in walls.boundaries]
    apart, turn = (pick(nearest, column) for column in zip(*corners, strict=True))
    others = np.arange(len(edges))[:, None] != nearest[None]
    share = jnp.where(others, edges, 0).sum(axis=0) + jnp.minimum(2 * turn, 1) ** 2 * edge(
        sine * apart
    )
    share *= paths.ending == Ending.BOUNDARY

    lift = dot(there.force, normal) + segment.end.curvature * index**2 * (1 - sine**2)
    met = (paths.ending == Ending.BOUNDARY) | (paths.ending == Ending.NEAR_MISS)
    share += jnp.where(
        met & (lift > 0), edge(pick(nearest, distances) - (sine * index) ** 2 / (2 * lift)), 0
    )

    flux = jnp.abs(2 * np.pi * batch.amplitude * jnp.exp(-there.integrals[LOSS])) ** 2 / batch.dt
    power = jnp.where(segment.start.going, flux * share / (k * index**2), 0)
    return (
        power[None] * jnp.stack([jnp.ones_like(power), *point, dot(point, point), k * index])
    ).sum(axis=1)


def size_of(moments: Moments, x: jax.Array, y: jax.Array) -> jax.Array:
    """At some points, if that power spreads from its own centre as a cylindrical wave."""
    power = moments[0]
    mean_x, mean_y, square, k = moments[1:] / jnp.where(power > 0, power, 1)
    spread = jnp.maximum(square - mean_x**2 - mean_y**2, 0)
    distance = jnp.sqrt((x - mean_x) ** 2 + (y - mean_y) ** 2 + spread)
    # It is stronger by 1 over the angle from the shadow's edge. This is the mean of that, squared,
    # outside the Fresnel zone.
    gain = 1 + jnp.sqrt(k * distance) / np.pi
    return jnp.where(power > 0, jnp.sqrt(gain * power / (2 * np.pi * distance)), 0)
