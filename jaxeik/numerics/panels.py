"""Piecewise Chebyshev series: tables of smooth functions that are exact to rounding.

A table has a row of ORDER coefficients a panel. A place is a panel and a coordinate in [-1, 1].
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev

from jaxeik._jax import at_least, einsum, epsilon, matmul, real

ORDER = 16
NODES = -np.cos(np.pi * (np.arange(ORDER) + 0.5) / ORDER)

Place = tuple[jax.Array, jax.Array]


@functools.cache
def _matrices() -> tuple[np.ndarray, np.ndarray]:
    analysis = np.linalg.inv(chebyshev.chebvander(NODES, ORDER - 1))
    integral = chebyshev.chebint(np.eye(ORDER))[:ORDER]
    integral[0] -= chebyshev.chebval(-1.0, integral)
    return analysis, integral


def tabulate(values: jax.Array) -> jax.Array:
    """The table of a function with these (..., panels, ORDER) values at `NODES`."""
    # Without its offset, the transform's rounding scales with the variation in a panel.
    offset = values[..., :1]
    table = matmul(values - offset, real(_matrices()[0].T))
    return table + offset * real(
        np.broadcast_to(np.eye(ORDER)[0], (1,) * (table.ndim - 1) + (ORDER,))
    )


def at_nodes(table: jax.Array) -> jax.Array:
    """The values, shape (panels * ORDER, ...), of a (panels, ORDER, ...) table at `NODES`."""
    values = einsum("nk,pk...->pn...", real(chebyshev.chebvander(NODES, ORDER - 1)), table)
    return values.reshape(-1, *table.shape[2:])


def integrate(table: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The table of the running integral, and its values at the panels' edges."""
    within = matmul(table, real(_matrices()[1].T))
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
    rise = edges[panel + 1] - edges[panel]
    coordinate = _root(table[panel].T, target, 2 * (target - edges[panel]) / rise - 1, rise)
    # The ends are known, even where the slope is zero.
    return panel, jnp.where(fractions <= 0, -1, jnp.where(fractions >= 1, 1, coordinate))


@jax.custom_jvp
def _root(series: jax.Array, target: jax.Array, guess: jax.Array, rise: jax.Array) -> jax.Array:
    def newton(_: int, x: jax.Array) -> jax.Array:
        value, slope = _clenshaw(series, x, rise)
        return jnp.clip(x - (value - target) / slope, -1, 1)

    return lax.fori_loop(0, 6, newton, guess)


@_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    x = _root(*primals)
    change = jnp.sum(polynomials(x).T * tangents[0], axis=0)
    return x, (tangents[1] - change) / _clenshaw(primals[0], x, primals[3])[1]


def _clenshaw(series: jax.Array, x: jax.Array, rise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The value of an increasing series, and its slope, kept above zero."""
    value = before = slope = earlier = jnp.zeros_like(x)
    for k in range(ORDER - 1, 0, -1):
        slope, earlier = 2 * (value + x * slope) - earlier, slope
        value, before = series[k] + 2 * x * value - before, value
    least = rise * epsilon() ** 0.5
    return series[0] + x * value - before, at_least(value + x * slope - earlier, least)


def polynomials(coordinate: jax.Array) -> jax.Array:
    """T_k(x) from the binary digits of k, so that it is one short fused loop."""
    x = coordinate[:, None]
    degree = np.arange(ORDER)[None]
    lower, upper = jnp.ones_like(x), x
    for bit in reversed(range((ORDER - 1).bit_length())):
        odd = (degree >> bit) & 1 == 1
        between = 2 * lower * upper - x
        doubled = 2 * jnp.where(odd, upper, lower) ** 2 - 1
        lower, upper = jnp.where(odd, between, doubled), jnp.where(odd, doubled, between)
    return lower
