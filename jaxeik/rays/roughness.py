"""How rough the rays and the medium are, as packets see them. Both make the sum err."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeik._jax import compiled_hastily, computed_once, epsilon, real
from jaxeik.media.medium import Medium
from jaxeik.rays.packets import BUNDLE, Lattice, Packets, turning

# A stencil in the complex plane: its centre, and three rings of four. Then laplace^2 on it.
_STENCIL = np.append(0, np.outer([1, 1 + 1j, 2], [1, 1j, -1, -1j]))
_BIHARMONIC = np.append(20, np.repeat([-8, 2, 1], 4))


class Surroundings(NamedTuple):
    """The medium on a stencil about each of the pilot's packets."""

    points: Float[Array, "2 stencil rows rays"]
    index_squared: Float[Array, "stencil rows rays"]  # NaN off the medium
    spacing: Float[Array, ""]

    @property
    def laplacian(self) -> Float[Array, "rows rays"]:
        return (self.index_squared[1:5] - self.index_squared[:1]).sum(axis=0) / self.spacing**2


@compiled_hastily
def probe(medium: Medium, pilot: Lattice, rows: Packets) -> Surroundings:
    spacing = pilot.step / jnp.sqrt(pilot.gamma[0])
    points = rows.ray.point[:, :1] + spacing * real([_STENCIL.real, _STENCIL.imag])[..., None, None]
    squares = jnp.where(medium.contains(*points), medium(*points) ** 2, jnp.nan)
    return Surroundings(points, squares, spacing)


def of_medium(around: Surroundings, lattice: Lattice) -> Float[Array, "rows rays"]:
    """|laplace^2 n^2|, but for what the bend explains.

    A packet feels n^2 up to its second derivatives, and misses this. The third ones cancel.
    """
    terms = real(_BIHARMONIC[:, None, None]) * around.index_squared
    scale = computed_once(lattice.scale_at(around.points))
    straight, bent = terms.sum(axis=0), (terms / scale).sum(axis=0) * scale[0]
    # The lesser, so that a search can pass through poor bends on its way to a good one.
    least = jnp.minimum(jnp.abs(straight), jnp.abs(bent))
    return jnp.maximum(least - 8 * epsilon() * terms[0], 0) / around.spacing**4


def of_rays(rows: Packets, lattice: Lattice) -> Float[Array, "rows rays"]:
    """The squared gradient in s of log sqrt(det), by differences along and across the rays."""
    point, momentum = rows.ray.point, rows.ray.momentum
    gamma, beta = computed_once((lattice.gamma_at(point), lattice.beta_at(point[:, 0])))
    determinant = rows.bent(lattice).determinant(gamma) / lattice.stretch_at(point) ** 2
    determinant = computed_once(determinant)
    determinant /= jnp.abs(determinant[0, 0, BUNDLE // 2])  # or its square may underflow

    def along(values: jax.Array) -> jax.Array:
        return values[..., 1, :, :] - values[..., 0, :, :]

    def across(values: jax.Array) -> jax.Array:
        change = jnp.diff(values[..., 0, :, :], axis=-1)
        return jnp.concatenate([change, change[..., -1:]], axis=-1)

    def in_phase_space(difference: Callable) -> jax.Array:
        move, change, scale = difference(point), difference(momentum), jnp.sqrt(gamma[:, 0])
        change -= turning(beta, momentum[:, 0] + change / 2, move)
        return computed_once(jnp.concatenate([move * scale, change / scale]))

    a, b = in_phase_space(along), in_phase_space(across)
    f, g = along(determinant), across(determinant)
    aa, ab, bb = (
        sum(p * q for p, q in zip(*pair, strict=True)) for pair in ((a, a), (a, b), (b, b))
    )
    squared = square(f) / aa + square(g - f * ab / aa) / (bb - ab**2 / aa)
    next_is_whole = across(real(rows.whole)) == 0
    return jnp.where(next_is_whole, squared / (4 * square(determinant[0]) + square(g)), 0)


def square(z: jax.Array) -> jax.Array:
    return z.real**2 + z.imag**2
