"""A family of rays as polynomial patches in the ray's label and the travel time along it.

The label runs from 0 to the number of panels. Neighbouring rays differ by
d(point)/d(label) = (pace * tangent + width * normal) / n, with the normal on the left.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev

from jaxeik._jax import einsum, epsilon, matmul, real
from jaxeik.media.medium import Medium
from jaxeik.rays.integrator import ANALYSIS, NODES, ORDER, follow, locate, polynomials

_BLOCK = 256
_TOLERANCE = 5e-11
_TRUSTED = 1e-6  # the largest error of a patch that is used, as a share of the reach
_SLOPES = chebyshev.chebder(np.eye(ORDER))
DERIVATIVE = chebyshev.chebvander(NODES, ORDER - 2) @ chebyshev.chebder(ANALYSIS) * 2


class Probe(NamedTuple):
    """Rays at some labels and times."""

    x: jax.Array
    y: jax.Array
    tangent_x: jax.Array
    tangent_y: jax.Array
    n: jax.Array
    spread: jax.Array  # the width, or in a pinched table the width over the time
    start: jax.Array  # the eikonal at time 0
    pace: jax.Array  # its derivative in the label
    error: jax.Array  # in travel time; infinite where the table cannot be used
    time: jax.Array  # the time asked for, or the nearest that the table reaches

    def miss(self, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The travel time to (x, y) along the ray, and across it to the left."""
        return self.resolve(x - self.x, y - self.y)

    def resolve(self, dx: jax.Array, dy: jax.Array) -> tuple[jax.Array, jax.Array]:
        along, across = (
            self.tangent_x * dx + self.tangent_y * dy,
            self.tangent_x * dy - self.tangent_y * dx,
        )
        return self.n * along, self.n * across


class RayTable(eqx.Module):
    """Arrays only. The first axis of most is the direction: forward, then backward."""

    patches: jax.Array  # (2, panels, steps, label's degree, 3, time's degree): x, y, spread
    edges: jax.Array  # (2, panels, steps + 1)
    error: jax.Array  # (2, panels, steps)
    starts: jax.Array  # (panels, label's degree, 2): start and pace
    box: jax.Array  # (2, 2): the least and the greatest x and y of the medium

    def probe(self, panel: jax.Array, place: jax.Array, time: jax.Array) -> Probe:
        """The rays at vectors of panels, places in [-1, 1] and signed times."""
        way = (time < 0).astype(int)
        sign = jnp.where(time < 0, -1, 1)
        edges = self.edges[way, panel]
        reached = jnp.where(sign * time > edges[:, -1], edges[:, -1], sign * time)
        step, moment, length = locate(edges, reached)
        across = polynomials(place)
        series = sum_series(across, self.patches[way, panel, step])
        values = polynomials(moment)
        x, y, spread = einsum("pk,pfk->fp", values, series)
        dx, dy, _ = einsum("pk,pfk->fp", matmul(values[:, :-1], real(_SLOPES)), series)
        speed = jnp.sqrt(jnp.where(edges[:, -1] > 0, dx**2 + dy**2, 1))
        start, pace = sum_series(across, self.starts[panel]).T
        tangent = sign * dx / speed, sign * dy / speed
        error = self.error[way, panel, step]
        return Probe(x, y, *tangent, length / 2 / speed, spread, start, pace, error, sign * reached)

    def contains(self, x: jax.Array, y: jax.Array) -> jax.Array:
        (left, bottom), (right, top) = self.box
        return (left <= x) & (x <= right) & (bottom <= y) & (y <= top)


def sum_series(basis: jax.Array, series: jax.Array) -> jax.Array:
    """One series a point, with the degree on the second axis."""
    return einsum("pk,pk...->p...", basis, series)


def split_label(
    label: jax.Array, count: int, closed: bool
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The panel, the place in it, and the number of whole turns of a closed family."""
    whole = jnp.floor(label) if closed else jnp.clip(jnp.floor(label), 0, count - 1)
    return whole.astype(int) % count, 2 * (label - whole) - 1, jnp.floor((whole + 0.5) / count)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(
    look: Callable[..., tuple[Probe, jax.Array]], tables: Any, point: tuple, ray: tuple
) -> tuple[jax.Array, jax.Array]:
    """The label and time of rays already found, with their derivatives of every order.

    Args:
        look: (tables, label, time) -> the probe there, and the signed width.
        tables: what the rays depend on.
        point: vectors x and y.
        ray: the label and the time at which a ray passes each point, and whether one does.
    """
    return ray[:2]


@implicit.defjvp
def _implicit_jvp(look: Callable, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    tables, _, (_, _, found) = primals
    label, time = implicit(look, *primals)
    (ray, width), (moved, _) = jax.jvp(lambda a: look(a, label, time), (tables,), tangents[:1])
    dx, dy = (jnp.where(found, a - b, 0) for a, b in zip(tangents[1], moved[:2], strict=True))
    along, across = ray.resolve(dx, dy)
    shift = across / jnp.where(found & (width != 0), width, 1)
    return (label, time), (shift, along - ray.pace * shift)


def in_blocks(function: Callable[..., Any], *vectors: jax.Array) -> Any:
    """Apply a pointwise search a block at a time: it fits the cache, and each block stops early."""
    count = len(vectors[0])
    if count <= _BLOCK:
        return function(*vectors)
    blocks = [jnp.pad(v, (0, -count % _BLOCK), "edge").reshape(-1, _BLOCK) for v in vectors]
    results = lax.map(lambda block: function(*block), blocks)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)


def tabulate(
    medium: Medium,
    launch: jax.Array,
    eikonal: jax.Array,
    pace: jax.Array,
    reach: jax.Array,
    num_steps: int,
    pinched: bool,
) -> RayTable:
    """Trace and tabulate the rays that start at `NODES` of each panel.

    Args:
        medium: the refractive index.
        launch: (4, panels, NODES): x, y and the momentum.
        eikonal: (panels, NODES): its value at the start.
        pace: its derivative in the label.
        reach: (2,): the travel times to go forward and backward.
        num_steps: the most steps each way.
        pinched: whether the rays start on their caustic, where the width is 0.
    """
    count = launch.shape[1]
    signs = real([1, -1])
    duration = jnp.repeat(reach * signs, count)
    paths = follow(medium, jnp.tile(launch, (1, 2, 1)), duration, num_steps, _TOLERANCE)
    edges, change, error = (a.reshape(2, count, *a.shape[1:]) for a in paths)
    change = jnp.moveaxis(change, 3, 0)  # (4, 2, panels, steps, time's node, label's node)

    def spread_out(values: jax.Array) -> jax.Array:
        return values[..., None, :, None, None, :]

    def derivative(values: jax.Array) -> jax.Array:
        return einsum("ij,...j->...i", real(DERIVATIVE), values - values[..., :1])

    if pinched:  # exactly along the ray, or the width over the time would have a pole
        sideways = launch[2:] * (pace / (launch[2:] ** 2).sum(axis=0))[None]
    else:
        sideways = derivative(launch[:2])
    dx, dy = spread_out(sideways) + derivative(change[:2])
    px, py = spread_out(launch[2:]) + change[2:]
    spread = px * dy - py * dx
    if pinched:
        shares = real((NODES + 1) / 2).reshape(1, 1, 1, -1)
        time = edges[..., :-1, None] + jnp.diff(edges)[..., None] * shares
        spread /= (jnp.where(time > 0, time, 1) * signs[:, None, None, None])[..., None]

    # The series of the start is added last, so that its rounding does not reach the slopes.
    analysis = real(ANALYSIS)
    fields = jnp.concatenate([change[:2], spread[None]])
    patches = einsum("ai,bj,fwpsji->wpsafb", analysis, analysis, fields)
    origin = einsum("ai,fpi->paf", analysis, jnp.stack([*launch[:2], eikonal, pace]))
    patches = patches.at[..., :2, 0].add(origin[None, :, None, :, :2])

    # What the label's series leave out is judged by their last terms.
    weights = real([0.02, 0.4])
    tail = einsum("a,wpsafb->wps", weights, jnp.abs(patches[..., -2:, :2, :]))
    error += tail * jnp.hypot(px, py).max(axis=(-2, -1))
    error += einsum("a,pa->p", weights, jnp.abs(origin[:, -2:, 2]))[None, :, None]
    trusted = error <= max(_TRUSTED, 300 * epsilon()) * reach.max()
    if pinched:  # the rays belong to this caustic only until they touch the next
        crossed = (spread * spread[:, :, :1, :1] < 0).all(axis=(-2, -1))
        trusted &= jnp.cumsum(crossed, axis=-1) == 0
    error = lax.stop_gradient(jnp.where(trusted, error, jnp.inf))
    return RayTable(patches, edges, error, origin[..., 2:], medium.box)
