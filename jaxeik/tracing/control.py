"""Whether a step is good enough, and how long the next should be."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxeik._jax import computed_once, einsum, epsilon, real, summarise
from jaxeik.tracing.collocation import ORDER, PLACES, TAIL, Rows, Step

_LOOSEST = 1e-7  # A step's tolerance eases up to this as the steps run out.
_JUMP = 1e-5  # A step that changes P^2 - n^2 by this share of n^2 has met a jump in the index.


class Accuracy(eqx.Module):
    """How closely rays are followed.

    Attributes:
        tolerance: the error sought of one step, as a share of the travel time to go.
        longest: the longest step, in units of that time over the number of steps allowed. A long
            step could pass over a small lens unawares.
        sweeps: of the fixed-point iteration that solves each step.
        in_time: whether each step must also suit polynomials in the travel time, for a table.
    """

    tolerance: ArrayLike
    longest: float = eqx.field(static=True)
    sweeps: int = eqx.field(static=True)
    in_time: bool = eqx.field(static=True, default=False)

    def eased(self, share_used: jax.Array) -> jax.Array:
        """The tolerance. A rough medium costs digits before it costs reach."""
        tolerance = real(self.tolerance)
        return tolerance * jnp.maximum(_LOOSEST / tolerance, 1) ** jnp.clip(
            2 * share_used - 1, 0, 1
        )


FINE = Accuracy(1e-13, longest=4, sweeps=8)  # The march from a caustic amplifies its errors.


class StepErrors(NamedTuple):
    """What is known of a step's errors."""

    error: Float[Array, " rays"]  # In travel time. It is infinite if the step left the medium.
    drift: Float[Array, " rays"]  # How far |P| / n is from 1, which measures all earlier steps.
    jumped: Bool[Array, " rays"]
    excess: Float[Array, " rays"]  # P^2 - n^2 at the end.
    inside: Float[Array, " rays"]  # The share of the step up to its first node off the box, or 2.


def judge(
    start: Rows, excess: jax.Array, step: Step, length: jax.Array, box: jax.Array, in_time: bool
) -> StepErrors:
    """The errors of a step, from a start where P^2 - n^2 is `excess`."""
    (x, y), (px, py) = (jnp.unstack(a, axis=1) for a in (step.point, step.momentum))
    excesses = px**2 + py**2 - step.index**2
    outside = (x < box[0, 0]) | (y < box[0, 1]) | (x > box[1, 0]) | (y > box[1, 1])
    shares = jnp.where(outside, real((PLACES + 1) / 2)[:, None], 2)
    extremes = step.index, -step.index, jnp.abs(excesses - excess[None]), -shares
    index, negative, change, inside = summarise(largest=extremes, axis=0)

    count, moved = len(step.unsettled), jnp.abs(step.unsettled)
    duration = step.end.momentum[count] - start.momentum[count]
    error = index * ((step.tail[0] + step.tail[1]) * length**2 + moved[0] + moved[1])
    error += step.tail[count] * length
    if count > 2:  # On a duct's axis the ray is straight, and only its neighbours need short steps.
        size = sum(
            jnp.abs(step.end.point[i]) + length * jnp.abs(step.end.momentum[i]) for i in (2, 3)
        )
        error += duration * jnp.where(size > 0, (moved[2] + moved[3]) / size, 0)
    if in_time:
        velocity = step.momentum[:ORDER] / step.index[:ORDER, None] ** 2
        error += index * duration * jnp.abs(einsum("ij,jfr->ifr", real(TAIL), velocity)).sum((0, 1))
    sound = (negative < 0) & jnp.isfinite(error)

    # Where n is nearly 0, the errors of earlier steps set the scale.
    scale = index**2 + jnp.abs(excess) / _JUMP
    jumped = change > max(_JUMP, 1000 * epsilon()) * scale
    drift = jnp.abs(excesses[-1]) / (2 * scale)
    error = jnp.where(sound, error, jnp.inf)
    return computed_once(StepErrors(error, drift, jumped, excesses[-1], -inside))


def growth(error: jax.Array, allowed: jax.Array, taken: jax.Array) -> jax.Array:
    """The next step's length over this one's: the usual rule for a method of order 8.

    See Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I" (1993), II.4.
    """
    factor = jnp.clip(0.8 * (allowed / error) ** (1 / ORDER), 0.25, 4)
    return jnp.where(taken, factor, jnp.minimum(factor, 0.5))
