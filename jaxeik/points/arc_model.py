"""A convex curve, given by the logarithm of its geodesic curvature, which cannot change sign.

On -1 <= t <= 1, let g(t) be a Chebyshev series, or a Fourier series if the curve is closed. Then

    dz/dt = exp(s + POWER g + i theta),    dtheta/dt = m exp((POWER - 1) g) + bend |dz/dt|,

where `bend` is the curvature of a ray that touches the curve. So the geodesic curvature is in
proportion to exp(-g). The parameters are x, y, the heading, s and m, and then g's coefficients.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxeik._jax import RealMatrix, confine, matmul, real
from jaxeik.numerics import chebyshev
from jaxeik.points import series

# With 0, t is the arc length, and with 1 the tangent's angle. In between there is room for both a
# sharp nose and flat flanks. With 1/3, t would be Lazutkin's coordinate.
POWER = 0.6
NUM_FREE = 5  # These parameters come before g's, and have no prior.
_WILD = 20.0  # This keeps the exponentials of a hopeless trial finite.


@dataclasses.dataclass(frozen=True)
class Model:
    """The curves of one kind, open or closed."""

    closed: bool

    @property
    def grid(self) -> series.Collocation:
        return series.grid(65 if self.closed else 49, self.closed)

    @property
    def degrees(self) -> np.ndarray:
        """The degree or the harmonic of each of g's terms. It has no constant term."""
        return series.degrees(1 + (24 if self.closed else 16), self.closed)[1:]

    def basis(self, t: Float[Array, " points"]) -> Float[Array, "points terms"]:
        count = len(self.grid.nodes)
        if not self.closed:
            return chebyshev.polynomials(t, count)
        shift = np.where((np.arange(count) % 2 == 0) & (np.arange(count) > 0), np.pi / 2, 0)
        return jnp.cos(
            t[:, None] * real(np.pi * series.degrees(count, True))[None] - real(shift)[None]
        )

    def velocity(
        self, parameters: Float[Array, " parameters"], bend: Float[Array, " nodes"], turning: Any
    ) -> Complex[Array, " nodes"]:
        """dz/dt at the nodes. A closed curve turns by `turning` in all, which sets its m."""
        grid, (heading, log_speed, mean_rate) = self.grid, parameters[2:NUM_FREE]
        terms = real(grid.to_values[:, 1 : 1 + len(self.degrees)])
        g = confine(matmul(terms, parameters[NUM_FREE:]), -_WILD, _WILD)
        speed, rate = jnp.exp(log_speed + POWER * g), jnp.exp((POWER - 1) * g)
        if self.closed:  # Its running integral leaves out the mean rate.
            mean_rate = (turning / 2 - jnp.mean(bend * speed)) / rate.mean()
            heading += turning / 2 * real(grid.nodes)
        angle = heading + matmul(real(grid.running), mean_rate * rate + bend * speed)
        return lax.complex(speed * jnp.cos(angle), speed * jnp.sin(angle))

    def curve(
        self, parameters: jax.Array, bend: jax.Array, turning: Any
    ) -> tuple[Complex[Array, " terms"], Any]:
        """The series of z, and the gap that had to be spread along a closed curve to close it."""
        velocity = self.velocity(parameters, bend, turning)
        z = RealMatrix(real(self.grid.integral)) @ velocity
        return z.at[0].set(lax.complex(*parameters[:2])), 2 * self.closed * velocity.mean()

    def jet(self, z: Complex[Array, " terms"], basis: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The points and the velocities where the basis was taken."""
        both = jnp.stack([z, RealMatrix(real(self.grid.derivative)) @ z], axis=1)
        return tuple(jnp.unstack(RealMatrix(basis) @ both, axis=1))  # type: ignore[return-value]
