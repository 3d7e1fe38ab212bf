import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxeik._jax import constant_product, sparse_product


def test_a_sparse_product_and_its_transpose_are_the_dense_ones():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(7, 9)) * (random.random((7, 9)) < 0.4)
    matrix[0] = 0
    values, weights = random.normal(size=(9, 3)), random.normal(size=(7, 3))

    @jax.jit
    def both(values):
        product, transpose = jax.vjp(lambda values: sparse_product(matrix, values), values)
        return product, *transpose(weights)

    product, gradient = both(values)
    assert_allclose(product, matrix @ values, atol=1e-14)
    assert_allclose(gradient, matrix.T @ weights, atol=1e-14)


def test_a_constant_product_has_the_dense_ones_derivatives_in_a_batch():
    random = np.random.default_rng(1)
    blocks, (rows, change) = random.normal(size=(3, 5, 5)), random.normal(size=(2, 4, 3, 2, 5))

    def derivatives(product):
        def size(rows):
            return (product(rows) ** 3).sum()

        return jax.jit(jax.vmap(lambda a, b: jax.jvp(jax.value_and_grad(size), (a,), (b,))))

    found = derivatives(constant_product(blocks))(rows, change)
    wanted = derivatives(lambda rows: rows @ blocks.swapaxes(1, 2))(rows, change)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert_allclose(ours, theirs, rtol=1e-12)
