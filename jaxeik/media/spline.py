"""The interpolating not-a-knot quintic spline along one axis, in Hermite form.

A quintic is fixed by its value, slope and second derivative (its "jet") at both ends of a cell.
Keeping the jets makes evaluation a look-up and six fixed polynomials, and keeps the data exactly.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_POLYNOMIAL_CELLS = 16  # further out, an end polynomial mostly magnifies rounding
_MARGIN = 0.5  # of the axis's length; beyond it the spline is constant


def node_jets(axis: Array, values: Array) -> Array:
    """The jets (N, 3, ...) at the nodes of the spline through `values` (N, ...)."""
    count = len(axis)
    degree = min(5, count - 1)
    knots = axis[np.r_[[0] * (degree + 1), 3 : count - 3, [count - 1] * (degree + 1)]]
    # The B-splines that reach each node, and the knots that shape them, depend on sizes alone.
    first = np.clip(np.arange(count) - 2, 0, count - degree - 1)[:, None]
    windows = knots[first + np.arange(1, 2 * degree + 1)]
    columns = first + np.arange(degree + 1)

    def splines(at: Array) -> Array:
        return _b_splines(windows, at[:, None], degree)

    def slopes(at: Array) -> Array:
        return jax.jvp(splines, (at,), (jnp.ones_like(at),))[1]

    def matrix(bands: Array) -> Array:
        return (
            jnp.zeros((count, count), axis.dtype).at[np.arange(count)[:, None], columns].set(bands)
        )

    data = values.reshape(count, -1)
    # Without the offset, data constant along the axis would get slopes of rounding size.
    coefficients = jnp.linalg.solve(matrix(splines(axis)), data - data[:1])
    derivatives = [
        jnp.matmul(matrix(bands), coefficients, precision="highest")
        for bands in jax.jvp(slopes, (axis,), (jnp.ones_like(axis),))
    ]
    return jnp.stack([data, *derivatives], axis=1).reshape(count, 3, *values.shape[1:])


def _b_splines(windows: Array, at: Array, degree: int) -> Array:
    """The degree + 1 B-splines that reach each point, by the Cox-de Boor recurrence."""
    basis = jnp.ones_like(at)
    for order in range(1, degree + 1):
        left, right = windows[:, degree - order : degree], windows[:, degree : degree + order]
        rising = basis * (at - left) / (right - left)
        basis = jnp.pad(basis - rising, ((0, 0), (0, 1))) + jnp.pad(rising, ((0, 0), (1, 0)))
    return basis


def locate(axis: Array, at: Array) -> tuple[Array, Array, Array]:
    """The cell of an ascending axis that serves the scalar `at`, the fraction across it, its width."""
    margin = _MARGIN * (axis[-1] - axis[0])
    at = jnp.clip(at, axis[0] - margin, axis[-1] + margin)
    cell = jnp.clip(jnp.searchsorted(axis, at, side="right") - 1, 0, len(axis) - 2)
    start, end = jax.lax.dynamic_slice(axis, (cell,), (2,), allow_negative_indices=False)
    return cell, (at - start) / (end - start), end - start


def across_cell(jets: Array, fraction: Array, width: Array) -> Array:
    """The quintic with the jets (2, 3, ...) at a cell's ends; far outside, its tangent."""
    slope, end_slope = width * jets[0, 1], width * jets[1, 1]
    bend, end_bend = width * (width * jets[0, 2]) / 2, width * (width * jets[1, 2]) / 2
    # What the parabola from the near end misses at the far end.
    value_gap = jets[1, 0] - jets[0, 0] - slope - bend
    slope_gap = end_slope - slope - 2 * bend
    bend_gap = end_bend - bend
    near = jnp.clip(fraction, -_POLYNOMIAL_CELLS, 1 + _POLYNOMIAL_CELLS)
    value, tangent = 6 * value_gap - 3 * slope_gap + bend_gap, jnp.zeros_like(slope)
    for coefficient in (
        -15 * value_gap + 7 * slope_gap - 2 * bend_gap,
        10 * value_gap - 4 * slope_gap + bend_gap,
        bend,
        slope,
        jets[0, 0],
    ):
        value, tangent = value * near + coefficient, tangent * near + value
    return value + tangent * (fraction - near)
