"""The eikonal equation in the complex angle of its gradient, marched on every rung of a ladder.

Write grad w = n (cos, sin)(phi + i chi), and let L_T and L_N be the derivatives of log n along
and across the direction phi. Then, with z = x + iy and the shadow on the left,

    z_v   = i exp(i phi) / (n sinh chi)
    chi_v = (phi_u - L_N / (n cosh chi)) / tanh^2 chi
    phi_v = -chi_u / tanh^2 chi - L_T / (n sinh chi).

Here u and v are in units of v_max, and the march is in sigma = v^(1/3). The angle is held as
the `excess` of chi over its leading term, chi = (3 curvature v)^(1/3) (1 + excess), and the
`turn` of phi since the caustic. Both are even in sigma and start from zero. The steps advance
sigma^3 * excess, whose equation is not stiff at the caustic. A variable medium also needs the
displacement along and across the caustic, to look the index up.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import block_product, confine, einsum, real
from jaxeik.caustic.table import Frame
from jaxeik.media.medium import Local
from jaxeik.methods import chart
from jaxeik.methods.base import Problem, scan
from jaxeik.methods.ladder import NUM_STAGES, Ladder, ripple

# The excess and the turn stay between these, so that no rung can overflow.
_LEAST, _MOST = (np.array(pair)[None, :, None] for pair in ((-0.95, -4.0), (30.0, 4.0)))
_RIPPLE = 5e-13  # some hundreds of times the rounding errors
_IS_EXCESS = np.array([True, False])[None, :, None]


class Equations:
    """The equations at a ladder's nodes. States have shape (rungs or rows, 2, nodes)."""

    def __init__(self, problem: Problem, ladder: Ladder, window: Any) -> None:
        """`window` is the start and the width of the part to march, in the progress."""
        track, v_max = problem.track, problem.v_max
        nodes = window[0] + window[1] * real(ladder.basis.nodes)
        frame = Frame(*(field[None, None] for field in track.at_progress(nodes)))
        self.ladder, self.medium, self.frame, self.v_max = ladder, problem.medium, frame, v_max
        self.curvature = frame.curvature * v_max
        self.log_leading = jnp.log(3 * self.curvature) / 3
        self.leading = jnp.exp(self.log_leading)  # chi / sigma on the caustic
        # d node / du, over the curvature
        self.pace = 3 * jnp.cbrt(v_max / 9) / (self.leading * track.extent * window[1])
        self.unit = chart.unit(frame, v_max)
        self.tangent = frame.tangent_x, frame.tangent_y
        self.normal = -track.side * frame.tangent_y, track.side * frame.tangent_x
        self.on_caustic = self.medium.local(frame.x, frame.y)

    def march(self, differentiation: jax.Array, recompute: bool) -> list[jax.Array]:
        """The angle, then any displacement, on the chart's rows: (rungs, rows, 2, nodes).

        With `recompute`, a gradient keeps only the state after each step.
        """
        ladder, derivative = self.ladder, block_product(differentiation)

        # A constant does not pass through the matrix, where it would leave rounding errors.
        centred = self.log_leading - self.log_leading[..., :1]
        centred += real(_RIPPLE * ripple(ladder.basis.size))[None, None]
        zero = real(np.zeros((len(differentiation), 2, ladder.basis.size)))
        # Copied to every rung, these gather their gradients without a sum at each stage.
        base, leading, pace = (a + zero[:, :1] for a in (centred, self.leading, self.pace))
        fixed = derivative(base), leading, pace

        @functools.partial(jax.checkpoint, prevent_cse=False)  # quicker than keeping its values
        def evaluate(sigma: jax.Array, scale: jax.Array, *state: jax.Array) -> list[jax.Array]:
            angle = confine(state[0] * scale, real(_LEAST), real(_MOST))
            return self._slopes(sigma, angle, derivative(angle), fixed, *state[1:])

        def stage(carry: Any, inputs: Any) -> tuple[Any, None]:
            place, weights, sigma, scale = inputs
            pending = [p + weights * slope[None] for p, slope in zip(*carry, strict=True)]
            return (pending, evaluate(sigma, scale, *(p[place] for p in pending))), None

        def step(carry: Any, inputs: Any) -> tuple[Any, Any]:
            pending = [jnp.broadcast_to(state, (NUM_STAGES, *zero.shape)) for state in carry[0]]
            pending, slopes = lax.scan(
                stage, (pending, carry[1]), (jnp.arange(NUM_STAGES), *inputs)
            )[0]
            return (([p[-1] for p in pending], slopes),) * 2

        sigma, weights = ladder.stages
        sigma, weights = sigma[..., None, None], weights[..., None, None]
        scale = np.where(_IS_EXCESS, sigma**-3, 1)
        start = [zero] * (1 if self.medium.uniform else 2)
        states, slopes = scan(
            jax.checkpoint(step, prevent_cse=False) if recompute else step,
            (start, start),
            (real(weights), real(sigma), real(scale)),
        )
        of_values, of_slopes = ladder.dense_output
        # From sigma^3 * excess back to the excess, and likewise for their slopes.
        scale, sigma = scale[:, -1], sigma[:, -1]
        states[0] *= real(scale)
        slopes[0] = slopes[0] * real(scale) - states[0] * real(3 * _IS_EXCESS / sigma)
        dense = functools.partial(einsum, "rws,srcn->rwcn")
        return [
            dense(real(of_values), state) + dense(real(of_slopes), slope)
            for state, slope in zip(states, slopes, strict=True)
        ]

    def velocity(
        self, angle: jax.Array, shift: jax.Array | None = None
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """dz / d(sigma^2) in the chart's units, its change per unit of the angle, and whether
        it is sound. The states hold the chart's rows."""
        sigma = real(np.maximum(chart.SIGMA, 1e-10))[:, None, None]
        confined = confine(angle, real(_LEAST), real(_MOST))
        sound = jnp.all(confined == angle, axis=1)
        ratio, sech = _hyperbolic(sigma * self.leading, confined)
        speed = chart.ACROSS_ON_CAUSTIC * ratio * sech
        if shift is not None:
            local, inside = self._look_up(shift)
            speed *= self.on_caustic.index / local.index
            sound &= inside[:, 0]
        cos, sin = _cos_sin(confined[:, 1:])
        direction = jnp.where(_IS_EXCESS, -sin, cos)
        return speed * direction, (speed * jnp.maximum(ratio, 1))[:, 0], sound

    def _slopes(
        self,
        sigma: jax.Array,
        angle: jax.Array,
        angle_rate: jax.Array,
        fixed: tuple[jax.Array, ...],
        shift: jax.Array | None = None,
    ) -> list[jax.Array]:
        base, leading, pace = fixed
        excess, (ratio, sech) = angle[:, :1], _hyperbolic(sigma * leading, angle)
        # The excess is driven by the turn's derivative, and the turn by the excess's.
        driver = pace * (angle_rate[:, ::-1] + jnp.where(_IS_EXCESS, 0, base * (1 + excess)))
        drive = ratio**2 * jnp.where(
            _IS_EXCESS, sigma**2 * (1 + driver), -sigma * leading**2 * driver
        )
        slope = drive + jnp.where(_IS_EXCESS, sigma**2 * (2 * excess - 1), 0)
        if shift is None:
            return [slope]
        local, start = self._look_up(shift)[0], self.on_caustic
        cos, sin = _cos_sin(angle[:, 1:])
        speed = sech * start.index / local.index
        forward, sideways = (_dot(e, local[1:]) * speed for e in (self.tangent, self.normal))
        across = _dot(self.normal, start[1:]) - (sideways * cos - forward * sin)
        along = forward * cos + sideways * sin
        pull = jnp.where(_IS_EXCESS, sigma * ratio * across / self.curvature, -3 * along / leading)
        speed *= 2 * chart.ACROSS_ON_CAUSTIC * sigma * ratio
        slope += sigma * ratio * pull * (self.v_max / start.index)
        return [slope, speed * jnp.where(_IS_EXCESS, -sin, cos)]

    def _look_up(self, shift: jax.Array) -> tuple[Local, jax.Array]:
        origin = self.frame.x, self.frame.y
        x, y = (
            start + self.unit * (shift[:, :1] * along + shift[:, 1:] * across)
            for start, along, across in zip(origin, self.tangent, self.normal, strict=True)
        )
        return self.medium.local_or(x, y, origin)


def _hyperbolic(leading: jax.Array, angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The leading term of chi over tanh chi, and sech chi."""
    chi = leading * (1 + angle[:, :1])
    decay = jnp.exp(-chi)
    return leading / jnp.tanh(chi), 2 * decay / (1 + decay**2)


def _dot(first: Any, second: Any) -> jax.Array:
    return first[0] * second[0] + first[1] * second[1]


def _cos_sin(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For angles up to 4. XLA does not vectorise its own, which would triple the cost."""
    square = (angle / 4) ** 2
    cos, sinc = (
        functools.reduce(
            lambda total, k: total * square + (-1) ** k / math.factorial(2 * k + odd),
            reversed(range(7)),
            jnp.zeros_like(angle),
        )
        for odd in (0, 1)
    )
    sin = sinc * angle / 4
    for _ in range(2):
        cos, sin = 1 - 2 * sin**2, 2 * sin * cos
    return cos, sin
