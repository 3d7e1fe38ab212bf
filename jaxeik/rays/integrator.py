"""Rays as geodesics of the travel time, by Gauss collocation.

With the momentum p = grad w, a ray obeys dx/dtime = p / n^2 and dp/dtime = grad log n. A first
pass, never differentiated, chooses the steps. A scan then takes them, so both modes of
differentiation work, and no rejected step can put a NaN into a derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxeik._jax import any_member, compiled, einsum, epsilon, mask_gradient, real, select
from jaxeik.errors import InputError, check_count, is_concrete
from jaxeik.media.medium import Index, Medium, as_medium
from jaxeik.numerics import chebyshev

NUM_STEPS = 256
ORDER = 8
NODES, _WEIGHTS = np.polynomial.legendre.leggauss(ORDER)
ANALYSIS = chebyshev.analysis(NODES)
TOLERANCE = 1e-13  # the error sought of one step, as a share of the duration
_LOOSEST = 1e-7  # and the most that it may be
_SHORTEST = 1e-7  # a bundle stops where it needs a shorter step, as a share of the duration
_SWEEPS = 9  # of the fixed-point iteration; each gains two orders
# From rates at the nodes to their integrals up to each node, over a step of length 1.
_QUADRATURE = chebyshev.synthesis(NODES, ORDER + 1) @ chebyshev.integral(ORDER) @ ANALYSIS / 2


class Paths(NamedTuple):
    """Bundles of rays. The rays of a bundle share their steps; unused steps have no length."""

    edges: jax.Array  # (bundles, steps + 1): unsigned travel times
    change: jax.Array  # (bundles, steps, 4, NODES, rays): x, y and the momentum, less the start
    error: jax.Array  # (bundles, steps): in travel time


class _Collocation(NamedTuple):
    nodes: jax.Array  # (4, NODES, bundles, rays): the change since the start of the step
    end: jax.Array
    error: jax.Array  # (bundles,): of the polynomial through the nodes
    drift: jax.Array  # (bundles,): how far |p| / n is from 1, a measure of all earlier steps
    inside: jax.Array  # (bundles, rays): whether the last node is in the medium


def follow(
    medium: Medium, start: jax.Array, duration: jax.Array, num_steps: int, tolerance: float
) -> Paths:
    """Follow rays until their time is up, the medium ends or the steps run out.

    Args:
        medium: the refractive index.
        start: (4, bundles, rays): x, y and the momentum, whose length is the index.
        duration: (bundles,): the travel time to go, negative to go backward.
        num_steps: the most steps to take.
        tolerance: each step's error, as a share of the duration. It eases to _LOOSEST over the
            last half of the steps, so that a rough medium costs digits before it costs reach.
    """
    duration = lax.stop_gradient(duration)
    lengths, error = _plan(*lax.stop_gradient((medium, start)), duration, num_steps, tolerance)

    @jax.checkpoint
    def advance(change: jax.Array, length: jax.Array) -> tuple[jax.Array, jax.Array]:
        def move() -> tuple[jax.Array, jax.Array]:
            # A bundle that has stopped may rest where the index has no derivative.
            here = start + jnp.where(length[None, :, None] > 0, change, 0)
            return _collocate(medium, here, length * jnp.sign(duration))[:2]

        idle = jnp.zeros((4, ORDER, *start.shape[1:]), start.dtype), jnp.zeros_like(start)
        nodes, end = lax.cond(any_member(length.max() > 0), move, lambda: idle)
        return change + end, change[:, None] + nodes

    _, change = lax.scan(advance, jnp.zeros_like(start), lengths.T)
    edges = jnp.pad(jnp.cumsum(lengths, axis=1), ((0, 0), (1, 0)))
    return Paths(edges, change.transpose(3, 0, 1, 2, 4), error)


def locate(edges: jax.Array, time: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For rows of edges and an unsigned time each: the step, the place in it, and its length."""
    before = time[..., None] > edges[..., 1:-1]
    low = jnp.where(before, edges[..., 1:-1], 0).max(axis=-1)
    high = jnp.where(before, edges[..., -1:], edges[..., 1:-1]).min(axis=-1)
    length = jnp.where(high > low, high - low, 1)
    return before.sum(axis=-1), 2 * (time - low) / length - 1, length


def _collocate(medium: Medium, state: jax.Array, length: jax.Array) -> _Collocation:
    """One step: of order 16 at its end, and 8 within."""
    point, momentum = state[:2, None], state[2:, None]

    def combine(matrix: np.ndarray, rate: jax.Array) -> jax.Array:
        return einsum("ij,fjbr->fibr", real(matrix), rate) * length[None, None, :, None]

    def sweep(_: int, carry: tuple) -> tuple:
        shift = carry[0]
        x, y = point + shift
        local, sound = medium.local_or(x, y, refuge=(point[0], point[1]))
        force = jnp.stack([local.slope_x, local.slope_y])
        kick = combine(_QUADRATURE, force)
        velocity = (momentum + kick) / local.index[None] ** 2
        return combine(_QUADRATURE, velocity), shift, kick, velocity, force, local.index, sound

    fractions = real((NODES + 1) / 2)[None, :, None, None]
    straight = fractions * length[None, None, :, None] * momentum / (momentum**2).sum(0)[None]
    blank = (straight,) * 5 + (straight[0], straight[0] > 0)
    shift, earlier, kick, velocity, force, index, sound = lax.fori_loop(0, _SWEEPS, sweep, blank)
    rate = jnp.concatenate([velocity, force])
    end = combine(_WEIGHTS[None] / 2, rate)[:, 0]

    # Symmetry can cancel the last coefficient, so the one before it has a say.
    tail = jnp.abs(combine(ANALYSIS[-2:] * np.array([[0.05], [1]]), rate)).sum(axis=1) / 16
    error = (tail[:2].sum(0) + jnp.abs(shift - earlier)[:, -1].sum(0)) * index[-1]
    error += tail[2:].sum(0) / index[-1] * jnp.abs(length)[:, None]
    error = jnp.where(sound.all(axis=0) & jnp.isfinite(error), error, jnp.inf)
    excess = ((momentum + kick) ** 2).sum(0) / index**2 - 1
    drift = jnp.abs(einsum("j,jbr->br", real(_WEIGHTS / 4), excess))
    inside = medium.contains(*(point + shift)[:, -1])
    return _Collocation(jnp.concatenate([shift, kick]), end, error.max(1), drift.max(1), inside)


class _Plan(NamedTuple):
    state: jax.Array
    time: jax.Array
    trial: jax.Array
    steps: jax.Array
    drift: jax.Array
    left: jax.Array  # the rays that have been off the grid
    going: jax.Array
    lengths: jax.Array
    errors: jax.Array


def _plan(
    medium: Medium, start: jax.Array, duration: jax.Array, num_steps: int, tolerance: float
) -> tuple[jax.Array, jax.Array]:
    """The lengths of the steps and the errors after them, each of shape (bundles, steps)."""
    span = jnp.abs(duration)
    rounding = epsilon() * (span + (jnp.hypot(*start[:2]) * jnp.hypot(*start[2:])).max(axis=1))
    slots = np.arange(num_steps)[None]

    def attempt(now: _Plan) -> _Plan:
        # A long step could pass over a small lens unawares. The last ends just past the time.
        longest = jnp.minimum(4 * span / num_steps, span * (1 + 64 * epsilon()) - now.time)
        length = jnp.where(now.going, jnp.minimum(now.trial, longest), 0)
        step = _collocate(medium, now.state, length * jnp.sign(duration))
        easing = jnp.clip(2 * now.steps.astype(span.dtype) / num_steps - 1, 0, 1)
        allowed = jnp.maximum(span * tolerance * (_LOOSEST / tolerance) ** easing, rounding)
        returned = (now.left & step.inside).any(axis=1)
        # Only the drift reveals a jump in the index.
        smooth = step.drift < max(100 * _LOOSEST, 1000 * epsilon())
        taken = now.going & (step.error <= allowed) & smooth & ~returned
        factor = jnp.clip(0.8 * (allowed / step.error) ** (1 / ORDER), 0.25, 2)
        trial = length * jnp.where(taken, factor, jnp.minimum(factor, 0.6))
        time, count = now.time + taken * length, now.steps + taken
        drift = jnp.where(taken, jnp.maximum(now.drift, step.drift), now.drift)
        left = now.left | (taken[:, None] & ~step.inside)
        going = now.going & (time < span) & (count < num_steps) & ~left.all(axis=1)
        slot = taken[:, None] & (slots == now.steps[:, None])
        error = step.error + drift * time + 4 * rounding
        return _Plan(
            select(taken[None, :, None], now.state + step.end, now.state),
            time,
            trial,
            count,
            drift,
            left,
            going & (trial > _SHORTEST * span),
            jnp.where(slot, length[:, None], now.lengths),
            jnp.where(slot, error[:, None], now.errors),
        )

    zero = jnp.zeros_like(span)
    blank = jnp.zeros((len(span), num_steps), span.dtype)
    going = (span > 0) & jnp.isfinite(rounding) & medium.contains(*start[:2]).any(axis=1)
    left = jnp.zeros(start.shape[1:], bool)
    trial, count = span / (16 * num_steps), zero.astype(int)
    first = _Plan(start, zero, trial, count, zero, left, going, blank, blank + jnp.inf)
    last = lax.while_loop(lambda now: now.going.any(), attempt, first)
    return last.lengths, last.errors


class Rays(NamedTuple):
    """Points on rays. NaN where a ray has left the medium or needs more steps."""

    x: Float[Array, "*rays_and_times"]
    y: Float[Array, "*rays_and_times"]
    angle: Float[Array, "*rays_and_times"]  # of the direction of travel, from -pi to pi
    error: Float[Array, "*rays_and_times"]  # the estimated distance from the true point


def trace(
    x: ArrayLike,
    y: ArrayLike,
    angle: ArrayLike,
    time: ArrayLike,
    index: Index = 1.0,
    num_steps: int = NUM_STEPS,
) -> Rays:
    """The geodesics of the travel time, n ds, that leave (x, y) at an angle to the x axis.

    Args:
        x: the start's first coordinate. It broadcasts with y and angle to the rays' shape.
        y: the start's second coordinate.
        angle: in radians, anticlockwise.
        time: the travel times at which to report every ray; negative ones lie behind the start.
        index: a positive number, a JAX function n(x, y) of scalars, or a table.
        num_steps: the most steps a ray may take. Static under jit.

    Returns:
        Arrays with the axes of the rays, then those of `time`.

    >>> print(f"{je.rays.trace(0, 0, angle=0, time=3, index=1.5).x:.6f}")
    2.000000
    """
    check_steps(num_steps)
    medium = as_medium(index)
    x, y, angle = (finite(*pair) for pair in (("x", x), ("y", y), ("angle", angle)))
    time = finite("time", time)
    try:
        x, y, angle = jnp.broadcast_arrays(x, y, angle)
    except (TypeError, ValueError):
        shapes = ", ".join(str(np.shape(a)) for a in (x, y, angle))
        raise InputError(f"x, y and angle must broadcast together, not {shapes}") from None
    if not x.size or not time.size:
        return Rays(*[jnp.zeros(x.shape + time.shape)] * 4)
    backward = not is_concrete(time) or bool(np.any(np.asarray(time) < 0))
    rays, started = _trace(medium, x, y, angle, time, num_steps=int(num_steps), backward=backward)
    if is_concrete(started, x, y) and not np.all(started):
        first = np.argmin(started)
        raise InputError(outside(np.ravel(x)[first], np.ravel(y)[first]))
    return rays


def finite(name: str, value: Any) -> Any:
    """A user's array of real numbers, in working precision."""
    array = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
    if array.dtype.kind not in "iuf" or (is_concrete(array) and not np.isfinite(array).all()):
        raise InputError(f"{name} must be finite real numbers; correct it")
    return array.astype(jnp.result_type(float))


def check_steps(num_steps: Any) -> None:
    check_count("num_steps", num_steps, 64, 100_000)


def outside(x: float, y: float) -> str:
    return (
        f"a ray starts at (x, y) = ({x:.4g}, {y:.4g}), where the index is not a finite positive "
        "number or is off its grid; move the source or check the index"
    )


def series_of(paths: Paths, start: jax.Array) -> jax.Array:
    """For bundles of one ray each, the Chebyshev series of the state: (rays, steps, 4, degree)."""
    series = einsum("kj,rsfj->rsfk", real(ANALYSIS), paths.change[..., 0])
    return series.at[..., 0].add(start.T[:, None])


@compiled
def _trace(
    medium: Medium,
    x: jax.Array,
    y: jax.Array,
    angle: jax.Array,
    time: jax.Array,
    *,
    num_steps: int,
    backward: bool,
) -> tuple[Rays, jax.Array]:
    shape, time = x.shape + time.shape, time.ravel()
    launch = jnp.stack([x, y, angle]).reshape(3, -1)
    started = jnp.isfinite(launch).all(axis=0) & medium.contains(*lax.stop_gradient(launch[:2]))
    # A ray that cannot start copies one that can, which keeps NaN out of the derivatives.
    x, y, angle = jnp.where(
        started[None], launch, lax.stop_gradient(launch[:, started.argmax(), None])
    )
    medium = mask_gradient(started.any(), medium)
    start = jnp.stack([x, y, medium(x, y) * jnp.cos(angle), medium(x, y) * jnp.sin(angle)])

    # Even for time 0 a ray takes a step, so that it has a derivative in time.
    known = jnp.isfinite(time)
    time = jnp.where(known, time, 0)
    furthest = jnp.abs(time).max()
    ahead = jnp.where(furthest > 0, jnp.maximum(time.max(), furthest / 100), 1e-3)
    spans = jnp.stack([ahead, jnp.minimum(time.min(), 0)][: 1 + backward])
    start = jnp.tile(start, (1, len(spans)))
    paths = follow(medium, start[..., None], jnp.repeat(spans, len(x)), num_steps, TOLERANCE)

    row = np.arange(len(x))[:, None] + len(x) * (time < 0)[None]
    unsigned = jnp.broadcast_to(jnp.where(time < 0, -time, time)[None], row.shape)
    reached = (unsigned <= paths.edges[row, -1]) & known[None] & started[:, None]
    step, place, _ = locate(paths.edges[row], jnp.where(reached, unsigned, 0))
    state = einsum(
        "rtk,rtfk->frt", chebyshev.polynomials(place, ORDER), series_of(paths, start)[row, step]
    )
    reached &= medium.contains(*lax.stop_gradient(state[:2]))
    error = lax.stop_gradient(paths.error[row, step] / jnp.hypot(*state[2:]))
    fields = jnp.stack([*state[:2], jnp.arctan2(state[3], state[2]), error])
    return Rays(*jnp.where(reached[None], fields, jnp.nan).reshape(4, *shape)), started
