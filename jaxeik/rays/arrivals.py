"""The rays of a family that pass through given points, the earliest first."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import compiled, epsilon, real
from jaxeik.rays.table import Probe, RayTable, implicit, in_blocks, split_label

_RAYS_A_PANEL = 2
_NUM_TIMES = 24  # each way
_SPARE_SEEDS = 2
_MAX_ITERATIONS = 40  # beside a caustic Newton's method only halves the error


class Net(NamedTuple):
    """A coarse mesh of the rays, from which searches start. Shape (times, rays)."""

    x: jax.Array
    y: jax.Array
    tangent_x: jax.Array
    tangent_y: jax.Array
    time: jax.Array


@compiled
def make_net(table: RayTable, *, backward: bool) -> Net:
    """The times follow the steps, so they crowd where a ray bends."""
    table = lax.stop_gradient(table)
    count = table.edges.shape[1]
    labels = real(np.linspace(0, count, _RAYS_A_PANEL * count + 1))
    edges = table.edges[:, split_label(labels, count, closed=False)[0]]

    def times_of(edges: jax.Array) -> jax.Array:
        steps = real(np.linspace(0, 1, _NUM_TIMES + 1)) * (jnp.diff(edges) > 0).sum()
        return jnp.interp(steps, real(np.arange(len(edges))), edges)

    ahead, behind = jax.vmap(jax.vmap(times_of, out_axes=1))(edges)
    time = jnp.concatenate([-behind[:0:-1], ahead]) if backward else ahead
    ray, _ = _look(table, jnp.tile(labels, len(time)), time.ravel())
    return Net._make([*(field.reshape(time.shape) for field in ray[:4]), time])


@compiled
def arrivals(table: RayTable, net: Net, points: jax.Array, *, count: int) -> jax.Array:
    """(points, count) eikonals, in order of the unsigned travel time; NaN for none."""
    search = functools.partial(_search, lax.stop_gradient(table), net, count)
    label, time, found = (a.ravel() for a in in_blocks(search, *lax.stop_gradient(points).T))
    x, y = jnp.repeat(points, count, axis=0).T
    label, time = implicit(_look, table, (x, y), (label, time, found))
    ray, _ = _look(table, label, time)
    eikonal = ray.start + time + lax.stop_gradient(ray.miss(x, y)[0])
    return jnp.where(found, eikonal, jnp.nan).reshape(-1, count)


def _look(table: RayTable, label: jax.Array, time: jax.Array) -> tuple[Probe, jax.Array]:
    panel, place, _ = split_label(label, table.edges.shape[1], closed=False)
    ray = table.probe(panel, place, time)
    return ray, ray.spread


def _search(table: RayTable, net: Net, count: int, x: jax.Array, y: jax.Array) -> tuple:
    """The label, the time and whether it can be trusted, each of shape (points, count)."""
    seeds = _seeds(net, x, y, count + _SPARE_SEEDS)
    points = (jnp.repeat(a, count + _SPARE_SEEDS) for a in (x, y))
    results = _newton(table, *points, *(a.ravel() for a in seeds))
    label, time, slack, arrived, trusted, heading = (a.reshape(len(x), -1) for a in results)

    def gap(a: jax.Array) -> jax.Array:
        return jnp.abs(a[:, :, None] - a[:, None])

    # Two seeds may end on one ray, as may the two ends of a family that closes.
    near = gap(time) <= 100 * (slack[:, :, None] + slack[:, None])
    same = near & (gap(heading) < 100 * epsilon() ** 0.5) & arrived[:, None]
    arrived &= ~(same & np.tri(label.shape[1], k=-1, dtype=bool)[None]).any(axis=2)
    # An arrival that cannot be trusted keeps its rank, or a later one would pass for it.
    rank = jnp.argsort(jnp.where(arrived, jnp.abs(time), jnp.inf), axis=1)[:, :count]
    found = arrived & trusted & table.contains(x, y)[:, None]
    label, time = jnp.where(found, label, 0), jnp.where(found, time, 0)
    return tuple(jnp.take_along_axis(a, rank, axis=1) for a in (label, time, found))


def _seeds(net: Net, x: jax.Array, y: jax.Array, count: int) -> tuple[jax.Array, ...]:
    """The label and time of likely rays, and whether each is worth a try."""
    miss, time = _closest_approach(net, x, y)
    before, after = miss[:, :-1], miss[:, 1:]
    crossing = (before * after <= 0) & jnp.isfinite(before + after)
    # From the far side of its root, Newton's method cannot cross a fold to the other root.
    root = before / jnp.where(before == after, 1, before - after)
    share = (root + (jnp.abs(after) > jnp.abs(before))) / 2

    # Close to a caustic both rays can lie between the same two rays of the net.
    size = jnp.abs(jnp.concatenate([miss[:, 1:2], miss, miss[:, -2:-1]], axis=1))
    lower, upper = jnp.minimum(size[:, :-2], size[:, 2:]), jnp.maximum(size[:, :-2], size[:, 2:])
    dip = (size[:, 1:-1] <= lower) & (2 * size[:, 1:-1] <= upper) & jnp.isfinite(upper)
    beside = jnp.pad(crossing, ((0, 0), (1, 1)))
    dip &= ~beside[:, 1:] & ~beside[:, :-1]
    share = jnp.where(crossing, share, dip[:, :-1])
    hopeful = crossing | dip[:, :-1] | dip[:, 1:]

    time = time[:, :-1] + share * jnp.diff(time, axis=1)
    label = (real(np.arange(share.shape[1]))[None] + share) / _RAYS_A_PANEL
    lateness = jnp.abs(time) + jnp.where(crossing, 0, jnp.abs(net.time).max() / 100)
    best = lax.top_k(jnp.where(hopeful, -lateness, -jnp.inf), count)[1]
    return tuple(jnp.take_along_axis(a, best, axis=1) for a in (label, time, hopeful))


def _closest_approach(net: Net, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each point and ray: the distance to the ray's left, and the time."""

    def offsets(node: Net) -> tuple[jax.Array, jax.Array]:
        dx, dy = x[:, None] - node.x, y[:, None] - node.y
        return node.tangent_x * dx + node.tangent_y * dy, node.tangent_x * dy - node.tangent_y * dx

    def visit(best: tuple, stretch: tuple) -> tuple[tuple, None]:
        first, last, early, late = stretch
        (before, rise), (after, fall) = offsets(first), offsets(last)
        length = before - after
        share = before / jnp.where(length > 0, length, 1)
        turn = first.tangent_x * last.tangent_y - first.tangent_y * last.tangent_x
        miss = rise + share * (fall - rise) - turn * length * share * (1 - share) / 2
        better = (length > 0) & (share >= early) & (share <= late) & (abs(miss) < abs(best[0]))
        time = first.time + share * (last.time - first.time)
        return (jnp.where(better, miss, best[0]), jnp.where(better, time, best[1])), None

    # The end stretches run on a little, so that the outermost rays still bracket a point.
    early, late = np.zeros(len(net.x) - 1), np.ones(len(net.x) - 1)
    early[0], late[-1] = -1, 2
    first, last = (Net(*(a[rows, None] for a in net)) for rows in (slice(-1), slice(1, None)))
    nothing = jnp.full((len(x), net.x.shape[1]), jnp.inf, x.dtype)
    stretches = first, last, real(early), real(late)
    return lax.scan(visit, (nothing, jnp.zeros_like(nothing)), stretches)[0]


def _newton(table: RayTable, x: jax.Array, y: jax.Array, *seed: jax.Array) -> tuple:
    """The label, time, tolerance, whether converged, whether accurate, and the direction."""
    last_label, reach = table.edges.shape[1], table.edges.max()

    def iterate(state: tuple) -> tuple:
        iteration, label, time, going, *_ = state
        ray, width = _look(table, label, time)
        along, across = ray.miss(x, y)
        trusted = jnp.isfinite(ray.error)
        slack = 16 * epsilon() * (reach + ray.n * (jnp.abs(x) + jnp.abs(y)))
        slack += jnp.where(trusted, 2 * ray.error, 1e-4 * reach)
        residual = jnp.abs(along) + jnp.abs(across)
        arrived = residual <= slack
        wanted = jnp.clip(across / jnp.where(width == 0, jnp.inf, width), -0.5, 0.5)
        shift = jnp.clip(label + wanted, 0, last_label) - label
        new_time = ray.time + along - ray.pace * shift
        moved = jnp.abs(new_time - time) + jnp.abs(shift * width)
        going &= ~arrived & (moved > 1e-3 * residual)
        label, time = jnp.where(going, label + shift, label), jnp.where(going, new_time, ray.time)
        heading = lax.complex(ray.tangent_x, ray.tangent_y)
        return iteration + 1, label, time, going, slack, arrived & seed[2], trusted, heading

    no = jnp.zeros_like(seed[2])
    state: tuple = 0, *seed, jnp.zeros_like(x), no, no, jnp.zeros_like(x) + 0j
    _, label, time, going, slack, arrived, trusted, heading = lax.while_loop(
        lambda state: (state[0] < _MAX_ITERATIONS) & state[3].any(), iterate, state
    )
    return label, time, slack, arrived & ~going, trusted, heading
