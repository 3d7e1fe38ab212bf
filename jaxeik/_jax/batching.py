"""What vmap should do with a costly function, where treating all members at once is wasteful.

`custom_vmap` has no reverse mode. So each function here is wrapped in a `custom_jvp`, and
derivatives take a plainer route to the same values.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from jaxeik._jax.arrays import Tree, mask_gradient, select

_CPU_CHUNK = 16


def in_chunks(
    function: Callable[..., Tree], differentiable: Callable[..., Tree], *arguments: Any
) -> Tree:
    """`function(*arguments)`, with the derivatives of its twin `differentiable`.

    On a CPU, vmap works through chunks that stay in the cache.
    """

    @custom_vmap
    def alone(*inputs: Any) -> Tree:
        return function(*inputs)

    @alone.def_vmap
    def in_turn(size: int, batched: Any, *inputs: Any) -> tuple[Tree, Any]:
        batched = tuple(batched)
        together = jax.vmap(function, jax.tree.map(lambda b: 0 if b else None, batched))
        count = -(-size // _CPU_CHUNK) if jax.default_backend() == "cpu" else 1
        width = -(-size // count)

        def chunk(first: Any) -> Tree:
            part = functools.partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=width)
            return together(*jax.tree.map(lambda b, x: part(x) if b else x, batched, inputs))

        def fill(result: Tree, first: Any) -> tuple[Tree, None]:
            put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
            return jax.tree.map(put, result, chunk(first)), None

        if count == 1:
            result = together(*inputs)
        else:  # the last chunk overlaps the one before, so that one program serves them all
            shapes = jax.eval_shape(chunk, 0)
            empty = jax.tree.map(lambda a: lax.empty((size, *a.shape[1:]), a.dtype), shapes)
            result = lax.scan(fill, empty, np.minimum(np.arange(count) * width, size - width))[0]
        return result, jax.tree.map(lambda _: True, result)

    either = jax.custom_jvp(lambda *inputs: alone(*inputs))
    either.defjvp(functools.partial(jax.jvp, differentiable))
    return either(*arguments)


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
            any_member(inputs[0].any()),
            lambda: lax.map(member, jnp.arange(size)),
            lambda: unchanged,
        )
        return result, jax.tree.map(lambda _: True, result)

    def together(needed: jax.Array, argument: Any, otherwise: Tree) -> Tree:
        def run() -> Tree:
            # Inside jit its constants are no residuals, which the idle branch would have to fill.
            result = jax.checkpoint(jax.jit(function))(mask_gradient(needed, argument))
            return select(needed, result, otherwise)

        return lax.cond(any_member(needed), run, lambda: otherwise)

    def derivative(primals: Any, tangents: Any) -> tuple[Tree, Tree]:
        return jax.jvp(functools.partial(together, primals[0]), primals[1:], tangents[1:])

    either = jax.custom_jvp(lambda *inputs: alone(*inputs))
    either.defjvp(derivative)
    return either(needed, argument, otherwise)


@custom_vmap
def any_member(flag: jax.Array) -> jax.Array:
    """`flag`, or under vmap whether any member has it, so that a cond on it stays a cond."""
    return flag


@any_member.def_vmap
def _over_members(size: int, batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return any_member(flag.any()), False
