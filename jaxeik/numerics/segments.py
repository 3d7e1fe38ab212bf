"""Integrals along straight segments of the complex plane, by Clenshaw and Curtis's rule."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev

from jaxeik._jax import matmul, real


@dataclasses.dataclass(frozen=True)
class Rule:
    """`size` Chebyshev nodes from 0 to 1. Values at them have shape (..., size, segments)."""

    size: int

    @property
    def nodes(self) -> jax.Array:
        """Shape (size, 1)."""
        return real(_tables(self.size)[0][:, None])

    def running(self, values: jax.Array) -> jax.Array:
        """The integrals from 0 to each node."""
        return _times(_tables(self.size)[1], values)

    def total(self, values: jax.Array) -> jax.Array:
        """The integral from 0 to 1."""
        return _times(_tables(self.size)[1][-1:], values)[..., 0, :]

    def error(self, values: jax.Array) -> jax.Array:
        """The error of `total`, from the size of the last coefficients and their rate of decay."""
        sizes = jnp.abs(_times(_tables(self.size)[2], lax.stop_gradient(values)))
        earlier, last = sizes[..., :2, :].sum(axis=-2), sizes[..., 2:, :].sum(axis=-2)
        decay = jnp.where(last < earlier, last / earlier, 1)  # over four degrees
        # Little of the next terms reaches the integral, but all of those of twice the degree.
        # Coefficients that have stopped falling are noise or a singularity, and count in full.
        return last * (20 / self.size**3 * jnp.sqrt(decay) + decay ** ((self.size - 1) / 4))


@functools.lru_cache(maxsize=8)
def _tables(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    nodes = np.sin(np.pi * np.linspace(-0.5, 0.5, size))
    series = np.linalg.inv(chebyshev.chebvander(nodes, size - 1))
    running = chebyshev.chebvander(nodes, size) @ chebyshev.chebint(series, lbnd=-1) / 2
    running[0] = 0
    return (nodes + 1) / 2, running, series[[-6, -5, -2, -1]]


def _times(matrix: np.ndarray, values: jax.Array) -> jax.Array:
    return matmul(jnp.broadcast_to(real(matrix), (*values.shape[:-2], *matrix.shape)), values)
