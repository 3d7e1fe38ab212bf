import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeik._jax import as_closure


def lifted(function):
    return as_closure(function, "f", 2, ())


@jax.jit
def kinked(x, y):
    return jnp.hypot(x, 2 * y) + jnp.clip(x, -0.5, 1) * jnp.minimum(x, y) + jnp.maximum(y, 0.25)


def test_values_and_slopes_are_those_of_the_function():
    x, y = np.random.default_rng(0).uniform(-2, 2, (2, 200))
    x[:2], y[:2] = [0.7, 1.0], [0.7, 0.25]  # ties
    ours, theirs = (
        jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1))))(x, y) for f in (lifted(kinked), kinked)
    )
    np.testing.assert_allclose(jax.tree.leaves(ours), jax.tree.leaves(theirs), atol=1e-14)


def test_no_slope_rests_on_a_test_for_equality():
    def tests_equality(function):
        return " eq " in str(jax.make_jaxpr(jax.grad(function, (0, 1)))(0.3, 0.4))

    def clipped(x, y):
        return jnp.clip(x * y + 1, 0, 2)

    assert tests_equality(clipped)
    assert not tests_equality(lifted(clipped))


def test_hypot_on_the_diagonal_at_the_origin_and_far_out():
    radius = lifted(jnp.hypot)
    assert jax.jit(jax.hessian(radius))(1.0, 1.0) == pytest.approx(2**-1.5)
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(radius)))(
        np.array([0, 3e200, np.nan]), np.array([0, 4e200, 1])
    )
    np.testing.assert_allclose(value, [0, 5e200, np.nan])
    np.testing.assert_allclose(slope[:2], [0, 0.6])
