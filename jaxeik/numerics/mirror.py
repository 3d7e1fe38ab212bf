"""Even and odd parts of functions on evenly spaced nodes.

A matrix that commutes or anticommutes with reversing the nodes falls into two blocks of half
the order, which halves the cost of applying it. Folded values have shape (2, ..., half): the
first half of the nodes, then the last half backwards. A spectrum has the same shape: the even
modes, then the odd ones.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxeik._jax import real

_SIGNS = np.array([1.0, -1.0])[:, None, None]


@dataclasses.dataclass(frozen=True)
class Mirror:
    """`count` nodes. If `periodic`, the last is the first again."""

    count: int
    periodic: bool

    @property
    def size(self) -> int:
        """The number of distinct nodes."""
        return self.count - self.periodic

    @property
    def halves(self) -> np.ndarray:
        """The nodes in folded order, shape (2, half)."""
        first = np.arange((self.count + 1) // 2)
        return np.stack([first, (self.count - 1 - first) % self.size])

    @property
    def scale(self) -> np.ndarray:
        """Makes first half plus or minus last half orthonormal. A node may be its own image."""
        return np.where(self.halves[0] == self.halves[1], 0.5, 0.5**0.5)

    @functools.cached_property
    def embedding(self) -> np.ndarray:
        """The even and the odd unit vectors as columns, shape (2, size, half). Some are zero."""
        first, last = np.eye(self.size)[self.halves].swapaxes(1, 2)
        return (first + _SIGNS * last) * self.scale

    def unfold(self, parts: jax.Array) -> jax.Array:
        """From (rows, 2, half) even and odd parts on the first half to (rows, count) values."""
        even, odd = parts[:, 0], parts[:, 1]
        return jnp.concatenate([even + odd, (even - odd)[:, : self.count // 2][:, ::-1]], axis=1)

    def toeplitz(self, column: jax.Array, odd: bool) -> jax.Array:
        """The first half's rows of T @ embedding, where T is even or odd in i - j."""
        lags = self.halves[0][None, :, None] - self.halves[:, None, :]
        return butterfly(column[np.abs(lags)] * real(self.scale * np.sign(lags) ** odd))


def butterfly(pair: jax.Array) -> jax.Array:
    """The sum and the difference along the first of three axes, without a concatenation."""
    return pair[:1] + real(_SIGNS) * pair[1:]
