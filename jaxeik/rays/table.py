"""A family of rays as polynomial patches in the ray's label and the travel time along it.

The label runs from 0 to the number of panels. Neighbouring rays differ by
d(point)/d(label) = (pace * tangent + width * normal) / n, with the normal on the left.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import compiled, einsum, epsilon, matmul, real
from jaxeik.media.medium import Medium
from jaxeik.numerics import chebyshev, roots
from jaxeik.rays.integrator import ANALYSIS, NODES, ORDER, follow, locate

_TOLERANCE = 5e-11  # of a step, as a share of the reach
_TRUSTED = 1e-6  # the largest error of a patch that is used, as a share of the reach
_SLOPES = chebyshev.derivative(ORDER)
_DERIVATIVE = 2 * chebyshev.synthesis(NODES, ORDER) @ _SLOPES @ ANALYSIS  # in the label
_RAYS_A_PANEL, _NUM_TIMES = 2, 24  # of the net from which searches start; the times each way
_SPARE_SEEDS = 2  # as two seeds may lead to one ray
_MAX_ITERATIONS = 40  # beside a caustic Newton's method only halves the error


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
        dx, dy = x - self.x, y - self.y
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
        across = chebyshev.polynomials(place, ORDER)
        series = sum_series(across, self.patches[way, panel, step])
        values = chebyshev.polynomials(moment, ORDER)
        x, y, spread = einsum("pk,pfk->fp", values, series)
        dx, dy, _ = einsum("pk,pfk->fp", matmul(values, real(_SLOPES)), series)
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
        return einsum("ij,...j->...i", real(_DERIVATIVE), values - values[..., :1])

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
    frozen, places = lax.stop_gradient((table, points))
    label, time, found = (a.ravel() for a in _search(frozen, net, count, *places.T))
    x, y = jnp.repeat(jnp.where(jnp.isfinite(points), points, 0), count, axis=0).T
    label, time = roots.implicit(_offset, (table, x, y), (label, time), found)
    ray, _ = _look(table, label, time)
    eikonal = ray.start + time + lax.stop_gradient(ray.miss(x, y)[0])
    return jnp.where(found, eikonal, jnp.nan).reshape(-1, count)


def _offset(given: tuple, label: jax.Array, time: jax.Array) -> tuple[jax.Array, jax.Array]:
    table, x, y = given
    ray, _ = _look(table, label, time)
    return ray.x - x, ray.y - y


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

    def step(state: tuple) -> tuple:
        label, time, going, *_ = state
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
        return (label, time, going, slack, arrived & seed[2], trusted, heading), ~going

    no = jnp.zeros_like(seed[2])
    state: tuple = *seed, jnp.zeros_like(x), no, no, jnp.zeros_like(x) + 0j
    state = roots.iterate(step, state, _MAX_ITERATIONS)
    label, time, going, slack, arrived, trusted, heading = state
    return label, time, slack, arrived & ~going, trusted, heading
