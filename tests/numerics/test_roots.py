import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeik.numerics import roots


def polar(point, radius, angle):
    return radius * jnp.cos(angle) - point[0], radius * jnp.sin(angle) - point[1]


def to_polar(point, found=True):
    def step(unknowns):
        change, _ = roots.newton_step(lambda *a: polar(jax.lax.stop_gradient(point), *a), *unknowns)
        return (unknowns[0] + change[0], unknowns[1] + change[1]), jnp.hypot(*change) < 1e-9

    root = roots.iterate(step, (jnp.array(1.0), jnp.array(0.5)), 20)
    return jnp.stack(roots.implicit(polar, point, root, found))


def test_a_root_has_its_value_and_two_derivatives():
    def exact(point):
        return jnp.stack([jnp.hypot(*point), jnp.arctan2(point[1], point[0])])

    point = np.array([1.3, 0.4])
    for derive in (lambda f: f), jax.jacrev, jax.hessian:
        np.testing.assert_allclose(jax.jit(derive(to_polar))(point), derive(exact)(point), 1e-12)


def test_a_root_that_is_not_found_has_no_derivative():
    assert not jax.jit(jax.jacrev(to_polar))(np.array([1.3, 0.4]), False).any()


def test_a_singular_system_takes_no_step():
    (change,), _ = roots.newton_step(lambda x: (x**2 + 1,), jnp.array([0.0, 1.0]))
    assert change.tolist() == pytest.approx([0, -1])
