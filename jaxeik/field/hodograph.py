"""The hodograph interpolant: the shadow as one smooth map from (s, tau) to the plane.

The panel coordinate s runs along the caustic from 0 to the number of panels of its table, and
tau = (v / v_max)^(2/3). In these the map is regular on the caustic,

    z(s, tau) = caustic(s) + tau * offset(s, tau),

and it continues a little way to the lit side, where tau < 0.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeik._jax import at_least, einsum, epsilon, in_blocks, real
from jaxeik.caustic.table import NUM_PANELS, CurveTable, Frame
from jaxeik.methods import displacement
from jaxeik.numerics import panels, roots
from jaxeik.numerics.interpolation import STENCIL, resample
from jaxeik.numerics.spectral import Basis

Vector = Float[Array, " points"]
Table = Float[Array, "pieces rows order fields"]  # power series in s, on rows even in sqrt(tau)

THIN = 2e-3  # how far in tau the rows may be extrapolated to the lit side
_PIECES = 4  # a panel; the caustic itself has twice as many, to be exact to rounding
_AGREEMENT = 1e-3  # of the distance from the caustic, between the interpolant and the mesh
# Where the rows are this many times closer than is usual, v may be off by this share of itself.
_CROWDING, _SHARE_OF_V = 5, 0.01
_ROWS_FROM_MESH = 65
_NODES_AT_ONCE = 2**15


class Nodes(NamedTuple):
    """What a solution holds of its mesh."""

    x: Float[Array, "num_v num_u"]
    y: Float[Array, "num_v num_u"]
    error: Float[Array, "num_v num_u"]
    valid: Bool[Array, "num_v num_u"]


class Jet(NamedTuple):
    """The map and its first derivatives."""

    x: Vector
    y: Vector
    u: Vector
    x_s: Vector
    y_s: Vector
    u_s: Vector
    x_tau: Vector
    y_tau: Vector

    @property
    def inverse(self) -> roots.Matrix:
        """The gradients of s and of tau."""
        scale = 1 / (self.x_s * self.y_tau - self.x_tau * self.y_s)
        return (scale * self.y_tau, -scale * self.x_tau), (-scale * self.y_s, scale * self.x_s)


class Hodograph(NamedTuple):
    """The interpolant, and how deep it is trusted."""

    table: CurveTable
    lazutkin: Float[Array, " nodes"]  # Lazutkin's coordinate at the nodes of the panels
    caustic: Float[Array, "pieces order 6"]  # x, y and u, and their derivatives in s
    offset: Table  # its x and y, and their derivatives in s
    v_max: Float[Array, ""]
    reach: Float[Array, " num_u"]  # each mesh column's last trusted tau; negative if it has none

    def on_caustic(self, s: Vector) -> tuple[Vector, ...]:
        """The first six fields of a `Jet`."""
        piece, place = _place(s, self.caustic)
        return jnp.unstack(panels.sum_powers(self.caustic[piece], place), axis=1)

    def jet(self, s: Vector, tau: Vector) -> Jet:
        x, y, u, x_s, y_s, u_s = self.on_caustic(s)
        offset, rate = jnp.unstack(sample(self.offset, s, tau), axis=1)
        dx, dy, dx_s, dy_s = jnp.unstack(offset, axis=1)
        lever = jnp.where(tau > -THIN, tau, 0)
        down = dx + lever * rate[:, 0], dy + lever * rate[:, 1]
        return Jet(x + tau * dx, y + tau * dy, u, x_s + tau * dx_s, y_s + tau * dy_s, u_s, *down)

    def on_panels(self, values: jax.Array, size: int = 14) -> jax.Array:
        """From the nodes of a `Basis`, on the last axis, to those of the panels."""
        basis = Basis(values.shape[-1], self.table.closed)
        return basis.interpolate_locally(values, self.lazutkin, size)

    def reach_at(self, u: Vector) -> Vector:
        count = len(self.reach) - 1
        column, place = panels.piece_at(jnp.clip(u * (count / self.table.length), 0, count), count)
        return (self.reach[column] * (1 - place) + self.reach[column + 1] * (1 + place)) / 2


def interpolate(
    table: CurveTable, scaled: jax.Array | None, v_max: jax.Array, mesh: Nodes
) -> Hodograph:
    """The interpolant of a mesh, from the method's scaled displacement if it made one."""
    if scaled is None:
        scaled = _displacement_of(table, v_max, mesh)
    frame, basis = table.at_nodes(), Basis(scaled.shape[-1], table.closed)
    local = basis.interpolate_locally(jnp.where(jnp.isfinite(scaled), scaled, 0), frame.lazutkin)
    offset = jnp.stack(displacement.to_plane(local, frame, table.side, v_max))
    fields = np.array([Frame._fields.index(name) for name in "xyu"])
    caustic = panels.subdivide(table.table[..., fields], 2 * _PIECES, slopes=True)
    hodograph = Hodograph(table, frame.lazutkin, caustic, tabulate(offset, True), v_max, mesh.x[0])
    return hodograph._replace(reach=_reach(*lax.stop_gradient((hodograph, mesh))))


def tabulate(values: Float[Array, "fields rows nodes"], slopes: bool = False) -> Table:
    """The table of a function with these values at the nodes of the panels."""
    series = panels.tabulate(values.reshape(*values.shape[:2], NUM_PANELS, panels.ORDER))
    return panels.subdivide(series.transpose(2, 3, 1, 0), _PIECES, slopes).swapaxes(1, 2)


def sample(table: Table, s: Vector, tau: Vector) -> Float[Array, "points 2 fields"]:
    """A table's values, and their derivatives in tau."""
    (piece, place), count = _place(s, table), table.shape[1] - 1
    square = at_least(tau, -THIN) * count**2
    row = jnp.floor(jnp.sqrt(jnp.clip(lax.stop_gradient(square), 0, (count - 0.5) ** 2)))
    # The stencil leans to the shallow side, so that a breakdown spoils little above it.
    first = jnp.clip(row.astype(piece.dtype) - STENCIL // 2, 0, count + 1 - STENCIL)
    weights = panels.sum_powers(real(_row_weights(count))[row.astype(piece.dtype)], square - row**2)
    rows = functools.partial(lax.dynamic_slice_in_dim, table.reshape(-1, *table.shape[2:]))
    near = jax.vmap(lambda start: rows(start, STENCIL))(piece * (count + 1) + first)
    return einsum("pdr,prf->pdf", weights, panels.sum_powers(near.swapaxes(1, 2), place))


def last_before(failed: Bool[Array, "rows columns"], tau: np.ndarray) -> Float[Array, " columns"]:
    """Each column's last tau above its first failure; -1 if it fails at once."""
    return jnp.where(failed, real(np.append(-1, tau[:-1]))[:, None], 1).min(axis=0)


def _place(s: Vector, pieces: jax.Array) -> panels.Place:
    return panels.piece_at(s * (len(pieces) / NUM_PANELS), len(pieces))


@functools.cache
def _row_weights(count: int) -> np.ndarray:
    """Below each row, the series in count^2 tau - row^2 of Lagrange's weights and their slopes."""
    row = np.arange(count)[:, None]
    nodes = (np.clip(row - STENCIL // 2, 0, count + 1 - STENCIL) + np.arange(STENCIL)) ** 2 - row**2
    series = np.zeros((count, STENCIL, 2, STENCIL))
    for below, node in np.ndindex(nodes.shape):
        others = np.delete(nodes[below], node).astype(float)
        series[below, :, 0, node] = np.poly(others)[::-1] / np.prod(nodes[below, node] - others)
    series[:, :-1, 1] = series[:, 1:, 0] * np.arange(1, STENCIL)[:, None] * count**2
    return series


def _reach(hodograph: Hodograph, mesh: Nodes) -> Float[Array, " num_u"]:
    """Beside a focus the nodes may be right and the space between them not. Stop short of that."""
    (num_v, num_u), (x, y, error, valid) = mesh.x.shape, mesh
    panel, place = hodograph.table.place_of_time(np.linspace(0, 1, num_u))
    tau = displacement.mesh_sigma(num_v) ** 2
    grid = jnp.tile(panel + (place + 1) / 2, num_v), real(np.repeat(tau, num_u))
    values = in_blocks(functools.partial(sample, hodograph.offset), *grid, size=_NODES_AT_ONCE)
    lever = real(tau[:, None, None, None])
    offset, rate = jnp.unstack(lever * values.reshape(num_v, num_u, 2, -1), axis=2)
    dx, dy = x - x[:1], y - y[:1]
    miss, distance = jnp.hypot(offset[..., 0] - dx, offset[..., 1] - dy), jnp.hypot(dx, dy)
    # The stride v |z_v| is as a rule 2/3 of the distance. Where it is less, as before a focus, a
    # small error in place is a large one in v.
    down = offset + lever[..., 0] * rate
    stride = 2 / 3 * jnp.hypot(down[..., 0], down[..., 1])
    doubt = error + miss + epsilon() * distance
    crowded = (_CROWDING * stride < distance) & (doubt > _SHARE_OF_V * stride)
    return last_before(~(valid & (miss <= 3 * error + _AGREEMENT * distance)) | crowded, tau)


def _displacement_of(table: CurveTable, v_max: jax.Array, mesh: Nodes) -> jax.Array:
    num_v, num_u = mesh.x.shape
    tau = real(displacement.mesh_sigma(num_v)[1:, None] ** 2)
    dx, dy = ((a[1:] - a[:1]) / tau for a in (mesh.x, mesh.y))
    start = table.at_time(np.linspace(0, 1, num_u))
    local = displacement.from_plane(dx, dy, start, table.side, v_max)
    rows = np.maximum(np.linspace(0, 1, _ROWS_FROM_MESH) ** 3 * (num_v - 1) - 1, 0)
    local = resample(local.swapaxes(1, 2), real(rows), 4).swapaxes(1, 2)
    nodes = table.at_lazutkin(Basis(displacement.NUM_COLUMNS, table.closed).nodes)
    return resample(local, nodes.u / table.length * (num_u - 1), 6)
