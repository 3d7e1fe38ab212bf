"""The packets' width and spacing, chosen from a survey of trial rays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeik._jax import (
    Closure,
    compiled,
    compiled_hastily,
    computed_once,
    epsilon,
    is_plain,
    real,
    summarise,
    summed,
)
from jaxeik.media.grid import TabulatedIndex
from jaxeik.media.smoothing import smoothing_length
from jaxeik.tracing.hamilton import dot
from jaxeik.tracing.paths import TIME, Ending, RayPaths
from jaxeik.tracing.sources import Fan
from jaxeik.waves import widths
from jaxeik.waves.gaussians import REACH
from jaxeik.waves.packets import BATCH, DELAY, Batch, Lattice, determinants, speed, trace_batch

ALIASING = 1e-9  # This is sought of the trapezoid rule, whose error is exp(-2 pi^2 / spacing^2).
_SPACING = np.pi * np.sqrt(-2 / np.log(ALIASING))  # In packet widths.
_SHARES = np.linspace(0, 1, 1025)  # The source's amplitude is looked at here.
_SAMPLES = 32  # Each trial ray is looked at this many times.
_SLIP = 0.01  # The error allowed to a step of the tracer, in radians.
_STRAYS = 6  # No ray may ask for over this many times the mean density, as chaotic ones do.


class Forecast(NamedTuple):
    """What the survey expects of the sum."""

    packets: Float[Array, ""]  # Along a typical ray.
    level: Float[Array, ""]  # A typical |psi|, at k = 1.
    roughness: Float[Array, ""]  # Over k, it is about the relative error that the medium causes.
    spreading: Float[Array, ""]  # 1 over the travel time in which a real packet would spread.
    scattered: Float[Array, ""]  # The share of the wave that a rough table's detail scatters.
    phase: Float[Array, ""]  # The greatest |X.P|, whose rounding spoils a phase.
    lost: Float[Array, " endings"]  # The share of the power that each `Ending` takes before time.


def choose_lattice(fan: Fan, absorption: Closure, k: Float[Array, "2"]) -> tuple[Lattice, Forecast]:
    """The lattice for the wave numbers from k[0] to k[1]."""
    given = lax.stop_gradient((fan, absorption, k))
    return _chosen(given) if is_plain(given) else _chosen_in_turn(given)


def _chosen(given: tuple[Fan, Closure, jax.Array]) -> tuple[Lattice, Forecast]:
    fan, absorption, k = given
    trial = _trial_lattice(fan, k)
    return _from_survey(fan, trial, trace_batch(fan, absorption, trial, np.int32(0)), k)


@compiled
def _chosen_in_turn(given: tuple) -> tuple[Lattice, Forecast]:
    """As a sum of one term, so that a vmap does not hold the rays of all its members at once."""
    return summed(lambda _, given: _chosen(given), 1, given)


@compiled_hastily
def _trial_lattice(fan: Fan, k: jax.Array) -> Lattice:
    """One batch, over the range of t in which the source is not silent."""
    size = jnp.hypot(*fan.weight(fan.t_at(_SHARES)).T)
    loud = ~(size < ALIASING * size.max())
    ends = jnp.stack([loud.argmax() - 1, len(loud) - loud[::-1].argmax()])
    return Lattice(
        gamma=real([1, 1]),
        narrowing=real(1),
        shares=jnp.clip(real(ends) / (len(loud) - 1), 0, 1),
        batches=jnp.ones((), np.int32),
        blur=real(1 / BATCH),
        spacing=_SPACING * lax.rsqrt(k[1]),
        width=lax.rsqrt(k[0]),
        duration=jnp.where(fan.status == 0, fan.time, 0),
        tolerance=jnp.clip(_SLIP / (k[1] * fan.time), epsilon(), 1e-6),
        coast=jnp.array(False),
        loudest=real(1),
        corrected=real(1),
    )


@compiled_hastily
def _from_survey(fan: Fan, trial: Lattice, batch: Batch, k: jax.Array) -> tuple[Lattice, Forecast]:
    paths, size = batch.paths, jnp.abs(batch.amplitude)
    loudest = size.max()
    loudness = size / jnp.where(loudest > 0, loudest, 1)
    survey = _survey(paths, loudness**2)
    gamma, roughness, spreading = widths.choose_widths(fan, survey, k[1])

    # Neighbouring rays are `gap` apart in s, if one batch covers the whole range of t.
    found, root = survey.found, jnp.sqrt(gamma[0] * gamma[1])
    area = jnp.abs(determinants(gamma[:, None, None], found)[0]) / root
    rate, squared = speed(gamma, found.ray.momentum, found.force), found.rates[TIME]
    gap, pace = computed_once((area / rate * batch.dt, rate / squared))
    intensity = loudness[:, None] ** 2 * root / area
    mean_gap, mean_pace, intensity, mean_squared = survey.means(gap, pace, intensity, squared)
    # A faint ray can bear more aliasing, and the spacing goes as the root of its logarithm.
    audible = jnp.sqrt(jnp.maximum(1 - jnp.log(loudness) / np.log(ALIASING), 0))[:, None]
    used = (survey.weight > 0) & (audible > 0)
    phase = dot(jnp.abs(found.ray.point), jnp.abs(found.ray.momentum))
    largest = [jnp.where(used, a, 0) for a in (gap * audible, 1 / pace, phase)]
    widest, slowest, phase = summarise(largest=largest)
    batches = jnp.nan_to_num(jnp.minimum(widest, _STRAYS * mean_gap) / trial.spacing)

    lattice = trial._replace(
        gamma=gamma,
        narrowing=1 / gamma.max(),  # A packet is then one Fresnel zone wide.
        batches=jnp.ceil(jnp.clip(batches, 1, 1e6)).astype(np.int32),
        blur=jnp.clip(lax.rsqrt(k[1]) / (2 * BATCH * mean_gap), 1 / BATCH, 1 / 8),
        duration=trial.duration + jnp.minimum(REACH * trial.width * slowest, trial.duration),
        loudest=loudest / batch.dt,
    )
    power, early = loudness**2, paths.reached < fan.time
    lost = [jnp.where(early & (paths.ending == ending), power, 0) for ending in Ending]
    total, time, *lost = summarise([power, power * paths.reached, *lost])
    total = jnp.maximum(total, 1)
    return lattice, Forecast(
        packets=mean_pace * time / total / trial.spacing,
        level=2 * np.pi * lattice.loudest * jnp.sqrt(intensity),
        roughness=roughness,
        spreading=spreading / mean_squared,
        scattered=real(0) if fan.detailed is None else _scattered(fan.detailed, survey),
        phase=phase,
        lost=jnp.stack(lost) / total,
    )


def _scattered(detailed: TabulatedIndex, survey: widths.TrialRays) -> Float[Array, ""]:
    """A step in n^2 reflects step / (4 P^2) of a wave whose momentum across it is P (Fresnel).

    The detail that the rays were spared is taken to step from one sign to the other in each
    smoothing length that they cross. The reflections have unrelated phases, so their powers add.
    """
    force, momentum = survey.found.force, survey.found.ray.momentum
    pull, detail = dot(force, force), 2 * survey.found.rates[DELAY]
    across = dot(force, momentum) ** 2 / jnp.where(pull > 0, pull, 1)
    squared, across, way = survey.means(detail**2, across, jnp.sqrt(across) * survey.tau)
    total = 2 * jnp.sqrt(squared * way / smoothing_length(detailed))
    return jnp.where(total > 0, total / (total + 4 * across), 0)


def _survey(paths: RayPaths, power: Float[Array, " rays"]) -> widths.TrialRays:
    """Samples that are even in the steps, so they crowd where the medium bends the rays."""
    # The golden ratio staggers neighbouring rays, so that no small lens lies between all samples.
    stagger = np.arange(BATCH)[:, None] * (5**0.5 - 1) / 2 % 1
    count = real(paths.lengths > 0).sum(axis=1, keepdims=True)
    place = count * real((np.arange(_SAMPLES)[None] + stagger) / _SAMPLES)
    step = jnp.minimum(jnp.floor(place), jnp.maximum(count - 1, 0)).astype(np.int32)
    start, length = (jnp.take_along_axis(a, step, axis=1) for a in (paths.starts, paths.lengths))
    tau = start + (place - real(step)) * length
    found = paths.in_step(step, tau)
    weight = power[:, None] * count * length * found.rates[TIME]
    weight = jnp.where((tau > 0) & (tau < paths.end[:, None]), weight, 0)
    return computed_once(widths.TrialRays(found, tau, weight))
