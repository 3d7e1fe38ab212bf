"""The Airy functions and their derivatives, for real arguments.

For |x| <= 16 a Taylor series starts from the nearest node of a table. Beyond, the asymptotic
series in zeta = (2/3) |x|^1.5 take over.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxeik.numerics.samples import as_floats

Pair = tuple[jax.Array, jax.Array]

_EDGE = 16.0
_NODES_PER_UNIT = 16  # a power of two, so that the offset from a node is exact
_TAYLOR_TERMS = 11
_ASYMPTOTIC_TERMS = 12
_UNDERFLOW = 128.0  # Ai is zero from here on, in every precision


def airy(x: ArrayLike) -> Pair:
    """Ai(x) and Ai'(x), elementwise, differentiable to any order.

    The error, relative to the envelope, is a few times max(10, |x|^1.5) rounding units: far out,
    that is what rounding x itself causes. At -inf, Ai is 0 and Ai', which has no limit, is NaN.
    """
    return _airy(_as_argument(x))


def airy_scaled(x: ArrayLike) -> Pair:
    """Ai(x) and Ai'(x), both times exp((2/3) x^1.5) where x > 0, so that neither underflows.

    For x <= 0 this is `airy`. The factor has only one derivative at 0; the higher ones returned
    there are those from the left.
    """
    return _airy_scaled(_as_argument(x))


def airy_wave(x: jax.Array, outgoing: bool = False) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Ai, or Ai - i Bi if `outgoing`, as (y, y', e): the function is y exp(e), and y is moderate.

    The exponent has no derivative; y and y' carry those of the function, to any order.
    """
    exponent = _zeta(jnp.where(x > _EDGE, jax.lax.stop_gradient(x), 0))
    value, slope = _ai(x)
    if not outgoing:
        return value, slope, -exponent
    share, (growing, rate) = jnp.exp(-2 * exponent), _bi(x)
    return share * value - 1j * growing, share * slope - 1j * rate, exponent


def _as_argument(x: ArrayLike) -> jax.Array:
    x = as_floats("x", x)
    return x.astype(jnp.promote_types(x.dtype, jnp.float32))


@jax.jit
def _airy(x: jax.Array) -> Pair:
    # The cap keeps inf * 0 out of the derivative x Ai.
    value, slope, exponent = airy_wave(jnp.where(x > _UNDERFLOW, _UNDERFLOW, x))
    return value * jnp.exp(exponent), slope * jnp.exp(exponent)


@jax.jit
def _airy_scaled(x: jax.Array) -> Pair:
    # Far out the series is differentiated as it stands: Ai' + sqrt(x) Ai would cancel.
    far = x > _EDGE
    grows = (x > 0) & ~far
    factor = jnp.where(grows, jnp.exp(_zeta(jnp.where(grows, x, 1))), 1)
    value, slope = _ai(jnp.where(far, 0, x))
    return _select(far, _monotonic(jnp.where(far, x, _EDGE), -1), (factor * value, factor * slope))


def _solution(sign: int) -> Callable[[jax.Array], Pair]:
    """Ai (sign -1) or Bi (+1), over exp(sign zeta) past the edge, differentiated by y'' = x y."""

    @jax.custom_jvp
    def solution(x: jax.Array) -> Pair:
        far = jnp.maximum(jnp.abs(x), _EDGE)
        outer = _select(x > 0, _monotonic(far, sign), _oscillating(far, sign))
        return _select(jnp.abs(x) <= _EDGE, _tabulated(x, sign), outer)

    @solution.defjvp
    def rule(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Pair, Pair]:
        (x,), (step,) = primals, tangents
        value, slope = solution(x)
        return (value, slope), (slope * step, x * value * step)

    return solution


_ai, _bi = _solution(-1), _solution(1)


def _select(condition: jax.Array, chosen: Pair, other: Pair) -> Pair:
    return jnp.where(condition, chosen[0], other[0]), jnp.where(condition, chosen[1], other[1])


def _zeta(x: jax.Array) -> jax.Array:
    return 2 * x * jnp.sqrt(x) / 3


def _tabulated(x: jax.Array, sign: int) -> Pair:
    x = jnp.clip(x, -_EDGE, _EDGE)
    index = jnp.round(x * _NODES_PER_UNIT)
    node = index / _NODES_PER_UNIT
    row = (index + _EDGE * _NODES_PER_UNIT).astype(jnp.int32)
    value, slope = (jnp.asarray(a, x.dtype).take(row, mode="clip") for a in _table(sign))
    return _taylor_step(node, value, slope, x - node, _TAYLOR_TERMS)


def _taylor_step(node: Any, value: Any, slope: Any, step: Any, terms: int) -> tuple[Any, Any]:
    """Carry (y, y') from node to node + step along y'' = x y. Takes floats or arrays."""
    series = [value, slope, node * value / 2]
    for n in range(3, terms):
        series.append((node * series[n - 2] + series[n - 3]) * (1 / (n * (n - 1))))
    return _horner(series, step), _horner([n * series[n] for n in range(1, terms)], step)


def _horner(coefficients: Sequence[Any], x: Any) -> Any:
    return functools.reduce(lambda total, term: total * x + term, reversed(coefficients))


@functools.cache
def _table(sign: int) -> np.ndarray:
    """Ai or Bi, and its derivative, at the nodes from -16 to 16, shape (2, nodes).

    Each is marched the way in which it outgrows every other solution. So a rough start of Ai
    beyond the edge is forgotten, and the known Ai(0) then fixes its scale.
    """

    def march(state: Any, first: int, last: int) -> np.ndarray:
        way, states = np.sign(last - first), [state]
        for index in range(first, last, way):
            node, step = index / _NODES_PER_UNIT, way / _NODES_PER_UNIT
            states.append(_taylor_step(node, states[-1][0], states[-1][1], step, 2 * _TAYLOR_TERMS))
        return np.array(states[::way]).T

    half = int(_EDGE * _NODES_PER_UNIT)
    if sign > 0:
        origin = _table(-1)[:, half] * math.sqrt(3) * np.array([1, -1])
        return np.hstack([march(origin, 0, -half)[:, :-1], march(origin, 0, half)])
    start = half + 5 * _NODES_PER_UNIT
    table = march((1.0, -math.sqrt(start / _NODES_PER_UNIT)), start, -half)[:, : 2 * half + 1]
    return table / (table[0, half] * 3 ** (2 / 3) * math.gamma(2 / 3))


@functools.cache
def _asymptotic_coefficients() -> tuple[list[float], list[float]]:
    """The coefficients of zeta^-k in the series of Ai and of Ai'."""
    value = [1.0]
    for k in range(1, _ASYMPTOTIC_TERMS):
        value.append(value[-1] * (6 * k - 5) * (6 * k - 1) / (72 * k))
    return value, [term * (1 + 6 * k) / (1 - 6 * k) for k, term in enumerate(value)]


def _monotonic(x: jax.Array, sign: int) -> Pair:
    """Ai or Bi and its derivative, over exp(sign zeta), for x >= 16."""
    inverse_root = jax.lax.rsqrt(x)  # its powers underflow harmlessly where zeta would overflow
    value, slope = (
        _horner(series, 1.5 * sign * inverse_root**3) * (2 ** min(sign, 0) / math.sqrt(math.pi))
        for series in _asymptotic_coefficients()
    )
    quarter = jnp.sqrt(jnp.sqrt(x))
    return value / quarter, sign * slope * quarter


def _oscillating(depth: jax.Array, sign: int) -> Pair:
    """Ai or Bi and its derivative at -depth, for depth >= 16."""
    zeta = jnp.minimum(_zeta(depth), jnp.finfo(depth.dtype).max)
    cos, sin = jnp.cos(zeta), jnp.sin(zeta)
    # Turning by pi/4 afterwards spares the large phase one more rounding.
    cos, sin = (cos + sin, sin - cos) if sign < 0 else (cos - sin, cos + sin)
    inverse = 1 / zeta
    (value_even, value_odd), (slope_even, slope_odd) = (
        (_horner(series[::2], -(inverse**2)), inverse * _horner(series[1::2], -(inverse**2)))
        for series in _asymptotic_coefficients()
    )
    quarter, scale = jnp.sqrt(jnp.sqrt(depth)), 1 / math.sqrt(2 * math.pi)
    value = (cos * value_even + sin * value_odd) * scale / quarter
    slope = (sin * slope_even - cos * slope_odd) * scale * quarter
    return value, jnp.where(jnp.isinf(depth), jnp.nan, slope)
