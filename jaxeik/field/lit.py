"""The two real rays through a point on the lit side of a caustic.

Each touches the caustic at some panel coordinate s, and the eikonal is the u there plus the signed
travel time from the touching point. Everything here works from tables of arrays.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeik._jax import (
    at_least,
    compiled,
    computed_once,
    einsum,
    epsilon,
    mask_gradient,
    real,
    select,
)
from jaxeik.caustic.table import NUM_PANELS, CurveTable, Frame
from jaxeik.field.ray_table import Probe, RayTable, tabulate
from jaxeik.media.medium import Medium
from jaxeik.numerics import chebyshev, panels, roots
from jaxeik.tracing.collocation import NODES

PerRay = Float[Array, "2 points"]  # the ray that has touched the caustic, then the one that will

_MAX_ITERATIONS = 30
_LONGEST_MOVE = 8.0  # panels an iteration
_STUCK = 1e-3  # a step that is cut to this share of the miss has met an end
_PIECES = 8  # a panel, for straight rays
_SHARE_BITS = 8  # of a foot point's place in its panel
_NAMES = "tangent_x", "tangent_y", "u", "x", "y"
_FIELDS = np.array([Frame._fields.index(name) for name in _NAMES], np.int32)


class LitRays(NamedTuple):
    """Where `found` is False the others are finite, mean nothing and have no derivative."""

    u: PerRay  # of the touching point; on a closed caustic both are on one turn, unwrapped
    time: PerRay  # from the touching point: at least 0 in row 0, at most 0 in row 1
    width: PerRay  # n times the distance between neighbouring rays, per unit of u
    curvature: PerRay  # the caustic's, at the touching point
    s: PerRay
    error: PerRay  # an estimate for the eikonal, u + time
    found: Bool[Array, "2 points"]


@compiled
def tangent_table(
    curve: CurveTable, medium: Medium, reach: jax.Array | None = None
) -> RayTable | None:
    """The rays that touch a caustic, or None in a uniform medium, where they are straight.

    They are followed both ways for the travel time `reach`: by default three lengths or three
    radii of curvature. They stop early where the medium ends or varies too fast.
    """
    if medium.uniform:
        return None
    curve, medium = mask_gradient(curve.status == 0, (curve, medium))
    synthesis = chebyshev.synthesis(NODES, panels.ORDER)
    both = real(np.stack([synthesis, 2 * synthesis @ chebyshev.derivative(panels.ORDER)]))
    values, slopes = einsum("djk,pkf->dfpj", both, curve.table[..., _FIELDS])
    (tangent_x, tangent_y, u, x, y), pace = values, slopes[2]
    if reach is None:
        radius = (curve.length / curve.extent) ** 1.5
        reach = 3 * jnp.clip(radius, curve.length, 4 * curve.length)
    scale = medium(x, y) / jnp.sqrt(tangent_x**2 + tangent_y**2)
    momentum = jnp.stack([scale * tangent_x, scale * tangent_y])
    return tabulate(medium, jnp.stack([x, y]), momentum, u, pace, reach)


@compiled
def lit_rays(curve: CurveTable, rays: RayTable | None, x: jax.Array, y: jax.Array) -> LitRays:
    """The pair of rays through each of a vector of points.

    Where a caustic winds round and lights a point more than once, the pair is that of its
    nearest part. The derivatives of `u` and `time` grow like 1 / time towards the caustic.
    """
    return _rays_from(curve, rays, x, y, *_foot_point(*lax.stop_gradient((curve, x, y))))


@compiled
def lit_rays_apart(curve: CurveTable, rays: RayTable | None, x: jax.Array, y: jax.Array) -> LitRays:
    """Like `lit_rays`, but a ray that its pair lacks may come from the far end of an open arc."""
    if curve.closed:
        return lit_rays(curve, rays, x, y)
    s, hopeful = _foot_point(*lax.stop_gradient((curve, x, y)))
    s = jnp.concatenate([s, real(np.repeat([[NUM_PANELS], [0]], len(x), axis=1))], axis=1)
    hopeful = jnp.pad(hopeful, (0, len(x)), constant_values=True)
    both = _rays_from(curve, rays, jnp.tile(x, 2), jnp.tile(y, 2), s, hopeful)
    near, far = (LitRays(*(a.reshape(2, 2, -1)[:, i] for a in both)) for i in range(2))
    return select(near.found, near, far)


def _rays_from(
    curve: CurveTable, table: RayTable | None, x: Any, y: Any, s: PerRay, hopeful: jax.Array
) -> LitRays:
    """The rays that Newton's method finds from these touching points."""
    curve, table = mask_gradient(curve.status == 0, (curve, table))
    # Straight rays need the derivatives of the first three fields only.
    rays = panels.subdivide(curve.table[..., _FIELDS], _PIECES)[..., :8] if table is None else table
    branch = jnp.repeat(real([1, -1]), len(x))
    x, y, hopeful = (jnp.tile(a, 2) for a in (x, y, hopeful & (curve.status == 0)))
    s, time, error = _search(*lax.stop_gradient((curve, rays, x, y, s.ravel())), branch, hopeful)
    found = jnp.isfinite(error)

    # On the caustic itself the equation is singular, so its derivatives are taken a little away.
    least = epsilon() ** (1 / 3) * lax.stop_gradient(curve.length) / NUM_PANELS
    away = jnp.where(found, jnp.where(jnp.abs(time) > least, time, branch * least), branch * least)
    root = jnp.where(found, s, NUM_PANELS / 2), away
    s, moved = roots.implicit(_miss, (curve, rays, x, y), root, found)
    time = jnp.where(found, time, 0) + (moved - away)
    ray = _probe(curve, rays, s, time)
    spread = curve.side * ray.spread / _pace(curve, ray)
    turns = jnp.floor(lax.stop_gradient(s) / NUM_PANELS) if curve.closed else 0
    s, curvature = s - NUM_PANELS * turns, spread
    if table is not None:
        log_curvature = Frame(*jnp.unstack(curve.table, axis=-1)).log_curvature
        curvature = jnp.exp(panels.evaluate(log_curvature, panels.piece_at(s, NUM_PANELS)))
    # Beside the caustic u and the time are less sure than their sum, which this keeps exact.
    u = ray.start + turns * curve.length + lax.stop_gradient(ray.miss(x, y)[0])
    fields = jnp.where(found[None], jnp.stack([u, time, spread * time * branch, curvature, s]), 1)
    fields = computed_once(fields)
    return LitRays(*(a.reshape(2, -1) for a in (*jnp.unstack(fields), error, found)))


def _miss(problem: tuple, s: jax.Array, time: jax.Array) -> roots.Vector:
    curve, rays, x, y = problem
    ray = _probe(curve, rays, s, time)
    return ray.x - x, ray.y - y


def _probe(curve: CurveTable, rays: RayTable | jax.Array, s: jax.Array, time: jax.Array) -> Probe:
    s = s - NUM_PANELS * jnp.floor(lax.stop_gradient(s) / NUM_PANELS) if curve.closed else s
    if isinstance(rays, RayTable):
        return computed_once(rays.probe(*panels.piece_at(s, NUM_PANELS), time))
    piece, place = panels.piece_at(s * _PIECES, len(rays))
    read = panels.sum_powers(rays[piece], place)
    cos, sin, u, x, y, cos_s, sin_s, pace = jnp.unstack(read, axis=1)
    index = Frame(*curve.table[0, 0]).index
    error = index * curve.position_error + jnp.abs(time) * curve.angle_error
    x, y = x + time * cos * (1 / index), y + time * sin * (1 / index)
    return Probe(x, y, cos, sin, index, cos * sin_s - sin * cos_s, u, pace, error, time)


def _pace(curve: CurveTable, ray: Probe) -> jax.Array:
    """du/ds, kept from the zero that it has at a cusp."""
    return at_least(ray.pace, epsilon() * curve.length)


def _foot_point(curve: CurveTable, x: jax.Array, y: jax.Array) -> tuple[PerRay, jax.Array]:
    """The s of the nearest part of the caustic that has the point on its lit side, if any has."""
    left, right = panels.ends(curve.table[..., :4].transpose(2, 0, 1))
    right = jnp.concatenate([left[:, 1:], left[:, :1] if curve.closed else right[:, -1:]], axis=1)
    # A panel is judged by its chord, with room for the arc to sag on either side.
    dx, dy = right[:2] - left[:2]
    sag = sum(jnp.abs(dx * end[3] - dy * end[2]) for end in (left, right))
    sag += 1e-3 * (jnp.abs(dx) + jnp.abs(dy))

    # In groups, because XLA fuses only a short reduction with its operand.
    grouped = functools.partial(jnp.reshape, shape=(-1, 2, NUM_PANELS // 2, 1))
    (before, rise), (after, fall) = (
        _offsets(grouped(end), x[None, None], y[None, None]) for end in (left, right)
    )
    share = before / jnp.where(before > after, before - after, 1)
    depth = curve.side * (rise + share * (fall - rise))
    faces = (before >= 0) & (after <= 0) & (depth < grouped(sag)[0])
    # The leading bits of the distance, then those of s: a plain minimum is quicker than argmin.
    mask, never = (64 << _SHARE_BITS) - 1, np.iinfo(np.int32).max
    bits = lax.bitcast_convert_type(jnp.abs(depth).astype(np.float32), np.int32)
    place = (grouped(real(np.arange(NUM_PANELS)))[0] + share) * 2**_SHARE_BITS
    key = jnp.minimum(*jnp.where(faces, bits & ~mask | place.astype(np.int32), never).min(axis=1))
    s, hopeful = real(key & mask) / 2**_SHARE_BITS, key < never
    if not curve.closed:  # a part that faces the point has both rays, an end only one
        ranks = []
        for end, sign, room in (left[:, 0], -1, sag[0]), (right[:, -1], 1, sag[-1]):
            along, across = _offsets(end, x, y)
            rank = (abs(along) + abs(across)) * jnp.where(curve.side * across < room, epsilon(), 1)
            ranks.append(jnp.where(sign * along >= -room, rank, jnp.inf))
        ranks = computed_once(ranks)
        s = jnp.where(hopeful, s, NUM_PANELS * real(ranks[1] < ranks[0]))
        hopeful |= jnp.isfinite(jnp.minimum(*ranks))
    s, hopeful = computed_once((s, hopeful))
    return jnp.stack([s, s]), hopeful


def _offsets(node: jax.Array, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    dx, dy = x - node[0], y - node[1]
    return node[2] * dx + node[3] * dy, node[2] * dy - node[3] * dx


def _search(
    curve: CurveTable, rays: Any, x: Any, y: Any, s: Any, branch: Any, hopeful: Any
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """s, the time and the error, which is not finite where there is no ray."""

    def step(state: tuple) -> tuple[tuple, jax.Array]:
        s, time, error = state  # the error is infinite while the search goes on
        ray = _probe(curve, rays, s, time)
        along, across = ray.miss(x, y)
        new_s, new_time = _step(curve, ray, s, branch, along, across)
        size = curve.length + jnp.abs(time) + ray.n * (jnp.abs(x) + jnp.abs(y))
        known = jnp.isfinite(ray.error)
        floor = 8 * epsilon() * size + jnp.where(known, ray.error, 0)
        residual = jnp.abs(along) + jnp.abs(across)
        # One more step follows, and squares a miss that is small beside the way to the caustic.
        lit = jnp.minimum(jnp.abs(ray.spread) * time**2 / _pace(curve, ray), curve.length)
        arrived = residual <= 2 * floor + epsilon() ** 0.4 * lit
        stride = ray.pace + jnp.abs(ray.spread * time)
        moved = jnp.abs(new_time - time) + jnp.abs(new_s - s) * stride
        open_tube = curve.side * ray.spread > -(epsilon() ** 0.5)
        verdict = jnp.where(moved > _STUCK * residual, jnp.inf, jnp.nan)
        verdict = jnp.where(arrived, jnp.where(known & open_tube, floor, jnp.nan), verdict)
        going = jnp.isinf(error)
        error = jnp.where(going, jnp.where(jnp.isfinite(moved), verdict, jnp.nan), error)
        s, time = select(going, (new_s, new_time), (s, time))
        return (s, time, error), ~jnp.isinf(error)

    time = jnp.zeros_like(x)
    start = s, time, jnp.where(hopeful, time + jnp.inf, jnp.nan)
    s, time, error = roots.iterate(step, start, _MAX_ITERATIONS)
    if isinstance(rays, RayTable):
        error = jnp.where(rays.contains(x, y), error, jnp.inf)
    return s, time, error


def _step(
    curve: CurveTable,
    ray: Probe,
    s: jax.Array,
    branch: jax.Array,
    along: jax.Array,
    across: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """s and the time of the tangent from the point to a circle that osculates the caustic.

    This is Newton's step to first order, but it stays regular where the two rays merge.
    """
    out, slid = -curve.side * across, ray.time + along
    pace, turn = _pace(curve, ray), jnp.maximum(curve.side * ray.spread, epsilon())
    time = branch * jnp.sqrt(jnp.maximum(slid**2 + out**2 + 2 * out * pace / turn, 0))
    lever = pace + turn * out
    norms = jnp.sqrt(pace**2 + (turn * time) ** 2) * jnp.sqrt(lever**2 + (turn * slid) ** 2)
    wanted = (slid * pace - time * lever) / norms
    moved = s + jnp.clip(wanted, -_LONGEST_MOVE, _LONGEST_MOVE)
    held = jnp.abs(wanted) > _LONGEST_MOVE
    if not curve.closed:
        held |= (moved < 0) | (moved > NUM_PANELS)
        moved = jnp.clip(moved, 0, NUM_PANELS)
    level = branch * jnp.maximum(branch * (slid - pace * (moved - s)), 0)
    return moved, jnp.where(held, level, time)
