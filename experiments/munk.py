"""From a source in the Munk profile to the shadow of a convergence zone, in metres and seconds.

Prints the errors and draws docs/pictures/munk.png. y is the height, so it is negative.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import jaxeik as je
from jaxeik.rays import Family

jax.config.update("jax_enable_x64", True)

SOURCE_DEPTH = 1000.0
FREQUENCY = 25.0
PICTURE = Path(__file__).parents[1] / "docs" / "pictures" / "munk.png"


def slowness(x, y):
    eta = 2 * (-y - 1300) / 1300
    return 1 / (1500 * (1 + 0.00737 * (eta - 1 + jnp.exp(-eta))))


def scipy_ray(angle, distance):
    """The height and the travel time at a range, by Snell's law and SciPy alone."""

    def speed(y):
        eta = 2 * (-y - 1300) / 1300
        return 1500 * (1 + 0.00737 * (eta - 1 + np.exp(-eta)))

    def rates(x, state):
        c, slope = speed(state[0]), speed(state[0] + 1e-20j).imag / 1e-20
        return state[1], -(1 + state[1] ** 2) * slope / c, np.hypot(1, state[1]) / c

    start = -SOURCE_DEPTH, np.tan(angle), 0
    return solve_ivp(rates, (0, distance), start, "DOP853", rtol=1e-13, atol=1e-14).y[[0, 2], -1]


def draw(family, zone, solution):
    figure = Figure(figsize=(8, 6.4), layout="constrained")
    whole, close = figure.subplots(2, height_ratios=(2, 3))
    rays = family.rays(np.radians(np.linspace(-14, 14, 41)), np.linspace(0, 45, 300))
    whole.plot(rays.x.T / 1000, -rays.y.T, color="0.7", linewidth=0.4)
    for arc in family.caustics(1) + family.caustics(2):
        x, y = arc.caustic.point(np.linspace(0, arc.caustic.length, 200))
        whole.plot(x / 1000, -y, color="black", linewidth=1)
    for axes in whole, close:
        axes.plot(solution.x[0] / 1000, -solution.y[0], color="crimson", linewidth=1.2)
        axes.set(xlabel="range (km)", ylabel="depth (m)")
    whole.set(xlim=(0, 67), ylim=(5000, 0), title="Rays and caustics in the Munk profile")

    k = 2 * np.pi * FREQUENCY
    x, y = np.meshgrid(np.linspace(38e3, 50e3, 300), np.linspace(-1200, 0, 200))
    level = solution.decibels(x, y, k, zone.amplitude(k))
    image = close.pcolormesh(x / 1000, -y, level, vmin=np.nanmax(level) - 60)
    figure.colorbar(image, label="level of the Green function (dB)")
    close.set(
        xlim=(38, 50), ylim=(1200, 0), title=f"The shadow of the red caustic at {FREQUENCY:.0f} Hz"
    )
    figure.savefig(PICTURE, dpi=90)


def main():
    family = Family.from_point(0, -SOURCE_DEPTH, 45, slowness, np.radians([-14, 14]))
    zone = family.caustic(*np.radians([-3, -13.5]))
    solution = je.solve(zone.caustic, v_max=0.04)

    angles = np.linspace(*zone.caustic.interval, 9)
    x, y = np.asarray(zone.caustic.curve(angles)).T
    heights, times = np.transpose([scipy_ray(*pair) for pair in zip(angles, x, strict=True)])
    ends = zone.offset + np.array([0, zone.caustic.length])
    depth = np.abs(solution.y[-1] - solution.y[0])
    print(f"caustic from ({x[0]:.0f}, {y[0]:.0f}) m to ({x[-1]:.0f}, {y[-1]:.0f}) m")
    print(f"from SciPy's rays: {np.abs(heights - y).max():.1e} m, estimated {zone.error:.1e} m")
    print(f"from SciPy's travel times at its ends: {np.abs(times[[0, -1]] - ends).max():.1e} s")
    print(f"shadow to v = {solution.v[-1]:.2e} s, a median height of {np.median(depth):.0f} m")
    print(f"valid nodes: {solution.valid.mean():.1%}")
    print(f"median estimated error of the last row: {np.median(solution.error[-1]):.1e} m")
    draw(family, zone, solution)


if __name__ == "__main__":
    main()
