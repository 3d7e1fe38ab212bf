"""A 512 x 512 field of the closed ellipse, beside its sum of plane waves at equal accuracy."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ellipe, ellipeinc
from timing import best_time, heading, machine, once, row

import jaxeik as je


def waves(k, count):
    """The directions, phases and weights of the trapezoidal rule round (2 cos t, 1.5 sin t)."""
    t = np.arange(count) * 2 * np.pi / count
    point, velocity = 2 * np.cos(t) + 1.5j * np.sin(t), -2 * np.sin(t) + 1.5j * np.cos(t)
    tangent = velocity / np.abs(velocity)
    arc = 2 * (ellipeinc(t - np.pi / 2, 7 / 16) + ellipe(7 / 16))
    weight = 3 * (k / 6) ** (1 / 3) / np.abs(velocity) / count
    return k * tangent.real, k * tangent.imag, k * (arc - (point * tangent.conj()).real), weight


@jax.jit
def on_grid(x, y, k_x, k_y, phase, weight):
    """On a grid the waves separate, and the sum is one matrix product."""
    along = jnp.exp(1j * (k_x[:, None] * x[None] + phase[:, None])) * weight[:, None]
    return jnp.exp(1j * y[:, None] * k_y[None]) @ along


@jax.jit
def directly(x, y, k_x, k_y, phase, weight):
    def line(y):
        return jnp.exp(1j * (x[:, None] * k_x[None] + (y * k_y + phase)[None])) @ weight

    return jax.lax.map(line, y)


def main():
    caustic = je.examples.ellipse().caustic
    x, y = np.linspace(-2.6, 2.6, 512), np.linspace(-2.1, 2.1, 512)
    print(machine())
    heading("m", "Error / peak", "Waves", "solve and field", "Direct sum", "Ratio", "Separated sum")
    for order in 50, 500, 5000:
        k = float(caustic.resonance(order))

        def ours(k=k):
            return je.solve(caustic, 0.3).field(x[None], y[:, None], k)

        exact, field = on_grid(x, y, *waves(k, 6 * order)), ours()
        known, peak = np.isfinite(field), np.abs(exact).max()
        error, count = np.abs(field - exact)[known].max(), order
        while np.abs(on_grid(x, y, *waves(k, count)) - exact)[known].max() > error:
            count = round(1.05 * count)
        rule, seconds = waves(k, count), best_time(ours)
        program = directly.lower(x, y, *rule).compile()
        direct = once(lambda program=program, rule=rule: program(x, y, *rule))
        separated = best_time(lambda rule=rule: on_grid(x, y, *rule))
        times = f"{seconds:.2f} s", f"{direct:.2f} s", f"{direct / seconds:.1f}"
        row(order, f"{error / peak:.1e}", count, *times, f"{separated:.3f} s")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
