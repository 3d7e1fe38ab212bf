"""Piecewise Chebyshev series: tables of smooth functions that are exact to rounding.

A table has a row of ORDER coefficients a panel. A place is a panel and a coordinate in [-1, 1].
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import einsum, epsilon, matmul, real
from jaxeik.numerics import chebyshev, roots

ORDER = 16
NODES = chebyshev.zeros(ORDER)
_MAX_NEWTON_STEPS = 6

Place = tuple[jax.Array, jax.Array]


def tabulate(values: jax.Array) -> jax.Array:
    """The table of a function with these (..., panels, ORDER) values at `NODES`."""
    # Without its offset, the transform's rounding scales with the variation in a panel.
    offset = values[..., :1]
    table = matmul(values - offset, real(chebyshev.analysis(NODES).T))
    return table + offset * real(
        np.broadcast_to(np.eye(ORDER)[0], (1,) * (table.ndim - 1) + (ORDER,))
    )


def at_nodes(table: jax.Array) -> jax.Array:
    """The values, shape (panels * ORDER, ...), of a (panels, ORDER, ...) table at `NODES`."""
    values = einsum("nk,pk...->pn...", real(chebyshev.synthesis(NODES, ORDER)), table)
    return values.reshape(-1, *table.shape[2:])


def integrate(table: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The table of the running integral, and its values at the panels' edges."""
    integral = chebyshev.integral(ORDER)[:ORDER]
    integral[0] -= chebyshev.synthesis(np.array(-1.0), ORDER)[0] @ integral
    within = matmul(table, real(integral.T))
    edges = matmul(real(np.tri(len(table) + 1, len(table), -1)), within.sum(axis=1))
    return within + edges[:-1, None] * real(np.eye(1, ORDER)), edges


def truncation(table: jax.Array) -> jax.Array:
    """An estimate of each panel's error."""
    return jnp.abs(table[..., -2:]).sum(axis=-1)


def jumps(table: jax.Array, periodic: bool) -> jax.Array:
    """The step at the start of each panel."""
    starts = table[..., ::2].sum(axis=-1) - table[..., 1::2].sum(axis=-1)
    steps = jnp.abs(starts - jnp.roll(table.sum(axis=-1), 1, axis=-1))
    return steps if periodic else steps.at[..., 0].set(0)


def evaluate(table: jax.Array, place: Place) -> jax.Array:
    """Values at a vector of places, with shape (places, ...)."""
    panel, coordinate = place
    return einsum("pk,pk...->p...", polynomials(coordinate), table[panel])


def invert(table: jax.Array, edges: jax.Array, fractions: jax.Array) -> Place:
    """The places where an increasing table reaches these fractions of its last value."""
    target = fractions * edges[-1]
    panel = jnp.searchsorted(edges[1:-1], target, side="right", method="compare_all")
    guess = 2 * (target - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1
    problem = table[panel].T, target

    def step(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        (change,), _ = roots.newton_step(lambda x: _miss(lax.stop_gradient(problem), x), x)
        return jnp.clip(x + change, -1, 1), jnp.abs(change) < epsilon() ** 0.5

    root = roots.iterate(step, lax.stop_gradient(guess), _MAX_NEWTON_STEPS)
    # The ends are known, even where the slope is zero.
    root = jnp.where(fractions <= 0, -1, jnp.where(fractions >= 1, 1, root))
    return panel, roots.implicit(_miss, problem, (root,), True)[0]


def _miss(problem: tuple[jax.Array, jax.Array], x: jax.Array) -> tuple[jax.Array]:
    series, target = problem
    return (chebyshev.evaluate(series, x) - target,)


def polynomials(coordinate: jax.Array) -> jax.Array:
    return chebyshev.polynomials(coordinate, ORDER)
