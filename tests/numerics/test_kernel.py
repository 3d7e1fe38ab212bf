import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy.integrate import quad, simpson

from jaxeik.errors import InputError
from jaxeik.numerics import KernelSmoother, default_mu, kernel

COUNT = 21
SAMPLES = np.random.default_rng(0).normal(size=(COUNT, 2))


def fourier_kernel(x, order):
    """The defining integral, differentiated under the integral sign."""

    def spectrum(t):
        return t**order / (1 + t**8) / np.pi

    sign = (1, -1, -1, 1)[order % 4]
    if x == 0:
        return 0.0 if order % 2 else sign * quad(spectrum, 0, np.inf)[0]
    weight = "sin" if order % 2 else "cos"
    return sign * quad(spectrum, 0, np.inf, weight=weight, wvar=x, epsabs=1e-11)[0]


@pytest.mark.parametrize("order", range(8))
def test_kernel_is_its_fourier_integral(order):
    x = np.array([-6.5, -0.7, 0.0, 0.4, 2.0, 11.0])
    expected = [fourier_kernel(point, order) for point in x]
    np.testing.assert_allclose(kernel(x, order), expected, atol=1e-9)


def test_kernel_is_the_fundamental_solution():
    x = np.array([-6.5, -0.7, -1e-14, 1e-14, 2.0, 11.0])
    np.testing.assert_allclose(kernel(x, 8), -kernel(x), atol=1e-15)
    assert np.diff(kernel(x, 7))[2] == pytest.approx(1)


def test_autodiff_is_right_at_zero():
    derivative = kernel
    for order in range(1, 5):
        derivative = jax.grad(derivative)
        assert derivative(0.0) == pytest.approx(fourier_kernel(0, order), abs=1e-9)


def test_kernel_vanishes_at_infinity_and_keeps_nan():
    np.testing.assert_array_equal(kernel([-np.inf, 1e300, np.nan], 1), [0, 0, np.nan])


def test_default_mu_is_near_the_papers_table():
    assert default_mu(5) == pytest.approx(0.277738, rel=2e-3)
    assert default_mu(150) == pytest.approx(0.082041, rel=2e-3)


@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(st.floats(-5, 2), st.floats(0.01, 1), st.floats(-50, 50), st.floats(-2, 3))
def test_matrices_are_the_papers(log_lam, mu, start, log_length):
    lam, length = 10**log_lam, 10**log_length
    smoother = KernelSmoother(COUNT, lam, mu, (start, start + length))
    nodes = np.linspace(0, 1, COUNT)
    lags = np.subtract.outer(nodes, nodes) / mu
    resolvent = np.linalg.inv(lam * np.eye(COUNT) + kernel(lags))
    smoothing, slopes = (np.asarray(kernel(lags, order)) @ resolvent for order in (0, 1))
    np.testing.assert_allclose(smoother.nodes, start + length * nodes, atol=1e-12)
    for found in (smoother.smoothing_matrix(), smoother.basis(smoother.nodes)):
        np.testing.assert_allclose(found, smoothing, atol=1e-8)
    for found in (smoother.differentiation_matrix(), smoother.basis(smoother.nodes, 1)):
        np.testing.assert_allclose(np.asarray(found) * mu * length, slopes, atol=1e-8)


def test_fit_makes_the_papers_functional_stationary():
    lam, width = 0.02, 0.3
    smoother = KernelSmoother(COUNT, lam, width / 2, (1.0, 3.0))
    x = np.linspace(-1, 5, 3001)  # more points than one batch holds
    bump = np.polynomial.Polynomial.fromroots([-1] * 4 + [5] * 4) / 3**8
    value, fourth = (smoother.evaluate(SAMPLES, x, order)[:, 0] for order in (0, 4))
    residual = (smoother.smoothing_matrix() @ SAMPLES - SAMPLES)[:, 0]
    penalty = simpson(width**7 * fourth * bump.deriv(4)(x) + value * bump(x) / width, x=x)
    assert residual @ bump(np.asarray(smoother.nodes)) == pytest.approx(-lam * penalty, rel=1e-6)


@pytest.mark.parametrize("shape", [(), (0,), (3, 2)])
def test_evaluate_weighs_the_samples_by_the_basis(shape):
    smoother = KernelSmoother(COUNT)
    x = np.random.default_rng(1).uniform(-0.5, 1.5, shape)
    expected = np.asarray(smoother.basis(x, 2)) @ SAMPLES
    np.testing.assert_allclose(smoother.evaluate(SAMPLES, x, 2), expected, rtol=1e-9, strict=True)


def test_limits_of_narrow_and_wide_kernels():
    lam, peak = 0.3, 1 / (8 * np.sin(np.pi / 8))
    wide = KernelSmoother(COUNT, lam, 1e5).basis(0.3)
    np.testing.assert_allclose(wide, 1 / (COUNT + lam / peak), rtol=1e-8)
    mu = 1e-4
    x = 0.5 + mu * np.linspace(-80, 80, 801)
    mass = simpson(np.asarray(KernelSmoother(COUNT, lam, mu).basis(x))[:, COUNT // 2], x=x)
    assert mass == pytest.approx(mu / (lam + peak), rel=1e-8)


def test_gradients_match_finite_differences():
    @jax.jit
    def loss(parameters):
        lam, mu, end = parameters
        smoother = KernelSmoother(COUNT, lam, mu, (0.0, end))
        slopes = smoother.differentiation_matrix() @ SAMPLES
        return jnp.sum(slopes**2) + smoother.evaluate(SAMPLES[:, 0], 0.0, 1)

    check_grads(loss, (jnp.array([0.05, 0.2, 2.0]),), order=1, modes=["rev"], eps=1e-6)


def test_a_bad_member_of_a_batch_spoils_only_itself():
    matrices = jax.vmap(lambda lam: KernelSmoother(COUNT, lam).smoothing_matrix())
    good, bad = jax.jit(matrices)(jnp.array([0.005, -1.0]))
    np.testing.assert_allclose(good, KernelSmoother(COUNT).smoothing_matrix(), atol=1e-12)
    assert np.isnan(bad).all()


def test_float32_works_and_refuses_a_lam_below_rounding():
    expected = KernelSmoother(101).differentiation_matrix()
    with jax.enable_x64(False):
        found = KernelSmoother(101).differentiation_matrix()
        with pytest.raises(InputError, match="lost in float32"):
            KernelSmoother(150, 1e-6)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, atol=2e-3 * np.abs(expected).max())


def test_a_tiny_lam_interpolates_if_the_kernel_is_narrow():
    np.testing.assert_allclose(
        KernelSmoother(COUNT, 1e-30, 0.05).smoothing_matrix(), np.eye(COUNT), atol=1e-10
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KernelSmoother(2), "num_points"),
        (lambda: KernelSmoother(5.0), "whole number"),
        (lambda: KernelSmoother(5, lam=0), "lam"),
        (lambda: KernelSmoother(5, lam=[1, 2]), "one number"),
        (lambda: KernelSmoother(5, mu=np.nan), "mu"),
        (lambda: KernelSmoother(5, interval=(1, 1)), "start < end"),
        (lambda: KernelSmoother(5, interval=3), "pair"),
        (lambda: KernelSmoother(500, 1e-17), "lost in float64"),
        (lambda: KernelSmoother(5).evaluate(np.ones(4), 0.5), r"shape \(5,\)"),
        (lambda: KernelSmoother(3).evaluate([1, np.nan, 2], 0.5), r"samples\[1\]"),
        (lambda: KernelSmoother(3).evaluate([[1], [2, 3], [4]], 0.5), "rectangular"),
        (lambda: KernelSmoother(3).basis(1j), "real"),
        (lambda: kernel("one"), "number"),
        (lambda: kernel(1.0, -1), "order"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
