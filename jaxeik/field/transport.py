"""The wave's amplitudes g0 and g1 in the shadow.

Whatever is constant along the complex rays obeys f_v = i f_u / tanh^2 chi. So do the continued
amplitude h, and the Psi that starts from Psi_u = (2 curvature)^(1/3). For a real amplitude,

    g0 - i sqrt(rho) g1 = h (sqrt(rho) Psi_u / tanh chi)^(1/2).

The hodograph gives tanh chi = |z_u| / |z_v|, so this needs neither the method nor the index. It
is as ill-posed as the eikonal's own march, and chooses a spectral cut-off in the same way.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxeik._jax import Closure, compiled_hastily, confine, einsum, epsilon, real, remembered
from jaxeik.caustic.table import NUM_PANELS, Frame
from jaxeik.field.hodograph import PIECES, THIN, Hodograph, Table, Vector, last_before, tabulate
from jaxeik.methods.displacement import NUM_ROWS, SIGMA
from jaxeik.numerics import panels
from jaxeik.numerics.cutoff import choose, pick, ripple, rising_degrees
from jaxeik.numerics.interpolation import polynomial_weights
from jaxeik.numerics.spectral import Basis

Grid = Float[Array, "rows nodes"]  # on the rows SIGMA, at the nodes of a `Basis`

TOLERANCE = 0.05  # the largest trusted error, as a fraction of the largest amplitude
LARGEST = 1e3  # a march that diverges is held here
_RIPPLE = 1e-10  # above the noise of the hodograph's derivatives
_STEP = SIGMA[1].item()


class Continuation(NamedTuple):
    """The equation f_sigma = i pace stiffness f', where ' is in Lazutkin's coordinate."""

    pace: Float[Array, " nodes"]
    stiffness: Float[Array, "halves nodes"]  # (sigma / tanh chi)^2, also halfway between rows

    def __call__(
        self, start: Float[Array, "fields nodes"], closed: bool, is_density: bool = False
    ) -> tuple[Complex[Array, "fields rows nodes"], Grid]:
        """Continue real values of order one, or the logarithm of f_u, with their error."""
        basis = Basis(len(self.pace), closed)
        matrices = real(basis.differentiation(rising_degrees(basis.size)).swapaxes(1, 2))
        # A state holds real and imaginary parts: (cut-offs, 2, fields, nodes).
        rate = (self.pace[None] * real([[-1], [1]]))[None, :, None]
        source = None
        if is_density:
            source = einsum("sj,cji->sci", self.stiffness - self.stiffness[:, :1], matrices)

        def slope(state: jax.Array, inputs: Any, stage: int) -> jax.Array:
            change = einsum("cpfj,cji->cpfi", state, matrices) * inputs[0][None, None, None, stage]
            if is_density:
                change += inputs[1][stage, :, None, None] * real([[[[1]], [[0]]]])
            return rate * change[:, ::-1]

        def step(state: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
            a = slope(state, inputs, 0)
            b = slope(state + _STEP / 2 * a, inputs, 1)
            c = slope(state + _STEP / 2 * b, inputs, 1)
            d = slope(state + _STEP * c, inputs, 2)
            return confine(state + _STEP / 6 * (a + 2 * (b + c) + d), -LARGEST, LARGEST), state

        # A constant is kept out of the matrices, where it would leave rounding errors.
        level = start[:, :1]
        first = start - level + real(_RIPPLE * ripple(basis.size))[None]
        first = jnp.broadcast_to(jnp.stack([first, 0 * first]), (len(matrices), 2, *start.shape))
        stages = np.minimum(2 * np.arange(NUM_ROWS)[:, None] + np.arange(3), 2 * NUM_ROWS - 2)
        inputs = jax.tree.map(lambda a: a[stages], (self.stiffness, source))
        marches = lax.scan(jax.checkpoint(step, prevent_cse=False), first, inputs)[1].swapaxes(0, 1)
        best, error = choose(
            *jnp.unstack(marches.reshape(*marches.shape[:2], -1, basis.size), axis=2)
        )
        even, odd = pick(marches, best).transpose(1, 2, 0, 3)
        diverged = jnp.maximum(abs(even), abs(odd)).max(axis=0) >= LARGEST
        return lax.complex(even + level[..., None], odd), jnp.where(diverged, LARGEST, error)


class Amplitudes(NamedTuple):
    """The amplitudes, and what an estimate of the field's error needs of their making."""

    table: Table  # the real parts of g0 and g1, then the imaginary parts if there are any
    reach: Float[Array, " nodes"]  # the last trusted tau
    margin: Float[Array, ""]  # how far in tau the table serves on the lit side
    s: Float[Array, " nodes"]
    curvature: Float[Array, " nodes"]
    on_caustic: Float[Array, "parts nodes"]
    continuation: Continuation
    size: Grid  # |g0 - i sqrt(rho) g1| for an amplitude of 1
    error: Grid  # of the continued amplitude
    slowness: Float[Array, "halves nodes"]  # 1 / |z_u|^2


@remembered
@compiled_hastily
def transport(hodograph: Hodograph, amplitude: Closure | None, *, size: int) -> Amplitudes:
    """March on `size` nodes. `amplitude(u)` gives g0's real and imaginary parts; None means 1."""
    table, v_max = hodograph.table, hodograph.v_max
    nodes = Basis(size, table.closed).nodes
    s = table.panel_of_lazutkin(nodes)
    series = Frame(*jnp.unstack(table.table, axis=-1)).curvature  # of its logarithm
    log_curvature = panels.evaluate(series, panels.piece_at(s, NUM_PANELS))
    # At an end the parametrisation may stand still.
    inside = confine(s, epsilon() ** 0.5, NUM_PANELS - epsilon() ** 0.5)
    jet = hodograph.jet_on_grid(inside, nodes, np.linspace(0, 1, 2 * NUM_ROWS - 1) ** 2)
    slowness = jet.u_s**2 / (jet.x_s**2 + jet.y_s**2)
    stiffness = slowness * (jet.x_tau**2 + jet.y_tau**2) / (1.5 * v_max) ** 2
    stiffness = confine(stiffness, stiffness[:1] / LARGEST, stiffness[:1] * LARGEST)
    march = Continuation(3 * v_max * jnp.exp(2 / 3 * log_curvature) / table.extent, stiffness)

    log_flux, error = march((log_curvature[None] + np.log(2).item()) / 3, table.closed, True)
    root = jnp.cbrt(1.5 * v_max)  # sqrt(rho) / sigma
    modulus = jnp.exp(log_flux.real / 2) * jnp.sqrt(root * jnp.sqrt(stiffness[None, ::2]))
    parts = lax.complex(modulus * jnp.cos(log_flux.imag / 2), modulus * jnp.sin(log_flux.imag / 2))
    values, absolute = jnp.ones((1, size), s.dtype), error
    if amplitude is not None:
        values = amplitude(hodograph.column(s)[0].u).T
        scale = lax.stop_gradient(jnp.abs(values).max()) + jnp.finfo(values.dtype).tiny
        continued, miss = march(values / scale, table.closed)
        largest = jnp.abs(lax.stop_gradient(continued)).max(axis=0)
        error, absolute = error + miss / jnp.maximum(1, largest), scale * (error * largest + miss)
        parts *= scale * continued

    # Im / sigma, and on the caustic its limit.
    divide = np.diag(np.append(0, 1 / SIGMA[1:]))
    divide[0, 1:5] = polynomial_weights(SIGMA[1:5] ** 2, 0) / SIGMA[1:5]
    g1 = einsum("qr,crn->cqn", real(-divide), parts.imag) / root
    fields = jnp.stack([parts.real, g1], axis=1).reshape(-1, NUM_ROWS, size)
    trust = last_before(~(error <= TOLERANCE), SIGMA**2), _margin(hodograph)
    made = s, jnp.exp(log_curvature), values, march, modulus[0], absolute, slowness
    return Amplitudes(tabulate(fields, table.closed), *lax.stop_gradient((*trust, *made)))


def nearest_node(basis: Basis, lazutkin: Vector) -> jax.Array:
    middles = (np.arange(2 * PIECES) + 0.5) / (2 * PIECES)
    nearest = jnp.asarray(np.abs(middles[:, None] - basis.nodes).argmin(axis=1))
    return nearest[panels.piece_at(lazutkin * len(middles), len(middles))[0]]


def _margin(hodograph: Hodograph) -> jax.Array:
    """Beside the caustic, rounding spoils the difference of the two real rays by about
    rounding / (-rho)^(3/2), while the shadow's continuation is off by about rho. They meet here.
    """
    table = hodograph.table
    radius = (table.length / table.extent) ** 1.5
    balance = (epsilon() * (1 + table.length / radius)) ** 0.4
    return jnp.maximum(THIN, balance * (radius / hodograph.v_max) ** (2 / 3))
