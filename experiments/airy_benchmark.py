"""The accuracy of `airy` against mpmath, and its time on a 512 x 512 array beside SciPy's."""

import time
import timeit

import jax
import mpmath
import numpy as np
import scipy.special

from jaxeik.numerics import airy, airy_scaled


def worst_error(x):
    """Of Ai and Ai', relative to the envelope for x < 0 and to the value for x >= 0."""
    with mpmath.workdps(30):
        exact = np.array([[float(mpmath.airyai(float(t), order)) for t in x] for order in (0, 1)])
    quarter = np.maximum(np.abs(x), 1) ** 0.25
    envelope = np.where(x < 0, np.array([1 / quarter, quarter]) / np.sqrt(np.pi), np.abs(exact))
    return np.max(np.abs(np.array(airy(x)) - exact) / envelope)


def seconds(call):
    return min(timeit.repeat(lambda: jax.block_until_ready(call()), number=1, repeat=5))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    for dtype, low, high in [
        (np.float64, -16, 16),
        (np.float64, -100, 100),
        (np.float64, -1e6, -1e5),
        (np.float32, -16, 16),
        (np.float32, -100, 16),
    ]:
        error = worst_error(rng.uniform(low, high, 1000).astype(dtype))
        print(f"{dtype.__name__} on {low:g} to {high:g}: error {error:.1e}")
    grid = rng.uniform(-40, 40, (512, 512))
    reference = seconds(lambda: scipy.special.airy(grid))
    for function in (airy, airy_scaled):
        start = time.perf_counter()
        jax.block_until_ready(function(grid))
        first = time.perf_counter() - start
        warm = seconds(lambda function=function: function(grid))
        print(
            f"{function.__name__}: {warm * 1e3:.0f} ms, {reference / warm:.0f} times faster than "
            f"scipy.special.airy (which gives Bi too); first call {first:.2f} s"
        )
