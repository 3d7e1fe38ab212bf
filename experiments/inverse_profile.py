"""Recover two parameters of Munk's profile from the wave at six receivers, by gradient descent.

The data come from normal modes, not from `Family.field`. The misfit is that of the complex wave
but for one common phase, which turns too quickly with the parameters to guide a descent.
Run: python experiments/inverse_profile.py
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxeik.rays import Family

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import waves

jax.config.update("jax_enable_x64", True)

FREQUENCY, RANGE, DEPTHS = 50.0, 30e3, np.linspace(1800, 3300, 6)
NAMES, TRUTH = ("axis depth", "strength"), np.array([1300, 0.00737])
START = np.array([1270, 0.0070])
STEPS = 80


def misfit(ratios, measured):
    axis, strength = ratios * START

    def slowness(x, depth):
        eta = 2 * (depth - axis) / 1300
        return 1 / (1500 * (1 + strength * (eta - 1 + jnp.exp(-eta))))

    def taper(angle):
        return jnp.exp(-((angle / waves.TAPER) ** 12))

    angles = np.radians([-15, 15])
    family = Family.from_point(0, waves.SOURCE_DEPTH, 21, slowness, angles, amplitude=taper)
    psi = family.field(RANGE, DEPTHS, 2 * np.pi * FREQUENCY)
    return (
        1
        - jnp.abs(jnp.vdot(psi, measured)) ** 2
        / (jnp.vdot(psi, psi) * jnp.vdot(measured, measured)).real
    )


def main():
    measured = waves.munk_modes(np.array([RANGE]), DEPTHS, FREQUENCY)[:, 0]
    slope = jax.jit(jax.value_and_grad(misfit))
    optimiser, ratios = optax.adam(optax.cosine_decay_schedule(0.006, STEPS), 0.7), np.ones(2)
    state = optimiser.init(ratios)
    for step in range(STEPS):
        value, gradient = slope(ratios, measured)
        change, state = optimiser.update(gradient, state)
        ratios = np.asarray(ratios + change)
        if step in (0, STEPS - 1):
            print(f"step {step}: misfit {value:.2g}")
    for name, truth, start, found in zip(NAMES, TRUTH, START, ratios * START, strict=True):
        print(f"{name}: true {truth:g}, start {start:g}, found {found:.4g}")


if __name__ == "__main__":
    main()
