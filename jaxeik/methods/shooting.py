"""Shoot complex rays from a caustic, and aim them so that they end at real points.

The ray for w = u + iv leaves the caustic along its tangent at a complex parameter s, and runs for
the complex time w - gamma(s), where gamma is the travel time along the caustic. Newton's method
finds the s whose ray ends at a real point.

Lengths are measured from the caustic's point at u, along it and across it into the shadow. In the
null coordinates z = (along + i across, along - i across) the ray equations are just

    d(1 / z_k') / d(time) = 2 d(log n) / dz_k,

and a point is real when z_0 = conj z_1. Arrays of nodes have one axis, the last.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik.numerics import branches
from jaxeik.numerics.complexify import along_paths
from jaxeik.numerics.lifting import Lifted
from jaxeik.numerics.segments import Rule
from jaxeik.numerics.transforms import epsilon

_MAX_NEWTON_STEPS = 6
_SWEEPS = 3, 14  # of Picard's iteration; the first three carry derivatives even if n is flat


class Scene(eqx.Module):
    """What all rays share."""

    curve: Lifted
    index: Lifted | None  # None if it is uniform
    side: jax.Array
    rule: Rule = eqx.field(static=True)


class Target(NamedTuple):
    """Nodes to aim for. Each has its own units, in which its ray has a length of about one."""

    x: jax.Array
    y: jax.Array
    tangent_x: jax.Array
    tangent_y: jax.Array
    index: jax.Array
    t: jax.Array
    span: jax.Array  # the unit of t: s = t + span * launch
    length: jax.Array  # the unit of length; times `index`, the unit of time
    depth: jax.Array  # v


class Hit(NamedTuple):
    """The aimed rays. Those that failed hold NaN."""

    launch: jax.Array
    point: jax.Array  # along + i across
    error: jax.Array
    heading: jax.Array  # z_0' at the end; its angle is how far grad u has turned


class _Ray(NamedTuple):
    """The end of a ray. Each field has the two null coordinates on its first axis."""

    end: jax.Array
    velocity: jax.Array
    error: jax.Array


def aim(scene: Scene, target: Target, guess: jax.Array) -> Hit:
    """Newton's method from a guess of `launch`, which is NaN to skip a node. No derivatives."""
    tolerance = epsilon() ** 0.4

    def improve(state: tuple[Any, Hit, jax.Array]) -> tuple[Any, Hit, jax.Array]:
        count, (launch, *_), _ = state
        ray, rate = _shoot_with_rate(scene, target, launch)
        point, slide = _land(ray.end, ray.velocity)
        change = slide / rate
        # The landing is exact to first order in the step that is still to be taken.
        unsettled = jnp.abs(ray.end[0] - point) * jnp.minimum(30 * jnp.abs(change), 1)
        damping = jnp.abs(ray.velocity[0] / ray.velocity[1])  # exp(-2 chi); 1 at a fold
        error = (ray.error[0] + damping * ray.error[1]) / (1 - damping) + unsettled
        error = jnp.where(damping < 1, error, jnp.nan)
        return count + 1, Hit(launch + change, point, error, ray.velocity[0]), jnp.abs(change)

    def unfinished(state: tuple[Any, Hit, jax.Array]) -> jax.Array:
        return (state[0] < _MAX_NEWTON_STEPS) & jnp.any(state[2] > tolerance)

    one = jnp.ones_like(guess.real)
    return lax.while_loop(unfinished, improve, (0, Hit(guess, guess, one, guess), one))[1]


@jax.custom_jvp
def implicit(
    scene: Scene, target: Target, launch: jax.Array, point: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The `launch` and `point` of sound hits, with the derivatives that their equation implies."""
    return launch, point


@implicit.defjvp
def _implicit_jvp(primals: Any, tangents: Any) -> Any:
    launch, point = implicit(*primals)
    ray, drift = jax.jvp(lambda *given: _shoot(*given, launch), primals[:2], tangents[:2])
    shift, slide = _land(drift.end, ray.velocity)
    # Only second derivatives use the change in `launch`; otherwise its cost is compiled away.
    return (launch, point), (slide / _shoot_with_rate(*primals[:2], launch)[1], shift)


def _land(end: jax.Array, velocity: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Where the wavefront's tangent meets the real plane, and the change in z_1 to get there."""
    ratio = velocity[0] / velocity[1]
    gap = end[0] - end[1].conj()
    slide = (gap.conj() - ratio.conj() * gap) * (1 / (1 - (ratio * ratio.conj()).real))
    return end[0] - ratio * slide, slide


def _shoot_with_rate(scene: Scene, target: Target, launch: jax.Array) -> tuple[_Ray, jax.Array]:
    """The rays, and the derivative of z_1 by `launch`."""
    ray, rate = jax.jvp(lambda s: _shoot(scene, target, s), (launch,), (jnp.ones_like(launch),))
    return ray, rate.end[1]


def _shoot(scene: Scene, target: Target, launch: jax.Array) -> _Ray:
    rule = scene.rule
    t = target.t[None] + rule.nodes * (target.span * launch)[None]
    # Integrating the velocity, in place of subtracting positions, loses nothing to a far origin.
    slope = jax.jvp(lambda t: along_paths(scene.curve, t), (t,), (jnp.ones_like(t),))[1]
    scale = (target.span / target.length)[None]
    velocity = _to_null(scene, target, slope[..., 0] * scale, slope[..., 1] * scale)
    pace = jax.vmap(branches.sqrt, axis_name=branches.PATH)(velocity[0] * velocity[1])
    if scene.index is not None:
        approach = rule.running(velocity) * launch[None, None]
        index = along_paths(scene.index, *_to_plane(scene, target, approach))
        pace *= index * (1 / target.index)[None]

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
        return velocity, pull, jnp.abs(lax.stop_gradient(rule.total(velocity - before)))

    def step(state: tuple[jax.Array, ...], count: jax.Array) -> tuple[Any, None]:
        needed = (count < _SWEEPS[0]) | jnp.any(state[2] > tolerance * size)
        return lax.cond(needed, sweep, lambda state: state, state), None

    size = jnp.abs(lax.stop_gradient(direction))
    straight = jnp.broadcast_to(direction[:, None], approach.shape)
    velocity, pull, change = lax.scan(step, (straight, straight, size), np.arange(_SWEEPS[1]))[0]
    duration = jnp.abs(lax.stop_gradient(time[0]))
    error = rule.error(velocity) + rule.error(pull) * duration * size**2 + change
    return _Ray(start[:, 0] + time[0] * rule.total(velocity), velocity[:, -1], error * duration)


def _pull(scene: Scene, target: Target, path: jax.Array) -> jax.Array:
    """2 d(log n) / dz_k along paths."""
    assert scene.index is not None
    source = scene.index
    index, backward = jax.vjp(lambda *at: along_paths(source, *at), *_to_plane(scene, target, path))
    return _to_null(scene, target, *backward(target.length[None] * _reciprocal(index)))[::-1]


def _to_null(scene: Scene, target: Target, x: jax.Array, y: jax.Array) -> jax.Array:
    """The null components of vectors."""
    cos, sin = target.tangent_x[None], target.tangent_y[None]
    along, across = cos * x + sin * y, 1j * scene.side * (cos * y - sin * x)
    return jnp.stack([along + across, along - across])


def _to_plane(scene: Scene, target: Target, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    cos, sin = ((target.length / 2 * part)[None] for part in (target.tangent_x, target.tangent_y))
    along, left = z[0] + z[1], -1j * scene.side * (z[0] - z[1])
    return target.x[None] + cos * along - sin * left, target.y[None] + sin * along + cos * left


def _reciprocal(z: jax.Array) -> jax.Array:
    """For values of moderate size. XLA's own division guards its range, at thrice the cost."""
    return z.conj() * (1 / (z.real**2 + z.imag**2))
