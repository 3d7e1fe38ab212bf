"""What vmap should do with a costly function, where treating all members at once is wasteful.

`custom_vmap` has no reverse mode. So each function here is wrapped in a `custom_jvp`, and
derivatives take a plainer route to the same values. On that route a `cond` must not differ between
members, or JAX cannot transpose it: see `any_member`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxeik._jax.arrays import Tree, copy_tracers, mask_gradient, select
from jaxeik._jax.compilation import compiled
from jaxeik._jax.deferral import deferrable
from jaxeik._jax.devices import default_device, is_plain
from jaxeik._jax.meshes import mesh_of
from jaxeik.errors import is_concrete

# An accelerator does rare work for this many members at once, if it has this much memory for each.
# The finer march takes about a quarter of that.
_GROUP, _MEMBER_BYTES = 1024, 48 * 2**20


def in_chunks(
    function: Callable[..., Tree],
    *arguments: Any,
    most: int,
    guard: Callable = lambda first: first,
    **static: Any,
) -> Tree:
    """`function(*arguments, **static)`. On a CPU, a vmap over the first takes `most` at a time.

    Derivatives pass through `guard(first)`. A guard that masks them differs from member to member,
    so it would keep a batch from sharing work if the values went through it too. The function must
    close over no numbers: a program that is used again would still hold the old ones.
    """
    known, kind = is_concrete(arguments[0]), {"function": function, "most": most, "guard": guard}
    if not (known and is_plain(arguments[1:])) and not mesh_of(arguments).empty:
        return _sealed_routes(*arguments, **kind, **static)
    if known:
        return function(*arguments, **static)
    return _either_route(*arguments, function=function, most=most, guard=guard, **static)


def _either_route(*arguments: Any, function: Callable, most: int, guard: Any, **static: Any) -> Any:
    return two_routes(
        functools.partial(_kept_chunks, function=function, most=most, **static),
        lambda _: lambda first, *others: function(guard(first), *others, **static),
        *arguments,
    )


_sealed_routes = compiled(_either_route)


@compiled
def _kept_chunks(*arguments: Any, function: Callable[..., Tree], most: int, **static: Any) -> Tree:
    """Without this, a vmap outside jit would compile its loop at every call."""
    return _chunked(functools.partial(function, **static), most, *arguments)


def _chunked(function: Callable[..., Tree], most: int, *arguments: Any) -> Tree:
    @custom_vmap
    def alone(*inputs: Any) -> Tree:
        return function(*inputs)

    @alone.def_vmap
    def batch(size: int, batched: Any, *inputs: Any) -> tuple[Tree, Any]:
        batched = tuple(batched)
        together = jax.vmap(function, _axes(batched))
        if not any(jax.tree.leaves(batched[0])):  # its set-up is shared, but an outer vmap's is not
            return _all_batched(_chunked(together, most, *inputs))
        count = -(-size // most)
        width = -(-size // count)

        def chunk(first: Any) -> Tree:
            part = functools.partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=width)
            return together(*jax.tree.map(lambda b, x: part(x) if b else x, batched, inputs))

        def fill(result: Tree, first: Any) -> tuple[Tree, None]:
            put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
            return jax.tree.map(put, result, chunk(first)), None

        def in_turn() -> Tree:
            # The last chunk overlaps the one before, so that one program serves them all.
            shapes = jax.eval_shape(chunk, 0)
            empty = jax.tree.map(lambda a: lax.empty((size, *a.shape[1:]), a.dtype), shapes)
            return lax.scan(fill, empty, np.minimum(np.arange(count) * width, size - width))[0]

        if count == 1:
            return _all_batched(together(*inputs))
        return _all_batched(lax.platform_dependent(cpu=in_turn, default=lambda: together(*inputs)))

    return alone(*arguments)


def where_needed(
    needed: jax.Array, improve: Callable[..., Tree], argument: Any, result: Tree, **static: Any
) -> Tree:
    """`improve(argument, result, **static)`, which is costly, if `needed`; else `result`.

    In a plain call it is compiled only when it is needed. A batch skips it unless some member
    needs it. A CPU then runs it for those members alone, unless derivatives are wanted.
    `improve` should checkpoint its loops: the idle branch has to fill in all that a gradient keeps.
    """
    if is_concrete(needed):
        return improve(argument, result, **static) if np.asarray(needed) else result
    return _branch(deferrable(needed), argument, result, function=improve, **static)


@compiled
def _branch(
    needed: jax.Array, argument: Any, result: Tree, *, function: Callable[..., Tree], **static: Any
) -> Tree:
    improve = functools.partial(function, **static)

    def for_all(needed: jax.Array, argument: Any, result: Tree) -> Tree:
        return select(needed, improve(*mask_gradient(needed, (argument, result))), result)

    @custom_vmap
    def alone(needed: jax.Array, argument: Any, result: Tree) -> Tree:
        return lax.cond(needed, lambda: improve(argument, result), lambda: result)

    @alone.def_vmap
    def batch(size: int, batched: Any, *inputs: Any) -> tuple[Tree, Any]:
        def member(index: jax.Array) -> Tree:
            return alone(*jax.tree.map(lambda b, x: x[index] if b else x, tuple(batched), inputs))

        def improved() -> Tree:
            return lax.platform_dependent(
                cpu=lambda: lax.map(member, jnp.arange(size)),
                default=lambda: _in_groups(for_all, size, tuple(batched), inputs, unchanged),
            )

        unchanged = jax.tree.map(
            lambda b, x: x if b else lax.broadcast(x, (size,)), batched[2], inputs[2]
        )
        return _all_batched(lax.cond(any_member(inputs[0].any()), improved, lambda: unchanged))

    def plainly(needed: jax.Array, argument: Any, result: Tree) -> Tree:
        improved = functools.partial(for_all, needed, argument, result)
        return lax.cond(any_member(needed), improved, lambda: result)

    return two_routes(alone, lambda _: plainly, needed, argument, result)


def _in_groups(function: Callable, size: int, batched: tuple, inputs: tuple, results: Tree) -> Tree:
    """The `results`, replaced by the function's for the members whose first input is True.

    If the batch is too large for the device, those are gathered in groups, which take turns.
    """
    together = jax.vmap(function, _axes(batched))
    limit = (default_device().memory_stats() or {}).get("bytes_limit", np.inf)
    count = math.ceil(size / np.clip(limit / _MEMBER_BYTES, 1, _GROUP).astype(int))
    if count == 1:
        return together(*inputs)
    inputs = jax.tree.map(jnp.asarray, inputs)
    needed, width = jnp.broadcast_to(inputs[0], (size,)), -(-size // count)
    groups = jnp.nonzero(needed, size=count * width, fill_value=size)[0].reshape(count, width)

    def take_turn(number: jax.Array, results: Tree) -> Tree:
        rows = groups[number]  # Those out of range fill the last group, and are dropped.
        given = jax.tree.map(lambda b, a: a.at[rows].get(mode="clip") if b else a, batched, inputs)
        return jax.tree.map(lambda a, b: a.at[rows].set(b, mode="drop"), results, together(*given))

    return lax.fori_loop(0, (groups[:, 0] < size).sum(), take_turn, results)


def two_routes(function: Callable[..., Tree], choose: Callable, *inputs: Any) -> Tree:
    """`function(*inputs)`, with the derivatives of another route to the same values.

    `choose` gives that route's function. It is told which of the inputs' leaves vary.
    """

    def derivative(primals: Any, tangents: Any) -> tuple[Tree, Tree]:
        varies = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents)
        (free, fixed), plainly = eqx.partition(primals, varies), choose(varies)

        def run(free: Any) -> Tree:
            return _batched_as(primals, plainly(*eqx.combine(free, fixed)))

        return jax.jvp(run, (free,), (eqx.filter(tangents, varies),))

    either = jax.custom_jvp(lambda *inputs: _batched_as(inputs, function(*inputs)))
    either.defjvp(derivative, symbolic_zeros=True)
    return either(*copy_tracers(inputs))


def _axes(batched: Any) -> Any:
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def _all_batched(result: Tree) -> tuple[Tree, Any]:
    return result, jax.tree.map(lambda _: True, result)


def _batched_as(inputs: Any, result: Tree) -> Tree:
    """The same values, with a leading batch axis if any input has one.

    JAX trusts a `custom_jvp` rule to batch its results as the function does, and does not check.
    """
    return select(_true_for_each(lax.stop_gradient(inputs)), result, result)


@custom_vmap
def _true_for_each(inputs: Any) -> jax.Array:
    return jnp.array(True)


@_true_for_each.def_vmap
def _for_members(size: int, batched: Any, inputs: Any) -> tuple[jax.Array, bool]:
    return lax.broadcast(_true_for_each(inputs), (size,)), True


@custom_vmap
def any_member(flag: jax.Array) -> jax.Array:
    """`flag`, or under vmap whether any member has it, so that a cond on it stays a cond."""
    return flag


@any_member.def_vmap
def _over_members(size: int, batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return any_member(flag.any(axis=0)), False
