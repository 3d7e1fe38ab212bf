"""`rays.trace` against diffrax's Dormand-Prince 8(7), which needs `pip install diffrax`.

In Maxwell's fish-eye lens, n = 2 / (1 + r^2), every ray is a great circle of the sphere seen in
stereographic projection. So the true points are known. Prints the figures in docs/architecture.md.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from timing import best_time, heading, machine, once, row

import jaxeik as je

START, ANGLES, TIMES = 0.5, np.linspace(1, 5, 256), np.linspace(0.1, 3, 30)


def index(x, y):
    return 2 / (1 + x**2 + y**2)


def exact():
    """A rotation of the sphere takes the straight rays from the centre to those from the start."""
    z = np.exp(1j * ANGLES)[:, None] * np.tan(TIMES / 2)
    return (z + START) / (1 - START * z)


@jax.jit
def with_jaxeik(angles):
    rays = je.rays.trace(START, 0, angles, TIMES, index)
    return rays.x + 1j * rays.y


def with_diffrax(tolerance):
    def rates(time, state, _):
        n, gradient = jax.value_and_grad(lambda point: index(*point))(state[:2])
        return jnp.concatenate([state[2:] / n**2, gradient / n])

    def ray(angle):
        n = index(START, 0)
        states = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Dopri8(),
            0,
            TIMES[-1],
            None,
            jnp.array([START, 0, n * jnp.cos(angle), n * jnp.sin(angle)]),
            saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
        ).ys
        return states[:, 0] + 1j * states[:, 1]

    return jax.jit(jax.vmap(ray))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"{machine()}; diffrax {diffrax.__version__}.")
    heading("Tracer", "First call", "Warm call", "Greatest error")
    tracers = {"jaxeik": with_jaxeik}
    tracers |= {f"Dopri8 to {each:g}": with_diffrax(each) for each in (1e-13, 1e-14, 1e-15, 1e-16)}
    for name, tracer in tracers.items():
        first, warm = (timer(lambda f=tracer: f(ANGLES)) for timer in (once, best_time))
        error = np.abs(tracer(ANGLES) - exact()).max()
        row(name, f"{first:.1f} s", f"{1e3 * warm:.1f} ms", f"{error:.0e}")
