"""The regularisers of the paper's section 4.3: the derivative D, the viscosity P, the mollifier.

The matrices act on the M evenly spaced nodes of a curve of length 1. On a closed curve, which the
paper does not treat, they are periodic, and the last node is the first again.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jaxeik._jax import RealMatrix, at_least, epsilon, real, solve_definite
from jaxeik.numerics.kernel import kernel

MIN_COLUMNS, MAX_COLUMNS = 5, 2048  # the stencil of R; dense matrices
_IMAGES = 40  # periods on each side in the periodic kernel


def kernel_derivative(count: int, closed: bool, lam: ArrayLike, mu: ArrayLike) -> RealMatrix:
    """D = K' (lam + K)^-1 / mu, where K holds the kernel at (u_i - u_j) / mu. Section 4.3 (i)."""
    size = count - closed
    images = np.arange(-_IMAGES, _IMAGES) if closed else np.zeros(1)
    lags = real(np.linspace(0, 1, count)[:size, None] + images) / mu
    value, slope = (kernel(lags, order).sum(axis=1) for order in range(2))
    # A smaller lam would be lost in the kernel's rounding, and the factorisation would fail.
    lam = at_least(lam, 4 * epsilon() * lax.stop_gradient(jnp.abs(value).sum()))

    offsets = jnp.arange(size)[:, None] - jnp.arange(size)[None]
    k = value[jnp.abs(offsets)]
    k_prime = slope[jnp.abs(offsets)] * jnp.sign(offsets)
    derivative = solve_definite(lam * jnp.eye(size) + k, k_prime.T).T / mu
    return RealMatrix(_with_seam(derivative, count) if closed else derivative)


def viscous_root(nu: ArrayLike, rho: Float[Array, "*nodes"]) -> Float[Array, "*nodes"]:
    """P(nu, rho): sqrt(1 - rho^2), bent so as to stay positive for all rho. Section 4.3 (ii)."""
    sin, cos = jnp.sin(nu), jnp.cos(nu)
    small = rho**2 <= 1 / (1 + sin**2)
    root = jnp.sqrt(jnp.where(small, 1 - rho**2, rho**2 - cos**2))
    return jnp.where(small, root, sin / (rho + root))


class Mollifier(NamedTuple):
    """(I + weight R'R)^-1 of section 4.3 (iii), in the eigenvectors of R'R.

    There it is diagonal, so it is exact for any weight, and a batch shares the eigenvectors.
    """

    analysis: RealMatrix
    damping: Float[Array, " modes"]
    synthesis: RealMatrix

    def __matmul__(self, z: Complex[Array, " count"]) -> Complex[Array, " count"]:
        return self.synthesis @ (self.damping * (self.analysis @ z))


def mollifier(count: int, closed: bool, weight: ArrayLike) -> Mollifier:
    """The mollifier of `count` nodes. R takes second differences with a step of 1."""
    analysis, stiffness, synthesis = map(real, _modes(count, closed))
    return Mollifier(RealMatrix(analysis), 1 / (1 + weight * stiffness), RealMatrix(synthesis))


def second_differences(size: int, closed: bool) -> np.ndarray:
    """The paper's R for a step of 1, on `size` distinct nodes."""
    identity = np.eye(size)
    matrix = np.roll(identity, 1, axis=1) - 2 * identity + np.roll(identity, -1, axis=1)
    if not closed:
        matrix[0] = np.pad([2, -5, 4, -1], (0, size - 4))
        matrix[-1] = matrix[0, ::-1]
    return matrix


@functools.lru_cache(maxsize=8)
def _modes(count: int, closed: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    # From R itself: forming R'R would bury its small eigenvalues in rounding.
    _, singular, modes = np.linalg.svd(second_differences(count - closed, closed))
    analysis = np.pad(modes, ((0, 0), (0, int(closed))))
    return analysis, singular**2, modes.T[np.arange(count) % len(modes)]


def _with_seam(matrix: Array, count: int) -> Array:
    """A periodic matrix that ignores the repeated node, and repeats its first row there."""
    return jnp.pad(matrix[np.arange(count) % len(matrix)], ((0, 0), (0, count - len(matrix))))
