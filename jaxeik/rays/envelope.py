"""Where each ray of a family touches a caustic: at a zero of the width of its tube."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import compiled, einsum, real
from jaxeik.media.medium import Medium
from jaxeik.rays.integrator import ANALYSIS, NODES, follow, locate, polynomials
from jaxeik.rays.tracing import TOLERANCE, series_of


class Touch(NamedTuple):
    """One entry a ray. Where not `found` the rest is finite and means nothing."""

    x: jax.Array
    y: jax.Array
    time: jax.Array
    error: jax.Array  # in units of x and y
    found: jax.Array
    reached: jax.Array  # the travel time for which the ray was followed
    exhausted: jax.Array  # whether it stopped for want of steps


@compiled
def touch(
    medium: Medium,
    start: jax.Array,
    rate: jax.Array,
    duration: jax.Array,
    order: jax.Array,
    *,
    num_steps: int,
) -> Touch:
    """The `order`th caustic of each ray, from its (4, rays) start and that start's rate in t."""
    rays = np.arange(start.shape[1])

    def traced(start: jax.Array) -> tuple[jax.Array, tuple]:
        paths = follow(
            medium, start[..., None], jnp.full(len(rays), duration), num_steps, TOLERANCE
        )
        state = start.T[:, None, :, None] + paths.change[..., 0]
        return state, (series_of(paths, start), paths.edges, paths.error)

    state, change, (series, edges, error) = jax.jvp(traced, (start,), (rate,), has_aux=True)
    width = state[:, :, 2] * change[:, :, 1] - state[:, :, 3] * change[:, :, 0]
    width_series = einsum("kj,rsj->rsk", real(ANALYSIS), width)

    # The width at the start joins those at the nodes. From a point it is 0, and has no sign.
    lengths = jnp.diff(edges, axis=1)[..., None]
    times = (edges[:, :-1, None] + lengths * real((NODES + 1) / 2)[None, None]).reshape(
        len(rays), -1
    )
    times, width = jnp.pad(times, ((0, 0), (1, 0))), width.reshape(len(rays), -1)
    first = start[2] * rate[1] - start[3] * rate[0]
    positive = jnp.column_stack([jnp.where(first == 0, width[:, 0], first), width]) > 0
    passed = jnp.cumsum(positive[:, 1:] != positive[:, :-1], axis=1) >= order
    found = passed[:, -1] & (edges[:, -1] > 0)
    low, high = (times[rays, passed.argmax(axis=1) + i] for i in range(2))

    def width_at(time: jax.Array, series: jax.Array) -> jax.Array:
        step, place, _ = locate(edges, time)
        return (polynomials(place) * series[rays, step]).sum(axis=1)

    def newton(series: jax.Array, time: jax.Array) -> jax.Array:
        value, slope = jax.jvp(lambda t: width_at(t, series), (time,), (jnp.ones_like(time),))
        return time - jnp.where(found, value, 0) / jnp.where(found & (slope != 0), slope, 1)

    frozen = lax.stop_gradient(width_series)
    time = lax.fori_loop(
        0, 4, lambda _, t: jnp.clip(newton(frozen, t), low, high), (low + high) / 2
    )
    # Two more steps carry the derivatives, exactly up to the third.
    time = lax.fori_loop(0, 2, lambda _, t: newton(width_series, t), lax.stop_gradient(time))
    step, place, _ = locate(edges, time)
    x, y, *momentum = einsum("rk,rfk->fr", polynomials(place), series[rays, step])
    found &= medium.contains(*lax.stop_gradient((x, y))) & jnp.isfinite(time)
    error = lax.stop_gradient(jnp.where(found, error[rays, step] / jnp.hypot(*momentum), 0))
    exhausted = (lengths[:, -1, 0] > 0) & (edges[:, -1] < duration)
    return Touch(x, y, time, error, found, edges[:, -1], exhausted)
