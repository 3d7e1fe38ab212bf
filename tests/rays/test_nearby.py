"""Eikonals, coordinates and expansions around a given caustic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeik as je
from jaxeik import rays


def arc_of_circle(t0, t1):
    """Radius 2 in n = 3, so that a wrong power of either shows."""
    return je.Caustic.from_function(lambda t: (2 * jnp.cos(t), 2 * jnp.sin(t)), t0, t1, 3.0)


def test_each_ray_is_found_wherever_it_exists():
    radius, angle = np.random.default_rng(0).uniform([0, 0], [9, 2 * np.pi], (500, 2)).T
    found = rays.lit_eikonals(arc_of_circle(0, 5), *(2 * radius * [np.cos(angle), np.sin(angle)]))
    time = np.array([[1], [-1]]) * np.sqrt(np.abs(radius**2 - 1))
    touch = (angle - np.arctan(time)) % (2 * np.pi)
    exact = np.where((radius > 1) & (touch < 5), 6 * (touch + time), np.nan)
    np.testing.assert_allclose(found, exact, atol=1e-11, rtol=0)


def test_coordinates_and_their_gradients():
    radius, angle = np.array([0.5, 1.9, 2, 7, 2]), np.array([0.3, 1, 2, 2.5, 4])
    x, y = radius * np.cos(angle), radius * np.sin(angle)
    caustic = arc_of_circle(0, 3)
    (r, s), (dr, ds) = jax.jvp(lambda x: rays.coordinates(caustic, x, y), (x,), (np.ones(5),))
    exact = [2 - radius, 6 * angle, -np.cos(angle), -6 * np.sin(angle) / radius]
    np.testing.assert_allclose(np.array([r, s, dr, ds])[:, :4], np.array(exact)[:, :4], atol=1e-9)
    assert np.isnan([r[4], s[4]]).all()


@pytest.mark.parametrize("ends", [(0, 3), (3, 0)])
def test_expansions_have_their_orders_on_both_sides(ends):
    caustic, distance = arc_of_circle(*ends), np.array([1e-2, 1e-4])
    for radius in 1 + distance, 1 - distance:
        time = np.sqrt(radius**2 - 1 + 0j)
        step = 6 * (time - np.arctan(time)).conj()
        found = rays.expansion(caustic, 2 * radius * np.cos(1.5), 2 * radius * np.sin(1.5))
        assert (np.abs(found - np.array([9 + step, 9 - step])) < distance**2).all()
    chi = np.sqrt(distance)
    x, y = rays.shadow_point(caustic, 9, 6 * (chi - np.tanh(chi)))
    assert (np.abs(x + 1j * y - 2 * np.exp(1.5j) / np.cosh(chi)) < chi**4).all()
