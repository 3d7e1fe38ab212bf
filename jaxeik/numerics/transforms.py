"""Small JAX idioms that the whole package shares."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from jaxeik.errors import InputError

Tree = TypeVar("Tree")
Result = TypeVar("Result")

_PROGRAMS_KEPT = 32
_LARGEST_GATED = 8192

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
        return program(structure, tuple(static.items()))(*leaves)

    return call


def select(condition: ArrayLike, chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def gate(sound: ArrayLike, tree: Tree) -> Tree:
    """The same values, but unless `sound` no derivative passes back, not even a NaN."""

    def gated(leaf: Any) -> Any:
        # Under vmap a gate copies its leaf for each member, too much for a gridded index.
        shared_table = jnp.size(leaf) > _LARGEST_GATED
        return leaf if shared_table else jnp.where(sound, leaf, lax.stop_gradient(leaf))

    return jax.tree.map(gated, tree)


def where_needed(
    needed: jax.Array, function: Callable[[Any], Tree], argument: Any, otherwise: Tree
) -> Tree:
    """`function(argument)` if `needed`, else `otherwise`, for a costly and rare function.

    Under vmap a plain cond would run the function for every member. Here it runs only for
    those that need it or, when differentiated, only if some member does.
    """

    @custom_vmap
    def alone(needed: jax.Array, argument: Any, otherwise: Tree) -> Tree:
        return lax.cond(needed, lambda: function(argument), lambda: otherwise)

    @alone.def_vmap
    def in_turn(size: int, batched: Any, *inputs: Any) -> tuple[Tree, Any]:
        def member(index: jax.Array) -> Tree:
            return alone(*jax.tree.map(lambda b, x: x[index] if b else x, tuple(batched), inputs))

        unchanged = jax.tree.map(
            lambda b, x: x if b else jnp.broadcast_to(x, (size, *x.shape)), batched[2], inputs[2]
        )
        result = lax.cond(
            _any_member(inputs[0].any()),
            lambda: lax.map(member, jnp.arange(size)),
            lambda: unchanged,
        )
        return result, jax.tree.map(lambda _: True, result)

    # custom_vmap has no reverse mode, so derivatives take a route that does.
    def together(needed: jax.Array, argument: Any, otherwise: Tree) -> Tree:
        def run() -> Tree:
            return select(needed, jax.checkpoint(function)(gate(needed, argument)), otherwise)

        return lax.cond(_any_member(needed), run, lambda: otherwise)

    def derivative(primals: Any, tangents: Any) -> tuple[Tree, Tree]:
        return jax.jvp(functools.partial(together, primals[0]), primals[1:], tangents[1:])

    either = jax.custom_jvp(lambda *inputs: alone(*inputs))
    either.defjvp(derivative)
    return either(needed, argument, otherwise)


@custom_vmap
def _any_member(flag: jax.Array) -> jax.Array:
    return flag


@_any_member.def_vmap
def _over_members(size: int, batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return _any_member(flag.any()), False
