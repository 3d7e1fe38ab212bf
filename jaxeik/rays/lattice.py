"""The packets' width and spacing, chosen from a pilot bundle of rays.

The sum's error, and the depth to which it sees into a shadow, both depend on how quickly its
integrand changes from one packet to the next. So Gamma is the one under which it changes least.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import Closure, bounded_loop, compiled, real
from jaxeik.rays.packets import (
    BUNDLE,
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
_FEWEST_STEPS = 48  # along a straight ray, so that a low frequency is no excuse for long ones
_NARROWING = 0.7  # Gamma T / n^2 near a point source: less blurs it, more blurs nearby caustics
_CANDIDATES = 2 ** (np.arange(-6, 9) / 2)  # multiples of the first guess at Gamma
_FLATTEST = 0.01  # the least ratio of Gamma's two entries
_STRAYS = 6  # no ray may ask for more than this many times the mean density, as chaotic ones do


class Survey(NamedTuple):
    """Sums over the pilot's packets. All but the last three are weighted by |A|^2 dT dt."""

    weight: jax.Array
    spread: jax.Array  # (2,): the squares of dX/dt and of dP/dt, across the ray
    normal: jax.Array  # (2,): the squares of the components of the rays' unit normal
    intensity: jax.Array  # |psi|^2 of one ray, at k = 1
    roughness: jax.Array  # for each candidate: the squared gradient of the integrand's logarithm
    gap: jax.Array  # for each candidate
    widest: jax.Array  # for each candidate: the greatest gap, or less where the amplitude is
    steps: jax.Array  # weighted by |A|^2 dt
    power: jax.Array  # |A|^2 dt


class Forecast(NamedTuple):
    """What the pilot expects of the sum."""

    steps: jax.Array  # along a typical ray
    level: jax.Array  # a typical |psi|, at k = 1
    roughness: jax.Array  # over k, it is about the relative error


def choose_lattice(fan: Fan, absorption: Closure, k: jax.Array) -> tuple[Lattice, Forecast]:
    """The lattice for a vector of k. Gamma is on a fixed scale, so small changes leave it alone."""
    first = _first_lattice(fan, k)
    given = lax.stop_gradient((fan, absorption, first))
    _, pilot, survey = bounded_loop(
        lambda _, state: state[0] < 2, _survey, given, (np.array(0), given[2], _no_survey()), 2
    )
    return _settle(first, pilot, survey, fan, k)


@compiled
def _first_lattice(fan: Fan, k: jax.Array) -> Lattice:
    """One bundle over the t where the source is not silent, for rays that are about straight."""
    t0, t1 = fan.interval
    t = t0 + (t1 - t0) * real(_SAMPLES)
    state = fan.source.launch(fan.medium, t).state
    index_squared = dot(state[2:], state[2:]).mean()
    size = jnp.hypot(*lax.stop_gradient(fan.weight(t)).T)
    heard = np.arange(len(t))[:, None] + np.array([[-1, 1]])
    loud = ~(size <= ALIASING * size.max()) | (size.max() == 0)
    ends = jnp.stack(
        [jnp.where(loud, heard[:, 0], len(t)).min(), jnp.where(loud, heard[:, 1], 0).max()]
    )
    first, last = t[jnp.clip(ends, 0, len(t) - 1)]
    pairs = lax.stop_gradient(state).reshape(2, 2, -1)
    seam = jnp.abs(pairs[..., 0] - pairs[..., -1]).max(axis=1)
    closed = (seam <= 1e-4 * jnp.ptp(pairs, axis=2).max(axis=1)).all()
    highest = lax.stop_gradient(k).max()
    step = jnp.minimum(jnp.sqrt(lax.stop_gradient(fan.time)) / _FEWEST_STEPS, 2 / jnp.sqrt(highest))
    return Lattice(
        gamma=jnp.full(2, index_squared / fan.time),
        narrowing=isinstance(fan.source, PointSource) * _NARROWING * index_squared,
        core=1 / highest,
        step=step,
        width=step / BUNDLE,  # the pilot need not fade
        first=first,
        last=last,
        bundles=jnp.ones((), int),
        open_ends=~closed,
        horizon=real(0),
    )


def _no_survey() -> Survey:
    shapes = (), 2, 2, (), *[len(_CANDIDATES)] * 3, (), ()
    return Survey(*(np.zeros(shape, jnp.result_type(float)) for shape in shapes))


def _survey(given: tuple, state: tuple) -> tuple:
    """Trace the pilot, with the Gamma that its last tracing suggests."""
    fan, absorption, _ = given
    count, lattice, survey = state
    lattice = _guess(lattice, survey)

    def leg(given: tuple, state: tuple[Bundle, Survey]) -> tuple[Bundle, Survey]:
        bundle, packets = advance(*given, state[0])
        return bundle, _tally(state[1], given[-1], bundle, packets)

    given = fan.medium, absorption, fan.time, lattice
    state = launch(fan, lattice, np.array(0)), _no_survey()
    _, survey = bounded_loop(lambda _, state: state[0].alive.any(), leg, given, state, MAX_LEGS)
    return count + 1, lattice, survey


@compiled
def _guess(lattice: Lattice, survey: Survey) -> Lattice:
    """Across the rays, Gamma is the size of dP/dt over that of dX/dt. Along them it may be less."""
    across = jnp.sqrt(survey.spread[1] / survey.spread[0] + lattice.gamma.max() ** 2 / 4)
    shape = jnp.maximum(survey.normal / survey.normal.max(), _FLATTEST)
    return lattice._replace(gamma=jnp.where(survey.weight > 0, across * shape, lattice.gamma))


@compiled
def _tally(survey: Survey, lattice: Lattice, bundle: Bundle, packets: Packets) -> Survey:
    ray, gamma = packets.ray, lattice.gamma[:, None, None]
    power = jnp.abs(bundle.amplitude) ** 2
    speed_squared = dot(ray.momentum, ray.momentum)
    weight = power[None] * speed_squared * packets.tau

    def mean(values: jax.Array, used: jax.Array = packets.whole, weight: jax.Array = weight):
        used, weight = (a[(None,) * (values.ndim - 2)] for a in (used, weight))
        return jnp.where(used & jnp.isfinite(values), weight * values, 0).sum(axis=(-2, -1))

    # What merely slides along the ray in phase space is taken out of the derivatives in t.
    along = jnp.concatenate([gamma * ray.momentum, packets.force]) / jnp.tile(
        jnp.sqrt(gamma), (2, 1, 1)
    )
    change = jnp.concatenate([gamma * ray.point_t, ray.momentum_t]) / jnp.tile(
        jnp.sqrt(gamma), (2, 1, 1)
    )
    slide = ((along * change).sum(axis=0) / (along**2).sum(axis=0))[None]
    moved = ray.point_t - slide * ray.momentum, ray.momentum_t - slide * packets.force
    spread = jnp.stack([cross(ray.momentum, a) ** 2 / speed_squared for a in moved])
    loudness = jnp.log(power / power.max()) / 2 / -np.log(ALIASING) + 1

    def candidate(gamma: jax.Array) -> tuple[jax.Array, ...]:
        gamma = gamma[:, None, None]
        determinant = packets.determinant(gamma)
        place = jnp.concatenate([jnp.sqrt(gamma) * ray.point, ray.momentum / jnp.sqrt(gamma)])
        # Differences to the next step and to the next ray give the gradient within the sheet.
        here = np.s_[..., :-1, :-1]
        nexts = np.s_[..., 1:, :-1], np.s_[..., :-1, 1:]
        a, b = (place[there] - place[here] for there in nexts)
        f, g = (jnp.log(determinant[there] / determinant[here]) / 2 for there in nexts)
        size = jnp.sqrt(power)
        g -= (2 * jnp.diff(size) / (size[1:] + size[:-1]))[None]
        aa, ab, bb = (a * a).sum(axis=0), (a * b).sum(axis=0), (b * b).sum(axis=0)
        rough = jnp.abs(f) ** 2 / aa + jnp.abs(g - f * ab / aa) ** 2 / (bb - ab**2 / aa)
        used = packets.whole[here] & packets.whole[nexts[0]] & packets.whole[nexts[1]]
        gap = jnp.maximum(packets.gap(gamma), 0)
        widest = jnp.where(packets.whole, gap * jnp.sqrt(jnp.maximum(loudness, 0))[None], 0).max()
        return mean(rough, used, weight[here]), mean(gap), widest

    roughness, gap, widest = lax.map(candidate, real(_CANDIDATES)[:, None] * lattice.gamma[None])
    spacing = (lattice.last - lattice.first) / BUNDLE
    intensity = power[None] / spacing**2 * gamma.prod() / jnp.abs(packets.root) ** 2
    more = Survey(
        weight=mean(jnp.ones_like(weight)),
        spread=mean(spread),
        normal=mean(ray.momentum[::-1] ** 2 / speed_squared[None]),
        intensity=mean(intensity),
        roughness=roughness,
        gap=gap,
        widest=widest,
        steps=(power[None] * packets.whole).sum(),
        power=power.sum(),
    )
    total = jax.tree.map(jnp.add, survey, more)
    return total._replace(widest=jnp.maximum(survey.widest, widest), power=more.power)


@compiled
def _settle(
    first: Lattice, pilot: Lattice, survey: Survey, fan: Fan, k: jax.Array
) -> tuple[Lattice, Forecast]:
    pilot, survey, k, time = lax.stop_gradient((pilot, survey, k, fan.time))
    weight = jnp.where(survey.weight > 0, survey.weight, 1)
    roughness = survey.roughness / weight
    # Where all do equally well, as in a uniform medium, the first guess is the cheapest.
    best = jnp.argmin((roughness + 1 / time) * real(1 + np.log(_CANDIDATES) ** 2 / 10))
    factor = real(_CANDIDATES)[best]
    octaves = jnp.log2(factor * pilot.gamma / lax.stop_gradient(first.gamma))
    spacing = _SPACING / jnp.sqrt(k.max())
    gap = jnp.minimum(survey.widest[best], _STRAYS * survey.gap[best] / weight)
    rays = jnp.abs(pilot.last - pilot.first) * gap / spacing
    step = jnp.minimum(spacing, pilot.step * 2)
    lattice = first._replace(
        gamma=first.gamma * 2 ** (jnp.round(4 * octaves) / 4),
        step=step,
        width=jnp.minimum(1 / jnp.sqrt(k.min()), 16 * step),
        bundles=jnp.ceil(jnp.clip(rays / BUNDLE, 1, 1e6)).astype(int),
    )
    steps = survey.steps / jnp.where(survey.power > 0, survey.power, 1) * pilot.step / step
    stretch = jnp.sqrt(jnp.maximum(factor, 1 / factor))
    return lattice, Forecast(steps * stretch, jnp.sqrt(survey.intensity / weight), roughness[best])
