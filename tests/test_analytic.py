import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ellipeinc

from jaxeik.analytic import continue_curve, continue_support
from jaxeik.errors import InputError

LAM, MU = np.random.default_rng(0).uniform([[-1.5], [0.05]], [[1.5], [1.4]], (2, 12))


def catenary(t):
    return t, jnp.cosh(t)


def ellipse(t):
    return 2 * jnp.cos(t), 1.5 * jnp.sin(t)


def ellipse_support(angle):
    return jnp.hypot(2 * jnp.cos(angle), 1.5 * jnp.sin(angle))


def printed_catenary(lam, mu):
    x = lam + np.tanh(lam) * (mu / np.tan(mu) - 1)
    y = (np.sinh(lam) ** 2 * mu / np.sin(mu) + mu * np.sin(mu) + np.cos(mu)) / np.cosh(lam)
    w = np.sinh(lam) * mu / np.sin(mu) + 1j * (np.sin(mu) - mu * np.cos(mu)) / np.cosh(lam)
    return x, y, w, np.sinh(lam + 1j * mu)


def test_the_catenary_has_its_printed_formulas():
    assert_allclose(continue_curve(catenary, LAM + 1j * MU), printed_catenary(LAM, MU), atol=1e-12)


def test_the_speed_stays_on_its_branch_past_the_cut():
    lam, mu = 1 + np.abs(LAM), 1.6 + MU / 2
    assert_allclose(continue_curve(catenary, lam + 1j * mu), printed_catenary(lam, mu), atol=1e-11)


def test_real_and_nearly_real_parameters_give_the_curve():
    for mu in (0, 1e-12):
        on_curve = LAM, np.cosh(LAM), np.sinh(LAM) - np.sinh(0.5), np.sinh(LAM)
        assert_allclose(continue_curve(catenary, LAM + 1j * mu, 0.5), on_curve, atol=1e-11)


def test_tschirnhausen_has_its_printed_formulas():
    t, s = LAM, MU / 2
    x = (1 - 2 * (s**2 + t**2) + s**4 - 2 * s**2 * t**2 - 3 * t**4) / (2 * (1 + s**2 + t**2))
    y = t * (3 - 2 * (s**2 - t**2) - (s**2 + t**2) ** 2) / (2 * (1 + s**2 + t**2))
    z = t + 1j * s
    w = z - 2 * z / (1 + z**2) * x + (1 - z**2) / (1 + z**2) * y
    result = continue_curve(lambda t: ((1 - 3 * t**2) / 2, t * (3 - t**2) / 2), z)
    assert_allclose(result[:3], (x, y, w), atol=1e-12)


@pytest.mark.parametrize(
    "continued",
    [lambda t: continue_curve(ellipse, t), lambda t: continue_support(ellipse_support, t)],
)
def test_w_and_the_slope_solve_their_equations(continued):
    t, step = 1.6 + LAM / 2 + 1j * (0.2 + MU / 3), 1e-5
    by_lam, by_mu = (
        (np.array(continued(t + h)) - np.array(continued(t - h))) / (2 * step)
        for h in (step, 1j * step)
    )
    jacobian = by_lam[0] * by_mu[1] - by_lam[1] * by_mu[0]
    w_x, s_x = (by_lam[2:] * by_mu[1] - by_mu[2:] * by_lam[1]) / jacobian
    w_y, s_y = (by_mu[2:] * by_lam[0] - by_lam[2:] * by_mu[0]) / jacobian
    result = continued(t)
    assert_allclose(w_x**2 + w_y**2, 1, atol=1e-7)
    assert_allclose(s_x + result.slope * s_y, 0, atol=1e-7)
    assert_allclose(result.slope, w_y / w_x, atol=1e-7)
    assert np.all(result.w.imag > 0) and np.all(np.hypot(result.x / 2, result.y / 1.5) < 1)


def test_a_support_function_gives_the_same_shadow_as_its_curve():
    for t in (LAM + 0.4j * MU, LAM + 0j):
        result = continue_support(ellipse_support, np.arctan(np.tan(t) * 2 / 1.5))
        assert_allclose(result[:3], continue_curve(ellipse, t)[:3], atol=1e-11)
    assert_allclose(result.w, 1.5 * ellipeinc(LAM, 1 - (2 / 1.5) ** 2), atol=1e-12)


def test_a_path_through_a_branch_point_gives_nan():
    assert np.isnan(continue_curve(ellipse, np.full(12, 1.2j))).all()


def test_derivatives_by_a_parameter_of_the_curve():
    def depth(radius):
        return continue_support(lambda angle: radius + jnp.cos(angle), 0.3 + 0.7j).w.imag

    assert_allclose(jax.grad(depth)(2.0), 0.7 - np.tanh(0.7), rtol=1e-12)


def test_a_curve_that_is_not_analytic_is_refused():
    with pytest.raises(InputError, match="`abs`.*AngleMarch"):
        continue_curve(lambda t: (t, jnp.abs(t) ** 3), 1j)
