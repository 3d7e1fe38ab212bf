"""The interpolating not-a-knot quintic spline along one axis, in Hermite form.

A quintic is fixed by its value, slope and second derivative (its "jet") at both ends of a cell.
Keeping the jets makes evaluation a look-up and six fixed polynomials, and keeps the data exactly.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_POLYNOMIAL_CELLS = 16  # further out, an end polynomial mostly magnifies rounding
_MARGIN = 0.5  # of the axis's length; beyond it the spline is constant

# Each column has the coefficients, lowest power first, of a quintic whose jets have a single 1.
_HERMITE = np.array(
    [
        [1, 0, 0.0, 0, 0, 0.0],
        [0, 1, 0.0, 0, 0, 0.0],
        [0, 0, 0.5, 0, 0, 0.0],
        [-10, -6, -1.5, 10, -4, 0.5],
        [15, 8, 1.5, -15, 7, -1.0],
        [-6, -3, -0.5, 6, -3, 0.5],
    ]
)


def node_jets(axis: Any, values: Any, xp: Any) -> Any:
    """The jets (N, 3, ...) at the nodes of the spline through `values` (N, ...).

    `xp` is numpy or jax.numpy: concrete data is done long before JAX has compiled this.
    """
    count = len(axis)
    degree = min(5, count - 1)
    knots = axis[np.r_[[0] * (degree + 1), 3 : count - 3, [count - 1] * (degree + 1)]]
    # The B-splines that reach each node, and the knots that shape them, depend on sizes alone.
    first = np.clip(np.arange(count) - 2, 0, count - degree - 1)[:, None]
    windows = knots[first + np.arange(1, 2 * degree + 1)] - axis[:, None]
    bands = _b_splines(windows, degree, xp)
    columns = first + np.arange(degree + 1)
    rows = np.broadcast_to(np.arange(count)[:, None], columns.shape)
    data = values.reshape(count, -1)
    # Without the shift, data constant along the axis would get slopes of rounding size.
    coefficients = _solve(rows.ravel(), columns.ravel(), bands[0].ravel(), data - data[:1], xp)
    derivatives = [
        sum(band[:, k, None] * coefficients[first[:, 0] + k] for k in range(degree + 1))
        for band in bands[1:]
    ]
    return xp.stack([data, *derivatives], axis=1).reshape(count, 3, *values.shape[1:])


def smoothed(axis: Any, values: Any, length: Any, xp: Any) -> Any:
    """The f (N,) that minimises the integral of (f - values)^2 + (length / 2 pi)^6 f'''^2."""
    count = len(axis)
    if count < 4:
        return values
    t = (axis - axis[0]) * (2 * np.pi / length)
    stencil = np.arange(count - 3)[:, None] + np.arange(4)
    gaps = t[stencil][:, :, None] - t[stencil][:, None, :] + np.eye(4, dtype=axis.dtype)
    third = 6 / gaps.prod(axis=2) * xp.sqrt((t[3:] - t[:-3]) / 3)[:, None]
    widths = xp.gradient(t)
    # The normal equations would square the condition number, so f''' is an unknown too.
    nodes, extra = np.arange(count), count + np.arange(count - 3)
    rows = np.r_[nodes, extra, extra.repeat(4), stencil.ravel()]
    columns = np.r_[nodes, extra, stencil.ravel(), extra.repeat(4)]
    entries = xp.concatenate([widths, -xp.ones_like(t[3:]), third.ravel(), third.ravel()])
    right = xp.concatenate([widths * (values - values[0]), xp.zeros_like(t[3:])])
    return values[0] + _solve(rows, columns, entries, right, xp)[:count].astype(values.dtype)


def _solve(rows: np.ndarray, columns: np.ndarray, entries: Any, right: Any, xp: Any) -> Any:
    """Solve a sparse system. JAX has no banded solver for every platform, so there it is dense."""
    if xp is jnp:
        matrix = jnp.zeros((len(right),) * 2, entries.dtype).at[rows, columns].set(entries)
        return jnp.linalg.solve(matrix, right)
    from scipy.sparse import csc_array, linalg

    factors = linalg.splu(csc_array((entries.astype(float), (rows, columns))))
    return factors.solve(right.astype(float)).astype(right.dtype)


def _b_splines(windows: Any, degree: int, xp: Any) -> Any:
    """Jets (3, N, degree + 1) at 0 of the B-splines on each row of knots, by Cox and de Boor."""
    orders = np.arange(3, dtype=windows.dtype)[:, None, None]
    basis = (orders == 0) * xp.ones_like(windows[None, :, :1])
    for k in range(1, degree + 1):
        left, right = windows[None, :, degree - k : degree], windows[None, :, degree : degree + k]
        # Leibniz's rule for the derivatives of (t - left) * basis.
        rising = (orders * xp.roll(basis, 1, axis=0) - left * basis) / (right - left)
        zero = xp.zeros_like(basis[..., :1])
        basis = xp.concatenate([basis - rising, zero], -1) + xp.concatenate([zero, rising], -1)
    return basis


def cell_weights(axis: Array, at: Array) -> tuple[Array, Array]:
    """The cell of an ascending axis that serves the scalar `at`, and the weights of its 2 jets."""
    margin = _MARGIN * (axis[-1] - axis[0])
    at = clamp(at, axis[0] - margin, axis[-1] + margin)
    cell = jnp.searchsorted(axis, at, side="right").clip(1, len(axis) - 1) - 1
    start, end = jax.lax.dynamic_slice(axis, (cell,), (2,), allow_negative_indices=False)
    width = end - start
    order = np.arange(6) % 3
    scales = jnp.where(order == 0, 1, jnp.where(order == 1, width, width**2))
    return cell, _hermite(0, (at - start) / width) * scales


def clamp(value: Array, low: Array, high: Array) -> Array:
    """Like clip, with a derivative that compiles faster."""
    return jnp.where(value < low, low, jnp.where(value > high, high, value))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _hermite(order: int, fraction: Array) -> Array:
    """A derivative of the six quintics, each continued far outside by its tangent."""
    near = jnp.clip(fraction, -_POLYNOMIAL_CELLS, 1 + _POLYNOMIAL_CELLS)

    def derivative(order: int) -> Array:
        rows = np.polynomial.polynomial.polyder(_HERMITE, order).astype(near.dtype)
        return functools.reduce(lambda total, row: total * near + row, rows[::-1], 0 * near)

    if order == 0:
        return derivative(0) + (fraction - near) * derivative(1)
    within = jnp.abs(fraction - 0.5) <= _POLYNOMIAL_CELLS + 0.5
    return derivative(1) if order == 1 else jnp.where(within, derivative(order), 0)


@_hermite.defjvp
def _hermite_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Differentiating Horner's rule step by step nearly doubles the time to compile and to run.
    return _hermite(order, *primals), _hermite(order + 1, *primals) * tangents[0]
