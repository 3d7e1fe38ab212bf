"""The inverse of the hodograph map: from a point of the plane to its place in the atlas."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import compiled, epsilon, real, select
from jaxeik.field.hodograph import Atlas

_CELLS = 96, 4  # along the caustic, and down to the trusted depth
_CELL_MARGIN = 0.85  # in cells, from the centre
_MAX_SHEETS = 16
_MAX_STEPS = 16
_SLACK = 1e-4  # past the mesh's far edges, so that its own error does not shut their points out


class Cells(NamedTuple):
    """A coarse cover of the trusted shadow, each cell with the linear part of the inverse map."""

    station: jax.Array
    tau: jax.Array
    height: jax.Array  # in tau
    bulge: jax.Array  # how far in tau the cell bends away from its linear part
    centre: jax.Array  # (cells, 2)
    inverse: jax.Array  # (cells, 2, 2)


class Spot(NamedTuple):
    """Where points lie in the atlas. Those not `found` get a harmless place."""

    station: jax.Array
    tau: jax.Array
    found: jax.Array


@compiled
def cover(atlas: Atlas) -> Cells:
    atlas = lax.stop_gradient(atlas)
    columns, rows = _CELLS
    width = len(atlas.outline) / columns
    station = real((np.arange(columns) + 0.5) * width)
    zero = jnp.zeros_like(station)
    reaches = [atlas.reach_at(atlas.at(station + k * width / 2, zero)[1]) for k in (-1, 0, 1)]
    height = jnp.repeat(jnp.maximum(jnp.stack(reaches).max(axis=0), 1e-3) / rows, rows)
    station, tau = jnp.repeat(station, rows), height * real(np.tile(np.arange(rows) + 0.5, columns))
    centre, inverse = _linearise(atlas, station, tau)
    edges = [_apply(inverse, atlas.at(station + k * width / 2, tau)[0] - centre) for k in (-1, 1)]
    bulge = 3 * jnp.maximum(*(jnp.abs(edge[1]) for edge in edges))
    return Cells(station, tau, height, bulge, centre, inverse)


def locate(atlas: Atlas, cells: Cells, points: jax.Array, margin: float = 0.0) -> Spot:
    """The least tau that reaches each of (N, 2) points, from -`margin` up to the trusted depth."""
    spot = _search(*lax.stop_gradient((atlas, cells, points)), margin)
    station, tau = _implicit((atlas, points), spot.station, spot.tau, spot.found)
    return Spot(station, tau, spot.found)


@compiled
def eikonal(atlas: Atlas, cells: Cells, points: jax.Array) -> jax.Array:
    spot = locate(atlas, cells, points)
    inside = spot.tau > 0
    v = atlas.v_max * jnp.where(inside, jnp.where(inside, spot.tau, 1) ** 1.5, 0)
    w = lax.complex(atlas.at(spot.station, spot.tau)[1], v)
    return jnp.where(spot.found, w, complex(np.nan, np.nan))


@compiled
def gradient(atlas: Atlas, cells: Cells, points: jax.Array) -> tuple[jax.Array, ...]:
    w, change = jax.linearize(lambda points: eikonal(atlas, cells, points), points)
    slopes = [change(jnp.broadcast_to(real(step[None]), points.shape)) for step in np.eye(2)]
    return tuple(jnp.where(jnp.isnan(w), w, slope) for slope in slopes)


def _search(atlas: Atlas, cells: Cells, points: jax.Array, margin: float) -> Spot:
    """Try the sheets that may hold each point, shallowest first, until none could do better."""
    count = len(cells.tau)
    width = len(atlas.outline) / _CELLS[0]
    column = real(np.arange(count) // _CELLS[1])[:, None]

    def next_cell(best: Spot, tried: jax.Array) -> jax.Array:
        dx, dy = (points[None, :, i] - cells.centre[:, i, None] for i in range(2))
        along, down = (row[:, :1] * dx + row[:, 1:] * dy for row in cells.inverse.swapaxes(0, 1))
        tau, height, bulge = cells.tau[:, None] + down, cells.height[:, None], cells.bulge[:, None]
        near = (jnp.abs(along) < _CELL_MARGIN * width) & (
            jnp.abs(down) < _CELL_MARGIN * height + bulge
        )
        near &= ~jnp.repeat(tried, _CELLS[1], axis=0)
        near &= ~best.found[None] | (tau - height / 2 - bulge < best.tau[None])
        # The depth and the cell's number share one key: a plain minimum is quicker than argmin.
        key = jnp.floor(jnp.clip(tau, 0, 1) * 64) * count + real(np.arange(count))[:, None]
        least = jnp.min(jnp.where(near, key, jnp.inf), axis=0)
        return jnp.where(jnp.isfinite(least), least % count, -1).astype(int)

    def attempt(state: Any) -> Any:
        turn, best, tried, cell = state
        step = _apply(cells.inverse[cell], points - cells.centre[cell])
        start = cells.station[cell] + step[0], cells.tau[cell] + step[1]
        spot = _newton(atlas, points, *start, cell >= 0, margin)
        best = select(spot.found & (~best.found | (spot.tau < best.tau)), spot, best)
        apart = jnp.abs(column[:: _CELLS[1]] - column[cell].T)
        if atlas.track.closed:
            apart = jnp.minimum(apart, _CELLS[0] - apart)
        tried |= apart <= 2
        return turn + 1, best, tried, next_cell(best, tried)

    zero = jnp.zeros(len(points), points.dtype)
    nowhere = Spot(zero + len(atlas.outline) / 2, zero, zero > 0)
    tried = jnp.zeros((_CELLS[0], len(points)), bool)
    return lax.while_loop(
        lambda state: (state[0] < _MAX_SHEETS) & jnp.any(state[3] >= 0),
        attempt,
        (0, nowhere, tried, next_cell(nowhere, tried)),
    )[1]


def _newton(
    atlas: Atlas,
    points: jax.Array,
    station: jax.Array,
    tau: jax.Array,
    active: jax.Array,
    margin: float,
) -> Spot:
    track, last = atlas.track, len(atlas.outline)
    blur = 4 * track.position_error

    def confine(station: jax.Array, tau: jax.Array) -> tuple[jax.Array, jax.Array]:
        station = station % last if track.closed else jnp.clip(station, -0.05, last + 0.05)
        return jnp.where(active, station, last / 2), jnp.where(active, jnp.clip(tau, -0.1, 1.01), 0)

    def step(state: Any) -> Any:
        count, station, tau = state[:3]
        point, inverse = _linearise(atlas, station, tau)
        move = _apply(inverse, points - point)
        noise = blur * jnp.abs(inverse).sum(axis=2).T
        # A step this short leaves an error of about its square.
        short = jnp.all(jnp.abs(move) < noise + 0.1 * epsilon() ** 0.5, axis=0)
        new = confine(station + jnp.clip(move[0], -1, 1), tau + jnp.clip(move[1], -0.2, 0.2))
        stuck = jnp.abs(new[0] - station) + jnp.abs(new[1] - tau) < 1e-3 * jnp.abs(move).sum(axis=0)
        upright = track.side * _determinant(inverse) > 0
        return count + 1, *new, short & upright, noise[1], jnp.all(short | stuck | ~active)

    start = 0, *confine(station, tau), active, jnp.zeros_like(tau), False
    _, station, tau, converged, noise, _ = lax.while_loop(
        lambda state: (state[0] < _MAX_STEPS) & ~state[-1], step, start
    )
    u = atlas.at(station, tau)[1]
    reach = atlas.reach_at(u)
    within = (
        (reach >= 0)
        & (tau >= -jnp.minimum(margin, reach / 8) - noise)
        & (tau <= reach * (1 + 10 * _SLACK) + noise)
    )
    within &= jnp.abs(u / track.length - 0.5) <= 0.5 + _SLACK
    return Spot(station, tau, active & converged & within)


@jax.custom_jvp
def _implicit(
    problem: tuple[Atlas, jax.Array], station: jax.Array, tau: jax.Array, found: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The root as given, with the derivatives of every order that its equation implies."""
    return station, tau


@_implicit.defjvp
def _implicit_jvp(primals: Any, tangents: Any) -> Any:
    root, found = _implicit(*primals), primals[3]

    def miss(atlas: Atlas, points: jax.Array) -> jax.Array:
        return jnp.where(found[:, None], points - atlas.at(*root)[0], 0)

    change = jax.jvp(miss, primals[0], tangents[0])[1]
    return root, tuple(_apply(_linearise(primals[0][0], *root)[1], change))


def _linearise(atlas: Atlas, station: jax.Array, tau: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The points, and the inverses of the map's Jacobians there."""
    one = jnp.ones_like(tau)
    point, along = jax.jvp(lambda station: atlas.at(station, tau)[0], (station,), (one,))
    down = jax.jvp(lambda tau: atlas.at(station, tau)[0], (tau,), (one,))[1]
    adjugate = jnp.stack([down[:, 1], -down[:, 0], -along[:, 1], along[:, 0]], 1).reshape(-1, 2, 2)
    return point, adjugate / _determinant(adjugate)[:, None, None]


def _determinant(matrix: jax.Array) -> jax.Array:
    return matrix[:, 0, 0] * matrix[:, 1, 1] - matrix[:, 0, 1] * matrix[:, 1, 0]


def _apply(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Shape (2, N)."""
    return (matrix[..., 0] * vector[:, :1] + matrix[..., 1] * vector[:, 1:]).T
