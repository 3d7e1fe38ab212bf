"""Chebyshev and Fourier series on -1 <= t <= 1. Plane curves are complex series, z = x + iy."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev


def basis(t: np.ndarray, count: int, closed: bool) -> np.ndarray:
    """The first `count` of 1, cos(pi t), sin(pi t), cos(2 pi t), ... or of T_0, T_1, ... at t."""
    if closed:
        waves = np.vander(np.exp(1j * np.pi * t), count // 2 + 1, increasing=True)
        matrix = waves.view(float)[:, 1 : count + 1]  # the leading pair (1, 0) makes one column
        matrix[:, 0] = 1
        return matrix
    if np.any(np.abs(t) > 1):
        return chebyshev.chebvander(t, count - 1)
    powers = np.vander(t + 1j * np.sqrt((1 - t) * (1 + t)), count, increasing=True)
    return np.ascontiguousarray(powers.real)  # several times quicker than the recurrence


def degrees(count: int, closed: bool) -> np.ndarray:
    """The degree or the harmonic of each basis function."""
    return (np.arange(count) + 1) // 2 if closed else np.arange(count)


def times(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A real matrix times a complex array, without making the matrix complex."""
    pairs = np.ascontiguousarray(values, complex).reshape(len(values), -1).view(float)
    return (matrix @ pairs).view(complex).reshape(len(matrix), *values.shape[1:])


@dataclass(frozen=True)
class Grid:
    """Nodes, and the matrices that act on a series of as many terms."""

    closed: bool
    nodes: np.ndarray
    to_values: np.ndarray
    to_series: np.ndarray
    derivative: np.ndarray  # series to series
    integral: np.ndarray  # values to series, with no constant term; a periodic mean is dropped
    running: np.ndarray  # the same integral, as values

    @property
    def size(self) -> int:
        return len(self.nodes)


@functools.cache
def grid(size: int, closed: bool) -> Grid:
    """The grid of an odd number of nodes."""
    index = np.arange(size)
    derivative, integral = np.zeros((2, size, size))
    if closed:
        nodes = 2 * index / size - 1
        cosine, sine = index[1::2], index[2::2]
        rate = np.pi * sine / 2
        derivative[cosine, sine], derivative[sine, cosine] = rate, -rate
        integral[cosine, sine], integral[sine, cosine] = -1 / rate, 1 / rate
    else:
        nodes = -np.cos(np.pi * (index + 0.5) / size)
        lag = index[None, :] - index[:, None]
        derivative = np.where((lag > 0) & (lag % 2 == 1), 2.0 * index[None, :], 0.0)
        derivative[0] /= 2
        integral[index[1:], index[:-1]] = 0.5 / index[1:]
        integral[index[1:-1], index[2:]] = -0.5 / index[1:-1]
        integral[1, 0] = 1
    to_values = basis(nodes, size, closed)
    to_series = np.linalg.inv(to_values)
    integral = integral @ to_series
    return Grid(closed, nodes, to_values, to_series, derivative, integral, to_values @ integral)


def evaluate(series: np.ndarray, t: np.ndarray, closed: bool) -> np.ndarray:
    """The complex series, or one in each column, at t."""
    return times(basis(t, len(series), closed), series)


def differentiate(series: np.ndarray, closed: bool) -> np.ndarray:
    """The series of the derivative, with as many terms."""
    count = len(series)
    return times(_grid_for(count, closed).derivative[:count, :count], series)


def jet(series: np.ndarray, t: np.ndarray, closed: bool) -> np.ndarray:
    """z, z' and z'' at t, shape (3, len(t))."""
    velocity = differentiate(series, closed)
    return evaluate(np.stack([series, velocity, differentiate(velocity, closed)], 1), t, closed).T


def chop(series: np.ndarray, closed: bool) -> np.ndarray:
    """Drop the tail whose derivative is rounding error, which continuation would amplify."""
    weight = np.abs(series) * degrees(len(series), closed)
    last = np.flatnonzero(weight >= 2e-15 * weight.max())[-1]
    return series[: max(last + 1, 3) | 1]


def restrict(series: np.ndarray, start: float, stop: float, closed: bool) -> np.ndarray:
    """The series of the same curve from `start` to `stop`, which are a period apart if closed."""
    on = _grid_for(len(series), closed)
    middle, half = (start + stop) / 2, (stop - start) / 2
    velocity = evaluate(differentiate(series, closed), middle + half * on.nodes, closed)
    result = chop(times(on.integral, half * velocity)[: len(series)], closed)
    shift = evaluate(series, np.array([middle]), closed) - evaluate(result, np.zeros(1), closed)
    result[0] = shift[0]
    return result


def _grid_for(count: int, closed: bool) -> Grid:
    return grid(max(64, 1 << (count - 2).bit_length()) + 1, closed)
