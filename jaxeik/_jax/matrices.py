"""Matrix products and solves, written the way that XLA does them well."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve

from jaxeik._jax.arrays import computed_once, einsum, matmul, real


class RealMatrix(NamedTuple):
    """A real matrix for complex vectors. JAX would make it complex, at four times the cost."""

    entries: jax.Array

    def __matmul__(self, z: jax.Array) -> jax.Array:
        return lax.complex(matmul(self.entries, z.real), matmul(self.entries, z.imag))


def block_product(blocks: jax.Array | np.ndarray) -> Callable[[jax.Array], jax.Array]:
    """The function that multiplies each of some rows by its own matrix, for use in a loop."""
    # Transposed here, once: XLA takes four times as long over a small transposed matrix.
    transposed = lax.optimization_barrier(real(blocks.swapaxes(1, 2)))
    return lambda rows: einsum("bi,bij->bj", rows, transposed)


def constant_product(blocks: np.ndarray) -> Callable[[jax.Array], jax.Array]:
    """`block_product` for large constant matrices, each with several rows.

    A gradient would transpose them at every step of its loop, at five times the product's cost.
    JAX can be told a linear map's transpose, and still batch it, only by calling it a solve.
    """
    forward, backward = real(blocks.swapaxes(1, 2)), real(blocks)

    def by(matrices: jax.Array) -> Callable:
        return lambda _, rows: einsum("bri,bij->brj", rows, matrices)

    return lambda rows: lax.custom_linear_solve(lambda a: a, rows, by(forward), by(backward))


def sparse_product(matrix: np.ndarray, values: jax.Array) -> jax.Array:
    """`matrix @ values`, with few entries to a row. XLA then computes only the part in use."""
    count = np.count_nonzero(matrix, axis=1).max()
    columns = np.argsort(matrix == 0, axis=1, kind="stable")[:, :count]
    weights = np.take_along_axis(matrix, columns, axis=1)

    @jax.custom_jvp
    def product(values: jax.Array) -> jax.Array:
        values = computed_once(values)
        terms = (real(weights[:, k, None]) * values[columns[:, k]] for k in range(count))
        return functools.reduce(jnp.add, terms)

    product.defjvps(lambda change, *_: matmul(real(matrix), change))  # no scatter in a gradient
    return product(values)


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
