"""The working precision, and array operations whose derivatives stay right."""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxeik.errors import InputError, is_concrete

Tree = TypeVar("Tree")


einsum = functools.partial(jnp.einsum, precision="highest")
matmul = functools.partial(jnp.matmul, precision="highest")


def real(value: Any) -> jax.Array:
    """An array of the working precision: float64 where that is turned on, else float32."""
    return jnp.asarray(value, jnp.result_type(float))


def in_working_precision(tree: Tree) -> Tree:
    """The pytree with `real` applied to its floating-point leaves."""
    return jax.tree.map(lambda a: real(a) if jnp.issubdtype(a.dtype, jnp.floating) else a, tree)


def scalar(name: str, value: Any) -> Any:
    """A user's number in working precision. Plain ones stay on the host, which is quicker."""
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if array.shape or array.dtype.kind not in "iuf":
        shown = (
            f"an array of shape {array.shape}; use vmap for many" if array.shape else repr(value)
        )
        raise InputError(f"{name} must be one real number, not {shown}")
    return array.astype(jnp.result_type(float))


def copy_tracers(tree: Tree) -> Tree:
    """The same values. Under jit, `custom_jvp` fails on a NumPy array straight from vmap."""
    return jax.tree.map(lambda a: a if is_concrete(a) else jnp.copy(a), tree)


def epsilon() -> float:
    """The rounding unit of the working precision."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def computed_once(tree: Tree) -> Tree:
    """The same arrays. Without this, XLA compiles and runs their formula anew for each use."""
    if jax.__version_info__ >= (0, 12):
        # One at a time: JAX cannot transpose a barrier of which only a part has a derivative.
        return jax.tree.map(lax.optimization_barrier, tree)

    def divided(a: jax.Array) -> jax.Array:  # the barrier is dropped too early; a division stays
        if jnp.iscomplexobj(a):
            return lax.complex(divided(a.real), divided(a.imag))
        return a / jnp.where(jnp.isnan(a), 2, 1) if jnp.issubdtype(a.dtype, jnp.floating) else a

    return jax.tree.map(divided, tree)


def summarise(
    sums: Sequence[Any] = (), largest: Sequence[Any] = (), axis: int | None = None
) -> list[jax.Array]:
    """The sums of some arrays, then the maxima of others, all of one shape and without derivative.

    This is one kernel. XLA makes three of each reduction that it finds alone.
    """
    arrays = [real(array) for array in (*sums, *largest)]
    rules = [lax.add] * len(sums) + [lax.max] * len(largest)
    starts = [real(0 if rule is lax.add else -np.inf) for rule in rules]

    def combine(first: list, second: list) -> list:
        return [rule(a, b) for rule, a, b in zip(rules, first, second, strict=True)]

    axes = range(arrays[0].ndim) if axis is None else [axis]
    return lax.reduce(lax.stop_gradient(arrays), starts, combine, axes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def sinusoid(angle: jax.Array, cosine: bool) -> jax.Array:
    """The sine or the cosine. XLA takes these for cheap, and repeats them for each use."""
    value = jnp.cos(angle) if cosine else jnp.sin(angle)
    # XLA repeats no division. Unlike `computed_once`, this can be continued to complex angles.
    return value / (0 * value + 1)


@sinusoid.defjvp
def _sinusoid_jvp(cosine: bool, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    change = sinusoid(*primals, not cosine) * tangents[0]
    return sinusoid(*primals, cosine), -change if cosine else change


def select(condition: ArrayLike, chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def confine(value: jax.Array, least: ArrayLike, most: ArrayLike) -> jax.Array:
    """`jnp.clip`, whose derivative tests for equality, and so fails if XLA rounds twice."""
    if jnp.iscomplexobj(value):
        return lax.complex(confine(value.real, least, most), confine(value.imag, least, most))
    inside = (value > least) & (value < most)
    return jnp.where(inside, value, lax.stop_gradient(jnp.clip(value, least, most)))


def at_least(value: ArrayLike, least: ArrayLike) -> jax.Array:
    """`jnp.maximum`, for the same reason."""
    return jnp.where(jnp.less(value, least), least, value)


def mask_gradient(sound: ArrayLike, tree: Tree) -> Tree:
    """The same values, but unless `sound` no derivative passes back, not even a NaN.

    Under vmap a mask copies a shared array for each member, which is too much for a large table. So
    a part of the tree that has a method `_masked(sound)` is left to mask what it reads.
    """

    def masks_itself(part: Any) -> bool:
        return hasattr(part, "_masked")

    def masked(part: Any) -> Any:
        if is_concrete(part):
            return part
        if masks_itself(part):
            return part._masked(sound)
        return jnp.where(sound, part, lax.stop_gradient(part))

    return jax.tree.map(masked, tree, is_leaf=masks_itself)


@jax.custom_jvp
def larger(a: jax.Array, b: jax.Array) -> jax.Array:
    """`jnp.maximum`, differentiated by comparing its inputs.

    JAX differentiates max and min, and so hypot and clip, by asking which input equals the result.
    XLA may compute that input twice, with and without a fused multiply-add. Then neither does, and
    the slope is silently zero.
    """
    return jnp.maximum(a, b)


@larger.defjvp
def _larger_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (a, b), (da, db) = primals, tangents
    return larger(a, b), jnp.where(a > b, da, jnp.where(a < b, db, (da + db) / 2))


def hypot(a: jax.Array, b: jax.Array) -> jax.Array:
    """`jnp.hypot`, differentiated as the root of a sum of squares."""
    length = lax.stop_gradient(jnp.hypot(a, b))
    regular = (length > 0) & jnp.isfinite(length)
    scale = jnp.where(regular, length, 1)
    square = jnp.where(regular, (a / scale) ** 2 + (b / scale) ** 2, 1)
    return length * jnp.sqrt(square)


def cos_sin(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Of angles up to 4. XLA does not vectorise its own, which would double a march's cost."""
    square = (angle / 4) ** 2
    cos, sinc = (
        functools.reduce(
            lambda total, k: total * square + (-1) ** k / math.factorial(2 * k + odd),
            reversed(range(7)),
            jnp.zeros_like(angle),
        )
        for odd in (0, 1)
    )
    sin = sinc * angle / 4
    for _ in range(2):
        cos, sin = 1 - 2 * sin**2, 2 * sin * cos
    return cos, sin


@jax.custom_jvp
def complex_exp(decay: jax.Array, phase: jax.Array) -> jax.Array:
    """exp(decay + i phase), for decay <= 0. XLA vectorises these series, but not its own sine."""
    turns = phase * (0.5 / np.pi)
    cos, sin = cos_sin(2 * np.pi * (turns - jnp.floor(turns + 0.5)))
    size = jnp.exp(jnp.maximum(decay, -40))  # Products of smaller ones are denormal, and slow.
    return lax.complex(*computed_once((size * cos, size * sin)))


@complex_exp.defjvp
def _complex_exp_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    value = complex_exp(*primals)
    return value, value * lax.complex(*tangents)
