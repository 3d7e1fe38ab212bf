"""`Family.field` in the layer n^2 = 1 - y, carried into random media by conformal maps.

Each map zeta(z) keeps the wave, so the layer's Airy modes are exact in the medium n |zeta'|. Prints
the figures for random maps in docs/wave.md.
"""

import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxeik as je

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import waves

K, X, Y = 100, np.linspace(0, 3, 48), np.linspace(-1, 0.99, 48)
ZETA = X[None] + 1j * Y[:, None]


def power_maps():
    random = np.random.default_rng(123)
    for _ in range(30):
        power = random.choice([-1, 0, 0, 0.5, 1.5, 2, 100])
        b = random.uniform(0.05, 0.36) * np.exp(2j * np.pi * random.random())
        family, forward = waves.bent_layer(b / max(abs(power - 1), abs(power), 1), power)
        yield family, forward(ZETA)


def sine_map(seed):
    """zeta = z + a (sin(w z + p) - sin p), and the z of the grid."""
    random = np.random.default_rng(seed)
    rate = random.uniform(0.3, 0.8)
    a = np.array(random.uniform(0.04, 0.16) / rate * np.exp(2j * np.pi * random.random()))
    w, p = np.array(rate * np.exp(0.4j * random.normal())), np.array(random.uniform(0, 6))

    def mapped(z, xp):
        return z + a * (xp.sin(w * z + p) - xp.sin(p)), 1 + a * w * xp.cos(w * z + p)

    def index(x, y):
        zeta, slope = mapped(x + 1j * y, jnp)
        return jnp.sqrt(1 - zeta.imag) * jnp.abs(slope)

    z = ZETA
    for _ in range(30):
        zeta, slope = mapped(z, np)
        z = z - (zeta - ZETA) / slope
    return je.rays.Family.from_point(0, 0, 4.5, index), z


def measure(family, z, exact):
    """The relative error and the estimate's coverage."""
    psi, error = map(np.asarray, family.field(z.real, z.imag, K, return_error=True))
    away = np.abs(ZETA) > 0.3
    level = waves.decibels(exact / np.abs(exact[away]).max())
    covered = (np.abs(psi - exact) <= 3 * error)[away & (level > -60)]
    return waves.relative_error(psi, exact, away), covered.mean()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    exact = waves.layer_green(X, Y, K)
    for name, cases in ("powers", power_maps()), ("sines", map(sine_map, range(100, 120))):
        errors, covered = np.array([measure(*case, exact) for case in cases]).T
        print(
            f"{len(errors)} {name}: {np.sum(errors < 0.03)} are within 3%, the median is "
            f"{np.median(errors):.1%} and the worst {errors.max():.1%}; "
            f"the estimate covers at least {covered.min():.1%}"
        )
