"""The shadow as one smooth map from (station, tau) to the plane.

A station counts the track's panels, from 0 to their number, and tau = (v / v_max)^(2/3). In
these the map is regular on the caustic, and it continues a little way to the lit side.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import at_least, compiled, einsum, in_working_precision, mask_gradient, real
from jaxeik.caustic.table import CurveTable, Frame
from jaxeik.methods import displacement as charts
from jaxeik.numerics import panels
from jaxeik.numerics.interpolation import STENCIL, resample
from jaxeik.numerics.spectral import Basis

THIN = 2e-3  # how far in tau the tables may be continued to the lit side
_AGREEMENT = 1e-3  # of the distance from the caustic, between the map and the mesh
_CROWDING, _SHARE_OF_V = 5, 0.01
_ROWS_FROM_MESH = 65


class Atlas(eqx.Module):
    """The point at (station, tau) is outline(station) + tau * sheet(station, tau)."""

    outline: jax.Array  # (panels, order, 3): x, y and u
    sheet: jax.Array  # (panels, rows, order, 2)
    chart: jax.Array
    track: CurveTable
    v_max: jax.Array
    reach: jax.Array  # the last trusted tau of each mesh column; negative if there is none

    def at(self, station: jax.Array, tau: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The points, shape (N, 2), and their u."""
        start = panels.evaluate(self.outline, self._place(station))
        return start[:, :2] + tau[:, None] * self.sample(self.sheet, station, tau), start[:, 2]

    def sample(self, table: jax.Array, station: jax.Array, tau: jax.Array) -> jax.Array:
        """The values, shape (N, components), of a table made by `tabulate`."""
        panel, coordinate = self._place(station)
        first, weights = _rows_around(at_least(tau, -THIN), table.shape[1])

        def block(panel: jax.Array, first: jax.Array) -> jax.Array:
            return lax.dynamic_slice(table, (panel, first, 0, 0), (1, STENCIL, *table.shape[2:]))[0]

        series = einsum("nr,nrkc->nkc", weights, jax.vmap(block)(panel, first))
        return einsum("nk,nkc->nc", panels.polynomials(coordinate), series)

    def reach_at(self, u: jax.Array) -> jax.Array:
        return jnp.interp(
            u / self.track.length, real(np.linspace(0, 1, len(self.reach))), self.reach
        )

    def _place(self, station: jax.Array) -> panels.Place:
        count = len(self.outline)
        panel = jnp.clip(jnp.floor(station).astype(int), 0, count - 1)
        return panel, 2 * (station - panel) - 1


def tabulate(track: CurveTable, values: jax.Array) -> jax.Array:
    """The table of a function with these (components, rows, columns) values on a chart."""
    return _to_table(_on_panels(track, values))


@compiled
def make_atlas(
    track: CurveTable,
    chart: jax.Array | None,
    v: jax.Array,
    mesh: tuple[jax.Array, jax.Array, jax.Array, jax.Array],
) -> Atlas:
    """The atlas of a mesh (x, y, error, valid), from the method's chart if it made one."""
    inputs = in_working_precision((track, chart, v[-1], mesh))
    track, chart, v_max, mesh = mask_gradient(mesh[3].any(), inputs)
    x, y, error, valid = mesh
    if chart is None:
        chart = _chart_of_mesh(track, v_max, x, y)
    chart = jnp.where(jnp.isfinite(chart), chart, 0)
    frame = track.at_nodes()
    sheet = charts.to_plane(_on_panels(track, chart), frame, track.side, v_max)
    table = _to_table(jnp.stack(sheet))

    # Beside a focus the nodes may be right and the space between them not. Stop short of that.
    place = track.place_of_time(np.linspace(0, 1, x.shape[1]))
    columns = panels.evaluate(lax.stop_gradient(table).swapaxes(1, 2), place)
    tau = real(charts.mesh_sigma(len(x)) ** 2)
    first, weights = _rows_around(tau, table.shape[1])
    offset = tau[:, None, None] * sum(
        weights[:, k, None, None] * columns.swapaxes(0, 1)[first + k] for k in range(STENCIL)
    )
    dx, dy = x - x[:1], y - y[:1]
    miss = jnp.hypot(offset[..., 0] - dx, offset[..., 1] - dy)
    distance = jnp.hypot(dx, dy)
    agrees = valid & (miss <= 3 * error + _AGREEMENT * distance)
    agrees &= ~_crowded(x, y, error, distance)
    count = jnp.sum(jnp.cumsum(~agrees, axis=0) == 0, axis=0)
    reach = jnp.where(count > 0, tau[count - 1], -1)
    outline = track.table[..., np.array([Frame._fields.index(name) for name in "xyu"])]
    return Atlas(outline, table, chart, track, v_max, reach)


def _crowded(x: jax.Array, y: jax.Array, error: jax.Array, distance: jax.Array) -> jax.Array:
    """Where the rows bunch up, as before a focus, so that a small error in place is large in v."""
    step = jnp.hypot(*(jnp.diff(a, axis=0, prepend=a[:1]) for a in (x, y)))
    stride = real(np.arange(len(x)))[:, None] * step  # v |z_v|; as a rule, 2/3 of the distance
    return (_CROWDING * stride < distance) & (error > _SHARE_OF_V * stride)


def _on_panels(track: CurveTable, values: jax.Array) -> jax.Array:
    return Basis(values.shape[-1], track.closed).interpolate_locally(
        values, track.at_nodes().lazutkin
    )


def _to_table(values: jax.Array) -> jax.Array:
    table = panels.tabulate(values.reshape(*values.shape[:2], -1, panels.ORDER))
    return table.transpose(2, 1, 3, 0)


def _rows_around(tau: jax.Array, num_rows: int) -> tuple[jax.Array, jax.Array]:
    """The first row of a stencil that leans to the shallow side, and its weights in tau."""
    square = tau * (num_rows - 1) ** 2
    row = jnp.floor(jnp.sqrt(jnp.maximum(lax.stop_gradient(square), 0))).astype(int)
    first = jnp.clip(row - STENCIL // 2, 0, num_rows - STENCIL)
    weights: Any = real(_row_scales(num_rows))[first]
    for other in range(STENCIL):
        gap = square - real((first + other) ** 2)
        weights *= jnp.where(np.arange(STENCIL)[None] == other, 1, gap[:, None])
    return first, weights


def _row_scales(num_rows: int) -> np.ndarray:
    nodes = (np.arange(num_rows - STENCIL + 1.0)[:, None] + np.arange(STENCIL)) ** 2
    return 1 / np.prod(nodes[:, :, None] - nodes[:, None] + np.eye(STENCIL), axis=-1)


def _chart_of_mesh(track: CurveTable, v_max: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    num_v, num_u = x.shape
    tau = real(charts.mesh_sigma(num_v)[1:, None] ** 2)
    start = track.at_time(np.linspace(0, 1, num_u))
    local = charts.from_plane(
        (x[1:] - x[:1]) / tau, (y[1:] - y[:1]) / tau, start, track.side, v_max
    )
    rows = np.maximum(np.linspace(0, 1, _ROWS_FROM_MESH) ** 3 * (num_v - 1) - 1, 0)
    local = resample(local.swapaxes(1, 2), real(rows), 4).swapaxes(1, 2)
    nodes = track.at_lazutkin(Basis(charts.NUM_COLUMNS, track.closed).nodes)
    return resample(local, nodes.u / track.length * (num_u - 1), 6)
