"""A table as a wave sees it, against closed forms."""

import ducts
import numpy as np
import pytest
from scipy import special

import jaxeik as je
from jaxeik.media.smoothing import smooth, wave_scale

K = 2 * np.pi * 150


@pytest.mark.parametrize("name", ducts.DUCTS)
def test_only_a_rough_table_is_smoothed_and_over_its_airy_length(name):
    table = ducts.table(name)
    scale, at = wave_scale(table, K), np.linspace(0, 4800, 97)
    gradient = np.sqrt(np.mean(np.gradient(ducts.speed(at) ** -2, 50) ** 2))
    assert 2 * ducts.BOTTOM / scale.cells[0] == pytest.approx((K**2 * gradient) ** (-1 / 3), 0.1)
    assert scale.rough == (name != "smooth")
    for each in smooth(table, scale):
        np.testing.assert_array_equal(each.box, table.box)
        np.testing.assert_allclose(each(0, at), table(0, at), 2e-3 if scale.rough else 1e-14)


def test_a_kink_becomes_its_convolution_with_a_gaussian():
    kink = je.ProfileIndex([-1, 0.013, 1], [2.1013, 2, 2.0987], interpolation="linear")
    scale = wave_scale(kink, 300.0)
    width, at = 4 / scale.cells[0], np.linspace(-1, 1, 401)
    s = (at - 0.013) / width
    exact = 2 + 0.1 * width * (
        s * special.erf(s / 2**0.5) + (2 / np.pi) ** 0.5 * np.exp(-(s**2) / 2)
    )
    np.testing.assert_allclose(smooth(kink, scale)[0](0, at), exact, atol=2e-3 * 0.1 * width)


@pytest.mark.parametrize("wavelength", [0.1, 0.3])
def test_the_phase_keeps_more_of_a_grids_ripple_than_the_rays_do(wavelength):
    x, y, q = np.linspace(0, 3, 201), np.linspace(0, 2, 5), 2 * np.pi / wavelength
    grid = je.GridIndex(x, y, 2 + 0.1 * y[:, None] + 1e-3 * np.sin(q * x)[None])
    scale = wave_scale(grid, 300.0)._replace(rough=np.True_)
    u, at = (q * 6 / scale.cells[1]) ** 2 / 2, np.linspace(1, 2, 50)
    for table, gain in zip(smooth(grid, scale), (1, 1 + u + u**2 / 2), strict=True):
        ripple = 1e-3 * gain * np.exp(-u) * np.sin(q * at)
        np.testing.assert_allclose(table(at, 0.7), 2.07 + ripple, atol=1e-6)
