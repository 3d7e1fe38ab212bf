import numpy as np
import pytest
from truth import solved

import jaxeik as je


def at_points(example, w):
    return np.array([np.ravel(example.exact(one.real, one.imag)) for one in w]).T


def test_tschirnhausen_is_the_papers_closed_form():
    t, s = np.array([-1.2, 0.0, 0.4, 2.0]), np.array([0.3, 0.6, 1e-3, 0.5])
    square, p = s**2 + t**2, t + 1j * s
    x = (1 - 2 * square + s**4 - 2 * s**2 * t**2 - 3 * t**4) / (2 * (1 + square))
    y = t * (3 - 2 * (s**2 - t**2) - square**2) / (2 * (1 + square))
    w = p - 2 * p / (1 + p**2) * x + (1 - p**2) / (1 + p**2) * y + 1.5 * 5.25 / 2
    np.testing.assert_allclose(at_points(solved("tschirnhausen")[0], w), [x, y], atol=1e-9)


def test_the_catenary_is_the_papers_closed_form():
    a, b = np.array([-1.0, 0.0, 0.3, 1.2]), np.array([0.5, 1.4, 0.05, 0.8])
    x = a + np.tanh(a) * (b / np.tan(b) - 1)
    y = (np.sinh(a) ** 2 * b / np.sin(b) + b * np.sin(b) + np.cos(b)) / np.cosh(a)
    w = np.sinh(a) * b / np.sin(b) + 1j * (np.sin(b) - b * np.cos(b)) / np.cosh(a) + np.sinh(1.5)
    np.testing.assert_allclose(at_points(solved("catenary")[0], w), [x, y], atol=1e-11)


def test_the_circle_is_its_closed_form():
    u, chi = np.linspace(0, 3, 5), np.linspace(0, 2, 7)
    x, y = solved("circle")[0].exact(u, chi - np.tanh(chi))
    np.testing.assert_allclose(x + 1j * y, np.exp(1j * u) / np.cosh(chi)[:, None], atol=1e-12)


def test_exact_wants_two_vectors():
    with pytest.raises(je.InputError, match="two vectors"):
        solved("circle")[0].exact(np.zeros((2, 2)), [0.1])


@pytest.mark.slow
def test_a_random_shadow_solves_its_eikonal_equation_and_follows_its_seed():
    family = je.examples.random_family(8, seed=5)
    assert [example.caustic.closed for example in family] == [False, False, False, True] * 2
    assert sum(example.caustic.index(0.3, 0.2) == 1 for example in family) == 4
    for example in family:
        caustic, h = example.caustic, 1e-5
        u, v = np.linspace(0.1, 0.9, 5) * float(caustic.length), np.array([0.3, 1]) * example.v_max
        np.testing.assert_allclose(np.array(example.exact(u, 0))[:, 0], caustic.point(u), atol=1e-9)
        z_u, z_v = (
            np.subtract(example.exact(u + a, v + b), example.exact(u - a, v - b)) / (2 * h)
            for a, b in ((h, 0), (0, h))
        )
        area = z_u[0] * z_v[1] - z_u[1] * z_v[0]
        square = ((z_v - 1j * z_u) ** 2).sum(axis=0) / area**2  # grad w . grad w
        np.testing.assert_allclose(square, caustic.index(*example.exact(u, v)) ** 2, rtol=1e-5)
    depths = [je.examples.random_family(1, seed)[0].v_max for seed in (5, 6)]
    assert depths[0] == family[0].v_max != depths[1]


@pytest.mark.slow
def test_a_random_shadow_stops_short_of_a_focus_that_comes_from_beyond_an_end():
    example = je.examples.random_family(33, seed=2)[-1]
    u, v = np.linspace(0, float(example.caustic.length), 101), np.linspace(0, example.v_max, 31)
    x, y = example.exact(u, v)
    assert np.abs(np.diff(x + 1j * y, 3, axis=1)).max() < 1e-4  # no gap, and no other sheet
