"""The table of docs/field.md: the uniform field against exact ones."""

import jax
import jax.numpy as jnp
import numpy as np
from field_benchmark import waves
from scipy import special
from timing import heading, row

import jaxeik as je


def report(name, found, exact):
    row(name, f"{np.abs(found - exact).max() / np.abs(exact).max():.1e}")


def main():
    heading("Case", "Largest error, over the peak")
    radius, angle = np.meshgrid(np.linspace(0.5, 1.5, 401), np.linspace(0, 2 * np.pi, 12))
    points = radius * np.exp(1j * angle)
    bessel = 25 ** (1 / 3) * special.jv(50, 50 * radius) * np.exp(50j * angle)
    ring = je.Caustic.from_function(lambda t: (jnp.cos(t), jnp.sin(t)), 0, 2 * np.pi, closed=True)
    field = je.solve(ring, 0.6).field(points.real, points.imag, 50)
    report("Circle, m = 50, 0.5 < r < 1.5, against Bessel's function", field, bessel)
    row(
        "The same in the shadow, over the local value",
        f"{abs(field / bessel - 1)[radius < 1].max():.1e}",
    )

    b = 0.25 + 0.15j

    def image(t):
        z = jnp.expm1(b * jnp.exp(1j * t)) / b
        return z.real, z.imag

    bent = je.Caustic.from_function(
        image, 0, 2 * np.pi, lambda x, y: 1 / abs(1 + b * (x + 1j * y)), True
    )
    z = np.expm1(b * points) / b
    report("Its conformal image", je.solve(bent, 0.6).field(z.real, z.imag, 50), bessel)

    example = je.examples.ellipse()
    solution = je.solve(example.caustic, example.v_max)
    x, y = (0.5 + 0.6 * radius) * np.array([2 * np.cos(angle), 1.5 * np.sin(angle)])
    for order in 50, 200, 800:
        k = float(example.caustic.resonance(order))
        k_x, k_y, phase, weight = waves(k, 4 * order)
        exact = np.exp(1j * (x[..., None] * k_x + y[..., None] * k_y + phase)) @ weight
        report(f"Ellipse, m = {order}, against its plane waves", solution.field(x, y, k), exact)

    layer = je.Caustic.from_function(lambda t: (t, 0 * t), -4, 4, lambda x, y: jnp.sqrt(1 - y))
    y = np.linspace(-0.6, 0.5, 1101)
    airy = np.exp(160j) * special.airy(40 ** (2 / 3) * y)[0]
    report(
        "n² = 1 − y, k = 40, against Airy's function", je.solve(layer, 0.3).field(0, y, 40), airy
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
