"""Gaussian packets, strung along the rays of a family at even steps in phase space.

A ray obeys X' = P and P' = grad(n^2) / 2, in a parameter tau that stays regular where n = 0. For
a positive diagonal matrix Gamma and d = r - X, the wave is the integral over t and tau of

    (k / 2 pi) A(t) sqrt(det(Gamma dX + i dP)) exp(i k (T + P.d) - k d.Gamma.d / 2),

where T is the eikonal and dX and dP are the Jacobians in (tau, t). Lengths in phase space are
ds^2 = dX.Gamma.dX + dP.dP / Gamma, so that a packet is 1 / sqrt(k) wide in every direction.

The equation keeps its form under a conformal map, so packets may be bent to follow the medium:
d becomes d + beta d^2 / 2 + ..., in complex numbers, and dP becomes dP - P conj(beta dX).
Vectors have x and y on their first axis.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float, Int

from jaxeik._jax import Closure, at_least, compiled, compiled_hastily, computed_once, confine, real
from jaxeik.media.medium import Medium
from jaxeik.rays.sources import Fan, PointSource

BUNDLE = 64  # rays that are traced together
LEG = 32  # steps that they take at a time
MAX_LEGS = 256

# A ray that is cut off runs on at full strength, so that the wave is whole up to the cut, and
# then fades. In packet widths: where it is at half strength, and how quickly it falls.
_HALF_FADED, _FADING = 7.0, 1.5
_AT_REST = 1e-3  # of n^2 at the source: so slow a ray is turning at n = 0, not leaving the medium
_NEAR = 9.0  # packet widths from a point source, beyond which its packets are narrowed no more
_MOST_GROWTH = 2.5  # of log(Gamma), either way from the source
_HUB = 0.03  # of the way to the centre of the bending: within it, the bending fades
_TIGHT = 0.1  # this share of Gamma follows |beta|^2, so that no packet outgrows its bending

# Dormand and Prince's method of order 5: a row for each stage, then the step's own.
_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)


class Lattice(NamedTuple):
    """Where the packets lie, and how wide they are."""

    origin: Float[Array, "2"]  # the middle of the source
    gamma: Float[Array, "2"]  # there, in units of the index over a length
    growth: Float[Array, "2"]  # the gradient of log(Gamma) there
    # Packets are straight in the integral of (1 + c b z)^(-1 / c) dz, with z from the origin.
    bend: Float[Array, "2"]  # b
    curl: Float[Array, ""]  # c: 1 makes that a logarithm, 0 an exponential and -1 a square
    narrowing: Float[Array, ""]  # see `gamma_near`; 0 for a curve
    core: Float[Array, ""]  # the travel time below which packets narrow no further
    step: Float[Array, ""]  # along a ray, in s
    width: Float[Array, ""]  # of the widest packet, in s
    first: Float[Array, ""]  # the range of t
    last: Float[Array, ""]
    bundles: Int[Array, ""]  # that share it
    open_ends: Bool[Array, ""]  # whether the first and the last ray are edges of the wave
    abrupt: Bool[Array, ""]  # whether the source's amplitude is corrected for its diffraction
    horizon: Float[Array, ""]  # the travel time to which cut rays go on, for the error estimate

    def gamma_at(self, point: Float[Array, "2 *rays"]) -> Float[Array, "2 *rays"]:
        growth = dot(self.growth, point) - dot(self.growth, self.origin)
        factor = jnp.exp(_MOST_GROWTH * jnp.tanh(growth / _MOST_GROWTH))
        factor *= self.stretch_at(point)
        return jnp.stack([self.gamma[0] * factor, self.gamma[1] * factor])

    def beta_at(self, point: Float[Array, "2 *rays"]) -> Float[Array, "2 *rays"]:
        """-b / (1 + c b z)."""
        x, y, excess = self._radial(point)
        radial = 1 + self.curl * x, -self.curl * y
        return -_times(self.bend, radial) / (1 + self.curl * excess)[None]

    def stretch_at(self, point: Float[Array, "2 *rays"]) -> Float[Array, "*rays"]:
        """The factor by which the bend multiplies Gamma."""
        excess = self._radial(point)[2]
        return (1 - _TIGHT) * self.scale_at(point) + _TIGHT / (1 + self.curl * excess)

    def scale_at(self, point: Float[Array, "2 *rays"]) -> Float[Array, "*rays"]:
        """|1 + c b z|^(-2 / c), by which the bend multiplies areas."""
        curl, excess = jnp.where(self.curl == 0, 1e-6, self.curl), self._radial(point)[2]
        return jnp.exp(-at_least(jnp.log1p(curl * excess) / curl, 2 * np.log(_HUB).item()))

    def _radial(self, point: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """b z, and (|1 + c b z|^2 - 1) / c, which is kept from the centre of the bending."""
        x, y = _times(self.bend, [point[i] - self.origin[i] for i in range(2)])
        return x, y, (2 * x + self.curl * (x**2 + y**2)) / (1 + _HUB**2)

    def gamma_near(self, ray: "Ray") -> Float[Array, "2 *rays"]:
        """For points near a point source: packets that are narrower than their way from it."""
        offset = jnp.stack([ray.point[i] - self.origin[i] for i in range(2)])
        remoteness = dot(self.gamma, offset**2) / (_NEAR * self.width) ** 2
        least = self.narrowing / (jnp.abs(ray.time) + self.core) / (1 + remoteness**2)
        return jnp.sqrt(self.gamma_at(ray.point) ** 2 + least[None] ** 2)


class Ray(NamedTuple):
    """What is integrated along the rays."""

    point: jax.Array
    momentum: jax.Array
    point_t: jax.Array  # the derivatives in t
    momentum_t: jax.Array
    point_c: jax.Array  # and in the variable conjugate to t, which moves a point or turns a ray
    momentum_c: jax.Array
    time: jax.Array
    loss: jax.Array  # in nepers
    lag: jax.Array  # the integral of (P^2 - n^2) / 2, which only the steps' errors make


class Bundle(NamedTuple):
    """Neighbouring rays on their way."""

    ray: Ray
    refuge: jax.Array  # the last point that was in the medium
    root: jax.Array  # of the determinant, followed continuously
    overrun: jax.Array  # since the ray was cut off, in packet widths
    left: jax.Array  # whether it has been outside the medium
    alive: jax.Array
    steps: jax.Array
    # The rest stays as it was launched.
    strength: jax.Array  # A dt / 2 pi at k = 1, but for the source's amplitude
    amplitude: jax.Array
    amplitude_tt: jax.Array
    heading: jax.Array  # the momentum
    eikonal: jax.Array
    orientation: jax.Array  # the sign of det dX, just ahead of the source
    direction: jax.Array  # 1, or -1 for the rays that run back from a curve
    rim: jax.Array  # whether the ray is an edge of the wave


class Packets(NamedTuple):
    """A leg of a bundle, in arrays of (steps, rays)."""

    ray: Ray
    force: jax.Array
    root: jax.Array  # of the determinant, for the lattice's Gamma
    tau: jax.Array  # dtau; 0 once a ray has ended
    kept: jax.Array  # 1 until some way past the place where the ray is cut off, then falling to 0
    whole: jax.Array  # whether the ray has yet to be cut off

    def bent(self, lattice: Lattice) -> "Packets":
        """Straight packets, as they would be with this lattice's bend."""
        ray, force = _bent(lattice, self.ray, self.force)
        return self._replace(ray=ray, force=force)

    def determinant(self, gamma: jax.Array) -> jax.Array:
        return _determinant(gamma, self.ray, self.force)

    def diffraction(self, gamma: jax.Array) -> jax.Array:
        """D, for which A + D A'' / k undoes the packets' blur of A and adds the wave's own."""
        partner = self.ray._replace(point_t=self.ray.point_c, momentum_t=self.ray.momentum_c)
        return 0.5j * _determinant(gamma, partner, self.force) / self.determinant(gamma)

    def speed(self, gamma: jax.Array) -> jax.Array:
        """ds/dtau."""
        return _speed(gamma, gamma, self.ray.momentum, self.force)

    def gap(self, gamma: jax.Array) -> jax.Array:
        """The distance in s from one ray to the next, per unit of t."""
        area = jnp.abs(self.determinant(gamma)) / jnp.sqrt(gamma[0] * gamma[1])
        return area / self.speed(gamma)


@compiled_hastily
def launch(fan: Fan, lattice: Lattice, number: jax.Array) -> Bundle:
    """The bundle of this number. Those past `lattice.bundles` run backward."""
    count = lattice.bundles * BUNDLE
    rank = (number % lattice.bundles) * BUNDLE + jnp.arange(BUNDLE)
    spacing = (lattice.last - lattice.first) / count
    t = lattice.first + (real(rank) + 0.5) * spacing
    zero, one = jnp.zeros_like(t), jnp.ones_like(t)
    start, rate = jax.jvp(lambda t: fan.source.launch(fan.medium, t), (t,), (one,))
    point, momentum = start.state[:2], start.state[2:]
    is_point = isinstance(fan.source, PointSource)
    across = cross(momentum, rate.state[2:] if is_point else rate.state[:2])
    normal = jnp.stack([-momentum[1], momentum[0]]) / across[None]
    partner = jnp.zeros_like(normal), normal
    if is_point:  # the source moves across the ray, and |P| follows n
        rise = dot(_force(fan.medium, point, point)[0], normal) / dot(momentum, momentum)
        partner = -normal, -rise[None] * momentum
    weight_tt = jax.jvp(lambda t: jax.jvp(fan.weight, (t,), (one,))[1], (t,), (one,))[1]
    weight_tt = jnp.where(jnp.isfinite(weight_tt) & lattice.abrupt, weight_tt, 0)
    return Bundle(
        ray=Ray(point, momentum, rate.state[:2], rate.state[2:], *partner, zero, zero, zero),
        refuge=point,
        root=one + 0j,  # at the source the principal root is the right one
        overrun=zero,
        left=zero > 0,
        alive=jnp.full(BUNDLE, fan.status == 0),
        steps=jnp.zeros((), int),
        strength=fan.source.strength(fan.medium, t, real(1)) * jnp.abs(spacing) / (2 * np.pi),
        amplitude=lax.complex(*fan.weight(t).T),
        amplitude_tt=lax.complex(*weight_tt.T),
        heading=momentum,
        eikonal=start.eikonal,
        orientation=jnp.sign(across),
        direction=jnp.where(number < lattice.bundles, real(1), real(-1)),
        rim=lattice.open_ends & ((rank == 0) | (rank == count - 1)),
    )


@compiled
def advance(
    medium: Medium, absorption: Closure, time: jax.Array, lattice: Lattice, bundle: Bundle
) -> tuple[Bundle, Packets]:
    """One leg. A ray is cut off at the travel time `time`, or where it leaves the medium."""
    ahead = bundle.direction > 0
    time, horizon = jnp.where(ahead, time, 0), jnp.where(ahead, lattice.horizon, 0)

    def step(now: Bundle, _: None) -> tuple[Bundle, Packets]:
        def rates(ray: Ray) -> tuple[Ray, jax.Array]:
            return _rates(medium, absorption, lattice, now.refuge, ray)

        # The packets lie at the middles of the steps, so the first step is a half.
        length = jnp.where(now.steps == 0, 0.5, 1) * lattice.step * now.alive
        ray, rate, pace = _runge_kutta(rates, now.ray, now.direction * length)
        seen, force = _bent(lattice, ray, rate.momentum / pace[None])
        determinant = _determinant(lattice.gamma_at(ray.point), seen, force) * now.orientation
        root = now.root * jnp.sqrt(determinant / now.root**2)

        inside = medium.contains(*lax.stop_gradient(ray.point))
        moving = dot(ray.momentum, ray.momentum) > _AT_REST * dot(now.heading, now.heading)
        left = now.left | (~inside & moving)
        before, after = jnp.abs(now.ray.time), jnp.abs(ray.time)
        late = confine((after - time) / jnp.where(after > before, after - before, 1), 0, 1)
        overrun = now.overrun + jnp.where(left, 1, late) * length / lattice.width
        overrun = jnp.where(left & inside, 2 * _HALF_FADED, overrun)  # what has left is absorbed
        fading = overrun < 2 * _HALF_FADED
        alive = now.alive & jnp.isfinite(root) & (fading | (after < horizon))

        kept = jnp.where(fading, erfc((overrun - _HALF_FADED) / _FADING) / 2, 0)
        tau = jnp.where(alive, pace * lattice.step, 0)
        packets = Packets(seen, force, root, tau, kept, whole=alive & (overrun == 0))
        refuge = jnp.where(inside[None], ray.point, now.refuge)
        moved = now._replace(ray=ray, refuge=refuge, root=root, overrun=overrun, left=left)
        return moved._replace(alive=alive, steps=now.steps + 1), packets

    bundle, packets = lax.scan(step, bundle, length=LEG)
    return bundle, jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2), packets)


def _rates(
    medium: Medium, absorption: Closure, lattice: Lattice, refuge: jax.Array, ray: Ray
) -> tuple[Ray, jax.Array]:
    """The derivatives in s, and dtau/ds."""
    force, change, (index_squared, place) = jax.linearize(
        lambda point: _force(medium, refuge, point), ray.point, has_aux=True
    )
    force_t, force_c = jax.vmap(change)(jnp.stack([ray.point_t, ray.point_c]))
    speed_squared = dot(ray.momentum, ray.momentum)
    excess = (speed_squared - index_squared) / 2
    in_tau = Ray(
        point=ray.momentum,
        momentum=force,
        point_t=ray.momentum_t,
        momentum_t=force_t,
        point_c=ray.momentum_c,
        momentum_c=force_c,
        time=speed_squared - excess,  # n^2, in the form that errors in the path do not change
        loss=absorption(*place) * jnp.sqrt(jnp.where(speed_squared > 0, speed_squared, 1)),
        lag=excess,
    )
    _, force = _bent(lattice, ray, force)
    pace = 1 / _speed(lattice.gamma_near(ray), lattice.gamma_at(ray.point), ray.momentum, force)
    return jax.tree.map(lambda rate: rate * pace[(None,) * (rate.ndim - 1)], in_tau), pace


def _force(medium: Medium, refuge: jax.Array, point: jax.Array) -> tuple[jax.Array, tuple]:
    """grad(n^2) / 2, n^2 and where they were read. Past the medium's edge n^2 goes on linearly."""
    nearest = confine(point, *medium.box[..., None])
    place = jnp.where(medium.contains(*lax.stop_gradient(nearest))[None], nearest, refuge)
    index, slope_x, slope_y = medium.local(*place)
    force = jnp.stack([index**2 * slope_x, index**2 * slope_y])
    return force, (index**2 + 2 * dot(force, point - place), place)


def _runge_kutta(rates: Callable, ray: Ray, length: jax.Array) -> tuple[Ray, Ray, jax.Array]:
    """The end of a step, and what `rates` gives there. A loop, so the medium is compiled once."""

    def unpack(rows: jax.Array) -> Ray:
        return Ray(*rows[:12].reshape(6, 2, -1), *rows[12:])

    def stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
        slopes, (weights, slot) = carry[0], row
        state = start + length[None] * sum(w * s for w, s in zip(weights, slopes, strict=False))
        rate, pace = rates(unpack(state))
        return (
            lax.dynamic_update_index_in_dim(slopes, jnp.vstack(rate), slot, 0),
            state,
            pace,
        ), None

    start, count = jnp.vstack(ray), len(_STAGES)
    blank = jnp.zeros((count, *start.shape), start.dtype), start, length
    (slopes, state, pace), _ = lax.scan(stage, blank, (real(_STAGES), np.arange(count)))
    return unpack(state), unpack(slopes[-1]), pace


def _bent(lattice: Lattice, ray: Ray, force: jax.Array) -> tuple[Ray, jax.Array]:
    """With the derivatives of P that bent packets see."""
    turn = functools.partial(turning, computed_once(lattice.beta_at(ray.point)), ray.momentum)
    in_t, in_c = ray.momentum_t - turn(ray.point_t), ray.momentum_c - turn(ray.point_c)
    return ray._replace(momentum_t=in_t, momentum_c=in_c), force - turn(ray.momentum)


def turning(beta: jax.Array, momentum: jax.Array, move: jax.Array) -> jax.Array:
    """The change in P over a move, where bent packets see none."""
    return _times(momentum, _conjugate(_times(beta, move)))


def _speed(most: jax.Array, least: jax.Array, momentum: jax.Array, force: jax.Array) -> jax.Array:
    """A bound on ds/dtau for any Gamma in a range."""
    return jnp.sqrt(dot(most * momentum, momentum) + dot(force / least, force))


def _determinant(gamma: jax.Array, ray: Ray, force: jax.Array) -> jax.Array:
    along = lax.complex(gamma * ray.momentum, force)
    return cross(along, lax.complex(gamma * ray.point_t, ray.momentum_t))


def _times(a: Any, b: Any) -> jax.Array:
    """Of vectors as complex numbers."""
    return jnp.stack([a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]])


def _conjugate(a: jax.Array) -> jax.Array:
    return jnp.stack([a[0], -a[1]])


def cross(a: jax.Array, b: jax.Array) -> jax.Array:
    return a[0] * b[1] - a[1] * b[0]


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    return a[0] * b[0] + a[1] * b[1]
