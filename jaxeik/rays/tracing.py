"""Single rays, at chosen travel times."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxeik._jax import compiled, einsum, mask_gradient, real
from jaxeik.errors import InputError, check_count, is_concrete
from jaxeik.media.medium import Index, Medium, as_medium
from jaxeik.rays.integrator import ANALYSIS, Paths, follow, locate, polynomials

NUM_STEPS = 256
TOLERANCE = 1e-13


class Rays(NamedTuple):
    """Points on rays. NaN where a ray has left the medium or needs more steps."""

    x: jax.Array
    y: jax.Array
    angle: jax.Array  # of the direction of travel, from -pi to pi
    error: jax.Array  # the estimated distance from the true point


def trace(
    x: ArrayLike,
    y: ArrayLike,
    angle: ArrayLike,
    time: ArrayLike,
    index: Index = 1.0,
    num_steps: int = NUM_STEPS,
) -> Rays:
    """The geodesics of the travel time, n ds, that leave (x, y) at an angle to the x axis.

    Args:
        x: the start. It broadcasts with y and angle to the shape of the rays.
        y: likewise.
        angle: in radians, anticlockwise.
        time: the travel times at which to report every ray; negative ones lie behind the start.
        index: a positive number, a JAX function n(x, y) of scalars, or a `GridIndex`.
        num_steps: the most steps a ray may take. Static under jit.

    Returns:
        Arrays with the axes of the rays, then those of `time`.
    """
    check_steps(num_steps)
    medium = as_medium(index)
    x, y, angle = (finite(*pair) for pair in (("x", x), ("y", y), ("angle", angle)))
    time = finite("time", time)
    try:
        x, y, angle = jnp.broadcast_arrays(x, y, angle)
    except (TypeError, ValueError):
        shapes = ", ".join(str(np.shape(a)) for a in (x, y, angle))
        raise InputError(f"x, y and angle must broadcast together, not {shapes}") from None
    if not x.size or not time.size:
        return Rays(*[jnp.zeros(x.shape + time.shape)] * 4)
    backward = not is_concrete(time) or bool(np.any(np.asarray(time) < 0))
    rays, started = _trace(medium, x, y, angle, time, num_steps=int(num_steps), backward=backward)
    if is_concrete(started, x, y) and not np.all(started):
        first = np.argmin(started)
        raise InputError(outside(np.ravel(x)[first], np.ravel(y)[first]))
    return rays


def finite(name: str, value: Any) -> Any:
    """A user's array of real numbers, in working precision."""
    array = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
    if array.dtype.kind not in "iuf" or (is_concrete(array) and not np.isfinite(array).all()):
        raise InputError(f"{name} must be finite real numbers; correct it")
    return array.astype(jnp.result_type(float))


def check_steps(num_steps: Any) -> None:
    check_count("num_steps", num_steps, 64, 100_000)


def outside(x: float, y: float) -> str:
    return (
        f"a ray starts at (x, y) = ({x:.4g}, {y:.4g}), where the index is not a finite positive "
        "number or is off its grid; move the source or check the index"
    )


def series_of(paths: Paths, start: jax.Array) -> jax.Array:
    """For bundles of one ray each, the Chebyshev series of the state: (rays, steps, 4, degree)."""
    series = einsum("kj,rsfj->rsfk", real(ANALYSIS), paths.change[..., 0])
    return series.at[..., 0].add(start.T[:, None])


@compiled
def _trace(
    medium: Medium,
    x: jax.Array,
    y: jax.Array,
    angle: jax.Array,
    time: jax.Array,
    *,
    num_steps: int,
    backward: bool,
) -> tuple[Rays, jax.Array]:
    shape, time = x.shape + time.shape, time.ravel()
    launch = jnp.stack([x, y, angle]).reshape(3, -1)
    started = jnp.isfinite(launch).all(axis=0) & medium.contains(*lax.stop_gradient(launch[:2]))
    # A ray that cannot start copies one that can, which keeps NaN out of the derivatives.
    x, y, angle = jnp.where(
        started[None], launch, lax.stop_gradient(launch[:, started.argmax(), None])
    )
    medium = mask_gradient(started.any(), medium)
    start = jnp.stack([x, y, medium(x, y) * jnp.cos(angle), medium(x, y) * jnp.sin(angle)])

    # Even for time 0 a ray takes a step, so that it has a derivative in time.
    known = jnp.isfinite(time)
    time = jnp.where(known, time, 0)
    furthest = jnp.abs(time).max()
    ahead = jnp.where(furthest > 0, jnp.maximum(time.max(), furthest / 100), 1e-3)
    spans = jnp.stack([ahead, jnp.minimum(time.min(), 0)][: 1 + backward])
    start = jnp.tile(start, (1, len(spans)))
    paths = follow(medium, start[..., None], jnp.repeat(spans, len(x)), num_steps, TOLERANCE)

    row = np.arange(len(x))[:, None] + len(x) * (time < 0)[None]
    unsigned = jnp.broadcast_to(jnp.where(time < 0, -time, time)[None], row.shape)
    reached = (unsigned <= paths.edges[row, -1]) & known[None] & started[:, None]
    step, place, _ = locate(paths.edges[row], jnp.where(reached, unsigned, 0))
    state = einsum("rtk,rtfk->frt", polynomials(place), series_of(paths, start)[row, step])
    reached &= medium.contains(*lax.stop_gradient(state[:2]))
    error = lax.stop_gradient(paths.error[row, step] / jnp.hypot(*state[2:]))
    fields = jnp.stack([*state[:2], jnp.arctan2(state[3], state[2]), error])
    return Rays(*jnp.where(reached[None], fields, jnp.nan).reshape(4, *shape)), started
