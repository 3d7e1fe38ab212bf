"""A wave turned back by a graded medium, n^2 = 1 - y / 2, at the height y = 1."""

import jax.numpy as jnp
import numpy as np
from picture import draw

import jaxeik as je

level = je.Caustic.from_function(lambda t: (t, 1 + 0 * t), -9, 9, lambda x, y: jnp.sqrt(1 - y / 2))
solution = je.solve(level, 0.25)
x, y = np.linspace(-3, 3, 900), np.linspace(-0.9, 1.6, 375)
field = solution.field(
    x[None], y[:, None], 40, lambda u: jnp.exp(-((u - level.length / 2) ** 2) / 1.5)
)
draw("turning-point.jpg", solution, x, y, field.real, "RdBu_r")
