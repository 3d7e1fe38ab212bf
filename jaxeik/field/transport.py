"""The wave's amplitudes g0 and g1 in the shadow.

Whatever is constant along the complex rays obeys f_v = i f_u / tanh^2 chi. So do the continued
amplitude h, and the Psi that starts from Psi_u = (2 curvature)^(1/3). For a real amplitude,

    g0 - i sqrt(rho) g1 = h (sqrt(rho) Psi_u / tanh chi)^(1/2).

The atlas gives tanh chi = |z_u| / |z_v|, so this needs neither the method nor the index. It is
as ill-posed as the eikonal's own march, and takes a ladder of degrees in the same way.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import Closure, compiled, confine, einsum, epsilon, real, scan
from jaxeik.field.hodograph import Atlas, tabulate
from jaxeik.methods.displacement import NUM_COLUMNS, NUM_ROWS, SIGMA
from jaxeik.numerics.cutoff import choose, pick, ripple, rising_degrees
from jaxeik.numerics.interpolation import polynomial_weights
from jaxeik.numerics.spectral import Basis

TOLERANCE = 0.05  # the largest trusted error, as a fraction of the largest amplitude
_RIPPLE = 1e-10
_LARGEST = 1e3  # a rung that diverges stops here


class Amplitudes(NamedTuple):
    table: jax.Array  # for `Atlas.sample`: the real and imaginary parts of g0, then those of g1
    stations: jax.Array
    reach: jax.Array  # the last trusted tau at those stations


@compiled
def transport(atlas: Atlas, amplitude: Closure | None) -> Amplitudes:
    """`amplitude` gives the real and the imaginary part of g0 at u; None means 1."""
    track = atlas.track
    basis = Basis(max(NUM_COLUMNS, atlas.chart.shape[-1]), track.closed)
    frame, stations = track.at_lazutkin(basis.nodes), track.panel_of_lazutkin(basis.nodes)
    stiffness = _stiffness(atlas, stations)
    pace = 3 * atlas.v_max * frame.curvature ** (2 / 3) / track.extent
    march = functools.partial(_march, basis, pace, stiffness)

    log_flux, error = march(jnp.log(2 * frame.curvature)[None] / 3, is_density=True)
    root = jnp.cbrt(1.5 * atlas.v_max)  # sqrt(rho) / sigma
    parts = jnp.exp(log_flux / 2) * (root**2 * stiffness[None, ::2]) ** 0.25
    if amplitude is None:
        parts = jnp.concatenate([parts, jnp.zeros_like(parts)])
    else:
        values = amplitude(frame.u).T
        scale = lax.stop_gradient(jnp.abs(values).max()) + jnp.finfo(values.dtype).tiny
        continued, miss = march(values / scale, is_density=False)
        error += miss / jnp.maximum(1, jnp.abs(continued).max(axis=0))
        parts *= scale * continued

    odd = -parts.imag[:, 1:] / (root * real(SIGMA[None, 1:, None]))
    on_caustic = einsum("r,crn->cn", real(polynomial_weights(SIGMA[1:5] ** 2, 0)), odd[:, :4])
    g1 = jnp.concatenate([on_caustic[:, None], odd], axis=1)
    count = jnp.sum(jnp.cumsum(~(error <= TOLERANCE), axis=0) == 0, axis=0)
    reach = jnp.where(count > 0, real(SIGMA**2)[count - 1], -1)
    return Amplitudes(tabulate(track, jnp.concatenate([parts.real, g1])), stations, reach)


def _stiffness(atlas: Atlas, stations: jax.Array) -> jax.Array:
    """(sigma / tanh chi)^2 on the chart's rows and halfway between them."""
    # At an end the parametrisation may stand still.
    stations = confine(stations, epsilon() ** 0.5, len(atlas.outline) - epsilon() ** 0.5)
    one = jnp.ones_like(stations)

    def row(tau: jax.Array) -> jax.Array:
        along, u_rate = jax.jvp(lambda s: atlas.at(s, tau * one), (stations,), (one,))[1]
        down = jax.jvp(lambda t: atlas.at(stations, t)[0], (tau * one,), (one,))[1]
        return jnp.sum(down**2, axis=1) / jnp.sum(along**2, axis=1) * (u_rate / atlas.v_max) ** 2

    rows = lax.map(row, real(np.linspace(0, 1, 2 * NUM_ROWS - 1) ** 2)) / 1.5**2
    return confine(rows, rows[:1] / _LARGEST, rows[:1] * _LARGEST)


def _march(
    basis: Basis, pace: jax.Array, stiffness: jax.Array, start: jax.Array, is_density: bool
) -> tuple[jax.Array, jax.Array]:
    """Continue real (components, nodes) values, or the logarithm of such a function's slope.

    Returns complex (components, rows, nodes) values, and their error.
    """
    matrices = real(basis.differentiation(rising_degrees(basis.size)))

    def derivative(values: jax.Array) -> jax.Array:
        return einsum("rij,...rj->...ri", matrices, values - values[..., :1])

    def slope(state: jax.Array, stiffness: jax.Array) -> jax.Array:
        even, odd = derivative(state) * stiffness[None, None, None]
        if is_density:
            even += derivative(jnp.broadcast_to(stiffness, even.shape))
        return jnp.stack([-odd, even]) * pace[None, None, None]

    def step(state: jax.Array, stiffness: jax.Array) -> tuple[jax.Array, jax.Array]:
        def stage(previous: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
            return (slope(state + inputs[0] * SIGMA[1].item() * previous, inputs[1]),) * 2

        slopes = lax.scan(stage, jnp.zeros_like(state), (real([0, 0.5, 0.5, 1]), stiffness))[1]
        change = einsum("s,s...->...", real(np.array([1, 2, 2, 1]) * SIGMA[1] / 6), slopes)
        return (confine(state + change, -_LARGEST, _LARGEST),) * 2

    start += real(_RIPPLE * ripple(basis.size))[None]
    first = jnp.stack([start, jnp.zeros_like(start)])[:, :, None]
    first = jnp.repeat(first, len(matrices), axis=2)
    stages = 2 * np.arange(NUM_ROWS - 1)[:, None] + np.array([0, 1, 1, 2])
    rows = jnp.concatenate([first[None], scan(step, first, stiffness[stages])])
    rungs = rows.reshape(NUM_ROWS, -1, *first.shape[2:]).transpose(2, 0, 1, 3)
    best, error = choose(*jnp.moveaxis(rungs, 2, 0))
    values = pick(rungs, best).swapaxes(0, 1)
    diverged = jnp.abs(values).max(axis=0) >= _LARGEST
    return lax.complex(*jnp.split(values, 2)), jnp.where(diverged, jnp.inf, error)
