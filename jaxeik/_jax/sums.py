"""A sum whose number of terms is known only at run time, with derivatives in both modes.

JAX cannot run a `while_loop` backward. A sum needs no such thing: its derivative is the sum of its
terms' derivatives, and so is the transpose. Each is this same loop again, which holds one term at a
time. JAX can be told a transpose only through a primitive.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxeik._jax.arrays import Tree, select

_TOGETHER = 16  # An accelerator takes this many members of a vmap at once, and a CPU one.

_summed = core.Primitive("summed")
_summed.multiple_results = True
_summed.is_high = lambda *_, **__: False  # type: ignore


def summed(term: Callable[[jax.Array, Any], Tree], count: Any, given: Any) -> Tree:
    """The sum of `term(i, given)` for i < `count`. `term` must close over no traced value."""
    leaves, structure = jax.tree.flatten(given)
    traced, shapes = jax.make_jaxpr(
        lambda i, *leaves: term(i, jax.tree.unflatten(structure, leaves)), return_shape=True
    )(np.int32(0), *leaves)
    sums = _summed.bind(jnp.asarray(count, np.int32), *map(jnp.asarray, leaves), term=traced)
    return jax.tree.unflatten(jax.tree.structure(shapes), sums)


def _loop(count: jax.Array, *leaves: jax.Array, term: Any) -> list[jax.Array]:
    def add(now: tuple) -> tuple:
        i, totals = now
        return i + 1, list(map(jnp.add, totals, core.jaxpr_as_fun(term)(i, *leaves)))

    zeros = [jnp.zeros(kind.shape, kind.dtype) for kind in term.out_avals]
    return lax.while_loop(lambda now: now[0] < count, add, (np.int32(0), zeros))[1]


def _with_some(term: Any, i: jax.Array, leaves: Any, places: list[int]) -> Callable[..., list]:
    """Term i, as a function of the leaves at these places alone."""

    def function(*values: jax.Array) -> list:
        given = dict(zip(places, values, strict=True))
        return core.jaxpr_as_fun(term)(i, *(given.get(j, leaf) for j, leaf in enumerate(leaves)))

    return function


def _derivative(primals: Any, tangents: Any, *, term: Any) -> tuple[list, list]:
    count, *leaves = primals
    places = [j for j, change in enumerate(tangents[1:]) if not isinstance(change, ad.Zero)]

    def change_of_term(i: jax.Array, given: tuple) -> list:
        leaves, changes = given
        return jax.jvp(_with_some(term, i, leaves, places), [leaves[j] for j in places], changes)[1]

    changes = [tangents[1 + j] for j in places]
    return _summed.bind(*primals, term=term), summed(change_of_term, count, (leaves, changes))


def _transpose(cotangents: Any, count: Any, *leaves: Any, term: Any) -> list:
    places = [j for j, leaf in enumerate(leaves) if ad.is_undefined_primal(leaf)]
    shapes = [jax.ShapeDtypeStruct(leaves[j].aval.shape, leaves[j].aval.dtype) for j in places]
    known = [None if j in places else leaf for j, leaf in enumerate(leaves)]

    def transposed_term(i: jax.Array, given: tuple) -> tuple:
        return jax.linear_transpose(_with_some(term, i, given[0], places), *shapes)(given[1])

    sums = summed(transposed_term, count, (known, list(map(ad.instantiate_zeros, cotangents))))
    found = dict(zip(places, sums, strict=True))
    return [None, *(found.get(j) for j in range(len(leaves)))]


def _batch(arguments: Any, axes: Any, *, term: Any) -> tuple[list, list]:
    """Members take turns, so that a large batch needs no more memory than its results."""
    places = [j for j, axis in enumerate(axes) if axis is not None]
    members = [jnp.moveaxis(arguments[j], axes[j], 0) for j in places]

    def merged(rows: Any, shared: Any) -> list:
        own = dict(zip(places, rows, strict=True))
        return [own.get(j, argument) for j, argument in enumerate(shared)]

    def alone(rows: list) -> list:
        return _summed.bind(*merged(rows, arguments), term=term)

    def term_of_each(i: jax.Array, given: tuple) -> list:
        def member(rows: list) -> list:
            count, *leaves = merged(rows, given[1])
            values = core.jaxpr_as_fun(term)(i, *leaves)
            return select(i < count, values, list(map(jnp.zeros_like, values)))

        return jax.vmap(member)(given[0])

    def together(rows: list) -> list:
        shared = [None if j in places else argument for j, argument in enumerate(arguments)]
        return summed(term_of_each, jnp.max(merged(rows, arguments)[0]), (rows, shared))

    def in_groups() -> list:
        size = len(members[0])
        if size <= _TOGETHER:
            return together(members)
        groups = np.minimum(np.arange(size + -size % _TOGETHER), size - 1).reshape(-1, _TOGETHER)
        sums = lax.map(together, [rows[groups.astype(np.int32)] for rows in members])
        return [each.reshape(-1, *each.shape[2:])[:size] for each in sums]

    sums = lax.platform_dependent(cpu=functools.partial(lax.map, alone, members), default=in_groups)
    return sums, [0] * len(sums)


_summed.def_impl(_loop)
_summed.def_abstract_eval(
    lambda *_, term: [jax.core.ShapedArray(kind.shape, kind.dtype) for kind in term.out_avals]
)
mlir.register_lowering(_summed, mlir.lower_fun(_loop, multiple_results=True))
ad.primitive_jvps[_summed] = _derivative
ad.primitive_transposes[_summed] = _transpose
batching.primitive_batchers[_summed] = _batch
