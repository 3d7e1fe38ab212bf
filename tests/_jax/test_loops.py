import jax
import numpy as np
import pytest

from jaxeik._jax import MAX_REPEATS, repeat


def power(base, count):
    def step(state, given):
        going = state[1] < given[1]
        return jax.numpy.where(going, state[0] * given[0], state[0]), state[1] + going

    return repeat(step, lambda state: state[1] < count, (1.0 + 0 * base, 0 * count), (base, count))[
        0
    ]


def test_each_member_takes_its_own_number_of_steps_in_both_modes():
    counts = np.array([0, 3, 64, 130])
    assert power(1.01, 130) == pytest.approx(1.01**130)
    for derivative in jax.grad, jax.jacfwd:
        slopes = jax.jit(jax.vmap(derivative(power), (None, 0)))(1.01, counts)
        np.testing.assert_allclose(slopes, counts * 1.01 ** (counts - 1.0))


def test_an_endless_loop_ends():
    assert jax.jit(power)(1.001, 10**6) == pytest.approx(1.001**MAX_REPEATS)
