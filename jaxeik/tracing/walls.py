"""Where a ray meets a boundary, or passes so close that its wave does.

The loop looks at each step's nodes, and stops a ray when something has happened between two of
them. Bisection then finds the place, and the implicit function theorem gives its derivatives.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxeik._jax import epsilon, real
from jaxeik.media.boundaries import Boundary
from jaxeik.numerics import roots
from jaxeik.tracing.collocation import PLACES, evaluate
from jaxeik.tracing.edges import last_step, moved_end
from jaxeik.tracing.hamilton import dot
from jaxeik.tracing.paths import Ending, RayPaths

_SHARES = (np.append(-1, PLACES) + 1) / 2
_PAST = 1.1  # A step aims this far along its tangent towards a wall, so that it seldom falls short.
_NEAR = 3  # From this many Airy lengths away, a boundary changes a passing wave by under 1e-3.


class Walls(eqx.Module):
    """Boundaries, each with the side that the rays are on."""

    boundaries: tuple[Boundary, ...]
    sides: Float[Array, "walls #rays"]  # The sign of each level there.
    k: Float[Array, ""]  # It sets what a near miss is. If it is infinite, there are none.

    def levels(self, point: Float[Array, "2 *places rays"]) -> Float[Array, "walls *places rays"]:
        """Positive on the rays' side."""
        sides = jnp.expand_dims(self.sides, range(1, point.ndim - 1))
        return sides * jnp.stack([each.level(*point) for each in self.boundaries])

    def look(self, point: jax.Array) -> tuple[jax.Array, Float[Array, "2 walls *places rays"]]:
        """The distance from each wall, to first order, and its normal towards the rays."""
        levels, change = jax.linearize(self.levels, point)
        units = jnp.expand_dims(real(np.eye(2)), range(2, point.ndim + 1))
        gradient = jnp.stack([change(unit + jnp.zeros_like(point)) for unit in units])
        square = dot(gradient, gradient)
        size = jnp.sqrt(jnp.where(square > 0, square, 1))
        return levels / size, gradient / size[None]

    def at(self, which: Int[Array, " rays"], point: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`look`, for one wall of each ray."""
        distance, normal = self.look(point)
        return pick(which, distance), pick(which, normal.swapaxes(0, 1))

    def longest_step(
        self, point: Float[Array, "2 rays"], momentum: jax.Array, least: jax.Array
    ) -> Float[Array, " rays"]:
        """A step in tau that cannot pass through a wall unawares.

        Nor does it go much more than `least` behind one, where the medium may mean nothing.
        """
        distance, speed, approaching = self._approach(point, momentum)
        lengths = jnp.fmax(
            distance, real([each._longest_step for each in self.boundaries])[:, None]
        )
        to_hit = jnp.where(
            approaching, least[None] - _PAST * jnp.maximum(distance, 0) / speed, np.inf
        )
        return jnp.fmin(lengths * lax.rsqrt(dot(momentum, momentum))[None], to_hit).min(axis=0)

    def first_event(
        self, point: Float[Array, "2 places rays"], momentum: jax.Array, length: jax.Array
    ) -> Float[Array, "2 rays"]:
        """The shares of a step that bracket its first hit or near miss; or else 2 and 2."""
        distance, speed, approaching = self._approach(point, momentum)
        span = real(np.diff(_SHARES))[None, :, None] * length[None, None]
        (d0, d1), (v0, v1) = ((a[:, :-1], a[:, 1:]) for a in (distance, speed))
        # The tangents at two nodes meet below a convex curve's lowest point.
        least = d0 + v0 * (d0 - d1 + v1 * span) / (v1 - v0)
        near = (least <= 0) | (least**3 * 2 * (v1 - v0) / span * self.k**2 < _NEAR**3)
        met = ((d1 < 0) | (approaching[:, :-1] & (v1 > 0) & near)).any(axis=0)
        ends = real([_SHARES[:-1], _SHARES[1:]])[..., None]
        return jnp.where(met[None], ends, 2).min(axis=1)

    def _approach(
        self, point: jax.Array, momentum: jax.Array
    ) -> tuple[Any, Any, Bool[Array, "..."]]:
        """The distances, their rates, and whether those are negative by more than rounding."""
        distance, normal = self.look(point)
        speed = dot(normal, momentum[:, None])
        return distance, speed, speed < -100 * epsilon() * jnp.sqrt(dot(momentum, momentum))[None]


def pick(which: Int[Array, " rays"], rows: Any) -> jax.Array:
    """For each ray, its entry in the row of that number."""
    which = jnp.expand_dims(which, range(rows[0].ndim - 1))
    return functools.reduce(
        lambda a, k: jnp.where(which == k, rows[k], a), range(1, len(rows)), rows[0]
    )


def cut_at_wall(paths: RayPaths, walls: Walls) -> RayPaths:
    """End the rays that met a wall exactly there. They met it between `clear` and `end`."""
    start, length, series = last_step(paths)
    given = series[:, :2], length, walls
    series, length, walls = lax.stop_gradient(given)

    def approach(tau: jax.Array) -> tuple:
        return walls._approach(*evaluate(series, (2 * tau / length - 1)[None], length[None])[:2])

    low, high = lax.stop_gradient((paths.clear - start, paths.end - start))
    approaching = approach(low)[2]

    def verdict(tau: jax.Array) -> jax.Array:
        """Twice the number of the nearest wall that has been met, plus 1 for a hit; or else -1."""
        distance, speed, _ = approach(tau)
        met = jnp.where((distance < 0) | (approaching & (speed > 0)), distance, np.inf)
        least = met.min(axis=0)
        return jnp.where(least < np.inf, 2 * met.argmin(axis=0) + (least < 0), -1).astype(np.int32)

    def halve(number: int, now: tuple) -> tuple:
        low, high, found = now
        middle = jnp.where(number == 0, high, (low + high) / 2)
        there = verdict(middle)
        met = there >= 0
        return (
            jnp.where(met, low, middle),
            jnp.where(met, middle, high),
            jnp.where(met, there, found),
        )

    bracket = low, high, jnp.full(len(low), -1, np.int32)
    low, high, found = lax.fori_loop(0, jnp.finfo(low.dtype).nmant + 1, halve, bracket)
    stopped, which = paths.ending == Ending.BOUNDARY, jnp.maximum(found, 0) // 2
    hit = stopped & (found >= 0) & (found % 2 == 1)
    (tau,) = roots.implicit(_level, (given, which), (jnp.where(hit, low, high),), hit)
    missed = jnp.where(found < 0, Ending.OUT_OF_STEPS, Ending.NEAR_MISS)  # Both kinds go on.
    ending = jnp.where(stopped & ~hit, missed, paths.ending).astype(paths.ending.dtype)
    return dataclasses.replace(moved_end(paths, stopped, tau), ending=ending, wall=which)


def _level(given: tuple, tau: jax.Array) -> tuple[jax.Array]:
    (series, length, walls), which = given
    point = evaluate(series, (2 * tau / length - 1)[None], length[None])[0]
    return (pick(which, walls.levels(point)),)
