"""The packets' shape and spacing, chosen from a pilot bundle of rays.

The sum's error, and the depth to which it sees into a shadow, depend on how much its integrand
changes from one packet to the next, and the medium across one. The shape makes both small.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import (
    Closure,
    bounded_loop,
    compiled,
    compiled_hastily,
    real,
    select,
)
from jaxeik.rays import roughness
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
from jaxeik.rays.roughness import square
from jaxeik.rays.sources import Fan, PointSource

ALIASING = 1e-9  # sought of the trapezoid rule, whose error is exp(-2 pi^2 / spacing^2)
_SPACING = np.pi * np.sqrt(-2 / np.log(ALIASING))  # in packet widths
_SAMPLES = np.linspace(0, 1, 1025)  # of the source's amplitude
_PILOT_STEPS = 48  # along a straight ray; however low the frequency, the sum takes half as many
_STRAGGLERS = 2  # the pilot does not wait for so few rays, which may be on their way to infinity
_ROWS = 64  # of its steps are kept
_NARROWING = 0.7  # Gamma T / n^2 near a point source: less blurs it, more blurs nearby caustics
_STRAYS = 6  # no ray may ask for more than this many times the mean density, as chaotic ones do

# A shape has six settings: Gamma's octave, from n^2 / time, its growth and the bend over the
# family's length, and the curl less 1. The search moves them by shrinking strides, so that a small
# change of the source or the medium leaves them alone, and a derivative need not know of them.
_STRAIGHT_STEPS = np.kron(np.kron([2, 1, 0.5, 0.25], [1, -1] * 2)[:, None], np.eye(3, 6))
# A bend makes Gamma grow too, which the first two of these moves mostly undo.
_BENT_MOVES = np.vstack([[0, 1.5, 0, 1, 0, 0], [0, 0, -1.5, 0, 1, 0], np.diag([1, 1, 1, 1, 1, 2])])
_BENT_STEPS = np.kron(np.kron(0.5 ** np.arange(1, 5), [1, -1] * 3)[:, None], _BENT_MOVES)
# A search can get stuck, so a second one starts from narrow packets and from a square.
_STARTS = np.array([[0, 0, 0, 0, 0, 0], [3, 0, 0, 0, 0, -2]])
# On their squares, where all is smooth. Growth that the bend does not explain spoils shadows.
_RESTRAINT = np.array([0.002, 0.15, 0.15, 0.003, 0.003, 0.01])
# Bent packets cost more to add up. They are tried above this roughness over k, and kept if
# they lower its logarithm by this much.
_TOO_ROUGH, _WORTH_BENDING = 0.004, 0.03
# Nor do they help unless n^2 is this curved, in sqrt(laplace n^2) / Gamma, or if they leave more
# detail than this and half of what straight packets see.
_CURVED, _PLAIN = 0.1, 2.0
_MORE_PACKETS = 1.2  # than straight ones; a bend that follows the medium needs fewer
_MOST_BENT = 1 / 30  # b^2 / (k Gamma): a packet must not reach round the centre of the bending
# Shadows are seen from the packets beside a caustic, where a ray tube has shrunk to this share of
# its usual width. The others have this weight.
_PINCHED, _ELSEWHERE = 0.2, 0.1
_LOWEST_OCTAVE = -1.0
_LONGEST, _ROUND = -7, -4  # octaves of Gamma along an axis that the rays keep to; above, round
# Wider packets see deeper into shadows. While the relative error is below _AMPLE, an octave of
# Gamma is worth this much of its logarithm.
_WIDENING, _AMPLE = 0.5, 0.012
_ABRUPT = 6  # A'' / A per squared radian of heading; below it, the fan's own shape matters as much
# A packet's relative error is this share of |laplace^2 n^2| tau / (k Gamma^2), and at most 1.
# Here tau = time / n^2 is a whole ray's, which is 1 over the pilot's Gamma.
_MISSED = 0.025
_UNCORRECTED = 0.3  # the share of the amplitude's diffraction that counts as roughness


class Forecast(NamedTuple):
    """What the pilot expects of the sum."""

    steps: jax.Array  # along a typical ray
    level: jax.Array  # a typical |psi|, at k = 1
    loudest: jax.Array  # the source's greatest amplitude
    roughness: jax.Array  # over k, it is about the relative error
    spreading: jax.Array  # the travel time over which a packet would spread: n^2 / Gamma


class _Trial(NamedTuple):
    settings: jax.Array
    roughness: jax.Array
    octave: jax.Array  # the mean of log2(Gamma)
    area: jax.Array  # in phase space, and so the number of packets, up to a factor
    detail: jax.Array  # sqrt|laplace^2 n^2| length^2 / n: about (features along a ray)^2


def choose_lattice(
    fan: Fan, absorption: Closure, k: jax.Array, may_bend: bool = False
) -> tuple[Lattice, Forecast]:
    """The lattice for a vector of k."""

    def leg(given: tuple, state: tuple) -> tuple:
        bundle, packets = advance(*given, state[0])
        return bundle, *_keep_rows(state[1], bundle, packets)

    pilot = _pilot_lattice(fan, k)
    frozen, given = lax.stop_gradient((fan, (fan.medium, absorption, fan.time, pilot)))
    state = leg(given, (launch(frozen, given[-1], np.array(0)), None))
    bundle, rows, _ = bounded_loop(lambda _, state: state[2], leg, given, state, MAX_LEGS)
    around = None if fan.medium.uniform else roughness.probe(frozen.medium, given[-1], rows)
    return _settle(pilot, bundle, rows, around, fan.time, k, may_bend=may_bend)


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
        bend=real([0, 0]),
        curl=real(1),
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
    pilot: Lattice,
    bundle: Bundle,
    rows: Packets,
    around: roughness.Surroundings | None,
    time: jax.Array,
    k: jax.Array,
    *,
    may_bend: bool,
) -> tuple[Lattice, Forecast]:
    frozen, duration, k = lax.stop_gradient((pilot, time, k))
    size = jnp.abs(bundle.amplitude)
    loudest = jnp.where(size.max() == 0, 1, size.max())
    power = jnp.abs(bundle.strength * size / loudest)[None] ** 2
    used, packets = rows.whole.all(axis=0), jax.tree.map(lambda a: a[..., 0, :, :], rows)
    weight = power * dot(packets.ray.momentum, packets.ray.momentum) * packets.tau  # |A|^2 dT dt
    weight = jnp.where(used, weight * jnp.sqrt(packets.ray.time), 0)  # late rays light more area
    mean = functools.partial(_mean, weight)

    aspect = _aspect(mean, packets)

    def with_settings(pilot: Lattice, time: jax.Array, settings: jax.Array) -> Lattice:
        growth, bend = settings[1:5].reshape(2, 2) * jnp.sqrt(pilot.gamma / time)[None]
        gamma = pilot.gamma * 2 ** (settings[0] + aspect)
        return pilot._replace(gamma=gamma, growth=growth, bend=bend, curl=1 + settings[5])

    turn = cross(bundle.heading[:, :-1], bundle.heading[:, 1:]) / dot(*[bundle.heading[:, 1:]] * 2)
    span = jnp.abs(frozen.last - frozen.first)
    steepness = jnp.sqrt(square(bundle.amplitude_tt).sum() / (size**2).sum())
    abrupt = steepness > _ABRUPT * jnp.mean((turn * BUNDLE / span) ** 2)
    is_round = (aspect == 0).all()  # long packets neither bend nor see far across the rays
    emphasis = weight * (_ELSEWHERE + is_round * _nearness_to_caustics(packets))
    # What the medium does to a ray lasts for the rest of its way, and users look near the source.
    early = weight * (1 - packets.ray.time / duration) ** 3

    def judge(settings: jax.Array) -> _Trial:
        trial = with_settings(frozen, duration, settings)
        gamma, seen = trial.gamma_at(packets.ray.point), packets.bent(trial)
        diffraction = seen.diffraction(gamma) * bundle.amplitude_tt[None]
        relative = abrupt * square(diffraction) / size[None] ** 2
        rough = _mean(emphasis, roughness.of_rays(rows, trial))
        rough += _UNCORRECTED * jnp.sqrt(mean(relative))
        unfelt = real(0) if around is None else is_round * roughness.of_medium(around, trial)
        missed = _MISSED * unfelt / (frozen.gamma[0] * gamma[0] ** 2)
        rough += _mean(early, 1 / (1 / missed + 1 / k.min()))
        detail = _mean(early, jnp.sqrt(unfelt)) * duration**0.5 / frozen.gamma[0] ** 1.5
        octave = mean(jnp.log2(gamma[0] / trial.stretch_at(packets.ray.point)))
        area = _mean(real(used), seen.gap(gamma) * seen.speed(gamma) * packets.tau)
        return _Trial(settings, rough, octave, area, detail)

    free = jnp.array(False)
    if may_bend and around is not None:
        curvature = mean(jnp.sqrt(jnp.abs(around.laplacian))) / frozen.gamma[0]
        free = is_round & (curvature > _CURVED)
    settings, rough, *_ = _search(judge, duration, k.min(), free)
    chosen = with_settings(frozen, duration, settings)
    gamma, packets = chosen.gamma_at(packets.ray.point), packets.bent(chosen)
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
    spreading = duration * frozen.gamma[0] / chosen.gamma.min()
    return lattice, Forecast(jnp.nan_to_num(length) / step, level, loudest, rough, spreading)


def _aspect(mean: Callable, packets: Packets) -> jax.Array:
    """The octaves that Gamma loses in x and in y.

    Packets may be long in a direction that the rays keep to and the medium does not change in.
    """
    momentum = packets.ray.momentum
    index_squared = dot(momentum, momentum)
    across = jnp.stack([mean(p**2 / index_squared) for p in momentum[::-1]])
    change = jnp.stack([mean(f**2) for f in packets.force])
    share = jnp.fmax(across / across.max(), change / change.max())
    octaves = jnp.maximum(jnp.floor(jnp.log2(share)), _LONGEST)
    return jnp.where(octaves < _ROUND, octaves, 0)


def _search(judge: Callable, time: jax.Array, k: jax.Array, may_bend: jax.Array) -> _Trial:
    """The best of straight packets or, if they are much better, of bent ones."""
    steps = real(np.vstack([np.zeros(6), _STRAIGHT_STEPS, _BENT_STEPS]))

    def gain(old: _Trial, new: _Trial) -> jax.Array:
        widening = _WIDENING / (1 + (jnp.minimum(old.roughness, new.roughness) / (_AMPLE * k)) ** 2)
        before, after = (
            jnp.log(rough + 1 / time) + (real(_RESTRAINT) * settings**2).sum() + widening * octave
            for settings, rough, octave, *_ in (old, new)
        )
        return before - after

    def attempt(state: tuple) -> tuple:
        count, best, straight = state
        trial, bending = judge(best.settings + steps[count]), count > len(_STRAIGHT_STEPS)
        octave, bend = trial.settings[0], trial.settings[3:5]
        allowed = dot(bend, bend) <= _MOST_BENT * k * time * 2**octave
        allowed &= octave >= _LOWEST_OCTAVE
        allowed &= ~bending | (trial.area <= _MORE_PACKETS * straight.area)
        best = select((count == 0) | (allowed & (gain(best, trial) > 0)), trial, best)
        return count + 1, best, select(bending, straight, best)

    def going(state: tuple) -> jax.Array:
        bending = may_bend & (state[2].roughness > _TOO_ROUGH * k)
        return state[0] < jnp.where(bending, len(steps), 1 + len(_STRAIGHT_STEPS))

    def descend(settings: jax.Array) -> tuple[_Trial, _Trial]:
        start = _Trial(settings, *real(np.zeros(4)))
        return lax.while_loop(going, attempt, (0, start, start))[1:]

    def better(both: _Trial) -> _Trial:
        first, second = (jax.tree.map(operator.itemgetter(i), both) for i in (0, 1))
        return select(gain(first, second) > 0, second, first)

    bent, straight = map(better, lax.map(descend, real(_STARTS)))
    follows_medium = bent.detail < straight.detail / 2 + _PLAIN
    return select(follows_medium & (gain(straight, bent) > _WORTH_BENDING), bent, straight)


def _mean(weight: jax.Array, values: jax.Array) -> jax.Array:
    total = jnp.where((weight > 0) & jnp.isfinite(values), weight * values, 0).sum()
    return total / jnp.where(weight.sum() > 0, weight.sum(), 1)


def _nearness_to_caustics(packets: Packets) -> jax.Array:
    """1 on a caustic, and about 0 where the ray tube is as wide as its travel time suggests."""
    ray = packets.ray
    gamma = dot(ray.momentum, ray.momentum) / ray.time
    size = jnp.abs(packets.determinant(jnp.stack([gamma, gamma])))
    width = gamma**2 * cross(ray.momentum, ray.point_t) / size
    return jnp.nan_to_num((1 + (width / _PINCHED) ** 2) ** -2)
