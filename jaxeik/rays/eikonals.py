"""The real eikonals of the first rays through a point.

The sheet of rays is cut into cells, each within a box. The cells whose boxes hold a point are tried
by Newton's method in order of time, until no cell that is left could hold an earlier arrival.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxeik._jax import compiled, epsilon, over_points, real
from jaxeik.errors import is_concrete, warn
from jaxeik.numerics import roots
from jaxeik.rays.sheet import NUM_GAPS, Sheet, look, trace_sheet
from jaxeik.tracing.edges import depths
from jaxeik.tracing.hamilton import cross, dot
from jaxeik.tracing.paths import Ending
from jaxeik.tracing.sources import Fan

_GAPS = 4  # A cell is this many gaps between rays wide.
_MOST_CELLS = 512  # Along a ray; there is one for every two steps.
_TRUSTED = 1e-6  # The largest error of an eikonal that is given, as a share of the travel time.
_MAX_ITERATIONS = 40  # Beside a caustic Newton's method only halves the error.
_SLIDES = 2
_BLOCK = 128  # These points are searched together, and stop when their own arrivals are found.


class _Cells(NamedTuple):
    """Cells of the sheet, in order of their earliest time."""

    label: Float[Array, " cells"]  # Of the first ray.
    tau: Float[Array, "2 cells"]  # The first and the last.
    earliest: Float[Array, " cells"]
    # A box lies along a cell's middle ray.
    centre: Float[Array, "2 cells"]
    tangent: Float[Array, "2 cells"]
    half: Float[Array, "2 cells"]  # Half its length and half its width; negative if it is empty.
    trusted: Bool[Array, " cells"]


class _Arrivals(NamedTuple):
    """For each point, rays in order of time. One that is not `trusted` only keeps its rank."""

    time: Float[Array, "points count"]  # Infinite for none.
    label: Float[Array, "points count"]
    tau: Float[Array, "points count"]
    heading: Float[Array, "points count"]  # A complex number of size 1.
    slack: Float[Array, "points count"]
    trusted: Bool[Array, "points count"]


def first_arrivals(fan: Fan, x: ArrayLike, y: ArrayLike, count: int) -> jax.Array:
    """The eikonals, on a new first axis. NaN for none, or with a warning for one that is unsure."""
    sheet = trace_sheet(fan)
    steps = fan.num_steps
    if is_concrete(sheet):  # Few programs serve all families, if the count is a power of two.
        steps = 2 ** int((np.asarray(sheet.paths.lengths) > 0).sum(axis=1).max() + 31).bit_length()
    cells = _cut_into_cells(sheet, along=min(steps, fan.num_steps, 2 * _MOST_CELLS) // 2)
    search = functools.partial(_search, count=count)
    tables = sheet, cells, fan.time, fan.medium.box
    values, unsure, unreached = over_points(search, tables, x, y, _BLOCK)
    if is_concrete(unsure, unreached):
        if np.any(unreached):
            warn(
                f"at {np.sum(unreached):,} of the points an eikonal is NaN, as some rays run out "
                "of steps before they could arrive; raise num_steps, or smooth the index"
            )
        elif np.any(unsure):
            warn(
                f"at {np.sum(unsure):,} of the points an eikonal is NaN, as neighbouring rays part "
                "too fast to be interpolated; narrow the range of t, or smooth the index"
            )
    return jnp.moveaxis(values, -1, 0)


@compiled
def _cut_into_cells(sheet: Sheet, *, along: int) -> _Cells:
    """The cells follow the steps, so they crowd where a ray bends."""
    sheet = lax.stop_gradient(sheet)
    paths = sheet.paths
    first = np.arange(len(sheet.t)).reshape(-1, NUM_GAPS + 1)[:, :-1:_GAPS].ravel()
    rays = (first[:, None] + np.arange(_GAPS + 1)).astype(np.int32)
    longest = jnp.take_along_axis(rays, paths.end[rays].argmax(axis=1)[:, None], axis=1)
    steps = (paths.lengths > 0).sum(axis=1)[longest] * real(np.linspace(0, 1, 2 * along + 1))[None]
    step = jnp.minimum(steps.astype(np.int32), (steps[:, -1:] - 0.5).astype(np.int32))
    tau = paths.starts[longest, step] + (steps - real(step)) * paths.lengths[longest, step]
    tau = jnp.minimum(tau, paths.end[longest])

    # Each cell is looked at on all its rays, at its start, its middle and its end.
    tau = jnp.stack([tau[:, :-1:2], tau[:, 1::2], tau[:, 2::2]])[:, None]
    shape = 3, _GAPS + 1, *tau.shape[2:]
    label = jnp.broadcast_to(real(rays.T)[None, :, :, None], shape)
    # The last ray is read from the gap before it, which belongs to this cell.
    seen = look(sheet, label - 1e-3 * (label == label[:, -1:]), jnp.broadcast_to(tau, shape))
    alive = tau[:1] <= paths.end[rays.T][None, :, :, None]
    alive |= jnp.pad(alive[:, 1:], ((0, 0), (0, 1), (0, 0), (0, 0)))
    alive |= jnp.pad(alive[:, :-1], ((0, 0), (1, 0), (0, 0), (0, 0)))

    chord = (seen.point[:, 2] - seen.point[:, 0])[:, _GAPS // 2]
    tangent = chord / jnp.hypot(*chord)[None]
    axis = tangent[:, None, None]
    framed = jnp.stack([dot(axis, seen.point), cross(axis, seen.point)])
    low = framed.min(axis=(1, 2), where=alive[None], initial=np.inf)
    high = framed.max(axis=(1, 2), where=alive[None], initial=-np.inf)
    # The sheet bulges between the samples, by a small share of the box.
    half = 0.6 * (high - low) + 16 * epsilon() * jnp.abs(seen.point).max()
    half = jnp.where(jnp.isfinite(half), half, -1)
    earliest = seen.time.min(axis=(0, 1))
    error = seen.error.max(axis=(0, 1), where=alive, initial=0)
    trusted = error <= _tolerance(paths.reached.max())
    label = label[0, 0]
    cells = _Cells(label, tau[::2, 0], earliest, (low + high) / 2, tangent, half, trusted)
    order = jnp.argsort(earliest.ravel())
    return jax.tree.map(lambda a: a.reshape(*a.shape[:-2], -1)[..., order], cells)


def _tolerance(time: jax.Array) -> jax.Array:
    return max(_TRUSTED, 300 * epsilon()) * time


@compiled
def _search(
    sheet: Sheet, cells: _Cells, time: jax.Array, box: jax.Array, points: jax.Array, *, count: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """(points, count) eikonals, and for each point the two reasons why one may be withheld."""
    known = jnp.isfinite(points).all(axis=1) & (depths(box, points.T) >= 0).all(axis=0)
    target = jnp.where(known[None], points.T, 0)
    frozen, time, place = lax.stop_gradient((sheet, time, target))
    found = _earliest(frozen, cells, time, place, known, count)

    # A ray that has run out of steps might have been the first to arrive at any later time.
    paths = frozen.paths
    safe = paths.reached.min(where=paths.ending == Ending.OUT_OF_STEPS, initial=np.inf)
    late = (found.time > safe) & (safe < time) & known[:, None]
    unsure = jnp.cumsum(jnp.isfinite(found.time) & ~found.trusted, axis=1) > 0
    given = jnp.isfinite(found.time) & ~unsure & ~late

    target = jnp.broadcast_to(target[..., None], (2, *given.shape))
    root = jnp.where(given, found.label, 0.5), jnp.where(given, found.tau, 0)
    label, tau = roots.implicit(_miss, (sheet, target), root, given)
    there = look(sheet, label, tau)
    eikonal = there.eikonal + lax.stop_gradient(dot(there.momentum, target - there.point))
    eikonal = jnp.where(label > NUM_GAPS + 0.5, -eikonal, eikonal)
    return jnp.where(given, eikonal, jnp.nan), unsure.any(axis=1), late.any(axis=1)


def _miss(given: tuple, label: jax.Array, tau: jax.Array) -> tuple[jax.Array, ...]:
    sheet, target = given
    return tuple(jnp.unstack(look(sheet, label, tau).point - target))


def _earliest(
    sheet: Sheet, cells: _Cells, time: jax.Array, target: jax.Array, known: jax.Array, count: int
) -> _Arrivals:
    size, axis, place = len(cells.label), cells.tangent[:, None], target[..., None]
    along = jnp.abs(dot(axis, place) - cells.centre[0, None]) <= cells.half[0, None]
    across = jnp.abs(cross(axis, place) - cells.centre[1, None]) <= cells.half[1, None]
    holds = along & across & known[:, None]
    numbers = jnp.arange(size, dtype=np.int32)[None]

    def try_next(now: tuple) -> tuple[tuple, jax.Array]:
        last, best = now
        number = jnp.where(holds & (numbers > last[:, None]), numbers, size).min(axis=1)
        cell = jax.tree.map(lambda a: a[..., jnp.minimum(number, size - 1)], cells)
        hopeful = (number < size) & (cell.earliest <= jnp.minimum(best.time[:, -1], time))
        best = _merged(best, _newton(sheet, cell, time, target, hopeful))
        return (jnp.where(hopeful, number, size), best), ~hopeful

    zero = jnp.zeros((len(known), count), target.dtype)
    nothing = _Arrivals(zero + np.inf, zero, zero, zero + 0j, zero, zero > 0)
    return roots.iterate(try_next, (jnp.full(len(known), -1, np.int32), nothing), size)[1]


def _newton(
    sheet: Sheet, cell: _Cells, time: jax.Array, target: jax.Array, hopeful: jax.Array
) -> _Arrivals:
    """Two searches in a cell for each point. From its two sides they find both rays of a fold."""
    cell, target, hopeful = jax.tree.map(lambda a: a[..., None], (cell, target, hopeful))
    length = cell.tau[1] - cell.tau[0]

    def step(now: tuple) -> tuple[tuple, jax.Array]:
        label, tau, going, number, _ = now
        there = look(sheet, label, tau)
        miss, index = target - there.point, jnp.hypot(*there.momentum)
        residual = index * jnp.hypot(*miss)
        slack = 16 * epsilon() * (time + index * jnp.abs(target).sum(axis=0)) + 2 * there.error
        width = cross(there.momentum, there.point_change)
        wanted = cross(there.momentum, miss) / jnp.where(width == 0, np.inf, width)
        # The tube's width changes sign along a ray, so the first steps only slide along it.
        sliding = number < _SLIDES
        shift = (
            jnp.clip(label + jnp.where(sliding, 0, wanted), cell.label, cell.label + _GAPS) - label
        )
        ahead = dot(there.momentum, miss - shift[None] * there.point_change) / index**2
        later = jnp.clip(tau + ahead, jnp.maximum(cell.tau[0] - length, 0), cell.tau[1] + length)
        moved = index**2 * jnp.abs(later - tau) + jnp.abs(shift * width)
        # The search goes on to the last digits, so that two that find one ray agree closely.
        going &= (sliding | (moved > 1e-3 * residual)) & (residual > slack - 2 * there.error)
        arrived = residual <= slack
        label, tau = jnp.where(going, label + shift, label), jnp.where(going, later, tau)
        return (label, tau, going, number + 1, (there, slack, arrived)), ~going

    label = cell.label + real([[0, _GAPS]])
    tau = jnp.broadcast_to(cell.tau.mean(axis=0), label.shape)
    start: Any = label, tau, jnp.broadcast_to(hopeful, label.shape), 0, None
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, start)[0][-1])
    start = *start[:-1], blank
    label, tau, *_, (there, slack, arrived) = roots.iterate(step, start, _MAX_ITERATIONS)

    # Past its end a ray only coasts. Rays that end on a table's edge do so to within rounding.
    gap = jnp.minimum(jnp.floor(label), cell.label + _GAPS - 1).astype(np.int32)
    end = jnp.maximum(sheet.paths.end[gap], sheet.paths.end[gap + 1]) + length / 100
    elapsed = jnp.abs(there.time)
    arrived &= hopeful & (tau <= end) & (elapsed <= time + slack)
    trusted = arrived & (there.error <= _tolerance(time))
    # A cell that cannot be trusted may hide an arrival that the searches missed.
    hidden = hopeful & ~cell.trusted & ~arrived.any(axis=1, keepdims=True)
    elapsed = jnp.where(arrived, elapsed, jnp.where(hidden, cell.earliest, np.inf))
    heading = lax.complex(*there.momentum) * jnp.where(label > NUM_GAPS + 0.5, -1, 1)
    return _Arrivals(elapsed, label, tau, heading / jnp.abs(heading), slack, trusted)


def _merged(old: _Arrivals, new: _Arrivals) -> _Arrivals:
    """The earliest of both. Two searches may end on one ray, as may the ends of a closed family."""
    both = jax.tree.map(lambda *each: jnp.concatenate(each, axis=1), old, new)

    def apart(values: jax.Array) -> jax.Array:
        return jnp.abs(values[:, :, None] - values[:, None])

    same = apart(both.time) <= 100 * (both.slack[:, :, None] + both.slack[:, None])
    same &= apart(both.heading) < 100 * epsilon() ** 0.5
    repeated = (same & np.tri(same.shape[1], k=-1, dtype=bool)[None]).any(axis=2)
    both = both._replace(time=jnp.where(repeated, np.inf, both.time))
    rank = jnp.argsort(both.time, axis=1)[:, : old.time.shape[1]]
    return jax.tree.map(lambda a: jnp.take_along_axis(a, rank, axis=1), both)
