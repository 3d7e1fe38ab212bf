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
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxeik._jax import Closure, any_member, branches, computed_once, epsilon, in_blocks, real
from jaxeik._jax.complexify import along_paths
from jaxeik.caustic.table import Frame
from jaxeik.methods.base import Method
from jaxeik.methods.displacement import ACROSS_ON_CAUSTIC
from jaxeik.numerics import roots
from jaxeik.numerics.chebyshev import ClenshawCurtis

BLOCK = 256  # rays traced at once, which bounds the memory of a gradient too
ON_CAUSTIC = 1j * ACROSS_ON_CAUSTIC
_MAX_NEWTON_STEPS = 8  # a sound root takes two or three
_MAX_SWEEPS = 14  # of Picard's iteration; each gains about a digit
_MIN_SWEEPS = 3  # from a straight ray, so that derivatives settle even where n is flat
_SETTLED = 0.75  # of the digits; the next sweep would change far less
_CURVING = 30  # a generous bound on a Newton step's error over its square
_ROUNDINGS = 3  # that reach the end of a ray
_MAX_SURPRISE = 0.5  # in steps of the march; a root further from its forecast may be another

Reals = Float[Array, " nodes"]
Complexes = Complex[Array, " nodes"]
Paths = Complex[Array, "2 points nodes"]


class Scene(eqx.Module):
    """What all rays share."""

    curve: Closure
    index: Closure | None  # None if it is uniform
    side: Float[Array, ""]
    rule: ClenshawCurtis = eqx.field(static=True)


class Node(NamedTuple):
    """Nodes to aim for. A ray is about one `length` long, and is measured in that unit."""

    foot: Frame  # the caustic at the node's u
    span: Reals  # s = foot.t + span * launch
    length: Reals
    chi: Reals  # (3 curvature v)^(1/3): the imaginary angle of grad w, to leading order
    share: Reals  # the node's chi^2 over this one's; under 1 where a deeper point stands in


class Aim(NamedTuple):
    """The unknowns of some rays. NaN in `launch` skips a node."""

    launch: Complexes  # i on the caustic
    rate: Complexes  # dz_1 / d(launch), over chi; -1 on the caustic
    bend: Paths  # the change in z' along the ray; it has no points in a uniform medium


class Landing(NamedTuple):
    """Where rays end. Lengths are in the units of the scaled displacement."""

    launch: Complexes  # the guess, where no ray is `found`
    offset: Complexes  # along + i across
    error: Reals
    stride: Reals  # v |dz/dv|
    heading: Reals  # positive until grad u has turned by a right angle
    found: Bool[Array, " nodes"]


class _RayEnd(NamedTuple):
    z: Complex[Array, "2 nodes"]
    velocity: Complex[Array, "2 nodes"]
    error: Float[Array, "2 nodes"]


def straight(scene: Scene, launch: Complexes, rate: Complexes) -> Aim:
    """An aim that knows nothing yet of the rays' bending."""
    points = 0 if scene.index is None else scene.rule.size
    return Aim(launch, rate, jnp.zeros((2, points, len(launch)), launch.dtype))


def find_rays(scene: Scene, node: Node, guess: Aim, steps: Array) -> tuple[Aim, Landing]:
    """Newton's method, `steps` steps down a march. Secants take a third of the time of slopes."""
    chi, share = node.chi, node.share
    tolerance = jnp.sqrt(epsilon() / jnp.minimum(chi, 1))  # a landing is off by chi step^2

    def improve(state: Any) -> tuple[Any, Array]:
        aim, last_step, last = state
        end, bend = _shoot(scene, node, aim.launch, aim.bend)
        secant = (end.z[1] - last.z[1]) / (chi * last_step)
        clear = jnp.abs(last_step) * jnp.maximum(jnp.abs(aim.rate), 1) > tolerance  # of rounding
        rate = jnp.where(clear, secant, aim.rate)
        miss = _land(node, end)[1] / chi
        # The rate is about z_1' in size. One that is guessed too large must not hide a miss.
        moving = jnp.abs(miss) > tolerance * jnp.minimum(jnp.abs(rate), jnp.abs(end.velocity[1]))
        return (Aim(aim.launch + miss / rate, rate, bend), miss / rate, end), ~moving

    zero = jnp.zeros((2, len(chi)), guess.launch.dtype)
    start = guess, zero[0], _RayEnd(zero, zero, zero.real)
    aim, step, end = roots.iterate(improve, start, _MAX_NEWTON_STEPS)

    (offset, slide), (slow, fast) = _land(node, end), jnp.abs(end.velocity)
    damping = jnp.where(slow < fast, slow / fast, jnp.nan)  # exp(-2 chi); 1 at a fold
    unsettled = damping * jnp.abs(slide) * jnp.minimum(_CURVING * jnp.abs(step), 1)
    error = (end.error[0] + damping * end.error[1]) / (1 - damping) + unsettled
    excess = jnp.abs(offset - ON_CAUSTIC)  # a deeper point leaves out about its square
    error = share * _scale(node) * error + (1 - share) * excess * jnp.minimum(3 * excess / share, 1)
    stride = _scale(node) * chi**2 / 3 * 2 / (1 / slow - 1 / fast)  # v / |grad v|
    found = jnp.abs(aim.launch - guess.launch) * steps <= _MAX_SURPRISE * jnp.abs(aim.launch)
    found &= error <= Method.tolerance * jnp.abs(offset)
    launch = jnp.where(found, aim.launch, guess.launch)
    landing = Landing(launch, offset, error, stride, end.velocity[0].real, found)
    return aim._replace(launch=jnp.where(found, launch, jnp.nan)), landing


@jax.custom_jvp
def with_derivatives(scene: Scene, node: Node, launch: Complexes, offset: Complexes) -> Complexes:
    """The `offset` of rays that land, with the derivatives that this implies."""
    return offset


@with_derivatives.defjvp
def _offset_jvp(primals: Any, tangents: Any) -> Any:
    # An offset is stationary in `launch`, so only second derivatives need the root's own.
    [launch] = roots.implicit(lambda *at: _retrace(*at)[1:], primals[:2], primals[2:3], True)
    shift = jax.jvp(lambda given: _retrace(given, launch)[0], (primals[:2],), (tangents[:2],))[1]
    return with_derivatives(*primals), shift


def _retrace(given: tuple[Scene, Node], launch: Complexes) -> tuple[Complexes, Complexes]:
    def land(node: Node, launch: Complexes) -> tuple[Complexes, Complexes]:
        return _land(node, _shoot(given[0], node, launch)[0])

    return in_blocks(land, given[1], launch, size=BLOCK)


def _land(node: Node, end: _RayEnd) -> tuple[Complexes, Complexes]:
    """Where the wavefront's tangent meets the real plane, and the change in z_1 to get there."""
    ratio = end.velocity[0] / end.velocity[1]
    gap = end.z[0] - end.z[1].conj()
    slide = (gap.conj() - ratio.conj() * gap) * (1 / (1 - (ratio * ratio.conj()).real))
    offset = (end.z[0] - ratio * slide) * _scale(node)
    # Where the aim was deeper, the excess over the leading term shrinks with sigma^2.
    return offset - (1 - node.share) * (offset - ON_CAUSTIC), slide


def _scale(node: Node) -> Reals:
    """From a node's unit of length to that of the scaled displacement."""
    return 2 * ACROSS_ON_CAUSTIC / node.chi


def _shoot(scene: Scene, node: Node, launch: Complexes, bend: Any = None) -> tuple[_RayEnd, Paths]:
    """Go along the caustic to s, and then along the ray. `bend` is a guess, and is improved."""
    rule, t = scene.rule, node.foot.t[None] + scene.rule.nodes * (node.span * launch)[None]
    # Integrating the velocity, in place of subtracting positions, loses nothing to a far origin.
    slope = jax.jvp(lambda t: along_paths(scene.curve, t), (t,), (jnp.ones_like(t),))[1]
    velocity = _to_null(scene.side, node, slope[..., 0], slope[..., 1], node.span / node.length)
    pace = jax.vmap(branches.sqrt, axis_name=branches.PATH)(velocity[0] * velocity[1])
    if scene.index is not None:
        approach = rule.running(velocity) * launch[None, None]
        index = along_paths(scene.index, *_to_plane(scene, node, approach))
        pace *= computed_once(index * (1 / node.foot.index)[None])

    time = 1j * node.chi**2 / 3 - launch * rule.total(pace)
    direction = velocity[:, -1] / pace[None, -1]
    if scene.index is None:
        z = launch[None] * rule.total(velocity) + direction * time[None]
        end = _RayEnd(z, direction, jnp.zeros_like(z.real))
    else:
        end, bend = _trace(scene, node, approach, direction[:, None], time[None, None], bend)
    missed = rule.error(velocity - end.velocity[:, None] * pace[None])
    rounding = _ROUNDINGS * epsilon() * jnp.abs(end.velocity).sum(axis=0)[None]
    return end._replace(error=end.error + (missed + rounding) * jnp.abs(launch)[None]), bend


def _trace(scene: Scene, node: Node, approach: Paths, first: Array, time: Array, bend: Any) -> Any:
    """Follow rays from the end of `approach` by Picard's iteration, from their `first` velocity."""
    assert scene.index is not None
    rule, index_at = scene.rule, functools.partial(along_paths, scene.index)
    lead = approach[:, :-1:4]  # enough of the way from the real point to keep n on its branch
    slowness, tolerance = _reciprocal(first), epsilon() ** _SETTLED * jnp.abs(first[:, 0])

    def sweep(state: Any) -> tuple[Any, Array]:
        run = rule.running(state[0])
        path = jnp.concatenate([lead, approach[:, -1:] + time * run], axis=1)
        index, backward = jax.vjp(index_at, *_to_plane(scene, node, path))
        slope_x, slope_y = (part[-rule.size :] for part in backward(_reciprocal(index)))
        pull = _to_null(-scene.side, node, slope_x, slope_y, node.length)  # 2 d(log n) / dz_k
        velocity = _reciprocal(slowness + time * rule.running(pull))
        change = jnp.abs(lax.stop_gradient(rule.total(velocity) - run[:, -1]))
        return (velocity, change), ~(change > tolerance)

    def sweep_or_rest(state: Any, count: Any) -> tuple[Any, None]:
        busy = any_member((count < _MIN_SWEEPS) | jnp.any(state[1] > tolerance))
        return lax.cond(busy, lambda: sweep(state)[0], lambda: state), None

    if bend is None:  # for derivatives, which need a loop of fixed length
        start = jnp.broadcast_to(first, approach.shape), lax.stop_gradient(tolerance)
        velocity, change = lax.scan(sweep_or_rest, start, np.arange(_MAX_SWEEPS))[0]
    else:
        velocity, change = roots.iterate(sweep, (first + bend, tolerance), _MAX_SWEEPS)
    z = approach[:, -1] + time[0] * rule.total(velocity)
    error = (rule.error(velocity) + change) * jnp.abs(time[0])
    return _RayEnd(z, velocity[:, -1], error), velocity - first


def _to_null(side: Array, node: Node, x: Array, y: Array, scale: Reals) -> Paths:
    """The null components of vectors, times `scale`."""
    cos, sin = (scale * node.foot.tangent_x)[None], (scale * node.foot.tangent_y)[None]
    along, across = cos * x + sin * y, 1j * side * (cos * y - sin * x)
    # Not jnp.stack: XLA would fuse the whole formula into it, and run it ten times slower.
    return along[None] + real(np.array([1, -1])[:, None, None]) * across[None]


def _to_plane(scene: Scene, node: Node, z: Paths) -> tuple[Array, Array]:
    x, y, cos, sin = (field[None] for field in node.foot[:4])
    half = node.length[None] / 2
    along, left = half * (z[0] + z[1]), -1j * scene.side * half * (z[0] - z[1])
    return x + cos * along - sin * left, y + sin * along + cos * left


def _reciprocal(z: Array) -> Array:
    """For values of moderate size. XLA's own division guards its range, at thrice the cost."""
    return z.conj() * (1 / (z.real**2 + z.imag**2))
