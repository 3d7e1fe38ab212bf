"""The fitted curve as a JAX function."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxeik.points.fit.series import degrees

_SIZES = (128, 512)  # few shapes, so that new data seldom recompile


class SeriesCurve(eqx.Module):
    """An analytic curve t -> (x, y) on 0 <= t <= 1; t may be complex.

    An arc is a polynomial in s = 2t - 1. A closed curve is A(s) + B(s) sin(2 pi t), with
    polynomials in s = cos(2 pi t). Term k of a polynomial is the product of the Chebyshev
    polynomials T_1, T_2, T_4, ... that the bits of k select, so N terms take log2(N) steps.
    """

    coefficients: jax.Array  # (terms, 2) for an arc, (terms, 4) if closed
    closed: bool = eqx.field(static=True)

    def __call__(self, t: ArrayLike) -> tuple[jax.Array, jax.Array]:
        factors = [jnp.cos(2 * np.pi * t) if self.closed else 2 * jnp.asarray(t) - 1]
        while 2 ** len(factors) < len(self.coefficients):
            factors.append(2 * factors[-1] ** 2 - 1)
        terms = self.coefficients
        for factor in reversed(factors):
            low, high = jnp.split(terms, 2)
            terms = low + factor * high
        point = terms[0]
        if self.closed:
            point = point[:2] + jnp.sin(2 * np.pi * t) * point[2:]
        return point[0], point[1]


def pack(curves: Sequence[np.ndarray], closed: bool) -> np.ndarray:
    """The coefficients of a `SeriesCurve` for each complex series, stacked."""
    longest = max(degrees(len(series), closed)[-1] for series in curves)
    size = next((size for size in _SIZES if longest < size), _SIZES[-1])
    polynomials = np.stack([_polynomials(series, size, closed) for series in curves])
    return _product_form(polynomials.view(float))


def _polynomials(series: np.ndarray, size: int, closed: bool) -> np.ndarray:
    """Chebyshev coefficients, shape (size, 1), or those of A and B, shape (size, 2)."""
    padded = np.zeros(2 * size + 1, complex)
    padded[: len(series)] = series
    if not closed:
        return padded[:size, None]
    padded *= (-1.0) ** degrees(len(padded), closed)  # the series' own t starts at -1
    # sin((k + 1) a) / sin(a) = 2 T_k + 2 T_(k - 2) + ..., with T_0 counted once.
    odd = 2 * np.cumsum(padded[2::2].reshape(-1, 2)[::-1], axis=0)[::-1].ravel()
    odd[0] /= 2
    return np.stack([np.append(padded[0], padded[1:-2:2]), odd], axis=1)


def _product_form(chebyshev: np.ndarray) -> np.ndarray:
    """Divide by T_n for n = N/2, N/4, ..., using T_(n + k) = 2 T_n T_k - T_(n - k)."""
    count, size, columns = chebyshev.shape
    result = chebyshev.copy()
    for half in 2 ** np.arange(size.bit_length() - 2, 0, -1):
        blocks = result.reshape(-1, 2, half, columns)
        blocks[:, 0, 1:] -= blocks[:, 1, :0:-1]
        blocks[:, 1, 1:] *= 2
    return result.reshape(count, size, columns)
