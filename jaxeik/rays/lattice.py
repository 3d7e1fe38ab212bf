"""The packets' width and spacing, chosen from a pilot bundle of rays.

The sum's error, and the depth to which it sees into a shadow, both depend on how much its
integrand changes from one packet to the next. So Gamma is the one under which it changes least.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import Closure, bounded_loop, compiled, compiled_hastily, real
from jaxeik.rays.packets import (
    BUNDLE,
    LEG,
    MAX_LEGS,
    Bundle,
    Lattice,
    Packets,
    advance,
    cross,
    dot,
    launch,
)
from jaxeik.rays.sources import Fan, PointSource

ALIASING = 1e-9  # sought of the trapezoid rule, whose error is exp(-2 pi^2 / spacing^2)
_SPACING = np.pi * np.sqrt(-2 / np.log(ALIASING))  # in packet widths
_SAMPLES = np.linspace(0, 1, 1025)  # of the source's amplitude
_PILOT_STEPS = 48  # along a straight ray; however low the frequency, the sum takes half as many
_STRAGGLERS = 2  # the pilot does not wait for so few rays, which may be on their way to infinity
_ROWS = 64  # of its steps are kept
_NARROWING = 0.7  # Gamma T / n^2 near a point source: less blurs it, more blurs nearby caustics
_SKETCHED, _FAINT = 8, 0.03  # the bundles of a sketch, and the least amplitude that it shows
_STRAYS = 6  # no ray may ask for more than this many times the mean density, as chaotic ones do

# Gamma has three settings: its octave, from n^2 / time, and its growth over the family's length.
# The search moves them by shrinking strides, so that a small change of the source or the medium
# leaves them alone, and a derivative need not know of them.
_MOVES = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
_STRIDES = np.repeat([2, 1, 0.5, 0.25], 3)
_RESTRAINT = np.array([0.002, 0.03, 0.03])  # on their squares, for where nothing is rough
_LOWEST_OCTAVE = -1.0
_LONGEST, _ROUND = -7, -3  # octaves of Gamma along an axis that the rays keep to; above, round
# Wider packets see deeper into shadows. While the relative error is below _AMPLE, an octave of
# Gamma is worth this much of its logarithm.
_WIDENING, _AMPLE = 0.5, 0.012
_ABRUPT = 6  # A'' / A per squared radian of heading; below it, the fan's own shape matters as much
_UNCORRECTED = 0.3  # the share of the amplitude's diffraction that counts as roughness


class Forecast(NamedTuple):
    """What the pilot expects of the sum."""

    steps: jax.Array  # along a typical ray
    level: jax.Array  # a typical |psi|, at k = 1
    loudest: jax.Array  # the source's greatest amplitude
    roughness: jax.Array  # over k, it is about the relative error


def choose_lattice(fan: Fan, absorption: Closure, k: jax.Array) -> tuple[Lattice, Forecast]:
    """The lattice for a vector of k."""

    def leg(given: tuple, state: tuple) -> tuple:
        bundle, packets = advance(*given, state[0])
        return bundle, *_keep_rows(state[1], bundle, packets)

    pilot = _pilot_lattice(fan, k)
    frozen, given = lax.stop_gradient((fan, (fan.medium, absorption, fan.time, pilot)))
    state = leg(given, (launch(frozen, given[-1], np.array(0)), None))
    bundle, rows, _ = bounded_loop(lambda _, state: state[2], leg, given, state, MAX_LEGS)
    return _settle(pilot, bundle, rows, fan.time, k)


@compiled_hastily
def _pilot_lattice(fan: Fan, k: jax.Array) -> Lattice:
    """One bundle over the t where the source is not silent, for rays that are about straight."""
    t0, t1 = fan.interval
    t = t0 + (t1 - t0) * real(_SAMPLES)
    state = fan.source.launch(fan.medium, t).state
    index_squared = dot(state[2:], state[2:]).mean()
    size = jnp.hypot(*lax.stop_gradient(fan.weight(t)).T)
    heard = ~(size < ALIASING * size.max())
    ends = jnp.stack([heard.argmax() - 1, len(t) - heard[::-1].argmax()])
    first, last = t[jnp.clip(ends, 0, len(t) - 1)]
    pairs = lax.stop_gradient(state).reshape(2, 2, -1)
    seam = jnp.abs(pairs[..., 0] - pairs[..., -1]).max(axis=1)
    highest, time = lax.stop_gradient((k.max(), fan.time))
    step = jnp.minimum(jnp.sqrt(time) / _PILOT_STEPS, 4 / jnp.sqrt(highest))
    return Lattice(
        origin=state[:2].mean(axis=1),
        gamma=jnp.full(2, index_squared / fan.time),
        growth=real([0, 0]),
        narrowing=isinstance(fan.source, PointSource) * _NARROWING * index_squared,
        core=1 / highest,
        step=step,
        width=step / BUNDLE,  # the pilot need not fade
        first=first,
        last=last,
        bundles=jnp.ones((), int),
        open_ends=(seam > 1e-4 * jnp.ptp(pairs, axis=2).max(axis=1)).any(),
        abrupt=jnp.array(True),
        horizon=real(0),
    )


@compiled_hastily
def _keep_rows(rows: Packets | None, bundle: Bundle, packets: Packets) -> tuple[Packets, jax.Array]:
    """An even sample of the pairs of successive steps so far, and whether to go on."""
    seen = bundle.steps // LEG * (LEG - 1) + np.arange(1 - LEG, 0)
    scattered = jnp.floor(real(seen) * ((5**0.5 - 1) / 2) % 1 * (seen + 1))
    chosen = jnp.where(seen < _ROWS, seen, scattered)[None] == np.arange(_ROWS)[:, None]
    step, new = chosen.argmax(axis=1), chosen.any(axis=1)

    def pairs(values: jax.Array) -> jax.Array:
        return jnp.stack([values[..., step, :], values[..., step + 1, :]], axis=-3)

    def merge(fresh: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.where(new.reshape((1,) * (old.ndim - 2) + (-1, 1)), fresh, old)

    fresh = jax.tree.map(pairs, packets)
    rows = fresh._replace(whole=jnp.zeros_like(fresh.whole)) if rows is None else rows
    return jax.tree.map(merge, fresh, rows), bundle.alive.sum() > _STRAGGLERS


@compiled
def _settle(
    pilot: Lattice, bundle: Bundle, rows: Packets, time: jax.Array, k: jax.Array
) -> tuple[Lattice, Forecast]:
    frozen, duration, k = lax.stop_gradient((pilot, time, k))
    size = jnp.abs(bundle.amplitude)
    loudest = jnp.where(size.max() == 0, 1, size.max())
    power = jnp.abs(bundle.strength * size / loudest)[None] ** 2
    used, packets = rows.whole.all(axis=0), jax.tree.map(lambda a: a[..., 0, :, :], rows)
    weight = power * dot(packets.ray.momentum, packets.ray.momentum) * packets.tau  # |A|^2 dT dt
    weight = jnp.where(used, weight * jnp.sqrt(packets.ray.time), 0)  # late rays light more area
    weight /= jnp.where(weight.sum() > 0, weight.sum(), 1)

    def mean(values: jax.Array) -> jax.Array:
        return jnp.where(used & jnp.isfinite(values), weight * values, 0).sum()

    # Where all rays run along one axis, as in a duct, packets may be long in that direction.
    momentum = packets.ray.momentum
    normal = jnp.stack([mean(p**2 / dot(momentum, momentum)) for p in momentum[::-1]])
    shape = jnp.maximum(jnp.floor(jnp.log2(normal / normal.max())), _LONGEST)
    shape = jnp.where(shape < _ROUND, shape, 0)

    def with_settings(pilot: Lattice, time: jax.Array, settings: jax.Array) -> Lattice:
        growth = settings[1:] * jnp.sqrt(pilot.gamma / time)
        return pilot._replace(gamma=pilot.gamma * 2 ** (settings[0] + shape), growth=growth)

    turn = cross(bundle.heading[:, :-1], bundle.heading[:, 1:]) / dot(*[bundle.heading[:, 1:]] * 2)
    span = jnp.abs(frozen.last - frozen.first)
    bend = jnp.sqrt(_square(bundle.amplitude_tt).sum() / (size**2).sum())
    abrupt = bend > _ABRUPT * jnp.mean((turn * BUNDLE / span) ** 2)

    def judge(settings: jax.Array) -> tuple[jax.Array, jax.Array]:
        gamma = with_settings(frozen, duration, settings).gamma_at(rows.ray.point)
        diffraction = packets.diffraction(gamma[:, 0]) * bundle.amplitude_tt[None]
        relative = abrupt * _square(diffraction) / size[None] ** 2
        rough = mean(_roughness(rows, gamma)) + _UNCORRECTED * jnp.sqrt(mean(relative))
        return rough, mean(jnp.log2(gamma[0, 0]))

    def improve(settings: jax.Array, stride: jax.Array) -> tuple[jax.Array, jax.Array]:
        trials = settings[None] + stride * real(_MOVES)
        rough, octave = lax.map(judge, trials)
        cost = jnp.log(rough + 1 / duration) + (real(_RESTRAINT)[None] * trials**2).sum(axis=1)
        cost += octave * _WIDENING / (1 + (rough.min() / (_AMPLE * k.min())) ** 2)
        best = jnp.argmin(jnp.where(trials[:, 0] < _LOWEST_OCTAVE, jnp.inf, cost))
        return trials[best], rough[best]

    settings, rough = lax.scan(improve, real(np.zeros(3)), real(_STRIDES))
    gamma = with_settings(frozen, duration, settings).gamma_at(packets.ray.point)
    spacing = _SPACING / jnp.sqrt(k.max())
    step = jnp.minimum(spacing, 2 * jnp.sqrt(duration) / _PILOT_STEPS)
    gap = packets.gap(gamma)
    audible = jnp.maximum(1 - jnp.log(size / loudest) / np.log(ALIASING), 0)  # needs fewer rays
    widest = jnp.where(used, gap * jnp.sqrt(audible)[None], 0).max()
    rays = span * jnp.minimum(widest, _STRAYS * mean(gap)) / spacing
    lattice = with_settings(pilot, time, settings)._replace(
        abrupt=abrupt,
        step=step,
        width=jnp.minimum(1 / jnp.sqrt(k.min()), 16 * step),
        bundles=jnp.ceil(jnp.clip(jnp.nan_to_num(rays) / BUNDLE, 1, 1e6)).astype(int),
    )
    lengths = jnp.where(used, packets.speed(gamma) * packets.tau, 0)
    length = (power * lengths).sum() / power.sum() * jnp.maximum(bundle.steps / _ROWS, 1)
    tube = jnp.abs(packets.determinant(gamma)) / (gamma[0] * gamma[1])
    level = loudest * jnp.sqrt(mean(power / tube)) * 2 * np.pi * BUNDLE / span
    return lattice, Forecast(jnp.nan_to_num(length) / step, level, loudest, rough[-1])


def _roughness(rows: Packets, gamma: jax.Array) -> jax.Array:
    """The squared gradient in s of log sqrt(det), by differences along and across the rays."""
    determinant, scale = rows.determinant(gamma), jnp.sqrt(gamma[:, 0])
    determinant /= jnp.abs(determinant[0, 0, BUNDLE // 2])  # or its square may underflow

    def along(values: jax.Array) -> jax.Array:
        return values[..., 1, :, :] - values[..., 0, :, :]

    def across(values: jax.Array) -> jax.Array:
        change = jnp.diff(values[..., 0, :, :], axis=-1)
        return jnp.concatenate([change, change[..., -1:]], axis=-1)

    a, b = (
        jnp.concatenate([to(rows.ray.point) * scale, to(rows.ray.momentum) / scale])
        for to in (along, across)
    )
    f, g = along(determinant), across(determinant)
    aa, ab, bb = (
        sum(p * q for p, q in zip(*pair, strict=True)) for pair in ((a, a), (a, b), (b, b))
    )
    squared = _square(f) / aa + _square(g - f * ab / aa) / (bb - ab**2 / aa)
    next_is_whole = across(real(rows.whole)) == 0
    return jnp.where(next_is_whole, squared / (4 * _square(determinant[0]) + _square(g)), 0)


def _square(z: jax.Array) -> jax.Array:
    return z.real**2 + z.imag**2


def sketch(fan: Fan, absorption: Closure, k: float) -> tuple[np.ndarray, float]:
    """For a picture, on the host: the caustics, and the share of the power that leaves the medium.

    The caustics have shape (orders, rays, 2), with NaN where a ray is faint or touches none.
    """
    lattice, forecast = jax.tree.map(np.asarray, choose_lattice(fan, absorption, real([k])))
    lattice = lattice._replace(bundles=np.maximum(lattice.bundles, _SKETCHED))
    touches: list[np.ndarray] = []
    power = lost = 0.0
    for number in range(lattice.bundles):
        bundle = launch(fan, lattice, np.array(number))
        legs: list[tuple] = []
        while np.any(bundle.alive) and len(legs) < MAX_LEGS:
            bundle, packets = advance(fan.medium, absorption, fan.time, lattice, bundle)
            legs.append(jax.tree.map(np.asarray, (packets.ray, packets.whole)))
        bundle = jax.tree.map(np.asarray, bundle)
        ray, whole = jax.tree.map(lambda *each: np.concatenate(each, axis=-2), *legs)
        width = cross(ray.momentum, ray.point_t)
        crossed = (width[:-1] * width[1:] < 0) & whole[1:]
        crossed &= np.abs(bundle.amplitude) > _FAINT * forecast.loudest
        for i in range(BUNDLE):
            (step,) = np.nonzero(crossed[:, i])
            share = width[step, i] / (width[step, i] - width[step + 1, i])
            touches.append(
                ((1 - share) * ray.point[:, step, i] + share * ray.point[:, step + 1, i]).T
            )
        each = np.abs(bundle.strength * bundle.amplitude) ** 2
        early = np.where(whole, ray.time, 0).max(axis=0) < 0.98 * float(fan.time)
        power, lost = power + each.sum(), lost + each[bundle.left & early].sum()
    lines = np.full((max(map(len, touches)), len(touches), 2), np.nan)
    for i, points in enumerate(touches):
        lines[: len(points), i] = points
    return lines, lost / (power or 1)
