"""A sum of many Gaussians at many points, leaving out the pairs that are far apart.

Points come in tiles and Gaussians in groups, each close together. On a grid a straight Gaussian
is a function of x times one of y, so a tile's sum is a matrix product.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxeik._jax import any_member, compiled, computed_once, matmul
from jaxeik.errors import is_concrete

REACH = 6.2  # standard deviations, beyond which a Gaussian is 5e-9 of its peak
_MOST_SWOLLEN = 3  # times that is the most that a bent one reaches, on its outer side
_FURTHEST = 3  # |beta d| up to which the bending is followed
_TERMS = 9  # of the Taylor series of a sine, for 1e-12 up to pi / 2
_SIDE = 64  # of a tile of a grid
_SCATTERED = 64  # points in any other tile


class Gaussians(NamedTuple):
    """amplitude exp(i wavevector.d - d.precision.d / 2), where d = point - centre.

    If it is bent, the integral of (1 - curl beta d)^(-1 / curl) takes the place of d, in complex
    numbers.
    """

    centre: Float[Array, "*batch zones groups 2 size"]
    wavevector: Float[Array, "*batch zones groups 2 size"]
    precision: Float[Array, "*batch zones groups 2 size"]  # a diagonal matrix
    amplitude: Complex[Array, "*batch zones groups size"]
    beta: Float[Array, "*batch zones groups 2 size"] | None = None
    curl: Float[Array, "*batch zones groups size"] | None = None


class Tiles(eqx.Module):
    """Points in tiles. In a grid's tile every x goes with every y. NaN marks an unused tile."""

    points: Float[Array, "tiles 2 size"]
    grid: bool = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        count, _, size = self.points.shape
        return count, size**2 if self.grid else size

    def each(self) -> Float[Array, "2 tiles points"]:
        """x and y of every point."""
        x, y = self.points.swapaxes(0, 1)
        if self.grid:
            x, y = jnp.tile(x, (1, _SIDE)), jnp.repeat(y, _SIDE, axis=1)
        return jnp.stack([x, y])


def tile(x: ArrayLike, y: ArrayLike) -> tuple[Tiles, Any]:
    """The tiles, and each point's place in their flattened sums, in the shape of x and y."""
    xp: Any = np if is_concrete(x, y) else jnp
    x, y = xp.asarray(x), xp.asarray(y)
    shape = np.broadcast_shapes(x.shape, y.shape)
    x, y = (_without_repeats(a).astype(jnp.result_type(float)) for a in (x, y))
    grid = x.size * y.size == math.prod(np.broadcast_shapes(x.shape, y.shape))
    if grid and min(x.size, y.size) > 2:
        (xs, i), (ys, j) = _runs(xp, x.ravel()), _runs(xp, y.ravel())
        points = xp.stack([xp.tile(xs, (len(ys), 1)), xp.repeat(ys, len(xs), axis=0)], axis=1)
        column = (i // _SIDE * _SIDE**2 + i % _SIDE).reshape(x.shape)
        row = (j // _SIDE * len(xs) * _SIDE**2 + j % _SIDE * _SIDE).reshape(y.shape)
        place, grid = xp.broadcast_to(column, shape) + xp.broadcast_to(row, shape), True
    else:
        points, place = _patches(xp, *(xp.broadcast_to(a, shape).ravel() for a in (x, y)))
        place, grid = place.reshape(shape), False
    if xp is np:  # so that few programs serve all sizes
        spare = 2 ** (len(points) - 1).bit_length() - len(points)
        points = np.pad(points, ((0, spare), (0, 0), (0, 0)), constant_values=np.nan)
    return Tiles(points, grid), place


def _without_repeats(array: Any) -> Any:
    """One row or column of a meshgrid, if its values can be read."""
    for axis in range(array.ndim if isinstance(array, np.ndarray) else 0):
        if (array == array.take([0], axis)).all():
            array = array.take([0], axis)
    return array


def _runs(xp: Any, axis: Any) -> tuple[Any, Any]:
    """A grid's axis in sorted runs, and each value's place in them."""
    order = xp.argsort(axis)
    padded = xp.pad(axis[order], (0, -len(axis) % _SIDE), "edge")
    return padded.reshape(-1, _SIDE), xp.argsort(order)


def _patches(xp: Any, x: Any, y: Any) -> tuple[Any, Any]:
    """Strips in x, each cut up in y, and each point's place in them."""
    size = min(_SCATTERED, max(8, 2 ** (len(x) - 1).bit_length()))
    strip = size * math.ceil(math.sqrt(len(x) / size))
    order = xp.lexsort((y, xp.argsort(xp.argsort(x)) // strip))
    points = xp.pad(xp.stack([x, y])[:, order], ((0, 0), (0, -len(x) % size)), "edge")
    return points.reshape(2, -1, size).swapaxes(0, 1), xp.argsort(order)


class Zones(NamedTuple):
    """Each zone has Gaussians of its own, and a share in the value at each point."""

    shares: Float[Array, "batch tiles zones points"]
    boxes: Float[Array, "batch 2 tiles zones 2"]  # a tile's corners; empty where it has no share


def zones_of(tiles: Tiles, shares: Float[Array, "batch tiles zones points"]) -> Zones:
    corners = jnp.stack(_box(tiles.points, 0, jnp.isfinite(tiles.points)))[None, :, :, None]
    return Zones(shares, jnp.where((shares > 0).any(axis=-1)[:, None, ..., None], corners, jnp.nan))


@compiled
def add_gaussians(
    total: Complex[Array, "batch tiles points"], tiles: Tiles, zones: Zones, gaussians: Gaussians
) -> Complex[Array, "batch tiles points"]:
    """`total`, plus each member of a batch of sums."""
    points = jnp.where(jnp.isfinite(tiles.points), tiles.points, 0)
    nothing = jnp.zeros(total.shape[-1], total.dtype)

    def add(member: tuple[jax.Array, Zones, Gaussians]) -> jax.Array:
        total, (shares, (low, high)), gaussians = member
        used = (gaussians.amplitude != 0)[..., None, :]
        first, last = _box(gaussians.centre, _reach(gaussians), used)
        near = ((low[:, :, None] <= last[None]) & (first[None] <= high[:, :, None])).all(axis=-1)
        count = near.shape[2]
        groups = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), gaussians)

        def on_tile(row: tuple) -> jax.Array:
            points, shares, near = row

            def term(index: jax.Array) -> jax.Array:
                group = jax.tree.map(lambda a: a[index], groups)
                return shares[index // count] * _sum(points, group, tiles.grid)

            @jax.checkpoint
            def visit(total: jax.Array, index: jax.Array) -> tuple[jax.Array, None]:
                return lax.cond(near[index], lambda: total + term(index), lambda: total), None

            def every() -> jax.Array:
                return lax.scan(visit, nothing, np.arange(len(near)))[0]

            return lax.cond(near.any(), every, lambda: nothing)

        near = any_member(near).reshape(len(near), -1)
        rows = points, shares, near
        return lax.cond(
            near.any(), lambda: total + lax.map(jax.checkpoint(on_tile), rows), lambda: total
        )

    return lax.map(add, (total, zones, gaussians))


def _reach(gaussians: Gaussians) -> jax.Array:
    reach = REACH * lax.rsqrt(gaussians.precision)
    if gaussians.beta is None:
        return reach
    bend = jnp.sqrt((gaussians.beta**2).sum(axis=-2, keepdims=True))
    return reach / jnp.maximum(1 - bend * reach / 2, 1 / _MOST_SWOLLEN)


def _box(centres: jax.Array, reach: Any, used: jax.Array) -> tuple[jax.Array, jax.Array]:
    centres, reach = lax.stop_gradient((centres, reach))
    low, high = (
        jnp.where(used, centres - reach, jnp.inf),
        jnp.where(used, centres + reach, -jnp.inf),
    )
    return low.min(axis=-1), high.max(axis=-1)


def _sum(points: jax.Array, group: Gaussians, grid: bool) -> jax.Array:
    def product() -> jax.Array:
        offset = points[:, :, None] - group.centre[:, None]  # (2, points, Gaussians)
        decay = -group.precision[:, None] * offset**2 / 2
        of_x, of_y = _exp(decay, group.wavevector[:, None] * offset)
        return matmul(of_y * group.amplitude[None], of_x.T).ravel()

    def by_rows() -> jax.Array:
        row = jax.checkpoint(lambda y: _pair_by_pair(points[0], y[None], group))
        return lax.map(row, points[1]).ravel()

    if not grid:
        return _pair_by_pair(points[0], points[1], group)
    if group.beta is None:
        return product()
    return lax.cond(any_member((group.beta != 0).any()), by_rows, product)


def _pair_by_pair(x: jax.Array, y: jax.Array, group: Gaussians) -> jax.Array:
    centre, wavevector, precision = (values[:, None] for values in group[:3])
    dx, dy, beyond = x[:, None] - centre[0], y[:, None] - centre[1], False
    if group.beta is not None and group.curl is not None:
        dx, dy, beyond = _straightened(dx, dy, group.beta[:, None], group.curl[None])
    decay = jnp.where(beyond, -(REACH**2), -(precision[0] * dx**2 + precision[1] * dy**2) / 2)
    exponent = computed_once((decay, wavevector[0] * dx + wavevector[1] * dy))
    return matmul(_exp(*exponent), group.amplitude)


def _straightened(dx: jax.Array, dy: jax.Array, beta: jax.Array, curl: jax.Array) -> tuple:
    """What takes the place of d, by Pade's form, which is quick and has no branch cut.

    With u = beta d and c = curl, that is d (1 - c u / 2) / (1 + (1 + c) (u^2 / 12 - u / 2)). XLA
    vectorises it in real numbers only. Also returns where it fails: it has false zeros beyond the
    centre of the bending, c u = 1, and far away.
    """
    p, q = beta[0] * dx - beta[1] * dy, beta[0] * dy + beta[1] * dx  # u = p + iq
    above = dx - curl / 2 * (dx * p - dy * q), dy - curl / 2 * (dx * q + dy * p)
    twelfth = (1 + curl) * (1 / 12)
    below = 1 + twelfth * (p * (p - 6) - q**2), twelfth * q * (2 * p - 6)
    scale = 1 / (below[0] ** 2 + below[1] ** 2 + 1e-12)
    return (
        scale * (above[0] * below[0] + above[1] * below[1]),
        scale * (above[1] * below[0] - above[0] * below[1]),
        (curl * p > 1) | (p**2 + q**2 > _FURTHEST**2),
    )


def _exp(real: jax.Array, imaginary: jax.Array) -> jax.Array:
    """The complex exponential. XLA vectorises these series, but not its own sine and cosine."""
    turns = imaginary * (0.5 / np.pi)
    half = np.pi * (turns - jnp.floor(turns + 0.5))
    cosine = sine = jnp.zeros_like(half)
    for n in reversed(range(_TERMS)):
        cosine = cosine * half**2 + (-1) ** n / math.factorial(2 * n)
        sine = sine * half**2 + (-1) ** n / math.factorial(2 * n + 1)
    size = jnp.exp(jnp.where(real > -(REACH**2), real, -(REACH**2)))  # denormals are slow
    parts = size * (cosine**2 - (half * sine) ** 2), 2 * size * half * sine * cosine
    return lax.complex(*computed_once(parts))
