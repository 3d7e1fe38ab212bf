"""The paper's scheme in plain NumPy: the tests' second opinion and the benchmarks' baseline."""

from typing import NamedTuple

import numpy as np

ROOTS = np.exp(1j * np.pi * np.array([1, 3]) / 8)


class Start(NamedTuple):
    """A caustic at evenly spaced u. Arrays have shape (num_u,), or (caustics, num_u)."""

    x: np.ndarray
    y: np.ndarray
    tangent_x: np.ndarray
    tangent_y: np.ndarray
    curvature: np.ndarray  # signed, geodesic, per travel time
    length: float


def matrices(num_u, length, v_step, lam=0.005, mu=None, xi=0.9):
    """The transposes of D and of the mollifier."""
    if mu is None:
        mu = 0.0415 + 0.5416 * num_u**-0.5 - 0.6426 / num_u + 1.3706 * num_u**-1.5
    waves = ROOTS * np.exp(-np.linspace(0, 1 / mu, num_u)[:, None] * ROOTS) / 4
    value, slope = waves.sum(axis=1).real, -(waves @ ROOTS).real
    identity, lags = np.eye(num_u), np.subtract.outer(np.arange(num_u), np.arange(num_u))
    kernel, slopes = value[abs(lags)], -np.sign(lags) * slope[abs(lags)]
    derivative = np.linalg.solve(kernel + lam * identity, slopes / (mu * length))

    second = np.eye(num_u, k=-1) - 2 * identity + np.eye(num_u, k=1)
    second[0, :4], second[-1, -4:] = (2, -5, 4, -1), (-1, 4, -5, 2)
    second *= ((num_u - 1) / length) ** 2
    return derivative, np.linalg.inv(identity + xi * v_step * (second.T @ second))


def march(start, v_max, num_v, index=None, nu=0.5, **parameters):
    """x and y, with the rows first. A batch shares its length, and so its matrices."""
    num_u, v_step = start.x.shape[-1], v_max / (num_v - 1)
    derivative, mollifier = matrices(num_u, start.length, v_step, **parameters)
    side = np.sign(start.curvature.flat[0])
    depth = side * (3 * v_step) ** (2 / 3) / (2 * np.cbrt(abs(start.curvature)))
    if index is not None:
        depth /= index(start.x, start.y)
    z = np.empty((num_v, 2, *start.x.shape))
    z[0] = start.x, start.y
    z[1] = start.x - depth * start.tangent_y, start.y + depth * start.tangent_x

    rows, moved = z.reshape(num_v, -1, num_u), np.empty_like(z[0])
    sin = np.sin(nu)
    knee = 1 / (1 + sin**2)
    for k in range(1, num_v - 1):
        a, b = (rows[k] @ derivative).reshape(moved.shape)
        square = a * a + b * b
        if index is not None:
            square *= index(*z[k]) ** 2
        below = square <= knee
        root = np.sqrt(np.where(below, 1 - square, square - (1 - sin**2)))
        gain = side * v_step * np.where(below, 1 / root, (np.sqrt(square) + root) / sin)
        np.subtract(z[k, 0], gain * b, out=moved[0])
        np.add(z[k, 1], gain * a, out=moved[1])
        np.matmul(moved.reshape(-1, num_u), mollifier, out=rows[k + 1])
    return z[:, 0], z[:, 1]
