"""One smooth arc of a family's caustic, as a Chebyshev series in the launch parameter.

A ray touches a caustic at a zero of the width of its tube.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxeik._jax import Closure, compiled, epsilon, matmul, real, scalar
from jaxeik.caustic.caustic import Caustic
from jaxeik.errors import check_positive
from jaxeik.media.medium import Medium
from jaxeik.numerics import chebyshev
from jaxeik.tracing.bounces import depart
from jaxeik.tracing.control import FINE
from jaxeik.tracing.hamilton import Ray
from jaxeik.tracing.loop import follow
from jaxeik.tracing.sources import Fan, Source
from jaxeik.tracing.walls import Walls

NUM_RAYS = 256
FRACTIONS = (chebyshev.zeros(NUM_RAYS) + 1) / 2  # of the range of t, at which rays are traced
_COARSEST = 1e-4  # the largest error of a series, as a share of the arc's size


class Approach(NamedTuple):
    """The rays of a path, from its source to a caustic."""

    fan: Fan
    t: jax.Array  # At `FRACTIONS` of the arc's range.
    time: jax.Array  # When each touches.

    def gain(self, k: jax.Array) -> jax.Array:
        """What the boundaries and earlier caustics do to the amplitude, as a Chebyshev series."""
        now = depart(self.fan, self.t, FINE, k)
        exponent = -k * now.damping * (self.time - now.ray.time) - 0.5j * np.pi * real(
            now.counts[0]
        )
        return matmul(
            real(chebyshev.analysis(2 * FRACTIONS - 1)) + 0j, now.factor * jnp.exp(exponent)
        )

    def at(self, gain: jax.Array, t: jax.Array) -> jax.Array:
        first, last = self.t[0], self.t[-1]
        place = (2 * FRACTIONS[0] - 1) * (first + last - 2 * t) / (last - first)
        return matmul(chebyshev.polynomials(place, NUM_RAYS) + 0j, gain)


class Arc(eqx.Module):
    """A caustic of a ray family, ready for `solve`.

    Attributes:
        caustic: u increases along the rays, and `caustic.curve(t)` is where ray t touches.
        offset: the source's eikonal at u = 0. The source's w is `offset` plus the solution's.
        order: 1 if this is the first caustic that its rays touch, 2 if the second, and so on.
        error: the estimated distance from the true caustic.
    """

    caustic: Caustic
    offset: jax.Array
    order: jax.Array
    error: jax.Array
    _source: Source = eqx.field(repr=False)
    _weight: Closure = eqx.field(repr=False)
    _approach: Approach | None = eqx.field(repr=False, default=None)

    def amplitude(self, k: ArrayLike) -> Callable[[Any], jax.Array]:
        """The function of u that makes `Solution.field` the source's own wave, at one k.

        It is 2 sqrt(pi) k^(1/6) exp(i (k offset + pi/4 - order pi/2)) a / (2 curvature)^(1/6),
        where the incident ray has the amplitude a / sqrt(width), for the width per unit of u.
        After a boundary, a holds its coefficient, and `order` counts earlier caustics too.
        An axisymmetric source's wave must also be divided by the root of the range.
        """
        check_positive("k", k)
        k = scalar("k", k)
        return functools.partial(
            _amplitude, self, k, self._approach and self._approach.gain(real(k))
        )


@compiled
def _amplitude(arc: Arc, k: jax.Array, gain: Any, u: jax.Array) -> jax.Array:
    table = arc.caustic._table
    fractions = real(u).ravel() / table.length
    fractions = fractions % 1 if table.closed else fractions
    inside = jnp.abs(fractions - 0.5) <= 0.5 + epsilon() ** 0.5
    frame = table.at_time(jnp.where(inside, fractions, 0.5))
    velocity = jax.jvp(arc.caustic.curve, (frame.t,), (jnp.ones_like(frame.t),))[1]
    pace = frame.index * jnp.linalg.norm(velocity, axis=1)
    if (approach := arc._approach) is None:
        strength = arc._source.strength(arc.caustic.index, frame.t, k)
    else:
        strength = arc._source.strength(approach.fan.media[0], frame.t, k) * approach.at(
            gain, frame.t
        )
    strength *= lax.complex(*arc._weight(frame.t).T)
    size = 2 * jnp.sqrt(np.pi / pace) * (k / (2 * frame.curvature)) ** (1 / 6)
    phase = k * arc.offset + np.pi / 4 - real(arc.order) * (np.pi / 2)
    return jnp.where(inside, strength * size * jnp.exp(1j * phase), jnp.nan).reshape(jnp.shape(u))


class Touch(NamedTuple):
    """One entry a ray. Where not `found` the rest is finite and means nothing."""

    x: jax.Array
    y: jax.Array
    time: jax.Array
    error: jax.Array  # in units of x and y
    found: jax.Array
    ending: jax.Array  # An `Ending`.


@compiled
def touch(
    medium: Medium,
    start: Ray,
    duration: jax.Array,
    order: jax.Array,
    walls: Walls | None = None,
    *,
    num_steps: int,
) -> Touch:
    """The `order`th caustic of each ray, within a further travel time."""
    paths = follow(medium, start, duration, FINE, None, walls, num_steps=num_steps)
    tau, found = paths.caustic(order)
    there = paths.at(tau)
    found &= there.ray.time <= start.time + duration
    error = lax.stop_gradient(jnp.where(found, there.error / jnp.hypot(*there.ray.momentum), 0))
    return Touch(*there.ray.point, there.ray.time, error, found, paths.ending)  # type: ignore[call-arg]


class ArcSeries(NamedTuple):
    """The envelope of the rays from `low` to `high`, and whether it makes one arc."""

    coefficients: jax.Array  # (degree, 2); NaN unless it does
    low: jax.Array
    high: jax.Array
    interval: tuple[jax.Array, jax.Array]  # low and high, in the order of travel
    offset: jax.Array
    error: jax.Array
    focused: jax.Array  # all in one point
    reversed: jax.Array  # a flag a gap between rays: the eikonal runs back there, past a cusp
    resolved: jax.Array

    def point(self, t: jax.Array) -> jax.Array:
        place = (2 * t - self.low - self.high) / (self.high - self.low)
        return matmul(chebyshev.polynomials(place, NUM_RAYS), self.coefficients)


@compiled
def fit_series(
    touches: Touch, start: jax.Array, low: jax.Array, high: jax.Array, sound: jax.Array
) -> ArcSeries:
    """From the touching points of the rays at `FRACTIONS`, whose eikonals begin at `start`."""
    eikonal = start + touches.time
    values = jnp.stack([touches.x, touches.y, eikonal], axis=1)
    middle = values[NUM_RAYS // 2]
    analysis = chebyshev.analysis(chebyshev.zeros(NUM_RAYS))
    series = matmul(real(analysis), values - middle[None]).at[0].add(middle)

    # Terms that are only noise go, since the march would amplify them. A derivative can need
    # more terms than the curve itself, so it keeps more.
    size = lax.stop_gradient(jnp.hypot(series[:, 0], series[:, 1]))
    degree = np.arange(NUM_RAYS)
    noise = jnp.maximum(8 * size[-NUM_RAYS // 4 :].mean(), epsilon() * size.max() / 4)
    last = jnp.where(size > noise, degree, 2).max()
    frozen = lax.stop_gradient(series[:, :2])
    terms = jnp.where((degree <= last + 1)[:, None], frozen, 0)
    terms += jnp.where((degree <= 2 * last + 24)[:, None], series[:, :2] - frozen, 0)
    error = jnp.where(degree > last + 1, size, 0).sum() + noise + touches.error.max()

    rising = eikonal[-1] > eikonal[0]
    ends = matmul(real([(-1.0) ** degree, np.ones(NUM_RAYS)]), series[:, 2])
    extent = size[1:].sum()
    focused = is_focus(touches, eikonal)
    backward = jnp.diff(eikonal) * jnp.where(rising, 1, -1) < -blur(touches, eikonal)
    resolved = error <= max(_COARSEST, 1e4 * epsilon()) * extent
    sound &= touches.found.all() & ~focused & ~backward.any() & resolved
    return ArcSeries(
        jnp.where(sound, terms, jnp.nan),
        low,
        high,
        (jnp.where(rising, low, high), jnp.where(rising, high, low)),
        jnp.where(sound, jnp.where(rising, ends[0], ends[1]), jnp.nan),
        jnp.where(sound, error, jnp.inf),
        focused,
        backward,
        resolved,
    )


def blur(touches: Touch, eikonal: Any) -> Any:
    """The least difference between two eikonals on the caustic that is not rounding."""
    return 64 * epsilon() * ((abs(eikonal) + touches.time) * touches.found).max()


def is_focus(touches: Touch, eikonal: Any) -> Any:
    """Whether the caustic has no length to speak of: the rays meet in a point."""
    length = abs(eikonal - eikonal[touches.found.argmax()]) * touches.found
    return length.max() < 1e-8 * (touches.time * touches.found).max() + 4 * blur(touches, eikonal)
