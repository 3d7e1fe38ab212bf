"""Stabilised analytic continuation of noisy samples, the paper's Appendix B.1."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxeik.errors import InputError, check_positive
from jaxeik.numerics.samples import as_floats, as_interval, as_number, as_samples, sum_at_points


def analytic_continuation(
    samples: ArrayLike,
    z: ArrayLike,
    lam: ArrayLike,
    height: ArrayLike,
    interval: tuple[ArrayLike, ArrayLike] | ArrayLike = (0.0, 1.0),
) -> jax.Array:
    """Continue evenly spaced samples h_j from the real axis to the complex points z.

    The result is the trigonometric polynomial H of degree N // 2 and period N dx that minimises

        dx * sum |H(x_j) - h_j|^2 + lam / (2 height) * integral of |H|^2,

    where the integral covers one period and |Im z| <= height. The samples are thus taken as one
    period of a periodic function, and nothing restrains H beyond that strip.

    Args:
        samples: real or complex, shape (N,) or (N, d), with N >= 2 odd or even.
        z: points of any shape. The result has shape z.shape or z.shape + (d,).
        lam: the weight of the penalty; start at (noise / the size of H in the strip)^2.
        height: the paper's L, the half-width of the strip, in the units of `interval`.
        interval: the first and the last node, so the period is one spacing longer.
    """
    samples = as_samples(samples, allow_complex=True)
    if len(samples) < 2:
        raise InputError("analytic continuation needs at least 2 samples, not 1")
    check_positive("lam", lam)
    check_positive("height", height)
    z = as_floats("z", z, allow_complex=True)
    return _continue(
        samples, z, as_number("lam", lam), as_number("height", height), as_interval(interval)
    )


@jax.jit
def _continue(
    samples: jax.Array, z: jax.Array, lam: jax.Array, height: jax.Array, interval: jax.Array
) -> jax.Array:
    count = len(samples)
    modes = np.arange(-(count // 2), count // 2 + 1)
    period = (interval[1] - interval[0]) * count / (count - 1)
    wave_numbers = 2 * jnp.pi / period * modes
    # For even N the two highest modes agree at the nodes; the penalty is least with half in each.
    log_share = jnp.log(jnp.where(2 * np.abs(modes) == count, 0.5, 1.0))
    log_penalty = jnp.log(lam) + log_share + _log_sinhc(2 * height * jnp.abs(wave_numbers))
    log_gain = log_share - jax.nn.softplus(log_penalty)

    def waves(point: jax.Array) -> jax.Array:
        # One exponential for filter and growth: apart, they make 0 * inf.
        return jnp.exp(log_gain + 1j * wave_numbers * (point - interval[0]))

    return sum_at_points(waves, jnp.fft.fft(samples, axis=0)[modes] / count, z)


def _log_sinhc(s: jax.Array) -> jax.Array:
    """log(sinh(s) / s) for s >= 0, without overflow."""
    safe = jnp.where(s > 0, s, 1)
    return jnp.where(s > 0, safe + jnp.log(-jnp.expm1(-2 * safe) / (2 * safe)), 0)
