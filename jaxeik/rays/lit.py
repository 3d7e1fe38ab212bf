"""The two real rays through a point on the lit side of a caustic.

Each touches the caustic at some u, and there the eikonal is u plus the signed travel time from
the touching point. Everything here works from a `CurveTable` and a table of arrays.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev

from jaxeik._jax import at_least, compiled, einsum, epsilon, mask_gradient, real, select
from jaxeik.caustic.table import CurveTable, Frame
from jaxeik.media.medium import Medium
from jaxeik.numerics import panels
from jaxeik.rays.integrator import NODES, polynomials
from jaxeik.rays.table import (
    Probe,
    RayTable,
    implicit,
    in_blocks,
    split_label,
    sum_series,
    tabulate,
)

_NUM_STEPS = 32
_MAX_ITERATIONS = 30
_LONGEST_MOVE = 8.0  # panels an iteration
_BRANCHES = np.array([1, -1])


class LitRays(NamedTuple):
    """Arrays of shape (2, points): the ray that has touched the caustic, then the one that will.

    Where `found` is False the others are finite, mean nothing and have no derivative.
    """

    u: jax.Array  # of the touching point; on a closed caustic both are on one turn, unwrapped
    time: jax.Array  # from the touching point: at least 0 in row 0, at most 0 in row 1
    width: jax.Array  # n times the distance between neighbouring rays, per unit of u
    spread: jax.Array  # width / |time|, which on the caustic is its geodesic curvature
    error: jax.Array  # an estimate for the eikonal, u + time
    found: jax.Array


@compiled
def tangent_table(
    track: CurveTable, medium: Medium, reach: jax.Array | None = None
) -> RayTable | None:
    """The rays that touch a caustic, or None in a uniform medium, where they are straight.

    They are followed both ways for the travel time `reach`: by default three lengths or three
    radii of curvature. They stop early where the medium ends or varies too fast.
    """
    if medium.uniform:
        return None
    track, medium = mask_gradient(track.status == 0, (track, medium))
    x, y, tangent_x, tangent_y, u, pace, _ = _sample(track_series(track), NODES)
    if reach is None:
        radius = (track.length / track.extent) ** 1.5
        reach = 3 * jnp.clip(radius, track.length, 4 * track.length)
    scale = medium(x, y) / jnp.sqrt(tangent_x**2 + tangent_y**2)
    launch = jnp.stack([x, y, scale * tangent_x, scale * tangent_y])
    return tabulate(medium, launch, u, pace, jnp.full(2, reach), _NUM_STEPS, pinched=True)


@compiled
def lit_rays(track: CurveTable, table: RayTable | None, x: jax.Array, y: jax.Array) -> LitRays:
    """The pair of rays through each of a vector of points.

    Where a caustic winds round and lights a point more than once, the pair is that of its
    nearest part. The derivatives of `u` and `time` grow like 1 / time towards the caustic.
    """
    label, hopeful = _foot(*lax.stop_gradient((track, x, y)))
    twice = functools.partial(jnp.tile, reps=2)
    branch = real(np.repeat(_BRANCHES, len(x)))
    seed = twice(label), jnp.zeros_like(branch), branch, twice(hopeful)
    rays = _rays_from(track, table, twice(x), twice(y), seed)
    return LitRays(*(field.reshape(2, -1) for field in rays))


@compiled
def lit_rays_apart(
    track: CurveTable, table: RayTable | None, x: jax.Array, y: jax.Array
) -> LitRays:
    """Like `lit_rays`, but a ray that its pair lacks may come from the far end of an open arc."""
    label, hopeful = _foot(*lax.stop_gradient((track, x, y)))
    ends = [] if track.closed else [jnp.full_like(x, len(track.table)), jnp.zeros_like(x)]
    labels = jnp.concatenate([label, label, *ends])
    x, y, branch = (jnp.resize(a, labels.shape) for a in (x, y, real(np.repeat(_BRANCHES, len(x)))))
    hopeful = jnp.concatenate([hopeful, hopeful, jnp.full(len(ends) * len(label), True)])
    rays = _rays_from(track, table, x, y, (labels, jnp.zeros_like(x), branch, hopeful))
    near, far = (LitRays(*(a.reshape(-1, 2, len(label))[i] for a in rays)) for i in (0, -1))
    return select(near.found, near, far)


def _rays_from(
    track: CurveTable, table: RayTable | None, x: jax.Array, y: jax.Array, seed: tuple
) -> LitRays:
    """One ray a point, from a seed: its label, its time, the time's sign and whether to try."""
    track, table = mask_gradient(track.status == 0, (track, table))
    rays = track_series(track) if table is None else table
    search = functools.partial(_iterate, *lax.stop_gradient((track, rays)))
    seed = *seed[:3], seed[3] & (track.status == 0)
    label, time, error = in_blocks(search, *lax.stop_gradient((x, y, *seed)))
    found, branch = jnp.isfinite(error), seed[2]
    label, time = implicit(_look, (track, rays, branch), (x, y), (label, time, found))
    ray = _probe(track, rays, label, time)
    spread = track.side * ray.spread / _pace(track, ray)
    # Beside the caustic u and the time are less sure than their sum, which this keeps exact.
    u = ray.start + lax.stop_gradient(ray.miss(x, y)[0])
    fields = jnp.where(found[None], jnp.stack([u, time, spread * time * branch, spread]), 1)
    return LitRays._make([*fields, error, found])


def _look(tables: tuple, label: jax.Array, time: jax.Array) -> tuple[Probe, jax.Array]:
    """The rays and their width, kept from the zero that it has on the caustic."""
    track, rays, branch = tables
    ray = _probe(track, rays, label, time)
    least = epsilon() ** 0.5 * lax.stop_gradient(track.length) / 16
    return ray, ray.spread * jnp.where(jnp.abs(time) > least, time, branch * least)


def _probe(
    track: CurveTable, rays: RayTable | jax.Array, label: jax.Array, time: jax.Array
) -> Probe:
    panel, place, turns = split_label(label, len(track.table), track.closed)
    if isinstance(rays, RayTable):
        ray = rays.probe(panel, place, time)
    else:
        basis = polynomials(place, panels.ORDER)
        x, y, tangent_x, tangent_y, u, pace, turn = sum_series(basis, rays[panel]).T
        index = jnp.broadcast_to(Frame(*track.table[0, 0]).index, x.shape)
        x, y = x + time * tangent_x / index, y + time * tangent_y / index
        rough = panels.truncation(track.table[..., :4].swapaxes(1, 2))[panel]
        error = index * (rough[:, 0] + rough[:, 1]) + jnp.abs(time) * (rough[:, 2] + rough[:, 3])
        ray = Probe(x, y, tangent_x, tangent_y, index, turn, u, pace, error, time)
    return ray._replace(start=ray.start + turns * track.length)


def track_series(track: CurveTable) -> jax.Array:
    """Per panel: x, y, the tangent, u, and the derivatives in the label of u and the angle."""
    u = Frame(*jnp.moveaxis(track.table, -1, 0)).u
    derivative = np.vstack([2 * chebyshev.chebder(np.eye(panels.ORDER)), np.zeros(panels.ORDER)])
    tangent = track.table[..., 2:4]
    tangent_x, tangent_y = _sample(tangent, panels.NODES)
    rate_x, rate_y = _sample(einsum("jk,pkf->pjf", real(derivative), tangent), panels.NODES)
    turn = panels.tabulate(tangent_x * rate_y - tangent_y * rate_x)
    extra = jnp.stack([u, einsum("jk,pk->pj", real(derivative), u), turn], axis=-1)
    return jnp.concatenate([track.table[..., :4], extra], axis=-1)


def _sample(series: jax.Array, places: np.ndarray) -> jax.Array:
    """(fields, panels, places) from (panels, degree, fields)."""
    return einsum("jk,pkf->fpj", real(chebyshev.chebvander(places, panels.ORDER - 1)), series)


def _pace(track: CurveTable, ray: Probe) -> jax.Array:
    """du/dlabel, kept from the zero that it has at a cusp."""
    return at_least(ray.pace, epsilon() * track.length)


def _foot(track: CurveTable, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The label of the nearest part of the caustic that has the point on its lit side."""
    count = len(track.table)
    ends = _sample(track_series(track), np.array([-1.0, 1.0]))
    nodes = jnp.concatenate([ends[..., 0], ends[:, -1:, 1]], axis=1)[:4]
    if track.closed:
        nodes = nodes.at[:, -1].set(nodes[:, 0])
    # An interval is judged by its chord, with room for the arc to sag on either side.
    chord = jnp.diff(nodes[:2], axis=1)
    length = jnp.hypot(*chord)
    sag = jnp.abs(chord[0] * nodes[3, :-1] - chord[1] * nodes[2, :-1])
    sag += jnp.abs(chord[0] * nodes[3, 1:] - chord[1] * nodes[2, 1:]) + 1e-3 * length

    def visit(best: tuple, interval: tuple) -> tuple[tuple, None]:
        label, first, last, sag = interval
        (before, rise), (after, fall) = _offsets(first, x, y), _offsets(last, x, y)
        share = before / jnp.where(before > after, before - after, 1)
        depth = track.side * (rise + share * (fall - rise))
        distance = jnp.abs(depth)
        better = (before >= 0) & (after <= 0) & (depth < sag) & (distance < best[1])
        return (
            jnp.where(better, label + share, best[0]),
            jnp.where(better, distance, best[1]),
        ), None

    best = jnp.zeros_like(x), jnp.full_like(x, jnp.inf)
    if not track.closed:
        for label, sign in (0, -1), (count, 1):
            along, across = _offsets(nodes[:, label], x, y)
            # A part that faces the point has both rays, an end only one: the end comes last.
            distance = jnp.hypot(along, across) / epsilon()
            beyond = (sign * along >= -sag.min()) & (distance < best[1])
            if_lit = jnp.where(track.side * across < sag.min(), distance, distance / epsilon())
            best = jnp.where(beyond, label, best[0]), jnp.where(beyond, if_lit, best[1])
    intervals = real(np.arange(count)), nodes.T[:-1], nodes.T[1:], sag
    (label, distance), _ = lax.scan(visit, best, intervals)
    return label, jnp.isfinite(distance)


def _offsets(node: jax.Array, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    dx, dy = x - node[0], y - node[1]
    return node[2] * dx + node[3] * dy, node[2] * dy - node[3] * dx


def _iterate(
    track: CurveTable, rays: RayTable | jax.Array, x: jax.Array, y: jax.Array, *seed: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The label, the time and the error, which is infinite where there is no ray."""
    count = len(track.table)
    *first, branch, hopeful = seed

    def iterate(state: tuple) -> tuple:
        iteration, label, time, ray, error, going = state
        along, across = ray.miss(x, y)
        new_label, new_time = _step(track, ray, label, branch, along, across)
        size = track.length + jnp.abs(time) + ray.n * (jnp.abs(x) + jnp.abs(y))
        known = jnp.isfinite(ray.error)
        floor = 8 * epsilon() * size + jnp.where(known, ray.error, 0)
        residual = jnp.abs(along) + jnp.abs(across)
        arrived = residual <= 2 * floor
        stride = ray.pace + jnp.abs(ray.spread * time)
        moved = jnp.abs(new_time - time) + jnp.abs(new_label - label) * stride
        going &= jnp.isfinite(moved)
        open_tube = track.side * ray.spread > -(epsilon() ** 0.5)
        error = jnp.where(going & arrived & known & open_tube, floor, error)
        label, time = select(going, (new_label, new_time), (label, time))
        going &= ~arrived & (moved > 1e-3 * residual)
        return iteration + 1, label, time, _probe(track, rays, label, time), error, going

    # Carried from one iteration to the next, the probe is not recomputed for each of its uses.
    state: tuple = 0, *first, _probe(track, rays, *first), jnp.full_like(x, jnp.inf), hopeful
    _, label, time, _, error, _ = lax.while_loop(
        lambda state: (state[0] < _MAX_ITERATIONS) & state[-1].any(), iterate, state
    )
    if isinstance(rays, RayTable):
        error = jnp.where(rays.contains(x, y), error, jnp.inf)
    found = jnp.isfinite(error)
    return jnp.where(found, label, count / 2), jnp.where(found, time, 0), error


def _step(
    track: CurveTable,
    ray: Probe,
    label: jax.Array,
    branch: jax.Array,
    along: jax.Array,
    across: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The label and time of the tangent from the point to a circle that osculates the caustic.

    This is Newton's step to first order, but it stays regular where the two rays merge.
    """
    out, slid = -track.side * across, ray.time + along
    pace, turn = _pace(track, ray), jnp.maximum(track.side * ray.spread, epsilon())
    time = branch * jnp.sqrt(jnp.maximum(slid**2 + out**2 + 2 * out * pace / turn, 0))
    lever = pace + turn * out
    norms = jnp.sqrt(pace**2 + (turn * time) ** 2) * jnp.sqrt(lever**2 + (turn * slid) ** 2)
    wanted = (slid * pace - time * lever) / norms
    moved = label + jnp.clip(wanted, -_LONGEST_MOVE, _LONGEST_MOVE)
    held = jnp.abs(wanted) > _LONGEST_MOVE
    if not track.closed:
        held |= (moved < 0) | (moved > len(track.table))
        moved = jnp.clip(moved, 0, len(track.table))
    level = branch * jnp.maximum(branch * (slid - pace * (moved - label)), 0)
    return moved, jnp.where(held, level, time)
