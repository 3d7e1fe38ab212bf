"""One smooth arc of a family's caustic, as a Chebyshev series in the launch parameter."""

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
from jaxeik.rays.envelope import Touch
from jaxeik.rays.sources import Source

NUM_RAYS = 256
_ANGLES = np.pi * (np.arange(NUM_RAYS)[::-1] + 0.5) / NUM_RAYS
FRACTIONS = (np.cos(_ANGLES) + 1) / 2  # of the range of t, at which rays are traced
_COARSEST = 1e-4  # the largest error of a series, as a share of the arc's size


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

    def amplitude(self, k: ArrayLike) -> Callable[[Any], jax.Array]:
        """The function of u that makes `Solution.field` the source's own wave, at one k.

        It is 2 sqrt(pi) k^(1/6) exp(i (k offset + pi/4 - order pi/2)) a / (2 curvature)^(1/6),
        where the incident ray has the amplitude a / sqrt(width), for the width per unit of u.
        """
        check_positive("k", k)
        return functools.partial(_amplitude, self, scalar("k", k))


@compiled
def _amplitude(arc: Arc, k: jax.Array, u: jax.Array) -> jax.Array:
    track = arc.caustic._table
    fractions = real(u).ravel() / track.length
    fractions = fractions % 1 if track.closed else fractions
    inside = jnp.abs(fractions - 0.5) <= 0.5 + epsilon() ** 0.5
    frame = track.at_time(jnp.where(inside, fractions, 0.5))
    velocity = jax.jvp(arc.caustic.curve, (frame.t,), (jnp.ones_like(frame.t),))[1]
    pace = frame.index * jnp.linalg.norm(velocity, axis=1)
    strength = arc._source.strength(arc.caustic.index, frame.t, k)
    strength *= lax.complex(*arc._weight(frame.t).T)
    size = 2 * jnp.sqrt(np.pi / pace) * (k / (2 * frame.curvature)) ** (1 / 6)
    phase = k * arc.offset + np.pi / 4 - real(arc.order) * (np.pi / 2)
    return jnp.where(inside, strength * size * jnp.exp(1j * phase), jnp.nan).reshape(jnp.shape(u))


class Series(NamedTuple):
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

        def clenshaw(pair: tuple, term: jax.Array) -> tuple[tuple, None]:
            return (term + 2 * place * pair[0] - pair[1], pair[0]), None

        zero = jnp.zeros_like(self.coefficients[0])
        (last, before), _ = lax.scan(clenshaw, (zero, zero), self.coefficients, reverse=True)
        return last - place * before


@compiled
def fit_series(
    touches: Touch, start: jax.Array, low: jax.Array, high: jax.Array, sound: jax.Array
) -> Series:
    """From the touching points of the rays at `FRACTIONS`, whose eikonals begin at `start`."""
    eikonal = start + touches.time
    values = jnp.stack([touches.x, touches.y, eikonal], axis=1)
    middle = values[NUM_RAYS // 2]
    analysis = np.cos(np.outer(np.arange(NUM_RAYS), _ANGLES)) * 2 / NUM_RAYS
    analysis[0] /= 2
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
    return Series(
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
