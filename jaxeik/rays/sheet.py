"""A family of rays as a smooth sheet in (t, tau), from rays that crowd where it needs them.

Between two neighbouring rays, the point and the eikonal at one tau are cubic Hermite interpolants
in t: the paraxial solution gives their derivatives. A ray's label is its number, with fractions
between rays. The rays of a curve also run backward, and those are numbered after the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeik._jax import compiled, epsilon, real
from jaxeik.numerics import roots
from jaxeik.tracing.bounces import depart, walls_round
from jaxeik.tracing.control import Accuracy
from jaxeik.tracing.hamilton import dot
from jaxeik.tracing.loop import follow
from jaxeik.tracing.paths import RayPaths
from jaxeik.tracing.sources import Fan, launch

NUM_GAPS = 512  # Between the rays that run one way.
_ACCURACY = Accuracy(5e-11, longest=4, sweeps=6)
_AIM = 1e-10  # The interpolation error that is sought, as a share of the travel time.
_ROUNDS = 4  # Of moving the rays, at most.
_MOST_PIECES = 16  # A gap is cut into no more in one round, or a separatrix would take every ray.
_CHECKS = np.arange(1, 17) / 16  # A gap's error is measured at these shares of its length in tau.
_STEEPEST = (1 - 3**-0.5) / 2  # Here in a gap, the slope of a Hermite cubic errs most.


class Sheet(NamedTuple):
    """The traced rays, and what the source gives each."""

    paths: RayPaths
    t: Float[Array, " rays"]
    eikonal: Float[Array, " rays"]  # At the source. Backward rays hold minus the eikonal.
    slope: Float[Array, " rays"]  # Its derivative in t.


class Interpolated(NamedTuple):
    """The sheet at some labels and values of tau."""

    point: Float[Array, "2 *samples"]
    momentum: Float[Array, "2 *samples"]
    point_change: Float[Array, "2 *samples"]  # The derivative in the label.
    time: Float[Array, "*samples"]
    eikonal: Float[Array, "*samples"]
    error: Float[Array, "*samples"]  # In travel time.


def look(sheet: Sheet, label: jax.Array, tau: jax.Array) -> Interpolated:
    """The sheet at labels and values of tau, of one shape."""
    backward = label > NUM_GAPS + 0.5
    first = jnp.where(backward, NUM_GAPS + 1, 0)
    gap = jnp.clip(jnp.floor(label).astype(np.int32), first, first + NUM_GAPS - 1)
    which = jnp.stack([gap, gap + 1])
    found = sheet.paths.at(jnp.stack([tau, tau]), which)
    ray, step = found.ray, sheet.t[gap + 1] - sheet.t[gap]

    # The eikonal's derivative in t is P.dX.
    eikonal = sheet.eikonal[which] + ray.time
    values = jnp.concatenate([ray.point, ray.momentum, eikonal[None], ray.time[None]])
    changes = ray.point_change[0], ray.momentum_change[0]
    rise = dot(ray.momentum, changes[0])[None]
    slopes = jnp.concatenate([*changes, rise, rise - sheet.slope[which][None]]) * step[None, None]

    def cubic(s: jax.Array) -> tuple[jax.Array, jax.Array]:
        rise, start, end = values[:, 1] - values[:, 0], slopes[:, 0], slopes[:, 1]
        square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise
        value = values[:, 0] + s * (start + s * (square + s * cube))
        return value, start + s * (2 * square + 3 * s * cube)

    share = label - real(gap)
    value, slope = cubic(share[None])
    # The interpolants do not know of dW = P.dX between the rays. By how much they miss it, over
    # about a third of the gap, is the error of the eikonal.
    check, rate = cubic(real(_STEEPEST))
    error = jnp.abs(rate[4] - dot(check[2:], rate)) / 3 + found.error.max(axis=0)
    return Interpolated(
        value[:2], value[2:4], slope[:2], value[5], value[4], lax.stop_gradient(error)
    )


@compiled
def trace_sheet(fan: Fan) -> Sheet:
    """Trace the rays, move them by equidistribution to even out the error, and trace them again."""
    frozen = lax.stop_gradient(fan)
    even = real(np.linspace(0, 1, NUM_GAPS + 1))

    def move(shares: jax.Array) -> tuple[jax.Array, jax.Array]:
        pieces = _pieces_needed(_trace(frozen, shares), frozen.time)
        settled = pieces.max() < 2
        # Half of the rays stay evenly spread, so that none of the fan is left unseen.
        weight = pieces / pieces.sum() + jnp.diff(shares)
        total = jnp.pad(jnp.cumsum(weight), (1, 0))
        return jnp.where(settled, shares, jnp.interp(even * total[-1], total, shares)), settled

    return _trace(fan, roots.iterate(move, even, _ROUNDS))


def _trace(fan: Fan, shares: jax.Array) -> Sheet:
    t = fan.t_at(shares)
    rays, start = launch(fan.source, fan.media[0], t)
    eikonal, slope = start.eikonal, dot(rays.momentum, rays.point_change[0])
    going, walls = fan.status == 0, None
    if fan.turns:
        now = depart(fan, t, _ACCURACY)
        rays, going, walls = now.ray, now.going, walls_round(fan, now, fan.time)
    elif not fan.from_point:
        rays = jax.tree.map(lambda *ways: jnp.concatenate(ways, axis=-1), rays, rays.reversed())
        t, (eikonal, slope) = jnp.tile(t, 2), (jnp.concatenate([a, -a]) for a in (eikonal, slope))
    # The rays go a little further than asked, so that each has its neighbours to its very end.
    duration = jnp.where(going, 1.05 * fan.time - rays.time, 0)
    paths = follow(fan.medium, rays, duration, _ACCURACY, None, walls, num_steps=fan.num_steps)
    return Sheet(paths, t, eikonal, slope)


def _pieces_needed(sheet: Sheet, time: jax.Array) -> jax.Array:
    """Into how many pieces each gap should be cut. The error falls as the fourth power."""
    gaps = np.arange(len(sheet.t)).reshape(-1, NUM_GAPS + 1)[:, :-1].astype(np.int32)
    ends = sheet.paths.end[np.stack([gaps, gaps + 1])]
    tau = ends.min(axis=0)[..., None] * real(_CHECKS)[None, None]
    label = jnp.broadcast_to(real(gaps + 0.5)[..., None], tau.shape)
    tracing = sheet.paths.error.max(axis=1)[np.stack([gaps, gaps + 1])].max(axis=0)
    error = look(sheet, label, tau).error.max(axis=-1)
    pieces = (error / (max(_AIM, 30 * epsilon()) * time + 4 * tracing)) ** 0.25
    # Where one ray ends long before its neighbour, as by grazing an edge, the gap hides arrivals.
    uneven = jnp.abs(ends[1] - ends[0]) / sheet.paths.end.mean()
    pieces = jnp.maximum(pieces, uneven * len(_CHECKS))
    return jnp.clip(jnp.nan_to_num(pieces), epsilon(), _MOST_PIECES).max(axis=0)
