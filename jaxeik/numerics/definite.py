"""Positive definite systems."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve

from jaxeik._jax import matmul, real

_SMALL = 100  # up to this order, waking LAPACK's threads can cost more than the whole solve


def solve_blocks(matrices: jax.Array, right: jax.Array) -> jax.Array:
    """Solve a stack of systems, each with a matrix of right-hand sides."""
    if matrices.shape[-1] > _SMALL:
        return jax.vmap(solve_definite)(matrices, right)
    return matmul(_inverse(matrices), right)


@jax.custom_jvp
def _inverse(matrices: jax.Array) -> jax.Array:
    """By the sweep operator, a rank-one update for each pivot in turn."""
    size = matrices.shape[-1]
    identity, scale = real(np.eye(size)), matrices.max(axis=(1, 2), keepdims=True)

    def factors(swept: jax.Array, k: Any) -> tuple[jax.Array, ...]:
        row = swept[:, k] - identity[k][None]
        return swept, row, row / swept[:, k, k, None]

    def sweep(k: jax.Array, state: Any) -> tuple[jax.Array, ...]:
        swept, row, column = state
        return factors(swept - column[:, :, None] * row[:, None], jnp.minimum(k + 1, size - 1))

    swept = lax.fori_loop(0, size, sweep, factors(matrices / scale, 0))[0]
    return (2 * identity[None] - swept) / scale


@_inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    inverse = _inverse(*primals)
    return inverse, -matmul(inverse, matmul(tangents[0], inverse))


def solve_definite(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Solve one positive definite system. Use vmap for many: see `_in_turn_on_cpu`."""
    cholesky = functools.partial(jnp.linalg.cholesky, symmetrize_input=False)
    factor = _in_turn_on_cpu(cholesky, lax.stop_gradient(matrix))
    return lax.custom_linear_solve(
        functools.partial(matmul, matrix),
        right.astype(jnp.result_type(matrix, right)),
        lambda _, b: _in_turn_on_cpu(lambda factor, b: cho_solve((factor, True), b), factor, b),
        symmetric=True,
    )


def _in_turn_on_cpu(function: Callable[..., jax.Array], *arrays: jax.Array) -> jax.Array:
    """Under vmap, call LAPACK for one member at a time.

    A batched call waits for XLA's thread pool from inside it. As many such calls at once as
    there are cores, which a gradient soon makes, wait for ever (jaxlib 0.10.2).
    """
    return lax.platform_dependent(*arrays, cpu=sequential_vmap(function), default=function)
