"""The Airy function Ai and its derivative, for real arguments.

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


def _as_argument(x: ArrayLike) -> jax.Array:
    x = as_floats("x", x)
    return x.astype(jnp.promote_types(x.dtype, jnp.float32))


@jax.jit
def _airy(x: jax.Array) -> Pair:
    # The cap keeps inf * 0 out of the derivative x Ai.
    return _unscaled(jnp.where(x > _UNDERFLOW, _UNDERFLOW, x))


@jax.jit
def _airy_scaled(x: jax.Array) -> Pair:
    # Far out the series is differentiated as it stands: Ai' + sqrt(x) Ai would cancel.
    far = x > _EDGE
    grows = (x > 0) & ~far
    factor = jnp.where(grows, jnp.exp(_zeta(jnp.where(grows, x, 1))), 1)
    value, slope = _up_to_edge(jnp.where(far, 0, x))
    return _select(far, _decaying(jnp.where(far, x, _EDGE)), (factor * value, factor * slope))


def _solves_airy_equation(function: Callable[[jax.Array], Pair]) -> Callable[[jax.Array], Pair]:
    """Differentiate x -> (y, y') by y'' = x y."""
    solution = jax.custom_jvp(function)

    @solution.defjvp
    def rule(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Pair, Pair]:
        (x,), (step,) = primals, tangents
        value, slope = solution(x)
        return (value, slope), (slope * step, x * value * step)

    return solution


@_solves_airy_equation
def _unscaled(x: jax.Array) -> Pair:
    far = jnp.maximum(x, _EDGE)
    value, slope = _decaying(far)
    factor = jnp.exp(-_zeta(far))
    return _select(x > _EDGE, (factor * value, factor * slope), _up_to_edge(x))


@_solves_airy_equation
def _up_to_edge(x: jax.Array) -> Pair:
    """Ai and Ai' for x <= 16."""
    return _select(x >= -_EDGE, _tabulated(x), _oscillating(jnp.maximum(-x, _EDGE)))


def _select(condition: jax.Array, chosen: Pair, other: Pair) -> Pair:
    return jnp.where(condition, chosen[0], other[0]), jnp.where(condition, chosen[1], other[1])


def _zeta(x: jax.Array) -> jax.Array:
    return 2 * x * jnp.sqrt(x) / 3


def _tabulated(x: jax.Array) -> Pair:
    x = jnp.clip(x, -_EDGE, _EDGE)
    index = jnp.round(x * _NODES_PER_UNIT)
    node = index / _NODES_PER_UNIT
    row = (index + _EDGE * _NODES_PER_UNIT).astype(jnp.int32)
    value, slope = (jnp.asarray(column, x.dtype).take(row, mode="clip") for column in _table())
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
def _table() -> np.ndarray:
    """Ai and Ai' at the nodes from -16 to 16, shape (2, nodes).

    Marching leftwards, Ai outgrows every other solution, so a rough start beyond the edge is
    forgotten. The known Ai(0) then fixes the scale.
    """
    half = int(_EDGE * _NODES_PER_UNIT)
    start = half + 5 * _NODES_PER_UNIT
    states = [(1.0, -math.sqrt(start / _NODES_PER_UNIT))]
    for index in range(start, -half, -1):
        node = index / _NODES_PER_UNIT
        states.append(_taylor_step(node, *states[-1], -1 / _NODES_PER_UNIT, 2 * _TAYLOR_TERMS))
    table = np.array(states[::-1][: 2 * half + 1]).T
    return table / (table[0, half] * 3 ** (2 / 3) * math.gamma(2 / 3))


@functools.cache
def _asymptotic_coefficients() -> tuple[list[float], list[float]]:
    """The coefficients of zeta^-k in the series of Ai and of Ai'."""
    value = [1.0]
    for k in range(1, _ASYMPTOTIC_TERMS):
        value.append(value[-1] * (6 * k - 5) * (6 * k - 1) / (72 * k))
    return value, [term * (1 + 6 * k) / (1 - 6 * k) for k, term in enumerate(value)]


def _decaying(x: jax.Array) -> Pair:
    """exp(zeta) times Ai(x) and Ai'(x), for x >= 16."""
    inverse_root = jax.lax.rsqrt(x)  # its powers underflow harmlessly where zeta would overflow
    value, slope = (
        _horner(series, -1.5 * inverse_root**3) * (0.5 / math.sqrt(math.pi))
        for series in _asymptotic_coefficients()
    )
    quarter = jnp.sqrt(jnp.sqrt(x))
    return value / quarter, -slope * quarter


def _oscillating(depth: jax.Array) -> Pair:
    """Ai(-depth) and Ai'(-depth), for depth >= 16."""
    zeta = jnp.minimum(_zeta(depth), jnp.finfo(depth.dtype).max)
    cos, sin = jnp.cos(zeta), jnp.sin(zeta)
    # Turning by pi/4 afterwards spares the large phase one more rounding.
    cos, sin = cos + sin, sin - cos
    inverse = 1 / zeta
    (value_even, value_odd), (slope_even, slope_odd) = (
        (_horner(series[::2], -(inverse**2)), inverse * _horner(series[1::2], -(inverse**2)))
        for series in _asymptotic_coefficients()
    )
    quarter, scale = jnp.sqrt(jnp.sqrt(depth)), 1 / math.sqrt(2 * math.pi)
    value = (cos * value_even + sin * value_odd) * scale / quarter
    slope = (sin * slope_even - cos * slope_odd) * scale * quarter
    return value, jnp.where(jnp.isinf(depth), jnp.nan, slope)
