"""Shoot complex rays from a caustic, and aim them so that they end at real points.

The ray for w = u + iv leaves the caustic along its tangent at a complex parameter s, and runs for
the complex time w - gamma(s), where gamma is the travel time along the caustic. Newton's method
finds the s whose ray ends at a real point.

Lengths are measured from the caustic's point at u, along it and across it into the shadow. In the
null coordinates z = (along + i across, along - i across) the ray equations are just

    d(1 / z_k') / d(time) = 2 d(log n) / dz_k,

and a point is real when z_0 = conj z_1. Arrays of nodes have one axis, the last.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import Closure, any_member, branches, epsilon, real
from jaxeik._jax.complexify import along_paths
from jaxeik.numerics.chebyshev import ClenshawCurtis

_BLOCK = 256  # rays traced at once, which bounds the memory of a gradient too
_MAX_NEWTON_STEPS = 8
_SWEEPS = 3, 14  # of Picard's iteration; the first three carry derivatives even if n is flat


class Scene(eqx.Module):
    """What all rays share."""

    curve: Closure
    index: Closure | None  # None if it is uniform
    side: jax.Array
    rule: ClenshawCurtis = eqx.field(static=True)


class Target(NamedTuple):
    """Nodes to aim for. Each has its own units, in which its ray has a length of about one."""

    x: jax.Array
    y: jax.Array
    tangent_x: jax.Array
    tangent_y: jax.Array
    foot_index: jax.Array
    t: jax.Array
    span: jax.Array  # the unit of t: s = t + span * launch
    length: jax.Array  # the unit of length; times `foot_index`, the unit of time
    depth: jax.Array  # v


class Hit(NamedTuple):
    """The aimed rays. Those that failed hold NaN."""

    launch: jax.Array
    rate: jax.Array  # dz_1 / d(launch), over chi; -1 on the caustic
    point: jax.Array  # along + i across
    error: jax.Array
    heading: jax.Array  # z_0' at the end; its angle is how far grad u has turned


class _Ray(NamedTuple):
    """The end of a ray. Each field has the two null coordinates on its first axis."""

    end: jax.Array
    velocity: jax.Array
    error: jax.Array


def aim(scene: Scene, target: Target, guess: jax.Array, rate: jax.Array) -> Hit:
    """Newton's method from guesses of `launch` and `rate`; NaN skips a node. No derivatives.

    The rate is refreshed by secants, which take a third of the time of exact derivatives.
    """
    tolerance = epsilon() ** 0.4
    chi = jnp.sqrt(3 * target.depth)

    def improve(state: Any) -> Any:
        count, hit, last_step, last_end = state
        ray = _shoot(scene, target, hit.launch)
        fresh = (count > 0) & (jnp.abs(last_step) > tolerance)
        rate = jnp.where(fresh, (ray.end[1] - last_end) / (chi * last_step), hit.rate)
        point, slide = _land(ray.end, ray.velocity)
        step = slide / (chi * rate)
        # The landing is exact to first order in the step that is still to be taken.
        unsettled = jnp.abs(ray.end[0] - point) * jnp.minimum(30 * jnp.abs(step), 1)
        damping = jnp.abs(ray.velocity[0] / ray.velocity[1])  # exp(-2 chi); 1 at a fold
        error = (ray.error[0] + damping * ray.error[1]) / (1 - damping) + unsettled
        error = jnp.where(damping < 1, error, jnp.nan)
        hit = Hit(hit.launch + step, rate, point, error, ray.velocity[0])
        return count + 1, hit, step, ray.end[1]

    def unfinished(state: Any) -> jax.Array:
        return (state[0] < _MAX_NEWTON_STEPS) & jnp.any(jnp.abs(state[2]) > tolerance)

    one = jnp.ones_like(guess)
    return lax.while_loop(unfinished, improve, (0, Hit(guess, rate, one, chi, one), one, one))[1]


@jax.custom_jvp
def implicit(
    scene: Scene, target: Target, launch: jax.Array, point: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The `launch` and `point` of sound hits, with the derivatives that their equation implies."""
    return launch, point


@implicit.defjvp
def _implicit_jvp(primals: Any, tangents: Any) -> Any:
    # The loops are inside the rule: within a loop, JAX drops a custom derivative after one use.
    (scene, target), (launch, point) = primals[:2], implicit(*primals)

    @jax.checkpoint
    def drift(target: Target, change: Target, launch: jax.Array) -> tuple[jax.Array, jax.Array]:
        shoot = functools.partial(_shoot, launch=launch)
        ray, moved = jax.jvp(shoot, (scene, target), (tangents[0], change))
        return _land(moved.end, ray.velocity)

    def rate(target: Target, launch: jax.Array) -> jax.Array:
        one = jnp.ones_like(launch)
        return jax.jvp(lambda launch: _shoot(scene, target, launch).end[1], (launch,), (one,))[1]

    shift, slide = in_blocks(drift, target, tangents[1], launch)
    # Only second derivatives use the change in `launch`; otherwise its cost is compiled away.
    return (launch, point), (slide / in_blocks(rate, target, launch), shift)


def in_blocks(function: Callable[..., Any], *arrays: Any) -> Any:
    """Apply a function of vectors of nodes to arrays of any one shape, a block at a time."""
    shape = jax.tree.leaves(arrays)[0].shape
    count = int(np.prod(shape))

    def split(array: jax.Array) -> jax.Array:
        return jnp.pad(array.ravel(), (0, -count % _BLOCK), "edge").reshape(-1, _BLOCK)

    results = lax.map(lambda block: function(*block), jax.tree.map(split, arrays))
    return jax.tree.map(lambda array: array.ravel()[:count].reshape(shape), results)


def _land(end: jax.Array, velocity: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Where the wavefront's tangent meets the real plane, and the change in z_1 to get there."""
    ratio = velocity[0] / velocity[1]
    gap = end[0] - end[1].conj()
    slide = (gap.conj() - ratio.conj() * gap) * (1 / (1 - (ratio * ratio.conj()).real))
    return end[0] - ratio * slide, slide


def _shoot(scene: Scene, target: Target, launch: jax.Array) -> _Ray:
    rule = scene.rule
    t = target.t[None] + rule.nodes * (target.span * launch)[None]
    # Integrating the velocity, in place of subtracting positions, loses nothing to a far origin.
    slope = jax.jvp(lambda t: along_paths(scene.curve, t), (t,), (jnp.ones_like(t),))[1]
    scale = (target.span / target.length)[None]
    velocity = _to_null(scene.side, target, slope[..., 0] * scale, slope[..., 1] * scale)
    pace = jax.vmap(branches.sqrt, axis_name=branches.PATH)(velocity[0] * velocity[1])
    if scene.index is not None:
        approach = rule.running(velocity) * launch[None, None]
        index = along_paths(scene.index, *_to_plane(scene, target, approach))
        pace *= index * (1 / target.foot_index)[None]

    time = 1j * target.depth - launch * rule.total(pace)
    start, direction = launch[None] * rule.total(velocity), velocity[:, -1] / pace[None, -1]
    if scene.index is None:
        ray = _Ray(start + direction * time[None], direction, jnp.zeros_like(start.real))
    else:
        ray = _trace(scene, target, approach, direction, time)
    missed = rule.error(velocity - ray.velocity[:, None] * pace[None])
    rounding = 3 * epsilon() * jnp.abs(lax.stop_gradient(ray.velocity)).sum(axis=0)[None]
    return ray._replace(
        error=ray.error + (missed + rounding) * jnp.abs(lax.stop_gradient(launch))[None]
    )


def _trace(
    scene: Scene, target: Target, approach: jax.Array, direction: jax.Array, time: jax.Array
) -> _Ray:
    """Follow rays from the end of `approach` by Picard's iteration, at all the nodes at once."""
    rule, start, time = scene.rule, approach[:, -1:], time[None, None]
    lead = approach[:, :-1:4]  # enough of the way from the real point to keep n on its branch
    slowness = _reciprocal(direction)[:, None]
    tolerance = epsilon() ** 0.7

    def sweep(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        before = state[0]
        path = jnp.concatenate([lead, start + time * rule.running(before)], axis=1)
        pull = _pull(scene, target, path)[:, -rule.size :]
        velocity = _reciprocal(slowness + time * rule.running(pull))
        return velocity, jnp.abs(lax.stop_gradient(rule.total(velocity - before)))

    def step(state: Any, count: Any) -> tuple[Any, None]:
        needed = (count < _SWEEPS[0]) | jnp.any(state[1] > tolerance * size)
        return lax.cond(any_member(needed), sweep, lambda state: state, state), None

    size = jnp.abs(lax.stop_gradient(direction))
    straight = jnp.broadcast_to(direction[:, None], approach.shape)
    velocity, change = lax.scan(step, (straight, size), np.arange(_SWEEPS[1]))[0]
    error = (rule.error(velocity) + change) * jnp.abs(lax.stop_gradient(time[0]))
    return _Ray(start[:, 0] + time[0] * rule.total(velocity), velocity[:, -1], error)


def _pull(scene: Scene, target: Target, path: jax.Array) -> jax.Array:
    """2 d(log n) / dz_k along paths."""
    assert scene.index is not None
    source = scene.index
    index, backward = jax.vjp(lambda *at: along_paths(source, *at), *_to_plane(scene, target, path))
    slope = backward(target.length[None] * _reciprocal(index))
    return _to_null(-scene.side, target, *slope)


def _to_null(side: jax.Array, target: Target, x: jax.Array, y: jax.Array) -> jax.Array:
    """The null components of vectors."""
    cos, sin = target.tangent_x[None], target.tangent_y[None]
    along, across = cos * x + sin * y, 1j * side * (cos * y - sin * x)
    # Not jnp.stack: XLA would fuse the whole formula into it, and run it ten times slower.
    return along[None] + real(np.array([1, -1])[:, None, None]) * across[None]


def _to_plane(scene: Scene, target: Target, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    cos, sin = ((target.length / 2 * part)[None] for part in (target.tangent_x, target.tangent_y))
    along, left = z[0] + z[1], -1j * scene.side * (z[0] - z[1])
    return target.x[None] + cos * along - sin * left, target.y[None] + sin * along + cos * left


def _reciprocal(z: jax.Array) -> jax.Array:
    """For values of moderate size. XLA's own division guards its range, at thrice the cost."""
    return z.conj() * (1 / (z.real**2 + z.imag**2))
