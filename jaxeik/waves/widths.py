"""The rule for Gamma, which sets the packets' widths, 1 / sqrt(k Gamma).

The exact wave does not depend on Gamma, but the error of the sum does. Narrow packets hold a wide
range of momenta, which blurs caustics and hides their shadows. Wide packets miss the detail of the
medium and of the source. So Gamma, a momentum over a length, is the largest of three scales:

1. A share of the rays' spread in momentum over the shortest length of the problem: their spread in
   space, the way in which the force at the source would turn them, or the size of a feature.
2. The frequency of a ray's oscillation in a duct, at which a packet keeps its width by itself
   (Heller, J. Chem. Phys. 75, 2923, 1981).
3. For a beam, 1 / tau. That is a Fresnel zone, over which diffraction blurs its profile anyway.
   Likewise among boundaries that are curved or have corners, for the mean tau between two hits.

Along an axis that the rays keep to and that the medium does not change along, as in the ocean,
Gamma is smaller by the square of the rays' angle. That is the scaling of the parabolic equation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeik._jax import computed_once, epsilon, real, summarise
from jaxeik.media.medium import Medium
from jaxeik.tracing.hamilton import dot
from jaxeik.tracing.paths import TIME, Sample
from jaxeik.tracing.sources import Fan
from jaxeik.waves.gaussians import REACH
from jaxeik.waves.packets import BATCH, STRETCH

# This is the rule's one empirical number, chosen on the layer and the lenses of the tests. With a
# larger one the sum sees less deep into a shadow, and with a smaller one a lens costs more error.
_SHARE = 0.3
_STEPS_AN_OCTAVE = 16  # Gamma is rounded, so that a small change in a problem leaves it alone.
# A stencil in the complex plane, its centre and three rings of four, and laplace^2 on it.
_STENCIL = np.append(0, np.outer([1, 1 + 1j, 2], [1, 1j, -1, -1j]))
_BIHARMONIC = np.append(20, np.repeat([-8, 2, 1], 4))


class TrialRays(NamedTuple):
    """Trial rays, each looked at in many places."""

    found: Sample
    tau: Float[Array, "rays samples"]
    weight: Float[Array, "rays samples"]  # The energy of the wave that each sample stands for.

    def means(self, *values: Float[Array, "rays samples"]) -> list[Float[Array, ""]]:
        """The weighted means of some arrays, over the samples at which all are finite."""
        used = (self.weight > 0) & jnp.isfinite(sum(values))
        terms = [jnp.where(used, self.weight * each, 0) for each in (real(1), *values)]
        total, *sums = summarise(terms)
        return list(computed_once(jnp.stack(sums) / jnp.where(total > 0, total, 1)))


class Widths(NamedTuple):
    """Gamma, and what it implies."""

    gamma: Float[Array, "2"]  # The diagonal.
    roughness: Float[Array, ""]  # Over k, it is about the relative error that the medium causes.
    spreading: Float[Array, ""]  # 1 over the tau in which a real packet of this width would spread.


def choose_widths(fan: Fan, survey: TrialRays, k: Float[Array, ""], hits: jax.Array) -> Widths:
    """Apply the rule to a survey, for the highest wave number."""
    (point, momentum, *_), force = survey.found.ray, survey.found.force
    # An early sample of each ray. On a path, those before its last boundary are not filled.
    early = jnp.maximum((survey.weight > 0).argmax(axis=1), 1)[None, :, None]
    heading, push = (
        jnp.broadcast_to(jnp.take_along_axis(a, early, axis=2), a.shape) for a in (momentum, force)
    )
    # Measured from one sample, so that the variances do not cancel.
    moved, turned = (a - a[:, BATCH // 2, None, :1] for a in (point, momentum))
    vectors = moved, moved**2, turned, turned**2, momentum**2, force**2, heading
    scalars = dot(heading, heading), dot(push, push), jnp.log(survey.tau)
    *means, squared, pushed, log_tau = survey.means(*(a for v in vectors for a in v), *scalars)
    moved, points, turned, momenta, crossing, pushing, heading = jnp.array(means).reshape(-1, 2)
    points, momenta, tau = points - moved**2, momenta - turned**2, jnp.exp(log_tau)

    # An axis keeps its Gamma if the rays cross it, or if the force lies along it.
    aspect = jnp.fmax(crossing[::-1] / jnp.maximum(*crossing), pushing / jnp.maximum(*pushing))
    turning = jnp.sqrt(jnp.minimum(*aspect) * pushed / squared)
    gamma = _SHARE * jnp.fmax(jnp.fmax(*(aspect * jnp.sqrt(momenta / points))), turning)
    if not fan.from_point:  # Rays that leave in all directions make no beam.
        gamma = jnp.fmax(gamma, dot(heading, heading) / squared / tau)
    lines = [each._is_a_line for each in fan.boundaries]
    if not all(lines) or (len(lines) > 1 and not all(a._is_level for a in fan.boundaries)):
        # A packet under a wavelength wide would blur every direction.
        gamma = jnp.fmax(gamma, jnp.minimum(hits[0] / hits[1], k * squared / (2 * np.pi) ** 2))
    gamma = jnp.where(gamma > 0, gamma, 1 / tau)
    # A packet reaches no further than the rays do. Behind a curve they only coast, so there it is
    # as short as it can be at no cost: one stretch of packets spans a ray.
    widths = REACH if fan.from_point else STRETCH
    aspect = jnp.clip(widths**2 / (12 * k * (points[0] + points[1]) * gamma), aspect, 1)
    gamma, aspect, spread = computed_once((gamma, aspect, jnp.sqrt(dot(aspect, momenta))))

    duct = fourth = real(0)
    if not fan.medium.uniform:
        second, fourth = _derivatives(fan.medium, point, k * gamma, aspect)
        # The medium acts in proportion to tau. A mean of roots heeds no lone ray by a singularity.
        lasting = survey._replace(weight=survey.weight / survey.found.rates[TIME])
        roots = jnp.sqrt(2 * jnp.hypot(*force)), jnp.sqrt(fourth)
        second, mean_fourth, first, fourth = lasting.means(second, fourth, *roots)
        first, fourth, duct = first**2, fourth**2, jnp.sqrt(jnp.maximum(-second / 2, 0))
        # A packet feels n^2 up to its second derivatives and misses the fourth, which sets the size
        # of a feature. Past the second scale here, a faint feature errs less than the blur does.
        feature = _SHARE * spread * jnp.cbrt(fourth / first)
        feature = jnp.fmin(feature, (spread**2 * mean_fourth) ** 0.25)
        gamma = jnp.maximum(gamma, jnp.maximum(duct, feature))

    # Over a Gaussian, the quartic term of n^2 / 2 has the mean laplace^2 n^2 / (16 (k Gamma)^2).
    roughness = fourth * tau / (16 * gamma**2)
    rounded = 2 ** (jnp.round(_STEPS_AN_OCTAVE * jnp.log2(gamma * aspect)) / _STEPS_AN_OCTAVE)
    rounded = jnp.where(jnp.isfinite(rounded) & (rounded > 0), rounded, 1)
    return computed_once(Widths(rounded, roughness, jnp.sqrt((gamma - duct) * (gamma + duct))))


def _derivatives(
    medium: Medium, point: jax.Array, precision: jax.Array, aspect: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """laplace n^2 and |laplace^2 n^2|, by differences over a packet as if it were round."""
    offsets = real([_STENCIL.real, _STENCIL.imag]) * lax.rsqrt(precision * aspect)[:, None]
    points = point[:, None] + offsets[..., None, None]
    squares = jnp.where(medium.contains(*points), medium(*points) ** 2, jnp.nan)
    changes, rounding = squares - squares[:1], 32 * epsilon() * squares[0]
    second, fourth = changes[1:5].sum(axis=0), (real(_BIHARMONIC)[:, None, None] * changes).sum(0)
    second, fourth = (jnp.where(jnp.abs(a) < rounding, 0, a) for a in (second, fourth))
    return second * precision, jnp.abs(fourth) * precision**2
