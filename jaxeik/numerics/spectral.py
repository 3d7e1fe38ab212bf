"""Global bases on [0, 1]: Fourier if periodic, otherwise stretched Chebyshev.

Chebyshev nodes crowd at the ends, where a march then amplifies rounding the most. The map
arcsin(stretch * y) / arcsin(stretch) of Kosloff and Tal-Ezer spreads them. The stretch
grows with the degree, at the rate that keeps the map's own error at rounding level.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeik._jax import computed_once, confine
from jaxeik.numerics import chebyshev
from jaxeik.numerics.interpolation import lagrange_weights, resample

_LOG_PRECISION = 36.0  # -log of float64's rounding unit
_FILTER_SLOPE = 0.6  # per degree; a sharp cut-off rings, and costs a digit


@dataclasses.dataclass(frozen=True)
class Basis:
    """`size` nodes and as many functions. `size` is odd when periodic."""

    size: int
    periodic: bool

    @property
    def nodes(self) -> np.ndarray:
        if self.periodic:
            return np.arange(self.size) / self.size
        stretch = _stretch(self.size)
        return (np.arcsin(stretch * chebyshev.extrema(self.size)) / np.arcsin(stretch) + 1) / 2

    def interpolation(self, points: Any) -> Any:
        """The (points, size) matrix from values at the nodes. NumPy or JAX."""
        xp = points.__array_namespace__()
        weights = (-1.0) ** np.arange(self.size)[None]
        if self.periodic:
            here, there = np.pi * points[:, None], np.pi * self.nodes[None]
            gap = xp.sin(here) * np.cos(there) - xp.cos(here) * np.sin(there)
        else:
            stretch = _stretch(self.size)
            y = xp.sin((2 * points - 1) * float(np.arcsin(stretch))) / stretch
            gap = y[:, None] - chebyshev.extrema(self.size)[None]
            weights[:, [0, -1]] /= 2
        # The barycentric formula. A point on a node is moved off it by less than rounding,
        # and keeps its derivative.
        nudge = float(xp.finfo(gap.dtype).eps) / 4
        terms = weights / (gap + nudge * (xp.abs(gap) < nudge / 2))
        terms = terms if xp is np else computed_once(terms)
        return terms / terms.sum(axis=1, keepdims=True)

    def interpolate_locally(
        self, values: jax.Array, points: jax.Array, size: int = 14
    ) -> jax.Array:
        """From nearby nodes alone, so that a bad stretch of the last axis spoils no other."""
        return resample(values[..., self._extended(size)], self._position(points) + size, size)

    def local_matrix(self, points: np.ndarray, size: int = 14) -> np.ndarray:
        """`interpolate_locally` at a vector of fixed points, as a (points, size) matrix."""
        position, matrix = self._position(points) + size, np.zeros((len(points), self.size))
        first = np.floor(position).astype(int) - (size - 1) // 2
        near = self._extended(size)[first[:, None] + np.arange(size)]
        weights = lagrange_weights(position - first, size)
        np.add.at(matrix, (np.arange(len(points))[:, None], near), weights)
        return matrix

    def _extended(self, size: int) -> np.ndarray:
        return np.pad(np.arange(self.size), size, "wrap" if self.periodic else "reflect")

    def _position(self, points: Any) -> Any:
        """Counted in nodes. On an arc they are even in an angle, and the values even in it."""
        if self.periodic:
            return points * self.size
        xp, clip = (np, np.clip) if isinstance(points, np.ndarray) else (jnp, confine)
        stretch, edge = _stretch(self.size), 1 - float(jnp.finfo(points.dtype).eps)
        y = xp.sin((2 * points - 1) * float(np.arcsin(stretch))) / stretch
        return xp.arccos(-clip(y, -edge, edge)) * ((self.size - 1) / np.pi)

    def modes(self, degree: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Analysis of nodal values, synthesis of their derivative, and each mode's degree.

        The modes are those that suit a cut-off near `degree`. A Fourier mode counts twice
        its wave number, so that a degree is a number of unknowns in both bases.
        """
        if self.periodic:
            number = np.repeat(np.arange(1, self.size // 2 + 1), 2)
            phase = 2 * np.pi * np.outer(self.nodes, number)
            phase[:, 1::2] -= np.pi / 2
            return np.cos(phase).T * 2 / self.size, -2 * np.pi * number * np.sin(phase), 2 * number
        stretch = _stretch(degree)
        angle = (2 * self.nodes - 1) * np.arcsin(stretch)
        y = np.clip(np.sin(angle) / stretch, -1, 1)
        order = np.arange(min(self.size, int(1.25 * degree) + 12))
        values = chebyshev.synthesis(y, len(order))
        slopes = values @ chebyshev.derivative(len(order))
        slopes *= (2 * np.arcsin(stretch) * np.cos(angle) / stretch)[:, None]
        orthogonal, triangle = np.linalg.qr(values)
        return np.linalg.solve(triangle, orthogonal.T), slopes, order

    def differentiation(self, degrees: tuple[float, ...]) -> np.ndarray:
        """For each cut-off, the matrix of the derivative without the modes above it."""
        return np.stack([_differentiation(self, degree) for degree in degrees])


@functools.lru_cache(maxsize=128)
def _differentiation(basis: Basis, degree: float) -> np.ndarray:
    analysis, synthesis, order = basis.modes(degree)
    return synthesis * low_pass(order, degree) @ analysis


def low_pass(order: Any, degree: Any) -> Any:
    """Weights that fall smoothly from 1 to 0 around `degree`. NumPy or JAX."""
    distance = degree + 0.5 - order
    return (1 + distance.__array_namespace__().tanh(distance * _FILTER_SLOPE / 2)) / 2


def _stretch(degree: float) -> float:
    return float(1 / np.cosh(_LOG_PRECISION / max(degree, 2)))
