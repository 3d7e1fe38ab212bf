"""Small JAX idioms that the whole package shares."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxeik.errors import InputError, is_concrete

Tree = TypeVar("Tree")
Result = TypeVar("Result")

_PROGRAMS_KEPT = 32
_LARGEST_GATED = 8192

# If set, it runs the `compiled` functions: (description, function, arguments) -> result.
RUNNER: ContextVar[Callable[..., Any] | None] = ContextVar("runner", default=None)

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


def epsilon() -> float:
    """The rounding unit of the working precision."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """Like jit, with keyword arguments static, but only the latest programs are kept.

    jit alone holds thousands of executables, one for each formula it has ever seen.
    """

    @functools.lru_cache(maxsize=_PROGRAMS_KEPT)
    def program(structure: Any, static: tuple[tuple[str, Any], ...]) -> Callable[..., Result]:
        def run(*leaves: Any) -> Result:
            return function(*jax.tree.unflatten(structure, leaves), **dict(static))

        run.__name__ = function.__name__
        return jax.jit(run)

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        run = program(structure, tuple(static.items()))
        if (runner := RUNNER.get()) is not None and is_concrete(leaves):
            description = repr((function.__module__, function.__qualname__, structure, static))
            # A formula, or an object known only by its address, is more than its description.
            if "Program(" not in description and " at 0x" not in description:
                return runner(description, run, leaves)
        return run(*leaves)

    return call


def block_product(blocks: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """The function that multiplies (blocks, rows, i) values by (blocks, i, j) matrices, in a loop.

    XLA takes four times as long over a small transposed matrix, so the backward pass gets its own
    copy.
    """
    return functools.partial(_product, blocks, lax.optimization_barrier(blocks.swapaxes(1, 2)))


@jax.custom_jvp
def _product(blocks: jax.Array, transposed: jax.Array, rows: jax.Array) -> jax.Array:
    return einsum("bri,bij->brj", rows, blocks)


@functools.partial(_product.defjvp, symbolic_zeros=True)
def _product_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    result = _product(*primals)
    change = jnp.zeros_like(result)
    if not isinstance(tangents[2], SymbolicZero):
        change = einsum("bri,bji->brj", tangents[2], primals[1])
    if not isinstance(tangents[0], SymbolicZero):
        change += einsum("bri,bij->brj", primals[2], tangents[0])
    return result, change


def select(condition: ArrayLike, chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def confine(value: jax.Array, least: ArrayLike, most: ArrayLike) -> jax.Array:
    """`jnp.clip`, whose derivative tests for equality, and so fails if XLA rounds twice."""
    inside = (value > least) & (value < most)
    return jnp.where(inside, value, lax.stop_gradient(jnp.clip(value, least, most)))


def at_least(value: ArrayLike, least: ArrayLike) -> jax.Array:
    """`jnp.maximum`, for the same reason."""
    return jnp.where(jnp.less(value, least), least, value)


def gate(sound: ArrayLike, tree: Tree) -> Tree:
    """The same values, but unless `sound` no derivative passes back, not even a NaN."""

    def gated(leaf: Any) -> Any:
        # Under vmap a gate copies its leaf for each member, too much for a gridded index.
        shared_table = jnp.size(leaf) > _LARGEST_GATED
        return leaf if shared_table else jnp.where(sound, leaf, lax.stop_gradient(leaf))

    return jax.tree.map(gated, tree)
