"""Sound channels as they are measured, and their exact waves, for the tests and an experiment."""

import warnings

import jax.numpy as jnp
import numpy as np
from scipy import fft, linalg, special

import jaxeik as je

BOTTOM, TAPER = 4800.0, 0.13
RANGES, DEPTHS = np.linspace(3e3, 6e4, 96), np.linspace(200, 3000, 120)


def speed(depth):
    eta = 2 * (depth - 1100) / 1100
    return 1492 * (1 + 0.0057 * (eta - 1 + np.exp(-eta)))


def _sampled(spacing, noise=0.0, decimals=12):
    depth = np.arange(0, BOTTOM + 1, spacing)
    readings = speed(depth) + noise * np.random.default_rng(0).normal(size=len(depth))
    return depth, readings.round(decimals)


_KINKS = np.array([0, 300, 700, 1100, 1800, 3000, BOTTOM])
_VEE = (
    np.array([0, 200, 500, 1000, 1400, 2500, BOTTOM]),
    np.r_[1535, 1522, 1500, 1488, 1490, 1504, 1542.0],
)
_FINE = np.arange(0, BOTTOM + 1, 10)
DUCTS = {  # Each has its depths and speeds, its interpolation, and the source's depth.
    "smooth": (_sampled(10), None, 900),
    "six straight pieces": ((_KINKS, speed(_KINKS)), "linear", 900),
    "those sampled every 10 m": ((_FINE, np.interp(_FINE, _KINKS, speed(_KINKS))), None, 900),
    "straight pieces of 200 m": (_sampled(200), "linear", 1000),
    "the source on a sharp kink": (_VEE, "linear", 1000),
    "rounded to 0.1 m/s": (_sampled(10, decimals=1), None, 900),
    "noise of 0.1 m/s every 10 m": (_sampled(10, 0.1, 1), None, 900),
    "noise of 0.2 m/s every 2 m": (_sampled(2, 0.2), None, 1200),
}


def table(name):
    (depth, speeds), interpolation, _ = DUCTS[name]
    with warnings.catch_warnings(action="ignore"):  # A noisy table says that its spline rings.
        return je.ProfileIndex(depth, speeds, interpolation=interpolation, quantity="speed")


def taper(angle):
    return jnp.exp(-((angle / TAPER) ** 8))


def source(index, depth):
    return je.rays.Family.from_point(
        0, depth, 42, index, (-0.19, 0.19), amplitude=taper, axisymmetric=True
    )


def modes(index, depth, k):
    """That source's wave on the grid, from the normal modes of `index` in a basis of sines."""
    m = np.arange(1, int(0.7 * BOTTOM * k / 1500 / np.pi) + 60)
    nodes = BOTTOM * (np.arange(2**15) + 0.5) / 2**15
    cosines = fft.dct((k * np.asarray(index(0.0, nodes))) ** 2) / (2 * len(nodes))
    matrix = cosines[abs(m[:, None] - m)] - cosines[m[:, None] + m]
    matrix -= np.diag((m * np.pi / BOTTOM) ** 2)
    local = k * float(index(0.0, depth))
    squares, vectors = linalg.eigh(matrix, subset_by_value=((local * np.cos(0.22)) ** 2, np.inf))
    along = np.sqrt(squares)

    def shapes(z):
        return np.sqrt(2 / BOTTOM) * np.sin(np.outer(z, m) * np.pi / BOTTOM) @ vectors

    weights = shapes(depth)[0] * taper(np.arccos(np.minimum(along / local, 1)))
    return (
        shapes(DEPTHS) * np.asarray(weights) @ (0.25j * special.hankel1(0, np.outer(along, RANGES)))
    )


def judged(psi, error, exact):
    """The relative error, the share of points within three estimates, and the estimate over it."""
    miss, bright = np.abs(psi - exact), np.abs(exact) > 1e-3 * np.abs(exact).max()
    sizes = [np.linalg.norm(each) for each in (miss, exact, error)]
    return sizes[0] / sizes[1], np.mean((miss <= 3 * error)[bright]), sizes[2] / sizes[0]
