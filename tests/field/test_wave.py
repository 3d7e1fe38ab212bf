import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from scipy import special
from truth import solved

import jaxeik as je

RADIUS, ANGLE = np.meshgrid(np.linspace(0.5, 1.5, 201), np.linspace(0, 2 * np.pi, 8))
POINTS = RADIUS * np.exp(1j * ANGLE)


def ring(radius=1.0):
    def curve(t):
        return radius * jnp.cos(t), radius * jnp.sin(t)

    return je.Caustic.from_function(curve, 0, 2 * np.pi, closed=True)


@functools.cache
def circle():
    return je.solve(ring(), 0.6)


def bessel(m):
    return (m / 2) ** (1 / 3) * special.jv(m, m * RADIUS) * np.exp(1j * m * ANGLE)


def peak_error(found, wanted):
    return np.max(np.abs(found - wanted)) / np.max(np.abs(wanted))


def plane_waves(z, k, amplitude=lambda u: 1):
    """The exact field of the ellipse (2 cos t, 1.5 sin t)."""
    t = np.arange(4096) * 2 * np.pi / 4096
    point, velocity = 2 * np.cos(t) + 1.5j * np.sin(t), -2 * np.sin(t) + 1.5j * np.cos(t)
    speed = np.abs(velocity)
    arc = 2 * (special.ellipeinc(t - np.pi / 2, 7 / 16) + special.ellipe(7 / 16))
    phase = arc + ((z[..., None] - point) * velocity.conj() / speed).real
    weight = (speed**3 / 6) ** (1 / 3) * 3 / speed**2 * np.asarray(amplitude(arc))
    return k ** (1 / 3) * np.mean(weight * np.exp(1j * k * phase), axis=-1)


def test_the_circle_gives_the_bessel_field():
    field = circle().field(POINTS.real, POINTS.imag, 50)
    assert peak_error(field, bessel(50)) < 3e-4
    assert np.max(np.abs(field / bessel(50) - 1)[RADIUS < 1]) < 1e-3


def around_the_ellipse():
    t, scale = np.meshgrid(np.linspace(0, 6.2, 13), np.linspace(0.8, 1.4, 61))
    return scale * (2 * np.cos(t) + 1.5j * np.sin(t))


def test_the_ellipses_error_falls_as_one_over_k():
    example, solution = solved("ellipse")
    z, k = around_the_ellipse(), np.asarray(example.caustic.resonance([50, 200]))
    fields = solution.field(z.real, z.imag, k[:, None, None])
    errors = [peak_error(field, plane_waves(z, one)) for field, one in zip(fields, k, strict=True)]
    assert errors[1] < 2e-3
    assert 3 < errors[0] / errors[1] < 5.5


@pytest.mark.slow
def test_a_complex_amplitude_is_carried_to_both_sides():
    example, solution = solved("ellipse")
    z, errors = around_the_ellipse(), []

    def amplitude(u):
        angle = 2 * np.pi * u / example.caustic.length
        return jnp.cos(angle) + 0.5j * jnp.exp(jnp.sin(2 * angle))

    for k in np.asarray(example.caustic.resonance([200, 800])):
        field, wanted = solution.field(z.real, z.imag, k, amplitude), plane_waves(z, k, amplitude)
        # This amplitude grows like exp(cosh 2 chi), and the deepest points are beyond its reach.
        known = np.isfinite(field)
        errors.append(peak_error(np.asarray(field)[known], wanted[known]))
    assert known[abs(wanted) > 1e-11].all()
    assert errors[1] < 5e-3
    assert 3 < errors[0] / errors[1] < 5.5  # what is left is the expansion's own 1 / k
    faint = (abs(wanted) < 1e-3) & (abs(wanted) > 1e-11)
    assert np.median(np.abs(field / wanted - 1)[faint]) < 0.01


@pytest.mark.parametrize("v_max", [0.3, 0.5])
def test_a_linear_layer_gives_the_airy_function(v_max):
    caustic = je.Caustic.from_function(lambda t: (t, 0 * t), -4, 4, lambda x, y: jnp.sqrt(1 - y))
    x, y = np.meshgrid([-0.7, 0.3], np.append(np.linspace(-0.6, 0.5, 221), [-1e-3, -1e-7, 1e-7]))
    wanted = np.exp(40j * (x + 4)) * special.airy(40 ** (2 / 3) * y)[0]
    assert peak_error(je.solve(caustic, v_max).field(x, y, 40), wanted) < 2e-7


def test_a_conformal_image_of_the_circle_gives_the_bessel_field(tmp_path):
    b = 0.25 + 0.15j
    example = truth.conformal(truth.oval([], 0.0, 2 * np.pi), 0.6, b=b, closed=True)
    solution, z = je.solve(example.caustic, 0.6), np.expm1(b * POINTS) / b
    field = solution.field(z.real, z.imag, 50)
    assert peak_error(field, bessel(50)) < 3e-4
    solution.save(tmp_path / "bent.npz")
    loaded = je.load(tmp_path / "bent.npz")
    np.testing.assert_array_equal(loaded.field(z.real, z.imag, 50), field)
    np.testing.assert_array_equal(loaded.residual(), solution.residual())


def test_decibels_do_not_underflow():
    m, chi = 20_000, 1.0
    assert circle().field(1 / np.cosh(chi), 0, m) == 0
    debye = -m * (chi - np.tanh(chi)) - np.log(2 * np.pi * m * np.tanh(chi)) / 2 + np.log(m / 2) / 3
    assert circle().decibels(1 / np.cosh(chi), 0, m) == pytest.approx(
        20 * debye / np.log(10), abs=0.1
    )


def test_the_field_is_nan_where_it_is_not_known():
    assert np.isnan(circle().field([0.1, np.nan], 0.0, 50)).all()
    # One of the rays through the second point would touch the circle beyond the arc.
    on_arc = solved("circle")[1].field([0.0, 1.3], [1.3, 0.1], 50)
    assert np.isnan(on_arc).tolist() == [False, True]


def test_the_gradient_in_a_curve_parameter():
    radii = np.array([0.8, 1.0, 1.2])

    def total(radius):
        solution = je.solve(ring(radius), 0.3, 21, 11, je.AngleMarch(8.0))
        return jnp.nansum(solution.field(0.0, jnp.append(radii, 0.1), 20).real)

    program = jax.jit(jax.value_and_grad(total))
    wanted = (program(1 + 1e-5)[0] - program(1 - 1e-5)[0]) / 2e-5
    assert program(1.0)[1] == pytest.approx(float(wanted), rel=1e-5)


def test_a_wave_number_off_resonance_gets_a_warning():
    with pytest.warns(UserWarning, match="nearest k without a jump is 50"):
        circle().field(1.0, 0.0, 50.2)


@pytest.mark.parametrize(
    ("k", "amplitude", "cause"),
    [
        (-1, 1, "k must be"),
        ([1, 2, 3], 1, "broadcast"),
        (5, np.inf, "amplitude"),
        (5, [1, 2], "amplitude"),
        (5, lambda u: jnp.sqrt(3 - u), "u = 3.0"),
    ],
)
def test_bad_arguments_are_named(k, amplitude, cause):
    with pytest.raises(je.InputError, match=cause):
        circle().field([1.0, 1.1], 0.0, k, amplitude)
