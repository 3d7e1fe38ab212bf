"""Trial rays, each looked at in many places."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeik._jax import Closure, compiled, compiled_hastily, real
from jaxeik.tracing.bounces import Segment
from jaxeik.tracing.hamilton import Ray
from jaxeik.tracing.hits import Departure, chosen
from jaxeik.tracing.paths import TIME, Ending, RayPaths, Sample
from jaxeik.tracing.sources import Fan
from jaxeik.waves.diffraction import Moments, diffracted
from jaxeik.waves.packets import BATCH, LOSS, Batch, Lattice
from jaxeik.waves.segments import over_segments

_SAMPLES = 32  # Each trial ray is looked at this many times.
# The golden ratio staggers neighbouring rays, so that no small lens lies between all samples.
_SHARES = (np.arange(_SAMPLES)[None] + np.arange(BATCH)[:, None] * (5**0.5 - 1) / 2 % 1) / _SAMPLES
_NONE: Any = np.zeros(5), np.zeros(2)  # What rays that do not bounce diffract, and hit.


class Findings(NamedTuple):
    """The samples, and how each ray ends."""

    found: Sample
    tau: Float[Array, "rays samples"]
    duration: Float[Array, "rays samples"]  # In proportion to the time that a sample stands for.
    faded: Float[Array, "rays samples"]  # The share of its amplitude that a bouncing ray has kept.
    reached: Float[Array, " rays"]
    ending: Int[Array, " rays"]
    left: Float[Array, " rays"]  # `faded`, at the end.
    diffracted: Moments
    hits: Float[Array, "2"]  # The power that hits boundaries, times 1 and times the tau before.


def survey_paths(paths: RayPaths) -> Findings:
    """Samples that are even in the steps, so they crowd where the medium bends the rays."""
    count = real(paths.lengths > 0).sum(axis=1, keepdims=True)
    place = count * real(_SHARES)
    step = jnp.minimum(jnp.floor(place), jnp.maximum(count - 1, 0)).astype(np.int32)
    start, length = (jnp.take_along_axis(a, step, axis=1) for a in (paths.starts, paths.lengths))
    tau = start + (place - real(step)) * length
    found = paths.in_step(step, tau)
    duration = jnp.where(
        (tau > 0) & (tau < paths.end[:, None]), count * length * found.rates[TIME], 0
    )
    ones = jnp.ones_like(tau)
    return Findings(found, tau, duration, ones, paths.reached, paths.ending, ones[:, 0], *_NONE)


def survey_segments(
    fan: Fan, absorption: Closure, trial: Lattice, k: Any
) -> tuple[Batch, Findings]:
    """Samples that are even in the travel time, since the number of steps is not known ahead."""

    def visit(seen: tuple, batch: Batch, segment: Segment) -> tuple:
        samples, moments, hits = seen
        moments = moments + diffracted(fan, batch, segment, k)
        return _sampled(samples, segment, trial.duration), moments, hits + _hits(batch)

    blank = _blank(count=3 + (fan.detailed is not None))
    batch, end, seen = over_segments(
        fan, absorption, trial, np.int32(0), k, visit, (blank, *map(real, _NONE)), whole=False
    )
    return batch, _completed(seen, end)


@compiled_hastily
def _blank(*, count: int) -> tuple:
    def zeros(*lead: int) -> jax.Array:
        return real(jnp.zeros((*lead, *_SHARES.shape)))

    ray, none = Ray(zeros(2), zeros(2), zeros(2, 2), zeros(2, 2), zeros()), zeros().astype(np.int32)
    return Sample(ray, zeros(2), zeros(count), zeros(count), none, none, zeros()), zeros(), zeros()


@compiled
def _sampled(seen: tuple, segment: Segment, duration: jax.Array) -> tuple:
    (start, paths, _), time = segment, duration * real(_SHARES)
    within = (
        start.going[:, None] & (start.ray.time[:, None] < time) & (time <= paths.reached[:, None])
    )
    step, tau = paths.find(jnp.where(within, time, start.ray.time[:, None]), iterations=4)
    found = paths.in_step(step, tau)
    faded = jnp.abs(start.factor)[:, None] * jnp.exp(-found.integrals[LOSS])
    kept = chosen(within, (found, start.tau[:, None] + tau, faded), seen)
    return jax.tree.map(lambda new, old: new.astype(old.dtype), kept, seen)


@compiled_hastily
def _hits(batch: Batch) -> jax.Array:
    power = jnp.abs(batch.amplitude) ** 2 * (batch.paths.ending == Ending.BOUNDARY)
    return jnp.stack([power.sum(), (power * batch.paths.end).sum()])


@compiled_hastily
def _completed(seen: tuple, end: Departure) -> Findings:
    (found, tau, faded), *sums = seen
    # A ray that is still going has run out of segments.
    ending = jnp.where(end.going, Ending.OUT_OF_STEPS, end.ending)
    left = jnp.abs(end.factor) * jnp.exp(-end.integrals[LOSS - 1])
    return Findings(found, tau, real(faded > 0), faded, end.ray.time, ending, left, *sums)
