"""The Gaussians that a leg of packets adds to a source's wave, and to its error's two sums."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import compiled, epsilon, real
from jaxeik.rays.gaussians import Gaussians
from jaxeik.rays.lattice import ALIASING
from jaxeik.rays.packets import BUNDLE, LEG, Bundle, Lattice, Packets, dot

WIDER = 0.7  # the second sum's Gamma over the first's
_SPREAD = 16  # on the variance that diffraction adds; a flat-topped beam's fringes need so much
_GROUP = 8, 16  # steps and rays of the packets that are left out together


@compiled
def integrands(
    lattice: Lattice,
    bundle: Bundle,
    packets: Packets,
    k: jax.Array,
    loudest: jax.Array,
    axis: jax.Array | None,
    *,
    near: bool,
    bent: bool,
    with_error: bool,
) -> list[Gaussians]:
    """A leg's terms of the wave and, for its error, of a second wave and of a bound.

    The second has wider packets, and no ray of it is cut off. The bound adds up, without their
    phases, the shares of the packets that are lost to sampling, the steps, rounding and edges.
    """
    ray, measure = packets.ray, bundle.strength[None] * packets.tau * jnp.exp(-packets.ray.loss)
    if axis is not None:  # a ray that crosses the axis has passed a focal line
        measure *= jnp.where((ray.point[0] - axis) * bundle.heading[:1] < 0, -1j, 1)
    eikonal, far = bundle.eikonal[None] + ray.time, lattice.gamma_at(ray.point)
    gammas = jnp.stack([far, lattice.gamma_near(ray)] if near else [far])

    def parts(gamma: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The integrand's factor, but for the source's amplitude, and that one's correction."""
        # The ratio of two such determinants never crosses the negative axis.
        root = packets.root * jnp.sqrt(packets.determinant(gamma) / packets.determinant(far))
        correction = packets.diffraction(gamma) * bundle.amplitude_tt[None] / k
        return k * measure * root * jnp.exp(1j * k * eikonal), correction

    def amplitude(gamma: jax.Array, k: jax.Array, share: float = 1) -> jax.Array:
        factor, correction = parts(gamma, k)
        return factor * (bundle.amplitude[None] + share * correction)

    def wave(gamma: jax.Array, k: jax.Array) -> tuple:
        return k * ray.momentum, k * gamma, amplitude(gamma, k) * packets.kept

    def second(gamma: jax.Array, k: jax.Array) -> tuple:
        return k * ray.momentum, k * WIDER * gamma, amplitude(WIDER * gamma, k, share=WIDER)

    def bound(gamma: jax.Array, k: jax.Array) -> tuple:
        gap = packets.gap(gamma) * (lattice.last - lattice.first) / (lattice.bundles * BUNDLE)
        phase = jnp.abs(eikonal) + dot(jnp.abs(ray.momentum), jnp.abs(ray.point))
        slip = k * (jnp.abs(ray.lag) + epsilon() * phase * jnp.sqrt(real(bundle.steps)) / 4)
        lost = 2 * jnp.exp(-2 * np.pi**2 / (k * gap**2)) + ALIASING + slip + bundle.rim[None]
        factor, correction = map(jnp.abs, parts(gamma, k))
        size = jnp.abs(bundle.amplitude)[None] * jnp.minimum(lost, 2)
        strength = jnp.minimum(correction / loudest, 1)
        size = factor * packets.kept * (size + correction * strength)
        # What a steep amplitude diffracts, it sends beyond the packets' own reach.
        blur = jnp.abs(packets.diffraction(gamma)) * packets.gap(gamma) ** 2
        spread = 1 + _SPREAD * strength * blur
        return 0 * ray.momentum, k * gamma / spread[None], size / spread + 0j

    def gaussians(terms: Any) -> Gaussians:
        def grouped(gamma: jax.Array, k: jax.Array) -> Gaussians:
            used = measure != 0
            bending = lattice.beta_at(ray.point), jnp.full(used.shape, lattice.curl)
            parts = ray.point, *terms(gamma, k), *bending * bent
            fills = 0, 0, 1, 0, 0, 0
            return Gaussians(
                *(
                    _in_groups(jnp.where(used[(None,) * (a.ndim - 2)], a, fill))
                    for a, fill in zip(parts, fills, strict=False)
                )
            )

        return jax.vmap(jax.vmap(grouped, (0, None)), (None, 0))(gammas, k)

    checks = [lax.stop_gradient(gaussians(terms)) for terms in (second, bound) if with_error]
    return [gaussians(wave), *checks]


def _in_groups(values: jax.Array) -> jax.Array:
    """From (..., steps, rays) to (groups, ..., size)."""
    (steps, rays), lead = _GROUP, values.shape[:-2]
    values = values.reshape(*lead, LEG // steps, steps, BUNDLE // rays, rays)
    return jnp.moveaxis(values, (-4, -2), (0, 1)).reshape(-1, *lead, steps * rays)
