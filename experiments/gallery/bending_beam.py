"""A beam that bends along a chosen curve, here a catenary, in empty space."""

import jax.numpy as jnp
import numpy as np
from picture import draw

import jaxeik as je

path = je.Caustic.from_function(lambda t: (t, -jnp.cosh(t / 2)), -7, 7)
solution = je.solve(path, 0.3)
x, y = np.linspace(-3.2, 3.2, 900), np.linspace(-2.6, -0.1, 352)
field = solution.field(
    x[None], y[:, None], 45, lambda u: jnp.exp(-((u - path.length / 2) ** 2) / 30)
)
draw("bending-beam.jpg", solution, x, y, abs(field))
