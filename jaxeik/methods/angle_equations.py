"""The eikonal equation in the complex angle of its gradient, marched on every rung of a ladder.

Write grad w = n (cos, sin)(phi + i chi), and let L_T and L_N be the derivatives of log n along
and across the direction phi. Then, with z = x + iy and the shadow on the left,

    z_v   = i exp(i phi) / (n sinh chi)
    chi_v = (phi_u - L_N / (n cosh chi)) / tanh^2 chi
    phi_v = -chi_u / tanh^2 chi - L_T / (n sinh chi).

Here u and v are in units of v_max, and the march is in sigma = v^(1/3). Its state is the
excess chi^3 - 3 curvature v, the turn of phi since the caustic, and the displacement along and
across the caustic. All four start flat from zero, and nothing is singular at sigma = 0.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik.caustic.track import Frame
from jaxeik.methods import chart
from jaxeik.methods.base import Problem, scan
from jaxeik.methods.ladder import NUM_STAGES, Ladder
from jaxeik.numerics.transforms import einsum, real

# chi^3 stays within these factors of its leading term, so that no rung can overflow.
_GROWTH_RANGE = (1e-4, 1e4)
_MAX_TURN = 4.0
_MAX_CHI = 30.0


def march(
    problem: Problem, ladder: Ladder, differentiation: jax.Array, recompute: bool = False
) -> tuple[jax.Array, jax.Array]:
    """Each rung's chart, (rungs, 2, rows, nodes), and where it has left the range above.

    With `recompute`, a gradient keeps only the state after each step.
    """
    frame = Frame(*(field[None] for field in problem.track.at_progress(ladder.basis.nodes)))
    slopes = _equations(problem, frame, differentiation)

    def step(carry: Any, stages: Any) -> tuple[Any, Any]:
        state, slope, broken = carry

        def stage(carry: Any, inputs: Any) -> tuple[Any, None]:
            (pending, slope, broken), (place, weights, sigma) = carry, inputs
            pending += weights[:, None, :, None] * slope[None]
            slope, strayed = slopes(sigma[:, None], pending[place])
            return (pending, slope, broken | strayed), None

        pending = jnp.broadcast_to(state, (NUM_STAGES, *state.shape))
        (pending, slope, broken), _ = lax.scan(
            stage, (pending, slope, broken), (np.arange(NUM_STAGES), *stages), unroll=UNROLL
        )
        return (pending[-1], slope, broken), (pending[-1, 2:], slope[2:], broken)

    sigma, weights = ladder.stages
    # A stage ends by finding the slope that the next one starts with.
    following = np.append(sigma.ravel()[sigma.shape[-1] :], np.ones(sigma.shape[-1]))
    zero = real(np.zeros((4, len(ladder.degrees), ladder.basis.size)))
    shifts, rates, broken = scan(
        jax.checkpoint(step, prevent_cse=False) if recompute else step,
        (zero, zero, zero[0] > 0),
        (real(weights), real(following.reshape(sigma.shape))),
    )
    charts = einsum("rws,scrn->rcwn", real(ladder.dense_output), jnp.concatenate([shifts, rates]))
    on_caustic = np.zeros((1, 2, chart.NUM_ROWS, 1))
    on_caustic[0, 1, 0] = chart.ACROSS_ON_CAUSTIC
    sound_steps = jnp.sum(~broken, axis=0)
    return charts + real(on_caustic), ladder.step_of_row[:, :, None] >= sound_steps[:, None, :]


UNROLL = 1


def _equations(problem: Problem, frame: Frame, differentiation: jax.Array) -> Any:
    """The function (sigma, state) -> (d state / d sigma, whether the state is out of range)."""
    track, medium, v_max = problem.track, problem.medium, problem.v_max
    curvature = frame.curvature * v_max
    log_leading = jnp.log(3 * curvature) / 3
    leading = jnp.exp(log_leading)  # chi / sigma on the caustic
    pace = v_max * jnp.exp(jnp.log(frame.curvature) * 2 / 3) / track.extent  # d progress / du
    # Constants do not pass through the matrix, where they would leave rounding errors.
    centred = log_leading - log_leading[:, :1]
    unit = chart.unit(frame, v_max)
    tangent = frame.tangent_x, frame.tangent_y
    normal = -track.side * frame.tangent_y, track.side * frame.tangent_x
    on_caustic = medium.local(frame.x, frame.y)
    pull_on_caustic = v_max * _dot(normal, on_caustic[1:]) / on_caustic.index

    def slopes(sigma: jax.Array, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        excess, turn, along, across = state
        growth = 1 + excess / (3 * curvature) / sigma**3
        strayed = ~((growth > _GROWTH_RANGE[0]) & (growth < _GROWTH_RANGE[1]))
        strayed |= jnp.abs(turn) > _MAX_TURN
        log_growth = jnp.log(jnp.clip(growth, *_GROWTH_RANGE)) / 3
        turn = jnp.clip(turn, -_MAX_TURN, _MAX_TURN)
        both = einsum("rij,crj->cri", differentiation, jnp.stack([centred + log_growth, turn]))
        log_chi_u, turn_u = both * pace[None]

        factor = jnp.exp(log_growth)
        chi = jnp.minimum(sigma * leading * factor, _MAX_CHI)
        coth = chi / jnp.tanh(chi)  # chi coth chi
        sech = 2 / (jnp.exp(chi) + 1 / jnp.exp(chi))
        cos, sin = _cos_sin(turn)
        bend, swerve, speed = curvature + turn_u, log_chi_u * coth, sech
        if not medium.uniform:
            x, y = (
                origin + unit * (along * t + across * n)
                for origin, t, n in zip((frame.x, frame.y), tangent, normal, strict=True)
            )
            local, sound = medium.local_or(x, y, (frame.x, frame.y))
            pull = v_max * sech / local.index
            forward, sideways = pull * _dot(tangent, local[1:]), pull * _dot(normal, local[1:])
            bend += pull_on_caustic - (sideways * cos - forward * sin)
            swerve += forward * cos + sideways * sin
            speed *= on_caustic.index / local.index
            strayed |= ~sound
        rate = 3 * sigma * coth / factor
        speed *= rate / 3 ** (1 / 3)
        excess_rate = 9 * sigma**2 * (bend * coth**2 - curvature)
        return jnp.stack(
            [excess_rate, -rate * swerve / leading, -speed * sin, speed * cos]
        ), strayed

    return slopes


def _dot(first: Any, second: Any) -> jax.Array:
    return first[0] * second[0] + first[1] * second[1]


def _cos_sin(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For angles up to `_MAX_TURN`. XLA does not vectorise its own, which would triple the cost."""
    square = (angle / 4) ** 2
    cos, sinc = (
        functools.reduce(
            lambda total, k: total * square + (-1) ** k / math.factorial(2 * k + odd),
            reversed(range(7)),
            0.0,
        )
        for odd in (0, 1)
    )
    sin = sinc * angle / 4
    for _ in range(2):
        cos, sin = 1 - 2 * sin**2, 2 * sin * cos
    return cos, sin
