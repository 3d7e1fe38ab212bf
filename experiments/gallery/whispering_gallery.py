"""A whispering-gallery mode round an oval caustic."""

import jax.numpy as jnp
import numpy as np
from picture import draw

import jaxeik as je

oval = je.Caustic.from_function(
    lambda t: (2 * jnp.cos(t) + 0.12 * jnp.cos(2 * t), 1.2 * jnp.sin(t)), 0, 2 * np.pi, closed=True
)
solution = je.solve(oval, 0.2)
x, y = np.linspace(-3.4, 3.6, 900), np.linspace(-1.9, 1.9, 490)
field = solution.field(x[None], y[:, None], oval.resonance(48))
draw("whispering-gallery.jpg", solution, x, y, field.real, "RdBu_r")
